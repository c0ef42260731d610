"""The dual of total-variation denoising on a plane: accelerated steps, and the two objectives, each in one pass.

The problem is min ½‖x - centre‖² + TV(x) over low ≤ x ≤ high. Duals are (2, rows, columns) arrays that are zero where a
difference is not counted: at the far edge of its own axis, and with `trim` = 1 at that of the other too. Sums are kept
row by row, so they do not depend on how the rows are shared out among threads.
"""

import math

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import kernel


@kernel(fastmath=True)
def denoising_steps(
    problem: tuple[Array, Array, bool, int],
    weights: Array,
    shares: Array,
    state: tuple[Array, Array, Array, Array],
    spans: Array,
    agreements: Array,
) -> None:
    """For each weight, step from `base` to `y` and extrapolate by the weight to the next `base`, all in place.

    x becomes the primal point of the old base, and `mean` moves the step's share of the way to it, or all the way
    where it is at a bound. Each step has four `spans`: the first and the end of its rows of x, and of the dual. The
    sum of the `agreements` is negative if the last step went against the momentum.
    """
    centre, bounds, isotropic, trim = problem
    y, base, x, mean = state
    rows, columns = centre.shape
    low, high, depth, last = bounds[0], bounds[1], weights.size, columns - 1
    # Numbers of the arrays' own precision, since a Python float would make every product a double.
    nothing, one, eighth = np.zeros(columns, x.dtype), x.dtype.type(1.0), x.dtype.type(0.125)
    for front in range(spans[0, 0] - depth, spans[0, 1] + 2 * depth):
        for step in range(depth):
            # Each step runs one row behind the one before it, so that all find their rows in the cache.
            i, weight, share = front - step, weights[step], shares[step]
            if spans[step, 0] <= i + 1 < spans[step, 1]:
                given, row, average = centre[i + 1], x[i + 1], mean[i + 1]
                above, down, across = base[0, i] if i >= 0 else nothing, base[0, i + 1], base[1, i + 1]
                row[0] = min(max(given[0] + down[0] - above[0] + across[0], low), high)
                for j in range(last):
                    free = given[j + 1] + down[j + 1] - above[j + 1] + across[j + 1] - across[j]
                    row[j + 1] = min(max(free, low), high)
                for j in range(columns):
                    moved = average[j] + share * (row[j] - average[j])
                    average[j] = moved if (low < row[j]) & (row[j] < high) else row[j]
            if not spans[step, 2] <= i < min(spans[step, 3], rows - trim):
                continue
            row, below, down, across = x[i], x[min(i + 1, rows - 1)], base[0, i], base[1, i]
            old_down, old_across, total = y[0, i], y[1, i], nothing[0]
            for j in range(last):
                first, second = down[j] + eighth * (below[j] - row[j]), across[j] + eighth * (row[j + 1] - row[j])
                if isotropic:
                    shrink = one / max(np.sqrt(first * first + second * second), one)
                    first, second = shrink * first, shrink * second
                else:
                    first, second = min(max(first, -one), one), min(max(second, -one), one)
                fall, slide = first - old_down[j], second - old_across[j]
                total += (first - down[j]) * fall + (second - across[j]) * slide
                old_down[j], old_across[j] = first, second
                down[j], across[j] = first + weight * fall, second + weight * slide
            if not trim:
                first = min(max(down[last] + eighth * (below[last] - row[last]), -one), one)
                total += (first - down[last]) * (first - old_down[last])
                old_down[last], down[last] = first, first + weight * (first - old_down[last])
            agreements[i] = total


@kernel(fastmath=True)
def denoising_values(
    problem: tuple[Array, Array, bool, int], state: tuple[Array, Array, Array, Array], start: int, stop: int, out: Array
) -> None:
    """These rows' parts of the objective at x and at `mean`, and of the dual objective at y."""
    centre, bounds, isotropic, trim = problem
    y, _, x, mean = state
    rows, columns = centre.shape
    for i in range(start, stop):
        given = centre[i]
        for at, image in enumerate((x, mean)):
            row, below, squares, variation = image[i], image[min(i + 1, rows - 1)], 0.0, 0.0
            for j in range(columns):
                squares += (row[j] - given[j]) ** 2
            for j in range(columns - 1 if i < rows - trim else 0):
                first, second = below[j] - row[j], row[j + 1] - row[j]
                variation += math.sqrt(first * first + second * second) if isotropic else abs(first) + abs(second)
            out[at, i] = squares / 2 + variation + (1 - trim) * abs(below[columns - 1] - row[columns - 1])
        # The last row of y[0] and the last column of y[1] are zero, so an index of -1 reads the edge's zero.
        above, down, across, total = y[0, i - 1], y[0, i], y[1, i], 0.0
        for j in range(columns):
            pull = np.float64(above[j] - down[j] + across[j - 1] - across[j])
            best = min(max(given[j] - pull, bounds[0]), bounds[1])
            total += (best - given[j]) ** 2 / 2 + pull * best
        out[2, i] = total
