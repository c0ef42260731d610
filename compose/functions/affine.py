"""Systems of linear equations."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import EPSILON, Array, Matrix, Weights, dot, length
from compose.atoms.cones import ConeBuilder, Forms
from compose.functions.box import ProjectedSet
from compose.operators import NormalSystem, as_operator, transpose
from compose.operators.solves.decompositions import eigh, svd


class _Whitened:
    """Solves with the Gram matrix of dense rows, through an orthonormal basis of their span."""

    def __init__(self, rows: Array) -> None:
        budget.require("Orthogonalising the equations", rows.size * min(rows.shape) / 3)
        squares, left = eigh(rows @ rows.T) if len(rows) < rows.shape[1] else (np.zeros(1), rows)
        if squares[0] > 1e-3 * squares[-1]:  # The Gram matrix is much quicker, but squares the condition number.
            self._whitening = left / np.sqrt(squares)
            self._basis = self._whitening.T @ rows
        else:
            left, values, right = svd(rows)
            kept = values > max(rows.shape) * EPSILON * values[0]
            self._whitening, self._basis = left[:, kept] / values[kept], right[kept]

    def shortest(self, target: Array) -> Array:
        return (target @ self._whitening) @ self._basis

    def in_span(self, y: Array) -> Array:
        return (self._basis @ y) @ self._basis

    def multipliers(self, y: Array) -> Array:
        return self._whitening @ (self._basis @ y)


class _Factored:
    """The same for sparse rows, by whichever factorisation suits them."""

    def __init__(self, rows: Matrix) -> None:
        self._rows = as_operator(rows)
        self._solve = NormalSystem([transpose(self._rows)], rows.shape[0], uniform=True).factor([1.0])

    def shortest(self, target: Array) -> Array:
        point = self._rows.adjoint(self._solve(target))
        return point + self._rows.adjoint(self._solve(target - self._rows.apply(point)))

    def in_span(self, y: Array) -> Array:
        return self.shortest(self._rows.apply(y))

    def multipliers(self, y: Array) -> Array:
        found = self._solve(self._rows.apply(y))
        return found + self._solve(self._rows.apply(y - self._rows.adjoint(found)))


class AffineSet(ProjectedSet):
    """The indicator of matrix @ u == target, for a dense or sparse matrix whose rows may be redundant."""

    name = "affine set"
    latex = r"\delta_{Au = b}\left(%s\right)"
    polyhedral = True

    def __init__(self, matrix: Matrix, target: Array) -> None:
        self.matrix, self.target = matrix, target
        rows, self.size = matrix.shape
        self.homogeneous = not target.any()
        self._dense = not sp.issparse(matrix) or rows * self.size <= max(40_000, 8 * matrix.nnz)

    @property
    def prox_cost(self) -> float:
        return 2.0 * min(self.matrix.shape) * self.size if self._dense else 60.0 * (self.matrix.nnz + self.size)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    @cached_property
    def _row_scales(self) -> Array:
        norms = np.sqrt((self.matrix * self.matrix).sum(axis=1))
        return 1.0 / np.where(norms > 0, norms, 1.0)

    @cached_property
    def _solver(self) -> _Whitened | _Factored:
        rows = self.matrix * self._row_scales[:, None]
        if self._dense:
            return _Whitened(rows.toarray() if sp.issparse(rows) else rows)
        return _Factored(sp.csr_array(rows))

    @cached_property
    def _shortest(self) -> Array:
        return self._solver.shortest(self._row_scales * self.target)

    @property
    def is_empty(self) -> bool:
        """Whether the equations contradict each other; `nearest` then solves them in the least-squares sense."""
        residual = self._row_scales * (self.matrix @ self._shortest - self.target)
        return not length(residual) <= 1e-9 * length(self._row_scales * self.target) + 1e-13 * length(self._shortest)

    def nearest(self, u: Array) -> Array:
        return u - self._solver.in_span(u) + self._shortest

    def prox_conjugate(self, v: Array, step: Weights) -> Array:
        return self._solver.in_span(v) - step * self._shortest

    def multipliers(self, y: Array) -> Array:
        """A least-squares solution m of matrixᵀ m = y."""
        return self._row_scales * self._solver.multipliers(y)

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        inside = self._solver.in_span(y)
        return inside, dot(inside, self._shortest)

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        builder.zero(u.mapped(self.matrix) - self.target)
