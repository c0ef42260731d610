"""Maps with at most one nonzero in each row: indexing, broadcasting, transposing and diagonal scaling."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Weights
from compose.operators.base import CALL_COST, Operator, Transposed, register
from compose.operators.matrices import (
    Triplets,
    add_at,
    from_triplets,
    is_array,
    is_one,
    largest,
    pick,
    proportion,
    simplest,
    spread,
    weigh,
)
from compose.operators.structure import Spectrum, all_distinct

#: Indices that run on in stretches this long on average are applied a stretch at a time, as slices.
LONG_STRETCH = 4096


@register
class Select(Operator):
    """y = weights * x[index]. Evenly spaced indices are kept as a `range`, and applied as a slice."""

    takes_blocks = True

    def __init__(self, index: Array | range, weights: Weights, columns: int) -> None:
        self.positions = _compact(index)
        self.weights = simplest(weights)
        rows = len(self.positions)
        self.shape = (rows, int(columns))
        self.key: slice | Array
        if isinstance(self.positions, range):
            start, stop, step = self.positions.start, self.positions.stop, self.positions.step
            self.key = slice(start, stop if stop >= 0 else None, step)
            self.is_contiguous = step == 1
        else:
            self.key, self.is_contiguous = self.positions, False
        self.is_diagonal = self.is_contiguous and rows == columns
        self.is_identity = self.is_diagonal and is_one(self.weights)
        self.entries = float(rows)

    @cached_property
    def index(self) -> Array:
        at = self.positions
        return np.arange(at.start, at.stop, at.step) if isinstance(at, range) else at

    @cached_property
    def _distinct(self) -> bool:
        return isinstance(self.positions, range) or (self.shape[0] <= self.shape[1] and all_distinct(self.index))

    @cached_property
    def injective(self) -> bool:
        """Whether no column is read twice and no weight is zero."""
        return self._distinct and bool(np.all(self.weights))

    @cached_property
    def cost(self) -> float:
        if self.is_identity:
            return 0.0
        return CALL_COST + (8.0 if is_array(self.key) else 3.0) * self.shape[0] + self.shape[1]

    @cached_property
    def gram_cost(self) -> float:
        return self.cost

    @cached_property
    def span(self) -> tuple[int, int]:
        at = self.positions
        if isinstance(at, range):
            return (min(at[0], at[-1]), max(at[0], at[-1]) + 1) if at else (0, 0)
        return int(at.min()), int(at.max()) + 1

    @cached_property
    def _stretches(self) -> list[tuple[slice, slice]]:
        """Rows that read consecutive columns or all the same one, as those of a stack or a broadcast do; and those."""
        if self.shape[0] < 2 * LONG_STRETCH or isinstance(self.key, slice):
            return []
        steps = np.diff(self.key)
        breaks = (steps != 0) & (steps != 1)
        breaks[1:] |= (steps[1:] != steps[:-1]) & ~breaks[:-1]
        if np.count_nonzero(breaks) * LONG_STRETCH > self.shape[0]:
            return []
        edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), self.shape[0]]
        return [(slice(a, b), slice(int(self.key[a]), int(self.key[b - 1]) + 1)) for a, b in pairwise(edges)]

    def apply(self, x: Array) -> Array:
        if self.is_contiguous:
            return weigh(self.weights, x if self.is_diagonal else x[self.key])
        if isinstance(self.key, slice):
            return np.ascontiguousarray(weigh(self.weights, x[self.key]))
        if not self._stretches:
            return weigh(self.weights, x.take(self.key, axis=0))
        result = np.empty((self.shape[0], *x.shape[1:]), x.dtype)
        for rows, columns in self._stretches:
            result[rows] = x[columns]
        return weigh(self.weights, result)

    def adjoint(self, y: Array) -> Array:
        return self._scatter(weigh(self.weights, y))

    def _scatter(self, y: Array) -> Array:
        if self.is_diagonal:
            return y
        if self._stretches:
            result = np.zeros((self.shape[1], *y.shape[1:]))
            for rows, columns in self._stretches:
                result[columns] += y[rows] if columns.stop - columns.start > 1 else y[rows].sum(axis=0)
            return result
        if self._distinct:
            result = np.zeros((self.shape[1], *y.shape[1:]))
            result[self.key] = y
            return result
        if self.shape[1] == 1:
            return y.sum(axis=0, keepdims=True)
        if y.ndim == 1:
            return add_at(self.index, y, self.shape[1])
        return self.unweighted.matrix().T @ y

    @cached_property
    def unweighted(self) -> Select:
        return Select(self.positions, 1.0, self.shape[1])

    @cached_property
    def transposed(self) -> Operator:
        rows, columns = self.shape
        if self.is_diagonal:
            return Select(self.positions, self.weights, columns)
        if not self._distinct or rows == 0:
            return Transposed(self)
        index = np.zeros(columns, dtype=np.intp)
        index[self.key] = np.arange(rows)
        return Select(index, self.adjoint(np.ones(rows)), rows)

    def after(self, inner: Select) -> Select:
        """self @ inner."""
        at = inner.positions
        key: Any = self.key
        index = at.start + at.step * key if isinstance(at, range) and is_array(key) else at[key]
        return Select(index, self.weights * pick(inner.weights, key), inner.shape[1])

    def describe(self) -> str:
        if self.is_diagonal:
            return "identity" if self.is_identity else "diagonal"
        return f"selection {self.shape[0]}x{self.shape[1]}"

    def exact_norm(self) -> float:
        return largest(self.weights) if self._distinct else math.sqrt(largest(self.column_squares()))

    def matrix(self) -> Matrix:
        return from_triplets(self.triplets(), self.shape, dense=self.shape[1] == 1)

    def triplets(self) -> Triplets:
        return np.arange(self.shape[0]), self.index, spread(self.weights, self.shape[0])

    def columns(self, index: Array) -> Matrix:
        return self.matrix()[:, index] if self.shape[1] == 1 else self._csc[:, index]

    @cached_property
    def _csc(self) -> Matrix:
        return sp.csc_array(self.matrix())

    def _gram(self, weights: Array | None) -> Matrix:
        squares = self.column_squares(weights)
        if len(squares) == 1:
            return squares.reshape(1, 1)
        steps = np.arange(len(squares) + 1, dtype=np.int32 if len(squares) < 2**31 - 1 else np.int64)
        return sp.csr_array((squares.copy(), steps[:-1].copy(), steps), shape=(len(squares), len(squares)))

    def _column_squares(self, weights: Array | None) -> Array:
        return self._scatter(weigh(self.weights**2, spread(weights, self.shape[0])))

    def row_squares(self, column_weights: Weights | None = None) -> Array:
        picked = 1.0 if column_weights is None else pick(column_weights, self.key)
        return spread(self.weights**2 * picked, self.shape[0])

    def magnitude(self, x: Array) -> Array:
        return np.abs(self.apply(x))

    def adjoint_magnitude(self, y: Array) -> Array:
        return self._scatter(np.abs(weigh(self.weights, y)))

    def entrywise(self, function: np.ufunc) -> Operator | None:
        return Select(self.positions, function(self.weights), self.shape[1])

    def support(self) -> Array:
        used = np.zeros(self.shape[1], dtype=bool)
        used[self.index[self.weights != 0] if is_array(self.weights) else self.key] = np.any(self.weights)
        return used

    def selection(self) -> Select:
        return self

    def differences(self) -> None:
        return None

    def spectrum(self, row_weights: Weights = 1.0) -> Spectrum:
        if self.is_diagonal and not is_array(values := row_weights * self.weights**2):
            return Spectrum({}, values)
        return Spectrum.of_diagonal(self.column_squares(row_weights))

    def ratio_to(self, other: Any) -> float | None:
        if is_array(self.key) or is_array(other.key):
            same = ((self.index == other.index) | (np.asarray(other.weights) == 0)).all()
        else:
            same = self.positions == other.positions
        return proportion(self.weights, other.weights) if same else None

    def pick_columns(self, start: int, stop: int) -> Operator:
        first, last = self.span
        if last <= start or stop <= first:
            return Zero(self.shape[0], stop - start)
        at = self.positions
        if start <= first and last <= stop and isinstance(at, range):
            return Select(range(at.start - start, at.stop - start, at.step), self.weights, stop - start)
        inside = (start <= self.index) & (self.index < stop)
        return Select(np.where(inside, self.index - start, 0), self.weights * inside, stop - start)


@register
class Zero(Operator):
    """The map that sends everything to zero."""

    takes_blocks = True

    def __init__(self, rows: int, columns: int) -> None:
        self.shape = (int(rows), int(columns))
        self.cost, self.entries, self.span = float(rows), 0.0, (0, 0)

    def apply(self, x: Array) -> Array:
        return np.zeros((self.shape[0], *x.shape[1:]))

    def adjoint(self, y: Array) -> Array:
        return np.zeros((self.shape[1], *y.shape[1:]))

    @cached_property
    def transposed(self) -> Operator:
        return Zero(*self.shape[::-1])

    def describe(self) -> str:
        return "zero"

    def matrix(self) -> Matrix:
        return sp.csr_array(self.shape)

    def triplets(self) -> Triplets:
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0)

    def entrywise(self, function: np.ufunc) -> Operator | None:
        return self

    def support(self) -> Array:
        return np.zeros(self.shape[1], dtype=bool)

    def selection(self) -> Select | None:
        return Select(np.zeros(self.shape[0], dtype=np.intp), 0.0, self.shape[1]) if self.shape[1] else None

    def spectrum(self, row_weights: Weights = 1.0) -> Spectrum:
        return Spectrum({}, 0.0)

    def ratio_to(self, other: Any) -> float:
        return 1.0

    def pick_columns(self, start: int, stop: int) -> Operator:
        return Zero(self.shape[0], stop - start)


def _compact(index: Array | range) -> Array | range:
    if not isinstance(index, range):
        index = np.asarray(index, dtype=np.intp).reshape(-1)
    if len(index) < 2:
        return range(int(index[0]), int(index[0]) + 1) if len(index) else range(0)
    if isinstance(index, range):
        return index
    first, last, step = int(index[0]), int(index[-1]), int(index[1] - index[0])
    if step and last - first == step * (len(index) - 1) and (index[1:] - index[:-1] == step).all():
        return range(first, last + (1 if step > 0 else -1), step)
    return index


def find_selection(matrix: Matrix) -> Select | None:
    """Read a CSR matrix without stored zeros as a Select."""
    counts = np.diff(matrix.indptr)
    if counts.max(initial=0) > 1 or matrix.shape[1] == 0:
        return None
    rows, columns = matrix.shape
    index, weights = np.arange(rows) if rows == columns else np.zeros(rows, dtype=np.intp), np.zeros(rows)
    index[counts > 0], weights[counts > 0] = matrix.indices, matrix.data
    return Select(index, weights, columns)


def identity(size: int) -> Select:
    return Select(range(size), 1.0, size)


def diagonal(weights: Array) -> Select:
    size = int(np.size(weights))
    return Select(range(size), weights, size)


def zero(rows: int, columns: int) -> Operator:
    return Zero(rows, columns)


def symmetric_embedding(n: int) -> Select:
    """The isometry from the n(n+1)/2 entries of an upper triangle, row by row, to symmetric n x n matrices."""
    rows, columns = np.triu_indices(n)
    index = np.empty((n, n), dtype=np.intp)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return Select(index, np.where(np.eye(n, dtype=bool), 1.0, math.sqrt(0.5)), len(rows))
