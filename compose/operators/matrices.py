"""Arithmetic that is the same for dense and sparse matrices, and for one weight or many."""

import math
from collections.abc import Iterator
from functools import reduce
from operator import iadd
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import EPSILON, Array, Matrix, Weights
from compose.kernels.threads import SLAB

#: Rows, columns and values of a matrix's entries; repeated positions add up.
Triplets: TypeAlias = tuple[Array, Array, Array]

#: With more than this share of its entries stored, a Gram matrix is quicker by dense products.
DENSE_GRAM_SHARE = 1 / 16
#: The bytes that an entry of a dense matrix takes, and the work of writing it. Then the same for a triplet.
DENSE_ENTRY, SPARSE_ENTRY = (8, 8.0), (24, 100.0)
#: A product of matrices does this many multiply-adds in one unit of work.
DENSE_PRODUCT_SPEED = 10


def require_room(shape: tuple[int, ...], entries: float | None = None, work: float = 0.0) -> None:
    """Ask the budget for a new matrix: a dense one, or a sparse one with so many entries.

    Whoever asks for a matrix has no other way left, so it may take all the memory that there is.
    """
    count, (size, effort) = (math.prod(shape), DENSE_ENTRY) if entries is None else (entries, SPARSE_ENTRY)
    if (work := work + effort * count) > budget.SURELY_FITS:
        memory = size * count if size * count > budget.memory_limit() else 0.0
        budget.require(f"Writing out a matrix of shape {shape}", work, memory)
    budget.check()


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray)


def is_one(weights: Weights) -> bool:
    return not isinstance(weights, np.ndarray) and weights == 1.0


def simplest(weights: Any) -> Weights:
    """The weights as one float if they are all equal, else as a flat array."""
    if isinstance(weights, float):
        return float(weights)
    flat = np.asarray(weights, dtype=float).reshape(-1)
    if flat.size == 0:
        return 1.0
    return float(flat[0]) if flat[0] == flat[-1] and (flat.size < 3 or (flat == flat[0]).all()) else flat


def evened(weights: Array) -> Weights:
    """For weights that are a matter of choice: their mean if they are close, which needs no new Gram matrix."""
    return float(weights.mean()) if weights.size and weights.max() <= 2 * weights.min() else weights


def spread(weights: Weights | None, size: int) -> Array:
    """One weight for each entry; None stands for ones."""
    return weights if isinstance(weights, np.ndarray) else np.full(size, 1.0 if weights is None else weights)


def pick(weights: Weights, key: Any) -> Weights:
    return weights[key] if isinstance(weights, np.ndarray) else weights


def weigh(weights: Weights, x: Array) -> Array:
    """diag(weights) @ x, for a vector or a block of columns."""
    if isinstance(weights, np.ndarray):
        return weights * x if x.ndim == 1 else weights[:, None] * x
    return x if weights == 1.0 else weights * x


def largest(weights: Weights) -> float:
    return float(np.abs(weights).max(initial=0.0)) if isinstance(weights, np.ndarray) else abs(weights)


def proportion(a: Weights, b: Weights) -> float | None:
    """The c with a = c*b in every entry, up to rounding, or None."""
    left, right = np.broadcast_arrays(np.atleast_1d(a), np.atleast_1d(b))
    factor = None
    for rows in slabs(len(left), left[:1].size):
        ours, theirs = left[rows], right[rows]
        if factor is None and theirs.any():
            at = np.abs(theirs).argmax()
            factor = float(ours.flat[at] / theirs.flat[at])
        if (np.abs(ours - (factor or 0.0) * theirs) > 4 * EPSILON * np.abs(ours)).any():
            return None
    return 1.0 if factor is None else factor


def slabs(rows: int, width: int, entries: int = SLAB) -> Iterator[slice]:
    """Consecutive row ranges of about `entries` entries each. The time may run out between two of them."""
    step = max(1, entries // max(width, 1))
    for start in range(0, rows, step):
        budget.check()
        yield slice(start, start + step)


def to_dense(matrix: Matrix) -> Array:
    if is_array(matrix):
        return matrix
    require_room(matrix.shape)
    return matrix.toarray()


def to_csr(matrix: Matrix) -> Matrix:
    if isinstance(matrix, sp.csr_array):
        return matrix
    require_room(matrix.shape, int(np.count_nonzero(matrix)) if is_array(matrix) else matrix.nnz)
    return sp.csr_array(matrix)


def from_triplets(triplets: Triplets, shape: tuple[int, int], dense: bool = False) -> Matrix:
    rows, columns, values = triplets
    require_room(shape, None if dense else len(values))
    if dense:
        return add_at(rows.astype(np.intp) * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape)
    index = np.int32 if max(*shape, len(values)) < 2**31 else np.int64
    matrix = sp.csr_array((values, (rows.astype(index), columns.astype(index))), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def join_triplets(pieces: list[Triplets]) -> Triplets:
    rows, columns, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
    return rows, columns, values


def add_at(index: Array, values: Array, size: int) -> Array:
    """A vector with each value added at its index."""
    return np.bincount(index, values, size) if len(index) else np.zeros(size)


def rescale(matrix: Matrix, row_weights: Weights = 1.0, column_weights: Weights = 1.0) -> Matrix:
    """diag(row_weights) @ matrix @ diag(column_weights): one new matrix, or the same one if all weights are 1."""
    if is_one(row_weights) and is_one(column_weights):
        return matrix
    if is_array(matrix):
        if is_one(column_weights):
            return weigh(row_weights, matrix)
        result = matrix * column_weights
        if not is_one(row_weights):
            result *= np.reshape(row_weights, (-1, 1))
        return result
    major, minor = (row_weights, column_weights) if matrix.format == "csr" else (column_weights, row_weights)
    along = np.repeat(major, np.diff(matrix.indptr)) if is_array(major) else major
    values = matrix.data * along * pick(minor, matrix.indices)
    return type(matrix)((values, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def with_values(matrix: Matrix, values: Array) -> Matrix:
    """A compressed matrix with the same pattern, which it shares, and other values."""
    return type(matrix)((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def product(left: Matrix, right: Matrix) -> Matrix:
    shape = left.shape[0], right.shape[1]
    if is_array(left) and is_array(right):
        require_room(shape, work=left.size * shape[1] / DENSE_PRODUCT_SPEED)
    elif is_array(left) or is_array(right):
        require_room(shape, work=right.nnz * shape[0] if is_array(left) else left.nnz * shape[1])
    else:
        left, right = to_csr(left), to_csr(right)
        # Each column and row that meet add an outer product, so the largest of those is the least that is stored.
        sizes = np.bincount(left.indices, minlength=left.shape[1]) * np.diff(right.indptr)
        require_room(shape, sizes.max(initial=0), work=DENSE_ENTRY[1] * sizes.sum())
    result = left @ right
    return result if is_array(result) else to_csr(result)


def total(matrices: list[Matrix]) -> Matrix:
    """The sum of matrices: dense if any of them is."""
    dense = [matrix for matrix in matrices if is_array(matrix)]
    sparse = [matrix for matrix in matrices if not is_array(matrix)]
    if not dense or not sparse:
        return sum(matrices[1:], matrices[0])
    result = sum(sparse[1:], sparse[0]).toarray()
    for matrix in dense:
        result += matrix
    return result


def column_squares(matrix: Matrix, weights: Array | None) -> Array:
    if not is_array(matrix):
        return with_values(matrix, matrix.data**2).T @ spread(weights, matrix.shape[0])
    if weights is None:
        return np.einsum("ij,ij->j", matrix, matrix)
    return _entrywise_product(np.square, matrix.T, weights)


def magnitude(matrix: Matrix, x: Array) -> Array:
    """|matrix| @ |x|."""
    if is_array(matrix):
        return _entrywise_product(np.abs, matrix, np.abs(x))
    return with_values(matrix, np.abs(matrix.data)) @ np.abs(x)


def _entrywise_product(function: Any, matrix: Array, x: Array) -> Array:
    """function(matrix) @ x, a slab at a time, in the order of the matrix's memory."""
    rows, columns = matrix.shape
    if matrix.size <= SLAB:
        return function(matrix) @ x
    if matrix.strides[1] <= matrix.strides[0]:
        return np.concatenate([function(matrix[part]) @ x for part in slabs(rows, columns)])
    result = np.zeros(rows)
    for part in slabs(columns, rows, max(SLAB, 8 * rows)):
        result += function(matrix[:, part]) @ x[part]
    return result


def gram(matrix: Matrix, weights: Array | None) -> Matrix:
    """matrix.T @ diag(weights) @ matrix."""
    if not is_array(matrix) and matrix.nnz > DENSE_GRAM_SHARE * math.prod(matrix.shape):
        return to_csr(gram(to_dense(matrix), weights))
    if not is_array(matrix):
        return product(matrix.T, rescale(matrix, 1.0 if weights is None else weights))
    rows, columns = matrix.shape
    require_room((columns, columns), work=matrix.size * columns / DENSE_PRODUCT_SPEED)
    if weights is None:
        return matrix.T @ matrix
    if weights.min(initial=0.0) < 0:
        return gram(matrix, np.maximum(weights, 0)) - gram(matrix, np.maximum(-weights, 0))
    roots, parts = np.sqrt(weights), slabs(max(rows, 1), columns, max(4 * SLAB, 2 * columns**2))
    weighed = (roots[part, None] * matrix[part] for part in parts)
    return reduce(iadd, (slab.T @ slab for slab in weighed))  # NumPy sees the shared operand and calls syrk.
