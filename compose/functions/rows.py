"""Reading a flat vector as the rows that an atom applies to."""

from collections.abc import Callable

import numpy as np

from compose.arrays import Array, Weights
from compose.atoms import ConvexAtom
from compose.atoms.cones import Forms
from compose.functions.base import Function


class OverRows(Function):
    """A function of `rows` rows of `width` entries. If `strided`, they are the columns of a (width, rows) array."""

    def __init__(self, atom: ConvexAtom, rows: int, width: int, strided: bool) -> None:
        self.atom, self.rows, self.width, self.size = atom, rows, width, rows * width
        self.strided = strided and rows > 1 and width > 1
        self.has_graph = atom.has_graph

    def _table(self, u: Array) -> Array:
        return u.reshape(self.width, self.rows).T if self.strided else u.reshape(self.rows, self.width)

    def table_of(self, rows: slice, entries: Callable[[slice], Array]) -> Array:
        """A range of the rows, from a vector that gives ranges of its entries."""
        if not self.strided:
            return entries(slice(rows.start * self.width, rows.stop * self.width)).reshape(-1, self.width)
        starts = range(0, self.size, self.rows)
        return np.stack([entries(slice(start + rows.start, start + rows.stop)) for start in starts]).T

    def _table_of_forms(self, u: Forms) -> Forms:
        return u.reshape(self.width, self.rows).T if self.strided else u.reshape(self.rows, self.width)

    def _flat(self, table: Array) -> Array:
        return (table.T if self.strided else table).ravel()

    def spread(self, per_row: Weights) -> Weights:
        """One number for each row, repeated for each of its entries."""
        if self.width == 1 or not isinstance(per_row, np.ndarray):
            return per_row
        return np.tile(per_row, self.width) if self.strided else np.repeat(per_row, self.width)

    def pool(self, values: Array) -> Weights:
        if self.width == 1 or not np.ndim(values):
            return values
        return float(np.mean(values)) if self.rows == 1 else self.spread(self._table(values).mean(axis=1))
