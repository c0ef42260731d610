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


def objective_unit(feasibility: Feasibility, size: float, term_sizes: float, tol: float, x_tol: float) -> float:
    """What the objective's error is relative to: its size, plus z/tol if that is below the zero level z.

    z is the objective's rounding, or if that is more, the usual x_tol/SPREAD·max(1, its terms). Both are lowered to
    what the objective's cheapest part changes by, when the variables err by that share of their sizes.
    """
    primal, share = feasibility.primal, x_tol / SPREAD
    x, costs = np.abs(primal.x), np.abs(primal.form.linear)
    # An x that has outgrown the data has rounding errors to match, and they excuse nothing.
    errors, values = ZERO * np.minimum(x, feasibility.reach), sum(map(abs, primal.values))
    zero = sum(_changes(primal, errors, ZERO)) + dot(costs, errors) + ZERO * values
    sizes = np.minimum(feasibility.reach, feasibility.resolution)
    # A cost on a variable of millions may be cancelled by the constant, and what is left is no zero.
    linear = costs * np.clip(sizes, np.minimum(feasibility.reach, 1 / SPREAD), SPREAD)
    parts = np.append(_changes(primal, share * np.minimum(sizes, np.maximum(x, 1.0)), 0.0), share * linear)
    if (least := float(parts.min(initial=np.inf, where=parts > 0))) < np.inf:
        # Where large parts cancel, their rounding must not swallow a small part whole.
        cancels = costs.any() and dot(costs, x) + values > SPREAD * zero
        zero = max(min(least, share * max(1.0, term_sizes)), min(zero, SPREAD**2 * least) if cancels else zero)
    return size + zero / tol if size <= zero else size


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
