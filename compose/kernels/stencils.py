"""The two halves of a primal-dual step on maps that are made of runs, a tile at a time and with no temporaries.

A run adds a multiple of evenly spaced entries of one vector to those of another. Its row of `runs` holds its first
place in the tile, its first place in the other vector, its length, and the spacing on the primal side. Tile t has the
runs from `firsts[t]` to `firsts[t + 1]`. Coefficients no longer than a tile are the same in every tile.
"""

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import kernel

#: Entries in a tile: a few vectors of this length stay in the first cache.
TILE = 1024


@kernel(fastmath=True)
def primal_pass(
    stencil: tuple[Array, Array, Array, Array],
    y: Array,
    slope: tuple[Array, Array, Array],
    limits: tuple[Array, Array, Array, Array, Array],
    vectors: tuple[Array, Array],
    relaxation: Array,
    start: int,
    stop: int,
) -> None:
    """new = prox(x - step·(Mᵀy + linear + curvature·x)). With a `relaxation`, x moves and `new` is reflected.

    The prox shrinks by the slopes on either side of a kink and clips to the bounds. Empty limits are passed over.
    """
    firsts, runs, factors, weights = stencil
    tile = np.empty(TILE, y.dtype)

    def part(values: Array, first: int, size: int) -> Array:
        at = first if values.size > TILE else 0
        return values[at : at + size]

    for t in range(start, stop):
        first = t * TILE
        x = vectors[0][first : first + TILE]
        size = x.size
        step, linear, curvature = part(slope[0], first, size), part(slope[1], first, size), part(slope[2], first, size)
        for j in range(size):
            tile[j] = linear[j] + curvature[j] * x[j]
        for r in range(firsts[t], firsts[t + 1]):
            to, at, length, spacing, factor = runs[r, 0], runs[r, 1], runs[r, 2], runs[r, 3], factors[r]
            if weights.size:
                for k in range(length):
                    tile[to + k * spacing] += factor * weights[at + k] * y[at + k]
            elif spacing == 1:
                for k in range(length):
                    tile[to + k] += factor * y[at + k]
            else:
                for k in range(length):
                    tile[to + k * spacing] += factor * y[at + k]
        new = vectors[1][first : first + size]
        for j in range(size):
            new[j] = x[j] - step[j] * tile[j]
        if limits[0].size:
            low, high, kink = part(limits[0], first, size), part(limits[1], first, size), part(limits[2], first, size)
            for j in range(size):
                new[j] -= min(max(new[j] - kink[j], step[j] * low[j]), step[j] * high[j])
        if limits[3].size:
            low, high = part(limits[3], first, size), part(limits[4], first, size)
            for j in range(size):
                new[j] = min(max(new[j], low[j]), high[j])
        if relaxation.size:
            share = relaxation[0]
            for j in range(size):
                move = new[j] - x[j]
                new[j] += move
                x[j] += share * move


@kernel(fastmath=True)
def dual_pass(
    stencil: tuple[Array, Array, Array, Array],
    x: Array,
    term: tuple[Array, Array, Array, bool],
    vectors: tuple[Array, Array],
    numbers: Array,
    start: int,
    stop: int,
) -> None:
    """new = prox(y + step·(Mx + offset)), and y moves by `relaxation` towards it and by `momentum` beyond it.

    The vectors have a row for each member of a group. The prox is that of softness·y²/(2·radius) on a ball of that
    radius, or on that multiple of an interval.
    """
    firsts, runs, factors, weights = stencil
    offset, radii, shape, is_ball = term
    low, high, softness = shape[0], shape[1], shape[2]
    step, relaxation, momentum = numbers[0], numbers[1], numbers[2]
    width, groups = vectors[0].shape
    # Numbers of the arrays' own precision, since a Python float would make every product a double.
    zero, one, tiny = x.dtype.type(0.0), x.dtype.type(1.0), np.finfo(x.dtype).tiny
    tile, shrink = np.empty(width * TILE, x.dtype), np.empty(TILE, x.dtype)
    for t in range(start, stop):
        first = t * TILE
        size = min(TILE, groups - first)
        radius = radii[first : first + size] if radii.size > TILE else radii[:size]
        tile[:] = zero
        shrink[:] = zero
        for r in range(firsts[t], firsts[t + 1]):
            to, at, length, spacing, factor = runs[r, 0], runs[r, 1], runs[r, 2], runs[r, 3], factors[r]
            if spacing == 1:
                for k in range(length):
                    tile[to + k] += factor * x[at + k]
            else:
                for k in range(length):
                    tile[to + k] += factor * x[at + k * spacing]
        for layer in range(width):
            row, y, place = tile[layer * TILE :], vectors[0][layer, first:], layer * groups + first
            if weights.size:
                given = weights[place:]
                for j in range(size):
                    row[j] *= given[j]
            if offset.size:
                given = offset[place:]
                for j in range(size):
                    row[j] += given[j]
            for j in range(size):
                row[j] = y[j] + step * row[j]
                shrink[j] += row[j] * row[j]
        if is_ball:
            for j in range(size):
                shrink[j] = min(radius[j] / max(np.sqrt(shrink[j]), tiny), one)
        else:
            for j in range(size):
                shrink[j] = radius[j] / max(radius[j] + step * softness, tiny)
        for layer in range(width):
            row, y, new = tile[layer * TILE :], vectors[0][layer, first:], vectors[1][layer, first:]
            for j in range(size):
                value = min(max(shrink[j] * row[j], low * radius[j]), high * radius[j])
                y[j] += relaxation * (value - y[j]) + momentum * (value - new[j])
                new[j] = value
