"""Stacked matrices that keep dense rows dense, and the scaling that balances them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, dot
from compose.kernels.banded import multiply_diagonals, pull_diagonals
from compose.kernels.jit import Kernel
from compose.operators.matrices import magnitude, rescale, with_values

MOST_PASSES = 150
#: The passes end when no column's factor changes by more than this share.
LEAST_CHANGE = 0.03
#: A value this small beside the largest is taken for what an earlier solve left of a zero.
NEGLIGIBLE = 1e-6
#: A constant beyond this many times a typical one is a loose bound, and says little about the scale of its row.
LOOSE_CONSTANT = 100.0
#: The compiled product takes at most this many diagonals, long enough to repay the wait for Numba.
MOST_DIAGONALS, LEAST_DIAGONAL = 8, 20_000

Product = Callable[[Array], Array]


def _products(matrix: Matrix) -> tuple[Product, Product]:
    """With a CSR array and with its transpose. Long differences, whose rows step to the right, go by diagonals."""
    (count, size), width = matrix.shape, matrix.nnz // max(matrix.shape[0], 1)
    is_even = count >= LEAST_DIAGONAL and 0 < width <= MOST_DIAGONALS and (np.diff(matrix.indptr) == width).all()
    if not (is_even and (matrix.indices[width:] == matrix.indices[:-width] + 1).all()):
        return matrix.__matmul__, matrix.T.__matmul__
    order = np.argsort(matrix.indices[:width])
    offsets = tuple(matrix.indices[order].tolist())
    values = np.ascontiguousarray(matrix.data.reshape(count, width).T[order])

    def product(loop: Kernel, length: int, v: Array) -> Array:
        loop(values, offsets, np.ascontiguousarray(v), out := np.empty(length))
        return out

    return partial(product, multiply_diagonals, count), partial(product, pull_diagonals, size)


@dataclass(frozen=True)
class MixedMatrix:
    """An array above a CSR array without stored zeros. Either may have no rows."""

    dense: Array
    sparse: Matrix

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.dense) + self.sparse.shape[0], self.dense.shape[1]

    @cached_property
    def _quick(self) -> tuple[Product, Product]:
        return _products(self.sparse)

    @cached_property
    def lengths(self) -> Array:
        """The number of nonzeros in each row."""
        return np.concatenate([np.count_nonzero(self.dense, axis=1), np.diff(self.sparse.indptr)])

    @cached_property
    def singles(self) -> tuple[Array, Array, Array]:
        """The rows that have one entry, its column and its value."""
        split, rows = len(self.dense), np.flatnonzero(self.lengths == 1)
        dense, entries = self.dense[rows[rows < split]], self.sparse.indptr[rows[rows >= split] - split]
        columns = np.append(np.nonzero(dense)[1], self.sparse.indices[entries])
        return rows, columns, np.append(dense.sum(axis=1), self.sparse.data[entries])

    def apply(self, x: Array) -> Array:
        if not self.dense.size:
            return self._quick[0](x)
        return np.append(self.dense @ x, self._quick[0](x)) if len(self.dense) < self.shape[0] else self.dense @ x

    def adjoint(self, y: Array) -> Array:
        split = len(self.dense)
        if not split:
            return self._quick[1](y)
        return y[:split] @ self.dense + self._quick[1](y[split:]) if split < y.size else y @ self.dense

    def magnitude(self, x: Array) -> Array:
        """|matrix| @ |x|."""
        return np.append(magnitude(self.dense, x), magnitude(self.sparse, x))

    def adjoint_magnitude(self, y: Array) -> Array:
        return magnitude(self.dense.T, y[: len(self.dense)]) + magnitude(self.sparse.T, y[len(self.dense) :])

    def entrywise(self, function: Callable[[Array], Array]) -> "MixedMatrix":
        return MixedMatrix(function(self.dense), with_values(self.sparse, function(self.sparse.data)))

    def scaled(self, rows: Array, columns: Array) -> "MixedMatrix":
        split = len(self.dense)
        return MixedMatrix(rescale(self.dense, rows[:split], columns), rescale(self.sparse, rows[split:], columns))

    def as_sparse(self) -> Matrix:
        return sp.vstack([sp.csr_array(self.dense), self.sparse], format="csr") if len(self.dense) else self.sparse


def typical(values: Array, default: float = 1.0, binding: Array | None = None) -> float:
    """A size that represents the finite nonzero values.

    Those that are mere rounding beside the largest do not count. With `binding`, only the values that it marks can be
    that largest: a bound that the origin satisfies may be as loose as it likes.
    """
    sizes = np.abs(values)
    finite = sizes < np.inf
    largest = sizes.max(initial=0.0, where=finite if binding is None else finite & binding)
    sizes = sizes[finite & (sizes > NEGLIGIBLE * largest)]
    sizes = sizes[:: 1 + sizes.size // 2000]
    return float(np.partition(sizes, sizes.size // 2)[sizes.size // 2]) if sizes.size else default


def size_of_solution(offsets: Array, binding: Array, cost: Array, curvature: Array) -> float:
    """A guess from the offsets of equilibrated rows, and from where each coordinate's own parabola is lowest."""
    return typical(np.append(offsets, cost / curvature), binding=np.append(binding, np.zeros(cost.size, dtype=bool)))


def tightness(offsets: Array) -> Array:
    """1 for most rows, but small for a bound so loose that the rounding in its slack would pass for an error."""
    return 1 / np.maximum(1.0, np.abs(offsets) / LOOSE_CONSTANT)


def power_of_two(factors: Array | float) -> Array:
    """Scaling by these is exact."""
    return np.exp2(np.round(np.log2(factors)))


def _ratios(counts: Array, sums: Array) -> Array:
    return np.divide(counts, sums, out=np.ones(sums.size), where=sums > 0)


def equilibrate(
    matrix: MixedMatrix,
    guides: list[Array],
    tied: Array | None = None,
    row_factors: Callable[[Array, Array, Array], Array] | None = None,
) -> tuple[Array, Array]:
    """Factors for rows and columns that bring the mean nonzero of each near 1.

    Ruiz's iteration on the largest entries has many fixed points, and stops at one that depends on the user's units.
    On the mean entries it has only one. A row with a single entry says nothing about its column, unless it is `tied`
    to others in a cone, which also needs its own `row_factors(factors, sums, counts)`. The `guides` are further rows,
    such as costs, that scale as the columns do.
    """
    sizes, lengths = matrix.entrywise(np.abs), matrix.lengths.astype(float)
    informative = lengths > 1 if tied is None else (lengths > 1) | tied
    hints = np.abs(np.array(guides))
    hint_lengths = np.count_nonzero(hints, axis=1)
    counts = np.count_nonzero(hints, axis=0) + _column_counts(matrix, informative)
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])

    def balanced_rows(rows: Array, columns: Array) -> Array:
        sums = sizes.apply(columns)
        return _ratios(lengths, sums) if row_factors is None else row_factors(rows, rows * sums, lengths)

    # An entry that is far too small pulls no harder than one a little too small, so the passes get momentum.
    logs, ahead, age = np.zeros(columns.size), np.zeros(columns.size), 0
    for _ in range(MOST_PASSES):
        rows = balanced_rows(rows, columns)
        sums = sizes.adjoint(rows * informative) + _ratios(hint_lengths, hints @ columns) @ hints
        previous, logs = logs, np.log(_ratios(counts, sums))
        if np.abs(logs - ahead).max(initial=0.0) < LEAST_CHANGE:
            break
        age = age + 1 if dot(logs - ahead, logs - previous) > 0 else 0
        ahead = logs + max(age - 2, 0) / (age + 1) * (logs - previous)
        columns = np.exp(ahead)
    return balanced_rows(rows, np.exp(logs)), np.exp(logs)


def _column_counts(matrix: MixedMatrix, chosen: Array) -> Array:
    """The number of nonzeros that the chosen rows have in each column."""
    split, sparse = len(matrix.dense), matrix.sparse
    counts = np.bincount(sparse.indices, np.repeat(chosen[split:], np.diff(sparse.indptr)), matrix.shape[1])
    return counts + np.count_nonzero((matrix.dense != 0)[chosen[:split]], axis=0)
