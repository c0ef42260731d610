"""`Problem`, which runs the pipeline."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from compose.batching import solve_batch
from compose.canonical.form import Point
from compose.canonical.model import Compiled, Model
from compose.certificate import Assessment
from compose.derivatives import LastSolve
from compose.driver.run import Driver, Outcome, Progress
from compose.driver.stepping import stepped
from compose.errors import ComposeWarning
from compose.expressions import Constraint, Minimize, Objective, Parameter, Variable, as_constraints, short
from compose.instances import Instances, require_parameter
from compose.memory import Memory, Solved, map_kinds, starting_point
from compose.operators.reuse import Reuse
from compose.planner import Choice
from compose.repeats import Repeats
from compose.report.batch import Batch
from compose.report.diagnosis import diagnose
from compose.report.notebook import model_latex
from compose.report.plan import Plan, as_text
from compose.report.progress import Display, with_bar
from compose.report.result import Record, Result
from compose.report.state import State, record_of
from compose.report.status import status_and_advice
from compose.settings import ACTIVE_SET, Request, Settings, checked_limits, checked_options

Methods = str | Sequence[str]


class Problem:
    """An objective and its constraints. A bare expression as the objective is minimised."""

    _last_solve = LastSolve()

    def __init__(self, objective: Any, constraints: Iterable[Constraint | bool] | None = ()) -> None:
        self._objective = objective if isinstance(objective, Objective) else Minimize(objective)
        self._constraints = as_constraints(constraints)
        self.status: str | None = None
        self.value: float | None = None
        self.result: Result | None = None
        self._memory: Memory | None = None
        self._interrupted = self._on_path = False

    @property
    def objective(self) -> Objective:
        return self._objective

    @property
    def constraints(self) -> list[Constraint]:
        return list(self._constraints)

    @cached_property
    def _model(self) -> Model:
        return Model(self._objective, self._constraints)

    @cached_property
    def _repeats(self) -> Repeats:
        return Repeats(self._model)

    @cached_property
    def _reuse(self) -> Reuse:
        return Reuse()

    @cached_property
    def _kept(self) -> dict[str, Any]:
        """What the methods keep between solves, as an engine does its solver."""
        return {}

    def variables(self) -> list[Variable]:
        return list(self._model.variables)

    def parameters(self) -> list[Parameter]:
        return list(self._model.parameters)

    def is_dcp(self) -> bool:
        return self._objective.is_dcp() and all(constraint.is_dcp() for constraint in self._constraints)

    def plan(self, method: Methods = "auto", textbook: bool = False, steps: Mapping[str, float] | None = None) -> Plan:
        """Classify the terms and choose a method, without solving."""
        return Plan(self._model, *self._choose(Request(method, textbook=textbook, steps=steps)))

    def explain(self, method: Methods | None = None, textbook: bool = False) -> str:
        """The plan in words. After a solve, and with no arguments, the plan of that solve and how it went."""
        if method is not None or textbook or self.result is None or self._memory is None:
            return self.plan(method or "auto", textbook).explain()
        plan = Plan(self._model, *self._choose(self._memory.request))
        return as_text({**plan._sections(), "Last solve": self.result._rows()})

    def solve(
        self,
        method: Methods = "auto",
        tol: float = 1e-6,
        max_iter: int | None = None,
        time_limit: float | None = None,
        warm_start: bool = True,
        verbose: bool = False,
        callback: Callable[[State], bool | None] | None = None,
        textbook: bool = False,
        steps: Mapping[str, float] | None = None,
        requires_grad: bool = False,
    ) -> float:
        """Solve, set the variables' values and the constraints' duals, and return the optimal value.

        `optimal` promises the objective and the constraints to within 10·`tol`, relatively; any other status warns.
        `method` is "auto", a name, or several names to choose among. `textbook` runs the iteration as published,
        from the origin, and `steps` sets its step sizes. `callback(state)` sees each iterate, and True stops the run.
        `requires_grad` keeps what `backward` and `derivative` need.
        """
        self._last_solve = LastSolve()
        settings = Settings(method, tol, max_iter, time_limit, warm_start, verbose, callback, textbook, steps)
        solved = self._solve_again(settings, requires_grad) or self._solve(settings)
        if requires_grad:
            self._last_solve.keep(self._model, solved.result.status, solved.inner_duals)
        if solved.advice:
            warnings.warn(f"{solved.result.status}: {solved.advice}", ComposeWarning, stacklevel=2)
        return solved.result.value

    def backward(self) -> None:
        """Set each parameter's `gradient` from the variables', which are all ones where unset."""
        self._last_solve.backward(self._model, partial(Problem.batch, self))

    def derivative(self) -> None:
        """Set each variable's `delta` from the parameters', which are zero where unset."""
        self._last_solve.derivative(self._model, partial(Problem.batch, self))

    def _solve_again(self, settings: Settings, requires_grad: bool) -> Solved | None:
        """With new values of the parameters, try the compiled model from the last solution."""
        started = time.perf_counter()
        is_new = self._memory is not None and self._memory.parameter_versions != self._model.parameter_versions
        if not (is_new or settings.method == ACTIVE_SET) or not self._repeats.is_ready(settings, 1, requires_grad):
            return None
        if solved := self._repeats.solve(settings, started, self._on_path):
            self.result, self._interrupted = solved.result, False
            self.status, self.value = solved.result.status, solved.result.value
        return solved

    def _solve(self, settings: Settings) -> Solved:
        with self._reuse.setting_up() if self._model.parameters else nullcontext():
            return self._run(settings)

    def _run(self, settings: Settings) -> Solved:
        started, tol, verbose, callback = time.perf_counter(), settings.tol, settings.verbose, settings.callback
        request = settings.request
        compiled, choice = self._choose(request)
        limits = checked_limits(settings.max_iter, settings.time_limit, started, choice.options, verbose)
        if verbose:
            print(Plan(self._model, compiled, choice).explain())
        history: list[Record] = []
        display, errors = Display(verbose, tol), np.geterr()

        def observe(progress: Progress) -> bool:
            Reuse.finish()
            history.append(record_of(progress, self._objective.sign, time.perf_counter() - started))
            display.show(history[-1])
            if callback is None or progress.state is None:
                return False
            # The method may go on to overwrite the point that it has shown.
            record, point, names = history[-1], deepcopy(progress.found.point), progress.state.names
            state = State(record.iteration, record.seconds, record.method, names, lambda: (record, point), compiled)
            with np.errstate(**errors):
                stop = callback(state)
            return isinstance(stop, bool | np.bool_) and bool(stop)

        driver = Driver(choice, replace(limits, verbose=verbose), observe, watchful=callback is not None)
        versions = self._model.parameter_versions
        may_be_solved = self._memory is None or self._memory.parameter_versions == versions
        try:
            outcome = driver.run(self._start(compiled, settings.warm_start and not settings.textbook), may_be_solved)
        finally:
            display.close()
        point = outcome.found.point if outcome.has_point else None
        self._memory = Memory(request, choice.decision, map_kinds(compiled), choice.form.signature, versions, point)
        self._repeats.note_pipeline(
            driver._work + driver.certificate.repair_work + len(history) * driver.certificate.cost
        )
        result, advice = self._publish(compiled, outcome, tol, history, started)
        if verbose:
            print(as_text({"Result": result._rows()}))
        return Solved(result, advice, self._interrupted, partial(compiled.inner_duals, outcome.found.point))

    def path(self, parameter: Parameter, values: Iterable[Any], **options: Any) -> list[Result]:
        """Solve for each value of the parameter in turn, each from the last solution. `options` go to `solve`."""
        require_parameter(self._model, parameter)
        results = []
        try:
            for value in with_bar(list(values), f"path over {parameter.name}"):
                parameter.value = value
                self.solve(**options)
                assert self.result is not None
                results.append(self.result)
                self._on_path = True
                if self._interrupted:
                    break
        finally:
            self._on_path = False
        return results

    def batch(self, values: Mapping[Parameter, Any], **options: Any) -> Batch:
        """Solve one instance for each index of the values' leading axis. `options` are those of `solve`, for each.

        Other parameters keep their value, and the problem's own parameters and variables are left as they were.
        """
        requires_grad = bool(options.pop("requires_grad", False))
        settings, instances = Settings(**options), Instances(self._model, values)
        worker = Problem(self._objective, self._constraints)
        worker._model, worker._repeats = self._model, self._repeats
        results = solve_batch(self._repeats, instances, settings, worker._solve, requires_grad)
        if advice := results._advice():
            warnings.warn(advice, ComposeWarning, stacklevel=2)
        return results

    def iterate(
        self,
        method: Methods = "auto",
        textbook: bool = True,
        steps: Mapping[str, float] | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> Iterator[State]:
        """The method's states, one an iteration. The variables' values are left as they are.

        It ends at `max_iter`, once a state is optimal to `tol`, or when the method can go no further; with neither
        limit, stop it yourself.
        """
        started = time.perf_counter()
        compiled, choice = self._choose(Request(method, 1e-6 if tol is None else tol, textbook, steps))
        limits = checked_limits(max_iter, None, started, choice.options)
        name, start = choice.chosen.name, self._start(compiled, not textbook)

        def read(iteration: int, test: Callable[[], Assessment]) -> tuple[Record, Point]:
            return record_of(Progress(iteration, name, test(), None), self._objective.sign, 0.0), test().point

        return (
            State(k, time.perf_counter() - started, name, state.names, partial(read, k, test), compiled)
            for k, state, test in stepped(choice.form, choice.entrant, start, limits, tol)
        )

    def _choose(self, request: Request) -> tuple[Compiled, Choice]:
        options = checked_options(request.tol, request.textbook, request.steps, request.watched)
        compiled = self._model.compiled(options.textbook, constants_checked=self._on_path)
        precedent = self._memory.precedent(compiled, request) if self._memory else None
        method = "auto" if request.method == ACTIVE_SET else request.method
        choice = Choice(compiled.regrouped.form, method, replace(options, kept=self._kept), precedent)
        for name, step in choice.entrant.method.steps().items() if options.steps else ():
            if not step.in_range:
                condition = step.valid_range or "of a gradient that has a Lipschitz constant"
                message = f"The step {name} = {step.value:g} is outside the theorem's range {condition}."
                warnings.warn(f"{message} The run may diverge.", ComposeWarning, stacklevel=5)
        return compiled, choice

    def _start(self, compiled: Compiled, warm: bool) -> Point:
        return starting_point(self._model, compiled, self._memory) if warm else compiled.regrouped.form.origin()

    def _publish(
        self, compiled: Compiled, outcome: Outcome, tol: float, history: list[Record], started: float
    ) -> tuple[Result, str]:
        found, sign = outcome.found, self._objective.sign
        conflict, ray, culprits = diagnose(compiled, outcome, self._constraints)
        status, advice = status_and_advice(outcome, tol, culprits)
        last = record_of(Progress(outcome.iterations, outcome.methods[-1], found, None), sign, 0.0)
        has_point = outcome.has_point
        values = {v: compiled.lowered.layout.read(found.primal.x, v) if has_point else None for v in self.variables()}
        for variable, value in values.items():
            variable.store(None if value is None else value.copy())
        for constraint, dual in compiled.multipliers(found.point) if self._constraints else ():
            constraint.dual_value = dual[()] if has_point and dual is not None else None
        self._interrupted = outcome.ending == "Ctrl-C"
        self.status = status
        self.value = {"infeasible": sign * math.inf, "unbounded": -sign * math.inf}.get(status, float(last.objective))
        bound = outcome.lower_bound if math.isfinite(outcome.lower_bound) else None
        seconds = time.perf_counter() - started
        history = [record for record in history if record.iteration < last.iteration]
        self.result = Result(
            status,
            self.value,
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
        return self.result, advice

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_model", "_repeats", "_reuse", "_kept")
        return {name: value for name, value in vars(self).items() if name not in derived}

    def _repr_latex_(self) -> str:
        return model_latex(self._objective, self._constraints)._repr_latex_()

    def __repr__(self) -> str:
        shown = [short(constraint) for constraint in self._constraints[:10]] + ["..."] * (len(self._constraints) > 10)
        return f"Problem({short(self._objective, 400)}" + f", [{', '.join(shown)}]" * bool(shown) + ")"
