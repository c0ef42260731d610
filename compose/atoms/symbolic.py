"""Elementwise atoms that users write in SymPy, which is imported only when one is made."""

import math
import warnings
from collections.abc import Hashable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from compose.arrays import EPSILON, Array, Weights
from compose.atoms.elementwise import Balance, Elementwise, clip
from compose.atoms.roots import HUGE
from compose.errors import ComposeWarning
from compose.interrupts import whole_imports

if TYPE_CHECKING:
    from compose.atoms.symbolic_analysis import Analysis


class Symbolic(Elementwise):
    """A convex function in smooth pieces. Closed forms only start Newton's method, which repairs their rounding."""

    has_graph = False
    has_hidden_terms = True
    entry_cost = 2000.0

    def __init__(self, analysis: "Analysis", name: str) -> None:
        self.analysis, self.name, self.latex = analysis, name, analysis.latex
        pieces = analysis.pieces
        self._knots = np.array([float(piece.low) for piece in pieces] + [float(pieces[-1].high)])
        # The value, slope and curvature on each side of each knot. An end of the domain has only one side.
        self._before = np.array([pieces[0].limits[0]] + [piece.limits[1] for piece in pieces])
        self._after = np.array([piece.limits[0] for piece in pieces] + [pieces[-1].limits[1]])
        self._at_knots = np.maximum(self._before, self._after)
        self._at_knots[:, 1] = clip(np.zeros(len(self._knots)), self._before[:, 1], self._after[:, 1])

        low, high = self.domain = float(self._knots[0]), float(self._knots[-1])
        first, last = float(self._after[0, 1]), float(self._before[-1, 1])
        self.inner = min((piece.inner for piece in pieces), key=abs)
        self.slopes = (first if low == -math.inf else -math.inf, last if high == math.inf else math.inf)
        self.full_domain = low == -math.inf and high == math.inf
        self.supercoercive = self.slopes == (-math.inf, math.inf)
        self.closed_dual = not any(
            math.isfinite(slope) and value == math.inf
            for slope, value in zip(self.slopes, analysis.end_conjugates, strict=True)
        )
        # An edge that is reached at a finite slope is a kink: a gradient would not keep a method away from it.
        kinked = ~np.isclose(self._before[:, 1], self._after[:, 1], rtol=1e-12, atol=0.0)
        kinked[[0, -1]] = np.isfinite(self._knots[[0, -1]]) & np.isfinite([first, last])
        self._kinks = np.flatnonzero(kinked)
        self.corners, self.smooth = tuple(self._knots[self._kinks]), not self._kinks.size
        self.has_hessian = self.smooth and bool(np.isfinite(self._at_knots[1:-1, 2]).all())
        self.nonneg = self.infimum(1) >= 0

        self.formula = str(analysis.expression)
        self.gradient_formula = "; ".join(str(piece.derivatives[1].expression) for piece in pieces)
        self.prox_formula = "Newton's method" if analysis.prox is None else str(analysis.prox.expression)
        self.constants = f"L = {self.lipschitz:g}" if self.lipschitz < math.inf else "none"

    @property
    def parameters(self) -> Hashable:
        return self.analysis.expression, self.domain

    @property
    def lipschitz(self) -> float:
        return self.analysis.curvatures[1] if self.smooth and self.full_domain else math.inf

    @property
    def strong_convexity(self) -> float:
        return self.analysis.curvatures[0]

    def monotonicity(self, sign: int) -> int:
        # Outside the domain the value is infinite, so an edge counts as an infinite slope.
        low, high = self.slopes
        if sign and self.domain[0] <= 0 <= self.domain[1] and self.entries(np.zeros(1))[0] < math.inf:
            slope = float(self.subgradient(np.zeros(1))[0])
            low, high = (slope, high) if sign > 0 else (low, slope)
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def infimum(self, width: int) -> float:
        low, high = self.slopes
        if low >= 0 or high <= 0:
            return width * float(self._at_knots[0 if low >= 0 else -1, 0])
        point = self.solve_slope(np.zeros(1))
        if point[0] in self._knots:
            return width * float(self.entries(point)[0])
        piece = self.analysis.pieces[int(np.searchsorted(self._knots, point[0])) - 1]
        return width * float(piece.derivatives[0].precisely(float(point[0])))

    def _derivative(self, U: Array, order: int) -> Array:
        """Beyond the domain, what it is at the nearest end."""
        u = clip(U.ravel(), *self.domain)
        found = np.full(u.shape, np.nan)
        for piece, (low, high) in zip(self.analysis.pieces, pairwise(self._knots), strict=True):
            inside = (low < u) & (u < high)
            if inside.all():
                return piece.derivatives[order](u).reshape(U.shape)
            found[inside] = piece.derivatives[order](u[inside])
        for knot, value in zip(self._knots, self._at_knots[:, order], strict=True):
            found[u == knot] = value
        return found.reshape(U.shape)

    def entries(self, U: Array) -> Array:
        values = self._derivative(U, 0)
        return values if self.full_domain else np.where((self.domain[0] > U) | (self.domain[1] < U), np.inf, values)

    def hidden_terms(self, U: Array, slopes: Array) -> Array:
        found = np.zeros(U.shape)
        for piece, (low, high) in zip(self.analysis.pieces, pairwise(self._knots), strict=True):
            if (inside := (low < U) & (high > U)).any():
                found[inside] = piece.derivatives[0].error_terms(U[inside])
        return self.totals(np.where(np.isnan(found), 0.0, found))  # An exact zero times an infinite slope.

    def gradient(self, U: Array) -> Array:
        return self.nearest_dual(self._derivative(U, 1))

    def curvature(self, U: Array) -> Array:
        return np.maximum(self._derivative(U, 2), 0.0)

    def solve(self, balance: Balance, low: Weights, high: Weights, start: Array, *data: Weights) -> Array:
        """Tries the kinks first, which leaves a smooth equation and lands on a kink exactly."""
        with np.errstate(all="ignore"):
            for index in self._kinks:
                knot = np.full(start.shape, self._knots[index])
                before, after = (balance(knot, side[index, 1], 0.0, *data)[0] for side in (self._before, self._after))
                low = np.where(before <= 0, np.maximum(low, knot), low)
                high = np.where(after >= 0, np.minimum(high, knot), high)
        return super().solve(balance, low, high, np.where(np.isfinite(start), start, self.inner), *data)

    def prox(self, V: Array, steps: Weights) -> Array:
        # The prox lies between any point and where a gradient step from v, with that point's slope, leads.
        near = np.where((self.domain[0] < V) & (self.domain[1] > V), V, self.inner)
        with np.errstate(over="ignore"):
            far = V - steps * self.gradient(near)
        start = near if self.analysis.prox is None else self.analysis.prox.roughly(V, steps)
        points = self.solve_prox(V, steps, np.minimum(near, far), np.maximum(near, far), start)
        return np.where(np.isfinite(V), points, np.nan)

    def slope_guess(self, Y: Array) -> Array:
        return super().slope_guess(Y) if self.analysis.maximizer is None else self.analysis.maximizer.roughly(Y)

    def conjugate_gradient(self, Y: Array) -> Array:
        return self.solve_slope(Y)

    def conjugate_entries(self, Y: Array) -> Array:
        found = np.where(self.slopes[0] >= Y, *self.analysis.end_conjugates)
        inside = (self.slopes[0] < Y) & (self.slopes[1] > Y)
        points = self.solve_slope(Y[inside])
        with np.errstate(all="ignore"):
            gains, values = Y[inside] * points, self.entries(points)
            # Rounded up, since a conjugate that is too low would make a lower bound false.
            conjugates = gains - values + 2 * EPSILON * (np.abs(gains) + np.abs(values))
            for end in (0, -1):  # The point may lie nearer to an edge than any float does.
                if math.isfinite(self._knots[end]):
                    conjugates = np.maximum(conjugates, Y[inside] * self._knots[end] - self._at_knots[end, 0])
        found[inside] = np.where(np.abs(points) < HUGE / 4, conjugates, np.inf)
        return np.where(np.isnan(found), np.inf, found)


def make_symbolic(expression: Any, symbol: Any) -> Symbolic:
    """The elementwise atom of a SymPy expression in one symbol, on the domain that both of them imply."""
    with whole_imports():
        from compose.atoms.symbolic_analysis import analyse

    analysis = analyse(expression, symbol)
    if not analysis.proven:
        warnings.warn(
            f"{expression} could not be proven convex. A dense numerical search found no point at which it is not, so "
            "it is taken to be; if that is wrong, a solution marked optimal may be only a local one.",
            ComposeWarning,
            stacklevel=3,
        )
    return Symbolic(analysis, f"[{symbol} ↦ {expression}]")
