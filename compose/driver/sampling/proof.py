"""The optimality test of an anchor. Its objective and its violations are the whole's; its bound is a relaxation's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Form
from compose.certificate import Assessment
from compose.certificate.dual import Dual
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes
from compose.certificate.tolerances import LEFTOVER, LOOSE_TOL, PROVEN_ROOM
from compose.certificate.zero import zero_level
from compose.driver.outcome import Ending
from compose.driver.sampling.rows import Anchor, SampledRows
from compose.driver.sampling.solves import INNER_SHARE, Solution


class Proof:
    """Judges the anchors of one run, and remembers the best lower bound. `solve` takes a form, a start and a tol."""

    def __init__(self, rows: SampledRows, tol: float, solve: Callable[[Form, Array, float], Solution]) -> None:
        self._rows, self._tol, self._solve = rows, tol, solve
        self.bound = -math.inf
        #: The last level that counted as zero.
        self._zero = math.inf

    def assessed(self, anchor: Anchor, estimate: Form, duals: Sequence[Array | None]) -> Assessment:
        """With no bound yet. The estimate has the whole's value at the anchor, and its most violated rows."""
        primal = Primal(Sizes(estimate), anchor.x)
        dual = Dual.completed(primal, duals[: len(estimate.terms)]) if primal.is_finite else None
        return Assessment(Feasibility(primal), dual, math.inf, self._unit(anchor.x, primal.objective), math.inf)

    def _unit(self, x: Array, objective: float) -> float:
        """What the objective's error is relative to. Far above zero, there is no need to find where that ends."""
        if LOOSE_TOL * (scale := self._rows.scale(objective)) > self._zero:
            return scale
        # Summed over many rows, a small error in x is worth a whole loss, so only a loss's rounding counts as zero.
        share = 0.0 if self._rows.has_losses else min(self._tol, LEFTOVER)
        self._zero = zero_level(Feasibility(Primal(Sizes(self._rows.estimate(None)), x)), share)
        return scale + self._zero / self._tol if scale <= self._zero else scale

    def tested(self, anchor: Anchor, estimate: Form, step: Solution, aim: float) -> tuple[Assessment, Ending | None]:
        """The estimate's solution forecasts the anchor's error. If that is within the aim, a relaxation is solved."""
        rows, tol, point, is_damped = self._rows, self._tol, step.point, step.form is not estimate
        found = self.assessed(anchor, estimate, point.duals)
        found = replace(found, doubt=abs(found.objective - estimate.objective(point.x)))
        if is_relaxation := not (rows.has_losses or is_damped):
            self.bound = max(self.bound, step.lower_bound)
        if not all(view.has_all_violated for view in anchor.views) or not np.array_equal(found.primal.x, anchor.x):
            return found, None
        if found.primal_residual <= tol and self._is_at_infimum(anchor, found.objective):
            return found, "unattained"
        if found.primal_residual > aim or not found.doubt <= PROVEN_ROOM * aim * found.unit:
            return found, None
        # Losses that are all but zero need no tangents, whose slopes at a kink would be only noise.
        is_nil = rows.are_nil(anchor, tol * found.unit)
        relaxed = (
            step if is_relaxation else self._solve(rows.relaxation(anchor, not is_nil), anchor.x, INNER_SHARE * tol)
        )
        if relaxed.runs_away:
            return found, None
        if is_damped:  # The damping has a share in the step's duals.
            losses = {each.index for each in rows.terms if each.is_loss}
            duals = [None if index in losses else y for index, y in enumerate(relaxed.point.duals)]
            found = replace(found, dual=Dual.completed(found.primal, duals))
        if (found := self._proven(found, relaxed, 0.0 if is_nil else rows.slack(anchor))).error > tol:
            return found, None
        return found, "unattained" if relaxed.outcome.ending == "unattained" else "optimal"

    def _is_at_infimum(self, anchor: Anchor, objective: float) -> bool:
        """On separable data a loss only tends to zero. It is there once far below one row's at the origin."""
        rows = self._rows
        if not rows.can_level_off or not rows.are_nil(anchor, level := self._tol * rows.row_loss):
            return False
        outcome = self._solve(rows.relaxation(anchor, False), anchor.x, self._tol).outcome
        return outcome.ending == "unattained" and objective - outcome.found.objective <= level

    def _proven(self, found: Assessment, relaxed: Solution, slack: float) -> Assessment:
        """By the relaxation's bound, or where it has passed without one, by its residuals."""
        assert found.dual is not None
        outcome, inner = relaxed.outcome, relaxed.outcome.found
        self.bound = max(self.bound, relaxed.lower_bound - slack)
        worth = found.primal.violation_cost(found.dual.ys) if found.unit else 0.0
        gap, verdicts = found.objective - self.bound, [found]
        if math.isfinite(gap):
            verdicts.append(replace(found, doubt=max(gap / PROVEN_ROOM, -gap, worth / 2), dual_error=0.0))
        if outcome.ending in ("optimal", "unattained") and (inner.dual_error or not math.isfinite(gap)):
            doubt = abs(found.objective - inner.objective) + slack + worth
            doubt += inner.doubt if outcome.ending == "optimal" else 0.0
            verdicts.append(replace(found, doubt=doubt, dual_error=min(inner.dual_error, self._tol) or 1e-300))
        return min(verdicts, key=lambda each: each.error)
