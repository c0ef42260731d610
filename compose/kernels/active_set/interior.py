"""Mehrotra's predictor and corrector on a row form, with Nesterov and Todd's scaling for the cones.

A row whose dual has a finite end has u = softness·y + (the high end's multiplier) - (the low end's). The logarithm is
such a row whose product of gap and multiplier tends to its weight instead of to zero.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from compose.arrays import Array
from compose.kernels.active_set.state import CONE, EXP, NEG_ENTROPY, NEG_LOG, PIECEWISE, POWER, SOFTPLUS, RowState
from compose.kernels.linked import part

#: How far the argument of an exponential may move in one step, which keeps its linear model of use.
REACH = 3.0


class Barrier(NamedTuple):
    """For each row and each end of its dual, low then high: the dual's distance from that end, or 0 if it has none.

    A cone has its point in `multiplier[:, 0]`, and its scaling point and scaled point in `gap`.
    """

    gap: Array
    multiplier: Array
    #: What the step aims the product of the two at, and the change of the multiplier that it makes.
    aim: Array
    change: Array


@part()
def start_inside(form: Any, rows: RowState, barrier: Barrier, size: float, balance: float) -> None:
    """Equal products, for a primal size that covers every violation."""
    for i in range(rows.y.size):
        if form.kinds[i] == PIECEWISE and rows.softness[i] == 0.0 and rows.high[i] == np.inf:
            size = max(size, (rows.u[i] if rows.low[i] > -np.inf else abs(rows.u[i])) * rows.scale[i])
    product = size * size * balance
    for i in range(rows.y.size):
        low, high, u, reach = rows.low[i], rows.high[i], rows.u[i], size / rows.scale[i]
        rows.y[i] = low if low == high else 0.0
        for end in range(2):
            barrier.gap[i, end] = barrier.multiplier[i, end] = 0.0
        if -np.inf < low < high < np.inf:
            rows.y[i], half = 0.5 * (low + high), 0.5 * (high - low)
            barrier.gap[i, 0] = barrier.gap[i, 1] = half
            barrier.multiplier[i, 0] = product / half + max(-u, 0.0)
            barrier.multiplier[i, 1] = product / half + max(u, 0.0)
        elif low < high and (low > -np.inf or high < np.inf):
            end, sign = (0, 1.0) if low > -np.inf else (1, -1.0)
            barrier.multiplier[i, end] = reach + max(-sign * u, 0.0)
            own = rows.weight[i] if form.kinds[i] == NEG_LOG else 0.0
            barrier.gap[i, end] = (product + own) / barrier.multiplier[i, end]
            rows.y[i] = (low if end == 0 else high) + sign * barrier.gap[i, end]
        elif form.kinds[i] == POWER:
            rows.y[i] = rows.weight[i] * (abs(u) + reach) ** (form.softness[i] - 1.0)
        elif form.kinds[i] == NEG_ENTROPY:
            rows.y[i] = rows.weight[i] * (1.0 + math.log(u if u > 0.0 else reach))
    for k in range(len(form.cones)):
        head, length = form.cones[k, 0], 0.0
        for i in range(head, form.cones[k, 1]):
            length += rows.u[i] * rows.u[i]
        barrier.multiplier[head, 0] = size / rows.scale[head] + math.sqrt(length)
        rows.y[head] = -product / barrier.multiplier[head, 0]


@part()
def _lorentz(a: Array, b: Array, head: int, stop: int) -> float:
    total = a[head] * b[head]
    for i in range(head + 1, stop):
        total -= a[i] * b[i]
    return total


@part()
def _scale(point: Array, factor: float, sign: float, v: Array, out: Array, head: int, stop: int) -> None:
    """factor · W·v for the unit scaling W of this point; with a sign of -1, factor · W⁻¹·v."""
    tail = 0.0
    for i in range(head + 1, stop):
        tail += point[i] * v[i]
    share, first = tail / (1.0 + point[head]) + sign * v[head], point[head] * v[head] + sign * tail
    for i in range(head + 1, stop):
        out[i] = factor * (v[i] + share * point[i])
    out[head] = factor * first


@part()
def set_compliances(form: Any, rows: RowState, barrier: Barrier, bends: Array) -> float:
    """Write the Newton equations of the predictor, and return the mean of the products."""
    total = count = 0.0
    for i in range(rows.y.size):
        if form.kinds[i] == PIECEWISE or form.kinds[i] == NEG_LOG:
            compliance = rows.softness[i] if rows.low[i] < rows.high[i] else np.inf
            for end in range(2):
                if barrier.gap[i, end] > 0.0:
                    compliance += barrier.multiplier[i, end] / barrier.gap[i, end]
                    product = barrier.multiplier[i, end] * barrier.gap[i, end]
                    total += abs(product - rows.weight[i]) if form.kinds[i] == NEG_LOG else product
                    count += 1.0
            rows.move[i], rows.compliance[i] = 0.0, compliance
    s, y, point, scaled = barrier.multiplier[:, 0], rows.y, barrier.gap[:, 0], barrier.gap[:, 1]
    for k in range(len(form.cones)):
        head, stop = form.cones[k, 0], form.cones[k, 1]
        primal, dual, product = math.sqrt(_lorentz(s, s, head, stop)), 0.0, 0.0
        for i in range(head, stop):
            product, dual = product - s[i] * y[i], dual + (y[i] * y[i] if i == head else -y[i] * y[i])
        dual, tail = math.sqrt(dual), 0.0
        norm = math.sqrt(2.0 + 2.0 * product / (primal * dual))
        for i in range(head, stop):
            point[i] = (s[i] / primal + (-y[i] if i == head else y[i]) / dual) / norm
            tail += point[i] * point[i] if i > head else 0.0
        tail = math.sqrt(tail)
        stretch = (point[head] + tail) * (point[head] + tail)
        bends[k, 0], bends[k, 1] = primal / dual / stretch, primal / dual * stretch
        for i in range(head, stop):
            rows.move[i], rows.compliance[i], rows.axis[i] = 0.0, primal / dual, point[i] / tail if tail > 0.0 else 0.0
        _scale(point, math.sqrt(dual / primal), -1.0, s, scaled, head, stop)
        total, count = total + product, count + 1.0
    return total / count if count > 0.0 else 0.0


@part()
def set_targets(form: Any, rows: RowState, barrier: Barrier, dy: Array, centre: float, corrects: bool) -> None:
    """Aim each product at `centre`, less the product of the predictor's changes if it `corrects`."""
    for i in range(rows.y.size):
        if form.kinds[i] == PIECEWISE or form.kinds[i] == NEG_LOG:
            target = rows.softness[i] * rows.y[i] - rows.u[i]
            for end in range(2):
                if barrier.gap[i, end] > 0.0:
                    sign = 1.0 - 2.0 * end
                    product = centre - (sign * dy[i] * barrier.change[i, end] if corrects else 0.0)
                    product += rows.weight[i] if form.kinds[i] == NEG_LOG else 0.0
                    barrier.aim[i, end] = product / barrier.gap[i, end]
                    target -= sign * barrier.aim[i, end]
            rows.target[i] = target
    point, v, aim, other = barrier.gap[:, 0], barrier.gap[:, 1], barrier.aim[:, 0], barrier.aim[:, 1]
    for k in range(len(form.cones)):
        head, stop = form.cones[k, 0], form.cones[k, 1]
        if corrects:
            factor = math.sqrt(rows.compliance[head])
            _scale(point, 1.0 / factor, -1.0, barrier.change[:, 0], aim, head, stop)
            _scale(point, factor, 1.0, barrier.change[:, 1], other, head, stop)
            # The Jordan product of the two, and then its quotient by the scaled point.
            first = centre + 2.0 * aim[head] * other[head] - _lorentz(aim, other, head, stop)
            for i in range(head + 1, stop):
                aim[i] = aim[head] * other[i] + other[head] * aim[i]
            aim[head] = first
            aim[head] = _lorentz(v, aim, head, stop) / _lorentz(v, v, head, stop)
            for i in range(head + 1, stop):
                aim[i] = (aim[i] - aim[head] * v[i]) / v[head]
            _scale(point, factor, 1.0, aim, aim, head, stop)
        for i in range(head, stop):
            aim[i] = aim[i] if corrects else 0.0
            rows.target[i] = aim[i] - rows.u[i]


@part()
def _cone_rate(v: Array, dv: Array, head: int, stop: int) -> float:
    """The inverse of the longest step along dv that keeps v in its cone, or in the cone's negative."""
    a, b, c = _lorentz(v, v, head, stop), _lorentz(v, dv, head, stop), _lorentz(dv, dv, head, stop)
    return (math.sqrt(max(b * b - a * c, 0.0)) - b) / a


@part()
def longest_step(form: Any, rows: RowState, barrier: Barrier, dy: Array) -> float:
    """Find the multipliers' changes, and the step at which a gap, a multiplier or an exponential's reach runs out."""
    rate = 1e-3
    for i in range(dy.size):
        kind = form.kinds[i]
        if kind in (SOFTPLUS, EXP):
            if rows.compliance[i] == np.inf:
                continue
            u, du = rows.u[i], (dy[i] - rows.move[i]) * rows.compliance[i]
            rate = max(rate, abs(du) / (REACH + 0.5 * abs(u)) if kind == SOFTPLUS else du / (REACH + max(-u, 0.0)))
        elif kind == NEG_ENTROPY:
            rate = max(rate, dy[i] / (REACH * rows.weight[i] + 0.5 * abs(rows.y[i])))
        elif kind != CONE:
            for end in range(2):
                gap, multiplier, moved = barrier.gap[i, end], barrier.multiplier[i, end], (1.0 - 2.0 * end) * dy[i]
                if gap > 0.0:
                    barrier.change[i, end] = barrier.aim[i, end] - multiplier * (1.0 + moved / gap)
                    rate = max(rate, max(-moved / gap, -barrier.change[i, end] / multiplier))
    point, s, ds, moved = barrier.gap[:, 0], barrier.multiplier[:, 0], barrier.change[:, 0], barrier.change[:, 1]
    y = barrier.multiplier[:, 1]
    for k in range(len(form.cones)):
        head, stop = form.cones[k, 0], form.cones[k, 1]
        for i in range(head, stop):
            y[i], moved[i] = rows.y[i], dy[i]
        _scale(point, 1.0, 1.0, moved, ds, head, stop)
        _scale(point, rows.compliance[head], 1.0, ds, ds, head, stop)
        for i in range(head, stop):
            ds[i] += barrier.aim[i, 0] - s[i]
        rate = max(rate, max(_cone_rate(s, ds, head, stop), _cone_rate(y, moved, head, stop)))
    return 1.0 / rate


@part()
def advance(kinds: Array, rows: RowState, barrier: Barrier, dy: Array, step: float) -> None:
    for i in range(dy.size):
        rows.y[i] += step * dy[i]
        if kinds[i] == CONE:
            barrier.multiplier[i, 0] += step * barrier.change[i, 0]
            continue
        for end in range(2):
            if barrier.gap[i, end] > 0.0:
                barrier.gap[i, end] += step * (1.0 - 2.0 * end) * dy[i]
                barrier.multiplier[i, end] += step * barrier.change[i, end]
