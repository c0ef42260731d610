"""Fourier and cosine transforms, and the circular convolution that the first makes diagonal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Shape, Weights
from compose.kernels.threads import thread_count
from compose.operators.base import CALL_COST, Operator, register
from compose.operators.complex import as_complex, real_form
from compose.operators.explicit import stored
from compose.operators.matrices import require_room, simplest
from compose.operators.structure import Axis, Spectrum


def fft() -> Any:
    """scipy.fft, which is slow to import."""
    import scipy.fft

    return scipy.fft


def transform_cost(size: float, length: float) -> float:
    """The cost of real transforms of `size` entries in all, each over `length` of them."""
    return 10 * CALL_COST + size * (5 + 0.6 * math.log2(max(length, 2)))


def workers(cost: float) -> int:
    """The threads for a transform. SciPy shares whole lines out among them, which leaves the rounding as it is."""
    return thread_count(cost / 2)


def staggered(x: Array) -> Array:
    """A copy to transform in place. Rows a power of two apart would all fall into the same few cache sets."""
    spare = 8 if x.ndim > 1 and x.shape[-1] % 64 == 0 else 0
    copy = np.empty((*x.shape[:-1], x.shape[-1] + spare))[..., : x.shape[-1]]
    copy[...] = x
    return copy


class Transform(Operator):
    """An isometry that acts along some axes of a grid."""

    is_structured = True

    def __init__(self, grid: Shape, axes: tuple[int, ...], shape: tuple[int, int], inverse: bool = False) -> None:
        self.grid_shape, self.axes, self.shape, self.inverse = grid, axes, shape, inverse
        length = math.prod(grid[axis] for axis in axes)
        self.cost = transform_cost(shape[0], length)
        self.entries = float(shape[0] * length * shape[1] // math.prod(grid))

    def exact_norm(self) -> float:
        return 1.0

    def _written_out(self, function: Any) -> Matrix:
        """The Kronecker product of a one-dimensional transform along each chosen axis."""
        require_room(self.shape, None if self.is_dense else self.entries)
        eye, kron = (np.eye, np.kron) if self.is_dense else (sp.eye_array, partial(sp.kron, format="csr"))
        sides = enumerate(self.grid_shape)
        lines = [function(np.eye(size), axis=0, norm="ortho") if at in self.axes else eye(size) for at, size in sides]
        return reduce(kron, lines, eye(1))

    def _column_squares(self, weights: Array | None) -> Array:
        return np.ones(self.shape[1]) if weights is None else super()._column_squares(weights)

    def spectrum(self, row_weights: Weights = 1.0) -> Spectrum | None:
        return self._weighted(row_weights) if isinstance(row_weights, np.ndarray) else Spectrum({}, row_weights)

    def _weighted(self, row_weights: Array) -> Spectrum | None:
        """A square transform is itself the basis."""
        return Spectrum({Axis(1, self.shape[1], 1): self}, row_weights)

    def _in_basis(self, basis: str, values: Array) -> Spectrum:
        bases: dict[Axis, str | Operator] = {}
        for axis in range(values.ndim):
            if (values != values.take([0], axis)).any():
                bases[Axis.of(values.shape, axis)] = basis if axis in self.axes else "standard"
        return Spectrum(bases, simplest(values))

    def ratio_to(self, other: Any) -> float | None:
        return (
            1.0 if (self.grid_shape, self.axes, self.inverse) == (other.grid_shape, other.axes, other.inverse) else None
        )


@register
class Cosine(Transform):
    """The orthonormal DCT-II, or its inverse."""

    takes_blocks = True

    def __init__(self, grid: Shape, axes: tuple[int, ...], inverse: bool = False) -> None:
        super().__init__(grid, axes, (math.prod(grid), math.prod(grid)), inverse)

    def apply(self, x: Array) -> Array:
        return self._transform(fft().idctn if self.inverse else fft().dctn, x)

    def adjoint(self, y: Array) -> Array:
        return self._transform(fft().dctn if self.inverse else fft().idctn, y)

    def _transform(self, function: Any, x: Array) -> Array:
        work = staggered(x.reshape(*self.grid_shape, *x.shape[1:]))
        threads = workers(self.cost)
        return function(work, axes=self.axes, norm="ortho", overwrite_x=True, workers=threads).reshape(x.shape)

    def describe(self) -> str:
        return "inverse " * self.inverse + "cosine transform"

    def matrix(self) -> Matrix:
        return stored(self._written_out(fft().idct if self.inverse else fft().dct)).matrix()

    def _weighted(self, row_weights: Array) -> Spectrum | None:
        if self.inverse:
            return super()._weighted(row_weights)
        return self._in_basis("DCT", row_weights.reshape(self.grid_shape))


@register
class Fourier(Transform):
    """The orthonormal discrete Fourier transform of a real or complex array, or its inverse. Its values are complex."""

    def __init__(self, grid: Shape, axes: tuple[int, ...], is_complex: bool, inverse: bool = False) -> None:
        size = math.prod(grid)
        super().__init__(grid, axes, (2 * size, 2 * size if is_complex else size), inverse)
        self.is_complex = is_complex

    def apply(self, x: Array) -> Array:
        values = as_complex(x) if self.is_complex else x
        function = fft().ifftn if self.inverse else fft().fftn
        waves = function(values.reshape(self.grid_shape), axes=self.axes, norm="ortho", workers=workers(self.cost))
        return waves.reshape(-1).view(float)

    def adjoint(self, y: Array) -> Array:
        values = as_complex(y).reshape(self.grid_shape)
        function = fft().fftn if self.inverse else fft().ifftn
        image = function(values, axes=self.axes, norm="ortho", workers=workers(self.cost)).reshape(-1)
        return image.view(float) if self.is_complex else image.real.copy()

    def describe(self) -> str:
        return "inverse " * self.inverse + "Fourier transform"

    def matrix(self) -> Matrix:
        function = fft().ifft if self.inverse else fft().fft
        return real_form(self._written_out(function))[:, :: 1 if self.is_complex else 2]

    def _weighted(self, row_weights: Array) -> Spectrum | None:
        if self.is_complex:
            return super()._weighted(row_weights)
        if (row_weights[::2] != row_weights[1::2]).any():
            return None
        # A real array has the same energy at opposite frequencies, so they share their weights.
        weights = row_weights[::2].reshape(self.grid_shape)
        return self._in_basis("FFT", (weights + np.roll(np.flip(weights, self.axes), 1, self.axes)) / 2)


@register
class Circulant(Operator):
    """Circular convolution with a kernel as large as the grid, whose origin is its first entry."""

    takes_blocks = True

    def __init__(self, kernel: Array) -> None:
        self.kernel = kernel
        self.shape = (kernel.size, kernel.size)
        self.cost = 2 * transform_cost(kernel.size, kernel.size)

    @cached_property
    def _responses(self) -> tuple[Array, Array]:
        response = fft().rfftn(self.kernel)
        return response, response.conj()

    def _filter(self, response: Array, x: Array) -> Array:
        grid, axes, threads = self.kernel.shape, range(self.kernel.ndim), workers(self.cost / 2)
        waves = fft().rfftn(x.reshape(*grid, *x.shape[1:]), axes=axes, workers=threads)
        waves *= response if x.ndim == 1 else response[..., None]
        return fft().irfftn(waves, grid, axes=axes, overwrite_x=True, workers=threads).reshape(x.shape)

    def apply(self, x: Array) -> Array:
        return self._filter(self._responses[0], x)

    def adjoint(self, y: Array) -> Array:
        return self._filter(self._responses[1], y)


def _chosen(shape: Shape, axes: Sequence[int] | int | None) -> tuple[Shape, tuple[int, ...]]:
    grid = tuple(map(int, shape)) or (1,)
    chosen = range(len(grid)) if axes is None or not shape else np.atleast_1d(axes)
    return grid, tuple(sorted({int(axis) % len(grid) for axis in chosen}))


def fourier(
    shape: Shape, axes: Sequence[int] | int | None = None, is_complex: bool = False, inverse: bool = False
) -> Operator:
    """The orthonormal Fourier transform along the axes (default: all). `is_complex` describes the input."""
    return Fourier(*_chosen(shape, axes), is_complex, inverse)


def cosine(shape: Shape, axes: Sequence[int] | int | None = None, inverse: bool = False) -> Operator:
    """The orthonormal DCT-II along the axes (default: all)."""
    return Cosine(*_chosen(shape, axes), inverse)
