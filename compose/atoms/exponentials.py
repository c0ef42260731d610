"""Elementwise atoms made of exp and log."""

import math

import numpy as np

from compose.arrays import Array, Weights
from compose.atoms.base import register
from compose.atoms.cones import ConeBuilder, Forms
from compose.atoms.elementwise import Elementwise
from compose.atoms.roots import HUGE, TINY


def _omega(z: Array) -> Array:
    """The w with w + log w = z."""
    from scipy.special import wrightomega

    return wrightomega(z)


def _x_log_x(x: Array) -> Array:
    return x * np.log(np.maximum(x, TINY))


def _exp_prox(V: Array, steps: Weights) -> Array:
    logs = np.log(steps)
    moves = _omega(V + logs)
    # A long move cancels against v, but it also equals t·exp(u).
    return np.where(moves > 1, np.log(np.maximum(moves, 1.0)) - logs, V - moves)


def _log_prox(V: Array, steps: Weights) -> Array:
    """The positive root of u² - v·u - t, by the formula that does not cancel."""
    larger = 0.5 * np.abs(V) + np.hypot(0.5 * V, np.sqrt(steps))
    return np.where(V >= 0, larger, steps / larger)


@register
class Softplus(Elementwise):
    name = "softplus"
    latex = r"\log\left(1 + e^{%s}\right)"
    formula = "log(1 + exp u)"
    gradient_formula = "1 / (1 + exp(-u))"
    prox_formula = "Newton's method"
    constants = "L = 1/4"
    smooth = has_hessian = nonneg = True
    slopes = (0.0, 1.0)
    entry_cost = 1200.0

    @property
    def lipschitz(self) -> float:
        return 0.25

    def monotonicity(self, sign: int) -> int:
        return 1

    @staticmethod
    def _decay(U: Array) -> Array:
        """exp(-|u|), which cannot overflow."""
        decay = np.copysign(U, -1.0)
        return np.exp(decay, out=decay)

    @staticmethod
    def _value(U: Array, decay: Array) -> Array:
        values = np.log1p(decay)
        values += np.maximum(U, 0.0)
        return values

    @staticmethod
    def _slope(U: Array, decay: Array) -> Array:
        """Uses up `decay`."""
        slopes = np.maximum(decay, U >= 0)
        decay += 1.0
        slopes /= decay
        return slopes

    def entries(self, U: Array) -> Array:
        return self._value(U, self._decay(U))

    def gradient(self, U: Array) -> Array:
        return self._slope(U, self._decay(U))

    def values_and_gradient(self, U: Array) -> tuple[Array, Array]:
        decay = self._decay(U)
        return self.totals(self._value(U, decay)), self._slope(U, decay)

    def curvature(self, U: Array) -> Array:
        decay = self._decay(U)
        return decay / np.square(1.0 + decay)

    def prox(self, V: Array, steps: Weights) -> Array:
        # By symmetry the answer is not positive. There the slope is convex and at least exp(u)/2, so Newton's method
        # descends to it from the prox of that, which is within log 2.
        mirrored = 0.5 * steps < V
        V = np.where(mirrored, steps - V, V)
        points = self.solve_prox(V, steps, V - steps, 0.0, _exp_prox(V, 0.5 * steps))
        return np.where(mirrored, -points, points)

    def prox_conjugate(self, V: Array, steps: Weights, weights: Weights = 1.0) -> Array:
        return weights * self.gradient(self.prox(V / steps, weights / steps))

    def conjugate_entries(self, Y: Array) -> Array:
        return _x_log_x(Y) + (1.0 - Y) * np.log1p(-np.minimum(Y, math.nextafter(1.0, 0.0)))

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds, share = builder.variable(*U.shape), builder.variable(*U.shape)
        builder.exponential(U - bounds, 1.0, share)
        builder.exponential(-bounds, 1.0, 1.0 - share)
        return bounds.sum(axis=1)


@register
class Exp(Elementwise):
    name = "exp"
    latex = r"\exp\left(%s\right)"
    formula = "exp u"
    gradient_formula = "exp u"
    prox_formula = "v - W(t exp v), with Lambert's W"
    smooth = has_hessian = nonneg = True
    slopes = (0.0, math.inf)
    entry_cost = 400.0

    def monotonicity(self, sign: int) -> int:
        return 1

    def entries(self, U: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(U)

    gradient = curvature = entries

    def values_and_gradient(self, U: Array) -> tuple[Array, Array]:
        entries = self.entries(U)
        return self.totals(entries).copy(), entries

    def prox(self, V: Array, steps: Weights) -> Array:
        return _exp_prox(V, steps)

    def prox_conjugate(self, V: Array, steps: Weights, weights: Weights = 1.0) -> Array:
        return steps * _omega(V / steps + np.log(weights / steps))

    def epigraph_guess(self, v: Array, levels: Array) -> Array:
        # The answer has exp(u)·(exp(u) - level) = v - u.
        pull = np.abs(v) + 1.0
        return np.minimum(v, np.log(np.maximum(levels, 0.0) + pull / (np.abs(levels) + np.sqrt(pull))))

    def conjugate_entries(self, Y: Array) -> Array:
        with np.errstate(over="ignore"):
            return _x_log_x(Y) - Y

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds = builder.variable(*U.shape)
        builder.exponential(U, 1.0, bounds)
        return bounds.sum(axis=1)


@register
class NegLog(Elementwise):
    name = "neg_log"
    latex = r"-\log\left(%s\right)"
    formula = "-log u, for u > 0"
    gradient_formula = "-1 / u"
    prox_formula = "(v + sqrt(v² + 4t)) / 2"
    smooth = has_hessian = True
    full_domain = closed_dual = False
    domain, inner, slopes = (0.0, math.inf), 1.0, (-math.inf, 0.0)
    entry_cost = 60.0

    def monotonicity(self, sign: int) -> int:
        return -1

    def entries(self, U: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.log(np.maximum(U, 0.0))

    def gradient(self, U: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return -1.0 / (np.maximum(U, 0.0) + 0.0)

    def curvature(self, U: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.square(self.gradient(U))

    def prox(self, V: Array, steps: Weights) -> Array:
        return _log_prox(V, steps)

    def prox_conjugate(self, V: Array, steps: Weights, weights: Weights = 1.0) -> Array:
        return -_log_prox(-V, steps * weights)

    def project_epigraph(self, V: Array, levels: Array) -> tuple[Array, Array]:
        if V.shape[1] > 1:
            return super().project_epigraph(V, levels)
        # The same set is u ≥ exp(-t), which has no pole.
        depths, points = Exp().project_epigraph(-levels[:, None], V[:, 0])
        return np.maximum(points, TINY)[:, None], -depths[:, 0]

    def conjugate_entries(self, Y: Array) -> Array:
        return self.entries(-Y) - 1.0

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds = builder.variable(*U.shape)
        builder.exponential(-bounds, 1.0, U)
        return bounds.sum(axis=1)


@register
class NegEntropy(Elementwise):
    name = "neg_entropy"
    latex = r"-\operatorname{entr}\left(%s\right)"
    formula = "u log u, for u ≥ 0"
    gradient_formula = "1 + log u"
    prox_formula = "t W(exp(v/t - 1) / t), with Lambert's W"
    smooth = has_hessian = supercoercive = True
    full_domain = False
    domain, inner = (0.0, math.inf), 1.0
    entry_cost = 400.0

    def entries(self, U: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.where(U < 0, np.inf, _x_log_x(U))

    def gradient(self, U: Array) -> Array:
        with np.errstate(divide="ignore"):
            return 1.0 + np.log(np.maximum(U, 0.0))

    def curvature(self, U: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return 1.0 / (np.maximum(U, 0.0) + 0.0)

    def prox(self, V: Array, steps: Weights) -> Array:
        with np.errstate(over="ignore"):
            ratios = V / steps
        # The floor keeps the slope finite where the answer underflows.
        return np.where(ratios > HUGE, V, np.maximum(steps * _omega(ratios - 1.0 - np.log(steps)), TINY))

    def epigraph_guess(self, v: Array, levels: Array) -> Array:
        # Below the axis the answer has u - v ≈ level·(1 + log u), which may make it exponentially small.
        return self.prox(v, np.where(levels < 0, -levels, 1.0))

    def conjugate_entries(self, Y: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(Y - 1.0)

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds = builder.variable(*U.shape)
        builder.exponential(-bounds, U, 1.0)
        return bounds.sum(axis=1)
