"""The cone of monotone sequences."""

import numpy as np

from compose.arrays import Array, Weights
from compose.atoms.cones import ConeBuilder, Forms
from compose.functions.box import ProjectedSet


class Monotone(ProjectedSet):
    """The indicator of u₀ ≤ u₁ ≤ ..., on which pooling adjacent violators projects, in any diagonal metric."""

    name = "monotone order"
    latex = r"\delta_{\nearrow}\left(%s\right)"
    homogeneous = polyhedral = True

    def __init__(self, size: int) -> None:
        self.size = size

    @property
    def prox_cost(self) -> float:
        return 2e5 + 80.0 * self.size

    def prox(self, v: Array, step: Weights) -> Array:
        from scipy.optimize import isotonic_regression

        return isotonic_regression(v, weights=1 / step if np.size(step) > 1 else None).x

    def nearest(self, u: Array) -> Array:
        return self.prox(u, 1.0)

    def pool(self, values: Array) -> Weights:
        return values

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        return y - self.nearest(y), 0.0

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        builder.nonneg(u[1:] - u[:-1])
