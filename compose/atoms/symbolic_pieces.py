"""Cutting a SymPy expression at its kinks and at the edges of its domain, into pieces that are smooth."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import sympy
from sympy.core.relational import Relational

from compose.arrays import Array
from compose.atoms.symbolic_formula import DIGITS, Formula, X, attempt
from compose.errors import DCPError

_MOST_CUTS = 64
_SWITCHES = (sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Max, sympy.Min, sympy.Piecewise)
#: The arguments at which a function stops being real or finite.
_EDGES = {sympy.log: (0,), sympy.loggamma: (0,), sympy.gamma: (0,), sympy.acosh: (1,)} | dict.fromkeys(
    (sympy.asin, sympy.acos, sympy.atanh), (-1, 1)
)
_POLES = {sympy.tan: sympy.cos, sympy.sec: sympy.cos, sympy.cot: sympy.sin, sympy.csc: sympy.sin}


def search_points(expression: Any, low: Any, high: Any, density: int) -> Array:
    """Sorted points inside an interval: at every scale around zero, the ends, and where a linear part vanishes."""
    first, last = float(low), float(high)
    centres = {0.0} | {end for end in (first, last) if math.isfinite(end)}
    for node in expression.atoms(sympy.Add):
        slope = node.diff(X)
        if slope.is_number and slope != 0 and (offset := node.subs(X, 0)).is_real:
            centres.add(float(-offset / slope))
    offsets = np.concatenate([[0.0], np.geomspace(1e-12, 1e12, 2 * density), np.linspace(0.0, 20.0, density)])
    points = [centre + side * offsets for centre in centres for side in (-1, 1)]
    if math.isfinite(last - first):
        points.append(np.linspace(first, last, 2 * density + 1))
    points.append(np.array([float(_inside(low, high))]))
    found = np.unique(np.concatenate(points))
    return found[(first < found) & (found < last)]


def _inside(low: Any, high: Any) -> Any:
    if low.is_finite:
        return (low + high) / 2 if high.is_finite else low + 1 + abs(low)
    return high - 1 - abs(high) if high.is_finite else sympy.S.Zero


@dataclass(frozen=True)
class Piece:
    """An open interval on which a function is one smooth expression. Unless `exact`, it was found by a search."""

    expression: Any
    low: Any
    high: Any
    exact: bool

    @cached_property
    def derivatives(self) -> tuple[Formula, Formula, Formula]:
        """The value, slope and curvature."""
        slope = self.expression.diff(X)
        if slope.has(sympy.Derivative, sympy.Subs, sympy.Integral):
            raise DCPError(f"SymPy cannot differentiate {self.expression}. Write it with elementary functions.")
        return Formula(self.expression), Formula(slope), Formula(slope.diff(X))

    @cached_property
    def limits(self) -> Array:
        """The three derivatives at the lower end, and at the upper."""
        ends = ((self.low, 1), (self.high, -1))
        return np.array([[formula.limit(end, side) for formula in self.derivatives] for end, side in ends])

    @property
    def inner(self) -> float:
        return float(_inside(self.low, self.high))

    def points(self, density: int) -> Array:
        return search_points(self.expression, self.low, self.high, density)


def _guards(node: Any) -> list[Any]:
    """Expressions between whose zeros the node is smooth."""
    if isinstance(node, sympy.Piecewise):
        return [test.lhs - test.rhs for _, condition in node.args for test in condition.atoms(Relational)]
    if isinstance(node, sympy.Max | sympy.Min):
        return [first - second for first, second in combinations(node.args, 2)]
    if isinstance(node, _SWITCHES):
        return [node.args[0]]
    if node.is_Pow and not (node.exp.is_Integer and node.exp >= 0):
        return [node.base]
    if node.func in _POLES:
        return [_POLES[node.func](node.args[0])]
    return [node.args[0] - edge for edge in _EDGES.get(node.func, ())]


def _next_node(node: Any, smooth: frozenset[Any]) -> Any:
    """An innermost node that may not be smooth. Conditions come before the branches that they choose among."""
    if not node.has(X):
        return None
    for child in [condition for _, condition in node.args] if isinstance(node, sympy.Piecewise) else node.args:
        if (found := _next_node(child, smooth)) is not None:
            return found
    return node if node not in smooth and _guards(node) else None


def _branch(node: Any, point: Any) -> Any:
    """What a switch equals around a point."""
    if isinstance(node, sympy.Piecewise):
        return next((value for value, condition in node.args if condition.subs(X, point)), sympy.nan)
    if isinstance(node, sympy.Max | sympy.Min):
        return (max if isinstance(node, sympy.Max) else min)(node.args, key=lambda part: part.subs(X, point).evalf(50))
    sign = sympy.sign(node.args[0].subs(X, point).evalf(50))
    return sign * node.args[0] if isinstance(node, sympy.Abs) else node.func(sign)


def _exact_zeros(guard: Any, low: Any, high: Any) -> list[Any] | None:
    zeros = sympy.solveset(guard, X, sympy.Interval.open(low, high))
    if zeros is sympy.S.EmptySet:
        return []
    if not isinstance(zeros, sympy.FiniteSet):
        return None
    return [zero for zero in zeros if low < zero < high]


def _searched_zeros(guard: Any, low: Any, high: Any) -> list[Any]:
    formula, points = Formula(guard), search_points(guard, low, high, 500)
    signs = np.sign(formula.roughly(points))
    points, signs = points[np.abs(signs) == 1], signs[np.abs(signs) == 1]
    changes = np.flatnonzero(signs[1:] != signs[:-1])
    zeros = []
    for index in changes[: _MOST_CUTS + 1]:
        left, right = (sympy.Float(point, DIGITS) for point in points[index : index + 2])
        for _ in range(400 if changes.size <= _MOST_CUTS else 1):
            middle = (left + right) / 2
            left, right = (middle, right) if formula.precisely(middle) * int(signs[index]) > 0 else (left, middle)
        zeros.append(sympy.S.Zero if abs(left) < 1e-100 else left)
    return zeros


def _zeros(guard: Any, low: Any, high: Any) -> tuple[list[Any], bool]:
    """The zeros strictly inside an interval, and whether they are known to be all."""
    if not guard.has(X) or guard.is_nonzero:
        return [], True
    zeros = attempt(lambda: _exact_zeros(guard, low, high))
    return (_searched_zeros(guard, low, high), False) if zeros is None else (zeros, True)


def cut(expression: Any, low: Any, high: Any, exact: bool = True, smooth: frozenset[Any] = frozenset()) -> list[Piece]:
    """The pieces, in order, on which the expression is real and finite."""
    node = _next_node(expression, smooth)
    if node is None:
        finite = not expression.has(sympy.oo, -sympy.oo, sympy.zoo, sympy.nan, sympy.I)
        return [Piece(expression, low, high, exact)] if finite else []
    found = [_zeros(guard, low, high) for guard in _guards(node)]
    cuts = {float(zero): zero for zeros, _ in found for zero in zeros if float(low) < float(zero) < float(high)}
    if len(cuts) > _MOST_CUTS:
        raise DCPError(
            f"{node} has kinks or edges at more than {_MOST_CUTS} points, such as {min(cuts, key=abs):.6g}. "
            "Give the interval that you mean, as in Piecewise((f, Abs(u) < 1), (oo, True))."
        )
    exact = exact and all(complete for _, complete in found)
    pieces = []
    for start, stop in pairwise([low, *(cuts[key] for key in sorted(cuts)), high]):
        point = _inside(start, stop)
        if isinstance(node, _SWITCHES):
            pieces += cut(expression.xreplace({node: _branch(node, point)}), start, stop, exact, smooth)
        elif abs(Formula(node).precisely(point)) < math.inf:
            pieces += cut(expression, start, stop, exact, smooth | {node})
    return pieces
