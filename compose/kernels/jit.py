"""Compile loops with Numba on first use, so that importing compose and solving small problems never wait for it."""

import threading
from collections.abc import Callable
from typing import Any

#: Below this size a loop is about as fast in plain Python as the NumPy calls around it, and is never compiled.
TINY = 128
#: About the entries that plain Python gets through while Numba loads from its cache, and the calls of a typical solve.
INTERPRETED_ENTRIES, TYPICAL_CALLS = 60_000, 50

_compiling = threading.Lock()


class Kernel:
    """A loop on plain arrays. Calling it runs the compiled form; `sized` spares small inputs the wait.

    A kernel cannot call another kernel: nest its helpers inside it.
    """

    def __init__(self, loop: Callable[..., Any], fastmath: bool) -> None:
        self.interpreted = loop
        self._fastmath = {"reassoc", "contract", "nsz", "arcp"} if fastmath else False
        self._compiled: Callable[..., Any] | None = None
        self._entries, self._caches = 0, True

    def __call__(self, *arguments: Any) -> Any:
        try:
            return (self._compiled or self._compile())(*arguments)
        except OSError:  # The cache could not be read or written. That happens before the loop runs.
            self._compiled, self._caches = None, False
            return self._compile()(*arguments)

    def sized(self, size: int) -> Callable[..., Any]:
        """The loop as plain Python, until that would take longer than loading Numba. Only without `fastmath`."""
        self._entries += size * (size >= TINY)
        is_worthwhile = size >= TINY and self._entries + TYPICAL_CALLS * size > INTERPRETED_ENTRIES
        return self if is_worthwhile or self._compiled is not None else self.interpreted

    def _compile(self) -> Callable[..., Any]:
        import numba

        with _compiling:
            if self._compiled is None:
                options = {"nogil": True, "fastmath": self._fastmath, "error_model": "numpy"}
                try:
                    self._compiled = numba.njit(cache=self._caches, **options)(self.interpreted)
                except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
                    self._compiled = numba.njit(**options)(self.interpreted)
            return self._compiled


def kernel(fastmath: bool = False) -> Callable[[Callable[..., Any]], Kernel]:
    """Decorate a loop. `fastmath` lets sums be reordered, and so vectorised; infinities keep their meaning."""
    return lambda loop: Kernel(loop, fastmath)
