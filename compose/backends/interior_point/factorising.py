"""What the methods that factorise a Newton system share: their refusals, their forecast, and their care for time."""

import math
import time
from abc import abstractmethod
from functools import cached_property

from compose.backends.base import SECONDS_PER_UNIT, Budget, Estimate, Method
from compose.backends.interior_point.forecast import Fill, Forecast
from compose.operators.solves.base import fits

#: A step that is forecast to be shorter than this is begun whatever time is left.
BRIEF_SECONDS = 0.2


def too_large(estimate: Estimate) -> str | None:
    if fits(estimate.memory):
        return None
    return f"Its factorisation would take about {estimate.memory / 1e9:.3g} GB, which does not fit in memory."


class FactorisingMethod(Method):
    conditioning = ("zeros", "recurrences", "levels")

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast.of(self.form, self.options)

    @abstractmethod
    def estimate_with(self, fill: Fill) -> Estimate: ...

    @cached_property
    def _estimate(self) -> Estimate:
        return self.estimate_with(self.forecast.fill)

    def estimate(self) -> Estimate:
        return self._estimate

    def least_estimate(self) -> Estimate:
        return self.estimate_with(self.forecast.least_fill)

    def refusal(self) -> str | None:
        for term in self.form.terms:
            if term.operator.entries == math.inf:
                return f"It needs the entries of every map, and {term.operator.describe()} is known only by its action."
        # Tracing the fill is left to the planner, which does it only for a method that could win.
        return too_large(self.least_estimate())

    def obstacle(self, budget: Budget) -> str | None:
        """Why the next factorisation is not begun. It cannot be interrupted, so it must fit the deadline too."""
        if not fits(needed := self.estimate().memory):
            return f"{self.name} stood aside: its factorisation would take about {needed / 1e9:.3g} GB"
        seconds = self.estimate().per_iteration * SECONDS_PER_UNIT
        if seconds <= max(BRIEF_SECONDS, budget.deadline - time.perf_counter()):
            return None
        return f"{self.name} began no further factorisation: one takes about {seconds:.2g} s, more than time_limit left"
