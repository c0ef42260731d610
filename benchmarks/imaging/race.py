"""Races compose against hand-written loops and PyProximal on large imaging models, one process a run.

    python -m benchmarks.imaging.race [--limit SECONDS] [--modes default loose] [--output FILE] [name ...]

The peers are stopped by hindsight, within 1e-4 of the recorded optimum. compose must stop by itself, with its objective
right to 1e-3 and no bound above the optimum: `solve()` as `optimal` or `optimal_inaccurate`, and `solve(tol=1e-4)` as
`optimal`. A ratio is the loop's time over compose's, kernels cached. A run that fails counts as the limit.
"""

import contextlib
import ctypes
import gc
import math
import statistics
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from benchmarks.imaging import further_models
from benchmarks.imaging.loops import Watch, by_hand, by_pyproximal
from benchmarks.imaging.optima import MODELS, recorded
from benchmarks.isolation import POLL_SECONDS, run_forked
from benchmarks.tables import Table, figure, hardware, options

#: The options of each solve, and the statuses that it may end with.
MODES = {"default": ({}, ("optimal", "optimal_inaccurate")), "loose": ({"tol": 1e-4}, ("optimal",))}
PEER_ERROR, OUR_ERROR = 1e-4, 1e-3
SMALL_SIDE = 16


@contextlib.contextmanager
def resident_sizes() -> Iterator[list[int]]:
    """The process's memory in bytes, from just before the block and then a hundred times a second."""
    import psutil

    gc.collect()
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # What glibc has kept from the warm-up would be used again unseen.
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def sample() -> None:
        while not done.wait(POLL_SECONDS):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=sample, daemon=True).start()
    try:
        yield sizes
    finally:
        done.set()


def run_compose(build: Callable, settings: dict, limit: float) -> dict:
    def attempt(started: Callable[[], None]) -> dict:
        build().problem.solve(max_iter=30, **settings)
        case = build()
        with resident_sizes() as sizes:
            started()
            start = time.perf_counter()
            case.problem.solve(**settings)
            seconds = time.perf_counter() - start
        result, values = case.problem.result, [each.value for each in case.unknowns]
        return {
            "status": result.status,
            "seconds": seconds,
            "value": float(case.objective(*values)),
            "bound": result.lower_bound,
            "how": f"{result.method}, {result.iterations}",
            "copies": (max(sizes) - sizes[0]) / sum(value.nbytes for value in values),
        }

    return run_forked(attempt, limit)


def run_peer(peer: Callable, build: Callable, optimum: float, limit: float) -> dict:
    def attempt(started: Callable[[], None]) -> dict:
        case = build()
        if peer is by_pyproximal and not case.for_pyproximal:
            return {"status": "-"}
        started()
        run = peer(Watch(case, limit, optimum * (1 + PEER_ERROR)))
        return {"status": ("" if run.least <= run.target else ">") + figure(run.seconds), "seconds": run.seconds}

    return run_forked(attempt, 2 * limit + 10)


def fault_of(run: dict, optimum: float, statuses: Sequence[str]) -> str | None:
    if run["status"] not in statuses:
        return run["status"]
    if not run["value"] <= optimum * (1 + OUR_ERROR):
        return f"{run['status']}, but wrong"
    return f"{run['status']}, but a false bound" if (run["bound"] or -math.inf) > optimum else None


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(MODELS)}")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each run")
    parser.add_argument("--modes", nargs="+", choices=list(MODES), default=list(MODES))
    asked = parser.parse_args(arguments)
    if unknown := set(asked.names) - set(MODELS):
        parser.error(f"there is no model called {', '.join(sorted(unknown))}")
    headings = "model", "loop, s", "PyProximal, s", "solve", "ratio", "status", "seconds", "error", "peak copies"
    table, ratios, failed = Table(asked.output, *headings, "method, iterations"), {}, []
    for name in asked.names or MODELS:
        build = partial(MODELS[name], SMALL_SIDE) if asked.small else MODELS[name]
        optimum = by_hand(Watch(build(), 0.5, clock=time.process_time)).least if asked.small else recorded()[name]
        loop, library = (run_peer(peer, build, optimum, asked.limit) for peer in (by_hand, by_pyproximal))
        group = "held out" if name in further_models.MODELS else "tuned on"
        lead = [name + " (held out)" * (group == "held out"), loop["status"], library["status"]]
        for mode in asked.modes:
            run = run_compose(build, MODES[mode][0], asked.limit)
            fault = fault_of(run, optimum, MODES[mode][1])
            ratio = loop.get("seconds", math.nan) / (asked.limit if fault else run["seconds"])
            ratios.setdefault((group, mode), []).append(ratio)
            failed += [f"{name} ({mode})"] * bool(fault)
            cells = ["-"] * 4
            if "seconds" in run:
                cells = [figure(run["seconds"]), f"{run['value'] / optimum - 1:.0e}", round(run["copies"]), run["how"]]
            table.row(*lead, mode, f"{ratio:.2f}×", fault or run["status"], *cells)
            lead = [""] * 3
    for (group, mode), each in ratios.items():
        mean = statistics.geometric_mean(each)
        table.note(f"{len(each)} {group}, {mode}: **{mean:.2f}×** the loop, and {min(each):.2f}× at the least.")
    table.note(f"Runs that fail: {', '.join(failed) or 'none'}.")
    table.note(hardware("pyproximal"))


if __name__ == "__main__":
    main()
