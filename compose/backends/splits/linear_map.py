"""An operator as SciPy's `LinearOperator`, whose module is slow to load."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from compose.arrays import Array
from compose.backends.splits.arguments import as_vector
from compose.operators import Operator


class Map(LinearOperator):
    """K. `applications` counts its products with a vector, and its transpose's."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(float, operator.shape)
        self._operator, self.applications = operator, 0

    @property
    def norm(self) -> float:
        """The largest singular value: exact, or a bound that is at most 1% high."""
        return float(self._operator.norm)

    def _matvec(self, x: Array) -> Array:
        self.applications += 1
        return np.array(self._operator.apply(as_vector(np.ravel(x), self.shape[1], "The operand of K")))

    def _rmatvec(self, y: Array) -> Array:
        self.applications += 1
        return np.array(self._operator.adjoint(as_vector(np.ravel(y), self.shape[0], "The operand of K.T")))
