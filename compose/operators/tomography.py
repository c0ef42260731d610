"""The parallel-beam Radon transform, in scikit-image's geometry."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from compose.arrays import Array, Matrix, Shape
from compose.kernels.projections import project
from compose.kernels.threads import in_parallel, ranges, thread_count
from compose.operators.base import CALL_COST, Operator, register
from compose.operators.explicit import COMPILED_FROM, Sparse
from compose.operators.matrices import Triplets, from_triplets, join_triplets, require_room, slabs


def detector_bins(grid: Shape, circle: bool) -> int:
    """As many as span the inscribed circle, or the diagonal of the square around the picture."""
    return min(grid) if circle else math.ceil(math.sqrt(2) * max(grid))


@register
class Radon(Operator):
    """Distance-driven projection, with a row for each bin and angle, and nothing stored.

    The shadows of a line of pixels tile the detector, and each is shared among the bins that it covers. So a view keeps
    the picture's sum, and a flat picture has no ripples. With `squared`, every entry is squared.
    """

    is_structured = True

    def __init__(self, grid: Shape, angles: Array, circle: bool, squared: bool = False) -> None:
        self.grid_shape, self.angles, self.circle, self.squared = grid, angles, circle, squared
        self.bins = detector_bins(grid, circle)
        self.shape = (self.bins * len(angles), math.prod(grid))
        self.entries = 2.0 * self.shape[1] * len(angles)
        self.cost = 4 * CALL_COST + 3.0 * self.entries
        #: Bins beyond each end of the detector, which catch the shadows that miss it.
        self._margin = max(grid) + 2

    @cached_property
    def _views(self) -> Array:
        from scipy.special import cosdg, sindg  # Exact at right angles.

        down, across = -sindg(self.angles % 360), cosdg(self.angles % 360)
        width = np.maximum(np.abs(down), np.abs(across))
        row, column = (
            (side - self.bins + 1) // 2 + self.bins // 2 if self.circle else side // 2 for side in self.grid_shape
        )
        start = self._margin + self.bins // 2 + (1 - width) / 2 - row * down - column * across
        return np.column_stack([start, down, across, width])

    def _blank(self) -> tuple[Array, Array]:
        """A row for each view, with its margins; and the detector's part of that, with a column for each."""
        padded = np.zeros((len(self.angles), self.bins + 2 * self._margin))
        return padded, padded[:, self._margin : -self._margin].T

    def apply(self, x: Array) -> Array:
        picture, (padded, sinogram) = np.array(x, dtype=float).reshape(self.grid_shape), self._blank()
        views, threads = self._views, thread_count(self.cost)
        parts = ranges(len(views), threads)
        in_parallel(lambda a, b: project(views[a:b], picture, padded[a:b], 0, False, self.squared), parts, threads)
        return sinogram.flatten()

    def adjoint(self, y: Array) -> Array:
        picture, (padded, sinogram) = np.zeros(self.grid_shape), self._blank()
        sinogram[...] = y.reshape(sinogram.shape)
        views, threads = self._views, thread_count(self.cost)
        parts = ranges(len(picture), threads)
        in_parallel(lambda a, b: project(views, picture[a:b], padded, a, True, self.squared), parts, threads)
        return picture.reshape(-1)

    def describe(self) -> str:
        return f"Radon transform at {len(self.angles)} angles"

    def norm_bound(self) -> float:
        return math.sqrt(self.adjoint(self.apply(np.ones(self.shape[1]))).max())

    def matrix(self) -> Matrix:
        return from_triplets(self.triplets(), self.shape)

    def triplets(self) -> Triplets:
        require_room(self.shape, self.entries)
        (i, j), pieces = np.indices(self.grid_shape).reshape(2, -1), []
        for part in slabs(len(self.angles), self.shape[1]):
            start, down, across, width = self._views[part].T[..., None]
            left = start + i * down + j * across
            first = left.astype(int)
            share = np.minimum((first + 1 - left) / width, 1.0)
            for bins, weights in ((first - self._margin, share), (first - self._margin + 1, 1 - share)):
                view, pixel = hit = np.nonzero((bins >= 0) & (bins < self.bins) & (weights > 0))
                rows = bins[hit] * len(self.angles) + part.start + view
                pieces.append((rows, pixel, weights[hit] ** 2 if self.squared else weights[hit]))
        return join_triplets(pieces)

    def entrywise(self, function: np.ufunc) -> Operator | None:
        if function is np.abs:
            return self
        return None if self.squared else Radon(self.grid_shape, self.angles, self.circle, squared=True)

    def ratio_to(self, other: Any) -> float | None:
        is_alike = (self.grid_shape, self.circle, self.squared) == (other.grid_shape, other.circle, other.squared)
        return 1.0 if is_alike and np.array_equal(self.angles, other.angles) else None


def radon(shape: Shape, angles: Array, circle: bool = False) -> Operator:
    """The projections at angles in degrees. A small one is stored, which spares it the wait for Numba."""
    operator = Radon(shape, np.array(angles, dtype=float), circle)
    return Sparse(operator.matrix()) if operator.entries < COMPILED_FROM else operator
