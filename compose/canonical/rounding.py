"""Rows, columns and costs that are only rounding, and would clash, bind or make a ray if they were read exactly."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compose import budget
from compose.arrays import Array
from compose.canonical.affine import distribute
from compose.canonical.form import Form, Term
from compose.canonical.rewrites.base import LEFT_OF_ZERO
from compose.canonical.rewrites.recentre import STAND_IN
from compose.expressions import Expression, walk
from compose.functions import Box
from compose.operators import Operator, chain, diagonal


def without_rounding_rows(form: Form, constraints: dict[int, bool]) -> Form:
    """`constraints` has the terms that are the user's constraints, and whether each is complex."""
    terms = (_opened(term, constraints[i]) if i in constraints else term for i, term in enumerate(form.terms))
    return replace(form, terms=tuple(terms))


def _opened(term: Term, is_complex: bool) -> Term:
    """A linear constraint with such rows set free.

    They are rows without variables whose constant is rounding beside the constraint's others, or beside 1; and the
    real or imaginary part of an equation that is rounding beside the other part.
    """
    budget.check()
    if not isinstance(box := term.function, Box):
        return term
    constants = np.abs(np.broadcast_to(box.upper, box.size))
    is_faint = constants <= LEFT_OF_ZERO * constants.max(initial=1.0, where=constants < STAND_IN)
    if not (is_complex or (is_faint & (constants > 0)).any()):
        return term
    lengths = np.sqrt(term.operator.row_squares())
    free = is_faint & (lengths == 0) & (constants > 0)
    if is_complex:
        is_empty = lengths <= LEFT_OF_ZERO * _partners(lengths)
        scale = np.where(_partners(constants) > 0, _partners(constants), _partners(lengths))
        free |= is_empty & (constants <= LEFT_OF_ZERO * scale) & (lengths + constants > 0)
    opened = Box(np.where(free, -np.inf, box.lower), np.where(free, np.inf, box.upper), box.size)
    return replace(term, function=opened) if free.any() else term


def without_rounding_columns(operator: Operator, is_complex: Array) -> Operator:
    """The map without the real or imaginary part of a variable that it reads only as rounding beside the other part.

    The imaginary part of h̄ᵢhᵢ is such a coefficient. `is_complex` marks the coordinates of complex variables.
    """
    is_faint = faint_parts(np.sqrt(operator.column_squares()), is_complex)
    return chain(operator, diagonal(1.0 - is_faint)) if is_faint.any() else operator


def faint_parts(sizes: Array, is_complex: Array) -> Array:
    found, own = np.zeros(sizes.size, dtype=bool), sizes[is_complex]
    found[is_complex] = (own > 0) & (own <= LEFT_OF_ZERO * _partners(own))
    return found


def _partners(values: Array) -> Array:
    """Real and imaginary parts alternate."""
    return values.reshape(-1, 2)[:, ::-1].ravel()


def drop_cancelled_costs(totals: dict[Expression, Array], summands: Sequence[tuple[Expression, float]]) -> None:
    """Zero the costs that are only what rounding left of a sum or a product that cancels. They would make a ray."""
    sizes = np.abs(np.concatenate([np.zeros(0), *(total for total in totals.values() if total.any())]))
    if not ((sizes > 0) & (sizes <= LEFT_OF_ZERO * sizes.max(initial=1.0))).any():
        return
    terms_of = {variable: np.zeros(total.size) for variable, total in totals.items()}
    for summand, _ in summands:
        below = walk([summand], lambda node: () if node in totals else node.args)
        own = {node: np.zeros(node.width) for node in below if node in totals}
        distribute(summand, 1.0, own, in_magnitude=True)
        for variable, cost in own.items():
            terms_of[variable] += cost
    for variable, total in totals.items():
        total[np.abs(total) <= LEFT_OF_ZERO * terms_of[variable]] = 0.0
