"""Coordinate descent inside a proximal Newton method, on working sets."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from compose.arrays import EPSILON, Array, dot
from compose.backends.base import CALL_COST, Estimate, Iterate, Method
from compose.backends.coordinate_faces import face_cost
from compose.backends.coordinate_loss import Loss, WorkingSet
from compose.backends.coordinate_model import MOST_GRAM, ModelSolver
from compose.backends.coordinate_penalty import Penalty, PenaltyTerms, Unsupported
from compose.backends.split import assemble
from compose.canonical.form import Point
from compose.operators.base import AFFORDABLE_ENTRIES

#: This many coordinates may always enter the working set; beyond that it at most doubles.
FEWEST_ENTERING = 64
#: The method gives up after this many iterations that improve neither the objective nor the residual.
PATIENCE = 8
MOST_BACKTRACKS = 100


@dataclass(frozen=True)
class State:
    """A point, with the smooth terms' arguments, total value and gradients there."""

    x: Array
    arguments: list[Array]
    value: float
    slopes: list[Array]


class CoordinateDescent(Method):
    """min Σ fᵢ(Aᵢx + aᵢ) + g(x), where g is a sum over single coordinates or over groups.

    An iteration reads the data once, to choose the coordinates that may move. On those it minimises g plus a quadratic
    model of the loss, and then searches along the step.
    """

    name = "coordinate_descent"
    title = "Coordinate descent with working sets and proximal Newton steps"
    citation = "Tseng and Yun (2009); Yuan, Ho and Lin (2012); Bertrand and Massias (2021)"
    assumptions = (
        "Smooth terms with second derivatives, of stored matrices, plus bounds, l1-like penalties or norms of"
        " disjoint groups on the variables themselves."
    )
    recurrence: ClassVar[tuple[str, ...]] = (
        r"W \leftarrow \{j : x_j \text{ is free, or among the furthest from optimal}\}",
        r"d \leftarrow \arg\min_{\mathrm{supp}\, d \subseteq W} \langle \nabla f(x), d \rangle"
        r" + \tfrac12 d^\top \nabla^2 f(x)\, d + g(x + d)",
        r"x \leftarrow x + t d",
    )

    @cached_property
    def _loss(self) -> Loss:
        return Loss(self.form)

    @cached_property
    def _penalties(self) -> PenaltyTerms:
        return PenaltyTerms(self.form)

    def refusal(self) -> str | None:
        smooth = [self.form.terms[index] for index in self.form.indices("smooth")]
        if not smooth:
            return "There is no smooth term."
        for term in smooth:
            function, operator = term.function, term.operator
            if not function.has_hessian:
                return f"The term {function.name} has no second derivative."
            if operator.entries > max(AFFORDABLE_ENTRIES, 10 * operator.cost):
                return f"It needs columns, and the map in {function.name} ({operator.describe()}) does not store them."
            if not function.separable and self.form.size > MOST_GRAM:
                return f"The Hessian of {function.name} is not diagonal, and there are over {MOST_GRAM} variables."
        try:
            _ = self._penalties
        except Unsupported as reason:
            return str(reason)
        return None

    def estimate(self) -> Estimate:
        loss, penalty, size = self._loss, self._penalties.total, self.form.size
        operators = [loss.terms[at].operator for at in loss.data]
        rows = sum(op.shape[0] for op in operators)
        held = np.count_nonzero((penalty.stationarity(penalty.nearest(penalty.kink), penalty.kink)[1]) < np.inf)
        # Of the coordinates that a kink or a bound can hold, seldom more than the rows can tell apart come loose.
        moving = size - held + min(held, max(FEWEST_ENTERING, min(held, rows) / 3))
        share = moving / size
        reading = sum(share * op.entries * (1.5 if op.is_dense else 6.0) for op in operators) + 100 * moving
        gram = sum(share * op.entries * (4 + share * op.entries / max(op.shape[0], 1) / 20) for op in operators)
        by_gram = gram * (1 if all(op.is_dense for op in operators) else 20) + 2 * face_cost(moving)
        model = min(by_gram, 25 * (reading + 10 * CALL_COST)) if loss.is_separable else by_gram
        rounds = (1 if loss.is_quadratic else 7) + math.log2(max(1.0, min(moving, held) / FEWEST_ENTERING))
        copying = sum(op.entries * (2.0 if op.is_dense else 40.0) for op in operators)
        each = loss.operator_cost / 2 + 100 * CALL_COST + 60.0 * size + (40.0 if loss.is_quadratic else 200.0) * rows
        return Estimate(copying, each + model, rounds + 1)

    def techniques(self) -> list[str]:
        return [
            "moves only a working set of coordinates, chosen by their optimality conditions",
            "finishes correlated columns by Newton steps on their Gram matrix",
        ]

    def iterate(self, start: Point) -> Iterator[Iterate]:
        loss, penalty, solver = self._loss, self._penalties.total, ModelSolver()
        state = self._state(penalty.nearest(start.x))
        if not math.isfinite(state.value):
            state = self._state(penalty.nearest(np.zeros(start.x.size)))
        gradient = loss.pull_back(state.slopes)
        residual, slack = penalty.stationarity(state.x, gradient)
        working: WorkingSet | None = None
        caution, least, idle = 1e-3 if start.x.any() else 1.0, math.inf, 0
        while idle < PATIENCE and math.isfinite(state.value):
            index, is_complete = self._choose(slack, working)
            working = working if working is not None and index is working.index else WorkingSet(loss, index)
            new, length, gain = self._advance(state, gradient, working, solver, caution, is_complete)
            if length:
                state, gradient = new, loss.pull_back(new.slopes)
                residual, slack = penalty.stationarity(state.x, gradient)
            decrement = dot(residual, residual / loss.scales)
            size = abs(self.form.constant + dot(self.form.linear, state.x) + state.value + penalty.value(state.x))
            is_idle = decrement >= 0.9 * least and gain <= 1e-3 * min(self.options.tol, 1e-6) * size
            least, idle = min(least, decrement), idle + 1 if is_idle else 0
            is_stuck = not length and (caution == 1.0 or loss.is_quadratic)
            ripe = is_stuck or is_idle or _gap(penalty, state.x, residual) + decrement <= self.options.tol * size
            yield Iterate(partial(self._point, state, gradient), {"x": state.x}, ripe)
            if is_stuck:
                return
            caution = max(0.1 * caution, 1e-12) if length == 1 else min(1.0, caution / length**2) if length else 1.0

    def _state(self, x: Array, arguments: list[Array] | None = None) -> State:
        arguments = arguments or self._loss.arguments(x)
        with np.errstate(over="ignore", invalid="ignore"):
            return State(x, arguments, *self._loss.evaluate(arguments))

    def _point(self, state: State, gradient: Array) -> Point:
        slopes = dict(zip(self._loss.indices, state.slopes, strict=True))
        return assemble(self.form, state.x, slopes, self._penalties.duals(state.x, gradient))

    def _choose(self, slack: Array, working: WorkingSet | None) -> tuple[Array, bool]:
        """The free coordinates and those nearest to coming loose; and whether all that should move are among them."""
        penalty, size = self._penalties.total, slack.size
        if size <= FEWEST_ENTERING:
            return np.arange(size) if working is None else working.index, True
        scores = slack / np.sqrt(penalty.group_sums(self._loss.scales))
        free, loose = np.count_nonzero(scores == np.inf), np.count_nonzero(scores > 0)
        if working is not None and np.count_nonzero(scores[working.index] > 0) == loose >= working.index.size / 2:
            return working.index, True
        room = max(FEWEST_ENTERING, free, size // 50)
        count = free + min(room, 2 * (loose - free) + free // 8 + 8)
        if count > 0.8 * size:
            return np.arange(size), True
        chosen = np.zeros(size)
        chosen[np.argpartition(scores, size - count)[size - count :]] = 1.0
        return np.flatnonzero(penalty.group_sums(chosen)), count >= loose

    def _advance(
        self, state: State, gradient: Array, working: WorkingSet, solver: ModelSolver, caution: float, is_complete: bool
    ) -> tuple[State, float, float]:
        """One proximal Newton step: the new state, the step's length (zero if there is no descent) and the gain."""
        loss, index = self._loss, working.index
        penalty, old, slope = self._penalties.total.restricted(index), state.x[index], gradient[index]
        hessians = loss.hessians(state.arguments, state.slopes, caution)
        forcing = 1e-2 if not is_complete else self.options.tol**2 if loss.is_quadratic else 1e-3
        aim = solver.solve(working, hessians, penalty, old, slope, forcing)
        moves = working.moves(aim - old)
        length = 1.0
        for _ in range(MOST_BACKTRACKS):
            new = aim if length == 1 else penalty.nearest(old + length * (aim - old))
            promised = -dot(slope, new - old) - penalty.change(old, new)
            if not promised > 0:
                break
            arguments = [u + length * move for u, move in zip(state.arguments, moves, strict=True)]
            x = state.x.copy()
            x[index] = new
            trial = self._state(x, arguments)
            excess = self._excess(state, trial, moves, length)
            if excess <= 0.99 * promised:
                return trial, length, promised - excess
            length *= max(0.1, 0.5 * promised / excess) if math.isfinite(excess) else 0.1
        return state, 0.0, 0.0

    def _excess(self, base: State, trial: State, moves: list[Array], length: float) -> float:
        """How far the loss at `trial` lies above its tangent at `base`."""
        excess = trial.value - base.value - length * sum(map(dot, base.slopes, moves))
        if not abs(excess) <= 1e4 * EPSILON * abs(base.value):
            return excess
        # Values cancel near a solution; the secant of the gradient does not.
        turns = (new - old for new, old in zip(trial.slopes, base.slopes, strict=True))
        return 0.5 * length * sum(map(dot, turns, moves))


def _gap(penalty: Penalty, x: Array, residual: Array) -> float:
    """About the duality gap that is left when the gradient is shrunk until the penalty's slopes can cancel it."""
    widths = np.maximum(penalty.right - penalty.left, 2 * penalty.radii)
    shrinkage = np.max(np.abs(residual) / np.where(widths > 0, widths, np.inf))
    return 0.1 * float(shrinkage) * dot(widths, np.abs(x - penalty.kink)) + 0.1 * abs(dot(residual, x - penalty.kink))
