"""The group lasso's penalty."""

import numpy as np

from compose.arrays import Array, Weights, dot
from compose.atoms.cones import ConeBuilder, Forms, concatenate
from compose.functions.base import Function


class GroupNorm(Function):
    """Σ_g weights_g ‖u[labels == g]‖₂, for groups numbered from zero, of any sizes."""

    name = "group norms"
    latex = r"\sum_g w_g \left\|\left(%s\right)_g\right\|_2"
    has_graph = homogeneous = True

    def __init__(self, labels: Array, weights: Weights) -> None:
        self.labels = np.asarray(labels, dtype=np.intp)
        self.size = self.labels.size
        self._counts = np.bincount(self.labels, minlength=np.size(weights))
        self.weights = np.full(self._counts.size, weights, dtype=float)

    @property
    def prox_cost(self) -> float:
        return 12.0 * self.size

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.labels, values, self._counts.size)

    def norms(self, u: Array) -> Array:
        """The Euclidean norm of each group."""
        return np.sqrt(self._sums(u * u))

    def _shares(self, v: Array, radii: Array) -> Array:
        """For each group, the factor that projects it on the ball of that radius."""
        norms = self.norms(v)
        return np.divide(radii, norms, out=np.ones_like(norms), where=norms > radii)

    def value(self, u: Array) -> float:
        return dot(self.weights, self.norms(u))

    def subgradient(self, u: Array) -> Array:
        norms = self.norms(u)
        return u * np.divide(self.weights, norms, out=np.zeros_like(norms), where=norms > 0)[self.labels]

    def prox(self, v: Array, step: Weights) -> Array:
        steps = self._means(step) if np.ndim(step) else step
        return v * (1.0 - self._shares(v, steps * self.weights))[self.labels]

    def prox_conjugate(self, v: Array, step: Weights) -> Array:
        return v * self._shares(v, self.weights)[self.labels]

    def _means(self, values: Weights) -> Array:
        return self._sums(np.asarray(values)) / np.maximum(self._counts, 1)

    def pool(self, values: Array) -> Weights:
        return self._means(values)[self.labels] if np.ndim(values) else values

    def conjugate(self, y: Array) -> float:
        return 0.0 if self.dual_scale(y) >= 1 - 1e-9 else np.inf

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        return self.prox_conjugate(y, 1.0), 0.0

    def dual_scale(self, y: Array) -> float:
        return float(self._shares(y, self.weights).min()) if np.isfinite(y).all() else 0.0

    def lineality(self) -> Array | None:
        free = np.flatnonzero(self.weights[self.labels] == 0)
        return np.equal.outer(np.arange(self.size), free).astype(float) if free.size else None

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        order, starts = np.argsort(self.labels, kind="stable"), np.cumsum(self._counts) - self._counts
        penalised = (self.weights > 0) & (self._counts > 0)
        for width in np.unique(self._counts[penalised]):
            groups = np.flatnonzero(penalised & (self._counts == width))
            bounds = builder.variable(groups.size, 1)
            builder.second_order(concatenate([bounds, u[order[starts[groups, None] + np.arange(width)]]], axis=1))
            builder.minimize(bounds * self.weights[groups, None])
