"""The optimality test: feasibility row by row, and a duality gap that is proven wherever it can be."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from compose.arrays import Array
from compose.backends.base import CALL_COST
from compose.backends.certificate.dual import FEW_COLUMNS, Absorbers, Dual, is_costly, trivial_bound
from compose.backends.certificate.primal import Primal, Scales
from compose.backends.certificate.repair import Repair, free_repair, full_repairs
from compose.canonical.form import Form, Point

#: The promise is 10·tol. A proven gap may use most of that; an estimated one is held to tol itself.
PROVEN_ROOM = 8.0
#: An objective is zero if errors of ZERO_SHARE·tol in its data would account for it; rounding errs by NOISE_SHARE.
ZERO_SHARE, NOISE_SHARE = 1e-4, 2e-15
#: A residual this far below tol is accepted where a repair neither confirms nor refutes it.
UNCONFIRMED_SHARE = 1e-3
REPAIR_ROUNDS = 3


@dataclass(frozen=True)
class Assessment:
    """What the test found. `doubt` bounds the objective's error, and `unit` is what that is relative to."""

    primal: Primal
    dual: Dual | None
    doubt: float
    unit: float
    #: Without the form's constant.
    bound: float = -math.inf
    #: The work that the test took beyond its usual cost.
    extra_cost: float = 0.0

    @property
    def error(self) -> float:
        """The least `tol` at which the point is optimal."""
        if self.dual is None:
            return math.inf
        relative = self.doubt / self.unit if self.unit else math.inf if self.doubt else 0.0
        return max(relative, self.primal.residual) if relative == relative else math.inf

    @property
    def point(self) -> Point:
        return Point(self.primal.x, tuple(self.dual.ys) if self.dual else (None,) * len(self.primal.form.terms))

    @property
    def objective(self) -> float:
        return self.primal.objective + self.primal.form.constant

    @property
    def gap(self) -> float:
        """Relative; proven if there is a bound, unless an estimate is what passed."""
        proven = max(self.primal.objective - self.bound, 0.0)
        gap = proven if proven <= PROVEN_ROOM * self.doubt else self.doubt
        return gap / self.unit if self.unit else math.inf if gap else 0.0

    @property
    def dual_residual(self) -> float:
        return self.dual.rough_residual() if self.dual else math.inf


class Certificate:
    """Judges points of one form, and remembers the best lower bound that any of them has proven."""

    def __init__(self, form: Form, tol: float) -> None:
        self.form, self.tol = form, tol
        self.scales = Scales(form)
        self.bound = -math.inf
        self._absorbers = Absorbers(form)
        self._largest_objective = self._least_effort = 0.0
        self._trivial: float | None = None
        #: The usual cost of one test.
        self.cost = 40 * CALL_COST + sum(
            3 * term.operator.cost + 2 * min(term.function.prox_cost, 3e3 * term.function.size) + 40 * CALL_COST
            for term in form.terms
        )

    def floor(self, primal: Primal) -> float:
        """The sum of the terms' own minima."""
        if self._trivial is None:
            self._trivial = trivial_bound(primal)
        return self._trivial

    def assess(self, point: Point, aim: float, effort: float = 0.0, last: bool = False) -> Assessment:
        """Spend up to `effort` beyond the usual cost on showing that the error is below `aim`.

        `last` says that no better point will come, so that an objective near zero is given more room.
        """
        primal = Primal(self.scales, point.x)
        if not primal.is_finite:
            return Assessment(primal, None, math.inf, 0.0)
        dual = Dual.completed(primal, point.duals)
        if not np.isfinite(dual.residual).all():
            return Assessment(primal, None, math.inf, 0.0)
        self._largest_objective = max(self._largest_objective, primal.scale)
        self.bound = max(self.bound, self._quick_bound(dual))
        found = self._proven(dual, primal.scale)
        if found.error <= aim:
            return found
        unit = self._unit(dual, last)
        self.bound = max(self.bound, self.floor(primal))
        found = self._proven(dual, unit)
        if self.floor(primal) == self.bound and primal.objective - self.bound <= PROVEN_ROOM * aim * unit:
            zero = Dual(primal, [np.zeros(y.size) for y in dual.ys], {}, np.zeros(self.form.size))
            found = self._proven(zero, unit)
        return found if found.error <= aim else self._deepened(found, dual.projected, aim, effort)

    def reassessed(self, found: Assessment, x: Array) -> Assessment:
        """Another primal point, very near the first, under the same duals."""
        primal = Primal(self.scales, x)
        if found.dual is None or not primal.is_finite:
            return Assessment(primal, None, math.inf, 0.0)
        rise = max(primal.objective - found.primal.objective, 0.0)
        doubt = max(found.doubt + rise, primal.violation_cost(found.dual.ys))
        doubt = min(doubt, self._proven(found.dual, found.unit, primal).doubt)
        return replace(found, primal=primal, doubt=doubt, unit=max(found.unit, primal.scale))

    def _proven(self, dual: Dual, unit: float, primal: Primal | None = None) -> Assessment:
        primal = primal or dual.primal
        gap = primal.objective - self.bound
        doubt = max(gap / PROVEN_ROOM, -gap, primal.violation_cost(dual.ys) / 2)
        return Assessment(primal, dual, doubt, unit, self.bound)

    def _quick_bound(self, dual: Dual) -> float:
        absorbers = self._absorbers
        directions = absorbers.free.size + absorbers.flats.shape[1]
        if directions > FEW_COLUMNS or absorbers.free.size == self.form.size:
            return -math.inf
        if directions:
            repair = free_repair(dual, absorbers)
            z = repair.direction(dual.residual)
            dual = repair.applied(dual, z, z)
        return absorbers.bound(dual)

    def _unit(self, dual: Dual, last: bool) -> float:
        """The objective's size, or where that is lost in rounding, the size that rounding leaves it."""
        primal = dual.primal
        if not last and primal.scale > 1e-5 * max(self._largest_objective, primal.gross(dual.ys)):
            return primal.scale
        zero = primal.noise(min(self.tol, 1e-6) * ZERO_SHARE * (100 if last else 1))
        if primal.scale <= zero:
            return primal.scale + zero / self.tol / PROVEN_ROOM
        return primal.scale + primal.noise(NOISE_SHARE) / self.tol

    def _deepened(self, found: Assessment, dual: Dual, aim: float, effort: float) -> Assessment:
        """Where the quick bound falls short, look at the duals' own residual, and repair it if that is affordable."""
        primal, allowed = dual.primal, aim * found.unit
        cost = primal.violation_cost(dual.ys)
        near = max(dual.complementarity() / PROVEN_ROOM, cost / 2)
        rough = dual.rough_residual()
        # What the repaired gap is likely to be: it lets the driver see progress where there is no bound yet.
        forecast = max(near, min(rough, 1.0) ** 2 * found.unit, 2 * allowed)
        if near > allowed or rough**2 > 100 * aim or primal.residual > aim:
            return _better(found, replace(found, dual=dual, doubt=max(forecast, dual.estimated_gap())))
        if rough < 1e-9:
            self.bound = max(self.bound, dual.bound())
            if (found := self._proven(dual, found.unit)).error <= aim:
                return found
        found = _better(found, replace(found, dual=dual, doubt=max(forecast, dual.estimated_gap())))
        if effort < 2 * REPAIR_ROUNDS * self.cost:
            return found
        repair = None
        if effort >= self._least_effort:
            repair = next((each for each in full_repairs(dual, self._absorbers) if each.is_within(effort)), None)
            self._least_effort = 2 * effort if repair is None else 0.0
        spent = self.cost if repair is None else repair.cost + 2 * REPAIR_ROUNDS * self.cost
        if repair is not None:
            repaired, refuted = self._repaired(dual, repair, found.unit, aim)
            found = _better(found, repaired) if not refuted else found
            if refuted or found.error <= aim:
                return replace(found, bound=self.bound, extra_cost=spent)
        share = UNCONFIRMED_SHARE if repair is None or repair.is_exact else math.sqrt(UNCONFIRMED_SHARE)
        doubt = max(dual.estimated_gap() + cost, dual.strict_residual() / share * found.unit)
        return replace(_better(found, replace(found, dual=dual, doubt=doubt)), bound=self.bound, extra_cost=spent)

    def _repaired(self, dual: Dual, repair: Repair, unit: float, aim: float) -> tuple[Assessment, bool]:
        """The verdict of the repaired duals, and whether the Newton step has found a clearly better point."""
        primal, travelled = dual.primal, np.zeros(self.form.size)
        best = self._proven(dual, unit)
        for _ in range(REPAIR_ROUNDS):
            z = repair.direction(dual.residual)
            travelled = travelled + z
            moved = repair.applied(dual, z, travelled)
            self.bound = max(self.bound, self._absorbers.bound(moved))
            dual = self._settled(moved, repair)
            if (proven := self._proven(dual, unit)).error <= aim:
                return proven, False
            doubt = max(dual.estimated_gap() + primal.violation_cost(dual.ys), dual.strict_residual() * unit)
            best = _better(best, replace(proven, doubt=doubt))
        if self._all_absorbers is not None:
            self.bound = max(self.bound, self._all_absorbers.bound(dual))
            best = _better(best, self._proven(dual, unit))
        trials = (Primal(self.scales, primal.x - share * travelled) for share in (1.0, 0.1))
        lower = primal.objective - PROVEN_ROOM * aim * unit
        return best, any(t.is_finite and t.objective < lower and t.residual <= primal.residual for t in trials)

    def _settled(self, moved: Dual, repair: Repair) -> Dual:
        """Back in their domains, with the absorbers taking the residual in the coordinates left to them."""
        residual = moved.residual.copy()
        residual[repair.free] = 0.0
        if not residual.any():
            return moved.projected
        members = self._absorbers.members
        return moved.changed(
            {m.index: moved.ys[m.index] - m.select.apply(m.shares * residual) for m in members}
        ).projected

    @cached_property
    def _all_absorbers(self) -> Absorbers | None:
        """With the quadratic forms among them, if there are any small enough to factorise."""
        sizes = [term.function.size for term in self.form.terms if is_costly(term.function)]
        return Absorbers(self.form, costly=True) if sizes and max(sizes) <= 3000 else None


def _better(first: Assessment, second: Assessment) -> Assessment:
    return second if second.doubt < first.doubt else first
