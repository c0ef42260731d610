"""Solving problems that are written in CVXPY."""

import time
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any

import numpy as np

from compose.errors import PlanningError, import_extra
from compose.expressions import Maximize, Minimize
from compose.expressions.base import UsageError
from compose.interop.cvxpy_translation import Translator
from compose.problem import Problem
from compose.report.plan import Plan
from compose.report.result import Result
from compose.report.state import State

#: Options of CVXPY's `solve` that ask for something that compose does not do.
_REFUSED = ("solver", "gp", "qcp", "nlp", "requires_grad")
#: Options that only steer CVXPY's own compiler.
_IGNORED = ("enforce_dpp", "ignore_dpp", "canon_backend")


def _cvxpy() -> ModuleType:
    return import_extra("cvxpy", "cvxpy", "Solving a CVXPY problem")


class BridgedProblem(Problem):
    """A translated problem. It reads the parameters of its `source` before a solve, and fills in its results after."""

    def __init__(self, source: Any) -> None:
        started = time.perf_counter()
        translator = Translator(_cvxpy(), source)
        direction = Minimize if source.objective.NAME == "minimize" else Maximize
        objective = direction(translator.expression(source.objective.args[0]))
        stated = {constraint.id: constraint for constraint in source.constraints if constraint.size}
        self._translated = [(constraint, translator.constraint(constraint)) for constraint in stated.values()]
        super().__init__(
            objective, [each for _, pair in self._translated for each in pair.constraints] + translator.extra
        )
        self.source = source
        self._variable_links = list(translator.variables.values())
        # Parameters come before the functions of them.
        self._parameter_links = sorted(translator.parameters, key=lambda link: not link.is_leaf)
        self._translation_seconds = time.perf_counter() - started
        self._read()

    def _read(self) -> None:
        for parameter in self._parameter_links:
            parameter.read()
        for variable in self._variable_links:
            variable.read()

    def solve(self, *args: Any, **options: Any) -> float:
        self._read()
        value = super().solve(*args, **options)
        assert self.result is not None
        self._write(self.result)
        return value

    def plan(self, *args: Any, **options: Any) -> Plan:
        self._read()
        return super().plan(*args, **options)

    def iterate(self, *args: Any, **options: Any) -> Iterator[State]:
        self._read()
        return super().iterate(*args, **options)

    def path(self, parameter: Any, values: Iterable[Any], **options: Any) -> list[Result]:
        """The parameter may be CVXPY's own."""
        own = next((link.parameter for link in self._parameter_links if link.source is parameter), parameter)
        return super().path(own, values, **options)

    def _write_duals(self) -> None:
        for source, translated in self._translated:
            duals = [constraint.dual_value for constraint in translated.constraints]
            found = None if any(dual is None for dual in duals) else translated.duals(*duals)
            for place, variable in enumerate(source.dual_variables):
                variable.save_value(None if found is None else np.reshape(found[place], variable.shape)[()])

    def _write(self, result: Result) -> None:
        from cvxpy.problems.problem import SolverStats
        from cvxpy.reductions.solution import Solution

        solved = any(variable.value is not None for variable in self.variables())
        primal = {link.source.id: link.write(solved) for link in self._variable_links}
        self._write_duals()
        dual = {source.id: source.dual_value for source, _ in self._translated}
        # Not `unpack`: it would evaluate the objective again, at a point that rounding may leave outside its domain.
        self.source._value, self.source._status = np.float64(result.value), result.status
        self.source._solution = Solution(result.status, result.value, primal, dual, {})
        self.source._solver_stats = SolverStats("COMPOSE", result.seconds, None, result.iterations, result)
        self.source._compilation_time, self._translation_seconds = self._translation_seconds, 0.0


def from_cvxpy(problem: Any) -> Problem:
    """A CVXPY problem as a `Problem`. Solving it also sets CVXPY's values, duals and status."""
    if not isinstance(problem, _cvxpy().Problem):
        raise UsageError(f"from_cvxpy needs a cvxpy.Problem, not {type(problem).__name__}.")
    return BridgedProblem(problem)


def _solve(problem: Any, solver: Any = None, *, algorithm: Any = "auto", **options: Any) -> float:
    """CVXPY has taken `method`, so compose's own is called `algorithm` here."""
    options["solver"] = solver
    for name in _REFUSED:
        if options.pop(name, None):
            raise PlanningError(f'The option {name} does not go with method="compose". Leave out one of the two.')
    # The translation lives on the problem, and goes when that does.
    bridged = vars(problem).get("_compose")
    if bridged is None or bridged.source is not problem:
        bridged = problem._compose = BridgedProblem(problem)
    bridged.solve(algorithm, **{name: value for name, value in options.items() if name not in _IGNORED})
    return problem.value


def register_cvxpy() -> None:
    """Let every CVXPY problem be solved by `problem.solve(method="compose")`."""
    _cvxpy().Problem.register_solve("compose", _solve)
