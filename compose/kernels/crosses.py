"""Inner products of symmetric matrices that are sums of crosses: e vᵀ + v eᵀ, for a unit vector e."""

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import kernel

#: Crosses whose products with the others are found at once, and stay in the cache.
BATCH = 48


@kernel(fastmath=True)
def cross_products(metric: Array, arms: Array, centres: Array, owners: Array, count: int) -> Array:
    """tr(Fp G Fq G) for the metric G, where cross r, with v = arms[r] and its e at centres[r], is part of F[owners[r]].

    The owners do not decrease.
    """
    images = arms @ metric
    flipped, gathered = np.ascontiguousarray(images.T), np.ascontiguousarray(metric[centres].T)
    block, sums = np.zeros((count, count)), np.zeros(len(arms))
    for start in range(0, len(arms), BATCH):
        stop = min(start + BATCH, len(arms))
        overlaps = images[start:stop] @ arms[:stop].T
        for r in range(start, stop):
            i, p = centres[r], owners[r]
            for s in range(r):
                sums[s] += gathered[i, s] * overlaps[r - start, s] + images[r, centres[s]] * flipped[i, s]
            sums[r] += (metric[i, i] * overlaps[r - start, r] + images[r, i] ** 2) / 2
            if r + 1 == len(arms) or owners[r + 1] != p:
                for s in range(r + 1):
                    block[p, owners[s]] += sums[s]
                    sums[s] = 0.0
    for p in range(count):
        block[p, p] *= 4
        for q in range(p):
            block[p, q] = block[q, p] = 2 * block[p, q]
    return block
