"""A loss over distributed rows shows the shape of its data, so that centring and scaling need not read the rows."""

from dataclasses import replace

import numpy as np

from compose.arrays import Array, Matrix
from compose.canonical.form import Form, Point, Term
from compose.canonical.rewrites.base import Rewritten
from compose.functions.distributed import DistributedLoss
from compose.operators import Operator, chain


class Sketch(Operator):
    """A small map that stands for the data. Its columns are as long, and have the same products with the intercept."""

    takes_blocks = True

    def __init__(self, core: Operator, cost: float) -> None:
        self.core, self.shape, self.entries, self.cost = core, core.shape, core.entries, cost

    def apply(self, x: Array) -> Array:
        return self.core.apply_many(x)

    def adjoint(self, y: Array) -> Array:
        return self.core.adjoint_many(y)

    def describe(self) -> str:
        return "distributed rows"

    def matrix(self) -> Matrix:
        return self.core.matrix()

    def support(self) -> Array:
        return self.core.support()

    def selection(self) -> None:
        """Even where it is diagonal, it carries the units of data."""


def _pivot(form: Form, term: Term, loss: DistributedLoss) -> int:
    """The likeliest intercept: of the coefficients that no other term touches, a lone one or else the last."""
    alone = np.ones(form.size)
    for other in form.terms:
        if other is not term:
            alone[other.operator.support()] = 0.0
    model = loss.rows.model
    free = term.operator.magnitude(alone).reshape(model.shape).any(axis=1)
    lone = np.repeat(np.equal(model.widths, 1), model.widths)
    return int(np.lexsort((lone, free))[-1])


def standardise_distributed(form: Form) -> Rewritten | None:
    terms, changed = list(form.terms), set()
    for index, term in enumerate(form.terms):
        if isinstance(term.function, DistributedLoss):
            loss = term.function.standardised(_pivot(form, term, term.function))
            frame = loss.frame.operator()
            offset = None if term.offset is None else frame.apply(term.offset)
            terms[index] = Term(loss, Sketch(chain(frame, term.operator), loss.prox_cost), offset, term.sources)
            changed.add(index)
    if not changed:
        return None

    def without_duals(point: Point) -> Point:
        return Point(point.x, tuple(None if i in changed else dual for i, dual in enumerate(point.duals)))

    description = "took the lengths and means of the distributed columns in one pass"
    return Rewritten(replace(form, terms=tuple(terms)), (description,), without_duals, without_duals)
