"""Claims that there is no solution: how each is verified, and where a run's points suggest one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from compose.arrays import Array
from compose.backends.base import Options
from compose.backends.interior_point import InteriorPoint
from compose.canonical.form import Form, Point
from compose.canonical.rewrites.recentre import move_origin
from compose.certificate import Verdict, approached_limit, contradiction, descent_ray
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.stationarity import Stationarity
from compose.certificate.tolerances import LOOSE_TOL, RESOLUTION, ROUNDING
from compose.errors import PlanningError
from compose.functions import Box
from compose.planner import Choice
from compose.report.outcome import Ending, Outcome
from compose.solve.run import Attempt, Claim, Run, Trial

#: The search for a contradiction within the tolerance goes as far as an interior point method can.
SEARCH_TOL, SEARCH_ITERATIONS = 1e-12, 150
#: An x that has shrunk by this factor between two readings of the drift may be heading for zero.
COLLAPSE = 1e-4


@dataclass(frozen=True)
class Infeasible(Claim):
    """The duals are near Farkas multipliers. They are checked at `near`, where less cancels than far from it."""

    duals: Sequence[Array | None]
    near: Primal

    def verify(self, run: Run) -> Ending | None:
        if (proof := contradiction(self.near, self.duals, run.claim_work)) is None:
            return None
        run.ray = Point(self.near.x, proof)
        return Ending.INFEASIBLE


@dataclass(frozen=True)
class Unbounded(Claim):
    """The objective falls without limit along the direction. That counts only if some point is feasible."""

    direction: Array
    near: Primal

    def verify(self, run: Run) -> Ending | None:
        form = run.certificate.form
        if run.bound or (ray := descent_ray(self.near, self.direction, run.claim_work)) is None:
            return None
        if self.near.violations or Feasibility(self.near).error:
            search = run.subsolve(Choice(form.feasibility(), "auto", Options(run.tol)))
            if search.ray:
                return Proven(Ending.INFEASIBLE, _in_form(form, search.ray)).verify(run)
            if search.status != "optimal":
                return search.ending
        run.ray = Point(ray, form.origin().duals)
        return Ending.UNBOUNDED


@dataclass(frozen=True)
class Proven(Claim):
    """The loop has verified this ray on an auxiliary problem from which it carries over, such as a relaxation."""

    ending: Ending
    ray: Point

    def verify(self, run: Run) -> Ending:
        run.ray = self.ray
        return self.ending


def from_ray(run: Run, proves: str, ray: Point, near: Verdict | Primal | None) -> Attempt:
    """The claims that a method's own ray makes: near a point that it has reached, and at the origin."""
    at = near.primal if isinstance(near, Verdict) else near
    if proves == "unbounded":
        yield Unbounded(ray.x, at or run.certificate.origin)
        return
    if at:
        yield Infeasible(ray.duals, at)
    yield Infeasible(ray.duals, run.certificate.origin)


def retests(run: Run) -> Attempt:
    """The best point, sparing no effort; and the origin, which no relative error can approach."""
    assert run.last_point is not None
    best = run.best.point if run.best else run.last_point()
    for x in (best.x, np.zeros(best.x.size)):
        yield run.trial(Point(x, best.duals), run.final_work, keep="if it passes")


def from_drift(run: Run, found: Verdict, earlier: Point) -> Attempt:
    """The iterates of a problem without a solution drift along the ray that proves it."""
    if found.dual is None or run.has_passed:
        return
    primal, drift, is_feasible = found.primal, found.primal.x - earlier.x, found.primal_residual <= run.tol
    if primal.x @ primal.x < COLLAPSE**2 * (earlier.x @ earlier.x):
        yield from retests(run)
    if not is_feasible:
        if found.feasibility.has_outgrown:
            yield Unbounded(drift, run.certificate.origin)
        pairs = zip(found.point.duals, earlier.duals, strict=True)
        change = tuple(new if new is None or old is None else new - old for new, old in pairs)
        yield from from_ray(run, "infeasible", Point(drift, change), primal)
    elif not found.estimated_error < RESOLUTION:
        yield Unbounded(drift, primal)
        if not run.is_literal and (far := approached_limit(run.certificate, primal, drift)) is not None:
            verify = run.trial(Point(far, primal.form.origin().duals), 0.0).verify
            yield Trial(lambda *given: replace(verify(*given), is_attained=False), run.tol, keep="always")


def from_last_point(run: Run) -> Attempt:
    """A run that has failed may have been following a ray, or have left one in its residuals."""
    found = run.latest if run.latest and run.latest.dual else run.best
    if found is None or found.dual is None:
        return
    if (origin := run.certificate.origin).is_finite:
        yield from from_drift(run, found, Point(origin.x, origin.form.origin().duals))
    if found.primal_residual > run.tol:
        yield from _from_violations(found)
    else:
        dual = found.dual.projected
        yield Unbounded(-dual.residual * Stationarity(dual).unresolved, found.primal)


def _from_violations(found: Verdict) -> Attempt:
    violations = [found.primal.violations.get(index) for index in range(len(found.primal.form.terms))]
    return (Infeasible(duals, found.primal) for duals in (found.point.duals, violations))


def second_look(run: Run) -> Attempt:
    """Rows that hold only by their large terms may still clash, and a proof of that overrules a tolerance."""
    assert run.best is not None
    found, form, feasibility = run.best, run.certificate.form, run.best.feasibility
    # Out at the stand-ins for infinity, rounding hides what the rows would show nearer the origin.
    is_remote = feasibility.huge_bound and ROUNDING * np.abs(found.primal.x).max() > LOOSE_TOL
    if is_remote and (search := _search(run, form.feasibility())) and search.ray:
        yield Proven(Ending.INFEASIBLE, _in_form(form, search.ray))
    has_objective = form.linear.any() or not all(term.function.indicator for term in form.terms)
    # With no objective to pin it, a point can stray where its slacks make any violation look small.
    if not (feasibility.is_coarse or (not has_objective and found.primal_residual > 0)):
        return
    yield from _from_violations(found)
    if (search := _search(run, _around(feasibility))) is None:
        return
    reached = Primal(run.certificate.sizes, found.primal.x + (search.ray or search.found.point).x)
    if search.ray:
        yield Infeasible(_in_form(form, search.ray).duals, reached)
        yield Ending.STALLED
    elif feasibility.is_coarse and search.status != "optimal":
        if search.ending in (Ending.TIME, Ending.OVER_BUDGET):
            yield search.ending
        # Without an objective the whole claim is that the rows can be met, and nothing has borne it out.
        elif not has_objective and (not reached.is_finite or Feasibility(reached).is_coarse):
            yield Ending.STALLED


def _around(feasibility: Feasibility) -> Form:
    """The constraints as seen from the point, with their bounds widened by the rounding that they had."""
    moved = move_origin(feasibility.form, feasibility.primal.x).form
    terms = list(moved.terms)
    for index, term in enumerate(terms):
        if isinstance(box := term.function, Box):
            rounding = feasibility.rounding(index) / 2  # The other half is for the way back.
            terms[index] = replace(term, function=Box(box.lower - rounding, box.upper + rounding, box.size))
    return replace(moved, terms=tuple(terms)).feasibility()


def _search(run: Run, form: Form) -> Outcome | None:
    """By our own interior point method, which minds no scale, if it costs no more than some ten checks."""
    most = 10 * run.claim_work
    try:
        choice = Choice(form, InteriorPoint.name, Options(SEARCH_TOL))
    except PlanningError:
        return None
    if choice.prepared.estimate.total > most:
        return None
    return run.subsolve(choice, run.budget.share(SEARCH_ITERATIONS, most), is_search=True)


def _in_form(form: Form, ray: Point) -> Point:
    """A ray of the form's feasibility problem, with its duals at their terms' places in the form."""
    duals = iter(ray.duals)
    return Point(ray.x, tuple(None if term.function.full_domain else next(duals) for term in form.terms))
