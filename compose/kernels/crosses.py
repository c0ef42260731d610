"""Inner products of symmetric matrices that are sums of crosses: e vᵀ + v eᵀ, for a unit vector e."""

import numpy as np
from numpy import uintp as unsigned

from compose.arrays import Array
from compose.kernels.jit import kernel

#: Crosses whose products with the others are found at once, and stay in the cache.
BATCH = 48


@kernel(fastmath=True)
def add_cross_products(block: Array, metric: Array, arms: Array, centres: Array, owners: Array) -> None:
    """Add tr(Fp G Fq G) to block[p, q] for p ≤ q, where G is the metric.

    Cross r has v = arms[r] and its e at centres[r], and is part of F[owners[r]]. The owners do not decrease.
    """
    count, order = arms.shape
    images, sums, flipped, gathered = arms @ metric, np.zeros(count), np.empty((order, count)), np.empty((order, count))
    for i in range(order):
        for r in range(count):
            flipped[i, r], gathered[i, r] = images[r, i], metric[i, centres[r]]
    for start in range(0, count, BATCH):
        overlaps = images[start : start + BATCH] @ arms[start:].T
        for r in range(start, min(start + BATCH, count)):
            i, p, row = centres[r], owners[r], unsigned(r - start)
            for later in range(r + 1, count):
                s = unsigned(later)
                sums[s] += (
                    gathered[i, s] * overlaps[row, unsigned(later - start)] + images[r, centres[s]] * flipped[i, s]
                )
            block[p, p] += 2 * (metric[i, i] * overlaps[row, row] + images[r, i] ** 2) + 4 * sums[r]
            sums[r] = 0.0
            if r + 1 < count and owners[r + 1] != p:
                for later in range(r + 1, count):
                    block[p, owners[unsigned(later)]] += 2 * sums[unsigned(later)]
                    sums[unsigned(later)] = 0.0
