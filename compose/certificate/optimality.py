"""The optimality test: feasibility row by row, and a duality gap that is proven wherever it can be."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Form, Point
from compose.certificate.dual import FEW_COLUMNS, Absorbers, Dual, is_costly, zero_dual
from compose.certificate.primal import Primal, Scales
from compose.certificate.repair import Repair, free_repair, full_repairs
from compose.operators.base import CALL_COST

#: The promise is 10·tol. A proven gap may use most of that; an estimated one is held to tol itself.
PROVEN_ROOM = 8.0
#: An objective is zero if errors of ZERO_SHARE·tol in its data would account for it; rounding errs by NOISE_SHARE.
ZERO_SHARE, NOISE_SHARE = 1e-4, 2e-15
#: A dual residual this far below tol is accepted where a repair neither confirms nor refutes it.
UNCONFIRMED_SHARE = 1e-3
#: The rounds of a repair, and the cost of one in usual tests.
REPAIR_ROUNDS, ROUND_COST = 3, 4
#: A large repair is worth trying if it is forecast to miss by no more than this factor.
HOPE = 3.0


def _relative(amount: float, unit: float) -> float:
    return 0.0 if amount <= 0 else amount / unit if unit and amount == amount else math.inf


@dataclass(frozen=True)
class Assessment:
    """What the test found. `doubt` stands for the objective's error, and `unit` is what that is relative to."""

    primal: Primal
    dual: Dual | None = None
    doubt: float = math.inf
    unit: float = 0.0
    #: The least `tol` that the dual residual allows: zero under a proof, infinite if the doubt is only a forecast.
    dual_error: float = 0.0
    #: The best proven bound so far, without the form's constant.
    bound: float = -math.inf

    @cached_property
    def error(self) -> float:
        """The least `tol` at which the point is optimal."""
        return max(self.progress, self.dual_error)

    @cached_property
    def progress(self) -> float:
        """Like `error`, but it believes a forecast: for steering a run, never for a status."""
        if self.dual is None:
            return math.inf
        dual_error = self.dual_error if self.dual_error < math.inf else self.dual.rough_residual() ** 2
        return max(_relative(self.doubt, self.unit), self.primal.residual, dual_error)

    @property
    def point(self) -> Point:
        return Point(self.primal.x, tuple(self.dual.ys) if self.dual else (None,) * len(self.primal.form.terms))

    @property
    def objective(self) -> float:
        return self.primal.objective + self.primal.form.constant

    @property
    def gap(self) -> float:
        """Relative: the proven one, unless the estimate is much smaller."""
        proven = self.primal.objective - self.bound
        return _relative(proven if proven <= 1.01 * PROVEN_ROOM * self.doubt else self.doubt, self.unit)

    @property
    def dual_residual(self) -> float:
        return self.dual.rough_residual() if self.dual else math.inf


class Certificate:
    """Judges points of one form, and remembers the best lower bound that any of them has proven."""

    def __init__(self, form: Form, tol: float) -> None:
        self.form, self.tol = form, tol
        self.scales = Scales(form)
        self.bound = -math.inf
        #: The usual cost of one test, and the work that repairs have taken beyond that.
        self.cost = 40 * CALL_COST + sum(
            3 * term.operator.cost + 2 * term.function.prox_cost + 40 * CALL_COST for term in form.terms
        )
        self.repair_work = 0.0
        #: Whether the last test proved a bound without a repair.
        self.has_quick_bound = False
        self._witness: Dual | None = None
        self._absorbers = Absorbers(form)
        self._largest_objective = self._least_effort = 0.0
        #: After a repair that fell far short, the next waits for this residual or for this effort.
        self._hopeful_residual, self._patient_effort = math.inf, 0.0
        self._floor: float | None = None

    def floor(self, primal: Primal) -> float:
        """The sum of the terms' own minima, which is what the dual point zero proves."""
        if self._floor is None:
            self._floor = -math.inf if self.form.linear.any() else self._offer(zero_dual(primal))
        return self._floor

    def assess(self, point: Point, aim: float, effort: float = 0.0, zero_room: float = 0.0) -> Assessment:
        """Spend up to `effort` beyond the usual cost on showing that the error is below `aim`.

        A `zero_room` always asks whether the objective is zero, and multiplies the allowance for that.
        """
        primal = Primal(self.scales, point.x)
        if not primal.is_finite or not np.isfinite((dual := Dual.completed(primal, point.duals)).residual).all():
            return Assessment(primal, bound=self.bound)
        self._largest_objective = max(self._largest_objective, primal.scale)
        # Over distributed rows even the quick bound takes passes, which an iterate that is only watched is not worth.
        if effort or not any(term.function.distributed for term in self.form.terms):
            self._offer_quickly(dual)
        if (found := self._proven(dual, primal.scale)).error <= aim:
            return found
        self.floor(primal)
        if (found := self._proven(dual, self._unit(dual, zero_room))).error <= aim:
            return found
        is_guess = any(y is None and not t.function.smooth for y, t in zip(point.duals, self.form.terms, strict=True))
        return replace(self._deepened(found, dual.projected, aim, effort, is_guess), bound=self.bound)

    def renew(self) -> None:
        """Let the next test try a repair, whatever became of the last."""
        self._least_effort, self._hopeful_residual, self.repair_work = 0.0, math.inf, 0.0

    def reassessed(self, found: Assessment, x: Array) -> Assessment:
        """Another primal point, very near the first, under the same duals."""
        primal = Primal(self.scales, x)
        if found.dual is None or not primal.is_finite:
            return Assessment(primal)
        doubt = max(found.doubt + abs(primal.objective - found.primal.objective), primal.violation_cost(found.dual.ys))
        return _better(replace(found, primal=primal, doubt=doubt), self._proven(found.dual, found.unit, primal))

    def with_best_duals(self, found: Assessment) -> Assessment:
        """The duals that gave the proof, unless the method's own are as good: those have their exact zeros."""
        if self._witness is None or found.dual is None or found.dual_error or found.dual_residual <= self.tol:
            return found
        return replace(found, dual=self._witness)

    def _offer(self, projected: Dual) -> float:
        if (bound := projected.bound()) > self.bound:
            self.bound, self._witness = bound, projected
        return bound

    def _offer_quickly(self, dual: Dual) -> None:
        absorbers = self._absorbers
        directions = absorbers.free.size + absorbers.flats.shape[1]
        if directions > FEW_COLUMNS or absorbers.free.size == self.form.size:
            return
        if directions:
            repair = free_repair(dual, absorbers)
            z = repair.direction(dual.residual)
            dual = repair.applied(dual, z, z)
        self.has_quick_bound = self._offer(absorbers.feasible(dual)) > -math.inf

    def _proven(self, dual: Dual, unit: float, primal: Primal | None = None) -> Assessment:
        primal = primal or dual.primal
        gap = primal.objective - self.bound
        # A violation can only have lowered the objective, and the bound limits that as well as the duals do.
        lowered = primal.violation_cost((self._witness or dual).ys) / 2
        return Assessment(primal, dual, max(gap / PROVEN_ROOM, -gap, lowered), unit, 0.0, self.bound)

    def _estimated(self, dual: Dual, unit: float, dual_error: float) -> Assessment:
        doubt = dual.estimated_gap() + dual.primal.violation_cost(dual.ys)
        return Assessment(dual.primal, dual, doubt, unit, dual_error or 1e-300, self.bound)

    def _unit(self, dual: Dual, zero_room: float) -> float:
        """The objective's size, or where that is lost in rounding, the size that rounding leaves it."""
        primal = dual.primal
        if not zero_room and primal.scale > 1e-5 * max(self._largest_objective, primal.gross(dual.ys)):
            return primal.scale
        zero = primal.noise(min(self.tol, 1e-6) * ZERO_SHARE * max(zero_room, 1.0))
        if primal.scale <= zero:
            return primal.scale + zero / self.tol / PROVEN_ROOM
        return primal.scale + primal.noise(NOISE_SHARE) / self.tol

    def _deepened(self, found: Assessment, dual: Dual, aim: float, effort: float, is_guess: bool) -> Assessment:
        """Where the quick bound falls short, look at the duals' own residual, and repair it if that is affordable.

        Duals that are only a guess may have a large residual even at the solution.
        """
        primal, unit, rough = dual.primal, found.unit, dual.rough_residual()
        forecast = self._estimated(dual, unit, math.inf)
        near = max(dual.complementarity() / PROVEN_ROOM, primal.violation_cost(dual.ys) / 2)
        if near > aim * unit or (rough**2 > 100 * aim and not is_guess) or primal.residual > aim:
            return found if found.progress <= 1e3 * forecast.progress else forecast
        if rough < 1e-9:
            self._offer(dual)
            if (found := self._proven(dual, unit)).error <= aim:
                return found
        is_exact = True
        if tried := effort >= ROUND_COST * self.cost and (
            rough <= self._hopeful_residual or effort >= self._patient_effort
        ):
            repair = self._affordable_repair(dual, effort - ROUND_COST * self.cost)
            self.repair_work += self.cost if repair is None else repair.cost
            repaired = found if repair is None else self._repaired(dual, repair, unit, aim)
            if repaired is None:
                return self._proven(dual, unit)
            if (found := repaired).error <= aim:
                return found
            if repair is not None and not repair.is_dense and found.error < math.inf:
                # A repair's error is about proportional to the residual that it starts from.
                self._hopeful_residual, self._patient_effort = rough * HOPE * aim / found.error, 2 * effort
            is_exact = repair is None or repair.is_exact
        share = UNCONFIRMED_SHARE if is_exact else math.sqrt(UNCONFIRMED_SHARE)
        # Without a repair's word, only once a repair has proved too dear.
        if (tried or self._least_effort) and rough <= 10 * share * aim:
            found = _better(found, self._estimated(dual, unit, dual.strict_residual() / share))
        return found if found.progress <= max(1e3 * forecast.progress, self.tol) else forecast

    def _affordable_repair(self, dual: Dual, effort: float) -> Repair | None:
        if effort < self._least_effort:
            return None
        repair = next((each for each in full_repairs(dual, self._absorbers) if each.is_within(effort)), None)
        self._least_effort = 1.5 * effort if repair is None else 0.0
        return repair

    def _repaired(self, dual: Dual, repair: Repair, unit: float, aim: float) -> Assessment | None:
        """The verdict of the repaired duals; None if the Newton step has found a clearly better point."""
        primal, travelled = dual.primal, np.zeros(self.form.size)
        best = self._proven(dual, unit)
        for done in range(REPAIR_ROUNDS):
            # A small repair always takes a second round, which sharpens the duals that the user will read.
            is_enough = done > 0 or not repair.is_dense
            self.repair_work += ROUND_COST * self.cost
            z = repair.direction(dual.residual)
            travelled = travelled + z
            moved = repair.applied(dual, z, travelled)
            self._offer(self._absorbers.feasible(moved))
            if self._proven(dual, unit).error > aim or not is_enough:
                dual = self._absorbers.settled(moved, repair.free)
                self._offer(dual)
            if (proven := self._proven(best.dual or dual, unit)).error <= aim and is_enough:
                return proven
            best = _better(best, self._estimated(dual, unit, dual.strict_residual()))
            if best.error > 30 * aim and not repair.is_dense:
                break
        if self._all_absorbers is not None:
            self._offer(self._all_absorbers.feasible(dual))
        trials = (Primal(self.scales, primal.x - share * travelled) for share in (1.0, 0.1))
        lower = primal.objective - PROVEN_ROOM * aim * unit
        if any(trial.is_finite and trial.objective < lower and trial.residual <= primal.residual for trial in trials):
            return None
        return _better(self._proven(best.dual or dual, unit), best)

    @cached_property
    def _all_absorbers(self) -> Absorbers | None:
        """With the quadratic forms among them, if there are any small enough to factorise."""
        sizes = [term.function.size for term in self.form.terms if is_costly(term.function)]
        return Absorbers(self.form, costly=True) if sizes and max(sizes) <= 1000 else None


def _better(first: Assessment, second: Assessment) -> Assessment:
    return second if second.error < first.error else first
