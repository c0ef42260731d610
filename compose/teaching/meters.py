"""What a method's iterations cost, apart from the tests of their results."""

import sys
import time
from collections.abc import Iterator
from itertools import islice
from types import FrameType
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.backends.base import Iterate
from compose.operators import Operator

_PRODUCTS = frozenset(("apply", "adjoint", "apply_many", "adjoint_many"))


class ProductCounter:
    """Counts the calls that multiply a vector by an operator or its adjoint, other than those made by an operator.

    It listens as this thread's profiler. Wrapping the operators would hide their structure and so change the method.
    """

    def __init__(self) -> None:
        self._count = 0
        self._calls: list[tuple[Operator, int]] = []
        self._inside: FrameType | None = None
        self._is_free: dict[Operator, bool] = {}

    def __enter__(self) -> None:
        self._previous, self._inside = sys.getprofile(), None
        sys.setprofile(self._listen)

    def __exit__(self, *_: Any) -> None:
        sys.setprofile(self._previous if callable(self._previous) else None)

    def _listen(self, frame: FrameType, event: str, _: Any) -> None:
        if event == "return" and frame is self._inside:
            self._inside = None
        elif event == "call" and self._inside is None and frame.f_code.co_name in _PRODUCTS:
            given = [frame.f_locals[name] for name in frame.f_code.co_varnames[: frame.f_code.co_argcount]]
            if len(given) == 2 and isinstance(given[0], Operator):
                self._inside = frame
                self._calls.append((given[0], given[1].shape[1] if given[1].ndim == 2 else 1))

    def total(self) -> int:
        """So far. Identities, scalings and picks of entries are free."""
        for operator, vectors in self._calls:
            if operator not in self._is_free:
                self._is_free[operator] = not operator.entries or operator.selection() is not None
            self._count += 0 if self._is_free[operator] else vectors
        self._calls.clear()
        return self._count


def counted(states: Iterator[Iterate], totals: list[int]) -> Iterator[Iterate]:
    """The states, with the running number of operator applications appended to `totals` at each."""
    counter = ProductCounter()
    while True:
        with counter:
            state = next(states, None)
        if state is None:
            return
        totals.append(counter.total())
        yield state


def timed(states: Iterator[Iterate], count: int) -> Array:
    """The seconds until each of the first states, with nothing else going on."""
    started = time.perf_counter()
    with np.errstate(all="ignore"):
        seconds = [time.perf_counter() - started for _ in islice(states, count)]
    return np.array(seconds + seconds[-1:] * (count - len(seconds)))
