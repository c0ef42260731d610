"""Bounds on one quantity become one box, and absolute values of the same coordinates one weighted l1 norm."""

from collections.abc import Callable, Iterator

import numpy as np

from compose import budget
from compose.arrays import Array, compact
from compose.atoms import Abs
from compose.canonical.form import Form, Term
from compose.canonical.rewrites.base import Replacement, Rewritten, absolute_weights, coordinates, regroup
from compose.functions import Box, WeightedSum
from compose.operators import Select, ratio

#: Comparing every pair of maps is worth it only among a few.
MOST_COMPARED = 32


def gather_bounds(form: Form) -> Rewritten | None:
    boxes = {i: term.function for i, term in enumerate(form.terms) if isinstance(term.function, Box)}
    found = (_one_box(form, boxes, cluster) for cluster in _clusters(form, list(boxes)))
    return regroup(form, [replacement for replacement in found if replacement])


def pair_sides(form: Form) -> Rewritten | None:
    """l ≤ Mx and Mx ≤ u."""
    boxes = {
        i: term.function
        for i, term in enumerate(form.terms)
        if isinstance(term.function, Box) and term.operator.selection() is None
    }
    waiting, replacements = list(boxes)[:MOST_COMPARED], []
    while waiting:
        first, *others = waiting
        operator = form.terms[first].operator
        multiples = {first: 1.0} | {i: c for i in others if (c := ratio(form.terms[i].operator, operator))}
        waiting = [i for i in others if i not in multiples]
        rows = operator.shape[0]
        sides = {i: Select(range(rows), multiple, rows) for i, multiple in multiples.items()}
        if len(sides) > 1 and (meet := _Intersection(boxes, sides)).is_nonempty:
            term = Term(meet.box(slice(None)), operator)
            replacements.append(Replacement(list(sides), [term], meet.splitter(slice(None)), "joined two-sided bounds"))
    return regroup(form, replacements)


def gather_absolute_values(form: Form) -> Rewritten | None:
    weights = {i: found for i, term in enumerate(form.terms) if (found := absolute_weights(term)) is not None}
    return regroup(form, [_one_norm(form, weights, cluster) for cluster in _clusters(form, list(weights))])


def _clusters(form: Form, indices: list[int]) -> Iterator[dict[int, Select]]:
    """Sets of selections that overlap, and single ones that repeat or scale a coordinate."""
    owners = np.full(form.size if indices else 0, -1)
    clusters: dict[int, dict[int, Select]] = {}
    for index in indices:
        budget.check()
        if (select := form.terms[index].operator.selection()) is None:
            continue
        clusters[index] = {index: select}
        taken = owners[select.key]
        for owner in np.unique(taken[taken >= 0]):
            clusters[index] = clusters.pop(owner) | clusters[index]
        for member in clusters[index].values():
            owners[member.key] = index
    for cluster in clusters.values():
        if len(cluster) > 1 or any(not s.injective or np.any(s.weights != 1) for s in cluster.values()):
            yield cluster


class _Intersection:
    """The bounds that several boxes, each on a selection, put on the vector that they select from."""

    def __init__(self, boxes: dict[int, Box], selections: dict[int, Select]) -> None:
        self.size = next(iter(selections.values())).shape[1]
        self.edges = np.cumsum([select.shape[0] for select in selections.values()])[:-1]
        self.index = np.concatenate([select.index for select in selections.values()])
        self.weights = np.concatenate([np.broadcast_to(s.weights, s.shape[0]) for s in selections.values()])
        lower = np.concatenate([np.broadcast_to(boxes[i].lower, boxes[i].size) for i in selections])
        upper = np.concatenate([np.broadcast_to(boxes[i].upper, boxes[i].size) for i in selections])
        empty, flipped = self.weights == 0, self.weights < 0
        self.weights[empty] = 1.0
        self.lows = np.where(empty, -np.inf, np.where(flipped, upper, lower) / self.weights + 0.0)
        self.highs = np.where(empty, np.inf, np.where(flipped, lower, upper) / self.weights + 0.0)
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        np.maximum.at(self.lower, self.index, self.lows)
        np.minimum.at(self.upper, self.index, self.highs)
        self.is_nonempty = (self.lower <= self.upper).all() and not (empty & ((lower > 0) | (upper < 0))).any()

    def box(self, kept: Array | slice) -> Box:
        return Box(compact(self.lower[kept]), compact(self.upper[kept]), self.lower[kept].size)

    def splitter(self, kept: Array | slice) -> Callable[[Array, list[Array]], list[Array]]:
        def split(x: Array, duals: list[Array]) -> list[Array]:
            whole = np.zeros(self.size)
            whole[kept] = duals[0] if duals else 0.0
            dual = whole[self.index]
            binding = np.where(dual > 0, self.highs == self.upper[self.index], self.lows == self.lower[self.index])
            sharers = np.maximum(np.bincount(self.index, binding, self.size), 1)[self.index]
            return np.split(binding * dual / sharers / self.weights, self.edges)

        return split


def _one_box(form: Form, boxes: dict[int, Box], cluster: dict[int, Select]) -> Replacement | None:
    meet = _Intersection(boxes, cluster)
    if not meet.is_nonempty:
        return None  # Left apart, the boxes give a method what it needs to prove that they contradict each other.
    kept = np.flatnonzero((meet.lower > -np.inf) | (meet.upper < np.inf))
    terms = [Term(meet.box(kept), coordinates(kept, form.size))] if kept.size else []
    description = "joined bounds on the same coordinates" if len(cluster) > 1 else ""
    return Replacement(list(cluster), terms, meet.splitter(kept), description)


def _one_norm(form: Form, weights: dict[int, Array], cluster: dict[int, Select]) -> Replacement:
    shares = (np.bincount(s.index, weights[i] * np.abs(s.weights), form.size) for i, s in cluster.items())
    total = sum(shares, np.zeros(form.size))
    kept = np.flatnonzero(total)

    def split(x: Array, duals: list[Array]) -> list[Array]:
        signs = np.zeros(form.size)
        signs[kept] = duals[0] / total[kept] if duals else 0.0
        return [signs[s.key] * np.sign(s.weights) * weights[i] for i, s in cluster.items()]

    terms = (
        [Term(WeightedSum(Abs(), compact(total[kept]), kept.size, 1), coordinates(kept, form.size))]
        if kept.size
        else []
    )
    return Replacement(list(cluster), terms, split, "added up l1 norms of the same coordinates" * (len(cluster) > 1))
