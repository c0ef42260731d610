"""Roots of many monotone equations at once, at any scale."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from compose.arrays import EPSILON, Array, Weights

HUGE, TINY = float(np.finfo(float).max), float(np.finfo(float).tiny)
#: Takes points and their data to residuals, slopes, and the sizes of the terms that each residual is a sum of.
Equation = Callable[..., tuple[Array, Weights, Weights]]

#: Enough for the safeguards to halve a bracket 64 times, which exhausts the floats.
_MOST_STEPS = 400


class Proximable(Protocol):
    def values(self, U: Array) -> Array: ...
    def prox(self, V: Array, steps: Weights) -> Array: ...
    def nearest(self, U: Array) -> Array: ...


def row_dots(A: Array, B: Array) -> Array:
    return np.einsum("ij,ij->i", A, B)


def row_lengths(A: Array) -> Array:
    return np.abs(A[:, 0]) if A.shape[1] == 1 else np.sqrt(row_dots(A, A))


def _median_float(low: Array, high: Array) -> Array:
    """The float with as many floats between it and either end: bisection that needs no scale."""
    first, last = (np.abs(end).view(np.int64) * np.where(end < 0, -1, 1) for end in (low, high))
    middle = (first >> 1) + (last >> 1) + (first & last & 1)
    return np.copysign(np.abs(middle).view(np.float64), middle)


def solve_increasing(equation: Equation, low: Weights, high: Weights, start: Array, *data: Weights) -> Array:
    """Where each increasing `equation(x, *data)` crosses zero in [low, high], or the end nearest to that.

    Newton's step is taken while it stays in the bracket and shrinks; otherwise the bracket is halved. The ends may be
    infinite, and so may the residuals. Each item of `data` is a number, or broadcasts to the shape of `start`.
    """

    def spread(values: Weights) -> Array:
        return np.full(start.shape, values).ravel()

    lows, highs = spread(np.maximum(low, -HUGE)), spread(np.minimum(high, HUGE))
    x = np.minimum(np.maximum(start.ravel(), lows), highs)
    data = tuple(spread(item) if np.ndim(item) else item for item in data)
    roots, index = x.copy(), np.arange(x.size)
    last = allowed = np.full(x.size, np.inf)
    with np.errstate(all="ignore"):
        for count in range(_MOST_STEPS if x.size else 0):
            residual, slope, size = equation(x, *data)
            lows, highs = np.where(residual < 0, x, lows), np.where(residual > 0, x, highs)
            least = 2 * EPSILON * np.abs(x) + TINY
            noise = np.where(size < np.inf, 2 * EPSILON * size, 0.0)
            going = (np.abs(residual) > noise) & (highs - lows > 2 * least)
            # A step of at least a few floats crosses a root that is nearer than that, which closes the bracket.
            step = np.maximum(np.abs(residual / slope), least)
            trial = x - np.copysign(step, residual)
            if not going.all():
                roots[index] = x
                kept = np.flatnonzero(going)
                if not kept.size:
                    break
                state: tuple[Array, ...] = (index, x, lows, highs, step, trial, least, last, allowed)
                index, x, lows, highs, step, trial, least, last, allowed = (item[kept] for item in state)
                data = tuple(item[kept] if isinstance(item, np.ndarray) and item.ndim else item for item in data)
            trusted = (lows <= trial) & (trial <= highs) & (step < allowed + 16 * least)
            if count >= 24 and count % 4 == 1:  # Steps that only halve would take thousands to cross the exponents.
                trusted[:] = False
            if not trusted.all():
                trial = np.where(trusted, trial, _median_float(lows, highs) if count % 2 else 0.5 * lows + 0.5 * highs)
            x, last, allowed = trial, np.abs(trial - x), 0.5 * last
        else:
            roots[index] = x
    return roots.reshape(start.shape)


def search_multipliers(atom: Proximable, V: Array, levels: Array, slope: float) -> tuple[Array, Array]:
    """For each row the least m ≥ 0 with f(u) ≤ level + slope·m at u = prox(row, m); returns the points u, and m."""
    points, multipliers = np.array(atom.nearest(V)), np.zeros(len(V))
    with np.errstate(all="ignore"):
        excess = atom.values(points) - levels
        over = np.flatnonzero((excess > 0) & np.isfinite(V).all(axis=1))
        if over.size:
            search = _MultiplierSearch(atom, V[over], np.broadcast_to(levels, len(V))[over], slope)
            points[over], multipliers[over] = search.run(excess[over])
    return points, multipliers


class _MultiplierSearch:
    """Safeguarded secant steps on the excess f(prox(v, m)) - level - slope·m, which falls as m grows."""

    def __init__(self, atom: Proximable, V: Array, levels: Array, slope: float) -> None:
        self.atom, self.V, self.levels, self.slope = atom, V, levels, slope
        self.points, self.multipliers = V.copy(), np.zeros(len(V))

    def _try(self, index: Array, trial: Array) -> tuple[Array, Array]:
        """The excess, and whether it is as small as rounding allows. Keeps the points that are no longer outside."""
        V, levels = self.V[index], self.levels[index]
        points = self.atom.prox(V, trial[:, None])
        values = self.atom.values(points)
        excess = values - levels - self.slope * trial
        # The point errs by rounding in v, and (v - point)/m is the slope that carries this into the value.
        carried = np.abs(row_dots(V - points, V)) / trial
        noise = 4 * EPSILON * (np.abs(values) + np.abs(levels))
        slack = np.where(excess < 0, np.minimum(4 * EPSILON * carried, 1e3 * noise), 0.0)
        settled = np.isfinite(excess) & (np.abs(excess) <= noise + slack)
        kept = settled | (excess < 0)
        self.points[index[kept]], self.multipliers[index[kept]] = points[kept], trial[kept]
        return excess, settled

    def _first_trial(self, excess: Array) -> Array:
        """Newton's step from zero, for a slope of about f(v)/‖v‖."""
        squares, values = row_dots(self.V, self.V), np.maximum(np.abs(excess + self.levels), excess)
        trial = excess / (self.slope + values * (values / squares))
        fallback = np.where(squares > 0, np.sqrt(squares), 1.0)
        return np.where((trial > 0) & (trial < np.inf), trial, fallback)

    def run(self, excess: Array) -> tuple[Array, Array]:
        index, trial = np.arange(len(excess)), self._first_trial(excess)
        low, high = np.zeros(index.size), np.full(index.size, np.inf)
        previous, previous_excess = low, excess
        last = allowed = high
        for count in range(_MOST_STEPS):
            excess, settled = self._try(index, trial)
            low, high = np.where(excess <= 0, low, trial), np.where(excess <= 0, trial, high)
            kept = np.flatnonzero(~settled & (high - low > 8 * EPSILON * low + 1e-300) & (low < 1e300))
            if not kept.size:
                break
            step = np.abs(excess * ((trial - previous) / (previous_excess - excess)))
            step = np.maximum(step, 4 * EPSILON * trial)
            state: tuple[Array, ...] = (index, trial, excess, low, high, step, last, allowed)
            index, previous, previous_excess, low, high, step, last, allowed = (item[kept] for item in state)
            trial = previous + np.copysign(step, previous_excess)
            trusted = (low < trial) & (trial < high) & (step < allowed)
            if not trusted.all():
                growth = 2.0 ** min(1.5**count, 64)
                outward = np.where(low > 0, np.minimum(low * growth, 1e300), np.maximum(high / growth, 1e-300))
                halved = np.where((low > 0) & (high < np.inf), np.sqrt(low) * np.sqrt(high), outward)
                trial = np.where(trusted, trial, halved)
            last, allowed = np.abs(trial - previous), 0.5 * last
        return self.points, self.multipliers
