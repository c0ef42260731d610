"""A form as two blocks of variables tied by one linear equation, the shape that AMA and EGADM are written for."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise, takewhile

import numpy as np

from compose.arrays import Array, dot, length
from compose.backends.base import Iterate
from compose.backends.splits.parts import Duals, ProxPart, SmoothPart, adopt_copy, assemble
from compose.backends.splits.stack import finite
from compose.canonical.form import Form, Point, Term
from compose.functions import Box
from compose.operators import Operator, Select, chain, identity, place, restrict, scale, transpose, vstack, zero


def is_equation(term: Term) -> bool:
    return isinstance(term.function, Box) and term.function.is_equation


def unusable(form: Form) -> str | None:
    """Why no splitting of the form exists, if a term offers neither a gradient everywhere nor a prox."""
    for term, kind in zip(form.terms, form.kinds, strict=True):
        if kind != "smooth" and not term.function.has_prox:
            return f"the term {term.function.name} has neither a prox nor a gradient everywhere"
    return None


def until_overflow(iterates: Iterator[Iterate]) -> Iterator[Iterate]:
    """End a diverging run while its numbers are still ones that a prox can take."""
    return takewhile(lambda iterate: finite(*iterate.names.values()), iterates)


def isotropy(operator: Operator) -> float | None:
    """The positive number β with BᵀB = βI, if there is one. A random vector is an eigenvector of no other matrix."""
    if not operator.shape[1]:
        return 1.0
    probe = np.random.default_rng(0).standard_normal(operator.shape[1])
    image = operator.adjoint(operator.apply(probe))
    beta = dot(probe, image) / dot(probe, probe)
    return beta if beta > 0 and length(image - beta * probe) <= 1e-12 * length(image) else None


def norm_of(operator: Operator) -> float:
    """The operator's norm; a block may be empty."""
    return operator.norm if all(operator.shape) else 0.0


class Block:
    """Some of a form's coordinates with the terms that lie wholly on them, followed by a slack for other terms."""

    def __init__(self, whole: Form, mask: Array, own: Sequence[int], slacked: Sequence[int] = ()) -> None:
        self.whole = whole
        self.coordinates = np.flatnonzero(mask)
        self.own, self.slacked = list(own), list(slacked)
        edges = list(accumulate((whole.terms[i].function.size for i in slacked), initial=self.coordinates.size))
        self.slacks = {index: range(*ends) for index, ends in zip(slacked, pairwise(edges), strict=True)}
        self.size = edges[-1]

    def columns(self, operator: Operator) -> Operator:
        """The part of an operator on the whole form that acts on this block's coordinates."""
        count = self.coordinates.size
        if count == self.whole.size:
            return operator
        if not count:
            return zero(operator.shape[0], 0)
        if self.coordinates[-1] - self.coordinates[0] == count - 1:
            return restrict(operator, int(self.coordinates[0]), int(self.coordinates[-1]) + 1)
        return chain(operator, transpose(Select(self.coordinates, 1.0, self.whole.size)))

    @cached_property
    def form(self) -> Form:
        """The block's own terms and then its slacks' terms, over the block's vector."""
        terms = [self._moved(self.whole.terms[index]) for index in self.own]
        terms += [Term(self.whole.terms[i].function, Select(rows, 1.0, self.size)) for i, rows in self.slacks.items()]
        linear = np.zeros(self.size)
        linear[: self.coordinates.size] = self.whole.linear[self.coordinates]
        return Form(tuple(terms), linear)

    def _moved(self, term: Term) -> Term:
        if self.coordinates.size == self.whole.size == self.size:
            return term
        if (select := term.selection) is None:
            return Term(term.function, place([(0, self.columns(term.operator))], self.size), term.offset)
        index = np.searchsorted(self.coordinates, select.index)
        in_order = (np.diff(index) == 1).all()
        moved = Select(range(index[0], index[-1] + 1) if in_order else index, select.weights, self.size)
        return Term(term.function, moved, term.offset)

    def positions(self, indices: Sequence[int]) -> list[int]:
        """Where terms of the whole form stand in the block's form."""
        position = {index: place for place, index in enumerate(self.own + self.slacked)}
        return [position[index] for index in indices]

    @cached_property
    def _by_prox(self) -> list[bool]:
        """A smooth term's slack goes through the prox if it can, so that the block's step stays a single prox."""
        own = [self.whole.kinds[index] != "smooth" for index in self.own]
        return own + [self.whole.terms[index].function.has_prox for index in self.slacked]

    @cached_property
    def smooth(self) -> SmoothPart:
        return SmoothPart(self.form, [position for position, prox in enumerate(self._by_prox) if not prox])

    @cached_property
    def nonsmooth(self) -> ProxPart:
        return ProxPart(self.form, [position for position, prox in enumerate(self._by_prox) if prox])

    def renumbered(self, duals: Duals) -> Duals:
        """Duals of the block's terms under their numbers in the whole form."""
        indices = self.own + self.slacked
        return {indices[position]: dual for position, dual in duals.items()}

    def vector(self, x: Array) -> Array:
        """The block's share of x, with each slack at its term's argument."""
        return np.concatenate([x[self.coordinates], *(self.whole.terms[i].argument(x) for i in self.slacked)])


class TwoBlocks:
    """The `main` block holds the coordinates in `mask` and the terms `kept`; the `other` block holds the rest.

    The user's equations are rows of the constraint as they stand. Every other term that cannot stay within a block
    moves to a slack s in the other block, with the rows sign·(s - Mx) = sign·offset. The Lagrangian is
    objective - <multiplier, left side - target>.
    """

    def __init__(self, form: Form, mask: Array, kept: Sequence[int], sign: float) -> None:
        self.form, self.sign = form, sign
        own: list[int] = []
        self.tied: list[int] = []
        held = set(kept)
        for index, (term, kind) in enumerate(zip(form.terms, form.kinds, strict=True)):
            if index in held:
                continue
            apart = kind != "composed" and not mask.all() and not term.operator.support()[mask].any()
            (own if apart else self.tied).append(index)
        self.main = Block(form, mask, kept)
        self.other = Block(form, ~mask, own, [index for index in self.tied if not is_equation(form.terms[index])])
        edges = list(accumulate((form.terms[index].function.size for index in self.tied), initial=0))
        self.rows = {index: slice(*ends) for index, ends in zip(self.tied, pairwise(edges), strict=True)}
        self.row_count = edges[-1]

    def _orientation(self, index: int) -> float:
        """The sign with which a term's operator enters the constraint."""
        return -self.sign if index in self.other.slacks else 1.0

    def _signed_columns(self, block: Block, index: int) -> Operator:
        columns = block.columns(self.form.terms[index].operator)
        return columns if self._orientation(index) > 0 else scale(columns, -1.0)

    @cached_property
    def main_operator(self) -> Operator:
        if not self.row_count or not self.main.size:
            return zero(self.row_count, self.main.size)
        return vstack([self._signed_columns(self.main, index) for index in self.tied])

    @cached_property
    def other_operator(self) -> Operator:
        other = self.other
        if not self.row_count or not other.size:
            return zero(self.row_count, other.size)
        if not other.coordinates.size and other.size == self.row_count:
            return Select(range(other.size), self.sign, other.size)
        rows = []
        for index in self.tied:
            term = self.form.terms[index]
            parts = [(0, self._signed_columns(other, index))] if other.coordinates.size else []
            if index in other.slacks:
                parts.append((other.slacks[index].start, scale(identity(term.function.size), self.sign)))
            rows.append(place(parts, other.size) if parts else zero(term.function.size, other.size))
        return vstack(rows)

    @cached_property
    def target(self) -> Array:
        target = np.empty(self.row_count)
        for index, rows in self.rows.items():
            term = self.form.terms[index]
            slack = index in self.other.slacks
            target[rows] = self.sign * term.shift if slack else term.function.nearest(term.shift) - term.shift
        return target

    def multiplier(self, point: Point) -> Array:
        """The multiplier that a point's duals stand for, with zeros where it has none."""
        multiplier = np.zeros(self.row_count)
        for index, rows in self.rows.items():
            if (dual := point.duals[index]) is not None:
                multiplier[rows] = -self._orientation(index) * dual
        return multiplier

    def vectors(self, point: Point, textbook: bool) -> tuple[Array, Array]:
        """The main and the other block at a point. From the origin, a paper's slacks start at zero too."""
        if textbook and not point.x.any():
            return np.zeros(self.main.size), np.zeros(self.other.size)
        return self.main.vector(point.x), self.other.vector(point.x)

    def point(self, main: Array, other: Array, multiplier: Array, main_duals: Duals, subgradient: Array) -> Point:
        """`subgradient` came out of the other block's prox. A variable with two copies reports that of the prox."""
        x = np.empty(self.form.size)
        x[self.main.coordinates] = main
        x[self.other.coordinates] = other[: self.other.coordinates.size]
        for index, slack in self.other.slacks.items():
            if self.form.kinds[index] == "prox":
                adopt_copy(x, self.form.terms[index], other[slack.start : slack.stop])
        tied = {index: -self._orientation(index) * multiplier[rows] for index, rows in self.rows.items()}
        other_duals = self.other.renumbered(self.other.nonsmooth.duals(subgradient))
        return assemble(self.form, x, tied, self.main.renumbered(main_duals), other_duals)
