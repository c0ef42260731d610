"""A piecewise linear-quadratic form as a quadratic programme with bounds on its rows and on its variables."""

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.backends.engines.base import Engine
from compose.backends.interior_point.conic import Conic, as_saddle
from compose.backends.interior_point.piecewise import Piecewise, Saddle, has_pieces
from compose.canonical.form import Form, Point


class QuadraticProgramme:
    """min xᵀPx/2 + <cost, x> + constant, with row_low ≤ Ax ≤ row_high and low ≤ x ≤ high. P is its upper triangle.

    A saddle's row, max {y·u - softness·y²/2 : low ≤ y ≤ high}, is the least s²/(2·softness) + high·p - low·n over
    u = s + p - n with p, n ≥ 0, and y is that equation's multiplier. A part that costs nothing makes the equation an
    inequality, and one that costs infinitely much is left out. An inequality with one entry becomes a bound.
    """

    def __init__(self, form: Form, scaled: bool) -> None:
        self._source: Piecewise | Conic
        if all(has_pieces(term.function) for term in form.terms):
            self._source = Piecewise(form, scaled)
            saddle = self._source.saddle
        else:
            self._source = Conic(form, scaled)
            saddle = as_saddle(self._source.programme)
        self.value_scale, self.constant = self._source.value_scale, saddle.constant
        self._count, self._size = saddle.matrix.shape
        row_low = np.where(saddle.low == 0, -np.inf, -saddle.offset)
        row_high = np.where(saddle.high == 0, np.inf, -saddle.offset)
        soft = np.flatnonzero(saddle.softness > 0)
        above, below = (np.flatnonzero((end != 0) & np.isfinite(end)) for end in (saddle.high, saddle.low))
        parts = np.concatenate([soft, above, below])
        self.cost = np.concatenate([saddle.cost, np.zeros(soft.size), saddle.high[above], -saddle.low[below]])
        self.low, self.high = np.full(self.cost.size, -np.inf), np.full(self.cost.size, np.inf)
        self.low[self._size + soft.size :] = 0.0
        may_bound = row_low != row_high
        may_bound[parts] = False
        kept = ~self._take_bounds(saddle, may_bound, row_low, row_high)
        #: The saddle's row for each of ours, equations first.
        self._rows = np.append(
            np.flatnonzero(kept & (row_low == row_high)), np.flatnonzero(kept & (row_low != row_high))
        )
        self.row_low, self.row_high = row_low[self._rows], row_high[self._rows]
        self.equations = int(np.count_nonzero(self.row_low == self.row_high))
        matrix = saddle.matrix.as_sparse()
        if parts.size:
            signs = np.repeat([-1.0, 1.0], [soft.size + above.size, below.size])
            own = sp.csr_array((signs, (parts, np.arange(parts.size))), shape=(self._count, parts.size))
            matrix = sp.hstack([matrix, own], format="csr")
        self.A = matrix[self._rows]
        #: The least that a residual of one in the form's units amounts to here.
        self.residual_scale = float(np.abs(self._source.row_scales).min(initial=1.0))
        diagonal = np.concatenate([saddle.diagonal, 1 / saddle.softness[soft], np.zeros(above.size + below.size)])
        self.P = _upper_triangle(saddle.hessian, diagonal)

    def _take_bounds(self, saddle: Saddle, allowed: Array, row_low: Array, row_high: Array) -> Array:
        """Make bounds of the rows with one entry, and say which they were. Of several, the tightest has the dual."""
        rows, columns, values = (v[allowed[saddle.matrix.singles[0]]] for v in saddle.matrix.singles)
        ends = row_low[rows] / values, row_high[rows] / values
        lows, highs = np.minimum(*ends), np.maximum(*ends)
        np.maximum.at(self.low, columns, lows)
        np.minimum.at(self.high, columns, highs)
        # Bounds that contradict each other stay rows, so that the proof of it has their multipliers.
        crossed = self.low > self.high
        self.low[crossed], self.high[crossed] = -np.inf, np.inf
        self._owners = []
        for own, bound in ((lows, self.low), (highs, self.high)):
            owner, tightest = np.full(self._size, -1), np.flatnonzero((own == bound[columns]) & np.isfinite(own))
            owner[columns[tightest]] = tightest
            owner = owner[owner >= 0]
            self._owners.append((rows[owner], columns[owner], values[owner]))
        taken = np.zeros(self._count, dtype=bool)
        taken[rows[~crossed[columns]]] = True
        return taken

    def _saddle_point(self, x: Array, y: Array) -> tuple[Array, Array]:
        """`y` holds the rows' multipliers, then the bounds'. Each is positive at an upper end."""
        duals, pushes = np.zeros(self._count), y[self._rows.size :]
        duals[self._rows] = y[: self._rows.size]
        for (rows, columns, values), side in zip(self._owners, (np.minimum, np.maximum), strict=True):
            duals[rows] += side(pushes[columns], 0.0) / values
        return x[: self._size], duals

    def point(self, x: Array, y: Array) -> Point:
        return self._source.point(*self._saddle_point(x, y))

    def ray(self, x: Array, y: Array) -> Point:
        return self._source.ray(*self._saddle_point(x, y))


def _upper_triangle(hessian: Matrix | None, diagonal: Array) -> Matrix:
    size, curved = diagonal.size, diagonal != 0
    upper = sp.csc_array((diagonal[curved], np.flatnonzero(curved), np.append(0, np.cumsum(curved))), (size, size))
    if hessian is None:
        return upper
    block = sp.csc_array(sp.triu(hessian, format="csc"))
    block.resize((size, size))
    return block + upper if curved.any() else block


class QuadraticEngine(Engine[QuadraticProgramme]):
    """An engine for linear and quadratic programmes."""

    assumptions = "Every term is piecewise linear or quadratic, and every constraint is polyhedral."

    def refusal(self) -> str | None:
        for term in self.form.terms:
            if not term.function.polyhedral:
                return f"It solves linear and quadratic programmes, and {term.function.name} needs a curved cone."
        return super().refusal()

    def translate(self, scaled: bool) -> QuadraticProgramme:
        return QuadraticProgramme(self.form, scaled)
