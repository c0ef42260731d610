"""One solve from end to end: compile, choose a method, drive it, and publish what it found."""

import math
import time
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from compose.backends.base import Workspace
from compose.canonical.form import Point
from compose.canonical.model import Compiled, Model
from compose.driver.run import Driver, Outcome, Progress
from compose.driver.sampling import Held, Rounds, suits_sampling
from compose.errors import ComposeWarning
from compose.expressions import Constraint
from compose.memory import Memory, Solved, map_kinds, starting_point
from compose.operators.reuse import Reuse
from compose.planner import Choice
from compose.planner.registry import METHODS
from compose.repeats import Repeats
from compose.report.diagnosis import diagnose
from compose.report.plan import Plan, as_text
from compose.report.progress import Display
from compose.report.result import Record, Result
from compose.report.state import State, record_of
from compose.report.status import status_and_advice
from compose.settings import ACTIVE_SET, Request, Settings, checked_limits, checked_options


class Pipeline:
    """A model, and all that its solves keep for one another."""

    def __init__(
        self,
        model: Model,
        constraints: Sequence[Constraint],
        memory: Memory | None = None,
        repeats: Repeats | None = None,
    ) -> None:
        self._model, self._constraints, self.memory = model, constraints, memory
        self.repeats = repeats or Repeats(model)
        #: Set along a path, which checks only once that the constants are unchanged.
        self.constants_checked = False
        self._reuse = Reuse()
        #: What the methods keep between solves, as an engine does its solver.
        self._workspace = Workspace()
        self._held_rows = Held()

    @property
    def _has_new_values(self) -> bool:
        return self.memory is not None and self.memory.parameter_versions != self._model.parameter_versions

    @property
    def _is_repeated(self) -> bool:
        return self._has_new_values or (self.memory is not None and self.memory.request.repeated)

    def solve(self, settings: Settings, requires_grad: bool) -> Solved:
        """With new values of the parameters, first try the compiled model from the last solution."""
        started, is_due = time.perf_counter(), self._has_new_values or settings.method == ACTIVE_SET
        is_ready = is_due and self.repeats.is_ready(settings, 1, requires_grad)
        return (is_ready and self.repeats.solve(settings, started, self.constants_checked)) or self.run(settings)

    def run(self, settings: Settings) -> Solved:
        with self._reuse.setting_up() if self._model.parameters else nullcontext():
            return self._run(settings)

    def _run(self, settings: Settings) -> Solved:
        started, tol, verbose, callback = time.perf_counter(), settings.tol, settings.verbose, settings.callback
        request = settings.request._replace(repeated=self._is_repeated)
        warm = settings.warm_start and not settings.textbook
        rounds = self._rounds(request)
        compiled, choice = rounds.planned(warm) if rounds else self.choose(request, verbose)
        rounds = rounds if rounds and not rounds.rows.is_complete else None
        limits = checked_limits(settings.max_iter, settings.time_limit, started, choice.options, verbose)
        if verbose:
            print(Plan(self._model, compiled, choice).explain())
        history: list[Record] = []
        display, errors = Display(verbose, tol), np.geterr()

        def observe(progress: Progress) -> bool:
            Reuse.finish()
            history.append(record_of(progress, self._model.objective.sign, time.perf_counter() - started))
            display.show(history[-1])
            if callback is None or progress.state is None:
                return False
            # The method may go on to overwrite the point that it has shown.
            record, point, names = history[-1], deepcopy(progress.found.point), progress.state.names
            shown = rounds.compiled if rounds else compiled
            state = State(record.iteration, record.seconds, record.method, names, lambda: (record, point), shown)
            with np.errstate(**errors):
                stop = callback(state)
            return isinstance(stop, bool | np.bool_) and bool(stop)

        def glance(iteration: int, method: str, error: float) -> None:
            display.glance(iteration, method, error, time.perf_counter() - started)

        driver = Driver(choice, limits, observe, callback is not None, glance)
        versions = self._model.parameter_versions
        may_be_solved = self.memory is None or self.memory.parameter_versions == versions
        start = self.start(compiled, warm)
        try:
            outcome = rounds.run(start.x, limits, observe) if rounds else driver.run(start, may_be_solved)
        finally:
            display.close()
        point = outcome.found.point if outcome.has_point and not rounds else None
        self.memory = Memory(request, choice.decision, map_kinds(compiled), choice.form.signature, versions, point)
        self.repeats.note_pipeline(
            driver._work + driver.certificate.repair_work + len(history) * driver.certificate.cost
        )
        compiled = rounds.compiled if rounds else compiled
        result, advice = self._publish(compiled, outcome, tol, history, started)
        if rounds and rounds.is_smooth and outcome.ending in ("stalled", "inaccurate"):
            return self._by_gradients(settings, result)
        if verbose:
            print(as_text({"Result": result._rows()}))
        return Solved(result, advice, outcome.ending == "Ctrl-C", partial(compiled.inner_duals, outcome.found.point))

    def _by_gradients(self, settings: Settings, stalled: Result) -> Solved:
        """Go on from where samples of distributed rows have stalled, with a pass for each gradient."""
        left = None if settings.time_limit is None else max(settings.time_limit - stalled.seconds, 0.0)
        most = None if settings.max_iter is None else settings.max_iter - stalled.iterations
        methods = [name for name, method in METHODS.items() if method.takes_distributed]
        solved = self._run(replace(settings, method=methods, warm_start=True, max_iter=most, time_limit=left))
        notes = [f"samples of the rows had stalled after {stalled.iterations} passes", *solved.result.notes]
        seconds = stalled.seconds + solved.result.seconds
        return solved._replace(result=replace(solved.result, seconds=seconds, notes=notes))

    def _rounds(self, request: Request) -> Rounds | None:
        """For a model that is solved through samples of its distributed rows."""
        if not self._model.has_distributed_rows or request.textbook or request.steps:
            return None
        options = checked_options(request.tol, False, request.steps, request.watched)
        lowered = self._model.lowered(self.constants_checked)
        method = "auto" if request.method == ACTIVE_SET else request.method
        if not suits_sampling(lowered.form, method == "auto"):
            return None
        return Rounds(lowered, self._model.row_descriptions(True), method, options, self._held_rows)

    def plan(self, request: Request) -> Plan:
        rounds = self._rounds(request)
        return Plan(self._model, *(rounds.planned(warm=True) if rounds else self.choose(request)))

    def choose(self, request: Request, verbose: bool = False) -> tuple[Compiled, Choice]:
        options = checked_options(request.tol, request.textbook, request.steps, request.watched)
        compiled = self._model.compiled(options.textbook, constants_checked=self.constants_checked)
        precedent = self.memory.precedent(compiled, request) if self.memory else None
        method = "auto" if request.method == ACTIVE_SET else request.method
        choice = Choice(
            compiled.regrouped.form,
            method,
            replace(options, repeated=request.repeated, verbose=verbose),
            precedent,
            self._workspace,
        )
        for name, step in choice.entrant.method.steps().items() if options.steps else ():
            if not step.in_range:
                condition = step.valid_range or "of a gradient that has a Lipschitz constant"
                message = f"The step {name} = {step.value:g} is outside the theorem's range {condition}."
                warnings.warn(f"{message} The run may diverge.", ComposeWarning, stacklevel=6)
        return compiled, choice

    def start(self, compiled: Compiled, warm: bool) -> Point:
        return starting_point(self._model, compiled, self.memory) if warm else compiled.regrouped.form.origin()

    def _publish(
        self, compiled: Compiled, outcome: Outcome, tol: float, history: list[Record], started: float
    ) -> tuple[Result, str]:
        found, sign = outcome.found, self._model.objective.sign
        conflict, ray, culprits = diagnose(compiled, outcome, self._constraints)
        status, advice = status_and_advice(outcome, tol, culprits)
        last = record_of(Progress(outcome.iterations, outcome.methods[-1], found, None), sign, 0.0)
        has_point = outcome.has_point
        values = {
            v: compiled.lowered.layout.read(found.primal.x, v) if has_point else None for v in self._model.variables
        }
        for variable, value in values.items():
            variable.store(None if value is None else value.copy())
        for constraint, dual in compiled.multipliers(found.point) if self._constraints else ():
            constraint.dual_value = dual[()] if has_point and dual is not None else None
        optimum = {"infeasible": sign * math.inf, "unbounded": -sign * math.inf}.get(status, float(last.objective))
        bound = outcome.lower_bound if math.isfinite(outcome.lower_bound) else None
        seconds = time.perf_counter() - started
        history = [record for record in history if record.iteration < last.iteration]
        result = Result(
            status,
            optimum,
            last.method,
            last.iteration,
            seconds,
            last.primal_residual,
            last.dual_residual,
            last.gap,
            bound if sign > 0 else None,
            -bound if sign < 0 and bound is not None else None,
            [*history, replace(last, seconds=seconds)],
            values,
            outcome.notes,
            conflict,
            ray,
            culprits,
        )
        return result, advice
