"""A term that a primal-dual method reaches only through products with its map, and the prox of its conjugate."""

import math

import numpy as np

from compose.arrays import Array, Weights, compact, dot, length
from compose.backends.splits.equilibration import row_weights, weighted_rows
from compose.backends.splits.fused import MOST_ENTRIES
from compose.canonical.form import Term
from compose.functions import WeightedSum
from compose.operators import Operator, Select, chain, split_diagonal
from compose.operators.estimates import power_estimate
from compose.operators.matrices import pick

#: Lanczos would take as many products as the whole run. These few give a first norm, which the run raises if it must.
POWER_STEPS = 4
#: What multiplies a squared norm that is only the largest seen so far.
NORM_MARGIN = 1.1
#: An excess of this share over the norm is rounding error.
NORM_ROUNDING = 1e-10


def _without_masked_rows(term: Term) -> tuple[Term, Array | None]:
    """Where a mask hides most of a loss, such as the unmeasured frequencies, the rest; and its rows."""
    function, weights = term.function, split_diagonal(term.operator)[0]
    if not (isinstance(function, WeightedSum) and function.separable and function.full_domain and np.ndim(weights)):
        return term, None
    if not 0 < 2 * np.count_nonzero(weights) <= function.size:
        return term, None
    kept = np.flatnonzero(weights)
    shorter = WeightedSum(function.atom, pick(function.weights, kept), kept.size, 1)
    operator = chain(Select(kept, 1.0, function.size), term.operator)
    return Term(shorter, operator, None if term.offset is None else term.offset[kept]), kept


def _squared_norm(operator: Operator) -> float:
    if (exact := operator.exact_norm()) is not None:
        return exact**2
    return NORM_MARGIN * power_estimate(lambda v: operator.adjoint(operator.apply(v)), operator.shape[1], POWER_STEPS)


class Dualised:
    """State for one run: `y` is where the next dual step starts, `new_y` where the last ended, and `pull` is Aᵀy."""

    def __init__(self, term: Term, dual: Array | None, accuracy: float) -> None:
        self._whole = term
        #: What multiplies the dual step of each row. Only short rows have lengths that are cheap to find.
        self.weights = row_weights(term) if term.operator.entries <= MOST_ENTRIES * term.function.size else 1.0
        self.term, self._kept = (term, None) if np.ndim(self.weights) else _without_masked_rows(term)
        self._prox = self.term.function.warm_prox_conjugate(accuracy)
        self.y = np.zeros(self.term.function.size) if dual is None else dual if self._kept is None else dual[self._kept]
        self.new_y = self.y
        self.pull = np.zeros(term.operator.shape[1]) if dual is None else self.term.operator.adjoint(self.y)
        self._support = compact(term.operator.support().astype(float))
        self._squared_norm = _squared_norm(weighted_rows(self.term.operator, self.weights)) or 1.0
        #: The squared length of the last step.
        self.moved = 0.0

    @property
    def bound(self) -> Weights:
        """A diagonal above Aᵀ diag(weights) A."""
        return self._squared_norm * self._support

    def ascend(self, x: Array, step: float, relaxation: float) -> bool:
        """One dual step at x. True if it has shown the norm to be larger than was thought."""
        steps = step * self.weights
        forward = steps * self.term.argument(x)
        forward += self.y
        self.new_y = self._prox(forward, steps)
        move = self.new_y - self.y
        change, self.moved = self.term.operator.adjoint(move), length(self.scaled(move)) ** 2
        self.y, self.pull = self.y + relaxation * move, self.pull + relaxation * change
        seen = dot(change, change) / (self.moved or math.inf)
        if is_larger := seen > self._squared_norm * (1 + NORM_ROUNDING):
            self._squared_norm = NORM_MARGIN * seen
        return is_larger

    def scaled(self, y: Array) -> Array:
        """In the metric of the dual steps."""
        return y / np.sqrt(self.weights) if np.ndim(self.weights) else y

    def dual(self) -> Array:
        if self._kept is None:
            return self.new_y
        whole = np.array(self._whole.function.subgradient(self._whole.shift))
        whole[self._kept] = self.new_y
        return whole
