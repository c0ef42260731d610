"""A loss or constraints over distributed rows, as one function of their few coefficients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from compose.arrays import Array, Matrix, Weights, length
from compose.functions.base import Function
from compose.functions.row_model import RowModel
from compose.operators import Operator, Sparse
from compose.operators.distributed import RowTable
from compose.operators.estimates import largest_eigenvalue
from compose.operators.matrices import from_triplets

#: How many evaluations are remembered: those of an iteration and of an optimality test.
REMEMBERED = 8


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates vⱼ = lengthsⱼ·θⱼ, but that v[pivot] also takes in Σ meansⱼ·θⱼ. Each output has its own."""

    lengths: Array
    means: Array
    pivot: int

    @classmethod
    def standard(cls, squares: Array, overlaps: Array, pivot: int) -> "Frame":
        """That in which the data's columns have unit length and are orthogonal to the pivot column."""
        means = overlaps / np.where(squares[pivot] > 0, squares[pivot], 1.0)
        means[pivot] = 0.0
        return cls(np.sqrt(np.maximum(squares - means * overlaps, 1e-12 * squares)), means, pivot)

    @cached_property
    def _inverses(self) -> Array:
        return (self.lengths > 0) / np.where(self.lengths > 0, self.lengths, 1.0)

    def operator(self) -> Operator:
        """θ to v."""
        at = np.arange(self.lengths.size).reshape(self.lengths.shape)
        rows = np.concatenate([at, np.broadcast_to(at[self.pivot], at.shape)], axis=None)
        values = np.concatenate([self.lengths, self.lengths[self.pivot] * self.means], axis=None)
        return Sparse(from_triplets((rows, np.tile(at.ravel(), 2), values), (at.size, at.size)))

    def coefficients(self, v: Array) -> Array:
        theta = v.reshape(self.lengths.shape) * self._inverses
        theta[self.pivot] -= (self.means * theta).sum(axis=0)
        return theta

    def pulled_back(self, gradient: Array) -> Array:
        gradient = gradient.reshape(self.lengths.shape)
        return ((gradient - self.means * gradient[self.pivot]) * self._inverses).ravel()

    def diagonal(self, squares: Array, overlaps: Array) -> Array:
        """That of a Hessian in v, from its diagonal and its pivot row in θ."""
        centred = squares - self.means * (2 * overlaps - self.means * squares[self.pivot])
        return (np.maximum(centred, 1e-12 * squares) * self._inverses**2).ravel()


@dataclass(frozen=True, eq=False)
class Evaluation:
    point: Array
    value: float
    gradient: Array
    #: The root mean square of the rows' weighted slopes.
    typical_slope: float


class DistributedRows:
    """A loss's data, and the statistics of its columns, which outlast a change of the loss's weight."""

    def __init__(self, model: RowModel, table: RowTable) -> None:
        self.model, self.table = model, table
        self._moments: dict[int, tuple[Array, ...]] = {}

    def moments(self, pivot: int) -> tuple[Array, ...]:
        """The columns' squared lengths, and their products with the pivot column."""
        if pivot not in self._moments:
            self._moments[pivot] = self.table.reduce(partial(self.model.moments, None, pivot))
        return self._moments[pivot]


class DistributedBounds(Function):
    """The indicator of u ≤ 0, or of u = 0, in every row. No method takes it: only samples of its rows are solved."""

    name = "bounds on distributed rows"
    distributed = indicator = True
    has_prox = full_domain = False

    def __init__(self, rows: DistributedRows, is_equation: bool) -> None:
        self.rows, self.is_equation, self.size = rows, is_equation, math.prod(rows.model.shape)


class DistributedLoss(Function):
    """weight · Σᵢ weightᵢ·atom(uᵢ) in a frame's coordinates. Whatever is not remembered takes one pass.

    A method can take it if it is smooth. Otherwise only samples of its rows are solved.
    """

    distributed = True
    has_prox = False

    def __init__(self, rows: DistributedRows, weight: float, frame: Frame | None = None) -> None:
        self.rows, self.weight, self._model, self._table = rows, weight, rows.model, rows.table
        shape, atom = rows.model.shape, rows.model.atom
        assert atom is not None
        self.frame = frame or Frame(np.ones(shape), np.zeros(shape), 0)
        self.size, self.name, self._atom = math.prod(shape), atom.name, atom
        self.smooth, self.has_hessian, self.polyhedral = atom.smooth, atom.has_hessian, atom.polyhedral
        self.latex = r"\sum_i w_i \cdot " + atom.latex % r"\left[Q\,%s\right]_i"
        self._recent: tuple[Evaluation, ...] = ()
        #: The last answer of `moved_dual`, with its arguments.
        self._moved: tuple[tuple[Array, Array, Array | None], ...] = ()
        self._last_hessian: tuple[Array, Matrix] | None = None

    def standardised(self, pivot: int) -> "DistributedLoss":
        squares, overlaps = self.rows.moments(pivot)
        return DistributedLoss(self.rows, self.weight, Frame.standard(squares, overlaps, pivot))

    @cached_property
    def _column_squares(self) -> Array:
        return self.frame.diagonal(*self.rows.moments(self.frame.pivot))

    @cached_property
    def lipschitz(self) -> float:
        def multiply(v: Array) -> Array:
            (product,) = self._table.reduce(partial(self._model.gram_product, self.frame.coefficients(v)))
            return self.frame.pulled_back(product)

        if not math.isfinite(self._atom.lipschitz):
            return math.inf
        return self.weight * self._atom.lipschitz * largest_eigenvalue(multiply, self.size)

    @property
    def curvature_bound(self) -> Weights:
        """Only the diagonal of a bound. That serves for scaling, and the methods that need more refuse this loss."""
        bound = self.weight * self._atom.lipschitz
        return bound * self._column_squares if math.isfinite(bound) else math.inf

    @property
    def prox_cost(self) -> float:
        """There is no prox; forecasts read this as the cost of the gradient."""
        return self._table.cost

    def foresee(self, points: Sequence[Array]) -> None:
        self._evaluations(points)

    def _evaluations(self, points: Sequence[Array]) -> list[Evaluation]:
        known = {each.point.tobytes(): each for each in self._recent}
        missing = {point.tobytes(): point for point in points if point.tobytes() not in known}
        if missing:
            thetas = [self.frame.coefficients(point) for point in missing.values()]
            totals = self._table.reduce(partial(self._model.evaluate, thetas))
            for at, (key, point) in enumerate(missing.items()):
                value, gradient, squares = totals[3 * at : 3 * at + 3]
                typical = self.weight * math.sqrt(squares / (self._table.rows * self._model.outputs))
                slope = self.weight * self.frame.pulled_back(gradient)
                known[key] = Evaluation(point.copy(), self.weight * value, slope, typical)
        found = [known[point.tobytes()] for point in points]
        self._recent = (*found, *(each for each in known.values() if each not in found))[:REMEMBERED]
        return found

    def value_and_gradient(self, u: Array) -> tuple[float, Array]:
        (found,) = self._evaluations([u])
        return found.value, found.gradient

    def value(self, u: Array) -> float:
        return self.value_and_gradient(u)[0]

    def gradient(self, u: Array) -> Array:
        return self.value_and_gradient(u)[1]

    def curvature(self, u: Array) -> Array:
        if not self.has_hessian:
            return self._column_squares
        moments = self._table.reduce(partial(self._model.moments, self.frame.coefficients(u), self.frame.pivot))
        return self.weight * self.frame.diagonal(*moments)

    def hessian(self, u: Array) -> Matrix:
        last = self._last_hessian
        if last is None or not np.array_equal(last[0], u):
            (hessian,) = self._table.reduce(partial(self._model.hessian, self.frame.coefficients(u)))
            for _ in range(2):
                hessian = np.column_stack([self.frame.pulled_back(row) for row in hessian])
            last = self._last_hessian = u.copy(), self.weight * hessian
        return last[1]

    def dual_summands(self, y: Array, u: Array) -> Array:
        return np.abs(y) + self._evaluations([u])[0].typical_slope * np.sqrt(self._column_squares)

    def moved_dual(self, u: Array, move: Array) -> tuple[Array, float]:
        """Moving each row's slope linearly makes a Newton step cancel a residual exactly, as a proof needs."""
        if self.has_hessian and not self._model.by_row:
            y, conjugate = self._dual(u, move, 1.0)
            if math.isfinite(conjugate):
                self._moved = ((y, u, move),)
                return y, conjugate
        return super().moved_dual(u, move)

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        """A shrunk dual is the image of shrunk slopes, whose conjugates one pass adds up."""
        if not y.any():
            return y, self._dual(u, None, 0.0)[1]
        for dual, point, move in (*self._moved, *((each.gradient, each.point, None) for each in self._recent)):
            factor = length(y) / (length(dual) or math.inf)
            if factor <= 1 and length(y - factor * dual) <= 1e-14 * length(y):
                return y, self._dual(point, move, factor)[1]
        return super().dual_point(y, u)

    def _dual(self, u: Array, move: Array | None, factor: float) -> tuple[Array, float]:
        coefficients = self.frame.coefficients
        job = partial(self._model.dual, coefficients(u), None if move is None else coefficients(move), factor)
        image, conjugate = self._table.reduce(job)
        return self.weight * self.frame.pulled_back(image), self.weight * conjugate
