"""Affine forms whose coefficients are linear in the slots of a tape, and so any function of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, Weights
from compose.operators.matrices import Triplets

#: The column of a form's constant part, and the slot that always holds 1.
CONSTANT, ONE = -1, 0
#: The most coefficients that are written out, about 100 MB of them.
MOST_ENTRIES = 3e6
#: A product with more summands than this is left to SciPy, which adds them up as it goes.
_FEW_SUMMANDS = 20_000


class Unsupported(Exception):
    """The model has no row form of a reasonable size."""


def afford(entries: float) -> None:
    budget.check()
    if entries > MOST_ENTRIES:
        raise Unsupported("its maps are too large to write out")


def paired(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """The distinct pairs, in order, and the place of each given pair among them."""
    span = int(second.max(initial=0)) + 2
    keys, places = np.unique(first * span + (second + 1), return_inverse=True)
    return keys // span, keys % span - 1, places


@dataclass(frozen=True, eq=False)
class Coefficients:
    """`width` forms. Entry k adds values[k] · tape[slots[k]] · x[columns[k]] to the form rows[k]."""

    rows: Array
    columns: Array
    slots: Array
    values: Array
    width: int

    @staticmethod
    def unknowns(start: int, width: int) -> "Coefficients":
        rows = np.arange(width)
        return Coefficients(rows, start + rows, np.full(width, ONE), np.ones(width), width)

    @staticmethod
    def numbers(values: Array) -> "Coefficients":
        rows = np.flatnonzero(values)
        return Coefficients(rows, np.full(rows.size, CONSTANT), np.full(rows.size, ONE), values[rows], values.size)

    @staticmethod
    def held_in(slots: Array) -> "Coefficients":
        return Coefficients(
            np.arange(slots.size), np.full(slots.size, CONSTANT), slots, np.ones(slots.size), slots.size
        )

    @staticmethod
    def total(parts: Sequence["Coefficients"], width: int) -> "Coefficients":
        if len(parts) == 1:
            return replace(parts[0], width=width)
        fields = zip(*((part.rows, part.columns, part.slots, part.values) for part in parts), strict=True)
        rows, columns, slots, values = map(np.concatenate, fields)
        afford(rows.size)
        return Coefficients(rows, columns, slots, values, width)

    @staticmethod
    def stacked(parts: Sequence["Coefficients"]) -> "Coefficients":
        parts = [Coefficients.numbers(np.zeros(0)), *parts]
        starts = np.cumsum([0, *(part.width for part in parts)])
        whole = Coefficients.total(parts, int(starts[-1]))
        return replace(whole, rows=whole.rows + np.repeat(starts[:-1], [part.rows.size for part in parts]))

    def __add__(self, other: "Coefficients") -> "Coefficients":
        return Coefficients.total([self, other], self.width)

    def scaled(self, factors: Weights) -> "Coefficients":
        return replace(self, values=self.values * (factors[self.rows] if isinstance(factors, np.ndarray) else factors))

    def where(self, kept: Array) -> "Coefficients":
        return Coefficients(self.rows[kept], self.columns[kept], self.slots[kept], self.values[kept], self.width)

    def picked(self, index: Array) -> "Coefficients":
        """The forms self[index]."""
        counts = np.bincount(self.rows, minlength=self.width)
        lengths = counts[index]
        afford(lengths.sum())
        rows = np.repeat(np.arange(index.size), lengths)
        shifts = counts.cumsum()[index] - lengths.cumsum()
        at = np.argsort(self.rows, kind="stable")[np.arange(rows.size) + shifts[rows]]
        return Coefficients(rows, self.columns[at], self.slots[at], self.values[at], index.size)

    def mapped(self, matrix: Triplets, width: int) -> "Coefficients":
        """matrix @ self."""
        rows, columns, values = matrix
        if not values.all():
            rows, columns, values = (part[values != 0] for part in matrix)
        summands = int(np.bincount(self.rows, minlength=self.width)[columns].sum())
        if summands <= max(_FEW_SUMMANDS, rows.size):
            picked = self.picked(columns)
            return Coefficients(
                rows[picked.rows].astype(int), picked.columns, picked.slots, picked.values * values[picked.rows], width
            )
        slots, unknowns, places = paired(self.slots, self.columns)
        afford(min(summands, width * slots.size))
        left = sp.csr_array((values, (rows, columns)), shape=(width, self.width))
        product = (left @ sp.csr_array((self.values, (self.rows, places)), shape=(self.width, slots.size))).tocoo()
        return Coefficients(product.row.astype(int), unknowns[product.col], slots[product.col], product.data, width)
