"""Coordinate descent proper, on a quadratic model plus the penalty."""

import math
from dataclasses import dataclass

import numpy as np

from compose.arrays import Array, Weights, dot
from compose.backends.coordinate.design import gram_columns
from compose.backends.coordinate.penalty import Penalty
from compose.kernels.sweeps import GRAM, SPARSE, Columns, correlate, descend, weigh_rows

#: Eliminating the intercept leaves a column at least this share of its curvature, the rest being rounding.
LEAST_CURVATURE = 1e-10
#: The share of its curvature that it must leave each column for single precision to do.
SINGLE_SHARE = 1e-4

_NONE = np.zeros(0)


@dataclass(frozen=True)
class Hessian:
    """weight · M + diag(ridge), where M is the matrix itself or, for columns B, Bᵀ diag(weights) B."""

    columns: Columns
    height: int
    weight: float
    #: In the columns' precision, and at most 1. Empty for ones.
    weights: Array
    ridge: Array
    diagonal: Array

    @classmethod
    def of_gram(cls, gram: Array) -> "Hessian":
        return cls(gram_columns(gram), len(gram), 1.0, _NONE, np.zeros(len(gram)), gram.diagonal().copy())

    @classmethod
    def of_columns(
        cls, columns: Columns, height: int, weights: Weights, squares: Array, ridge: Array, least: Array
    ) -> "Hessian":
        """With its diagonal raised to `least`. `squares` are the columns' squared lengths."""
        dtype = columns[1].dtype
        if isinstance(weights, np.ndarray):
            weight = float(weights.max()) or 1.0
            shares = (weights / weight).astype(dtype, copy=False)
            if columns[0] == SPARSE:  # Looking up a weight for each entry would slow every sweep.
                weighted = np.empty_like(columns[1])
                squares = weigh_rows(columns, np.sqrt(shares), weighted)
                columns, shares = (SPARSE, weighted, *columns[2:]), shares[:0]
            else:
                squares = correlate(columns, shares, True)
        else:
            weight, shares = weights, _NONE.astype(dtype)
        ridge = np.maximum(ridge, least - weight * squares)
        return cls(columns, height, weight, shares, ridge, weight * squares + ridge)

    def coupling(self, j: int) -> Array:
        """Column j, without its diagonal entry."""
        layout, values, rows, begins, ends = self.columns
        column = np.zeros(self.height, values.dtype)
        column[rows[begins[j] : ends[j]] if layout == SPARSE else slice(None)] = values[begins[j] : ends[j]]
        if layout != GRAM:
            column = correlate(self.columns, column * self.weights if self.weights.size else column, False)
        column[j] = 0.0
        return self.weight * column


class Sweeper:
    """Minimises <gradient, d> + dᵀHd/2 + penalty(centre + d) by sweeps.

    An unpenalised coordinate is kept at its best throughout. For an intercept, that centres the other columns.
    """

    def __init__(self, hessian: Hessian, centre: Array, gradient: Array, penalty: Penalty) -> None:
        self.hessian, self.centre, self.penalty = hessian, centre, penalty
        members, edges = penalty.blocks
        movable, self._coupling, diagonal = np.arange(edges.size - 1), np.zeros(centre.size), hessian.diagonal
        self._pivot = self._find_pivot()
        #: Whether the columns, once centred, have too few digits left for single precision.
        self.cancels = False
        if (pivot := self._pivot) is not None:
            self._root = np.sqrt(diagonal[pivot])
            self._coupling, self._pivot_slope = hessian.coupling(pivot) / self._root, gradient[pivot] / self._root
            gradient = gradient - self._pivot_slope * self._coupling
            movable = movable[members[edges[:-1]] != pivot]
            diagonal = np.maximum(diagonal - self._coupling**2, LEAST_CURVATURE * diagonal)
            self.cancels = bool((diagonal < SINGLE_SHARE * hessian.diagonal).any())
        self._noise = float(np.finfo(hessian.columns[1].dtype).eps) ** 2 * float((hessian.diagonal / diagonal).sum())
        self._model = (centre, gradient, hessian.ridge, self._coupling, diagonal)
        curvatures = diagonal if penalty.labels is None else np.maximum.reduceat(diagonal[members], edges[:-1])
        self._blocks = (members, edges, penalty.radii[members[edges[:-1]]], curvatures, movable)

    def _find_pivot(self) -> int | None:
        candidates = np.flatnonzero(self.penalty.unpenalised)
        if not candidates.size:
            return None
        # Among equals the last, which is where intercepts are usually put.
        return int(candidates[::-1][(self.hessian.ridge / self.hessian.diagonal)[candidates[::-1]].argmin()])

    def run(
        self, x: Array, decrement: float, forcing: float, most: float, guess: Array | None = None
    ) -> tuple[Array, bool]:
        """Sweep until one gains no more than `forcing` times the centre's `decrement`, and say so; or `most` times."""
        x, pivot, hessian = x.copy(), self._pivot, self.hessian
        guess = _NONE if guess is None else guess.copy()
        if pivot is not None:
            x[pivot] = guess[pivot : pivot + 1] = self.centre[pivot]
        # About the length of the step's image, which single precision needs to be near 1.
        unit = math.sqrt(decrement / hessian.weight) if decrement > 0 < hessian.weight else 1.0
        scaling = hessian.weight, hessian.weights, unit if 0 < unit < math.inf else 1.0, hessian.height, self._noise
        problem = hessian.columns, scaling, self._model, self.penalty.table, self._blocks
        done = descend(*problem, x, guess, forcing * decrement, int(most)) > 0
        if pivot is not None:
            x[pivot] -= (self._pivot_slope + dot(self._coupling, x - self.centre)) / self._root
        return x, done
