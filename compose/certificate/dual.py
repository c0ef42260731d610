"""Dual points, and the lower bounds that they prove.

For yᵢ in the domain of fᵢ* and r = linear + Σ Aᵢᵀyᵢ, every x has F(x) ≥ Σ (<yᵢ, offsetᵢ> - fᵢ*(yᵢ)) + <r, x>.
So the sum is a lower bound once r is zero, which here means zero to rounding in every coordinate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compose.arrays import Array, dot, length
from compose.canonical.form import Form, Term
from compose.canonical.rewrites.recentre import tilted
from compose.certificate.cancellation import own_sizes
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes
from compose.certificate.tolerances import RESOLUTION, ROUNDING, SPREAD, sum_rounding
from compose.functions import Function
from compose.operators import Select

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

    @property
    def offered(self) -> tuple[Array | None, ...]:
        """The duals as a `Point` holds them."""
        return tilted(self.ys, self.primal.slopes)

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

    @cached_property
    def term_sizes(self) -> float:
        return self.primal.term_sizes(self.ys)

    def complementarity(self) -> float:
        """Σ |fᵢ(uᵢ) + fᵢ*(yᵢ) - <yᵢ, uᵢ>|, the Fenchel-Young gaps of a projected dual."""
        terms = enumerate(zip(self.primal.values, self.primal.arguments, self.ys, strict=True))
        return sum(abs(value + self.conjugates[index] - dot(y, u)) for index, (value, u, y) in terms)

    @cached_property
    def _summands(self) -> list[Array]:
        terms = zip(self.form.terms, self.ys, self.primal.arguments, strict=True)
        return [term.function.dual_summands(y, u) for term, y, u in terms]

    def magnitude(self, columns: Array, with_data: bool = True) -> Array:
        """The size of the terms that the residual adds up, in these coordinates; or of those that take no pass."""
        total = np.abs(self.form.linear[columns])
        for term, y, select in zip(self.form.terms, self._summands, self.primal.sizes.selections, strict=True):
            if select is None and not with_data:
                continue
            operator, y = term.operator, own_sizes(term.function, y)
            if columns.size <= FEW_COLUMNS and operator.cost > max(1e5, 4 * columns.size * y.size):
                total += y @ abs(operator.columns(columns))
            else:
                total += operator.adjoint_magnitude(y)[columns]
        return total

    def noise(self, columns: Array) -> float:
        """The length of the residual's rounding in these coordinates, for columns of unit length."""
        return ROUNDING * length(self.magnitude(columns) / self.primal.sizes.columns[columns])

    @cached_property
    def rough_residual(self) -> float:
        """‖r‖ over about ‖|c| + Σ |Aᵢ|ᵀ|yᵢ|‖, for columns of unit length. It takes no pass over the data."""
        size = np.abs(self.form.linear)
        for lengths, y in zip(self.primal.sizes.by_term, self._summands, strict=True):
            size = size + lengths * (length(y) / math.sqrt(max(y.size, 1)))
        columns = self.primal.sizes.columns
        return length(self.residual / columns) / (length(size / columns) or 1.0)

    @cached_property
    def is_noisy(self) -> bool:
        """Whether quadratic forms can make the whole residual out of x's last digits. Then only a repair lessens it."""
        if not any(is_costly(term.function) for term in self.form.terms):
            return False
        noise = np.zeros(self.form.size)
        for index, (term, u) in enumerate(zip(self.form.terms, self.primal.arguments, strict=True)):
            if is_costly(term.function):
                sizes = (self.primal.plain or self.primal).magnitude(index)
                noise += term.operator.adjoint_magnitude(term.function.curvature(u) * sizes)
        return length(self.residual) < SPREAD * ROUNDING * length(noise)

    @cached_property
    def is_feasible(self) -> bool:
        """Whether the residual is zero to rounding in every coordinate."""
        left = np.flatnonzero(self.residual)
        # Multipliers can grow without limit, and their rounding must not swallow a cost: that could hide a ray.
        if self.primal.sizes.has_linear and not all(term.function.full_domain for term in self.form.terms):
            costs = np.abs(self.form.linear[left])
            if ((costs > 0) & (np.abs(self.residual[left]) > RESOLUTION * costs)).any():
                return False
        rounding = sum_rounding(sum(y.size for y in self.ys))
        # A row's share of a column's length is at least 1/√rows, so the rough measure can refuse without a pass.
        if left.size > FEW_COLUMNS and self.rough_residual > rounding**2 / ROUNDING:
            return False
        if left.size > FEW_COLUMNS:
            left = left[~(np.abs(self.residual[left]) <= rounding * self.magnitude(left, with_data=False))]
        return not left.size or bool((np.abs(self.residual[left]) <= rounding * self.magnitude(left)).all())

    def value(self) -> float:
        """The Lagrangian of a projected dual at x. If the dual is feasible, it is that at every x, and a bound."""
        primal = self.primal
        total = dot(self.form.linear, primal.local) - sum(self.conjugates.values())
        total += sum(dot(y, u) for y, u in zip(self.ys, primal.arguments, strict=True))
        violation_cost = sum(dot(self.ys[index], violation) for index, violation in primal.violations.items())
        # Around x, violations are resolved below the rounding of the data, where they prove nothing.
        return total + (min(violation_cost, 0.0) if primal.plain else violation_cost)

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

    def __init__(self, sizes: Sizes, costly: bool = False) -> None:
        """Curved terms come first: moving their dual costs only its square."""
        self.members: list[Absorber] = []
        self.form = form = sizes.form
        uncovered = np.ones(form.size, dtype=bool)
        functions = [term.function for term in form.terms]
        order = sorted(range(len(functions)), key=lambda i: (not functions[i].smooth, not functions[i].full_domain))
        for index in order:
            function, select = functions[index], sizes.selections[index]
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
        if self.form.size <= FEW_COLUMNS and self.form.linear.any():
            # A dual far above a faint cost would leave its rounding in it, so the move is made twice.
            dual = dual.changed(self._moves(dual, dual.residual))
        residual = dual.residual
        moved = dual.changed(self._moves(dual, residual))
        moved.residual = np.zeros(residual.size)
        moved.residual[self.free] = residual[self.free]
        return moved

    def feasible(self, dual: Dual) -> Dual:
        """A dual in the domain, whose residual is zero if that of `dual` is zero in the free coordinates."""
        return self.absorbed(dual.projected if self._projects_first else dual).shrunk().projected

    @cached_property
    def _projects_first(self) -> bool:
        """Squares can take up any residual, also what is left when the dual of a curved set is projected."""
        functions = [term.function for term in self.form.terms]
        are_squares = all(functions[member.index].quadratic for member in self.members)
        return are_squares and not self.free.size and any(f.indicator and not f.separable for f in functions)

    def smoothed(self, dual: Dual, harmless: float) -> Dual:
        """Without the residual that a stiff quadratic form makes of x's last digits, if that costs the bound too much.

        The form's dual becomes its gradient after a Newton step on it and on the squares that absorb.
        """
        terms, primal = self.form.terms, dual.primal
        for index, select in enumerate(primal.sizes.selections):
            if not is_costly(function := terms[index].function) or select is None or not select.injective:
                continue
            bends = np.zeros(self.form.size)
            for member in self.members:
                if (other := terms[member.index].function).quadratic and other.separable:
                    bends += member.select.column_squares(other.curvature(primal.arguments[member.index]))
            bend, u = float(np.mean(bends[select.key] / select.weights**2)), primal.arguments[index]
            residual = dual.residual[select.key] / select.weights
            if 0 < 2 * bend * harmless < length(residual) ** 2 and dual.is_noisy:
                y, conjugate = function.moved_dual(u, function.prox(-residual / bend, 1 / bend))
                dual = dual.changed({index: y}, {index: conjugate})
        return dual

    def settled(self, dual: Dual, spared: Array) -> Dual:
        """Projected, after absorbing the residual in all coordinates but `spared`."""
        residual = dual.residual.copy()
        residual[spared] = 0.0
        return (dual.changed(self._moves(dual, residual)) if residual.any() else dual).projected

    def _moves(self, dual: Dual, residual: Array) -> dict[int, Array]:
        return {each.index: dual.ys[each.index] - each.select.apply(each.shares * residual) for each in self.members}


def _conjugate_at_zero(term: Term) -> float:
    """f*(0) = -inf f, which is infinite if f is not bounded below."""
    function = term.function
    if function.quadratic or function.is_gauge:
        return 0.0
    y, conjugate = function.dual_point(np.zeros(function.size), function.nearest(term.shift))
    return math.inf if y.any() else conjugate


def sum_of_minima(form: Form) -> float:
    return -sum(map(_conjugate_at_zero, form.terms))


def zero_dual(primal: Primal) -> Dual:
    """The dual point y = 0, whose residual is the linear cost."""
    return Dual(primal, [np.zeros(u.size) for u in primal.arguments], {}, primal.form.linear)
