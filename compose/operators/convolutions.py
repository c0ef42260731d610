"""Convolution on a grid of any dimension, applied in whichever way is cheapest."""

from __future__ import annotations

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np

from compose.arrays import EPSILON, Array, Matrix, Shape, Weights
from compose.errors import DataError, ShapeError
from compose.operators.axes import along_axis
from compose.operators.base import CALL_COST, Operator, register
from compose.operators.explicit import Sparse
from compose.operators.matrices import from_triplets, is_array, proportion, require_room
from compose.operators.products import Chain, product_of
from compose.operators.select import Select, Zero, diagonal
from compose.operators.structure import Axis, Spectrum
from compose.operators.transforms import Circulant, cosine, fft, transform_cost

MODES = ("full", "same", "valid", "wrap", "reflect")
#: The most entries that a convolution writes out in order to be applied as a sparse matrix.
MOST_STORED = 2e7


def convolution_shape(kernel_shape: Shape, shape: Shape, mode: str) -> Shape:
    """The shape of the result; raises if the kernel, the array and the mode do not go together."""
    if mode not in MODES:
        raise DataError(f"A convolution's mode is one of {', '.join(map(repr, MODES))}, not {mode!r}.")
    if len(kernel_shape) != len(shape) or not shape:
        raise ShapeError(
            f"A kernel of shape {kernel_shape} cannot be convolved with an array of shape {shape}: they need the same "
            "number of axes, at least one. Give the kernel length 1 along an axis to leave that axis alone."
        )
    gaps = [length - taps for taps, length in zip(kernel_shape, shape, strict=True)]
    if mode == "valid" and min(gaps) < 0 < max(gaps):
        raise ShapeError(
            f'In mode "valid" one of the kernel {kernel_shape} and the array {shape} must be at least as long as the '
            'other along every axis. Use mode "full" or "same".'
        )
    if mode == "full":
        return tuple(length + taps - 1 for taps, length in zip(kernel_shape, shape, strict=True))
    return tuple(abs(gap) + 1 for gap in gaps) if mode == "valid" else tuple(shape)


@register
class Convolution(Operator):
    """y[i] = Σ kernel[j] x[i + offset - j], where the mode sets the offset and extends x past its edges."""

    takes_blocks = True
    is_structured = True

    def __init__(self, kernel: Array, shape: Shape, mode: str) -> None:
        self.kernel, self.input_shape, self.mode = kernel, shape, mode
        self.output_shape = convolution_shape(kernel.shape, shape, mode)
        self.shape = (math.prod(self.output_shape), math.prod(shape))
        self._products = float(min(self.shape) * np.count_nonzero(kernel))
        self.entries = min(self._products, float(self.shape[0] * self.shape[1]))

    def _offset(self, axis: int) -> int:
        taps, length = self.kernel.shape[axis], self.input_shape[axis]
        return {"full": 0, "same": (taps - 1) // 2, "valid": min(taps, length) - 1}.get(self.mode, taps // 2)

    def _extension(self, padded: Shape) -> tuple[Array, Array]:
        """For a grid whose entry i + taps - 1 - j is x[i + offset - j]: flat places in x, and which are not zeros."""
        index, inside = np.zeros((), dtype=np.intp), np.ones((), dtype=bool)
        for axis, length in enumerate(self.input_shape):
            places = np.arange(padded[axis]) + self._offset(axis) - self.kernel.shape[axis] + 1
            if self.mode == "reflect":
                places = np.minimum(places % (2 * length), (-1 - places) % (2 * length))
            is_read = ((places >= 0) & (places < length)) | (self.mode == "wrap")
            index, inside = index[..., None] * length + places % length, inside[..., None] & is_read
        return index, inside

    @property
    def _padded_shape(self) -> Shape:
        return tuple(length + taps - 1 for length, taps in zip(self.output_shape, self.kernel.shape, strict=True))

    def kernel_gradient(self, x: Array, y: Array) -> Array:
        """The gradient of <y, apply(x)> in the flat kernel."""
        from scipy.signal import correlate

        index, inside = self._extension(self._padded_shape)
        return np.flip(correlate(x[index] * inside, y.reshape(self.output_shape), "valid")).ravel()

    def matrix(self) -> Matrix:
        is_short = self.shape[1] < np.count_nonzero(self.kernel) and self.mode in ("full", "valid")
        return self._shifted_kernels() if is_short else self._gathered_taps()

    def _shifted_kernels(self) -> Array:
        """The matrix a column at a time, where most taps of a row fall outside the array."""
        require_room(self.shape)
        padded = np.pad(self.kernel, [(length - 1, length - 1) for length in self.input_shape])
        windows = np.lib.stride_tricks.sliding_window_view(padded, self.input_shape)
        kept = (slice(self._offset(axis), self._offset(axis) + rows) for axis, rows in enumerate(self.output_shape))
        return windows[tuple(kept)].reshape(self.shape)[:, ::-1].copy()

    def _gathered_taps(self) -> Matrix:
        require_room(self.shape, self.shape[0] * int(np.count_nonzero(self.kernel)))
        padded = self._padded_shape
        index, inside = (array.reshape(-1) for array in self._extension(padded))
        flipped = np.flip(self.kernel)
        taps = np.nonzero(flipped)
        places = _corner(padded, self.output_shape)[:, None] + np.ravel_multi_index(taps, padded)
        rows, tap = np.nonzero(inside[places])
        return from_triplets((rows, index[places[rows, tap]], flipped[taps][tap]), self.shape, self.is_dense)

    @cached_property
    def _lines(self) -> list[Array] | None:
        """One kernel for each axis, if this one is their outer product."""
        if self.kernel.ndim == 1:
            return None
        peak: Any = np.unravel_index(np.abs(self.kernel).argmax(), self.kernel.shape)
        lines = [self.kernel[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(self.kernel.ndim)]
        lines[1:] = [line / self.kernel[peak] for line in lines[1:]]
        return lines if _agree(reduce(np.multiply.outer, lines), self.kernel) else None

    @cached_property
    def _direct_cost(self) -> float:
        return 4 * (CALL_COST + self._products) if self._products <= MOST_STORED else math.inf

    @cached_property
    def _fourier_cost(self) -> float:
        size = math.prod(self._padded_shape)
        return 2 * transform_cost(size, size) + 16.0 * size

    @cached_property
    def _by_axis(self) -> Operator | None:
        if self._lines is None:
            return None
        steps: list[Operator] = []
        for axis, line in enumerate(self._lines):
            if axis == 0 or len(line) > 1:
                step = Convolution(line, (self.input_shape[axis],), self.mode)
                before, after = math.prod(self.output_shape[:axis]), math.prod(self.input_shape[axis + 1 :])
                steps.insert(0, along_axis(step, before, after))
        return product_of(tuple(steps))

    @cached_property
    def cost(self) -> float:
        return min(self._direct_cost, self._fourier_cost, self._by_axis.cost if self._by_axis else math.inf)

    @cached_property
    def _engine(self) -> Operator:
        if self.cost == self._direct_cost:
            return Sparse(self.matrix())
        if self._by_axis and self.cost == self._by_axis.cost:
            return self._by_axis
        if self.mode == "wrap":
            return Circulant(self._wrapped_kernel)
        is_fast = all(fft().next_fast_len(side) == side for side in self.input_shape)
        if is_fast and (response := self._cosine_response()) is not None:
            basis = cosine(self.input_shape)
            return Chain((basis.transposed, diagonal(response), basis))
        padded = tuple(fft().next_fast_len(length, real=True) for length in self._padded_shape)
        kernel = np.zeros(padded)
        kernel[tuple(map(slice, self.kernel.shape))] = self.kernel
        index, inside = self._extension(padded)
        start = np.ravel_multi_index(tuple(taps - 1 for taps in self.kernel.shape), padded)
        crop = Select(_corner(padded, self.output_shape) + start, 1.0, kernel.size)
        return Chain((crop, Circulant(kernel), Select(index, inside, self.shape[1])))

    @property
    def _wrapped_kernel(self) -> Array:
        sides = zip(self.kernel.shape, self.input_shape, strict=True)
        places = np.ix_(*((np.arange(taps) - taps // 2) % length for taps, length in sides))
        wrapped = np.zeros(self.input_shape)
        np.add.at(wrapped, places, self.kernel)
        return wrapped

    def apply(self, x: Array) -> Array:
        return self._engine.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self._engine.adjoint(y)

    def describe(self) -> str:
        return f"convolution with a {'x'.join(map(str, self.kernel.shape))} kernel"

    def norm_bound(self) -> float:
        if (exact := self.exact_norm()) is not None:
            return exact
        if self.mode != "reflect":
            return float(np.abs(self.kernel).sum())
        sizes = Convolution(np.abs(self.kernel), self.input_shape, self.mode)
        return math.sqrt(sizes.kernel.sum() * sizes.adjoint(np.ones(self.shape[0])).max())

    def entrywise(self, function: np.ufunc) -> Operator | None:
        # Where an edge folds several taps onto one entry this is only an estimate, which large grids settle for.
        if self.mode in ("wrap", "reflect") and self.entries <= 1e5:
            return None
        return Convolution(function(self.kernel), self.input_shape, self.mode)

    def _cosine_response(self) -> Array | None:
        """The eigenvalues of a symmetric kernel with reflecting edges, whose eigenvectors are the DCT's."""
        response = np.pad(self.kernel, [(0, 1 - taps % 2) for taps in self.kernel.shape])
        if self.mode != "reflect" or not all(
            _agree(np.flip(response, axis), response) for axis in range(response.ndim)
        ):
            return None
        for taps, length in zip(response.shape, self.input_shape, strict=True):
            angles = np.outer(np.arange(taps) - taps // 2, np.arange(length) * (math.pi / length))
            response = np.tensordot(response, np.cos(angles), (0, 0))
        return response

    @cached_property
    def _spectrum(self) -> Spectrum | None:
        wraps = self.mode == "wrap"
        basis, response = (
            ("FFT", np.abs(fft().fftn(self._wrapped_kernel))) if wraps else ("DCT", self._cosine_response())
        )
        if response is None:
            return None
        sides = enumerate(zip(self.kernel.shape, self.input_shape, strict=True))
        axes = [Axis.of(self.input_shape, axis) for axis, side in sides if min(side) > 1]
        values = np.square(response).reshape(-1)
        return Spectrum(dict.fromkeys(axes, basis), values if axes else float(values[0]))

    def spectrum(self, row_weights: Weights = 1.0) -> Spectrum | None:
        if is_array(row_weights) or self._spectrum is None:
            return None
        return Spectrum(self._spectrum.bases, row_weights * self._spectrum.values)

    def ratio_to(self, other: Any) -> float | None:
        alike = (self.kernel.shape, self.input_shape, self.mode) == (other.kernel.shape, other.input_shape, other.mode)
        return proportion(self.kernel, other.kernel) if alike else None


def _agree(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() <= 16 * EPSILON * np.abs(b).max())


def _corner(grid: Shape, shape: Shape) -> Array:
    """The flat places of the block of this shape at the start of a grid."""
    return np.arange(math.prod(grid)).reshape(grid)[tuple(map(slice, shape))].reshape(-1)


def convolution(kernel: Array, shape: Shape, mode: str = "full") -> Operator:
    """scipy.signal.convolve(x, kernel, mode), or scipy.ndimage.convolve for the modes "wrap" and "reflect"."""
    operator = Convolution(np.array(kernel, dtype=float), tuple(map(int, shape)), mode)
    return operator if operator.entries else Zero(*operator.shape)
