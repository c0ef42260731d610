"""Runs methods: stopping, limits, history, Ctrl-C, and the hand-over of a run that stalls."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from compose import certificate as tests
from compose.backends.base import Budget, Estimate, Iterate
from compose.canonical.form import Point
from compose.certificate import Assessment, Certificate
from compose.driver.handover import should_hand_over
from compose.driver.recovery import with_duals
from compose.driver.schedule import Schedule
from compose.planner import Choice, Entrant, Successor

Ending = Literal[
    "optimal",
    "unattained",
    "infeasible",
    "unbounded",
    "stalled",
    "diverged",
    "iterations",
    "time",
    "callback",
    "Ctrl-C",
]

DEFAULT_ITERATIONS = 100_000
#: A method that stops at an objective above this has run out of numbers, not of progress.
OVERFLOWING = 1e100
#: While a run has cost less than this (about 20 ms), it aims this far below `tol`, for the sake of x and the duals.
CHEAP_WORK, CHEAP_AIM = 8e7, 1e-4
#: Iterations before a run with no progress is given up.
PATIENCE = 4000


@dataclass(frozen=True)
class Limits:
    iterations: int | None = None
    deadline: float = math.inf
    #: Run the iteration as it is, and never give up.
    literal: bool = False
    #: Whether a cheap run aims below `tol`.
    sharpens: bool = True
    #: Whether an engine prints its own log.
    verbose: bool = False


@dataclass(frozen=True)
class Progress:
    """A tested iterate."""

    iteration: int
    method: str
    found: Assessment
    state: Iterate | None


@dataclass
class Outcome:
    ending: Ending
    found: Assessment
    iterations: int
    methods: list[str]
    lower_bound: float
    notes: list[str] = field(default_factory=list)

    @property
    def has_point(self) -> bool:
        return self.ending not in ("infeasible", "unbounded") and bool(np.isfinite(self.found.primal.x).all())


@dataclass
class _Leg:
    """One method's share of a run."""

    estimate: Estimate
    schedule: Schedule
    count: int = 0
    #: The count, with each iteration weighed by its cost.
    efforts: float = 0.0
    #: When the drift is next read for a ray.
    next_ray: int = 32
    earlier: Assessment | None = None
    earlier_point: Point | None = None

    def is_due(self, state: Iterate) -> bool:
        is_scheduled = state.test_now is None and self.count >= self.schedule.next_test
        return state.test_now or is_scheduled or self.count >= 4 * self.next_ray


class Driver:
    """One solve. `observe` sees each tested iterate, or every one if `watchful`, and returns True to stop."""

    def __init__(
        self, strategy: Choice, limits: Limits, observe: Callable[[Progress], bool], watchful: bool = False
    ) -> None:
        self.form, self.tol, self.limits = strategy.form, strategy.options.tol, limits
        self.certificate = Certificate(self.form, self.tol)
        self._strategy, self._observe, self._watchful = strategy, observe, watchful
        self._iterations, self._work = 0, 0.0
        self._methods = [strategy.entrant.method.name]
        self._notes: list[str] = []
        self._best: Assessment | None = None
        self._latest: Assessment | None = None
        self._current: Callable[[], Point] = self.form.origin

    @cached_property
    def _successors(self) -> list[Successor]:
        return self._strategy.successors()

    def run(self, start: Point, may_be_solved: bool = False) -> Outcome:
        """With `may_be_solved` the starting point is tested before the first iteration."""
        self._current = lambda: start
        with np.errstate(all="ignore"):
            try:
                ending = self._relay(start, may_be_solved and bool(start.x.any()) and not self.limits.literal)
            except KeyboardInterrupt:
                ending = "Ctrl-C"
            return self._conclude(ending)

    def _relay(self, start: Point, test_start: bool) -> Ending:
        entrant = self._strategy.entrant
        if test_start and self._is_solved(start, 0.5 * entrant.estimate.total + CHEAP_WORK):
            return "optimal"
        while True:
            ending = self._run_leg(entrant, start)
            if ending not in ("stalled", "diverged") or self._has_passed or self._settles() or not self._successors:
                return ending
            entrant = self._successors.pop(0).enter()
            reason = "diverged" if ending == "diverged" else "was making too little progress"
            self._notes.append(
                f"{self._methods[-1]} {reason}, and handed over to {entrant.method.name} "
                f"after iteration {self._iterations}"
            )
            self._methods.append(entrant.method.name)
            start = self._best.point if self._best and self._best.progress < 1 else self.form.origin()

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
        leg = _Leg(entrant.estimate, Schedule(self.certificate.cost, cost, is_warm=bool(start.x.any())))
        most = DEFAULT_ITERATIONS if self.limits.iterations is None else self.limits.iterations
        self._work += entrant.estimate.setup
        left = None if self.limits.iterations is None else most - self._iterations
        budget = Budget(self.limits.deadline, left, self.limits.verbose)
        states = entrant.method.iterate_within(entrant.rewritten.enter(start), budget)
        while self._iterations < most:
            if time.perf_counter() > self.limits.deadline:
                return "time"
            if (state := next(states, None)) is None:
                last = self._test(self._current(), self.tol, self._last_effort)
                return "stalled" if last.dual and last.objective < OVERFLOWING else "diverged"
            self._current = lambda state=state: restore(state.point())  # type: ignore[misc]
            leg.count, leg.efforts = leg.count + 1, leg.efforts + state.effort
            self._iterations += state.count
            self._work += cost * state.effort * state.count
            if state.note and state.note not in self._notes:
                self._notes.append(state.note)
            if state.verdict:
                return self._verified(state.verdict)
            if state.conclusive:
                found = self._test(self._current(), self.tol, self._last_effort)
                self._observe(Progress(self._iterations, entrant.method.name, found, state))
                if self._has_passed:
                    return "optimal"
            elif (due := leg.is_due(state)) or self._watchful:
                point = self._current()
                found = self._test(point, self._aim, self._repair_effort(leg, state) if due else 0.0)
                if self._observe(Progress(self._iterations, entrant.method.name, found, state)):
                    return "callback"
                if due and (ending := self._review(leg, state, point, found)):
                    return ending
        return "iterations"

    def _repair_effort(self, leg: _Leg, state: Iterate) -> float:
        """Where the quick bound is closing, a repair is not worth more than the iterations that it would save."""
        if not self.certificate.has_quick_bound or state.test_now or self._aim < self.tol:
            return self._effort
        left = leg.schedule.remaining(self._aim, leg.count) if leg.schedule.has_rate else 0.3 * leg.count
        saved = min(left, leg.count) + 0.1 * leg.count
        # It may fail, and its rounds may be several.
        return min(self._effort, 0.4 * saved * leg.estimate.per_iteration)

    def _review(self, leg: _Leg, state: Iterate, point: Point, found: Assessment) -> Ending | None:
        """Whether the leg ends at this tested iterate."""
        if self._best and self._best.error <= self._aim:
            return "optimal"
        if found.dual is None and not np.isfinite(found.primal.x @ found.primal.x):
            return "diverged"
        leg.schedule.record(leg.count, found.progress, self._aim)
        if leg.count >= leg.next_ray or state.test_now:
            leg.next_ray = 2 * leg.count if leg.count >= leg.next_ray else leg.next_ray
            if leg.earlier and (ending := self._read_drift(found, leg.earlier)):
                return ending
        is_at_rest = leg.count > 20 and _same(point, leg.earlier_point) and not self.limits.literal
        leg.earlier, leg.earlier_point = found, point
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

    def _test(self, point: Point, aim: float, effort: float, zero_room: float = 0.0) -> Assessment:
        self._latest = found = self.certificate.assess(point, aim, effort, zero_room)
        if self._best is None or self._rank(found) <= self._rank(self._best):
            self._best = found
        return found

    def _rank(self, found: Assessment) -> tuple[bool, float]:
        return found.error > self.tol, found.error if found.error <= self.tol else min(found.progress, 1.0)

    def _settles(self) -> bool:
        """Test the best point once more, sparing no effort; and the origin, which no relative error can approach."""
        best = self._best.point if self._best else self._current()
        for x in (best.x, np.zeros(self.form.size)):
            kept = self._best, self._latest
            self._test(Point(x, best.duals), self.tol, self._last_effort, 1.0 if self._successors else 100.0)
            if self._has_passed:
                return True
            self._best, self._latest = kept
        return False

    def _should_yield(self, leg: _Leg) -> bool:
        if self.limits.literal or self._has_passed:
            return False
        if leg.schedule.has_stalled(PATIENCE) and (self.limits.iterations is None or self._successors):
            return True
        left = leg.schedule.remaining(self.tol, leg.count) / leg.count * leg.efforts
        return should_hand_over(self.form, leg.estimate, leg.efforts, left, lambda: self._successors)

    def _read_drift(self, found: Assessment, earlier: Assessment) -> Ending | None:
        if found.dual is None or earlier.dual is None or self._has_passed:
            return None
        primal, drift = found.primal, found.primal.x - earlier.primal.x
        if primal.residual > self.tol and tests.proves_infeasible(found.dual, earlier.dual):
            return "infeasible"
        if primal.x @ primal.x < 1e-8 * (earlier.primal.x @ earlier.primal.x) and self._settles():
            return "optimal"
        if primal.residual > self.tol or found.progress < 1e-3:
            return None
        if self.certificate.bound == -math.inf and tests.proves_unbounded(primal, drift):
            return self._verified("unbounded") if primal.violations else "unbounded"
        if not self.limits.literal and (far := tests.approached_limit(self.certificate, primal, drift)) is not None:
            self._best = self.certificate.assess(Point(far, self.form.origin().duals), self.tol)
            return "unattained"
        return None

    def _verified(self, verdict: Literal["infeasible", "unbounded"]) -> Ending:
        """A ray makes a problem unbounded only if some point is feasible, so look for one."""
        if self._has_passed:
            return "optimal"
        if verdict == "infeasible" or all(term.function.full_domain for term in self.form.terms):
            return verdict
        search = self._strategy.for_form(self.form.feasibility())
        ending = Driver(search, Limits(None, self.limits.deadline), lambda _: False).run(search.form.origin()).ending
        return "unbounded" if ending == "optimal" else ending

    def _conclude(self, ending: Ending) -> Outcome:
        if ending in ("iterations", "time", "callback", "Ctrl-C"):
            passed = self._best if self._has_passed else None
            found = self._test(self._current(), self.tol, self._effort if ending == "iterations" else 0.0)
            if ending in ("iterations", "time") and (passed or found.error <= self.tol):
                ending, found = "optimal", self._best or found
        else:
            found = self._best or self._test(self._current(), self.tol, 0.0)
            if ending in ("stalled", "diverged"):
                ending = "optimal" if self._has_passed else self._last_look(found) or ending
                found = self._best or found
        if ending == "optimal":
            found = self.certificate.with_best_duals(tests.snapped(self.certificate, found))
            if not tests.is_attained(found, self._work + 10 * CHEAP_WORK):
                ending = "unattained"
        bound = self.certificate.bound + self.form.constant
        return Outcome(ending, found, self._iterations, self._methods, bound, self._notes)

    def _last_look(self, found: Assessment) -> Ending | None:
        """A method that gave up may have been running off to infinity."""
        origin = self.certificate.assess(self.form.origin(), self.tol)
        if origin.dual is None:
            origin = Assessment(origin.primal, found.dual)
        return self._read_drift(self._latest or found, origin)


def _same(first: Point, second: Point | None) -> bool:
    """Whether a method has come to rest. One that works in place shows the same array twice, which says nothing."""
    if second is None or np.may_share_memory(first.x, second.x):
        return False
    pairs = zip((first.x, *first.duals), (second.x, *second.duals), strict=True)
    return all(a is b or np.array_equal(a, b) for a, b in pairs)  # type: ignore[arg-type]
