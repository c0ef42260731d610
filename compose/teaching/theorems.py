"""Convergence theorems: the quantity that each one bounds, measured along a run from the origin, and its bound."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from compose.arrays import Array, dot, length
from compose.backends.base import Method
from compose.backends.classical import forward_backward, primal_dual, three_operator
from compose.backends.classical.adapter import Classical, OnSplit
from compose.canonical.form import Point
from compose.teaching import averaged

#: A map that finishes in one move meets its bound exactly, and the reference solution has only so many digits.
REFERENCE_MARGIN = 1 + 1e-6

Names = Mapping[str, Array]
#: A solution of the method's form, and the minimum. It costs a solve.
Solution = Callable[[], tuple[Point, float] | None]


@dataclass
class Theorem:
    """`measure(k, iterates)` gives the quantity after k iterations, and its bound."""

    quantity: str
    statement: str
    source: str
    measure: Callable[[int, Names], tuple[float, float]] = field(repr=False)


def _squared(v: Array) -> float:
    return dot(v, v)


def _proximal_gradient(method: Any, steps: Mapping[str, float], solution: Point, minimum: float) -> Theorem | None:
    t = steps["step"]
    if not t * method.constants()["lipschitz"] <= 1 + 1e-12:
        return None

    def measure(k: int, names: Names) -> tuple[float, float]:
        return method.form.objective(names["x"]) - minimum, _squared(solution.x) / (2 * t * k)

    return Theorem("F(x) − F*", "‖x₀ − x*‖²/(2tk)", "Liang, lecture 4, Theorem 3", measure)


def _fista(method: Any, steps: Mapping[str, float], solution: Point, minimum: float) -> Theorem:
    def measure(k: int, names: Names) -> tuple[float, float]:
        return method.form.objective(names["x"]) - minimum, 2 * _squared(solution.x) / (steps["step"] * (k + 1) ** 2)

    return Theorem("F(x) − F*", "2‖x₀ − x*‖²/(t(k + 1)²)", "Beck and Teboulle", measure)


def _of_averaged(describe: Callable[[Any, Mapping[str, float], Point], averaged.Averaged | None]) -> "Maker":
    def theorem(method: Any, steps: Mapping[str, float], solution: Point, minimum: float) -> Theorem | None:
        if (T := describe(method, steps, solution)) is None or not 0 < T.alpha < 1:
            return None
        start = last = T.start

        def distance(one: tuple[Array, ...], other: tuple[Array, ...]) -> float:
            return max(T.norm(*(a - b for a, b in zip(one, other, strict=True))), 0.0)

        def measure(k: int, names: Names) -> tuple[float, float]:
            nonlocal start, last
            before, last = last, T.read(names)
            if before is None or start is None:
                start = last
                return 0.0, math.inf
            limit = REFERENCE_MARGIN * T.alpha / (1 - T.alpha) * distance(start, T.fixed_point)
            return distance(last, before), limit / (k - (T.start is None))

        statement = "α/(1 − α)·‖z₀ − z*‖²/k" if T.start else "‖z₁ − z*‖²/(k − 1)"
        return Theorem(T.quantity, statement, f"an averaged map, α = {T.alpha:.2g} ({T.source})", measure)

    return theorem


def _subgradient(method: Any, steps: Mapping[str, float], solution: Point, minimum: float) -> Theorem | None:
    # At the edge of a function's domain there may be no subgradient.
    if not all(term.function.full_domain or term.function.indicator for term in method.form.terms):
        return None
    # The run starts at the origin's projection, which is no further from a solution than the origin is.
    best, lengths, energy, previous = math.inf, 0.0, 0.0, method.objective.project(np.zeros(method.form.size))

    def measure(k: int, names: Names) -> tuple[float, float]:
        nonlocal best, lengths, energy, previous
        t = steps["step"] / math.sqrt(k)
        best, previous = min(best, method.form.objective(previous)), names["x"].copy()
        lengths, energy = lengths + t, energy + t * t * _squared(names["g"])
        return best - minimum, (_squared(solution.x) + energy) / (2 * lengths)

    return Theorem("best F(x) − F*", "(‖x*‖² + Σt²‖g‖²)/(2Σt)", "the classical bound", measure)


def _dual_proximal_gradient(method: Any, steps: Mapping[str, float], solution: Point, minimum: float) -> Theorem:
    x, _, y = method.split.start(solution, False)

    def measure(k: int, names: Names) -> tuple[float, float]:
        # The k-th x answers the dual point of the iteration before.
        bound = _squared(y) / (steps["step"] * method.split.mu * (k - 1)) if k > 1 else math.inf
        return _squared(names["x"] - x), bound

    return Theorem("‖x − x*‖²", "‖y₀ − y*‖²/(tμ(k − 1))", "Liang, lecture 4, Theorem 5", measure)


def _pong(quantity: str, c: float, theta: float, unit: float, start: tuple[float, float], name: str) -> Theorem | None:
    """Pong's (25), with `start` the squared distances of the multiplier and of the second block, in its metric.

    The multiplier moves by θc times the residual, so the residual of the averages is its journey over θck.
    """
    sigma = 1 + min(c, 2 * unit - c) / (2 * c) - theta
    if not sigma > 0:
        return None
    distance = start[0] / (theta * c) + max(start[1], 0.0)

    def measure(k: int, names: Names) -> tuple[float, float]:
        return length(names[name]) / (theta * c * k), math.sqrt(distance / (k * sigma * c))

    return Theorem(quantity, "C/√k", "Pong, Theorem 2", measure)


def _ppg(method: Any, steps: Mapping[str, float], solution: Point, minimum: float) -> Theorem | None:
    P, beta, L = method.saddle.split, steps["beta"], method.constants()["lipschitz"]
    y = P.stacked_dual(solution)
    start = _squared(solution.x), steps["tau"] * _squared(y) - beta * _squared(P.operator.adjoint(y))
    return _pong("‖∇h(z) + Mᵀy‖, averaged", beta, steps["gamma"], 1 / L if L else math.inf, start, "z")


def _ama(method: Any, steps: Mapping[str, float], solution: Point, minimum: float) -> Theorem | None:
    split, c = method.split, steps["c"]
    if split.L1 or split.L2 or steps.get("metric") or steps.keys() & {"decay", "inner_steps"}:
        return None
    _, z, p = split.start(solution, False)
    anchored = _squared(z) / steps["sigma"] - c * _squared(split.B.apply(z)) if "sigma" in steps else 0.0
    return _pong("‖Ax + Bz − b‖, averaged", c, steps.get("theta", 1.0), split.step_unit, (_squared(p), anchored), "p")


def _egadm(method: Any, steps: Mapping[str, float], solution: Point, minimum: float) -> Theorem:
    blocks, gamma = method.blocks, steps["gamma"]
    A, B = blocks.other_operator, blocks.main_operator
    y, x = blocks.vectors(solution, False)
    anchored = max(steps["tau"] * _squared(x) - gamma * _squared(A.apply(x)), 0.0)
    constant = (length(blocks.multiplier(solution)) + 1) ** 2 / gamma + _squared(y) / (2 * gamma) + anchored / 2

    def measure(k: int, names: Names) -> tuple[float, float]:
        return length(A.apply(names["x_mean"]) + B.apply(names["y_mean"]) - blocks.target), constant / k

    return Theorem("‖Ax + By − b‖, averaged", "C/k", "Lin, Ma and Zhang, Theorem 3.4", measure)


Maker = Callable[[Any, Mapping[str, float], Point, float], Theorem | None]
#: By a classical method's generator, which its other names share; or by the name of any other method.
_THEOREMS: dict[Any, Maker] = {
    forward_backward.ista: _proximal_gradient,
    forward_backward.proximal_point: _proximal_gradient,
    forward_backward.fista: _fista,
    three_operator.davis_yin: _of_averaged(averaged.davis_yin),
    three_operator.douglas_rachford: _of_averaged(averaged.davis_yin),
    three_operator.admm: _of_averaged(averaged.admm_on_split),
    primal_dual.chambolle_pock: _of_averaged(averaged.chambolle_pock),
    primal_dual.pd3o: _of_averaged(averaged.pd3o),
    "douglas_rachford": _of_averaged(averaged.douglas_rachford),
    "admm": _of_averaged(averaged.admm),
    "condat_vu": _of_averaged(averaged.condat_vu),
    "proximal_gradient": _proximal_gradient,
    "subgradient": _subgradient,
    "dual_proximal_gradient": _dual_proximal_gradient,
    "ppg": _ppg,
    "proximal_ama": _ama,
    "ama": _ama,
    "egadm": _egadm,
}


def theorem_for(method: Method, solve: Solution) -> Theorem | None:
    """None unless the method runs as published, with steps for which its theorem holds."""
    key = type(method).generator if isinstance(method, Classical) else not isinstance(method, OnSplit) and method.name
    is_published = (method.options.textbook or method.options.steps) and not getattr(method, "accelerated", None)
    if key not in _THEOREMS or not is_published:
        return None
    steps = method.steps()
    if not all(step.in_range for step in steps.values()) or (solution := solve()) is None:
        return None
    return _THEOREMS[key](method, {name: step.value for name, step in steps.items()}, *solution)
