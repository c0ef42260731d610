"""Timing and scoring: every solver runs against the same clock, to the same accuracy."""

import gc
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.bounds import lower_bound
from benchmarks.problems import OPTIMA, PROBLEMS, SMALL, Case

#: A run is repeated until it has been timed this often, or the repeats would take longer than this.
MOST_REPEATS, REPEAT_SECONDS = 7, 2.0
#: For each accuracy, the tolerance of a hint. A dual point made from a primal one has fewer digits than it.
HINT_TOL = {1e-4: 1e-5, 1e-6: 1e-10}
UNCHECKED = "compose alone"


def make_case(name: str, seed: int = 0, small: bool = False) -> Case:
    return PROBLEMS[name](seed, **(SMALL[name] if small else {}))


def solve_natively(case: Case, **options: Any) -> tuple[Any, list[Any]]:
    """Build the model in compose and solve it. Returns the problem and its variables' values."""
    import compose as co

    problem, variables = case.model(co)
    problem.solve(**options)
    return problem, [variable.value for variable in variables]


def find_optimum(name: str, seed: int = 0, small: bool = False) -> tuple[float, str]:
    """The reference value and its source: on file for seed 0, otherwise a lower bound that is proven to lie close.

    compose's answer is only a hint to that proof. Where the proof fails, it is the reference, and the source says so.
    """
    if seed == 0 and not small:
        return OPTIMA[name], "on file"
    case = make_case(name, seed, small)
    problem, values = solve_natively(case, tol=HINT_TOL[case.tol], time_limit=60)
    bound = lower_bound(name, case, values, [constraint.dual_value for constraint in problem.constraints])
    if error_of(case, values, bound) <= case.tol:
        return bound, "independent dual bound"
    return case.objective(*values), UNCHECKED


def error_of(case: Case, values: Sequence[Any], optimum: float) -> float:
    """The larger of the objective's relative error and the constraints' relative violation."""
    if any(value is None or not np.isfinite(value).all() for value in values):
        return math.inf
    try:
        return float(max(abs(case.objective(*values) - optimum) / abs(optimum), case.violation(*values)))
    except np.linalg.LinAlgError:  # Outside the domain of log det.
        return math.inf


def best_time(run: Callable[[], Any]) -> tuple[float, Any]:
    """The least time of a few runs, and the last one's result."""
    times: list[float] = []
    while len(times) < MOST_REPEATS and sum(times) + min(times, default=0.0) < REPEAT_SECONDS:
        gc.collect()
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result


class Clock:
    """Times one run. It stands still while an answer is scored, so watching a solver costs the solver nothing."""

    def __init__(self, case: Case, optimum: float, limit: float, announce: Callable[[float], None]) -> None:
        """`announce` is told how many seconds the run has left, for a solver that must be stopped from outside."""
        self.case, self.optimum, self.limit, self.announce = case, optimum, limit, announce
        self.seconds, self.error = 0.0, math.inf
        announce(limit)
        self._since = time.perf_counter()

    @property
    def is_accurate(self) -> bool:
        return self.error <= 10 * self.case.tol

    def hand_in(self, *values: Any, refund: float = 0.0) -> bool:
        """Score an answer, and say whether the run is over. `refund` is time that should not count."""
        stopped = time.perf_counter()
        self.seconds += stopped - self._since - refund
        self.announce(math.inf)
        self.error = error_of(self.case, values, self.optimum)
        self.announce(self.limit - self.seconds)
        self._since = time.perf_counter()
        return self.is_accurate or self.seconds >= self.limit

    def watch(self, values: Callable[[], Sequence[Any]]) -> bool:
        """`hand_in` for an iterate, but only every 2% of the run, since scoring may cost more than iterating."""
        return time.perf_counter() - self._since >= 0.02 * self.seconds and self.hand_in(*values())


@dataclass(frozen=True)
class Solver:
    """`run(case, setting, clock)` builds a model, solves it, and hands its answer to the clock.

    The settings go from loose to tight, and the first that is accurate enough is the one timed.
    """

    label: str
    run: Callable[[Case, Any, Clock], Any]
    settings: tuple[Any, ...] = (None,)
    #: The seconds past the limit that it has to stop by itself, before its process is ended.
    grace: float = 0.0
    #: Whether it needs a warm-up at full size, because small problems take another path.
    rehearses: bool = False


@dataclass(frozen=True)
class Timing:
    """`outcome` is "solved", "cut off", or what went wrong. A run that is not solved counts as its limit."""

    label: str
    seconds: float
    outcome: str
    error: float = math.inf
    peak_bytes: int = 0

    @property
    def is_solved(self) -> bool:
        return self.outcome == "solved"


def measure(
    solver: Solver, case: Case, optimum: float, limit: float, announce: Callable[[float], None] = lambda left: None
) -> Timing:
    """The best time of a few runs at the loosest setting that reaches the accuracy."""

    def timed(setting: Any) -> tuple[Clock, Any]:
        gc.collect()
        clock = Clock(case, optimum, limit, announce)
        remark = solver.run(case, setting, clock)
        announce(math.inf)
        return clock, remark

    if solver.rehearses:
        timed(solver.settings[0])
    for setting in solver.settings:
        clock, remark = timed(setting)
        label = solver.label + (f" ({remark})" if remark else "")
        if clock.seconds >= limit:
            return Timing(label, limit, "cut off", clock.error)
        if clock.is_accurate:
            repeats = min(MOST_REPEATS - 1, int(REPEAT_SECONDS / clock.seconds))
            clocks = [clock] + [timed(setting)[0] for _ in range(repeats)]
            return Timing(label, min(each.seconds for each in clocks if each.is_accurate), "solved", clock.error)
    return Timing(label, limit, "inaccurate", clock.error)


def warm_up(solver: Solver, name: str) -> None:
    """Pay for imports and compilation on a small instance."""
    case = make_case(name, small=True)
    solver.run(case, solver.settings[0], Clock(case, 1.0, 0.05, lambda left: None))
