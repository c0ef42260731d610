"""Geometric and quasiconvex programmes, which CVXPY's own reductions turn into convex ones."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution

from compose.certificate.tolerances import LOOSE_TOL
from compose.errors import ComposeWarning
from compose.interop.cvxpy_derivatives import given
from compose.interop.cvxpy_errors import Failed, MissingValue, NotGeometric, Refused, discrete
from compose.interop.cvxpy_problem import BridgedProblem, mark_unfinished
from compose.interop.cvxpy_solver import CVXPY_SOLVE, NAME, ComposeSolver
from compose.report.result import Result
from compose.solve.settings import DEFAULT_TOL

Solve = Callable[[Any, dict[str, Any]], BridgedProblem]


def _check(problem: Any) -> None:
    if problem.is_mixed_integer():
        raise discrete("The problem has integer or boolean variables")
    for parameter in problem.parameters():
        if parameter.value is None:
            raise MissingValue(f"The parameter {parameter.name()} has no value. Set its .value before solving.")


class _InLogarithms:
    """The convex problem in the logarithms of a geometric programme's variables and parameters."""

    def __init__(self, source: Any) -> None:
        if not source.is_dgp():
            raise NotGeometric(
                "The problem does not follow the rules of geometric programming."
                + " It is convex: leave out gp=True." * source.is_dcp()
            )
        self.source, self._reduction = source, Dgp2Dcp()
        self.convex, self._inverse = self._reduction.apply(source)

    def read(self) -> None:
        for parameter, logarithm in self._reduction.canon_methods._parameters.items():
            logarithm.value = np.log(parameter.value)

    def write(self) -> None:
        found = self.convex.solution
        solved = found.status in cp.settings.SOLUTION_PRESENT
        values, duals = (dict(found.primal_vars), dict(found.dual_vars)) if solved else ({}, {})
        solution = self._reduction.invert(Solution(found.status, found.opt_val, values, duals, {}), self._inverse)
        # A variable that the reduction drops, as in x ** 0, may have any positive value.
        for variable in self.source.variables() if solved else ():
            solution.primal_vars.setdefault(variable.id, np.ones(variable.shape))
        self.source.unpack(solution)
        stats = self.convex.solver_stats
        stats.extra_stats = self._diagnosed(stats.extra_stats)
        self.source._solver_stats, self.source._compose_solved = stats, self
        self._values = {leaf.id: np.copy(leaf.value) for leaf in (*self.source.variables(), *self.source.parameters())}

    def _diagnosed(self, result: Result) -> Result:
        """With the user's own constraints and variables in the conflict and the ray, whose entries are logarithms."""
        if result.conflict is None and result.ray is None:
            return result
        own = {logarithm.id: variable for variable, logarithm in self._reduction.canon_methods._variables.items()}
        own |= {self._inverse.cons_id_map[constraint.id]: constraint for constraint in self.source.constraints}
        conflict = result.conflict and [(own.get(each.id, each), weights) for each, weights in result.conflict]
        ray = result.ray and {own[x.id]: direction for x, direction in result.ray.items() if x.id in own}
        return replace(result, conflict=conflict, ray=ray)

    def _pairs(self, kind: str) -> list[tuple[Any, Any, Any]]:
        """The variables or the parameters, each with its logarithm and its value at the last solve."""
        leaves = getattr(self._reduction.canon_methods, f"_{kind}")
        return [(leaf, logarithm, self._values[leaf.id]) for leaf, logarithm in leaves.items()]

    def backward(self) -> None:
        # An exponent enters the convex problem as it is, and may enter by its logarithm too.
        for leaf in (*self.source.parameters(), *(logarithm for _, logarithm, _ in self._pairs("parameters"))):
            leaf.gradient = np.zeros(leaf.shape)[()]
        for variable in self.convex.variables():
            variable.gradient = np.zeros(variable.shape)
        for variable, logarithm, value in self._pairs("variables") if self.source.status == "optimal" else ():
            logarithm.gradient = given(variable, "gradient", 1.0) * value
        self.convex.backward()
        for parameter, logarithm, value in self._pairs("parameters"):
            parameter.gradient = parameter.gradient + logarithm.gradient / value

    def derivative(self) -> None:
        for parameter, logarithm, value in self._pairs("parameters"):
            logarithm.delta = given(parameter, "delta", 0.0) / value
        self.convex.derivative()
        for variable, logarithm, value in self._pairs("variables"):
            variable.delta = value * given(logarithm, "delta", 0.0)


def solve_geometric(problem: Any, solve: Solve, settings: dict[str, Any]) -> None:
    _check(problem)
    reduced = vars(problem).get("_compose_gp")
    if reduced is None or reduced.source is not problem:
        reduced = problem._compose_gp = _InLogarithms(problem)
    reduced.read()
    result = solve(reduced.convex, settings).result
    if result is not None and not result.history:
        mark_unfinished(problem, result.seconds)
    else:
        reduced.write()


class _Levels:
    """Decides, for CVXPY's bisection, whether each level of the objective can be reached.

    Near the optimum a level may be too nearly feasible for a proof either way. It is then reported as infeasible, so
    that the answer stays feasible, and `doubt` says how much that may have cost.
    """

    def __init__(self, problem: Any, solve: Solve, settings: dict[str, Any]) -> None:
        # CVXPY states a strict inequality, as ceil(x) >= 16 is, as a weak one, and counts on a point inside the set.
        self._solve, self._settings = solve, {"method": "clarabel", **settings, "warm_start": False}
        self._stated = {parameter.id for parameter in problem.parameters()}
        self.results: list[Result] = []
        #: The last level that was proven infeasible, and a later one that was only taken to be. NaN is unknown.
        self._proven = math.nan
        self._assumed: float | None = None

    def decide(self, problem: Any) -> None:
        with warnings.catch_warnings(action="ignore", category=ComposeWarning):
            bridged = self._solve(problem, self._settings)
        assert bridged.result is not None
        self.results.append(bridged.result)
        if bridged._interrupted:
            raise KeyboardInterrupt
        level = next((float(each.value) for each in problem.parameters() if each.id not in self._stated), math.nan)
        if bridged.status == "infeasible":
            self._proven, self._assumed = level, None
        elif bridged.status == "user_limit":
            self._assumed, problem._status = level, cp.INFEASIBLE_INACCURATE

    @property
    def doubt(self) -> float:
        """The relative width of the levels that were given up without a proof."""
        if self._assumed is None:
            return 0.0
        width = abs(self._assumed - self._proven) / (max(abs(self._assumed), abs(self._proven)) or 1.0)
        return math.inf if math.isnan(width) else width


def solve_quasiconvex(problem: Any, solve: Solve, settings: dict[str, Any], search: dict[str, Any]) -> None:
    _check(problem)
    if settings.get("requires_grad"):
        raise Refused("A bisection has no derivatives. Leave out requires_grad, or state a convex problem.")
    levels = _Levels(problem, solve, settings)
    # The stub carries the options, which the bisection does not pass on.
    CVXPY_SOLVE(problem, solver=ComposeSolver(levels.decide), qcp=True, **search)
    seconds, iterations = (sum(getattr(each, name) for each in levels.results) for name in ("seconds", "iterations"))
    problem._solver_stats, problem._compose_solved = SolverStats(NAME, seconds, None, iterations, levels.results), None
    if levels.doubt > 10 * LOOSE_TOL:
        problem._clear_solution()
        raise Failed("COMPOSE could not tell whether a level of the bisection is feasible. Raise any limits.")
    if levels.doubt > 10 * (settings.get("tol") or DEFAULT_TOL):
        problem._status = problem._solution.status = cp.OPTIMAL_INACCURATE
        message = f"optimal_inaccurate: The bisection is proven only to a relative error of {levels.doubt:.1e}."
        warnings.warn(message, ComposeWarning, stacklevel=5)
