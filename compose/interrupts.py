"""Ctrl-C, held back where it would do harm. A handler that the host has set is left alone."""

import _signal  # type: ignore[import-not-found]  # The wrappers in `signal` would cost a quick re-solve a tenth more.
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any


class Handled:
    """Within `with`, Ctrl-C calls the handler."""

    def __init__(self, handler: Callable[[int, Any], None]) -> None:
        self._handler, self._before = handler, None

    def __enter__(self) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and _signal.getsignal(_signal.SIGINT) in (_signal.default_int_handler, _after_imports):
            self._before = _signal.signal(_signal.SIGINT, self._handler)

    def __exit__(self, *_: object) -> None:
        if self._before is not None and _signal.getsignal(_signal.SIGINT) is self._handler:
            _signal.signal(_signal.SIGINT, self._before)


def whole_imports() -> Handled:
    """Ctrl-C waits for the end of an import that compose has begun, since half a package cannot be imported again."""
    return Handled(_after_imports)


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _after_imports(_: int, frame: FrameType | None) -> None:
    importing = None
    while frame is not None and (caller := frame.f_back) is not None:
        if package_of(frame) in ("importlib", "_frozen_importlib") and package_of(caller) == "compose":
            importing = frame
        frame = caller
    if importing is None or sys.getprofile() is not None:  # So a second Ctrl-C does not wait.
        raise KeyboardInterrupt

    def watch(frame: FrameType, event: str, _: object) -> None:
        if frame is importing and event == "return":
            raise KeyboardInterrupt  # That also removes this function.

    sys.setprofile(watch)
