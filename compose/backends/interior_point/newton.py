"""The KKT system of a saddle: the choice of a reduction, iterative refinement, and the fallback on a stabler one."""

import math

import numpy as np

from compose import budget
from compose.arrays import Array
from compose.backends.interior_point.augmented import SMALL
from compose.backends.interior_point.bands import WIDEST, bandwidth
from compose.backends.interior_point.piecewise import Saddle
from compose.backends.interior_point.reductions import (
    BOOSTS,
    TALL,
    Bordered,
    DualBand,
    DualNormal,
    Normal,
    Pivoted,
    PivotedBand,
    Reduction,
    SingleNormal,
    Whole,
    Woodbury,
)
from compose.backends.interior_point.refinement import refined
from compose.kernels.steps import weighted_residual

#: Below this order a general sparse factorisation is quicker than looking for a band.
LEAST_BANDED = 200
#: The largest order at which a dense LU factorisation is an acceptable fallback.
LARGEST_FALLBACK = 4000
#: With fewer columns or products than these, a Gram matrix is too small a part of a step for its precision to matter.
SINGLE_COLUMNS, SINGLE_PRODUCTS = 40, 1e7


def _reductions(saddle: Saddle, plan: str) -> list[Reduction]:
    """The quickest reduction, then stabler ones that are affordable."""
    matrix, plain = saddle.matrix, saddle.hessian is None
    (count, size), dense = matrix.shape, len(matrix.dense)
    if count + size <= SMALL:
        return [Pivoted(saddle)]
    careful: list[Reduction] = [Bordered(saddle)] if size <= LARGEST_FALLBACK else []
    if plain and 0 < dense < size / 2 and size >= LEAST_BANDED and bandwidth(matrix.sparse) <= WIDEST:
        return [Woodbury(saddle), *(careful if dense > 10 else [Pivoted(saddle)])]
    if plain and not dense and size >= LEAST_BANDED and 1 < matrix.lengths.max(initial=0) <= WIDEST + 1:
        banded = DualBand(saddle)
        if banded.width <= WIDEST and banded.is_definite:
            return [banded, PivotedBand(saddle)]
    if plan == "dual" and plain and not dense and (dual := DualNormal(saddle)).is_definite:
        return [dual, Whole(saddle), Pivoted(saddle)]
    if plan == "dense":
        is_long = dense >= TALL * size and size >= SINGLE_COLUMNS and dense * size**2 >= SINGLE_PRODUCTS
        return [*([SingleNormal(saddle)] if is_long else []), Normal(saddle), *careful]
    is_tall = 4 * size < count and size**2 < 20 * matrix.sparse.nnz
    return [Whole(saddle), *(careful if careful and is_tall else [Pivoted(saddle)])]


class KKTSystem:
    """[P, Mᵀ; M, -D]. `plan` is the way to factor it that the forecast found quickest.

    It falls back on a sparse LU factorisation only if that takes at most the work `most_pivoting`.
    """

    def __init__(self, saddle: Saddle, plan: str, most_pivoting: float = math.inf) -> None:
        self.saddle, self.most_pivoting = saddle, most_pivoting
        self._reductions, self._was_refined = _reductions(saddle, plan), False
        self.description, self.spare_solves = self._reductions[0].description, self._reductions[0].spare_solves

    def factor(self, D: Array, balance: float) -> None:
        """`balance` is the size of x over that of y. Raises LinAlgError if no regularisation helps."""
        self._D, self._balance = D, balance
        if self._was_refined and self._reductions[0].is_rough:
            self._reductions = self._reductions[1:]
        for boost in BOOSTS:
            budget.check()
            try:
                self._solve = self._reductions[0].factor(D, balance, boost)
                return
            except np.linalg.LinAlgError:
                continue
        if not self.fall_back():
            raise np.linalg.LinAlgError("The Newton system cannot be factored.")

    def fall_back(self) -> bool:
        """Factor the same matrix by the next stabler reduction, if there is one."""
        if len(self._reductions) == 1 or not self._reductions[1].is_affordable(self.most_pivoting):
            self._reductions = self._reductions[:1]
            return False
        self._reductions = self._reductions[1:]
        self.factor(self._D, self._balance)
        return True

    def rough(self, right_x: Array, right_y: Array) -> tuple[Array, Array]:
        return self._solve(right_x, right_y)

    def _rough_whole(self, right: Array) -> Array:
        size = self.saddle.cost.size
        return np.concatenate(self._solve(right[:size], right[size:]))

    def _multiply(self, both: Array) -> Array:
        saddle, size = self.saddle, self.saddle.cost.size
        dx, dy = both[:size], both[size:]
        return np.concatenate([saddle.bend(dx) + saddle.matrix.adjoint(dy), saddle.matrix.apply(dx) - self._D * dy])

    def solve(self, right_x: Array, right_y: Array, weights: Array, goal: float) -> tuple[Array, Array, float]:
        """Refine until the weighted sum of the residuals, which comes last, is below `goal`."""
        (dx, dy), saddle, size = self._solve(right_x, right_y), self.saddle, right_x.size
        residual = weighted_residual(weights[:size], right_x, saddle.coupled(dx, dy), 1.0, saddle.diagonal, dx)
        image = self._reductions[0].image(dx, dy, right_y)
        residual += weighted_residual(weights[size:], right_y, image, -1.0, self._D, dy)
        if residual <= goal:
            return dx, dy, residual
        self._was_refined = True
        right, guess = np.append(right_x, right_y), np.append(dx, dy)
        both, residual = refined(self._rough_whole, self._multiply, right, weights, goal, guess)
        return both[:size], both[size:], residual
