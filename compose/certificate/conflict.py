"""From a proof of infeasibility to one that uses few rows. Each candidate is checked like the first."""

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, dot
from compose.canonical.form import Form, Point
from compose.certificate.farkas import Farkas
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes

#: Rounds of reweighted l1 minimisation (Candès, Wakin and Boyd 2008).
REWEIGHTINGS = 3
#: A proof with more pieces than this is not worth a trial without each.
MOST_DELETIONS = 24


def small_conflict(form: Form, ray: Point, effort: float) -> tuple[Array | None, ...]:
    """Multipliers with few nonzeros that prove the form infeasible; those given if no others are found."""
    primal = Primal(Sizes(form), ray.x)
    if not primal.arguments:
        return ray.duals
    search = _Search(Farkas(primal), effort)
    found = search.farkas.proof(search.farkas.stacked(ray.duals), effort)
    return ray.duals if found is None else search.farkas.duals(search.deleted(search.vertex(search.leading(found))))


class _Search:
    """A piece is a row of a box, or a whole cone."""

    def __init__(self, farkas: Farkas, effort: float) -> None:
        self.farkas, self._effort = farkas, effort
        self._pieces = farkas.pieces

    def _weights(self, y: Array) -> Array:
        return np.bincount(self._pieces, self.farkas.weights(y))

    def _trial(self, y: Array, factors: Array) -> Array | None:
        found = self.farkas.polished(y * factors[self._pieces], self._effort, nearly=1.0)
        is_smaller = found is not None and np.count_nonzero(self._weights(found)) < np.count_nonzero(self._weights(y))
        return found if is_smaller else None

    def leading(self, y: Array) -> Array:
        """The shortest run of the heaviest pieces that is a proof, from runs of doubling length."""
        weights = self._weights(y)
        ranks, count = np.argsort(np.argsort(-weights)), 1
        while count < np.count_nonzero(weights):
            if (found := self._trial(y, 1.0 * (ranks < count))) is not None:
                return found
            count = count + 1 if count < 4 else 2 * count
        return y

    def vertex(self, y: Array) -> Array:
        """Each piece is a valid cut, and a vertex of the cuts' alternative system is an irreducible conflict.

        See Gleeson and Ryan (1990).
        """
        weights = self._weights(y)
        used = np.flatnonzero(weights)
        if used.size <= 2 or self.farkas.matrix is None:
            return y
        from scipy.optimize import linprog

        shares = y / np.where(weights > 0, weights, 1.0)[self._pieces]
        grouping = sp.csc_array((shares, (np.arange(y.size), self._pieces)))[:, used]
        cuts = (self.farkas.matrix.T @ grouping) / self.farkas.primal.sizes.columns[:, None]
        gains = np.bincount(self._pieces, self._gains(shares))[used]
        system = sp.vstack([sp.csr_array(cuts), sp.csr_array(gains[None] / abs(dot(gains, weights[used])))])
        target, costs, best = np.append(np.zeros(cuts.shape[0]), 1 / weights.sum()), np.ones(used.size), y
        for _ in range(REWEIGHTINGS):
            solution = linprog(costs, A_eq=system, b_eq=target, method="highs-ds", options={"time_limit": 1.0}).x
            if solution is None:
                break
            factors = np.zeros(weights.size)
            factors[used] = solution / weights[used]
            if (found := self._trial(y, factors)) is not None and np.count_nonzero(found) < np.count_nonzero(best):
                best = found
            costs = 1 / (solution / solution.max() + 0.1)
        return best

    def _gains(self, y: Array) -> Array:
        """Each row's violation at x, in the direction of its multiplier. For a cone they add up to its own."""
        primal, indices = self.farkas.primal, self.farkas.indices
        arguments = np.concatenate([primal.arguments[i] + primal.violations.get(i, 0.0) for i in indices])
        return y * (arguments - np.concatenate(self.farkas.touched(y)))

    def deleted(self, y: Array) -> Array:
        """Without each piece that the others can do without, lightest first."""
        weights = self._weights(y)
        order = np.argsort(weights)[np.sort(weights) > 0]
        for piece in order if 1 < order.size <= MOST_DELETIONS else ():
            if (found := self._trial(y, 1.0 * (np.arange(weights.size) != piece))) is not None:
                y = found
        return y
