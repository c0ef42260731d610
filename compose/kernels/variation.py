"""Loops for total variation along a path."""

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import kernel


@kernel()
def denoise_path(v: Array, weights: Array, step: float) -> Array:
    """Minimise ‖u - v‖²/2 + step·Σ weightsᵢ|uᵢ₊₁ - uᵢ| by dynamic programming (N. Johnson, 2013).

    The derivative of the best cost so far, as a function of the current entry, is piecewise linear. Its knots live in
    a double-ended queue that gains two for each entry, so the time is linear whatever the data.
    """
    n = v.size
    knots = np.empty((2 * n, 3))  # Position, then the jumps in slope and in intercept.
    floor = np.empty(n)
    ceiling = np.empty(n)
    u = np.empty(n)
    least = most = v[0]
    for i in range(n):
        least = min(least, v[i])
        most = max(most, v[i])
    # No edge's dual can reach the cap, and a weight far above it would swamp the data in the sums.
    cap = n * (most - least)
    origin = min(max(least, 0.0), most)

    first, last, previous = n, n - 1, 0.0
    for i in range(n):
        weight = min(step * weights[i], cap) if i < n - 1 else 0.0
        slope, intercept = 1.0, weight - previous - (v[i] - origin)
        while first <= last and slope * knots[first, 0] + intercept < 0.0:
            slope += knots[first, 1]
            intercept += knots[first, 2]
            first += 1
        floor[i] = ceiling[i] = -intercept / slope
        if weight == 0.0:
            first, last, previous = n, n - 1, 0.0
            continue
        end_slope, end_intercept = 1.0, previous - weight - (v[i] - origin)
        while first <= last and end_slope * knots[last, 0] + end_intercept > 0.0:
            end_slope -= knots[last, 1]
            end_intercept -= knots[last, 2]
            last -= 1
        ceiling[i] = -end_intercept / end_slope
        first -= 1
        last += 1
        knots[first, 0], knots[first, 1], knots[first, 2] = floor[i], slope, intercept
        knots[last, 0], knots[last, 1], knots[last, 2] = ceiling[i], -end_slope, -end_intercept
        previous = weight

    # Walking back finds the plateaus. Each level is then taken from the data, free of the rounding gathered above.
    end, level, total, right_dual = n - 1, floor[n - 1], 0.0, 0.0
    for i in range(n - 2, -2, -1):
        left_dual = 0.0
        if i >= 0:
            if level > ceiling[i]:
                level, left_dual = ceiling[i], min(step * weights[i], cap)
            elif level < floor[i]:
                level, left_dual = floor[i], -min(step * weights[i], cap)
            elif weights[i] > 0.0:
                total += v[i] - v[end]
                continue
        height = v[end] + (total + (right_dual - left_dual)) / (end - i)
        # Tied data leave jumps of rounding size, in either direction, where the exact answer has none.
        rounding = 2e-15 * (abs(v[end]) + abs(height) + abs(right_dual) / (end - i))
        if right_dual != 0.0 and (u[end + 1] - height) * np.sign(right_dual) <= rounding:
            height = u[end + 1]
        for j in range(i + 1, end + 1):
            u[j] = height
        end, total, right_dual = i, 0.0, left_dual
    return u


@kernel()
def path_scale(y: Array, caps: Array, weights: Array, scale: float) -> float:
    """The largest s ≤ scale with s·Σy ≤ Σcaps + (the weights of the two edges that are cut) on every interval.

    Dinkelbach's iteration: a pass finds the interval that is violated most, and lowers s to fit it.
    """
    n = y.size
    while True:
        worst, worst_start, worst_end = 0.0, 0, -1
        running, start, entering = 0.0, 0, 0.0
        for i in range(n):
            if running <= entering:
                running, start = entering, i
            running += scale * y[i] - caps[i]
            entering = -weights[i] if i < n - 1 else 0.0
            if running + entering > worst:
                worst, worst_start, worst_end = running + entering, start, i
        if worst_end < 0:
            return scale
        gain = 0.0
        cost = (weights[worst_start - 1] if worst_start else 0.0) + (weights[worst_end] if worst_end < n - 1 else 0.0)
        for i in range(worst_start, worst_end + 1):
            gain += y[i]
            cost += caps[i]
        if not (gain > 0.0 and cost / gain < scale):
            return scale
        scale = cost / gain
