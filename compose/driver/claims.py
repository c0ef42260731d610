"""Claims that there is no solution, from a method or from the drift of its iterates, put to the certificate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from compose.arrays import Array
from compose.backends.base import Options
from compose.backends.interior_point import InteriorPoint
from compose.canonical.form import Form, Point
from compose.canonical.rewrites.recentre import move_origin
from compose.certificate import Assessment, Certificate, contradiction, descent_ray
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.stationarity import Stationarity
from compose.certificate.tolerances import LOOSE_TOL, ROUNDING
from compose.driver.outcome import Ending, Outcome
from compose.errors import PlanningError
from compose.functions import Box
from compose.planner import Choice

#: The search for a contradiction within the tolerance goes as far as an interior point method can.
FINEST_TOL, MOST_ITERATIONS = 1e-12, 150


class Claims:
    """`solve` runs an auxiliary problem for at most so many iterations, and `effort` is what a check may cost."""

    def __init__(
        self, certificate: Certificate, solve: Callable[[Choice, int | None], Outcome], effort: Callable[[], float]
    ) -> None:
        self.certificate, self.form, self._solve, self._effort = certificate, certificate.form, solve, effort
        #: The proof, once there is one.
        self.ray: Point | None = None

    @cached_property
    def origin(self) -> Primal:
        return Primal(self.certificate.sizes, np.zeros(self.form.size))

    def infeasible(self, duals: Sequence[Array | None], at: Primal | None) -> Ending | None:
        """Less cancels in a combination of the constraints at a point near them than at a distant origin."""
        return "infeasible" if (at and self._contradicts(at, duals)) or self._contradicts(self.origin, duals) else None

    def unbounded(self, direction: Array, at: Primal | None) -> Ending | None:
        """A ray makes a problem unbounded only if some point is feasible. The search may end in any other way too."""
        primal = at or self.origin
        if self.certificate.bound > -np.inf or (ray := descent_ray(primal, direction, self._effort())) is None:
            return None
        if primal.violations or Feasibility(primal).error:
            search = self._solve(Choice(self.form.feasibility(), "auto", Options(self.certificate.tol)), None)
            if search.ray:
                self.ray = Point(search.ray.x, self._spread(search.ray))
            if search.ending != "optimal":
                return "stalled" if search.ending == "inaccurate" else search.ending
        self.ray = Point(ray, self.form.origin().duals)
        return "unbounded"

    def from_drift(self, found: Assessment, earlier: Assessment) -> Ending | None:
        """The iterates of a problem without a solution drift along the ray that proves it."""
        drift = found.primal.x - earlier.primal.x
        if found.primal_residual <= self.certificate.tol:
            return self.unbounded(drift, found.primal)
        if found.feasibility.has_outgrown and (ending := self.unbounded(drift, None)):
            return ending
        pairs = zip(found.point.duals, earlier.point.duals, strict=True)
        return self.infeasible([new if new is None or old is None else new - old for new, old in pairs], found.primal)

    def from_residuals(self, found: Assessment) -> Ending | None:
        """What a method could not remove from its residuals may be the ray that stood in its way."""
        if found.primal_residual > self.certificate.tol:
            return "infeasible" if self._is_near_proof(found) else None
        assert found.dual is not None
        dual = found.dual.projected
        return self.unbounded(-dual.residual * Stationarity(dual).unresolved, found.primal)

    def second_look(self, found: Assessment) -> Ending | None:
        """Rows that hold only by their large terms may still clash, and a proof of that overrules a tolerance."""
        # Out at the stand-ins for infinity, rounding hides what the rows would show nearer the origin.
        is_remote = found.feasibility.huge_bound and ROUNDING * np.abs(found.primal.x).max() > LOOSE_TOL
        choice = self._interior(self.form.feasibility()) if is_remote else None
        if choice and (ray := self._solve(choice, MOST_ITERATIONS).ray):
            self.ray = Point(ray.x, self._spread(ray))
            return "infeasible"
        has_objective = self.form.linear.any() or not all(term.function.indicator for term in self.form.terms)
        # With no objective to pin it, a point can stray where its slacks make any violation look small.
        if not (found.feasibility.is_coarse or (not has_objective and found.primal_residual > 0)):
            return None
        if self._is_near_proof(found):
            return "infeasible"
        if (choice := self._interior(self._around(found.feasibility))) is None:
            return None
        search = self._solve(choice, MOST_ITERATIONS)
        reached = Primal(self.certificate.sizes, found.primal.x + (search.ray or search.found.point).x)
        if search.ray:
            return "infeasible" if self._contradicts(reached, self._spread(search.ray)) else "stalled"
        if search.ending == "time" and found.feasibility.is_coarse:
            return "time"
        # Without an objective the whole claim is that the rows can be met, and nothing has borne it out.
        is_met = search.ending == "optimal" or (reached.is_finite and not Feasibility(reached).is_coarse)
        return None if has_objective or is_met or not found.feasibility.is_coarse else "stalled"

    def _around(self, feasibility: Feasibility) -> Form:
        """The constraints as seen from the point, with their bounds widened by the rounding that they had."""
        moved = move_origin(self.form, feasibility.primal.x).form
        terms = list(moved.terms)
        for index, term in enumerate(terms):
            if isinstance(box := term.function, Box):
                rounding = feasibility.rounding(index) / 2  # The other half is for the way back.
                terms[index] = replace(term, function=Box(box.lower - rounding, box.upper + rounding, box.size))
        return replace(moved, terms=tuple(terms)).feasibility()

    def _interior(self, form: Form) -> Choice | None:
        """Our own interior point method, which minds no scale, if it costs no more than some ten checks."""
        most = 10 * self._effort()
        try:
            choice = Choice(form, InteriorPoint.name, Options(FINEST_TOL))
        except PlanningError:
            return None
        return choice if choice.entrant.estimate.total <= most else None

    def _is_near_proof(self, found: Assessment) -> bool:
        violations = [found.primal.violations.get(index) for index in range(len(self.form.terms))]
        return any(self._contradicts(found.primal, duals) for duals in (found.point.duals, violations))

    def _contradicts(self, primal: Primal, duals: Sequence[Array | None]) -> bool:
        if proof := contradiction(primal, duals, self._effort()):
            self.ray = Point(primal.x, proof)
        return proof is not None

    def _spread(self, ray: Point) -> tuple[Array | None, ...]:
        """The duals of the feasibility problem, at their terms' places in the form."""
        duals = iter(ray.duals)
        return tuple(None if term.function.full_domain else next(duals) for term in self.form.terms)
