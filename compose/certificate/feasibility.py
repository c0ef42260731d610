"""How large a point's violations are, each beside the scale of its own row.

Row i is aᵢᵀx + bᵢ, and vᵢ is its violation beyond rounding. The usual test is vᵢ ≤ tol·(|bᵢ| + |aᵢ|ᵀ1·max(1, ‖x‖∞)).
Each scale here is at most that, so the sizes that the data implies can only make the test stricter.
"""

from functools import cached_property

import numpy as np

from compose.arrays import Array, dot
from compose.atoms.sublinear import quotients
from compose.certificate.primal import Primal
from compose.certificate.tolerances import LEFTOVER, LEVERAGE, LOOSE_TOL, ROUNDING, SPREAD, STAND_IN
from compose.functions import Box, Function


class Feasibility:
    def __init__(self, primal: Primal) -> None:
        self.primal, self.sizes, self.form = primal, primal.sizes, primal.sizes.form

    @cached_property
    def error(self) -> float:
        """The least tol at which every row holds, also beside |aᵢ|ᵀmax(resolution, min(reach, 1/SPREAD))."""
        if not 0 < self.by_constants < 1 / SPREAD:
            return self.by_constants
        # An origin is far only in the user's own units: variables of ordinary size may have no slack, and need none.
        sizes = np.maximum(self.resolution, np.minimum(self.reach, 1 / SPREAD))
        return max(self.by_constants, *(self._error(index, self._terms(index, sizes)) for index in self._excesses))

    @cached_property
    def by_constants(self) -> float:
        """The largest vᵢ / min(|bᵢ| + |aᵢ|ᵀreach/SPREAD, LEVERAGE·|bᵢ|). The second scale applies only if bᵢ ≠ 0."""
        errors = [float(self.has_outgrown)]
        for index in self._excesses:
            constant = self._constant(index)
            scale = constant + self._terms(index, self.reach) / SPREAD
            errors.append(self._error(index, np.where(constant > 0, np.minimum(scale, LEVERAGE * constant), scale)))
        return max(errors)

    @cached_property
    def reach(self) -> Array:
        """|x| clipped to [low, SPREAD²·high], for the implied sizes. Without any constants, low is the mean of |x|."""
        (low, high), size = self.sizes.implied, np.abs(self.primal.x)
        floor = low if low.any() else ((size * self.sizes.columns).mean() or 1.0) / self.sizes.columns
        return np.minimum(np.maximum(size, np.minimum(floor, size.max(initial=1.0))), SPREAD**2 * high)

    @cached_property
    def resolution(self) -> Array:
        """The size of each variable without the part that an origin accounts for: |xⱼ|·min(1, SPREAD·Σᵢ wᵢⱼρᵢ).

        ρᵢ is the share of row i's terms that does not cancel, slack/(terms + slack), and wᵢⱼ is the share of xⱼ in
        those terms, scaled down where Σᵢ wᵢⱼ > 1. A variable near zero has its reach, up to the others' or 1.
        """
        size, shares = np.abs(self.primal.x), np.zeros(self.form.size)
        for index, (term, u) in enumerate(zip(self.form.terms, self.primal.arguments, strict=True)):
            terms = self.primal.magnitude(index)
            if (slack := _widest_slack(term.function, u, terms)).any():
                inverse = (slack > 0) / np.where(slack > 0, terms + slack, 1.0)
                parts = size * term.operator.adjoint_magnitude(inverse)
                shares += size * term.operator.adjoint_magnitude(slack * inverse**2) / np.maximum(parts, 1.0)
        found, is_small = np.maximum(size, self.reach) * np.minimum(SPREAD * shares, 1.0), SPREAD * size <= self.reach
        return np.where(is_small, np.minimum(self.reach, found.max(initial=1.0, where=~is_small)), found)

    @cached_property
    def has_outgrown(self) -> bool:
        """Whether a row's rounding exceeds SPREAD times the data's, and also its slack plus |bᵢ|/SPREAD.

        Once x is as large as a stand-in, |aᵢ|ᵀhigh stands for a bᵢ of zero, and SPREAD times its rounding is allowed.
        """
        for index, term in enumerate(self.form.terms):
            if term.function.full_domain:
                continue
            size, floor = np.abs(self.primal.x), SPREAD * self.sizes.rounding
            most, is_huge = ROUNDING * dot(self.sizes.by_term[index], size), size.max(initial=0.0) >= STAND_IN
            if most <= floor or not (is_huge or most > self.sizes.least_constants[index] / SPREAD):
                continue
            constant = self._constant(index)
            margin = np.where(constant > 0, constant / SPREAD, np.inf)
            if is_huge:  # A constant that only says where the origin is may be far larger than the row's margin.
                implied = self._terms(index, np.minimum(self.sizes.implied[1], size.max())) / SPREAD
                margin = np.minimum(margin, SPREAD * ROUNDING * np.maximum(constant, self.huge_bound))
                margin = np.where(constant > 0, margin, np.maximum(implied, SPREAD * ROUNDING * self.huge_bound))
            if (
                self.rounding(index) > np.maximum(_slack(term.function, self.primal.arguments[index]) + margin, floor)
            ).any():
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

    @property
    def is_coarse(self) -> bool:
        """Whether to look for a contradiction: some vᵢ > |aᵢ|ᵀmin(LOOSE_TOL, LEFTOVER·resolution), or x is huge."""
        units = LOOSE_TOL * (np.abs(self.primal.x).max(initial=0.0) < STAND_IN)
        pairs = self._excesses.items()
        return any((v > self._terms(index, np.minimum(units, LEFTOVER * self.resolution))).any() for index, v in pairs)

    def rounding(self, index: int) -> Array:
        """ROUNDING·(|aᵢ|ᵀ|x| + |bᵢ|). A projection spreads that of a cone's entries over all of them."""
        function, terms = self.form.terms[index].function, self.primal.magnitude(index)
        if function.separable:
            return ROUNDING * terms
        return ROUNDING * np.sqrt(function.pool(terms**2) * function.size / getattr(function, "rows", 1)) + 0 * terms

    @cached_property
    def _excesses(self) -> dict[int, Array]:
        """v, for the terms that have any."""
        found = {index: np.abs(each) - self.rounding(index) for index, each in self.primal.violations.items()}
        return {index: np.maximum(excess, 0.0) for index, excess in found.items() if not (excess <= 0).all()}

    def _constant(self, index: int) -> Array:
        """|bᵢ|, with the bound that the row is nearest to. The entries of a cone share their root mean square."""
        term, inside = self.form.terms[index], self.primal.arguments[index]
        is_cone = term.function.homogeneous or not term.function.indicator
        constant = np.abs(term.shift) if is_cone else np.abs(inside - term.shift)
        if not term.function.separable:
            constant = np.sqrt(term.function.pool(np.maximum(constant, np.abs(term.shift)) ** 2)) + 0 * constant
        return constant * (constant > self.sizes.negligible[index])

    def _terms(self, index: int, sizes: Array) -> Array:
        """|aᵢ|ᵀsizes. A small entry of a cone shares its violation, and adds the mean, up to SPREAD times its own."""
        function, own = self.form.terms[index].function, self.form.terms[index].operator.magnitude(sizes)
        if function.separable:
            return own
        return own + np.minimum(function.pool(own), np.where(own > 0, SPREAD * own, np.inf))

    def _error(self, index: int, scale: Array) -> float:
        excess = self._excesses[index]
        return float((excess / (scale + excess + 1e-300)).max())


def _slack(function: Function, u: Array) -> Array:
    """How far each row is from its nearer bound. That of a cone is not known."""
    return np.minimum(u - function.lower, function.upper - u) if isinstance(function, Box) else 0 * u


def _widest_slack(function: Function, u: Array, terms: Array) -> Array:
    """How far each row is from its bounds or its centre. A bound that may be a stand-in shows nothing."""
    if function.quadratic and not function.separable:  # Its null space may hold a far origin.
        return np.maximum(quotients(np.abs(function.gradient(u)), function.curvature(u)), np.minimum(np.abs(u), 1.0))
    if not isinstance(function, Box):
        return np.abs(u) * (function.full_domain | (np.abs(u) < STAND_IN))
    slacks = np.array([u - function.lower, function.upper - u])
    return np.where((slacks < STAND_IN) & (slacks <= SPREAD * terms), slacks, 0.0).max(axis=0)
