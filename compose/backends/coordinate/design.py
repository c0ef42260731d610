"""The maps of the losses, stacked, as columns that sweeps can read. What is copied is kept from solve to solve."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.kernels.sweeps import DENSE, GRAM, SPARSE, Columns
from compose.operators import Operator, Sparse
from compose.operators.gathered import Gathered
from compose.operators.matrices import to_dense

#: Sparse columns are made dense up to this many entries, where SciPy's overhead is most of their cost.
FEW_ENTRIES = 30_000
#: Sweeps over data of this many entries wait on memory, so they read a copy in single precision. That changes only the
#: model's Hessian, which the next Newton step corrects, as long as the columns' squared lengths are within this range.
SINGLE_FROM, SINGLE_RANGE = 5e5, 1e30

_NO_ROWS = np.zeros(0, dtype=np.uint16)


def dense_columns(lines: Array, slots: Array, layout: int = DENSE) -> Columns:
    """These rows of `lines`, where they are."""
    values = np.require(lines.ravel(), requirements="W")  # A read-only array would compile the loop anew.
    begins = (slots * lines.shape[1]).astype(np.uint64)
    return layout, values, _NO_ROWS, begins, begins + np.uint64(lines.shape[1])


def gram_columns(gram: Array) -> Columns:
    return dense_columns(gram, np.arange(len(gram)), GRAM)


class Design:
    def __init__(self, operators: Sequence[Operator], size: int) -> None:
        self.operators, self.size = list(operators), size
        self.rows = sum(operator.shape[0] for operator in operators)
        self.entries = sum(operator.entries for operator in operators)
        self.is_dense = all(operator.is_dense for operator in operators)
        self._gathered = {dtype: Gathered((self.rows, size), size, dtype) for dtype in (np.float32, np.float64)}
        self._transposes: dict[int, Sparse] = {}
        #: For each map, the last columns whose Gram matrix was asked for, and that matrix.
        self._grams: dict[int, tuple[Array, Array]] = {}

    def is_of(self, operators: Sequence[Operator], size: int) -> bool:
        return size == self.size and list(map(id, operators)) == list(map(id, self.operators))

    @cached_property
    def suits_single(self) -> bool:
        if self.entries < SINGLE_FROM or not self.rows:
            return False
        squares = sum(operator.column_squares() for operator in self.operators)
        return bool(np.all((squares == 0) | ((squares > 1 / SINGLE_RANGE) & (squares < SINGLE_RANGE))))

    def _sparse(self, at: int) -> Sparse:
        if at not in self._transposes:
            operator = self.operators[at]
            self._transposes[at] = operator if isinstance(operator, Sparse) else Sparse(operator.matrix())
        return self._transposes[at]

    def counts(self, at: int, index: Array) -> float:
        """The entries that a sparse map has in these columns."""
        starts = self._sparse(at).by_columns[0]
        return float((starts[index + 1] - starts[index]).sum())

    def matrix(self, at: int, index: Array) -> Matrix:
        """Some columns of one map, as an array or a CSC array."""
        operator, everything = self.operators[at], index.size == self.size
        if operator.is_dense:
            return to_dense(operator.matrix() if everything else operator.columns(index))
        chosen = self._sparse(at).csc if everything else self._sparse(at).csc[:, index]
        return chosen.toarray() if chosen.shape[0] * index.size <= max(FEW_ENTRIES, 3 * chosen.nnz) else chosen

    def columns(self, index: Array, single: bool) -> Columns:
        if not self.rows:
            return dense_columns(np.zeros((1, 1)), 0 * index)
        if self.is_dense:
            held = self._gathered[np.float32 if single else np.float64].holding(index, self._stacked)
            return dense_columns(held.lines, held.slots[index])
        if len(self.operators) == 1:
            starts, rows, values = self._sparse(0).by_columns
        else:
            parts = [sp.csc_array(self.matrix(at, index)) for at in range(len(self.operators))]
            (starts, rows, values), index = Sparse(sp.vstack(parts)).by_columns, np.arange(index.size)
        if single:
            values = self._single_values if len(self.operators) == 1 else values.astype(np.float32)
        return SPARSE, values, rows, starts[index].astype(np.uint64), starts[index + 1].astype(np.uint64)

    @cached_property
    def _single_values(self) -> Array:
        return self._sparse(0).by_columns[2].astype(np.float32)

    def _stacked(self, index: Array) -> Array:
        parts = [self.matrix(at, index) for at in range(len(self.operators))]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def new_columns(self, at: int, index: Array) -> Array:
        """Which of these columns are not in the last Gram matrix."""
        is_new = np.ones(self.size, dtype=bool)
        if at in self._grams:
            is_new[self._grams[at][0]] = False
        return is_new[index]

    def gram(self, at: int, index: Array) -> Array:
        """That of some columns of a dense map, which must not be written to. Only the new ones are multiplied."""
        is_new = self.new_columns(at, index)
        if 2 * np.count_nonzero(is_new) >= index.size:
            columns = self.matrix(at, index)
            gram = columns.T @ columns
        else:
            known, gram = self._grams[at]
            places = np.minimum(np.searchsorted(known, index), known.size - 1)
            gram = gram.take(places, axis=0).take(places, axis=1)
            if is_new.any():
                columns = self.matrix(at, index)
                gram[is_new] = crossed = columns.T[is_new] @ columns
                gram[:, is_new] = crossed.T
        self._grams[at] = index, gram
        return gram
