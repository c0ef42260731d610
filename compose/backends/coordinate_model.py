"""Minimise the quadratic model on a working set, plus the penalty, by whichever means is cheaper.

Sweeps are cheap but slow on correlated columns; Newton steps are dear but exact. Not knowing the conditioning, the
solver sweeps until that has cost as much as the dearer means would, and then takes it. Work is counted, never timed.
"""

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Weights, dot
from compose.backends.base import CALL_COST
from compose.backends.coordinate_faces import face_cost, newton_step
from compose.backends.coordinate_loss import WorkingSet
from compose.backends.coordinate_penalty import Penalty
from compose.kernels.sweeps import DENSE, GRAM, SPARSE, sweep, weigh_columns
from compose.operators.matrices import is_array

#: The most coordinates whose Hessian is written out and factored.
MOST_GRAM = 2000
#: Up to this many coordinates Newton steps do everything, so that no one waits for Numba.
MOST_WITHOUT_SWEEPS = 200
#: A Gram matrix this cheap (5 ms) is formed without first trying sweeps on the columns.
CHEAP_GRAM = 2e7
#: The work after which a model is left as it is, so that the driver hears from the method.
MOST_WORK = 1e9
MOST_NEWTON_STEPS = 30
#: Sweeps between two extrapolations.
MEMORY = 5

_NO_ROWS = np.zeros(0, dtype=np.uint32)


class Sweeper:
    """Cyclic coordinate descent on <gradient, d> + dᵀHd/2 + penalty(centre + d), with Anderson extrapolation."""

    def __init__(self, matrix: Matrix, layout: int, model: tuple[Array, Array, Array, Array], penalty: Penalty) -> None:
        """`matrix` is H, or a B with H = BᵀB + diag(ridge); `model` is the centre, gradient, ridge and H's diagonal."""
        self.matrix, self.layout, self.model, self.penalty = matrix, layout, model, penalty
        if layout == SPARSE:
            self._columns = (layout, matrix.data, _unsigned(matrix.indices), matrix.indptr.astype(np.intp))
        else:
            self._columns = (layout, matrix.ravel("K"), _NO_ROWS, np.arange(penalty.size + 1) * len(matrix))
        members, edges = penalty.blocks
        curvatures = np.maximum.reduceat(model[3][members], edges[:-1])
        self._blocks = (members, edges, penalty.radii[members[edges[:-1]]], curvatures)

    def run(self, x: Array, target: float, most: float, random: np.random.Generator) -> tuple[Array, bool]:
        """Sweep until one gains less than `target`, which is then reported, or for about `most` sweeps."""
        x, image = x.copy(), self._image(x)
        history = np.empty((MEMORY + 1, x.size))
        count = self._blocks[2].size
        for cycle in range(int(most / MEMORY) + 1):
            if cycle:
                x, image = self._extrapolated(history, x, image)
            # A new order breaks up the slow modes of the last; extrapolation needs one order for a while.
            order, history[0] = random.permutation(count), x
            for row in history[1:]:
                if not sweep(self._columns, self.model, self.penalty.table, self._blocks, order, x, image) > target:
                    return x, True
                row[:] = x
        return x, False

    def _image(self, x: Array) -> Array:
        step = x - self.model[0]
        return self.matrix @ step if step.any() else np.zeros(self.matrix.shape[0])

    def _extrapolated(self, history: Array, x: Array, image: Array) -> tuple[Array, Array]:
        centre, gradient, ridge, diagonal = self.model
        steps = np.diff(history, axis=0)
        products = (steps * diagonal) @ steps.T
        if not (size := products.trace()) > 0:
            return x, image
        mix = np.linalg.solve(products / size + 1e-13 * np.eye(MEMORY), np.ones(MEMORY))
        trial = np.clip(x + (mix / mix.sum()) @ (history[1:] - x), *self.penalty.segments(x, np.zeros(x.size)))
        trial_image = self._image(trial)
        move, middle = trial - x, 0.5 * (image + trial_image)
        if self.layout == GRAM:
            change = dot(move, gradient + middle)
        else:
            change = dot(move, gradient + ridge * (x - centre + 0.5 * move)) + dot(trial_image - image, middle)
        return (trial, trial_image) if change + self.penalty.change(x, trial) < 0 else (x, image)


def _unsigned(indices: Array) -> Array:
    """Numba reads arrays faster at positions that cannot be negative."""
    return indices.view(np.uint32 if indices.itemsize == 4 else np.uint64)


class ModelSolver:
    """Solves the models of one run, and remembers whether sweeps on the columns have been too slow for them."""

    def __init__(self) -> None:
        self._wants_gram = False
        self._random: np.random.Generator | None = None

    @property
    def random(self) -> np.random.Generator:
        self._random = self._random or np.random.default_rng(0)
        return self._random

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
        can_factor = size <= MOST_GRAM or not working.loss.is_separable
        prefers_gram = self._wants_gram or cost <= max(CHEAP_GRAM, 15 * working.sweep_cost)
        if working.loss.is_separable and not (can_factor and prefers_gram):
            sweeper = self._column_sweeper(working, hessians, penalty, centre, gradient)
            target = forcing * _decrement(penalty, x, gradient, sweeper.model[3])
            budget = min(cost + face_cost(size), MOST_WORK) if can_factor else MOST_WORK
            x, done = sweeper.run(x, target, budget / working.sweep_cost, self.random)
            if done or not can_factor:
                return x
            self._wants_gram = True
        return self._solve_gram(working.gram(hessians), penalty, centre, gradient, x, forcing)

    @staticmethod
    def _column_sweeper(
        working: WorkingSet, hessians: list[Matrix | Weights], penalty: Penalty, centre: Array, gradient: Array
    ) -> Sweeper:
        columns, roots = working.stacked(hessians)
        if is_array(columns):
            matrix, layout = np.multiply(columns, roots[:, None], order="F"), DENSE
            squares = np.einsum("ij,ij->j", matrix, matrix)
        else:
            rows, starts = columns.indices, columns.indptr
            values, squares = weigh_columns(columns.data, _unsigned(rows), starts, roots)
            matrix, layout = sp.csc_array((values, rows, starts), shape=columns.shape), SPARSE
        ridge = working.ridge(hessians)
        ridge += working.floor(squares + ridge)
        return Sweeper(matrix, layout, (centre, gradient, ridge, squares + ridge), penalty)

    def _solve_gram(
        self, hessian: Array, penalty: Penalty, centre: Array, gradient: Array, x: Array, forcing: float
    ) -> Array:
        size, diagonal = x.size, hessian.diagonal().copy()
        target = forcing * _decrement(penalty, centre, gradient, diagonal)
        sweeper = None
        if size > MOST_WITHOUT_SWEEPS:
            sweeper = Sweeper(hessian, GRAM, (centre, gradient, np.zeros(size), diagonal), penalty)
        work = 0.0
        for _ in range(MOST_NEWTON_STEPS):
            if sweeper is not None:
                x, done = sweeper.run(x, target, face_cost(size) / (10 * CALL_COST + size**2 / 2), self.random)
                work += face_cost(size)
                if done:
                    break
            slope = gradient + hessian @ (x - centre)
            new, cost = newton_step(hessian, penalty, x, slope)
            move = new - x
            turn = hessian @ move
            if not dot(move, slope + 0.5 * turn) + penalty.change(x, new) < 0:
                break
            x, work = new, work + cost
            if work > MOST_WORK or _decrement(penalty, x, slope + turn, diagonal) <= target:
                break
        return x


def _decrement(penalty: Penalty, x: Array, gradient: Array, diagonal: Array) -> float:
    """Twice what exact steps on the single coordinates would gain, each from x."""
    residual = penalty.stationarity(x, gradient)[0]
    return dot(residual, residual / diagonal)
