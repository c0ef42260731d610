"""Build operators from others, fusing whatever is cheap to fuse.

The results have a normal form: diagonal scalings sit outermost in one `Scaled`, a map that reads only a range of
columns is a `BlockRow`, and products, sums and stacks are flat.
"""

import math
from functools import singledispatch
from itertools import groupby
from typing import Any

import numpy as np

from compose.arrays import Weights
from compose.errors import ShapeError
from compose.operators.base import Operator
from compose.operators.blocks import BlockRow, Stack, Sum, stack_selections
from compose.operators.explicit import Dense, Sparse, stored
from compose.operators.matrices import from_triplets, is_array, is_one, pick, simplest, to_dense
from compose.operators.products import Chain, Scaled, peel, product_of
from compose.operators.reuse import reusable
from compose.operators.select import Select, Zero

#: Up to this many entries a dense product takes no longer than the call that starts it.
SMALL = 4096
#: Sums nest no deeper than this in a product. Each level recurses, and one that is shared doubles the cost.
DEEPEST = 8


def transpose(operator: Operator) -> Operator:
    return operator.transposed


@reusable
def scale(operator: Operator, factor: float) -> Operator:
    return _rescaled(float(factor), operator, 1.0)


def _rescaled(rows: Weights, operator: Operator, columns: Weights) -> Operator:
    if is_one(rows) and is_one(columns):
        return operator
    if isinstance(operator, Zero) or (not is_array(rows) and rows == 0) or (not is_array(columns) and columns == 0):
        return Zero(*operator.shape)
    if isinstance(operator, Select):
        return Select(operator.positions, rows * operator.weights * pick(columns, operator.key), operator.shape[1])
    own_rows, core, own_columns = peel(operator)
    rows, columns = simplest(rows * own_rows), simplest(columns * own_columns)
    return core if is_one(rows) and is_one(columns) else Scaled(rows, core, columns)


def split_diagonal(operator: Operator) -> tuple[Weights, Operator, Weights]:
    """Row weights, a core and column weights whose product is the operator."""
    if isinstance(operator, Select) and not is_one(operator.weights):
        return operator.weights, operator.unweighted, 1.0
    return peel(operator)


@reusable
def chain(outer: Operator, inner: Operator) -> Operator:
    """outer @ inner."""
    if outer.shape[1] != inner.shape[0]:
        raise ShapeError(f"A map of shape {outer.shape} cannot follow one of shape {inner.shape}.")
    if isinstance(outer, Select) and outer.is_diagonal:
        return _rescaled(outer.weights, inner, 1.0)
    if isinstance(inner, Select) and inner.is_diagonal:
        return _rescaled(1.0, outer, inner.weights)
    if outer.entries == 0 or inner.entries == 0:
        return Zero(outer.shape[0], inner.shape[1])
    if isinstance(outer, Select) and isinstance(inner, Select):
        return outer.after(inner)
    rows, left, left_columns = split_diagonal(outer)
    right_rows, right, columns = peel(inner)
    between = simplest(left_columns * right_rows)
    if isinstance(left, Select):
        rows, between = rows * pick(between, left.key), 1.0
    elif not is_array(between):
        rows, between = rows * between, 1.0
    return _rescaled(rows, _chain_cores(left, _rescaled(between, right, 1.0)), columns)


def _chain_cores(outer: Operator, inner: Operator) -> Operator:
    if isinstance(inner, Select) and inner.is_contiguous:
        return place([(inner.span[0], _rescaled(1.0, outer, inner.weights))], inner.shape[1])
    if isinstance(inner, BlockRow) and len(inner.blocks) == 1:
        return place([(inner.blocks[0][0], chain(outer, inner.parts[0]))], inner.shape[1])
    if isinstance(outer, BlockRow) and (len(outer.blocks) == 1 or isinstance(inner, Select)):
        return add([chain(block, chain(_window(at, block, outer), inner)) for at, block in outer.blocks])
    if max(outer.depth, inner.depth) > DEEPEST:
        return _unnested(outer, inner)
    left = outer.factors if isinstance(outer, Chain) else (outer,)
    right = inner.factors if isinstance(inner, Chain) else (inner,)
    fused = _fuse(left[-1], right[0])
    # A block and its window make a block row, which the next factor would only take apart again.
    if fused is None or (len(right) > 1 and isinstance(fused, BlockRow) and _is_window(right[0])):
        return Chain((*left, *right))
    # A thin factor may take in all the others, one by one.
    while len(right) > 2 and _is_stored(fused):
        fused, right = chain(fused, right[1]), right[1:]
    if len(right) > 1:
        fused = chain(fused, product_of(right[1:]))
    while len(left) > 2 and _is_stored(fused):
        fused, left = chain(left[-2], fused), left[:-1]
    return chain(product_of(left[:-1]), fused) if len(left) > 1 else fused


def _unnested(outer: Operator, inner: Operator) -> Operator:
    """A deep sum, whose matrix would be slower to apply, is multiplied out. Whatever else is deep is written out."""
    if isinstance(outer, Sum) and outer.depth > DEEPEST:
        return add([chain(part, inner) for part in outer.parts])
    return chain(*(stored(each.matrix()) if each.depth > DEEPEST else each for each in (outer, inner)))


def _is_stored(operator: Operator) -> bool:
    return all(isinstance(peel(block)[1], Dense | Sparse) for _, block in blocks_of(operator))


def _is_window(operator: Operator) -> bool:
    return isinstance(operator, Select) and operator.is_contiguous


def _window(start: int, block: Operator, row: Operator) -> Select:
    return Select(range(start, start + block.shape[1]), 1.0, row.shape[1])


def _fuse(outer: Operator, inner: Operator) -> Operator | None:
    """The product of two neighbouring factors as one, if that is no dearer to keep and to apply."""
    if isinstance(outer, Select):
        if isinstance(inner, Select):
            return outer.after(inner)
        row_weights, core, column_weights = peel(inner)
        picked = _pick_rows(core, outer.unweighted)
        if picked is not None:
            return _rescaled(outer.weights * pick(row_weights, outer.key), picked, column_weights)
    rows, columns = outer.shape[0], inner.shape[1]
    budget = outer.entries + inner.entries
    if budget == math.inf:
        return None
    is_plain = not (outer.is_structured or inner.is_structured)
    if isinstance(inner, Select) and (outer.entries <= SMALL or (is_plain and not outer.is_dense)):
        at, through, values = outer.triplets()
        return _explicit((at, inner.index[through], values * pick(inner.weights, through)), (rows, columns))
    is_thin = min(rows, columns) <= 2 and rows * columns <= max(2 * budget, 256)
    if is_thin or (is_plain and max(rows, columns, 1) * max(min(rows, columns), outer.shape[1]) <= SMALL):
        return Dense(np.ascontiguousarray(to_dense(Chain((outer, inner)).matrix())))
    if is_plain and not outer.is_dense and not inner.is_dense and Chain((outer, inner)).entries <= budget:
        left, right = outer.sparse(), inner.sparse()
        if np.diff(right.indptr)[left.indices].sum() <= 2 * budget:
            return Sparse(left @ right)
    return None


@singledispatch
def _pick_rows(operator: Operator, select: Select) -> Operator | None:
    return operator.pick_rows(select)


@_pick_rows.register
def _(operator: BlockRow, select: Select) -> Operator | None:
    if select.shape[0] > select.shape[1]:
        return None
    return place([(start, chain(select, block)) for start, block in operator.blocks], operator.shape[1])


@_pick_rows.register
def _(operator: Sum, select: Select) -> Operator | None:
    return add([chain(select, part) for part in operator.parts]) if 2 * select.shape[0] <= select.shape[1] else None


@_pick_rows.register
def _(operator: Stack, select: Select) -> Operator | None:
    if not select.is_contiguous:
        return None
    start, stop = select.span
    windows = (
        (range(max(start - key.start, 0), min(stop, key.stop) - key.start), part) for key, part in operator.pieces
    )
    return vstack([chain(Select(window, 1.0, part.shape[0]), part) for window, part in windows if window])


def _explicit(triplets: Any, shape: tuple[int, int]) -> Operator:
    """Dense or sparse, over only the range of columns in use: thousands of short rows then stack in linear time."""
    rows, columns, values = triplets
    start, stop = 0, shape[1]
    if shape[0] <= 2 and stop > 64 and len(columns):
        start, stop = int(columns.min()), int(columns.max()) + 1
    is_dense = shape[0] * (stop - start) <= max(min(SMALL, 64 * len(values)), 2 * len(values))
    if not is_dense:
        return Sparse(from_triplets(triplets, shape))
    block = Dense(from_triplets((rows, columns - start, values), (shape[0], stop - start), dense=True))
    return block if block.shape == shape else BlockRow([(start, block)], shape[1])


def _is_cheap_to_copy(operator: Operator) -> bool:
    """Small, or sparse with no structure to lose."""
    if operator.entries <= (256 if operator.is_structured else SMALL):
        return True
    is_thin = operator.shape[0] <= 2 or not operator.is_dense
    return is_thin and not operator.is_structured and operator.entries <= min(operator.cost / 3, 1e7)


@reusable
def add(operators: list[Operator]) -> Operator:
    """The sum of operators of one shape."""
    shape = operators[0].shape
    if any(operator.shape != shape for operator in operators):
        raise ShapeError(f"Maps of shapes {sorted({operator.shape for operator in operators})} cannot be added.")
    terms = _like_terms_merged([term for operator in operators for term in _summands(operator)])
    if len(terms) < 2:
        return terms[0] if terms else Zero(*shape)
    cheap = [term for term in terms if _is_cheap_to_copy(term)]
    if len(cheap) > 1:
        terms = [term for term in terms if not _is_cheap_to_copy(term)] + [_merged_sum(cheap)]
    if len(terms) == 1:
        return terms[0]
    # Terms on separate columns, as in X @ z[:-1] + z[-1], are a block row.
    groups = column_groups([term.span for term in terms])
    blocks = []
    for start, stop, members in groups:
        parts = [restrict(terms[at], start, stop) for at in members]
        blocks.append((start, parts[0] if len(parts) == 1 else _sum_of(parts)))
    return place(blocks, shape[1]) if blocks else Zero(*shape)


def _sum_of(parts: list[Operator]) -> Operator:
    whole = Sum(parts)
    return stored(whole.matrix()) if whole.depth > DEEPEST and whole.entries <= whole.cost else whole


def _summands(operator: Operator) -> list[Operator]:
    rows, core, columns = peel(operator)
    if isinstance(core, Sum):
        return [_rescaled(rows, part, columns) for part in core.parts]
    return [operator] if operator.entries else []


def _like_terms_merged(terms: list[Operator]) -> list[Operator]:
    """Add the row weights of terms that share a core or a slice."""
    groups: dict[Any, list[tuple[Weights, Operator, Operator]]] = {}
    for at, term in enumerate(terms):
        rows, core, columns = split_diagonal(term)
        key = core.positions if isinstance(core, Select) and not is_array(core.key) else core
        groups.setdefault(key if is_one(columns) else at, []).append((rows, core, term))
    merged = (
        group[0][2] if len(group) == 1 else _rescaled(simplest(sum(rows for rows, _, _ in group)), group[0][1], 1.0)
        for group in groups.values()
    )
    return [term for term in merged if term.entries]


def _merged_sum(terms: list[Operator]) -> Operator:
    merged = _explicit(Sum(terms).triplets(), terms[0].shape)
    return (all(isinstance(term, Select) for term in terms) and merged.selection()) or merged


def column_groups(spans: list[tuple[int, int]]) -> list[tuple[int, int, list[int]]]:
    """Disjoint ranges of columns, each with the numbers of the spans that lie in it."""
    groups: list[tuple[int, int, list[int]]] = []
    for at in sorted(range(len(spans)), key=spans.__getitem__):
        start, stop = spans[at]
        if groups and start < groups[-1][1]:
            groups[-1][2].append(at)
            groups[-1] = (groups[-1][0], max(groups[-1][1], stop), groups[-1][2])
        elif start < stop:
            groups.append((start, stop, [at]))
    return groups


@reusable
def vstack(operators: list[Operator]) -> Operator:
    """Operators one above another."""
    columns = operators[0].shape[1]
    if any(operator.shape[1] != columns for operator in operators):
        raise ShapeError(f"Maps of shapes {sorted({operator.shape for operator in operators})} cannot be stacked.")
    flat = [part for each in operators for part in (each.parts if isinstance(each, Stack) else [each]) if part.shape[0]]
    parts: list[Operator] = []
    for is_cheap, group in groupby(flat, _is_cheap_to_copy):
        run = list(group)
        parts += [_merged_stack(run)] if is_cheap and len(run) > 1 else run
    if len(parts) < 2:
        return parts[0] if parts else Zero(0, columns)
    return Stack(parts)


def _merged_stack(parts: list[Operator]) -> Operator:
    stack = Stack(parts)
    if stack.entries == 0:
        return Zero(*stack.shape)
    if all(isinstance(part, Select | Zero) for part in parts):
        return stack_selections([part.selection() for part in parts])  # type: ignore[misc]
    return Dense(stack.matrix()) if stack.is_dense else _explicit(stack.triplets(), stack.shape)


@reusable
def place(blocks: list[tuple[int, Operator]], columns: int) -> Operator:
    """A block row: each operator reads the columns from its start on. Blocks that overlap add up."""
    rows = blocks[0][1].shape[0]
    for start, block in blocks:
        if block.shape[0] != rows or start < 0 or start + block.shape[1] > columns:
            raise ShapeError(f"A block of shape {block.shape} at column {start} does not fit in {(rows, columns)}.")
    if len(blocks) == 1 and blocks[0][1].shape[1] == columns:
        return blocks[0][1]
    flat = [(int(start) + at, part) for start, block in blocks for at, part in blocks_of(block) if part.entries]
    placed = []
    for start, stop, members in column_groups([(start, start + block.shape[1]) for start, block in flat]):
        if len(members) == 1:
            placed.append(flat[members[0]])
        else:
            placed += [(start, add([place([(flat[at][0] - start, flat[at][1])], stop - start) for at in members]))]
    if not placed:
        return Zero(rows, columns)
    return placed[0][1] if placed[0][1].shape[1] == columns else BlockRow(placed, int(columns))


def blocks_of(operator: Operator) -> list[tuple[int, Operator]]:
    """The blocks that `place` would put together to make the operator."""
    rows, core, columns = peel(operator)
    if not isinstance(core, BlockRow):
        return [(0, operator)]
    return [(at, _rescaled(rows, block, pick(columns, slice(at, at + block.shape[1])))) for at, block in core.blocks]


@reusable
def restrict(operator: Operator, start: int, stop: int) -> Operator:
    """The columns from `start` up to `stop`."""
    if start == 0 and stop == operator.shape[1]:
        return operator
    if start == stop or operator.entries == 0:
        return Zero(operator.shape[0], stop - start)
    return _pick_columns(operator, int(start), int(stop))


@singledispatch
def _pick_columns(operator: Operator, start: int, stop: int) -> Operator:
    picked = operator.pick_columns(start, stop)
    return picked or chain(operator, Select(range(start, stop), 1.0, operator.shape[1]).transposed)


@_pick_columns.register
def _(operator: Scaled, start: int, stop: int) -> Operator:
    core = restrict(operator.core, start, stop)
    return _rescaled(operator.row_weights, core, pick(operator.column_weights, slice(start, stop)))


@_pick_columns.register
def _(operator: Chain, start: int, stop: int) -> Operator:
    return chain(product_of(operator.factors[:-1]), restrict(operator.factors[-1], start, stop))


@_pick_columns.register
def _(operator: BlockRow, start: int, stop: int) -> Operator:
    blocks = [
        (max(at - start, 0), restrict(block, max(start - at, 0), min(stop - at, block.shape[1])))
        for at, block in operator.blocks
        if at < stop and start < at + block.shape[1]
    ]
    return place(blocks, stop - start) if blocks else Zero(operator.shape[0], stop - start)


@_pick_columns.register
def _(operator: Stack, start: int, stop: int) -> Operator:
    return vstack([restrict(part, start, stop) for part in operator.parts])


@_pick_columns.register
def _(operator: Sum, start: int, stop: int) -> Operator:
    return add([restrict(part, start, stop) for part in operator.parts])
