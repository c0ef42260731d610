"""Minimise the quadratic model on a working set, plus the penalty, by whichever means is cheaper.

Sweeps are cheap but slow on correlated columns; Newton steps are dear but exact. Not knowing the conditioning, the
solver sweeps until that has cost as much as the dearer means would, and then takes it. Work is counted, never timed.
"""

import math
from functools import cached_property

import numpy as np

from compose.arrays import Array, Matrix, Weights, dot
from compose.backends.coordinate.active_set import face_cost, newton_step
from compose.backends.coordinate.loss import WorkingSet
from compose.backends.coordinate.penalty import Penalty
from compose.backends.coordinate.sweeps import Hessian, Sweeper
from compose.operators import CALL_COST

#: The most coordinates whose Hessian is written out and factored.
MOST_GRAM = 2500
#: Up to this many coordinates, and this cost of their Gram matrix (2 ms), Newton steps do everything without Numba.
MOST_WITHOUT_SWEEPS, CHEAP_GRAM = 200, 8e6
#: The work after which a model is left as it is, so that the driver hears from the method.
MOST_WORK = 1e9
#: Each Newton step fixes many coordinates, so a model that needs more than this is cycling.
MOST_NEWTON_STEPS = 30
#: Once the Gram matrix is paid for, a model is solved at least this well.
GRAM_FORCING = 1e-2
#: In judging progress a coordinate has at least this share of its usual curvature, or flat ones would count for all.
FLAT = 1e-2


class ModelSolver:
    """Solves the models of one run, and remembers whether sweeps have been too slow for them."""

    def __init__(self) -> None:
        self._wants_gram = False

    @cached_property
    def _random(self) -> "np.random.Generator":
        return np.random.default_rng(0)

    def solve(
        self,
        working: WorkingSet,
        hessians: list[Matrix | Weights],
        penalty: Penalty,
        centre: Array,
        gradient: Array,
        forcing: float,
    ) -> Array:
        """A point at which the model's squared residual is about `forcing` times that at the centre."""
        x, size, cost = centre, centre.size, working.gram_cost
        floor = FLAT * working.scales
        can_factor = size <= MOST_GRAM
        is_small = size <= MOST_WITHOUT_SWEEPS and cost <= CHEAP_GRAM
        prefers_gram = is_small or self._wants_gram or cost <= -0.5 * math.log(forcing) * working.sweep_cost
        if working.loss.is_separable and not (can_factor and prefers_gram):
            hessian = Hessian.of_columns(*working.stacked(hessians), working.ridge(hessians), working.least_curvature)
            target = forcing * _decrement(penalty, x, gradient, np.maximum(hessian.diagonal, floor))
            budget = min(cost + face_cost(size) / 2, MOST_WORK) if can_factor else MOST_WORK
            x, done = Sweeper(hessian, centre, gradient, penalty).run(
                x, target, budget / working.sweep_cost, self._random
            )
            if done or not can_factor:
                return x
            self._wants_gram = True
        gram = working.gram(hessians)
        return self._solve_gram(
            gram, np.maximum(gram.diagonal(), floor), penalty, centre, gradient, x, min(forcing, GRAM_FORCING)
        )

    def _solve_gram(
        self, gram: Array, diagonal: Array, penalty: Penalty, centre: Array, gradient: Array, x: Array, forcing: float
    ) -> Array:
        size = x.size
        target = forcing * _decrement(penalty, centre, gradient, diagonal)
        sweeper = Sweeper(Hessian.of_gram(gram), centre, gradient, penalty) if size > MOST_WITHOUT_SWEEPS else None
        work, budget = 0.0, face_cost(size) / 2
        for _ in range(MOST_NEWTON_STEPS):
            if sweeper is not None:
                x, done = sweeper.run(x, target, budget / (30 * CALL_COST + size**2 / 2), self._random)
                if done:
                    break
            slope = gradient + gram @ (x - centre)
            new, cost = newton_step(gram, penalty, x, slope)
            move = new - x
            turn = gram @ move
            if not (gain := -dot(move, slope + 0.5 * turn) - penalty.change(x, new)) > 0:
                break
            # From here on, sweeps only help the Newton steps to find which coordinates are free.
            x, work, budget = new, work + budget + cost, cost / 8
            if work > MOST_WORK or gain <= 0.1 * target or _decrement(penalty, x, slope + turn, diagonal) <= target:
                break
        return x


def _decrement(penalty: Penalty, x: Array, gradient: Array, diagonal: Array) -> float:
    """Twice what exact steps on the single coordinates would gain, each from x."""
    residual = penalty.stationarity(x, gradient)[0]
    return dot(residual, residual / diagonal)
