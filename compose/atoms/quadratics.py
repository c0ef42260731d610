"""Elementwise atoms that are u² on an interval, and go on as straight lines outside it."""

import math
from collections.abc import Hashable

import numpy as np

from compose.arrays import Array, Weights
from compose.atoms.base import register
from compose.atoms.cones import ConeBuilder, Forms, columns
from compose.atoms.elementwise import Elementwise, clip, power_epigraph_guess
from compose.errors import DataError


def bound_squares(builder: ConeBuilder, U: Forms) -> Forms:
    """New unknowns, held above the squares of the forms."""
    bounds = builder.variable(*U.shape)
    builder.second_order(columns(bounds + 1.0, bounds - 1.0, U * 2.0))
    return bounds


class _ClippedSquare(Elementwise):
    """The function whose slope is 2u, clipped to `slopes`."""

    smooth = has_hessian = polyhedral = nonneg = takes_zero_weights = True
    constants = "L = 2"

    @property
    def lipschitz(self) -> float:
        return 2.0

    def monotonicity(self, sign: int) -> int:
        return 1 if self.slopes[0] >= 0 else sign

    def infimum(self, width: int) -> float:
        return 0.0

    def gradient(self, U: Array) -> Array:
        return self.nearest_dual(2.0 * U)

    def curvature(self, U: Array) -> Array:
        return 2.0 * ((self.slopes[0] / 2 < U) & (self.slopes[1] / 2 > U))

    def prox(self, V: Array, steps: Weights) -> Array:
        shrunk = V / (1.0 + 2.0 * steps)
        slopes = self.gradient(shrunk)
        return np.where(slopes == 2.0 * shrunk, shrunk, V - steps * slopes)

    def prox_conjugate(self, V: Array, steps: Weights, weights: Weights = 1.0) -> Array:
        return weights * self.nearest_dual(V / (weights + 0.5 * steps))

    def epigraph_guess(self, v: Array, levels: Array) -> Array:
        return power_epigraph_guess(v, levels, 2.0)

    def conjugate_entries(self, Y: Array) -> Array:
        return 0.25 * Y * Y

    def _split(self, builder: ConeBuilder, U: Forms) -> tuple[Forms, Forms | None]:
        """Forms q and l such that the value is the least q² + l."""
        return U, None

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        squared, linear = self._split(builder, U)
        bounds = bound_squares(builder, squared)
        return (bounds if linear is None else bounds + linear).sum(axis=1)

    def minimize(self, builder: ConeBuilder, U: Forms, weights: Weights) -> None:
        squared, linear = self._split(builder, U)
        builder.minimize_quadratic(squared, np.full(U.shape, 2.0 * weights).ravel())
        if linear is not None:
            builder.minimize(linear * weights)


@register
class Square(_ClippedSquare):
    name = "square"
    latex = r"\left(%s\right)^2"
    formula = "u²"
    gradient_formula = "2u"
    prox_formula = "v / (1 + 2t)"
    constants = "L = μ = 2"
    quadratic = supercoercive = True
    entry_cost = 1.0

    @property
    def strong_convexity(self) -> float:
        return 2.0

    def entries(self, U: Array) -> Array:
        return U * U

    def curvature(self, U: Array) -> Array:
        return np.full(U.shape, 2.0)

    def prox(self, V: Array, steps: Weights) -> Array:
        return V * (1.0 / (1.0 + 2.0 * steps))

    def conjugate_gradient(self, Y: Array) -> Array:
        return 0.5 * Y


@register
class SquaredHinge(_ClippedSquare):
    name = "squared_hinge"
    latex = r"\left(%s\right)_+^2"
    formula = "max(u, 0)²"
    gradient_formula = "2 max(u, 0)"
    prox_formula = "min(v, v / (1 + 2t))"
    slopes = (0.0, math.inf)

    def entries(self, U: Array) -> Array:
        positive = np.maximum(U, 0.0)
        return np.multiply(positive, positive, out=positive)

    def prox(self, V: Array, steps: Weights) -> Array:
        return np.minimum(V, V / (1.0 + 2.0 * steps))

    def _split(self, builder: ConeBuilder, U: Forms) -> tuple[Forms, None]:
        above = builder.variable(*U.shape)
        builder.nonneg(above - U)
        return above, None


@register
class Huber(_ClippedSquare):
    name = "huber"
    latex = r"\operatorname{huber}\left(%s\right)"
    formula = "u² if abs(u) ≤ M, else 2M abs(u) - M²"
    gradient_formula = "2 clip(u, -M, M)"
    prox_formula = "v - 2t clip(v / (1 + 2t), -M, M)"
    entry_cost = 8.0

    def __init__(self, M: float = 1.0) -> None:
        if not 0 <= M < math.inf:
            raise DataError(f"The threshold M of huber must be finite and not negative, but it is {M}.")
        self.M = float(M)
        self.slopes = (-2.0 * self.M, 2.0 * self.M)

    @property
    def parameters(self) -> Hashable:
        return self.M

    def entries(self, U: Array) -> Array:
        inside = clip(U, -self.M, self.M)
        return inside * (2.0 * U - inside)

    def setting_derivative(self, U: Array, change: Array) -> tuple[Array, Array]:
        beyond = U - clip(U, -self.M, self.M)
        return 2.0 * change.item() * self.totals(np.abs(beyond)), 2.0 * change.item() * np.sign(beyond)

    def _split(self, builder: ConeBuilder, U: Forms) -> tuple[Forms, Forms]:
        inside, beyond = builder.variable(*U.shape), builder.variable(*U.shape)
        builder.nonneg(beyond - (U - inside))
        builder.nonneg(beyond + (U - inside))
        return inside, beyond * (2.0 * self.M)
