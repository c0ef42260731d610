"""The time, the memory and the iterations that a solve may use. Whatever can be slow or large asks here first.

A loop that may run long calls `check`. Work that cannot be interrupted calls `require` with its forecast, or `affords`
if it is optional. All three read the budget of the solve in progress; outside a solve only memory is limited.
"""

import ctypes
import functools
import math
import os
import time
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from compose.errors import MemoryLimitError

#: The unit of work, in `Operator.cost` and in every estimate: one multiply-add of a dense matrix-vector product.
SECONDS_PER_UNIT = 2.5e-10
#: A solve returns within 1.2·time_limit + 1 s. Work may run on for about half of that margin, so that a small problem
#: has a point however short its limit. The other half is for testing the last iterate and reporting it.
GRACE_SHARE, GRACE_SECONDS = 0.1, 0.4
#: Work that cannot be interrupted must fit this many times over, since forecasts are no better than that.
FORECAST_ERROR = 2.0
#: Needs below this many bytes are granted without asking how much memory there is.
SURELY_FITS = 5e7
#: A container's limit, under the second and the first version of Linux's control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class OutOfTime(BaseException):
    """Unwinds to the solve loop, as Ctrl-C does. Its message names the work that was not begun, if there is any."""


@dataclass
class Budget:
    """The limits of one solve, and what it has used. `with budget:` makes it the one that is asked."""

    time_limit: float = math.inf
    max_iter: int | None = None
    #: For a search on the side: the most work that it may put into one optional step.
    most_optional_work: float = math.inf
    started: float = field(default_factory=lambda: time.perf_counter())
    iterations: int = 0
    work: float = 0.0

    def __enter__(self) -> "Budget":
        self._token = _current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _current.reset(self._token)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @property
    def seconds_left(self) -> float:
        """Until the time limit, after which no iteration begins."""
        return max(self.time_limit - self.elapsed, 0.0) if self.time_limit < math.inf else math.inf

    @property
    def seconds_to_cutoff(self) -> float:
        """Until the end of the grace after the time limit, by when all other work must have ended too."""
        if self.time_limit == math.inf:
            return math.inf
        return (1 + GRACE_SHARE) * self.time_limit + GRACE_SECONDS - self.elapsed

    @property
    def work_left(self) -> float:
        """The most work that can begin now if it cannot be interrupted."""
        return self.seconds_to_cutoff / (FORECAST_ERROR * SECONDS_PER_UNIT)

    @property
    def iterations_left(self) -> int | None:
        return None if self.max_iter is None else max(self.max_iter - self.iterations, 0)

    def share(self, max_iter: int | None, most_optional_work: float = math.inf) -> "Budget":
        """For an auxiliary problem, which has the same deadline and its own counts."""
        return Budget(self.time_limit, max_iter, min(most_optional_work, self.most_optional_work), self.started)


_UNLIMITED = Budget()
_current: ContextVar[Budget] = ContextVar("budget", default=_UNLIMITED)


def current() -> Budget:
    return _current.get()


def check() -> None:
    """Raise OutOfTime if the time is up."""
    if (budget := _current.get()).time_limit < math.inf and budget.seconds_to_cutoff < 0:
        raise OutOfTime


def require(what: str, work: float = 0.0, memory: float = 0.0) -> None:
    """Raise unless `what`, which cannot be interrupted, fits in the time that is left and in `memory_budget` bytes."""
    if not fits(memory):
        raise MemoryLimitError(
            f"{what} would take about {memory / 1e9:.3g} GB, and one step may take {memory_budget() / 1e9:.3g} GB, a "
            "quarter of what this process may use. Use a smaller or sparser model, or a method that factorises nothing."
        )
    check()
    if work > current().work_left:
        raise OutOfTime(f"{what} would take about {work * SECONDS_PER_UNIT:.2g} s, too long for what time_limit left")


def affords(work: float, memory: float = 0.0) -> bool:
    """Whether optional work may begin."""
    budget = current()
    return work <= min(budget.work_left, budget.most_optional_work) and fits(memory)


def fits(memory: float) -> bool:
    return memory <= SURELY_FITS or memory <= memory_budget()


def memory_budget() -> float:
    """The bytes that one factorisation or matrix may take: a quarter of `memory_limit`, or of 8 GB if it is unknown."""
    limit = memory_limit()
    return (limit if limit < math.inf else 8e9) / 4


def memory_limit() -> float:
    """The least, in bytes, of the machine's memory and the limits of its container and of this process, if any."""
    try:
        import resource
    except ImportError:  # Windows.
        return _machine_limit()
    allowed = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([_machine_limit(), *(each for each in allowed if each != resource.RLIM_INFINITY)])


@functools.cache
def _machine_limit() -> float:
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if windows := getattr(ctypes, "windll", None):
        # MEMORYSTATUSEX in eight words: the first begins with its length in bytes, and the second is ullTotalPhys.
        status = (ctypes.c_uint64 * 8)(64)
        if windows.kernel32.GlobalMemoryStatusEx(status):
            sizes.append(status[1])
    for limit in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=math.inf)
