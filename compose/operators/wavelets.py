"""Orthonormal wavelet transforms with periodic ends. PyWavelets gives the filters and the layout of the result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Shape
from compose.errors import DataError, import_extra
from compose.operators.axes import along
from compose.operators.base import CALL_COST, Operator, register
from compose.operators.matrices import Triplets, from_triplets, join_triplets, require_room, with_values
from compose.operators.structure import Axis
from compose.operators.transforms import Transform

#: A filter that is further than this from orthonormal is not so by design. The tabulated symlets are off by 1e-11.
TABLE_ERROR = 1e-9

#: A matrix for each axis that is transformed.
Factors = dict[int, Matrix]


def wavelet_filters(name: str) -> Array:
    """The low-pass and the high-pass filter, orthonormal to rounding."""
    pywt = import_extra("pywt", "wavelets", "wavelet")
    choices = 'Use "haar", or one of the families db, sym and coif, such as "db4".'
    if not isinstance(name, str) or name.lower() not in pywt.wavelist(kind="discrete"):
        raise DataError(f"PyWavelets has no discrete wavelet called {name!r:.40}. {choices}")
    low, high = np.array(pywt.Wavelet(name).filter_bank[:2])
    taps, signs = len(low), np.sign(high * low[::-1])
    shifts = np.array([np.eye(taps, k=k) + np.eye(taps, k=-k) for k in range(0, taps, 2)])
    defect = shifts @ low @ low / 2 - np.eye(taps // 2)[0]
    if max(np.abs(defect).max(), np.abs(high - signs * low[::-1]).max()) > TABLE_ERROR:
        raise DataError(f"The wavelet {name!r} is not orthonormal. {choices}")
    # Methods and proofs take the transpose for the inverse, so a Newton step supplies the digits that the table lacks.
    low = low - np.linalg.lstsq(shifts @ low, defect, rcond=1e-4)[0]
    return np.array([low, signs * low[::-1]])


def _one_level(filters: Array, length: int) -> Matrix:
    """The averages of a periodic signal, followed by its details."""
    taps, rows = filters.shape[1], np.arange(length)
    columns = (2 * rows[:, None] + taps // 2 - np.arange(taps)) % length
    values = np.repeat(filters, length // 2, axis=0)
    return from_triplets((np.repeat(rows, taps), columns.ravel(), values.ravel()), (length, length))


def _separable(factors: Factors, x: Array, transposed: bool = False) -> Array:
    for axis, factor in factors.items():
        image = along((factor.T if transposed else factor).__matmul__, x.reshape(-1), Axis.of(x.shape, axis))
        x = image.reshape(*x.shape[:axis], -1, *x.shape[axis + 1 :])
    return x


def _corner(factors: Factors) -> tuple[slice, ...]:
    """Where a level puts its coefficients. The next one replaces the averages among them."""
    return tuple(slice(factors[axis].shape[0] if axis in factors else None) for axis in range(max(factors) + 1))


@register
class Bands(Operator):
    """Levels that each take the whole grid to their corner of it: a wavelet transform with its entries in view."""

    takes_blocks = True

    def __init__(self, grid: Shape, levels: list[Factors]) -> None:
        self.grid_shape, self.levels = grid, levels
        self.shape = (math.prod(grid), math.prod(grid))
        self.entries = sum(self.shape[0] * math.prod(M.nnz / M.shape[1] for M in each.values()) for each in levels)

    @cached_property
    def _level_of(self) -> Array:
        found = np.zeros(self.grid_shape, np.int8)
        for level, factors in enumerate(self.levels):
            found[_corner(factors)] = level
        return found

    def apply(self, x: Array) -> Array:
        values = x.reshape(*self.grid_shape, *x.shape[1:])
        result = np.empty(values.shape)
        for factors in self.levels:
            result[_corner(factors)] = _separable(factors, values)
        return result.reshape(x.shape)

    def adjoint(self, y: Array) -> Array:
        rest, result = np.array(y, order="C").reshape(*self.grid_shape, *y.shape[1:]), np.zeros(y.shape)
        for factors in reversed(self.levels):
            result += _separable(factors, rest[_corner(factors)], transposed=True).reshape(y.shape)
            rest[_corner(factors)] = 0.0
        return result

    def matrix(self) -> Matrix:
        return from_triplets(self.triplets(), self.shape)

    def triplets(self) -> Triplets:
        require_room(self.shape, self.entries)
        places, pieces = np.arange(self.shape[0]).reshape(self.grid_shape), []
        for level, factors in enumerate(self.levels):
            lines = [factors.get(axis, sp.eye_array(side)) for axis, side in enumerate(self.grid_shape)]
            whole = sp.coo_array(reduce(partial(sp.kron, format="coo"), lines))
            rows = places[_corner(factors)].ravel()[whole.row]
            kept = self._level_of.ravel()[rows] == level
            pieces.append((rows[kept], whole.col[kept], whole.data[kept]))
        return join_triplets(pieces)

    def entrywise(self, function: np.ufunc) -> Operator:
        changed = [{axis: with_values(M, function(M.data)) for axis, M in each.items()} for each in self.levels]
        return Bands(self.grid_shape, changed)


@register
class Wavelet(Transform):
    """Mallat's pyramid: each level splits the averages of the last, along every chosen axis."""

    takes_blocks = True

    def __init__(self, grid: Shape, axes: tuple[int, ...], filters: Array, levels: int) -> None:
        size, taps = math.prod(grid), filters.shape[1]
        super().__init__(grid, axes, (size, size))
        self.filters = filters
        self.steps = [{axis: _one_level(filters, grid[axis] >> level) for axis in axes} for level in range(levels)]
        counts = size / 2.0 ** (len(axes) * np.arange(levels))
        self.cost = len(axes) * (8 * CALL_COST * levels + (8.0 + 2 * taps) * counts.sum())
        reaches = [(taps - 1) * (2 ** (level + 1) - 1) + 1 for level in range(levels)]
        lengths = np.array([math.prod(min(reach, grid[axis]) for axis in axes) for reach in reaches], dtype=float)
        rows = counts - np.append(counts[1:], 0)
        self.entries, self.row_products = float(rows @ lengths), float(rows @ lengths**2)

    def apply(self, x: Array) -> Array:
        return self._pyramid(x, transposed=False)

    def adjoint(self, y: Array) -> Array:
        return self._pyramid(y, transposed=True)

    def _pyramid(self, x: Array, transposed: bool) -> Array:
        work = np.array(x, dtype=float, order="C").reshape(*self.grid_shape, *x.shape[1:])
        for factors in reversed(self.steps) if transposed else self.steps:
            work[_corner(factors)] = _separable(factors, work[_corner(factors)], transposed)
        return work.reshape(x.shape)

    def describe(self) -> str:
        return "wavelet transform"

    @cached_property
    def _bands(self) -> Bands:
        levels = self.steps[:1]
        for step in self.steps[1:]:
            levels.append({axis: M @ levels[-1][axis][: M.shape[1]] for axis, M in step.items()})
        return Bands(self.grid_shape, levels)

    def matrix(self) -> Matrix:
        return self._bands.matrix()

    def entrywise(self, function: np.ufunc) -> Operator:
        return self._bands.entrywise(function)

    def ratio_to(self, other: Any) -> float | None:
        is_alike = len(self.steps) == len(other.steps) and np.array_equal(self.filters, other.filters)
        return super().ratio_to(other) if is_alike else None


def wavelet(shape: Shape, axes: Sequence[int], name: str, levels: int) -> Operator:
    """The transform along the axes, whose lengths must be multiples of 2**levels."""
    return Wavelet(shape, tuple(axes), wavelet_filters(name), levels)
