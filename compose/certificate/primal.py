"""A primal point: its objective, its violations, and the sizes against which those are small or not."""

import math
from functools import cached_property

import numpy as np

from compose.arrays import Array, dot
from compose.canonical.form import Form
from compose.functions import Box

#: A row's violation is measured against its right-hand side plus this share of the terms that it adds up.
SUMMAND_SHARE = 0.03
#: A coordinate counts as at least this share of the largest in its term, and of the largest of all.
LOCAL_FLOOR, GLOBAL_FLOOR = 1e-2, 1e-4


class Scales:
    """The column lengths of a form's maps, which put coordinates in different units on one footing."""

    def __init__(self, form: Form) -> None:
        self.form = form

    @cached_property
    def by_term(self) -> list[Array]:
        return [np.sqrt(term.operator.column_squares()) for term in self.form.terms]

    @cached_property
    def columns(self) -> Array:
        """Plain selections count only where no data says more: they carry no units of their own."""
        data, plain = np.zeros(self.form.size), np.zeros(self.form.size)
        for term, lengths in zip(self.form.terms, self.by_term, strict=True):
            total = data if term.operator.selection() is None else plain
            total += lengths
        return np.where(data > 0, data, np.where(plain > 0, plain, 1.0))


class Primal:
    """The form at x, once x is within its bounds and each epigraph variable equals what it stands for.

    `arguments` are the terms' arguments moved into their domains, and `violations` are how far they had to move.
    `objective` leaves out the form's constant.
    """

    def __init__(self, scales: Scales, x: Array) -> None:
        self.scales, self.form = scales, scales.form
        self.x = x = self.form.tightened(within_bounds(self.form, x))
        self.arguments: list[Array] = []
        self.violations: dict[int, Array] = {}
        self.values: list[float] = []
        self.is_finite = math.isfinite(dot(x, x))
        self._magnitudes: dict[int, Array] = {}
        for index, term in enumerate(self.form.terms if self.is_finite else ()):
            u = term.argument(x)
            if not term.function.full_domain:
                outside, u = u, term.function.nearest(u)
                if (violation := outside - u).any():
                    self.violations[index] = violation
            self.arguments.append(u)
            self.values.append(term.function.value(u))
        self.objective = dot(self.form.linear, x) + sum(self.values) if self.is_finite else math.inf
        self.is_finite = math.isfinite(self.objective)

    @property
    def scale(self) -> float:
        """What the objective's error is relative to. Adding a constant to the objective never loosens it."""
        return min(abs(self.objective), abs(self.objective + self.form.constant))

    def magnitude(self, index: int) -> Array:
        """For each row of a term, the size of what its argument adds up."""
        if index not in self._magnitudes:
            term, columns = self.form.terms[index], self.scales.columns
            weighed = columns * np.abs(self.x)
            local = weighed.max(initial=0.0, where=self.scales.by_term[index] > 0)
            floor = LOCAL_FLOOR * local + GLOBAL_FLOOR * weighed.max(initial=0.0)
            self._magnitudes[index] = term.operator.magnitude((weighed + floor) / columns) + np.abs(term.shift)
        return self._magnitudes[index]

    @cached_property
    def residual(self) -> float:
        """The largest violation of a row, relative to that row's own size."""
        worst = 0.0
        for index, violation in self.violations.items():
            size = np.abs(self.arguments[index]) + SUMMAND_SHARE * self.magnitude(index)
            if not self.form.terms[index].function.separable:
                size += np.median(size)
            worst = max(worst, float((np.abs(violation) / (size + np.abs(violation) + 1e-300)).max()))
        return worst

    def violation_cost(self, duals: list[Array]) -> float:
        """To first order, the most that the violations have lowered the objective."""
        return sum(dot(np.abs(duals[index]), np.abs(violation)) for index, violation in self.violations.items())

    def gross(self, duals: list[Array]) -> float:
        """The size of the numbers that cancel in the objective and the duality gap."""
        total = dot(np.abs(self.form.linear), np.abs(self.x)) + sum(map(abs, self.values))
        for term, u, y in zip(self.form.terms, self.arguments, duals, strict=True):
            total += dot(np.abs(y), np.abs(u) if term.offset is None else np.abs(u) + np.abs(term.offset))
        return total

    def noise(self, share: float) -> float:
        """How far the objective moves when every number in it errs by this share."""
        columns = self.scales.columns
        reach = np.abs(self.x) + GLOBAL_FLOOR * (columns * np.abs(self.x)).max(initial=0.0) / columns
        total = share * (dot(np.abs(self.form.linear), reach) + sum(map(abs, self.values)))
        for index, (term, u) in enumerate(zip(self.form.terms, self.arguments, strict=True)):
            if not term.function.indicator:
                error = share * self.magnitude(index) * np.cos(np.arange(u.size) ** 2)
                moved = term.function.value(term.function.nearest(u + error))
                total += abs(moved - self.values[index]) if math.isfinite(moved) else 0.0
        return total


def within_bounds(form: Form, x: Array) -> Array:
    """x clipped to the bounds that the form puts on single coordinates."""
    for term in form.terms:
        if isinstance(term.function, Box) and (select := term.selection) is not None:
            u = term.argument(x)
            if (moved := (inside := term.function.nearest(u)) != u).any():
                x = x.copy()
                x[select.index[moved]] = ((inside - term.shift) / select.weights)[moved]
    return x
