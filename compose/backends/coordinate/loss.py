"""The smooth terms as coordinate descent sees them: a few columns at a time."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Weights
from compose.backends.splits.parts import SmoothPart
from compose.canonical.form import Form, Term
from compose.operators import CALL_COST, Sparse, matrices
from compose.operators.matrices import is_array, spread, to_dense

#: Sparse columns are made dense up to this many entries, where SciPy's overhead is most of their cost.
FEW_ENTRIES = 30_000
#: With this share of its usual curvature, a step along a flat coordinate is long but finite.
LEAST_CURVATURE = 1e-14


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
        self._compressed: dict[int, Matrix] = {}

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

    def columns(self, at: int, index: Array) -> Matrix:
        """Some columns of a term's operator, as an array or a CSC array."""
        operator = self.terms[at].operator
        everything = index.size == self.form.size
        if operator.is_dense:
            return to_dense(operator.matrix() if everything else operator.columns(index))
        if at not in self._compressed:
            self._compressed[at] = operator.csc if isinstance(operator, Sparse) else sp.csc_array(operator.matrix())
        chosen = self._compressed[at] if everything else self._compressed[at][:, index]
        return chosen.toarray() if chosen.shape[0] * index.size <= max(FEW_ENTRIES, 3 * chosen.nnz) else chosen


class WorkingSet:
    """The columns of the coordinates that may move."""

    def __init__(self, loss: Loss, index: Array) -> None:
        self.loss, self.index = loss, index
        self._is_whole = index.size == loss.form.size
        self._columns: dict[int, Matrix] = {}
        self._gram: Array | None = None
        self.scales = loss.scales[index]
        self.least_curvature = LEAST_CURVATURE * self.scales
        #: The work of one product with the columns and one with their transpose, and that of their Gram matrix.
        self.sweep_cost, self.gram_cost = 10 * CALL_COST + 100.0 * index.size, 0.0
        for at in loss.data:
            operator = loss.terms[at].operator
            rows = operator.shape[0]
            if operator.is_dense or is_array(self._matrix(at)):
                self.sweep_cost += 1.0 * rows * index.size
                self.gram_cost += _dense_gram_cost(rows, index.size)
            else:
                self.sweep_cost += 4.0 * self._matrix(at).nnz
                self.gram_cost += min(_sparse_gram_cost(self._matrix(at)), 2 * _dense_gram_cost(rows, index.size))

    def _matrix(self, at: int) -> Matrix:
        if at not in self._columns:
            self._columns[at] = self.loss.columns(at, self.index)
        return self._columns[at]

    def moves(self, step: Array) -> list[Array]:
        """How each smooth term's argument changes when these coordinates take a step."""
        whole = np.zeros(self.loss.form.size)
        whole[self.index] = step
        return [
            self._columns[at] @ step if at in self._columns else term.operator.apply(whole)
            for at, term in enumerate(self.loss.terms)
        ]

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
        columns = self._matrix(at)
        rows = columns.shape[0]
        if is_array(columns):
            return (
                matrices.gram(columns, hessian) if isinstance(hessian, np.ndarray) else hessian * (columns.T @ columns)
            )
        if _sparse_gram_cost(columns) < 2 * _dense_gram_cost(*columns.shape):
            return matrices.gram(columns, spread(hessian, rows))
        by_rows, weights = columns.tocsr(), spread(hessian, rows)
        parts = matrices.slabs(rows, columns.shape[1], max(16 * matrices.SLAB, self.index.size**2))
        return sum(matrices.gram(by_rows[part].toarray(), weights[part]) for part in parts)

    def stacked(self, hessians: list[Matrix | Weights]) -> tuple[Matrix, Weights]:
        """C and w such that the data terms' Hessian is Cᵀ diag(w) C."""
        if len(self.loss.data) == 1:
            return self._matrix(self.loss.data[0]), hessians[self.loss.data[0]]
        parts = [self._matrix(at) for at in self.loss.data] or [np.zeros((1, self.index.size))]
        weights = [spread(hessians[at], self.loss.terms[at].function.size) for at in self.loss.data] or [np.ones(1)]
        if all(map(is_array, parts)):
            return np.vstack(parts), np.concatenate(weights)
        return sp.vstack([sp.csc_array(part) for part in parts], format="csc"), np.concatenate(weights)


def _dense_gram_cost(rows: float, columns: float) -> float:
    return rows * columns * (4 + columns / 20)


def _sparse_gram_cost(columns: Matrix) -> float:
    return 200 * CALL_COST + 40.0 * columns.nnz + 12.0 * columns.nnz**2 / columns.shape[0]
