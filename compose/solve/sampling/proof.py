"""The evidence for an anchor. Its objective and its violations are the whole's, and its bound is a relaxation's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Form
from compose.certificate import Bound, Verdict
from compose.certificate.dual import Dual
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes
from compose.certificate.tolerances import LEFTOVER, PROVEN_ROOM
from compose.certificate.verdict import higher, stronger
from compose.certificate.zero import objective_unit
from compose.report.outcome import Ending
from compose.solve.sampling.rows import Anchor, SampledRows
from compose.solve.sampling.solves import INNER_SHARE, Solution


class SampledCertificate:
    """Gathers what the certificate's rules need without a pass. `solve` takes a form, a start and a tol."""

    def __init__(self, rows: SampledRows, tol: float, solve: Callable[[Form, Array, float], Solution]) -> None:
        self._rows, self._tol, self._solve = rows, tol, solve

    def evaluated(self, anchor: Anchor, estimate: Form, duals: Sequence[Array | None]) -> Verdict:
        """With no evidence yet. The estimate has the whole's value at the anchor, and its most violated rows."""
        rows, primal = self._rows, Primal(Sizes(estimate), anchor.x)
        dual = Dual.completed(primal, duals[: len(estimate.terms)]) if primal.is_finite else None
        # Summed over many rows, a small error in x is worth a whole loss, so only a loss's rounding counts as zero.
        x_tol = 0.0 if rows.has_losses else min(self._tol, LEFTOVER)
        plain = Feasibility(Primal(Sizes(rows.estimate(None)), anchor.x))
        unit = objective_unit(plain, rows.scale(primal.objective), dual.term_sizes if dual else 0.0, self._tol, x_tol)
        return Verdict(Feasibility(primal), dual, math.inf, unit, math.inf)

    def verify(self, anchor: Anchor, estimate: Form, step: Solution, aim: float, known: Bound | None) -> Verdict:
        """The estimate's solution forecasts the anchor's error. If that is within the aim, a relaxation is solved."""
        rows, tol, point, is_damped = self._rows, self._tol, step.point, step.form is not estimate
        is_relaxation = not (rows.has_losses or is_damped)
        found = self.evaluated(anchor, estimate, point.duals)
        fall = abs(found.objective - estimate.objective(point.x))
        found = replace(found, objective_error=fall, bound=_raised(known, step.lower_bound) if is_relaxation else known)
        if not all(view.has_all_violated for view in anchor.views) or not np.array_equal(found.primal.x, anchor.x):
            return found
        if found.primal_residual <= tol and self._is_at_infimum(anchor, found.objective):
            return replace(found, is_attained=False)
        if found.primal_residual > aim or not fall <= PROVEN_ROOM * aim * found.unit:
            return found
        # Losses that are all but zero need no tangents, whose slopes at a kink would be only noise.
        is_nil = rows.are_nil(anchor, tol * found.unit)
        relaxed = (
            step if is_relaxation else self._solve(rows.relaxation(anchor, not is_nil), anchor.x, INNER_SHARE * tol)
        )
        if relaxed.runs_away:
            return found
        if is_damped:  # The damping has a share in the step's duals.
            losses = {each.index for each in rows.terms if each.is_loss}
            duals = [None if index in losses else y for index, y in enumerate(relaxed.point.duals)]
            found = replace(found, dual=Dual.completed(found.primal, duals))
        found = self._by_relaxation(found, relaxed, 0.0 if is_nil else rows.slack(anchor))
        return replace(found, is_attained=found.error > tol or relaxed.outcome.ending is not Ending.UNATTAINED)

    def _is_at_infimum(self, anchor: Anchor, objective: float) -> bool:
        """On separable data a loss only tends to zero. It is there once far below one row's at the origin."""
        rows = self._rows
        if not rows.can_level_off or not rows.are_nil(anchor, level := self._tol * rows.row_loss):
            return False
        outcome = self._solve(rows.relaxation(anchor, False), anchor.x, self._tol).outcome
        return outcome.ending is Ending.UNATTAINED and objective - outcome.found.objective <= level

    def _by_relaxation(self, found: Verdict, relaxed: Solution, slack: float) -> Verdict:
        """By the relaxation's bound; or where it has passed without one, by its error plus the distance to it."""
        assert found.dual is not None
        outcome, inner, dual = relaxed.outcome, relaxed.outcome.found, found.dual
        best = found = replace(found, bound=_raised(found.bound, relaxed.lower_bound - slack))
        if found.bound:
            best = stronger(best, found.against(found.bound))
        is_optimal = outcome.status == "optimal"
        if (is_optimal or outcome.ending is Ending.UNATTAINED) and (inner.dual_error or not found.bound):
            error = abs(found.objective - inner.objective) + slack + (inner.objective_error if is_optimal else 0.0)
            error += found.primal.violation_cost(dual.ys) if found.unit else 0.0
            best = stronger(best, found.unproven(error, min(inner.dual_error, self._tol)))
        return best


def _raised(known: Bound | None, value: float) -> Bound | None:
    return higher(known, Bound(Fraction(value))) if math.isfinite(value) else known
