"""The smooth part of the dual of min f(x) + P(Mx + offset), for f strongly convex: its gradient and its curvature."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from compose.arrays import Array, dot
from compose.backends.splits.parts import ComposedPart
from compose.backends.splits.strongly_convex import StronglyConvex, form_matrix

#: From this order on, a product with a dense kernel matrix is bound by the memory's speed.
SINGLE_PRECISION_FROM = 500
#: Single precision holds rows at one scale if the diagonal's entries differ by less than this factor.
DIAGONAL_SPREAD = 1e6
#: A map is a multiple of the Hessian if its products are to this relative error, which is what rounding leaves.
PROPORTIONAL = 1e-11


class DualFunction(ABC):
    """min f(x) + <y, Mx + offset> as a function of y, and its minimiser x(y), through a state that is affine in y.

    Extrapolating the state with y leaves one product with M, and one with Mᵀ, to an iteration.
    """

    #: Whether `advance` lets errors add up.
    drifts = False

    def __init__(self, f: StronglyConvex, composed: ComposedPart) -> None:
        self.f, self.composed = f, composed

    @abstractmethod
    def state(self, y: Array) -> Array: ...

    def advance(self, state: Array, move: Array, y: Array) -> Array:
        """The state at y, which lies `move` away from where it was `state`."""
        return self.state(y)

    @abstractmethod
    def primal(self, state: Array) -> Array: ...

    @abstractmethod
    def argument(self, state: Array, x: Array) -> Array:
        """Mx + offset, the dual function's gradient."""

    @abstractmethod
    def curvature_along(self, move: Array, change: Array) -> float:
        """A bound on the dual function's second difference along `move`, which changes the state by `change`."""

    def row_curvatures(self) -> list[Array]:
        """For each term, about the diagonal of the dual function's Hessian."""
        inverse = 1 / self.f.diagonal
        return [term.operator.row_squares(inverse) for term in self.composed.terms]


class SeparableDual(DualFunction):
    """The state is -Mᵀy."""

    def state(self, y: Array) -> Array:
        return -self.composed.operator.adjoint(y)

    def primal(self, state: Array) -> Array:
        return self.f.minimiser(state)

    def argument(self, state: Array, x: Array) -> Array:
        return self.composed.argument(x)

    def curvature_along(self, move: Array, change: Array) -> float:
        return dot(change, change / self.f.diagonal)


class QuadraticDual(DualFunction):
    """f is a quadratic, so the state can hold x and Mx + offset themselves."""

    def solve(self, y: Array) -> Array:
        return self.f.minimiser(-self.composed.operator.adjoint(y))

    def state(self, y: Array) -> Array:
        x = self.solve(y)
        return np.concatenate([x, self.composed.argument(x)])

    def primal(self, state: Array) -> Array:
        return state[: self.f.form.size]

    def argument(self, state: Array, x: Array) -> Array:
        return state[x.size :]

    def curvature_along(self, move: Array, change: Array) -> float:
        return -dot(move, change[self.f.form.size :])


class SinglePrecisionProduct:
    """Products with a dense symmetric matrix in single precision, for one run.

    Once half of the vectors' entries are zero, the rows that they still use are gathered, and only those are read.
    """

    def __init__(self, matrix: Array) -> None:
        self._unit = float(matrix.diagonal().max())
        self._matrix, self._gathered = np.empty((2, *matrix.shape), np.float32)
        np.multiply(matrix, 1 / self._unit, out=self._matrix, casting="same_kind")
        self._matrix += np.float32(1e-18)  # Subnormal numbers are slow.
        self._order, self._is_gathered = np.zeros(0, dtype=int), np.zeros(len(matrix), dtype=bool)

    @staticmethod
    def suits(matrix: Array) -> bool:
        """Whether the matrix is large, and single precision can hold all its rows at one scale."""
        return (
            len(matrix) >= SINGLE_PRECISION_FROM and matrix.diagonal().max() < DIAGONAL_SPREAD * matrix.diagonal().min()
        )

    def __call__(self, x: Array) -> Array:
        reach = float(np.abs(x).max()) or 1.0
        single, used = (x / reach).astype(np.float32), x != 0
        if 2 * np.count_nonzero(used) > x.size:
            return (self._matrix @ single).astype(float) * (self._unit * reach)
        if (new := np.flatnonzero(used & ~self._is_gathered)).size:
            self._gathered[self._order.size : self._order.size + new.size] = self._matrix[new]
            self._order, self._is_gathered[new] = np.concatenate([self._order, new]), True
        return (single[self._order] @ self._gathered[: self._order.size]).astype(float) * (self._unit * reach)


class KernelDual(QuadraticDual):
    """f = ½xᵀHx and each map is diag(r)·H, so x(y) = -Σ r·y: H⁻¹H cancels, and H may be singular."""

    def __init__(self, f: StronglyConvex, composed: ComposedPart, ratios: list[Array]) -> None:
        super().__init__(f, composed)
        self.ratios = ratios
        term = f.smooth.terms[0]
        quad_form = form_matrix(term.function)
        assert quad_form is not None
        self._weight, self._matrix = quad_form
        is_plain = isinstance(self._matrix, np.ndarray) and term.selection is not None and term.selection.is_identity
        self.drifts = is_plain and SinglePrecisionProduct.suits(self._matrix)

    @cached_property
    def _product(self) -> SinglePrecisionProduct:
        return SinglePrecisionProduct(self._matrix)

    def advance(self, state: Array, move: Array, y: Array) -> Array:
        """The error of single precision is relative to the move, so it vanishes as the run converges."""
        if not self.drifts:
            return self.state(y)
        shift = self.solve(move)
        products = self._weight * self._product(shift)
        return np.concatenate(
            [self.solve(y), state[shift.size :] + np.concatenate([r * products for r in self.ratios])]
        )

    def solve(self, y: Array) -> Array:
        first, *others = (ratio * y[rows] for ratio, rows in zip(self.ratios, self.composed.slices, strict=True))
        return -sum(others, first)

    def row_curvatures(self) -> list[Array]:
        return [np.square(ratio) * self.f.diagonal for ratio in self.ratios]


def may_cancel(f: StronglyConvex, composed: ComposedPart) -> bool:
    """Whether the shapes allow every map to be a multiple of f's Hessian, row by row."""
    if len(f.smooth.terms) != 1 or f.form.linear.any():
        return False
    term = f.smooth.terms[0]
    square = all(other.function.size == f.form.size and other.selection is None for other in composed.terms)
    return square and term.offset is None and form_matrix(term.function) is not None


def _hessian_ratios(f: StronglyConvex, composed: ComposedPart) -> list[Array] | None:
    """For each map the r with M = diag(r)·H. Two random vectors find it however M was written."""
    probes = np.random.default_rng(0).standard_normal((2, f.form.size))
    products = np.array([f.smooth.gradient(probe) for probe in probes])
    squares = np.square(products).sum(axis=0)
    ratios = []
    for term in composed.terms:
        mapped = np.array([term.operator.apply(probe) for probe in probes])
        ratio = (mapped * products).sum(axis=0) / np.where(squares > 0, squares, 1.0)
        misfit = np.abs(mapped - ratio * products)
        if (misfit > PROPORTIONAL * (np.abs(mapped).sum(axis=0) + np.abs(ratio) * math.sqrt(squares.mean()))).any():
            return None
        ratios.append(ratio)
    return ratios


def dual_function(f: StronglyConvex, composed: ComposedPart) -> DualFunction | None:
    """None if f proves not to be strongly convex."""
    if not f.hessian_metric:
        return SeparableDual(f, composed)
    if composed and may_cancel(f, composed) and (ratios := _hessian_ratios(f, composed)):
        return KernelDual(f, composed, ratios)
    return None if f.singular else QuadraticDual(f, composed)
