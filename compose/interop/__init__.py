"""Bridges to other libraries, which load on first use."""

from collections.abc import Iterable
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


def torch_layer(problem: Any, parameters: Iterable[Any], variables: Iterable[Any], **options: Any) -> Any:
    """A `torch.nn.Module` from the parameters' values to the variables', for a compose or a CVXPY problem.

    `options` are those of `solve`.
    """
    import_extra("torch", "torch", "torch_layer")
    from compose.interop.torch_module import Layer

    return Layer(problem, parameters, variables, options)
