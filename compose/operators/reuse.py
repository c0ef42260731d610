"""Building a map again from the same parts gives the same object, and so all that it has cached: norms, Gram matrices.

Operators are immutable, so this is only a saving. It is on only while a problem with parameters sets up a solve.
"""

import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np

from compose import budget
from compose.operators.select import Select

Builder = TypeVar("Builder", bound=Callable[..., Any])
_active: ContextVar["Reuse | None"] = ContextVar("reuse", default=None)


def key_of(part: Any) -> Hashable:
    """Selections and arrays go by their contents, and other operators by identity, which the key keeps alive."""
    if isinstance(part, Select):
        if "_key" not in vars(part):
            vars(part)["_key"] = key_of(part.positions), key_of(part.weights), part.shape
        return vars(part)["_key"]
    if isinstance(part, np.ndarray):
        return part.dtype.str, hashlib.sha256(np.ascontiguousarray(part).data).digest()
    return tuple(map(key_of, part)) if isinstance(part, list | tuple) else part


class Reuse:
    """What one problem has built in its last solve and in this one. Anything older is let go."""

    def __init__(self) -> None:
        self._earlier: dict[Hashable, Any] = {}
        self._current: dict[Hashable, Any] = {}

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        self._earlier, self._current = self._current or self._earlier, {}
        token = _active.set(self)
        try:
            yield
        finally:
            _active.reset(token)
            self._earlier = {}

    @staticmethod
    def finish() -> None:
        """End the set-up early: what an iteration builds is not seen again, and would pile up."""
        _active.set(None)

    def built(self, build: Callable[..., Any], parts: tuple[Any, ...]) -> Any:
        key = build, key_of(parts)
        if key not in self._current:
            # The steps within a build are not kept, since only the whole is asked for again.
            token = _active.set(None)
            try:
                self._current[key] = self._earlier[key] if key in self._earlier else build(*parts)
            finally:
                _active.reset(token)
        return self._current[key]


def reusable(build: Builder) -> Builder:
    """Mark a function of operators, numbers and lists of them whose result depends on nothing else."""

    @functools.wraps(build)
    def reusing(*parts: Any) -> Any:
        budget.check()
        reuse = _active.get()
        return build(*parts) if reuse is None else reuse.built(build, parts)

    return cast(Builder, reusing)
