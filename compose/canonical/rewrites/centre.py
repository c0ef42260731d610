"""Columns are centred into the intercept: a change of the unpenalised coordinates that no penalty notices."""

from dataclasses import replace

import numpy as np

from compose.canonical.form import Form, Point
from compose.canonical.rewrites.base import Rewritten
from compose.operators.centred import Centred
from compose.operators.reuse import reusable

MOST_PIVOTS = 16
#: Centring must take at least this share off the columns' squared lengths, on average.
LEAST_GAIN = 0.05

_centred = reusable(Centred)


def centre_columns(form: Form) -> Rewritten | None:
    smooth = form.indices("smooth")
    if not smooth:
        return None
    index = max(smooth, key=lambda i: form.terms[i].operator.cost)
    operator = form.terms[index].operator
    alone = operator.support().copy()
    used = int(np.count_nonzero(alone))
    for other, term in enumerate(form.terms):
        if other != index:
            alone &= ~term.operator.support()
    pivots = np.flatnonzero(alone)
    if not 0 < pivots.size <= min(MOST_PIVOTS, used - 1) or operator.selection() is not None:
        return None
    squares = operator.column_squares()
    if not squares[pivots].all():
        return None
    centred = _centred(operator, pivots)
    if (centred.removed[squares > 0] / squares[squares > 0]).mean() < LEAST_GAIN:
        return None
    terms = (*form.terms[:index], replace(form.terms[index], operator=centred), *form.terms[index + 1 :])
    return Rewritten(
        Form(terms, centred.pulled_back(form.linear), form.constant, form.blocks),
        ("centred the columns into the " + ("intercept" if pivots.size == 1 else "unpenalised coordinates"),),
        lambda point: Point(centred.shifted(point.x, 1.0), point.duals),
        lambda point: Point(centred.shifted(point.x), point.duals),
    )
