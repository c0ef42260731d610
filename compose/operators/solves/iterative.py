"""Conjugate gradients, for systems that have no affordable factorisation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from compose import budget
from compose.arrays import EPSILON, Array, Weights, dot
from compose.operators.base import CALL_COST
from compose.operators.solves.base import DEFAULT_TOLERANCE, Equations, Method, Solve, WarmSolve, reciprocal

TYPICAL_STEPS = 25
MOST_STEPS = 5000
#: A solve cuts its first squared residual at least to this share, and gives up if the least grows by the factor.
LEAST_PROGRESS, DIVERGED = 0.1, 1e10


class ConjugateGradients(Method):
    kind = "conjugate gradients"
    exact = False

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self.factor_cost = (1 if equations.uniform else 4) * equations.product_cost
        self.solve_cost = TYPICAL_STEPS * (equations.product_cost + 8 * CALL_COST + 16.0 * equations.columns)

    @classmethod
    def propose(cls, equations: Equations, to_beat: float) -> Method:
        return cls(equations)

    @property
    def total_cost(self) -> float:
        """The number of steps cannot be foreseen, and grows without limit as Newton weights spread."""
        return (4 if self.equations.uniform else 100) * super().total_cost

    def factor(self, weights: Sequence[Weights], shift: Weights) -> Solve:
        return self.factor_warm(weights, shift)

    def factor_warm(self, weights: Sequence[Weights], shift: Weights) -> WarmSolve:
        equations = self.equations
        diagonal = equations.diagonal_part(weights, shift)
        squares = (operator.column_squares(weights[at]) for at, operator in equations.coupling.items())
        scaling = reciprocal(sum(squares, diagonal))

        def solve(rhs: Array, start: Array | None = None, tol: float = DEFAULT_TOLERANCE) -> Array:
            whole = dot(rhs, scaling * rhs)
            if start is None or whole == 0:
                x, residual = np.zeros(len(rhs)), rhs.copy()
            else:
                x, residual = start.copy(), rhs - equations.multiply(weights, diagonal, start)
            direction = scaling * residual
            error = dot(residual, direction)
            # A warm start is always improved, or an outer iteration could stand still short of its fixed point.
            target = max(min(tol**2 * whole, LEAST_PROGRESS * error), (4 * EPSILON) ** 2 * whole)
            best, least = x, error
            for _ in range(min(MOST_STEPS, 10 * len(rhs) + 10)):
                # Rounding leaves a residual in the null space of a singular system, which steps only amplify.
                if not target < error <= DIVERGED * least:
                    break
                budget.check()
                image = equations.multiply(weights, diagonal, direction)
                curvature = dot(direction, image)
                if not curvature > 0:
                    break
                x = x + (error / curvature) * direction
                residual -= (error / curvature) * image
                scaled = scaling * residual
                before, error = error, dot(residual, scaled)
                direction = scaled + (error / before) * direction
                if error < least:
                    best, least = x, error
            return best

        return solve
