"""The optimality test for many instances of a row form, in one compiled loop.

It passes only points that are exact to rounding: each column of the dual residual, and each row's violation, must be
lost in the numbers that it adds up. So it needs no repair and no sense of scale, and it refuses some points that the
general test would pass. Those instances go the general way.
"""

import math

import numpy as np

from compose.arrays import Array
from compose.canonical.row_form import Numbers, RowForm
from compose.certificate import tolerances
from compose.certificate.tolerances import ROUNDING, SPREAD, ZERO, sum_rounding
from compose.kernels.active_set import state
from compose.kernels.active_set.state import CONE, EXP, NEG_ENTROPY, PIECEWISE, POWER, SOFTPLUS
from compose.kernels.linked import LinkedKernel, part

#: What each instance's row of the findings holds. It is optimal if its error is at most `tol`.
ERROR, OBJECTIVE, BOUND, PRIMAL_RESIDUAL, DUAL_RESIDUAL, GAP = range(6)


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
    """The least size that any constant implies for a variable. What is rounding beside that is rounding in any row."""
    least = np.inf
    for i in range(offset.size):
        total = 0.0
        for p in range(form.starts[i], form.starts[i + 1] if offset[i] != 0.0 else form.starts[i]):
            total += abs(entries[p])
        least = min(least, abs(offset[i]) / total if total > 0.0 else np.inf)
    return least if least < np.inf else 0.0


@part()
def _is_met(excess: float, rounding: float, constant: float) -> bool:
    """Whether a row that exceeds its bound by this much holds, and x is not so large that the bound is lost."""
    return excess <= rounding and (constant == 0.0 or rounding <= constant / SPREAD - min(excess, 0.0))


def _assess_each(
    form: RowForm, numbers: Numbers, xs: Array, ys: Array, tol: float, long_rounding: float, findings: Array
) -> None:
    residual, gross = np.empty(xs.shape[1]), np.empty(xs.shape[1])
    u, rounding = np.empty(ys.shape[1]), np.empty(ys.shape[1])
    for k in range(len(xs)):
        x, y = xs[k], ys[k]
        linear, entries = numbers.linear[k % len(numbers.linear)], numbers.entries[k % len(numbers.entries)]
        offset, weight = numbers.offset[k % len(numbers.offset)], numbers.weight[k % len(numbers.weight)]
        lows, highs = numbers.low[k % len(numbers.low)], numbers.high[k % len(numbers.high)]
        least = _least_size(form, entries, offset)
        # The gap is a sum of parts that are never negative, so that no error can cancel another. `zero` is the most
        # that rounding can make of an objective that is zero, and `blur` the rounding of the gap itself.
        objective = gap = zero = blur = primal_residual = dual_residual = 0.0
        is_valid = True
        for j in range(x.size):
            residual[j], gross[j] = linear[j], abs(linear[j])
            objective, zero = objective + linear[j] * x[j], zero + ZERO * abs(linear[j] * x[j])
        for cone in range(len(form.cones)):
            tail = 0.0
            for i in range(form.cones[cone, 0] + 1, form.cones[cone, 1]):
                tail += y[i] * y[i]
            y[form.cones[cone, 0]] = min(y[form.cones[cone, 0]], -math.sqrt(tail))
        for i in range(y.size):
            kind, w, low, high = form.kinds[i], weight[i], lows[i], highs[i]
            is_unbounded = offset[i] == -np.inf and kind == PIECEWISE and low == 0.0 and high == np.inf
            if is_unbounded or (w == 0.0 and kind != NEG_ENTROPY and abs(offset[i]) < np.inf):
                y[i] = 0.0
                continue
            if kind == PIECEWISE:
                y[i] = min(max(y[i], w * low), w * high)
            elif kind <= EXP:
                y[i] = min(max(y[i], 0.0), w if kind == SOFTPLUS else np.inf)
            total, size = offset[i], abs(offset[i])
            for p in range(form.starts[i], form.starts[i + 1]):
                j, entry = form.columns[p], entries[p]
                total, size = total + entry * x[j], size + abs(entry) * (abs(x[j]) + SPREAD * least)
                residual[j] += entry * y[i]
                gross[j] += abs(entry * y[i])
            u[i], rounding[i], blur = total, ROUNDING * size, blur + ROUNDING * size * abs(y[i])
            is_valid &= w > 0.0 and low <= high and size < np.inf
            if kind == CONE:
                continue
            if kind == PIECEWISE:
                softness = form.softness[i]
                value, conjugate, excess = _piecewise(total, y[i] / w, low, high, softness)
                if softness == 0.0 and high == np.inf:
                    is_valid &= _is_met(excess, rounding[i], abs(offset[i]))
                    primal_residual = max(primal_residual, excess / size if excess > 0.0 else 0.0)
                else:
                    shifted = total + (ZERO * size if total > 0.0 else -ZERO * size)
                    zero += w * abs(_piecewise(shifted, 0.0, low, high, softness)[0] - value)
            else:
                value, conjugate = _smooth(kind, total, y[i] / w, form.softness[i])
                # A loss whose dual has no slope left may be on its way to a minimum that is not attained.
                is_valid &= y[i] != 0.0 or value == 0.0 or kind > EXP
            objective += w * value
            gap += abs(w * (value + conjugate) - y[i] * total)
        for cone in range(len(form.cones)):
            head, stop = form.cones[cone, 0], form.cones[cone, 1]
            tail = error = constant = product = 0.0
            for i in range(head, stop):
                tail += u[i] * u[i] if i > head else 0.0
                error, constant, product = error + rounding[i], max(constant, abs(offset[i])), product + y[i] * u[i]
            excess = math.sqrt(tail) - u[head]
            is_valid &= _is_met(excess, error, constant)
            # In a·b ≥ ‖w‖² the smaller factor is a difference of two rows, and must not be lost in their rounding.
            is_valid &= not form.is_rotated[cone] or error <= tol * (u[head] - abs(u[head + 1]))
            primal_residual = max(primal_residual, ROUNDING * excess / error if excess > 0.0 else 0.0)
            gap += abs(product) - y[head] * max(excess, 0.0)
        for j in range(x.size):
            is_valid &= abs(residual[j]) <= long_rounding * gross[j]
            dual_residual = max(dual_residual, abs(residual[j]) / gross[j] if gross[j] > 0.0 else 0.0)
            gap += abs(residual[j] * x[j])
        constant = numbers.constant[k % len(numbers.constant), 0]
        unit = min(abs(objective), abs(objective + constant))
        relative = (tol * gap / zero if gap > 0.0 else 0.0) if unit <= zero else (gap + blur) / unit
        is_valid &= abs(objective + constant + gap + zero + blur) < np.inf and relative <= tol
        found = findings[k]
        found[ERROR] = max(relative, primal_residual) if is_valid else np.inf
        found[OBJECTIVE], found[BOUND] = objective + constant, objective + constant - gap - blur - zero
        found[PRIMAL_RESIDUAL], found[DUAL_RESIDUAL], found[GAP] = primal_residual, dual_residual, relative


kernel = LinkedKernel(_assess_each, state, tolerances)


def assess_each(form: RowForm, numbers: Numbers, xs: Array, ys: Array, tol: float) -> Array:
    """The findings for each instance's point. The duals are moved into their domains, in place."""
    findings = np.empty((len(xs), GAP + 1))
    kernel(form, numbers, xs, ys, float(tol), sum_rounding(ys.shape[1]), findings)
    return findings
