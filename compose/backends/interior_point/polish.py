"""From a point near a solution to the solution itself, by solving for the rows that sit at their kinks."""

from collections.abc import Iterator

import numpy as np

from compose.arrays import Array
from compose.backends.interior_point.newton import KKTSystem
from compose.backends.interior_point.path import EXACT, Position
from compose.backends.interior_point.piecewise import Saddle
from compose.backends.interior_point.reductions import SOFTEST


def reached_ends(before: Position, at: Position) -> Array:
    """Tapia's test needs no scale: at an end that y will reach, its slack falls faster than the multiplier."""
    return at.slacks * before.multipliers < at.multipliers * before.slacks


def polish(system: KKTSystem, at: Position, ends: Array, rounds: int) -> Iterator[Position]:
    """Solve with y held at the chosen ends, and mend the choice while that gets better. One solve for each yield."""
    saddle, least = at.saddle, np.inf
    for _ in range(rounds):
        try:
            exact = _solve_face(system, at, ends)
        except np.linalg.LinAlgError:
            return
        implied = -saddle.at_ends(exact.row_values)
        wrong = np.where(ends, implied < 0, saddle.slacks(exact.y) < 0)
        y = np.clip(exact.y, saddle.low, saddle.high)
        multipliers = np.where(ends, np.maximum(implied, 0.0), 0.0)
        candidate = Position(saddle, exact.x, y, saddle.slacks(y), multipliers, exact.anchors)
        yield candidate
        count = int(np.count_nonzero(wrong))
        if not 0 < count < least or candidate.error > 1:
            return
        ends, least = ends ^ wrong, count


def _solve_face(system: KKTSystem, at: Position, ends: Array) -> Position:
    """Refinement from the point itself keeps near it whatever a degenerate face leaves open."""
    saddle = at.saddle
    side = saddle.add_ends(np.zeros(at.y.size), ends * at.multipliers.clip(1 / SOFTEST))
    held = side != 0
    y = np.where(held, np.where(side > 0, saddle.low, saddle.high), at.y)
    start = Position(saddle, at.x, y, at.slacks, at.multipliers, at.anchors)
    system.factor(np.where(held, SOFTEST, at.softness), at.balance)
    dx, dy, _ = system.solve(
        -start.dual_residual, np.where(held, 0.0, -start.row_values), at.weights, EXACT * at.objective_scale
    )
    x, y = _onto_kinks(saddle, at.x + dx, ~held & (at.softness == 0)), np.where(held, y, y + dy)
    anchors = []
    for rows, curve in saddle.curves:
        anchors.append((saddle.matrix.apply(x) + saddle.offset)[rows])
        y[rows] = curve.gradient(anchors[-1])
    return Position(saddle, x, y, at.slacks, at.multipliers, tuple(anchors))


def _onto_kinks(saddle: Saddle, x: Array, kinked: Array) -> Array:
    """Where a row at its kink has one entry, rounding need not stay in x."""
    rows, columns, values = (v[kinked[saddle.matrix.singles[0]]] for v in saddle.matrix.singles)
    x[columns] = 0.0 - saddle.offset[rows] / values
    return x
