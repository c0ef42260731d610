"""Elementwise powers, each with the sign that makes it convex."""

import math
from collections.abc import Hashable

import numpy as np

from compose.arrays import Array, Weights
from compose.atoms.base import register
from compose.atoms.cones import ConeBuilder, Forms, columns
from compose.atoms.elementwise import Elementwise, power_epigraph_guess
from compose.errors import DataError


def _power(base: Weights, exponent: float, factor: float = 1.0) -> Array:
    with np.errstate(divide="ignore", over="ignore"):
        return factor * np.power(base, exponent)


@register
class Power(Elementwise):
    name = "power"
    formula = "abs(u)^p for p > 1; -u^p on u ≥ 0 for 0 < p < 1; u^p on u > 0 for p < 0"
    gradient_formula = "±p abs(u)^(p - 1)"
    prox_formula = "Newton's method"
    smooth = True
    entry_cost = 1200.0

    def __init__(self, p: float) -> None:
        if not math.isfinite(p) or p in (0, 1):
            raise DataError(f"The exponent must be finite and neither 0 nor 1, but it is {p}.")
        self.p = p = float(p)
        self._sign = -1.0 if 0 < p < 1 else 1.0
        self.nonneg = self.closed_dual = self._sign > 0
        self.full_domain = self.supercoercive = p > 1
        self.has_hessian = not 1 < p < 2  # Those have infinite curvature at zero.
        if p < 1:
            self.domain, self.inner, self.slopes = (0.0, math.inf), 1.0, (-math.inf, 0.0)
        base = r"\left|%s\right|" if p > 1 else r"\left(%s\right)"
        self.latex = f"{'' if self.nonneg else '-'}{base}^{{{p:g}}}"

    @property
    def parameters(self) -> Hashable:
        return self.p

    def monotonicity(self, sign: int) -> int:
        return sign if self.p > 1 else -1

    def _base(self, U: Array) -> Array:
        return np.abs(U if self.p > 1 else np.maximum(U, 0.0))

    def entries(self, U: Array) -> Array:
        values = _power(self._base(U), self.p, self._sign)
        return values if self.p > 1 else np.where(U < 0, np.inf, values)

    def gradient(self, U: Array) -> Array:
        slopes = _power(self._base(U), self.p - 1, self._sign * self.p)
        return np.copysign(slopes, U) if self.p > 1 else slopes

    def curvature(self, U: Array) -> Array:
        return _power(self._base(U), self.p - 2, abs(self.p * (self.p - 1)))

    def prox(self, V: Array, steps: Weights) -> Array:
        """Solves u ± c·u^q = v. One of the terms is at least half of the other two's sum, which gives the start."""
        q, c, sizes = self.p - 1, abs(self.p) * steps, np.abs(V)
        with np.errstate(over="ignore"):
            balanced = _power(sizes / c, 1 / q)
        if q > 0:
            return np.copysign(self.solve_prox(sizes, steps, 0.0, sizes, np.minimum(sizes, balanced)), V)
        at_zero = _power(c, 1 / (1 - q))
        start = np.where(V > 0, np.maximum(V, at_zero), np.minimum(at_zero, balanced))
        return self.solve_prox(V, steps, V, np.maximum(V, 0.0) + 2 * at_zero, start)

    def epigraph_guess(self, v: Array, levels: Array) -> Array:
        if self.p > 1:
            return power_epigraph_guess(v, levels, self.p)
        # Left of the answer: the graph is then higher than the level by more than the pull back to v needs.
        height = np.maximum(levels, 0.0) + _power(np.abs(v / self.p) + 1.0, self.p / (2 * self.p - 1))
        return np.maximum(v, _power(height, 1 / self.p))

    def project_epigraph(self, V: Array, levels: Array) -> tuple[Array, Array]:
        if not 0 < self.p < 1 or V.shape[1] > 1:
            return super().project_epigraph(V, levels)
        # The same set is u ≥ max(-t, 0)^(1/p), which has no vertical tangent.
        depths, points = Power(1 / self.p).project_epigraph(np.maximum(-levels, 0.0)[:, None], V[:, 0])
        return points[:, None], np.where(levels < 0, -depths[:, 0], levels)

    def conjugate_entries(self, Y: Array) -> Array:
        return _power(np.abs(Y / self.p), self.p / (self.p - 1), self._sign * (self.p - 1))

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds = builder.variable(*U.shape)
        if self.p > 1:
            builder.power(bounds, 1.0, U, 1 / self.p)
        elif self.p > 0:
            builder.power(U, 1.0, bounds, self.p)
        else:
            builder.power(bounds, U, 1.0, 1 / (1 - self.p))
        return (bounds * self._sign).sum(axis=1)


@register
class InvPos(Power):
    name = "inv_pos"
    formula = "1 / u, for u > 0"
    gradient_formula = "-1 / u²"

    def __init__(self) -> None:
        super().__init__(-1.0)

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds = builder.variable(*U.shape)
        builder.second_order(columns(bounds + U, bounds - U, 2.0))
        return bounds.sum(axis=1)


@register
class NegSqrt(Power):
    name = "neg_sqrt"
    formula = "-sqrt(u), for u ≥ 0"
    gradient_formula = "-1 / (2 sqrt(u))"

    def __init__(self) -> None:
        super().__init__(0.5)
        self.latex = r"-\sqrt{%s}"

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        roots = builder.variable(*U.shape)
        builder.second_order(columns(U + 1.0, U - 1.0, roots * 2.0))
        return -roots.sum(axis=1)
