"""Bounds, and what all sets with a direct projection share."""

from functools import cached_property

import numpy as np

from compose.arrays import Array, Weights, dot, length
from compose.atoms.cones import ConeBuilder, Forms
from compose.functions.base import Function


class ProjectedSet(Function):
    """An indicator that is described by `nearest` and `dual_point`."""

    has_graph = indicator = True
    full_domain = False

    def prox(self, v: Array, step: Weights) -> Array:
        return self.nearest(v)

    def conjugate(self, y: Array) -> float:
        inside, support = self.dual_point(y, y)
        return support if length(inside - y) <= 1e-9 * length(y) else np.inf

    def dual_scale(self, y: Array) -> float:
        # The domain of a support function is a cone, so scaling cannot bring a point into it.
        return float(length(self.dual_point(y, y)[0] - y) <= 1e-12 * length(y))


class Box(ProjectedSet):
    """The indicator of lower ≤ u ≤ upper. Bounds may be infinite, and equal bounds make an equation."""

    separable = polyhedral = True

    def __init__(self, lower: Weights, upper: Weights, size: int) -> None:
        self.lower, self.upper, self.size = lower, upper, size
        self._has_lower, self._has_upper = np.isfinite(lower), np.isfinite(upper)
        self._finite_lower = np.where(self._has_lower, lower, 0.0)
        self._finite_upper = np.where(self._has_upper, upper, 0.0)
        self.homogeneous = not (self._finite_lower.any() or self._finite_upper.any())
        self.is_equation = bool(np.equal(lower, upper).all())
        self.name = "equation" if self.is_equation else "bounds"
        self.latex = r"\delta_{%s}\left(%%s\right)" % (r"\{b\}" if self.is_equation else "[l, u]")

    @property
    def is_empty(self) -> bool:
        return bool(np.any((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)))

    def nearest(self, u: Array) -> Array:
        clipped = np.maximum(u, self.lower)
        return np.minimum(clipped, self.upper, out=clipped)

    def prox_conjugate(self, v: Array, step: Weights) -> Array:
        return v - np.minimum(np.maximum(v, step * self.lower), step * self.upper)

    @cached_property
    def _dual_interval(self) -> tuple[Weights, Weights]:
        return np.where(self._has_lower, -np.inf, 0.0)[()], np.where(self._has_upper, np.inf, 0.0)[()]

    def dual_interval(self) -> tuple[Weights, Weights]:
        return self._dual_interval

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        low, high = self._dual_interval
        inside = np.minimum(np.maximum(y, low), high)
        if self.homogeneous:
            return inside, 0.0
        return inside, dot(inside, np.where(inside > 0, self._finite_upper, self._finite_lower))

    def dual_scale(self, y: Array) -> float:
        low, high = self._dual_interval
        return float(((low <= y) & (y <= high)).all())

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        lower, upper = np.broadcast_to(self.lower, self.size), np.broadcast_to(self.upper, self.size)
        fixed = lower == upper
        if fixed.any():
            builder.zero(u[fixed] - lower[fixed])
        if (below := self._has_lower & ~fixed).any():
            builder.nonneg(u[below] - lower[below])
        if (above := self._has_upper & ~fixed).any():
            builder.nonneg(-u[above] + upper[above])
