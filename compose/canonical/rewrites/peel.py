"""Rows of a sparse map that hold one entry are bounds or an l1 norm on the variables themselves, and have a prox."""

import numpy as np

from compose.arrays import Array, compact
from compose.atoms import Abs
from compose.canonical.form import Form, Term
from compose.canonical.rewrites.base import Replacement, Rewritten, absolute_weights, regroup
from compose.functions import Box, Function, WeightedSum
from compose.operators import Dense, Operator, Select, Sparse, as_operator, blocks_of, split_diagonal
from compose.operators.reuse import reusable


def peel_single_entries(form: Form) -> Rewritten | None:
    candidates = (
        index
        for index, term in enumerate(form.terms)
        if (isinstance(term.function, Box) and not term.function.is_equation) or absolute_weights(term) is not None
    )
    return regroup(form, [found for index in candidates if (found := _peeled(index, form.terms[index]))])


def _is_sparse_data(operator: Operator) -> bool:
    cores = [split_diagonal(block)[1] for _, block in blocks_of(split_diagonal(operator)[1])]
    return all(
        isinstance(core, Sparse | Select) or (isinstance(core, Dense) and _mostly_zero(core.array)) for core in cores
    )


def _mostly_zero(array: Array) -> bool:
    sample = array[:: max(1, len(array) // 8)]
    return bool(np.count_nonzero(sample) <= len(sample) * max(2, array.shape[1] // 20))


def _rows_of(function: Function, rows: Array) -> Function:
    def cut(values: Array | float) -> Array | float:
        return compact(np.broadcast_to(values, function.size)[rows])

    if isinstance(function, Box):
        return Box(cut(function.lower), cut(function.upper), rows.size)
    assert isinstance(function, WeightedSum)
    return WeightedSum(Abs(), cut(function.weights), rows.size, 1)


@reusable
def _divided(operator: Operator) -> tuple[Array, Operator, Array, Operator] | None:
    """The rows with one entry and their map, then the others and theirs; None unless there are both."""
    if operator.selection() is not None or not _is_sparse_data(operator):
        return None
    matrix = operator.sparse().copy()
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    single, others = np.flatnonzero(counts == 1), np.flatnonzero(counts != 1)
    if not single.size or not others.size:
        return None
    starts = matrix.indptr[single]
    select = Select(matrix.indices[starts], matrix.data[starts], matrix.shape[1])
    return single, select, others, as_operator(matrix[others])


def _peeled(index: int, term: Term) -> Replacement | None:
    if term.offset is not None or (parts := _divided(term.operator)) is None:
        return None
    single, select, others, rest = parts
    terms = [Term(_rows_of(term.function, single), select), Term(_rows_of(term.function, others), rest)]
    back = np.argsort(np.concatenate([single, others]))
    description = f"took the {single.size} one-entry rows out of a map, as a term with a prox of its own"
    return Replacement([index], terms, lambda x, duals: [np.concatenate(duals)[back]], description)
