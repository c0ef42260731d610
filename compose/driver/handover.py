"""When a run that is still making progress should give way to another method."""

from collections.abc import Callable

from compose.backends.base import Estimate
from compose.canonical.form import Form
from compose.planner import Successor

#: Iterations before a rate is believed.
LEAST_TRIAL = 16
#: A run that has cost less than this (about 0.25 s), or has less left, is not worth taking from the method that the
#: plan named. With constraints a slow start seldom mends, and 5 ms is enough.
SWITCH_WORK, CONSTRAINED_SWITCH_WORK = 1e9, 2e7
#: A core method is what a student came to see, so it has 25 ms even then.
CORE_SWITCH_WORK = 1e8
#: A rate is often poor at first, so a run goes on until it has cost this share of the method that would follow it.
TRIAL_SHARE = 0.25


def should_hand_over(
    form: Form, own: Estimate, is_core: bool, done: float, to_do: float, successors: Callable[[], list[Successor]]
) -> bool:
    """Whether the work that the run's own rate forecasts exceeds the whole cost of the next method.

    `done` and `to_do` are in iterations of `own`. Listing the successors takes their forecasts, so it comes last.
    """
    spent, left = done * own.per_iteration, to_do * own.per_iteration
    is_constrained = not all(term.function.full_domain for term in form.terms)
    least = (CORE_SWITCH_WORK if is_core else CONSTRAINED_SWITCH_WORK) if is_constrained else SWITCH_WORK
    if done < min(LEAST_TRIAL, 3 * own.iterations) or left < max(0.5 * spent, least) or spent < least:
        return False
    if not successors():
        return False
    rival = successors()[0]
    if rival.dependable:
        return spent > TRIAL_SHARE * rival.estimate.total and left > rival.estimate.total
    # Another splitting method's forecast is no better than this one's was.
    return done > 5 * own.iterations and spent > 2 * rival.estimate.total and left > 10 * spent
