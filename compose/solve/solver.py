"""One solve of a user's model, from the checks of its data to its result."""

import inspect
import warnings
from collections.abc import Generator, Sequence
from contextlib import closing, nullcontext
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

from compose.backends.base import Options
from compose.canonical.form import Point
from compose.canonical.model import Compiled, Model
from compose.errors import ComposeWarning, MemoryLimitError, PlanningError
from compose.expressions import Constraint, Objective
from compose.interrupts import whole_imports
from compose.planner import METHODS, Choice
from compose.planner.registry import DEPENDABLE, listed, needs_split
from compose.report import publish
from compose.report.outcome import Ending, Outcome
from compose.report.plan import Plan, as_text
from compose.report.progress import say
from compose.report.publish import Solved
from compose.report.split import split_for
from compose.report.wording import in_users_words
from compose.solve import loop
from compose.solve.attempts import form_attempts, solve_form
from compose.solve.cache import Cache
from compose.solve.row_form import RowVerdict
from compose.solve.run import Attempt, Run
from compose.solve.sampling import Rounds, suits_sampling
from compose.solve.settings import ACTIVE_SET, Settings
from compose.solve.watching import Watcher


class Solver:
    """A model, and the cache that its solves share."""

    def __init__(self, objective: Objective, constraints: Sequence[Constraint], cache: Cache) -> None:
        self.objective, self.constraints, self.cache = objective, constraints, cache
        #: Set along a path, which checks only once that the constants are unchanged.
        self.constants_checked = False

    @cached_property
    def model(self) -> Model:
        return Model(self.objective, self.constraints)

    def for_batch(self) -> "Solver":
        """It shares the model and the row form, and leaves the rest of this solver's cache alone."""
        twin = Solver(self.objective, self.constraints, Cache(rows=self.cache.rows))
        twin.model = self.model
        return twin

    def solve(self, settings: Settings, requires_grad: bool = False, by_rows: bool = True) -> Solved:
        budget, watcher = settings.budget(), Watcher(settings, self.objective.sign)
        run = Run(budget, settings.tol, solve_form, watcher, settings.is_literal, may_settle=settings.may_settle)
        attempts = self._attempts(run, settings, requires_grad, by_rows)
        try:
            with whole_imports(), closing(watcher), closing(attempts):
                outcome = loop.solve(run, attempts)
        except MemoryLimitError:
            raise
        except MemoryError as error:
            raise MemoryLimitError(f"The model does not fit in memory. {error}") from error
        solved = self._published(outcome, run, watcher)
        has_ended = outcome.ending in (Ending.STALLED, Ending.DIVERGED) and outcome.notes and solved.advice
        if has_ended and any(map(callable, listed(settings.method))):
            solved = solved._replace(advice=f"{outcome.notes[0]}, before any x had passed the optimality test.")
        if settings.verbose:
            say(as_text({"Result": solved.result._rows()}))
        return solved

    def _attempts(
        self, run: Run, settings: Settings, requires_grad: bool, by_rows: bool
    ) -> Generator[Attempt, None, None]:
        """The row form if the parameters have new values, samples of distributed rows, and then those on the form."""
        model, cache = self.model, self.cache
        has_new_values = cache.has_new_values(model)
        is_due = by_rows and (has_new_values or settings.method == ACTIVE_SET)
        if is_due and cache.rows.is_ready(model, settings, 1, requires_grad):
            yield cache.rows.attempt(run, model.checked(self.constants_checked), settings.warm_start)
        method, warm = copy(settings.method), settings.warm_start and not settings.textbook
        options = settings.options(repeated=has_new_values or bool(cache.last and cache.last.options.repeated))
        with cache.maps.setting_up() if model.parameters else nullcontext():
            rounds = self._rounds(method, options)
            compiled, choice = rounds.planned(warm) if rounds else self.choose(method, options)
            if settings.verbose:
                say(Plan(model, compiled, choice).explain())
            run.compiled, run.method, start = compiled, choice.chosen.name, self.start(compiled, warm)
            try:
                if rounds and not rounds.rows.is_complete:
                    yield rounds.attempt(run, start.x)
                    yield from self._by_gradient_passes(run, options) if rounds.is_smooth else ()
                else:
                    yield from form_attempts(run, choice, start, may_be_solved=not has_new_values)
            finally:
                cache.remember(model, method, options, compiled, choice, start)

    def _by_gradient_passes(self, run: Run, options: Options) -> Generator[Attempt, None, None]:
        """Where samples of smooth losses have stalled, go on with a pass over the rows for each gradient."""
        if run.best is not None:
            compiled, choice = self.choose([name for name, each in METHODS.items() if each.takes_distributed], options)
            run.notes[:] = [f"samples of the rows had stalled after {run.budget.iterations} passes"]
            run.compiled, run.is_handed_over = compiled, True
            yield from form_attempts(run, choice, Point(run.best.primal.x, choice.form.origin().duals), True)

    def _published(self, outcome: Outcome, run: Run, watcher: Watcher) -> Solved:
        found: Any = outcome.verdict
        if isinstance(found, RowVerdict):
            return found.published(outcome, run.budget.elapsed, self.objective.sign)
        if found is None or run.compiled is None:
            return publish.without_point(outcome, run.budget, run.tol)
        if run.last_point and self.cache.last:
            self.cache.last = replace(self.cache.last, point=found.point if outcome.has_point else None)
            tests = run.repairs.work + len(watcher.history) * run.certificate.cost
            self.cache.rows.note_planned(run.budget.work + tests)
        return publish.from_form(
            outcome, self.model, run.compiled, run.budget, run.tol, self.constraints, watcher.history
        )

    def plan(self, method: Any, options: Options) -> Plan:
        with whole_imports():
            rounds = self._rounds(method, options)
            return Plan(self.model, *(rounds.planned(warm=True) if rounds else self.choose(method, options)))

    def _rounds(self, method: Any, options: Options) -> Rounds | None:
        """For a model that is solved through samples of its distributed rows."""
        if not self.model.has_distributed_rows or options.textbook or options.steps:
            return None
        lowered, method = self.model.lowered(self.constants_checked), _for_planner(method)
        if not suits_sampling(lowered.form, method == "auto"):
            return None
        options = Options(options.tol, watched=options.watched)
        return Rounds(lowered, self.model.row_descriptions(True), method, options, self.cache.samples)

    def choose(self, method: Any, options: Options) -> tuple[Compiled, Choice]:
        compiled = self.model.compiled(options.textbook, self.constants_checked, takes_states(method, options))
        precedent = self.cache.precedent(compiled, method, options)
        if options.split is not None or needs_split(method):
            options = replace(options, split=split_for(self.model, compiled, options.split))
        try:
            choice = Choice(compiled.regrouped.form, _for_planner(method), options, precedent, self.cache.workspace)
        except PlanningError as error:
            error.args = (in_users_words(str(error), self.model, compiled),)
            raise
        for name, step in choice.prepared.method.steps().items() if options.steps else ():
            if not step.in_range:
                condition = step.valid_range or "of a gradient that has a Lipschitz constant"
                subject = "The step" if name == "step" else f"The step {name}"
                message = f"{subject} = {step.value:g} is outside the theorem's range {condition}."
                warnings.warn(f"{message} The run may diverge.", ComposeWarning, stacklevel=_users_level())
        return compiled, choice

    def start(self, compiled: Compiled, warm: bool) -> Point:
        return self.cache.warm_start(self.model, compiled) if warm else compiled.regrouped.form.origin()


def _for_planner(method: Any) -> Any:
    return "auto" if method == ACTIVE_SET else method


def takes_states(method: Any, options: Options) -> bool:
    """Whether rolled-out states get variables. Their equations would bar a named method that needs a prox."""
    able = ("auto", ACTIVE_SET, *(each.name for each in DEPENDABLE))
    return not options.steps and any(isinstance(name, str) and name in able for name in listed(method))


def _users_level() -> int:
    """For a warning from the caller: the first frame outside compose."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("compose."):
        frame, level = frame.f_back, level + 1
    return level
