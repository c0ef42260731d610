"""Share a kernel's work out among threads. They last for one call, so none waits beside BLAS or is lost in a fork."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

#: The least work for a thread, in the units of `Operator.cost`: half a millisecond, or five times its start.
LEAST_WORK = 2e6
#: The user's limits. The least of those that are set holds.
LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")


def thread_count(work: float) -> int:
    """How many threads this much work repays, within the user's limits and the cores that the process may use."""
    if work < 2 * LEAST_WORK:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = (os.environ.get(name, "").partition(",")[0].strip() for name in LIMITS)
    return max(1, min(cores, int(work / LEAST_WORK), *(int(limit) for limit in limits if limit.isdecimal())))


def ranges(size: int, count: int) -> list[tuple[int, int]]:
    """range(size) in `count` nearly equal parts."""
    return list(pairwise(size * part // count for part in range(count + 1)))


def in_parallel(task: Callable[[int, int], object], parts: Sequence[tuple[int, int]], threads: int) -> None:
    """Call `task(start, stop)` for each part. The tasks must write to separate memory."""

    def run(share: Sequence[tuple[int, int]]) -> None:
        for start, stop in share:
            task(start, stop)

    if threads <= 1:
        return run(parts)
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(run, parts[first::threads]) for first in range(1, threads)]
        run(parts[::threads])
    for other in others:
        other.result()
    return None
