"""Total variation along a path."""

from functools import cached_property

import numpy as np

from compose.arrays import Array, Weights, dot
from compose.atoms.cones import ConeBuilder, Forms
from compose.functions.base import Function
from compose.kernels.variation import denoise_path, path_scale

#: A sum this small beside the magnitudes of its terms is put down to rounding.
_CANCELLED = 1e-12


class TotalVariation(Function):
    """Σ weightsᵢ |uᵢ₊₁ - uᵢ|. A zero weight cuts the path into stretches that have nothing to do with each other."""

    name = "total variation"
    latex = r"\operatorname{TV}\left(%s\right)"
    has_graph = homogeneous = polyhedral = True

    def __init__(self, weights: Weights, size: int) -> None:
        self.weights, self.size = weights, size
        self._edges = np.full(size - 1, weights, dtype=float)
        self._starts = np.concatenate([[0], np.flatnonzero(self._edges == 0) + 1])

    @cached_property
    def stretches(self) -> Array:
        """For each entry, the number of the stretch that it lies in."""
        return np.concatenate([[0], np.cumsum(self._edges == 0)])

    @property
    def prox_cost(self) -> float:
        return 60.0 * self.size

    def value(self, u: Array) -> float:
        return dot(self._edges, np.abs(u[1:] - u[:-1]))

    def subgradient(self, u: Array) -> Array:
        return -np.diff(self._edges * np.sign(np.diff(u)), prepend=0.0, append=0.0)

    def prox(self, v: Array, step: Weights) -> Array:
        loop = denoise_path.sized(self.size)
        if isinstance(step, np.ndarray) and step.size > 1:
            return loop(np.ascontiguousarray(v), self._edges * step[1:], 1.0)
        return loop(np.ascontiguousarray(v), self._edges, np.asarray(step, dtype=float).item())

    def pool(self, values: Array) -> Weights:
        if self._starts.size == 1 or not np.ndim(values):
            return float(np.mean(values))
        return self._stretch_means(values)

    def _stretch_means(self, values: Array) -> Array:
        lengths = np.diff(self._starts, append=self.size)
        return np.repeat(np.add.reduceat(values, self._starts) / lengths, lengths)

    def edge_duals(self, y: Array) -> Array:
        """The w with Dᵀw = y, where (Du)ᵢ = uᵢ₊₁ - uᵢ; the least-squares one if y does not sum to zero."""
        return np.cumsum(y.mean() - y[:-1])

    def conjugate(self, y: Array) -> float:
        return 0.0 if self.dual_scale(y) >= 1 - 1e-9 else np.inf

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        inside = y - self.prox(y, 1.0)
        return inside - self._stretch_means(inside), 0.0

    def dual_scale(self, y: Array) -> float:
        sums = np.add.reduceat(y, self._starts)
        if not np.all(np.abs(sums) <= _CANCELLED * np.add.reduceat(np.abs(y), self._starts)):
            return 0.0
        flows = np.abs(np.cumsum(y - self._stretch_means(y))[:-1])
        over = (flows > self._edges) & (self._edges > 0)
        return float(np.min(self._edges[over] / flows[over], initial=1.0))

    def dual_scale_beside(self, y: Array, low: Array, high: Array) -> float:
        """`dual_scale` of this plus a separable sublinear function with dual interval [low, high], which holds zero."""
        if not np.isfinite(y).all():
            return 0.0
        loop = path_scale.sized(self.size)
        scale = 1.0
        for side, caps in ((y.copy(), high), (-y, -low)):
            # A whole stretch with no caps allows only a sum of zero, which rounding alone would break.
            scale = loop(side, caps, self._edges, scale) or loop(
                side - _CANCELLED * np.abs(y), caps, self._edges, scale
            )
        return float(scale)

    def lineality(self) -> Array:
        return np.equal.outer(self.stretches, np.arange(self._starts.size)).astype(float)

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        edges = np.flatnonzero(self._edges)
        if edges.size:
            jumps, bounds = u[edges + 1] - u[edges], builder.variable(edges.size)
            builder.nonneg(bounds - jumps)
            builder.nonneg(bounds + jumps)
            builder.minimize(bounds * self._edges[edges])
