"""The backtracking search."""

import math
from collections.abc import Callable
from typing import TypeVar

from compose import budget

Trial = TypeVar("Trial")

#: The least and the most that a rejected step is multiplied by. Between them, the measured curvature decides.
INTERPOLATING, HALVING = (0.01, 0.7), (0.5, 0.5)
#: The factor after an overflow, which measures nothing.
AFTER_OVERFLOW = 0.1
#: A quadratic meets the descent lemma with equality, so rounding must not reject its step.
DESCENT_SLACK = 1e-9
#: Enough to shorten a step by 30 decades. A search that needs more has met something that is not a number.
MOST_BACKTRACKS = 200


def backtrack(
    attempt: Callable[[float], tuple[Trial, float]],
    step: float,
    factors: tuple[float, float] = INTERPOLATING,
    margin: float = 1.0,
    most: int = MOST_BACKTRACKS,
) -> Trial | None:
    """The trial of the first step that is short enough, or None if there is none.

    `attempt(step)` gives a trial, and the curvature that it met over the most that this step allows. The next step
    is `margin` times the one for which that ratio would have been 1.
    """
    for _ in range(most):
        trial, ratio = attempt(step)
        if ratio <= 1 + DESCENT_SLACK:
            return trial
        budget.check()
        factor = margin / ratio if math.isfinite(ratio) else AFTER_OVERFLOW
        if not (step := step * min(max(factor, factors[0]), factors[1])):
            break
    return None
