"""From a point near a solution to the solution itself, by solving for the rows that sit at their kinks."""

from collections.abc import Iterator

import numpy as np

from compose.arrays import Array
from compose.backends.interior_point.newton import NewtonSystem
from compose.backends.interior_point.path import EXACT, Position
from compose.backends.interior_point.piecewise import Saddle
from compose.backends.interior_point.reductions import SOFTEST


def reached_ends(before: Position, at: Position) -> Array:
    """Tapia's test needs no scale: at an end that y will reach, its distance falls faster than the multiplier."""
    return at.distances * before.multipliers < at.multipliers * before.distances


def polish(system: NewtonSystem, at: Position, ends: Array, rounds: int) -> Iterator[Position]:
    """Solve with y held at the chosen ends, and mend the choice while that gets better. One solve for each yield."""
    saddle, least = at.saddle, np.inf
    for _ in range(rounds):
        try:
            exact = _solve_face(system, at, ends)
        except np.linalg.LinAlgError:
            return
        demands = -saddle.at_ends(exact.push)
        wrong = np.where(ends, demands < 0, saddle.distances(exact.y) < 0)
        y = np.clip(exact.y, saddle.low, saddle.high)
        multipliers = np.where(ends, np.maximum(demands, 0.0), 0.0)
        candidate = Position(saddle, exact.x, y, saddle.distances(y), multipliers, exact.anchors)
        yield candidate
        count = int(np.count_nonzero(wrong))
        if not 0 < count < least or candidate.error > 1:
            return
        ends, least = ends ^ wrong, count


def _solve_face(system: NewtonSystem, at: Position, ends: Array) -> Position:
    """Refinement from the point itself keeps near it whatever a degenerate face leaves open."""
    saddle = at.saddle
    side = saddle.add_ends(np.zeros(at.y.size), ends * at.multipliers.clip(1 / SOFTEST))
    held = side != 0
    y = np.where(held, np.where(side > 0, saddle.low, saddle.high), at.y)
    start = Position(saddle, at.x, y, at.distances, at.multipliers, at.anchors)
    system.factor(np.where(held, SOFTEST, at.softness), at.balance)
    dx, dy, _ = system.solve(-start.pull, np.where(held, 0.0, -start.push), at.weights, EXACT * at.unit)
    x, y = _onto_kinks(saddle, at.x + dx, ~held & (at.softness == 0)), np.where(held, y, y + dy)
    anchors = []
    for rows, curve in saddle.curves:
        anchors.append((saddle.matrix.apply(x) + saddle.offset)[rows])
        y[rows] = curve.gradient(anchors[-1])
    return Position(saddle, x, y, at.distances, at.multipliers, tuple(anchors))


def _onto_kinks(saddle: Saddle, x: Array, kinked: Array) -> Array:
    """Where a row at its kink has one entry, rounding need not stay in x."""
    rows, columns, values = (v[kinked[saddle.matrix.singles[0]]] for v in saddle.matrix.singles)
    x[columns] = 0.0 - saddle.offset[rows] / values
    return x
