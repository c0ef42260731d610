"""One linear constraint together with bounds."""

from functools import cached_property

import numpy as np

from compose.arrays import Array, Weights, dot
from compose.atoms.cones import ConeBuilder, Forms
from compose.functions.box import Box, ProjectedSet


def _recession(bound: Weights) -> Weights:
    return np.where(np.isfinite(bound), 0.0, bound) if np.ndim(bound) else 0.0 if np.isfinite(bound) else bound


class BoxedHyperplane(ProjectedSet):
    """The indicator of low ≤ <normal, u> ≤ high and lower ≤ u ≤ upper: a half-space, a hyperplane, a simplex."""

    name = "linear constraint with bounds"
    latex = r"\delta_{H \cap [l, u]}\left(%s\right)"
    polyhedral = True

    def __init__(self, normal: Array, low: float, high: float, lower: Weights, upper: Weights) -> None:
        self.normal, self.low, self.high, self.lower, self.upper = normal, low, high, lower, upper
        self.size = normal.size
        self._box, self._slab = Box(lower, upper, self.size), Box(low, high, 1)
        self.homogeneous = self._box.homogeneous and self._slab.homogeneous
        self._moving = np.flatnonzero(normal)
        # The least and the most that each entry can add to <normal, u>.
        ends = [normal[self._moving] * np.broadcast_to(bound, self.size)[self._moving] for bound in (lower, upper)]
        self._least, self._most = np.minimum(*ends), np.maximum(*ends)

    @property
    def is_empty(self) -> bool:
        if self._box.is_empty or self._slab.is_empty:
            return True
        return bool(
            self._least.sum() - self.high > 1e-12 * np.abs(self._least).sum()
            or self.low - self._most.sum() > 1e-12 * np.abs(self._most).sum()
        )

    @property
    def prox_cost(self) -> float:
        return 60.0 * self.size

    def _multiplier(self, v: Array, target: float) -> float:
        """The m for which v - m·normal, clipped to the box, lies on the hyperplane, by fixing entries at their bounds.

        With the bounds ignored m has a closed form. The sign of what clipping then adds tells which way m must move,
        and the entries that this would push further out are at their bounds in the answer.
        """
        normal = self.normal[self._moving]
        terms, squares, least, most = normal * v[self._moving], normal * normal, self._least, self._most
        multiplier = 0.0
        while terms.size:
            multiplier = (terms.sum() - target) / squares.sum()
            shifted = terms - multiplier * squares
            excess = (np.minimum(np.maximum(shifted, least), most) - shifted).sum()
            fixed, bounds = (shifted < least, least) if excess > 0 else (shifted > most, most)
            if excess == 0 or not fixed.any():
                break
            target -= bounds[fixed].sum()
            free = np.flatnonzero(~fixed)
            terms, squares, least, most = terms[free], squares[free], least[free], most[free]
        return multiplier

    def _project(self, v: Array) -> tuple[Array, float]:
        u = self._box.nearest(v)
        level = dot(self.normal, u)
        if self.low <= level <= self.high:
            return u, 0.0
        target = self.low if level < self.low else self.high
        multiplier = self._multiplier(v, target)
        u = self._box.nearest(v - multiplier * self.normal)
        # A distant v leaves an error of its own size, which the entries inside their bounds absorb.
        direction = self.normal * ((self.lower < u) & (u < self.upper))
        if (square := dot(direction, direction)) > 0:
            u = self._box.nearest(u + (target - dot(self.normal, u)) / square * direction)
        return u, multiplier

    def nearest(self, u: Array) -> Array:
        return self._project(u)[0]

    @cached_property
    def _directions(self) -> "BoxedHyperplane":
        """The recession cone, whose polar is the domain of the conjugate."""
        low, high = float(_recession(self.low)), float(_recession(self.high))
        return BoxedHyperplane(self.normal, low, high, _recession(self.lower), _recession(self.upper))

    def split_dual(self, u: Array, y: Array) -> tuple[float, Array]:
        """The multiplier m of the linear constraint and the dual of the box, with y = m·normal + dual."""
        multiplier = self._cheapest_multiplier(self._into_domain(y))
        return multiplier, y - multiplier * self.normal

    def _into_domain(self, y: Array) -> Array:
        multiplier = self._directions._project(y)[1]
        along = multiplier * self.normal
        return along + np.clip(y - along, *self._box.dual_interval())

    def _cheapest_multiplier(self, y: Array) -> float:
        """The m that minimises the supports of the slab at m and of the box at y - m·normal: piecewise linear in m."""
        kinks = np.append(y[self._moving] / self.normal[self._moving], 0.0)
        order = np.argsort(kinks)
        passed = np.cumsum(np.append(self._least, -self.high)[order])
        ahead = np.cumsum(np.append(self._most, -self.low)[order][:0:-1])[::-1]
        falling = np.append(ahead > -passed[:-1], False)
        return float(np.clip(kinks[order[falling.argmin()]], *self._slab.dual_interval()))

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        y = self._into_domain(y)
        multiplier = np.array([self._cheapest_multiplier(y)])
        along = multiplier * self.normal
        box_dual, support = self._box.dual_point(y - along, u)
        return along + box_dual, support + self._slab.dual_point(multiplier, multiplier)[1]

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        self._box.graph(builder, u)
        self._slab.graph(builder, u.mapped(self.normal[None, :]))
