"""Dual points, and the lower bounds that they prove.

For yᵢ in the domain of fᵢ* and r = linear + Σ Aᵢᵀyᵢ, every x has F(x) ≥ Σ (<yᵢ, offsetᵢ> - fᵢ*(yᵢ)) + <r, x>.
So the sum is a lower bound once r is zero, which here means zero to rounding in every coordinate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compose.arrays import EPSILON, Array, dot, length
from compose.canonical.form import Form
from compose.certificate.primal import Primal
from compose.functions import Function
from compose.operators import Select

#: A sum this small beside its terms is zero for data that differ from the user's in the last few digits.
ROUNDING = 1e-12
#: Up to this many columns are read one by one rather than in a pass over all the data.
FEW_COLUMNS = 32


class Dual:
    """One dual for each term. `conjugates` holds fᵢ*(yᵢ) for those known to lie in their domains."""

    def __init__(
        self, primal: Primal, ys: list[Array], conjugates: dict[int, float], residual: Array | None = None
    ) -> None:
        self.primal, self.form, self.ys, self.conjugates = primal, primal.form, ys, conjugates
        if residual is not None:
            self.residual = residual

    @classmethod
    def completed(cls, primal: Primal, given: Sequence[Array | None]) -> "Dual":
        """A method's duals, with gradients or subgradients where it has none."""
        ys, conjugates = [], {}
        for index, (term, u, y) in enumerate(zip(primal.form.terms, primal.arguments, given, strict=True)):
            function = term.function
            usable = y is not None and math.isfinite(dot(y, y))
            if function.smooth and (not usable or (function.full_domain and not function.separable)):
                y = function.gradient(u)
                conjugates[index] = dot(y, u) - primal.values[index]
            elif y is None or not usable:
                y = _central_subgradient(function, u)
            ys.append(y)
        return cls(primal, ys, conjugates)

    @cached_property
    def residual(self) -> Array:
        total = self.form.linear
        for term, y in zip(self.form.terms, self.ys, strict=True):
            total = total + term.operator.adjoint(y)
        return total

    def changed(self, new: dict[int, Array], conjugates: dict[int, float] | None = None) -> "Dual":
        known = {index: value for index, value in self.conjugates.items() if index not in new}
        return Dual(self.primal, [new.get(i, y) for i, y in enumerate(self.ys)], known | (conjugates or {}))

    @cached_property
    def projected(self) -> "Dual":
        """With every dual in its domain."""
        ys, conjugates, residual = list(self.ys), dict(self.conjugates), self.residual
        for index, term in enumerate(self.form.terms):
            if index not in conjugates:
                ys[index], conjugates[index] = term.function.dual_point(ys[index], self.primal.arguments[index])
                if ys[index] is not self.ys[index] and (move := ys[index] - self.ys[index]).any():
                    residual = residual + term.operator.adjoint(move)
        return Dual(self.primal, ys, conjugates, residual)

    def complementarity(self) -> float:
        """The sum of the terms' Fenchel-Young gaps, for a projected dual."""
        terms = enumerate(zip(self.primal.values, self.primal.arguments, self.ys, strict=True))
        return sum(abs(value + self.conjugates[index] - dot(y, u)) for index, (value, u, y) in terms)

    def estimated_gap(self) -> float:
        """The duality gap of a projected dual, taking x for the solution in the residual's share of it."""
        return self.complementarity() + dot(np.abs(self.residual), np.abs(self.primal.x))

    @cached_property
    def _summands(self) -> list[Array]:
        terms = zip(self.form.terms, self.ys, self.primal.arguments, strict=True)
        return [term.function.dual_summands(y, u) for term, y, u in terms]

    def magnitude(self, columns: Array) -> Array:
        """The size of the terms that the residual adds up, in these coordinates."""
        total = np.abs(self.form.linear[columns])
        for term, y in zip(self.form.terms, self._summands, strict=True):
            operator = term.operator
            if columns.size <= FEW_COLUMNS and operator.cost > max(1e5, 4 * columns.size * y.size):
                total += np.abs(y) @ abs(operator.columns(columns))
            else:
                total += operator.adjoint_magnitude(y)[columns]
        return total

    def rough_residual(self) -> float:
        """The residual's length beside what it would be if nothing cancelled. It takes no pass over the data."""
        size = np.abs(self.form.linear)
        for lengths, y in zip(self.primal.scales.by_term, self._summands, strict=True):
            size = size + lengths * (length(y) / math.sqrt(max(y.size, 1)))
        columns = self.primal.scales.columns
        return length(self.residual / columns) / (length(size / columns) or 1.0)

    def strict_residual(self) -> float:
        """The residual beside the terms that it adds up, coordinate by coordinate."""
        columns = self.primal.scales.columns
        size = self.magnitude(np.arange(self.form.size)) / columns
        shares = np.abs(self.residual) / columns / (size + 1e-3 * size.mean() + 1e-300)
        return max(length(shares) / math.sqrt(shares.size), float(shares.max()) / 10)

    def bound(self) -> float:
        """The lower bound that a projected dual proves, without the form's constant; -inf if it proves none."""
        left = np.flatnonzero(self.residual)
        if left.size > FEW_COLUMNS and self.rough_residual() > 1e3 * ROUNDING:
            return -math.inf  # Known without the pass over the data that the exact comparison takes.
        if left.size and not (np.abs(self.residual[left]) <= ROUNDING * self.magnitude(left)).all():
            return -math.inf
        parts = [-value for value in self.conjugates.values()]
        terms = zip(self.form.terms, self.ys, strict=True)
        parts += [dot(y, term.offset) for term, y in terms if term.offset is not None]
        rounding = dot(np.abs(self.residual[left]), np.abs(self.primal.x[left])) + 8 * EPSILON * sum(map(abs, parts))
        bound = sum(parts) - rounding
        return bound if math.isfinite(bound) else -math.inf

    def shrunk(self) -> "Dual":
        """Scaled into the duals' domains, which keeps a zero residual zero as long as there is no linear term."""
        functions = [term.function for term in self.form.terms]
        scales = {
            index: function.dual_scale(self.ys[index])
            for index, function in enumerate(functions)
            if index not in self.conjugates and function.full_domain and (function.homogeneous or function.separable)
        }
        factor = 1.0 if self.form.linear.any() else min(scales.values(), default=1.0) or 1.0
        inside = {index: 0.0 for index, scale in scales.items() if scale >= factor and functions[index].is_gauge}
        if factor == 1:
            return Dual(self.primal, self.ys, self.conjugates | inside, self.residual)
        for index, value in self.conjugates.items():
            if functions[index].quadratic or functions[index].is_gauge:
                inside[index] = factor**2 * value
        return Dual(self.primal, [factor * y for y in self.ys], inside, factor * self.residual)


def is_costly(function: Function) -> bool:
    """Whether the conjugate, anywhere but at a gradient, takes a factorisation."""
    return function.quadratic and not function.separable


def _central_subgradient(function: Function, u: Array) -> Array:
    """A subgradient that is zero, not a side's slope, where `u` misses a kink only by a solver's error."""
    slope = function.subgradient(u)
    if not (function.separable and function.has_prox and slope.any() and u.any()):
        return slope
    step = 1e-5 * float(np.abs(u).max() / np.abs(slope).max())
    return function.prox_conjugate(u / step, 1 / step)


@dataclass(frozen=True)
class Absorber:
    """A term on a selection of coordinates, whose dual can take up any residual in them."""

    index: int
    select: Select
    #: 1/(AᵀA) on the coordinates that this term answers for, and zero on the others.
    shares: Array


class Absorbers:
    """Which term takes up the residual in each coordinate. `free` are the coordinates that none does."""

    def __init__(self, form: Form, costly: bool = False) -> None:
        """Curved terms come first: moving their dual costs only its square."""
        self.members: list[Absorber] = []
        self.form = form
        uncovered = np.ones(form.size, dtype=bool)
        functions = [term.function for term in form.terms]
        order = sorted(range(len(functions)), key=lambda i: (not functions[i].smooth, not functions[i].full_domain))
        for index in order:
            function, select = functions[index], form.terms[index].operator.selection()
            if select is None or (is_costly(function) and not costly):
                continue
            if function.smooth and not function.separable and function.full_domain and not function.quadratic:
                continue  # Such a conjugate, like that of log_sum_exp, may have a flat domain.
            squares = select.column_squares()
            if function.quadratic and function.separable:
                curved = select.column_squares(1.0 * (function.curvature(np.zeros(function.size)) == 0)) == 0
                squares = squares * curved
            if (mine := uncovered & (squares > 0)).any():
                self.members.append(Absorber(index, select, mine / np.where(mine, squares, 1.0)))
                uncovered &= ~mine
        self.free = np.flatnonzero(uncovered)

    @cached_property
    def flats(self) -> Array:
        """Directions in which an absorbing term is constant, so that it cannot take up the residual along them."""
        found = [np.zeros((self.form.size, 0))]
        for member in self.members:
            lines = self.form.terms[member.index].function.lineality()
            if lines is not None and member.select.injective and lines.shape[1] <= FEW_COLUMNS:
                found.append(member.shares[:, None] * member.select.adjoint_many(lines))
        return np.hstack(found)

    def absorbed(self, dual: Dual) -> Dual:
        residual = dual.residual
        moved = dual.changed(self._moves(dual, residual))
        moved.residual = np.zeros(residual.size)
        moved.residual[self.free] = residual[self.free]
        return moved

    def feasible(self, dual: Dual) -> Dual:
        """A dual in the domain, whose residual is zero if that of `dual` is zero in the free coordinates."""
        return self.absorbed(dual).shrunk().projected

    def settled(self, dual: Dual, spared: Array) -> Dual:
        """Projected, after absorbing the residual in all coordinates but `spared`."""
        residual = dual.residual.copy()
        residual[spared] = 0.0
        return (dual.changed(self._moves(dual, residual)) if residual.any() else dual).projected

    def _moves(self, dual: Dual, residual: Array) -> dict[int, Array]:
        return {each.index: dual.ys[each.index] - each.select.apply(each.shares * residual) for each in self.members}


def zero_dual(primal: Primal) -> Dual:
    functions = enumerate(term.function for term in primal.form.terms)
    known = {index: 0.0 for index, f in functions if f.quadratic or f.is_gauge}
    return Dual(primal, [np.zeros(u.size) for u in primal.arguments], known, primal.form.linear).projected
