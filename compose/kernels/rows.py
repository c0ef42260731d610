"""Loops over the rows of a matrix, which Numba specialises to its layout."""

import math

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import kernel

TINY = float(np.finfo(float).tiny)


@kernel()
def measure_rows(V: Array, lengths: Array) -> None:
    """Write the Euclidean length of each row."""
    rows, width = V.shape
    if width == 2:  # A loop of known length lets the outer one be vectorised.
        for i in range(rows):
            lengths[i] = math.sqrt(V[i, 0] * V[i, 0] + V[i, 1] * V[i, 1])
        return
    for i in range(rows):
        squares = 0.0
        for j in range(width):
            squares += V[i, j] * V[i, j]
        lengths[i] = math.sqrt(squares)


@kernel()
def split_rows(V: Array, radius: float, radii: Array | None, beyond: bool, out: Array) -> None:
    """Write the part of each row that lies within a ball, or `beyond` it. `radii`, if given, replace `radius`."""

    def share(squares: float, i: int) -> float:
        reach = radius if radii is None else radii[i]
        within = reach / max(math.sqrt(squares), reach, TINY)
        return 1.0 - within if beyond else within

    rows, width = V.shape
    if width == 2:
        for i in range(rows):
            first, second = V[i, 0], V[i, 1]
            factor = share(first * first + second * second, i)
            out[i, 0], out[i, 1] = factor * first, factor * second
        return
    for i in range(rows):
        squares = 0.0
        for j in range(width):
            squares += V[i, j] * V[i, j]
        factor = share(squares, i)
        for j in range(width):
            out[i, j] = factor * V[i, j]


@kernel()
def pool_rows(S: Array, weights: Array, steps: Array) -> tuple[Array, Array]:
    """The nonincreasing fit to each sorted row less stepᵢ·weights, and the row less that fit.

    Adjacent violators are pooled. A pool's level is kept as an offset from its first entry, so that the second
    result stays accurate however large the entries are beside the step.
    """
    rows, width = S.shape
    fits, rests = np.empty((rows, width)), np.empty((rows, width))
    starts, offsets = np.empty(width + 1, np.int64), np.empty(width)
    for i in range(rows):
        pools = 0
        for j in range(width):
            start, offset = j, -steps[i] * weights[j]
            while pools:
                before = starts[pools - 1]
                excess = (S[i, start] - S[i, before]) + (offset - offsets[pools - 1])
                if not excess > 0.0:
                    break
                pools -= 1
                start, offset = before, offsets[pools] + excess * (j + 1 - start) / (j + 1 - before)
            starts[pools], offsets[pools] = start, offset
            pools += 1
        starts[pools] = width
        for pool in range(pools):
            first = S[i, starts[pool]]
            for j in range(starts[pool], starts[pool + 1]):
                fits[i, j] = first + offsets[pool]
                rests[i, j] = (S[i, j] - first) - offsets[pool]
    return fits, rests
