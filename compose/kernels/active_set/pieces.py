"""Newton's method on the optimality conditions, with each row taken to stay on the piece that it is on."""

import math
from typing import Any

import numpy as np

from compose.arrays import EPSILON, Array
from compose.kernels.active_set.state import (
    CONE,
    EXP,
    NEG_ENTROPY,
    NEG_LOG,
    PENALTY,
    PIECEWISE,
    POWER,
    REGULARISATION,
    SOFTPLUS,
    Columns,
    RowState,
)
from compose.kernels.linked import part

#: Where a row's dual is: at its low end, between its ends, or at its high end. For a cone, LOW is a point inside it,
#: BETWEEN one at its apex and HIGH one on its side. A row with no weight or no bound is IDLE.
LOW, BETWEEN, HIGH, IDLE = -1, 0, 1, 2
#: A residual below this share of what it adds up is rounding.
CONVERGED = 1e-14
#: Once they have converged, a row or a column whose terms are all below this share of the whole is zero.
NOISE = 1e-13
#: A column or a kinked row is exact at this share, which is less than the optimality test allows.
EXACT = 3 * EPSILON


@part()
def linearise_smooth(kinds: Array, exponents: Array, rows: RowState, errors: Array) -> None:
    """The Newton equations of the rows that have no kink and no bound. `errors` are in the units of u."""
    for i in range(kinds.size):
        kind, u, y, w = kinds[i], rows.u[i], rows.y[i], rows.weight[i]
        if kind in (SOFTPLUS, EXP):
            small = math.exp(-abs(u) if kind == SOFTPLUS else min(u, 300.0))
            share = 1.0 / (1.0 + small) if kind == SOFTPLUS else 1.0
            slope = w * share * (1.0 if kind == SOFTPLUS and u > 0.0 else small)
            rows.move[i], rows.compliance[i], rows.target[i] = slope - y, 1.0 / (w * small * share * share), 0.0
            errors[i] = abs(slope - y) * (1.0 + rows.magnitude[i]) / max(slope + abs(y), 1e-300)
            errors[i] = min(errors[i], abs(slope - y) * rows.unit[i])
        elif kind == POWER:
            # The argument as a function of the dual, which is smooth for an exponent below 2.
            slope = (abs(y) / (w * exponents[i])) ** (1.0 / (exponents[i] - 1.0) - 1.0) / (w * exponents[i])
            rows.move[i], rows.compliance[i], rows.target[i] = 0.0, slope / (exponents[i] - 1.0), slope * y - u
            if abs(rows.target[i]) > 0.1 * abs(slope * y) and w > 0.0:
                # The tangent only halves a dual whose argument is held at zero. The chord takes it there.
                own = math.copysign(w * exponents[i] * abs(u) ** (exponents[i] - 1.0), u)
                rows.compliance[i] = rows.target[i] / (y - own)
            if w == 0.0:
                rows.move[i], rows.compliance[i], rows.target[i] = -y, np.inf, 0.0
            errors[i] = abs(rows.target[i])
        elif kind == NEG_ENTROPY:
            point = math.exp(min(y / w - 1.0, 300.0))
            rows.move[i], rows.compliance[i], rows.target[i], errors[i] = 0.0, point / w, point - u, abs(point - u)


@part()
def linearise_kinked(
    form: Any, rows: RowState, bends: Array, errors: Array, keeps_pieces: bool, is_interior: bool
) -> int:
    """Choose each other row's piece, and write its Newton equation. Returns how many have changed their piece."""
    changes = 0
    for i in range(errors.size):
        u, y, softness, give = rows.u[i], rows.y[i], rows.softness[i], rows.unit[i] / PENALTY
        if form.kinds[i] == PIECEWISE or (form.kinds[i] == NEG_LOG and rows.weight[i] == 0.0):
            give = softness + REGULARISATION * rows.unit[i] if softness > 0.0 else give
            excess, low, high, kept = u - softness * y, rows.low[i] - y, rows.high[i] - y, rows.piece[i]
            piece = LOW if excess <= give * low else HIGH if excess >= give * high else BETWEEN
            if not low < high:
                piece = IDLE
            elif kept != IDLE and keeps_pieces and (kept == BETWEEN or abs(low if kept == LOW else high) < np.inf):
                piece = kept
            elif piece == -kept and not is_interior:
                # A row that jumps over its kink tends to jump back, so it stops there first.
                piece = BETWEEN
            changes += piece != kept
            rows.piece[i] = piece
            if piece == BETWEEN:
                rows.move[i], rows.compliance[i], rows.target[i], errors[i] = 0.0, softness, -excess, abs(excess)
            else:
                rows.move[i], rows.compliance[i], rows.target[i] = low if piece == LOW else high, np.inf, 0.0
                errors[i] = give * abs(rows.move[i])
        elif form.kinds[i] == NEG_LOG:
            # The point of the curve u·y = -weight that lies on the line through (u, y) of slope -1/give.
            w, z = rows.weight[i], u + give * y
            root = math.sqrt(z * z + 4.0 * give * w)
            near = -2.0 * w / (z + root) if z > 0.0 else (z - root) / (2.0 * give)
            rows.move[i], rows.compliance[i], rows.target[i] = near - y, w / (near * near), -w / near - u
            errors[i] = abs(rows.target[i])
    for k in range(len(form.cones)):
        head, stop = form.cones[k, 0], form.cones[k, 1]
        give, length = rows.unit[head] / PENALTY, 0.0
        for i in range(head, stop):
            rows.axis[i] = rows.u[i] + give * rows.y[i]
            length += rows.axis[i] * rows.axis[i] if i > head else 0.0
        height, length = rows.axis[head], math.sqrt(length)
        piece = LOW if length <= height else BETWEEN if length <= -height else HIGH
        changes += piece != rows.piece[head]
        # The share of the tail that the projection on the polar cone keeps.
        share = 0.0 if piece == LOW else 1.0 if piece == BETWEEN else 0.5 * (length - height) / length
        across = min(give * (1.0 - share) / share, give / REGULARISATION) if share > 0.0 else np.inf
        bends[k, 0], bends[k, 1] = 0.0, max(across, give) / REGULARISATION
        # Linearise about the split of u + give·y into its parts in the cone and in the polar cone.
        for i in range(head, stop):
            dual = -share * length if piece == HIGH and i == head else share * rows.axis[i]
            rows.move[i], rows.compliance[i], rows.piece[i] = dual / give - rows.y[i], across, piece
            rows.target[i] = -rows.u[i] if piece == BETWEEN else -give * rows.move[i]
            errors[i] = abs(rows.target[i])
            if piece == BETWEEN:
                rows.move[i] = 0.0
            elif piece == HIGH:
                rows.axis[i] /= length
    return changes


@part()
def sizes(columns: Columns, least: float, balance: float) -> tuple[float, float]:
    """The sizes of the unknowns and of the duals, in the equilibrated problem."""
    primal, dual = least, 0.0
    for j in range(columns.x.size):
        primal = max(primal, abs(columns.x[j]) / columns.scale[j])
        dual = max(dual, columns.gross[j] * columns.scale[j])
    return primal, max(dual, primal * balance)


@part()
def residuals(
    columns: Columns, rows: RowState, errors: Array, primal: float, dual: float, balance: float
) -> tuple[float, float, float]:
    """The optimality conditions' residual: its length, its share of the whole, and its worst entry beside rounding."""
    total = largest = worst = 0.0
    for j in range(columns.x.size):
        error = abs(columns.gradient[j])
        worst = max(worst, error / (EXACT * columns.gross[j]) if error > 0.0 else 0.0)
        error *= columns.scale[j]
        total, largest = total + error * error / (balance * balance), max(largest, error / dual)
    for i in range(errors.size):
        size = rows.magnitude[i] + abs(rows.y[i]) * (rows.unit[i] if rows.low[i] == rows.high[i] else rows.softness[i])
        share = EXACT if rows.compliance[i] == 0.0 or rows.axis[i] != 0.0 else CONVERGED
        worst = max(worst, errors[i] / (share * size) if errors[i] > 0.0 else 0.0)
        error = errors[i] * rows.scale[i]
        total, largest = total + error * error, max(largest, error / (size * rows.scale[i] + primal))
    return math.sqrt(total), largest, worst


@part()
def snap(form: Any, entries: Array, x: Array, rows: RowState) -> None:
    """Put each unknown that an active row fixes by itself exactly there."""
    for i in range(rows.y.size):
        start = form.starts[i]
        if form.starts[i + 1] - start == 1 and rows.compliance[i] == 0.0 and entries[start] != 0.0:
            x[form.columns[start]] = -rows.offset[i] / entries[start] + 0.0


@part()
def remove_noise(form: Any, entries: Array, columns: Columns, rows: RowState, primal: float, dual: float) -> None:
    """Where the solution has zeros, rounding leaves numbers that meet no row or column. Make them zeros again."""
    x, y = columns.x, rows.y
    for i in range(y.size):
        kind, start, stop = form.kinds[i], form.starts[i], form.starts[i + 1]
        is_noise = rows.offset[i] == 0.0 and rows.magnitude[i] * rows.scale[i] < NOISE * primal
        for p in range(start, stop):
            j = form.columns[p]
            if is_noise and entries[p] != 0.0 and rows.piece[i] != IDLE:
                x[j] = 0.0
            if kind in (PIECEWISE, CONE) and entries[p] != 0.0 and columns.gross[j] * columns.scale[j] < NOISE * dual:
                y[i] = 0.0
    for i in range(y.size):
        kind, start, stop = form.kinds[i], form.starts[i], form.starts[i + 1]
        if kind == PIECEWISE:
            y[i] = min(max(y[i], rows.low[i]), rows.high[i])
            is_crossed = rows.high[i] == np.inf and rows.softness[i] == 0.0 and rows.u[i] > 0.0
            if (is_crossed or rows.compliance[i] == 0.0) and stop - start == 1 and entries[start] != 0.0:
                x[form.columns[start]] = -rows.offset[i] / entries[start] + 0.0
