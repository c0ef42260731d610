"""Leave out the dense rows whose side of the kink is settled, as Portnoy and Koenker (1997) do for quantile regression.

It is a guess, which is dropped if it proves wrong: the full path then goes on from where it was.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from compose.arrays import Array, dot
from compose.backends.interior_point.path import Position
from compose.backends.interior_point.piecewise import Saddle
from compose.backends.interior_point.rows import MixedMatrix

#: A row is settled if it lies this many of its last moves from the kink. Each wrong guess doubles the number.
SAFE_MOVES = 4.0
#: Moves foretell the rest only below this error, and after a step that shrank the gap to this share.
SETTLING_ERROR, GOOD_STEP = 0.1, 0.6
#: So many rows for each column stay in any case, and the guess pays only if no more than this share of all stays.
LEAST_KEPT, MOST_KEPT = 2, 1 / 3
#: With fewer dense entries than this, a step's time goes on its calls.
LEAST_ENTRIES = 200_000


class Narrowed:
    """The saddle in which the rows that are not `kept` have their y at the end that the sign of their value gives."""

    def __init__(self, at: Position, kept: Array) -> None:
        saddle, dense = at.saddle, at.saddle.matrix.dense
        self._whole, self._kept, self._signs = (
            saddle,
            kept,
            np.where(kept, 0.0, np.sign(at.row_values)) * at.weights[at.x.size :],
        )
        self._fixed = fixed = np.where(kept, 0.0, np.where(at.row_values > 0, saddle.high, saddle.low))
        self._offset = saddle.offset - saddle.softness * fixed
        narrowed = replace(
            saddle,
            matrix=MixedMatrix(dense[kept[: len(dense)]], saddle.matrix.sparse),
            cost=saddle.cost + saddle.matrix.adjoint(fixed),
            constant=saddle.constant + dot(fixed, saddle.offset + self._offset) / 2,
            **{name: getattr(saddle, name)[kept] for name in ("offset", "low", "high", "softness")},
        )
        ends = np.append(kept[saddle.lower], kept[saddle.upper])
        self.start = Position(narrowed, at.x, at.y[kept], at.slacks[ends], at.multipliers[ends])

    def widened(self, y: Array) -> Array:
        whole = self._fixed.copy()
        whole[self._kept] = y
        return whole

    def is_belied(self, at: Position) -> bool:
        """Whether the rows that have crossed their kinks now count for more than the position's own KKT error."""
        crossings = self._signs * (self._whole.matrix.apply(at.x) + self._offset)
        return bool(-crossings.sum(where=crossings < 0) > at.kkt_error)


class Settling:
    """Watches the full path for the moment to narrow it."""

    def __init__(self, saddle: Saddle) -> None:
        self._saddle, (count, size) = saddle, saddle.matrix.dense.shape
        applies = count * size >= LEAST_ENTRIES and LEAST_KEPT * size < MOST_KEPT * count and not saddle.curves
        self._moves = SAFE_MOVES if applies else np.inf

    @cached_property
    def _lengths(self) -> Array:
        dense = self._saddle.matrix.dense
        return np.sqrt(np.einsum("ij,ij->i", dense, dense)) + np.finfo(float).tiny

    def narrowed(self, before: Position | None, at: Position) -> Narrowed | None:
        if self._moves == np.inf or before is None:
            return None
        if not (at.error < SETTLING_ERROR and at.gap < GOOD_STEP * before.gap):
            return None
        saddle, (count, size) = self._saddle, self._saddle.matrix.dense.shape
        row_values, y, low, high = (v[:count] for v in (at.row_values, at.y, saddle.low, saddle.high))
        moves = np.abs(row_values - before.row_values[:count]) / self._lengths
        safety = np.abs(row_values) / self._lengths / np.maximum(moves, np.sqrt(np.mean(moves**2)))
        is_nearer = np.where(row_values > 0, high - y < y - low, y - low < high - y)
        safety[~is_nearer] = 0.0
        kept = np.ones(at.y.size, dtype=bool)
        kept[:count] = ~(safety > max(self._moves, np.partition(safety, LEAST_KEPT * size)[LEAST_KEPT * size]))
        if np.count_nonzero(kept[:count]) > MOST_KEPT * count:
            return None
        self._moves *= 2
        return Narrowed(at, kept)
