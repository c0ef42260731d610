"""A modelling language and compiler for convex optimisation by splitting methods."""

from importlib import import_module
from typing import TYPE_CHECKING

from compose import language
from compose.errors import (
    ComposeError,
    ComposeWarning,
    DataError,
    DCPError,
    DerivativeError,
    MissingExtraError,
    PlanningError,
    ShapeError,
)
from compose.expressions import Constant, Constraint, Expression, Maximize, Minimize, Parameter, Variable
from compose.expressions.portrait import plot_atom
from compose.interrupts import whole_imports as _whole_imports
from compose.language import *  # noqa: F403

#: The solvers load on first use: a process that only evaluates atoms, as a Dask worker does, never needs them.
_DEFERRED = {
    "Problem": "problem",
    "Batch": "report.batch",
    "Plan": "report.plan",
    "Result": "report.result",
    "State": "report.state",
    "compare": "teaching",
    "from_cvxpy": "interop",
    "register_cvxpy": "interop",
    "torch_layer": "interop",
}

if TYPE_CHECKING:
    from compose.interop import from_cvxpy, register_cvxpy, torch_layer
    from compose.problem import Problem
    from compose.report.batch import Batch
    from compose.report.plan import Plan
    from compose.report.result import Result
    from compose.report.state import State
    from compose.teaching import compare
else:

    def __getattr__(name: str) -> object:
        if name not in _DEFERRED:
            raise AttributeError(f"module 'compose' has no attribute {name!r}")
        with _whole_imports():
            return globals().setdefault(name, getattr(import_module(f"compose.{_DEFERRED[name]}"), name))

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


__version__ = "0.1.0"

__all__ = [
    "Batch",
    "ComposeError",
    "ComposeWarning",
    "Constant",
    "Constraint",
    "DCPError",
    "DataError",
    "DerivativeError",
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
    "torch_layer",
]
__all__ += language.__all__
