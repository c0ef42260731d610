"""Compile loops with Numba on first use, so that importing compose and solving small problems never wait for it."""

import threading
from collections.abc import Callable
from typing import Any

_compiling = threading.Lock()


class Kernel:
    """A loop on plain arrays. Calling it runs the compiled form; `sized` spares small inputs the wait.

    A kernel cannot call another kernel: nest its helpers inside it.
    """

    def __init__(self, loop: Callable[..., Any], fastmath: bool) -> None:
        self.interpreted = loop
        self._fastmath = {"reassoc", "contract", "nsz", "arcp"} if fastmath else False
        self._compiled: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self._compile())(*arguments)

    def sized(self, size: int, threshold: int = 128) -> Callable[..., Any]:
        """The loop as plain Python below `threshold`, else compiled. Only for kernels without `fastmath`."""
        return self.interpreted if size < threshold and self._compiled is None else self

    def _compile(self) -> Callable[..., Any]:
        import numba

        with _compiling:
            if self._compiled is None:
                options = {"nogil": True, "fastmath": self._fastmath, "error_model": "numpy"}
                try:
                    self._compiled = numba.njit(cache=True, **options)(self.interpreted)
                except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
                    self._compiled = numba.njit(**options)(self.interpreted)
            return self._compiled


def kernel(fastmath: bool = False) -> Callable[[Callable[..., Any]], Kernel]:
    """Decorate a loop. `fastmath` lets sums be reordered, and so vectorised; infinities keep their meaning."""
    return lambda loop: Kernel(loop, fastmath)
