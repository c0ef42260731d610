"""Linear maps of signals and images, which keep their fast forms."""

from typing import Any

import numpy as np

from compose import operators as ops
from compose.errors import DataError, DCPError, ShapeError
from compose.expressions import Alias, Expression, algebra, arrange, data, short
from compose.expressions.base import Axis, refuse_logistic
from compose.expressions.linear import Convolution, Map
from compose.expressions.notation import call
from compose.language.arguments import operand, whole_number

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


def fft(x: Any, axis: Axis = None) -> Expression:
    """The orthonormal discrete Fourier transform, over all axes unless some are given."""
    x = _signal(x, "fft")
    operator = ops.fourier(x.shape, arrange.axes_of(x, axis), x.is_complex)
    return Map(x, operator, x.shape, call("fft", axis=axis), increasing=False, is_complex=True)


def dct(x: Any, axis: Axis = None) -> Expression:
    """The orthonormal discrete cosine transform of type II, over all axes unless some are given."""
    x = _signal(x, "dct")
    operator = algebra.on_pairs(ops.cosine(x.shape, arrange.axes_of(x, axis)), x)
    return Map(x, operator, x.shape, call("dct", axis=axis), increasing=False)
