"""Compile loops with Numba on first use, so that importing compose and solving small problems never wait for it."""

import functools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from compose import budget

#: Below this size a loop is about as fast in plain Python as the NumPy calls around it, and is never compiled.
TINY = 128
#: About the entries that plain Python gets through while Numba loads from its cache, and the calls of a typical solve.
INTERPRETED_ENTRIES, TYPICAL_CALLS = 60_000, 50

#: Two threads that import parts of Numba would see each other's unfinished modules.
_one_task = threading.RLock()
_unfinished: set[Future[Any]] = set()


def awaited(task: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task of Numba's: its import, a load from its cache or a compilation. None of them can be interrupted.

    Where a time limit or Ctrl-C may come, it runs in a thread. That goes on after the solve has left, so that the next
    solve has it.
    """

    def alone() -> Any:
        with _one_task:
            return task(*arguments)

    seconds = budget.current().seconds_to_cutoff
    if seconds == math.inf and threading.current_thread() is not threading.main_thread():
        return alone()
    _finish_before_forks()
    pool = ThreadPoolExecutor(1, "compose-compiler")
    _unfinished.add(future := pool.submit(alone))
    future.add_done_callback(_unfinished.discard)
    pool.shutdown(wait=False)
    if not wait([future], min(max(seconds, 0.0), threading.TIMEOUT_MAX)).done:
        raise budget.OutOfTime("Numba is still loading or compiling kernels, which later solves will find ready")
    return future.result()


@functools.cache
def _finish_before_forks() -> None:
    """A child would inherit Numba's locks, but not the thread that releases them."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lambda: wait(_unfinished.copy()))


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
            return (self._compiled or awaited(self._compile))(*arguments)
        except OSError:  # The cache could not be read or written. That happens before the loop runs.
            self._compiled, self._caches = None, False
            return awaited(self._compile)(*arguments)

    def sized(self, size: int) -> Callable[..., Any]:
        """The loop as plain Python, until that would take longer than loading Numba. Only without `fastmath`."""
        self._entries += size * (size >= TINY)
        is_worthwhile = size >= TINY and self._entries + TYPICAL_CALLS * size > INTERPRETED_ENTRIES
        return self if is_worthwhile or self._compiled is not None else self.interpreted

    def _compile(self) -> Callable[..., Any]:
        import numba

        if self._compiled is None:
            options = {"nogil": True, "fastmath": self._fastmath, "error_model": "numpy"}
            try:
                dispatcher = numba.njit(cache=self._caches, **options)(self.interpreted)
            except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
                dispatcher = numba.njit(**options)(self.interpreted)
            if hasattr(dispatcher, "compile"):  # NUMBA_DISABLE_JIT leaves a plain function.
                # Numba calls this only for a new signature, and with the arguments' types alone.
                dispatcher.compile = functools.partial(awaited, dispatcher.compile)
            self._compiled = dispatcher
        return self._compiled


def kernel(fastmath: bool = False) -> Callable[[Callable[..., Any]], Kernel]:
    """Decorate a loop. `fastmath` lets sums be reordered, and so vectorised; infinities keep their meaning."""
    return lambda loop: Kernel(loop, fastmath)
