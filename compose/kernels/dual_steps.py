"""Accelerated dual steps for the prox of g(x) + P(Mx + offset), for a sparse M and duals in boxes or balls."""

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import kernel

TINIEST = float(np.finfo(float).tiny)


@kernel(fastmath=True)
def clipped_ascent(
    matrix: tuple[Array, ...],
    offset: Array,
    sigma: Array,
    row_box: tuple[Array, Array],
    balls: tuple[Array, Array],
    column_box: tuple[Array, Array],
    v: Array,
    step: float,
    base: Array,
    start: Array,
    most: int,
    enough: float,
) -> tuple[Array, float, int]:
    """`DualProx._ascend` in loops of known length. The boxes are the domains of P* and g*.

    `matrix` has the columns and values of two entries of each row, then the rows, columns and values of the others.
    `balls` has each row's ball and each ball's radius, or nothing if there are none.
    """
    (ends, pairs, rows, columns, entries), (labels, radii) = matrix, balls
    y, ahead, new, lengths = start.copy(), start.copy(), np.empty(start.size), 1 / sigma
    x, shares = np.empty(v.size), np.empty(radii.size)
    error = np.inf
    for count in range(1, most + 1):
        moved, residual, weight = 0.0, 0.0, (count - 1) / (count + 2)
        x[:] = 0.0
        for i in range(y.size):
            x[ends[2 * i]] += pairs[2 * i] * ahead[i]
            x[ends[2 * i + 1]] += pairs[2 * i + 1] * ahead[i]
        for at in range(entries.size):
            x[columns[at]] += entries[at] * ahead[rows[at]]
        for j in range(v.size):
            forward = v[j] - step * x[j]
            x[j] = forward - min(max(forward, step * column_box[0][j]), step * column_box[1][j])
            moved += (x[j] - base[j]) ** 2
        for i in range(y.size):
            argument = offset[i] + pairs[2 * i] * x[ends[2 * i]] + pairs[2 * i + 1] * x[ends[2 * i + 1]]
            new[i] = ahead[i] + sigma[i] * argument
        for at in range(entries.size):
            new[rows[at]] += sigma[rows[at]] * entries[at] * x[columns[at]]
        shares[:] = TINIEST
        for i in range(labels.size):
            shares[labels[i]] += new[i] ** 2
        for ball in range(radii.size):
            shares[ball] = min(1.0, radii[ball] / np.sqrt(shares[ball]))
        for i in range(labels.size):
            new[i] *= shares[labels[i]]
        for i in range(y.size):
            clipped = min(max(new[i], row_box[0][i]), row_box[1][i])
            residual += (clipped - ahead[i]) ** 2 * lengths[i]
            ahead[i] = clipped + weight * (clipped - y[i])
            y[i] = clipped
        error = count * np.sqrt(step * residual / moved) if residual else 0.0
        if count > 1 and error <= enough:
            break
    return y, error, count
