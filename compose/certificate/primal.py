"""A primal point: its objective, its violations, and the rounding error of both."""

import math
from copy import copy
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from compose import budget
from compose.arrays import Array, dot, length
from compose.canonical.form import Form
from compose.canonical.rewrites.recentre import STAND_IN, seen_from, without_far_bounds
from compose.certificate.sizes import Sizes
from compose.certificate.tolerances import ROUNDING
from compose.operators.accurate import can_be_accurate


class Primal:
    """The form at x, once x is in the sets that hold it directly and each epigraph variable equals what it stands for.

    `arguments` are the terms' arguments moved into their domains, and `violations` are how far they had to move.
    `form` is the one for the dual side: it has no stand-in bounds.
    """

    def __init__(
        self, sizes: Sizes, x: Array, known: tuple[list[float], float] | None = None, near: "Primal | None" = None
    ) -> None:
        """`known` has the terms' values and the linear cost, at an x that is known to be feasible.

        A term keeps its value from the point `near` if it has the same argument there.
        """
        self.sizes, self.form = sizes, sizes.form
        self.x = x if known else self.form.tightened(projected(self.form, x))
        #: x in the coordinates of `form`.
        self.local = self.x
        #: The point as it was before `recentred`, and the linear term that the move has taken out.
        self.plain: Primal | None = None
        self.level = Fraction(0)
        #: The slopes that it has taken out of quadratic forms, and so out of their duals.
        self.slopes: dict[int, Array] = {}
        self._magnitudes: dict[int, Array] = {}
        self.violations: dict[int, Array] = {}
        if known is None:
            self._evaluate(near)
        else:
            self.values, self.local_objective, self.is_finite = known[0], known[1] + sum(known[0]), True

    @cached_property
    def arguments(self) -> list[Array]:
        return [term.argument(self.local) for term in self.form.terms]

    def _evaluate(self, near: "Primal | None" = None) -> None:
        self.arguments, self.violations, self.values = [], {}, []
        self.is_finite = math.isfinite(dot(self.x, self.x))
        terms = list(self.form.terms) if self.is_finite else []
        for index, term in enumerate(terms):
            budget.check()
            u = term.argument(self.local)
            if not term.function.full_domain:
                outside, u = u, term.function.nearest(u)
                if (violation := outside - u).any():
                    self.violations[index] = violation
            if (largest := self.sizes.largest_bounds.get(index)) is not None and largest + length(u) >= STAND_IN:
                terms[index] = without_far_bounds(term, u)
                self.form = replace(self.form, terms=tuple(terms))
            self.arguments.append(u)
            is_kept = near is not None and np.array_equal(u, near.arguments[index])
            self.values.append(near.values[index] if near and is_kept else term.function.value(u))
        #: The objective in the coordinates of `form`, without its constant.
        self.local_objective = dot(self.form.linear, self.local) + sum(self.values) if self.is_finite else math.inf
        self.is_finite = math.isfinite(self.local_objective)

    def recentred(self) -> "Primal | None":
        """The same point as the origin of the form, where nothing cancels. None if the maps' entries are unknown."""
        if self.plain or not all(can_be_accurate(t.operator) and not t.function.distributed for t in self.form.terms):
            return None
        moved = copy(self)
        moved.form, moved.level, moved.slopes = seen_from(self.form, self.x)
        moved.local, moved.plain = np.zeros(self.x.size), self
        vars(moved).pop("_extent", None)
        moved._evaluate()
        return moved if moved.is_finite else None

    @property
    def objective(self) -> float:
        return self.total(self.local_objective, self.sizes.form.constant)

    def total(self, *parts: float) -> float:
        """The sum of the parts and the level, rounded once."""
        if not self.level or not math.isfinite(sum(parts)):
            return sum(parts)
        return float(sum(map(Fraction, parts), self.level))

    def exact(self, local: float) -> Fraction:
        """A value in the coordinates of `form`, as one of the whole objective, without rounding."""
        return self.level + Fraction(local) + Fraction(self.sizes.form.constant)

    @property
    def scale(self) -> float:
        """What the objective's error is relative to. Adding a constant to the objective never loosens it."""
        return min(abs(self.objective), abs(self.total(self.local_objective)))

    def magnitude(self, index: int) -> Array:
        """For each row of a term, the size of what its argument adds up in the user's coordinates."""
        if index not in self._magnitudes:
            term = self.sizes.form.terms[index]
            self._magnitudes[index] = term.operator.magnitude(self.x) + np.abs(term.shift)
        return self._magnitudes[index]

    @cached_property
    def _padded(self) -> Array:
        weighed = self.sizes.columns * np.abs(self.x)
        return (weighed + 1e-2 * weighed.mean()) / self.sizes.columns

    def typical(self, index: int) -> Array:
        """Like `magnitude`, but not zero where x is. It sets weights and steps, and no tolerance."""
        term = self.sizes.form.terms[index]
        return term.operator.magnitude(self._padded) + np.abs(term.shift)

    def violation_cost(self, duals: list[Array]) -> float:
        """|y|ᵀ|violations|: to first order, the most that they have lowered the objective."""
        return sum(dot(np.abs(duals[index]), np.abs(violation)) for index, violation in self.violations.items())

    def term_sizes(self, duals: list[Array], step: Array | None = None) -> float:
        """|c|ᵀ|x| + Σ (|fᵢ| + hᵢ + |yᵢ|ᵀ(|Aᵢ||x| + |bᵢ| + |uᵢ|)): the Lagrangian's terms, at x or a step away.

        hᵢ is what cancels inside fᵢ, such as |u|ᵀ|P||u| in a quadratic form.
        """
        linear, images = self._extent if step is None else self._extent_of(np.abs(self.local) + np.abs(step))
        total = linear + sum(map(abs, self.values))
        for term, u, y, image in zip(self.form.terms, self.arguments, duals, images, strict=True):
            total += (
                length(y) * image
                + term.function.hidden_terms(u, y)
                + _absolute_dot(y, u)
                + (0.0 if term.offset is None else _absolute_dot(y, term.offset))
            )
        return total

    @cached_property
    def _extent(self) -> tuple[float, list[float]]:
        return self._extent_of(self.local)

    def _extent_of(self, x: Array) -> tuple[float, list[float]]:
        """|linear|·|x|, and about the length of |A||x| for each map that adds anything up."""
        terms = zip(self.form.terms, self.sizes.selections, strict=True)
        squares = (0.0 if select else np.einsum("i,i,i->", t.operator.column_squares(), x, x) for t, select in terms)
        linear = _absolute_dot(self.form.linear, x) if self.sizes.has_linear or self.slopes else 0.0
        return linear, [math.sqrt(each) for each in squares]

    def rounding(self, duals: list[Array], step: Array | None = None) -> float:
        return ROUNDING * self.term_sizes(duals, step)


def _absolute_dot(a: Array, b: Array) -> float:
    terms = a * b
    return float(np.abs(terms, out=terms).sum())


def projected(form: Form, x: Array) -> Array:
    """x moved into the sets that the form puts on its coordinates directly."""
    for term, kind in zip(form.terms, form.kinds, strict=True):
        function = term.function
        if function.indicator and (kind == "prox" or function.separable) and (select := term.selection) is not None:
            u = term.argument(x)
            if (moved := (inside := function.nearest(u)) != u).any():
                x = x.copy()
                x[select.index[moved]] = ((inside - term.shift) / select.weights)[moved]
    return x
