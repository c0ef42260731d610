"""Quadratic forms of a row."""

import hashlib
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import EPSILON, Array, Matrix, Weights, flatten, unflatten
from compose.atoms.base import DOMAIN_SLACK, ConvexAtom, RowProx, register
from compose.atoms.cones import ConeBuilder, Forms
from compose.atoms.couplings import quotient_graph
from compose.atoms.expansions import Expansion
from compose.atoms.norms import ball_part
from compose.atoms.roots import row_dots, row_lengths
from compose.atoms.sublinear import quotients
from compose.operators import along_axis, as_operator
from compose.operators.accurate import SlicedMatrix
from compose.operators.estimates import largest_eigenvalue
from compose.operators.matrices import magnitude, to_dense
from compose.operators.solves.decompositions import eigh
from compose.operators.solves.factorisations import cholesky_factor
from compose.operators.solves.sparse import symmetric_lu

#: Up to this order the constants are exact eigenvalues; above it, bounds that need no factorisation.
EXACT_ORDER = 300
#: A Cholesky pivot below this share of its diagonal entry may hide a singular matrix.
SAFE_PIVOT = 1e-8
#: Where the terms of uᵀPu exceed it by this factor, doubles keep under nine digits, and more are used.
CANCELLING = 1e6
#: A dual within this angle of the gradient may be replaced by it. Either proves a bound.
SMALL_TURN = 1e-3


@register
class SumSquares(ConvexAtom):
    name = "sum_squares"
    latex = r"\left\|%s\right\|_2^2"
    formula = "Σuᵢ²"
    gradient_formula = "2u"
    prox_formula = "v/(1 + 2·step)"
    constants = "Lipschitz 2, strongly convex 2"
    smooth = has_hessian = quadratic = polyhedral = nonneg = supercoercive = takes_zero_weights = True
    entry_cost = 2.0

    @property
    def lipschitz(self) -> float:
        return 2.0

    @property
    def strong_convexity(self) -> float:
        return 2.0

    def monotonicity(self, sign: int) -> int:
        return sign

    def values(self, U: Array) -> Array:
        return row_dots(U, U)

    def gradient(self, U: Array) -> Array:
        return 2.0 * U

    def curvature(self, U: Array) -> Array:
        return np.full(U.shape, 2.0)

    def prox(self, V: Array, steps: Weights) -> Array:
        return V / (1 + 2 * steps)

    def prox_conjugate(self, V: Array, steps: Weights, weights: Weights = 1.0) -> Array:
        return V * (2 * weights / (2 * weights + steps))

    def conjugates(self, Y: Array) -> Array:
        return row_dots(Y, Y) / 4

    def conjugate_gradient(self, Y: Array) -> Array:
        return Y / 2

    def dual_interval(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def project_sublevel(self, V: Array, levels: Array) -> Array:
        return ball_part(V, np.sqrt(levels)[:, None])

    def expansion(self, U: Array) -> Expansion:
        return Expansion(self.curvature(U))

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        return quotient_graph(builder, U, 1.0)

    def minimize(self, builder: ConeBuilder, U: Forms, weights: Weights) -> None:
        builder.minimize_quadratic(U, self.hessian(U.constant, weights))


class DenseFactors:
    """Solves with a positive semidefinite matrix P, for right-hand sides in rows."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    @cached_property
    def _dense(self) -> Array:
        return to_dense(self.matrix)

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        values, vectors = eigh(self._dense)
        if values[0] <= SAFE_PIVOT * values[-1] and not self.definite:  # A long step would magnify rounding errors.
            values[: len(values) - len(self._range[0])] = 0.0
        return np.maximum(values, 0.0), vectors

    @cached_property
    def _cholesky(self) -> Array | None:
        found = cholesky_factor(self._dense)
        return found[0] if found and (found[1] > SAFE_PIVOT * self._dense.diagonal()).all() else None

    @cached_property
    def _range(self) -> tuple[Array, Array]:
        """F with FᵀF = P and G with GᵀG a generalised inverse. The rank is judged at a unit diagonal."""
        scales = np.sqrt(np.maximum(self._dense.diagonal(), 0.0))
        inverses = quotients(1.0, scales)
        values, vectors = eigh(self._dense * inverses * inverses[:, None])
        if values[0] < -SAFE_PIVOT:  # The scaling has magnified rounding errors.
            scales = inverses = np.ones(len(values))
            values, vectors = eigh(self._dense)
        kept = values > 4 * len(values) * EPSILON * values[-1]
        roots, basis = np.sqrt(values[kept])[:, None], vectors[:, kept].T
        return roots * basis * scales, basis / roots * inverses

    @property
    def definite(self) -> bool:
        return self._cholesky is not None or len(self._range[0]) == len(self._dense)

    def root(self) -> Matrix:
        """F with FᵀF = P."""
        return self._range[0] if self._cholesky is None else self._cholesky.T

    def solve(self, R: Array) -> Array:
        """A solution of wP = r, if there is one."""
        if self._cholesky is None:
            return (R @ self._range[1].T) @ self._range[1]
        from scipy.linalg import cho_solve

        return cho_solve((self._cholesky.T, False), R.T, check_finite=False).T

    def resolvent(self) -> RowProx:
        """The map from (V, steps) to V(I + 2·step·P)⁻¹."""
        values, vectors = self._eigen
        return lambda V, steps: ((V @ vectors) / (1 + 2 * steps * values)) @ vectors.T

    def removed(self, V: Array, steps: Weights) -> Array:
        """`V` less its resolvent."""
        values, vectors = self._eigen
        return ((V @ vectors) * (steps * values / (0.5 + steps * values))) @ vectors.T


class SparseFactors:
    """As `DenseFactors`, for a matrix too large to be made dense. A singular one gets a slightly larger diagonal."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    def __reduce__(self) -> tuple[type, tuple[Matrix]]:
        return SparseFactors, (self.matrix,)  # SuperLU's factors do not pickle.

    @cached_property
    def _factors(self) -> tuple[Any, bool]:
        return self._shifted(0.0, 1e-12)

    @cached_property
    def _root_factors(self) -> Any:
        """A root is never inverted, so its shift need only outweigh the rounding of the pivots."""
        return self._factors[0] if self.definite else self._shifted(2 * EPSILON, 1e-14, 1e-12)[0]

    def _shifted(self, *shares: float) -> tuple[Any, bool]:
        """The factors after adding the first share of the diagonal that gives safe pivots, and whether it is zero."""
        diagonal = self.matrix.diagonal()
        largest = diagonal.max() or 1.0
        own = np.where(diagonal > 0, diagonal, largest)
        for shift in (*(share * own for share in shares), np.full_like(own, 1e-10 * largest)):
            try:
                factors = symmetric_lu(self.matrix + sp.diags_array(shift))
            except RuntimeError:  # A pivot is exactly zero.
                continue
            pivots = factors.U.diagonal()[factors.perm_c]
            if (factors.perm_r == factors.perm_c).all() and (
                pivots > (shift / 2 if shift.any() else SAFE_PIVOT * own)
            ).all():
                return factors, not shift.any()
        return symmetric_lu(self.matrix + 1e-6 * largest * sp.eye_array(len(own))), False

    @property
    def definite(self) -> bool:
        return self._factors[1]

    def root(self) -> Matrix:
        factors = self._root_factors
        return sp.csc_array(sp.diags_array(factors.U.diagonal() ** -0.5) @ factors.U)[:, factors.perm_c]

    def solve(self, R: Array) -> Array:
        solve = self._factors[0].solve
        W = solve(R.T)
        return (W if self.definite else W + solve(R.T - self.matrix @ W)).T

    def _held(self, step: float) -> float:
        """After a longer step the identity would be lost beside a singular matrix."""
        longest = 1 / (16 * EPSILON * (self.matrix.diagonal().max() or 1.0))
        return step if step <= longest or self.definite else longest

    def resolvent(self) -> RowProx:
        latest: dict[float, Callable[[Array], Array]] = {}

        def prox(V: Array, steps: Weights) -> Array:
            each, points = np.broadcast_to(np.ravel(steps), len(V)), np.empty(V.shape)
            for step in np.unique(each):
                if step not in latest:
                    latest.clear()
                    latest[step] = symmetric_lu(sp.eye_array(V.shape[1]) + 2 * self._held(step) * self.matrix).solve
                points[each == step] = latest[step](V[each == step].T).T
            return points

        return prox

    def removed(self, V: Array, steps: Weights) -> Array:
        # The difference cancels after a short step, and the product with P after a long one.
        points = self.resolvent()(V, steps)
        return np.where(steps * self.matrix.diagonal().max() < 1, 2 * steps * (self.matrix @ points.T).T, V - points)


def _as_vectors(U: Array, order: int) -> Array:
    """The rows as the user's vectors, which are complex if the rows are twice as long as the matrix."""
    return unflatten(U, (len(U), order), U.shape[1] > order)


@register
class QuadForm(ConvexAtom):
    """uᵀPu for a symmetric P that is positive semidefinite up to rounding. Nothing is computed until it is needed."""

    name = "quad_form"
    latex = r"\left\|%s\right\|_P^2"
    formula = "uᵀPu"
    gradient_formula = "2Pu"
    prox_formula = "(I + 2·step·P)⁻¹v"
    constants = "Lipschitz 2·λmax(P), strongly convex 2·λmin(P)"
    smooth = has_hessian = quadratic = polyhedral = nonneg = has_hidden_terms = True

    def __init__(self, matrix: Matrix) -> None:
        self._sparse = sp.issparse(matrix)
        self.matrix: Matrix = sp.csr_array(matrix, dtype=float) if self._sparse else np.asarray(matrix, dtype=float)
        self.order = self.matrix.shape[0]
        stays_sparse = self._sparse and self.order > EXACT_ORDER
        self._factors = SparseFactors(self.matrix) if stays_sparse else DenseFactors(self.matrix)
        self.entry_cost = 40.0 * (1 + matrix.nnz / self.order) if stays_sparse else 3.0 * self.order

    @cached_property
    def _digest(self) -> bytes:
        parts = (self.matrix.data, self.matrix.indices, self.matrix.indptr) if self._sparse else (self.matrix,)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()

    @property
    def parameters(self) -> Hashable:
        return self._digest

    @cached_property
    def _extreme_eigenvalues(self) -> tuple[float, float]:
        values = np.linalg.eigvalsh(to_dense(self.matrix))
        return float(values[0]), max(float(values[-1]), 0.0)

    @cached_property
    def lipschitz(self) -> float:
        if self.order <= EXACT_ORDER:
            return 2 * self._extreme_eigenvalues[1]
        return 2 * largest_eigenvalue(self.matrix.__matmul__, self.order)

    @cached_property
    def strong_convexity(self) -> float:
        if self.order <= EXACT_ORDER:
            least, size = self._extreme_eigenvalues
        else:  # Gershgorin's discs.
            sums = magnitude(self.matrix, np.ones(self.order))
            least, size = float((2 * self.matrix.diagonal() - sums).min()), float(sums.max())
        return 2 * least if least > 1e-12 * size else 0.0

    def infimum(self, width: int) -> float:
        return 0.0

    def _times(self, U: Array) -> Array:
        return (self.matrix @ U.T).T if self._sparse else U @ self.matrix

    def values(self, U: Array) -> Array:
        return self._evaluated(U, CANCELLING)[0]

    def gradient(self, U: Array) -> Array:
        return self.values_and_gradient(U)[1]

    def values_and_gradient(self, U: Array) -> tuple[Array, Array]:
        """For a method's steps. An error in the gradient costs only its square, so doubles serve for far longer."""
        return self._evaluated(U, CANCELLING**2)

    def _evaluated(self, U: Array, cancelling: float) -> tuple[Array, Array]:
        images = self._times(U)
        values = row_dots(images, U)
        if (is_lost := self._terms(U) > cancelling * values).any():
            images[is_lost] = np.add(*self.sliced.times(U[is_lost]))
            values = np.maximum(row_dots(images, U), 0.0)
        return values, 2 * images

    @cached_property
    def sliced(self) -> SlicedMatrix:
        return SlicedMatrix(self.matrix)

    @cached_property
    def _term_weights(self) -> Array:
        diagonal = np.abs(self.matrix.diagonal())
        return diagonal * np.diff(self.matrix.indptr) if self._sparse else np.sqrt(diagonal)

    def _terms(self, U: Array) -> Array:
        """A bound on |u|ᵀ|P||u| that takes no pass over P, since Pᵢⱼ² ≤ PᵢᵢPⱼⱼ."""
        return (U * U) @ self._term_weights if self._sparse else (np.abs(U) @ self._term_weights) ** 2

    def hidden_terms(self, U: Array, slopes: Array) -> Array:
        terms, values = self._terms(U), row_dots(slopes, U) / 2
        # Where P is semidefinite only up to rounding, a value below zero is given as zero, and all of it is error.
        accurate = 16 * EPSILON * terms + np.maximum(-values, 0.0) / EPSILON
        return np.where(terms > 2 * CANCELLING * values, accurate, terms)

    def curvature(self, U: Array) -> Array:
        return np.tile(2 * self.matrix.diagonal(), (len(U), 1))

    def hessian(self, U: Array, weights: Weights) -> Matrix:
        each = np.broadcast_to(2 * np.ravel(weights), len(U))
        return each[0] * self.matrix if len(U) == 1 else sp.kron(sp.diags_array(each), self.matrix, format="csr")

    def prox(self, V: Array, steps: Weights) -> Array:
        return self._factors.resolvent()(V, steps)

    def prox_conjugate(self, V: Array, steps: Weights, weights: Weights = 1.0) -> Array:
        return self._factors.removed(V, weights / steps)

    def warm_prox(self, accuracy: float, move_share: float = 0.0) -> RowProx | None:
        return self._factors.resolvent() if isinstance(self._factors, SparseFactors) else None

    def conjugate_gradient(self, Y: Array) -> Array:
        return self._factors.solve(Y) / 2

    def conjugates(self, Y: Array) -> Array:
        points = self.conjugate_gradient(Y)
        values, slopes = self._evaluated(points, CANCELLING)
        inside = self._factors.definite | (row_lengths(slopes - Y) <= DOMAIN_SLACK * row_lengths(Y))
        return np.where(inside, np.maximum(row_dots(Y, points) - values, 0.0), np.inf)

    def nearest_dual(self, Y: Array) -> Array | None:
        return Y if self._factors.definite else None

    def dual_points(self, Y: Array, U: Array) -> tuple[Array, Array]:
        # The gradient at any w has the conjugate f(w), so the accuracy of the solve cannot spoil a bound.
        values, slopes = self._evaluated(U, CANCELLING)
        scales = quotients(row_dots(Y, slopes), row_dots(slopes, slopes))
        along = scales[:, None] * slopes
        sideways = quotients(row_lengths(Y - along), row_lengths(Y))
        if (sideways <= DOMAIN_SLACK).all():
            return along, scales**2 * values
        miss = Y - slopes
        if not self._factors.definite:  # What lies outside the range would send w far away.
            miss = self._times(self._factors.solve(miss))
        step = self.conjugate_gradient(miss)
        # A step along nearly flat directions may add more to the gap than the small turn that it spares.
        if (sideways < SMALL_TURN).all() and (sideways * values < row_dots(miss, step) / 2).all():
            return along, scales**2 * values
        values, slopes = self._evaluated(U + step, CANCELLING)
        return slopes, values

    def dual_scale(self, Y: Array, weights: Weights = 1.0) -> float:
        return 1.0 if self._factors.definite else super().dual_scale(Y, weights)

    def expansion(self, U: Array) -> Expansion:
        root = self._factors.root()
        if not root.shape[0]:
            return Expansion(np.zeros(U.shape))
        return Expansion(np.full((len(U), root.shape[0]), 2.0), basis=along_axis(as_operator(root), len(U), 1))

    def setting_derivative(self, U: Array, change: Array) -> tuple[Array, Array]:
        X = _as_vectors(U, len(change))
        slopes = flatten(X @ (change.T + change.conj()), np.iscomplexobj(X)).reshape(U.shape)
        return row_dots(slopes, U) / 2, slopes

    def setting_gradient(self, U: Array, weights: Array, moves: Array, like: Array) -> Array:
        half = _as_vectors(moves + weights[:, None] * U / 2, len(like)).T @ _as_vectors(U, len(like)).conj()
        return half + half.conj().T

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        root, rows = self._factors.root(), U.shape[0]
        if not root.shape[0]:
            return Forms.of(np.zeros(rows))
        return quotient_graph(builder, U.mapped(sp.kron(sp.eye_array(rows), root)).reshape(rows, -1), 1.0)

    def minimize(self, builder: ConeBuilder, U: Forms, weights: Weights) -> None:
        builder.minimize_quadratic(U, self.hessian(U.constant, weights))
