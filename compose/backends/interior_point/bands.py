"""Weighted Gram matrices that are banded, and their Cholesky factors."""

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.backends.interior_point.augmented import Solve
from compose.operators.solves.banded import _factor_band

#: Beyond this many diagonals, a general sparse factorisation does as well.
WIDEST = 12


def bandwidth(matrix: Matrix) -> int:
    """How far from its diagonal the Gram matrix of a CSR array has entries."""
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    if not starts.size:
        return 0
    return int((np.maximum.reduceat(matrix.indices, starts) - np.minimum.reduceat(matrix.indices, starts)).max())


class Band:
    """AᵀWA + diagonal for a CSR array A and any diagonal W, with row j holding column j from the diagonal down."""

    def __init__(self, matrix: Matrix, width: int) -> None:
        count, self.size = matrix.shape
        self.width, lengths = width, np.diff(matrix.indptr)
        firsts = np.zeros(count, dtype=np.int32)
        if matrix.nnz:
            firsts[lengths > 0] = np.minimum.reduceat(matrix.indices, matrix.indptr[:-1][lengths > 0])
        table = np.zeros((count, width + 1))
        table.ravel()[np.repeat(np.arange(count) * (width + 1) - firsts, lengths) + matrix.indices] = matrix.data
        left, right = np.triu_indices(width + 1)
        places = firsts[:, None] * (width + 1) + (left * width + right).astype(np.int32)
        starts = np.arange(0, places.size + 1, left.size, dtype=np.int32)
        entries = (table[:, left] * table[:, right]).ravel(), places.ravel(), starts
        self._spread = sp.csc_array(entries, shape=((self.size + width) * (width + 1), count))

    def gram(self, weights: Array) -> Array:
        return (self._spread @ weights).reshape(-1, self.width + 1)[: self.size]


def band_cholesky(band: Array) -> Array:
    """The lower factor, in LAPACK's layout. The band is overwritten."""
    from scipy.linalg.lapack import dpbtrf

    factor, failed = dpbtrf(band.T, lower=True, overwrite_ab=True)
    if failed:
        raise np.linalg.LinAlgError("The banded matrix is not positive definite.")
    return factor


def band_solver(band: Array) -> Solve:
    """The band is overwritten."""
    if (factored := _factor_band(band)) is None:
        raise np.linalg.LinAlgError("The banded matrix is not positive definite.")
    return factored[0]
