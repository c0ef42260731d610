"""When an objective counts as zero, which no relative error can approach."""

import math

import numpy as np

from compose.arrays import Array, dot
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.tolerances import SPREAD, ZERO


def zero_level(feasibility: Feasibility, tol: float) -> float:
    """The rounding of the objective, or what the cheapest of its parts changes by within the tolerance on x."""
    primal = feasibility.primal
    # An x that has outgrown the data has rounding errors to match, and they excuse nothing.
    size = np.minimum(np.abs(primal.x), feasibility.reach)
    rounding = sum(_changes(primal, ZERO * size, ZERO)) + ZERO * dot(np.abs(primal.form.linear), size)
    rounding += ZERO * sum(map(abs, primal.values))
    sizes, costs = np.minimum(feasibility.reach, feasibility.resolution), np.abs(primal.form.linear)
    # A cost on a variable of millions may be cancelled by the constant, and what is left is no zero.
    errors = tol / SPREAD * np.clip(sizes, np.minimum(feasibility.reach, 1 / SPREAD), SPREAD)
    parts = np.append(_changes(primal, tol / SPREAD * feasibility.borne_out(sizes), 0.0), costs * errors)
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
