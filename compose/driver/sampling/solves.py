"""The solve of one form in memory, by the ordinary planner and driver."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.backends.base import Options
from compose.canonical.form import Form, Point
from compose.canonical.rewrites import REGROUPING, Rewritten
from compose.certificate import descent_ray
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes
from compose.certificate.tolerances import ROUNDING
from compose.driver.outcome import Limits, Outcome
from compose.driver.run import Driver
from compose.errors import PlanningError
from compose.planner import Choice
from compose.planner.choice import NOTICEABLE_SECONDS, SPLITTING_DOUBT
from compose.planner.registry import DEPENDABLE, INTERIOR, QUICK

#: A solve in memory aims at this share of `tol`, or less.
INNER_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    form: Form
    regrouped: Rewritten
    outcome: Outcome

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
            return Choice(form, method, options, (other.name, "its cost hardly depends on the rows that are drawn"))
    return choice


def solve(form: Form, start: Array, tol: float, method: Any, deadline: float) -> Solution:
    """The form's constraints must be among the model's, so that a contradiction in them ends the run."""
    regrouped = Rewritten(form).then(*REGROUPING)
    driver = Driver(choice_for(regrouped.form, method, tol), Limits(deadline=deadline), lambda _: False)
    solution = Solution(form, regrouped, driver.run(Point(start, regrouped.form.origin().duals)))
    if solution.outcome.ending == "Ctrl-C":
        raise KeyboardInterrupt
    if solution.outcome.ending == "infeasible":
        raise Unsolvable(solution)
    return solution
