"""Runs methods: stopping, limits, history, Ctrl-C, and the hand-over of a run that stalls."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from compose import certificate as tests
from compose.backends.base import Estimate, Iterate
from compose.budget import Budget, OutOfTime
from compose.canonical.form import Form, Point
from compose.canonical.rewrites.base import restored_ray
from compose.certificate import Assessment, Certificate
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.tolerances import LOOSE_TOL, RESOLUTION, UNCHECKED
from compose.driver.apart import solve_apart
from compose.driver.blas import one_thread_pool
from compose.driver.claims import Claims
from compose.driver.handover import should_hand_over
from compose.driver.outcome import Ending, Limits, Outcome, Progress
from compose.driver.recovery import with_duals
from compose.driver.relay import Relay
from compose.driver.schedule import Schedule
from compose.errors import MemoryLimitError, PlanningError
from compose.planner import Choice, Entrant
from compose.planner.registry import CORE

__all__ = ["Driver", "Limits", "Outcome", "Progress"]

DEFAULT_ITERATIONS = 100_000
#: A method that stops at an objective above this has run out of numbers, not of progress.
OVERFLOWING = 1e100
#: While a run has cost less than this (about 20 ms), it aims this far below `tol`, for the sake of x and the duals.
CHEAP_WORK, CHEAP_AIM = 8e7, 1e-4
#: Iterations before a run with no progress is given up.
PATIENCE = 4000
#: An x that has shrunk by this factor between two readings of the drift may be heading for zero.
COLLAPSE = 1e-4


@dataclass
class _Leg:
    """One method's share of a run."""

    estimate: Estimate
    schedule: Schedule
    dependable: bool
    is_core: bool
    #: A record like the schedule's, of the dual residual.
    residuals: Schedule = field(default_factory=lambda: Schedule(0.0, 1.0, False))
    count: int = 0
    #: The count, with each iteration weighed by its cost.
    efforts: float = 0.0
    #: When the drift is next read for a ray.
    next_ray: int = 32
    earlier: Assessment | None = None
    earlier_point: Point | None = None
    #: Since when the method's own residuals have been too small to shrink further, with no pass.
    converged_at: int | None = None


class Driver:
    """One solve. `observe` sees each tested iterate, or every one if `watchful`, and returns True to stop.

    `glance` is told the iteration, the method and its own measure of the error, where that takes the place of a test.
    """

    def __init__(
        self,
        strategy: Choice,
        limits: Limits,
        observe: Callable[[Progress], bool],
        watchful: bool = False,
        glance: Callable[[int, str, float], None] = lambda *_: None,
    ) -> None:
        self.form, self.tol, self.limits = strategy.form, strategy.options.tol, limits
        self.certificate = Certificate(self.form, self.tol)
        self._strategy, self._observe, self._watchful, self._glance = strategy, observe, watchful, glance
        self._iterations, self._work = 0, 0.0
        self._methods = [strategy.entrant.method.name]
        self._notes: list[str] = []
        self._best: Assessment | None = None
        self._latest: Assessment | None = None
        self._nearest: Assessment | None = None
        self._current: Callable[[], Point] = self.form.origin
        self._relay = Relay(strategy, limits.literal)
        self._searches = not limits.literal

    def run(self, start: Point, may_be_solved: bool = False) -> Outcome:
        """With `may_be_solved` the starting point is tested before the first iteration."""
        self._current = lambda: start
        self._claims = Claims(self.certificate, self._auxiliary, lambda: 0.1 * self._work + CHEAP_WORK)
        try:
            with one_thread_pool(self._strategy.entrant.estimate.per_iteration):
                return self._run(start, may_be_solved)
        finally:
            del self._claims  # It refers back to the driver, and a cycle would keep the data until the next collection.

    def _run(self, start: Point, may_be_solved: bool) -> Outcome:
        with np.errstate(all="ignore"):
            try:
                ending = self._run_legs(start, may_be_solved and bool(start.x.any()) and not self.limits.literal)
                if ending in ("stalled", "diverged"):
                    ending = "optimal" if self._has_passed else self._last_look() or ending
            except KeyboardInterrupt:
                ending = "Ctrl-C"
            return self._conclude(ending)

    def _run_legs(self, start: Point, test_start: bool) -> Ending:
        if test_start and self._is_solved(start, 0.5 * self._strategy.entrant.estimate.total + CHEAP_WORK):
            return "optimal"
        if self.limits.iterations is None and not self._watchful and self._solves_split():
            return "optimal"
        entrant, has_split = self._relay.first(), self.limits.literal
        while True:
            ending = self._run_leg(entrant, start)
            if ending not in ("stalled", "diverged") or self._has_passed or self._settles():
                return ending
            seen = (each for each in (self._latest, self._best, self._nearest) if each)
            self._nearest = min(seen, key=lambda each: each.coarse_error, default=None)
            # Solving the blocks apart repeats a costly run, so a second opinion on the whole comes first.
            is_due = entrant.estimate.total <= CHEAP_WORK or not any(each.dependable for each in self._relay.successors)
            if entrant.dependable and not has_split and is_due:
                has_split = True
                if verdict := self._last_look() or self._run_apart(entrant):
                    return verdict
            if not (following := self._relay.following(entrant, self._latest, self._nearest)):
                return ending
            entrant, change = following
            reason = "diverged" if ending == "diverged" else "was making too little progress"
            self._notes.append(f"{self._methods[-1]} {reason}, and {change} after iteration {self._iterations}")
            self._methods.append(entrant.method.name)
            self.certificate.renew()
            start = self._best.point if self._best and self._best.progress < 1 else self.form.origin()

    def _solves_split(self) -> bool:
        """Whether the plan is to solve blocks apart, and their answers together pass. If not, the whole is solved."""
        if (split := self._strategy.split) is None:
            return False
        outcomes = [(block, self._auxiliary(choice)) for block, choice in split.parts]
        self._work += sum(choice.entrant.estimate.total for _, choice in split.parts)
        point = split.components.joined([(block, outcome.found.point) for block, outcome in outcomes])
        self._current = lambda: point
        self._test(point, self.tol, self._last_effort)
        if self._has_passed:
            self._iterations += max(outcome.iterations for _, outcome in outcomes)
            self._methods = [max(outcomes, key=lambda each: each[0].columns.size)[1].methods[-1]]
            self._notes.append(split.description)
        return self._has_passed

    def _run_apart(self, last: Entrant) -> Ending | None:
        def solve(form: Form) -> Outcome | None:
            try:
                return self._auxiliary(self._strategy.moved(form, last.method.name))
            except PlanningError:
                return None

        if (claim := solve_apart(self.certificate.sizes, solve)) is None:
            return None
        self._notes.append("solved the independent blocks apart")
        if claim[0] != "optimal":
            at = Primal(self.certificate.sizes, claim[1].x) if claim[0] == "infeasible" else None
            return self._checked(*claim, at)
        self._test(claim[1], self.tol, self._last_effort)
        return "optimal" if self._has_passed else None

    def _auxiliary(self, choice: Choice, most: int | None = None) -> Outcome:
        """A run of at most `most` iterations is itself a search for a contradiction, and starts no other."""
        left = None if self.limits.iterations is None else max(self.limits.iterations - self._iterations, 0)
        driver = Driver(choice, Limits(left if most is None else most, self.limits.deadline), lambda _: False)
        driver._searches = most is None
        outcome = driver.run(choice.form.origin())
        if outcome.ending == "Ctrl-C" and most is None:
            raise KeyboardInterrupt
        return outcome

    def _is_solved(self, start: Point, effort: float) -> bool:
        self._test(start, self.tol, effort)
        lacks_duals = not self._has_passed and all(dual is None for dual in start.duals)
        if lacks_duals and (completed := with_duals(self.form, start, effort + 2 * CHEAP_WORK)):
            self.certificate.renew()
            self._test(completed, self.tol, effort)
        self.certificate.renew()
        return self._has_passed

    def _run_leg(self, entrant: Entrant, start: Point) -> Ending:
        cost, restore = entrant.estimate.per_iteration, entrant.rewritten.restore
        schedule = Schedule(self.certificate.cost, cost, is_warm=bool(start.x.any()))
        leg = _Leg(entrant.estimate, schedule, entrant.dependable, type(entrant.method) in CORE)
        most = DEFAULT_ITERATIONS if self.limits.iterations is None else self.limits.iterations
        self._work += entrant.estimate.setup
        left = None if self.limits.iterations is None else most - self._iterations
        budget = Budget(self.limits.deadline, left)
        budget.time_limit, budget.started = self.limits.deadline - time.perf_counter(), time.perf_counter()
        states = entrant.method.iterate(entrant.rewritten.enter(start))
        while self._iterations < most:
            if time.perf_counter() > self.limits.deadline:
                return "time"
            try:
                with budget:
                    state = next(states, None)
            except (OutOfTime, MemoryLimitError) as refusal:
                self._notes += refusal.args
                state = None
            if state is None:
                last = self._test(self._current(), self.tol, self._last_effort)
                return "stalled" if last.dual and last.objective < OVERFLOWING else "diverged"
            leg.count, leg.efforts = leg.count + 1, leg.efforts + state.effort
            self._iterations += state.count
            budget.iterations += state.count
            self._work += cost * max(state.effort, state.count)
            if state.note and state.note not in self._notes:
                self._notes.append(state.note)
            if state.verdict:
                ray = restored_ray(entrant.rewritten, state.point(), state.verdict)
                if ending := self._checked(state.verdict, ray):
                    return ending
                if state.verdict == "unbounded" and self._relay.is_relaxed and not state.conclusive:
                    self._latest = None
                    return "stalled"
                continue
            self._current = lambda state=state: restore(state.point())  # type: ignore[misc]
            if state.conclusive:
                found = self._test(self._current(), self.tol, self._last_effort)
                self._observe(Progress(self._iterations, entrant.method.name, found, state))
                if self._has_passed:
                    return "optimal"
            elif (due := self._is_due(leg, state)) or self._watchful:
                point = self._current()
                found = self._test(point, self._aim, self._repair_effort(leg, state) if due else 0.0)
                if self._observe(Progress(self._iterations, entrant.method.name, found, state)):
                    return "callback"
                if due and (ending := self._review(leg, state, point, found)):
                    return ending
        return "iterations"

    def _is_due(self, leg: _Leg, state: Iterate) -> bool:
        """A method that measures its own error is tested when it asks, or before it gives way."""
        if state.error is not None:
            leg.schedule.record(leg.count, state.error, self._aim)
            leg.next_ray = max(leg.next_ray, leg.count)
            self._glance(self._iterations, self._methods[-1], state.error)
            return self._should_yield(leg)
        is_scheduled = state.test_now is None and leg.count >= leg.schedule.next_test
        return bool(state.test_now or is_scheduled or leg.count >= 4 * leg.next_ray)

    def _repair_effort(self, leg: _Leg, state: Iterate) -> float:
        """A repair is not worth more than the iterations that it would save, by a quick bound or small residuals."""
        if state.test_now or self._aim < self.tol:
            return self._effort
        left = leg.residuals.remaining(UNCHECKED * self.tol, leg.count)
        if self.certificate.has_quick_bound:
            closing = leg.schedule.remaining(self._aim, leg.count) if leg.schedule.has_rate else 0.3 * leg.count
            # It may fail, and its rounds may be several.
            left = min(left, 0.4 * min(closing, leg.count))
        return min(self._effort, (left + 0.04 * leg.count) * leg.estimate.per_iteration + 0.2 * CHEAP_WORK)

    def _review(self, leg: _Leg, state: Iterate, point: Point, found: Assessment) -> Ending | None:
        """Whether the leg ends at this tested iterate."""
        if self._best and self._best.error <= self._aim:
            return "optimal"
        if found.dual is None and not np.isfinite(found.primal.x @ found.primal.x):
            return "diverged"
        leg.schedule.record(leg.count, found.progress, self._aim)
        leg.residuals.record(leg.count, found.dual_residual, UNCHECKED * self.tol)
        if leg.count >= leg.next_ray or state.test_now:
            leg.next_ray = 2 * leg.count if leg.count >= leg.next_ray else leg.next_ray
            if leg.earlier and (ending := self._read_drift(found, leg.earlier)):
                return ending
        is_at_rest = leg.count > 20 and _same(point, leg.earlier_point) and not self.limits.literal
        leg.earlier, leg.earlier_point = found, point
        if found.progress <= self.tol and found.dual_residual <= UNCHECKED * self.tol and not self._has_passed:
            leg.converged_at = leg.converged_at or leg.count
            is_at_rest |= leg.count >= 2 * leg.converged_at + 20 and not self.limits.literal
        return "stalled" if is_at_rest or self._should_yield(leg) else None

    @property
    def _aim(self) -> float:
        cheap = self._work + 10 * self.certificate.cost < CHEAP_WORK and self.limits.sharpens
        return max(self.tol * CHEAP_AIM, min(self.tol, 1e-11)) if cheap else self.tol

    @property
    def _effort(self) -> float:
        """What the test may spend on a repair now."""
        return max(0.0, 0.4 * self._work + 0.2 * CHEAP_WORK - self.certificate.repair_work)

    @property
    def _last_effort(self) -> float:
        return 3 * self._work + CHEAP_WORK

    @property
    def _has_passed(self) -> bool:
        return self._best is not None and self._best.error <= self.tol

    def _test(self, point: Point, aim: float, effort: float) -> Assessment:
        self._latest = found = self.certificate.assess(point, aim, effort)
        if self._best is None or self._is_better(found, self._best):
            self._best = found
        return found

    def _is_better(self, new: Assessment, old: Assessment) -> bool:
        """Between feasible points that both fail, a clearly lower objective says more than a forecast does."""
        if min(new.error, old.error) <= self.tol:
            return new.error <= old.error
        is_clear = abs(new.objective - old.objective) > RESOLUTION * max(new.unit, old.unit)
        if is_clear and new.primal_residual == old.primal_residual == 0:
            return new.objective < old.objective
        return min(new.progress, 1.0) <= min(old.progress, 1.0)

    def _settles(self) -> bool:
        """Test the best point once more, sparing no effort; and the origin, which no relative error can approach."""
        best = self._best.point if self._best else self._current()
        for x in (best.x, np.zeros(self.form.size)):
            kept = self._best, self._latest
            self._test(Point(x, best.duals), self.tol, self._last_effort)
            if self._has_passed:
                return True
            self._best, self._latest = kept
        return False

    def _should_yield(self, leg: _Leg) -> bool:
        if self.limits.literal or self._has_passed:
            return False
        if leg.schedule.has_stalled(PATIENCE) and (self.limits.iterations is None or self._relay.successors):
            return True
        if leg.dependable:  # Newton's method gains most at the end, so its rate so far forecasts nothing.
            return False
        left = leg.schedule.remaining(self.tol, leg.count) / leg.count * leg.efforts
        return should_hand_over(self.form, leg.estimate, leg.is_core, leg.efforts, left, lambda: self._relay.successors)

    def _read_drift(self, found: Assessment, earlier: Assessment) -> Ending | None:
        if found.dual is None or not earlier.primal.is_finite or self._has_passed:
            return None
        primal, before, is_feasible = found.primal, earlier.primal.x, found.primal_residual <= self.tol
        if primal.x @ primal.x < COLLAPSE**2 * (before @ before) and self._settles():
            return "optimal"
        if is_feasible and found.progress < RESOLUTION:
            return None
        if (ending := self._claims.from_drift(found, earlier)) or not is_feasible or self.limits.literal:
            return ending
        if (far := tests.approached_limit(self.certificate, primal, primal.x - before)) is None:
            return None
        self._best = self.certificate.assess(Point(far, self.form.origin().duals), self.tol)
        return "unattained"

    def _checked(self, claim: str, ray: Point, at: Primal | None = None) -> Ending | None:
        if self._has_passed:
            return "optimal"
        at = at or next((each.primal for each in (self._nearest, self._best) if each and each.dual), None)
        return self._claims.infeasible(ray.duals, at) if claim == "infeasible" else self._claims.unbounded(ray.x, at)

    def _last_look(self) -> Ending | None:
        """A run that stalls or diverges may have been following a ray, or have left one in its residuals."""
        found = self._latest if self._latest and self._latest.dual else self._best
        if found is None or found.dual is None:
            return None
        return self._read_drift(found, Assessment(Feasibility(self._claims.origin))) or self._claims.from_residuals(
            found
        )

    def _conclude(self, ending: Ending) -> Outcome:
        if ending in ("iterations", "time", "callback", "Ctrl-C"):
            passed = self._best if self._has_passed else None
            found = self._test(self._current(), self.tol, self._effort if ending == "iterations" else 0.0)
            if ending in ("iterations", "time") and (passed or found.error <= self.tol):
                ending, found = "optimal", self._best or found
        else:
            found = self._best or self._test(self._current(), self.tol, 0.0)
        if ending == "stalled" and self.tol < LOOSE_TOL:
            loose = Certificate(self.form, LOOSE_TOL).assess(found.point, LOOSE_TOL, self._last_effort)
            if min(loose.error, found.error) <= LOOSE_TOL:
                ending, found = "inaccurate", min(found, loose, key=lambda each: each.error)
        if ending in ("optimal", "inaccurate") and self._searches:
            ending = self._claims.second_look(found) or ending
        if ending == "optimal":
            found = self.certificate.with_best_duals(tests.snapped(self.certificate, found))
            if not tests.is_attained(found, self._work + 10 * CHEAP_WORK):
                ending = "unattained"
        # A point that violates its constraints may lie below the minimum. A lower bound is one still.
        bound = -math.inf if (ray := self._claims.ray) else min(self.certificate.bound, found.objective)
        digits = any(each.lacks_digits and each.coarse_error <= LOOSE_TOL for each in (found, self._nearest) if each)
        return Outcome(ending, found, self._iterations, self._methods, bound, self._notes, ray, digits)


def _same(first: Point, second: Point | None) -> bool:
    """Whether a method has come to rest. One that works in place shows the same array twice, which says nothing."""
    if second is None or np.may_share_memory(first.x, second.x):
        return False
    pairs = zip((first.x, *first.duals), (second.x, *second.duals), strict=True)
    return all(a is b or np.array_equal(a, b) for a, b in pairs)  # type: ignore[arg-type]
