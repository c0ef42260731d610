"""The saddle-point matrix [[H, Cᵀ], [C, -1/curvature]], equilibrated.

H is the Gram matrix of the rows of finite curvature. C has the `kept` rows: equations, and rows too stiff or too long
to go into H. The matrix may be singular.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compose.arrays import EPSILON, Array
from compose.operators.matrices import largest

Solve = Callable[[Array], Array]

#: A row whose curvature is this many times the natural one would drown the others in H.
STIFF = 1e4
#: Rows with more entries than this would fill a sparse H.
LONG = 100
#: The most entries that are written out.
MOST_ENTRIES = 3e7
#: A null vector's share of a random one lies far above this, and what is left by a solve far below.
NULL_SHARE = 1e-4
MOST_REFINEMENTS = 12


class Unknowns(NamedTuple):
    """The `free` columns, each column's place among them or -1, and their natural curvatures."""

    free: Array
    places: Array
    natural: Array


class Saddle:
    """`scale` takes its unknowns to the free columns' moves, followed by the kept rows' multipliers."""

    kept: Array
    scale: Array
    #: The relative residual at which refinement stops.
    accuracy: float
    #: Whether it has a sparse factor.
    is_sparse = False

    def multiply(self, w: Array) -> Array:
        raise NotImplementedError

    def _approximate(self, b: Array, target: float) -> Array:
        raise NotImplementedError

    def _refined(self, w: Array, b: Array, target: float) -> tuple[Array, float]:
        residual = b - self.multiply(w) if w.any() else b
        error = largest(residual)
        for _ in range(MOST_REFINEMENTS):
            if not error > target:
                break
            w = w + self._approximate(residual, target)
            residual, before = b - self.multiply(w), error
            if (error := largest(residual)) > 0.5 * before:
                break
        return w, error

    def solve(self, b: Array, is_rough: bool = False) -> Array:
        """The least-squares solution of least norm. Half the digits are enough for a Newton step."""
        target = largest(b) * (math.sqrt(self.accuracy) if is_rough else 10 * self.accuracy)
        w, error = self._refined(np.zeros(len(b)), b, target)
        if error > 10 * target and self.is_singular:
            # The shift has magnified what b has in the null space, and it still does so with the rounding of that.
            w = self._refined(np.zeros(len(b)), b - self.null_part(b), target)[0]
            w = w - self.null_part(w)
        return w

    def null_part(self, w: Array) -> Array:
        """The orthogonal projection on the null space."""
        return self._refined(w, np.zeros(len(w)), self.accuracy * largest(w))[0]

    @cached_property
    def null_sample(self) -> Array:
        """What the null space holds of a random vector with entries of about one."""
        return self.null_part(np.random.default_rng(0).standard_normal(len(self.scale)))

    @cached_property
    def is_singular(self) -> bool:
        return largest(self.null_sample) > NULL_SHARE


def column_scales(diagonal: Array, natural: Array) -> Array:
    """A diagonal that is rounding beside the natural one belongs to a flat direction, and must not be magnified."""
    diagonal = np.where(diagonal > EPSILON * natural, diagonal, natural)
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def row_scales(squares: Array, curvature: Array, steps: Array) -> Array:
    return 1 / np.sqrt(np.where(squares > EPSILON * steps, squares, steps) + 1 / curvature)
