"""Penalties, one to a term, that follow the scale of the data: their shape over rows, first values and adaptation."""

import math
from collections.abc import Sequence

import numpy as np

from compose.arrays import Array, Weights, length
from compose.canonical.form import Form, Term

#: Rows are equilibrated only if their squared lengths differ by more than this, since it hides an operator's structure.
ROW_SPREAD = 100.0
#: No term's share of the system falls below the largest by more than this.
TERM_SPREAD = 1e6
#: How far a penalty may stray from its first value.
DRIFT = 1e24


def row_weights(term: Term) -> Weights:
    """Weights on a term's rows that even out their lengths, constant on the function's groups."""
    squares = term.function.pool(term.operator.row_squares())
    if not isinstance(squares, np.ndarray) or not (filled := squares[squares > 0]).size:
        return 1.0
    if filled.max() <= ROW_SPREAD * filled.min():
        return 1.0
    usual = typical(filled)
    return usual / np.where(squares > 0, squares, usual)


def bulk(term: Term, weights: Weights = 1.0) -> float:
    """The mean diagonal entry of Aᵀ diag(weights) A, over the columns that the term touches."""
    columns = int(np.count_nonzero(term.operator.support()))
    return float(np.sum(weights * term.operator.row_squares())) / max(columns, 1) or 1.0


def typical_entry(form: Form) -> float:
    """A guess at the size of the solution's entries, from the offsets, else the domains, else the operators."""
    gains = [math.sqrt(float(term.operator.row_squares().sum())) for term in form.terms]
    pairs = [(term, gain) for term, gain in zip(form.terms, gains, strict=True) if gain]
    pulls = [length(_pull(term)) / gain for term, gain in pairs]
    if any(pulls):
        return _geometric_mean(pulls)
    curved = [(term, gain) for term, gain in pairs if not (term.function.homogeneous or term.function.quadratic)]
    return _geometric_mean([_width(term) / gain for term, gain in curved]) or 1.0


def _pull(term: Term) -> Array:
    """How far the term's argument at the origin lies from where the term would like it."""
    shift = term.shift
    return shift - term.function.nearest(shift) if term.function.indicator else shift


def _width(term: Term) -> float:
    """The extent of a bounded constraint set; for anything else, the length of a vector of ones."""
    size = term.function.size
    if term.function.indicator:
        extent = length(term.function.nearest(1e30 * _wiggle(size)) - term.shift)
        return extent if extent < 1e12 else 0.0
    return math.sqrt(size)


def _wiggle(size: int) -> Array:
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
    forces = [secant * bulk(term) for secant, term in zip(secants, form.terms, strict=True) if secant]
    force = _geometric_mean([*forces, length(form.linear) / math.sqrt(max(form.size, 1)) / entry]) or 1.0
    pairs = zip(indices, weights, strict=True)
    return np.array([(secants[i] * bulk(form.terms[i]) or force) / bulk(form.terms[i], w) for i, w in pairs])


def _secant(term: Term, entry: float) -> float:
    """The ratio of slope to argument where the variables have entries of the given size; 0 if there is none."""
    function = term.function
    if function.indicator:
        return 0.0
    reach = entry * math.sqrt(float(term.operator.row_squares().mean()))
    if not reach or not (function.full_domain or function.homogeneous):
        return 0.0
    if not (function.homogeneous or math.isfinite(function.lipschitz)):
        reach = min(reach, 1.0)  # Farther out, an exponential says nothing of its slope near a solution.
    probe = function.nearest(reach * _wiggle(function.size))
    distance = reach * math.sqrt(function.size)
    # A norm's value gives its slope, and for a matrix costs far less than a subgradient.
    slope = function.value(probe) / distance if function.homogeneous else 0.0
    secant = (slope if slope > 0 else length(function.subgradient(probe))) / distance
    return secant if math.isfinite(secant) else 0.0


class AdaptivePenalties:
    """Moves each penalty towards a target, such as the distance its dual travelled over the distance its argument did.

    Reviews grow rarer as the run goes on, so the method has ever longer stretches with a fixed, proven step.
    """

    def __init__(self, first: Array, bulks: Array, price: float = 0.0, anchor: float = 0.0) -> None:
        """`price`: what a change costs, in iterations. `anchor`: the bulk of the system's terms with no penalty."""
        self.values = first
        self._first = first
        self._bulks = bulks
        self._price = price
        self._anchor = anchor
        self._next_review = 2

    def due(self, iteration: int) -> bool:
        if iteration < self._next_review:
            return False
        self._next_review = iteration + max(2, iteration // 3, min(int(self._price), iteration))
        return True

    def revise(self, targets: Array) -> bool:
        """Whether the penalties changed. A target of zero or infinity gives only a direction, and NaN nothing."""
        with np.errstate(divide="ignore"):
            wishes = np.nan_to_num(np.log(targets / self.values), nan=0.0, posinf=math.log(5), neginf=-math.log(5))
        new = self.values * np.exp(np.clip(wishes, -math.log(1e4), math.log(1e4)))
        new = np.clip(new, self._first / DRIFT, self._first * DRIFT)
        shares = new * self._bulks
        if self._anchor:
            shares = np.minimum(shares, self._anchor * TERM_SPREAD**2)
        new = np.maximum(shares, shares.max(initial=0.0) / TERM_SPREAD) / self._bulks
        worthwhile = 1.5 * (1 + min(self._price, 30.0) / 10)
        if np.abs(np.log(new / self.values)).max(initial=0.0) < math.log(worthwhile):
            return False
        self.values = new
        return True


def quotient(dual_travel: float, primal_travel: float) -> float:
    """Their ratio: infinite if only the dual moved, and NaN if neither did."""
    if primal_travel:
        return dual_travel / primal_travel
    return math.inf if dual_travel else math.nan


def typical(values: Weights) -> float:
    """One number to show for many positive ones: their geometric mean."""
    return math.exp(float(np.mean(np.log(values)))) if np.size(values) else 1.0
