"""When an objective counts as zero, which no relative error can approach."""

import math

import numpy as np

from compose.arrays import Array, dot
from compose.certificate.dual import Dual
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.tolerances import LOOSE_TOL, ROUNDING, SPREAD, ZERO


def may_be_zero(primal: Primal, dual: Dual, tol: float) -> bool:
    """A sign that takes no pass over the data: the objective is small beside its terms, or x beside the data."""
    form, sizes = primal.sizes.form, primal.sizes
    if primal.scale <= LOOSE_TOL * dual.term_sizes:
        return True
    if all(term.function.full_domain for term in form.terms):
        return False
    largest = float((np.abs(primal.x) * sizes.columns).max(initial=0.0))
    if largest <= LOOSE_TOL * sizes.rounding / ROUNDING:
        return True
    return primal.scale <= tol * largest * float(np.abs(form.linear / sizes.columns).sum())


def objective_unit(feasibility: Feasibility, size: float, tol: float, x_tol: float) -> float:
    """What the objective's error is relative to: its size, plus z/tol if that is below the zero level z."""
    zero = zero_level(feasibility, x_tol)
    return size + zero / tol if size <= zero else size


def zero_level(feasibility: Feasibility, tol: float) -> float:
    """The larger of Σᵢ |Δfᵢ| when x errs by ZERO·|x|, and of minᵢ |Δfᵢ| when x errs by tol/SPREAD of its size."""
    primal = feasibility.primal
    # An x that has outgrown the data has rounding errors to match, and they excuse nothing.
    size = np.minimum(np.abs(primal.x), feasibility.reach)
    rounding = sum(_changes(primal, ZERO * size, ZERO)) + ZERO * dot(np.abs(primal.form.linear), size)
    rounding += ZERO * sum(map(abs, primal.values))
    sizes, costs = np.minimum(feasibility.reach, feasibility.resolution), np.abs(primal.form.linear)
    # A cost on a variable of millions may be cancelled by the constant, and what is left is no zero.
    errors = tol / SPREAD * np.clip(sizes, np.minimum(feasibility.reach, 1 / SPREAD), SPREAD)
    parts = np.append(_changes(primal, tol / SPREAD * feasibility.confirmed(sizes), 0.0), costs * errors)
    least = float(parts.min(initial=np.inf, where=parts > 0))
    if least == np.inf:
        return rounding
    # Where large parts cancel, their rounding must not swallow a small part whole.
    cancels = dot(costs, np.abs(primal.x)) + sum(map(abs, primal.values)) > SPREAD * rounding
    return max(least, min(rounding, SPREAD**2 * least) if cancels and costs.any() else rounding)


def _changes(primal: Primal, errors: Array, share: float) -> list[float]:
    """How far each term moves when x errs by `errors`, and its offset by `share`."""
    found = []
    for term, u, value in zip(primal.form.terms, primal.arguments, primal.values, strict=True):
        if not term.function.indicator:
            # Any fixed pattern of signs will do, if it follows no structure that the data might have.
            error = (term.operator.magnitude(errors) + share * np.abs(term.shift)) * np.cos(np.arange(u.size) ** 2)
            moved = term.function.value(term.function.nearest(u + error))
            found.append(abs(moved - value) if math.isfinite(moved) else 0.0)
    return found
