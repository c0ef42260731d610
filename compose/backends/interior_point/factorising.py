"""What the methods that factorise a Newton system share: their refusals, their forecast, and their care for time."""

import math
from abc import abstractmethod
from functools import cached_property

from compose import budget
from compose.backends.base import Estimate, Method
from compose.backends.interior_point.forecast import Fill, Forecast


def too_large(estimate: Estimate) -> str | None:
    if budget.fits(estimate.memory):
        return None
    return f"Its factorisation would take about {estimate.memory / 1e9:.3g} GB, which does not fit in memory."


class FactorisingMethod(Method):
    conditioning = ("hermitian", "zeros", "recurrences", "levels")

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast.of(self.form, self.workspace)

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

    def require_start(self, extra_work: float = 0.0) -> None:
        """The set-up and two factorisations, for a starting point and for one step, come before the first iterate."""
        estimate = self.estimate()
        work = extra_work + estimate.setup + 2 * estimate.per_iteration
        budget.require(f"A factorisation by {self.name}", work, estimate.memory)
