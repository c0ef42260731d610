"""Run several methods on one problem, each from the origin and under the same optimality test."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.backends.base import Iterate, Method, Options
from compose.budget import Budget
from compose.canonical.form import Form, Point
from compose.certificate import Verdict
from compose.errors import ComposeWarning, PlanningError
from compose.expressions.base import UsageError
from compose.planner import Choice
from compose.planner.registry import method_for, needs_split
from compose.problem import Problem
from compose.report.outcome import Ending, Outcome
from compose.report.split import Split, split_for
from compose.report.wording import in_users_words
from compose.solve.attempts import solve_form
from compose.solve.run import Observer
from compose.solve.run import Run as LoopRun
from compose.solve.settings import Settings
from compose.teaching.comparison import Bound, Comparison, Run, Sweep
from compose.teaching.entries import Entry, entries_for
from compose.teaching.landscape import Landscape
from compose.teaching.meters import counted, timed
from compose.teaching.theorems import theorem_for

#: What the reference solve aims at, and the error up to which it is still used.
REFERENCE_TOL, USABLE = 1e-11, 1e-7
#: Its limits: iterations, and time as a multiple of one run's.
REFERENCE_ITERATIONS, REFERENCE_TIME = 20_000, 10
#: More curves than this are hard to tell apart.
MOST_BY_DEFAULT = 5
#: They place the end of a theorem's range to a thousandth of the gap between two swept values.
BISECTIONS = 10
_NOTES = {
    Ending.ITERATIONS: "iteration limit",
    Ending.TIME: "time limit",
    Ending.OVER_BUDGET: "time limit",
    Ending.DIVERGED: "diverged",
    Ending.STALLED: "stalled",
}


class Reference:
    """Tight solves of the problem, one for each form that a method is given."""

    def __init__(self, problem: Problem, seconds: float) -> None:
        self._seconds = seconds
        compiled = problem._model.compiled(textbook=False, lifts=False)
        form, layout = compiled.regrouped.form, compiled.lowered.layout
        self._outcomes: dict[Form, Outcome | None] = {}
        self._start = form.origin().x
        self.minimum: float | None = None
        if (solution := self.solution(form)) is not None:
            self._start, self.minimum = solution[0].x, solution[1]
            with np.errstate(all="ignore"):
                fall = abs(form.objective(form.origin().x) - self.minimum)
            # No error is small beside a minimum of zero, so the fall from the origin stands in for it.
            self._unit = (fall if abs(self.minimum) <= 1e-9 * fall < math.inf else abs(self.minimum)) or 1.0
        self.landscape: Landscape | None = None
        if sum(len(layout.blocks[each]) for each in layout.variables) == 2:
            names = [each.name for each in layout.variables]
            names = names if len(names) == 2 else [f"{names[0]}[{at}]" for at in range(2)]
            self.landscape = Landscape(form, names, solution and solution[0].x[:2])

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
    path: list[Array] = []
    measured: list[tuple[float, float]] = []

    class Measurer(Observer):
        is_watching = True

        def tested(self, run: LoopRun, verdict: Verdict, state: Iterate) -> bool:
            errors.append(reference.error(verdict))
            if reference.landscape:
                path.append(verdict.primal.x[:2].copy())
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
    if status == "user_limit" and outcome.ending in (Ending.STALLED, Ending.DIVERGED) and note != "diverged":
        note = prepared.method.last_words.removeprefix(f"{prepared.method.name} ") or note
    error = errors[-1] if note == "diverged" and errors else reference.error(outcome.verdict)
    seconds = timed(prepared.method.iterate(prepared.rewritten.enter(form.origin())), len(totals))
    bound = None
    if theorem and measured:
        bound = Bound(theorem.quantity, theorem.statement, theorem.source, *np.array(measured).T)
    history = {"error": np.array(errors), "applications": np.array(totals), "seconds": seconds}
    value = sign * {"infeasible": math.inf, "unbounded": -math.inf}.get(
        status, outcome.verdict.objective if outcome.verdict else math.nan
    )
    return Run(
        label, prepared.method.name, status, note, value, error, history, bound, np.array(path) if path else None
    )


def compare(
    problem: Problem,
    methods: Any = None,
    *,
    tol: float = 1e-6,
    max_iter: int | None = 1000,
    time_limit: float | None = None,
    textbook: bool = True,
    split: Split | None = None,
) -> Comparison:
    """Race methods from the origin: by default a few splitting methods that apply, and with "all" every one.

    An entry is a name, a generator function of a split, or a dict with "method" and any of "steps", "split", "textbook"
    and "label". A step with a list of values is swept. The limits are for each run. The problem is left as it is.
    """
    if not isinstance(problem, Problem):
        raise UsageError(f"compare needs a Problem, not {problem!r:.60}.")
    limits = Settings(tol=tol, max_iter=max_iter, time_limit=time_limit)
    choices: dict[Entry, Choice] = {}
    skipped = {}
    for entry in entries_for(problem, methods, textbook, split):
        if reason := _refusal(problem, entry, tol):
            skipped[entry.label] = reason
        elif methods is not None or len(choices) < MOST_BY_DEFAULT:
            with warnings.catch_warnings():
                if entry.swept:  # A sweep is meant to leave the theorem's range.
                    warnings.filterwarnings("ignore", "The step", ComposeWarning)
                choices[entry] = problem._solver.choose(entry.method, entry.options(problem, tol))[1]
    reference, sign = Reference(problem, REFERENCE_TIME * limits.budget().time_limit), problem.objective.sign
    runs = {entry: _run(entry.label, choice, limits, reference, sign) for entry, choice in choices.items()}
    return Comparison(
        list(runs.values()),
        {} if methods is None and runs else skipped,
        None if reference.minimum is None else sign * reference.minimum,
        reference.landscape,
        _sweeps(runs, choices),
    )


def _refusal(problem: Problem, entry: Entry, tol: float) -> str | None:
    """Why the method does not apply. A step that it does not have is the user's mistake, and is raised later."""
    known = () if entry.method == "auto" else method_for(entry.method, entry.split).step_names
    steps = {name: value for name, value in entry.steps.items() if name in known}
    options = replace(entry, steps=steps).options(problem, tol)
    model = problem._model
    compiled = model.compiled(options.textbook, lifts=False)
    if options.split is not None or needs_split(entry.method):
        options = replace(options, split=split_for(model, compiled, options.split))
    try:
        Choice(compiled.regrouped.form, entry.method, options).prepared.method.steps()
    except PlanningError as error:
        reason = str(error).removeprefix(f"{entry.method} does not apply: ").partition('. Use method="auto"')[0]
        return in_users_words(reason, model, compiled)
    return None


def _sweeps(runs: Mapping[Entry, Run], choices: Mapping[Entry, Choice]) -> list[Sweep]:
    groups: dict[tuple[str, str], list[Entry]] = {}
    for entry in runs:
        if entry.swept:
            groups.setdefault(entry.swept, []).append(entry)
    sweeps = []
    for (label, step), entries in groups.items():
        entries.sort(key=lambda entry: entry.steps[step])
        values = [entry.steps[step] for entry in entries]
        proven = _proven_range(choices[entries[0]].prepared.method, step, values)
        sweeps.append(Sweep(label, step, np.array(values), [runs[entry] for entry in entries], proven))
    return sweeps


def _proven_range(method: Method, name: str, values: Sequence[float]) -> tuple[float, float] | None:
    """The stretch of these rising values in which the method's steps meet its theorem, with its ends bisected."""

    def holds(value: float) -> bool:
        options = replace(method.options, steps={**method.options.steps, name: value})
        steps = type(method)(method.form, options).steps().values()
        return all(step.in_range for step in steps) and any(step.valid_range for step in steps)

    def edge(inside: float, outside: float) -> float:
        for _ in range(BISECTIONS if inside != outside else 0):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if holds(middle) else (inside, middle)
        return inside

    if not (held := [at for at, value in enumerate(values) if holds(value)]):
        return None
    below, above = values[max(held[0] - 1, 0)], values[min(held[-1] + 1, len(values) - 1)]
    return edge(values[held[0]], below), edge(values[held[-1]], above)
