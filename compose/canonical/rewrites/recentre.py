"""Changes of coordinates that take away what doubles handle badly: a far origin, far bounds, near-collinear columns."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from compose import budget
from compose.arrays import Array, Weights
from compose.canonical.form import Form, Point, Term
from compose.canonical.rewrites.base import Rewritten
from compose.functions import Box
from compose.operators import as_operator, vstack
from compose.operators.accurate import accurate_dot, accurate_product, can_be_accurate
from compose.operators.matrices import to_dense

#: People write 1e9 or more for "no bound". Half of that allows for a point that is not at the origin.
STAND_IN = 5e8
#: A bound this many times as far as any that the origin violates is unlikely to be reached.
FAR_BEYOND = 1e2
#: Beyond this condition number, normal equations keep fewer than four digits.
ILL_CONDITIONED = 1e6
#: A singular value this far below the largest is the rounding of dependent columns (about 45 ulps).
RANK_CUT = 1e-14
EQUILIBRATIONS = 4
#: Along a direction with a singular value below this share of the largest, the new column needs an accurate product.
WEAK_DIRECTION = 1e-3


def move_origin(form: Form, origin: Array) -> Rewritten:
    """The form in x - origin. Its offsets and bounds are right to their own last digit, however much cancels."""
    moved, _, slopes = seen_from(form, origin)
    return Rewritten(
        moved,
        ("moved the origin",),
        lambda point: Point(point.x - origin, tilted(point.duals, slopes, -1.0)),
        lambda point: Point(point.x + origin, tilted(point.duals, slopes)),
    )


def seen_from(form: Form, origin: Array) -> tuple[Form, Fraction, dict[int, Array]]:
    """The moved form, exactly what its constant has gained, and the slopes that went from terms to its linear part.

    A quadratic form may ignore a large offset, so it is written as its tangent there plus the same form of the step.
    """
    terms, linear, level, slopes = [], form.linear, accurate_dot(form.linear, origin), {}
    for index, term in enumerate(form.terms):
        moved, lost = _moved(term, origin)
        if tangent := moved.function.tangent(moved.shift):
            value, slopes[index] = tangent
            level += value + Fraction(float(slopes[index] @ lost))
            moved, linear = replace(moved, offset=lost), linear + term.operator.adjoint(slopes[index])
        terms.append(moved)
    return Form(tuple(terms), linear, float(level + Fraction(form.constant)), form.blocks), level, slopes


def tilted(duals: Sequence[Array | None], slopes: dict[int, Array], sign: float = 1.0) -> tuple[Array | None, ...]:
    """The duals of a form from those of `seen_from`'s, or with a sign of -1 the other way."""
    return tuple(y + sign * slopes[i] if i in slopes and y is not None else y for i, y in enumerate(duals))


def _moved(term: Term, origin: Array) -> tuple[Term, Array]:
    """The term, and what its offset has lost to rounding."""
    if can_be_accurate(term.operator):
        leading, rest = accurate_product(term.operator.triplets(), origin, term.shift)
    else:
        leading, rest = term.argument(origin), np.zeros(term.function.size)
    if isinstance(box := term.function, Box):
        moved = Box(box.lower - leading - rest, box.upper - leading - rest, box.size)
        return replace(term, function=moved, offset=None), np.zeros(box.size)
    offset = leading + rest
    return replace(term, offset=offset), (leading - offset) + rest


def without_far_bounds(term: Term, u: Array, least: Weights = STAND_IN) -> Term:
    """The term without those of its bounds that are stand-ins, seen from the argument u.

    A lower bound on the minimum without them holds with them too.
    """
    if not isinstance(box := term.function, Box):
        return term

    def is_far(slack: Array, bound: Weights) -> Array:
        # A large bound that is nearly reached is data.
        return (slack >= least) & (slack < np.inf) & (slack >= 1e-3 * np.abs(bound))

    below, above = is_far(u - box.lower, box.lower), is_far(box.upper - u, box.upper)
    if not (below.any() or above.any()):
        return term
    kept = Box(np.where(below, -np.inf, box.lower), np.where(above, np.inf, box.upper), box.size)
    return replace(term, function=kept)


def drop_far_bounds(form: Form) -> Rewritten | None:
    """A relaxation: its solution is the form's only if it meets the dropped bounds, which the certificate checks."""
    terms = tuple(without_far_bounds(term, term.shift) for term in form.terms)
    if any(new is not old for new, old in zip(terms, form.terms, strict=True)):
        lengths = [np.sqrt(term.operator.row_squares()) for term in form.terms]
        # Where the other data is as large, these bounds are data too.
        needs = (np.abs(t.function.nearest(t.shift) - t.shift if t.function.indicator else t.shift) for t in form.terms)
        distance = max(float((b[a > 0] / a[a > 0]).max(initial=0.0)) for a, b in zip(lengths, needs, strict=True))
        least = [np.maximum(STAND_IN, FAR_BEYOND * distance * each) for each in lengths]
        terms = tuple(without_far_bounds(t, t.shift, each) for t, each in zip(form.terms, least, strict=True))
    if all(new is old for new, old in zip(terms, form.terms, strict=True)):
        return None
    return Rewritten(replace(form, terms=terms), ("left out the far bounds",))


def orthogonalise(form: Form, most_work: float) -> Rewritten | None:
    """Coordinates in which the data's columns are orthonormal, if they are nearly collinear and QR is affordable."""
    data = [term.operator for term in form.terms if term.operator.selection() is None]
    entries = sum(term.function.size for term in form.terms) * form.size
    work = entries * (form.size + 100.0)
    if not data or work > most_work or not budget.affords(work, 50.0 * entries):
        return None
    if not all(can_be_accurate(term.operator) for term in form.terms):
        return None
    stacked = to_dense(vstack(data).matrix())
    for _ in range(EQUILIBRATIONS):  # Rows in different units are not what makes columns collinear.
        stacked = stacked / _lengths(stacked / _lengths(stacked, 0), 1)[:, None]
    lengths = _lengths(stacked, 0)
    _, found, basis = np.linalg.svd(np.linalg.qr(stacked / lengths, mode="r"))
    values = np.append(found, np.zeros(form.size - found.size))
    is_null = values <= RANK_CUT * values[0]
    if is_null.all() or values[0] < ILL_CONDITIONED * values[~is_null].min():
        return None
    cancels = np.flatnonzero(values < WEAK_DIRECTION * values[0])
    values[is_null] = values[0]
    forward, back = basis.T / values / lengths[:, None], values[:, None] * basis * lengths

    def mapped(term: Term) -> Term:
        triplets, zeros = term.operator.triplets(), np.zeros(term.function.size)
        matrix = np.array(term.operator.apply_many(forward))
        for column in cancels:
            matrix[:, column] = np.add(*accurate_product(triplets, forward[:, column], zeros))
        if term.operator.selection() is None:
            matrix[:, is_null] = 0.0
        return replace(term, operator=as_operator(matrix))

    linear = np.array([float(accurate_dot(form.linear, column)) for column in forward.T])
    return Rewritten(
        Form(tuple(map(mapped, form.terms)), linear, form.constant, (range(form.size),)),
        ("orthogonalised the columns",),
        lambda point: Point(back @ point.x, point.duals),
        lambda point: Point(forward @ point.x, point.duals),
    )


def _lengths(matrix: Array, axis: int) -> Array:
    lengths = np.linalg.norm(matrix, axis=axis)
    return np.where(lengths > 0, lengths, 1.0)
