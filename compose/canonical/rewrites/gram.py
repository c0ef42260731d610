"""Tall least squares through its Gram matrix, after which an iteration no longer reads the data."""

from dataclasses import replace

import numpy as np

from compose import budget
from compose.arrays import dot
from compose.atoms import QuadForm, Square
from compose.canonical.form import Form, Point, Term
from compose.canonical.rewrites.base import Rewritten, coordinates, sums
from compose.functions import WeightedSum

#: The Gram matrix of this many columns costs about as much as a hundred iterations without it.
MOST_COLUMNS = 2000
#: Below this cost a product with the data is no dearer than the call that makes it.
LEAST_COST = 1e5


def use_gram_matrix(form: Form) -> Rewritten | None:
    terms, linear, constant, changed = list(form.terms), form.linear, form.constant, set()
    for index, term in enumerate(form.terms):
        function, operator = term.function, term.operator
        if not sums(function, Square) or operator.cost < LEAST_COST or not np.isfinite(operator.entries):
            continue
        support = np.flatnonzero(operator.support())
        if support.size > MOST_COLUMNS or operator.cost < 3 * support.size**2 or not budget.affords(operator.gram_cost):
            continue
        weights = function.weights
        gram = operator.gram(weights) if isinstance(weights, np.ndarray) else weights * operator.gram()
        quadratic = WeightedSum(QuadForm(gram[support][:, support]), 1.0, 1, support.size)
        terms[index] = Term(quadratic, coordinates(support, form.size), None, term.sources)
        linear = linear + 2 * operator.adjoint(weights * term.shift)
        constant += dot(weights * term.shift, term.shift)
        changed.add(index)
    if not changed:
        return None

    def without_duals(point: Point) -> Point:
        return Point(point.x, tuple(None if i in changed else dual for i, dual in enumerate(point.duals)))

    reduced = replace(form, terms=tuple(terms), linear=linear, constant=constant)
    return Rewritten(reduced, ("replaced tall least squares by its Gram matrix",), without_duals, without_duals)
