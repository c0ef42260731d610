"""The attempt that runs one method: which of its iterates are tested, and when it is given up."""

import math
from functools import partial

import numpy as np

from compose.backends.base import Iterate
from compose.budget import SECONDS_PER_UNIT
from compose.canonical.form import Point
from compose.canonical.rewrites.base import restored_ray
from compose.certificate import Verdict
from compose.certificate.tolerances import LOOSE_TOL, UNCHECKED
from compose.planner import Prepared
from compose.report.outcome import Ending
from compose.solve import claims
from compose.solve.handover import Successors
from compose.solve.run import CHEAP_WORK, PATIENCE, Attempt, Run
from compose.solve.schedule import Schedule

DEFAULT_ITERATIONS = 100_000
#: A method that stops at an objective above this has run out of numbers, not of progress.
OVERFLOWING = 1e100
#: Iterations before a run with no progress is given up.
STALL_ITERATIONS = 4000
#: The first iteration at which the drift is read for a ray. The intervals then double.
FIRST_DRIFT = 32
#: The gap that a projection is expected to prove falls by fits and starts, so the counts at two tests differ by at
#: least this factor. Once the run may settle, at a gap that its schedule does not aim for, they differ by just that.
SPACING = 1.1
#: A slow start says little of the end, so a run settles for less only after this much work (5 s).
LEAST_PATIENCE = PATIENCE / 6
#: From this much work on (1 s), a run that is far from its end proves a bound to report each time that its work has
#: doubled, if its repairs stay within this share of it.
REPORT_WORK, REPORT_SHARE = 4e9, 0.2


class Iteration:
    """`near` is a point of an earlier method, at which this one's claims are checked.

    `is_relaxed` says that the method runs without the far bounds.
    """

    def __init__(
        self,
        run: Run,
        prepared: Prepared,
        successors: Successors,
        near: Verdict | None = None,
        is_relaxed: bool = False,
    ) -> None:
        self._run, self._prepared, self._successors = run, prepared, successors
        self._near, self._is_relaxed, self._cost = near, is_relaxed, prepared.estimate.per_iteration
        #: The iterates so far, and the same with each weighed by its cost.
        self._count, self._weighed_count = 0, 0.0
        self._next_drift = FIRST_DRIFT
        #: The last point that was reviewed, as the method gave it and as the test read it.
        self._given: Point | None = None
        self._tested: Point | None = None
        #: Since when the method's own residuals have been too small to shrink further, with no pass.
        self._converged_at: int | None = None
        #: The work of the run when its duals were last projected.
        self._projected_at = 0.0
        #: Whether the relaxation has turned out to be unbounded.
        self.has_run_away = False
        #: Whether a test has found a direction that is too flat for the method's steps.
        self.has_flat_direction = False

    def attempt(self, start: Point) -> Attempt:
        run, budget, prepared = self._run, self._run.budget, self._prepared
        self._errors = Schedule(run.certificate.cost, self._cost, is_warm=bool(start.x.any()))
        self._residuals = Schedule(0.0, 1.0, False)
        run.repairs.gap_ratio = None if prepared.dependable else 1.0
        budget.work += prepared.estimate.setup
        states, step_seconds = prepared.method.iterate(prepared.rewritten.enter(start)), (0.0, 0.0)
        # The first step includes the set-up, so the shorter of the last two forecasts the next.
        while not (limit := self._limit(min(step_seconds))):
            before, state = budget.elapsed, next(states, None)
            step_seconds = step_seconds[1], budget.elapsed - before
            if state is None:
                assert run.last_point is not None
                run.note(prepared.method.last_words)
                yield run.trial(run.last_point(), run.final_work)
                is_finite = run.latest and run.latest.dual and run.latest.objective < OVERFLOWING
                yield Ending.STALLED if is_finite else Ending.DIVERGED
                return
            self._count, self._weighed_count = self._count + 1, self._weighed_count + state.effort
            budget.iterations += state.count
            budget.work += self._cost * max(state.effort, state.count)
            run.note(state.note)
            yield from self._claims(state) if state.verdict else self._trials(state)
        yield limit

    def _limit(self, step_seconds: float) -> Ending | None:
        budget = self._run.budget
        if budget.iterations >= (DEFAULT_ITERATIONS if budget.max_iter is None else budget.max_iter):
            return Ending.ITERATIONS
        if budget.time_limit == math.inf:
            return None
        needed = step_seconds + self._run.certificate.cost * SECONDS_PER_UNIT
        return None if budget.seconds_left and needed <= budget.seconds_to_cutoff else Ending.TIME

    def _claims(self, state: Iterate) -> Attempt:
        run = self._run
        if run.has_passed:
            yield Ending.PASSED
        assert state.verdict is not None
        near = next((each for each in (self._near, run.best) if each and each.dual), None)
        ray = restored_ray(self._prepared.rewritten, state.point(), state.verdict)
        yield from claims.from_ray(run, state.verdict, ray, near)
        if state.verdict == "unbounded" and self._is_relaxed and not state.conclusive:
            self.has_run_away = True
            yield Ending.STALLED

    def _trials(self, state: Iterate) -> Attempt:
        run = self._run
        run.last_point = read = partial(_restored, self._prepared, state)
        if state.conclusive:
            yield run.trial(read(), run.final_work, state=state)
        elif self._is_due(state):
            run.repairs.only_projects = self._only_projects(state)
            aim, point = max(run.aim, LOOSE_TOL) if (settles := self._would_settle()) else run.aim, read()
            work, wants_bound = self._repair_work(state), self._is_bound_due()
            work = min(work, REPORT_SHARE * run.budget.work) if wants_bound and not settles else work
            yield run.trial(point, work, aim, state=state, may_end=not settles, wants_bound=wants_bound)
            run.repairs.only_projects = False
            if settles and run.best and run.best.error <= aim and (run.has_passed or not run.best.dual_error):
                yield Ending.PASSED if run.has_passed else Ending.SETTLED
            assert run.latest is not None
            yield from self._review(state, point, run.latest)
        elif run.observer.is_watching:
            yield run.trial(read(), 0.0, run.aim, state=state, may_end=False)

    def _is_due(self, state: Iterate) -> bool:
        """A method that measures its own error is tested when it asks, or before it gives way."""
        run = self._run
        if state.error is not None:
            self._errors.record(self._count, state.error, run.aim)
            self._next_drift = max(self._next_drift, self._count)
            run.observer.untested(run, state.error)
            return self._should_give_way()
        is_scheduled = state.test_now is None and self._count >= self._errors.next_test
        return bool(state.test_now or is_scheduled or self._count >= 4 * self._next_drift)

    def _only_projects(self, state: Iterate) -> bool:
        """A splitting method's duals are not repaired by a factorisation, for as long as projecting them works."""
        is_splitting = not (self._prepared.dependable or state.test_now)
        return is_splitting and not self._run.repairs.has_failed and self._run.certificate.projection is not None

    def _work_left(self) -> float:
        """Until the run meets its `tol`, by its rate so far."""
        if not self._errors.has_rate:
            return 0.0
        return self._errors.remaining_at_length(self._run.tol) / self._count * self._weighed_count * self._cost

    def _would_settle(self) -> bool:
        """Whether the run should end at LOOSE_TOL, since neither this method nor the next would end it soon."""
        run = self._run
        if not run.may_settle or self._prepared.dependable or run.budget.work < LEAST_PATIENCE:
            return False
        # Forecasts slip, so a run is taken to need at least as long again as it has had.
        left = max(self._work_left(), run.budget.work + run.repairs.work)
        return left > PATIENCE and not self._successors.can_end_within(PATIENCE)

    def _is_bound_due(self) -> bool:
        run, work = self._run, self._run.budget.work
        if work < max(REPORT_WORK, 2 * self._projected_at) or (projection := run.certificate.projection) is None:
            return False
        return run.repairs.work + projection.cost <= REPORT_SHARE * work and self._work_left() > work

    def _repair_work(self, state: Iterate) -> float:
        """A repair is not worth more than the iterations that it would save, by a quick bound or small residuals."""
        run, count = self._run, self._count
        if state.test_now or run.aim < run.tol:
            return run.repair_work
        if run.repairs.only_projects and not (run.bound and run.bound.is_quick):
            assert run.certificate.projection is not None
            # No iteration will do its job, so the first is worth any work. Those that miss may cost as much as the run.
            return max(run.repair_work, run.budget.work + 2 * run.certificate.projection.cost - run.repairs.work)
        left = self._residuals.remaining(UNCHECKED * run.tol, count)
        if run.bound and run.bound.is_quick:
            closing = self._errors.remaining(run.aim, count) if self._errors.has_rate else 0.3 * count
            # It may fail, and its rounds may be several.
            left = min(left, 0.4 * min(closing, count))
        return min(run.repair_work, (left + 0.04 * count) * self._cost + 0.2 * CHEAP_WORK)

    def _review(self, state: Iterate, point: Point, found: Verdict) -> Attempt:
        """After a test that did not end the run: is the method diverging, following a ray, or getting nowhere?"""
        run, count = self._run, self._count
        if found.dual is None and not np.isfinite(found.primal.x @ found.primal.x):
            yield Ending.DIVERGED
        # A bound grows stale between projections, so what the next would prove is the better measure of progress.
        self._errors.record(count, found.estimated_error if found.forecast == math.inf else found.forecast, run.aim)
        if found.forecast < math.inf:
            soonest, may_settle = math.ceil(SPACING * count), run.may_settle and run.budget.work >= LEAST_PATIENCE
            self._errors.next_test = soonest if may_settle else max(self._errors.next_test, soonest)
        if found.repair.gap_ratio is not None:
            self._projected_at = run.budget.work
        self._residuals.record(count, found.dual_residual, UNCHECKED * run.tol)
        if count >= self._next_drift or state.test_now:
            self._next_drift = 2 * count if count >= self._next_drift else self._next_drift
            if self._tested:
                yield from claims.from_drift(run, found, self._tested)
        is_at_rest = count > 20 and _same(point, self._given)
        self._given, self._tested = point, found.point if found.primal.is_finite else None
        is_stationary = found.estimated_error <= run.tol and found.dual_residual <= UNCHECKED * run.tol
        self.has_flat_direction |= found.has_flat_direction
        if (is_stationary or self.has_flat_direction) and not run.has_passed:
            self._converged_at = self._converged_at or count
            is_at_rest |= count >= 2 * self._converged_at + 20
        if (is_at_rest and not run.is_literal) or self._should_give_way():
            yield Ending.STALLED

    def _should_give_way(self) -> bool:
        run = self._run
        if run.is_literal or run.has_passed:
            return False
        if self._errors.has_stalled(STALL_ITERATIONS) and (run.budget.max_iter is None or self._successors.waiting):
            return self._prepared.dependable or not self._successors.are_out_of_proportion()
        if self._prepared.dependable:  # Newton's method gains most at the end, so its rate so far forecasts nothing.
            return False
        left = self._errors.remaining(run.tol, self._count) / self._count * self._weighed_count
        return self._successors.are_quicker(self._prepared, self._weighed_count, left)


def _restored(prepared: Prepared, state: Iterate) -> Point:
    return prepared.rewritten.restore(state.point())


def _same(first: Point, second: Point | None) -> bool:
    """Whether a method has come to rest. One that works in place shows the same array twice, which says nothing."""
    if second is None or np.may_share_memory(first.x, second.x):
        return False
    pairs = zip((first.x, *first.duals), (second.x, *second.duals), strict=True)
    return all(a is b or np.array_equal(a, b) for a, b in pairs)  # type: ignore[arg-type]
