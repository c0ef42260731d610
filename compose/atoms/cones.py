"""A function's description by cones, which is what the interior point method needs of it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Shape, Weights

#: An exponent with a denominator up to this takes at most three second-order cones.
LARGEST_DENOMINATOR = 8


class _Rows(NamedTuple):
    """Compressed rows, in which a column may repeat. They are plain arrays, since SciPy's take 50 µs each to make."""

    values: Array
    columns: Array
    starts: Array
    width: int

    def taken(self, rows: Array, group: int = 1) -> "_Rows":
        """Those rows, each run of `group` of them added up."""
        firsts = self.starts[rows]
        lengths = self.starts[rows + 1] - firsts
        starts = np.concatenate([[0], np.cumsum(lengths)])
        entries = np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], lengths)
        return _Rows(self.values[entries], self.columns[entries], starts[::group], self.width)


def _stacked(parts: Sequence[_Rows]) -> _Rows:
    offsets = itertools.accumulate((part.values.size for part in parts), initial=0)
    starts = np.concatenate([[0], *(part.starts[1:] + offset for part, offset in zip(parts, offsets, strict=False))])
    values, indices = (np.concatenate([part[field] for part in parts]) for field in (0, 1))
    return _Rows(values, indices, starts, max(part.width for part in parts))


class Forms:
    """An array of affine forms in a builder's unknowns, with NumPy's indexing and broadcasting."""

    __array_ufunc__ = None

    def __init__(self, rows: _Rows, constant: Array) -> None:
        self._rows = rows  # One for each entry, in C order.
        self.constant = constant

    @staticmethod
    def of(value: "Forms | Weights") -> "Forms":
        if isinstance(value, Forms):
            return value
        constant = np.asarray(value, dtype=float)
        return Forms(_Rows(np.zeros(0), np.zeros(0, dtype=int), np.zeros(constant.size + 1, dtype=int), 0), constant)

    @property
    def shape(self) -> Shape:
        return self.constant.shape

    @property
    def size(self) -> int:
        return self.constant.size

    @cached_property
    def coefficients(self) -> Matrix:
        return self.widened(self._rows.width)

    def widened(self, unknowns: int) -> Matrix:
        """The coefficients over the first `unknowns` unknowns, as a CSR array."""
        matrix = sp.csr_array(self._rows[:3], shape=(self.size, unknowns), copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def _positions(self) -> Array:
        return np.arange(self.size).reshape(self.shape)

    def _take(self, positions: Array) -> "Forms":
        return Forms(self._rows.taken(np.ravel(positions)), np.asarray(self.constant.ravel()[positions]))

    def __getitem__(self, key: Any) -> "Forms":
        return self._take(self._positions()[key])

    @property
    def T(self) -> "Forms":
        return self._take(self._positions().T)

    def reshape(self, *shape: int) -> "Forms":
        return Forms(self._rows, self.constant.reshape(shape))

    def broadcast_to(self, shape: Shape) -> "Forms":
        return self if shape == self.shape else self._take(np.broadcast_to(self._positions(), shape))

    def __add__(self, other: "Forms | Weights") -> "Forms":
        shape = np.broadcast_shapes(self.shape, other.shape if isinstance(other, Forms) else np.shape(other))
        left = self.broadcast_to(shape)
        if not isinstance(other, Forms):
            return Forms(left._rows, np.asarray(left.constant + other))
        right = other.broadcast_to(shape)
        pairs = np.arange(2 * left.size).reshape(2, left.size).T.ravel()
        return Forms(_stacked([left._rows, right._rows]).taken(pairs, 2), np.asarray(left.constant + right.constant))

    __radd__ = __add__

    def __mul__(self, factor: Weights) -> "Forms":
        forms, factors = self, factor
        if np.ndim(factor):
            forms = self.broadcast_to(np.broadcast_shapes(self.shape, np.shape(factor)))
            factors = np.repeat(np.broadcast_to(factor, forms.shape).ravel(), np.diff(forms._rows.starts))
        return Forms(forms._rows._replace(values=forms._rows.values * factors), np.asarray(forms.constant * factor))

    __rmul__ = __mul__

    def __neg__(self) -> "Forms":
        return self * -1.0

    def __sub__(self, other: "Forms | Weights") -> "Forms":
        return self + -other

    def __rsub__(self, other: Weights) -> "Forms":
        return -self + other

    def mapped(self, matrix: Matrix) -> "Forms":
        """`matrix @ self`, flattened."""
        rows = sp.csr_array(matrix) @ self.coefficients
        return Forms(_Rows(rows.data, rows.indices, rows.indptr, rows.shape[1]), matrix @ self.constant.ravel())

    def sum(self, axis: int | None = None) -> "Forms":
        positions = self._positions().ravel() if axis is None else np.moveaxis(self._positions(), axis, -1)
        rows = self._rows.taken(positions.ravel(), positions.shape[-1])
        return Forms(rows, np.asarray(self.constant.sum(axis)))


def concatenate(parts: Sequence[Forms | Weights], axis: int = 0) -> Forms:
    """`np.concatenate` for forms and constants."""
    forms = [Forms.of(part) for part in parts]
    rows = _stacked([part._rows for part in forms])
    if axis != 0:
        starts = np.cumsum([0] + [part.size for part in forms])
        positions = np.concatenate([part._positions() + starts[i] for i, part in enumerate(forms)], axis)
        rows = rows.taken(positions.ravel())
    return Forms(rows, np.concatenate([part.constant for part in forms], axis))


def columns(*parts: Forms | Weights) -> Forms:
    """Broadcast the parts together and make each a column of a matrix of forms."""
    forms = [Forms.of(part) for part in parts]
    shape = np.broadcast_shapes(*(part.shape for part in forms))
    return concatenate([part.broadcast_to(shape).reshape(-1, 1) for part in forms], axis=1)


@dataclass(frozen=True)
class Membership:
    """Forms that must lie in a cone; the builder's methods of the same names say how they are laid out."""

    cone: Literal["zero", "nonneg", "second_order", "semidefinite", "exponential", "power"]
    forms: Forms
    exponent: float = math.nan


class ConeBuilder:
    """Collects unknowns, a linear-quadratic objective and cone memberships."""

    def __init__(self) -> None:
        self.unknowns = 0
        self.linear: list[Forms] = []
        self.quadratic: list[tuple[Forms, Matrix]] = []
        self.memberships: list[Membership] = []

    def variable(self, *shape: int) -> Forms:
        size = math.prod(shape)
        self.unknowns += size
        entries = (np.ones(size), np.arange(self.unknowns - size, self.unknowns), np.arange(size + 1))
        return Forms(_Rows(*entries, self.unknowns), np.zeros(shape))

    def minimize(self, forms: Forms) -> None:
        """Add the sum of the forms to the objective."""
        self.linear.append(forms)

    def minimize_quadratic(self, forms: Forms, hessian: Matrix) -> None:
        """Add vᵀHv/2 for the flattened forms v. A one-dimensional `hessian` is a diagonal."""
        self.quadratic.append((forms, hessian))

    def zero(self, forms: Forms) -> None:
        self.memberships.append(Membership("zero", forms))

    def nonneg(self, forms: Forms) -> None:
        self.memberships.append(Membership("nonneg", forms))

    def second_order(self, rows: Forms) -> None:
        """Each row (t, v...) has ‖v‖ ≤ t."""
        self.memberships.append(Membership("second_order", rows))

    def semidefinite(self, matrix: Forms) -> None:
        """The symmetric part of a square matrix is positive semidefinite."""
        self.memberships.append(Membership("semidefinite", matrix))

    def exponential(self, a: Forms | Weights, b: Forms | Weights, c: Forms | Weights) -> None:
        """b·exp(a/b) ≤ c with b ≥ 0, entry by entry; kept as rows (a, b, c)."""
        self.memberships.append(Membership("exponential", columns(a, b, c)))

    def power(self, a: Forms | Weights, b: Forms | Weights, c: Forms | Weights, exponent: float) -> None:
        """a^exponent · b^(1 - exponent) ≥ |c| with a, b ≥ 0, entry by entry; kept as rows (a, b, c).

        A simple fraction is written with second-order cones, on which interior point methods are far more reliable.
        """
        rows, fraction = columns(a, b, c), Fraction(exponent).limit_denominator(LARGEST_DENOMINATOR)
        if not (0 < fraction < 1 and math.isclose(fraction, exponent, rel_tol=1e-15)):
            self.memberships.append(Membership("power", rows, exponent))
            return
        total, mean = 1 << (fraction.denominator - 1).bit_length(), rows[:, 2]
        factors = [(rows[:, 0], fraction.numerator), (rows[:, 1], fraction.denominator - fraction.numerator)]
        if total > fraction.denominator:
            # t is at most a weighted mean of a and b exactly if it is at most a mean of that and of itself.
            mean = self.variable(rows.shape[0])
            self.nonneg(concatenate([mean - rows[:, 2], mean + rows[:, 2]]))
            factors.append((mean, total - fraction.denominator))
        while total > 1:
            odd, total = [forms for forms, weight in factors if weight % 2], total // 2
            factors = [(forms, weight // 2) for forms, weight in factors if weight > 1]
            for left, right in zip(odd[::2], odd[1::2], strict=True):
                root = mean if total == 1 else self.variable(rows.shape[0])
                self.second_order(columns(left + right, left - right, 2.0 * root))
                factors.append((root, 1))
