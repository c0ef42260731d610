"""Running SymPy within a budget, and evaluating its expressions without overflow."""

import inspect
import math
import sys
import traceback
from collections.abc import Callable
from functools import cached_property, partial
from types import FrameType
from typing import Any, TypeVar

import mpmath
import numpy as np
import sympy
from sympy.codegen.cfunctions import log1p

from compose.arrays import Array

Result = TypeVar("Result")

#: The argument of every formula.
X = sympy.Symbol("u", real=True)
DIGITS = 200


class OverBudget(BaseException):
    """Not an `Exception`, which SymPy would catch."""


def within(calls: int, work: Callable[[], Result]) -> Result:
    """Run `work`, raising `OverBudget` after that many calls. Unlike an alarm, this serves any thread and any load."""
    left = calls

    def count(frame: FrameType, event: str, argument: Any) -> None:
        nonlocal left
        left -= 1
        # An exception would be lost in a generator that is being closed, and would spoil an import.
        if left < 0 and not frame.f_code.co_flags & inspect.CO_GENERATOR:
            stack = (caller.f_code.co_name for caller, _ in traceback.walk_stack(frame))
            if "_find_and_load" not in set(iter(stack.__next__, "within")):
                raise OverBudget
            left = 10_000

    previous = sys.gettrace()
    sys.settrace(count)
    try:
        return work()
    finally:
        sys.settrace(previous)


def attempt(work: Callable[[], Result], calls: int = 500_000) -> Result | None:
    """What SymPy finds quickly, or None. It reports that it is stuck by exceptions of every kind."""
    try:
        return within(calls, work)
    except (OverBudget, Exception):
        return None


def _in_context(context: Any, expression: Any) -> Callable[..., Any]:
    """The expression in mpmath. Arguments far beyond the floats count as infinite, or exp(exp(u)) would never end."""
    vast = context.mpf(2) ** 1100

    def saturating(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *zs: function(*(context.inf * context.sign(z) if abs(z) > vast else z for z in zs))

    names = {name: getattr(context, name) for name in dir(mpmath) if hasattr(context, name)}
    used = {node.func.__name__ for node in expression.atoms(sympy.Function)} | {"exp"}
    names |= {name: saturating(names[name]) for name in used - {"log", "asinh", "acosh"} if name in names}
    names["raised"] = lambda base, exponent: names["exp"](exponent * context.log(base))
    raised = sympy.Function("raised")
    expression = expression.replace(lambda node: node.is_Pow and node.exp.has(X), lambda node: raised(*node.args))
    return sympy.lambdify(X, expression, [names, "mpmath"], cse=True)


def _one_plus(node: Any) -> bool:
    return isinstance(node, sympy.log) and node.args[0].is_Add and sympy.S.One in node.args[0].args


def _error_terms(node: Any) -> Any:
    """A running error bound, in roundings: each operation's own, and those of its operands times its derivatives."""
    if node == X or node.is_Integer:
        return sympy.S.Zero
    size = partial(sympy.Abs, evaluate=False)
    parts = [size(node)]
    for at, operand in enumerate(node.args if node.has(X) else ()):
        if isinstance(operand, sympy.Expr) and (carried := _error_terms(operand)) != 0:
            slope = node.func(*node.args[:at], free := sympy.Dummy(real=True), *node.args[at + 1 :]).diff(free)
            if not slope.has(sympy.Derivative):  # Otherwise it is a fixed order, as of a Bessel function.
                parts.append(size(slope.xreplace({free: operand})) * carried)
    return sympy.Add(*parts)


class Formula:
    """An expression in `X`, and in `others`, that pickles and evaluates."""

    def __init__(self, expression: Any, *others: Any) -> None:
        self.expression, self._symbols = expression, (X, *others)
        self._precise: dict[int, tuple[Any, Callable[..., Any]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.expression, *self._symbols[1:])

    @cached_property
    def _stable(self) -> Any:
        return self.expression.replace(_one_plus, lambda node: log1p(node.args[0] - 1))

    @cached_property
    def _vectorised(self) -> Callable[..., Any]:
        return sympy.lambdify(self._symbols, self._stable, ["scipy", "numpy"], cse=True)

    @cached_property
    def error_terms(self) -> "Formula":
        """What the rounding of its value is relative to."""
        return Formula(_error_terms(self._stable))

    def precisely(self, x: Any, digits: int = DIGITS) -> Any:
        """The value at a float or a SymPy number, in many digits; NaN unless it is real."""
        if digits not in self._precise:
            context = mpmath.mp.clone()  # mpmath's own precision is shared by all threads.
            context.dps = digits
            self._precise[digits] = context, _in_context(context, self.expression)
        context, function = self._precise[digits]
        try:
            value = context.convert(function(context.mpf(x if isinstance(x, float) else sympy.N(x, digits))))
        except (ArithmeticError, ValueError):
            return context.nan
        return context.nan if value.imag else value.real

    def roughly(self, *arguments: Any) -> Array:
        """Values in floating point, which may have overflowed on the way."""
        with np.errstate(all="ignore"):
            return np.real(self._vectorised(*arguments)) + np.zeros(np.shape(arguments[0]))

    def __call__(self, x: Array) -> Array:
        """Values at a flat array. Where a part of the expression overflows, they come from a wider arithmetic."""
        for kind in (np.float64, np.longdouble):
            try:
                with np.errstate(all="raise", under="ignore"):
                    values = self._vectorised(x.astype(kind, copy=False))
            except (FloatingPointError, TypeError):  # SciPy's special functions refuse long doubles.
                continue
            with np.errstate(over="ignore"):
                return np.full(x.shape, np.real(values), dtype=float)
        if x.size > 8:
            return np.concatenate([self(part) for part in np.array_split(x, 8)])
        return np.array([float(self.precisely(entry, 40)) for entry in x.tolist()])

    def limit(self, end: Any, side: int) -> float:
        """The limit at `end` from above (side 1) or below (-1)."""
        distances = [sympy.Integer(10) ** power for power in (30, 60, 90)]
        unit = abs(end) if end.is_finite and end != 0 else 1
        points = [end + side * unit / far if end.is_finite else -side * far for far in distances]
        first, second, third = (self.precisely(point, 2 * DIGITS) for point in points)
        if abs(third) <= 1e-10 * abs(second) < math.inf or max(abs(second), abs(third)) < 1e-300:
            return 0.0
        if abs(third - second) <= 1e-17 * abs(third) or abs(third) > 1e10 * abs(second) >= 1e20 * abs(first):
            return float(third) if abs(third) <= 2 * abs(second) else math.copysign(math.inf, third)
        exact = attempt(lambda: float(sympy.limit(self.expression, X, end, "+" if side > 0 else "-")))
        if exact is not None and not math.isnan(exact):
            return exact
        if abs(third - second) < 0.5 * abs(second - first) or not abs(third) < math.inf:
            return float(third)
        return math.copysign(math.inf, third - second)
