"""Coordinate descent inside a proximal Newton method, on working sets."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import count
from typing import ClassVar

import numpy as np

from compose.arrays import Array, dot
from compose.backends.base import Estimate, Iterate, Method
from compose.backends.coordinate.active_set import face_cost
from compose.backends.coordinate.covariance import CovarianceSelection, has_log_det
from compose.backends.coordinate.design import Design
from compose.backends.coordinate.loss import Loss, WorkingSet
from compose.backends.coordinate.penalty import PenaltyTerms, Unsupported
from compose.backends.coordinate.proximal_newton import EvaluatedPoint, Newton
from compose.backends.coordinate.subproblem import MOST_GRAM, ModelSolver
from compose.backends.coordinate.trail import Trail
from compose.backends.splits.parts import assemble
from compose.canonical.form import Point
from compose.operators import CALL_COST
from compose.operators.base import AFFORDABLE_ENTRIES

#: This many coordinates may always enter the working set; beyond that it at most doubles.
FEWEST_ENTERING = 64
#: The method gives up after this many iterations that improve neither the objective nor the residual.
STALLED_ITERATIONS = 8
#: A longer run is watched by the solve loop, since it may be heading for infinity.
USUAL_ITERATIONS = 40
#: The share of its squared residual that a model may keep: while coordinates wait to enter, at most, and at least.
PARTIAL_FORCING, LOOSEST_FORCING, TIGHTEST_FORCING = 1e-2, 0.1, 1e-20
#: A model that is not the loss itself is solved no better than this, unless that would end the run.
NEWTON_FORCING = 1e-4
#: Short of that, the share is this power of the relative gap, so that convergence is superlinear.
FORCING_POWER = 1.5
#: A working set that would hold this share of the coordinates takes them all, and so copies no columns.
NEARLY_ALL = 0.8
#: An iteration is idle if it leaves this share of the least squared residual, and gains only this share of `tol`.
IDLE_RESIDUAL, IDLE_GAIN = 0.9, 1e-6
#: A model is solved to this share of the squared residual that would just end the run.
FORCING_MARGIN = 0.1
#: Of all the coordinates, up to the first share may enter at once. At least the second share of the free ones do.
ENTERING_SHARE, LEAST_GROWTH = 1 / 12, 1 / 8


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
        " disjoint groups on the variables themselves. Or a log det, plus such penalties on single entries."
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
        return PenaltyTerms(self.form, self.form.indices("prox", "composed"))

    @cached_property
    def _trail(self) -> Trail:
        maps, workspace = [self._loss.terms[at].operator for at in self._loss.data], self.workspace
        if workspace.trail is None or not workspace.trail.design.is_of(maps, self.form.size):
            workspace.trail = Trail(Design(maps, self.form.size))
        return workspace.trail

    @cached_property
    def _lengths(self) -> Array:
        return np.sqrt(self._penalties.total.group_sums(self._loss.scales))

    def _working_set(self, index: Array) -> WorkingSet:
        return WorkingSet(self._loss, self._trail.design, index)

    @cached_property
    def covariance(self) -> CovarianceSelection | None:
        """With a log det, the blocks are the columns of the dual matrix."""
        return CovarianceSelection(self.form) if has_log_det(self.form) else None

    def refusal(self) -> str | None:
        try:
            if self.covariance:
                return self.covariance.refusal()
        except Unsupported as reason:
            return str(reason)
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
        if self.covariance:
            return self.covariance.estimate()
        loss, penalty, size = self._loss, self._penalties.total, self.form.size
        operators = [loss.terms[at].operator for at in loss.data]
        rows = loss.rows
        held = penalty.count_held()
        # Of the coordinates that a kink or a bound can hold, seldom more than the rows can tell apart come loose.
        moving = size - held + min(held, max(FEWEST_ENTERING, min(held, rows) / 3))
        share = moving / size
        reading = sum(share * op.entries * (1.5 if op.is_dense else 6.0) for op in operators) + 100 * moving
        gram = sum(share * op.entries * (4 + share * op.entries / max(op.shape[0], 1) / 20) for op in operators)
        by_gram = gram * (1 if all(op.is_dense for op in operators) else 20) + 2 * face_cost(moving)
        model = min(by_gram, 25 * (reading + 10 * CALL_COST))
        if not loss.is_separable:
            coupled = (term for term in loss.terms if not term.function.separable and term.operator.selection() is None)
            model = by_gram + sum(term.function.size * moving * (30 + moving / 8) for term in coupled)
        rounds = (1 if loss.is_quadratic else 7) + math.log2(max(1.0, min(moving, held) / FEWEST_ENTERING))
        copying = sum(op.entries * (2.0 if op.is_dense else 40.0) for op in operators)
        each = loss.operator_cost / 2 + 100 * CALL_COST + 60.0 * size + (40.0 if loss.is_quadratic else 200.0) * rows
        return Estimate(copying, each + model, rounds + 1)

    def techniques(self) -> list[str]:
        if self.covariance:
            return ["solves the lasso of each column on its active entries"]
        return [
            "moves only a working set of coordinates, chosen by their optimality conditions",
            "finishes correlated columns by Newton steps on their Gram matrix",
        ]

    def iterate(self, start: Point) -> Iterator[Iterate]:
        return self.covariance.iterate(start, self.options.tol) if self.covariance else self._newton_steps(start)

    def _newton_steps(self, start: Point) -> Iterator[Iterate]:
        loss, penalty, tol = self._loss, self._penalties.total, self.options.tol
        state, objective = self._best_start(start.x)
        if not math.isfinite(state.value):
            return
        is_warm = bool(state.x.any())
        self._trail.wants_gram &= is_warm
        solver = ModelSolver(self._trail, self.options.repeated)
        newton, gradient = Newton(loss, penalty, solver, is_warm), loss.pull_back(state.slopes)
        residual, slack = penalty.stationarity(state.x, gradient)
        guess = self._trail.forecast(state.x, residual)
        working: WorkingSet | None = None
        # With nothing free yet, the gap says little of how far there is to go.
        least, idle, shortfall = math.inf, 0, self._shortfall(state.x, residual, objective)[0] if is_warm else tol
        is_complete = True
        for iteration in count():
            was_complete, (working, is_complete) = is_complete, self._choose(slack, working)
            forcing = self._forcing(shortfall) if is_complete else PARTIAL_FORCING
            if not was_complete and working.is_dearer_than_reading:
                forcing = max(forcing, PARTIAL_FORCING**2)  # A set that has only just caught up may still lack some.
            state, gain = newton.step(state, gradient, residual, working, forcing, None if iteration else guess)
            if gain:
                gradient = loss.pull_back(state.slopes)
                residual, slack = penalty.stationarity(state.x, gradient)
            objective = self._objective(state)
            shortfall, decrement = self._shortfall(state.x, residual, objective)
            is_idle = decrement >= IDLE_RESIDUAL * least and gain <= IDLE_GAIN * min(tol, 1e-6) * abs(objective)
            least, idle = min(least, decrement), idle + 1 if is_idle else 0
            test_now = True if is_idle or shortfall >= 1 else False if iteration < USUAL_ITERATIONS else None
            yield Iterate(partial(self._point, state, gradient), {"x": state.x}, test_now)
            if not gain or idle >= STALLED_ITERATIONS:
                return

    def _objective(self, state: EvaluatedPoint) -> float:
        return self.form.constant + dot(self.form.linear, state.x) + state.value + self._penalties.total.value(state.x)

    def _best_start(self, given: Array) -> tuple[EvaluatedPoint, float]:
        """A poor start frees every coordinate, and Newton steps come down an exponential only one unit at a time."""
        loss, penalty = self._loss, self._penalties.total
        points = [penalty.nearest(x) for x in (*filter(np.any, (given, penalty.kink)), np.zeros(given.size))]
        states = [
            EvaluatedPoint.at(loss, x, loss.arguments(x) if x.any() else [t.shift for t in loss.terms]) for x in points
        ]
        pairs = [(state, self._objective(state)) for state in states]
        return min(pairs, key=lambda pair: math.inf if math.isnan(pair[1]) else pair[1])

    def _shortfall(self, x: Array, residual: Array, objective: float) -> tuple[float, float]:
        """The factor by which the duality gap must still shrink, taking for the dual a shrunken gradient; and the
        squared residual.
        """
        penalty, at = self._penalties.total, np.flatnonzero(residual != 0)
        widths, distances, residual = penalty.widths, x - penalty.kink, residual[at]
        shrinkage = float(np.max(np.abs(residual) / np.where(widths[at] > 0, widths[at], np.inf), initial=0.0))
        # The test has room for nearly ten times tol.
        gap = 0.1 * (shrinkage * dot(widths, np.abs(distances)) + abs(dot(residual, distances[at])))
        gap += (decrement := dot(residual, residual / self._loss.scales[at]))
        return self.options.tol * abs(objective) / gap if gap else math.inf, decrement

    def _forcing(self, shortfall: float) -> float:
        """How far to cut the squared residual, if the gap must shrink by the factor `shortfall`."""
        enough = FORCING_MARGIN * shortfall**2 if shortfall < 1 else 0.0
        if self._loss.is_quadratic:
            return max(enough, TIGHTEST_FORCING)
        # Far from the solution the model is poor, and not worth solving well.
        gap = self.options.tol / shortfall if shortfall else 1.0
        return max(enough, min(LOOSEST_FORCING, max(NEWTON_FORCING, min(gap, 1.0) ** FORCING_POWER)))

    def _point(self, state: EvaluatedPoint, gradient: Array) -> Point:
        slopes = dict(zip(self._loss.indices, state.slopes, strict=True))
        return assemble(self.form, state.x, slopes, self._penalties.duals(state.x, gradient))

    def _choose(self, slack: Array, working: WorkingSet | None) -> tuple[WorkingSet, bool]:
        """The free coordinates and those nearest to coming loose; and whether all that should move are among them."""
        penalty, size = self._penalties.total, slack.size
        if size <= FEWEST_ENTERING:
            return working or self._working_set(np.arange(size)), True
        scores = slack / self._lengths
        free, loose = int(np.count_nonzero(scores == np.inf)), int(np.count_nonzero(scores > 0))
        if working is not None and np.count_nonzero(scores[working.index] > 0) == loose >= working.index.size / 2:
            return working, True
        # Columns beyond the number of rows are dependent, and few of them can stay. A group counts as one.
        rows = self._loss.rows * size // (size if penalty.labels is None else penalty.group_count)
        least = int(LEAST_GROWTH * free)
        room = max(FEWEST_ENTERING, min(max(free, int(ENTERING_SHARE * size)), max(abs(rows - free) // 2, least)))
        wanted = free + min(room, 2 * (loose - free) + least + 8)
        if wanted > NEARLY_ALL * size:
            is_whole = working is not None and working.index.size == size
            return working if working and is_whole else self._working_set(np.arange(size)), True
        return self._working_set(penalty.whole_groups(_largest(scores, wanted))), wanted >= loose


def _largest(scores: Array, count: int) -> Array:
    """The positions of that many of the largest scores."""
    least = np.partition(scores, scores.size - count)[scores.size - count]
    above = np.flatnonzero(scores > least)
    return np.append(above, np.flatnonzero(scores == least)[: count - above.size])
