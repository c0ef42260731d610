"""Linear maps of signals and images, which keep their fast forms."""

from typing import Any

import numpy as np

from compose import operators as ops
from compose.errors import DataError, DCPError, ShapeError
from compose.expressions import Alias, Expression, algebra, arrange, data, short
from compose.expressions.base import Axis, refuse_logistic
from compose.expressions.constants import dense_value
from compose.expressions.linear import Convolution, Map
from compose.expressions.notation import call
from compose.language.arguments import operand, real_operand, whole_number

_MODES = ("full", "same", "valid", "wrap", "reflect")


def _signal(value: Any, function: str) -> Expression:
    x = operand(value, function)
    if not x.shape:
        refuse_logistic(x, function)
        raise ShapeError(f"{function} needs a vector or an array, but {short(x)} is a scalar.")
    return x


def cumsum(expr: Any, axis: int | None = 0) -> Expression:
    """Running sums along an axis, or over all entries if `axis` is None."""
    x = _signal(expr, "cumsum")
    shape, along = ((x.size,), 0) if axis is None else (x.shape, arrange.one_axis(x, axis))
    notation = call("cumsum", 1, None) if axis is None else call("cumsum", axis=axis or None)
    return Map(x, algebra.on_pairs(ops.cumulative_sum(shape, along), x), shape, notation)


def diff(x: Any, k: int = 1, axis: int = 0) -> Expression:
    """Differences of order k along an axis, which becomes k entries shorter."""
    x = _signal(x, "diff")
    k, along = whole_number(k, "the order of diff", 0), arrange.one_axis(x, axis)
    notation = call("diff", 1, *([] if k == 1 else [k]), axis=axis or None)
    if k >= x.shape[along]:
        raise ShapeError(
            f"diff of order {k} leaves nothing of {short(x)}, of shape {x.shape}, along axis {along}. "
            "Check the axis, which is 0 unless given."
        )
    if k == 0:
        return arrange.viewed(x, x.shape, notation)
    shape = (*x.shape[:along], x.shape[along] - k, *x.shape[along + 1 :])
    return Map(x, algebra.on_pairs(ops.difference(x.shape, along, k), x), shape, notation, increasing=False)


def gradient(x: Any) -> Expression:
    """Forward differences along every axis, zero at the far edge, with shape `(x.ndim, *x.shape)`."""
    x = _signal(x, "gradient")
    operator = algebra.on_pairs(ops.image_gradient(x.shape), x)
    return Map(x, operator, (x.ndim, *x.shape), call("gradient"), increasing=False)


def convolve(kernel: Any, x: Any, mode: str = "full") -> Expression:
    """The convolution with a constant kernel, in any number of dimensions.

    "full", "same" and "valid" pad x with zeros, as `scipy.signal.convolve(x, kernel)` does; "wrap" and "reflect"
    keep its shape and extend it as `scipy.ndimage.convolve` does.
    """
    if not isinstance(mode, str) or mode not in _MODES:
        raise DataError(f"The mode of convolve must be one of {', '.join(map(repr, _MODES))}, not {mode!r:.40}.")
    typed = operand(kernel, "convolve"), operand(x, "convolve")
    algebra.require_constant_factor(*typed, "convolve(%s, %s)")
    kernel, x = (each if each.shape else arrange.viewed(each, (1,)) for each in typed)
    if not kernel.is_constant():
        if mode != "full":
            raise DCPError(f"The kernel {short(kernel)} holds a variable. Give the constant array first.")
        kernel, x = x, kernel
    if kernel.ndim != x.ndim or (mode == "valid" and np.greater(kernel.shape, x.shape).any()):
        raise ShapeError(
            f"A kernel of shape {kernel.shape} does not fit {short(x)}, of shape {x.shape}. It needs as many axes "
            '(add one with kernel[None, :]) and, for mode="valid", none longer.'
        )
    shape = tuple(ops.convolution_shape(kernel.shape, x.shape, mode))
    notation = call("convolve", 2, mode=None if mode == "full" else mode)
    if not kernel.is_complex:
        return Alias(Convolution(kernel, x, shape, notation, mode), notation, typed)
    real, imaginary = (Convolution(part(kernel), x, shape, notation, mode) for part in (arrange.real, arrange.imag))
    return Alias(real + 1j * imaginary, notation, typed)


def hankel(z: Any, block_rows: int, block_columns: int) -> Expression:
    """The matrix whose block (i, j) is block i + j of z, which holds `block_rows + block_columns - 1` side by side."""
    z = _signal(z, "hankel")
    rows, columns = whole_number(block_rows, "block_rows", 1), whole_number(block_columns, "block_columns", 1)
    width, spare = divmod(z.shape[-1], rows + columns - 1)
    if z.ndim > 2 or spare:
        raise ShapeError(
            f"hankel with {rows} block rows and {columns} block columns needs a vector or a matrix of "
            f"{rows + columns - 1} equal blocks side by side, but {short(z)} has shape {z.shape}."
        )
    data.check_fits((rows * z.size // z.shape[-1], columns * width), "hankel")
    first = np.atleast_2d(arrange.positions_of(z))[:, : columns * width]
    positions = np.add.outer(width * np.arange(rows), first).reshape(-1, columns * width)
    return arrange.take(z, positions, call("hankel", 1, rows, columns))


def _fourier(value: Any, axis: Axis, function: str, inverse: bool) -> Expression:
    x = _signal(value, function)
    operator = ops.fourier(x.shape, arrange.axes_of(x, axis), x.is_complex, inverse)
    return Map(x, operator, x.shape, call(function, axis=axis), increasing=False, is_complex=True)


def _cosine(value: Any, axis: Axis, function: str, inverse: bool) -> Expression:
    x = _signal(value, function)
    operator = algebra.on_pairs(ops.cosine(x.shape, arrange.axes_of(x, axis), inverse), x)
    return Map(x, operator, x.shape, call(function, axis=axis), increasing=False)


def fft(x: Any, axis: Axis = None) -> Expression:
    """The orthonormal discrete Fourier transform, over all axes unless some are given."""
    return _fourier(x, axis, "fft", inverse=False)


def ifft(x: Any, axis: Axis = None) -> Expression:
    """The inverse of `fft`."""
    return _fourier(x, axis, "ifft", inverse=True)


def dct(x: Any, axis: Axis = None) -> Expression:
    """The orthonormal discrete cosine transform of type II, over all axes unless some are given."""
    return _cosine(x, axis, "dct", inverse=False)


def idct(x: Any, axis: Axis = None) -> Expression:
    """The inverse of `dct`."""
    return _cosine(x, axis, "idct", inverse=True)


def wavelet(x: Any, name: str, levels: int, axis: Axis = None) -> Expression:
    """The orthonormal wavelet transform with periodic ends, over all axes unless some are given.

    The result has the shape of x: it is PyWavelets' `coeffs_to_array` of `wavedecn(x, name, "periodization", levels)`.
    """
    x = _signal(x, "wavelet")
    levels, axes = whole_number(levels, "the levels of wavelet", 1), arrange.axes_of(x, axis)
    if not axes or not x.size:
        raise ShapeError(f"wavelet has nothing to transform in {short(x)}, of shape {x.shape}, with axis={axis}.")
    halvings, along = min(((x.shape[each] & -x.shape[each]).bit_length() - 1, each) for each in axes)
    if levels > halvings:
        raise ShapeError(
            f"wavelet with levels={levels} needs lengths that are multiples of 2**{levels}, but {short(x)} has shape "
            f"{x.shape}, whose axis {along} allows {halvings} levels. Use fewer, pad the array, or choose the "
            "axes with axis=."
        )
    operator = algebra.on_pairs(ops.wavelet(x.shape, axes, name, levels), x)
    return Map(x, operator, x.shape, call("wavelet", 1, name, levels, axis=axis), increasing=False)


def radon(x: Any, angles: Any, circle: bool = False) -> Expression:
    """The parallel projections of a picture, with one column for each angle in degrees.

    The geometry is that of `skimage.transform.radon` with the same `circle`: the detector spans the picture's diagonal,
    or with `circle=True` its shorter side.
    """
    x, given = _signal(x, "radon"), real_operand(angles, "radon's angles")
    if x.ndim != 2 or not x.size:
        raise ShapeError(
            f"radon needs a picture with two axes, but {short(x)} has shape {x.shape}. Reshape a vector, and project "
            "a volume slice by slice."
        )
    if not given.is_constant() or given.has_parameters:
        raise DataError(f"The angles of radon must be numbers, but {short(given)} holds a variable or a Parameter.")
    if given.ndim > 1 or not given.size:
        raise ShapeError(f"The angles of radon must be a vector of one or more, but they have shape {given.shape}.")
    degrees, circle = np.ravel(dense_value(given)), bool(circle)
    if not np.isfinite(degrees).all():
        raise DataError(f"The angles of radon must be finite, but angle {np.isfinite(degrees).argmin()} is not.")
    shape = (ops.detector_bins(x.shape, circle), degrees.size)
    data.check_fits(shape, "radon")
    operator = algebra.on_pairs(ops.radon(x.shape, degrees, circle), x)
    return Map(x, operator, shape, call("radon", 1, degrees, circle=circle))
