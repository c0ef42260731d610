"""Maps whose matrices are far smaller than their trees suggest: padded products, and the solutions of recurrences."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, Matrix
from compose.canonical.form import Form, Point, Term
from compose.canonical.rewrites.base import Rewritten
from compose.functions import Box
from compose.operators import Operator, place, vstack
from compose.operators.axes import AlongAxis
from compose.operators.blocks import Assembly
from compose.operators.differences import CumulativeSum
from compose.operators.explicit import Dense, Sparse
from compose.operators.matrices import SPARSE_ENTRY, from_triplets, is_array, product, rescale
from compose.operators.products import Chain, Scaled, peel
from compose.operators.select import Select

#: A shorter recurrence has hardly more entries as a triangle than as a band with new variables.
SHORTEST_RECURRENCE = 32
#: A map with no more entries is cheap however it is stored.
FEW_ENTRIES = 10_000
#: Up to this many runs of full rows and of sparse ones are stored each in its own way.
MOST_RUNS = 4
#: How far the rows of a triangle may differ from a recurrence's, relatively: the rounding of a power.
RECURRENCE_SLACK = 1e-13


def _regrouped(operator: Operator) -> Operator:
    """Row weights around a product belong to its first factor, where their zeros may show it to be padding."""
    if isinstance(operator, Scaled) and isinstance(operator.core, Chain) and not is_array(operator.column_weights):
        first, *others = operator.core.factors
        if isinstance(first, Select):
            return Chain((Scaled(operator.row_weights, first), *others))
    return operator


def _nodes(operator: Operator) -> Iterator[Operator]:
    budget.check()
    yield (operator := _regrouped(operator))
    if isinstance(operator, Scaled):
        yield from _nodes(operator.core)
    elif isinstance(operator, Chain | Assembly):
        for child in operator.factors if isinstance(operator, Chain) else operator.parts:
            yield from _nodes(child)


def _is_padding(operator: Operator) -> bool:
    """Whether it only places its argument among zeros, as `diag` and `hstack` do."""
    weights, core, _ = peel(operator)
    if not isinstance(core, Select) or not (is_array(weights) or is_array(core.weights)):
        return False
    return 2 * int(np.count_nonzero(weights * core.weights)) <= operator.shape[0]


def _is_hollow(operator: Operator) -> bool:
    inner = operator.operator if isinstance(operator, AlongAxis) else None
    return isinstance(inner, Dense) and 4 * int(np.count_nonzero(inner.array)) <= inner.array.size


def _padded_chains(operator: Operator) -> list[Chain]:
    return [node for node in _nodes(operator) if isinstance(node, Chain) and any(map(_is_padding, node.factors))]


def _recurrence(operator: Operator) -> tuple[Matrix, Array] | None:
    """A bidiagonal D and gains g, if the operator's image s of u solves Ds = g·u."""
    if isinstance(operator, AlongAxis):
        if (inner := _recurrence(operator.operator)) is None:
            return None
        return AlongAxis(Sparse(inner[0]), operator.before, operator.after).sparse(), operator.input_axis.spread(
            inner[1]
        )
    length = operator.shape[0]
    if length != operator.shape[1] or length < SHORTEST_RECURRENCE:
        return None
    if isinstance(operator, CumulativeSum):
        decays, gains = np.ones(length - 1), np.ones(length)
    elif isinstance(operator, Dense) and not operator.array[0, 1:].any() and operator.array.diagonal().all():
        triangle, gains = operator.array, operator.array.diagonal()
        decays = triangle.diagonal(-1) / gains[:-1]
        expected = decays[:, None] * triangle[:-1]
        expected[np.arange(length - 1), np.arange(1, length)] = gains[1:]
        if not np.allclose(triangle[1:], expected, rtol=RECURRENCE_SLACK, atol=0):
            return None
    else:
        return None
    return sp.diags_array([np.ones(length), -decays], offsets=[0, -1], format="csr"), gains


class _TooLarge(Exception):
    pass


class _Writer:
    """Writes operators out by passing a sparse matrix through their trees from the right, so that no factor is
    written for the columns that only zeros reach. With `unknowns` beyond `size`, recurrences get new variables."""

    def __init__(self, size: int, unknowns: int, most_entries: float = math.inf) -> None:
        self.size, self.unknowns, self._used, self._most = size, unknowns, size, most_entries
        #: For each recurrence in turn, rows that must vanish.
        self.equations: list[Matrix] = []

    def matrix(self, operator: Operator) -> Matrix:
        matrix = self._times(operator, sp.eye_array(self.size, self.unknowns, format="csr"))
        matrix.eliminate_zeros()
        return matrix

    def _times(self, operator: Operator, X: Matrix) -> Matrix:
        operator = _regrouped(operator)
        if self._used < self.unknowns and (found := _recurrence(operator)):
            state = sp.eye_array(operator.shape[0], self.unknowns, k=self._used, format="csr")
            self._used += operator.shape[0]
            self.equations.append(found[0] @ state - rescale(X, found[1]))
            return state
        if _is_padding(operator):
            return product(from_triplets(operator.triplets(), operator.shape), X)
        if isinstance(operator, Scaled):
            return rescale(self._times(operator.core, rescale(X, operator.column_weights)), operator.row_weights)
        if isinstance(operator, Chain):
            for factor in reversed(operator.lean_factors):
                X = self._times(factor, X)
            return X
        if isinstance(operator, Assembly):
            total = sp.csr_array((operator.shape[0], self.unknowns))
            for part, (top, left) in zip(operator.parts, operator.corners, strict=True):
                block = self._times(part, X[left : left + part.shape[1]])
                total = total + sp.eye_array(operator.shape[0], part.shape[0], k=-top, format="csr") @ block
            return total
        entries = X.nnz * operator.entries / max(operator.shape[1], 1)
        if entries > self._most or (self._most < math.inf and not budget.fits(SPARSE_ENTRY[0] * entries)):
            raise _TooLarge
        if isinstance(operator, AlongAxis) and X.nnz < operator.shape[1]:
            return _along_axis(operator, X)
        return product(operator.sparse(), X)


def _along_axis(operator: AlongAxis, X: Matrix) -> Matrix:
    entries = sp.coo_array(X)
    before, line, after = np.unravel_index(entries.row, operator.input_axis)
    images = sp.coo_array(sp.csc_array(operator.operator.sparse())[:, line])
    each = images.col
    rows = np.ravel_multi_index((before[each], images.row, after[each]), operator.output_axis)
    return from_triplets((rows, entries.col[each], images.data * entries.data[each]), (operator.shape[0], X.shape[1]))


def _written(operator: Operator, most_entries: float) -> Operator | None:
    if operator.entries == math.inf:
        return None
    try:
        matrix = _Writer(operator.shape[1], operator.shape[1], most_entries).matrix(operator)
    except _TooLarge:
        return None
    is_full = 3 * np.diff(matrix.indptr) >= matrix.shape[1]
    edges = [0, *(np.flatnonzero(np.diff(is_full)) + 1), is_full.size]
    if len(edges) > MOST_RUNS + 1:
        return Dense(matrix.toarray()) if 3 * matrix.nnz >= math.prod(matrix.shape) else Sparse(matrix)
    return vstack([Dense(matrix[a:b].toarray()) if is_full[a] else Sparse(matrix[a:b]) for a, b in pairwise(edges)])


def _with_operators(form: Form, operators: dict[int, Operator], description: str) -> Rewritten | None:
    terms = tuple(replace(term, operator=operators.get(i, term.operator)) for i, term in enumerate(form.terms))
    return Rewritten(replace(form, terms=terms), (description,)) if operators else None


def sum_rank_one_terms(form: Form) -> Rewritten | None:
    """A·diag(x)·Bᵀ is Σ xᵢ aᵢbᵢᵀ: one column for each xᵢ, and no diagonal matrix on the way."""
    found = {}
    for index, term in enumerate(form.terms):
        budget.check()
        operator = term.operator
        if any(_is_padding(chain.factors[-1]) for chain in _padded_chains(operator)):
            written = _written(operator, operator.cost)
            if written is not None and 2 * written.cost < operator.cost:
                found[index] = written
    return _with_operators(form, found, "wrote a product around a diagonal matrix as a sum of rank-one terms")


def _thinned(form: Form, has_zeros: Callable[[Operator], object], description: str) -> Rewritten | None:
    """Maps that count as dense, written out if at most a quarter of what they count is there."""
    large = (
        (i, t.operator) for i, t in enumerate(form.terms) if t.operator.entries > FEW_ENTRIES and t.operator.is_dense
    )
    written = ((index, _written(each, each.entries / 4)) for index, each in large if has_zeros(each))
    return _with_operators(form, {index: each for index, each in written if each}, description)


def drop_padding(form: Form) -> Rewritten | None:
    """A dense block that is placed among zeros counts as dense all over, until it is written out."""
    return _thinned(form, _padded_chains, "stored the dense and the sparse rows of a stacked map apart")


def drop_zeros_along_axes(form: Form) -> Rewritten | None:
    """An array of mostly zeros is quick to apply along an axis, but a factorisation should not see it as full."""
    return _thinned(
        form, lambda each: any(map(_is_hollow, _nodes(each))), "stored a map along an axis as a sparse matrix"
    )


def lift_recurrences(form: Form) -> Rewritten | None:
    """A running sum, or any solution of sᵢ = aᵢsᵢ₋₁ + gᵢuᵢ, becomes a variable with that equation."""
    explicit = ((index, term.operator) for index, term in enumerate(form.terms) if term.operator.entries < math.inf)
    lengths = {index: sum(node.shape[0] for node in _nodes(each) if _recurrence(node)) for index, each in explicit}
    if not (added := sum(lengths.values())):
        return None
    size, writer = form.size, _Writer(form.size, form.size + added)
    terms = [
        replace(
            t, operator=Sparse(writer.matrix(t.operator)) if lengths.get(i) else place([(0, t.operator)], size + added)
        )
        for i, t in enumerate(form.terms)
    ]
    equations = sp.vstack(writer.equations, format="csr")
    terms.append(Term(Box(0.0, 0.0, added), Sparse(equations)))

    def enter(point: Point) -> Point:
        from scipy.sparse.linalg import spsolve_triangular

        states = spsolve_triangular(equations[:, size:], -(equations[:, :size] @ point.x))
        return Point(np.append(point.x, states), (*point.duals, None))

    blocks = (*form.blocks, range(size, size + added))
    return Rewritten(
        Form(tuple(terms), np.append(form.linear, np.zeros(added)), form.constant, blocks),
        ("gave each running sum or recurrence its own variables, which keeps the matrices sparse",),
        enter,
        lambda point: Point(point.x[:size], point.duals[:-1]),
    )
