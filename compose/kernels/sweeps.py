"""Loops for coordinate descent on a quadratic model."""

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import kernel

#: What the columns of a sweep are: those of the Hessian, or those of a dense or sparse B with Hessian BᵀB.
GRAM, DENSE, SPARSE = 0, 1, 2


@kernel(fastmath=True)
def weigh_columns(values: Array, rows: Array, starts: Array, weights: Array) -> tuple[Array, Array]:
    """The values of diag(weights) @ matrix, for a CSC matrix, and the squared length of each of its columns."""
    weighted, squares = np.empty(values.size), np.empty(starts.size - 1)
    for j in range(squares.size):
        span = slice(starts[j], starts[j + 1])
        old, new, where = values[span], weighted[span], rows[span]
        total = 0.0
        for at in range(old.size):
            new[at] = old[at] * weights[where[at]]
            total += new[at] * new[at]
        squares[j] = total
    return weighted, squares


@kernel(fastmath=True)
def sweep(
    columns: tuple[int, float, Array, Array, Array],
    model: tuple[Array, Array, Array, Array, Array],
    table: Array,
    blocks: tuple[Array, Array, Array, Array],
    order: Array,
    x: Array,
    image: Array,
) -> float:
    """One proximal step on each block in `order`. Returns Σ residual² / diagonal, as the steps have met them.

    The Hessian is weight · (the matrix, or BᵀB) + diag(ridge) - coupling leanᵀ, and has the given diagonal.
    It updates x, image = columns @ (x - centre), and the blocks' curvatures, which grow when they prove too low.
    """
    layout, weight, values, rows, starts = columns
    centre, gradient, ridge, coupling, diagonal = model
    members, edges, radii, curvatures = blocks

    coupled = np.zeros(1)
    for j in range(x.size):
        coupled[0] += coupling[j] * (x[j] - centre[j])

    def slope(j: int) -> float:
        total = 0.0
        column = values[starts[j] : starts[j + 1]]
        if layout == GRAM:
            total = image[j]
        elif layout == DENSE:
            for at in range(column.size):
                total += column[at] * image[at]
        else:
            where = rows[starts[j] : starts[j + 1]]
            for at in range(column.size):
                total += column[at] * image[where[at]]
        return gradient[j] + ridge[j] * (x[j] - centre[j]) - coupling[j] * coupled[0] + weight * total

    def move(j: int, new: float, image: Array) -> None:
        step = new - x[j]
        if step != 0.0:
            x[j] = new
            coupled[0] += coupling[j] * step
            column = values[starts[j] : starts[j + 1]]
            if layout == SPARSE:
                where = rows[starts[j] : starts[j + 1]]
                for at in range(column.size):
                    image[where[at]] += step * column[at]
            else:
                for at in range(column.size):
                    image[at] += step * column[at]

    def prox(j: int, v: float, curvature: float) -> float:
        off_kink = min(max(table[2, j], v - table[1, j] / curvature), v - table[0, j] / curvature)
        return min(max(off_kink, table[3, j]), table[4, j])

    old, slopes, trial = np.empty(x.size), np.empty(x.size), np.empty(x.size)
    progress, change = 0.0, np.zeros(image.size if layout == DENSE else 0)
    for block in order:
        first, last = edges[block], edges[block + 1]
        if radii[block] == 0.0:
            j = members[first]
            new = prox(j, x[j] - slope(j) / diagonal[j], diagonal[j])
            progress += diagonal[j] * (new - x[j]) ** 2
            move(j, new, image)
            continue
        trace, first_curvature = 0.0, curvatures[block]
        for k in range(first, last):
            old[k], slopes[k] = x[members[k]], slope(members[k])
            trace += diagonal[members[k]]
        while True:
            curvature, square = curvatures[block], 0.0
            for k in range(first, last):
                trial[k] = prox(members[k], old[k] - slopes[k] / curvature, curvature)
                square += trial[k] ** 2
            reach = curvature * np.sqrt(square)
            shrink = 1.0 - radii[block] / reach if reach > radii[block] else 0.0
            square = curved = along = 0.0
            for k in range(first, last):
                move(members[k], shrink * trial[k], change if layout == DENSE else image)
                step = x[members[k]] - old[k]
                square += step**2
                curved += ridge[members[k]] * step**2
                along += coupling[members[k]] * step
            if layout == DENSE and (square > 0.0 or curvature != first_curvature):
                # The block's change of the image gives its curvature without a second look at its columns.
                squares = 0.0
                for at in range(image.size):
                    image[at] += change[at]
                    squares += change[at] ** 2
                    change[at] = 0.0
                curved += weight * squares - along**2
            if square == 0.0 or curvature >= trace:
                break
            if layout != DENSE or curvature != first_curvature:
                curved = 0.0
                for k in range(first, last):
                    curved += (slope(members[k]) - slopes[k]) * (x[members[k]] - old[k])
            if not curved > 1.5 * curvature * square:
                break
            curvatures[block] = min(curved / square, trace)
        for k in range(first, last):
            progress += (curvature * (x[members[k]] - old[k])) ** 2 / diagonal[members[k]]
    return progress
