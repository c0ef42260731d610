"""Array types and the few helpers that every layer uses."""

import functools
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
#: One number, or one for each entry.
Weights: TypeAlias = float | Array
#: A NumPy array or a SciPy sparse array.
Matrix: TypeAlias = Any

EPSILON = float(np.finfo(float).eps)
_DOT_PIECE = 8192
#: From this many entries (128 KB), glibc at first gives each array pages of its own.
MAPPED_SIZE = 1 << 14


@functools.cache
def keep_freed_pages() -> None:
    """Spare large temporaries their page faults, which take up to a tenth of a solve on an image or a matrix.

    glibc hands freed memory back at once until it has seen a larger block freed (mallopt(3), M_MMAP_THRESHOLD). This
    block is never touched, and is just under the limit of that rule.
    """
    np.empty(31 << 20, dtype=np.uint8)


def dot(a: Array, b: Array) -> float:
    """The inner product of two flat vectors.

    BLAS wakes its threads for long vectors, which costs more than the product itself, so it gets them in pieces.
    """
    if a.size <= _DOT_PIECE:
        return float(a @ b)
    whole = a.size - a.size % _DOT_PIECE
    pieces = np.vecdot(a[:whole].reshape(-1, _DOT_PIECE), b[:whole].reshape(-1, _DOT_PIECE))
    return float(pieces.sum() + a[whole:] @ b[whole:])


def length(a: Array) -> float:
    """The Euclidean norm of a flat vector."""
    return math.sqrt(dot(a, a))


def flatten(value: Any, is_complex: bool = False) -> Array:
    """Real coordinates of an array: C order, with real and imaginary parts interleaved. May share memory."""
    if is_complex:
        return np.ascontiguousarray(value, dtype=np.complex128).reshape(-1).view(np.float64)
    return np.ascontiguousarray(value, dtype=np.float64).reshape(-1)


def unflatten(flat: Array, shape: Shape, is_complex: bool = False) -> Array:
    """The inverse of `flatten`."""
    return (np.ascontiguousarray(flat).view(np.complex128) if is_complex else flat).reshape(shape)


def compact(values: Array) -> Weights:
    """One number if all the entries are equal."""
    is_even = values.size == 1 or values.strides == (0,) or (values[-1] == values[0] and (values == values[0]).all())
    return float(values[0]) if is_even else values
