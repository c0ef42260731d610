"""The solve of one form in memory, by the ordinary planner and driver."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.backends.base import Options
from compose.canonical.form import Form, Point
from compose.canonical.rewrites import REGROUPING, Rewritten
from compose.certificate import Certificate, descent_ray
from compose.certificate.optimality import OPTIONAL_SHARE
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes
from compose.certificate.tolerances import ROUNDING
from compose.driver.outcome import Limits, Outcome
from compose.driver.run import CHEAP_WORK, Driver
from compose.errors import PlanningError
from compose.planner import Choice, Decision
from compose.planner.choice import NOTICEABLE_SECONDS, SPLITTING_DOUBT
from compose.planner.registry import DEPENDABLE, INTERIOR, QUICK

#: A solve in memory aims at this share of `tol`, or less.
INNER_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    form: Form
    regrouped: Rewritten
    outcome: Outcome
    certificate: Certificate
    #: The forecast of the solve's work.
    work: float

    @cached_property
    def lower_bound(self) -> float:
        """Passes cost far more than this solve, so a proof that it passed over is worth as much work again."""
        if self.outcome.ending != "optimal" or math.isfinite(self.outcome.lower_bound):
            return self.outcome.lower_bound
        self.certificate.renew()
        self.certificate.assess(
            self.outcome.found.point, self.certificate.tol, (self.work + CHEAP_WORK) / OPTIONAL_SHARE
        )
        return min(self.certificate.bound, self.outcome.found.objective)

    @property
    def point(self) -> Point:
        return self.regrouped.restore(self.outcome.found.point)

    @property
    def runs_away(self) -> bool:
        return self.outcome.ending in ("unbounded", "diverged") or not self.outcome.found.primal.is_finite

    def shares_ray_with(self, form: Form) -> bool:
        """Whether it has a ray which, just as it is, is one of this form too."""
        if (ray := self.outcome.ray) is None:
            return False
        proven = descent_ray(Primal(Sizes(form), self.outcome.found.primal.x), ray.x, 0.0)
        return proven is not None and np.allclose(proven, ray.x / np.abs(ray.x).max(), rtol=ROUNDING, atol=0.0)


class Unsolvable(Exception):
    """Carries the proof that the whole model is infeasible or unbounded."""

    def __init__(self, proof: Solution) -> None:
        self.proof = proof


def choice_for(form: Form, method: Any, tol: float) -> Choice:
    """A sample crowds its rows at their kinks, which slows a splitting method far beyond its forecast."""
    options = Options(tol, repeated=True)
    choice = Choice(form, method, options)
    if method != "auto" or type(choice.chosen.method) in (*DEPENDABLE, *QUICK):
        return choice
    with suppress(PlanningError):
        other = Choice(form, [each.name for each in INTERIOR], options).chosen
        if other.cost.expected <= SPLITTING_DOUBT * max(choice.chosen.cost.expected, NOTICEABLE_SECONDS):
            return Choice(
                form, method, options, Decision(other.name, "its cost hardly depends on the rows that are drawn")
            )
    return choice


def solve(form: Form, start: Array, tol: float, method: Any, deadline: float) -> Solution:
    """The form's constraints must be among the model's, so that a contradiction in them ends the run."""
    regrouped = Rewritten(form).then(*REGROUPING)
    choice = choice_for(regrouped.form, method, tol)
    driver = Driver(choice, Limits(deadline=deadline), lambda _: False)
    outcome = driver.run(Point(start, regrouped.form.origin().duals))
    solution = Solution(form, regrouped, outcome, driver.certificate, choice.entrant.estimate.total)
    if outcome.ending == "Ctrl-C":
        raise KeyboardInterrupt
    if outcome.ending == "infeasible":
        raise Unsolvable(solution)
    return solution
