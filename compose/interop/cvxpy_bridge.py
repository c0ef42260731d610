"""Solving problems that are written in CVXPY: the entry points and their options."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp

from compose.budget import OutOfTime
from compose.errors import ComposeError, ComposeWarning
from compose.expressions.base import UsageError
from compose.interop import cvxpy_solver
from compose.interop.cvxpy_errors import Failed, Refused, for_cvxpy
from compose.interop.cvxpy_problem import BridgedProblem, mark_unfinished
from compose.interop.cvxpy_reductions import solve_geometric, solve_quasiconvex
from compose.problem import Problem
from compose.solve.settings import Settings

#: Options that only steer CVXPY's own compiler and printing.
_IGNORED = frozenset({"enforce_dpp", "ignore_dpp", "canon_backend", "use_quad_obj", "bibtex"})
#: Other solvers' names for compose's options, so that a change of solver needs no other change.
_SYNONYMS = {
    **dict.fromkeys(["eps", "eps_abs", "eps_rel", "abstol", "reltol", "feastol"], "tol"),
    **dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], "tol"),
    "max_iters": "max_iter",
    "time_limit_secs": "time_limit",
}
_OWN = ("tol", "max_iter", "time_limit", "warm_start", "verbose", "callback", "textbook", "steps", "requires_grad")
#: With `qcp=True` these steer CVXPY's bisection.
_BISECTION = ("low", "high", "eps", "max_iters", "max_iters_interval_search")


def from_cvxpy(problem: Any) -> Problem:
    """A CVXPY problem as a `Problem`. Solving it also sets CVXPY's values, duals and status."""
    if not isinstance(problem, cp.Problem):
        raise UsageError(f"from_cvxpy needs a cvxpy.Problem, not {type(problem).__name__}.")
    return BridgedProblem(problem)


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of compose's `solve`. Its own names win over synonyms, and among those the tightest limit."""
    settings: dict[str, Any] = {}
    if "solver_verbose" in options:
        options["verbose"] = options.pop("solver_verbose")
    for name, value in options.items():
        own = _SYNONYMS.get(name)
        if name in _OWN:
            if value or name != "requires_grad":
                settings[name] = value
        elif name == "algorithm":  # CVXPY has taken `method`.
            settings["method"] = value
        elif own is not None:
            # Zero switches a tolerance or a time limit off.
            if own not in options and value:
                settings[own] = min(value, settings.get(own, value))
        elif name not in _IGNORED:
            raise UsageError(f"compose has no option {name!r}. It takes algorithm, {', '.join(_OWN)}.")
    return settings


@contextmanager
def _with_cvxpys_errors(problem: Any) -> Iterator[None]:
    try:
        yield
    except ComposeError as error:
        if (shared := for_cvxpy(error, problem)) is error:
            raise
        raise shared.with_traceback(error.__traceback__) from None


def _translation(problem: Any) -> BridgedProblem:
    """It lives on the problem, and goes when that does."""
    bridged = vars(problem).get("_compose")
    if bridged is None or bridged.source is not problem or bridged.is_outdated():
        bridged = problem._compose = BridgedProblem(problem)
    return bridged


def _is_translated_in_time(problem: Any, settings: dict[str, Any]) -> bool:
    """The translation counts towards `time_limit`, and the solve gets what is left."""
    try:
        with _with_cvxpys_errors(problem), Settings(time_limit=settings["time_limit"]).budget() as budget:
            _translation(problem)
    except OutOfTime:
        mark_unfinished(problem, budget.elapsed)
        message = "The time limit was reached while the model was being translated. Raise time_limit."
        warnings.warn(f"{problem.status}: {message}", ComposeWarning, stacklevel=4)
        return False
    settings["time_limit"] = budget.seconds_left
    return True


def _solve_convex(problem: Any, settings: dict[str, Any]) -> BridgedProblem:
    with _with_cvxpys_errors(problem):
        (bridged := _translation(problem)).solve(**settings)
    return bridged


def _solve_or_fail(problem: Any, settings: dict[str, Any]) -> BridgedProblem:
    """As CVXPY's solvers do, raise if the run gave up by itself: libraries use whatever values they find."""
    bridged = _solve_convex(problem, settings)
    gave_up = bridged.status == "user_limit" and not bridged._interrupted
    if gave_up and all(settings.get(limit) is None for limit in ("max_iter", "time_limit", "callback")):
        raise Failed("COMPOSE stopped short of a provable optimum. Rescale the data, or use another solver.")
    return bridged


def _solve(problem: Any, solver: Any = None, gp: bool = False, qcp: bool = False, **options: Any) -> Any:
    if solver is not None and not cvxpy_solver.is_compose(solver):
        raise Refused(f'The option solver={solver!r} does not go with method="compose". Leave out one of the two.')
    if options.pop("nlp", False):
        raise Refused('compose solves no nonconvex problem, as nlp=True asks. Use solver="IPOPT".')
    if gp and qcp:
        raise ValueError("At most one of `gp` and `qcp` can be True.")
    search = {name: options.pop(name) for name in _BISECTION if name in options} if qcp else {}
    settings, solve = _settings(options), _solve_convex if solver is None else _solve_or_fail
    if gp:
        solve_geometric(problem, solve, settings)
    elif qcp and not problem.is_dcp():
        solve_quasiconvex(problem, _solve_convex, settings, search)
    elif settings.get("time_limit") is None or _is_translated_in_time(problem, settings):
        solve(problem, settings)
    return problem.value


def register_cvxpy() -> None:
    """Let every CVXPY problem be solved with `solver="COMPOSE"` or `method="compose"`."""
    cvxpy_solver.register(_solve)
    cp.Problem.register_solve("compose", _solve)
