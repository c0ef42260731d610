"""Parts of a form that share no variable, and so can be solved apart."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, compact
from compose.canonical.form import Form, Point, Term
from compose.functions import Box, Epigraph, Function, PSDCone, Sublevel, WeightedSum
from compose.functions.rows import OverRows
from compose.operators import Select, as_operator, split_diagonal, vstack
from compose.operators.accurate import can_be_accurate
from compose.operators.differences import Difference, ImageGradient
from compose.operators.matrices import require_room

#: Building the graph and searching it, about 50 ns for each entry of the maps.
WORK_PER_EDGE = 200.0


@dataclass(frozen=True)
class Block:
    """A form on some of the coordinates. `rows` has, for each of its terms, the term and the rows that it came from."""

    form: Form
    columns: Array
    rows: list[tuple[int, Array]]


def pieces_of(function: Function) -> Array:
    """For each entry of the argument, the number of the piece that it belongs to. The function is a sum of pieces."""
    budget.check()
    if isinstance(function, Box):
        return np.arange(function.size)
    if type(function) not in (WeightedSum, Sublevel, Epigraph):
        return np.zeros(function.size, dtype=int)
    over_rows: Any = function
    pieces = np.arange(over_rows.rows)
    return np.append(over_rows.spread(pieces), pieces)[: function.size]


def _part(function: Any, kept: Array) -> Function:
    """The sum of the pieces that are kept."""

    def cut(values: Any) -> Any:
        return compact(np.broadcast_to(values, kept.size)[kept])

    count = int(kept.sum())
    if count == kept.size:
        return function
    if isinstance(function, Box):
        return Box(cut(function.lower), cut(function.upper), count)
    shape = count, function.width, function.strided
    if isinstance(function, Epigraph):
        return Epigraph(function.atom, *shape)
    return type(function)(
        function.atom, cut(function.levels if type(function) is Sublevel else function.weights), *shape
    )


def is_one_piece(function: Function) -> bool:
    return isinstance(function, OverRows) and function.rows == 1


def _joins_all(term: Term) -> bool:
    """Whether this term alone plainly ties every coordinate to the others, which spares the search."""
    rows, core, columns = split_diagonal(term.operator)
    if isinstance(core, Difference | ImageGradient):
        return bool(np.all(rows) and np.all(columns))
    is_whole = is_one_piece(term.function) or isinstance(term.function, PSDCone)
    return is_whole and isinstance(core, Select) and bool(term.operator.support().all())


class Components:
    """The connected components of the graph in which a piece of a term joins the coordinates that it reads."""

    def __init__(self, form: Form) -> None:
        from scipy.sparse.csgraph import connected_components

        self.form, self._pieces = form, [pieces_of(term.function) for term in form.terms]
        self._matrices = [term.operator.sparse() for term in form.terms]
        starts = form.size + np.cumsum([0] + [pieces.max() + 1 for pieces in self._pieces])
        nodes = np.concatenate([start + pieces for start, pieces in zip(starts, self._pieces, strict=False)])
        entries = sum(matrix.nnz for matrix in self._matrices)
        require_room((nodes.size, form.size), entries, work=WORK_PER_EDGE * entries)
        rows, columns = sp.vstack(self._matrices).nonzero()
        graph = sp.coo_array((np.ones(rows.size), (nodes[rows], columns)), shape=(starts[-1], starts[-1]))
        labels = connected_components(graph, directed=False)[1]
        #: The component of each coordinate. Pieces that read none go with the first.
        self.labels = labels[: form.size]
        labels[labels > self.labels.max()] = 0
        self._piece_labels = np.split(labels, starts)[1:-1]

    @classmethod
    def of(cls, form: Form) -> "Components | None":
        """None if the form is all of a piece, or its maps are not written out."""
        if not form.terms or any(map(_joins_all, form.terms)):
            return None
        if not can_be_accurate(vstack([term.operator for term in form.terms])):
            return None
        found = cls(form)
        return found if found.labels.any() else None

    def block(self, chosen: Array) -> Block:
        """The components for which `chosen` is True, as one form without a constant."""
        columns, terms, sources = np.flatnonzero(chosen[self.labels]), [], []
        for index, term in enumerate(self.form.terms):
            budget.check()
            if (kept := chosen[self._piece_labels[index]]).any():
                rows = np.flatnonzero(kept[self._pieces[index]])
                operator = as_operator(self._matrices[index][rows][:, columns])
                offset = None if term.offset is None else term.offset[rows]
                terms.append(Term(_part(term.function, kept), operator, offset, term.sources))
                sources.append((index, rows))
        form = replace(self.form, terms=tuple(terms), linear=self.form.linear[columns], constant=0.0, definitions=())
        return Block(replace(form, blocks=(range(columns.size),)), columns, sources)

    def joined(self, parts: list[tuple[Block, Point]]) -> Point:
        """One point from the blocks' own, with zeros for blocks that are left out."""
        x, duals = np.zeros(self.form.size), [np.zeros(term.function.size) for term in self.form.terms]
        for block, point in parts:
            x[block.columns] = point.x
            for (index, rows), dual in zip(block.rows, point.duals, strict=True):
                duals[index][rows] = 0.0 if dual is None else dual
        return Point(x, tuple(duals))
