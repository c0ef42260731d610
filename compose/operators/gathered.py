"""Copies of some columns of a matrix, each made once and kept in one piece of memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from compose.arrays import Array

#: The first buffer has room for this many entries, and each later one for this many times what it must hold.
#: Memory that is never written to costs nothing.
FIRST_ENTRIES, ROOM = 1 << 22, 3


class Held(NamedTuple):
    """Row `slots[j]` of `lines` is column j, unless the slot is negative. The first `filled` rows never change."""

    slots: Array
    lines: Array
    filled: int


def _aligned(shape: tuple[int, int], dtype: Any) -> Array:
    """An empty array that begins at a cache line. Vector loads that straddle two take a third longer."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class Gathered:
    """It holds at most `most` columns, and starts afresh when it is full."""

    held: Held | None = None

    def __init__(self, shape: tuple[int, int], most: int, dtype: Any = np.float64) -> None:
        self._shape, self.most, self._dtype = shape, most, dtype

    def holding(self, index: Array, fetch: Callable[[Array], Array]) -> Held:
        """With these columns among them. `fetch` gives those that are missing."""
        # Taking them out of the object means that no two threads append to one buffer.
        held = vars(self).pop("held", None)
        missing = index if held is None else index[held.slots[index] < 0]
        if held is None or held.filled + missing.size > self.most:
            held, missing = Held(np.full(self._shape[1], -1), np.empty((0, self._shape[0]), self._dtype), 0), index
        if missing.size:
            slots, lines, filled = held.slots.copy(), held.lines, held.filled + missing.size
            if filled > len(lines):
                room = min(self.most, max(ROOM * filled, FIRST_ENTRIES // self._shape[0]))
                lines = _aligned((room, self._shape[0]), self._dtype)
                lines[: held.filled] = held.lines[: held.filled]
            lines[held.filled : filled], slots[missing] = fetch(missing).T, np.arange(held.filled, filled)
            held = Held(slots, lines, filled)
        self.held = held
        return held

    def columns(self, index: Array, fetch: Callable[[Array], Array]) -> Array:
        """Read-only, since those that were fetched together are not copied again."""
        held = self.holding(index, fetch)
        slots = held.slots[index]
        is_run = slots.size and (np.diff(slots) == 1).all()
        lines = held.lines[slots[0] : slots[-1] + 1] if is_run else held.lines[slots]
        lines.flags.writeable = False
        return lines.T

    def product(self, x: Array, used: Array) -> Array | None:
        """matrix @ x, if the columns `used`, where x is not zero, are all here."""
        if (held := self.held) is None or (slots := held.slots[used]).min(initial=0) < 0:
            return None
        if ROOM * used.size < held.filled:
            return x[used] @ held.lines[slots]
        weights = np.zeros(held.filled)
        weights[slots] = x[used]
        return weights @ held.lines[: held.filled]
