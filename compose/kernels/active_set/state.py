"""What the method keeps from one instance to the next, and the passes over A that fill it in."""

import math
from typing import Any, NamedTuple

import numpy as np

from compose.arrays import Array
from compose.kernels.linked import part

#: The kinds of row.
PIECEWISE, SOFTPLUS, EXP, POWER, NEG_ENTROPY, NEG_LOG, CONE = range(7)
#: The regularisation of the Newton system, relative to its scale: ten times the root of the rounding error, which is
#: the least that is stable without pivoting.
REGULARISATION = 1e-7
#: How much more a violation counts than a dual of the wrong sign, when the active set is chosen.
PENALTY = 8.0
#: A bound beyond this may stand for none, and is no guide to the size of the unknowns.
FAR_BOUND = 5e8


class RowState(NamedTuple):
    """One instance's rows, with the weights folded into `low`, `high` and `softness`, and their duals."""

    y: Array
    offset: Array
    weight: Array
    low: Array
    high: Array
    softness: Array
    #: Ax + b, and the size of what it adds up.
    u: Array
    magnitude: Array
    #: The factor that makes the row of A a unit vector.
    scale: Array
    #: The change in u that weighs as much as a unit change in y.
    unit: Array
    #: A Newton step has dy = move + w, where A·dx - compliance·w = target. An infinite compliance makes w zero.
    move: Array
    compliance: Array
    target: Array
    #: For the rows of a cone, the unit vector about which its curvature is symmetric.
    axis: Array
    piece: Array


class Columns(NamedTuple):
    x: Array
    dx: Array
    linear: Array
    #: linear + Aᵀy, and the size of what it adds up.
    gradient: Array
    gross: Array
    scale: Array


@part()
def copy(source: Array, target: Array) -> None:
    for index in range(source.size):
        target[index] = source[index]


@part()
def fill(target: Array, value: float) -> None:
    for index in range(target.size):
        target[index] = value


@part()
def weigh_rows(
    kinds: Array, softness: Array, offset: Array, weight: Array, low: Array, high: Array, rows: RowState
) -> None:
    for i in range(offset.size):
        is_unbounded = offset[i] == -np.inf and kinds[i] == PIECEWISE
        w = 0.0 if is_unbounded else weight[i]
        rows.offset[i], rows.weight[i] = 0.0 if is_unbounded else offset[i], w
        rows.low[i], rows.high[i], rows.softness[i] = 0.0, 0.0, 0.0
        if kinds[i] == NEG_LOG and w > 0.0:
            rows.low[i] = -np.inf
        elif kinds[i] == PIECEWISE and w > 0.0:
            rows.low[i], rows.high[i], rows.softness[i] = w * low[i], w * high[i], softness[i] / w


@part(fastmath=True)
def evaluate(starts: Array, index: Array, entries: Array, columns: Columns, rows: RowState) -> None:
    """Fill in u, the gradient of the Lagrangian, and their magnitudes."""
    x, gradient, gross = columns.x, columns.gradient, columns.gross
    for j in range(x.size):
        gradient[j], gross[j] = columns.linear[j], abs(columns.linear[j])
    for i in range(rows.y.size):
        total, size, dual = rows.offset[i], abs(rows.offset[i]), rows.y[i]
        start, stop = starts[i], starts[i + 1]
        count = np.uint64(stop - start)
        if count > 15 and index[stop - 1] - index[start] + 1 == count:
            first, begin = np.uint64(index[start]), np.uint64(start)
            for p in range(count):
                total += entries[begin + p] * x[first + p]
                size += abs(entries[begin + p] * x[first + p])
            for p in range(count if dual != 0.0 else np.uint64(0)):
                gradient[first + p] += entries[begin + p] * dual
                gross[first + p] += abs(entries[begin + p] * dual)
        else:
            for q in range(start, stop):
                entry, column = entries[q], index[q]
                total += entry * x[column]
                size += abs(entry * x[column])
                gradient[column] += entry * dual
                gross[column] += abs(entry * dual)
        rows.u[i], rows.magnitude[i] = total, size


@part()
def equilibrate(form: Any, entries: Array, scales: Array, row_scales: Array, squares: Array) -> None:
    """Scale the rows of A to unit length, and its columns towards equal lengths. A cone's rows share one scale."""
    fill(scales, 1.0)
    for sweep in range(5):
        fill(squares, 0.0)
        for i in range(row_scales.size):
            total = 0.0
            for p in range(form.starts[i], form.starts[i + 1]):
                total += entries[p] * entries[p] * scales[form.columns[p]]
            row_scales[i] = total
        for k in range(len(form.cones)):
            total = 0.0
            for i in range(form.cones[k, 0], form.cones[k, 1]):
                total = max(total, row_scales[i])
            for i in range(form.cones[k, 0], form.cones[k, 1]):
                row_scales[i] = total
        for i in range(row_scales.size):
            start, stop, total = form.starts[i], form.starts[i + 1], row_scales[i]
            row_scales[i] = 1.0 / math.sqrt(total) if total > 0.0 else 1.0
            # A row by itself with one entry says nothing of its column's units.
            if total > 0.0 and (stop - start > 1 or form.kinds[i] == CONE):
                for p in range(start, stop):
                    squares[form.columns[p]] += entries[p] * entries[p] / total
        total = count = 0.0
        for j in range(scales.size):
            total, count = total + squares[j] * scales[j], count + (1.0 if squares[j] > 0.0 else 0.0)
        for j in range(scales.size):
            if sweep == 4:
                scales[j] = math.sqrt(scales[j])
            elif squares[j] > 0.0:
                scales[j] = total / count / squares[j]


@part()
def rebalance(kinds: Array, columns: Columns, rows: RowState) -> tuple[float, float]:
    """The typical size of an unknown, and the ratio of the duals' size to it, in the equilibrated problem."""
    offsets = offset_count = duals = dual_count = bends = bend_count = unknowns = 0.0
    has_cost = False
    for i in range(kinds.size):
        dual, scale = abs(rows.y[i]), rows.scale[i]
        if rows.softness[i] > 0.0:
            bends, bend_count = bends - math.log(rows.softness[i] * scale * scale), bend_count + 1.0
        elif kinds[i] == PIECEWISE and rows.high[i] - rows.low[i] < np.inf:
            dual = max(-rows.low[i], rows.high[i])
        elif kinds[i] != PIECEWISE and kinds[i] != CONE and dual == 0.0:
            dual = rows.weight[i]
        is_constraint = kinds[i] == CONE or (kinds[i] == PIECEWISE and rows.high[i] == np.inf and not rows.softness[i])
        has_cost |= rows.weight[i] > 0.0 and not is_constraint
        if dual != 0.0:
            duals, dual_count = duals + dual * dual / (scale * scale), dual_count + 1.0
        if rows.offset[i] != 0.0 and not (is_constraint and rows.low[i] == 0.0 and abs(rows.offset[i]) > FAR_BOUND):
            offsets, offset_count = offsets + math.log(abs(rows.offset[i]) * scale), offset_count + 1.0
    for j in range(columns.x.size):
        cost, scaled = columns.linear[j] * columns.scale[j], columns.x[j] / columns.scale[j]
        duals, dual_count = duals + cost * cost, dual_count + (1.0 if cost != 0.0 else 0.0)
        has_cost |= cost != 0.0
        unknowns += scaled * scaled / columns.x.size
    size = math.exp(offsets / offset_count) if offset_count > 0.0 else 1.0
    if unknowns > 0.0:
        size = max(math.sqrt(unknowns), 1e-3 * size if offset_count > 0.0 else 0.0)
    balance = math.sqrt(duals / max(dual_count, 1.0)) / size
    if bend_count > 0.0:
        balance = max(balance, math.exp(bends / bend_count))
    # With nothing to minimise, the duals tend to zero and have no size.
    return size, balance if has_cost and 0.0 < balance < np.inf else 1.0
