"""A translated problem, and how it is kept in step with the CVXPY problem that it came from."""

import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from compose.expressions import Maximize, Minimize
from compose.interop.cvxpy_batch import ForeignKeys, own_stacks
from compose.interop.cvxpy_constraints import save_duals
from compose.interop.cvxpy_derivatives import Crossing
from compose.interop.cvxpy_diagnosis import in_cvxpys_terms
from compose.interop.cvxpy_errors import Refused
from compose.interop.cvxpy_solver import NAME
from compose.interop.cvxpy_translation import Translator
from compose.problem import Problem
from compose.report.batch import Batch
from compose.report.outcome import Ending
from compose.report.plan import Plan
from compose.report.result import Result
from compose.report.state import State
from compose.solve.loop import status_of


def mark_unfinished(source: Any, seconds: float) -> None:
    """For a CVXPY problem whose time limit came before there was a point. Its variables stay as they were."""
    source._value, source._status = np.float64(np.nan), status_of(Ending.TIME, np.inf, 0.0)
    source._solution = Solution(source._status, np.nan, {}, {}, {})
    source._solver_stats, source._compose_solved = SolverStats(NAME, seconds, None, 0, None), None


class BridgedProblem(Problem):
    """A translated problem. It reads the parameters of its `source` before a solve, and fills in its results after."""

    def __init__(self, source: Any) -> None:
        started = time.perf_counter()
        translator = Translator(source)
        direction = Minimize if source.objective.NAME == "minimize" else Maximize
        cost, self._infinite_cost = translator.cost(source.objective.args[0])
        stated = {constraint.id: constraint for constraint in source.constraints}
        translations = {key: translator.constraint(constraint) for key, constraint in stated.items()}
        self._translated = [(stated[key], translated) for key, translated in translations.items()]
        # Each keeps its place in the list, by which messages name it.
        leading = [translations[constraint.id].constraints[0] for constraint in source.constraints]
        others = [each for translated in translations.values() for each in translated.constraints[1:]]
        super().__init__(direction(cost), [*leading, *others, *translator.extra])
        self._owners = translator.extra
        self.source = source
        self._variable_links = list(translator.variables.values())
        # Parameters come before the functions of them.
        self._parameter_links = sorted(translator.parameters, key=lambda link: not link.is_leaf)
        self._frozen = translator.frozen
        self._translation_seconds = time.perf_counter() - started
        self._read()

    def is_outdated(self) -> bool:
        """Whether a parameter has changed whose value is part of the translation, as a cone's exponent is."""
        return any(not np.array_equal(parameter.value, value) for parameter, value in self._frozen)

    def _read(self) -> None:
        if self._frozen and self.is_outdated():
            raise Refused("A parameter in a perspective or a cone's exponent has changed. Call from_cvxpy again.")
        for parameter in self._parameter_links:
            parameter.read()
        for variable in self._variable_links:
            variable.read()

    def solve(self, *args: Any, **options: Any) -> float:
        self._read()
        self.value = super().solve(*args, **options)
        assert self.result is not None
        if self._infinite_cost and self.status != "infeasible":
            self.value = self._infinite_cost
        conflict = dict(self.result.conflict or ())
        if self.status in ("infeasible", "unbounded"):
            self.result = in_cvxpys_terms(
                self.result, self.source, self._translated, self._variable_links, self._owners
            )
        self._write(self.result, self.value, conflict)
        return self.value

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

    def _crossing(self) -> Crossing:
        return Crossing(self.source, self, self._variable_links, self._parameter_links, self._frozen)

    def backward(self) -> None:
        """The gradients are those of CVXPY's variables and parameters."""
        self._crossing().backward(super().backward)

    def derivative(self) -> None:
        """The deltas are those of CVXPY's parameters and variables."""
        self._crossing().derivative(super().derivative)

    def batch(self, values: Mapping[Any, Any], **options: Any) -> Batch:
        """CVXPY's parameters serve as keys here, and its variables and constraints in the results."""
        if isinstance(values, Mapping):
            if any(key is parameter for key in values for parameter, _ in self._frozen):
                raise Refused("A parameter in a perspective or a cone's exponent cannot vary within a batch.")
            values = own_stacks(values, self._parameter_links)
        self._read()
        results = super().batch(values, **options)
        results._foreign = ForeignKeys(self._variable_links, self._translated)
        if self._infinite_cost:
            results.value[results.status != "infeasible"] = self._infinite_cost
        return results

    def _write_duals(self, conflict: Mapping[Any, Any]) -> None:
        """As in CVXPY, those of an infeasible problem are the proof that it is."""
        for source, translated in self._translated:
            own = translated.constraints
            duals = [conflict.get(each, np.zeros(each.shape)) if conflict else each.dual_value for each in own]
            save_duals(source, None if any(dual is None for dual in duals) else translated.duals(*duals))

    def _write(self, result: Result, value: float, conflict: Mapping[Any, Any]) -> None:
        solved = result.status not in ("infeasible", "unbounded") and bool(result.history)
        primal = {link.source.id: link.write(solved) for link in self._variable_links}
        result.values.update({link.source: primal[link.source.id] for link in self._variable_links})  # type: ignore
        self._write_duals(conflict)
        dual = {source.id: source.dual_value for source, _ in self._translated}
        source, setup, self._translation_seconds = self.source, self._translation_seconds, 0.0
        # Not `unpack`: it would evaluate the objective again, at a point that rounding may leave outside its domain.
        source._value, source._status = np.float64(value), result.status
        source._solution = Solution(result.status, value, primal, dual, {})
        source._solver_stats = SolverStats(NAME, result.seconds, setup, result.iterations, result)
        source._compose_solved = self
        source._compilation_time, source._solve_time = setup, result.seconds
