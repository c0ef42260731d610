"""The largest entries of a vector, as bounds on each entry."""

from dataclasses import replace

import numpy as np

from compose.arrays import Array, compact
from compose.atoms import Max, NormInf, Pinball, SumLargest
from compose.canonical.form import Form, Point, Term
from compose.canonical.rewrites.base import Replacement, Rewritten, regroup
from compose.functions import Box, Sublevel, WeightedSum
from compose.operators import Dense, place

MOST_LEVELS = 16


def bound_each_entry(form: Form) -> Rewritten | None:
    """max(u) ≤ c and ‖u‖∞ ≤ c are boxes."""
    replacements = []
    for index, term in enumerate(form.terms):
        function = term.function
        if isinstance(function, Sublevel) and type(function.atom) in (Max, NormInf):
            level = function.spread(function.levels)
            lower = compact(-level - term.shift) if type(function.atom) is NormInf else -np.inf
            boxed = Term(Box(lower, compact(level - term.shift), function.size), term.operator)
            description = "wrote a bound on the largest entry as a bound on each"
            replacements.append(Replacement([index], [boxed], lambda _, y: y, description))
    return regroup(form, replacements)


def introduce_levels(form: Form) -> Rewritten | None:
    """A maximum becomes a level above all the entries, which leaves only terms that act entry by entry."""
    current = Rewritten(form)
    found = [index for index, term in enumerate(form.terms) if _has_level(term)]
    for index in found if len(found) <= MOST_LEVELS else ():
        current = current.then(lambda each, index=index: _with_level(each, index))  # type: ignore[misc]
    return current if current.descriptions else None


def _has_level(term: Term) -> bool:
    function = term.function
    if not (isinstance(function, WeightedSum) and function.rows == 1 and function.weights > 0):
        return False
    atom = function.atom
    return atom.k < function.size if isinstance(atom, SumLargest) else type(atom) in (Max, NormInf)


def _with_level(form: Form, index: int) -> Rewritten:
    old, size = form.terms[index], form.size
    assert isinstance(old.function, WeightedSum)
    atom, weight, rows = old.function.atom, float(old.function.weights), old.function.size

    def beside_level(sign: float) -> Term:
        return replace(old, operator=place([(0, old.operator), (size, Dense(np.full((rows, 1), sign)))], size + 1))

    terms = [replace(term, operator=place([(0, term.operator)], size + 1)) for term in form.terms]
    if isinstance(atom, SumLargest):
        terms[index] = replace(beside_level(-1.0), function=WeightedSum(Pinball(0.0, 1.0), weight, rows, 1))
        weight *= atom.k
    else:
        terms[index] = replace(beside_level(-1.0), function=Box(-np.inf, 0.0, rows))
    if is_two_sided := type(atom) is NormInf:
        terms.append(replace(beside_level(1.0), function=Box(0.0, np.inf, rows)))

    def enter(point: Point) -> Point:
        u = old.argument(point.x)
        return Point(np.append(point.x, (np.abs(u) if is_two_sided else u).max()), (None,) * len(terms))

    def restore(point: Point) -> Point:
        duals: list[Array | None] = list(point.duals)
        if is_two_sided:
            above, below = duals[index], duals.pop()
            duals[index] = None if above is None or below is None else above + below
        return Point(point.x[:-1], tuple(duals))

    lifted = Form(tuple(terms), np.append(form.linear, weight), form.constant, (*form.blocks, range(size, size + 1)))
    return Rewritten(lifted, (f"gave {atom.name} a level variable, so that it acts entry by entry",), enter, restore)
