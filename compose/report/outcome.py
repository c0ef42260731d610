"""How a run ended, and the warning that says what to do about it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from compose.budget import OutOfTime
from compose.canonical.form import Point
from compose.certificate import Verdict
from compose.certificate.tolerances import LOOSE_TOL


class Ending(Enum):
    """Why an attempt, or the whole run, ended."""

    PASSED = auto()
    #: With no `tol` given: proven at LOOSE_TOL, and far from the default.
    SETTLED = auto()
    UNATTAINED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STALLED = auto()
    DIVERGED = auto()
    #: Its next step does not fit in the time or the memory that is left.
    OVER_BUDGET = auto()
    #: An engine or a factorisation raised an error.
    FAULT = auto()
    ITERATIONS = auto()
    TIME = auto()
    CALLBACK = auto()
    INTERRUPT = auto()


@dataclass(frozen=True)
class Outcome:
    status: str
    ending: Ending
    #: Of the point that the user gets. None if the run ended before it had one.
    verdict: Verdict | None
    iterations: int
    method: str
    #: Proven, and never above the objective; -inf if there is none.
    lower_bound: float
    notes: list[str]
    #: What proves `infeasible` (its duals) or `unbounded` (its x).
    ray: Point | None
    #: Whether the rounding of doubles stood in the way.
    lacks_digits: bool
    #: Whether several methods ran, so that the point is their best and not the last iterate.
    is_handed_over: bool

    @property
    def found(self) -> Verdict:
        assert self.verdict is not None
        return self.verdict

    @property
    def has_point(self) -> bool:
        return self.verdict is not None and self.ray is None and bool(np.isfinite(self.verdict.primal.x).all())

    def completed(self) -> "Outcome":
        """For an auxiliary problem: Ctrl-C, or a limit that left it no point, ends the solve that it serves too."""
        if self.ending is Ending.INTERRUPT:
            raise KeyboardInterrupt
        if self.verdict is None:
            raise OutOfTime(*self.notes[-1:])
        return self


_INACCURATE = (
    f"Progress ended short of tol={{tol:g}}. The point passes the same test at tol={LOOSE_TOL:g}. Accept it by "
    "raising tol, or rescale the data."
)
_ADVICE = {
    Ending.SETTLED: (
        "The run was forecast to need over half a minute more to reach the default accuracy, and ended early. "
        "To go on from here, solve again with tol={tol:g}, or with any tol that is enough."
    ),
    Ending.UNATTAINED: (
        "The minimum is not attained: the objective only tends to it as the variables grow, as a logistic loss does "
        "on separable data. Add a penalty or bounds."
    ),
    Ending.INFEASIBLE: (
        "The problem is infeasible. These cannot hold together: {culprits}. Relax one; result.conflict has the rows."
    ),
    Ending.UNBOUNDED: (
        "The problem is unbounded: the objective improves without limit as {culprits}. Add a constraint or a penalty, "
        "or check the signs; result.ray has the direction."
    ),
    Ending.ITERATIONS: "The iteration limit was reached. {point} Raise max_iter or tol.",
    Ending.TIME: "The time limit was reached. {point} Raise time_limit or tol.",
    Ending.CALLBACK: "The callback stopped the run. {point}",
    Ending.INTERRUPT: "The run was interrupted. {point}",
    Ending.OVER_BUDGET: (
        "The next step would pass the time limit, or does not fit in memory; result.notes has its size. {point} "
        "Raise time_limit, or use a method that factorises nothing."
    ),
    Ending.FAULT: "A library failed; result.notes has its message. {point} Use another method, or rescale the data.",
    Ending.DIVERGED: 'The iterates diverged. Use steps within the theorem\'s range, or method="auto".',
    Ending.STALLED: (
        'The run stalled far from a provable optimum. Use method="auto" if you forced one, rescale the data, or look '
        "for constraints that barely meet."
    ),
}
_LACKS_DIGITS = (
    " Double precision cannot hold the answer to this accuracy: the terms of the model are far larger than what is "
    "left when they cancel. Measure times and other large quantities from a nearer origin, and centre and scale "
    "nearly collinear columns, such as raw powers."
)


def advice_for(outcome: Outcome, tol: float, culprits: Sequence[str] = ()) -> str:
    """Empty for `optimal`. `culprits` describe the conflict or the ray."""
    status, found = outcome.status, outcome.verdict
    if status == "optimal":
        return ""
    held = "the best point of all the methods that ran" if outcome.is_handed_over else "the last iterate"
    point = f"The variables hold {held}, and the next solve goes on from it."
    is_loose = status == "optimal_inaccurate" and outcome.ending not in (Ending.UNATTAINED, Ending.SETTLED)
    advice = (_INACCURATE if is_loose else _ADVICE[outcome.ending]).format(
        tol=tol,
        culprits="; ".join(culprits) or "the domains of the objective's own terms",
        point=point if found else "There was no point yet, so the variables are as they were.",
    )
    if found and (is_loose or status == "user_limit" or outcome.ending is Ending.SETTLED):
        advice += _accuracy(found, tol)
    return advice + _LACKS_DIGITS * (outcome.lacks_digits and (is_loose or status == "user_limit"))


def _accuracy(found: Verdict, tol: float) -> str:
    gap, is_proven = found.reported_gap
    if is_proven:
        text = f" The proven relative gap is {gap:.1e}."
    else:
        text = " No gap is proven" + (f"; an estimate of the relative error is {gap:.1e}." if gap < 1 else ".")
    violation = found.primal_residual
    return text + f" The constraints' relative violation is {violation:.1e}." * (tol < violation < math.inf)
