"""Functions of the singular values or eigenvalues of a matrix, which a row holds in C order."""

from collections.abc import Callable, Hashable

import numpy as np

from compose import budget
from compose.arrays import Array, Shape, Weights
from compose.atoms.base import DOMAIN_SLACK, ConvexAtom, RowProx, register
from compose.atoms.cones import ConeBuilder, Forms, concatenate
from compose.atoms.expansions import Expansion
from compose.atoms.exponentials import NegLog
from compose.atoms.norms import Norm1, NormInf
from compose.atoms.orderings import Max
from compose.atoms.roots import TINY, row_lengths
from compose.atoms.singular import (
    EXACT,
    GRAM_FLOOR,
    SMALL,
    WarmShrinkage,
    nuclear_norms,
    shrink,
    spectral_norms,
    suits_gram,
)
from compose.atoms.spectral_expansions import of_eigenvalues, of_singular_values, semidefinite_part
from compose.atoms.sublinear import Norm, Sublinear, scale_to_total
from compose.operators.solves.decompositions import eigenvalues, eigh, inverse, svd
from compose.operators.solves.factorisations import cholesky_cost

Spectrum = Callable[[Array], Array]


def _on_finite(measure: Spectrum, stack: Array) -> Array:
    """LAPACK raises on the overflow that a diverging run leaves; its value is infinite."""
    finite = np.asarray(np.isfinite(stack).all(axis=(1, 2)))
    if finite.all():
        return measure(stack)
    return np.where(finite, measure(np.where(finite[:, None, None], stack, 0.0)), np.inf)


def _symmetric_variable(builder: ConeBuilder, n: int) -> Forms:
    larger, smaller = np.maximum.outer(np.arange(n), np.arange(n)), np.minimum.outer(np.arange(n), np.arange(n))
    return builder.variable(n * (n + 1) // 2)[larger * (larger + 1) // 2 + smaller]


def _blocks(top_left: Forms, top_right: Forms, bottom_left: Forms, bottom_right: Forms) -> Forms:
    return concatenate([concatenate([top_left, top_right], axis=1), concatenate([bottom_left, bottom_right], axis=1)])


def _diagonal(matrix: Forms) -> Forms:
    return matrix.reshape(-1)[:: matrix.shape[0] + 1]


class SingularNorm(Norm):
    """A norm of the singular values. Complex entries are interleaved."""

    of_values: Norm

    def __init__(self, shape: Shape, is_complex: bool = False) -> None:
        self.shape, self.is_complex = tuple(shape), bool(is_complex)
        self.entry_cost = 200.0 + min(shape) * (2.0 + 10.0 * min(shape) / max(shape))

    @property
    def parameters(self) -> Hashable:
        return self.shape, self.is_complex

    def monotonicity(self, sign: int) -> int:
        return 0

    def _matrices(self, U: Array) -> Array:
        U = np.ascontiguousarray(U, dtype=float)
        return (U.view(complex) if self.is_complex else U).reshape(len(U), *self.shape)

    def _rows(self, stack: Array) -> Array:
        return np.ascontiguousarray(stack).reshape(len(stack), -1).view(float)

    def _decomposed(self, V: Array) -> tuple[Array, Spectrum]:
        """The singular values, and the way from new ones back to rows."""
        left, values, right = svd(self._matrices(V))
        return values, lambda new: self._rows((left * new[:, None, :]) @ right)

    def subgradient(self, U: Array) -> Array:
        values, rebuild = self._decomposed(U)
        return rebuild(self.of_values.subgradient(values))

    def prox(self, V: Array, steps: Weights) -> Array:
        values, rebuild = self._decomposed(V)
        return rebuild(self.of_values.prox(values, steps))

    def prox_expansion(self, V: Array, steps: Weights) -> tuple[Array, Expansion]:
        points, expansion = of_singular_values(self._matrices(V), steps, self.of_values.prox_expansion)
        return self._rows(points), expansion

    def project_dual(self, V: Array, radii: Weights) -> Array:
        values, rebuild = self._decomposed(V)
        return rebuild(self.of_values.project_dual(values, radii))

    def project_sublevel(self, V: Array, levels: Array) -> Array:
        values, rebuild = self._decomposed(V)
        return rebuild(self.of_values.project_sublevel(values, levels))

    def project_epigraph(self, V: Array, levels: Array) -> tuple[Array, Array]:
        values, rebuild = self._decomposed(V)
        values, heights = self.of_values.project_epigraph(values, levels)
        return rebuild(values), heights

    def _real_matrix(self, row: Forms) -> Forms:
        """A complex matrix becomes a real one that has each singular value twice."""
        if not self.is_complex:
            return row.reshape(*self.shape)
        real, imaginary = row[0::2].reshape(*self.shape), row[1::2].reshape(*self.shape)
        return _blocks(real, -imaginary, imaginary, real)


@register
class NuclearNorm(SingularNorm):
    name = "nuclear_norm"
    latex = r"\left\|%s\right\|_*"
    formula = "the sum of the singular values"
    prox_formula = "soft threshold of the singular values"
    of_values = Norm1()
    has_hidden_terms = True

    def values(self, U: Array) -> Array:
        return _on_finite(nuclear_norms, self._matrices(U))

    def hidden_terms(self, U: Array, slopes: Array) -> Array:
        """Each singular value carries the rounding of the largest, and more if it is the root of a Gram matrix's."""
        return row_lengths(U) * (min(self.shape) + suits_gram(self.shape) * GRAM_FLOOR**-0.5)

    def dual_norms(self, Y: Array) -> Array:
        return _on_finite(spectral_norms, self._matrices(Y))

    def _wide(self, stack: Array) -> Array:
        """Transposes tall matrices, and transposes the results back."""
        return stack.swapaxes(1, 2) if self.shape[0] > self.shape[1] else stack

    def _prox_by_gram(self, V: Array, steps: Weights) -> Array | None:
        if len(V) > 1 or min(self.shape) < SMALL:
            return None
        found = shrink(self._wide(self._matrices(V))[0], float(np.ravel(steps)[0]), EXACT)
        return None if found is None else self._rows(self._wide(found[0][None]))

    def prox(self, V: Array, steps: Weights) -> Array:
        shrunk = self._prox_by_gram(V, steps)
        return super().prox(V, steps) if shrunk is None else shrunk

    def project_dual(self, V: Array, radii: Weights) -> Array:
        shrunk = self._prox_by_gram(V, radii)
        return super().project_dual(V, radii) if shrunk is None else V - shrunk

    def warm_prox(self, accuracy: float, move_share: float = 0.0) -> RowProx | None:
        if min(self.shape) < SMALL:
            return None
        by_row: list[WarmShrinkage] = []

        def prox(V: Array, steps: Weights) -> Array:
            by_row.extend(WarmShrinkage(accuracy, move_share) for _ in range(len(V) - len(by_row)))
            thresholds = np.broadcast_to(np.ravel(steps), len(V))
            shrunk = [by_row[i](A, float(thresholds[i])) for i, A in enumerate(self._wide(self._matrices(V)))]
            return self._rows(self._wide(shrunk[0][None] if len(V) == 1 else np.stack(shrunk)))

        return prox

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        traces = []
        for index in range(U.shape[0]):
            A = self._real_matrix(U[index])
            whole = _blocks(_symmetric_variable(builder, A.shape[0]), A, A.T, _symmetric_variable(builder, A.shape[1]))
            builder.semidefinite(whole)
            traces.append(_diagonal(whole).sum().reshape(1))
        return concatenate(traces) * (0.25 if self.is_complex else 0.5)


@register
class SigmaMax(SingularNorm):
    name = "sigma_max"
    latex = r"\sigma_{\max}\left(%s\right)"
    formula = "the largest singular value"
    prox_formula = "cap the singular values at a level found by sorting"
    of_values = NormInf()

    def values(self, U: Array) -> Array:
        return _on_finite(spectral_norms, self._matrices(U))

    def dual_norms(self, Y: Array) -> Array:
        return _on_finite(nuclear_norms, self._matrices(Y))

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds = builder.variable(U.shape[0], 1)
        for index in range(U.shape[0]):
            A, bound = self._real_matrix(U[index]), bounds[index]
            builder.semidefinite(_blocks(bound * np.eye(A.shape[0]), A, A.T, bound * np.eye(A.shape[1])))
        return bounds.reshape(-1)


class OfEigenvalues(ConvexAtom):
    """A function of the eigenvalues of the symmetric part. Its prox keeps the skew part, and its duals have none."""

    of_values: ConvexAtom
    has_hidden_terms = True

    def __init__(self, n: int) -> None:
        self.n = int(n)
        self.entry_cost = 200.0 + 12.0 * n

    @property
    def parameters(self) -> Hashable:
        return self.n

    def prox_expansion(self, V: Array, steps: Weights) -> tuple[Array, Expansion]:
        return of_eigenvalues(V, steps, self.of_values.prox_expansion)

    def _symmetric(self, U: Array) -> Array:
        stack = U.reshape(len(U), self.n, self.n)
        total = stack + stack.swapaxes(1, 2)
        total *= 0.5
        return total

    def _skew(self, U: Array) -> Array:
        stack = U.reshape(len(U), self.n, self.n)
        return 0.5 * (stack - stack.swapaxes(1, 2)).reshape(U.shape)

    def _is_symmetric(self, Y: Array) -> Array:
        return row_lengths(self._skew(Y)) <= DOMAIN_SLACK * row_lengths(Y)

    def _decomposed(self, V: Array) -> tuple[Array, Spectrum]:
        """The eigenvalues, and the way from new ones back to exactly symmetric rows."""
        values, vectors = eigh(self._symmetric(V))

        def rebuild(new: Array) -> Array:
            if (new >= 0).all():  # A product with its own transpose is symmetric, and half the work.
                roots = vectors * np.sqrt(new)[:, None, :]
                return (roots @ roots.swapaxes(1, 2)).reshape(V.shape)
            return self._symmetric((vectors * new[:, None, :]) @ vectors.swapaxes(1, 2)).reshape(V.shape)

        return values, rebuild


@register
class LambdaMax(OfEigenvalues, Sublinear):
    name = "lambda_max"
    latex = r"\lambda_{\max}\left(%s\right)"
    formula = "the largest eigenvalue of the symmetric part"
    prox_formula = "cap the eigenvalues at a level found by sorting"
    of_values = Max()

    def values(self, U: Array) -> Array:
        return _on_finite(lambda stack: eigenvalues(stack)[:, -1], self._symmetric(U))

    def hidden_terms(self, U: Array, slopes: Array) -> Array:
        return row_lengths(U)  # Each eigenvalue carries the rounding of the largest in size.

    def subgradient(self, U: Array) -> Array:
        values, rebuild = self._decomposed(U)
        return rebuild(self.of_values.subgradient(values))

    def prox(self, V: Array, steps: Weights) -> Array:
        return V - self.project_dual(V, steps)

    def project_dual(self, V: Array, radii: Weights) -> Array:
        values, rebuild = self._decomposed(V)
        return rebuild(self.of_values.project_dual(values, radii))

    def _traces(self, Y: Array) -> Array:
        return Y[:, :: self.n + 1].sum(axis=1)

    def in_dual(self, Y: Array) -> Array:
        return self._is_symmetric(Y) & (np.abs(self._traces(Y) - 1) <= DOMAIN_SLACK) & (self.values(-Y) <= DOMAIN_SLACK)

    def dual_scale(self, Y: Array, weights: Weights = 1.0) -> float:
        Y = Y / weights
        return scale_to_total(self, Y, self._traces(Y))

    def project_sublevel(self, V: Array, levels: Array) -> Array:
        values, rebuild = self._decomposed(V)
        return V - rebuild(np.maximum(values - levels[:, None], 0.0))

    def project_epigraph(self, V: Array, levels: Array) -> tuple[Array, Array]:
        values, rebuild = self._decomposed(V)
        capped, heights = self.of_values.project_epigraph(values, levels)
        return V - rebuild(values - capped), heights

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds = builder.variable(U.shape[0], 1)
        for index in range(U.shape[0]):
            builder.semidefinite(bounds[index] * np.eye(self.n) - U[index].reshape(self.n, self.n))
        return bounds.reshape(-1)


def log_det(matrix: Array) -> float:
    """Of a symmetric matrix; minus infinity unless it is definite. NumPy's factorisation copies it twice more."""
    from scipy.linalg.lapack import dpotrf

    budget.require("A dense factorisation", cholesky_cost(len(matrix)))
    factor, failure = dpotrf(matrix.T, lower=True, clean=False)
    value = -np.inf if failure else 2 * float(np.log(factor.diagonal()).sum())
    return value if np.isfinite(value) else -np.inf


def _neg_log_dets(stack: Array) -> Array:
    return np.array([-log_det(matrix) for matrix in stack])


def _positive_roots(values: Array, products: Weights) -> Array:
    """The x > 0 with x·(x - value) = product, without cancellation."""
    larger = (np.abs(values) + np.sqrt(values * values + 4 * products)) / 2
    return np.where(values > 0, larger, products / larger)


@register
class NegLogDet(OfEigenvalues):
    name = "neg_log_det"
    latex = r"-\log\det\left(%s\right)"
    formula = "-log det of the symmetric part"
    gradient_formula = "-U⁻¹"
    prox_formula = "(λ + √(λ² + 4·step))/2 on the eigenvalues"
    constants = "no global Lipschitz constant"
    smooth = True
    full_domain = False
    of_values = NegLog()

    def values(self, U: Array) -> Array:
        return _neg_log_dets(self._symmetric(U))

    def hidden_terms(self, U: Array, slopes: Array) -> Array:
        """Cholesky's factor is exact for entries that are off by roundings of √(UᵢᵢUⱼⱼ); then its logarithms add up."""
        roots = np.sqrt(np.abs(U[:, :: self.n + 1]))
        moved = np.einsum("kij,ki,kj->k", np.abs(slopes).reshape(-1, self.n, self.n), roots, roots)
        return moved + 2 * np.abs(np.log(np.maximum(roots, TINY))).sum(axis=1)

    def gradient(self, U: Array) -> Array:
        try:
            return -self._symmetric(inverse(self._symmetric(U))).reshape(U.shape)
        except np.linalg.LinAlgError:
            return np.full(U.shape, np.nan)

    def curvature(self, U: Array) -> Array:
        slopes = self.gradient(U).reshape(len(U), self.n, self.n)
        diagonal = slopes.diagonal(axis1=1, axis2=2)
        return ((diagonal[:, :, None] * diagonal[:, None, :] + slopes * slopes) / 2).reshape(U.shape)

    def prox(self, V: Array, steps: Weights) -> Array:
        values, rebuild = self._decomposed(V)
        return rebuild(_positive_roots(values, steps)) + self._skew(V)

    def prox_conjugate(self, V: Array, steps: Weights, weights: Weights = 1.0) -> Array:
        values, rebuild = self._decomposed(V)
        return -rebuild(_positive_roots(-values, steps * weights))

    def nearest(self, U: Array) -> Array:
        if np.isfinite(self.values(U)).all():
            return U
        values, rebuild = self._decomposed(U)
        return rebuild(np.maximum(values, 0.0)) + self._skew(U)

    def domain_expansion(self, V: Array) -> tuple[Array, Expansion]:
        return semidefinite_part(V)

    def confine(self, builder: ConeBuilder, U: Forms) -> None:
        for index in range(U.shape[0]):
            builder.semidefinite(U[index].reshape(self.n, self.n))

    def conjugates(self, Y: Array) -> Array:
        return np.where(self._is_symmetric(Y), self.values(-Y) - self.n, np.inf)

    def nearest_dual(self, Y: Array) -> Array:
        return -self.nearest(-self._symmetric(Y).reshape(Y.shape))

    def dual_points(self, Y: Array, U: Array) -> tuple[Array, Array]:
        inside = self._symmetric(Y).reshape(Y.shape)
        values = self.values(-inside) - self.n
        edge = ~np.isfinite(values)
        if edge.any():
            # Through the prox, the small eigenvalues would be lost beside the large, and the conjugate with them.
            spectrum, rebuild = self._decomposed(-inside[edge])
            spectrum = np.maximum(spectrum, 1e-12 * np.abs(spectrum).max(axis=1, keepdims=True) + 1e-150)
            inside[edge], values[edge] = -rebuild(spectrum), -np.log(spectrum).sum(axis=1) - self.n
        return inside, values

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        # det A ≥ Π Zᵢᵢ for a lower triangular Z with [[A, Z], [Zᵀ, diag Z]] semidefinite.
        logs = builder.variable(U.shape[0], self.n)
        for index in range(U.shape[0]):
            Z = _symmetric_variable(builder, self.n) * np.tri(self.n)
            builder.semidefinite(_blocks(U[index].reshape(self.n, self.n), Z, Z.T, Z * np.eye(self.n)))
            builder.exponential(logs[index], 1.0, _diagonal(Z))
        return -logs.sum(axis=1)
