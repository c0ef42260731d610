"""The sizes that the data implies for the variables. No iterate has a part in them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from compose.arrays import Array, Weights
from compose.canonical.form import Form, Term
from compose.certificate.tolerances import LEFTOVER, REACH, ROUNDING, STAND_IN
from compose.functions import Box, Epigraph, Function, Sublevel
from compose.operators import Operator


class Sizes:
    """What a form's data says of its coordinates."""

    def __init__(self, form: Form) -> None:
        self.form, self.has_linear = form, bool(form.linear.any())
        self.selections = [term.operator.selection() for term in form.terms]

    @cached_property
    def by_term(self) -> list[Array]:
        """The lengths of each map's columns."""
        return [np.sqrt(term.operator.column_squares()) for term in self.form.terms]

    @cached_property
    def columns(self) -> Array:
        """Lengths that put coordinates in different units on one footing. A selection has no units of its own."""
        data, plain = np.zeros(self.form.size), np.zeros(self.form.size)
        for select, lengths in zip(self.selections, self.by_term, strict=True):
            total = data if select is None else plain
            total += lengths
        return np.where(data > 0, data, np.where(plain > 0, plain, 1.0))

    @cached_property
    def largest_bounds(self) -> dict[int, float]:
        boxes = {i: t.function for i, t in enumerate(self.form.terms) if isinstance(t.function, Box)}
        ends = {index: np.abs(np.append(box.lower, box.upper)) for index, box in boxes.items()}
        return {index: float(each.max(initial=0.0, where=each < np.inf)) for index, each in ends.items()}

    @cached_property
    def _written(self) -> list[Array]:
        return [_constants(term) for term in self.form.terms]

    @cached_property
    def rounding(self) -> float:
        """That of the largest constant."""
        return ROUNDING * max((float(each.max(initial=0.0)) for each in self._written), default=0.0)

    @cached_property
    def negligible(self) -> list[Weights]:
        """What an earlier solve may leave of a zero: LEFTOVER·min(1, the term's largest constant, |aᵢ|ᵀhigh)."""
        largest = (float(each.max(initial=0.0)) for each in self._written)
        suspect = [min(LEFTOVER, max(self.rounding, LEFTOVER * each)) for each in largest]
        pairs = list(zip(self._written, suspect, strict=True))
        if not any(((each > 0) & (each <= most)).any() for each, most in pairs):
            return [0.0] * len(pairs)
        operators = [term.operator for term in self.form.terms]
        typical = _carried(operators, [(each * (each > most)).sum(axis=0) for each, most in pairs], self.form.size)[1]
        return [
            np.minimum(most, LEFTOVER * each.magnitude(typical)) for each, most in zip(operators, suspect, strict=True)
        ]

    @cached_property
    def _constants(self) -> list[Array]:
        return [each * (each > least) for each, least in zip(self._written, self.negligible, strict=True)]

    @cached_property
    def least_constants(self) -> list[float]:
        return [float(each.min(initial=np.inf, where=each > 0)) for each in self._constants]

    @cached_property
    def implied(self) -> tuple[Array, Array]:
        """A low and a high estimate for each coordinate. Without any constants they are zero and infinite."""
        operators = [term.operator for term in self.form.terms]
        low, high = carried_sizes(operators, [each[0] for each in self._constants], self.columns)
        least, most = _sizes(operators, [each[1] for each in self._constants], self.form.size)
        low = np.where((low > 0) & ((low < least) | (least == 0)), low, least)
        return low, np.where(high > 0, np.maximum(high, most), np.inf)


def _constants(term: Term) -> Array:
    """For each row, the constant that keeps x from zero, and the one that only limits it."""
    function, shift = term.function, term.shift
    if not function.indicator:
        return np.array([np.abs(shift), np.zeros(function.size)])
    if not isinstance(function, Box):
        moves = np.abs(function.nearest(shift) - shift) if shift.any() or not function.homogeneous else shift
        is_outside = function.pool(moves) + 0 * moves > 0
        limiting = np.abs(shift) * (np.abs(shift) < STAND_IN) * ~is_outside + _extent(function)
        return np.array([(np.abs(shift) + moves) * is_outside, limiting])
    forcing = np.abs(function.nearest(shift) - shift)
    sides = np.abs([function.lower - shift, function.upper - shift])
    limiting = np.where(sides < STAND_IN, sides, 0.0).max(axis=0)
    return np.array([np.where(forcing < np.inf, forcing, 0.0), limiting * (forcing == 0)])


def _extent(function: Function) -> Weights:
    """The radius of a ball, and the unit that an exponential or a logarithm brings with it."""
    if not isinstance(function, Sublevel | Epigraph) or function.homogeneous:
        return 0.0
    if not (function.atom.homogeneous or function.atom.quadratic):
        return 1.0
    if isinstance(function, Epigraph):
        return 0.0
    radii = np.abs(function.levels) ** (0.5 if function.atom.quadratic else 1.0)
    return function.spread(radii * (radii < STAND_IN))


def _sizes(operators: Sequence[Operator], constants: Sequence[Array], size: int) -> tuple[Array, Array]:
    """Two means of bᵢ/|aᵢⱼ| over the rows with bᵢ > 0: Σ(|a|/b)/Σ(a/b)², near the least, and Σ|a|b/Σa²."""
    sums = np.zeros((4, size))
    for operator, constant in zip(operators, constants, strict=True):
        if (has := constant > 0).any():
            inverse = has / np.where(has, constant, 1.0)
            sums[:2] += operator.adjoint_magnitude(inverse), operator.column_squares(inverse**2)
            sums[2:] += operator.adjoint_magnitude(constant), operator.column_squares(1.0 * has)
    low, high = np.nan_to_num(sums[::2] / sums[1::2], nan=0.0, posinf=0.0)
    return low, np.maximum(low, high)


def _carried(operators: Sequence[Operator], constants: Sequence[Array], size: int) -> tuple[Array, Array]:
    """Sizes from the rows with constants, carried on through the rows without. Zero where they do not reach."""
    low, high = _sizes(operators, constants, size)
    for _ in range(REACH):
        if low.all() or not low.any():
            break
        # Only the rows that touch a coordinate without a size can give it one.
        unknown = 1.0 * (low == 0)
        carriers = [operator.magnitude(low) * (operator.magnitude(unknown) > 0) for operator in operators]
        least, most = _sizes(operators, carriers, size)
        if not (new := (low == 0) & (least > 0)).any():
            break
        growth = np.median(high[low > 0] / low[low > 0])
        low, high = np.where(new, least, low), np.where(new, np.maximum(growth * least, most), high)
    return low, high


def carried_sizes(operators: Sequence[Operator], constants: Sequence[Array], columns: Array) -> tuple[Array, Array]:
    """A low and a high size for each coordinate, with the median of the others where none is carried to it."""
    low, high = _carried(operators, constants, columns.size)
    if (known := low > 0).all() or not known.any():
        return low, high
    least, most = (np.median((each * columns)[known]) / columns for each in (low, high))
    return np.where(known, low, least), np.where(known, high, most)
