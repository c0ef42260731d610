"""The strongly convex block of AMA and the dual methods: finding it in a form, and minimising it against a slope."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, Matrix, Weights, compact
from compose.atoms import QuadForm, SumSquares
from compose.backends.splits.parts import SAME_CURVATURE, Duals, ProxPart, SmoothPart
from compose.canonical.form import Form, Term
from compose.functions import Function, WeightedSum
from compose.operators import Select
from compose.operators.solves.factorisations import definite_solver
from compose.operators.solves.sparse import require_factor

#: The most coordinates for which the Hessian of a least-squares term is formed and factorised.
LARGEST_GRAM = 5000
#: The most entries of the matrices from which it is formed.
MOST_ENTRIES = 1e8
#: Up to this order all the eigenvalues cost less than Lanczos does for one.
SMALL_HESSIAN = 500
#: A Cholesky pivot below this share of its diagonal entry is rounding error.
SINGULAR_PIVOT = 1e-11


def form_matrix(function: Function) -> tuple[float, Matrix] | None:
    """(s, K) if the function is a single quad_form, with the Hessian s·K."""
    if isinstance(function, WeightedSum) and isinstance(function.atom, QuadForm) and function.rows == 1:
        return 2 * float(np.sum(function.weights)), function.atom.matrix
    return None


def _sums_squares(function: Function) -> bool:
    by_rows = isinstance(function, WeightedSum) and isinstance(function.atom, SumSquares)
    return function.quadratic and (function.separable or by_rows)


def is_diagonal(term: Term) -> bool:
    return _sums_squares(term.function) and term.operator.selection() is not None


def _hessian_diagonal(form: Form, indices: Sequence[int]) -> Array:
    """Exact for the Hessians that are diagonal and for a quad_form of plain variables; otherwise of the right size."""
    diagonal: Weights = 0.0
    for term in (form.terms[index] for index in indices):
        quad_form = form_matrix(term.function)
        bound = quad_form[0] * quad_form[1].diagonal() if quad_form else term.function.curvature_bound
        if isinstance(select := term.operator, Select) and select.is_diagonal:
            diagonal = diagonal + bound * select.weights**2
        else:
            diagonal = diagonal + term.operator.column_squares(bound)
    return diagonal if isinstance(diagonal, np.ndarray) else np.broadcast_to(diagonal, form.size)


class StronglyConvex(ABC):
    """f(x) = <linear, x> + some terms of a form, strongly convex in every coordinate."""

    #: Whether `metric` counts multiples of the Hessian rather than of the identity.
    hessian_metric: ClassVar[bool] = False

    def __init__(self, form: Form, indices: Sequence[int], folded: Sequence[int] = ()) -> None:
        """`folded` are prox terms that the minimisation takes in."""
        self.form = form
        self.smooth = SmoothPart(form, indices)
        self.folded = ProxPart(form, folded)

    @property
    @abstractmethod
    def modulus(self) -> float:
        """The constant of strong convexity."""

    @property
    @abstractmethod
    def diagonal(self) -> Weights:
        """A diagonal matrix below the curvature if f is separable, else the Hessian's diagonal."""

    @abstractmethod
    def minimiser(self, slope: Array) -> Array:
        """argmin f(x) - <slope, x>, the gradient of the conjugate."""

    @abstractmethod
    def anchored(self, slope: Array, metric: float, anchor: Array) -> Array:
        """The same, plus half the squared distance from `anchor` in the metric."""

    @abstractmethod
    def duals(self, slope: Array, x: Array) -> Duals:
        """The nonsmooth terms' duals, given that `slope` is a subgradient of f at x."""

    @property
    def singular(self) -> bool:
        """Whether f has turned out not to be strongly convex. This may cost a factorisation."""
        return False

    @cached_property
    def slope_at_origin(self) -> Array:
        if all(term.offset is None for term in self.smooth.terms):
            return self.form.linear
        return self.smooth.gradient(np.zeros(self.form.size))


class DiagonalQuadratic(StronglyConvex):
    @cached_property
    def diagonal(self) -> Weights:
        return compact(_hessian_diagonal(self.form, self.smooth.indices))

    @property
    def modulus(self) -> float:
        return float(np.min(self.diagonal))

    def minimiser(self, slope: Array) -> Array:
        return self.folded.prox((slope - self.slope_at_origin) / self.diagonal, 1 / self.diagonal)

    def anchored(self, slope: Array, metric: float, anchor: Array) -> Array:
        step = 1 / (self.diagonal + metric)
        return self.folded.prox((slope - self.slope_at_origin + metric * anchor) * step, step)

    def duals(self, slope: Array, x: Array) -> Duals:
        return self.folded.duals(slope - self.slope_at_origin - self.diagonal * x) if self.folded else {}


class Conjugable(StronglyConvex):
    """Strongly convex functions of disjoint coordinates, each of which knows its conjugate's gradient."""

    @cached_property
    def _parts(self) -> ProxPart:
        return ProxPart(self.form, self.smooth.indices)

    @cached_property
    def diagonal(self) -> Weights:
        diagonal = np.empty(self.form.size)
        for term, select in zip(self._parts.terms, self._parts.selections, strict=True):
            diagonal[select.key] = term.function.strong_convexity * np.square(select.weights)
        return diagonal

    @property
    def modulus(self) -> float:
        return float(np.min(self.diagonal))

    def minimiser(self, slope: Array) -> Array:
        x, pull = np.empty(self.form.size), slope - self.form.linear
        for term, select in zip(self._parts.terms, self._parts.selections, strict=True):
            argument = term.function.conjugate_gradient(pull[select.key] / select.weights)
            x[select.key] = (argument - term.shift) / select.weights
        return x

    def anchored(self, slope: Array, metric: float, anchor: Array) -> Array:
        return self._parts.prox(anchor + (slope - self.form.linear) / metric, 1 / metric)

    def duals(self, slope: Array, x: Array) -> Duals:
        return self._parts.duals(slope - self.form.linear)


class FullQuadratic(StronglyConvex):
    hessian_metric = True

    @cached_property
    def diagonal(self) -> Weights:
        return _hessian_diagonal(self.form, self.smooth.indices)

    @cached_property
    def _hessian(self) -> Matrix:
        parts = [term_hessian(term) for term in self.smooth.terms]
        if all(map(sp.issparse, parts)):
            return sp.csc_array(sum(parts[1:], parts[0]))
        return sum(part.toarray() if sp.issparse(part) else part for part in parts)

    @cached_property
    def _solve(self) -> Callable[[Array], Array] | None:
        if sp.issparse(self._hessian):
            require_factor(self._hessian)
        return definite_solver(self._hessian, SINGULAR_PIVOT)

    @property
    def singular(self) -> bool:
        return self._solve is None

    @cached_property
    def modulus(self) -> float:
        if self._solve is None:
            return 0.0
        if self.form.size <= SMALL_HESSIAN:
            return float(np.linalg.eigvalsh(sp.csr_array(self._hessian).toarray())[0])
        from scipy.sparse.linalg import LinearOperator, eigsh

        inverse = LinearOperator(self._hessian.shape, matvec=self._checked_solve, dtype=float)
        start = np.random.default_rng(0).standard_normal(self.form.size)
        return 1 / float(eigsh(inverse, k=1, which="LA", v0=start, tol=1e-6, return_eigenvectors=False)[0])

    def _checked_solve(self, right: Array) -> Array:
        assert self._solve is not None
        budget.check()
        return self._solve(right)

    def minimiser(self, slope: Array) -> Array:
        return self._checked_solve(slope - self.slope_at_origin)

    def anchored(self, slope: Array, metric: float, anchor: Array) -> Array:
        return (self.minimiser(slope) + metric * anchor) / (1 + metric)

    def duals(self, slope: Array, x: Array) -> Duals:
        return {}


def term_hessian(term: Term) -> Matrix:
    inner = term.function.hessian(np.zeros(term.function.size))
    if inner.ndim == 1:
        return term.operator.gram(inner)
    if term.selection is not None and term.selection.is_identity:
        return inner
    outer = term.operator.matrix()
    return outer.T @ inner @ outer


@dataclass(frozen=True)
class Cover:
    """Terms whose sum may be strongly convex in the coordinates of `mask`, and lies wholly on them."""

    kind: type[StronglyConvex]
    indices: list[int]
    mask: Array

    @property
    def complete(self) -> bool:
        return bool(self.mask.all())

    def foldable(self, form: Form) -> list[int]:
        """The prox terms that the minimisation can take in: those whose groups see one curvature."""
        candidates = [index for index in form.indices("prox") if index not in self.indices]
        if self.kind is not DiagonalQuadratic or not candidates:
            return []
        diagonal = _hessian_diagonal(form, self.indices)
        folded = []
        for index in candidates:
            term = form.terms[index]
            assert term.selection is not None
            seen = diagonal[term.selection.key]
            if seen.all() and np.allclose(term.function.pool(seen), seen, rtol=SAME_CURVATURE, atol=0):
                folded.append(index)
        return folded


def find_cover(form: Form, within: Array, gather: bool, eager: bool) -> Cover:
    """The strongly convex terms that cover the most coordinates of `within`, found without any factorisation.

    `gather` prefers one quadratic made of all the quadratic terms to a diagonal one that leaves some out. Least
    squares with a tall matrix counts as strongly convex; if `eager`, so does that with a square one or a blur.
    """
    inside = [i for i, term in enumerate(form.terms) if within.all() or not term.operator.support()[~within].any()]
    quadratics = [index for index in inside if form.terms[index].function.quadratic]
    diagonals = [index for index in quadratics if is_diagonal(form.terms[index])]
    diagonal = Cover(DiagonalQuadratic, diagonals, _hessian_diagonal(form, diagonals) > 0)
    covers = [diagonal]
    if len(quadratics) > len(diagonals):
        covers[0 if gather else 1 : 0] = _full_cover(form, quadratics, eager)
    if not diagonal.complete:
        covers.append(_conjugable_cover(form, inside))
    return max(covers, key=lambda cover: np.count_nonzero(cover.mask))


def _full_cover(form: Form, indices: list[int], eager: bool) -> list[Cover]:
    terms = [form.terms[index] for index in indices]
    if not all(term.function.has_hessian and math.isfinite(term.operator.entries) for term in terms):
        return []
    plain = [index for index in indices if form.terms[index].operator.selection() is not None]
    mask = _hessian_diagonal(form, plain) > 0
    if len(plain) == len(indices):
        touched = np.logical_or.reduce([term.operator.support() for term in terms])
        return [] if (touched & ~mask).any() else [Cover(FullQuadratic, indices, mask)]
    squares = [term for index, term in zip(indices, terms, strict=True) if index not in plain]
    bare = np.logical_or.reduce([term.operator.support() for term in squares]) & ~mask
    rows = sum(term.function.size for term in squares if eager or not term.operator.is_structured)
    enough_rows = not bare.any() or rows >= np.count_nonzero(bare) + (not eager)
    affordable = (
        np.count_nonzero(mask | bare) <= LARGEST_GRAM and sum(t.operator.entries for t in terms) <= MOST_ENTRIES
    )
    return [Cover(FullQuadratic, indices, mask | bare)] if enough_rows and affordable else []


def _conjugable_cover(form: Form, candidates: list[int]) -> Cover:
    indices, mask = [], np.zeros(form.size, dtype=bool)
    for index in candidates:
        function, select = form.terms[index].function, form.terms[index].selection
        if select is None or form_matrix(function) or mask[select.key].any():
            continue
        if function.strong_convexity > 0:
            indices.append(index)
            mask[select.key] = True
    return Cover(Conjugable, indices, mask)
