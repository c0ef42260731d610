"""Changes of coordinates in which a metric becomes the identity: by a Cholesky factor, or by a diagonal."""

import math
from collections.abc import Sequence

import numpy as np

from compose.arrays import Matrix
from compose.operators import Dense, Operator, chain, diagonal, identity, scale, vstack
from compose.operators.matrices import to_dense
from compose.operators.solves.factorisations import inverse_factor

#: The share of its diagonal that is added to a matrix which may be singular.
RIDGE = 1e-9


def whitening_cost(size: int) -> float:
    """The work of `whitener`, once the matrix is there."""
    return size**2 * (60 + size / 8)


def whitener(matrix: Matrix) -> Operator:
    """W with W·matrix·Wᵀ just below the identity, for a positive semidefinite matrix."""
    return Dense(inverse_factor(to_dense(matrix), RIDGE)) if matrix.shape[0] else identity(0)


def diagonal_whitener(roots: Sequence[Operator], size: int) -> Operator:
    """A diagonal W with W·(Σ RᵀR)·W below the identity."""
    if not size:
        return identity(0)
    squares = sum((root.column_squares() for root in roots), np.zeros(size))
    evened = diagonal(1 / np.sqrt(np.where(squares > 0, squares, squares.max() or 1.0)))
    norm = chain(vstack(list(roots)), evened).norm if roots else 0.0
    return scale(evened, 1 / norm) if 0 < norm < math.inf else evened
