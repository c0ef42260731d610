"""What a term of the intermediate form holds: a closed convex function of one flat vector."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from compose.arrays import Array, Matrix, Weights, dot, length
from compose.atoms.base import DUAL_REACH
from compose.atoms.cones import ConeBuilder, Forms
from compose.atoms.elementwise import interval_scale

Prox = Callable[[Array, Weights], Array]


class Function:
    """Subclasses state their properties and give `value`, with `prox` or `gradient`; the rest has defaults.

    A step is a float, or an array that is constant on each group of entries that `pool` averages.
    """

    size: int
    name: str = "function"
    #: A template with one %s for the argument.
    latex: str = r"f\left(%s\right)"
    #: Differentiable inside its domain.
    smooth: bool = False
    has_prox: bool = True
    has_hessian: bool = False
    has_graph: bool = False
    #: A sum of functions of single entries.
    separable: bool = False
    indicator: bool = False
    full_domain: bool = True
    #: A seminorm or other sublinear function.
    homogeneous: bool = False
    #: Exactly uᵀHu/2, with H the Hessian.
    quadratic: bool = False
    #: Piecewise linear-quadratic.
    polyhedral: bool = False
    #: A sum over rows that are held elsewhere: each new point takes a pass over them.
    distributed: bool = False

    @property
    def lipschitz(self) -> float:
        """The gradient's Lipschitz constant; infinite if there is no global one."""
        return math.inf

    @property
    def strong_convexity(self) -> float:
        return 0.0

    @property
    def curvature_bound(self) -> Weights:
        """A diagonal matrix that bounds the Hessian everywhere."""
        return self.lipschitz

    @property
    def prox_cost(self) -> float:
        """Rough multiply-add equivalents of one prox."""
        return 4.0 * self.size

    def value(self, u: Array) -> float:
        """Infinite outside the domain, but 0 everywhere for an indicator: `nearest` measures its violation."""
        if self.indicator:
            return 0.0
        raise self._lacks("value")

    def hidden_terms(self, u: Array, y: Array) -> float:
        """The size of what cancels inside f(u). For a set, that of its atom times the multiplier."""
        return 0.0

    def tangent(self, u: Array) -> tuple[Fraction, Array] | None:
        """For a quadratic whose terms can cancel: its value and gradient, to their last digits."""
        return None

    def gradient(self, u: Array) -> Array:
        raise self._lacks("gradient")

    def value_and_gradient(self, u: Array) -> tuple[float, Array]:
        return self.value(u), self.gradient(u)

    def foresee(self, points: Sequence[Array]) -> None:
        """Notice that these points will be asked about, for a function that can take them all in one pass."""

    def subgradient(self, u: Array) -> Array:
        """For an indicator, zero; with only a prox, an exact subgradient at a point very near `u`."""
        if self.smooth:
            return self.gradient(u)
        if self.indicator:
            return np.zeros(self.size)
        scale = length(u) or 1.0
        step = 1e-8 * scale * scale / (abs(self.value(self.nearest(u))) or scale)
        return (u - self.prox(u, step)) / step

    def curvature(self, u: Array) -> Array:
        """The diagonal of the Hessian."""
        hessian = self.hessian(u)
        return hessian if hessian.ndim == 1 else hessian.diagonal()

    def hessian(self, u: Array) -> Matrix:
        """A dense or sparse matrix, or a one-dimensional array for a diagonal one."""
        raise self._lacks("Hessian")

    def prox(self, v: Array, step: Weights) -> Array:
        """argmin f(u) + ‖u - v‖²/(2·step)."""
        raise self._lacks("prox")

    def prox_conjugate(self, v: Array, step: Weights) -> Array:
        return v - step * self.prox(v / step, 1.0 / step)

    def pool(self, values: Array) -> Weights:
        """The values averaged over each group of entries that must share a step."""
        return values if self.separable else float(np.mean(values))

    def warm_prox(self, accuracy: float, move_share: float = 0.0) -> Prox:
        """A prox for one run, which may keep state and err by `accuracy`, or by that share of its argument's move."""
        return self.prox

    def warm_prox_conjugate(self, accuracy: float) -> Prox:
        """As `warm_prox`, for the conjugate."""
        return self.prox_conjugate

    def nearest(self, u: Array) -> Array:
        """The projection on the closed domain."""
        if self.full_domain:
            return u
        if self.indicator:
            return self.prox(u, 1.0)
        raise self._lacks("projection on its domain")

    @cached_property
    def is_gauge(self) -> bool:
        """Whether it is homogeneous and never negative, as `max` is not, so that its duals may shrink towards zero."""
        return self.homogeneous and self.conjugate(np.zeros(self.size)) == 0

    def conjugate(self, y: Array) -> float:
        """f*(y), infinite outside its domain (up to rounding)."""
        inside, value = self.dual_point(y, np.zeros(self.size))
        return value if length(inside - y) <= 1e-4 * length(y) else math.inf

    def conjugate_gradient(self, y: Array) -> Array:
        """argmax <y, u> - f(u), for a strongly convex function."""
        step = 1e15 / self.strong_convexity
        return self.prox(step * y, step)

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        """A point of dom f* near `y`, and the conjugate there. `u` is where `y` should be a subgradient."""
        if not self.has_prox:
            value, gradient = self.value_and_gradient(u)
            return gradient, dot(gradient, u) - value
        step = DUAL_REACH * (length(u) or 1.0) / (length(y) or 1.0 / DUAL_REACH)
        far = u + step * y
        point = self.prox(far, step)
        inside = (far - point) / step
        return inside, 0.0 if self.homogeneous else dot(inside, point) - self.value(point)

    def moved_dual(self, u: Array, move: Array) -> tuple[Array, float]:
        """For a smooth function: a dual that is ∇f(u + move) to first order, and a bound on the conjugate there."""
        if self.quadratic:  # The last digits of the move would be lost in u + move.
            rise, change = self.value_and_gradient(move)
            gradient = self.gradient(u) + change
            return gradient, dot(gradient, u) - self.value(u) + rise
        value, gradient = self.value_and_gradient(u + move)
        return gradient, dot(gradient, u + move) - value

    def dual_summands(self, y: Array, u: Array) -> Array:
        """A vector as large, entry by entry, as what the dual adds up: itself, unless it is a sum over hidden rows."""
        return y

    def dual_scale(self, y: Array) -> float:
        """The largest s in [0, 1] with s·y in dom f*. Never too large; 0 if there is none or it is unknown."""
        if self.separable:
            return interval_scale(y, *self.dual_interval())
        return 1.0 if self.strong_convexity > 0 else 0.0

    def dual_interval(self) -> tuple[Weights, Weights]:
        """The ends of dom f*, entry by entry, for a separable function."""
        raise self._lacks("dual interval")

    @property
    def counted(self) -> Weights:
        """Zero for the entries that the function ignores, whose duals must stay zero, and one for the others."""
        return 1.0

    def lineality(self) -> Array | None:
        """Columns along which the function is constant, and to which a dual must be orthogonal."""
        return None

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        """Add f(u) to the builder's objective and cones."""
        raise self._lacks("description by cones")

    def _lacks(self, what: str) -> NotImplementedError:
        return NotImplementedError(f"{self.name} has no {what}.")
