"""The sum of some of a form's terms as one function of x, with its prox where that has a closed form."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import EPSILON, Array, Matrix, Weights, dot, length
from compose.backends.splits.admm_blocks import EXACT_SOLVE, diagonal_hessian
from compose.backends.splits.parts import SAME_CURVATURE, Duals, ProxPart, SmoothPart, assemble
from compose.canonical.form import Form, Term
from compose.canonical.rewrites import Rewritten
from compose.canonical.rewrites.gather import gather_absolute_values
from compose.canonical.rewrites.merge_proxes import merge_proxes
from compose.canonical.rewrites.projections import project_on_affine_set, project_on_hyperplane
from compose.functions import Function
from compose.operators import NormalSystem, Operator, as_operator, chain

#: A point this near a set, for its size, is in it: a projection lands no nearer.
MEMBERSHIP = 1e-9
#: With more variables, the least eigenvalue of a Hessian takes too long, and only its diagonal terms count.
MOST_EIGENVALUES = 3000


def extended_value(function: Function, u: Array, size: float) -> float:
    """Infinite outside the domain, also for an indicator. `size` is that of the numbers that went into u."""
    inside = function.nearest(u)
    return function.value(inside) if length(inside - u) <= MEMBERSHIP * max(size, length(u)) else math.inf


def _dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else np.diag(matrix) if matrix.ndim == 1 else matrix


def _square_root(term: Term) -> tuple[Operator, Weights]:
    """R and w such that a quadratic term's Hessian in x is Rᵀ diag(w) R."""
    if (weights := diagonal_hessian(term)) is not None:
        return term.operator, weights
    size = term.function.size
    budget.require("The root of a quadratic form", 10.0 * size**3, 24.0 * size**2)
    values, vectors = np.linalg.eigh(_dense(term.function.hessian(np.zeros(size))))
    return chain(as_operator(vectors.T.copy()), term.operator), np.maximum(values, 0.0)


def _are_apart(terms: Sequence[Term], size: int) -> bool:
    taken = np.zeros(size, dtype=bool)
    for term in terms:
        if term.selection is None or taken[term.selection.key].any():
            return False
        taken[term.selection.key] = True
    return True


class Arrangement:
    """A form's terms as quadratics, and others on coordinates of their own.

    Their sum has a prox if there are no others (a linear solve), or if the quadratics only change the others' steps.
    """

    def __init__(self, rewritten: Rewritten) -> None:
        self.rewritten, form = rewritten, rewritten.form
        is_plain = _are_apart(form.terms, form.size)
        squares = [i for i, term in enumerate(form.terms) if term.function.quadratic and not is_plain]
        self.squares = SmoothPart(form, squares)
        self.others = ProxPart(form, sorted({*range(len(form.terms))} - {*squares}))

    @cached_property
    def curvature(self) -> Weights | None:
        """The quadratics' Hessian, if it is diagonal."""
        pairs = [(term.operator, diagonal_hessian(term)) for term in self.squares.terms]
        if any(weights is None or operator.selection() is None for operator, weights in pairs):
            return None
        return sum((operator.column_squares(weights) for operator, weights in pairs), 0.0)

    @cached_property
    def has_prox(self) -> bool:
        if not _are_apart(self.others.terms, self.others.form.size):
            return False
        if not (self.others and self.squares):
            return True
        if not isinstance(self.curvature, np.ndarray):
            return False
        pairs = zip(self.others.terms, self.others.selections, strict=True)
        shares = ((term.function, self.curvature[select.key]) for term, select in pairs)
        return all(np.allclose(function.pool(s), s, rtol=SAME_CURVATURE, atol=0) for function, s in shares)


class Quadratic:
    """Minimises q(x) + <c, x> + penalty·‖Kx‖²/2 + shift·‖x‖²/2, and keeps the last factorisation."""

    def __init__(self, part: SmoothPart, K: Operator | None = None) -> None:
        size, roots = part.form.size, [_square_root(term) for term in part.terms]
        self._weights, self._slope = [weights for _, weights in roots], part.gradient(np.zeros(size))
        self._has_map = K is not None
        operators = [root for root, _ in roots] + ([] if K is None else [K])
        self.system = NormalSystem(operators, size, not any(map(np.ndim, self._weights)))
        self._factored: tuple[tuple[float, float], Callable[..., Array]] | None = None

    def minimiser(self, c: Array, penalty: float = 0.0, shift: float = 0.0) -> Array:
        if self._factored is None or self._factored[0] != (penalty, shift):
            self._factored = (penalty, shift), self.system.factor(self._weights + [penalty] * self._has_map, shift)
        return self._factored[1](-self._slope - c, None, EXACT_SOLVE)


class Total(Function):
    """The terms at `indices`, and perhaps the form's linear term and its constant."""

    def __init__(self, form: Form, indices: Sequence[int], linear: bool = False, constant: bool = False) -> None:
        self.indices, self.size = list(indices), form.size
        terms = tuple(form.terms[index] for index in indices)
        self.form = Form(terms, form.linear if linear else np.zeros(form.size), form.constant * constant, form.blocks)
        self.part = SmoothPart(self.form, range(len(terms)))

    def __bool__(self) -> bool:
        return bool(self.indices) or bool(self.form.linear.any())

    @cached_property
    def arrangement(self) -> Arrangement:
        plain = Arrangement(Rewritten(self.form))
        if plain.has_prox:
            return plain
        joining = gather_absolute_values, merge_proxes, project_on_hyperplane, project_on_affine_set
        return Arrangement(plain.rewritten.then(*joining))

    @property
    def has_prox(self) -> bool:  # type: ignore[override]
        return self.arrangement.has_prox

    @cached_property
    def _quadratic(self) -> Quadratic:
        return Quadratic(self.arrangement.squares)

    @property
    def has_exact_prox(self) -> bool:
        """False also if it would take an iterative solve."""
        return self.has_prox and (self.arrangement.curvature is not None or self._quadratic.system.exact)

    @cached_property
    def _slope(self) -> Array:
        return self.arrangement.squares.gradient(np.zeros(self.size))

    def value(self, u: Array) -> float:
        total = self.form.constant + dot(self.form.linear, u)
        for term in self.form.terms:
            size = 0.0 if term.function.full_domain else length(term.operator.magnitude(np.abs(u)))
            total += extended_value(term.function, term.argument(u), size)
        return total

    def prox(self, v: Array, step: Weights) -> Array:
        curvature = self.arrangement.curvature
        if curvature is None:
            return self._quadratic.minimiser(-v / step, shift=1 / float(step))
        shrinking = 1 + step * curvature
        return self.arrangement.others.prox((v - step * self._slope) / shrinking, step / shrinking)

    def prox_conjugate(self, v: Array, step: Weights) -> Array:
        # Where no term reaches, Moreau's identity would leave a rounding error outside the conjugate's domain.
        return np.where(self._is_reached, super().prox_conjugate(v, step), self.form.linear)

    @cached_property
    def _is_reached(self) -> Array:
        reached = np.zeros(self.size, dtype=bool)
        for term in self.form.terms:
            reached[slice(None) if term.selection is None else term.selection.key] = True
        return reached

    def conjugate(self, y: Array) -> float:
        others, rest = self.arrangement.others, y - self.form.linear
        if length(rest[~self._is_reached]) > MEMBERSHIP * length(y):
            return math.inf
        if self.arrangement.squares:
            return super().conjugate(y)
        pairs = zip(others.terms, others.duals(rest).values(), strict=True)
        return sum(term.function.conjugate(dual) - dot(dual, term.shift) for term, dual in pairs) - self.form.constant

    def duals(self, x: Array, subgradient: Array) -> Duals:
        """Each term's share of a subgradient at x."""
        each = self.arrangement
        point = assemble(each.rewritten.form, x, each.others.duals(subgradient - each.squares.gradient(x)))
        pairs = zip(self.indices, each.rewritten.restore(point).duals, strict=True)
        return {index: dual for index, dual in pairs if dual is not None}

    @cached_property
    def strong_convexity(self) -> float:
        """The least eigenvalue of a lower bound on the Hessian, which is exact for quadratics."""
        diagonal, mapped = np.zeros(self.size), []
        for term in self.form.terms:
            function = term.function
            root, weights = _square_root(term) if function.quadratic else (term.operator, function.strong_convexity)
            if root.selection() is not None:
                diagonal += root.column_squares(weights)
            elif np.any(weights):
                mapped.append((root, weights))
        work = 2.0 * self.size**3 + sum(root.gram_cost for root, _ in mapped)
        if not mapped or self.size > MOST_EIGENVALUES or not budget.affords(work, 24.0 * self.size**2):
            return float(diagonal.min())
        values = np.linalg.eigvalsh(sum((_dense(root.gram(w)) for root, w in mapped), np.diag(diagonal)))
        return float(values[0] if values[0] > self.size * EPSILON * values[-1] else diagonal.min())
