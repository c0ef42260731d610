"""FISTA on the problem itself: the accelerated forms of the proximal gradient method and of PPG."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from compose.arrays import Array, dot, length
from compose.backends.accelerated.backtracking import backtrack
from compose.backends.accelerated.fista import Momentum, ProximalStep, fista
from compose.backends.accelerated.mixed_precision import mixed_precision
from compose.backends.base import Estimate, Iterate
from compose.backends.families.inexact_prox import TYPICAL_STEPS, dual_prox_for
from compose.backends.splits.parts import SmoothPart
from compose.backends.splits.primal_dual import Saddle
from compose.backends.splitting import Accelerated
from compose.canonical.form import Point
from compose.operators import CALL_COST

#: A step grows towards the length at which the function would use this share of the descent lemma's allowance.
AIMED_SHARE = 0.6
#: The most that a step grows in one iteration, since the curvature along the last move says little about the next.
MOST_GROWTH = 2.0
#: As multiples of the first step: below the least a rejection may be rounding, and the most keeps the step finite.
LEAST_STEP, MOST_STEP = 0.01, 1e12
#: A move of this share of the point is rounding error.
LEAST_MOVE = 1e-13
#: The length of the move that measures the first curvature, beside the size of the terms' arguments.
PROBE = 1e-3
#: For this long, tests wait for the objective to settle. After that the loop needs them to see a stall.
EARLY_ITERATIONS = 30
#: The forecast where the smooth part is separable, and where a map brings in a condition number.
SEPARABLE_ITERATIONS, COUPLED_ITERATIONS = 30, 200


def local_step(smooth: SmoothPart, x: Array) -> float:
    """The inverse of the smooth part's curvature along its gradient at x: a first step that needs no norm."""
    base = smooth.arguments(x)
    value, slopes = smooth.evaluate(base)
    direction = smooth.pull_back(slopes)
    if not direction.any():
        direction = np.cos(np.arange(x.size))
    moves = [term.operator.apply(direction) for term in smooth.terms]
    if not (reach := math.hypot(*map(length, moves))):
        return 1.0
    probe = PROBE * (math.hypot(*map(length, base)) or 1.0) / reach
    excess = smooth.excess(base, value, slopes, [u - probe * move for u, move in zip(base, moves, strict=True)])
    if 0 < excess < math.inf:
        return probe**2 * dot(direction, direction) / (2 * excess)
    return 1 / smooth.lipschitz if 0 < smooth.lipschitz < math.inf else probe


class AdaptiveDescent:
    """Proximal gradient steps that backtrack until the descent lemma holds, and grow while there is room.

    They need no Lipschitz constant. An iteration applies each operator once, and its adjoint once.
    """

    def __init__(self, smooth: SmoothPart, prox: Callable[[Array, float, Array], Array], x: Array) -> None:
        """`prox(v, step, base)` is the prox at v, the gradient step from `base`."""
        self._smooth, self._prox, self._momentum = mixed_precision(smooth), prox, Momentum()
        self._last = ProximalStep(x, x, 0.0, self._smooth.arguments(x))
        self._step = local_step(self._smooth, x)
        self._least, self._most = LEAST_STEP * self._step, MOST_STEP * self._step
        self._room, self._fallen = math.inf, 0.0
        #: The fall in the objective that the descent lemma promised for the last step, relative to its known parts.
        self.fall = math.inf

    def run(self, growth: Callable[[], float]) -> Iterator[ProximalStep]:
        """`growth()` limits the factor from one step to the next."""
        for self._last in fista(self._descend, self._last.x, self._last.images, self._momentum):  # noqa: B020
            yield self._last
            grown = self._step * min(max(self._room, 1.0), growth(), MOST_GROWTH)
            self._step = min(max(grown, min(self._step, self._least)), self._most)

    def _descend(self, base: Array, arguments: Sequence[Array]) -> ProximalStep | None:
        smooth = self._smooth
        value, slopes = smooth.evaluate(arguments)
        gradient = smooth.pull_back(slopes)

        def attempt(step: float) -> tuple[tuple[ProximalStep, float, float, float], float]:
            forward = base - step * gradient
            x = self._prox(forward, step, base)
            move = x - base
            trial = ProximalStep(x, forward, step, smooth.arguments(x), move)
            if smooth.is_distributed:
                self._foresee(trial, restart=dot(move, x - self._last.x) < 0)
            allowed = dot(move, move) / (2 * step)
            ratio = smooth.excess(arguments, value, slopes, trial.images) / allowed if allowed else 0.0
            # At a solution the test sees only rounding, which must not shrink the step until its duals are lost.
            is_suspect = step < self._least and not ratio <= 1
            is_rounding = is_suspect and (step * smooth.lipschitz <= 1 or length(move) <= LEAST_MOVE * length(base))
            return (trial, step, allowed, ratio), 0.0 if is_rounding else ratio

        if (found := backtrack(attempt, self._step)) is None:
            return None
        trial, self._step, allowed, ratio = found
        self._room = math.sqrt(AIMED_SHARE / ratio) if ratio > 0 else math.inf if allowed else 1.0
        self._fallen += allowed
        self.fall = allowed / (abs(value) + self._fallen or 1.0)
        return trial

    def _foresee(self, trial: ProximalStep, restart: bool) -> None:
        """One pass over distributed rows then serves both this trial and, if it is accepted, the next gradient."""
        weight = self._momentum.coming_weight(restart)
        for term, u, old in zip(self._smooth.terms, trial.images, self._last.images, strict=True):
            term.function.foresee([u, u + weight * (u - old)])


class PrimalFISTA(Accelerated):
    """min h(x) + g(x) + P(Mx + offset). With a P, the prox of g + P∘M is found by a few warm dual steps."""

    def __init__(self, saddle: Saddle, tol: float, names: tuple[str, ...]) -> None:
        """`names` are those of the primal and, if it has one, the dual variable in the method's paper."""
        self.saddle, self._tol, self._names = saddle, tol, names

    def estimate(self) -> Estimate:
        saddle, smooth = self.saddle, self.saddle.smooth
        work = smooth.operator_cost + smooth.gradient_cost + saddle.primal.prox_cost
        work += 20 * (CALL_COST + saddle.form.size)
        is_separable = all(t.function.separable and t.operator.entries <= t.function.size for t in smooth.terms)
        iterations = SEPARABLE_ITERATIONS if is_separable else COUPLED_ITERATIONS
        return Estimate(5 * work + 30 * saddle.split.operator_cost, work + self._inner_cost, iterations)

    @property
    def _inner_cost(self) -> float:
        return TYPICAL_STEPS * dual_prox_for(self.saddle).step_cost(self.saddle) if self.saddle.split else 0.0

    def techniques(self) -> list[str]:
        found = ["momentum with restart", "a step that backtracks and grows"]
        if self.saddle.split:
            found.append("several warm, diagonally scaled dual steps for each gradient")
            found += ["prox terms stay on the primal side"] * bool(self.saddle.primal)
        return found

    def iterate(self, start: Point) -> Iterator[Iterate]:
        saddle = self.saddle.for_one_run()
        inner = dual_prox_for(saddle)(saddle, saddle.split.stacked_dual(start))
        descent, share = AdaptiveDescent(saddle.smooth, inner.prox, start.x), self._inner_cost
        share /= self.estimate().per_iteration
        for k, new in enumerate(descent.run(inner.growth)):
            yield Iterate(
                partial(saddle.point, new.x, inner.forward, new.step, inner.y),
                dict(zip(self._names, (new.x, inner.y), strict=False)),
                test_now=False if k < EARLY_ITERATIONS and descent.fall > 10 * self._tol else None,
                effort=1 + share * max(inner.steps / TYPICAL_STEPS - 1, 0.0),
            )
