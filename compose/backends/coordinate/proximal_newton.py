"""Proximal Newton steps on working sets, with their line search and their damping."""

import math
from dataclasses import dataclass

import numpy as np

from compose.arrays import Array, Matrix, Weights, compact, dot
from compose.backends.coordinate.loss import Loss, WorkingSet
from compose.backends.coordinate.penalty import Penalty
from compose.backends.coordinate.subproblem import ModelSolver
from compose.backends.splits.parts import CANCELLED

#: Enough for the search along a step to shorten it by 60 decades.
MOST_TRIALS = 100
#: Armijo's share of the promised gain, and how near to flat the slope must be where a shortened step ends (Wolfe).
SUFFICIENT_GAIN, FLAT_SLOPE = 0.01, 0.5
#: The damping of a warm start, what a full step multiplies it by, and the least from which it grows again.
WARM_DAMPING, DAMPING_DECAY, LEAST_DAMPING = 1e-3, 0.1, 1e-12
#: How much of the curvature that a step ran into is still remembered one step later.
SECANT_DECAY = 0.25
#: The search shortens a step by this factor until it has a bracket, and ends once the bracket's ends are this close.
SHORTENING, CLOSED = 0.25, 0.999


@dataclass(frozen=True)
class EvaluatedPoint:
    """A point, with the smooth terms' arguments, total value and gradients there."""

    x: Array
    arguments: list[Array]
    value: float
    slopes: list[Array]

    @classmethod
    def at(cls, loss: Loss, x: Array, arguments: list[Array]) -> "EvaluatedPoint":
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(x, arguments, *loss.evaluate(arguments))


class Newton:
    """The steps of one run. Where a loss is straight, as Huber's or the squared hinge is in parts, its second
    derivative says nothing of what lies ahead. Two secants stand in for it, and both fade as full steps succeed:
    the one from zero, and the one along a step that went too far.
    """

    def __init__(self, loss: Loss, penalty: Penalty, solver: ModelSolver, is_warm: bool) -> None:
        self.loss, self.penalty, self._solver = loss, penalty, solver
        self._damping = WARM_DAMPING if is_warm else 1.0
        self._partly_linear = [
            at
            for at, term in enumerate(loss.terms)
            if term.function.separable and not term.function.quadratic and math.isfinite(term.function.lipschitz)
        ]
        self._secants: dict[int, Array] = {}

    def step(
        self,
        state: EvaluatedPoint,
        gradient: Array,
        residual: Array,
        working: WorkingSet,
        forcing: float,
        guess: Array | None,
    ) -> tuple[EvaluatedPoint, float]:
        """The next state and the objective's decrease; the same state if there is no way down."""
        penalty, old, slope = self.penalty.restricted(working.index), state.x[working.index], gradient[working.index]
        residual, guess = residual[working.index], None if guess is None else guess[working.index]
        while True:
            aim = self._solver.solve(working, self._hessians(state), penalty, old, slope, residual, forcing, guess)
            promised = -dot(slope, aim - old) - penalty.change(old, aim)
            new, length, gain = self._search(state, working, aim, promised) if promised > 0 else (state, 0.0, 0.0)
            if length == 1:
                self._damping *= DAMPING_DECAY
            elif length:
                self._damping = min(1.0, max(self._damping, LEAST_DAMPING) / length**2)
            if length or self._damping == 1 or not self._partly_linear:
                return new, gain
            self._damping = 1.0

    def _hessians(self, state: EvaluatedPoint) -> list[Matrix | Weights]:
        """Each function's Hessian; one or many numbers stand for a diagonal one."""
        found: list[Matrix | Weights] = []
        for at, (term, u, slope) in enumerate(zip(self.loss.terms, state.arguments, state.slopes, strict=True)):
            hessian = term.function.hessian(u)
            if at in self._partly_linear:
                distance = np.abs(u)
                secant = np.minimum(np.abs(slope), term.function.curvature_bound * distance) / (distance + (u == 0))
                hessian = np.maximum(hessian, np.maximum(self._damping * secant, self._secants.get(at, 0.0)))
            found.append(compact(hessian) if hessian.ndim == 1 else hessian)
        self._secants = {at: SECANT_DECAY * curvature for at, curvature in self._secants.items()}
        return found

    def _search(
        self, state: EvaluatedPoint, working: WorkingSet, aim: Array, promised: float
    ) -> tuple[EvaluatedPoint, float, float]:
        """A state on the way to `aim`, the share of the way, and the gain. `promised` is the tangent's gain."""
        end = state.x.copy()
        end[working.index] = aim
        # Arguments that are computed afresh gather no rounding, and the optimality test asks for the same products.
        ends = self.loss.arguments(end)
        moves = [new - old for new, old in zip(ends, state.arguments, strict=True)]
        best = state, 0.0, 0.0
        short, length, long = 0.0, 1.0, 1.0
        for _ in range(MOST_TRIALS):
            if length == 1:
                trial = EvaluatedPoint.at(self.loss, end, ends)
            else:
                arguments = [u + length * move for u, move in zip(state.arguments, moves, strict=True)]
                trial = EvaluatedPoint.at(
                    self.loss, self.penalty.nearest(state.x + length * (end - state.x)), arguments
                )
            excess, turn = _curvature_along(state, trial, moves, length)
            if (gain := length * promised - excess) >= SUFFICIENT_GAIN * length * promised and gain > best[2]:
                best = trial, length, gain
                # A shortened step goes on to about the minimum, where the rows that it has met join the Hessian.
                if length == 1 or abs(turn - promised) <= FLAT_SLOPE * promised:
                    break
            elif length == 1:
                for at in self._partly_linear:
                    secant = (trial.slopes[at] - state.slopes[at]) / (moves[at] + (moves[at] == 0))
                    self._secants[at] = np.fmax(self._secants.get(at, 0.0), secant)
            short, long = (length, long) if turn < promised else (short, length)
            if short >= CLOSED * long:
                break
            length = math.sqrt(short * long) if short else SHORTENING * long
        return best


def _curvature_along(
    base: EvaluatedPoint, trial: EvaluatedPoint, moves: list[Array], length: float
) -> tuple[float, float]:
    """How far the loss at `trial` lies above its tangent at `base`, and how much its slope along the line has risen."""
    excess = trial.value - base.value - length * sum(map(dot, base.slopes, moves))
    turn = sum(map(dot, (new - old for new, old in zip(trial.slopes, base.slopes, strict=True)), moves))
    # Values cancel near a solution; the secant of the gradient does not.
    return 0.5 * length * turn if abs(excess) <= 10 * CANCELLED * abs(base.value) else excess, turn
