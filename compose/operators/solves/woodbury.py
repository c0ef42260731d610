"""A diagonal plus few rows, solved through a system with one unknown for each row."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from compose.arrays import Array, Weights
from compose.operators.algebra import vstack
from compose.operators.base import CALL_COST, Operator
from compose.operators.matrices import simplest, to_dense
from compose.operators.solves.banded import Banded
from compose.operators.solves.base import Equations, Method, Solve, cheapest, refined
from compose.operators.solves.dense import DenseCholesky
from compose.operators.solves.factorisations import cholesky_solver
from compose.operators.solves.rows import stacked_weights
from compose.operators.solves.sparse import SparseLDL
from compose.operators.solves.spectral import Diagonal

#: Dividing by a diagonal entry this small beside its column's share of the rows loses too many digits.
WEAK = 1e-5
#: What weak entries are raised to when there are too many of them to eliminate separately.
FLOOR = 1e-10


class Woodbury(Method):
    """(D + UᵀWU)x = r by way of (W⁻¹ + U D⁻¹ Uᵀ)y = U D⁻¹ r. Columns with a weak D, such as an intercept, go last."""

    def __init__(self, equations: Equations, rows: Operator, inner: Method) -> None:
        super().__init__(equations)
        self._rows, self._inner = rows, inner
        self.kind = f"Woodbury identity and {inner.kind}"
        # Scalar weights give the inner system the same matrix each time, but for a factor.
        repeated = inner.factor_cost - (inner.reusable_cost if equations.uniform else 0.0)
        self.setup_cost = inner.setup_cost + inner.factor_cost - repeated
        self.factor_cost = repeated + 20 * CALL_COST + (0 if equations.uniform else 4 * rows.cost)
        self.solve_cost = inner.solve_cost + 2 * rows.cost + 4 * (CALL_COST + equations.columns)

    @classmethod
    def propose(cls, equations: Equations, to_beat: float) -> Method | None:
        count = sum(operator.shape[0] for operator in equations.coupling.values())
        if count > 0.75 * equations.columns or equations.solves * equations.product_cost / 2 >= to_beat:
            return None
        rows = vstack(list(equations.coupling.values()))
        inner = cheapest(Equations([rows.transposed], count, False), (Diagonal, DenseCholesky, Banded, SparseLDL))
        return inner and cls(equations, rows, inner)

    def factor(self, weights: Sequence[Weights], shift: Weights) -> Solve:
        equations, rows = self.equations, self._rows
        row_weights, diagonal = stacked_weights(equations.coupling, weights), equations.diagonal_part(weights, shift)
        squares = np.zeros(equations.columns)
        for at, operator in equations.coupling.items():
            squares += operator.column_squares(weights[at])
        is_weak = diagonal < WEAK * squares
        choices = (np.flatnonzero(is_weak), np.flatnonzero(is_weak & (diagonal == 0)), np.zeros(0, dtype=np.intp))
        last = next(index for index in choices if len(index) <= min(rows.shape[0], 2000))
        raised = np.maximum(diagonal, FLOOR * squares)
        raised[last] = math.inf
        inverse = 1 / np.where(raised > 0, raised, math.inf)
        # A row without weight gets a huge diagonal entry, which takes it out of the inner system.
        inner = self._inner.factor([simplest(inverse)], 1 / np.maximum(row_weights, 1e-150))

        def solve_plain(rhs: Array) -> Array:
            return inverse * (rhs - rows.adjoint(inner(rows.apply(inverse * rhs))))

        solve = self._bordered(inner, inverse, last, diagonal[last]) if len(last) else solve_plain
        is_delicate = is_weak.sum() > len(last) or not equations.uniform
        return refined(solve, partial(equations.multiply, weights, diagonal)) if is_delicate else solve

    def _bordered(self, inner: Solve, inverse: Array, last: Array, last_diagonal: Array) -> Solve:
        rows = self._rows
        columns = to_dense(rows.columns(last))
        reduced = np.array([inner(np.ascontiguousarray(column)) for column in columns.T])
        solve_last = cholesky_solver(reduced @ columns + np.diag(last_diagonal))

        def solve(rhs: Array) -> Array:
            image = rows.apply(inverse * rhs)
            ending = solve_last(rhs[last] - reduced @ image)
            x = inverse * (rhs - rows.adjoint(inner(image) + ending @ reduced))
            x[last] = ending
            return x

        return solve
