"""Joining and rearranging entries."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.errors import ShapeError
from compose.expressions import Alias, Expression, arrange, data, short
from compose.expressions.base import Axis, require_square
from compose.expressions.notation import Notation, call, latex_text
from compose.language.arguments import operand, operand_list, whole_number


def hstack(arg_list: Iterable[Any]) -> Expression:
    """Scalars and vectors end to end, or matrices side by side."""
    pieces = operand_list(arg_list, "hstack")
    shapes = [piece.shape or (1,) for piece in pieces]
    return arrange.join(pieces, shapes, int(bool(shapes) and len(shapes[0]) > 1), "hstack")


def vstack(arg_list: Iterable[Any]) -> Expression:
    """Pieces one above another; a vector is a row."""
    pieces = operand_list(arg_list, "vstack")
    return arrange.join(pieces, [(1,) * (2 - piece.ndim) + piece.shape for piece in pieces], 0, "vstack")


def concatenate(arg_list: Iterable[Any], axis: int | None = 0) -> Expression:
    """Pieces joined along an axis that they have; flattened first if `axis` is None."""
    pieces = operand_list(arg_list, "concatenate")
    if axis is None:
        return arrange.join(pieces, [(piece.size,) for piece in pieces], 0, "concatenate")
    return arrange.join(pieces, [piece.shape for piece in pieces], axis, "concatenate", axis=axis or None)


def stack(arrays: Iterable[Any], axis: int = 0) -> Expression:
    """Pieces of one shape joined along a new axis."""
    pieces = operand_list(arrays, "stack")
    axis = whole_number(axis, "the axis of stack")
    places = [axis % (piece.ndim + 1) for piece in pieces]
    shapes = [(*piece.shape[:at], 1, *piece.shape[at:]) for piece, at in zip(pieces, places, strict=True)]
    return arrange.join(pieces, shapes, axis, "stack", axis=axis or None)


def bmat(block_lists: Iterable[Iterable[Any]]) -> Expression:
    """A matrix from a list of rows of blocks."""
    rows = [operand_list(row, "bmat") for row in block_lists]
    strips = [arrange.join(row, [(1,) * (2 - block.ndim) + block.shape for block in row], 1, "bmat") for row in rows]
    body = arrange.join(strips, [strip.shape for strip in strips], 0, "bmat")
    layout = "[" + ", ".join("[" + ", ".join(["%s"] * len(row)) + "]" for row in rows) + "]"
    notation = Notation(f"bmat({layout})", rf"{latex_text('bmat')}\left({layout}\right)")
    return Alias(body, notation, tuple(block for row in rows for block in row))


def _moved(name: str, expr: Any, move: Callable[..., Array], *settings: Any) -> Expression:
    """Move the entries as a function of NumPy moves those of an array."""
    x = operand(expr, name)
    try:
        positions = move(arrange.positions_of(x), *settings)
    except (ValueError, TypeError) as error:
        raise ShapeError(f"{name} does not fit {short(x)}, of shape {x.shape}: {error}.") from None
    return arrange.take(x, positions, call(name, 1, *(each for each in settings if each is not None)))


def squeeze(expr: Any, axis: Axis = None) -> Expression:
    """Without the axes of length one."""
    return _moved("squeeze", expr, np.squeeze, axis)


def swapaxes(expr: Any, axis1: int, axis2: int) -> Expression:
    """With two axes exchanged."""
    return _moved("swapaxes", expr, np.swapaxes, axis1, axis2)


def moveaxis(expr: Any, source: int | Sequence[int], destination: int | Sequence[int]) -> Expression:
    """With axes moved to new places."""
    return _moved("moveaxis", expr, np.moveaxis, source, destination)


def broadcast_to(expr: Any, shape: Any) -> Expression:
    """Repeated to fill a shape."""
    return _moved("broadcast_to", expr, np.broadcast_to, data.as_shape(shape, "broadcast_to"))


def diag(expr: Any, k: int = 0) -> Expression:
    """The matrix with a vector on its k-th diagonal, or the k-th diagonal of a square matrix."""
    x, k = operand(expr, "diag"), whole_number(k, "the offset of diag")
    notation = call("diag", k=k or None)
    if x.ndim < 2 or (x.ndim == 2 and 1 in x.shape):
        data.check_fits((x.size + abs(k),) * 2, "diag")
        return arrange.take(x, np.diag(np.arange(1, x.size + 1), k) - 1, notation)
    n = require_square(x, "diag")
    if abs(k) >= n:
        raise ShapeError(f"{short(x)}, of shape {x.shape}, has no diagonal {k}. The offset must be smaller than {n}.")
    return arrange.take(x, (k if k >= 0 else -k * n) + (n + 1) * np.arange(n - abs(k)), notation)


def upper_tri(expr: Any) -> Expression:
    """The entries above the diagonal, row by row, as one column."""
    x = operand(expr, "upper_tri")
    n = require_square(x, "upper_tri")
    if n == 1:
        raise ShapeError(f"{short(x)} is 1x1, so it has no entry above its diagonal. Leave the term out.")
    rows, columns = np.triu_indices(n, 1)
    return arrange.take(x, (n * rows + columns)[:, None], call("upper_tri"))


def vec_to_upper_tri(expr: Any, strict: bool = False) -> Expression:
    """The upper triangular matrix that a vector fills row by row; above the diagonal if `strict`."""
    x = operand(expr, "vec_to_upper_tri")
    side = round(((8 * x.size + 1) ** 0.5 - 1) / 2)
    if side * (side + 1) != 2 * x.size or x.size != max(x.shape, default=1):
        raise ShapeError(f"{short(x)}, of shape {x.shape}, does not fill a triangle. It needs n(n + 1)/2 entries.")
    positions = np.full((side + strict,) * 2, -1)
    positions[np.triu_indices(side + strict, int(strict))] = np.arange(x.size)
    return arrange.take(x, positions, call("vec_to_upper_tri", strict=strict))
