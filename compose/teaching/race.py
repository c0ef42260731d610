"""Run several methods on one problem, each from the origin and under the same optimality test."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compose.backends.base import Iterate, Options
from compose.budget import Budget
from compose.canonical.form import Form, Point
from compose.certificate import Verdict
from compose.errors import PlanningError
from compose.expressions.base import UsageError
from compose.planner import METHODS, Choice
from compose.problem import Problem
from compose.report.outcome import Ending, Outcome
from compose.solve.attempts import solve_form
from compose.solve.run import Observer
from compose.solve.run import Run as LoopRun
from compose.solve.settings import Settings
from compose.teaching.comparison import Bound, Comparison, Run
from compose.teaching.meters import counted, timed
from compose.teaching.theorems import theorem_for

#: What the reference solve aims at, and the error up to which it is still used.
REFERENCE_TOL, USABLE = 1e-11, 1e-7
#: Its limits: iterations, and time as a multiple of one run's.
REFERENCE_ITERATIONS, REFERENCE_TIME = 20_000, 10
_NOTES = {
    Ending.ITERATIONS: "iteration limit",
    Ending.TIME: "time limit",
    Ending.OVER_BUDGET: "time limit",
    Ending.DIVERGED: "diverged",
    Ending.STALLED: "stalled",
}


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
    values = Settings(steps=steps).steps or {}
    details = [f"{name}={value:.3g}" for name, value in values.items()]
    details += ["textbook" if own else "accelerated"] * (own != textbook)
    return Entry(str(fields.get("label", ", ".join([method, *details]))), method, own, steps)


class Reference:
    """Tight solves of the problem, one for each form that a method is given."""

    def __init__(self, problem: Problem, seconds: float) -> None:
        self._seconds = seconds
        form = problem._model.compiled(textbook=False, lifts=False).regrouped.form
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
            choice, start = Choice(form, "auto", Options(REFERENCE_TOL)), form.origin()
            start = Point(self._start, start.duals) if self._start.size == form.size else start
            outcome = _uninterrupted(solve_form(choice, start, Budget(self._seconds, REFERENCE_ITERATIONS)))
            is_attained = outcome.verdict and not outcome.ray and outcome.ending is not Ending.UNATTAINED
            self._outcomes[form] = outcome if is_attained and outcome.found.error <= USABLE else None
        known = self._outcomes[form]
        return None if known is None else (known.found.point, known.found.objective)

    def error(self, found: Verdict | None) -> float:
        if found is None:
            return math.inf
        if found.dual is None or self.minimum is None:
            return found.error
        return max(abs(found.objective - self.minimum) / self._unit, found.primal_residual)


def _uninterrupted(outcome: Outcome) -> Outcome:
    if outcome.ending is Ending.INTERRUPT:
        raise KeyboardInterrupt
    return outcome


def _metered(choice: Choice, totals: list[int]) -> Choice:
    """The same choice, with its products counted and with no other method to take over."""
    method: Any = copy.copy(choice.prepared.method)
    method.iterate = lambda *given: counted(choice.prepared.method.iterate(*given), totals)
    alone: Any = copy.copy(choice)
    alone.prepared, alone.successors = replace(choice.prepared, method=method), list
    return alone


def _run(label: str, choice: Choice, limits: Settings, reference: Reference, sign: int) -> Run:
    """Once in the solve loop, to count and to judge; then again undisturbed, for the clock."""
    form, prepared = choice.form, choice.prepared
    # Constants are computed here, so that their products are charged to no one.
    prepared.method.steps()
    theorem = theorem_for(prepared.method, lambda: reference.solution(form))
    errors: list[float] = []
    totals: list[int] = []
    measured: list[tuple[float, float]] = []

    class Measurer(Observer):
        is_watching = True

        def tested(self, run: LoopRun, verdict: Verdict, state: Iterate) -> bool:
            errors.append(reference.error(verdict))
            if theorem:
                measured.append(theorem.measure(run.budget.iterations, state.names))
            return False

    how = {"observer": Measurer(), "is_literal": True, "sharpens": False}
    outcome = _uninterrupted(solve_form(_metered(choice, totals), form.origin(), limits.budget(), **how))
    errors += [math.inf] * (len(totals) - len(errors))
    status = outcome.status
    note = _NOTES.get(outcome.ending, "") if status == "user_limit" else ""
    if status == "user_limit" and errors and not errors[-1] <= 1e3 * max(errors[0], 1.0):
        note = "diverged"
    error = errors[-1] if note == "diverged" and errors else reference.error(outcome.verdict)
    seconds = timed(prepared.method.iterate(prepared.rewritten.enter(form.origin())), len(totals))
    bound = None
    if theorem and measured:
        bound = Bound(theorem.quantity, theorem.statement, theorem.source, *np.array(measured).T)
    history = {"error": np.array(errors), "applications": np.array(totals), "seconds": seconds}
    value = sign * {"infeasible": math.inf, "unbounded": -math.inf}.get(
        status, outcome.verdict.objective if outcome.verdict else math.nan
    )
    return Run(label, prepared.method.name, status, note, value, error, history, bound)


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
    limits = Settings(tol=tol, max_iter=max_iter, time_limit=time_limit)
    reference, sign = Reference(problem, REFERENCE_TIME * limits.budget().time_limit), problem.objective.sign
    runs, skipped = [], {}
    for entry in entries:
        if reason := _refusal(problem, entry, tol):
            skipped[entry.label] = reason
            continue
        options = Settings(tol=tol, textbook=entry.textbook, steps=entry.steps).options()
        choice = problem._solver.choose(entry.method, options)[1]
        runs.append(_run(entry.label, choice, limits, reference, sign))
    return Comparison(runs, skipped, None if reference.minimum is None else sign * reference.minimum)


def _refusal(problem: Problem, entry: Entry, tol: float) -> str | None:
    """Why the method does not apply. A step that it does not have is the user's mistake, and is raised later."""
    form = problem._model.compiled(entry.textbook, lifts=False).regrouped.form
    known = METHODS[entry.method].step_names if entry.method in METHODS else ()
    steps = {name: value for name, value in (entry.steps or {}).items() if name in known}
    try:
        Choice(
            form, entry.method, Settings(tol=tol, textbook=entry.textbook, steps=steps).options()
        ).prepared.method.steps()
    except PlanningError as error:
        return str(error).removeprefix(f"{entry.method} does not apply: ").partition('. Use method="auto"')[0]
    return None
