"""What the optimality test is given beside a point, and what it returns."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compose.arrays import dot
from compose.canonical.form import Point
from compose.certificate.dual import Dual
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.tolerances import LOOSE_TOL, PROVEN_ROOM

#: A relative gap of this size leaves the objective's first digit open.
VACUOUS_GAP = 0.9


class Effort(NamedTuple):
    """How hard the test looks for evidence. It never changes what counts as evidence."""

    #: The search ends once the error is shown to be this small.
    aim: float
    #: The work that it may spend beyond the usual cost of a test.
    work: float = 0.0
    #: Duals with a larger relative residual are not repaired.
    most_residual: float = math.inf
    #: The duals of a large problem are projected once this many times their expected gap would pass; None for never.
    gap_ratio: float | None = 1.0
    #: Whether they are projected even if that cannot pass, for the sake of a bound to report.
    wants_bound: bool = False


class RepairReport(NamedTuple):
    """What a repair of the duals cost, and what the next would need. The solve loop schedules repairs by it."""

    work: float = 0.0
    #: The least effort that buys a repair: zero if this one was afforded, None if none was considered.
    work_needed: float | None = None
    #: After a repair that fell short, the dual residual from which one would succeed.
    residual_needed: float | None = None
    #: After a projection, its gap over the expected one; infinite if it could not cancel the residual.
    gap_ratio: float | None = None


class Bound(NamedTuple):
    """A proven lower bound on the minimum. It is exact, since the gap may be a tiny part of the objective."""

    value: Fraction
    #: The feasible dual point that proves it, unless it is the bound of a relaxation.
    dual: Dual | None = None
    #: Whether that point was found without a repair.
    is_quick: bool = False


def higher(known: Bound | None, new: Bound) -> Bound:
    return new if known is None or new.value >= known.value else known


def _relative(amount: float, unit: float) -> float:
    return 0.0 if amount <= 0 else amount / unit if unit and amount == amount else math.inf


@dataclass(frozen=True)
class Verdict:
    """What the test found at one point."""

    feasibility: Feasibility
    dual: Dual | None = None
    #: The duality gap over PROVEN_ROOM if there is a bound, or else the estimate from the KKT residuals.
    objective_error: float = math.inf
    #: What that is relative to.
    unit: float = 0.0
    #: The least `tol` that the dual residual allows: zero under a bound, infinite if it has not been measured.
    dual_error: float = 0.0
    #: The primal point in the coordinates in which the gap was computed.
    evaluated: Primal | None = None
    #: Whether the rounding of doubles is too coarse here for the accuracy asked for.
    lacks_digits: bool = False
    #: Whether a Newton step gained far more than the residual r suggests, (r/σ)², along a slope σ below 1e-6.
    has_flat_direction: bool = False
    #: False if the objective only tends to its value here as x grows.
    is_attained: bool = True
    #: The higher of the bound that the test was given and those that it found.
    bound: Bound | None = None
    repair: RepairReport = RepairReport()
    #: The `error` that a projection of the duals is expected to prove. It steers a run, and proves nothing.
    forecast: float = math.inf

    @property
    def primal(self) -> Primal:
        return self.feasibility.primal

    @cached_property
    def error(self) -> float:
        """The least `tol` at which the point is optimal."""
        return max(self.estimated_error, self.dual_error)

    @cached_property
    def estimated_error(self) -> float:
        """Like `error`, with ‖r‖² for a dual residual r that was not measured. It steers a run, and proves nothing."""
        if self.dual is None:
            return math.inf
        dual_error = self.dual_error if self.dual_error < math.inf else self.dual.rough_residual**2
        return max(_relative(self.objective_error, self.unit), self.primal_residual, dual_error)

    @cached_property
    def backward_error(self) -> float:
        """Complementarity and violations over the terms that cancel in them: small near a solution, at any origin."""
        if self.dual is None:
            return math.inf
        gap = _relative(self.dual.projected.complementarity(), self.primal.term_sizes(self.dual.ys) + self.unit)
        return max(self.feasibility.by_constants, min(gap, self.estimated_error))

    @property
    def point(self) -> Point:
        return Point(self.primal.x, self.dual.offered if self.dual else (None,) * len(self.primal.form.terms))

    @property
    def objective(self) -> float:
        return (self.evaluated or self.primal).objective

    @property
    def gap(self) -> float:
        return _relative(self.objective_error * (1.0 if self.dual_error else PROVEN_ROOM), self.unit)

    @property
    def proven_gap(self) -> float:
        """By the bound; infinite if there is none, or if it says next to nothing, as zero does for a sum of norms."""
        gap = math.inf if self.dual is None else self.against(self.bound).gap if self.dual_error else self.gap
        return gap if gap < VACUOUS_GAP else math.inf

    @property
    def reported_gap(self) -> tuple[float, bool]:
        """The gap that a user is told, and whether it is proven. If not, it is the estimate from the residuals."""
        if self.dual is None or (self.dual_error and self.error <= LOOSE_TOL):
            return self.gap, False
        if (proven := self.proven_gap) < math.inf:
            return proven, True
        if self.dual_error:
            return self.gap, False
        dual = self.dual.projected
        estimate = dual.complementarity() + dot(np.abs(dual.residual), np.abs(self.primal.x))
        return _relative(estimate + dual.primal.violation_cost(dual.ys), self.unit), False

    @property
    def primal_residual(self) -> float:
        return self.feasibility.error if self.dual else math.inf

    @property
    def dual_residual(self) -> float:
        return self.dual.rough_residual if self.dual else math.inf

    def against(self, bound: Bound | None, dual: Dual | None = None) -> "Verdict":
        """The verdict by a lower bound L: the objective's error is max((F(x) - L)/PROVEN_ROOM, L - F(x), |y|ᵀ|v|/2).

        The last two are how far the violations v may have taken F(x) below the minimum.
        """
        primal, dual = self.evaluated or self.primal, dual or self.dual
        assert dual is not None
        if bound is None:
            return replace(self, dual=dual, objective_error=math.inf, dual_error=0.0)
        gap = float(primal.exact(primal.local_objective) - bound.value)
        lowered = primal.violation_cost((bound.dual or dual).ys) / 2 if primal.violations else 0.0
        error = max(gap / PROVEN_ROOM, -gap, lowered)
        return replace(self, dual=dual, objective_error=error, dual_error=0.0, bound=bound)

    def unproven(self, objective_error: float, dual_error: float, dual: Dual | None = None) -> "Verdict":
        """The verdict by residuals. Its `dual_error` is never quite zero, which would stand for a bound."""
        return replace(self, dual=dual or self.dual, objective_error=objective_error, dual_error=dual_error or 1e-300)

    def with_best_duals(self, tol: float) -> "Verdict":
        """With the duals that prove the bound, unless the method's own are as good: those have their exact zeros."""
        if not (self.bound and self.bound.dual and self.dual) or self.dual_error or self.dual_residual <= tol:
            return self
        return replace(self, dual=self.bound.dual)


def stronger(first: Verdict, second: Verdict) -> Verdict:
    """Of two verdicts on one point, the one that shows the smaller error."""
    return second if second.error < first.error else first
