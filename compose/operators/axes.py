"""An operator applied along one axis of an array, with no Kronecker product formed."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Shape, Weights
from compose.operators.base import CALL_COST, Operator, register
from compose.operators.explicit import Dense, Sparse, stored
from compose.operators.matrices import (
    Triplets,
    from_triplets,
    is_array,
    is_one,
    product,
    require_room,
    spread,
    with_values,
)
from compose.operators.products import Scaled, peel, ratio
from compose.operators.select import Select, Zero
from compose.operators.structure import Axis, KroneckerTerm, Spectrum


def along(multiply: Any, x: Array, axis: Axis) -> Array:
    """Run a function of column blocks along one axis of a vector, or of each column of a block."""
    before, length, _ = axis
    cube = x.reshape(before, length, -1)
    image = multiply(cube.transpose(1, 0, 2).reshape(length, -1))
    return np.ascontiguousarray(image.reshape(len(image), before, -1).transpose(1, 0, 2)).reshape(-1, *x.shape[1:])


def matrix_along(matrix: Array, x: Array, axis: Axis) -> Array:
    """`along` for a dense matrix, which needs no transposing."""
    cube = x.reshape(axis.before, axis.length, -1)
    if cube.shape[2] == 1:
        return (cube[:, :, 0] @ matrix.T).reshape(-1, *x.shape[1:])
    if axis.before > 1 and cube.shape[2] < 16:
        return along(matrix.__matmul__, x, axis)
    return (matrix @ cube).reshape(-1, *x.shape[1:])


@register
class AlongAxis(Operator):
    """I_before (x) operator (x) I_after."""

    takes_blocks = True
    is_structured = True

    def __init__(self, operator: Operator, before: int, after: int) -> None:
        self.operator, self.before, self.after = operator, before, after
        self.output_axis, self.input_axis = (Axis(before, length, after) for length in operator.shape)
        copies = before * after
        self.shape = (copies * operator.shape[0], copies * operator.shape[1])
        self.entries, self.depth = copies * operator.entries, operator.depth
        self._array = operator.array if isinstance(operator, Dense) else None
        each = max(operator.cost - CALL_COST, 0.0) if self._array is None else self._array.size / min(copies, 5)
        self.cost = 3 * CALL_COST + copies * each + 3.0 * sum(self.shape)

    def apply(self, x: Array) -> Array:
        if self._array is not None:
            return matrix_along(self._array, x, self.input_axis)
        return along(self.operator.apply_many, x, self.input_axis)

    def adjoint(self, y: Array) -> Array:
        if self._array is not None:
            return matrix_along(self._array.T, y, self.output_axis)
        return along(self.operator.adjoint_many, y, self.output_axis)

    @cached_property
    def transposed(self) -> Operator:
        return AlongAxis(self.operator.transposed, self.before, self.after)

    def describe(self) -> str:
        return f"{self.operator.describe()} along an axis"

    @cached_property
    def norm(self) -> float:
        return self.operator.norm

    def exact_norm(self) -> float | None:
        return self.operator.exact_norm()

    def norm_bound(self) -> float:
        return self.operator.norm

    def matrix(self) -> Matrix:
        return from_triplets(self.triplets(), self.shape)

    def triplets(self) -> Triplets:
        rows, columns, values = self.operator.triplets()
        require_room(self.shape, self.before * self.after * len(values))
        repeated = Axis(self.before, len(values), self.after).spread(values)
        return _positions(rows, self.output_axis), _positions(columns, self.input_axis), repeated

    def _gram(self, weights: Array | None) -> Matrix:
        if weights is not None or self.entries == math.inf:
            return super()._gram(weights)
        gram = sp.csr_array(self.operator.gram())
        require_room((self.shape[1], self.shape[1]), self.before * self.after * gram.nnz)
        inner = sp.kron(gram, sp.eye_array(self.after))
        return sp.csr_array(sp.kron(sp.eye_array(self.before), inner))

    def _column_squares(self, weights: Array | None) -> Array:
        if weights is None:
            return self.input_axis.spread(self.operator.column_squares())
        return super()._column_squares(weights)

    def entrywise(self, function: np.ufunc) -> Operator | None:
        inner = self.operator.entrywise(function)
        if inner is None and (matrix := self.operator._affordable) is not None:
            inner = stored(function(matrix) if is_array(matrix) else with_values(matrix, function(matrix.data)))
        return inner and AlongAxis(inner, self.before, self.after)

    def support(self) -> Array:
        return self.input_axis.spread(self.operator.support())

    def selection(self) -> Select | None:
        select = self.operator.selection()
        return select and _select_along(select, self.before, self.after)

    def spectrum(self, row_weights: Weights = 1.0) -> Spectrum | None:
        if isinstance(row_weights, np.ndarray):
            cube = row_weights.reshape(self.output_axis)
            if (cube != cube[:1, :, :1]).any():
                return None
            row_weights = cube[0, :, 0]
        inner = self.operator.spectrum(row_weights)
        if inner is None or not inner.bases:
            return inner
        bases = {axis.within(self.input_axis): basis for axis, basis in inner.bases.items()}
        return Spectrum(bases, self.input_axis.spread(spread(inner.values, self.input_axis.length)))

    def kronecker_terms_after(self, inner: Operator) -> list[KroneckerTerm] | None:
        """Maps along different axes, as in C @ Z @ B, commute."""
        if not isinstance(inner, AlongAxis):
            return None
        if not self.input_axis.is_apart_from(inner.output_axis) or self.input_axis == inner.output_axis:
            return None
        before, length, after = self.input_axis
        rows, columns = inner.operator.shape
        if after % (rows * inner.after) == 0 and inner.before % (before * length) == 0:
            axis = Axis(before, length, after // rows * columns)
        else:
            axis = Axis(before // rows * columns, length, after)
        return [KroneckerTerm(1.0, {axis: self.operator, inner.input_axis: inner.operator})]

    def rebracketed(self, inner: Operator) -> tuple[Operator, ...] | None:
        """Matrices along one axis are multiplied first. Along two, the map that shrinks more goes first."""
        if isinstance(inner, Select):
            return self._before_transposing(inner)
        if not isinstance(inner, AlongAxis):
            return None
        (rows, length), (inner_rows, inner_length) = self.operator.shape, inner.operator.shape
        if self.input_axis == inner.output_axis:
            if self._array is None or inner._array is None or rows > min(length, self.before * self.after):
                return None
            return (along_axis(Dense(product(self._array, inner._array)), self.before, self.after),)
        if rows * inner_length >= length * inner_rows:
            return None
        if self.after % (inner_rows * inner.after) == 0 and inner.before % (self.before * length) == 0:
            first = along_axis(self.operator, self.before, self.after // inner_rows * inner_length)
            return along_axis(inner.operator, inner.before // length * rows, inner.after), first
        if inner.after % (length * self.after) == 0 and self.before % (inner.before * inner_rows) == 0:
            first = along_axis(self.operator, self.before // inner_rows * inner_length, self.after)
            return along_axis(inner.operator, inner.before, inner.after // length * rows), first
        return None

    def _before_transposing(self, inner: Select) -> tuple[Operator, ...] | None:
        """A @ X.T is (X @ A.T).T, and X.T @ A is (A.T @ X).T."""
        (before, rows, after), length = self.output_axis, self.input_axis.length
        if rows >= length or min(before, after) > 1 or inner.shape[0] != inner.shape[1] or not is_one(inner.weights):
            return None
        if not np.array_equal(inner.index, _reversing(Axis(after, length, before)).index):
            return None
        first = along_axis(self.operator, after, before)
        return (first,) if rows == 1 else (_reversing(Axis(after, rows, before)), first)

    def kronecker_terms(self) -> list[KroneckerTerm] | None:
        return [KroneckerTerm(1.0, {self.input_axis: self.operator})]

    def ratio_to(self, other: Any) -> float | None:
        return ratio(self.operator, other.operator) if self.input_axis == other.input_axis else None


@register
class BlockDiagonal(Operator):
    """blocks @ X, for a stack of dense matrices and a stack X of as many matrices, each with `after` columns."""

    takes_blocks = True
    is_structured = True

    def __init__(self, blocks: Array, after: int) -> None:
        self.blocks, self.after = blocks, after
        count, rows, columns = blocks.shape
        self.shape = (count * rows * after, count * columns * after)
        self.entries = float(blocks.size * after)
        self.cost = 3 * CALL_COST + count * CALL_COST / 20 + self.entries / min(after, 5) + 3.0 * sum(self.shape)

    def apply(self, x: Array) -> Array:
        return (self.blocks @ x.reshape(*self.blocks.shape[::2], -1)).reshape(-1, *x.shape[1:])

    def adjoint(self, y: Array) -> Array:
        return self.transposed.apply(y)

    @cached_property
    def transposed(self) -> Operator:
        return BlockDiagonal(self.blocks.swapaxes(1, 2), self.after)

    def describe(self) -> str:
        return "{} dense blocks {}x{}".format(*self.blocks.shape)

    def matrix(self) -> Matrix:
        return from_triplets(self.triplets(), self.shape)

    def triplets(self) -> Triplets:
        require_room(self.shape, self.entries)
        steps = np.arange(len(self.blocks) + 1)
        diagonal = Sparse(sp.bsr_array((self.blocks, steps[:-1], steps)))
        return AlongAxis(diagonal, 1, self.after).triplets()

    def entrywise(self, function: np.ufunc) -> Operator:
        return BlockDiagonal(function(self.blocks), self.after)


def _reversing(shape: Axis) -> Select:
    return Select(np.arange(math.prod(shape)).reshape(shape).T, 1.0, math.prod(shape))


def _positions(index: Array, axis: Axis) -> Array:
    """The flat positions of the chosen slices along an axis, in C order."""
    starts = np.arange(axis.before)[:, None] * axis.length + index
    return (starts[:, :, None] * axis.after + np.arange(axis.after)).reshape(-1)


def _select_along(select: Select, before: int, after: int) -> Select:
    rows, columns = select.shape
    weights = select.weights
    if isinstance(weights, np.ndarray):
        weights = Axis(before, rows, after).spread(weights)
    size = before * columns * after
    index = range(size) if select.is_diagonal else _positions(select.index, Axis(before, columns, after))
    return Select(index, weights, size)


def along_axis(operator: Operator, before: int, after: int) -> Operator:
    """I_before (x) operator (x) I_after: the operator along the middle axis of a (before, n, after) array."""
    before, after = int(before), int(after)
    if before == after == 1:
        return operator
    if operator.entries == 0 or before * after == 0:
        return Zero(before * after * operator.shape[0], before * after * operator.shape[1])
    if isinstance(operator, Select):
        return _select_along(operator, before, after)
    factor, core, column_weights = peel(operator)
    if not is_one(factor) and not is_array(factor) and is_one(column_weights):
        return Scaled(factor, along_axis(core, before, after))
    if isinstance(operator, AlongAxis):
        return AlongAxis(operator.operator, before * operator.before, after * operator.after)
    return AlongAxis(operator, before, after)


class Ones(Dense):
    """A row of ones, which is written out only if it is multiplied: a sum in the objective never is."""

    def __init__(self, length: int) -> None:
        super().__init__(np.ones((1, 1)))
        del self.array
        self.shape, self.entries, self.cost = (1, length), float(length), CALL_COST + length

    @cached_property
    def array(self) -> Array:
        return np.ones(self.shape)


def summation(shape: Shape, axis: int | None = None) -> Operator:
    """The sum along one axis, or of all entries."""
    before, length, after = Axis(1, math.prod(shape), 1) if axis is None else Axis.of(shape, axis)
    return along_axis(Select(range(1), 1.0, 1) if length == 1 else Ones(length), before, after)
