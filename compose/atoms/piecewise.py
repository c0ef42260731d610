"""Elementwise atoms made of two lines."""

import math
from collections.abc import Hashable

import numpy as np

from compose.arrays import Array, Weights
from compose.atoms.base import register
from compose.atoms.cones import ConeBuilder, Forms
from compose.atoms.elementwise import Elementwise, clip
from compose.errors import DataError


class _TwoLines(Elementwise):
    """max(left·u, right·u)."""

    homogeneous = polyhedral = takes_zero_weights = True
    entry_cost = 3.0

    def __init__(self, left: float, right: float) -> None:
        if not -math.inf < left <= right < math.inf:
            raise DataError(f"The slopes must be finite, with left ≤ right, but they are {left} and {right}.")
        self.left, self.right = self.slopes = float(left), float(right)
        self.nonneg = self.left <= 0 <= self.right
        self.corners = (0.0,) if left < right else ()

    @property
    def parameters(self) -> Hashable:
        return self.slopes

    def monotonicity(self, sign: int) -> int:
        if self.left >= 0 or (sign > 0 and self.right >= 0):
            return 1
        return -1 if self.right <= 0 or sign < 0 else 0

    def infimum(self, width: int) -> float:
        return 0.0 if self.nonneg else -math.inf

    def entries(self, U: Array) -> Array:
        return U * np.where(U > 0, self.right, self.left) + 0.0

    def subgradient(self, U: Array) -> Array:
        return np.where(U > 0, self.right, np.where(U < 0, self.left, min(max(0.0, self.left), self.right)))

    def curvature(self, U: Array) -> Array:
        return np.zeros(U.shape)

    def prox(self, V: Array, steps: Weights) -> Array:
        moves = clip(V, steps * self.left, steps * self.right)
        return np.subtract(V, moves, out=moves)

    def prox_conjugate(self, V: Array, steps: Weights, weights: Weights = 1.0) -> Array:
        return clip(V, weights * self.left, weights * self.right)

    def conjugate_entries(self, Y: Array) -> Array:
        return np.zeros(Y.shape)

    def project_epigraph(self, V: Array, levels: Array) -> tuple[Array, Array]:
        if V.shape[1] > 1:
            return super().project_epigraph(V, levels)
        v, left, right = V[:, 0], math.hypot(1.0, self.left), math.hypot(1.0, self.right)
        # How far along each of the epigraph's two edges the point lies.
        leftward = np.maximum(-(v + self.left * levels) / left, 0.0)
        rightward = np.maximum((v + self.right * levels) / right, 0.0)
        on_edge = np.where(rightward >= leftward, rightward / right, -leftward / left)
        points = np.where(self.entries(v) <= levels, v, on_edge)
        return points[:, None], np.maximum(self.entries(points), levels)

    def sublevel_interval(self, levels: Array) -> tuple[Array, Array]:
        low, high = np.full(levels.shape, -np.inf), np.full(levels.shape, np.inf)
        for slope in self.slopes:
            if slope > 0:
                high = np.minimum(high, levels / slope)
            elif slope < 0:
                low = np.maximum(low, levels / slope)
        return low, high

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds = builder.variable(*U.shape)
        for slope in self.slopes:
            builder.nonneg(bounds - U * slope if slope else bounds)
        return bounds.sum(axis=1)


@register
class Abs(_TwoLines):
    name = "abs"
    latex = r"\left|%s\right|"
    formula = "abs(u)"
    gradient_formula = "sign(u), a subgradient"
    prox_formula = "soft thresholding"

    def __init__(self) -> None:
        super().__init__(-1.0, 1.0)

    def entries(self, U: Array) -> Array:
        return np.abs(U)

    def subgradient(self, U: Array) -> Array:
        return np.sign(U)


@register
class Pinball(_TwoLines):
    name = "pinball"
    formula = "max(left·u, right·u)"
    gradient_formula = "left or right, a subgradient"
    prox_formula = "v - clip(v, t·left, t·right)"

    def __init__(self, left: float, right: float) -> None:
        super().__init__(left, right)
        self.name = {(0.0, 1.0): "pos", (-1.0, 0.0): "neg"}.get(self.slopes, "pinball")
        self.latex = rf"\max_{{s \in \{{{self.left:g}, {self.right:g}\}}}} s \left(%s\right)"

    def setting_derivative(self, U: Array, change: Array) -> tuple[Array, Array]:
        """The setting is a quantile's level, which moves both slopes."""
        return change.item() * self.totals(U), np.full(U.shape, change.item())
