"""The dual of total-variation denoising on a plane: accelerated steps, and the objective, each in one pass.

The problem is min ½‖x - centre‖² + radius·TV(x) over low ≤ x ≤ high. Duals are (2, rows, columns) arrays that are zero
where a difference is not counted: at the far edge of its own axis, and with `trim` = 1 at that of the other too.
"""

import math

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import kernel


@kernel(fastmath=True)
def denoising_steps(
    centre: Array,
    bounds: tuple[float, float],
    radius: float,
    isotropic: bool,
    trim: int,
    weights: Array,
    shares: Array,
    y: Array,
    base: Array,
    x: Array,
    mean: Array,
) -> float:
    """For each weight, step from `base` to `y` and extrapolate by the weight to the next `base`, all in place.

    x becomes the primal point of the old base, and `mean` moves the step's share of the way to it, or all the way
    where it is at a bound. The result is negative if the last step went against the momentum.
    """
    rows, columns = centre.shape
    low, high = bounds
    agreement = 0.0
    nothing, slope_down, slope_across = np.zeros(columns), np.zeros(columns), np.zeros(columns)
    depth = weights.size
    for tick in range((rows + depth) * depth):
        # Each step runs one row behind the one before it, so that all find their rows in the cache.
        step = tick % depth
        i, weight, share = tick // depth - 1 - step, weights[step], shares[step]
        if 0 <= i + 1 < rows:
            given, row, average = centre[i + 1], x[i + 1], mean[i + 1]
            above, down, across = base[0, i] if i >= 0 else nothing, base[0, i + 1], base[1, i + 1]
            row[0] = min(max(given[0] + down[0] - above[0] + across[0], low), high)
            for j in range(columns - 1):
                free = given[j + 1] + down[j + 1] - above[j + 1] + across[j + 1] - across[j]
                row[j + 1] = min(max(free, low), high)
            for j in range(columns):
                average[j] = average[j] + share * (row[j] - average[j]) if low < row[j] < high else row[j]
        if i < 0 or i >= rows - trim:
            continue
        row, below, down, across = x[i], x[min(i + 1, rows - 1)], base[0, i], base[1, i]
        for j in range(columns - trim):
            slope_down[j] = down[j] + 0.125 * (below[j] - row[j])
        for j in range(columns - 1):
            slope_across[j] = across[j] + 0.125 * (row[j + 1] - row[j])
        if isotropic:
            for j in range(columns):
                shrink = radius / max(math.sqrt(slope_down[j] ** 2 + slope_across[j] ** 2), radius)
                slope_down[j] *= shrink
                slope_across[j] *= shrink
        else:
            for j in range(columns):
                slope_down[j] = min(max(slope_down[j], -radius), radius)
                slope_across[j] = min(max(slope_across[j], -radius), radius)
        total = 0.0
        for axis in range(2):
            new, old, ahead = slope_across if axis else slope_down, y[axis, i], base[axis, i]
            for j in range(columns):
                advance = new[j] - old[j]
                total += (new[j] - ahead[j]) * advance
                old[j], ahead[j] = new[j], new[j] + weight * advance
        if step == depth - 1:
            agreement += total
    return agreement


@kernel(fastmath=True)
def denoising_objective(centre: Array, radius: float, isotropic: bool, trim: int, x: Array) -> float:
    rows, columns = centre.shape
    squares = variation = 0.0
    for i in range(rows):
        given, row, below = centre[i], x[i], x[min(i + 1, rows - 1)]
        for j in range(columns):
            squares += (row[j] - given[j]) ** 2
        if i >= rows - trim:
            continue
        for j in range(columns - 1):
            down, across = below[j] - row[j], row[j + 1] - row[j]
            variation += math.sqrt(down * down + across * across) if isotropic else abs(down) + abs(across)
        variation += (1 - trim) * abs(below[columns - 1] - row[columns - 1])
    return squares / 2 + radius * variation
