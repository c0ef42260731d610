"""The solve of one form in memory, by the ordinary planner and loop."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.backends.base import Options
from compose.budget import Budget
from compose.canonical.form import Form, Point
from compose.canonical.rewrites import REGROUPING, Rewritten
from compose.certificate import Certificate, Effort, descent_ray
from compose.certificate.optimality import OPTIONAL_SHARE
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes
from compose.certificate.tolerances import ROUNDING
from compose.errors import PlanningError
from compose.planner import Choice, Decision
from compose.planner.choice import NOTICEABLE_SECONDS, SPLITTING_PENALTY
from compose.planner.registry import DEPENDABLE, INTERIOR, QUICK
from compose.report.outcome import Ending, Outcome
from compose.solve.attempts import solve_form
from compose.solve.run import CHEAP_WORK

#: A solve in memory aims at this share of `tol`, or less.
INNER_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    form: Form
    regrouped: Rewritten
    outcome: Outcome
    tol: float
    #: The forecast of the solve's work.
    work: float

    @cached_property
    def lower_bound(self) -> float:
        """Passes cost far more than this solve, so a proof that it passed over is worth as much work again."""
        if self.outcome.status != "optimal" or math.isfinite(self.outcome.lower_bound):
            return self.outcome.lower_bound
        found, effort = self.outcome.found, Effort(self.tol, (self.work + CHEAP_WORK) / OPTIONAL_SHARE)
        bound = Certificate(self.regrouped.form, self.tol).verify(found.point, effort).bound
        return min(float(bound.value), found.objective) if bound else -math.inf

    @property
    def point(self) -> Point:
        return self.regrouped.restore(self.outcome.found.point)

    @property
    def runs_away(self) -> bool:
        return (
            self.outcome.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED, Ending.DIVERGED)
            or not self.outcome.found.primal.is_finite
        )

    def shares_ray_with(self, form: Form) -> bool:
        """Whether it has a ray which, just as it is, is one of this form too."""
        if (ray := self.outcome.ray) is None:
            return False
        proven = descent_ray(Primal(Sizes(form), self.outcome.found.primal.x), ray.x, 0.0)
        return proven is not None and np.allclose(proven, ray.x / np.abs(ray.x).max(), rtol=ROUNDING, atol=0.0)


def choice_for(form: Form, method: Any, tol: float) -> Choice:
    """A sample crowds its rows at their kinks, which slows a splitting method far beyond its forecast."""
    options = Options(tol, repeated=True)
    choice = Choice(form, method, options)
    if method != "auto" or type(choice.chosen.method) in (*DEPENDABLE, *QUICK):
        return choice
    with suppress(PlanningError):
        other = Choice(form, [each.name for each in INTERIOR], options).chosen
        if other.cost.expected <= SPLITTING_PENALTY * max(choice.chosen.cost.expected, NOTICEABLE_SECONDS):
            return Choice(
                form, method, options, Decision(other.name, "its cost hardly depends on the rows that are drawn")
            )
    return choice


def solve(form: Form, start: Array, tol: float, method: Any, budget: Budget) -> Solution:
    regrouped = Rewritten(form).then(*REGROUPING)
    choice = choice_for(regrouped.form, method, tol)
    outcome = solve_form(choice, Point(start, regrouped.form.origin().duals), budget.share(None)).completed()
    return Solution(form, regrouped, outcome, tol, choice.prepared.estimate.total)
