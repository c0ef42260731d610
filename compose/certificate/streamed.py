"""The duality gap of a large denoising problem, a slab of rows at a time and in threads.

The form is <c, x> + Σ wⱼ(sⱼxⱼ + bⱼ)², perhaps within bounds, plus sums of norms fᵢ(Aᵢx + bᵢ). For yᵢ scaled into the
norms' dual balls, the gap is Σ (fᵢ(uᵢ) - <yᵢ, uᵢ>), plus how far x is above the Lagrangian's minimum, which has a
closed form. It is the bound that `Absorbers` prove, without their twenty vectors.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from compose.arrays import Array, dot
from compose.atoms import Square
from compose.atoms.roots import TINY
from compose.canonical.form import Point, Term
from compose.certificate.dual import Dual
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes
from compose.functions import Box, WeightedSum
from compose.kernels.threads import SLAB, in_slabs
from compose.operators import Select
from compose.operators.matrices import pick


class StreamedDual(Dual):
    """A dual whose bound is known. The quadratic's vector is written out only if it is asked for."""

    def __init__(self, primal: Primal, given: Sequence[Array | None], scale: float, gaps: tuple[float, float]) -> None:
        """`scale` brings the norms' duals into their balls. `gaps` are their part of the gap, and the quadratic's."""
        self.primal, self.form, self.conjugates, self._given = primal, primal.form, {}, given
        self.rough_residual = 1 - scale
        self.norms_gap, self.gap = gaps[0], sum(gaps)

    @property
    def offered(self) -> tuple[Array | None, ...]:
        return tuple(self._given)

    @cached_property
    def ys(self) -> list[Array]:  # type: ignore[override]
        return Dual.completed(self.primal, self._given).ys


class Streamed:
    """The terms of such a form, by their roles."""

    def __init__(self, sizes: Sizes, quadratic: int, boxes: list[int], norms: list[int]) -> None:
        self.sizes, self.form = sizes, sizes.form
        self._quadratic, self._boxes, self._norms = quadratic, boxes, norms

    @classmethod
    def of(cls, sizes: Sizes) -> "Streamed | None":
        """None for a form of another kind, or one that fits in a slab."""
        if sizes.form.size < SLAB or sizes.form.definitions:
            return None
        roles = [_role(term, select) for term, select in zip(sizes.form.terms, sizes.selections, strict=True)]
        if None in roles or roles.count("quadratic") != 1 or roles.count("box") > 1:
            return None
        boxes, norms = ([i for i, role in enumerate(roles) if role == wanted] for wanted in ("box", "norm"))
        return cls(sizes, roles.index("quadratic"), boxes, norms)

    def dual(self, point: Point) -> StreamedDual | None:
        """None if the point lacks a dual, is outside its bounds, or is not finite."""
        terms, x = self.form.terms, point.x
        duals = {index: y for index in self._norms + self._boxes if (y := point.duals[index]) is not None}
        if len(duals) < len(terms) - 1:
            return None
        values, sums, scale = [0.0] * len(terms), {}, 1.0
        for index in self._norms:
            scales, sums[index] = _norm_sums(terms[index], x, duals[index])
            values[index], scale = float(sums[index][0]), min(scale, scales)
        adjoints = [terms[index].operator.adjoint_by_rows(duals[index]) for index in self._norms]
        own = np.sum(in_slabs(partial(self._quadratic_sums, x, adjoints, scale), x.size, 40.0), axis=0)
        values[self._quadratic], cost, drop, cost_size = map(float, own[:4])
        reach = math.sqrt(own[4]) + math.sqrt(own[5])
        term_sizes = cost_size + sum(values) + _term_sizes(terms[self._quadratic], reach, own[6:])
        term_sizes += sum(_term_sizes(terms[index], reach, each[2:]) for index, each in sums.items())
        norms_gap = float(sum(each[0] - scale * each[1] for each in sums.values()))
        if not math.isfinite(term_sizes + drop + norms_gap):
            return None
        found = StreamedDual(Primal(self.sizes, x, (values, cost)), point.duals, scale, (norms_gap, drop))
        found.term_sizes = term_sizes
        return found

    def _quadratic_sums(
        self, x: Array, adjoints: list[Callable[[slice], Array]], scale: float, rows: slice
    ) -> list[float]:
        """The quadratic, the linear cost and the fall to the Lagrangian's minimum; then what bounds their rounding."""
        term, x = self.form.terms[self._quadratic], x[rows]
        function: Any = term.function
        gains, weights = pick(term.operator.weights, rows), pick(function.weights, rows)  # type: ignore[attr-defined]
        offset = np.zeros(1) if term.offset is None else term.offset[rows]
        u = gains * x + offset
        y = 2 * weights * u
        slope, cost, cost_size = gains * y, 0.0, 0.0
        for adjoint in adjoints:
            slope += scale * adjoint(rows)
        if self.sizes.has_linear:
            costs = self.form.linear[rows]
            slope, cost, cost_size = slope + costs, dot(costs, x), dot(np.abs(costs), np.abs(x))
        curvature = 2 * weights * gains**2
        step = slope * (-1 / curvature)
        drop = -dot(slope, step) / 2
        for index in self._boxes:
            box: Any = self.form.terms[index].function
            below, above = pick(box.lower, rows) - x, pick(box.upper, rows) - x
            np.clip(step, below, above, out=step)
            drop = -dot(slope + curvature / 2 * step, step) if below.max() <= 0 <= above.min() else math.inf
        return [dot(y, u) / 2, cost, drop, cost_size, *(dot(v, v) for v in (x, step, y, u, offset))]


def _role(term: Term, select: Select | None) -> str | None:
    function = term.function
    if isinstance(function, Box):
        return "box" if select is not None and select.is_identity and term.offset is None else None
    if not (isinstance(function, WeightedSum) and function.full_domain):
        return None
    if isinstance(function.atom, Square):
        is_whole = select is term.operator and select.is_diagonal and select.injective
        return "quadratic" if is_whole and function.separable and function.strong_convexity > 0 else None
    is_gauge = function.atom.homogeneous and function.atom.nonneg
    return "norm" if is_gauge and function.rows > 1 and term.operator.norm_bound() < math.inf else None


def _norm_sums(term: Term, x: Array, y: Array) -> tuple[float, Array]:
    """The scale that brings y into the dual balls; and the value, <y, u>, and the squares of y, u and the offset."""
    function: Any = term.function
    image = term.operator.image_by_rows(x)

    def sums(rows: slice) -> list[float]:
        part, weights = partial(function.table_of, rows), pick(function.weights, rows)
        U, Y = part(image), part(y.__getitem__)
        offset = np.zeros((1, 1)) if term.offset is None else part(term.offset.__getitem__)
        U = U if term.offset is None else U + offset
        values = function.atom.values(U)
        value = dot(weights, values) if isinstance(weights, np.ndarray) else weights * float(values.sum())
        # A row of weight zero allows no dual at all.
        scale = function.atom.dual_scale(Y, np.maximum(weights, TINY)[:, None] if np.ndim(weights) else weights or TINY)
        return [scale, value, *(np.einsum("ij,ij->", a, b) for a, b in ((Y, U), (Y, Y), (U, U), (offset, offset)))]

    found = np.array(in_slabs(sums, function.rows, 30.0 * function.width, function.width))
    return float(found[:, 0].min()), found[:, 1:].sum(axis=0)


def _term_sizes(term: Term, reach: float, squares: Array) -> float:
    """A term's part in `Primal.term_sizes`, by the Cauchy-Schwarz inequality. `reach` bounds the length of x."""
    dual, argument, offset = map(math.sqrt, squares)
    return dual * (term.operator.norm_bound() * reach + argument + offset)
