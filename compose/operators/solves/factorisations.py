"""Cholesky and LDLᵀ factorisations, and the one fallback for a singular matrix: a ridge that grows as needed."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import EPSILON, Array, Matrix
from compose.operators.base import CALL_COST
from compose.operators.matrices import is_array, to_dense, weigh
from compose.operators.solves.base import Solve

Factor = TypeVar("Factor")
#: Adds a ridge to the diagonal and factorises. It gives the factor and its pivots, or None if that fails.
Attempt = Callable[[Array], tuple[Factor, Array] | None]

#: Few enough attempts to cross 14 decades, and a ridge that is not much larger than it had to be.
RIDGE_GROWTH = 30
#: Up to this order a general inverse is as fast as one by halves.
SMALL_TRIANGLE = 48
#: Up to this order NumPy's copies cost more than its threads save, and SciPy's Cholesky factorisation is quicker.
SERIAL_ORDER = 1500


class Guard(NamedTuple):
    """A pivot below `pivot` times its diagonal entry means singular; `ridge` times the diagonal is then added."""

    pivot: float
    ridge: float


#: Keeps the solution from wandering in the null space from one solve to the next.
STEADY = Guard(1e-13, 1e-11)
#: Interferes as late and as little as it can, for the ill-conditioned systems of Newton steps.
LIGHT = Guard(EPSILON, 1e-14)


def guarded(attempt: Attempt[Solve], diagonal: Array, guard: Guard) -> Solve:
    """A solve with a semidefinite matrix, which gets a ridge only if it proves singular."""
    found = attempt(_filler(diagonal))
    if found is not None and (found[1] > guard.pivot * diagonal).all():
        return found[0]
    solve, ridge = _with_ridge(attempt, diagonal, guard.ridge)
    # One step of refinement, which needs no product with the matrix: the residual of a solve is ridge * x.
    return lambda rhs: solve(rhs + weigh(ridge, solve(rhs)))


def _filler(diagonal: Array) -> Array:
    """What stands on the diagonal for a row of zeros."""
    return (diagonal <= 0) * (diagonal.max(initial=0.0) or 1.0)


def _with_ridge(attempt: Attempt[Factor], diagonal: Array, share: float) -> tuple[Factor, Array]:
    """The first factor whose pivots stand clear of rounding, and its ridge: at least `share` of the diagonal."""
    if not np.isfinite(diagonal).all():
        raise np.linalg.LinAlgError("The matrix of a linear system has entries that are not finite.")
    while share < 10:
        ridge = share * np.abs(diagonal)
        found = attempt(ridge + _filler(diagonal))
        if found is not None and (found[1] > 0.1 * ridge).all():
            return found[0], ridge
        share *= RIDGE_GROWTH
    raise np.linalg.LinAlgError("The matrix of a linear system is not positive semidefinite.")


def cholesky_cost(size: float) -> float:
    return 20 * CALL_COST + size**2 * (25 + size / 25)


def cholesky_factor(array: Array, ridge: Array | None = None) -> tuple[Array, Array] | None:
    """The lower factor of array + diag(ridge) and its pivots; None unless that is positive definite."""
    budget.require("A dense factorisation", cholesky_cost(len(array)))
    if ridge is not None and ridge.any():
        array = array.copy(order="K")
        array.flat[:: len(array) + 1] += ridge
    try:
        lower = np.linalg.cholesky(array)
    except np.linalg.LinAlgError:
        return None
    return lower, lower.diagonal() ** 2


def dense_cholesky(array: Array, ridge: Array | None = None) -> tuple[Solve, Array] | None:
    """The same from the upper triangle, with the factor as a solve for a vector or a block of columns."""
    from scipy.linalg.blas import dtrsv
    from scipy.linalg.lapack import dpotrf, dpotrs

    if len(array) > SERIAL_ORDER:
        found = cholesky_factor(array.T, ridge)
        lower, failed = (array, 1) if found is None else (np.asfortranarray(found[0]), 0)
    else:
        budget.check()
        lower = np.array(array.T, dtype=float, order="F")
        np.einsum("ii->i", lower)[:] += 0.0 if ridge is None else ridge
        lower, failed = dpotrf(lower, lower=1, clean=0, overwrite_a=1)
    if failed:
        return None

    def solve(rhs: Array) -> Array:
        if rhs.ndim > 1:
            return dpotrs(lower, rhs, lower=1)[0]
        # Triangular solves with one vector run on one thread, so SciPy's pool stays asleep.
        return dtrsv(lower, dtrsv(lower, rhs, lower=1), lower=1, trans=1, overwrite_x=1)

    return solve, lower.diagonal() ** 2


def dense_lu(array: Array) -> Solve:
    """A solve by LU with partial pivoting, which overwrites an array in Fortran order. Raises LinAlgError."""
    from scipy.linalg.lapack import dgetrf, dgetrs

    budget.require("A dense factorisation", 2 * cholesky_cost(len(array)))
    factors, pivots, singular = dgetrf(array, overwrite_a=True)
    if singular:
        raise np.linalg.LinAlgError("The matrix of a linear system is singular.")
    return lambda right: dgetrs(factors, pivots, right)[0]


def sparse_ldl(upper: Matrix, solver: Any = None) -> tuple[Any, Array] | None:
    """A qdldl solver for this upper triangle, and the pivots in the order of its rows; None if one is zero.

    A `solver` of the same pattern is updated in place, which saves the ordering.
    """
    import qdldl

    budget.check()
    try:
        if solver is None:
            solver = qdldl.Solver(upper, upper=True)
        else:
            solver.update(upper, upper=True)
    except (RuntimeError, ValueError):
        return None
    # `update` does not raise: it stops at a zero pivot, and leaves the rest of the last factor in place.
    _, pivots, order = solver.factors()
    return (solver, pivots[np.argsort(order)]) if pivots.all() else None


def cholesky_solver(matrix: Matrix, guard: Guard = LIGHT) -> Solve:
    """A solve with a symmetric positive semidefinite matrix, for a vector or a block of columns."""
    array = to_dense(matrix)
    return guarded(lambda ridge: dense_cholesky(array, ridge), array.diagonal(), guard) if len(array) else np.zeros_like


def definite_solver(matrix: Matrix, least_pivot: float) -> Solve | None:
    """A solve with a dense or sparse symmetric matrix, if every pivot is over this share of its diagonal entry."""
    found: Any = dense_cholesky(matrix) if is_array(matrix) else sparse_ldl(sp.triu(matrix, format="csc"))
    if found is None or not (found[1] > least_pivot * np.abs(matrix.diagonal())).all():
        return None
    return found[0] if is_array(matrix) else found[0].solve


def inverse_factor(array: Array, ridge: float) -> Array:
    """W with WᵀW the inverse of a semidefinite matrix, once at least the share `ridge` of its diagonal is added."""
    budget.require("A dense factorisation", 3 * cholesky_cost(len(array)))
    return _inverse_triangle(_with_ridge(lambda added: cholesky_factor(array, added), array.diagonal(), ridge)[0])


def _inverse_triangle(lower: Array) -> Array:
    """By halves, since NumPy has no triangular routines and SciPy's would wake a second pool of threads."""
    if len(lower) <= SMALL_TRIANGLE:
        pivots = lower.diagonal()
        return np.linalg.inv(lower / pivots[:, None]) / pivots
    half, inverse = len(lower) // 2, np.zeros_like(lower)
    inverse[:half, :half] = first = _inverse_triangle(lower[:half, :half])
    inverse[half:, half:] = second = _inverse_triangle(lower[half:, half:])
    inverse[half:, :half] = -(second @ (lower[half:, :half] @ first))
    return inverse
