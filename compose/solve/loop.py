"""The one solve loop: it takes attempts in order, verifies their points, keeps the best, and gives the status."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from compose.budget import FORECAST_ERROR, SECONDS_PER_UNIT, Budget, OutOfTime
from compose.certificate import Certificate, Effort, Verdict, is_attained, snapped
from compose.certificate.tolerances import LOOSE_TOL, PROVEN_ROOM
from compose.errors import MemoryLimitError
from compose.report.outcome import Ending, Outcome
from compose.solve.claims import second_look
from compose.solve.faults import faults_noted, note_fault
from compose.solve.run import CHEAP_WORK, FAILURES, LIMITS, Attempt, Claim, Run, Trial


def solve(run: Run, attempts: Iterable[Attempt]) -> Outcome:
    with run.budget, np.errstate(all="ignore"):
        ending = _take(run, attempts) or Ending.STALLED
        if run.last_point and (ending in LIMITS or run.best is None):
            _verify_last(run, ending)
        accuracy = _accuracy(run, ending)
        if accuracy < math.inf and run.last_point and (objection := _take(run, [_confirmation(run)])):
            ending, accuracy = objection, math.inf
    return run.outcome(status_of(ending, accuracy, run.tol), ending)


def status_of(ending: Ending, accuracy: float, tol: float) -> str:
    """Every status comes from here. `accuracy` is a `tol` at which the point has passed the test, or infinite."""
    if ending in (Ending.INFEASIBLE, Ending.UNBOUNDED):
        return ending.name.lower()
    if ending is Ending.UNATTAINED or tol < accuracy <= LOOSE_TOL:
        return "optimal_inaccurate"
    return "optimal" if accuracy <= tol else "user_limit"


def _take(run: Run, attempts: Iterable[Attempt]) -> Ending | None:
    """Follow one attempt after another, for as long as they fail."""
    ending, too_large = None, None
    try:
        for attempt in attempts:
            try:
                ending = _follow(run, attempt) or ending
            except (OutOfTime, MemoryError) as refusal:
                run.note(str(refusal))
                ending = Ending.OVER_BUDGET if run.budget.seconds_left else Ending.TIME
                too_large = str(refusal) if isinstance(refusal, MemoryError) else None
            except Exception as error:
                ending = note_fault(run, error)
            run.ending = ending
            if ending not in (None, *FAILURES) or (ending and run.has_passed):
                break
    except OutOfTime as refusal:
        run.note(str(refusal))
        return Ending.TIME
    except KeyboardInterrupt:
        if run.best is None and run.last_point is None:
            raise
        return Ending.INTERRUPT
    except Exception as error:
        return note_fault(run, error)
    if too_large is not None and ending is Ending.OVER_BUDGET and not (run.budget.iterations or run.has_passed):
        raise MemoryLimitError(too_large)
    return ending


def _follow(run: Run, attempt: Attempt) -> Ending | None:
    for proposal in attempt:
        if isinstance(proposal, Trial):
            ending = _verify(run, proposal)
        else:
            ending = proposal.verify(run) if isinstance(proposal, Claim) else proposal
        if ending:
            return ending
    return None


def _verify(run: Run, trial: Trial) -> Ending | None:
    effort = run.repairs.effort(trial.aim, max(min(trial.work, run.budget.work_left), 0.0), trial.wants_bound)
    verdict = trial.verify(effort, run.bound)
    run.repairs.record(effort, verdict.repair)
    run.bound = verdict.bound or run.bound
    if not verdict.error <= run.tol and trial.keep == "if it passes":
        return None
    run.lacks_digits |= verdict.lacks_digits and verdict.backward_error <= LOOSE_TOL
    run.latest = verdict
    if run.best is None or trial.keep == "always" or is_better(verdict, run.best, run.tol):
        run.best = verdict
    if trial.state and run.observer.tested(run, verdict, trial.state):
        return Ending.CALLBACK
    if not verdict.is_attained:
        return Ending.UNATTAINED
    return Ending.PASSED if trial.may_end and run.best.error <= trial.aim else None


def is_better(new: Verdict, old: Verdict, tol: float) -> bool:
    """By the error if either passes. Else a point that is both lower and as feasible wins, and then the estimate."""
    if min(new.error, old.error) <= tol:
        return new.error <= old.error
    if new.primal.x is old.primal.x:  # A method that works in place has overwritten the old point.
        return True
    lower, higher = sorted((new, old), key=lambda each: each.objective)
    is_clear = higher.objective - lower.objective > PROVEN_ROOM * tol * max(new.unit, old.unit)
    if is_clear and lower.dual and lower.primal_residual <= min(higher.primal_residual, tol):
        return lower is new
    return min(new.estimated_error, 1.0) <= min(old.estimated_error, 1.0)


def _verify_last(run: Run, ending: Ending) -> None:
    """One method that meets a limit leaves its last iterate. After a hand-over, that must beat the best point."""
    assert run.last_point is not None
    is_kept = run.is_handed_over or (run.has_passed and ending in (Ending.ITERATIONS, Ending.TIME))
    work = run.repair_work if ending is Ending.ITERATIONS else 0.0
    budgets = [run.budget.share(None)]
    if run.budget.iterations:  # An iterate is worth one usual test however late it is. A starting point is not.
        budgets.append(Budget(FORECAST_ERROR * SECONDS_PER_UNIT * run.certificate.cost))
    with max(budgets, key=lambda each: each.seconds_to_cutoff), suppress(OutOfTime), faults_noted(run):
        _verify(run, run.trial(run.last_point(), work, keep="if better" if is_kept else "always", wants_bound=True))


def _accuracy(run: Run, ending: Ending) -> float:
    """The `tol` at which the best point passes: the one asked for, or LOOSE_TOL if the run fell short of that."""
    if ending is Ending.SETTLED and run.best and run.best.error <= LOOSE_TOL:
        return LOOSE_TOL
    if run.best is None or ending not in (Ending.PASSED, Ending.ITERATIONS, Ending.TIME, *FAILURES):
        return math.inf
    if run.has_passed:
        return run.tol
    if ending not in (Ending.STALLED, Ending.OVER_BUDGET, Ending.FAULT) or run.tol >= LOOSE_TOL:
        return math.inf
    candidates = [run.best]
    if run.last_point:
        with suppress(OutOfTime), faults_noted(run):
            effort = Effort(LOOSE_TOL, min(run.final_work, run.budget.work_left))
            candidates.append(Certificate(run.certificate.form, LOOSE_TOL).verify(run.best.point, effort, run.bound))
    if (closest := min(candidates, key=lambda each: each.error)).error > LOOSE_TOL:
        return math.inf
    run.best = closest
    return LOOSE_TOL


def _confirmation(run: Run) -> Attempt:
    """A point that has passed may still hide a contradiction, or lie on the way to a minimum that is not attained."""
    if not (run.is_literal or run.is_search):
        yield from second_look(run)
    if run.best is not None and run.has_passed:
        run.best = snapped(replace(run.best, bound=run.bound), run.tol).with_best_duals(run.tol)
        if not is_attained(run.best, run.budget.work + 10 * CHEAP_WORK):
            yield Ending.UNATTAINED
