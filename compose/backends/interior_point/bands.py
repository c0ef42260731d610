"""Weighted Gram matrices that are banded, and their Cholesky factors."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.backends.interior_point.augmented import Solve
from compose.operators.solves.banded import band_factor

#: Beyond this many diagonals, a general sparse factorisation does as well.
WIDEST = 12


def _ends(matrix: Matrix) -> tuple[Array, Array]:
    """The first and last column of each row of a CSR array that has entries."""
    used = np.flatnonzero(np.diff(matrix.indptr))
    indices = matrix.indices if matrix.has_sorted_indices else matrix.sorted_indices().indices
    return indices[matrix.indptr[used]], indices[matrix.indptr[used + 1] - 1]


def bandwidth(matrix: Matrix) -> int:
    """How far from its diagonal the Gram matrix of a CSR array has entries."""
    firsts, lasts = _ends(matrix)
    return int((lasts - firsts).max(initial=0))


class Band:
    """AᵀWA + diagonal for a CSR array A and any diagonal W, with row j holding column j from the diagonal down."""

    def __init__(self, matrix: Matrix, width: int) -> None:
        count, self.size = matrix.shape
        self.width, lengths = width, np.diff(matrix.indptr)
        self._firsts = firsts = np.zeros(count, dtype=np.int32)
        firsts[lengths > 0] = _ends(matrix)[0]
        #: Each row of A, from its first entry on.
        self._table = np.zeros((count, width + 1))
        places = np.repeat(np.arange(count) * (width + 1) - firsts, lengths) + matrix.indices
        self._table.ravel()[places] = matrix.data

    @cached_property
    def _spread(self) -> Matrix:
        width, table = self.width, self._table
        left, right = np.triu_indices(width + 1)
        places = self._firsts[:, None] * (width + 1) + (left * width + right).astype(np.int32)
        starts = np.arange(0, places.size + 1, left.size, dtype=np.int32)
        entries = (table[:, left] * table[:, right]).ravel(), places.ravel(), starts
        return sp.csc_array(entries, shape=((self.size + width) * (width + 1), len(table)))

    def gram(self, weights: Array) -> Array:
        return (self._spread @ weights).reshape(-1, self.width + 1)[: self.size]

    def only_gram(self, weights: Array) -> Array:
        """The same, without the setup that repeated calls share."""
        band, firsts = np.zeros((self.size + self.width, self.width + 1)), self._firsts.astype(np.intp)
        for left in range(self.width + 1):
            weighted = weights * self._table[:, left]
            for right in range(left, self.width + 1):
                sums = np.bincount(firsts, weighted * self._table[:, right], self.size)
                band[left : left + self.size, right - left] += sums
        return band[: self.size]


def band_cholesky(band: Array) -> Array:
    """The lower factor, in LAPACK's layout. The band is overwritten."""
    from scipy.linalg.lapack import dpbtrf

    factor, failed = dpbtrf(band.T, lower=True, overwrite_ab=True)
    if failed:
        raise np.linalg.LinAlgError("The banded matrix is not positive definite.")
    return factor


def band_solver(band: Array, main: Array) -> Solve:
    """For the band with `main` as its diagonal."""
    if (factored := band_factor(band, main)) is None:
        raise np.linalg.LinAlgError("The banded matrix is not positive definite.")
    return factored[0]
