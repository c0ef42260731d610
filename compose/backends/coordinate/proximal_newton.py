"""Proximal Newton steps on working sets, with their line search and their damping."""

import math
from dataclasses import dataclass

import numpy as np

from compose.arrays import EPSILON, Array, Matrix, Weights, compact, dot
from compose.backends.coordinate.loss import Loss, WorkingSet
from compose.backends.coordinate.penalty import Penalty
from compose.backends.coordinate.subproblem import ModelSolver

MOST_TRIALS = 100
#: How much of the curvature that a step ran into is still remembered one step later.
FADING = 0.25


@dataclass(frozen=True)
class State:
    """A point, with the smooth terms' arguments, total value and gradients there."""

    x: Array
    arguments: list[Array]
    value: float
    slopes: list[Array]

    @classmethod
    def at(cls, loss: Loss, x: Array, arguments: list[Array]) -> "State":
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(x, arguments, *loss.evaluate(arguments))


class Newton:
    """The steps of one run. Where a loss is straight, as Huber's or the squared hinge is in parts, its second
    derivative says nothing of what lies ahead. Two secants stand in for it, and both fade as full steps succeed:
    the one from zero, and the one along a step that went too far.
    """

    def __init__(self, loss: Loss, penalty: Penalty, is_warm: bool) -> None:
        self.loss, self.penalty, self._solver = loss, penalty, ModelSolver()
        self._caution = 1e-3 if is_warm else 1.0
        self._straight = [
            at
            for at, term in enumerate(loss.terms)
            if term.function.separable and not term.function.quadratic and math.isfinite(term.function.lipschitz)
        ]
        self._met: dict[int, Array] = {}

    def step(self, state: State, gradient: Array, working: WorkingSet, forcing: float) -> tuple[State, float]:
        """The next state and the objective's decrease; the same state if there is no way down."""
        penalty, old, slope = self.penalty.restricted(working.index), state.x[working.index], gradient[working.index]
        while True:
            aim = self._solver.solve(working, self._hessians(state), penalty, old, slope, forcing)
            promised = -dot(slope, aim - old) - penalty.change(old, aim)
            new, length, gain = self._search(state, working, aim, promised) if promised > 0 else (state, 0.0, 0.0)
            if length:
                self._caution = 0.1 * self._caution if length == 1 else min(1.0, max(self._caution, 1e-12) / length**2)
            if length or self._caution == 1 or not self._straight:
                return new, gain
            self._caution = 1.0

    def _hessians(self, state: State) -> list[Matrix | Weights]:
        """Each function's Hessian; one or many numbers stand for a diagonal one."""
        found: list[Matrix | Weights] = []
        for at, (term, u, slope) in enumerate(zip(self.loss.terms, state.arguments, state.slopes, strict=True)):
            hessian = term.function.hessian(u)
            if at in self._straight:
                distance = np.abs(u)
                secant = np.minimum(np.abs(slope), term.function.curvature_bound * distance) / (distance + (u == 0))
                hessian = np.maximum(hessian, np.maximum(self._caution * secant, self._met.get(at, 0.0)))
            found.append(compact(hessian) if hessian.ndim == 1 else hessian)
        self._met = {at: FADING * curvature for at, curvature in self._met.items()}
        return found

    def _search(self, state: State, working: WorkingSet, aim: Array, promised: float) -> tuple[State, float, float]:
        """A state on the way to `aim`, the share of the way, and the gain. `promised` is the tangent's gain."""
        step = aim - state.x[working.index]
        moves = working.moves(step)
        best = state, 0.0, 0.0
        short, length, long = 0.0, 1.0, 1.0
        for _ in range(MOST_TRIALS):
            x = state.x.copy()
            x[working.index] = aim if length == 1 else x[working.index] + length * step
            arguments = [u + length * move for u, move in zip(state.arguments, moves, strict=True)]
            trial = State.at(self.loss, x if length == 1 else self.penalty.nearest(x), arguments)
            excess, turn = _bend(state, trial, moves, length)
            if (gain := length * promised - excess) >= 0.01 * length * promised and gain > best[2]:
                best = trial, length, gain
                # A shortened step goes on to about the minimum, where the rows that it has met join the Hessian.
                if length == 1 or 0.5 * promised <= turn <= 1.5 * promised:
                    break
            elif length == 1:
                for at in self._straight:
                    secant = (trial.slopes[at] - state.slopes[at]) / (moves[at] + (moves[at] == 0))
                    self._met[at] = np.fmax(self._met.get(at, 0.0), secant)
            short, long = (length, long) if turn < promised else (short, length)
            if short >= 0.999 * long:
                break
            length = math.sqrt(short * long) if short else 0.25 * long
        return best


def _bend(base: State, trial: State, moves: list[Array], length: float) -> tuple[float, float]:
    """How far the loss at `trial` lies above its tangent at `base`, and how much its slope along the line has risen."""
    excess = trial.value - base.value - length * sum(map(dot, base.slopes, moves))
    turn = sum(map(dot, (new - old for new, old in zip(trial.slopes, base.slopes, strict=True)), moves))
    # Values cancel near a solution; the secant of the gradient does not.
    return 0.5 * length * turn if abs(excess) <= 1e4 * EPSILON * abs(base.value) else excess, turn
