"""Forward-backward steps with momentum, restarts and a step that adapts: the engine of the accelerated methods."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from compose.arrays import Array, dot, length
from compose.backends.accelerated.mixed_precision import mixed_precision
from compose.backends.splits.parts import SmoothPart

#: A step grows towards the length at which the function would use this share of the descent lemma's allowance.
AIMED_SHARE = 0.6
MOST_GROWTH = 2.0
GROWTH = 1.15
MOST_BACKTRACKS = 200
EARLY_ITERATIONS = 30


class Momentum:
    """Nesterov's sequence of extrapolation weights, with the restart test of O'Donoghue and Candès."""

    def __init__(self) -> None:
        self._t = 1.0

    def next_weight(self, overshot: bool) -> float:
        """`overshot`: the last step pointed against the momentum, so the plain, proven step comes next."""
        previous = 1.0 if overshot else self._t
        self._t = (1 + math.sqrt(1 + 4 * previous**2)) / 2
        return (previous - 1) / self._t

    def coming_weight(self, overshot: bool) -> float:
        """What `next_weight` would give."""
        return copy.copy(self).next_weight(overshot)


@dataclass(frozen=True)
class Stride:
    """x = backward(forward, step), where forward is a gradient step from the extrapolated point."""

    x: Array
    forward: Array
    step: float
    #: The fall in the objective that the descent lemma promised, relative to the objective's known parts.
    fall: float

    def test_now(self, iteration: int, tol: float) -> bool | None:
        """False while a test is pointless. Later ones are left to the driver, which needs them to see a stall."""
        return False if iteration < EARLY_ITERATIONS and self.fall > 10 * tol else None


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
    probe = 1e-3 * (math.hypot(*map(length, base)) or 1.0) / reach
    excess = smooth.excess(base, value, slopes, [u - probe * move for u, move in zip(base, moves, strict=True)])
    if 0 < excess < math.inf:
        return probe**2 * dot(direction, direction) / (2 * excess)
    return 1 / smooth.lipschitz if 0 < smooth.lipschitz < math.inf else probe


def accelerated_strides(
    smooth: SmoothPart,
    backward: Callable[[Array, float, Array], Array],
    x: Array,
    growth: Callable[[], float] = lambda: MOST_GROWTH,
) -> Iterator[Stride]:
    """FISTA with restart. `backward(v, step, base)` is the prox at v, the gradient step from `base`.

    The step backtracks until the descent lemma holds, and grows by at most `growth()` while there is room, so it needs
    no Lipschitz constant. An iteration applies each operator once, and its adjoint once.
    """
    smooth, momentum = mixed_precision(smooth), Momentum()
    arguments = smooth.arguments(x)
    base, base_arguments = x, arguments
    step = local_step(smooth, x)
    shortest, longest, fallen = step / 100, step * 1e12, 0.0
    while True:
        value, slopes = smooth.evaluate(base_arguments)
        gradient = smooth.pull_back(slopes)
        for _ in range(MOST_BACKTRACKS):
            forward = base - step * gradient
            new = backward(forward, step, base)
            new_arguments = smooth.arguments(new)
            move = new - base
            if smooth.is_distributed:
                # One pass then serves both this trial and, if it is accepted, the next gradient.
                weight = momentum.coming_weight(overshot=dot(move, new - x) < 0)
                for term, u, old in zip(smooth.terms, new_arguments, arguments, strict=True):
                    term.function.foresee([u, u + weight * (u - old)])
            allowed = dot(move, move) / (2 * step)
            excess = smooth.excess(base_arguments, value, slopes, new_arguments) if allowed else 0.0
            if excess <= allowed * (1 + 1e-9):
                break
            # At a solution the test sees only rounding, which must not shrink the step until its duals are lost.
            if step < shortest and (step * smooth.lipschitz <= 1 or length(move) <= 1e-13 * length(base)):
                break
            step *= min(0.7, max(0.01, allowed / excess)) if math.isfinite(excess) else 0.1
        else:
            return
        fallen += allowed
        yield Stride(new, forward, step, allowed / (abs(value) + fallen or 1.0))
        room = math.sqrt(AIMED_SHARE * allowed / excess) if excess > 0 else math.inf if allowed else 1.0
        step = min(max(step * min(max(room, 1.0), growth()), min(step, shortest)), longest)
        advance = new - x
        weight = momentum.next_weight(overshot=dot(move, advance) < 0)
        base = new + weight * advance
        base_arguments = [u + weight * (u - old) for u, old in zip(new_arguments, arguments, strict=True)]
        x, arguments = new, new_arguments
