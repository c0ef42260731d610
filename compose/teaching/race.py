"""Run several methods on one problem, each from the origin and under the same optimality test."""

import copy
import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compose.backends.base import Options
from compose.canonical.form import Form, Point
from compose.certificate import Assessment
from compose.driver.run import Driver, Limits, Outcome, Progress
from compose.errors import PlanningError
from compose.expressions.base import UsageError
from compose.planner import METHODS, Choice
from compose.problem import Problem
from compose.report.status import status_and_advice
from compose.settings import Request, checked_limits, checked_options
from compose.teaching.comparison import Bound, Comparison, Run
from compose.teaching.meters import counted, timed
from compose.teaching.theorems import theorem_for

#: What the reference solve aims at, and the error up to which it is still used.
REFERENCE_TOL, USABLE = 1e-11, 1e-7
#: Its limits: iterations, and time as a multiple of one run's.
REFERENCE_ITERATIONS, REFERENCE_TIME = 20_000, 10
_NOTES = {"iterations": "iteration limit", "time": "time limit", "diverged": "diverged", "stalled": "stalled"}


@dataclass(frozen=True)
class Entry:
    label: str
    method: str
    textbook: bool
    steps: Mapping[str, float] | None


def _entry(given: Any, textbook: bool) -> Entry:
    fields = {"method": given} if isinstance(given, str) else given
    if not isinstance(fields, Mapping) or not {"method"} <= set(fields) <= {"method", "steps", "textbook", "label"}:
        raise UsageError(
            f"{given!r:.80} is not an entry for a race. Give a method's name, or a dict with the key method and any "
            "of steps, textbook and label."
        )
    steps: Any = fields.get("steps")
    method, own = fields["method"], bool(fields.get("textbook", textbook))
    if not isinstance(method, str) or method not in ("auto", *METHODS):
        raise PlanningError(f"There is no method {method!r}. The methods are: auto, {', '.join(METHODS)}.")
    values = checked_options(0.5, own, steps).steps
    details = [f"{name}={value:.3g}" for name, value in values.items()]
    details += ["textbook" if own else "accelerated"] * (own != textbook)
    return Entry(str(fields.get("label", ", ".join([method, *details]))), method, own, steps)


class Reference:
    """Tight solves of the problem, one for each form that a method is given."""

    def __init__(self, problem: Problem, seconds: float) -> None:
        self._seconds = seconds
        form = problem._model.compiled(textbook=False).regrouped.form
        self._outcomes: dict[Form, Outcome | None] = {}
        self._start = form.origin().x
        self.minimum: float | None = None
        if (solution := self.solution(form)) is not None:
            self._start, self.minimum = solution[0].x, solution[1]
            with np.errstate(all="ignore"):
                fall = abs(form.objective(form.origin().x) - self.minimum)
            # No error is small beside a minimum of zero, so the fall from the origin stands in for it.
            self._unit = (fall if abs(self.minimum) <= 1e-9 * fall < math.inf else abs(self.minimum)) or 1.0

    def solution(self, form: Form) -> tuple[Point, float] | None:
        if form not in self._outcomes:
            limits = Limits(REFERENCE_ITERATIONS, time.perf_counter() + self._seconds)
            driver = Driver(Choice(form, "auto", Options(REFERENCE_TOL)), limits, lambda _: False)
            outcome = _uninterrupted(driver.run(Point(self._start, form.origin().duals)))
            usable = outcome.ending not in ("infeasible", "unbounded", "unattained") and outcome.found.error <= USABLE
            self._outcomes[form] = outcome if usable else None
        known = self._outcomes[form]
        return None if known is None else (known.found.point, known.found.objective)

    def error(self, found: Assessment) -> float:
        if found.dual is None or self.minimum is None:
            return found.error
        return max(abs(found.objective - self.minimum) / self._unit, found.primal_residual)


def _uninterrupted(outcome: Outcome) -> Outcome:
    if outcome.ending == "Ctrl-C":
        raise KeyboardInterrupt
    return outcome


def _metered(choice: Choice, totals: list[int]) -> Choice:
    """The same choice, with its products counted and with no other method to take over."""
    method: Any = copy.copy(choice.entrant.method)
    method.iterate = lambda *given: counted(choice.entrant.method.iterate(*given), totals)
    alone: Any = copy.copy(choice)
    alone.entrant, alone.successors = replace(choice.entrant, method=method), list
    return alone


def _run(label: str, choice: Choice, allowed: Limits, reference: Reference, sign: int) -> Run:
    """Once under the driver, to count and to judge; then again undisturbed, for the clock.

    The deadline in `allowed` counts from the start of the run.
    """
    form, entrant, tol = choice.form, choice.entrant, choice.options.tol
    # Constants are computed here, so that their products are charged to no one.
    entrant.method.steps()
    theorem = theorem_for(entrant.method, lambda: reference.solution(form))
    errors: list[float] = []
    totals: list[int] = []
    measured: list[tuple[float, float]] = []

    def observe(progress: Progress) -> bool:
        errors.append(reference.error(progress.found))
        if theorem and progress.state:
            measured.append(theorem.measure(progress.iteration, progress.state.names))
        return False

    limits = Limits(allowed.iterations, time.perf_counter() + allowed.deadline, literal=True, sharpens=False)
    driver = Driver(_metered(choice, totals), limits, observe, watchful=True)
    outcome = _uninterrupted(driver.run(form.origin()))
    errors += [math.inf] * (len(totals) - len(errors))
    status = status_and_advice(outcome, tol)[0]
    note = _NOTES.get(outcome.ending, "") if status == "user_limit" else ""
    if status == "user_limit" and errors and not errors[-1] <= 1e3 * max(errors[0], 1.0):
        note = "diverged"
    error = errors[-1] if note == "diverged" and errors else reference.error(outcome.found)
    seconds = timed(entrant.method.iterate(entrant.rewritten.enter(form.origin())), len(totals))
    bound = None
    if theorem and measured:
        bound = Bound(theorem.quantity, theorem.statement, theorem.source, *np.array(measured).T)
    history = {"error": np.array(errors), "applications": np.array(totals), "seconds": seconds}
    value = sign * {"infeasible": math.inf, "unbounded": -math.inf}.get(status, outcome.found.objective)
    return Run(label, entrant.method.name, status, note, value, error, history, bound)


def compare(
    problem: Problem,
    methods: Iterable[str | Mapping[str, Any]] | str | None = None,
    *,
    tol: float = 1e-6,
    max_iter: int | None = 1000,
    time_limit: float | None = None,
    textbook: bool = True,
) -> Comparison:
    """Race methods (by default all) from the origin. The problem and its variables' values are left as they are.

    An entry is a name, or a dict with "method" and any of "steps", "textbook" and "label". The limits are for each run.
    """
    if not isinstance(problem, Problem):
        raise UsageError(f"compare needs a Problem, not {problem!r:.60}.")
    given = METHODS if methods is None else methods
    alone = methods is not None and (isinstance(given, str | Mapping) or not isinstance(given, Iterable))
    entries = [_entry(each, textbook) for each in ([given] if alone else given)]
    if not entries:
        raise PlanningError("There is nothing to compare. Name a method, or leave methods out to race them all.")
    limits = checked_limits(max_iter, time_limit, 0.0, checked_options(tol, textbook, None))
    reference, sign = Reference(problem, REFERENCE_TIME * limits.deadline), problem.objective.sign
    runs, skipped = [], {}
    for entry in entries:
        if reason := _refusal(problem, entry, tol):
            skipped[entry.label] = reason
            continue
        choice = problem._pipeline.choose(Request(entry.method, tol, entry.textbook, entry.steps))[1]
        runs.append(_run(entry.label, choice, limits, reference, sign))
    return Comparison(runs, skipped, None if reference.minimum is None else sign * reference.minimum)


def _refusal(problem: Problem, entry: Entry, tol: float) -> str | None:
    """Why the method does not apply. A step that it does not have is the user's mistake, and is raised later."""
    form = problem._model.compiled(entry.textbook).regrouped.form
    known = METHODS[entry.method].step_names if entry.method in METHODS else ()
    steps = {name: value for name, value in (entry.steps or {}).items() if name in known}
    try:
        Choice(form, entry.method, checked_options(tol, entry.textbook, steps)).entrant.method.steps()
    except PlanningError as error:
        return str(error).removeprefix(f"{entry.method} does not apply: ").partition('. Use method="auto"')[0]
    return None
