"""Mehrotra's predictor-corrector method on a saddle. It proves nothing about problems that have no solution."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compose.arrays import EPSILON, Array, dot
from compose.backends.interior_point.newton import NewtonSystem
from compose.backends.interior_point.piecewise import Saddle
from compose.backends.interior_point.reductions import SOFTEST
from compose.kernels.steps import (
    absolute_sum,
    add_scaled,
    floored_sizes,
    move_from,
    predict,
    press,
    quadratic_value,
    respond,
    weighted_size,
)
from compose.operators.matrices import magnitude

MOST_STEPS = 200
#: Steps without progress after which a run ends.
STALLED_STEPS = 10
#: Shorter steps than this are worth further correctors.
LONG_STEP = 0.7
#: The least size of x and y, and of the objective, that errors are measured against. The data are of order 1.
LEAST_SIZE, LEAST_VALUE = 1e-4, 1e-7
#: A relative error that rounding leaves no hope of improving.
EXACT = 1e-14
#: A larger one than this is never put down to rounding.
NOISIEST = 1e-2
#: Below this error a solve that misses its goal is put down to rounding, and no stabler factorisation is tried.
RETREAT_ERROR = 1e-10
#: A direction's residual is refined to the first share of the iterate's defect, and is usable up to the second.
REFINED_SHARE, SOUND_SHARE = 1e-3, 0.03
#: A step stops this share of the way short of the boundary: the error itself, within these limits.
LEAST_MARGIN, MOST_MARGIN = 1e-4, 0.01
#: A predictor shorter than this says little about the second-order error, and its correction is scaled down.
SHORT_STEP = 0.1
#: Gondzio's corrector pushes products into this factor around μ, and is kept if it lengthens the step by this factor.
CENTRAL_RANGE, WORTHWHILE = 10.0, 1.05
#: A step is shortened by this factor until the smooth terms' models hold, to within this share of the gap it closes.
SHORTENING, MODEL_ALLOWANCE = 0.6, 0.01
#: Progress is a fall of the defect to this share. Near a solution, below this error, the patience is two steps.
PROGRESS, NEARLY_SOLVED = 0.75, 1e-9
#: A defect that has grown by this factor is running off along a ray.
DIVERGED = 1e10


@dataclass(frozen=True)
class Position:
    """A point, with its residuals. `anchors` are where the smooth rows' functions are expanded."""

    saddle: Saddle
    x: Array
    y: Array
    distances: Array
    multipliers: Array
    anchors: tuple[Array, ...] = ()

    @cached_property
    def pull(self) -> Array:
        """The gradient in x, which is zero at a solution."""
        pull = self.saddle.coupled(self.x, self.y)
        add_scaled(pull, self.saddle.cost, 1.0, self.saddle.diagonal, self.x)
        return pull

    @cached_property
    def push(self) -> Array:
        """The gradient in y, which the multipliers cancel at a solution."""
        push = self.saddle.matrix.apply(self.x)
        add_scaled(push, self.saddle.offset, -1.0, self.saddle.softness, self.y)
        for (rows, _), anchor in zip(self.saddle.curves, self.anchors, strict=True):
            push[rows] -= anchor
        return push

    @cached_property
    def rights(self) -> tuple[Array, Array]:
        """The predictor's right-hand side."""
        return -self.pull, -self.push

    @cached_property
    def softness(self) -> Array:
        softness = self.saddle.softness.copy() if self.anchors else self.saddle.softness
        for (rows, curve), anchor in zip(self.saddle.curves, self.anchors, strict=True):
            softness[rows] = 1 / np.maximum(curve.hessian(anchor), 1 / SOFTEST)
        return softness

    @cached_property
    def gap(self) -> float:
        return dot(self.distances, self.multipliers)

    @cached_property
    def _sizes(self) -> tuple[Array, float]:
        mean_x, mean_y = (absolute_sum(v) / max(v.size, 1) + LEAST_SIZE for v in (self.x, self.y))
        size, weights = self.x.size, np.empty(self.x.size + self.y.size)
        np.abs(self.x, out=weights[:size])
        weights[:size] += mean_x
        floored_sizes(weights[size:], self.y, mean_y, self.saddle.tightness)
        return weights, mean_x / mean_y

    @property
    def weights(self) -> Array:
        """What a unit of each residual may cost in the objective."""
        return self._sizes[0]

    @property
    def balance(self) -> float:
        return self._sizes[1]

    @cached_property
    def defect(self) -> float:
        """About how far the objective may be from the optimum."""
        left = self.saddle.add_ends(self.push.copy(), self.multipliers)
        size, weights = self.x.size, self.weights
        return self.gap + weighted_size(weights[:size], self.pull) + weighted_size(weights[size:], left)

    @cached_property
    def unit(self) -> float:
        """The size of the objective."""
        saddle = self.saddle
        value = quadratic_value(self.x, saddle.cost, saddle.diagonal) + quadratic_value(
            self.y, self.push, saddle.softness
        )
        value += 0.0 if saddle.hessian is None else dot(self.x, saddle.hessian @ self.x) / 2
        for (_, curve), anchor in zip(saddle.curves, self.anchors, strict=True):
            value += curve.value(anchor)
        return abs(value + saddle.constant) + LEAST_VALUE

    @cached_property
    def error(self) -> float:
        """The defect, relatively, without what rounding accounts for."""
        if self.defect < 2 * self.gap or not EXACT * self.unit < self.defect < NOISIEST * self.unit:
            return self.defect / self.unit
        saddle, size = self.saddle, self.x.size
        terms_x = np.abs(saddle.cost) + np.abs(saddle.diagonal * self.x) + saddle.matrix.adjoint_magnitude(self.y)
        terms_x += 0.0 if saddle.hessian is None else magnitude(saddle.hessian, self.x)
        terms_y = np.abs(saddle.offset) + saddle.matrix.magnitude(self.x)
        noise = 2 * EPSILON * (dot(self.weights[:size], terms_x) + dot(self.weights[size:], terms_y))
        return max(self.gap, self.defect - noise) / self.unit


def _start(system: NewtonSystem) -> Position:
    """A least-squares fit to the kinks, moved inside the intervals until the products with the multipliers are even."""
    saddle = system.saddle
    has_low, has_high = saddle.low > -np.inf, saddle.high < np.inf
    half = np.where(has_high, (saddle.high - saddle.low) / 2, 0.0)
    y, offset = np.where(has_low, saddle.low + half, 0.0), saddle.offset.copy()
    # A bound that is far from the origin should not attract x.
    D = saddle.softness + np.where(has_high, 1 / half, has_low * np.maximum(1.0, -offset) ** 2)
    anchors = tuple(curve.start(offset[rows]) for rows, curve in saddle.curves)
    for (rows, curve), anchor in zip(saddle.curves, anchors, strict=True):
        y[rows], D[rows] = curve.gradient(anchor), 1 / np.maximum(curve.hessian(anchor), LEAST_SIZE)
        offset[rows] -= anchor
    system.factor(D, 1.0)
    x, dy = system.rough(-saddle.cost - saddle.matrix.adjoint(y), saddle.softness * y - offset)
    multipliers = -saddle.at_ends(saddle.matrix.apply(x) + offset - saddle.softness * y)
    free, single = ~has_low, has_low & ~has_high
    for rows, _ in saddle.curves:
        free[rows] = False
    y[free] += dy[free]
    if not multipliers.size:
        return Position(saddle, x, y, multipliers, multipliers, anchors)
    distances, ends = saddle.distances(y), np.flatnonzero(single[saddle.lower])
    tightness, slacks = np.abs(saddle.at_ends(saddle.tightness)), multipliers[ends]
    multipliers = np.maximum(multipliers, 0.0)
    if ends.size:
        distances[ends] = np.maximum(dy[single], 0.0) + _margin(dy[single])
        multipliers[ends] += _margin(slacks * tightness[ends])
    mu = float(np.mean(distances * multipliers * tightness)) + LEAST_SIZE
    multipliers += mu / distances
    distances[ends] = np.minimum(distances[ends], 100 * mu / multipliers[ends])
    y[single] += distances[ends]
    return Position(saddle, x, y, distances, multipliers, anchors)


def _margin(values: Array) -> float:
    return max(float(np.abs(values).mean()), -float(values.min()), 1e-2)


class _Move:
    """The Newton direction after which each distance times its multiplier should be `pressure` times the distance."""

    def __init__(self, system: NewtonSystem, at: Position, pressure: Array) -> None:
        saddle, self.pressure = at.saddle, pressure
        right_y = saddle.add_ends(at.push.copy(), pressure)
        np.negative(right_y, out=right_y)
        self.x, self.y, defect = system.solve(at.rights[0], right_y, at.weights, REFINED_SHARE * at.defect)
        self.is_sound = defect <= SOUND_SHARE * at.defect
        self.distances, self.multipliers = saddle.at_ends(self.y), np.empty(pressure.size)
        falls = respond(self.multipliers, self.distances, pressure, at.distances, at.multipliers)
        share = 1 - min(MOST_MARGIN, max(at.error, LEAST_MARGIN))
        self.dual, self.primal = (share / max(share, fall) for fall in falls)
        if not saddle.is_linear:
            self.dual = self.primal = min(self.dual, self.primal)


def _predict(system: NewtonSystem, at: Position) -> tuple[float, Array]:
    """Mehrotra's target for μ, and the pressure that reaches it to second order."""
    saddle = at.saddle
    moves = saddle.at_ends(system.rough(*at.rights)[1])
    fall, rise, linear, square = predict(moves, at.distances, at.multipliers)
    dual, primal = 1 / max(1.0, fall), 1 / (1 + rise)
    if not saddle.is_linear:
        dual = primal = min(dual, primal)
    reached = at.gap + dual * linear - primal * (at.gap + linear) - dual * primal * (linear + square)
    aim = min(1.0, max(reached, 0.0) / at.gap) ** 3 * at.gap
    if saddle.curves:  # Their residuals fall more slowly than the gap could.
        aim = max(aim, min(at.gap, 1e-2 * (at.defect - at.gap)))
    press(moves, min(1.0, min(dual, primal) / SHORT_STEP), aim / moves.size, at.distances)
    return aim / moves.size, moves


def _recentred(at: Position, move: _Move, mu: float) -> Array:
    """Gondzio's corrector: more pressure on the pairs that would stop a longer step."""
    dual, primal = (min(1.0, 1.3 * step + 0.2) for step in (move.dual, move.primal))
    products = (at.distances + dual * move.distances) * (at.multipliers + primal * move.multipliers)
    return (
        move.pressure
        + np.maximum(np.clip(products, mu / CENTRAL_RANGE, CENTRAL_RANGE * mu) - products, -CENTRAL_RANGE * mu)
        / at.distances
    )


def _advance(system: NewtonSystem, at: Position) -> Position:
    saddle, stiffness = at.saddle, at.multipliers / at.distances
    system.factor(saddle.add_ends(at.softness.copy(), stiffness, 1.0), at.balance)
    while True:
        mu, pressure = _predict(system, at) if stiffness.size else (0.0, stiffness)
        move = _Move(system, at, pressure)
        if move.is_sound or at.error < RETREAT_ERROR or not system.retreat():
            break
    for _ in range(system.spare_solves):
        if min(move.dual, move.primal) > LONG_STEP:
            break
        other = _Move(system, at, _recentred(at, move, mu))
        if not (other.is_sound and other.dual * other.primal > WORTHWHILE * move.dual * move.primal):
            break
        move = other
    dual, primal, anchors = move.dual, move.primal, at.anchors
    if saddle.curves:
        primal, anchors = _within_models(at, move.x, primal)
        dual = primal
    x, y, distances, multipliers = move.x, move.y, move.distances, move.multipliers
    move_from(x, primal, at.x)
    move_from(y, dual, at.y)
    move_from(distances, dual, at.distances)
    move_from(multipliers, primal, at.multipliers)
    for (rows, curve), anchor in zip(saddle.curves, anchors, strict=True):
        y[rows] = curve.gradient(anchor)
    return Position(saddle, x, y, distances, multipliers, anchors)


def _within_models(at: Position, dx: Array, step: float) -> tuple[float, tuple[Array, ...]]:
    """Shorten a step until the smooth functions' quadratic models hold along it."""
    moves = at.saddle.matrix.apply(dx) + at.push
    pairs = list(zip(at.saddle.curves, at.anchors, strict=True))
    for _ in range(100):
        allowance = MODEL_ALLOWANCE * step * at.gap
        if all(curve.model_holds(anchor, step * moves[rows], allowance) for (rows, curve), anchor in pairs):
            return step, tuple(anchor + step * moves[rows] for (rows, _), anchor in pairs)
        step *= SHORTENING
    return 0.0, at.anchors


def follow(system: NewtonSystem, start: Position | None = None) -> Iterator[Position]:
    """The iterates, for as long as they make progress."""
    try:
        at = _start(system) if start is None else _advance(system, start)
        record, idle = np.inf, 0
        for _ in range(MOST_STEPS):
            if not at.defect < DIVERGED * record:
                return
            yield at
            record, idle = (at.defect, 0) if at.defect < PROGRESS * record else (record, idle + 1)
            if at.error < EXACT or idle > (2 if record < NEARLY_SOLVED * at.unit else STALLED_STEPS):
                return
            at = _advance(system, at)
    except np.linalg.LinAlgError:
        return
