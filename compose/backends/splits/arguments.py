"""The check of a vector that comes from a user's own code."""

from typing import Any

import numpy as np

from compose.arrays import Array
from compose.errors import DataError, ShapeError


def as_vector(given: Any, size: int, what: str) -> Array:
    """A copy, as floats."""
    try:
        vector = np.array(given)
    except ValueError:
        vector = np.array(None)
    if vector.dtype.kind not in "fiub":
        raise DataError(f"{what} must be a real vector of {size} entries, not {given!r:.60}.")
    if vector.shape != (size,):
        raise ShapeError(f"{what} must have shape ({size},), not {vector.shape}.")
    return vector.astype(float, copy=False)
