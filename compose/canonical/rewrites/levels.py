"""The largest entries of a vector, as bounds on each entry."""

from dataclasses import replace

import numpy as np

from compose.arrays import Array, compact
from compose.atoms import Max, NormInf, Pinball, SumLargest
from compose.canonical.form import Form, Point, Term
from compose.canonical.rewrites.base import Replacement, Rewritten, regroup
from compose.functions import Box, Sublevel, WeightedSum
from compose.operators import Dense, Select, place

MOST_LEVELS = 16


def bound_each_entry(form: Form) -> Rewritten | None:
    """max(u) ≤ c and ‖u‖∞ ≤ c are boxes, and so is a bound on any function of single entries, such as |u| ≤ c."""
    replacements = []
    for index, term in enumerate(form.terms):
        function = term.function
        if not isinstance(function, Sublevel):
            continue
        if type(function.atom) in (Max, NormInf):
            level = function.spread(function.levels)
            ends = -level if type(function.atom) is NormInf else -np.inf, level
            description = "wrote a bound on the largest entry as a bound on each"
        elif function.width == 1 and (interval := function.atom.sublevel_interval(function.levels)) is not None:
            ends, description = interval, f"wrote a bound on {function.atom.name} as bounds on its argument"
        else:
            continue
        boxed = Term(Box(compact(ends[0] - term.shift), compact(ends[1] - term.shift), function.size), term.operator)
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
    if not (isinstance(function, WeightedSum) and np.all(function.weights > 0)):
        return False
    atom = function.atom
    return atom.k < function.width if isinstance(atom, SumLargest) else type(atom) in (Max, NormInf)


def _with_level(form: Form, index: int) -> Rewritten:
    old, size = form.terms[index], form.size
    assert isinstance(old.function, WeightedSum)
    function, atom, rows, count = old.function, old.function.atom, old.function.size, old.function.rows
    weights, owners = np.full(count, function.weights), np.broadcast_to(function.spread(np.arange(count)), rows)

    def beside_level(sign: float) -> Term:
        levels = Dense(np.full((rows, 1), sign)) if count == 1 else Select(owners, sign, count)
        return replace(old, operator=place([(0, old.operator), (size, levels)], size + count))

    terms = [replace(term, operator=place([(0, term.operator)], size + count)) for term in form.terms]
    if isinstance(atom, SumLargest):
        excess = WeightedSum(Pinball(0.0, 1.0), compact(weights[owners]), rows, 1)
        terms[index], weights = replace(beside_level(-1.0), function=excess), weights * atom.k
    else:
        terms[index] = replace(beside_level(-1.0), function=Box(-np.inf, 0.0, rows))
    if is_two_sided := type(atom) is NormInf:
        terms.append(replace(beside_level(1.0), function=Box(0.0, np.inf, rows)))

    def enter(point: Point) -> Point:
        u, levels = old.argument(point.x), np.full(count, -np.inf)
        np.maximum.at(levels, owners, np.abs(u) if is_two_sided else u)
        return Point(np.append(point.x, levels), (None,) * len(terms))

    def restore(point: Point) -> Point:
        duals: list[Array | None] = list(point.duals)
        if is_two_sided:
            above, below = duals[index], duals.pop()
            duals[index] = None if above is None or below is None else above + below
        return Point(point.x[:size], tuple(duals))

    blocks = (*form.blocks, range(size, size + count))
    lifted = Form(tuple(terms), np.append(form.linear, weights), form.constant, blocks)
    return Rewritten(lifted, (f"gave {atom.name} a level variable, so that it acts entry by entry",), enter, restore)
