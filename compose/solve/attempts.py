"""The attempts on one form, in their order."""

from collections.abc import Generator
from contextlib import closing
from typing import Any

from compose.backends.warm_duals import with_duals
from compose.budget import Budget
from compose.canonical.form import Point
from compose.certificate import Certificate
from compose.planner import Choice
from compose.report.outcome import Outcome
from compose.solve import loop
from compose.solve.blas import one_thread_pool
from compose.solve.blocks import independent_blocks
from compose.solve.recovery import Methods
from compose.solve.run import CHEAP_WORK, Attempt, Run
from compose.solve.schedule import RepairSchedule


def form_attempts(run: Run, choice: Choice, start: Point, may_be_solved: bool) -> Generator[Attempt, None, None]:
    """The warm start if it `may_be_solved` already, independent blocks, the planned method, and its recoveries."""
    run.begin(Certificate(choice.form, run.tol), start, choice.chosen.name)
    estimate = choice.prepared.estimate
    with one_thread_pool(estimate.per_iteration):
        if may_be_solved and start.x.any() and not run.is_literal:
            yield warm_start(run, start, 0.5 * estimate.total + CHEAP_WORK)
        if run.budget.max_iter is None and not run.observer.is_watching and choice.split:
            yield independent_blocks(run, choice.split)
        yield from Methods(run, choice).attempts(start)


def warm_start(run: Run, start: Point, work: float) -> Attempt:
    """The start as it is, and then with duals found for it. Its repairs say nothing of those that follow."""
    yield run.trial(start, work)
    run.repairs = RepairSchedule()
    if all(dual is None for dual in start.duals) and (
        completed := with_duals(run.certificate.form, start, min(work + 2 * CHEAP_WORK, run.budget.work_left))
    ):
        yield run.trial(completed, work)
        run.repairs = RepairSchedule()


def solve_form(choice: Choice, start: Point, budget: Budget, **how: Any) -> Outcome:
    """The loop on a form that is no user's model. `how` sets fields of its Run."""
    run = Run(budget, choice.options.tol, solve_form, **how)
    with closing(form_attempts(run, choice, start, False)) as attempts:
        return loop.solve(run, attempts)
