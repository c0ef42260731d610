"""A map whose columns have lost their components along a few of its own, such as the intercept's."""

import numpy as np

from compose.arrays import Array, Matrix
from compose.operators.base import CALL_COST, Operator, register
from compose.operators.matrices import to_dense

#: Centring leaves a column at least this share of its squared length; less would be rounding.
LEAST_LEFT = 1e-14


@register
class Centred(Operator):
    """core @ T, where T takes `shifts @ x` from the coordinates `pivots`. No data is copied, so sparse stays sparse.

    The other columns become orthogonal to the pivot columns.
    """

    def __init__(self, core: Operator, pivots: Array) -> None:
        self.core, self.pivots, self.shape = core, pivots, core.shape
        self._basis = to_dense(core.columns(pivots))
        overlaps = core.adjoint_many(self._basis).T
        lengths = np.linalg.norm(self._basis, axis=0)[:, None]
        inverse = np.linalg.pinv(overlaps[:, pivots] / lengths / lengths.T, 1e-10, hermitian=True)
        self.shifts = inverse @ (overlaps / lengths) / lengths
        self.shifts[:, pivots] = 0.0
        #: What each column's squared length has lost.
        self.removed = np.einsum("ij,ij->j", overlaps, self.shifts)
        self.cost = core.cost + 3 * CALL_COST + self.shifts.size

    def shifted(self, x: Array, sign: float = -1.0) -> Array:
        """T x, or with `sign` +1 the inverse."""
        moved = x.copy()
        moved[self.pivots] += sign * (self.shifts @ x)
        return moved

    def pulled_back(self, gradient: Array) -> Array:
        return gradient - gradient[self.pivots] @ self.shifts

    def apply(self, x: Array) -> Array:
        return self.core.apply(self.shifted(x))

    def adjoint(self, y: Array) -> Array:
        return self.pulled_back(self.core.adjoint(y))

    def describe(self) -> str:
        return f"centred {self.core.describe()}"

    def support(self) -> Array:
        return self.core.support()

    def apply_sparse(self, block: Matrix) -> Matrix:
        return to_dense(self.core.apply_sparse(block)) - self._basis @ (self.shifts @ block)

    def _column_squares(self, weights: Array | None) -> Array:
        plain = self.core.column_squares(weights)
        if weights is None:
            return np.maximum(plain - self.removed, LEAST_LEFT * plain)
        weighted = weights[:, None] * self._basis
        overlaps = 2 * self.core.adjoint_many(weighted).T - self._basis.T @ weighted @ self.shifts
        return np.maximum(plain - np.einsum("ij,ij->j", overlaps, self.shifts), LEAST_LEFT * plain)
