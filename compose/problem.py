"""`Problem`: what a user can ask of a model."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

from compose.canonical.form import Point
from compose.canonical.model import Model
from compose.certificate import Verdict
from compose.derivatives import LastSolve
from compose.errors import ComposeWarning
from compose.expressions import Constraint, Minimize, Objective, Parameter, Variable, as_constraints, short
from compose.interrupts import whole_imports
from compose.planner.registry import listed
from compose.report.batch import Batch
from compose.report.notebook import model_latex
from compose.report.plan import Plan, as_text
from compose.report.progress import with_bar
from compose.report.result import Record, Result
from compose.report.split import Split, placement
from compose.report.state import State, record_of
from compose.solve.batch import solve_batch
from compose.solve.cache import Cache, LastPlan
from compose.solve.instances import Instances, require_parameter
from compose.solve.settings import Settings
from compose.solve.solver import Solver
from compose.solve.stepping import stepped

#: A name, a generator function of a split, or several to choose among.
Methods = str | Callable[..., Any] | Sequence[str | Callable[..., Any]]


class Problem:
    """An objective and its constraints. A bare expression as the objective is minimised."""

    _last_solve = LastSolve()
    #: What the last solve had left when the problem was pickled.
    _last_plan: LastPlan | None = None

    def __init__(self, objective: Any, constraints: Iterable[Constraint | bool] | None = ()) -> None:
        self._objective = objective if isinstance(objective, Objective) else Minimize(objective)
        self._constraints = as_constraints(constraints)
        self.status: str | None = None
        self.value: float | None = None
        self.result: Result | None = None
        self._interrupted = False

    @property
    def objective(self) -> Objective:
        return self._objective

    @property
    def constraints(self) -> list[Constraint]:
        return list(self._constraints)

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self._objective, self._constraints, Cache(self._last_plan))

    @property
    def _model(self) -> Model:
        return self._solver.model

    def variables(self) -> list[Variable]:
        return list(self._model.variables)

    def parameters(self) -> list[Parameter]:
        return list(self._model.parameters)

    def is_dcp(self) -> bool:
        return self._objective.is_dcp() and all(constraint.is_dcp() for constraint in self._constraints)

    def split(self, f: Any = (), g: Any = (), h: Any = ()) -> Split:
        """The model as written, as min f(x) + g(x) + h(Kx): f smooth, g prox-friendly, h composed.

        `f`, `g` and `h` list summands and constraints that are to go there instead. The rest stay.
        """
        model = self._model
        with whole_imports():
            return Split(model, model.compiled(textbook=True), placement(model, {"f": f, "g": g, "h": h}))

    def plan(
        self,
        method: Methods = "auto",
        textbook: bool = False,
        steps: Mapping[str, float] | None = None,
        split: Split | None = None,
    ) -> Plan:
        """Classify the terms and choose a method, without solving."""
        return self._solver.plan(method, Settings(method, textbook=textbook, steps=steps, split=split).options())

    def explain(self, method: Methods | None = None, textbook: bool = False, full: bool = False) -> str:
        """The plan in words, on one screen. After a solve, and with no method, the plan of that solve and how it went.

        `full` abridges nothing, and adds the method's assumptions and source and every rejected method.
        """
        last = self._solver.cache.last
        if method is not None or textbook or self.result is None or last is None:
            sections = self.plan(method or "auto", textbook)._sections(full)
        else:
            sections = self._solver.plan(last.method, last.options)._sections(full)
        if method is None and not textbook and self.result is not None:
            is_brief = not full and self.status == "optimal"
            rows = [row for row in self.result._rows() if not (is_brief and row[0].endswith(("bound", "errors")))]
            sections = {**sections, **self._solver.cache.rows.sections(), "Last solve": rows}
        return as_text(sections)

    def solve(
        self,
        method: Methods = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        warm_start: bool = True,
        verbose: bool = False,
        callback: Callable[[State], bool | None] | None = None,
        textbook: bool = False,
        steps: Mapping[str, float] | None = None,
        requires_grad: bool = False,
        split: Split | None = None,
    ) -> float:
        """Solve, set the variables' values and the constraints' duals, and return the optimal value.

        `optimal` promises the objective and the constraints to within 10·`tol`, relatively; any other status warns.
        `tol=None` aims for 1e-6, but settles for a proven 1e-3 if the rest would take over half a minute.
        `method` is "auto", a name, or several names to choose among. `textbook` runs the iteration as published,
        from the origin, and `steps` sets its step sizes. `callback(state)` sees each iterate, and True stops the run.
        A generator function of a split serves as a method too, and `split` chooses what goes in f, g and h.
        `requires_grad` keeps what `backward` and `derivative` need.
        """
        self._last_solve = LastSolve()
        settings = Settings(method, tol, max_iter, time_limit, warm_start, verbose, callback, textbook, steps, split)
        solved = self._solver.solve(settings, requires_grad)
        self.result, self._interrupted = solved.result, solved.was_interrupted
        self.status, self.value = solved.result.status, solved.result.value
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
                self._solver.constants_checked = True
                if self._interrupted:
                    break
        finally:
            self._solver.constants_checked = False
        return results

    def batch(self, values: Mapping[Parameter, Any], **options: Any) -> Batch:
        """Solve one instance for each index of the values' leading axis. `options` are those of `solve`, for each.

        Other parameters keep their value, and the problem's own parameters and variables are left as they were.
        """
        requires_grad = bool(options.pop("requires_grad", False))
        settings, instances = Settings(**options), Instances(self._model, values)
        results = solve_batch(self._solver.for_batch(), instances, settings, requires_grad)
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
        split: Split | None = None,
    ) -> Iterator[State]:
        """The method's states, one an iteration. The variables' values are left as they are.

        It ends at `max_iter`, once a state is optimal to `tol`, or when the method can go no further; with neither
        limit, stop it yourself.
        """
        started = time.perf_counter()
        settings = Settings(method, tol, max_iter, textbook=textbook, steps=steps, split=split)
        compiled, choice = self._solver.choose(method, settings.options())
        name, start = choice.chosen.name, self._solver.start(compiled, not settings.textbook)

        def read(iteration: int, test: Callable[[], Verdict]) -> tuple[Record, Point]:
            return record_of(iteration, name, test(), self._objective.sign, 0.0), test().point

        return (
            State(k, time.perf_counter() - started, name, state.names, partial(read, k, test), compiled)
            for k, state, test in stepped(choice.form, choice.prepared, start, settings.budget().max_iter, tol)
        )

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_solver"}
        if "_solver" not in vars(self):
            return state
        # A split belongs to this very problem, and a user's function may not pickle.
        last = self._solver.cache.last
        is_portable = last and last.options.split is None and not any(map(callable, listed(last.method)))
        return state | {"_last_plan": last if is_portable else None}

    def _repr_latex_(self) -> str:
        return model_latex(self._objective, self._constraints)._repr_latex_()

    def __repr__(self) -> str:
        shown = [short(constraint) for constraint in self._constraints[:10]] + ["..."] * (len(self._constraints) > 10)
        return f"Problem({short(self._objective, 400)}" + f", [{', '.join(shown)}]" * bool(shown) + ")"
