"""Smooth terms, which each Newton step replaces by their quadratic models."""

from dataclasses import dataclass

import numpy as np

from compose.arrays import EPSILON, Array, Matrix, Weights, dot
from compose.backends.interior_point.rows import typical
from compose.functions import Function
from compose.operators.matrices import rescale


@dataclass(frozen=True)
class Curve:
    """weight · function(units · u): a smooth function in a scaled programme's coordinates."""

    function: Function
    units: Weights = 1.0
    weight: float = 1.0

    def value(self, u: Array) -> float:
        return self.weight * self.function.value(self.units * u)

    def gradient(self, u: Array) -> Array:
        return self.weight * self.units * self.function.gradient(self.units * u)

    def hessian(self, u: Array) -> Matrix:
        hessian = self.function.hessian(self.units * u)
        if hessian.ndim == 1:
            return self.weight * self.units**2 * hessian
        return rescale(hessian, self.weight * self.units, self.units)

    def derivatives(self, u: Array) -> tuple[Array, Array]:
        """The gradient and the diagonal of the Hessian."""
        return self.gradient(u), self.weight * self.units**2 * self.function.curvature(self.units * u)

    def _is_regular(self, u: Array) -> bool:
        return bool(np.isfinite(self.value(u)) and np.isfinite(self.derivatives(u)).all())

    def start(self, offset: Array) -> Array:
        """A point with two finite derivatives: the origin if it is one, else one at about the offset's distance."""
        edge = self.function.nearest(np.zeros(offset.size))
        distance = typical(offset * self.units)
        candidates = [edge] + [edge + side * distance * 10.0**-k for k in range(0, 16, 2) for side in (1.0, -1.0)]
        candidates += [self.function.prox(edge, 1.0)] if self.function.has_prox else []
        return next((v for v in candidates if self._is_regular(v / self.units)), edge) / self.units

    def model_holds(self, u: Array, move: Array, allowance: float) -> bool:
        """Whether the function at u + move lies not much further above its tangent than its quadratic model does."""
        if not self.function.full_domain and not self._is_regular(u + 1.1 * move):
            return False
        value, hessian = self.value(u), self.hessian(u)
        bend = dot(move, hessian * move if hessian.ndim == 1 else hessian @ move)
        excess = self.value(u + move) - value - dot(self.gradient(u), move)
        return bool(excess <= 0.8 * bend + allowance + 100 * EPSILON * abs(value))
