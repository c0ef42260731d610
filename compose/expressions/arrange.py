"""Maps that only move entries: indexing, reshaping, transposing, joining, and the parts of complex numbers."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from compose import operators as ops
from compose.arrays import Array, Shape
from compose.errors import ShapeError
from compose.expressions import data
from compose.expressions.base import Axis, Expression, refuse_logistic
from compose.expressions.constants import Zeros, as_expression
from compose.expressions.linear import Concatenation, Map, multiple_of_identity, selector, spread
from compose.expressions.nonlinear import Alias
from compose.expressions.notation import ATOMIC, Notation, call, latex_text, setting_text, short

_TRANSPOSED = Notation("%s.T", r"{%s}^{\top}", ATOMIC, (ATOMIC,))
_UNSEEN = Notation("%s", "%s", ATOMIC, (ATOMIC,))


class IndexingError(ShapeError, IndexError):
    """An index that does not fit an expression."""


def axes_of(x: Expression, axis: Axis) -> tuple[int, ...]:
    """The axes in increasing order, none negative; all of them for None."""
    if axis is None:
        return tuple(range(x.ndim))
    try:
        return tuple(sorted(normalize_axis_tuple(axis, x.ndim)))
    except (ValueError, TypeError) as error:
        refuse_logistic(x, "an axis")
        raise ShapeError(f"axis={axis!r} does not fit {short(x)}, of shape {x.shape}: {error}.") from None


def one_axis(x: Expression, axis: int) -> int:
    if not isinstance(axis, numbers.Integral):
        raise ShapeError(f"axis must be one integer here, not {axis!r}.")
    return axes_of(x, axis)[0]


def reduced_shape(shape: Shape, axes: tuple[int, ...], keepdims: bool) -> Shape:
    return tuple(1 if axis in axes else n for axis, n in enumerate(shape) if keepdims or axis not in axes)


def require_entries(x: Expression, use: str) -> None:
    if not x.size:
        raise ShapeError(f"{short(x)} is empty, so its {use} has no value. Leave the term out.")


def positions_of(x: Expression) -> Array:
    return np.arange(x.size).reshape(x.shape)


def take(x: Expression, positions: Array, notation: Notation) -> Expression:
    """The entries at flat positions, in the positions' shape; zero where a position is -1."""
    flat = np.ravel(positions)
    if not flat.size:
        return Zeros(np.shape(positions), notation, (x,), (x,))
    first = int(flat[0])
    if first >= 0 and flat[-1] - first == flat.size - 1 and (np.diff(flat) == 1).all():
        operator = selector(range(first, first + flat.size), x)
    elif flat.min() < 0:
        operator = selector(np.maximum(flat, 0), x, (flat >= 0).astype(float))
    else:
        operator = selector(flat, x)
    return Map(x, operator, np.shape(positions), notation)


def _is_basic(entry: Any) -> bool:
    return entry is None or entry is Ellipsis or type(entry) in (int, slice) or isinstance(entry, np.integer)


@functools.lru_cache(maxsize=256)
def _blank(shape: Shape) -> Array:
    """An array that takes no memory, on which NumPy works out the shape of a selection."""
    return np.broadcast_to(False, shape)


def _basic_positions(shape: Shape, key: tuple[Any, ...]) -> tuple[Array | range, Shape]:
    """Slices and single indices, at a cost that depends on the result alone."""
    result = _blank(shape)[key].shape
    entries = [entry for entry in key if entry is not None]
    gap = entries.index(Ellipsis) if Ellipsis in entries else len(entries)
    entries[gap : gap + 1] = [slice(None)] * (len(shape) - sum(entry is not Ellipsis for entry in entries))
    runs: list[tuple[int, int]] = []
    start, stride = 0, 1
    for entry, length in zip(entries[::-1], shape[::-1], strict=True):
        picked = range(length)[entry]
        start += stride * (picked.start if isinstance(picked, range) else picked)
        if isinstance(picked, range) and len(picked) > 1:
            step = stride * picked.step
            if runs and step == runs[-1][0] * runs[-1][1]:
                runs[-1] = (runs[-1][0] * len(picked), runs[-1][1])
            else:
                runs.append((len(picked), step))
        stride *= length
    count, step = runs[0] if runs else (1, 1)
    if len(runs) <= 1 and step > 0:
        return range(start, start + (count - 1) * step + 1, step), result
    positions = np.array(start)
    for count, step in runs:
        positions = np.add.outer(step * np.arange(count), positions)
    return positions.ravel(), result


def _advanced_positions(shape: Shape, key: tuple[Any, ...]) -> Array:
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    grids = np.ix_(*(stride * np.arange(length) for stride, length in zip(strides, shape, strict=True)))
    start = np.broadcast_to(0, shape)[key]
    return np.asarray(sum((np.broadcast_to(grid, shape)[key] for grid in grids), start))


def index(x: Expression, key: Any) -> Expression:
    key = key if isinstance(key, tuple) else (key,)
    if any(isinstance(entry, Expression) for entry in key):
        raise IndexingError(f"An index of {short(x)} is an expression. Indices must be fixed integers or masks.")
    text = "[" + ", ".join(map(setting_text, key)) + "]"
    notation = Notation("%s" + text, "{%s}_{" + latex_text(text[1:-1]) + "}", ATOMIC, (ATOMIC,))
    try:
        if all(map(_is_basic, key)):
            positions, shape = _basic_positions(x.shape, key)
            if 0 not in shape:
                return Map(x, selector(positions, x), shape, notation)
        else:
            return take(x, _advanced_positions(x.shape, key), notation)
    except (IndexError, TypeError, ValueError) as error:
        refuse_logistic(x, "indexing")
        raise IndexingError(f"The index {text} does not fit {short(x)}, of shape {x.shape}: {error}.") from None
    raise IndexingError(f"The index {text} leaves {short(x)}, of shape {x.shape}, empty. Leave the term out.")


def viewed(x: Expression, shape: Shape, notation: Notation = _UNSEEN) -> Expression:
    """The same entries in another shape."""
    return Map(x, multiple_of_identity(x.width), shape, notation)


def _reshaped(x: Expression, shape: Any, order: str | None, notation: Notation) -> Expression:
    if order not in ("C", "F", None):
        raise ShapeError(f"order must be 'C' or 'F', not {order!r}.")
    try:
        shape = _blank((x.size,)).reshape(shape).shape
    except (ValueError, TypeError):
        refuse_logistic(x, "reshaping")
        raise ShapeError(f"{short(x)} has {x.size} entries, which do not fill the shape {shape}.") from None
    if order == "F":
        return take(x, positions_of(x).reshape(shape, order="F"), notation)
    return viewed(x, shape, notation)


def reshape(expr: Any, shape: Any, order: str | None = "C") -> Expression:
    """The entries in a new shape, one length of which may be -1. The default order is NumPy's, by rows."""
    notation = call("reshape", 1, shape, order=order if order == "F" else None)
    return _reshaped(as_expression(expr), shape, order, notation)


def vec(X: Any, order: str | None = "C") -> Expression:
    """The entries as a vector. The default order is NumPy's, by rows."""
    return _reshaped(as_expression(X), -1, order, call("vec", order=order if order == "F" else None))


def transpose(expr: Any, axes: Sequence[int] | None = None) -> Expression:
    """The axes reversed, or in the order given."""
    x = as_expression(expr)
    if axes is None:
        return x if x.ndim < 2 else take(x, positions_of(x).T, _TRANSPOSED)
    if len(axes_of(x, tuple(axes))) != x.ndim:
        raise ShapeError(f"axes={axes!r} must list each axis of {short(x)}, of shape {x.shape}, once.")
    return take(x, positions_of(x).transpose(axes), call("transpose", axes=tuple(axes)))


def broadcast(x: Expression, shape: Shape, is_complex: bool = False) -> Expression:
    """The expression repeated to fill a shape, and made complex if asked."""
    is_complex |= x.is_complex
    if x.shape == shape and x.is_complex == is_complex:
        return x
    return Map(x, spread(x, shape, is_complex), shape, _UNSEEN, is_complex=is_complex)


def join(pieces: Sequence[Expression], shapes: Sequence[Shape], axis: int, name: str, /, **options: Any) -> Expression:
    """Concatenate the pieces, each read in the shape given for it, along an axis."""
    if not pieces:
        raise ShapeError(f"{name} was given an empty list. It needs at least one expression.")
    first = shapes[0]
    if not isinstance(axis, numbers.Integral) or not -len(first) <= axis < len(first):
        raise ShapeError(f"axis={axis!r} does not fit {name} of pieces with shape {pieces[0].shape}.")
    axis %= len(first)
    for piece, other in zip(pieces, shapes, strict=True):
        if len(other) != len(first) or other[:axis] + other[axis + 1 :] != first[:axis] + first[axis + 1 :]:
            raise ShapeError(
                f"{name} cannot join {short(pieces[0], 60)}, of shape {pieces[0].shape}, and {short(piece, 60)}, of "
                f"shape {piece.shape}. The shapes must agree except along axis {axis}."
            )
    shape = (*first[:axis], sum(other[axis] for other in shapes), *first[axis + 1 :])
    data.check_fits(shape, name)
    notation = call(name, len(pieces), listed=True, **options)
    if not all(piece.size for piece in pieces):
        filled = [(piece, other) for piece, other in zip(pieces, shapes, strict=True) if piece.size]
        if not filled:
            return Zeros(shape, notation, tuple(pieces), tuple(pieces))
        body = join([piece for piece, _ in filled], [other for _, other in filled], axis, name)
        return Alias(body, notation, tuple(pieces))
    is_complex = any(piece.is_complex for piece in pieces)
    children = tuple(broadcast(piece, piece.shape, is_complex) for piece in pieces)
    if math.prod(first[:axis]) == 1:
        return Concatenation(children, shape, notation)
    stacked = Concatenation(children, (math.prod(shape),), notation)
    blocks = np.split(positions_of(stacked), np.cumsum([piece.size for piece in pieces[:-1]], dtype=int))
    positions = np.concatenate([block.reshape(other) for block, other in zip(blocks, shapes, strict=True)], axis)
    return Alias(take(stacked, positions, _UNSEEN), notation, tuple(pieces))


def as_rows(x: Expression, axis: Axis, keepdims: bool) -> tuple[Expression, Shape]:
    """A matrix with one row for each result of a reduction along the axes, and the shape of those results."""
    refuse_logistic(x, "a reduction")
    require_entries(x, "reduction")
    axes = axes_of(x, axis)
    shape = reduced_shape(x.shape, axes, keepdims)
    order = tuple(other for other in range(x.ndim) if other not in axes) + axes
    moved = x if order == tuple(range(x.ndim)) else transpose(x, order)
    return viewed(moved, (math.prod(shape), x.size // math.prod(shape))), shape


def layers(pieces: Sequence[Expression], shape: Shape) -> Expression:
    """The pieces broadcast to one shape and stacked along a new first axis."""
    return join([broadcast(piece, shape) for piece in pieces], [(1, *shape)] * len(pieces), 0, "stack")


def pairs(x: Expression) -> Expression:
    """A complex expression as a real one, with the real and imaginary parts along a new last axis."""
    return Map(x, multiple_of_identity(x.width), (*x.shape, 2), _UNSEEN, is_complex=False)


def _part(x: Expression, offset: int, name: str) -> Expression:
    return Map(x, ops.Select(range(offset, x.width, 2), 1.0, x.width), x.shape, call(name), is_complex=False)


def real(expr: Any) -> Expression:
    """The real part."""
    x = as_expression(expr)
    return _part(x, 0, "real") if x.is_complex else x


def imag(expr: Any) -> Expression:
    """The imaginary part."""
    x = as_expression(expr)
    return _part(x, 1, "imag") if x.is_complex else Alias(0.0 * x, call("imag"), (x,))


def conj(expr: Any) -> Expression:
    """The complex conjugate."""
    x = as_expression(expr)
    return Map(x, ops.diagonal(np.tile([1.0, -1.0], x.size)), x.shape, call("conj"), False) if x.is_complex else x
