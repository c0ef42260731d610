"""Checking that a constant matrix is symmetric and semidefinite, up to rounding and whatever its scale."""

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.errors import DCPError
from compose.operators.solves.factorisations import cholesky_factor
from compose.operators.solves.sparse import symmetric_lu

#: Asymmetry up to this share of the largest entry is put down to rounding, which may have been in float32.
_ASYMMETRY = 1e-6
#: A matrix with a unit diagonal may have eigenvalues this far below zero, for each of its rows.
_INDEFINITENESS = 1e-10
#: The side of the tiles in which a large matrix is compared with its transpose, so that both stay in the cache.
_TILE = 128
#: The orders for which single precision is tried first. Below them it saves little, and above them its margin is large.
_SINGLE_ORDERS = range(500, 10_000)
#: The rows that it factorises at a time: enough for fast products, and few beside the order.
_PANEL = 64


def _asymmetry(matrix: Matrix) -> float:
    if sp.issparse(matrix):
        return float(abs(matrix - matrix.T).max())
    tiles = [slice(start, start + _TILE) for start in range(0, len(matrix), _TILE)]
    pairs = ((rows, columns) for at, rows in enumerate(tiles) for columns in tiles[at:])
    mirrored = ((matrix[rows, columns], matrix[columns, rows].T) for rows, columns in pairs)
    return max(0.0 if np.array_equal(one, other) else float(np.abs(one - other).max()) for one, other in mirrored)


def symmetric(matrix: Matrix, name: str) -> Matrix:
    """The matrix itself if it is symmetric, or its symmetric part if it is so but for rounding."""
    asymmetry = _asymmetry(matrix)
    if asymmetry == 0:
        return matrix
    largest = max(matrix.max(), -matrix.min())
    if asymmetry > _ASYMMETRY * largest:
        raise DCPError(
            f"The matrix {name} is not symmetric: it differs from its transpose by {asymmetry:.3g}. "
            "If you mean its symmetric part, pass (P + P.T) / 2."
        )
    return matrix if asymmetry <= 1e-14 * largest else (matrix + matrix.T) / 2


def _has_cholesky(matrix: Matrix, shifts: Array) -> bool:
    """Whether the matrix is positive definite once the shifts are added to its diagonal."""
    if not sp.issparse(matrix):
        # The transpose is the same matrix, already in LAPACK's order.
        return cholesky_factor(matrix.T, shifts) is not None
    if (2 * matrix.diagonal() + shifts >= abs(matrix).sum(axis=1)).all():
        return True
    try:
        factors = symmetric_lu(matrix + sp.diags_array(shifts))
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def _is_clearly_definite(matrix: Array) -> bool:
    """Whether the matrix, scaled to a unit diagonal and less a margin, has a Cholesky factor in single precision.

    An entry of the factor's product is a sum of n terms, and errs by about √n roundings. The margin is n times that,
    as if all those errors pointed one way.
    """
    size, scales = len(matrix), matrix.diagonal() ** -0.5
    margin = size**1.5 * float(np.finfo(np.float32).eps)
    upper = np.empty(matrix.shape, np.float32)
    for start in range(0, size, _PANEL):
        rows = slice(start, start + _PANEL)
        panel = matrix[rows, start:] * scales[start:]
        panel *= scales[rows, None]
        panel -= upper[:start, rows].T @ upper[:start, start:]
        found = cholesky_factor(panel[:, : len(panel)], np.full(len(panel), -margin))
        if found is None or not (found[1] > 0).all():
            return False
        # The tiny constant keeps subnormal numbers, which are slow, out of the products.
        upper[rows, start:] = np.linalg.inv(found[0]) @ panel + 1e-18
    return True


def _is_single_precision(matrix: Matrix) -> bool:
    """Whether the entries look as if they had been rounded to float32: they fit it, and fill it."""
    entries = matrix.data if sp.issparse(matrix) else matrix
    mantissas = np.frexp(entries)[0]
    return bool((mantissas * 2**24 % 1 == 0).all() and (mantissas * 2**20 % 1 != 0).any())


def is_semidefinite(matrix: Matrix) -> bool:
    """Whether a symmetric matrix is positive semidefinite but for rounding, by a shifted Cholesky factorisation."""
    diagonal = matrix.diagonal()
    largest = diagonal.max()
    if largest <= 0:
        return not abs(matrix).max()
    if not sp.issparse(matrix) and len(matrix) in _SINGLE_ORDERS and diagonal.min() > 0:
        with np.errstate(over="ignore", invalid="ignore"):
            if _is_clearly_definite(matrix):
                return True
    # Each row is judged by its own diagonal entry, unless that is itself no more than rounding beside the largest.
    shifts = len(diagonal) * (_INDEFINITENESS * np.abs(diagonal) + 1e-15 * largest)
    return _has_cholesky(matrix, shifts) or (_is_single_precision(matrix) and _has_cholesky(matrix, 2e3 * shifts))
