"""Minimise the quadratic model on a working set, plus the penalty, by whichever means is cheaper.

Sweeps are cheap but slow on correlated columns; Newton steps are dear but exact. Not knowing the conditioning, the
solver sweeps until that has cost as much as the dearer means would, and then takes it. Work is counted, never timed.
"""

import math

import numpy as np

from compose import budget
from compose.arrays import Array, Matrix, Weights, dot
from compose.backends.coordinate.active_set import face_cost, newton_step
from compose.backends.coordinate.loss import WorkingSet
from compose.backends.coordinate.penalty import Penalty
from compose.backends.coordinate.sweeps import Hessian, Sweeper
from compose.backends.coordinate.trail import Trail
from compose.operators import CALL_COST
from compose.operators.explicit import COMPILED_FROM

#: The most coordinates whose Hessian is written out and factored.
MOST_GRAM = 2500
#: Up to this many coordinates, and this cost of their Gram matrix (2 ms), Newton steps do everything without Numba.
MOST_WITHOUT_SWEEPS, CHEAP_GRAM = 200, 8e6
#: The work after which a model is left as it is, so that the solve loop hears from the method.
MOST_WORK = 1e9
#: Each Newton step fixes many coordinates, so a model that needs more than this is cycling.
MOST_NEWTON_STEPS = 30
#: Once the Gram matrix is paid for, a model is solved at least this well.
GRAM_FORCING = 1e-2
#: Sweeps on a small Gram matrix cost next to nothing, so they go this much further.
SMALL_FORCING = 1e-3
#: In judging progress a coordinate has at least this share of its usual curvature, or flat ones would count for all.
FLAT = 1e-2


class ModelSolver:
    """Solves the models of one run. A loop over large data does not mind waiting for Numba once."""

    def __init__(self, trail: Trail, is_repeated: bool) -> None:
        self._trail, self._single = trail, trail.design.suits_single
        self._most_without_sweeps = 0 if is_repeated and trail.design.entries >= COMPILED_FROM else MOST_WITHOUT_SWEEPS

    def solve(
        self,
        working: WorkingSet,
        hessians: list[Matrix | Weights],
        penalty: Penalty,
        centre: Array,
        gradient: Array,
        residual: Array,
        forcing: float,
        guess: Array | None,
    ) -> Array:
        """A point at which the model's squared residual is about `forcing` times that at the centre."""
        x, size, cost = centre, centre.size, working.gram_cost
        floor = FLAT * working.scales
        can_factor = size <= MOST_GRAM and cost + face_cost(size) <= budget.current().work_left
        is_small = size <= self._most_without_sweeps and cost <= CHEAP_GRAM
        prefers_gram = is_small or self._trail.wants_gram or cost <= -0.5 * math.log(forcing) * working.sweep_cost
        if working.loss.is_separable and not (can_factor and prefers_gram):
            sweeper = Sweeper(working.hessian(hessians, self._single), centre, gradient, penalty)
            if self._single and sweeper.cancels:
                self._single, sweeper = False, Sweeper(working.hessian(hessians, False), centre, gradient, penalty)
            decrement = dot(residual, residual / np.maximum(sweeper.hessian.diagonal, floor))
            most = min(cost + face_cost(size) / 2, MOST_WORK) if can_factor else MOST_WORK
            x, done = sweeper.run(x, decrement, forcing, _sweeps(most, working.sweep_cost), guess)
            if done or not can_factor:
                return x
            self._trail.wants_gram, guess = True, None
        budget.require("A Gram matrix of the working set", cost)
        gram, forcing = working.gram(hessians), min(forcing, GRAM_FORCING)
        diagonal = np.maximum(gram.diagonal(), floor)
        decrement = dot(residual, residual / diagonal)
        by_gram = (
            Sweeper(Hessian.of_gram(gram), centre, gradient, penalty) if size > self._most_without_sweeps else None
        )
        forcing *= SMALL_FORCING if by_gram and size <= MOST_WITHOUT_SWEEPS else 1.0
        work, most, target = 0.0, face_cost(size) / 2, forcing * decrement
        for _ in range(MOST_NEWTON_STEPS):
            if by_gram is not None:
                x, done = by_gram.run(x, decrement, forcing, _sweeps(most, CALL_COST + size * (100 + size / 2)), guess)
                if done:
                    break
                guess = None
            slope = gradient + gram @ (x - centre)
            new, cost = newton_step(gram, penalty, x, slope)
            move = new - x
            turn = gram @ move
            if not (gain := -dot(move, slope + 0.5 * turn) - penalty.change(x, new)) > 0:
                break
            # From here on, sweeps only help the Newton steps to find which coordinates are free.
            x, work, most = new, work + most + cost, cost / 8
            if work > MOST_WORK or gain <= 0.1 * target or _decrement(penalty, x, slope + turn, diagonal) <= target:
                break
        return x


def _sweeps(work: float, cost: float) -> float:
    """As many as this work pays for, and the time allows. Out of the cache they take twice their usual cost."""
    budget.check()
    return min(work / cost, max(budget.current().work_left / (2 * cost), 1.0))


def _decrement(penalty: Penalty, x: Array, gradient: Array, diagonal: Array) -> float:
    """Twice what exact steps on the single coordinates would gain, each from x."""
    residual = penalty.stationarity(x, gradient)[0]
    return dot(residual, residual / diagonal)
