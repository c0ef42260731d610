"""Share a kernel's work out among threads. They last for one call, so none waits beside BLAS or is lost in a fork."""

import math
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from itertools import pairwise
from typing import TypeVar

Result = TypeVar("Result")

#: The least work for a thread, in the units of `Operator.cost`: half a millisecond, or five times its start.
LEAST_WORK = 2e6
#: Entries in one slab of a large array: temporaries of this size stay in the cache.
SLAB = 1 << 16
#: The user's limits. The least of those that are set holds.
LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
_FIRST_PROCESS = os.getpid()


def most_threads() -> int:
    """Within the user's limits and the cores that the process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = (os.environ.get(name, "").partition(",")[0].strip() for name in LIMITS)
    return max(1, min([cores, *(int(limit) for limit in limits if limit.isdecimal())]))


def thread_count(work: float) -> int:
    """How many threads this much work repays."""
    return 1 if work < 2 * LEAST_WORK else int(min(most_threads(), work / LEAST_WORK))


def may_be_forked() -> bool:
    """Whether this process may hold the thread pools of a parent, which have no threads here."""
    multiprocessing = sys.modules.get("multiprocessing")
    return os.getpid() != _FIRST_PROCESS or bool(multiprocessing and multiprocessing.parent_process())


def ranges(size: int, count: int) -> list[tuple[int, int]]:
    """range(size) in `count` nearly equal parts."""
    return list(pairwise(size * part // count for part in range(count + 1)))


def in_parallel(task: Callable[[int, int], Result], parts: Sequence[tuple[int, int]], threads: int) -> list[Result]:
    """`task(start, stop)` for each part, in the parts' order. The tasks must write to separate memory."""
    if threads <= 1:
        return [task(*part) for part in parts]
    waiting, results = iter(list(enumerate(parts))), {}

    def run() -> None:
        for at, part in waiting:
            results[at] = task(*part)

    with ThreadPoolExecutor(threads - 1) as pool:
        # NumPy keeps its handling of floating-point errors in the context.
        others = [pool.submit(copy_context().run, run) for _ in range(threads - 1)]
        run()
    for other in others:
        other.result()
    return [results[at] for at in range(len(parts))]


def in_slabs(task: Callable[[slice], Result], rows: int, work: float, width: int = 1) -> list[Result]:
    """`task` for each slab of rows that have this much work each. The slabs do not depend on the threads."""
    parts = ranges(rows, min(rows, math.ceil(rows * width / SLAB)))
    return in_parallel(lambda start, stop: task(slice(start, stop)), parts, min(thread_count(work * rows), len(parts)))
