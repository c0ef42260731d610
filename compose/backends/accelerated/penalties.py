"""Penalties, one to a term, that follow the scale of the data: their first values and their adaptation."""

import math
from collections.abc import Sequence

import numpy as np

from compose.arrays import Array, Weights, length
from compose.backends.splits.equilibration import gram_scale
from compose.canonical.form import Form, Term

#: No term's share of the system falls below the largest by more than this.
TERM_SPREAD = 1e6
#: How far a penalty may stray from its first value.
DRIFT = 1e24
#: The factor by which a penalty moves if its target gives only a direction, and the most in any one review.
BLIND_CHANGE, MOST_CHANGE = 5.0, 1e4
#: A smaller change does not repay the loss of the extrapolation's history. A costly one must be up to 4 times this.
LEAST_CHANGE = 1.5
#: A set is taken as unbounded if the projection of a point this far away lies beyond the second distance.
FAR_AWAY, UNBOUNDED = 1e30, 1e12
#: The wait for the next review is the run so far divided by this, so reviews grow rarer geometrically.
REVIEW_DIVISOR = 3
#: The price of a change, in iterations, from which it counts as costly.
COSTLY = 30.0


def typical_entry(form: Form) -> float:
    """A guess at the size of the solution's entries, from the offsets, else the domains, else the operators."""
    gains = [math.sqrt(float(term.operator.column_squares().sum())) for term in form.terms]
    pairs = [(term, gain) for term, gain in zip(form.terms, gains, strict=True) if gain]
    pulls = [length(_distance_at_origin(term)) / gain for term, gain in pairs]
    if any(pulls):
        return _geometric_mean(pulls)
    curved = [(term, gain) for term, gain in pairs if not (term.function.homogeneous or term.function.quadratic)]
    return _geometric_mean([_width(term) / gain for term, gain in curved]) or 1.0


def _distance_at_origin(term: Term) -> Array:
    """How far the term's argument at the origin lies from where the term would like it."""
    shift = term.shift
    return shift - term.function.nearest(shift) if term.function.indicator else shift


def _width(term: Term) -> float:
    """The extent of a bounded constraint set; for anything else, the length of a vector of ones."""
    size = term.function.size
    if term.function.indicator:
        extent = length(term.function.nearest(FAR_AWAY * _probe(size)) - term.shift)
        return extent if extent < UNBOUNDED else 0.0
    return math.sqrt(size)


def _probe(size: int) -> Array:
    """A fixed vector with entries near one in size and no structure."""
    return np.resize(np.sqrt(2) * np.cos(np.arange(1.0, min(size, 1009) + 1) ** 2), size)


def _geometric_mean(values: Sequence[float]) -> float:
    logs = [math.log(value) for value in values if 0 < value < math.inf]
    return math.exp(sum(logs) / len(logs)) if logs else 0.0


def first_penalties(form: Form, indices: Sequence[int], weights: Sequence[Weights]) -> Array:
    """For each term listed, a guess at the size of its dual over the size of its argument."""
    entry = typical_entry(form)
    secants = [_secant(term, entry) for term in form.terms]
    # A constraint has no slope of its own: its dual must match the force of everything else.
    forces = [secant * gram_scale(term) for secant, term in zip(secants, form.terms, strict=True) if secant]
    force = _geometric_mean([*forces, length(form.linear) / math.sqrt(max(form.size, 1)) / entry]) or 1.0
    pairs = zip(indices, weights, strict=True)
    return np.array(
        [(secants[i] * gram_scale(form.terms[i]) or force) / gram_scale(form.terms[i], w) for i, w in pairs]
    )


def _secant(term: Term, entry: float) -> float:
    """The ratio of slope to argument where the variables have entries of the given size; 0 if there is none."""
    function = term.function
    if function.indicator:
        return 0.0
    reach = entry * math.sqrt(float(term.operator.column_squares().sum()) / max(function.size, 1))
    if not reach or not (function.full_domain or function.homogeneous):
        return 0.0
    if not (function.homogeneous or math.isfinite(function.lipschitz)):
        reach = min(reach, 1.0)  # Farther out, an exponential says nothing of its slope near a solution.
    probe = function.nearest(reach * _probe(function.size))
    distance = reach * math.sqrt(function.size)
    # A norm's value gives its slope, and for a matrix costs far less than a subgradient.
    slope = function.value(probe) / distance if function.homogeneous else 0.0
    secant = (slope if slope > 0 else length(function.subgradient(probe))) / distance
    return secant if math.isfinite(secant) else 0.0


class AdaptivePenalties:
    """Moves each penalty towards a target, such as the distance its dual travelled over the distance its argument did.

    Reviews grow rarer as the run goes on, so the method has ever longer stretches with a fixed, proven step.
    """

    def __init__(self, first: Array, gram_scales: Array, price: float = 0.0, anchor: float = 0.0) -> None:
        """`price`: what a change costs, in iterations. `anchor`: the `gram_scale` of the terms with no penalty."""
        self.values = first
        self._first = first
        self._gram_scales = gram_scales
        self._price = price
        self._anchor = anchor
        self._next_review = 2

    def due(self, iteration: int) -> bool:
        if iteration < self._next_review:
            return False
        self._next_review = iteration + max(2, iteration // REVIEW_DIVISOR, min(int(self._price), iteration))
        return True

    def revise(self, targets: Array) -> bool:
        """Whether the penalties changed. A target of zero or infinity gives only a direction, and NaN nothing."""
        wishes = np.nan_to_num(targets / self.values, nan=1.0, posinf=BLIND_CHANGE)
        new = self.values * np.clip(np.where(wishes > 0, wishes, 1 / BLIND_CHANGE), 1 / MOST_CHANGE, MOST_CHANGE)
        new = np.clip(new, self._first / DRIFT, self._first * DRIFT)
        shares = new * self._gram_scales
        if self._anchor:
            shares = np.minimum(shares, self._anchor * TERM_SPREAD**2)
        new = np.maximum(shares, shares.max(initial=0.0) / TERM_SPREAD) / self._gram_scales
        worthwhile = LEAST_CHANGE * (1 + 3 * min(self._price / COSTLY, 1.0))
        if np.abs(np.log(new / self.values)).max(initial=0.0) < math.log(worthwhile):
            return False
        self.values = new
        return True


def quotient(dual_travel: float, primal_travel: float) -> float:
    """Their ratio: infinite if only the dual moved, and NaN if neither did."""
    if primal_travel:
        return dual_travel / primal_travel
    return math.inf if dual_travel else math.nan
