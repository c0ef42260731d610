"""Weighted sums of an atom over rows."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Weights, dot
from compose.atoms import ConvexAtom, QuadForm
from compose.atoms.base import RowProx
from compose.atoms.cones import ConeBuilder, Forms
from compose.functions.base import Prox
from compose.functions.rows import OverRows
from compose.operators.accurate import accurate_dot


class WeightedSum(OverRows):
    """Σ weightsᵢ·atom(rowᵢ). A row of weight zero is only held in the closed domain, as by an indicator."""

    def __init__(self, atom: ConvexAtom, weights: Weights, rows: int, width: int, strided: bool = False) -> None:
        super().__init__(atom, rows, width, strided)
        self.weights: Weights = np.asarray(weights, dtype=float) if np.size(weights) > 1 else np.ravel(weights).item()
        self._column: Weights
        if isinstance(self.weights, np.ndarray):
            self._column, self._least, self._most = self.weights[:, None], self.weights.min(), self.weights.max()
        else:
            self._column = self._least = self._most = self.weights = float(self.weights)
        #: Which rows have a positive weight, unless all do.
        self._active = None if self._least > 0 else np.broadcast_to(self.weights, rows) > 0
        self._direct = self._active is None or atom.takes_zero_weights
        # Without its weight an atom no longer keeps a gradient method away from the edge of its domain.
        confined = self._active is not None and not atom.full_domain
        self.smooth, self.has_hessian = atom.smooth and not confined, atom.has_hessian and not confined
        self.indicator = bool(confined and self._most == 0)
        self.has_prox, self.full_domain = atom.has_prox or bool(self._most == 0), atom.full_domain
        self.homogeneous, self.quadratic, self.polyhedral = atom.homogeneous, atom.quadratic, atom.polyhedral
        self.separable = atom.elementwise and width == 1
        self.name = f"domain of {atom.name}" if self.indicator else atom.name

    @property
    def latex(self) -> str:  # type: ignore[override]
        if self.indicator:
            return r"\delta_{\operatorname{dom}}\left(%s\right)"
        uneven = isinstance(self.weights, np.ndarray)
        factor = "" if uneven or self.weights == 1 else rf"{self.weights:.4g} \cdot "
        if self.rows == 1:
            return factor + self.atom.latex
        return factor + r"\sum_i " + (r"w_i \cdot " if uneven else "") + self.atom.latex % r"\left[%s\right]_i"

    @property
    def lipschitz(self) -> float:
        if not self.smooth:
            return math.inf
        return float(self._most * self.atom.lipschitz) if self._most else 0.0

    @property
    def strong_convexity(self) -> float:
        return float(self._least * self.atom.strong_convexity)

    @property
    def curvature_bound(self) -> Weights:
        bound = self.lipschitz
        return self.spread(self.weights * self.atom.lipschitz) if 0 < bound < math.inf else bound

    @property
    def prox_cost(self) -> float:
        return self.atom.entry_cost * self.size

    @cached_property
    def _positive(self) -> Weights:
        """The positive weights, as a column."""
        return self._column if self._active is None else np.full((self.rows, 1), self._column)[self._active]

    def _steps(self, step: Weights) -> Weights:
        if not isinstance(step, np.ndarray):
            return step
        return self._table(step)[:, :1] if step.size > 1 else step.item()

    def _total(self, values: Array) -> float:
        if isinstance(self.weights, np.ndarray):
            return dot(self.weights, values)
        return self.weights * float(values.sum())

    def value(self, u: Array) -> float:
        if self._active is None:
            return self._total(self.atom.values(self._table(u)))
        if not self._most:
            return 0.0
        return dot(np.ravel(self._positive), self.atom.values(self._table(u)[self._active]))

    def hidden_terms(self, u: Array, y: Array) -> float:
        if not (self.atom.has_hidden_terms and self._most):
            return 0.0
        rows = slice(None) if self._active is None else self._active
        sizes = self.atom.hidden_terms(self._table(u)[rows], self._table(y)[rows] / self._positive)
        return float((np.ravel(self._positive) * sizes).sum())

    def tangent(self, u: Array) -> tuple[Fraction, Array] | None:
        if not isinstance(self.atom, QuadForm):
            return None
        U = self._table(u)
        leading, rest = self.atom.sliced.times(U)
        rows = zip(np.broadcast_to(self.weights, self.rows), U, leading, rest, strict=True)
        values = (Fraction(weight) * (accurate_dot(row, a) + accurate_dot(row, b)) for weight, row, a, b in rows)
        return sum(values, Fraction(0)), self._flat(2 * self._column * (leading + rest))

    def _weighted(self, derivative: Callable[[Array], Array], u: Array) -> Array:
        U = self._table(u)
        if self._direct:
            return self._flat(self._column * derivative(U))
        table = np.zeros(U.shape)
        if self._most:
            table[self._active] = self._positive * derivative(U[self._active])
        return self._flat(table)

    def gradient(self, u: Array) -> Array:
        return self._weighted(self.atom.gradient, u)

    def subgradient(self, u: Array) -> Array:
        return self._weighted(self.atom.subgradient, u)

    def curvature(self, u: Array) -> Array:
        return self._weighted(self.atom.curvature, u)

    def value_and_gradient(self, u: Array) -> tuple[float, Array]:
        if not self._direct:
            return self.value(u), self.gradient(u)
        values, gradient = self.atom.values_and_gradient(self._table(u))
        return self._total(values), self._flat(gradient if self._least == self._most == 1 else self._column * gradient)

    def hessian(self, u: Array) -> Matrix:
        if self.atom.elementwise:
            return self.curvature(u)
        hessian = self.atom.hessian(self._table(u), self._column)
        if not self.strided:
            return hessian
        order = self._flat(np.arange(self.size).reshape(self.rows, self.width))
        if hessian.ndim == 1:
            return hessian[order]
        return (sp.csr_array(hessian) if sp.issparse(hessian) else hessian)[order][:, order]

    def _prox_by(self, prox: RowProx, v: Array, step: Weights) -> Array:
        V, steps = self._table(v), self._steps(step) * self._column
        if self._direct:
            return self._flat(prox(V, steps))
        points = np.array(self.atom.nearest(V))
        if self._most:
            points[self._active] = prox(V[self._active], np.asarray(steps)[self._active])
        return self._flat(points)

    def prox(self, v: Array, step: Weights) -> Array:
        return self._prox_by(self.atom.prox, v, step)

    def prox_conjugate(self, v: Array, step: Weights) -> Array:
        V, steps = self._table(v), self._steps(step)
        if self._direct:
            return self._flat(self.atom.prox_conjugate(V, steps, self._column))
        scaled = V / steps
        duals = steps * (scaled - self.atom.nearest(scaled))
        if self._most:
            steps = steps[self._active] if isinstance(steps, np.ndarray) else steps
            duals[self._active] = self.atom.prox_conjugate(V[self._active], steps, self._positive)
        return self._flat(duals)

    def warm_prox(self, accuracy: float, move_share: float = 0.0) -> Prox:
        warm = self.atom.warm_prox(accuracy, move_share)
        return self.prox if warm is None else lambda v, step: self._prox_by(warm, v, step)

    def warm_prox_conjugate(self, accuracy: float) -> Prox:
        warm = self.atom.warm_prox(accuracy)
        if warm is None:
            return self.prox_conjugate
        return lambda v, step: v - step * self._prox_by(warm, v / step, 1.0 / step)

    def nearest(self, u: Array) -> Array:
        return u if self.full_domain else self._flat(self.atom.nearest(self._table(u)))

    def _idle_support(self, Y: Array) -> float:
        """The conjugate of the rows of weight zero."""
        assert self._active is not None
        idle = Y[~self._active]
        inside, supports = self.atom.nearest_normal(idle)
        return float(supports.sum()) if np.abs(inside - idle).max() <= 1e-12 * np.abs(idle).max() else math.inf

    def conjugate(self, y: Array) -> float:
        Y = self._table(y)
        if self._active is None:
            return self._total(self.atom.conjugates(Y / self._column))
        if not self._most:
            return self._idle_support(Y)
        values = self.atom.conjugates(Y[self._active] / self._positive)
        return self._idle_support(Y) + dot(np.ravel(self._positive), values)

    def conjugate_gradient(self, y: Array) -> Array:
        return self._flat(self.atom.conjugate_gradient(self._table(y) / self._column))

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        Y, U, active = self._table(y), self._table(u), self._active
        if active is None:
            inside, values = self.atom.dual_points(Y / self._column, U)
            return self._flat(self._column * inside), self._total(values)
        duals = np.empty(Y.shape)
        duals[~active], supports = self.atom.nearest_normal(Y[~active])
        total = float(supports.sum())
        if self._most:
            inside, values = self.atom.dual_points(Y[active] / self._positive, U[active])
            duals[active] = self._positive * inside
            total += dot(np.ravel(self._positive), values)
        return self._flat(duals), total

    def dual_scale(self, y: Array) -> float:
        Y = self._table(y)
        if not np.isfinite(y).all():
            return 0.0
        if self._active is None:
            return self.atom.dual_scale(Y, self._column)
        if self._idle_support(Y) == math.inf:
            return 0.0
        return self.atom.dual_scale(Y[self._active], self._positive) if self._most else 1.0

    @property
    def counted(self) -> Weights:
        return self.spread(1.0 * self._active) if self._active is not None and self.full_domain else 1.0

    def dual_interval(self) -> tuple[Weights, Weights]:
        low, high = self.atom.dual_interval()
        if self._active is None:
            return self.spread(self.weights * low), self.spread(self.weights * high)
        has_low, has_high = self.atom.nearest_normal(np.array([[-1.0], [1.0]]))[0].ravel() != 0
        lows, highs = np.full(self.rows, -np.inf if has_low else 0.0), np.full(self.rows, np.inf if has_high else 0.0)
        lows[self._active], highs[self._active] = np.ravel(self._positive * low), np.ravel(self._positive * high)
        return self.spread(lows), self.spread(highs)

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        U = self._table_of_forms(u)
        if self._active is None:
            self.atom.minimize(builder, U, self._column)
            return
        self.atom.confine(builder, U[~self._active])
        if self._most:
            self.atom.minimize(builder, U[self._active], self._positive)
