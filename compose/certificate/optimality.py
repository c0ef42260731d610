"""The optimality test: feasibility row by row, and a duality gap that is proven wherever it can be."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from compose.arrays import Array, dot, length
from compose.budget import OutOfTime
from compose.canonical.form import Form, Point
from compose.certificate.dual import FEW_COLUMNS, Absorbers, Dual, is_costly, sum_of_minima, zero_dual
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.projection import Projection
from compose.certificate.rank import fitted_maps, has_unresolved_rank
from compose.certificate.repair import Repair, free_repair, full_repairs
from compose.certificate.sizes import Sizes
from compose.certificate.stationarity import Stationarity
from compose.certificate.streamed import Streamed
from compose.certificate.tolerances import (
    ILL_CONDITIONED,
    LEFTOVER,
    LOOSE_TOL,
    PROVEN_ROOM,
    ROUNDING,
    SPREAD,
    UNCHECKED,
)
from compose.certificate.verdict import Bound, Effort, RepairReport, Verdict, higher, stronger
from compose.certificate.zero import may_be_zero, objective_unit
from compose.operators import CALL_COST

# These decide only how much work goes into looking for evidence, never what counts as evidence.
#: The most rounds of a repair, and the cost of one in usual tests.
REPAIR_ROUNDS, ROUND_COST = 6, 4
#: The share of the effort that goes on a lower bound for a point that passes without one.
OPTIONAL_SHARE = 0.03
#: What it takes to find out how a sparse repair could be solved, in usual tests.
SEARCH_COST = 30
#: A round of a large repair that misses by no more than this is followed by another.
NEAR_MISS = 30.0
#: A proven gap this far above the residuals' estimate rests on an old bound, and says less about progress.
STALE_BOUND = 1e3
#: Up to this many entries, the QR factorisation of a fit's data costs little time or memory.
SMALL_FIT = 2e5
#: The largest quadratic form that is factorised to take up a residual.
MOST_FACTORED_ROWS = 1000


class Certificate:
    """The test for one form and one `tol`. All that it stores follows from those two, so no call bears on another."""

    def __init__(self, form: Form, tol: float) -> None:
        self.form, self.tol, self.sizes = form, tol, Sizes(form)
        self.streamed, self.fitted = Streamed.of(self.sizes), fitted_maps(form)
        #: The usual work of one test.
        self.cost = 60 * (CALL_COST + form.size) + sum(
            3 * term.operator.cost + 2 * term.function.prox_cost + 60 * CALL_COST for term in form.terms
        )

    def verify(self, point: Point, effort: Effort, known: Bound | None = None) -> Verdict:
        """`known` is a bound that some other dual point has proven. It is evidence, like the point's own duals."""
        test = _Test(self, effort, known)
        found = test.by_slabs(point) or test.in_full(point)
        return replace(
            found,
            bound=test.bound,
            repair=test.report,
            has_flat_direction=test.has_flat_direction,
            forecast=test.forecast,
        )

    @cached_property
    def origin(self) -> Primal:
        return Primal(self.sizes, np.zeros(self.form.size))

    @cached_property
    def floor(self) -> float:
        """Σ inf fᵢ, which is the bound that the dual point zero proves; -inf if there is a linear cost."""
        return -math.inf if self.sizes.has_linear else sum_of_minima(self.form)

    @cached_property
    def absorbers(self) -> Absorbers:
        return Absorbers(self.sizes)

    @cached_property
    def all_absorbers(self) -> Absorbers | None:
        """With the quadratic forms among them, if there are any small enough to factorise."""
        sizes = [term.function.size for term in self.form.terms if is_costly(term.function)]
        return Absorbers(self.sizes, costly=True) if sizes and max(sizes) <= MOST_FACTORED_ROWS else None

    @cached_property
    def projection(self) -> Projection | None:
        return Projection.of(self.sizes, lambda: self.absorbers)

    @cached_property
    def is_curved(self) -> bool:
        return not all(term.function.smooth or term.function.separable for term in self.form.terms)


class _Test:
    """The test of one point. It tries bounds from the cheapest to the dearest, until one meets the aim."""

    def __init__(self, certificate: Certificate, effort: Effort, known: Bound | None) -> None:
        self.certificate, self.form, self.tol = certificate, certificate.form, certificate.tol
        self.effort, self.aim = effort, effort.aim
        self.bound, self.report, self.has_flat_direction, self.forecast = known, RepairReport(), False, math.inf

    def by_slabs(self, point: Point) -> Verdict | None:
        """The streamed test's verdict, unless it lacks digits, or fails where a repair might succeed."""
        if (streamed := self.certificate.streamed) is None or (dual := streamed.dual(point)) is None:
            return None
        primal, rounding = dual.primal, ROUNDING * dual.term_sizes
        if not rounding < self.tol * primal.scale:
            return None
        self.bound = higher(self.bound, Bound(primal.exact(primal.local_objective - dual.gap - rounding), dual, True))
        found = Verdict(Feasibility(primal), dual, unit=primal.scale).against(self.bound)
        return found if found.error <= self.aim or dual.norms_gap > PROVEN_ROOM * self.aim * found.unit else None

    def in_full(self, point: Point) -> Verdict:
        primal = Primal(self.certificate.sizes, point.x)
        feasibility = Feasibility(primal)
        if not primal.is_finite or not np.isfinite((dual := Dual.completed(primal, point.duals)).residual).all():
            return Verdict(feasibility)
        found = Verdict(feasibility, dual, unit=primal.scale)
        try:
            return self._with_evidence(found, dual, point)
        except OutOfTime:  # The objective and the residuals are known all the same.
            return found

    def _with_evidence(self, found: Verdict, dual: Dual, point: Point) -> Verdict:
        primal, feasibility, aim = found.primal, found.feasibility, self.aim
        if may_be_zero(primal, dual, self.tol):
            if self.effort.work and (strict := self._without_zero_level(found, dual)):
                return strict
            unit = objective_unit(feasibility, primal.scale, dual.term_sizes, self.tol, min(self.tol, LEFTOVER))
            found = replace(found, unit=unit)
        if not found.unit:
            self._bound_by_floor(primal)
        elif ROUNDING * dual.term_sizes > max(aim, self.tol) * found.unit:
            found = replace(found, lacks_digits=True)
            if self.effort.work and feasibility.error <= LOOSE_TOL and (centred := primal.recentred()):
                dual = Dual.completed(centred, point.duals)
                unit = centred.scale if found.unit == primal.scale else found.unit
                found = replace(found, dual=dual, unit=unit, evaluated=centred)
        # Over distributed rows even the quick bound takes passes, which an iterate that is only watched is not worth.
        if self.effort.work or not any(term.function.distributed for term in self.form.terms):
            self._bound_quickly(dual, found.unit)
        if (found := found.against(self.bound)).error <= aim:
            return found
        if self._bound_by_floor(primal) and (found := found.against(self.bound)).error <= aim:
            return found
        if self._bound_by_projection(found, dual) and (found := found.against(self.bound)).error <= aim:
            return found
        is_guess = any(y is None and not t.function.smooth for y, t in zip(point.duals, self.form.terms, strict=True))
        return self._by_kkt_residuals(found, dual.projected, is_guess or dual.is_noisy)

    def _without_zero_level(self, found: Verdict, dual: Dual) -> Verdict | None:
        """A pass at the objective's own size, which is the strictest unit, spares the search for a looser one."""
        allowed = self.aim * found.unit
        if not (ROUNDING * dual.term_sizes < allowed and dual.projected.complementarity() < allowed):
            return None
        self._bound_quickly(dual, found.unit)
        found = found.against(self.bound)
        return found if found.error <= self.aim else None

    def _bound_by_floor(self, primal: Primal) -> bool:
        """Whether Σ inf fᵢ raises the bound."""
        if not math.isfinite(floor := self.certificate.floor):
            return False
        if self.bound is not None and primal.exact(floor) <= self.bound.value:
            return False
        self.bound = Bound(primal.exact(floor), zero_dual(primal))
        return True

    def _bound_by(self, projected: Dual, step: Array | None = None, is_quick: bool = False) -> bool:
        """Whether the dual point is feasible, and so proves a bound. x - `step` is where the solution seems to be."""
        if not projected.is_feasible:
            return False
        primal = projected.primal
        if not math.isfinite(value := projected.value() - primal.rounding(projected.ys, step)):
            return False
        self.bound = higher(self.bound, Bound(primal.exact(value), projected, is_quick))
        return True

    def _bound_quickly(self, dual: Dual, unit: float) -> None:
        """Let terms on x itself absorb the dual residual, after a small repair in the directions that they leave."""
        absorbers, z = self.certificate.absorbers, None
        directions = absorbers.free.size + absorbers.flats.shape[1]
        if directions > FEW_COLUMNS or absorbers.free.size == self.form.size:
            return
        dual = absorbers.smoothed(dual, self.aim * unit)
        if directions:
            repair = free_repair(dual, absorbers)
            z = repair.direction(dual)
            if self._is_ambiguous(dual, repair, z, unit):
                return
            dual = repair.applied(dual, z, z)
        self._bound_by(absorbers.feasible(dual), z, is_quick=True)

    def _bound_by_projection(self, found: Verdict, dual: Dual) -> bool:
        """For a large problem, if the gap is expected to pass or any bound is wanted. Whether one was found."""
        effort, room = self.effort, PROVEN_ROOM * found.unit
        if effort.gap_ratio is None or found.lacks_digits or not room:
            return False
        if (projection := self.certificate.projection) is None:
            return False
        expected = projection.expected_gap(dual.projected, self.aim * room / effort.gap_ratio)
        self.forecast = max(effort.gap_ratio * expected / room, found.primal_residual)
        if not (self.forecast <= self.aim or effort.wants_bound) or effort.work < projection.cost:
            return False
        feasible, gap, work = projection.projected(dual.projected, self.aim * room, effort.work, effort.wants_bound)
        is_clear = feasible is not None and (not self.certificate.fitted or _is_only_noise(feasible))
        if has_bound := feasible is not None and is_clear and self._bound_by(feasible, feasible.step):
            gap = found.against(self.bound).gap * found.unit
        elif feasible is not None:
            gap = math.inf
        self.report = RepairReport(work, gap_ratio=gap / expected if expected else math.inf)
        return has_bound

    def _is_ambiguous(self, dual: Dual, repair: Repair, step: Array, unit: float) -> bool:
        """Whether the solution depends on columns so nearly dependent that their last digits would change it."""
        primal, fitted = dual.primal.plain or dual.primal, self.certificate.fitted
        if repair.is_singular and fitted and has_unresolved_rank(fitted, repair.free):
            return True
        return not repair.has_clear_rank and primal.rounding(dual.ys, step) > self.tol * unit

    def _by_kkt_residuals(self, found: Verdict, dual: Dual, is_guess: bool) -> Verdict:
        """Where the quick bound falls short, measure the dual residual, and repair it if that is affordable.

        Duals that are only a guess may have a large residual even at the solution.
        """
        primal, aim, unit, rough = dual.primal, self.aim, found.unit, dual.rough_residual
        estimate = _by_residuals(found, dual, math.inf)
        near = max(dual.complementarity() / PROVEN_ROOM, primal.violation_cost(dual.ys) / 2)
        if near > aim * unit or (rough**2 > SPREAD * aim and not is_guess) or found.primal_residual > aim:
            return found if found.estimated_error <= STALE_BOUND * estimate.estimated_error else estimate
        fitted = self.certificate.fitted
        is_coarse = primal.plain is not None or ROUNDING * dual.term_sizes > self.tol * unit
        if (
            not is_coarse
            and self._hides_no_slope(dual)
            and self._bound_by(dual)
            and (found := found.against(self.bound, dual)).error <= aim
        ):
            return found
        unchecked = _by_residuals(found, dual, _dual_error(dual, aim, UNCHECKED))
        passes, spare = unchecked.error <= aim, self.effort.work - ROUND_COST * self.certificate.cost
        is_due = spare >= 0 and rough <= self.effort.most_residual
        repairs = full_repairs(dual, self.certificate.absorbers) if is_due or (passes and self.effort.work) else []
        if passes and repairs and (repairs[0].is_dense or fitted):
            # Small residuals do not count until a Newton step has searched the nearly flat directions.
            if not (repairs[0].is_dense or repairs[0].is_within(spare)):
                repairs.sort(key=lambda each: each.cost)
            spare = math.inf
        elif passes and repairs:
            found, spare = unchecked, OPTIONAL_SHARE * spare
            if not is_due or spare < SEARCH_COST * self.certificate.cost:
                return found
        if repair := self._affordable(repairs, spare):
            found = self._repaired(found, unchecked, repair)
            if not repair.is_dense and aim < found.error < math.inf:
                # A repair's error is about proportional to the residual that it starts from.
                self.report = self.report._replace(residual_needed=rough * aim / found.error)
        is_stale = found.estimated_error > max(STALE_BOUND * estimate.estimated_error, self.tol)
        return replace(estimate, lacks_digits=found.lacks_digits) if is_stale else found

    def _hides_no_slope(self, dual: Dual) -> bool:
        """Whether a residual that passes for zero needs no Newton step. Small fits always get one, with its rank."""
        if not (fitted := self.certificate.fitted):
            return True
        return sum(each.entries for each in fitted) > SMALL_FIT and dual.is_feasible and _is_only_noise(dual)

    def _affordable(self, repairs: list[Repair], work: float) -> Repair | None:
        """The first that is within the work. If none is, looking again is worth it only with half as much more."""
        if not repairs:
            return None
        if repair := next((each for each in repairs if each.is_within(work)), None):
            cost, needed = repair.cost, 0.0
        else:
            cost = self.certificate.cost
            needed = max(1.5 * work, min(each.known_cost for each in repairs)) + ROUND_COST * cost
        self.report = self.report._replace(work=self.report.work + cost, work_needed=needed)
        return repair

    def _repaired(self, found: Verdict, unchecked: Verdict, repair: Repair) -> Verdict:
        """The verdict of the repaired duals. The Newton decrement zᵀr/2 is added to an error by residuals."""
        assert unchecked.dual is not None
        absorbers, is_curved, aim = self.certificate.absorbers, self.certificate.is_curved, self.aim
        dual, best = unchecked.dual, found.against(self.bound, unchecked.dual)
        travelled, decrement, round_cost = np.zeros(self.form.size), 0.0, ROUND_COST * self.certificate.cost
        for done in range(REPAIR_ROUNDS):
            self.report = self.report._replace(work=self.report.work + round_cost)
            z, before = repair.direction(dual, bool(self.certificate.fitted) and not done), dual.rough_residual
            travelled, decrement = travelled + z, decrement + abs(dot(z, dual.residual)) / 2
            if self._is_ambiguous(dual, repair, travelled, found.unit):
                return replace(best, lacks_digits=True)
            if done == 0:
                is_flat = decrement > max(self.tol, (ILL_CONDITIONED * before) ** 2) * found.unit
                self.has_flat_direction = is_flat and bool(self.certificate.fitted)
                best = stronger(best, replace(unchecked, objective_error=unchecked.objective_error + decrement))
                if best.error <= aim and is_curved and round_cost > OPTIONAL_SHARE * self.effort.work:
                    return best
            moved = repair.applied(dual, z, travelled)
            # A small repair always takes a second round, which sharpens the duals that the user will read.
            is_enough = done > 0 or not repair.is_dense
            has_bound = self._bound_by(absorbers.feasible(moved), travelled)
            if best.against(self.bound).error > aim or not is_enough:
                dual = absorbers.settled(moved, repair.free)
                has_bound |= self._bound_by(dual, travelled)
            if (proven := best.against(self.bound, dual)).error <= aim and is_enough:
                return proven
            # The projection on a curved cone undoes some of the step, but the step has shown that nothing is flat.
            share = 1.0 if is_curved or not repair.is_exact else UNCHECKED
            best = stronger(best, _by_residuals(found, dual, _dual_error(dual, aim, share), decrement))
            is_close = repair.is_dense or best.error <= NEAR_MISS * aim
            is_converging = dual.rough_residual < 0.1 * before or (done < 2 and is_close)
            if not is_converging or (has_bound and done > 0) or (best.error <= aim and is_curved):
                break
        if (all_absorbers := self.certificate.all_absorbers) is not None:
            self._bound_by(all_absorbers.feasible(dual), travelled)
        return stronger(best.against(self.bound), best)


def _is_only_noise(dual: Dual) -> bool:
    """Whether the residual as a whole is no longer than its rounding."""
    return length(dual.residual / dual.primal.sizes.columns) <= dual.noise(np.arange(dual.form.size))


def _by_residuals(found: Verdict, dual: Dual, dual_error: float, decrement: float = 0.0) -> Verdict:
    """For duals with a residual r: complementarity + |r|ᵀ|x| + |y|ᵀ|violations| + rounding, taking |x* - x| ≈ |x|."""
    primal = dual.primal
    distance = found.feasibility.resolution if primal.plain else np.abs(primal.x)
    error = dual.complementarity() + dot(np.abs(dual.residual), distance) + primal.violation_cost(dual.ys)
    return found.unproven(error + (decrement + ROUNDING * dual.term_sizes), dual_error, dual)


def _dual_error(dual: Dual, aim: float, share: float) -> float:
    """The least `tol` of which the residual is that share; infinite if it is clearly more, or leaves a cost out."""
    if dual.rough_residual > 10 * share * aim:
        return math.inf
    residual = Stationarity(dual)
    return math.inf if residual.error <= share * aim and residual.unresolved.any() else residual.error / share
