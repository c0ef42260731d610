"""Coordinate descent proper, on a quadratic model plus the penalty."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Weights, dot
from compose.backends.accelerated.anderson import Anderson
from compose.backends.coordinate.penalty import Penalty
from compose.kernels.sweeps import DENSE, GRAM, SPARSE, sweep, weigh_columns
from compose.operators.matrices import is_array, to_dense

#: Sweeps between two extrapolations.
MEMORY = 5
#: Eliminating the intercept leaves a column at least this share of its curvature, the rest being rounding.
LEAST_CURVATURE = 1e-10
#: Sweeps over this many entries wait on memory, so they read a copy in single precision. That changes only the model's
#: Hessian, which the next Newton step corrects, as long as the columns' squared lengths are well within its range and
#: eliminating the intercept leaves each this share of its curvature.
SINGLE_FROM, SINGLE_RANGE, SINGLE_SHARE = 5e5, 1e40, 1e-4

_NO_ROWS = np.zeros(0, dtype=np.uint32)


@dataclass(frozen=True)
class Hessian:
    """weight · M + diag(ridge), where M is the matrix itself or, for a layout of columns B, BᵀB."""

    layout: int
    matrix: Matrix
    weight: float
    ridge: Array
    diagonal: Array

    @classmethod
    def of_gram(cls, gram: Array) -> "Hessian":
        return cls(GRAM, gram, 1.0, np.zeros(len(gram)), gram.diagonal().copy())

    @classmethod
    def of_columns(cls, columns: Matrix, weights: Weights, ridge: Array, least: Array) -> "Hessian":
        """columnsᵀ diag(weights) columns + diag(ridge), with its diagonal raised to `least`."""
        weight = 1.0
        if not is_array(columns):
            rows, starts, roots = columns.indices, columns.indptr, np.sqrt(weights) * np.ones(columns.shape[0])
            values, squares = weigh_columns(columns.data, _unsigned(rows), starts, roots)
            matrix = sp.csc_array((values, rows, starts), shape=columns.shape)
        else:
            if isinstance(weights, np.ndarray):
                matrix = np.multiply(columns, np.sqrt(weights)[:, None], order="F")
            else:
                matrix, weight = np.asfortranarray(columns), weights
            squares = weight * np.einsum("ij,ij->j", matrix, matrix)
        ridge = np.maximum(ridge, least - squares)
        return cls(DENSE if is_array(matrix) else SPARSE, matrix, weight, ridge, squares + ridge)

    @property
    def suits_single(self) -> bool:
        if self.layout != DENSE or self.matrix.size < SINGLE_FROM:
            return False
        squares = self.diagonal / self.weight
        return bool(squares.min() > 1 / SINGLE_RANGE and squares.max() < SINGLE_RANGE)

    def coupling(self, j: int) -> Array:
        """Column j, without its diagonal entry."""
        column = to_dense(self.matrix[:, j : j + 1])[:, 0]
        column = self.weight * (column if self.layout == GRAM else self.matrix.T @ column)
        column[j] = 0.0
        return column

    def unpacked(self) -> tuple[int, float, Array, Array, Array]:
        matrix = self.matrix
        if self.layout == SPARSE:
            return SPARSE, self.weight, matrix.data, _unsigned(matrix.indices), matrix.indptr.astype(np.intp)
        values = np.require(matrix.ravel("K"), requirements="W")  # A read-only array would compile the loop anew.
        return self.layout, self.weight, values, _NO_ROWS, np.arange(matrix.shape[1] + 1) * len(matrix)


def _unsigned(indices: Array) -> Array:
    """Numba reads arrays faster at positions that cannot be negative."""
    return indices.view(np.uint32 if indices.itemsize == 4 else np.uint64)


class Sweeper:
    """Minimises <gradient, d> + dᵀHd/2 + penalty(centre + d) by sweeps, with Anderson extrapolation.

    An unpenalised coordinate is kept at its best throughout. For an intercept, that centres the other columns.
    """

    def __init__(self, hessian: Hessian, centre: Array, gradient: Array, penalty: Penalty) -> None:
        self.hessian, self.centre, self.penalty = hessian, centre, penalty
        members, edges = penalty.blocks
        self._movable, self._coupling, diagonal = np.arange(edges.size - 1), np.zeros(centre.size), hessian.diagonal
        self._gradient, self._pivot = gradient, self._find_pivot()
        if (pivot := self._pivot) is not None:
            self._root = np.sqrt(diagonal[pivot])
            self._coupling, self._pivot_slope = hessian.coupling(pivot) / self._root, gradient[pivot] / self._root
            self._gradient = gradient - self._pivot_slope * self._coupling
            self._movable = self._movable[members[edges[:-1]] != pivot]
            diagonal = np.maximum(diagonal - self._coupling**2, LEAST_CURVATURE * diagonal)
        if hessian.suits_single and np.count_nonzero(diagonal < SINGLE_SHARE * hessian.diagonal) <= (pivot is not None):
            self.hessian = replace(hessian, matrix=hessian.matrix.astype(np.float32))
        self._columns = self.hessian.unpacked()
        self._model = (centre, self._gradient, hessian.ridge, self._coupling, diagonal)
        curvatures = np.maximum.reduceat(diagonal[members], edges[:-1])
        self._blocks = (members, edges, penalty.radii[members[edges[:-1]]], curvatures)

    def _find_pivot(self) -> int | None:
        candidates = np.flatnonzero(self.penalty.unpenalised)
        if not candidates.size:
            return None
        # Among equals the last, which is where intercepts are usually put.
        return int(candidates[::-1][(self.hessian.ridge / self.hessian.diagonal)[candidates[::-1]].argmin()])

    def run(self, x: Array, target: float, most: float, random: np.random.Generator) -> tuple[Array, bool]:
        """Sweep until one gains no more than `target`, and say so, or about `most` times."""
        x, pivot = x.copy(), self._pivot
        if pivot is None:
            return self._run(x, target, most, random)
        x[pivot] = self.centre[pivot]
        x, done = self._run(x, target, most, random)
        x[pivot] -= (self._pivot_slope + dot(self._coupling, x - self.centre)) / self._root
        return x, done

    def _run(self, x: Array, target: float, most: float, random: np.random.Generator) -> tuple[Array, bool]:
        image, anderson, roots = self._image(x - self.centre), Anderson(MEMORY - 1), np.sqrt(self._model[-1])
        for _ in range(int(most / MEMORY) + 1):
            if (trial := anderson.extrapolate()) is not None:
                x, image = self._better(trial, x, image)
            # A new order breaks up the slow modes of the last; extrapolation needs one order for a while.
            order, new = random.permutation(self._movable), x.copy()
            anderson.reset()
            for _ in range(MEMORY):
                if not sweep(self._columns, self._model, self.penalty.table, self._blocks, order, x, image) > target:
                    return x, True
                residual, new = roots * (x - new), x.copy()
                anderson.observe(new, residual, dot(residual, residual))
        return x, False

    def _image(self, step: Array) -> Array:
        matrix, unit = self.hessian.matrix, float(np.abs(step).max(initial=0.0))
        return unit * (matrix @ (step / unit).astype(matrix.dtype)).astype(float) if unit else np.zeros(matrix.shape[0])

    def _better(self, trial: Array, x: Array, image: Array) -> tuple[Array, Array]:
        """The extrapolated point, held on x's side of every kink, if the model is lower there; else x."""
        hessian, trial = self.hessian, np.clip(trial, *self.penalty.segments(x, np.zeros(x.size)))
        move, middle = trial - x, 0.5 * (x + trial) - self.centre
        trial_image = image + self._image(move)
        change = dot(move, self._gradient + hessian.ridge * middle - self._coupling * dot(self._coupling, middle))
        change += (
            0.5 * hessian.weight * dot(move if hessian.layout == GRAM else trial_image - image, image + trial_image)
        )
        return (trial, trial_image) if change + self.penalty.change(x, trial) < 0 else (x, image)
