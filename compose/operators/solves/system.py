"""Normal equations, solved by the cheapest method that their structure allows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property

from compose import budget
from compose.arrays import Weights
from compose.errors import ShapeError
from compose.operators.base import Operator
from compose.operators.matrices import is_array
from compose.operators.reuse import key_of, reusable
from compose.operators.solves.banded import Banded
from compose.operators.solves.base import Equations, Method, WarmSolve, cheapest
from compose.operators.solves.dense import DenseCholesky
from compose.operators.solves.iterative import ConjugateGradients
from compose.operators.solves.kronecker import Kronecker, Repeated
from compose.operators.solves.sparse import SparseLDL
from compose.operators.solves.spectral import Diagonal, Spectral
from compose.operators.solves.woodbury import Woodbury

#: Those that are quick to assess come first, and set the cost that the others have to beat.
METHODS = (Diagonal, ConjugateGradients, DenseCholesky, Kronecker, Spectral, Repeated, Banded, Woodbury, SparseLDL)


class NormalSystem:
    """(Σ Aᵢᵀ diag(wᵢ) Aᵢ + diag(shift)) x = r, for fixed operators and any nonnegative weights and shift.

    `uniform` says that the weights and the shift will be scalars. A singular system gives one of its solutions.
    """

    _keeps_factor = _is_set_up = False
    _kept: tuple[Hashable, WarmSolve] | None = None

    def __init__(self, operators: Sequence[Operator], columns: int, uniform: bool = False) -> None:
        if any(operator.shape[1] != columns for operator in operators):
            raise ShapeError(f"Maps of shapes {[each.shape for each in operators]} do not all have {columns} columns.")
        self._equations = Equations(operators, columns, uniform)

    def for_one_use(self) -> NormalSystem:
        """The same system, for a caller that factorises it once and so pays the whole setup for that."""
        self._equations.factorisations = 1
        return self

    @cached_property
    def _method(self) -> Method:
        method = cheapest(self._equations, METHODS)
        assert method is not None
        return method

    @cached_property
    def _general(self) -> NormalSystem:
        return NormalSystem(self._equations.operators, self._equations.columns)

    @property
    def kind(self) -> str:
        return self._method.kind

    @property
    def exact(self) -> bool:
        """False if the solve is iterative."""
        return self._method.exact

    @property
    def factor_cost(self) -> float:
        """The cost of one `factor`, with its share of the work that is done only once."""
        return self._method.factor_cost + self._method.setup_cost / self._equations.factorisations

    @property
    def solve_cost(self) -> float:
        return self._method.solve_cost

    def factor(self, weights: Sequence[Weights], shift: Weights = 0.0) -> WarmSolve:
        """solve(rhs, start=None, tol=1e-10); only an iterative solve reads the start and the relative tolerance."""
        if self._equations.uniform and any(map(is_array, (*weights, shift))):
            return self._general.factor(weights, shift)
        if not self._keeps_factor:
            return self._factored(weights, shift)
        key = key_of([*weights, shift])
        if self._kept is None or self._kept[0] != key:
            self._kept = None  # Its memory is free for the next.
            self._kept = key, self._factored(weights, shift)
        return self._kept[1]

    def _factored(self, weights: Sequence[Weights], shift: Weights) -> WarmSolve:
        method = self._method
        setup = 0.0 if self._is_set_up else method.setup_cost
        budget.require(f"Setting up a linear system ({method.kind})", setup + method.factor_cost)
        solve, self._is_set_up = method.factor_warm(weights, shift), True
        return solve


@reusable
def kept_system(operators: Sequence[Operator], columns: int, uniform: bool) -> NormalSystem:
    """A system that keeps its last factorisation. The next solve of a problem gets the same one, if the maps are."""
    system = NormalSystem(operators, columns, uniform)
    system._keeps_factor = True
    return system
