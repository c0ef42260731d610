"""Nonsmooth terms on the same coordinates become one, where the prox of the sum is one prox after the other."""

import numpy as np

from compose.arrays import Array, compact
from compose.canonical.form import Form, Term
from compose.canonical.rewrites.base import Replacement, Rewritten, regroup
from compose.functions import Box, Function, WeightedSum, merge
from compose.operators import Select

MOST_COMPARED = 32


def merge_proxes(form: Form) -> Rewritten | None:
    plain = {
        index: term.selection
        for index, term in enumerate(form.terms)
        if not term.function.smooth and term.offset is None and term.selection and np.all(term.selection.weights == 1)
    }
    if not 2 <= len(plain) <= MOST_COMPARED:
        return None
    # A separable function can be spread over the coordinates of another, so the others lead.
    waiting = sorted(plain, key=lambda i: (form.terms[i].function.separable, -form.terms[i].function.size))
    replacements = []
    while waiting:
        leader = waiting.pop(0)
        if found := _merged(form, leader, plain[leader], {index: plain[index] for index in waiting}):
            replacements.append(found)
            waiting = [index for index in waiting if index not in found.old]
    return regroup(form, replacements)


def _spread(function: Function, positions: Array, size: int) -> Function | None:
    """The function of u[positions] as a function of u."""

    def filled(values: Array | float, blank: float) -> Array | float:
        whole = np.full(size, blank)
        whole[positions] = values
        return compact(whole)

    if np.array_equal(positions, np.arange(size)):
        return function
    if isinstance(function, Box):
        return Box(filled(function.lower, -np.inf), filled(function.upper, np.inf), size)
    if isinstance(function, WeightedSum) and function.separable and function.full_domain:
        return WeightedSum(function.atom, filled(function.weights, 0.0), size, 1)
    return None


def _merged(form: Form, leader: int, select: Select, others: dict[int, Select]) -> Replacement | None:
    size = select.shape[0]
    places = np.full(form.size, -1)
    places[select.key] = np.arange(size)
    members: dict[int, tuple[Function, Array | slice]] = {leader: (form.terms[leader].function, slice(None))}
    total = None
    for index, other in others.items():
        positions = places[other.key]
        if positions.min() < 0 or (function := _spread(form.terms[index].function, positions, size)) is None:
            continue
        if (both := merge(total or members[leader][0], function)) is not None:
            total, members[index] = both, (function, positions)
    if total is None:
        return None

    def split(x: Array, duals: list[Array]) -> list[Array]:
        shares = dict(zip(map(id, total.parts), total.split_dual(select.apply(x), duals[0]), strict=True))
        return [shares[id(function)][positions] for function, positions in members.values()]

    description = "merged proxes that compose: " + ", then ".join(part.name for part in total.parts)
    return Replacement(list(members), [Term(total, select)], split, description)
