"""Measure a solver in a process of its own, which can be ended at the limit and whose memory is the solver's."""

import contextlib
import math
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from typing import Any

from benchmarks.measure import Solver, Timing, make_case, measure, warm_up

POLL_SECONDS = 0.01
#: A process is ended before it takes this share of the memory that was free.
MEMORY_SHARE = 0.85


@dataclass(frozen=True)
class Task:
    """A benchmark problem, and the optimum that answers are scored against."""

    name: str
    seed: int
    small: bool
    optimum: float


def run_forked(attempt: Callable[[Callable[[], None]], dict], seconds: float, setup_seconds: float = 300.0) -> dict:
    """What `attempt(started)` returns in a forked process, which has `seconds` from its call of `started`.

    A run that fails or is cut off has only a status.
    """

    def work() -> None:
        warnings.simplefilter("ignore")
        try:
            theirs.send(attempt(lambda: theirs.send(None)))
        except Exception as error:
            theirs.send({"status": f"{type(error).__name__}: {error}"[:120]})

    def receive(timeout: float) -> dict | None:
        with contextlib.suppress(EOFError):
            if ours.poll(timeout):
                return ours.recv()
        return {"status": "cut off"}

    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=work)
    child.start()
    theirs.close()
    try:
        return receive(setup_seconds) or receive(seconds) or {}
    finally:
        child.kill()
        child.join()
        ours.close()


def timed_solve(problem: Any, options: dict, clock: Callable[[], float]) -> dict:
    """The seconds and the status of a CVXPY problem's solve, and for compose how it went."""
    start = clock()
    problem.solve(**options)
    found = {"seconds": clock() - start, "status": problem.status}
    if options.get("method") == "compose":
        result = problem.solver_stats.extra_stats
        found |= {"method": result.method, "iterations": result.iterations, "notes": list(result.notes)}
    return found


def measure_apart(solvers: Sequence[Solver], task: Task, limit: float) -> list[Timing]:
    """The solvers share a process until one of them has to be ended."""
    timings: list[Timing] = []
    while len(timings) < len(solvers):
        timings += _supervise(solvers[len(timings) :], task, limit)
    return timings


def _supervise(solvers: Sequence[Solver], task: Task, limit: float) -> Iterator[Timing]:
    """A peak is that of the whole process, with its libraries and the data, sampled a hundred times a second."""
    import psutil

    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_work, args=(theirs, solvers, task, limit), daemon=True)
    most_bytes = MEMORY_SHARE * psutil.virtual_memory().available
    child.start()
    theirs.close()
    process, peak = psutil.Process(child.pid), 0
    try:
        for solver in solvers:
            deadline, message = math.inf, None
            while not isinstance(message, Timing):
                with contextlib.suppress(psutil.NoSuchProcess):
                    peak = max(peak, process.memory_info().rss)
                if peak < most_bytes and ours.poll(POLL_SECONDS):
                    message = ours.recv()
                    deadline = math.inf if isinstance(message, Timing) else time.perf_counter() + message + solver.grace
                elif peak >= most_bytes or time.perf_counter() > deadline:
                    yield Timing(
                        solver.label, limit, "cut off" if peak < most_bytes else "out of memory", math.inf, peak
                    )
                    return
            yield replace(message, peak_bytes=peak)
    except EOFError:
        yield Timing(solver.label, limit, "crashed", math.inf, peak)
    finally:
        child.kill()
        child.join()
        ours.close()


def _work(parent: Connection, solvers: Sequence[Solver], task: Task, limit: float) -> None:
    warnings.simplefilter("ignore")
    case = make_case(task.name, task.seed, task.small)
    for solver in solvers:
        try:
            warm_up(solver, task.name)
            timing = measure(solver, case, task.optimum, limit, parent.send)
        except Exception as error:  # One solver's failure is a cell of the table, not the end of the run.
            timing = Timing(solver.label, limit, f"{type(error).__name__}: {str(error)[:60]}")
        parent.send(timing)
