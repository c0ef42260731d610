"""Methods that iterate an averaged map, each in its own metric, and the one theorem that covers them.

If T is α-averaged, the k-th move has ‖zₖ - zₖ₋₁‖² ≤ α/(1 - α)·‖z₀ - z*‖²/k (Krasnosel'skiĭ and Mann).
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compose.arrays import Array, dot
from compose.canonical.form import Point
from compose.operators import Operator

Names = Mapping[str, Array]
Steps = Mapping[str, float]


def _euclidean(z: Array) -> float:
    return dot(z, z)


class Averaged(NamedTuple):
    """`read` takes the map's point from an iterate, as a tuple of vectors; `norm` is the metric's, squared."""

    quantity: str
    source: str
    alpha: float
    read: Callable[[Names], tuple[Array, ...]]
    fixed_point: tuple[Array, ...]
    #: None if the map only takes over from the first iterate.
    start: tuple[Array, ...] | None
    norm: Callable[..., float] = _euclidean


def _governing_point(method: Any, solution: Point, step: float) -> Array:
    """The z whose prox under g is the solution: x + t·∂g(x), at the subgradient that balances the other terms."""
    g = method.split.g._total
    pulls = (term.operator.adjoint(solution.duals[index]) for index, term in zip(g.indices, g.form.terms, strict=True))
    return solution.x + step * sum(pulls, g.form.linear)


def davis_yin(method: Any, steps: Steps, solution: Point) -> Averaged:
    t, z = steps["step"], _governing_point(method, solution, steps["step"])
    alpha = steps["relaxation"] / (2 - t * method.split.f.lipschitz / 2)
    source = "Davis and Yin" if method.name == "davis_yin" else "Lions and Mercier"
    return Averaged("‖z⁺ − z‖²", source, alpha, lambda names: (names["z"],), (z,), (0 * z,))


def douglas_rachford(method: Any, steps: Steps, solution: Point) -> Averaged:
    """On the stack of the terms' arguments."""
    f, _ = method.blocks.parts(accuracy=None)
    z = f.argument(solution.x) + steps["step"] * f.stacked_dual(solution)
    alpha = steps["relaxation"] / 2
    return Averaged("‖z⁺ − z‖²", "Lions and Mercier", alpha, lambda names: (names["z"],), (z,), (f.offset,))


def admm(method: Any, steps: Steps, solution: Point) -> Averaged | None:
    """Once y has been minimised over, z = My - b - λ/ρ follows Douglas-Rachford's map."""
    if steps["theta"] != 1 or "step" in steps:
        return None
    (P, _), rho = method.blocks.parts(accuracy=None), steps["rho"]

    def read(names: Names) -> tuple[Array]:
        return (P.argument(names["y"]) - names["lambda"] / rho,)

    z = read({"y": solution.x, "lambda": P.stacked_dual(solution)})
    return Averaged("‖z⁺ − z‖², z = My − b − λ/ρ", "Gabay", 0.5, read, z, None)


def admm_on_split(method: Any, steps: Steps, solution: Point) -> Averaged | None:
    def read(names: Names) -> tuple[Array]:
        return (names["y"] - names["lambda"] / steps["rho"],)

    z = _governing_point(method, solution, -1 / steps["rho"])
    return Averaged("‖z⁺ − z‖², z = y − λ/ρ", "Gabay", 0.5, read, (z,), None) if steps["theta"] == 1 else None


def _saddle(source: str, alpha: float, t: float, s: float, K: Operator, x: Array, y: Array, primal: str) -> Averaged:
    def norm(x: Array, y: Array) -> float:
        return dot(x, x) / t - 2 * dot(K.apply(x), y) + dot(y, y) / s

    quantity = "‖Δx‖²/t − 2⟨KΔx, Δy⟩ + ‖Δy‖²/s" if primal == "x" else "‖Δz‖²/β − 2⟨MΔz, Δy⟩ + τ‖Δy‖²"
    return Averaged(quantity, source, alpha, lambda names: (names[primal], names["y"]), (x, y), (0 * x, 0 * y), norm)


def chambolle_pock(method: Any, steps: Steps, solution: Point) -> Averaged:
    P, t, s = method.split._stack, steps["step"], steps["dual_step"]
    return _saddle("He and Yuan", steps["relaxation"] / 2, t, s, P.operator, solution.x, P.stacked_dual(solution), "x")


def condat_vu(method: Any, steps: Steps, solution: Point) -> Averaged:
    P, L, beta, tau = method.saddle.split, method.saddle.smooth.lipschitz, steps["beta"], steps["tau"]
    alpha = steps["gamma"] / (2 - (L and L / 2 / (1 / beta - P.operator.norm**2 / tau)))
    return _saddle("Condat", alpha, beta, 1 / tau, P.operator, solution.x, P.stacked_dual(solution), "z")


def pd3o(method: Any, steps: Steps, solution: Point) -> Averaged:
    P, t, s = method.split._stack, steps["step"], steps["dual_step"]
    z, y = _governing_point(method, solution, t), P.stacked_dual(solution)

    def norm(z: Array, y: Array) -> float:
        return dot(z, z) + t / s * dot(y, y) - t * t * float(np.sum(P.operator.adjoint(y) ** 2))

    alpha, quantity = 2 / (4 - t * method.split.f.lipschitz), "‖Δz‖² + (t/s)‖Δy‖² − t²‖KᵀΔy‖²"
    return Averaged(quantity, "Yan", alpha, lambda names: (names["z"], names["y"]), (z, y), (0 * z, 0 * y), norm)
