"""Functions as the piecewise path sees them: sums over rows of max { y·u - softness·y²/2 : low ≤ y ≤ high }.

That one form is an equation, an inequality, an absolute value, a hinge, a square or Huber's loss, with no slacks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import singledispatch

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Weights
from compose.atoms import Norm1
from compose.functions import AffineSet, Box, BoxedHyperplane, Function, Merged, TotalVariation, WeightedSum


@dataclass(frozen=True)
class Piece:
    """Rows (inner u)[chosen] + offset, of a function's argument u."""

    low: Weights = -np.inf
    high: Weights = np.inf
    softness: Weights = 0.0
    offset: Weights = 0.0
    inner: Matrix | None = None
    chosen: Array | None = None
    #: A separable function that stands in place of the maximum, and is taken through its derivatives.
    smooth: Function | None = None


@singledispatch
def is_piecewise(function: Function) -> bool:
    """Whether `pieces` describes the function. Register a class with both to take it off the slower conic path."""
    return function.separable and (function.homogeneous or function.has_hessian)


@singledispatch
def pieces(function: Function) -> Iterator[Piece]:
    if function.homogeneous:
        yield Piece(*function.dual_interval())
    elif function.polyhedral:  # A square that may go on as straight lines.
        bend = np.broadcast_to(function.curvature_bound, function.size)
        yield Piece(*function.dual_interval(), np.divide(1.0, bend, out=np.zeros(function.size), where=bend > 0))
    else:
        yield Piece(smooth=function)


@is_piecewise.register(Box)
@is_piecewise.register(BoxedHyperplane)
@is_piecewise.register(AffineSet)
@is_piecewise.register(TotalVariation)
def _(function: Function) -> bool:
    return True


@is_piecewise.register
def _(function: Merged) -> bool:
    return all(map(is_piecewise, function.parts))


@is_piecewise.register
def _(function: WeightedSum) -> bool:
    return isinstance(function.atom, Norm1) or is_piecewise.dispatch(Function)(function)


@pieces.register
def _(function: WeightedSum) -> Iterator[Piece]:
    if isinstance(function.atom, Norm1):
        slopes = function.subgradient(np.ones(function.size))
        yield Piece(-slopes, slopes)
    else:
        yield from pieces.dispatch(Function)(function)


def _sides(lower: Array, upper: Array, inner: Matrix | None = None) -> Iterator[Piece]:
    fixed = lower == upper
    for mask, bound, low, high in (
        (fixed, lower, -np.inf, np.inf),
        (~fixed & (lower > -np.inf), lower, -np.inf, 0.0),
        (~fixed & (upper < np.inf), upper, 0.0, np.inf),
    ):
        if mask.any():
            yield Piece(low, high, 0.0, -bound[mask], inner, None if mask.all() else np.flatnonzero(mask))


@pieces.register
def _(function: Box) -> Iterator[Piece]:
    return _sides(np.full(function.size, function.lower), np.full(function.size, function.upper))


@pieces.register
def _(function: BoxedHyperplane) -> Iterator[Piece]:
    yield from _sides(np.full(function.size, function.lower), np.full(function.size, function.upper))
    yield from _sides(np.array([function.low]), np.array([function.high]), function.normal[None, :])


@pieces.register
def _(function: AffineSet) -> Iterator[Piece]:
    yield Piece(offset=-function.target, inner=function.matrix)


@pieces.register
def _(function: TotalVariation) -> Iterator[Piece]:
    if function.size > 1:
        jumps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(function.size - 1, function.size), format="csr")
        yield Piece(-function.weights, function.weights, inner=jumps)


@pieces.register
def _(function: Merged) -> Iterator[Piece]:
    for part in function.parts:
        yield from pieces(part)
