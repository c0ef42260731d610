"""The optimality test for many instances of a row form, in one compiled loop.

It passes only points that are exact to rounding: each column of the dual residual, and each row's violation, must be
lost in the numbers that it adds up. So it needs no repair and no sense of scale, and it refuses some points that the
general test would pass. Those instances go the general way.
"""

import math

import numpy as np

from compose.arrays import Array
from compose.canonical.row_form import Numbers, RowForm
from compose.kernels.active_set import state
from compose.kernels.active_set.state import CONE, EXP, NEG_ENTROPY, PIECEWISE, SOFTPLUS
from compose.kernels.linked import LinkedKernel, part

#: What each instance's row of the findings holds. It is optimal if its error is at most `tol`.
ERROR, OBJECTIVE, BOUND, PRIMAL_RESIDUAL, DUAL_RESIDUAL, GAP = range(6)
#: A residual below this share of the numbers that it adds up is rounding.
ROUNDING = 1e-13
NOISE_SHARE = 2e-15


@part()
def _piecewise(u: float, y: float, low: float, high: float, softness: float) -> tuple[float, float, float]:
    """The value at u moved into the domain, the conjugate at y, and how far u had to move."""
    if softness > 0.0:
        slope = min(max(u / softness, low), high)
        return slope * (u - 0.5 * softness * slope), 0.5 * softness * y * y, 0.0
    slope = high if u > 0.0 else low
    return (0.0, 0.0, abs(u)) if math.isinf(slope) else (slope * u, 0.0, 0.0)


@part()
def _smooth(kind: int, u: float, y: float) -> tuple[float, float]:
    """The value at u and the conjugate at y, infinite unless each is well inside its domain."""
    if kind == SOFTPLUS:
        value = max(u, 0.0) + math.log1p(math.exp(-abs(u)))
        if not 0.0 <= y <= 1.0:
            return value, np.inf
        return value, (y * math.log(y) if y > 0.0 else 0.0) + ((1.0 - y) * math.log1p(-y) if y < 1.0 else 0.0)
    if kind == EXP:
        return math.exp(u), y * math.log(y) - y if y > 0.0 else 0.0 if y == 0.0 else np.inf
    if kind == NEG_ENTROPY:
        return u * math.log(u) if u > 0.0 else 0.0 if u == 0.0 else np.inf, math.exp(y - 1.0)
    return -math.log(u) if u > 0.0 else np.inf, -1.0 - math.log(-y) if y < 0.0 else np.inf


@part()
def _cone_violation(form: RowForm, cone: int, u: Array, magnitude: Array, tol: float) -> tuple[float, float]:
    """How far the tail's length exceeds the head, and the size of the rows; infinite if that proves nothing."""
    head, stop = form.cones[cone, 0], form.cones[cone, 1]
    tail = size = 0.0
    for i in range(head + 1, stop):
        tail, size = tail + u[i] ** 2, size + magnitude[i] ** 2
    size = magnitude[head] + math.sqrt(size)
    # In a·b ≥ ‖w‖² the smaller factor is a difference of two rows, and must not be lost in their rounding.
    if form.is_rotated[cone] and not ROUNDING * size <= tol * (u[head] - abs(u[head + 1])):
        return np.inf, size
    return max(math.sqrt(tail) - u[head], 0.0), size


def _test_each(form: RowForm, numbers: Numbers, xs: Array, ys: Array, tol: float, findings: Array) -> None:
    """The duals are moved into their domains, in place."""
    residual, gross = np.empty(xs.shape[1]), np.empty(xs.shape[1])
    u, magnitude = np.empty(ys.shape[1]), np.empty(ys.shape[1])
    for k in range(len(xs)):
        x, y = xs[k], ys[k]
        linear, entries = numbers.linear[k % len(numbers.linear)], numbers.entries[k % len(numbers.entries)]
        offset, weight = numbers.offset[k % len(numbers.offset)], numbers.weight[k % len(numbers.weight)]
        lows, highs = numbers.low[k % len(numbers.low)], numbers.high[k % len(numbers.high)]
        # The gap is a sum of parts that are never negative, so that no error can cancel another.
        objective = gap = noise = primal_residual = dual_residual = 0.0
        is_valid = True
        for j in range(x.size):
            residual[j], gross[j] = linear[j], abs(linear[j])
            objective, noise = objective + linear[j] * x[j], noise + NOISE_SHARE * abs(linear[j] * x[j])
        for cone in range(len(form.cones)):
            tail = 0.0
            for i in range(form.cones[cone, 0] + 1, form.cones[cone, 1]):
                tail += y[i] ** 2
            y[form.cones[cone, 0]] = min(y[form.cones[cone, 0]], -math.sqrt(tail))
        for i in range(y.size):
            kind, w = form.kinds[i], weight[i]
            if kind == PIECEWISE and (w == 0.0 or (offset[i] == -np.inf and lows[i] == 0.0 and highs[i] == np.inf)):
                is_valid &= math.isfinite(offset[i]) or w == 1.0
                y[i] = 0.0
                continue
            is_valid &= w > 0.0 and lows[i] <= highs[i]
            if kind == PIECEWISE:
                y[i] = min(max(y[i], w * lows[i]), w * highs[i])
            elif kind in (SOFTPLUS, EXP):
                y[i] = min(max(y[i], 0.0), w if kind == SOFTPLUS else np.inf)
            total, size = offset[i], abs(offset[i])
            for p in range(form.starts[i], form.starts[i + 1]):
                j = form.columns[p]
                total, size = total + entries[p] * x[j], size + abs(entries[p] * x[j])
                residual[j] += entries[p] * y[i]
                gross[j] += abs(entries[p] * y[i])
            u[i], magnitude[i] = total, size
            is_valid &= math.isfinite(size)
            if kind == CONE:
                continue
            error = NOISE_SHARE * size
            if kind == PIECEWISE:
                softness = form.softness[i]
                value, conjugate, violation = _piecewise(total, y[i] / w, lows[i], highs[i], softness)
                noise += w * max(_piecewise(total + error, 0.0, lows[i], highs[i], softness)[0] - value, 0.0)
                noise += w * max(_piecewise(total - error, 0.0, lows[i], highs[i], softness)[0] - value, 0.0)
                is_valid &= violation <= ROUNDING * size
                primal_residual = max(primal_residual, violation / size if violation else 0.0)
            else:
                value, conjugate = _smooth(kind, total, y[i] / w)
                # A loss with no slope left may be on its way to a minimum that is not attained.
                is_valid &= y[i] != 0.0 or kind == NEG_ENTROPY
            objective += w * value
            gap += abs(w * (value + conjugate) - y[i] * total)
        for cone in range(len(form.cones)):
            violation, size = _cone_violation(form, cone, u, magnitude, tol)
            is_valid &= violation <= ROUNDING * size
            primal_residual = max(primal_residual, violation / size if violation else 0.0)
            product = 0.0
            for i in range(form.cones[cone, 0], form.cones[cone, 1]):
                product += y[i] * u[i]
            gap += abs(product) - y[form.cones[cone, 0]] * violation
        for j in range(x.size):
            is_valid &= abs(residual[j]) <= ROUNDING * gross[j]
            dual_residual = max(dual_residual, abs(residual[j]) / gross[j] if gross[j] else 0.0)
            gap += abs(residual[j] * x[j])
        constant = numbers.constant[k % len(numbers.constant), 0]
        unit = min(abs(objective), abs(objective + constant)) + noise / tol
        relative = gap / unit if gap != 0.0 else 0.0
        is_valid &= math.isfinite(objective + constant + gap + noise)
        found = findings[k]
        found[ERROR] = max(relative, primal_residual) if is_valid else np.inf
        found[OBJECTIVE], found[BOUND] = objective + constant, objective + constant - gap - noise
        found[PRIMAL_RESIDUAL], found[DUAL_RESIDUAL], found[GAP] = primal_residual, dual_residual, relative


assess_each = LinkedKernel(_test_each, state)
