"""The optimality test: feasibility row by row, and a duality gap that is proven wherever it can be."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from compose.arrays import Array, dot
from compose.canonical.form import Form, Point
from compose.certificate.dual import FEW_COLUMNS, Absorbers, Dual, is_costly, zero_dual
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.repair import Repair, free_repair, full_repairs
from compose.certificate.sizes import Sizes
from compose.certificate.stationarity import Stationarity
from compose.certificate.streamed import Streamed
from compose.certificate.tolerances import LEFTOVER, LOOSE_TOL, PROVEN_ROOM, ROUNDING, SPREAD, UNCHECKED
from compose.certificate.zero import zero_level
from compose.operators import CALL_COST

# These decide only how much work goes into looking for evidence, never what counts as evidence.
#: The most rounds of a repair, and the cost of one in usual tests.
REPAIR_ROUNDS, ROUND_COST = 6, 4
#: A large repair is worth trying again if it is forecast to miss by no more than this factor.
RETRY_MARGIN = 3.0
#: The share of the effort that goes on a lower bound for a point that passes without one.
OPTIONAL_SHARE = 0.03
#: What it takes to find out how a sparse repair could be solved, in usual tests.
SEARCH_COST = 30
#: A round of a large repair that misses by no more than this is followed by another.
NEAR_MISS = 30.0
#: A proven gap this far above the residuals' forecast rests on an old bound, and says less about progress.
STALE_BOUND = 1e3
#: The largest quadratic form that is factorised to take up a residual.
MOST_FACTORED_ROWS = 1000


def _relative(amount: float, unit: float) -> float:
    return 0.0 if amount <= 0 else amount / unit if unit and amount == amount else math.inf


@dataclass(frozen=True)
class Assessment:
    """What the test found."""

    feasibility: Feasibility
    dual: Dual | None = None
    #: The objective's error: the proven gap over PROVEN_ROOM, or the residuals' worth.
    doubt: float = math.inf
    #: What that is relative to.
    unit: float = 0.0
    #: The least `tol` that the dual residual allows: zero under a proof, infinite if the doubt is only a forecast.
    dual_error: float = 0.0
    #: The primal point in the coordinates in which the gap was computed.
    evaluated: Primal | None = None
    #: Whether the rounding of doubles is too coarse here for the accuracy asked for.
    lacks_digits: bool = False

    @property
    def primal(self) -> Primal:
        return self.feasibility.primal

    @cached_property
    def error(self) -> float:
        """The least `tol` at which the point is optimal."""
        return max(self.progress, self.dual_error)

    @cached_property
    def progress(self) -> float:
        """Like `error`, but it believes a forecast: for steering a run, never for a status."""
        if self.dual is None:
            return math.inf
        dual_error = self.dual_error if self.dual_error < math.inf else self.dual.rough_residual**2
        return max(_relative(self.doubt, self.unit), self.primal_residual, dual_error)

    @cached_property
    def coarse_error(self) -> float:
        """The errors beside all that cancels in them. It is small near a solution, however far off the origin is."""
        if self.dual is None:
            return math.inf
        gap = _relative(self.dual.projected.complementarity(), self.primal.gross(self.dual.ys) + self.unit)
        return max(self.feasibility.by_constants, min(gap, self.progress))

    @property
    def point(self) -> Point:
        return Point(self.primal.x, self.dual.offered if self.dual else (None,) * len(self.primal.form.terms))

    @property
    def objective(self) -> float:
        return (self.evaluated or self.primal).objective

    @property
    def gap(self) -> float:
        return _relative(self.doubt * (1.0 if self.dual_error else PROVEN_ROOM), self.unit)

    @property
    def primal_residual(self) -> float:
        return self.feasibility.error if self.dual else math.inf

    @property
    def dual_residual(self) -> float:
        return self.dual.rough_residual if self.dual else math.inf


class Certificate:
    """Judges points of one form, and remembers the best lower bound that any of them has proven."""

    def __init__(self, form: Form, tol: float) -> None:
        self.form, self.tol = form, tol
        self.sizes = Sizes(form)
        #: The usual cost of one test, and the work that repairs have taken beyond that.
        self.cost = 60 * (CALL_COST + form.size) + sum(
            3 * term.operator.cost + 2 * term.function.prox_cost + 60 * CALL_COST for term in form.terms
        )
        self.repair_work = 0.0
        #: Without the form's constant. It is exact, since it may be a small part of a large level.
        self._bound: Fraction | None = None
        self._witness: Dual | None = None
        self._quick: Dual | None = None
        self._streamed = Streamed.of(self.sizes)
        self._largest_objective = self._least_effort = 0.0
        #: After a repair that fell far short, the next waits for this residual or for this effort.
        self._retry_residual, self._retry_effort = math.inf, 0.0
        self._floor: float | None = None

    @cached_property
    def _absorbers(self) -> Absorbers:
        return Absorbers(self.sizes)

    @property
    def bound(self) -> float:
        return -math.inf if self._bound is None else float(self._bound + Fraction(self.form.constant))

    @property
    def has_quick_bound(self) -> bool:
        """Whether the best bound so far needed no repair."""
        return self._witness is not None and self._witness is self._quick

    def floor(self, primal: Primal) -> float:
        """The sum of the terms' own minima, which is what the dual point zero proves."""
        if self._floor is None:
            dual = None if self.sizes.has_linear else zero_dual(primal)
            self._floor = -sum(dual.conjugates.values()) if dual and not any(y.any() for y in dual.ys) else -math.inf
            if dual and math.isfinite(self._floor):
                self._keep(Fraction(self._floor), dual)
        return self._floor

    def assess(self, point: Point, aim: float, effort: float = 0.0) -> Assessment:
        """Spend up to `effort` beyond the usual cost on showing that the error is below `aim`."""
        if streamed := self._by_slabs(point, aim):
            return streamed
        primal = Primal(self.sizes, point.x)
        feasibility = Feasibility(primal)
        if not primal.is_finite or not np.isfinite((dual := Dual.completed(primal, point.duals)).residual).all():
            return Assessment(feasibility)
        self._largest_objective = max(self._largest_objective, primal.scale)
        if effort and (strict := self._without_zero_level(feasibility, dual, aim)):
            return strict
        found = Assessment(feasibility, dual, unit=self._unit(feasibility, dual))
        if not found.unit:
            self.floor(primal)
        elif ROUNDING * dual.gross > max(aim, self.tol) * found.unit:
            found = replace(found, lacks_digits=True)
            if effort and feasibility.error <= LOOSE_TOL and (centred := primal.recentred()):
                dual = Dual.completed(centred, point.duals)
                unit = centred.scale if found.unit == primal.scale else found.unit
                found = replace(found, dual=dual, unit=unit, evaluated=centred)
        # Over distributed rows even the quick bound takes passes, which an iterate that is only watched is not worth.
        if effort or not any(term.function.distributed for term in self.form.terms):
            self._offer_quickly(dual, found.unit)
        if (found := self._proven(found)).error <= aim:
            return found
        self.floor(primal)
        if (found := self._proven(found)).error <= aim:
            return found
        is_guess = any(y is None and not t.function.smooth for y, t in zip(point.duals, self.form.terms, strict=True))
        return self._deepened(found, dual.projected, aim, effort, is_guess)

    def _by_slabs(self, point: Point, aim: float) -> Assessment | None:
        """The streamed test's verdict, unless it lacks digits, or fails where a repair might succeed."""
        if self._streamed is None or (dual := self._streamed.dual(point)) is None:
            return None
        primal, rounding = dual.primal, ROUNDING * dual.gross
        if not rounding < self.tol * primal.scale:
            return None
        self._largest_objective = max(self._largest_objective, primal.scale)
        self._keep(Fraction(primal.local_objective - dual.gap - rounding), dual)
        self._quick = dual if self._witness is dual else self._quick
        found = self._proven(Assessment(Feasibility(primal), dual, unit=primal.scale))
        return found if found.error <= aim or dual.norms_gap > PROVEN_ROOM * aim * found.unit else None

    def renew(self) -> None:
        """Let the next test try a repair, whatever became of the last."""
        self._least_effort, self._retry_residual, self.repair_work = 0.0, math.inf, 0.0

    def reassessed(self, found: Assessment, x: Array) -> Assessment:
        """Another primal point, very near the first, under the same duals."""
        primal = Primal(self.sizes, x, near=found.primal if found.dual else None)
        evaluated = primal.recentred() if found.evaluated and primal.is_finite else None
        if found.dual is None or not primal.is_finite:
            return Assessment(Feasibility(primal))
        new, old = evaluated or primal, found.evaluated or found.primal
        change = abs(new.total(new.local_objective) - old.total(old.local_objective))
        doubt = max(found.doubt + change, new.violation_cost(found.dual.ys))
        moved = replace(found, feasibility=Feasibility(primal), doubt=doubt, evaluated=evaluated)
        return _better(moved, self._proven(moved))

    def with_best_duals(self, found: Assessment) -> Assessment:
        """The duals that gave the proof, unless the method's own are as good: those have their exact zeros."""
        if self._witness is None or found.dual is None or found.dual_error or found.dual_residual <= self.tol:
            return found
        return replace(found, dual=self._witness)

    def _without_zero_level(self, feasibility: Feasibility, dual: Dual, aim: float) -> Assessment | None:
        """A pass at the objective's own size, which is the strictest unit, spares the search for a looser one."""
        primal, room = feasibility.primal, aim * feasibility.primal.scale
        if not (self._may_be_zero(primal, dual) and ROUNDING * dual.gross < room):
            return None
        if not dual.projected.complementarity() < room:
            return None
        self._offer_quickly(dual, primal.scale)
        found = self._proven(Assessment(feasibility, dual, unit=primal.scale))
        return found if found.error <= aim else None

    def _unit(self, feasibility: Feasibility, dual: Dual) -> float:
        """The objective's size; or where it cannot be told from zero, the size at which zero is within `tol`."""
        primal = feasibility.primal
        if not self._may_be_zero(primal, dual):
            return primal.scale
        zero = zero_level(feasibility, min(self.tol, LEFTOVER))
        return primal.scale + zero / self.tol if primal.scale <= zero else primal.scale

    def _may_be_zero(self, primal: Primal, dual: Dual) -> bool:
        """A sign that takes no pass over the data: the objective is small beside its parts, or x beside the data."""
        if primal.scale <= LOOSE_TOL * max(self._largest_objective, dual.gross):
            return True
        if all(term.function.full_domain for term in self.form.terms):
            return False
        sizes, largest = self.sizes, float((np.abs(primal.x) * self.sizes.columns).max(initial=0.0))
        if largest <= LOOSE_TOL * sizes.rounding / ROUNDING:
            return True
        return primal.scale <= self.tol * largest * float(np.abs(self.form.linear / sizes.columns).sum())

    def _keep(self, bound: Fraction, dual: Dual) -> None:
        if self._bound is None or bound >= self._bound:
            self._bound, self._witness = bound, dual

    def _offer(self, projected: Dual, step: Array | None = None) -> bool:
        """Keep the bound that a dual proves, if it proves one. `step` says how far from x the solution seems to be."""
        if not projected.is_feasible:
            return False
        primal = projected.primal
        if not math.isfinite(bound := projected.value() - primal.rounding(projected.ys, step)):
            return False
        self._keep(primal.level + Fraction(bound), projected)
        return True

    def _is_ambiguous(self, dual: Dual, repair: Repair, step: Array, unit: float) -> bool:
        """Whether the solution leans on columns so nearly dependent that their last digits would change it."""
        primal = dual.primal.plain or dual.primal
        return not repair.has_clear_rank and primal.rounding(dual.ys, step) > self.tol * unit

    def _offer_quickly(self, dual: Dual, unit: float) -> None:
        absorbers, z = self._absorbers, None
        directions = absorbers.free.size + absorbers.flats.shape[1]
        if directions > FEW_COLUMNS or absorbers.free.size == self.form.size:
            return
        if directions:
            repair = free_repair(dual, absorbers)
            z = repair.direction(dual.residual)
            if self._is_ambiguous(dual, repair, z, unit):
                return
            dual = repair.applied(dual, z, z)
        self._offer(quick := absorbers.feasible(dual), z)
        self._quick = quick if self._witness is quick else self._quick

    def _proven(self, found: Assessment, dual: Dual | None = None) -> Assessment:
        primal, dual = found.evaluated or found.primal, dual or found.dual
        assert dual is not None
        if self._bound is None:
            return replace(found, dual=dual, doubt=math.inf, dual_error=0.0)
        gap = float(primal.level + Fraction(primal.local_objective) - self._bound)
        # A violation can only have lowered the objective, and the bound limits that as well as the duals do.
        lowered = primal.violation_cost((self._witness or dual).ys) / 2 if primal.violations else 0.0
        return replace(found, dual=dual, doubt=max(gap / PROVEN_ROOM, -gap, lowered), dual_error=0.0)

    def _by_residuals(self, found: Assessment, dual: Dual, dual_error: float, decrement: float = 0.0) -> Assessment:
        """The gap of a dual that is not feasible, taking the solution to be about as far off as x is large."""
        primal = dual.primal
        distance = found.feasibility.resolution if primal.plain else np.abs(primal.x)
        doubt = dual.complementarity() + dot(np.abs(dual.residual), distance) + primal.violation_cost(dual.ys)
        doubt += decrement + ROUNDING * dual.gross
        return replace(found, dual=dual, doubt=doubt, dual_error=dual_error or 1e-300)

    def _deepened(self, found: Assessment, dual: Dual, aim: float, effort: float, is_guess: bool) -> Assessment:
        """Where the quick bound falls short, look at the duals' own residual, and repair it if that is affordable.

        Duals that are only a guess may have a large residual even at the solution.
        """
        primal, unit, rough = dual.primal, found.unit, dual.rough_residual
        forecast = self._by_residuals(found, dual, math.inf)
        near = max(dual.complementarity() / PROVEN_ROOM, primal.violation_cost(dual.ys) / 2)
        if near > aim * unit or (rough**2 > SPREAD * aim and not is_guess) or found.primal_residual > aim:
            return found if found.progress <= STALE_BOUND * forecast.progress else forecast
        is_coarse = primal.plain is not None or ROUNDING * dual.gross > self.tol * unit
        if not is_coarse and self._offer(dual) and (found := self._proven(found, dual)).error <= aim:
            return found
        unchecked = self._by_residuals(found, dual, _dual_error(dual, aim, UNCHECKED))
        passes, spare = unchecked.error <= aim, effort - ROUND_COST * self.cost
        is_due = spare >= self._least_effort and (rough <= self._retry_residual or effort >= self._retry_effort)
        repairs = full_repairs(dual, self._absorbers) if is_due or (passes and effort) else []
        if passes and repairs and repairs[0].is_dense:
            spare = math.inf
        elif passes and repairs:
            found, spare = unchecked, OPTIONAL_SHARE * spare
            if not is_due or spare < SEARCH_COST * self.cost:
                return found
        if repair := self._affordable(repairs, spare):
            found = self._repaired(found, unchecked, repair, aim, effort)
            if not repair.is_dense and aim < found.error < math.inf:
                # A repair's error is about proportional to the residual that it starts from.
                self._retry_residual, self._retry_effort = rough * RETRY_MARGIN * aim / found.error, 2 * effort
        return found if found.progress <= max(STALE_BOUND * forecast.progress, self.tol) else forecast

    def _affordable(self, repairs: list[Repair], effort: float) -> Repair | None:
        """The first that is within the effort. If none is, they are not looked at again until one would be."""
        if not repairs:
            return None
        repair = next((each for each in repairs if each.is_within(effort)), None)
        self._least_effort = 0.0 if repair else max(1.5 * effort, min(each.known_cost for each in repairs))
        self.repair_work += repair.cost if repair else self.cost
        return repair

    def _repaired(
        self, found: Assessment, unchecked: Assessment, repair: Repair, aim: float, effort: float
    ) -> Assessment:
        """The verdict of the repaired duals. A long Newton step overrules a small residual."""
        assert unchecked.dual is not None
        dual, best = unchecked.dual, self._proven(found, unchecked.dual)
        travelled, decrement = np.zeros(self.form.size), 0.0
        for done in range(REPAIR_ROUNDS):
            self.repair_work += ROUND_COST * self.cost
            z, before = repair.direction(dual.residual), dual.rough_residual
            travelled, decrement = travelled + z, decrement + abs(dot(z, dual.residual)) / 2
            if self._is_ambiguous(dual, repair, travelled, found.unit):
                return replace(best, lacks_digits=True)
            if done == 0:
                best = _better(best, replace(unchecked, doubt=unchecked.doubt + decrement))
                if best.error <= aim and self._is_curved and ROUND_COST * self.cost > OPTIONAL_SHARE * effort:
                    return best
            moved = repair.applied(dual, z, travelled)
            # A small repair always takes a second round, which sharpens the duals that the user will read.
            is_enough = done > 0 or not repair.is_dense
            has_bound = self._offer(self._absorbers.feasible(moved), travelled)
            if self._proven(best).error > aim or not is_enough:
                dual = self._absorbers.settled(moved, repair.free)
                has_bound |= self._offer(dual, travelled)
            if (proven := self._proven(best, dual)).error <= aim and is_enough:
                return proven
            # The projection on a curved cone undoes some of the step, but the step has shown that nothing is flat.
            share = 1.0 if self._is_curved or not repair.is_exact else UNCHECKED
            best = _better(best, self._by_residuals(found, dual, _dual_error(dual, aim, share), decrement))
            is_close = repair.is_dense or best.error <= NEAR_MISS * aim
            is_converging = dual.rough_residual < 0.1 * before or (done < 2 and is_close)
            if not is_converging or (has_bound and done > 0) or (best.error <= aim and self._is_curved):
                break
        if self._all_absorbers is not None:
            self._offer(self._all_absorbers.feasible(dual), travelled)
        return _better(self._proven(best), best)

    @cached_property
    def _is_curved(self) -> bool:
        return not all(term.function.smooth or term.function.separable for term in self.form.terms)

    @cached_property
    def _all_absorbers(self) -> Absorbers | None:
        """With the quadratic forms among them, if there are any small enough to factorise."""
        sizes = [term.function.size for term in self.form.terms if is_costly(term.function)]
        return Absorbers(self.sizes, costly=True) if sizes and max(sizes) <= MOST_FACTORED_ROWS else None


def _dual_error(dual: Dual, aim: float, share: float) -> float:
    """The least `tol` of which the residual is that share; infinite if it is clearly more, or leaves a cost out."""
    if dual.rough_residual > 10 * share * aim:
        return math.inf
    residual = Stationarity(dual)
    return math.inf if residual.error <= share * aim and residual.unresolved.any() else residual.error / share


def _better(first: Assessment, second: Assessment) -> Assessment:
    return second if second.error < first.error else first
