"""Dense Cholesky factorisation."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from compose.arrays import Array, Weights
from compose.budget import fits
from compose.operators.base import CALL_COST, Operator
from compose.operators.matrices import proportion, to_dense
from compose.operators.solves.base import Equations, Method, Solve
from compose.operators.solves.factorisations import LIGHT, STEADY, cholesky_cost, cholesky_solver

#: The most columns for which the Gram matrix of an operator that can only be applied is written out.
MOST_OPAQUE_COLUMNS = 128


def can_write_gram(operator: Operator) -> bool:
    if operator.entries == math.inf:
        return operator.shape[1] <= MOST_OPAQUE_COLUMNS
    # An operator that costs less to apply than it has entries is not stored, and must be written out first.
    return operator.entries <= operator.cost or fits(16 * operator.entries)


def gram_cost(operator: Operator) -> float:
    return operator.gram_cost if operator.entries < math.inf else 2 * operator.shape[1] * operator.cost


class DenseCholesky(Method):
    kind = "dense Cholesky"

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        size = equations.columns
        self.reusable_cost = grams = sum(map(gram_cost, equations.coupling.values()))
        self.setup_cost = grams if equations.uniform else 0.0
        self.factor_cost = cholesky_cost(size) + (0.0 if equations.uniform else grams)
        self.solve_cost = 2 * CALL_COST + 1.5 * size**2
        self._last: dict[int, tuple[Array, Array]] = {}

    @classmethod
    def propose(cls, equations: Equations, to_beat: float) -> Method | None:
        memory = 8.0 * (3 + len(equations.coupling)) * equations.columns**2
        return cls(equations) if fits(memory) and all(map(can_write_gram, equations.coupling.values())) else None

    def _gram(self, at: int, weights: Weights) -> Array:
        """Array weights that were only rescaled since the last call reuse its Gram matrix."""
        operator = self.equations.coupling[at]
        if not isinstance(weights, np.ndarray):
            return weights * to_dense(operator.gram())
        last = self._last.get(at)
        if last is not None and (factor := proportion(weights, last[0])) is not None:
            return factor * last[1]
        gram = to_dense(operator.gram(weights))
        self._last[at] = weights.copy(), gram
        return gram

    def factor(self, weights: Sequence[Weights], shift: Weights) -> Solve:
        matrix = np.diag(self.equations.diagonal_part(weights, shift))
        for at in self.equations.coupling:
            matrix += self._gram(at, weights[at])
        return cholesky_solver(matrix, STEADY if self.equations.uniform else LIGHT)
