"""Products with about twice the digits of a double, for sums whose terms nearly cancel."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, Matrix
from compose.operators.base import Operator
from compose.operators.matrices import Triplets

#: The most entries that are written out for an accurate product.
MOST_ENTRIES = 2e7
#: The work for each entry, in some twenty array operations.
ENTRY_WORK = 200.0
#: A matrix is cut into two slices of this many bits and a rest, which is then far below its rounding.
SLICE_BITS = 30


def can_be_accurate(operator: Operator) -> bool:
    return operator.entries <= MOST_ENTRIES


def _halves(values: Array) -> tuple[Array, Array]:
    """Veltkamp's split into parts of 26 bits, whose products are exact."""
    spread = (2.0**27 + 1) * values
    high = spread - (spread - values)
    return high, values - high


def accurate_product(triplets: Triplets, x: Array, offset: Array) -> tuple[Array, Array]:
    """A x + offset as a leading part, which holds no rounding error, and a small remainder.

    Each product is taken with its error (Dekker 1971). The terms of a row are then cut at one binary place, so that
    their upper parts add up exactly (Rump, Ogita and Oishi 2008).
    """
    rows, columns, values = triplets
    budget.require("A product in higher precision", ENTRY_WORK * values.size)
    factors, count = x[columns], offset.size
    terms = values * factors
    (a, b), (c, d) = _halves(values), _halves(factors)
    errors = b * d - (((terms - a * c) - b * c) - a * d)
    rows, terms = np.concatenate([rows, np.arange(count)]), np.concatenate([terms, offset])
    ceiling = np.ldexp(2.0, np.frexp(np.bincount(rows, np.abs(terms), count))[1])[rows]
    upper = (terms + ceiling) - ceiling
    lower = terms - upper
    lower[: errors.size] += errors
    return np.bincount(rows, upper, count), np.bincount(rows, lower, count)


def accurate_dot(a: Array, b: Array) -> Fraction:
    index = np.arange(a.size)
    parts = np.append(*accurate_product((0 * index, index, a), b, np.zeros(1)))
    return sum(map(Fraction, np.nan_to_num(parts)), Fraction(0))


def _slices(values: Array, top: Array | float, bits: int, count: int) -> Iterator[Array]:
    """Parts that add up to the values, which are below `top`, a power of two. Each but the last has so many bits."""
    for _ in range(count):
        ceiling, top = top * 1.5 * 2.0 ** (52 - bits), top * 2.0**-bits
        part = (values + ceiling) - ceiling
        values = values - part
        yield part
    yield values


def _matrix_slices(matrix: Matrix, bits: int, count: int) -> list[Matrix]:
    entries = matrix.data if sp.issparse(matrix) else matrix
    parts = _slices(entries, _power_above(np.abs(entries).max(initial=0.0)), bits, count)
    if sp.issparse(matrix):
        return [sp.csr_array((part, matrix.indices, matrix.indptr), shape=matrix.shape) for part in parts]
    return list(parts)


def _power_above(values: Array) -> Array:
    return np.ldexp(1.0, np.frexp(values)[1])


def _units(matrix: Matrix) -> Array:
    """Powers of two, which divide without rounding, near the roots of the diagonal."""
    return _power_above(np.sqrt(np.abs(matrix.diagonal())))


def _scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    if sp.issparse(matrix):
        return sp.csr_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))
    return matrix * rows[:, None] * columns


class SlicedMatrix:
    """A semidefinite matrix in slices so short that BLAS multiplies them exactly (Ozaki and others 2012)."""

    def __init__(self, matrix: Matrix) -> None:
        budget.require("A matrix in higher precision", 20.0 * matrix.size, 48.0 * matrix.size)
        self._units = _units(matrix)
        scaled = _scaled(matrix, 1 / self._units, 1 / self._units)
        self._parts = [part for part in _matrix_slices(scaled, SLICE_BITS, 2) if abs(part).max()] or [scaled]
        longest = np.diff(scaled.indptr).max() if sp.issparse(scaled) else len(scaled)
        self._bits = max(53 - SLICE_BITS - int(longest).bit_length(), 2)

    def times(self, U: Array) -> tuple[Array, Array]:
        """The matrix times each row of U, as a leading part and a small remainder."""
        budget.require("A product in higher precision", 20.0 * len(U) * self._parts[0].size, 600.0 * U.size)
        U = U * self._units
        top = _power_above(np.abs(U).max(axis=1, keepdims=True))
        columns = np.vstack(list(_slices(U, top, self._bits, math.ceil(2 * SLICE_BITS / self._bits)))).T
        terms = np.vstack([(part @ columns).T for part in self._parts]).reshape(-1, *U.shape)
        upper, lower = _slices(terms, _power_above(np.abs(terms).sum(axis=0)), 51, 1)
        return upper.sum(axis=0) * self._units, lower.sum(axis=0) * self._units


def root_errors(matrix: Matrix, root: Matrix) -> Array:
    """Weights d with |uᵀPu - ‖Fu‖²| ≤ Σ dⱼuⱼ² for every u, from the difference P - FᵀF itself."""
    units = _units(matrix)
    if sp.issparse(matrix) and not sp.issparse(root):
        matrix = matrix.toarray()
    root = _scaled(root, np.ones(root.shape[0]), 1 / units)
    high, low = _matrix_slices(root, (53 - root.shape[0].bit_length()) // 2, 1)
    errors = abs((_scaled(matrix, 1 / units, 1 / units) - high.T @ high) - (high.T @ low + low.T @ root))
    return (errors.sum(axis=0) + errors.sum(axis=1)) * units**2 / 2
