"""Bridges to other libraries, which load on first use."""

from typing import Any

from compose.errors import import_extra
from compose.problem import Problem


def from_cvxpy(problem: Any) -> Problem:
    """The same model as a compose problem, translated from CVXPY's expression tree."""
    import_extra("cvxpy", "cvxpy", "from_cvxpy")
    from compose.interop import cvxpy_bridge

    return cvxpy_bridge.from_cvxpy(problem)


def register_cvxpy() -> None:
    """Make `cvxpy_problem.solve(method="compose")` available."""
    import_extra("cvxpy", "cvxpy", "register_cvxpy")
    from compose.interop import cvxpy_bridge

    cvxpy_bridge.register_cvxpy()
