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
        # The fill itself is traced only where neither bound on it settles the matter.
        if fits(self.estimate_with(self.forecast.most_fill).memory):
            return None
        if fits(needed := self.least_estimate().memory) and fits(needed := self.estimate().memory):
            return None
        return f"Its factorisation would take about {needed / 1e9:.3g} GB, which does not fit in memory."

    def out_of_time(self, budget: Budget) -> str | None:
        """A factorisation cannot be interrupted, so none is begun that would overrun the deadline. This says so."""
        seconds = self.estimate().per_iteration * SECONDS_PER_UNIT
        if seconds <= max(BRIEF_SECONDS, budget.deadline - time.perf_counter()):
            return None
        return f"{self.name} began no further factorisation: one takes about {seconds:.2g} s, more than time_limit left"
