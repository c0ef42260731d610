"""Making `solver="COMPOSE"` a name that CVXPY knows.

CVXPY's public hook for solvers hands over a cone programme, in which the model's structure is lost, and its hook for
solve methods needs `method=`, which libraries do not pass on. So `Problem._solve` is wrapped, and a stub stands in the
table of solvers to be listed. A call that names another solver goes through unchanged.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers import defines
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from compose.errors import DerivativeError
from compose.interop.cvxpy_errors import Refused

NAME = "COMPOSE"
#: `Problem._solve` before it is wrapped.
CVXPY_SOLVE: Any = getattr(cp.Problem, "_solve", None)
_OLDEST = (1, 6)
#: Modules that keep `installed_solvers()` from the time of their import, and refuse any other name.
_SNAPSHOTS = {"skfolio.optimization.convex._base": "INSTALLED_SOLVERS"}


def _no_cone_data(*args: Any, **options: Any) -> Any:
    raise Refused(
        f"{NAME} reads the problem's expression tree, so it has no cone data. Call solve(solver={NAME!r}), or ask "
        "for the data of another solver."
    )


class ComposeSolver(ConicSolver):
    """The stub. An instance with a `solve_problem` function takes the problems that CVXPY is told to solve with it."""

    def __init__(self, solve_problem: Callable[[Any], Any] | None = None) -> None:
        super().__init__()
        self.solve_problem = solve_problem

    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        pass

    def cite(self, data: Any) -> str:
        return ""

    apply = invert = solve_via_data = _no_cone_data


def is_compose(solver: Any) -> bool:
    return solver.upper() == NAME if isinstance(solver, str) else isinstance(solver, ComposeSolver)


def _arguments_of_solve() -> list[str]:
    """The names that `Problem._solve` takes by position, after a check that this CVXPY has what is wrapped."""
    solve = getattr(cp.Problem, "_solve", None)
    names = list(inspect.signature(solve).parameters)[1:-1] if callable(solve) else []
    release = tuple(int(part) for part in cp.__version__.split(".")[:2])
    if release < _OLDEST or names[:1] != ["solver"] or not isinstance(getattr(defines, "SOLVER_MAP_CONIC", None), dict):
        raise Refused(
            f"compose cannot register with CVXPY {cp.__version__}: it needs {_OLDEST[0]}.{_OLDEST[1]} or later, with "
            'Problem._solve(solver, ...) and a table of conic solvers. Run pip install "cvxpy>=1.6,<1.10".'
        )
    return names


def _wrap(solve: Callable[..., Any], names: list[str]) -> None:
    cvxpy_solve, cvxpy_data = cp.Problem._solve, cp.Problem.get_problem_data

    @functools.wraps(cvxpy_solve)
    def _solve(problem: Any, *args: Any, **options: Any) -> Any:
        solver = args[0] if args else options.get("solver")
        if not is_compose(solver):
            return cvxpy_solve(problem, *args, **options)
        if isinstance(solver, ComposeSolver) and solver.solve_problem:
            return solver.solve_problem(problem)
        return solve(problem, **dict(zip(names, args, strict=False)), **options)

    @functools.wraps(cvxpy_data)
    def get_problem_data(problem: Any, solver: Any, *args: Any, **options: Any) -> Any:
        return (_no_cone_data if is_compose(solver) else cvxpy_data)(problem, solver, *args, **options)

    cp.Problem._solve, cp.Problem.get_problem_data = _solve, get_problem_data


def _wrap_derivative(name: str) -> None:
    """Send `backward` or `derivative` to the translation, if it was that which solved the problem last."""
    original = getattr(cp.Problem, name)

    @functools.wraps(original)
    def differentiate(problem: Any) -> None:
        if getattr(problem.solver_stats, "solver_name", None) != NAME:
            original(problem)
        elif (translation := vars(problem).get("_compose_solved")) is None:
            raise DerivativeError("A bisection has no derivatives. State a convex problem.")
        else:
            getattr(translation, name)()

    setattr(cp.Problem, name, differentiate)


def register(solve: Callable[..., Any]) -> None:
    """Send `solver="COMPOSE"` to `solve(problem, **options)`."""
    names = _arguments_of_solve()
    if NAME not in defines.SOLVER_MAP_CONIC:
        _wrap(solve, names)
        _wrap_derivative("backward")
        _wrap_derivative("derivative")
        # Not in `defines.INSTALLED_SOLVERS`, from which CVXPY chooses when no solver is named.
        defines.SOLVER_MAP_CONIC[NAME] = ComposeSolver()
        cp.COMPOSE = NAME
    for module, attribute in _SNAPSHOTS.items():
        listed = getattr(sys.modules.get(module), attribute, None)
        if isinstance(listed, list) and NAME not in listed:
            listed.append(NAME)
