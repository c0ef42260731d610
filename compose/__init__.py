"""A modelling language and compiler for convex optimisation by splitting methods."""

from compose import language
from compose.errors import (
    ComposeError,
    ComposeWarning,
    DataError,
    DCPError,
    MissingExtraError,
    PlanningError,
    ShapeError,
)
from compose.expressions import Constant, Constraint, Expression, Maximize, Minimize, Parameter, Variable
from compose.expressions.portrait import plot_atom
from compose.interop import from_cvxpy, register_cvxpy
from compose.language import *  # noqa: F403
from compose.problem import Problem
from compose.report.plan import Plan
from compose.report.result import Result
from compose.report.state import State
from compose.teaching import compare

__version__ = "0.1.0"

__all__ = [
    "ComposeError",
    "ComposeWarning",
    "Constant",
    "Constraint",
    "DCPError",
    "DataError",
    "Expression",
    "Maximize",
    "Minimize",
    "MissingExtraError",
    "Parameter",
    "Plan",
    "PlanningError",
    "Problem",
    "Result",
    "ShapeError",
    "State",
    "Variable",
    "compare",
    "from_cvxpy",
    "plot_atom",
    "register_cvxpy",
]
__all__ += language.__all__
