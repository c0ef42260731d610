"""Loops over the entries of vectors, written once: NumPy runs them on short vectors, and Numba fuses them on long ones.

In such a loop `for i in each(v.size)` gives either one slice of everything or every index, and `summed` either reduces
a vector or passes one number on. Likewise `peak` gives a key for the largest positive entry, and `number` its value.
"""

from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from types import FunctionType
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import Kernel, awaited

#: On shorter vectors the passes that fusing saves do not repay the wait for Numba.
FUSED_SIZE = 40_000


def each(size: int) -> tuple[slice]:
    return (slice(None),)


def summed(values: Array) -> float:
    return float(values.sum())


def peak(values: Array) -> Any:
    return float(values.max(initial=0.0))


def number(key: Any) -> float:
    return float(key)


class Entrywise:
    """The length of its first argument decides how the loop runs, so the same call always rounds in the same way."""

    def __init__(self, loop: Callable[..., Any]) -> None:
        self._whole = loop

    @cached_property
    def _fused(self) -> Kernel:
        njit = awaited(import_module, "numba").njit
        # Positive floats are ordered as their bits are, and only a maximum of integers is vectorised.
        keys = njit(lambda value: np.float64(value).view(np.int64)), njit(lambda key: np.int64(key).view(np.float64))
        names = {"each": range, "summed": float, "peak": keys[0], "number": keys[1]}
        return Kernel(FunctionType(self._whole.__code__, self._whole.__globals__ | names), fastmath=True)

    def __call__(self, *arguments: Any) -> Any:
        return (self._whole if arguments[0].size < FUSED_SIZE else self._fused)(*arguments)
