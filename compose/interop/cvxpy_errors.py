"""Errors that are both compose's and CVXPY's, so that a library's `except` clauses and fallbacks work."""

from typing import Any

import cvxpy as cp

from compose.errors import ComposeError, DataError, DCPError, PlanningError


class Refused(PlanningError, cp.SolverError):
    """A problem that CVXPY accepts, and another solver may solve."""


class Failed(ComposeError, cp.SolverError):
    """A run that ended without an answer, and not at a limit that the user set."""


class Unproved(DCPError, cp.SolverError):
    """A problem that is convex by CVXPY's rules, but not by compose's."""


class NotConvex(DCPError, cp.DCPError):
    """A problem that is convex by neither's rules."""


class NotGeometric(DCPError, cp.error.DGPError):
    """A problem that is no geometric programme, although `gp=True` said so."""


class MissingValue(DataError, cp.error.ParameterError):
    """A parameter with no value."""


def unsupported(kind: str, node: Any, reason: str = "") -> Refused:
    name = type(node).__name__
    return Refused(f"compose cannot translate CVXPY's {kind} {name}{reason}. Rewrite it, or use another solver.")


def discrete(what: str) -> Refused:
    return Refused(
        f'{what}, and compose solves only continuous problems. Use solver="HIGHS" for a linear model and '
        'solver="SCIP" (pip install pyscipopt) for any other, or relax it yourself.'
    )


def for_cvxpy(error: ComposeError, problem: Any) -> ComposeError:
    """The same error, as the class that CVXPY would have raised too."""
    if type(error) is PlanningError:
        return Refused(*error.args)
    if type(error) is DCPError:
        return (Unproved if problem.is_dcp() else NotConvex)(*error.args)
    if type(error) is DataError and any(parameter.value is None for parameter in problem.parameters()):
        return MissingValue(*error.args)
    return error
