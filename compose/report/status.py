"""From how a run ended to its status, and to the warning that says what to do."""

from compose.driver.run import Outcome

#: A run that can go no further is `optimal_inaccurate` if its error is below this.
INACCURATE = 1e-3

_GO_ON = "The variables hold the last iterate, and the next solve goes on from it."
_ENDINGS = {
    "optimal": ("optimal", ""),
    "unattained": (
        "optimal_inaccurate",
        "The minimum is not attained: the objective only tends to it as the variables grow, as a logistic loss does "
        "on separable data. Add a penalty or bounds.",
    ),
    "infeasible": ("infeasible", "The problem is infeasible: no point meets all the constraints. Check or relax them."),
    "unbounded": (
        "unbounded",
        "The problem is unbounded: the objective improves without limit. Add a constraint or a penalty, or check the "
        "signs.",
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


def status_and_advice(outcome: Outcome, tol: float) -> tuple[str, str]:
    """The advice is empty for `optimal`."""
    error = outcome.found.progress
    if outcome.ending == "stalled" and error <= INACCURATE:
        return "optimal_inaccurate", (
            f"Progress ended at a relative error of about {error:.1e}, above tol={tol:g}. Accept it by raising tol, "
            "or rescale the data."
        )
    status, advice = _ENDINGS[outcome.ending]
    return status, advice + f" The relative error is about {error:.1e}." * (status == "user_limit" and error < 1)
