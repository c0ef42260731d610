"""Many terms of one kind, as a loop writes them, become the one term that a vectorised model would have."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from compose import budget
from compose.arrays import Array, compact
from compose.canonical.form import Form, Term
from compose.canonical.rewrites.base import Replacement, Rewritten, regroup
from compose.functions import Box, Epigraph, Function, Sublevel, WeightedSum
from compose.operators import Select, chain, vstack

#: Fewer terms than this stay apart, since each may have structure of its own.
FEWEST = 8


def _joined(functions: Sequence[Any], field: str, count: str = "rows") -> Array:
    return np.concatenate([np.broadcast_to(getattr(f, field), getattr(f, count)) for f in functions])


def _rows(functions: Sequence[Any]) -> int:
    return sum(function.rows for function in functions)


_CONCATENATE: dict[type, Callable[[Sequence[Any]], Function]] = {
    WeightedSum: lambda fs: WeightedSum(fs[0].atom, compact(_joined(fs, "weights")), _rows(fs), fs[0].width),
    Sublevel: lambda fs: Sublevel(fs[0].atom, _joined(fs, "levels"), _rows(fs), fs[0].width),
    Epigraph: lambda fs: Epigraph(fs[0].atom, _rows(fs), fs[0].width),
    Box: lambda fs: Box(_joined(fs, "lower", "size"), _joined(fs, "upper", "size"), sum(f.size for f in fs)),
}


def stack_like_terms(form: Form) -> Rewritten | None:
    if len(form.terms) < FEWEST:
        return None
    families: dict[tuple, list[list[int]]] = {}
    for index, term in enumerate(form.terms):
        budget.check()
        function: Any = term.function
        if type(function) not in _CONCATENATE:
            continue
        atom = getattr(function, "atom", None)
        shape = function.is_equation if atom is None else function.width
        groups = families.setdefault((type(function), type(atom), shape, term.operator.selection() is None), [])
        for group in groups[-4:]:
            first: Any = form.terms[group[0]].function
            if atom is None or atom.joined(first.atom):
                group.append(index)
                break
        else:
            groups.append([index])
    return regroup(form, [_stacked(form, g) for groups in families.values() for g in groups if len(g) >= FEWEST])


def _stacked(form: Form, group: list[int]) -> Replacement:
    terms = [form.terms[index] for index in group]
    edges = np.cumsum([0] + [term.function.size for term in terms])
    pieces = [_row_order(term.function, start) for term, start in zip(terms, edges, strict=False)]
    order = np.concatenate([rows for rows, _ in pieces] + [heights for _, heights in pieces])
    operator, offset = vstack([term.operator for term in terms]), np.concatenate([term.shift for term in terms])
    if (np.diff(order) != 1).any():
        operator, offset = chain(Select(order, 1.0, order.size), operator), offset[order]
    function = _CONCATENATE[type(terms[0].function)]([term.function for term in terms])
    return Replacement(
        group,
        [Term(function, operator, offset if offset.any() else None)],
        lambda x, duals: np.split(duals[0][np.argsort(order)], edges[1:-1]),
        f"stacked {len(group)} like terms into one {function.name}",
    )


def _row_order(function: Any, start: int) -> tuple[Array, Array]:
    """The positions of a function's rows, one row after another, and of an epigraph's heights."""
    budget.check()
    positions = np.arange(start, start + function.size)
    if not hasattr(function, "rows"):
        return positions, positions[:0]
    rows, heights = np.split(positions, [function.rows * function.width])
    return (rows.reshape(function.width, -1).T.ravel() if function.strided else rows), heights
