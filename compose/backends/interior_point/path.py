"""Mehrotra's predictor-corrector method on a saddle. It proves nothing about problems that have no solution.

The saddle has the cost c, the Hessian P, the matrix M, the offset b and the softness S. The finite ends of y's
intervals give slacks s = Ey - e ≥ 0, where each row of E is ±1 at one entry of y, and multipliers λ ≥ 0. The KKT
conditions, with the barrier parameter μ, are

    dual residual      Px + c + Mᵀy       = 0
    primal residual    Mx + b - Sy + Eᵀλ  = 0
    complementarity    s∘λ                = μ

Eliminating Δs and Δλ from Newton's equations leaves the KKT system [P, Mᵀ; M, -D], with D = S + Eᵀ·diag(λ/s)·E.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compose.arrays import EPSILON, Array, dot
from compose.backends.interior_point.newton import KKTSystem
from compose.backends.interior_point.piecewise import Saddle
from compose.backends.interior_point.reductions import SOFTEST
from compose.kernels.steps import (
    absolute_sum,
    add_scaled,
    centring_terms,
    floored_sizes,
    move_from,
    multiplier_steps,
    predict,
    quadratic_value,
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
FALLBACK_ERROR = 1e-10
#: A direction's residual is refined to the first share of the iterate's KKT error, and is usable up to the second.
REFINED_SHARE, SOUND_SHARE = 1e-3, 0.03
#: A step stops this share of the way short of the boundary: the error itself, within these limits.
LEAST_MARGIN, MOST_MARGIN = 1e-4, 0.01
#: A predictor shorter than this says little about the second-order error, and its correction is scaled down.
SHORT_STEP = 0.1
#: Gondzio's corrector moves each s·λ into this factor around μ, and is kept if it lengthens the step by this one.
CENTRAL_RANGE, WORTHWHILE = 10.0, 1.05
#: A step is shortened by this factor until the smooth terms' models hold, to within this share of the gap it closes.
SHORTENING, MODEL_ALLOWANCE = 0.6, 0.01
#: Progress is a fall of the KKT error to this share. Near a solution, below this error, the patience is two steps.
PROGRESS, NEARLY_SOLVED = 0.75, 1e-9
#: A KKT error that has grown by this factor is running off along a ray.
DIVERGED = 1e10


@dataclass(frozen=True)
class Position:
    """A primal-dual point. The function f of a smooth row is expanded at its anchor a, and there y = f'(a)."""

    saddle: Saddle
    x: Array
    y: Array
    slacks: Array
    multipliers: Array
    anchors: tuple[Array, ...] = ()

    @cached_property
    def dual_residual(self) -> Array:
        """Px + c + Mᵀy."""
        dual_residual = self.saddle.coupled(self.x, self.y)
        add_scaled(dual_residual, self.saddle.cost, 1.0, self.saddle.diagonal, self.x)
        return dual_residual

    @cached_property
    def row_values(self) -> Array:
        """Mx + b - Sy, less a in the smooth rows. Adding Eᵀλ gives the primal residual."""
        row_values = self.saddle.matrix.apply(self.x)
        add_scaled(row_values, self.saddle.offset, -1.0, self.saddle.softness, self.y)
        for (rows, _), anchor in zip(self.saddle.curves, self.anchors, strict=True):
            row_values[rows] -= anchor
        return row_values

    @cached_property
    def right_hand_side(self) -> tuple[Array, Array]:
        """The predictor's: -(dual residual, row values)."""
        return -self.dual_residual, -self.row_values

    @cached_property
    def softness(self) -> Array:
        """S, with 1/f''(a) in the smooth rows."""
        softness = self.saddle.softness.copy() if self.anchors else self.saddle.softness
        for (rows, curve), anchor in zip(self.saddle.curves, self.anchors, strict=True):
            softness[rows] = 1 / np.maximum(curve.hessian(anchor), 1 / SOFTEST)
        return softness

    @cached_property
    def gap(self) -> float:
        """The complementarity <s, λ>."""
        return dot(self.slacks, self.multipliers)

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
        """|x| + mean|x|, then |y| + tightness·mean|y|: what a unit of each residual may cost in the objective."""
        return self._sizes[0]

    @property
    def balance(self) -> float:
        """mean|x| / mean|y|, which scales the regularisation of the two blocks."""
        return self._sizes[1]

    @cached_property
    def kkt_error(self) -> float:
        """<s, λ> + <weights, |(dual residual, primal residual)|>: about the objective's distance from the optimum."""
        primal_residual = self.saddle.add_ends(self.row_values.copy(), self.multipliers)
        size, weights = self.x.size, self.weights
        return (
            self.gap
            + weighted_size(weights[:size], self.dual_residual)
            + weighted_size(weights[size:], primal_residual)
        )

    @cached_property
    def objective_scale(self) -> float:
        """LEAST_VALUE + |<c, x> + xᵀPx/2 + <y, row values + Sy/2> + Σf(a) + constant|: the Lagrangian's size."""
        saddle = self.saddle
        value = quadratic_value(self.x, saddle.cost, saddle.diagonal) + quadratic_value(
            self.y, self.row_values, saddle.softness
        )
        value += 0.0 if saddle.hessian is None else dot(self.x, saddle.hessian @ self.x) / 2
        for (_, curve), anchor in zip(saddle.curves, self.anchors, strict=True):
            value += curve.value(anchor)
        return abs(value + saddle.constant) + LEAST_VALUE

    @cached_property
    def error(self) -> float:
        """max(<s, λ>, KKT error - rounding) / objective scale.

        Rounding is 2ε·<weights, the absolute terms of each residual>. It counts only where the residuals outweigh
        <s, λ>, and the relative error lies between EXACT and NOISIEST.
        """
        if (
            self.kkt_error < 2 * self.gap
            or not EXACT * self.objective_scale < self.kkt_error < NOISIEST * self.objective_scale
        ):
            return self.kkt_error / self.objective_scale
        saddle, size = self.saddle, self.x.size
        terms_x = np.abs(saddle.cost) + np.abs(saddle.diagonal * self.x) + saddle.matrix.adjoint_magnitude(self.y)
        terms_x += 0.0 if saddle.hessian is None else magnitude(saddle.hessian, self.x)
        terms_y = np.abs(saddle.offset) + saddle.matrix.magnitude(self.x)
        noise = 2 * EPSILON * (dot(self.weights[:size], terms_x) + dot(self.weights[size:], terms_y))
        return max(self.gap, self.kkt_error - noise) / self.objective_scale


def _start(system: KKTSystem) -> Position:
    """A least-squares fit to the kinks, by one KKT solve. Then λ += μ/s, with μ = mean(s∘λ), centres it."""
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
    slacks, ends = saddle.slacks(y), np.flatnonzero(single[saddle.lower])
    tightness, unshifted = np.abs(saddle.at_ends(saddle.tightness)), multipliers[ends]
    multipliers = np.maximum(multipliers, 0.0)
    if ends.size:
        slacks[ends] = np.maximum(dy[single], 0.0) + _margin(dy[single])
        multipliers[ends] += _margin(unshifted * tightness[ends])
    mu = float(np.mean(slacks * multipliers * tightness)) + LEAST_SIZE
    multipliers += mu / slacks
    slacks[ends] = np.minimum(slacks[ends], 100 * mu / multipliers[ends])
    y[single] += slacks[ends]
    return Position(saddle, x, y, slacks, multipliers, anchors)


def _margin(values: Array) -> float:
    """Mehrotra's shift into the interior: max(mean|v|, -min v, 0.01)."""
    return max(float(np.abs(values).mean()), -float(values.min()), 1e-2)


class _Direction:
    """The Newton direction for λ∘Δs + s∘Δλ = s∘(centring - λ), and the step lengths along it.

    The right-hand side is -(dual residual, row values + Eᵀ·centring). `dual` is the step of y and s, and `primal` that
    of x and λ: min(1, (1 - margin)·the step to the boundary). Unless the saddle is linear, both take the shorter.
    """

    def __init__(self, system: KKTSystem, at: Position, centring: Array) -> None:
        saddle, self.centring = at.saddle, centring
        right_y = saddle.add_ends(at.row_values.copy(), centring)
        np.negative(right_y, out=right_y)
        self.x, self.y, residual = system.solve(
            at.right_hand_side[0], right_y, at.weights, REFINED_SHARE * at.kkt_error
        )
        self.is_sound = residual <= SOUND_SHARE * at.kkt_error
        self.slacks, self.multipliers = saddle.at_ends(self.y), np.empty(centring.size)
        falls = multiplier_steps(self.multipliers, self.slacks, centring, at.slacks, at.multipliers)
        share = 1 - min(MOST_MARGIN, max(at.error, LEAST_MARGIN))
        self.dual, self.primal = (share / max(share, fall) for fall in falls)
        if not saddle.is_linear:
            self.dual = self.primal = min(self.dual, self.primal)


def _predict(system: KKTSystem, at: Position) -> tuple[float, Array]:
    """Mehrotra's target σμ, and the centring term (σμ - t·Δs∘Δλ)/s, from the affine direction Δ.

    σ = (<s, λ> after the affine step / <s, λ>)³, and t = min(1, that step's length / SHORT_STEP).
    """
    saddle = at.saddle
    moves = saddle.at_ends(system.rough(*at.right_hand_side)[1])
    fall, rise, linear, square = predict(moves, at.slacks, at.multipliers)
    dual, primal = 1 / max(1.0, fall), 1 / (1 + rise)
    if not saddle.is_linear:
        dual = primal = min(dual, primal)
    reached = at.gap + dual * linear - primal * (at.gap + linear) - dual * primal * (linear + square)
    aim = min(1.0, max(reached, 0.0) / at.gap) ** 3 * at.gap
    if saddle.curves:  # Their residuals fall more slowly than the gap could.
        aim = max(aim, min(at.gap, 1e-2 * (at.kkt_error - at.gap)))
    centring_terms(moves, min(1.0, min(dual, primal) / SHORT_STEP), aim / moves.size, at.slacks)
    return aim / moves.size, moves


def _recentred(at: Position, move: _Direction, mu: float) -> Array:
    """Gondzio's corrector: centring + max(clip(p, μ/10, 10μ) - p, -10μ)/s, where p is s∘λ after a longer step."""
    dual, primal = (min(1.0, 1.3 * step + 0.2) for step in (move.dual, move.primal))
    products = (at.slacks + dual * move.slacks) * (at.multipliers + primal * move.multipliers)
    return (
        move.centring
        + np.maximum(np.clip(products, mu / CENTRAL_RANGE, CENTRAL_RANGE * mu) - products, -CENTRAL_RANGE * mu)
        / at.slacks
    )


def _advance(system: KKTSystem, at: Position) -> Position:
    """One step: factor the KKT system, predict, correct, and add correctors while they lengthen a short step.

    A direction whose residual exceeds SOUND_SHARE·KKT error is solved again by a stabler factorisation, if any.
    """
    saddle, barrier_curvature = at.saddle, at.multipliers / at.slacks
    system.factor(saddle.add_ends(at.softness.copy(), barrier_curvature, 1.0), at.balance)
    while True:
        mu, centring = _predict(system, at) if barrier_curvature.size else (0.0, barrier_curvature)
        move = _Direction(system, at, centring)
        if move.is_sound or at.error < FALLBACK_ERROR or not system.fall_back():
            break
    for _ in range(system.spare_solves):
        if min(move.dual, move.primal) > LONG_STEP:
            break
        other = _Direction(system, at, _recentred(at, move, mu))
        if not (other.is_sound and other.dual * other.primal > WORTHWHILE * move.dual * move.primal):
            break
        move = other
    dual, primal, anchors = move.dual, move.primal, at.anchors
    if saddle.curves:
        primal, anchors = _within_models(at, move.x, primal)
        dual = primal
    x, y, slacks, multipliers = move.x, move.y, move.slacks, move.multipliers
    move_from(x, primal, at.x)
    move_from(y, dual, at.y)
    move_from(slacks, dual, at.slacks)
    move_from(multipliers, primal, at.multipliers)
    for (rows, curve), anchor in zip(saddle.curves, anchors, strict=True):
        y[rows] = curve.gradient(anchor)
    return Position(saddle, x, y, slacks, multipliers, anchors)


def _within_models(at: Position, dx: Array, step: float) -> tuple[float, tuple[Array, ...]]:
    """Shorten a step until each anchor's move d has f(a + d) - f(a) - f'(a)d ≤ 0.8·f''(a)d² + allowance."""
    moves = at.saddle.matrix.apply(dx) + at.row_values
    pairs = list(zip(at.saddle.curves, at.anchors, strict=True))
    for _ in range(100):
        allowance = MODEL_ALLOWANCE * step * at.gap
        if all(curve.model_holds(anchor, step * moves[rows], allowance) for (rows, curve), anchor in pairs):
            return step, tuple(anchor + step * moves[rows] for (rows, _), anchor in pairs)
        step *= SHORTENING
    return 0.0, at.anchors


def follow(system: KKTSystem, start: Position | None = None) -> Iterator[Position]:
    """The iterates, until error < EXACT, or the KKT error has not fallen to PROGRESS times its record for too long."""
    try:
        at = _start(system) if start is None else _advance(system, start)
        record, idle = np.inf, 0
        for _ in range(MOST_STEPS):
            if not at.kkt_error < DIVERGED * record:
                return
            yield at
            record, idle = (at.kkt_error, 0) if at.kkt_error < PROGRESS * record else (record, idle + 1)
            if at.error < EXACT or idle > (2 if record < NEARLY_SOLVED * at.objective_scale else STALLED_STEPS):
                return
            at = _advance(system, at)
    except np.linalg.LinAlgError:
        return
