"""The rows of a system as one sparse matrix, and its Gram matrix as a linear function of their weights."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Weights
from compose.operators.base import Operator
from compose.operators.matrices import spread


def stacked_rows(operators: dict[int, Operator]) -> Matrix:
    """A CSR matrix with sorted indices."""
    parts = [operator.sparse() for operator in operators.values()]
    matrix = parts[0] if len(parts) == 1 else sp.vstack(parts, format="csr")
    return matrix if matrix.has_sorted_indices else matrix.sorted_indices()


def stacked_weights(operators: dict[int, Operator], weights: Sequence[Weights]) -> Array:
    parts = [spread(weights[at], operator.shape[0]) for at, operator in operators.items()]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Pairs:
    """Every product of two entries of one row, with the columns `left` <= `right` that it joins."""

    def __init__(self, matrix: Matrix) -> None:
        counts = np.diff(matrix.indptr).astype(np.intp)
        entry = np.arange(matrix.nnz)
        partners = np.repeat(matrix.indptr[1:], counts) - entry
        first = np.repeat(entry, partners)
        second = np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners - entry, partners)
        self.left, self.right = matrix.indices[first].astype(np.intp), matrix.indices[second].astype(np.intp)
        self._products = matrix.data[first] * matrix.data[second]
        self._starts = np.append(0, np.cumsum(counts * (counts + 1) // 2))

    def assembler(self, places: Array, size: int) -> Matrix:
        """The matrix that takes row weights to stored Gram entries, given each pair's place among those."""
        index = np.int32 if max(size, len(places)) < 2**31 else np.int64
        parts = (self._products, places.astype(index), self._starts.astype(index))
        return sp.csc_array(parts, shape=(size, len(self._starts) - 1))
