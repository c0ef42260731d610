"""The optimality test for many instances of a row form, in one compiled loop.

It passes only points that are exact to rounding: each column of the dual residual, and each row's violation, must be
lost in the numbers that it adds up. So it needs no repair and no sense of scale, and it refuses some points that the
general test would pass. Those instances go the general way.
"""

import math

import numpy as np

from compose.arrays import Array
from compose.canonical.rewrites.recentre import STAND_IN
from compose.canonical.row_form import Numbers, RowForm
from compose.certificate import tolerances
from compose.certificate.tolerances import (
    LEFTOVER,
    LOOSE_TOL,
    RESOLUTION,
    ROUNDING,
    SOLVED_FROM,
    SPREAD,
    ZERO,
    sum_rounding,
)
from compose.kernels.active_set import state
from compose.kernels.active_set.state import CONE, EXP, NEG_ENTROPY, PIECEWISE, POWER, SOFTPLUS
from compose.kernels.linked import LinkedKernel, part

#: What each instance's row of the findings holds. It is optimal if its error is at most `tol`.
ERROR, OBJECTIVE, BOUND, PRIMAL_RESIDUAL, DUAL_RESIDUAL, GAP = range(6)
#: What is added up for each column: linear + Aᵀy, the sizes of its terms, and of those that constraints bring.
RESIDUAL, TERMS, CONSTRAINT_TERMS = range(3)


@part()
def _piecewise(u: float, y: float, low: float, high: float, softness: float) -> tuple[float, float, float]:
    """The value at u moved into the domain, the conjugate at y, and by how much u exceeds that domain."""
    if softness > 0.0:
        slope = min(max(u / softness, low), high)
        return slope * (u - 0.5 * softness * slope), 0.5 * softness * y * y, 0.0
    slope = high if u > 0.0 else low
    return (0.0, 0.0, abs(u)) if math.isinf(slope) else (slope * u, 0.0, u)


@part()
def _smooth(kind: int, u: float, y: float, p: float) -> tuple[float, float]:
    """The value at u and the conjugate at y, infinite unless each is well inside its domain."""
    if kind == SOFTPLUS:
        value = max(u, 0.0) + math.log1p(math.exp(-abs(u)))
        if not 0.0 <= y <= 1.0:
            return value, np.inf
        return value, (y * math.log(y) if y > 0.0 else 0.0) + ((1.0 - y) * math.log1p(-y) if y < 1.0 else 0.0)
    if kind == EXP:
        return math.exp(u), y * math.log(y) - y if y > 0.0 else 0.0 if y == 0.0 else np.inf
    if kind == POWER:
        return abs(u) ** p, (p - 1.0) * (abs(y) / p) ** (p / (p - 1.0))
    if kind == NEG_ENTROPY:
        return u * math.log(u) if u > 0.0 else 0.0 if u == 0.0 else np.inf, math.exp(y - 1.0)
    return -math.log(u) if u > 0.0 else np.inf, -1.0 - math.log(-y) if y < 0.0 else np.inf


@part()
def _least_size(form: RowForm, entries: Array, offset: Array) -> float:
    """The least size that any constant implies for a variable. Where that is small, rows are allowed less rounding."""
    least = np.inf
    for i in range(offset.size):
        total = 0.0
        for p in range(form.starts[i], form.starts[i + 1] if offset[i] != 0.0 else form.starts[i]):
            total += abs(entries[p])
        least = min(least, abs(offset[i]) / total if total > 0.0 else np.inf)
    return least if least < np.inf else 0.0


@part()
def _is_met(excess: float, rounding: float, constant: float, leftover: float) -> bool:
    """Whether a row that exceeds its bound by this much holds, and x is not so large that the bound is lost."""
    if rounding > ROUNDING * STAND_IN:  # So far from the origin, only the general test can tell a contradiction.
        return excess < -rounding
    return excess <= rounding and (constant == 0.0 or rounding <= max(constant / SPREAD - min(excess, 0.0), leftover))


@part()
def _row_parts(form: RowForm, i: int, u: float, y: float, low: float, high: float, error: float) -> tuple[float, ...]:
    """For a weight of 1: the value, the Fenchel gap, the excess over the domain, and the effect of an error in u."""
    if form.kinds[i] != PIECEWISE:
        value, conjugate = _smooth(form.kinds[i], u, y, form.softness[i])
        # A loss whose dual has no slope left may be on its way to a minimum that is not attained.
        is_flat = form.kinds[i] <= EXP and y == 0.0 and value != 0.0
        return value, np.inf if is_flat else abs(value + conjugate - y * u), 0.0, 0.0
    value, conjugate, excess = _piecewise(u, y, low, high, form.softness[i])
    above = _piecewise(u + error, 0.0, low, high, form.softness[i])[0]
    below = _piecewise(u - error, 0.0, low, high, form.softness[i])[0]
    return value, abs(value + conjugate - y * u), excess, max(above, below) - value


@part()
def _cone_parts(
    form: RowForm, offset: Array, u: Array, rounding: Array, y: Array, tol: float, room: float
) -> tuple[float, float]:
    """The cones' share of the gap, infinite if one does not hold, and their largest relative violation."""
    gap = residual = 0.0
    for cone in range(len(form.cones)):
        head, stop = form.cones[cone, 0], form.cones[cone, 1]
        tail = error = constant = product = 0.0
        for i in range(head, stop):
            tail += u[i] * u[i] if i > head else 0.0
            error, constant, product = error + rounding[i], max(constant, abs(offset[i])), product + y[i] * u[i]
        excess = math.sqrt(tail) - u[head]
        # In a·b ≥ ‖w‖² the smaller factor is a difference of two rows, and must not be lost in their rounding.
        is_lost = form.is_rotated[cone] and not error <= tol * (u[head] - abs(u[head + 1]))
        if is_lost or not _is_met(excess / room, error, constant, 0.0):
            return np.inf, 0.0
        residual = max(residual, ROUNDING * excess / error if excess > 0.0 else 0.0)
        gap += abs(product) - y[head] * max(excess, 0.0)
    return gap, residual


@part()
def _factor_parts(form: RowForm, sources: Array, weight: Array, x: Array, u: Array, y: Array, tol: float) -> float:
    """How far the model's objective may be from that of its factors; infinite if a constraint may be broken by it."""
    total = 0.0
    for k in range(len(form.factors)):
        first, missed, shift, squares = np.int64(form.factors[k, 0]), 0.0, 0.0, 0.0
        if weight[first] == 0.0:
            continue
        for i in range(form.factors[k, 2], form.factors[k, 3]):
            at = form.source_columns.size + 3 * np.int64(i)
            value, size = sources[at], abs(sources[at])
            for p in range(form.source_starts[i], form.source_starts[i + 1]):
                term = sources[p] * x[form.source_columns[p]]
                value, size = value + term, size + abs(term)
            missed, shift = missed + sources[at + 1] * value * value, shift + (sources[at + 2] * size) ** 2
        for i in range(first, form.factors[k, 1]):
            squares += u[i] * u[i]
        difference = missed + shift + 2 * math.sqrt(shift * squares)
        if form.kinds[first] != CONE:
            total += weight[first] * difference
            continue
        # The rows are the tail of a rotated cone, and their squares may add up to `limit`.
        head = first - 2
        limit = (u[head] - u[head + 1]) * (u[head] + u[head + 1])
        if not difference <= max(tol * limit, limit - squares):
            return np.inf
        total -= y[head] * difference / (2 * u[head])
    return total


@part()
def _column_parts(
    linear: Array, x: Array, sums: Array, tol: float, rounding: float, room: float
) -> tuple[float, float]:
    """The dual residual's share of the gap, infinite unless it is only rounding, and its largest relative entry.

    The constraints' duals can grow without limit, and their rounding must not swallow a cost: that could hide a ray.
    """
    gap = largest = largest_terms = 0.0
    least_cost = np.inf
    for j in range(x.size):
        residual, terms, cost = abs(sums[j, RESIDUAL]), sums[j, TERMS], abs(linear[j]) if linear[j] else np.inf
        if not (residual <= room * rounding * terms and rounding * sums[j, CONSTRAINT_TERMS] <= tol * cost):
            return np.inf, 0.0
        gap, largest = gap + residual * abs(x[j]), max(largest, residual / terms if terms > 0.0 else 0.0)
        largest_terms, least_cost = max(largest_terms, sums[j, CONSTRAINT_TERMS]), min(least_cost, cost)
    return gap if rounding * largest_terms <= RESOLUTION * least_cost else np.inf, largest


@part()
def _clip_duals(form: RowForm, offset: Array, weight: Array, low: Array, high: Array, y: Array) -> None:
    for i in range(y.size):
        if weight[i] == 0.0 or offset[i] == -np.inf:
            y[i] = 0.0
        elif form.kinds[i] == PIECEWISE:
            y[i] = min(max(y[i], weight[i] * low[i]), weight[i] * high[i])
        elif form.kinds[i] <= EXP:
            y[i] = min(max(y[i], 0.0), weight[i] if form.kinds[i] == SOFTPLUS else np.inf)
    for cone in range(len(form.cones)):
        tail = 0.0
        for i in range(form.cones[cone, 0] + 1, form.cones[cone, 1]):
            tail += y[i] * y[i]
        y[form.cones[cone, 0]] = min(y[form.cones[cone, 0]], -math.sqrt(tail))


def _assess_each(
    form: RowForm,
    numbers: Numbers,
    xs: Array,
    ys: Array,
    tol: float,
    long_rounding: float,
    room: float,
    findings: Array,
) -> None:
    sums, u, rounding = np.empty((xs.shape[1], CONSTRAINT_TERMS + 1)), np.empty(ys.shape[1]), np.empty(ys.shape[1])
    for k in range(len(xs)):
        x, y = xs[k], ys[k]
        linear, entries = numbers.linear[k % len(numbers.linear)], numbers.entries[k % len(numbers.entries)]
        offset, weight = numbers.offset[k % len(numbers.offset)], numbers.weight[k % len(numbers.weight)]
        low, high = numbers.low[k % len(numbers.low)], numbers.high[k % len(numbers.high)]
        _clip_duals(form, offset, weight, low, high, y)
        floor = min(SPREAD * _least_size(form, entries, offset), SOLVED_FROM)
        # The gap is a sum of parts that are never negative, so that no error can cancel another. `zero` is the most
        # that rounding can make of losses that are zero, and `gap_rounding` is the rounding of the gap itself.
        objective = gap = zero = gap_rounding = primal_residual = largest = leftover = 0.0
        is_valid = True
        for j in range(x.size):
            sums[j, RESIDUAL], sums[j, TERMS], sums[j, CONSTRAINT_TERMS] = linear[j], abs(linear[j]), 0.0
            objective += linear[j] * x[j]
        for i in range(y.size):
            if form.kinds[i] != CONE and (form.softness[i] > 0.0 or high[i] < np.inf) and weight[i] > 0.0:
                largest = max(largest, abs(offset[i]))
            # Data is often an earlier solution, whose zeros are constants far below the rounding of the others.
            leftover = max(leftover, SPREAD * ROUNDING * abs(offset[i]) if abs(offset[i]) < STAND_IN else 0.0)
        leftover = min(leftover, LEFTOVER / SPREAD)
        for i in range(y.size):
            kind, w = form.kinds[i], weight[i]
            is_constraint = kind == CONE or (kind == PIECEWISE and form.softness[i] == 0.0 and high[i] == np.inf)
            is_unbounded = offset[i] == -np.inf and is_constraint and kind != CONE and low[i] == 0.0
            if is_unbounded or (w == 0.0 and kind != NEG_ENTROPY and abs(offset[i]) < np.inf):
                continue
            total, size, length = offset[i], abs(offset[i]), 0.0
            for p in range(form.starts[i], form.starts[i + 1]):
                j, entry = form.columns[p], entries[p]
                total, size, length = total + entry * x[j], size + abs(entry * x[j]), length + abs(entry)
                sums[j, RESIDUAL] += entry * y[i]
                sums[j, TERMS] += abs(entry * y[i])
                sums[j, CONSTRAINT_TERMS] += abs(entry * y[i]) if is_constraint else 0.0
            # A row of ordinary size may also carry the rounding of those that it was solved from.
            rounding[i] = ROUNDING * (size + min(SPREAD * size, length) + floor * length)
            u[i], gap_rounding = total, gap_rounding + ROUNDING * size * abs(y[i])
            is_valid &= w > 0.0 and low[i] <= high[i] and size < np.inf
            if kind != CONE:
                # An x that has outgrown the losses' constants has rounding errors to match, and they excuse nothing.
                error = ZERO * min(size, SPREAD * largest)
                value, own_gap, excess, change = _row_parts(form, i, total, y[i] / w, low[i], high[i], error)
                objective, gap, zero = objective + w * value, gap + w * own_gap, zero + w * change
                if is_constraint:
                    is_valid &= _is_met(excess / room, rounding[i], abs(offset[i]), leftover)
                    # A violation that shows in the user's units may be a contradiction, however far off the origin is.
                    is_valid &= excess <= LOOSE_TOL * length
                    primal_residual = max(primal_residual, ROUNDING * excess / rounding[i] if excess > 0.0 else 0.0)
        cone_gap, cone_residual = _cone_parts(form, offset, u, rounding, y, tol, room)
        column_gap, dual_residual = _column_parts(linear, x, sums, tol, long_rounding, room)
        gap, primal_residual = gap + cone_gap + column_gap, max(primal_residual, cone_residual)
        if room == 1.0:  # Otherwise the general test follows, which reads the model itself.
            gap_rounding += _factor_parts(form, numbers.sources[k % len(numbers.sources)], weight, x, u, y, tol)
        value = objective + numbers.constant[k % len(numbers.constant), 0]
        relative = (gap + gap_rounding) / min(abs(objective), abs(value))
        if abs(objective) <= zero and gap <= zero and gap_rounding <= zero:
            relative = 0.0
        is_valid &= relative <= tol and abs(value + gap + zero + gap_rounding) < np.inf
        found = findings[k]
        found[ERROR] = max(relative, primal_residual) if is_valid else np.inf
        found[OBJECTIVE], found[BOUND] = value, value - gap - gap_rounding - zero
        found[PRIMAL_RESIDUAL], found[DUAL_RESIDUAL], found[GAP] = primal_residual, dual_residual, relative


kernel = LinkedKernel(_assess_each, state, tolerances)


def assess_each(form: RowForm, numbers: Numbers, xs: Array, ys: Array, tol: float, room: float = 1.0) -> Array:
    """The findings for each instance's point. The duals are moved into their domains, in place.

    With more `room` for the residuals they prove nothing, and say only which points are worth the general test.
    """
    findings = np.empty((len(xs), GAP + 1))
    kernel(form, numbers, xs, ys, float(tol), sum_rounding(ys.shape[1]), float(room), findings)
    return findings
