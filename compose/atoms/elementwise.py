"""What atoms of a single entry share: their domains, sublevel sets and conjugates' domains are intervals."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from compose.arrays import Array, Weights
from compose.atoms.base import DOMAIN_SLACK, DUAL_REACH, ConvexAtom
from compose.atoms.cones import ConeBuilder, Forms
from compose.atoms.expansions import Expansion, fixed_where
from compose.atoms.roots import TINY, solve_increasing

#: An `Equation` that is also given the atom's slope and curvature at the points.
Balance = Callable[..., tuple[Array, Weights, Weights]]


def clip(values: Array, low: Weights, high: Weights) -> Array:
    """`np.clip` without its overhead."""
    clipped = np.maximum(values, low)
    return np.minimum(clipped, high, out=clipped)


def power_epigraph_guess(v: Array, levels: Array, p: float) -> Array:
    """A tight outer bound on the u of the projection on the epigraph of |u|^p, p > 1: it has p·u^(p-1)·excess ≤ v."""
    pull = np.abs(v) / p
    with np.errstate(all="ignore"):
        bound = (np.maximum(levels, 0.0) + pull ** (p / (2 * p - 1))) ** (1 / p)
        bound = np.fmin(bound, (pull / np.abs(np.minimum(levels, 0.0))) ** (1 / (p - 1)))
    return clip(v, -bound, bound)


def interval_scale(y: Array, low: Weights, high: Weights) -> float:
    """The largest s in [0, 1] with low ≤ s·y ≤ high, or 0 if there is none."""
    inside = clip(y, low, high)
    outside = np.flatnonzero(inside != y)
    if not outside.size:
        return 1.0
    if not y[outside].all():
        return 0.0
    scale = float((inside[outside] / y[outside]).min())
    if not 0.0 < scale <= 1.0:
        return 0.0
    if np.any(low > 0) or np.any(high < 0):  # Shrinking may leave an interval that excludes zero.
        slack = 1e-14 * np.abs(y)
        return scale if np.all((scale * y + slack >= low) & (scale * y - slack <= high)) else 0.0
    return scale


class Elementwise(ConvexAtom):
    """An atom whose rows are single entries. Apart from those that give one number a row, methods take any shape."""

    elementwise = True
    #: The ends of the domain, and a point strictly between them.
    domain: tuple[float, float] = (-math.inf, math.inf)
    inner: float = 0.0
    #: The ends of the conjugate's domain, and whether the conjugate is finite at those that are finite.
    slopes: tuple[float, float] = (-math.inf, math.inf)
    closed_dual: bool = True
    #: The points at which the slope jumps.
    corners: tuple[float, ...] = ()

    def entries(self, U: Array) -> Array:
        """The value at each entry; infinite outside the domain."""
        raise self._lacks("value")

    def conjugate_entries(self, Y: Array) -> Array:
        """The conjugate at entries that lie between `slopes`."""
        raise self._lacks("conjugate")

    @staticmethod
    def totals(entries: Array) -> Array:
        return entries[:, 0] if entries.shape[1] == 1 else entries.sum(axis=1)

    def values(self, U: Array) -> Array:
        return self.totals(self.entries(U))

    def expansion(self, U: Array) -> Expansion:
        return fixed_where(np.isin(U, (*self.domain, *self.corners)), self.curvature(U))

    def nearest(self, U: Array) -> Array:
        return U if self.full_domain else clip(U, *self.domain)

    def nearest_normal(self, Y: Array) -> tuple[Array, Array]:
        low, high = (end if math.isfinite(end) else 0.0 for end in self.domain)
        inside = clip(Y, -math.inf if self.domain[0] == low else 0.0, math.inf if self.domain[1] == high else 0.0)
        return inside, self.totals(inside * np.where(inside > 0, high, low))

    def confine(self, builder: ConeBuilder, U: Forms) -> None:
        for end, side in zip(self.domain, (1.0, -1.0), strict=True):
            if math.isfinite(end):
                builder.nonneg((U - end) * side)

    def dual_interval(self) -> tuple[float, float]:
        return self.slopes

    def nearest_dual(self, Y: Array) -> Array:
        return Y if self.supercoercive else clip(Y, *self.slopes)

    def conjugates(self, Y: Array) -> Array:
        inside = self.nearest_dual(Y)
        values = self.conjugate_entries(inside)
        if inside is not Y:
            slack = DOMAIN_SLACK * max((abs(end) for end in self.slopes if math.isfinite(end)), default=0.0)
            values = np.where(np.abs(inside - Y) <= slack, values, np.inf)
        return self.totals(values)

    def supporting_duals(self, Y: Array, U: Array) -> tuple[Array, Array]:
        # A slope read from the point, unlike one from the prox's displacement, cannot cancel to the wrong side of an
        # open end.
        Y, sizes = self.nearest_dual(Y), np.where(U != 0, np.abs(U), 1.0)
        steps = DUAL_REACH * sizes / np.where(Y != 0, np.abs(Y), 1 / DUAL_REACH)
        points = self.prox(U + steps * Y, steps)
        with np.errstate(all="ignore"):
            points = np.where(np.isfinite(self.entries(points) + self.subgradient(points) * points), points, self.inner)
        slopes = self.subgradient(points)
        return slopes, self.totals(slopes * points - self.entries(points))

    def dual_scale(self, Y: Array, weights: Weights = 1.0) -> float:
        if self.supercoercive:
            return 1.0
        ratios = (Y / weights).ravel()
        scale = interval_scale(ratios, *self.slopes)
        if self.closed_dual or (scale == 1 and np.isfinite(self.conjugate_entries(ratios)).all()):
            return scale
        scale *= 1 - 1e-9  # No scale is largest at an open end.
        return scale if np.isfinite(self.conjugates(scale * ratios[:, None])).all() else 0.0

    @cached_property
    def _finite_domain(self) -> tuple[float, float]:
        """The domain, without the ends at which the value is infinite."""
        low, high = self.domain
        if math.isfinite(low) and not np.isfinite(self.entries(np.array([low]))[0]):
            low = max(math.nextafter(low, high), low + TINY)
        if math.isfinite(high) and not np.isfinite(self.entries(np.array([high]))[0]):
            high = min(math.nextafter(high, low), high - TINY)
        return low, high

    def solve(self, balance: Balance, low: Weights, high: Weights, start: Array, *data: Weights) -> Array:
        """The points of the domain, and of [low, high], at which `balance(u, f'(u), f''(u), *data)` crosses zero."""

        def equation(u: Array, *rest: Weights) -> tuple[Array, Weights, Weights]:
            return balance(u, self.subgradient(u), self.curvature(u), *rest)

        first, last = self._finite_domain
        lows, highs = np.minimum(np.maximum(low, first), last), np.maximum(np.minimum(high, last), first)
        return solve_increasing(equation, lows, highs, start, *data)

    def solve_prox(self, V: Array, steps: Weights, low: Weights, high: Weights, start: Array) -> Array:
        """The prox by Newton's method, given bounds on it."""

        def balance(u: Array, slope: Array, bend: Array, v: Array, step: Weights) -> tuple[Array, Array, Array]:
            return (u - v) + step * slope, 1.0 + step * bend, np.abs(u) + np.abs(v)

        return self.solve(balance, low, high, start, V, steps)

    def solve_slope(self, Y: Array) -> Array:
        """Points at which the slope is Y, by Newton's method."""

        def balance(u: Array, slope: Array, bend: Array, y: Array) -> tuple[Array, Array, Array]:
            return slope - y, bend, np.abs(y)

        return self.solve(balance, -math.inf, math.inf, self.slope_guess(Y), Y)

    def slope_guess(self, Y: Array) -> Array:
        return np.full(Y.shape, self.inner)

    def epigraph_guess(self, v: Array, levels: Array) -> Array:
        """Where to start looking for the projection of points outside the epigraph."""
        return np.where((self.domain[0] < v) & (v < self.domain[1]), v, self.inner)

    def project_epigraph(self, V: Array, levels: Array) -> tuple[Array, Array]:
        """The nearest u minimises (u - v)² + max(f(u) - level, 0)², which takes no prox."""

        def balance(u: Array, slope: Array, bend: Array, v: Array, level: Array) -> tuple[Array, Array, Array]:
            excess = self.entries(u) - level
            slope, bend = np.where(excess > 0, slope, 0.0), np.where(excess > 0, bend, 0.0)
            size = np.abs(u) + np.abs(v) + np.abs(level * slope)
            return (u - v) + excess * slope, 1.0 + slope * slope + excess * bend, size

        if V.shape[1] > 1:
            return super().project_epigraph(V, levels)
        points, heights = np.array(self.nearest(V)), np.array(levels, dtype=float)
        over = np.flatnonzero(self.values(points) > levels)
        if over.size:
            v, level = V[over, 0], heights[over]
            reach = 2 * np.hypot(v - self.inner, np.maximum(self.entries(np.array([self.inner])) - level, 0.0))
            found = self.solve(balance, v - reach, v + reach, self.epigraph_guess(v, level), v, level)
            points[over, 0], heights[over] = found, np.maximum(self.entries(found), level)
        return points, heights

    def project_sublevel(self, V: Array, levels: Array) -> Array:
        if V.shape[1] > 1:
            return super().project_sublevel(V, levels)
        low, high = self.sublevel_interval(levels)
        return clip(V, low[:, None], high[:, None])

    def sublevel_interval(self, levels: Array) -> tuple[Array, Array]:
        def equation(u: Array, level: Array, side: float) -> tuple[Array, Array, Array]:
            return side * (self.entries(u) - level), side * self.subgradient(u), np.abs(level)

        first, last = self._finite_domain
        rising, falling = self.slopes[0] >= 0, self.slopes[1] <= 0
        bottom = first if rising else last if falling else float(self.solve_slope(np.zeros(1))[0])
        start = np.full(levels.shape, self.inner)
        ends = []
        for side, edge, reached in ((-1.0, first, rising), (1.0, last, falling)):
            if reached:
                ends.append(np.full(levels.shape, edge))
                continue
            found = solve_increasing(equation, min(edge, bottom), max(edge, bottom), start, levels, side)
            at_edge = math.isfinite(edge) and self.entries(np.array([edge])) <= levels
            ends.append(np.where(at_edge, edge, found))
        return ends[0], ends[1]
