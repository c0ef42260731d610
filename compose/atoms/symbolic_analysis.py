"""What can be proven, refuted or solved about a function of one real variable."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import sympy

from compose.arrays import Array
from compose.atoms.symbolic_formula import DIGITS, Formula, OverBudget, X, attempt, within
from compose.atoms.symbolic_pieces import Piece, cut
from compose.errors import DataError, DCPError

_POSITIVE = sympy.Dummy("s", positive=True)
STEP = sympy.Symbol("t", positive=True)


def _sign(expression: Any) -> int:
    """+1 or -1 if the expression provably never has the other sign for positive s, else 0."""
    if expression.is_extended_nonnegative:
        return 1
    if expression.is_extended_nonpositive:
        return -1
    if expression.is_Mul:
        return math.prod(_sign(factor) for factor in expression.args)
    if expression.is_Pow:
        base = _sign(expression.base)
        return base ** int(expression.exp % 2) if expression.exp.is_Integer and base else int(base > 0)
    if expression.is_polynomial(_POSITIVE):
        polynomial = sympy.Poly(expression, _POSITIVE)
        if (polynomial.domain.is_ZZ or polynomial.domain.is_QQ) and polynomial.count_roots(0) == 0:
            return 1 if polynomial.LC() > 0 else -1
    return 0


def _forms(expression: Any) -> Iterator[Any]:
    """The same function of a positive variable, in ways that are ever dearer to find."""
    yield expression
    yield sympy.factor(sympy.together(expression))
    if expression.has(sympy.exp, sympy.cosh, sympy.sinh, sympy.tanh):
        yield sympy.factor(sympy.together(expression.rewrite(sympy.exp).subs(_POSITIVE, sympy.log(1 + _POSITIVE))))
    yield sympy.factor(sympy.simplify(expression))


def proves_nonnegative(expression: Any, low: Any, high: Any) -> bool:
    """For an expression that is continuous on the open interval."""
    if expression.is_nonnegative:
        return True
    if low.is_finite:
        point = (low + high * _POSITIVE) / (1 + _POSITIVE) if high.is_finite else low + _POSITIVE
    elif high.is_finite:
        point = high - _POSITIVE
    else:
        return all(proves_nonnegative(expression, *ends) for ends in ((low, sympy.S.Zero), (sympy.S.Zero, high)))
    return bool(attempt(lambda: any(_sign(form) > 0 for form in _forms(expression.subs(X, point)))))


def _proves_convex(piece: Piece) -> bool:
    """Term by term if that will do, since a common denominator can be far harder to sign than its parts."""
    terms = sympy.Add.make_args(piece.expression)
    if len(terms) > 1 and all(proves_nonnegative(term.diff(X).diff(X), piece.low, piece.high) for term in terms):
        return True
    return proves_nonnegative(piece.derivatives[2].expression, piece.low, piece.high)


def _extremes(piece: Piece, points: Array, side: float) -> list[float]:
    """Where the curvature seems least (side 1) or greatest (-1): the best local extremes, each zoomed in on."""
    curvature = piece.derivatives[2]

    def heights(x: Array) -> Array:
        return np.nan_to_num(side * curvature.roughly(x), nan=np.inf)

    values = np.concatenate([[np.inf], heights(points), [np.inf]])
    dips = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    found = []
    for index in dips[np.argsort(values[dips + 1])[:12]]:
        around = points
        for _ in range(8):
            found.append(float(around[index]))
            around = np.linspace(around[max(index - 1, 0)], around[min(index + 1, around.size - 1)], 65)
            index = heights(around).argmin()
    return found


def _curvature_range(piece: Piece, refusal: str) -> tuple[float, float]:
    """The least and greatest curvature that a search finds. It raises at a point where the function bends down."""
    value, _, curvature = piece.derivatives
    dense, coarse = piece.points(20_000), piece.points(40).tolist()
    for point in sorted(coarse, key=abs):
        if math.isnan(value.precisely(point, 30)) and math.isnan(value.precisely(point)) and abs(point) < 100:
            raise DCPError(
                f"{refusal} {point:.6g} it is not a real number. Give the interval that you mean, as in "
                "Piecewise((f, Abs(u) < 1), (oo, True))."
            )
    bends = list(piece.limits[:, 2])
    # Points of moderate size come first, since they make the clearest evidence.
    for point in sorted({*coarse, *_extremes(piece, dense, 1), *_extremes(piece, dense, -1)}, key=_oddness):
        bend = curvature.precisely(point)
        if bend < 0 and abs(curvature.precisely(point, 2 * DIGITS) - bend) < -1e-9 * bend:  # Else it is rounding.
            raise DCPError(
                f"{refusal} {point:.6g} its second derivative is {float(bend):.3g}. If that point is outside the "
                "domain that you mean, say so: Symbol(name, positive=True), or Piecewise with oo outside."
            )
        bends.append(float(bend))
    _check_slopes(piece, dense, refusal)
    return max(float(np.nanmin(bends)), 0.0), float(np.nanmax(bends))


def _check_slopes(piece: Piece, points: Array, refusal: str) -> None:
    """A slope that falls between two points shows a pole, or a bend too narrow for any point to land in."""
    slope = piece.derivatives[1]
    with np.errstate(all="ignore"):
        falls = np.nan_to_num(np.diff(slope.roughly(points)))
    for index in np.argsort(falls)[:12]:
        left, right = points[index : index + 2].tolist()
        if slope.precisely(left) - slope.precisely(right) > 1e-30 * abs(falls[index]) > 0:
            raise DCPError(f"{refusal} {left:.9g} its slope is greater than at {right:.9g}.")


def _oddness(point: float) -> float:
    return abs(math.log(abs(point))) if point else 0.0


def _check_joint(before: Piece, after: Piece, refusal: str) -> None:
    point = float(before.high)
    if point != float(after.low):
        gap = (point + float(after.low)) / 2
        raise DCPError(f"{refusal} {gap:.6g} it is undefined, between points at which it is finite. Choose one side.")
    (left, slope_in, _), (right, slope_out, _) = before.limits[1], after.limits[0]
    if not (math.isfinite(left) and math.isclose(left, right, rel_tol=1e-12)):
        raise DCPError(
            f"{refusal} {point:.6g} it is not continuous: its limits are {left:.6g} and {right:.6g}. If you mean one "
            "side only, say so: Symbol(name, positive=True), or Piecewise with oo outside."
        )
    if slope_in > slope_out and not math.isclose(slope_in, slope_out, rel_tol=1e-12):
        raise DCPError(f"{refusal} {point:.6g} its slope falls from {slope_in:.6g} to {slope_out:.6g}.")


def _proven_modulus(piece: Piece, least: float) -> float:
    curvature = piece.derivatives[2].expression
    for guess in (least, 0.99 * least) if 0 < least < math.inf else ():
        if proves_nonnegative(curvature - sympy.Rational(f"{guess:.12g}"), piece.low, piece.high):
            return float(f"{guess:.12g}")
    return 0.0


def _inverse(piece: Piece, forward: Any, *others: Any) -> Formula | None:
    """A short formula for the inverse of an increasing function on the piece, checked at a few points."""
    target = sympy.Dummy("y", real=True)
    points = piece.inner + np.arange(-4, 5) / 3
    points = points[(float(piece.low) < points) & (points < float(piece.high))]
    steps = [np.linspace(0.5, 2.0, points.size)] * len(others)
    images = Formula(forward, *others).roughly(points, *steps)

    def solve() -> Formula | None:
        for root in sympy.solve(forward - target, X, check=False, simplify=False, cubics=False, quartics=False):
            formula = Formula(root.xreplace({target: X}), *others)
            if sympy.count_ops(root) <= 40 and np.allclose(formula.roughly(images, *steps), points, 1e-8, 1e-8):
                return formula
        return None

    return attempt(solve, 300_000)


def _conjugate_at_end(piece: Piece, index: int) -> float:
    """The conjugate at the slope which the function tends to at an infinite end: minus the asymptote's intercept."""
    end, (value, slope, _) = (piece.low, piece.high)[index], piece.derivatives
    return Formula(X * slope.expression - value.expression).limit(end, 1 - 2 * index) if end.is_infinite else math.nan


@dataclass(frozen=True)
class Analysis:
    """A convex function as smooth pieces, and what is known of it."""

    expression: Any
    pieces: tuple[Piece, ...]
    proven: bool
    curvatures: tuple[float, float]
    end_conjugates: tuple[float, float]
    #: Closed forms for the prox, and for the point that has a given slope.
    prox: Formula | None
    maximizer: Formula | None

    @property
    def latex(self) -> str:
        """A template with one %s."""
        body = sympy.latex(self.expression).replace("%", "%%")
        return rf"\left(u \mapsto {body}\right)\left(%s\right)"

    @property
    def conjugate(self) -> Any:
        if self.maximizer is None:
            return None
        return X * self.maximizer.expression - self.pieces[0].expression.xreplace({X: self.maximizer.expression})


def _exact(expression: Any) -> Any:
    """Floats as the decimals that they print as, but for exponents that would make polynomials of huge degree."""
    decimals = {number: sympy.Rational(repr(float(number))) for number in expression.atoms(sympy.Float)}
    exponents = {power.exp for power in expression.atoms(sympy.Pow)}
    return expression.xreplace({old: new for old, new in decimals.items() if old not in exponents or new.q <= 20})


def _analyse(given: Any, symbol: Any) -> Analysis:
    expression = _exact(given.xreplace({symbol: X}))
    low = sympy.S.Zero if symbol.is_nonnegative else -sympy.oo
    high = sympy.S.Zero if symbol.is_nonpositive else sympy.oo
    pieces = cut(expression, low, high)
    if not pieces:
        raise DCPError(f"{given} is not real and finite on any interval of {symbol}.")
    refusal = f"{given} is not convex: at {symbol} ="
    ranges = [_curvature_range(piece, refusal) for piece in pieces]
    for before, after in pairwise(pieces):
        _check_joint(before, after, refusal)
    proven = all(piece.exact and _proves_convex(piece) for piece in pieces)
    modulus = min(_proven_modulus(piece, least) for piece, (least, _) in zip(pieces, ranges, strict=True))
    first, slope = pieces[0], pieces[0].derivatives[1].expression
    return Analysis(
        expression,
        tuple(pieces),
        proven,
        (modulus, max(most for _, most in ranges)),
        (_conjugate_at_end(first, 0), _conjugate_at_end(pieces[-1], 1)),
        _inverse(first, X + STEP * slope, STEP) if len(pieces) == 1 else None,
        _inverse(first, slope) if len(pieces) == 1 else None,
    )


def analyse(expression: Any, symbol: Any) -> Analysis:
    """Raises `DCPError` unless the expression is, as far as a proof or a search can tell, convex in the symbol."""
    if not isinstance(symbol, sympy.Symbol) or not isinstance(expression, sympy.Expr):
        raise DataError(
            f"A symbolic atom needs a SymPy expression and its Symbol, but got {type(expression).__name__} and "
            f'{type(symbol).__name__}. For example: u = sympy.Symbol("u", real=True), then sympy.cosh(u) and u.'
        )
    if expression.free_symbols != {symbol}:
        found = ", ".join(sorted(map(str, expression.free_symbols))) or "none"
        raise DataError(
            f"{expression} must have {symbol} as its only symbol, but has {found}. Substitute numbers for the others; "
            "symbols of one name differ if their assumptions do."
        )
    try:
        return within(20_000_000, lambda: _analyse(expression, symbol))
    except OverBudget:
        raise DCPError(f"{expression} is too large to analyse. Split it into a sum, or subclass Atom.") from None
    except (NameError, NotImplementedError, TypeError) as error:
        raise DCPError(f"{expression} cannot be evaluated ({error}). Write it with elementary functions.") from error
