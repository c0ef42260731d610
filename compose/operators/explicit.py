"""Operators that store their entries."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.kernels.compressed import count_indices, gather_lines, scatter_lines, scatter_squares, transpose_lines
from compose.kernels.jit import Kernel
from compose.kernels.threads import LEAST_WORK, in_parallel, ranges, thread_count
from compose.operators import matrices
from compose.operators.base import CALL_COST, Operator, register
from compose.operators.gathered import Gathered
from compose.operators.matrices import is_array, proportion, slabs, spread, to_csr
from compose.operators.select import Select, find_selection
from compose.operators.structure import Differences, find_differences

#: The number of stored entries from which compiled products repay loading Numba.
COMPILED_FROM = 5e5
#: With fewer entries, a dense product costs too little to be worth looking up or thinning out.
REMEMBERED_FROM = 5e5
#: A product is remembered only if its two vectors have no more entries than this share of its cost.
REMEMBERED_SHARE = 1 / 50
#: A sparse adjoint product has at most this many parts, each with this many entries for one of its own sum's.
MOST_PARTS, ENTRIES_PER_SUM = 8, 10
#: An array of this many entries is stored as sparse if it has this many for each nonzero: its products are then faster.
SPARSE_FROM, SPARSITY = 40_000, 32


class Explicit(Operator):
    """What dense and sparse matrices share."""

    takes_blocks = True
    array: Matrix
    _last_products: list[tuple[Array, Array] | None]

    def _product(self, transposed: bool, x: Array) -> Array:
        raise NotImplementedError

    def _remembered(self, transposed: bool, x: Array) -> Array:
        """A method and the optimality test often ask for the same product, one after the other."""
        last = self._last_products[transposed]
        if last is not None and np.array_equal(last[0], x):
            return last[1].copy()
        product = self._product(transposed, x)
        if x.ndim == 1 and REMEMBERED_SHARE * self.cost >= sum(self.shape):
            self._last_products[transposed] = x.copy(), product.copy()
        return product

    def matrix(self) -> Matrix:
        return self.array

    @cached_property
    def _affordable(self) -> Matrix:
        return self.array


@register
class Dense(Explicit):
    """A NumPy matrix, which is not copied if BLAS can read it where it is."""

    def __init__(self, array: Array) -> None:
        array = np.asarray(array, dtype=float)
        if array.itemsize not in array.strides or min(array.strides) <= 0:
            array = np.ascontiguousarray(array)
        self.array = array
        self.shape = array.shape
        self.entries, self.cost = float(array.size), CALL_COST + array.size
        self._last_products = [None, None]
        self._gathered = Gathered(self.shape, self.shape[1] // 2)

    def apply(self, x: Array) -> Array:
        return self.array @ x if self.entries < REMEMBERED_FROM else self._remembered(False, x)

    def adjoint(self, y: Array) -> Array:
        return self.array.T @ y if self.entries < REMEMBERED_FROM else self._remembered(True, y)

    def _product(self, transposed: bool, x: Array) -> Array:
        may_be_gathered = not transposed and x.ndim == 1 and self._gathered.held
        product = self._gathered.product(x, np.flatnonzero(x != 0)) if may_be_gathered else None
        return _skipping_zeros(self.array.T if transposed else self.array, x) if product is None else product

    @cached_property
    def transposed(self) -> Operator:
        return Dense(self.array.T)

    def describe(self) -> str:
        return f"dense {self.shape[0]}x{self.shape[1]}"

    def columns(self, index: Array) -> Matrix:
        """Those of a large matrix are kept, since a product with a sparse x is likely to need just them."""
        if self.entries < REMEMBERED_FROM or len(index) > self._gathered.most:
            return _take_columns(self.array, index)
        return self._gathered.columns(np.asarray(index), partial(_take_columns, self.array))

    def apply_sparse(self, block: Matrix) -> Matrix:
        """Columns that are runs of neighbours are read where they lie."""
        spans = list(pairwise(block.indptr))
        if block.nnz <= 2 * len(spans) or not np.isin(np.flatnonzero(np.diff(block.indices) != 1) + 1, spans).all():
            return super().apply_sparse(block)
        firsts = np.append(block.indices, 0)[block.indptr]
        runs = zip(firsts, spans, strict=False)
        return np.column_stack([self.array[:, at : at + b - a] @ block.data[a:b] for at, (a, b) in runs])

    def _has_sparse_rows(self, most: int) -> bool:
        if np.count_nonzero(self.array[:1]) > most:
            return False
        return all(np.count_nonzero(self.array[part], axis=1).max() <= most for part in slabs(*self.shape))

    def selection(self) -> Select | None:
        if self.shape[1] == 0 or not self._has_sparse_rows(1):
            return None
        used = self.array != 0
        index = used.argmax(axis=1)
        if self.shape[0] == self.shape[1]:
            index = np.where(used.any(axis=1), index, np.arange(len(index)))
        return Select(index, self.array[np.arange(len(index)), index], self.shape[1])

    def differences(self) -> Differences | None:
        return find_differences(self.sparse()) if self._has_sparse_rows(2) else None

    def support(self) -> Array:
        used = self.array[:1].any(axis=0)
        return used if used.all() else self.array.any(axis=0)

    def ratio_to(self, other: Any) -> float | None:
        if self.array.__array_interface__ == other.array.__array_interface__:
            return 1.0
        return proportion(self.array, other.array)

    def pick_rows(self, select: Select) -> Operator | None:
        is_cheap = select.shape[0] <= self.shape[0] and (select.is_contiguous or not _is_large_part(select, self))
        return Dense(self.array[select.key]) if is_cheap else None

    def pick_columns(self, start: int, stop: int) -> Operator:
        return Dense(self.array[:, start:stop])


def _is_large_part(select: Select, dense: Dense) -> bool:
    """Whether copying the rows would take much memory and save little time."""
    return select.shape[0] * dense.shape[1] > 2e7 and 2 * select.shape[0] > dense.shape[0]


def _take_columns(array: Array, index: Array) -> Array:
    return array.T[index].T  # Faster than `take`, and each column comes out contiguous.


def _skipping_zeros(array: Array, x: Array) -> Array:
    """array @ x, reading only the columns that matter if they are few."""
    if x.ndim == 1 and len(array) >= 32:
        # Gathering a strided column reads a cache line for every entry.
        gather_cost = 8 if array.strides[0] == array.itemsize else 16
        used = x != 0
        if gather_cost * np.count_nonzero(used) < len(x):
            index = np.flatnonzero(used)
            return _take_columns(array, index) @ x[index]
    return array @ x


@register
class Sparse(Explicit):
    """A CSR matrix with sorted indices, no repeats and no stored zeros."""

    def __init__(self, array: Matrix) -> None:
        # SciPy knows of a matrix that it has once found canonical, but not of a copy.
        array = array if isinstance(array, sp.csr_array) and _is_narrow(array) else sp.csr_array(array, dtype=float)
        if not (array.has_canonical_format and array.data.all()):
            array = array.copy()
            array.sum_duplicates()
            array.eliminate_zeros()
        if array.indices.dtype != np.int32 and max(*array.shape, array.nnz) < 2**31:
            array.indices, array.indptr = array.indices.astype(np.int32), array.indptr.astype(np.int32)
        self.array = array
        self.shape = (int(array.shape[0]), int(array.shape[1]))
        self.entries = float(array.nnz)
        self.cost = 4 * CALL_COST + 4.0 * array.nnz + 4.0 * self.shape[0]
        self._last_products = [None, None]

    @cached_property
    def csc(self) -> Matrix:
        return self.array.tocsc()

    @cached_property
    def _flipped(self) -> Matrix:
        return self.array.T

    @cached_property
    def row_products(self) -> float:
        return float(np.square(np.diff(self.array.indptr), dtype=float).sum())

    @cached_property
    def _by_rows(self) -> tuple[Array, Array, Array]:
        return _narrowed(self.array, self.shape[1])

    @cached_property
    def _parts(self) -> list[tuple[int, int]]:
        """Ranges of rows. They depend on the matrix alone, so a sum has the same rounding with any threads."""
        count = int(max(1, min(MOST_PARTS, self.cost / LEAST_WORK, self.entries / (ENTRIES_PER_SUM * self.shape[1]))))
        return ranges(self.shape[0], 1 << (count.bit_length() - 1))

    def _each_part(self, task: Callable[[int, int, int], object]) -> None:
        """Call task(number, start, stop)."""
        threads = min(thread_count(self.cost), len(self._parts))
        in_parallel(lambda a, b: task(self._parts.index((a, b)), a, b), self._parts, threads)

    @cached_property
    def _counts(self) -> Array:
        """For each part, its entries in each column."""
        starts, indices, _ = self._by_rows
        counts = np.zeros((len(self._parts), self.shape[1]), starts.dtype)
        self._each_part(lambda part, a, b: count_indices(indices[starts[a] : starts[b]], counts[part]))
        return counts

    @cached_property
    def by_columns(self) -> tuple[Array, Array, Array]:
        """Where each column starts, and the entries' rows and values."""
        if self.entries < COMPILED_FROM:
            return _narrowed(self.csc, self.shape[0])
        (starts, *entries), counts = self._by_rows, self._counts
        edges = np.append(0, np.cumsum(counts.sum(axis=0, dtype=np.int64))).astype(starts.dtype)
        places = edges[:-1] + np.cumsum(counts, axis=0, dtype=starts.dtype) - counts
        new = np.empty(edges[-1], np.uint16 if self.shape[0] <= 1 << 16 else starts.dtype), np.empty(edges[-1])
        self._each_part(lambda part, a, b: transpose_lines(starts[a : b + 1], *entries, a, places[part], *new))
        return edges, *new

    def apply(self, x: Array) -> Array:
        is_compiled = self.entries >= COMPILED_FROM and x.shape == self.shape[1:]
        return self._remembered(False, x) if is_compiled else self.array @ x

    def adjoint(self, y: Array) -> Array:
        is_compiled = self.entries >= COMPILED_FROM and y.shape == self.shape[:1]
        return self._remembered(True, y) if is_compiled else self._flipped @ y

    def _product(self, transposed: bool, x: Array) -> Array:
        x = np.ascontiguousarray(x, dtype=float)
        if transposed:
            return self._scattered(scatter_lines, x)
        result, used = np.zeros(self.shape[0]), np.count_nonzero(x != 0)
        if 3 * used > len(x):
            starts, *entries = self._by_rows
            threads = thread_count(self.cost)
            parts = ranges(len(result), threads)
            in_parallel(lambda a, b: gather_lines(starts[a : b + 1], *entries, x, result[a:b]), parts, threads)
        elif used:
            scatter_lines(*self.by_columns, x, result)
        return result

    def _scattered(self, scatter: Kernel, y: Array) -> Array:
        (starts, *entries), sums = self._by_rows, [np.zeros(self.shape[1]) for _ in self._parts]
        self._each_part(lambda part, a, b: scatter(starts[a : b + 1], *entries, y[a:b], sums[part]))
        return reduce(np.add, sums)

    @cached_property
    def transposed(self) -> Operator:
        return Sparse(self.csc.T)

    def describe(self) -> str:
        return f"sparse {self.shape[0]}x{self.shape[1]}"

    def norm_bound(self) -> float:
        rows, columns = self.shape
        return math.sqrt(self.adjoint_magnitude(self.magnitude(np.ones(columns))).max()) if rows and columns else 0.0

    def columns(self, index: Array) -> Matrix:
        return self.csc[:, index]

    def _gram(self, weights: Array | None) -> Matrix:
        if self.is_dense:
            return matrices.gram(matrices.to_dense(self.array), weights)
        return matrices.product(self.csc.T, matrices.rescale(self.array, 1.0 if weights is None else weights))

    @cached_property
    def _absolute(self) -> tuple[Matrix, Matrix]:
        absolute = matrices.with_values(self.array, np.abs(self.array.data))
        return absolute, absolute.T

    def magnitude(self, x: Array) -> Array:
        return self._absolute[0] @ np.abs(x)

    def adjoint_magnitude(self, y: Array) -> Array:
        return self._absolute[1] @ np.abs(y)

    def _column_squares(self, weights: Array | None) -> Array:
        if self.entries >= COMPILED_FROM:
            return self._scattered(scatter_squares, np.ascontiguousarray(spread(weights, self.shape[0]), dtype=float))
        if weights is None:
            return super()._column_squares(weights)
        squares = self.array.data**2 * np.repeat(weights, np.diff(self.array.indptr))
        return np.bincount(self.array.indices, squares, self.shape[1])

    def selection(self) -> Select | None:
        return find_selection(self.array) if self.entries <= self.shape[0] else None

    def differences(self) -> Differences | None:
        return find_differences(self.array)

    def support(self) -> Array:
        return self._support

    @cached_property
    def _support(self) -> Array:
        used = np.zeros(self.shape[1], dtype=bool)
        used[self.array.indices if self.entries < COMPILED_FROM else self._counts.any(axis=0)] = True
        used.flags.writeable = False
        return used

    @cached_property
    def span(self) -> tuple[int, int]:
        return (int(self.array.indices.min()), int(self.array.indices.max()) + 1) if self.entries else (0, 0)

    def ratio_to(self, other: Any) -> float | None:
        ours, theirs = self.array, other.array
        same = np.array_equal(ours.indptr, theirs.indptr) and np.array_equal(ours.indices, theirs.indices)
        return proportion(ours.data, theirs.data) if same else None

    def pick_rows(self, select: Select) -> Operator | None:
        if select.shape[0] > self.shape[0] and self.entries > 4 * self.shape[0]:
            return None
        return Sparse(self.array[select.key])

    def pick_columns(self, start: int, stop: int) -> Operator:
        return Sparse(self.array[:, start:stop])


def _is_narrow(matrix: Matrix) -> bool:
    return bool(matrix.dtype == np.float64 and matrix.indices.dtype == np.int32)


def _narrowed(matrix: Matrix, length: int) -> tuple[Array, Array, Array]:
    """The arrays of a compressed matrix with the narrowest indices that fit: products wait on memory."""
    unsigned = f"u{matrix.indices.itemsize}"
    indices = matrix.indices.astype(np.uint16) if length <= 1 << 16 else matrix.indices.view(unsigned)
    return matrix.indptr.view(unsigned), indices, matrix.data


def stored(matrix: Matrix) -> Operator:
    return Dense(matrix) if is_array(matrix) else Sparse(matrix)


def as_operator(matrix: Any) -> Operator:
    """A float matrix, dense or sparse, as an operator. A large array that is nearly all zeros becomes sparse."""
    if isinstance(matrix, Operator):
        return matrix
    if is_array(matrix) and matrix.size >= SPARSE_FROM:
        sample = matrix[:: max(1, len(matrix) // 8)]
        if SPARSITY * np.count_nonzero(sample) <= sample.size and SPARSITY * np.count_nonzero(matrix) <= matrix.size:
            return Sparse(to_csr(matrix))
    return stored(matrix)
