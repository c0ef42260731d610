"""From a proof of infeasibility to one that uses few rows. Each candidate is checked like the first."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, Matrix
from compose.budget import OutOfTime
from compose.canonical.form import Form, Point
from compose.canonical.rewrites.base import Rewritten
from compose.canonical.rewrites.stack import stack_like_terms
from compose.certificate.farkas import Farkas
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes
from compose.functions import Box

#: Rounds of reweighted l1 minimisation (Candès, Wakin and Boyd 2008).
REWEIGHTINGS = 3
#: One of those linear programmes may take this long, or as long as the solve has.
PROGRAMME_SECONDS = 1.0
#: Up to this many entries, a conflict is looked for among all linear rows at once.
MOST_ENTRIES = 20_000
#: In a larger model it is looked for among this many of the heaviest cuts, and then among ever more.
FIRST_CUTS, GROWTH = 500, 4
#: A proof with more pieces than this is not worth a trial without each.
MOST_DELETIONS = 24


def small_conflict(form: Form, ray: Point, effort: float) -> tuple[Array | None, ...] | None:
    """Multipliers with few nonzeros that have passed the test as a proof for this form; None if none have."""
    duals = None
    with suppress(OutOfTime, MemoryError, np.linalg.LinAlgError):
        # Each term costs a pass over all the variables, so the rows that a loop has written are taken together.
        stacked = Rewritten(form).then(stack_like_terms)
        for proof in _smaller_proofs(stacked.form, _reordered(stacked, ray), effort):
            duals = stacked.restore(Point(ray.x, proof)).duals
            budget.check()
    return duals


def _reordered(stacked: Rewritten, ray: Point) -> Point:
    """Stacking only moves rows, so the way back, given their numbers, shows where each has gone."""
    edges = np.cumsum([term.function.size for term in stacked.form.terms])
    numbers = stacked.restore(Point(ray.x, tuple(np.split(np.arange(edges[-1]), edges[:-1])))).duals
    moved = np.zeros(edges[-1])
    for places, dual in zip(numbers, ray.duals, strict=True):
        moved[places] = 0.0 if dual is None else dual
    return Point(ray.x, tuple(np.split(moved, edges[:-1])))


def _smaller_proofs(form: Form, ray: Point, effort: float) -> Iterator[tuple[Array, ...]]:
    sizes = Sizes(form)
    # The test depends on the point at which it is made, and the loop tries the same two.
    for x in [ray.x, 0 * ray.x] if ray.x.any() else [ray.x]:
        if not (primal := Primal(sizes, x)).arguments or not (farkas := Farkas(primal)).terms:
            continue
        given, search = farkas.stacked(ray.duals), _Search(farkas, effort)
        if (found := farkas.proof(given, effort)) is None:
            # Multipliers that the rewrites have spoiled still say which rows to try first.
            found = search.cheapest(farkas._normals(given)[0], math.inf)
        if found is None:
            continue
        yield farkas.duals(found)
        # A cone's multipliers may have to turn when other rows go, which a programme over fixed cuts cannot do.
        for reduce in [search.vertex] if farkas.is_flat(found) else [search.leading, search.vertex, search.deleted]:
            yield farkas.duals(found := reduce(found))
        return


class _Search:
    """A piece is a row of a box, or a whole cone."""

    def __init__(self, farkas: Farkas, effort: float) -> None:
        self.farkas, self._effort = farkas, effort
        self._pieces = farkas.pieces
        self._seconds = max(PROGRAMME_SECONDS, budget.current().elapsed)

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
        found = self.cheapest(y, count) if (count := self._count(y)) > 2 else None
        return y if found is None else found

    def cheapest(self, y: Array, to_beat: float) -> Array | None:
        """A proof with fewer pieces than `to_beat`, from the cuts that are heaviest in y if they hold one.

        Each piece is a valid cut, and a vertex of the cuts' alternative system is an irreducible conflict. See Gleeson
        and Ryan (1990).
        """
        farkas = self.farkas
        if farkas.matrix is None:
            return None
        cuts, gains = self._cuts(y)
        if not (np.isfinite(gains).all() and gains.max(initial=0.0) > 0):
            return None
        level = self._gains(y).sum() / self._weights(y).sum()
        sums = sp.csr_array((farkas.matrix.T @ cuts) / farkas.primal.sizes.columns[:, None])
        system = sp.vstack([sums, sp.csr_array(gains[None] / (level if level > 0 else gains.max()))], format="csc")
        count = gains.size if farkas.matrix.nnz <= MOST_ENTRIES else FIRST_CUTS
        while True:
            best, is_settled = None, count >= gains.size
            for solution in _vertices(system[:, :count], self._seconds):
                if np.count_nonzero(solution) >= to_beat:
                    is_settled = True
                    continue
                found = farkas.polished(cuts[:, :count] @ solution, self._effort, nearly=1.0)
                if found is not None and self._count(found) < to_beat:
                    best, to_beat, is_settled = found, self._count(found), True
            if is_settled:
                return best
            count *= GROWTH

    def _cuts(self, y: Array) -> tuple[Matrix, Array]:
        """The multipliers of one cut of unit weight in each column, and the cuts' violations at x.

        Those of y come first, by falling weight. The other sides of the boxes follow.
        """
        farkas, sides = self.farkas, [y]
        boxes = [term.function if isinstance(term.function, Box) else None for term in farkas.terms]
        for sign, end in ((-1.0, "lower"), (1.0, "upper")):
            has = (np.isfinite(getattr(box, end, np.inf)) for box in boxes)
            side = np.concatenate([sign * each + 0 * part for each, part in zip(has, farkas.split(y), strict=True)])
            sides.append(side * (side * y <= 0))
        columns, gains = [], []
        for side in sides:
            weights = self._weights(side)
            shares = side / np.where(weights > 0, weights, 1.0)[self._pieces]
            used = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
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


def _vertices(system: Matrix, seconds: float) -> Iterator[Array]:
    """Ever sparser w ≥ 0 for which system @ w is zero but for a last entry of one."""
    from scipy.optimize import linprog

    rows = sp.csr_array(system)
    rows = rows[np.append(np.diff(rows.indptr)[:-1] > 0, True)]
    costs, target, last = np.ones(rows.shape[1]), np.append(np.zeros(rows.shape[0] - 1), 1.0), 0
    for _ in range(REWEIGHTINGS):
        budget.check()
        limit = {"time_limit": min(seconds, max(budget.current().seconds_to_cutoff, 0.0))}
        solution = linprog(costs, A_eq=rows, b_eq=target, method="highs-ds", options=limit).x
        if solution is None or (count := int(np.count_nonzero(solution := np.maximum(solution, 0.0)))) in (0, last):
            return
        yield solution
        costs, last = 1 / (solution / solution.max() + 0.1), count
