"""Kernels that are too long for one function."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from compose.kernels.jit import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])
_unregistered: list[tuple[Callable[..., Any], bool]] = []


def part(fastmath: bool = False) -> Callable[[Function], Function]:
    """Mark a function that a linked kernel calls. It stays an ordinary Python function."""

    def mark(function: Function) -> Function:
        _unregistered.append((function, fastmath))
        return function

    return mark


class LinkedKernel(Kernel):
    """A kernel that calls parts, which are in its own module or in those named."""

    def __init__(self, loop: Callable[..., Any], *modules: Any) -> None:
        super().__init__(loop, False)
        self._modules = modules

    @property
    def is_loaded(self) -> bool:
        return bool(getattr(self._compiled, "overloads", ()))

    @cached_property
    def _name(self) -> str:
        """Numba's cache notices a change only in the kernel's own file, so the other files go into its name."""
        digest = hashlib.sha256()
        for module in self._modules:
            digest.update(Path(inspect.getfile(module)).read_bytes())
        return f"{self.interpreted.__name__}_{digest.hexdigest()[:12]}"

    @property
    def is_cached(self) -> bool:
        """Whether Numba's cache beside the source holds it."""
        return any(Path(inspect.getfile(self.interpreted)).parent.glob(f"__pycache__/*{self._name}*"))

    def _compile(self) -> Callable[..., Any]:
        from numba.extending import register_jitable

        while _unregistered:
            function, fastmath = _unregistered.pop()
            flags = {"reassoc", "contract", "nsz"} if fastmath else False
            # No part allocates, and counting references to arrays would take longer than the arithmetic.
            register_jitable(fastmath=flags, error_model="numpy", _nrt=False)(function)
        self.interpreted.__qualname__ = self._name
        return super()._compile()
