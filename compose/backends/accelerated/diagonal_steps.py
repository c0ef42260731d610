"""Diagonal preconditioning of a primal-dual method (after Pock and Chambolle, 2011), adapted during the run."""

from functools import cached_property

import numpy as np

from compose.arrays import Array, Weights, length
from compose.backends.accelerated.anderson import Anderson
from compose.backends.accelerated.penalties import AdaptivePenalties, first_penalties, quotient
from compose.backends.splits.equilibration import row_weights, weighted_rows
from compose.backends.splits.primal_dual import Saddle
from compose.canonical.form import Term

#: A primal and a dual vector.
Pair = tuple[Array, Array]

#: The curvature assumed of h comes down once it is this many times the most that was met, to twice that.
TOO_CAUTIOUS = 3.0
#: The most that it falls in one review, since the steps in between may have seen only flat directions.
MOST_FALL = 100.0


class DiagonalSteps:
    """Dual steps Σ, one scale to a term, and primal steps T with 1/T ⪰ MᵀΣM + (the curvature of h), for one run.

    They adapt to the iterates, which Anderson acceleration extrapolates in their metric.
    """

    def __init__(self, saddle: Saddle, start: Pair, memory: int, margin: float = 1.0, adapts: bool = True) -> None:
        """`margin` multiplies MᵀΣM."""
        self._saddle, self._margin, self._adapts, self._anderson = saddle, margin, adapts, Anderson(memory)
        terms = saddle.split.terms
        self._weights = [row_weights(term) for term in terms]
        self._bounds = [self._bound(term, weights) for term, weights in zip(terms, self._weights, strict=True)]
        form, indices = saddle.form, saddle.split.indices
        gram_scales = np.array([float(bound.max(initial=0.0)) or 1.0 for bound in self._bounds])
        self._penalties = AdaptivePenalties(first_penalties(form, indices, self._weights), gram_scales)
        self._reviewed = start
        #: What multiplies the curvature of h; and the largest multiple that a step has met since the last review.
        self.curvature_factor, self.steepest = 1.0, 0.0
        self.restart()

    def _bound(self, term: Term, weights: Weights) -> Array:
        """A diagonal that lies above Aᵀ diag(weights) A, constant on the groups of the primal prox."""
        operator, weights = (
            (weighted_rows(term.operator, weights), 1.0) if np.ndim(weights) else (term.operator, weights)
        )
        exact = operator.selection() is not None
        bound = weights * (operator.column_squares() if exact else operator.norm**2 * operator.support())
        for prox_term, select in zip(self._saddle.primal.terms, self._saddle.primal.selections, strict=True):
            if not prox_term.function.separable:
                bound[select.key] = bound[select.key].max()
        return bound

    @cached_property
    def curvature(self) -> Array:
        """A diagonal above the Hessian of h, taking 1 for the curvature of a function that has no bound."""
        total = np.zeros(self._saddle.form.size)
        for term in self._saddle.smooth.terms:
            bound = term.function.curvature_bound
            total += self._bound(term, bound if np.isfinite(bound).all() and np.ptp(bound) else _scalar(bound))
        return total

    @cached_property
    def _idle(self) -> float:
        """The inverse step for coordinates that only g or the linear term touches."""
        form = self._saddle.form
        guesses = first_penalties(form, self._saddle.primal.indices, [1.0] * len(self._saddle.primal.terms))
        return float(guesses.min()) if guesses.size else 1.0

    def restart(self) -> None:
        """Set T, `primal`, and Σ, `dual`, each to one number if that will do, and forget the iterates so far."""
        values, saddle = self._penalties.values, self._saddle
        total = self.curvature_factor * self.curvature
        for value, bound in zip(values, self._bounds, strict=True):
            total += self._margin * value * bound
        if not total.all():
            total[total == 0] = self._idle
        self.primal: Weights = 1 / float(total[0]) if total.size and not np.ptp(total) else 1 / total
        self.dual, self.steepest = saddle.split.spread(values, self._weights), 0.0
        self._anderson.reset()
        both = np.broadcast_to(self.primal, saddle.form.size), np.broadcast_to(self.dual, saddle.split.size)
        self._roots = np.sqrt(np.concatenate(both))

    def review(self, iteration: int, pair: Pair) -> bool:
        """Whether the steps changed. They move half-way to those under which the way to `pair` would be shortest."""
        if not self._adapts or self._anderson.rejected or not self._penalties.due(iteration):
            return False
        (x, y), (old_x, old_y), self._reviewed = pair, self._reviewed, pair
        ratios = [
            quotient(length((y[rows] - old_y[rows]) / np.sqrt(weights)), length(np.sqrt(bound) * (x - old_x)))
            for rows, weights, bound in zip(self._saddle.split.slices, self._weights, self._bounds, strict=True)
        ]
        changed = self._penalties.revise(np.sqrt(np.array(ratios) * self._penalties.values))
        if 0 < TOO_CAUTIOUS * self.steepest < self.curvature_factor:
            self.curvature_factor, changed = max(2 * self.steepest, self.curvature_factor / MOST_FALL), True
        self.steepest = 0.0
        if changed:
            self.restart()
        return changed

    def extrapolated(self, old: Pair, new: Pair) -> Pair:
        """The pair from which to go on, if the method maps `old` to `new`."""
        if not self._anderson.memory:
            return new
        mixed = self._roots * self._anderson.step(np.concatenate(old) / self._roots, np.concatenate(new) / self._roots)
        return mixed[: new[0].size], mixed[new[0].size :]


def _scalar(bound: Weights) -> float:
    largest = float(np.max(bound))
    return largest if np.isfinite(largest) else 1.0
