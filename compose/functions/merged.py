"""Sums of functions whose proxes compose."""

import math
from functools import cached_property

import numpy as np

from compose import budget
from compose.arrays import Array, Weights, dot, length
from compose.atoms.cones import ConeBuilder, Forms
from compose.atoms.elementwise import interval_scale
from compose.functions.base import Function
from compose.functions.composition import ends_in_clipping, exact_order
from compose.functions.variation import TotalVariation


class Merged(Function):
    """A sum whose prox is its parts' proxes, one after another. Made by `merge`, which finds the order."""

    def __init__(self, parts: tuple[Function, ...]) -> None:
        self.parts = parts
        self.size = parts[0].size
        self.name = " + ".join(part.name for part in parts)
        self.latex = r"\left(" + " + ".join(part.latex % r"\cdot" for part in parts) + r"\right)\left(%s\right)"
        self.separable = all(part.separable for part in parts)
        self.indicator = all(part.indicator for part in parts)
        self.full_domain = all(part.full_domain for part in parts)
        self.homogeneous = all(part.homogeneous for part in parts)
        self.polyhedral = all(part.polyhedral for part in parts)
        self.has_graph = all(part.has_graph for part in parts)

    @property
    def strong_convexity(self) -> float:
        return sum(part.strong_convexity for part in self.parts)

    @property
    def prox_cost(self) -> float:
        return sum(part.prox_cost for part in self.parts)

    def value(self, u: Array) -> float:
        return sum(part.value(u) for part in self.parts)

    def hidden_terms(self, u: Array, y: Array) -> float:
        return sum(part.hidden_terms(u, y) for part in self.parts)

    def subgradient(self, u: Array) -> Array:
        return np.sum([part.subgradient(u) for part in self.parts], axis=0)

    def prox(self, v: Array, step: Weights) -> Array:
        for part in self.parts:
            v = part.prox(v, step)
        return v

    def pool(self, values: Array) -> Weights:
        for part in self.parts:  # The groups only get coarser along the chain.
            pooled = part.pool(values)
            if not isinstance(pooled, np.ndarray):
                return pooled
            values = pooled
        return values

    def nearest(self, u: Array) -> Array:
        for part in self.parts:
            u = part.nearest(u)
        return u

    def split_dual(self, u: Array, y: Array) -> list[Array]:
        """One dual for each part, summing to y; each is a subgradient of its part at u if y is one of the sum."""
        step = (length(u) or 1.0) / (length(y) or 1.0)
        point = u + step * y
        duals: list[Array] = []
        for index, part in enumerate(self.parts):
            moved = part.prox(point, step)
            dual = (point - moved) / step
            for earlier in reversed(range(index)):
                if not ends_in_clipping(self.parts[earlier : index + 1]):
                    break
                # Clipping has moved the point that the earlier dual belongs to.
                renewed = np.where(moved != point, self.parts[earlier].subgradient(moved), duals[earlier])
                dual, duals[earlier] = dual + (duals[earlier] - renewed), renewed
            duals.append(dual)
            point = moved
        # What is left goes to a penalty, so that the multipliers of slack constraints stay at zero.
        taker = max(range(len(duals)), key=lambda index: (not self.parts[index].indicator, index))
        duals[taker] = duals[taker] + (y - np.sum(duals, axis=0))
        return duals

    @cached_property
    def _interval(self) -> tuple[Array, Array]:
        """The domain of the conjugate of the separable parts' sum."""
        low, high = np.zeros(self.size), np.zeros(self.size)
        for part in self.parts:
            if part.separable:
                ends = part.dual_interval()
                low, high = low + ends[0], high + ends[1]
        return low, high

    def dual_interval(self) -> tuple[Weights, Weights]:
        return self._interval if self.separable else super().dual_interval()

    def conjugate(self, y: Array) -> float:
        if self.homogeneous:
            return 0.0 if length(self.prox(y, 1.0)) <= 1e-9 * length(y) else math.inf
        # The first call finds where the supremum lies, and so the scale at which to look.
        start = self.prox(y, 1.0)
        inside, value = self.dual_point(y, start)
        return value if length(inside - y) <= 1e-4 * length(y) else math.inf

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        if self.homogeneous:
            return np.clip(y, *self._interval) if self.separable else y - self.prox(y, 1.0), 0.0
        if self.strong_convexity > 0:
            point = self.conjugate_gradient(y)
            return y, dot(y, point) - self.value(point)
        return super().dual_point(np.clip(y, *self._interval) if self.separable else y, u)

    @cached_property
    def _lone_path(self) -> TotalVariation | None:
        """The total variation, if every other part is separable and their dual interval holds zero."""
        path, *others = self.parts
        low, high = self._interval
        fits = all(part.separable for part in others) and (low <= 0).all() and (high >= 0).all()
        return path if fits and isinstance(path, TotalVariation) else None

    def dual_scale(self, y: Array) -> float:
        if self.strong_convexity > 0:
            return 1.0
        if self.separable:
            return interval_scale(y, *self._interval)
        if self._lone_path is not None:
            return self._lone_path.dual_scale_beside(y, *self._interval)
        if self.homogeneous:
            return self._sublinear_scale(y)
        return float(np.isinf(self._interval).all())

    def _sublinear_scale(self, y: Array) -> float:
        """Dinkelbach's iteration: s·y is in the domain exactly when its prox p is zero, and else s > f(p)/<y, p>."""
        scale = 1.0
        for _ in range(100):
            budget.check()
            point = self.prox(scale * y, 1.0)
            if length(point) <= 1e-14 * scale * length(y):
                return scale
            gain = dot(y, point)
            if not gain > 0:
                break
            scale = min(scale, self.value(point) / gain) * (1 - 1e-13)
            if not scale > 0:
                break
        return 0.0

    def lineality(self) -> Array | None:
        # The last part that has such directions has the coarsest ones.
        candidates = next((found for part in reversed(self.parts) if (found := part.lineality()) is not None), None)
        if candidates is None:
            return None
        kept = [index for index, direction in enumerate(candidates.T) if self._is_flat_along(direction)]
        return candidates[:, kept] if kept else None

    def _is_flat_along(self, direction: Array) -> bool:
        return not any(np.any(end[direction != 0]) for end in self._interval) and all(
            part.separable or (part.homogeneous and part.full_domain and part.value(direction) == 0)
            for part in self.parts
        )

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        for part in self.parts:
            part.graph(builder, u)


def parts_of(function: Function) -> tuple[Function, ...]:
    return function.parts if isinstance(function, Merged) else (function,)


def merge(first: Function, second: Function) -> Merged | None:
    """The sum of two functions of one vector, if some order of their parts' proxes is exactly the sum's prox."""
    order = exact_order(parts_of(first) + parts_of(second))
    if order is None:
        return None
    merged = Merged(order)
    if merged.full_domain or merged.homogeneous:
        return merged
    # Parts whose domains do not meet are left apart, for a method to find the problem infeasible.
    point = merged.prox(merged.nearest(np.zeros(merged.size)), 1.0)
    inside = all(length(part.nearest(point) - point) <= 1e-14 * length(point) for part in order)
    return merged if inside and math.isfinite(merged.value(point)) else None
