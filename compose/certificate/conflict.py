"""From a proof of infeasibility to one that uses few rows. Each candidate is checked like the first."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, Matrix
from compose.budget import OutOfTime
from compose.canonical.form import Form, Point
from compose.certificate.farkas import Farkas
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes
from compose.functions import Box

#: Rounds of reweighted l1 minimisation (Candès, Wakin and Boyd 2008).
REWEIGHTINGS = 3
#: The most that one of those linear programmes may take.
PROGRAMME_SECONDS = 1.0
#: Up to this many entries, a conflict is looked for among all linear rows, and not only among those of the proof.
MOST_ENTRIES = 20_000
#: A proof with more pieces than this is not worth a trial without each.
MOST_DELETIONS = 24


def small_conflict(form: Form, ray: Point, effort: float) -> tuple[Array | None, ...]:
    """Multipliers with few nonzeros that prove the form infeasible; those given if no others are found."""
    duals = ray.duals
    with suppress(OutOfTime, MemoryError):
        for duals in _smaller_proofs(form, ray, effort):  # noqa: B007  (The last one that time allows is kept.)
            budget.check()
    return duals


def _smaller_proofs(form: Form, ray: Point, effort: float) -> Iterator[tuple[Array, ...]]:
    primal = Primal(Sizes(form), ray.x)
    if not primal.arguments:
        return
    farkas = Farkas(primal)
    if (found := farkas.proof(farkas.stacked(ray.duals), effort)) is None:
        return
    yield farkas.duals(found)
    search = _Search(farkas, effort)
    # A cone's multipliers may have to turn when other rows go, which a linear programme over fixed cuts cannot do.
    for reduce in [search.vertex] if farkas.is_flat(found) else [search.leading, search.vertex, search.deleted]:
        yield farkas.duals(found := reduce(found))


class _Search:
    """A piece is a row of a box, or a whole cone."""

    def __init__(self, farkas: Farkas, effort: float) -> None:
        self.farkas, self._effort = farkas, effort
        self._pieces = farkas.pieces

    def _weights(self, y: Array) -> Array:
        return np.bincount(self._pieces, self.farkas.weights(y))

    def _count(self, y: Array) -> int:
        return np.unique(self._pieces[y != 0]).size

    def _trial(self, y: Array, candidate: Array) -> Array | None:
        found = self.farkas.polished(candidate, self._effort, nearly=1.0)
        return found if found is not None and self._count(found) < self._count(y) else None

    def leading(self, y: Array) -> Array:
        """The shortest run of the heaviest pieces that is a proof, from runs of doubling length."""
        weights = self._weights(y)
        ranks, count = np.argsort(np.argsort(-weights)), 1
        while count < np.count_nonzero(weights):
            if (found := self._trial(y, y * (ranks < count)[self._pieces])) is not None:
                return found
            count = count + 1 if count < 4 else 2 * count
        return y

    def vertex(self, y: Array) -> Array:
        """Each piece is a valid cut, and a vertex of the cuts' alternative system is an irreducible conflict.

        See Gleeson and Ryan (1990).
        """
        farkas = self.farkas
        if self._count(y) <= 2 or farkas.matrix is None:
            return y
        from scipy.optimize import linprog

        cuts, gains = self._cuts(y)
        sums = sp.csr_array((farkas.matrix.T @ cuts) / farkas.primal.sizes.columns[:, None])
        level = self._gains(y).sum() / self._weights(y).sum()
        if not (level > 0 and np.isfinite(gains).all()):
            return y
        system, costs = sp.vstack([sums, sp.csr_array(gains[None] / level)]), np.ones(gains.size)
        target, last = np.append(np.zeros(sums.shape[0]), 1.0), 0
        for _ in range(REWEIGHTINGS):
            budget.check()
            limit = {"time_limit": min(PROGRAMME_SECONDS, max(budget.current().seconds_to_cutoff, 0.0))}
            solution = linprog(costs, A_eq=system, b_eq=target, method="highs-ds", options=limit).x
            if solution is None or (count := int(np.count_nonzero(solution := np.maximum(solution, 0.0)))) in (0, last):
                break
            if count < self._count(y) and (found := self._trial(y, cuts @ solution)) is not None:
                y = found
            costs, last = 1 / (solution / solution.max() + 0.1), count
        return y

    def _cuts(self, y: Array) -> tuple[Matrix, Array]:
        """The multipliers of one cut of unit weight in each column, and the cuts' violations at x."""
        farkas, sides = self.farkas, [y]
        boxes = [term.function if isinstance(term.function, Box) else None for term in farkas.terms]
        if farkas.matrix is not None and farkas.matrix.nnz <= MOST_ENTRIES:
            for sign, end in ((-1.0, "lower"), (1.0, "upper")):
                has = (np.isfinite(getattr(box, end, np.inf)) for box in boxes)
                side = np.concatenate([sign * each + 0 * part for each, part in zip(has, farkas.split(y), strict=True)])
                sides.append(side * (side * y <= 0))
        columns, gains = [], []
        for side in sides:
            weights = self._weights(side)
            shares, used = side / np.where(weights > 0, weights, 1.0)[self._pieces], np.flatnonzero(weights)
            columns.append(sp.csc_array((shares, (np.arange(y.size), self._pieces)))[:, used])
            gains.append(np.bincount(self._pieces, self._gains(shares))[used])
        return sp.hstack(columns, format="csc"), np.concatenate(gains)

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
            if (found := self._trial(y, y * (self._pieces != piece))) is not None:
                y = found
        return y
