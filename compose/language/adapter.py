"""A user's atom, whose methods take one array, as an atom on rows."""

import math
from collections.abc import Hashable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from compose.arrays import Array, Shape, Weights, flatten, unflatten
from compose.atoms import ConvexAtom
from compose.atoms.expansions import Expansion, of_hessians, of_prox_derivatives
from compose.errors import DataError, DCPError, DerivativeError, ShapeError
from compose.expressions import latex_text
from compose.language.descent import prox_by_descent

#: How far a supporting plane may pass above the function, beside the sizes involved, before that is no rounding.
_SLACK = 1e-6


class Adapter(ConvexAtom):
    """`given` names the methods that the user's class defines."""

    has_graph = False

    def __init__(self, user: Any, given: frozenset[str], shape: Shape, is_complex: bool) -> None:
        self.user, self.given, self.shape, self.is_complex = user, given, shape, is_complex
        self.name = type(user).__name__
        self.latex = latex_text(self.name).replace("%", "%%") + r"\left(%s\right)"
        self.smooth = "gradient" in given
        # A prox that is found by descent is dear, so it serves only where nothing else does, as in a constraint.
        self.entry_cost = 100.0 if "prox" in given else 1e5
        self.full_domain, self.nonneg = "project" not in given, bool(user.nonneg)
        self._lipschitz, self._strong_convexity = self._constant("lipschitz"), self._constant("strong_convexity")
        self.supercoercive = self._strong_convexity > 0 and "conjugate" in given
        with np.errstate(all="ignore"):
            self._try_out()

    def _constant(self, name: str) -> float:
        value = getattr(self.user, name)
        number = value() if callable(value) else value
        if not (isinstance(number, Real) and float(number) >= 0):
            raise DataError(f"{self.name}.{name} must be a nonnegative number, not {number!r:.40}.")
        return float(number)

    @property
    def lipschitz(self) -> float:
        return self._lipschitz

    @property
    def strong_convexity(self) -> float:
        return self._strong_convexity

    @property
    def parameters(self) -> Hashable:
        return id(self.user), self.shape, self.is_complex

    def monotonicity(self, sign: int) -> int:
        return 1 if self.user.increasing else -1 if self.user.decreasing else 0

    def _call(self, method: str, row: Array, *extras: Any) -> Array:
        # A copy, since the method may work in place.
        return np.asarray(getattr(self.user, method)(unflatten(row.copy(), self.shape, self.is_complex), *extras))

    def _numbers(self, method: str, rows: Array) -> Array:
        results = [self._call(method, row) for row in rows]
        if results[0].size != 1 or results[0].dtype.kind not in "fiu":
            raise ShapeError(f"{self.name}.{method} must return one real number, not {results[0]!r:.60}. Add them up.")
        numbers = np.array([result.item() for result in results], dtype=float)
        return np.where(np.isnan(numbers), np.inf, numbers)

    def _array(self, method: str, row: Array, *extras: Any) -> Array:
        result = self._call(method, row, *extras)
        if result.shape != self.shape or result.dtype.kind not in "fiu" + "c" * self.is_complex:
            raise ShapeError(
                f"{self.name}.{method} must return an array of numbers like its argument, of shape {self.shape}, "
                f"but returned one of shape {result.shape} and type {result.dtype}."
            )
        return flatten(result, self.is_complex)

    def values(self, U: Array) -> Array:
        return self._numbers("value", U)

    def gradient(self, U: Array) -> Array:
        return np.array([self._array("gradient", row) for row in U]) if self.smooth else super().gradient(U)

    def subgradient(self, U: Array) -> Array:
        if self.smooth:
            return self.gradient(U)
        # The prox gives an exact subgradient at a point close by.
        step = 1e-8 * (np.abs(U).max() or 1.0)
        return (U - self.prox(U, step)) / step

    def prox(self, V: Array, steps: Weights) -> Array:
        pairs = zip(V, np.broadcast_to(steps, (len(V), 1))[:, 0].tolist(), strict=True)
        if "prox" in self.given:
            return np.array([self._array("prox", row, step) for row, step in pairs])
        return np.array([prox_by_descent(self, row, step) for row, step in pairs])

    def supporting_duals(self, Y: Array, U: Array) -> tuple[Array, Array]:
        if "prox" in self.given:
            return super().supporting_duals(Y, U)
        slopes = self.gradient(U)
        return slopes, (slopes * U).sum(axis=1) - self.values(U)

    def nearest(self, U: Array) -> Array:
        return U if self.full_domain else np.array([self._array("project", row) for row in U])

    def conjugates(self, Y: Array) -> Array:
        return self._numbers("conjugate", Y) if "conjugate" in self.given else super().conjugates(Y)

    def prox_expansion(self, V: Array, steps: Weights) -> tuple[Array, Expansion]:
        points, column = self.prox(V, steps), np.broadcast_to(steps, (len(V), 1))
        if "prox_derivative" in self.given:
            pairs = zip(V, column[:, 0].tolist(), strict=True)
            products = [partial(self._product, "prox_derivative", row, step) for row, step in pairs]
            return points, of_prox_derivatives(products, V.shape[1], column)
        if {"hessian_product", "gradient"} <= self.given:
            return points, of_hessians([partial(self._product, "hessian_product", row) for row in points], V.shape[1])
        wanted = ["hessian_product(self, x, direction)"] * self.smooth
        wanted += ["prox_derivative(self, v, step, direction)"] * ("prox" in self.given)
        raise DerivativeError(f"To differentiate a solution, the atom {self.name} must define {' or '.join(wanted)}.")

    def _product(self, method: str, row: Array, *extras: Any) -> Array:
        """The last of the extras is a flat direction."""
        return self._array(method, row, *extras[:-1], unflatten(extras[-1].copy(), self.shape, self.is_complex))

    def _try_out(self) -> None:
        """Refuse methods that contradict one another: each gradient or prox must give a plane under the values."""
        width = math.prod(self.shape) * (1 + self.is_complex)
        start, direction = np.random.default_rng(0).standard_normal((2, 1, width))
        for point in (start, 0.1 + np.abs(start)):
            if self.smooth and np.isfinite(self.values(point)).all() and (self.nearest(point) == point).all():
                self._check_plane("gradient", point, self.gradient(point), direction)
            if "prox" in self.given:
                near = self.prox(point, 0.7)
                self._check_plane("prox", near, (point - near) / 0.7, direction)

    def _check_plane(self, method: str, point: Array, slope: Array, direction: Array) -> None:
        level = self.values(point)[0]
        if not np.isfinite(level):
            return
        for move in (direction, point, slope / (np.abs(slope).max() or 1.0)):
            for reach in (1e-3, -1e-3, 1.0, -1.0):
                rise = reach * float(np.vdot(slope, move))
                value = self.values(point + reach * move)[0]
                if value < level + rise - _SLACK * (abs(level) + abs(reach) * np.abs(slope * move).sum()):
                    raise DCPError(
                        f"{self.name}.{method} does not agree with {self.name}.value, or the function is not convex: "
                        f"the plane that it gives at a trial point passes {level + rise - value:.3g} above the value "
                        "at another. Check its sign and its constant factors."
                    )
