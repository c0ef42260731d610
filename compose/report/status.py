"""From how a run ended to its status, and to the warning that says what to do."""

from collections.abc import Sequence

from compose.certificate.tolerances import LOOSE_TOL
from compose.driver.outcome import Outcome

_GO_ON = "The variables hold the last iterate, and the next solve goes on from it."
_ENDINGS = {
    "optimal": ("optimal", ""),
    "unattained": (
        "optimal_inaccurate",
        "The minimum is not attained: the objective only tends to it as the variables grow, as a logistic loss does "
        "on separable data. Add a penalty or bounds.",
    ),
    "inaccurate": (
        "optimal_inaccurate",
        f"Progress ended short of tol={{tol:g}}. The point passes the same test at tol={LOOSE_TOL:g}. Accept it by "
        "raising tol, or rescale the data.",
    ),
    "infeasible": (
        "infeasible",
        "The problem is infeasible. These cannot hold together: {culprits}. Relax one; result.conflict has the rows.",
    ),
    "unbounded": (
        "unbounded",
        "The problem is unbounded: the objective improves without limit as {culprits}. Add a constraint or a penalty, "
        "or check the signs; result.ray has the direction.",
    ),
    "iterations": ("user_limit", f"The iteration limit was reached. {_GO_ON} Raise max_iter or tol."),
    "time": ("user_limit", f"The time limit was reached. {_GO_ON} Raise time_limit or tol."),
    "callback": ("user_limit", f"The callback stopped the run. {_GO_ON}"),
    "Ctrl-C": ("user_limit", f"The run was interrupted. {_GO_ON}"),
    "diverged": ("user_limit", 'The iterates diverged. Use steps within the theorem\'s range, or method="auto".'),
    "stalled": (
        "user_limit",
        'The run stalled far from a provable optimum. Use method="auto" if you forced one, rescale the data, or look '
        "for constraints that barely meet.",
    ),
}


_LACKS_DIGITS = (
    " Double precision cannot hold the answer to this accuracy: the terms of the model are far larger than what is "
    "left when they cancel. Measure times and other large quantities from a nearer origin, and centre and scale "
    "nearly collinear columns, such as raw powers."
)


def status_and_advice(outcome: Outcome, tol: float, culprits: Sequence[str] = ()) -> tuple[str, str]:
    """The advice is empty for `optimal`. `culprits` describe the conflict or the ray."""
    status, advice = _ENDINGS[outcome.ending]
    advice = advice.format(tol=tol, culprits="; ".join(culprits) or "the domains of the objective's own terms")
    if status == "user_limit" and (error := outcome.found.progress) < 1:
        advice += f" The relative error is about {error:.1e}."
    is_unsolved = status == "user_limit" or outcome.ending == "inaccurate"
    return status, advice + _LACKS_DIGITS * (outcome.lacks_digits and is_unsolved)
