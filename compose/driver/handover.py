"""When a run that is still making progress should give way to another method."""

from collections.abc import Callable

from compose.backends.base import Estimate
from compose.canonical.form import Form
from compose.planner import Successor

#: Iterations before a rate is believed.
LEAST_TRIAL = 50
#: A saving below this (about 0.12 s) is not worth leaving the method that the plan named. With constraints a slow
#: start seldom mends, and a smaller one is.
SWITCH_WORK, CONSTRAINED_SWITCH_WORK = 5e8, 8e7


def should_hand_over(
    form: Form, own: Estimate, done: float, to_do: float, successors: Callable[[], list[Successor]]
) -> bool:
    """`done` and `to_do` are in iterations of `own`. Listing the successors takes their forecasts."""
    spent, left = done * own.per_iteration, to_do * own.per_iteration
    if done < min(LEAST_TRIAL, 3 * own.iterations) or left < 0.5 * spent or not successors():
        return False
    # As with renting skis: switch once the run has cost a good part of the other method, and is far from done.
    rival = successors()[0]
    if rival.dependable:
        is_constrained = not all(term.function.full_domain for term in form.terms)
        price = max(rival.estimate.total, CONSTRAINED_SWITCH_WORK if is_constrained else SWITCH_WORK)
        return spent > 0.5 * price and left > price
    return done > 5 * own.iterations and spent > 2 * rival.estimate.total and left > 10 * spent
