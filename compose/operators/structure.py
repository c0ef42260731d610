"""The kinds of structure that an operator can report about itself."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from compose.arrays import EPSILON, Array, Matrix, Shape, Weights
from compose.operators.matrices import is_array, simplest

if TYPE_CHECKING:
    from compose.operators.base import Operator


class Differences(NamedTuple):
    """Row i is weights[i] * (x[index[i+1]] - x[index[i]]), along one path of distinct columns."""

    index: Array  # type: ignore[assignment]
    weights: Array


class Axis(NamedTuple):
    """The middle axis of a flat vector seen as a (before, length, after) array."""

    before: int
    length: int
    after: int

    @classmethod
    def of(cls, shape: Shape, axis: int) -> Axis:
        axis %= len(shape)
        return cls(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))

    def within(self, outer: Axis) -> Axis:
        """This axis, when the vector that it divides is itself the middle axis of `outer`."""
        return Axis(outer.before * self.before, self.length, self.after * outer.after)

    def is_apart_from(self, other: Axis) -> bool:
        """Whether both are different axes of one array."""
        return other.after % (self.length * self.after) == 0 or self.after % (other.length * other.after) == 0

    def spread(self, values: Array) -> Array:
        """The flat vector that varies as `values` along this axis and is constant along the others."""
        return np.broadcast_to(values[:, None], self).reshape(-1)


class Spectrum(NamedTuple):
    """A Gram matrix as Q.T diag(values) Q, where Q changes basis along some axes.

    A basis is "standard", "DCT", "FFT" or an orthogonal operator. The values are constant along all other axes.
    """

    bases: dict[Axis, str | Operator]
    values: Weights

    @classmethod
    def of_diagonal(cls, diagonal: Array) -> Spectrum:
        values = simplest(diagonal)
        return cls({Axis(1, len(diagonal), 1): "standard"} if is_array(values) else {}, values)

    @property
    def is_diagonal(self) -> bool:
        return all(basis == "standard" for basis in self.bases.values())


class KroneckerTerm(NamedTuple):
    """A summand of a Gram matrix: `weight` times the Kronecker product of the factors' Gram matrices."""

    weight: float
    factors: dict[Axis, Operator]


def common_bases(spectra: list[Spectrum]) -> dict[Axis, str | Operator] | None:
    """One change of basis that makes all the Gram matrices diagonal, if their own ones agree."""
    bases: dict[Axis, str | Operator] = {}
    for spectrum in spectra:
        for axis, basis in spectrum.bases.items():
            if axis in bases:
                if not _same_basis(bases[axis], basis):
                    return None
            elif not all(axis.is_apart_from(other) for other in bases):
                return None
            bases[axis] = basis
    return bases


def _same_basis(a: str | Operator, b: str | Operator) -> bool:
    if isinstance(a, str) or isinstance(b, str):
        return a == b
    return type(a) is type(b) and a.ratio_to(b) is not None


def find_differences(matrix: Matrix) -> Differences | None:
    """Read a CSR matrix without stored zeros as weighted differences along one path."""
    if matrix.shape[0] == 0 or (np.diff(matrix.indptr) != 2).any():
        return None
    left, right, weights = matrix.indices[::2], matrix.indices[1::2], matrix.data[1::2]
    if (np.abs(matrix.data[::2] + weights) > 4 * EPSILON * np.abs(weights)).any():
        return None
    # Consecutive rows share one column, which is the next stop on the path.
    ends_left = np.zeros(len(left), dtype=bool)
    ends_left[:-1] = (left[:-1] == left[1:]) | (left[:-1] == right[1:])
    if len(left) > 1:
        ends_left[-1] = right[-1] == (left[-2] if ends_left[-2] else right[-2])
    starts, ends = np.where(ends_left, right, left), np.where(ends_left, left, right)
    index = np.append(starts, ends[-1]).astype(np.intp)
    if (starts[1:] != ends[:-1]).any() or not all_distinct(index):
        return None
    return Differences(index, np.where(ends_left, -weights, weights))


def all_distinct(index: Array) -> bool:
    if len(index) < 2 or (index[1:] > index[:-1]).all():
        return True
    if index.max() < 8 * len(index):
        return bool(np.bincount(index).max() == 1)
    return bool(np.diff(np.sort(index)).all())
