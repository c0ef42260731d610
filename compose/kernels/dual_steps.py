"""Accelerated dual steps for the prox of g(x) + P(Mx + offset), where M is sparse and both duals live in boxes."""

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import kernel


@kernel(fastmath=True)
def clipped_ascent(
    matrix: tuple[Array, Array, Array],
    offset: Array,
    sigma: Array,
    row_box: tuple[Array, Array],
    column_box: tuple[Array, Array],
    v: Array,
    step: float,
    base: Array,
    start: Array,
    most: int,
    enough: float,
) -> tuple[Array, float, int]:
    """`DualProx._ascend` in one pass over the CSR `matrix` a step. The boxes are the domains of P* and g*."""
    pointers, columns, entries = matrix
    y, ahead = start.copy(), start.copy()
    x, pull = np.empty(v.size), np.zeros(v.size)
    for i in range(y.size):
        for at in range(pointers[i], pointers[i + 1]):
            pull[columns[at]] += entries[at] * y[i]
    error, inverse = np.inf, 1 / sigma
    # A graph's rows have two entries each, and a loop of known length is twice as fast.
    is_graph = (pointers[1:] - pointers[:-1] == 2).all()
    for count in range(1, most + 1):
        moved = 0.0
        for j in range(v.size):
            forward = v[j] - step * pull[j]
            x[j] = forward - min(max(forward, step * column_box[0][j]), step * column_box[1][j])
            moved += (x[j] - base[j]) ** 2
            pull[j] = 0.0
        residual, weight = 0.0, (count - 1) / (count + 2)
        for i in range(y.size):
            argument = offset[i]
            if is_graph:
                argument += entries[2 * i] * x[columns[2 * i]] + entries[2 * i + 1] * x[columns[2 * i + 1]]
            else:
                for at in range(pointers[i], pointers[i + 1]):
                    argument += entries[at] * x[columns[at]]
            new = min(max(ahead[i] + sigma[i] * argument, row_box[0][i]), row_box[1][i])
            residual += (new - ahead[i]) ** 2 * inverse[i]
            ahead[i] = beyond = new + weight * (new - y[i])
            y[i] = new
            if is_graph:
                pull[columns[2 * i]] += entries[2 * i] * beyond
                pull[columns[2 * i + 1]] += entries[2 * i + 1] * beyond
            else:
                for at in range(pointers[i], pointers[i + 1]):
                    pull[columns[at]] += entries[at] * beyond
        error = count * np.sqrt(step * residual / moved) if residual else 0.0
        if count > 1 and error <= enough:
            break
    return y, error, count
