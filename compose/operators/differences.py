"""Differences and running sums, along one axis or over a whole grid."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Shape, Weights
from compose.kernels.grid import plane_divergence
from compose.kernels.threads import in_slabs
from compose.operators.axes import along_axis
from compose.operators.base import CALL_COST, Operator, register
from compose.operators.matrices import Triplets, is_array, join_triplets, require_room, spread
from compose.operators.select import Zero, identity
from compose.operators.structure import Axis, Differences, KroneckerTerm, Spectrum

#: The number of pixels from which a compiled loop repays loading Numba.
COMPILED_FROM = 1 << 16


def _path_eigenvalues(length: int) -> Array:
    """The eigenvalues of DᵀD for first differences D, in the order of the DCT's frequencies."""
    return (2 * np.sin(np.arange(length) * (math.pi / (2 * length)))) ** 2


def _path_norm(length: int) -> float:
    return 2 * math.sin((length - 1) * math.pi / (2 * length))


@register
class Difference(Operator):
    """Repeated forward differences of a vector, as np.diff takes them."""

    takes_blocks = True
    is_structured = True

    def __init__(self, length: int, order: int = 1) -> None:
        self.order = order
        self.shape = (length - order, length)
        self.entries = float((order + 1) * self.shape[0])
        self.cost = order * (CALL_COST + 2.0 * length)

    def apply(self, x: Array) -> Array:
        for _ in range(self.order):
            x = x[1:] - x[:-1]
        return x

    def adjoint(self, y: Array) -> Array:
        for _ in range(self.order):
            x = np.empty_like(y, shape=(len(y) + 1, *y.shape[1:]))
            x[0], x[-1] = -y[0], y[-1]
            np.subtract(y[:-1], y[1:], out=x[1:-1])
            y = x
        return y

    def describe(self) -> str:
        return "first differences" if self.order == 1 else f"differences of order {self.order}"

    def exact_norm(self) -> float | None:
        # The product of the steps' norms is tight, but for terms that fall with the cube of the length.
        return self.norm_bound() if self.order == 1 or self.shape[0] >= 32 * self.order else None

    def norm_bound(self) -> float:
        return math.prod(_path_norm(self.shape[1] - step) for step in range(self.order))

    def matrix(self) -> Matrix:
        rows, taps = self.shape[0], self.order + 1
        stencil = [(-1.0) ** (self.order - at) * math.comb(self.order, at) for at in range(taps)]
        steps = np.arange(rows + 1, dtype=np.int32 if rows * taps < 2**31 else np.int64)
        columns = np.stack([steps[:-1] + at for at in range(taps)], axis=1).reshape(-1)
        return sp.csr_array((np.tile(stencil, rows), columns, steps * taps), shape=self.shape)

    def selection(self) -> None:
        return None

    def differences(self) -> Differences | None:
        return Differences(np.arange(self.shape[1]), np.ones(self.shape[0])) if self.order == 1 else None

    def spectrum(self, row_weights: Weights = 1.0) -> Spectrum | None:
        if self.order > 1 or is_array(row_weights):
            return None
        return Spectrum({Axis(1, self.shape[1], 1): "DCT"}, row_weights * _path_eigenvalues(self.shape[1]))

    def ratio_to(self, other: Any) -> float:
        return 1.0


@register
class CumulativeSum(Operator):
    """The running sums of a vector."""

    takes_blocks = True
    is_structured = True

    def __init__(self, length: int) -> None:
        self.shape = (length, length)
        self.entries, self.cost = length * (length + 1) / 2, 2 * CALL_COST + 10.0 * length

    def apply(self, x: Array) -> Array:
        return x.cumsum(axis=0)

    def adjoint(self, y: Array) -> Array:
        result = np.empty(y.shape)
        y[::-1].cumsum(axis=0, out=result[::-1])
        return result

    def describe(self) -> str:
        return "cumulative sum"

    def exact_norm(self) -> float:
        return 0.5 / math.sin(math.pi / (4 * self.shape[0] + 2))

    def matrix(self) -> Matrix:
        require_room(self.shape)
        return np.tri(self.shape[0])

    def entrywise(self, function: np.ufunc) -> Operator:
        return self

    def ratio_to(self, other: Any) -> float:
        return 1.0


@register
class Neighbours(Operator):
    """For each axis of a grid, each entry's successor plus the entry itself; zero at the far edge."""

    takes_blocks = True
    is_structured = True
    _combine: ClassVar[np.ufunc] = np.add

    def __init__(self, grid: Shape) -> None:
        self.grid = grid
        self._axes = [Axis.of(grid, axis) for axis in range(len(grid))]
        size = math.prod(grid)
        self.shape = (len(grid) * size, size)
        self.entries = 2.0 * sum(before * (length - 1) * after for before, length, after in self._axes)
        self.cost = len(grid) * (3 * CALL_COST + 2.5 * size)

    def apply(self, x: Array) -> Array:
        result = np.empty((len(self._axes), *x.shape))
        for layer, (before, length, after) in zip(result, self._axes, strict=True):
            self._combine(x[after:], x[:-after], out=layer[:-after])
            layer.reshape(before, length, -1)[:, -1] = 0.0
        return result.reshape(-1, *x.shape[1:])

    def image_by_rows(self, x: Array) -> Callable[[slice], Array]:
        return partial(self._rows_of_image, x)

    def _rows_of_image(self, x: Array, rows: slice) -> Array:
        pieces = []
        for layer in range(rows.start // x.size, (rows.stop - 1) // x.size + 1):
            _, length, after = self._axes[layer]
            start, stop = max(rows.start - layer * x.size, 0), min(rows.stop - layer * x.size, x.size)
            piece, ahead, period = np.empty(stop - start), x[start + after : stop + after], length * after
            self._combine(ahead, x[start : start + ahead.size], out=piece[: ahead.size])
            # The far edge is the last `after` entries of each period.
            head = min(-start % period, piece.size)
            piece[max(-start % period - after, 0) : head] = 0.0
            whole = (piece.size - head) // period * period
            piece[head : head + whole].reshape(-1, period)[:, -after:] = 0.0
            piece[head + whole + period - after :] = 0.0
            pieces.append(piece)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def adjoint(self, y: Array) -> Array:
        result = np.zeros((self.shape[1], *y.shape[1:]))
        for layer, (before, length, _) in zip(y.reshape(len(self._axes), -1), self._axes, strict=True):
            cube, inside = result.reshape(before, length, -1), layer.reshape(before, length, -1)[:, :-1]
            cube[:, 1:] += inside
            self._combine(cube[:, :-1], inside, out=cube[:, :-1])
        return result

    def column_squares(self, row_weights: Weights | None = None) -> Array:
        """Not cached, like `row_squares`: each is one pass, and would hold copies of the image."""
        if isinstance(row_weights, np.ndarray):
            return Neighbours(self.grid).adjoint(row_weights)
        weight = 1.0 if row_weights is None else row_weights
        degrees = (weight * Neighbours((length,)).adjoint(np.ones(length)) for length in self.grid)
        return reduce(np.add.outer, degrees).reshape(-1)

    def row_squares(self, column_weights: Weights | None = None) -> Array:
        return Neighbours(self.grid).apply(spread(column_weights, self.shape[1]))

    def matrix(self) -> Matrix:
        """Written row by row, since sorting triplets would take dozens of copies of the image."""
        require_room(self.shape, int(self.entries))
        index = np.int32 if 2 * self.shape[0] < 2**31 else np.int64
        columns, ends, done = np.empty((int(self.entries) // 2, 2), index), np.zeros(self.shape[0] + 1, index), 0
        for counts, axis in zip(ends[1:].reshape(len(self._axes), -1), self._axes, strict=True):
            counts.reshape(axis)[:, :-1] = 2
            inside = np.flatnonzero(counts)
            pairs, done = columns[done : done + inside.size], done + inside.size
            pairs[:, 0], pairs[:, 1] = inside, inside + axis.after
        values = np.tile([self._combine(0.0, 1.0), 1.0], done)
        return sp.csr_array((values, columns.reshape(-1), ends.cumsum(out=ends)), shape=self.shape)

    def triplets(self) -> Triplets:
        pieces = []
        for at, axis in enumerate(self._axes):
            inside = np.arange(self.shape[1]).reshape(axis)[:, :-1].reshape(-1)
            rows, ones = inside + at * self.shape[1], np.ones(len(inside))
            pieces += [(rows, inside, self._combine(0.0, ones)), (rows, inside + axis.after, ones)]
        return join_triplets(pieces)

    def ratio_to(self, other: Any) -> float | None:
        return 1.0 if self._axes == other._axes else None


@register
class ImageGradient(Neighbours):
    """Forward differences along every axis of a grid, zero at the far edge, as a (ndim, *grid) array."""

    _combine = np.subtract

    def __init__(self, grid: Shape) -> None:
        super().__init__(grid)
        self._is_compiled = len(grid) == 2 and min(grid) > 1 and self.shape[1] >= COMPILED_FROM

    def adjoint(self, y: Array) -> Array:
        if not self._is_compiled or y.ndim > 1:
            return super().adjoint(y)
        result, field = np.empty(self.grid), np.ascontiguousarray(y).reshape(2, *self.grid)
        rows, columns = self.grid
        in_slabs(lambda part: plane_divergence(field, part.start, result[part]), rows, 6.0 * columns, columns)
        return result.reshape(-1)

    def adjoint_by_rows(self, y: Array) -> Callable[[slice], Array]:
        if not self._is_compiled:
            return super().adjoint_by_rows(y)
        field, columns = np.ascontiguousarray(y).reshape(2, *self.grid), self.grid[1]

        def entries(part: slice) -> Array:
            first, skipped = divmod(part.start, columns)
            lines = np.empty((math.ceil(part.stop / columns) - first, columns))
            plane_divergence(field, first, lines)
            return lines.reshape(-1)[skipped : skipped + part.stop - part.start]

        return entries

    def describe(self) -> str:
        return f"gradient on a {'x'.join(map(str, self.grid))} grid"

    def exact_norm(self) -> float:
        return math.hypot(*map(_path_norm, self.grid))

    def entrywise(self, function: np.ufunc) -> Operator:
        return Neighbours(self.grid)

    def differences(self) -> None:
        return None

    @cached_property
    def _long_axes(self) -> list[Axis]:
        return [axis for axis in self._axes if axis.length > 1]

    @property
    def _eigenvalues(self) -> Array:
        return sum((axis.spread(_path_eigenvalues(axis.length)) for axis in self._long_axes), np.zeros(self.shape[1]))

    def spectrum(self, row_weights: Weights = 1.0) -> Spectrum | None:
        if is_array(row_weights):
            return None
        return Spectrum(dict.fromkeys(self._long_axes, "DCT"), row_weights * self._eigenvalues)

    def kronecker_terms(self) -> list[KroneckerTerm]:
        return [KroneckerTerm(1.0, {axis: Difference(axis.length)}) for axis in self._long_axes]


def difference(shape: Shape, axis: int = 0, order: int = 1) -> Operator:
    """np.diff along one axis."""
    before, length, after = Axis.of(shape, axis)
    if order == 0:
        return identity(before * length * after)
    step = Difference(length, order) if order < length else Zero(0, length)
    return along_axis(step, before, after)


def cumulative_sum(shape: Shape, axis: int = 0) -> Operator:
    """np.cumsum along one axis."""
    before, length, after = Axis.of(shape, axis)
    return along_axis(CumulativeSum(length) if length > 1 else identity(length), before, after)


def image_gradient(shape: Shape) -> Operator:
    """Forward differences along every axis, zero at the far edge."""
    size = math.prod(shape)
    return ImageGradient(tuple(map(int, shape))) if size > 1 else Zero(len(shape) * size, size)
