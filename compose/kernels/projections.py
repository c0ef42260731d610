"""Parallel projection of a picture, and its adjoint.

In a view, the shadow of pixel (i, j) begins at start + i·down + j·across, in bins, and is `width` long: `views` has a
row of those four for each. No shadow is longer than a bin, and all lie inside `sinogram`, which has a row a view.
"""

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import kernel


@kernel(fastmath=True)
def project(views: Array, picture: Array, sinogram: Array, top: int, backwards: bool, squared: bool) -> None:
    """Add the projections of the rows from `top` on to the sinogram, or the reverse, with the very same weights."""
    columns = picture.shape[1]
    bins, first, second = np.empty(columns, np.uint32), np.empty(columns), np.empty(columns)
    for i in range(len(picture)):
        line = picture[i]
        for view in range(len(views)):
            start, across = views[view, 0] + (top + i) * views[view, 1], views[view, 2]
            density, lower, upper = 1 / views[view, 3], sinogram[view], sinogram[view, 1:]
            # Apart from the scattered accesses, this part is vectorised.
            for j in range(columns):
                left = start + np.int32(j) * across
                at = np.int32(left)
                share = min((at + 1.0 - left) * density, 1.0)
                bins[j] = at
                first[j] = share * share if squared else share
                second[j] = (1 - share) * (1 - share) if squared else 1 - share
            if backwards:
                for j in range(columns):
                    line[j] += first[j] * lower[bins[j]] + second[j] * upper[bins[j]]
            else:
                # Neighbours add to the same bins, and would wait for each other.
                for phase in range(4):
                    for j in range(phase, columns, 4):
                        lower[bins[j]] += first[j] * line[j]
                        upper[bins[j]] += second[j] * line[j]
