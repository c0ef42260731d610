"""Diagonal scaling, by powers of two so that zeros and bounds come back exactly."""

from dataclasses import replace

import numpy as np

from compose.arrays import Array, Weights, compact
from compose.atoms import Abs
from compose.canonical.form import Form, Point, Term
from compose.canonical.rewrites.base import Rewritten, nearest_powers_of_two, sums
from compose.functions import Box, Function, WeightedSum
from compose.operators import chain, diagonal


def column_curvature(term: Term) -> Array:
    """The diagonal of a smooth term's Hessian: its bound where there is one, else its value at the origin."""
    function = term.function
    bound = np.inf if function.quadratic else function.curvature_bound
    if not np.isfinite(bound).all() and function.has_hessian:
        bound = function.curvature(term.shift)
    weights = np.broadcast_to(bound, function.size)
    uniform = compact(np.where(np.isfinite(weights), weights, 1.0))
    if isinstance(uniform, np.ndarray):
        return term.operator.column_squares(uniform)
    return uniform * term.operator.column_squares()


def _relative(squares: Array) -> Array:
    positive = squares[squares > 0]
    return squares / np.median(positive) if positive.size else squares


def scale_columns(form: Form) -> Rewritten | None:
    """Give every coordinate about the same curvature; where nothing is smooth, the same weight in the maps."""
    squares = _relative(sum((column_curvature(form.terms[i]) for i in form.indices("smooth")), np.zeros(form.size)))
    if not squares.all():
        reach = sum((form.terms[i].operator.column_squares() for i in form.indices("composed")), np.zeros(form.size))
        squares = np.where(squares > 0, squares, _relative(reach))
    for term in (form.terms[i] for i in form.indices("prox")):
        if term.selection and not term.function.separable:
            squares[term.selection.key] = term.function.pool(squares[term.selection.key])
    factors = nearest_powers_of_two(np.where(squares > 0, squares, 1.0) ** -0.5)
    if not (count := np.count_nonzero(factors != 1)):
        return None
    scaling = diagonal(factors)
    terms = tuple(
        replace(term, operator=chain(term.operator, scaling)) if (factors[term.operator.support()] != 1).any() else term
        for term in form.terms
    )
    return Rewritten(
        Form(terms, form.linear * factors, form.constant, form.blocks),
        (f"rescaled {count} of {form.size} coordinates, by factors from {factors.min():.3g} to {factors.max():.3g}",),
        lambda point: Point(point.x / factors, point.duals),
        lambda point: Point(point.x * factors, point.duals),
    )


def _stretched(function: Function, factors: Weights) -> Function | None:
    """g with g(factors · u) = function(u), for the functions that keep their kind."""
    if isinstance(function, Box):
        return Box(function.lower * factors, function.upper * factors, function.size)
    if sums(function, Abs):
        return WeightedSum(Abs(), function.weights / factors, function.size, 1)
    return None


def scale_rows(form: Form) -> Rewritten | None:
    """Bring the rows of composed bounds and absolute values to about unit length."""
    terms, scales = list(form.terms), {}
    for index in form.indices("composed"):
        term = terms[index]
        if _stretched(term.function, 1.0) is None:
            continue
        squares = term.operator.row_squares()
        factors = nearest_powers_of_two(np.where(squares > 0, squares, 1.0) ** -0.5)
        if (factors != 1).any() and (function := _stretched(term.function, compact(factors))):
            offset = None if term.offset is None else factors * term.offset
            terms[index] = Term(function, chain(diagonal(factors), term.operator), offset, term.sources)
            scales[index] = factors
    if not scales:
        return None

    def carried(point: Point, power: int) -> Point:
        duals = (y * scales[i] ** power if y is not None and i in scales else y for i, y in enumerate(point.duals))
        return Point(point.x, tuple(duals))

    return Rewritten(
        replace(form, terms=tuple(terms)),
        ("equilibrated the rows of the composed maps",),
        lambda point: carried(point, -1),
        lambda point: carried(point, 1),
    )
