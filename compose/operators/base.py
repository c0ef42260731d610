"""What every linear map offers, with defaults that need only `apply` and `adjoint`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, Matrix, Weights
from compose.operators import matrices
from compose.operators.estimates import largest_eigenvalue, probe_squares
from compose.operators.matrices import (
    Triplets,
    is_array,
    is_one,
    largest,
    require_room,
    spread,
    to_csr,
    to_dense,
    weigh,
)
from compose.operators.structure import Differences, KroneckerTerm, Spectrum, find_differences

if TYPE_CHECKING:
    from compose.operators.select import Select

REGISTRY: list[type[Operator]] = []

#: The cost of one call into NumPy, however small its arrays, in units of `Operator.cost` (about 0.25 ns each).
CALL_COST = 4000.0
#: The most entries that a matrix-free operator writes out just to answer a question about itself.
AFFORDABLE_ENTRIES = 4e6


def register(cls: Any) -> Any:
    """List an operator class, which puts it under the tests of the laws that all operators obey."""
    REGISTRY.append(cls)
    return cls


class Operator:
    """An immutable linear map between flat vectors. A subclass needs `shape`, `apply` and `adjoint`.

    Results may share memory with the argument or with a cache, and must not be written to.
    """

    shape: tuple[int, int]
    #: Whether `apply` and `adjoint` also take a 2-D block of columns.
    takes_blocks: ClassVar[bool] = False
    #: Whether merging it into an explicit matrix would lose a fast solve or a closed form.
    is_structured: ClassVar[bool] = False
    #: How many sums, stacks and block rows lie inside one another in it.
    depth: int = 0

    def apply(self, x: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def apply_many(self, x: Array) -> Array:
        """`apply` for a vector or for each column of a block."""
        return self.apply(x) if self.takes_blocks or x.ndim == 1 else by_column(self.apply, x, self.shape[0])

    def adjoint_many(self, y: Array) -> Array:
        return self.adjoint(y) if self.takes_blocks or y.ndim == 1 else by_column(self.adjoint, y, self.shape[1])

    def image_by_rows(self, x: Array) -> Callable[[slice], Array]:
        """Ranges of the entries of `apply(x)`. A stencil computes each when it is asked for."""
        return self.apply(x).__getitem__

    def adjoint_by_rows(self, y: Array) -> Callable[[slice], Array]:
        return self.adjoint(y).__getitem__

    @cached_property
    def transposed(self) -> Operator:
        return Transposed(self)

    def describe(self) -> str:
        return f"linear operator {self.shape[0]}x{self.shape[1]}"

    def __repr__(self) -> str:
        return f"<{self.describe()}>"

    # Size

    @cached_property
    def cost(self) -> float:
        """The time of one `apply`, in multiply-adds of a dense matrix-vector product (about 0.25 ns)."""
        return CALL_COST + 100.0 * sum(self.shape)

    @cached_property
    def entries(self) -> float:
        """About how many entries `matrix()` stores; infinite if the operator is opaque."""
        return math.inf

    @property
    def is_dense(self) -> bool:
        return self.shape[0] * self.shape[1] <= 3 * self.entries < math.inf

    @cached_property
    def gram_cost(self) -> float:
        rows, columns = self.shape
        if self.is_dense:
            return CALL_COST + rows * columns * (8 + columns / 10)
        return 100 * CALL_COST + 30 * self.row_products

    @cached_property
    def row_products(self) -> float:
        """About the sum over rows of their squared numbers of entries, which bounds the Gram matrix's."""
        return self.entries**2 / max(self.shape[0], 1)

    # Norm

    @cached_property
    def norm(self) -> float:
        """An upper bound on the spectral norm, at most about 1% high."""
        if min(self.shape) == 0:
            return 0.0
        if (exact := self.exact_norm()) is not None:
            return exact
        tall = self if self.shape[0] >= self.shape[1] else self.transposed
        size = tall.shape[1]
        if self.entries < math.inf and tall.gram_cost + size**3 / 2 + 400 * size**2 < 90 * self.cost + 4e6:
            budget.require("Finding a norm", size**3 / 2)
            return math.sqrt(max(np.linalg.eigvalsh(to_dense(tall.gram()))[-1], 0.0)) * (1 + 1e-12)
        return math.sqrt(largest_eigenvalue(lambda x: tall.adjoint(tall.apply(x)), size, self.norm_bound() ** 2))

    def exact_norm(self) -> float | None:
        spectrum = self.spectrum()
        return None if spectrum is None else math.sqrt(largest(spectrum.values))

    def norm_bound(self) -> float:
        """A bound on the norm that takes no iteration, however loose."""
        exact = self.exact_norm()
        return math.inf if exact is None else exact

    # Explicit forms

    def matrix(self) -> Matrix:
        """The operator as an array if it is mostly dense, else as a CSR array. Check `entries` first."""
        if self.shape[0] < self.shape[1]:
            return _unit_images(self.adjoint_many, self.shape[::-1], np.arange(self.shape[0])).T
        return _unit_images(self.apply_many, self.shape, np.arange(self.shape[1]))

    def sparse(self) -> Matrix:
        return to_csr(self._kept_matrix())

    def _kept_matrix(self) -> Matrix:
        """`matrix()`, kept from one call to the next unless it is large."""
        return self._affordable if self.entries <= AFFORDABLE_ENTRIES / 4 else self.matrix()

    def triplets(self) -> Triplets:
        matrix = self.matrix()
        if is_array(matrix):
            require_room(self.shape, int(np.count_nonzero(matrix)))
            rows, columns = np.nonzero(matrix)
            return rows, columns, matrix[rows, columns]
        return np.repeat(np.arange(self.shape[0]), np.diff(matrix.indptr)), matrix.indices, matrix.data

    @cached_property
    def _affordable(self) -> Matrix | None:
        return self.matrix() if self.entries <= max(AFFORDABLE_ENTRIES, 4 * sum(self.shape)) else None

    def columns(self, index: Array) -> Matrix:
        """The chosen columns, as an array or a CSC array."""
        # The whole of a sparse matrix may be far smaller than these columns as an array.
        if not self.is_dense and (self._affordable is not None or 3 * self.entries < self.shape[0] * len(index)):
            chosen = (self.matrix() if self._affordable is None else self._affordable)[:, index]
            return chosen if is_array(chosen) else sp.csc_array(chosen)
        return _unit_images(self.apply_many, self.shape, index)

    def apply_sparse(self, block: Matrix) -> Matrix:
        """`apply` for each column of a CSC array, reading only the columns that matter."""
        used = np.unique(block.indices)
        return self.columns(used) @ block[used] if used.size else sp.csr_array((self.shape[0], block.shape[1]))

    def gram(self, row_weights: Weights | None = None) -> Matrix:
        """A.T diag(row_weights) A, as an array or a CSR array."""
        if isinstance(row_weights, np.ndarray):
            return self._gram(row_weights)
        return self._plain_gram if row_weights is None or is_one(row_weights) else row_weights * self._plain_gram

    @cached_property
    def _plain_gram(self) -> Matrix:
        return self._gram(None)

    def _gram(self, weights: Array | None) -> Matrix:
        if self.entries < math.inf:
            return matrices.gram(self._kept_matrix(), weights)
        require_room((self.shape[1], self.shape[1]))
        index = np.arange(self.shape[1])
        parts = matrices.slabs(len(index), self.shape[0], 16 * matrices.SLAB)
        scaling = 1.0 if weights is None else weights
        return np.hstack([self.adjoint_many(weigh(scaling, to_dense(self.columns(index[part])))) for part in parts])

    # Sizes of rows and columns

    def column_squares(self, row_weights: Weights | None = None) -> Array:
        """The diagonal of `gram(row_weights)`; an estimate for large matrix-free operators."""
        if isinstance(row_weights, np.ndarray):
            return self._column_squares(row_weights)
        return weigh(1.0 if row_weights is None else row_weights, self._plain_column_squares)

    def row_squares(self, column_weights: Weights | None = None) -> Array:
        return self.transposed.column_squares(column_weights)

    @cached_property
    def _plain_column_squares(self) -> Array:
        return self._column_squares(None)

    def _column_squares(self, weights: Array | None) -> Array:
        if self._entry_squares is not None:
            return np.abs(self._entry_squares.adjoint(spread(weights, self.shape[0])))
        if self._affordable is not None:
            return matrices.column_squares(self._affordable, weights)
        return probe_squares(self.adjoint, np.sqrt(spread(weights, self.shape[0])))

    def magnitude(self, x: Array) -> Array:
        """About |A| @ |x|: the size of the terms that `apply` adds up."""
        if self._entry_sizes is not None:
            return np.abs(self._entry_sizes.apply(np.abs(x)))
        if self._affordable is not None:
            return matrices.magnitude(self._affordable, x)
        return np.maximum(np.sqrt(probe_squares(self.apply, x)), np.abs(self.apply(np.abs(x))))

    def adjoint_magnitude(self, y: Array) -> Array:
        return self.transposed.magnitude(y)

    def entrywise(self, function: np.ufunc) -> Operator | None:
        """The operator whose entries are `function` (np.abs or np.square) of these, if it is matrix-free too."""
        return None

    @cached_property
    def _entry_squares(self) -> Operator | None:
        return self.entrywise(np.square)

    @cached_property
    def _entry_sizes(self) -> Operator | None:
        return self.entrywise(np.abs)

    # Structure

    def support(self) -> Array:
        """For each column, False only if it is surely zero."""
        return np.ones(self.shape[1], dtype=bool)

    @cached_property
    def span(self) -> tuple[int, int]:
        """A range of columns outside which all are zero."""
        return 0, self.shape[1]

    def selection(self) -> Select | None:
        """The operator as a Select, if no row has two nonzeros."""
        from compose.operators.select import find_selection

        return find_selection(self.sparse()) if self.entries <= self.shape[0] else None

    def differences(self) -> Differences | None:
        """The operator as weighted differences along one path of columns, if it is that."""
        if self.entries > max(3 * self.shape[0], 256):
            return None
        return find_differences(matrices.from_triplets(self.triplets(), self.shape))

    def spectrum(self, row_weights: Weights = 1.0) -> Spectrum | None:
        """`gram(row_weights)` in a basis that is fast to apply and makes it diagonal, if one is known."""
        return None

    def kronecker_terms(self) -> list[KroneckerTerm] | None:
        """`gram()` as a sum of Kronecker products, if it is one."""
        spectrum = self.spectrum()
        return None if spectrum is None or spectrum.bases else [KroneckerTerm(float(spectrum.values), {})]

    def kronecker_terms_after(self, inner: Operator) -> list[KroneckerTerm] | None:
        """The same for the product self @ inner."""
        return None

    def rebracketed(self, inner: Operator) -> tuple[Operator, ...] | None:
        """Other factors of the product self @ inner that pass less from one to the next, if there are any."""
        return None

    def ratio_to(self, other: Any) -> float | None:
        """The c with self = c * other, for an operator of the same class and shape, if that is plain to see."""
        return 1.0 if self is other else None

    def pick_rows(self, select: Select) -> Operator | None:
        """select @ self as one operator, if that is cheap. The Select has no weights."""
        return None

    def pick_columns(self, start: int, stop: int) -> Operator | None:
        """A range of columns as one operator, if that is cheap."""
        return None


@register
class Transposed(Operator):
    """The adjoint of an operator that has no better form for it."""

    takes_blocks = True

    def __init__(self, operator: Operator) -> None:
        self.operator = self.transposed = operator
        self.shape = operator.shape[::-1]
        self.cost, self.entries, self.depth = operator.cost, operator.entries, operator.depth

    def apply(self, x: Array) -> Array:
        return self.operator.adjoint_many(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.apply_many(y)

    def describe(self) -> str:
        return f"transpose of {self.operator.describe()}"

    def exact_norm(self) -> float | None:
        return self.operator.exact_norm()

    def norm_bound(self) -> float:
        return self.operator.norm_bound()

    def matrix(self) -> Matrix:
        matrix = self.operator.matrix().T
        return matrix if is_array(matrix) else to_csr(matrix)

    def entrywise(self, function: np.ufunc) -> Operator | None:
        changed = self.operator.entrywise(function)
        return None if changed is None else Transposed(changed)

    def ratio_to(self, other: Any) -> float | None:
        return like_ratio(self.operator, other.operator)


def like_ratio(a: Operator, b: Operator) -> float | None:
    """The c with a = c*b, for operators that are built alike."""
    if a is b:
        return 1.0
    return a.ratio_to(b) if type(a) is type(b) and a.shape == b.shape else None


def by_column(multiply: Any, block: Array, rows: int) -> Array:
    result = np.empty((rows, block.shape[1]), order="F")
    for at in range(block.shape[1]):
        budget.check()
        result[:, at] = multiply(np.ascontiguousarray(block[:, at]))
    return result


def _unit_images(multiply: Callable[[Array], Array], shape: tuple[int, int], index: Array) -> Array:
    """Columns of a map that takes blocks, a slab at a time."""
    require_room((shape[0], len(index)))
    result = np.empty((shape[0], len(index)), order="F")
    for part in matrices.slabs(len(index), shape[1], 16 * matrices.SLAB):
        units = np.zeros((shape[1], len(index[part])))
        units[index[part], np.arange(units.shape[1])] = 1.0
        result[:, part] = multiply(units)
    return result
