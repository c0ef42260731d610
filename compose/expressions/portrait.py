"""A function of one scalar, drawn with its prox, its Moreau envelope and its conjugate."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.canvas import legend, new_figure, verbatim
from compose.errors import DataError, DCPError, ShapeError
from compose.expressions.base import Expression, UsageError
from compose.expressions.leaves import Variable
from compose.expressions.notation import short
from compose.expressions.traversal import evaluate, walk

POINTS = 601
#: How far the grid reaches, in widths of the window.
FARTHEST = 1e6


class Samples:
    """A convex function on a grid that is fine within the limits, and reaches far beyond them."""

    def __init__(self, function: Callable[[float], float], low: float, high: float, ends: list[float]) -> None:
        width = high - low
        tail = width * (np.geomspace(1, FARTHEST, 400) - 1)
        # A domain nearly always ends at zero, where a logarithm or a root turns sharply.
        near_zero = width * np.geomspace(1e-9, 1e-2, 120)
        fine = np.linspace(low - width / 2, high + width / 2, 4 * (POINTS - 1) + 1)
        self.u = np.unique(np.concatenate([fine[0] - tail, fine, fine[-1] + tail, near_zero, [0.0], ends]))
        self.function, self.values = function, np.array([function(u) for u in self.u])

    def prox(self, v: Array, step: float) -> tuple[Array, Array]:
        """The minimisers and the minima of f(u) + (u - v)²/(2·step)."""
        costs = self.values + (self.u - v[:, None]) ** 2 / (2 * step)
        return self.u[costs.argmin(axis=1)], costs.min(axis=1)

    def conjugate(self, y: Array) -> Array:
        """Infinite where y·u - f(u) is still growing linearly at an end of the grid."""
        gains = y[:, None] * self.u - self.values
        best = gains.max(axis=1)
        inner = gains[:, 20:-20].max(axis=1)
        return np.where(best - inner > 1e-9 * np.abs(y).max() * np.ptp(self.u), np.inf, best)


def _only_variable(expression: Expression) -> Variable:
    variables = [node for node in walk([expression]) if isinstance(node, Variable)]
    if len(variables) != 1 or variables[0].width != 1 or expression.width != 1:
        raise ShapeError(
            f"Only a real scalar function of one real scalar variable can be plotted, and {short(expression)} is not "
            "one. Build it on t = Variable()."
        )
    if not expression.is_dcp():
        raise DCPError(f"{short(expression)} is not known to be convex or concave, so it may have no prox.")
    return variables[0]


def _checked_window(limits: Any, step: Any) -> tuple[float, float]:
    ends = list(limits) if isinstance(limits, tuple | list | np.ndarray) else []
    if len(ends) != 2 or not all(isinstance(end, Real) and math.isfinite(end) for end in ends) or ends[0] >= ends[1]:
        raise DataError(f"limits must be two finite numbers in rising order, not {limits!r:.60}.")
    if not (isinstance(step, Real) and 0 < float(step) < math.inf):
        raise DataError(f"The step of the prox must be a positive, finite number, not {step!r:.60}.")
    return float(ends[0]), float(ends[1])


def _sampled(expression: Expression, sign: int, low: float, high: float) -> Samples:
    variable = _only_variable(expression)
    bounds = [(variable.lower, -math.inf), (variable.upper, math.inf)]
    least, most = (default if bound is None else bound.item() for bound, default in bounds)

    def function(u: float) -> float:
        if not least <= u <= most:
            return math.inf
        if (value := evaluate(expression, {variable: np.full(variable.shape, u)})) is None:
            raise DataError(f"{short(expression)} has a parameter with no value. Set it first.")
        return sign * value.item() if np.isfinite(value).all() else math.inf

    samples = Samples(function, low, high, [end for end in (least, most) if math.isfinite(end)])
    if np.isinf(samples.values).all():
        raise DataError(f"{short(expression)} is infinite at every point tried. Give limits that meet its domain.")
    return samples


def plot_atom(atom: Any, limits: tuple[float, float] = (-3.0, 3.0), step: float = 1.0) -> Any:
    """Draw a function of one scalar with its Moreau envelope, its prox and its conjugate; return the figure.

    `atom` is a function such as `huber`, or an expression of one scalar variable. A concave one is negated.
    """
    low, high = _checked_window(limits, step)
    expression = atom(Variable(name="u")) if callable(atom) and not isinstance(atom, type) else atom
    if not isinstance(expression, Expression):
        raise UsageError(f"plot_atom needs a function such as huber, an Atom instance or an expression: {atom!r:.60}.")
    sign = 1 if expression.is_convex() else -1
    samples = _sampled(expression, sign, low, high)
    v = np.linspace(low, high, POINTS)
    prox, envelope = samples.prox(v, step)
    values = np.array([samples.function(u) for u in v])

    figure = new_figure(10, 3.2)
    verbatim(figure.suptitle(""), short(expression if sign > 0 else -expression, 90))
    left, middle, right = figure.subplots(1, 3)
    lines = left.plot(v, values) + left.plot(v, envelope, "--")
    legend(left, lines, ["function", f"Moreau envelope, step {step:g}"])
    _frame(left, "function and envelope", "u", values, envelope)
    lines = middle.plot(v, prox) + middle.plot(v, v, ":", color="grey")
    legend(middle, lines, [f"prox, step {step:g}", "identity"])
    _frame(middle, "prox", "v", prox, v)
    conjugate = samples.conjugate(v)
    right.plot(v, conjugate, marker="o" if np.isfinite(conjugate).sum() == 1 else "")
    _frame(right, "conjugate", "y", conjugate)
    _shade_infinite(left, v, values)
    _shade_infinite(right, v, conjugate)
    for axes in figure.axes:
        axes.set_xlim(low, high)
    return figure


def _frame(axes: Any, title: str, label: str, *curves: Array) -> None:
    """Label the axes, and keep a pole from flattening the rest of the picture."""
    axes.set(title=title, xlabel=label)
    axes.grid(alpha=0.3)
    finite = np.concatenate([curve[np.isfinite(curve)] for curve in curves])
    if finite.size and np.ptp(finite) > 5 * (usual := np.quantile(finite, 0.97) - finite.min()) > 1e-6 * np.ptp(finite):
        axes.set_ylim(finite.min() - 0.1 * usual, finite.min() + 2 * usual)


def _shade_infinite(axes: Any, u: Array, values: Array) -> None:
    if (outside := np.isinf(values)).any():
        axes.fill_between(u, 0, 1, outside, color="grey", alpha=0.15, lw=0, transform=axes.get_xaxis_transform())
        axes.set_xlabel(f"{axes.get_xlabel()}  (shaded: +∞)")
