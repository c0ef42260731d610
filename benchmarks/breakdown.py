"""Where the time of each solve goes, and how long the run goes on once its answer is accurate."""

import signal
import statistics
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

import compose as co
from benchmarks.measure import error_of, find_optimum, make_case, solve_natively
from benchmarks.problems import PROBLEMS, Case
from benchmarks.tables import Table, figure, hardware, options
from compose.backends.splitting import SplittingMethod
from compose.planner.registry import METHODS

PHASES = ("compile", "plan", "constants", "iterations", "test")
#: Inside a method, what these functions do counts as its constants: norms, factorisations and first steps.
CONSTANTS = {"norm", "lipschitz", "local_step", "factor", "first_penalties", "_metric", "mixed_precision", "scales"}
PACKAGE = Path(co.__file__).parent
SAMPLE_SECONDS, LEAST_SECONDS = 5e-4, 0.5


def phase_of(frame) -> str:
    """By the rooms on the stack. What the solve loop does outside a method counts as the test."""
    rooms, functions = set(), set()
    while frame is not None:
        if frame.f_code.co_filename.startswith(str(PACKAGE)):
            rooms.add(frame.f_code.co_filename[len(str(PACKAGE)) + 1 :].partition("/")[0])
            functions.add(frame.f_code.co_name)
        frame = frame.f_back
    if "certificate" in rooms:
        return "test"
    if "planner" in rooms:
        return "plan"
    if "backends" in rooms:
        return "constants" if functions & CONSTANTS else "iterations"
    return "test" if "solve" in rooms else "compile" if rooms else "elsewhere"


def shares(run: Callable[[], object]) -> dict[str, float]:
    """Each phase's share of the time, from samples of the stack. It needs a system with interval timers."""
    seconds, last, running = Counter(), time.perf_counter(), True

    def sample(_, frame):
        nonlocal last
        seconds[phase_of(frame)] += time.perf_counter() - last
        last = time.perf_counter()
        signal.setitimer(signal.ITIMER_REAL, SAMPLE_SECONDS * running)

    before = signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, SAMPLE_SECONDS)
    try:
        while seconds.total() < LEAST_SECONDS:
            run()
    finally:
        running = False
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    return {phase: seconds[phase] / (seconds.total() - seconds["elsewhere"]) for phase in PHASES}


def first_accurate(case: Case, method: str, optimum: float, most: int) -> int:
    """The first iteration whose point is within 10·tol; `most` if none before it is."""
    problem, variables = case.model(co)
    for count, state in zip(range(1, most), problem.iterate(method, textbook=False, tol=case.tol), strict=False):
        if error_of(case, [state[variable] for variable in variables], optimum) <= 10 * case.tol:
            return count
    return most


def everyday(table: Table) -> None:
    """A row for each everyday model that a splitting method solves. Compiling includes the translation from CVXPY."""
    from benchmarks.everyday.models import MODELS

    co.register_cvxpy()

    def solve(build):
        problem = build(np.random.default_rng(0))
        started = time.perf_counter()
        problem.solve(method="compose")
        return time.perf_counter() - started, problem.solver_stats.extra_stats

    for name, build in MODELS.items():
        if issubclass(METHODS[solve(build)[1].method], SplittingMethod):
            seconds, result = solve(build)
            cells = (f"{share:.0%}" for share in shares(lambda build=build: solve(build)).values())
            table.row(name, result.method, figure(1e3 * seconds), *cells, "", result.iterations)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__, list(PROBLEMS))
    parser.add_argument("--everyday", action="store_true", help="also the everyday models, which the means leave out")
    asked = parser.parse_args(arguments)
    table = Table(asked.output, "problem", "method", "ms", *PHASES, "accurate at", "stops at")
    tests, overruns = [], []
    for name in asked.problems:
        case, (optimum, _) = make_case(name, small=asked.small), find_optimum(name, small=asked.small)
        solve_natively(case, tol=case.tol)
        started = time.perf_counter()
        result = solve_natively(case, tol=case.tol)[0].result
        milliseconds = 1e3 * (time.perf_counter() - started)
        split = shares(lambda case=case: solve_natively(case, tol=case.tol))
        accurate = first_accurate(case, result.method, optimum, result.iterations)
        cells = (f"{share:.0%}" for share in split.values())
        table.row(name, result.method, figure(milliseconds), *cells, accurate, result.iterations)
        tests.append(max(split["test"], 0.01))
        overruns.append(result.iterations / accurate)
    if asked.everyday:
        everyday(table)
    table.note(
        f"In geometric mean the test takes **{statistics.geometric_mean(tests):.0%}** of a solve, and a run takes"
        f" **{statistics.geometric_mean(overruns):.2f}×** the iterations that reached the accuracy."
    )
    table.note(hardware())


if __name__ == "__main__":
    main()
