"""How large a point's violations are, each beside the scale of its own row."""

from functools import cached_property

import numpy as np

from compose.arrays import Array, dot
from compose.canonical.rewrites.recentre import STAND_IN
from compose.certificate.primal import Primal
from compose.certificate.tolerances import LEFTOVER, LOOSE_TOL, RESOLUTION, ROUNDING, SPREAD
from compose.functions import Box, Function

#: The most that a row's scale may exceed its own constant: at the default tol, the constant is met to RESOLUTION.
LEVERAGE = RESOLUTION / 1e-6


class Feasibility:
    """The relative violations vᵢ/scaleᵢ of the rows aᵢᵀx + bᵢ, where vᵢ is the violation beyond rounding."""

    def __init__(self, primal: Primal) -> None:
        self.primal, self.sizes, self.form = primal, primal.sizes, primal.sizes.form

    @cached_property
    def by_constants(self) -> float:
        """The largest, with scaleᵢ = min(|bᵢ| + |aᵢ|ᵀreach/SPREAD, LEVERAGE·|bᵢ|); the second only if bᵢ ≠ 0."""
        violated = (self._error(index, self._scale(index)) for index in self._excesses)
        return 1.0 if self.has_outgrown else max(violated, default=0.0)

    @cached_property
    def has_outgrown(self) -> bool:
        """Whether some row's rounding, ROUNDING·|aᵢ|ᵀ|x|, exceeds its slack + |bᵢ|/SPREAD and the data's rounding."""
        sizes, primal = self.sizes, self.primal
        for index, term in enumerate(self.form.terms):
            if term.function.full_domain:
                continue
            size = np.abs(primal.x)
            most, is_huge = ROUNDING * dot(sizes.by_term[index], size), size.max(initial=0.0) >= STAND_IN
            if most <= SPREAD * sizes.rounding or not (is_huge or most > sizes.least_constants[index] / SPREAD):
                continue
            constant, slack = self._constant(index), _slack(term.function, primal.arguments[index])
            harmless = constant / SPREAD
            if is_huge:  # A constant that only says where the origin is may be far larger than the row's margin.
                harmless = np.minimum(harmless, SPREAD * ROUNDING * np.maximum(constant, self.huge_bound))
            if ((constant > 0) & (self.rounding(index) > np.maximum(slack + harmless, SPREAD * sizes.rounding))).any():
                return True
        return False

    @cached_property
    def huge_bound(self) -> float:
        """The largest stand-in for infinity that x has reached, which is then data after all; or zero."""
        found = 0.0
        for index, largest in self.sizes.largest_bounds.items():
            if largest >= STAND_IN:
                size, slack = np.abs(u := self.primal.arguments[index]), _slack(self.form.terms[index].function, u)
                found = max(found, float(size.max(initial=0.0, where=(size >= STAND_IN) & (slack <= LOOSE_TOL * size))))
        return found

    @cached_property
    def error(self) -> float:
        """The least tol at which every row holds."""
        if not 0 < self.by_constants < 1 / SPREAD:
            return self.by_constants
        return max(self.by_constants, *(self._error(index, self._slack_scale(index)) for index in self._excesses))

    def _slack_scale(self, index: int) -> Array:
        """A second scale, which does not grow with the distance from the origin: |aᵢ|ᵀmax(resolution, 1/SPREAD).

        The terms of variables near zero are reduced by the ratio of the other terms at their resolution to those at x.
        """
        # An origin is far only in the user's own units: variables of ordinary size may have no slack, and need none.
        term, least = self.form.terms[index], np.minimum(self.reach, 1 / SPREAD)
        sizes, magnitude = np.maximum(self.resolution, least), term.operator.magnitude
        if not (is_small := self._is_small & (least < sizes)).any():
            return self._row_sizes(index, sizes)
        others, whole = magnitude(sizes * ~is_small), magnitude(np.maximum(np.abs(self.primal.x), sizes) * ~is_small)
        shares = np.divide(others, whole, out=np.ones(whole.size), where=whole > 0)
        small = np.maximum(shares * magnitude(sizes * is_small), magnitude(least * is_small))
        return _shared(term.function, others + small)

    @property
    def is_far(self) -> bool:
        """Whether the rows look met only because the origin is far away."""
        return self.error > SPREAD * self.by_constants and self.by_constants < LOOSE_TOL

    @property
    def is_coarse(self) -> bool:
        """Whether some row holds only by its large terms. That decides only whether a contradiction is looked for.

        The signs are a violation that is visible in the user's units or beside the variables' resolution, and
        any violation among variables as large as timestamps.
        """
        if not self._excesses:
            return False
        units = LOOSE_TOL * (np.abs(self.primal.x).max(initial=0.0) < STAND_IN)
        visible = np.minimum(units, LEFTOVER * self.resolution)
        return any((excess > self._row_sizes(index, visible)).any() for index, excess in self._excesses.items())

    @cached_property
    def reach(self) -> Array:
        """clip(|x|, low, SPREAD²·high), for the implied sizes. Without any constants, low is the mean of |x|."""
        (low, high), size = self.sizes.implied, np.abs(self.primal.x)
        floor = low if low.any() else ((size * self.sizes.columns).mean() or 1.0) / self.sizes.columns
        return np.minimum(np.maximum(size, floor), SPREAD**2 * high)

    @cached_property
    def resolution(self) -> Array:
        """The size of each variable without the part that an origin accounts for: |xⱼ|·min(1, SPREAD·Σᵢ wᵢⱼρᵢ).

        ρᵢ is the share of row i's terms that does not cancel, slack/(terms + slack), and wᵢⱼ is the share of xⱼ in
        those terms. Where a variable's shares add up to more than 1, they are scaled to add up to 1.
        """
        size, uncancelled = np.abs(self.primal.x), np.zeros(self.form.size)
        for index, (term, u) in enumerate(zip(self.form.terms, self.primal.arguments, strict=True)):
            terms = self.primal.magnitude(index)
            slack = _widest_slack(term.function, u, terms)
            if slack.any():
                inverse = (slack > 0) / np.where(slack > 0, terms + slack, 1.0)
                parts = size * term.operator.adjoint_magnitude(inverse)
                uncancelled += term.operator.adjoint_magnitude(slack * inverse**2) / np.maximum(parts, 1.0)
        return np.where(self._is_small, self.reach, np.maximum(size, self.reach) * _share(uncancelled * size))

    @cached_property
    def _is_small(self) -> Array:
        return SPREAD * np.abs(self.primal.x) <= self.reach

    def confirmed(self, sizes: Array) -> Array:
        """min(sizes, max(|x|, 1)), since a large offset implies huge sizes even where an intercept cancels it."""
        return np.minimum(sizes, np.maximum(np.abs(self.primal.x), 1.0))

    def _constant(self, index: int) -> Array:
        term, inside = self.form.terms[index], self.primal.arguments[index]
        constant = np.abs(term.shift) if term.function.homogeneous else np.abs(inside - term.shift)
        if not term.function.separable:
            constant = np.sqrt(term.function.pool(np.maximum(constant, np.abs(term.shift)) ** 2)) + 0 * constant
        return constant * (constant > self.sizes.negligible[index])

    def _row_sizes(self, index: int, sizes: Array) -> Array:
        return _shared(self.form.terms[index].function, self.form.terms[index].operator.magnitude(sizes))

    def _scale(self, index: int) -> Array:
        constant = self._constant(index)
        scale = constant + self._row_sizes(index, self.reach) / SPREAD
        return np.where(constant > 0, np.minimum(scale, LEVERAGE * constant), scale)

    def rounding(self, index: int) -> Array:
        function, terms = self.form.terms[index].function, self.primal.magnitude(index)
        if function.separable:
            return ROUNDING * terms
        # A projection spreads the rounding of a cone's entries over all of them.
        return ROUNDING * np.sqrt(function.pool(terms**2) * function.size / getattr(function, "rows", 1)) + 0 * terms

    @cached_property
    def _excesses(self) -> dict[int, Array]:
        """The violations beyond rounding, for the terms that have any."""
        found = {index: np.abs(each) - self.rounding(index) for index, each in self.primal.violations.items()}
        return {index: np.maximum(excess, 0.0) for index, excess in found.items() if not (excess <= 0).all()}

    def _error(self, index: int, scale: Array) -> float:
        excess = self._excesses[index]
        return float((excess / (scale + excess + 1e-300)).max())


def _share(uncancelled: Array) -> Array:
    return np.minimum(SPREAD * uncancelled, 1.0)


def _slack(function: Function, u: Array) -> Array:
    """How far each row is from its nearer bound. That of a cone is not known."""
    return np.minimum(u - function.lower, function.upper - u) if isinstance(function, Box) else 0 * u


def _widest_slack(function: Function, u: Array, terms: Array) -> Array:
    """How far each row is from its bounds or its centre. A bound that may be a stand-in shows nothing."""
    if not isinstance(function, Box):
        return np.abs(u) * (function.full_domain | (np.abs(u) < STAND_IN))
    slacks = np.array([u - function.lower, function.upper - u])
    return np.where((slacks < STAND_IN) & (slacks <= SPREAD * terms), slacks, 0.0).max(axis=0)


def _shared(function: Function, sizes: Array) -> Array:
    """The entries of a cone share their violation, so a small one borrows from the geometric mean of the others."""
    if function.separable:
        return sizes
    has = sizes > 0
    counts, logarithms = np.asarray(function.pool(1.0 * has)), function.pool(np.log(np.where(has, sizes, 1.0)))
    mean = np.exp(logarithms / np.maximum(counts, 1e-300)) * (counts > 0)
    return sizes + np.where(has, np.minimum(mean, SPREAD * sizes), mean)
