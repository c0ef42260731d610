"""The smooth terms as coordinate descent sees them: a few columns at a time."""

from functools import cached_property

import numpy as np

from compose.arrays import Array, Matrix, Weights
from compose.backends.coordinate.design import Design
from compose.backends.coordinate.sweeps import Hessian
from compose.backends.splits.parts import SmoothPart
from compose.canonical.form import Form, Term
from compose.operators import CALL_COST, matrices
from compose.operators.matrices import is_array, spread, to_dense

#: With this share of its usual curvature, a step along a flat coordinate is long but finite.
LEAST_CURVATURE = 1e-14
#: The sweeps that solving a model to full accuracy takes, if it is well conditioned.
USUAL_SWEEPS = 20


class Loss(SmoothPart):
    """The smooth part. Its `ridges` add only to the Hessian's diagonal; its other terms have `data`."""

    def __init__(self, form: Form) -> None:
        super().__init__(form, form.indices("smooth"))
        self.ridges = {
            at: select
            for at, term in enumerate(self.terms)
            if term.function.separable and (select := term.operator.selection()) is not None
        }
        self.data = [at for at in range(len(self.terms)) if at not in self.ridges]
        self.rows = sum(self.terms[at].function.size for at in self.data)
        self.is_quadratic = all(term.function.quadratic for term in self.terms)
        self.is_separable = all(term.function.separable for term in self.terms)

    @cached_property
    def scales(self) -> Array:
        """A typical curvature along each coordinate, always positive: what makes gradients comparable."""
        total = np.zeros(self.form.size)
        for term in self.terms:
            bound = term.function.curvature_bound
            total += term.operator.column_squares(bound if np.isfinite(bound).all() else self._first_curvature(term))
        return total if total.all() else np.where(total > 0, total, total.mean() or 1.0)

    @staticmethod
    def _first_curvature(term: Term) -> float:
        curvature = float(term.function.curvature(np.zeros(term.function.size)).mean())
        return curvature if 0 < curvature < np.inf else 1.0


class WorkingSet:
    """The columns of the coordinates that may move."""

    def __init__(self, loss: Loss, design: Design, index: Array) -> None:
        self.loss, self.design, self.index = loss, design, index
        self._is_whole = index.size == loss.form.size
        self._columns: dict[int, Matrix] = {}
        self._gram: Array | None = None
        self.scales = loss.scales[index]
        self.least_curvature = LEAST_CURVATURE * self.scales
        #: The work of one product with the columns and one with their transpose, and that of their Gram matrix.
        self.sweep_cost, self.gram_cost = CALL_COST + 100.0 * index.size, 20.0 * index.size**2
        for at, operator in enumerate(design.operators):
            rows = operator.shape[0]
            if operator.is_dense:
                new = int(np.count_nonzero(design.new_columns(at, index)))
                self.sweep_cost += (0.5 if design.suits_single else 1.0) * rows * index.size
                self.gram_cost += _dense_gram_cost(rows, index.size, min(2 * new / index.size, 1)) if new else 0.0
            else:
                entries = design.counts(at, index)
                self.sweep_cost += 4.0 * entries
                self.gram_cost += min(_sparse_gram_cost(rows, entries), 2 * _dense_gram_cost(rows, index.size))

    @property
    def is_dearer_than_reading(self) -> bool:
        """Whether solving a model fully costs much more than another look at all the data."""
        return min(USUAL_SWEEPS * self.sweep_cost, self.gram_cost) > self.loss.operator_cost

    def _matrix(self, at: int) -> Matrix:
        if at not in self._columns:
            self._columns[at] = self.design.matrix(self.loss.data.index(at), self.index)
        return self._columns[at]

    def ridge(self, hessians: list[Matrix | Weights]) -> Array:
        total = np.zeros(self.index.size)
        for at, select in self.loss.ridges.items():
            total += select.column_squares(hessians[at])[self.index]
        return total

    def gram(self, hessians: list[Matrix | Weights]) -> Array:
        """The Hessian in these coordinates, which must not be written to."""
        if self._gram is None or not self.loss.is_quadratic:
            self._gram = np.diag(self.ridge(hessians))
            for at in self.loss.data:
                self._gram += to_dense(self._term_gram(at, hessians[at]))
            np.fill_diagonal(self._gram, np.maximum(self._gram.diagonal(), self.least_curvature))
        return self._gram

    def _term_gram(self, at: int, hessian: Matrix | Weights) -> Matrix:
        operator = self.loss.terms[at].operator
        if np.ndim(hessian) == 2:
            if (select := operator.selection()) is not None:
                spreading = select.sparse()[:, self.index]
                return spreading.T @ (spreading.T @ hessian).T
            columns = self._matrix(at)
            # Multiplying by the Hessian's blocks fills the rows, so sparse columns would only slow the product.
            width = max(1, 64 * matrices.SLAB // columns.shape[0])
            left = to_dense(columns) if width >= self.index.size else columns
            pieces = (to_dense(left[:, start : start + width]) for start in range(0, self.index.size, width))
            return np.hstack([left.T @ (hessian @ piece) for piece in pieces])
        if self._is_whole and operator.is_dense:
            return operator.gram(hessian)
        if operator.is_dense and not is_array(hessian):
            return hessian * self.design.gram(self.loss.data.index(at), self.index)
        columns = self._matrix(at)
        rows = columns.shape[0]
        if is_array(columns):
            return (
                matrices.gram(columns, hessian) if isinstance(hessian, np.ndarray) else hessian * (columns.T @ columns)
            )
        if _sparse_gram_cost(rows, columns.nnz) < 2 * _dense_gram_cost(rows, self.index.size):
            return matrices.gram(columns, spread(hessian, rows))
        by_rows, weights = columns.tocsr(), spread(hessian, rows)
        parts = matrices.slabs(rows, columns.shape[1], max(16 * matrices.SLAB, self.index.size**2))
        return sum(matrices.gram(by_rows[part].toarray(), weights[part]) for part in parts)

    def hessian(self, hessians: list[Matrix | Weights], single: bool) -> Hessian:
        """The Hessian as columns, for a separable loss."""
        data, design = self.loss.data, self.design
        weights, squares = (
            (hessians[data[0]], design.operators[0].column_squares()) if data else (0.0, self.loss.scales)
        )
        if len(data) > 1:
            weights = np.concatenate([spread(hessians[at], self.loss.terms[at].function.size) for at in data])
        columns, ridge = design.columns(self.index, single), self.ridge(hessians)
        return Hessian.of_columns(columns, design.rows or 1, weights, squares[self.index], ridge, self.least_curvature)


def _dense_gram_cost(rows: float, columns: float, share: float = 1.0) -> float:
    """With only this share of its entries still to be computed."""
    return rows * columns * (4 + share * columns / 20)


def _sparse_gram_cost(rows: float, entries: float) -> float:
    return 200 * CALL_COST + 40.0 * entries + 12.0 * entries**2 / rows
