"""One run of the fused primal-dual iteration: its arrays, its steps and how they adapt."""

import math
from abc import ABC, abstractmethod

import numpy as np

from compose import budget
from compose.arrays import Array, Weights, compact, dot, length
from compose.backends.accelerated.penalties import AdaptivePenalties, first_penalties, quotient
from compose.backends.splits.dualised import Dualised
from compose.backends.splits.fused import FusedPart
from compose.backends.splits.parts import Duals, Part, ProxPart, assemble
from compose.backends.splits.strongly_convex import DiagonalQuadratic
from compose.canonical.form import Point

#: Just inside the limit of 2. It doubles the pace of the slow parts of the error, and makes the fast ones swing.
RELAXATION = 1.9
#: So one step in this many is plain, which ends the swing. Where all terms are fused, that many are one iteration.
DEPTH = 10
#: Between two products come this many rounds of fused steps with momentum. One round overshoots on some parts of the
#: error, which the relaxed step would amplify. Two square the factor on each part, so it keeps its sign.
ROUNDS = 2
#: With its curvature as its dual step, a smooth term would in effect take gradient steps. It starts at this share.
SMOOTH_SHARE = 0.2
#: If half of the run, and at least this many iterations, bring no shorter move, the rounds are halved.
STUCK_ITERATIONS = 20
#: Single precision serves until a step moves x by less than this share, and for sizes within this factor of 1.
SINGLE_MOVE, SINGLE_RANGE = 1e-6, 1e7


def _are_moderate(*sizes: float) -> bool:
    return all(1 / SINGLE_RANGE < size < SINGLE_RANGE for size in sizes if size)


class FusedRun(ABC):
    """Some terms are balanced: each has a dual step σ that adapts, and 1/τ = Σ σ·bound."""

    def __init__(self, quadratic: DiagonalQuadratic, fused: list[int], start: Point, accuracy: float) -> None:
        self.form, self.quadratic = quadratic.form, quadratic
        self.primal = ProxPart(self.form, self.form.indices("prox"), accuracy)
        self.fused = FusedPart(self.form, fused, self.primal, start)
        #: Where the next primal step starts, and where the last one ended.
        self.x = self.new_x = start.x
        #: For each balanced term, a diagonal above AᵀA.
        self.bounds: list[Weights] = []

    @abstractmethod
    def advance(self, iteration: int) -> None: ...

    @abstractmethod
    def point(self) -> Point: ...

    @abstractmethod
    def _last_move(self) -> float: ...

    def _begin(self, first_steps: Array) -> None:
        self.penalties = AdaptivePenalties(first_steps, np.array([np.max(bound) or 1.0 for bound in self.bounds]))
        self._marked = self.new_x, [y.copy() for y in self._duals()]
        data = np.abs(self.quadratic.slope_at_origin).max(), np.max(self.quadratic.diagonal), np.abs(self.x).max()
        self._convert(np.float32 if _are_moderate(*first_steps, *data, *self.fused.sizes()) else np.float64)

    def _convert(self, precision: type) -> None:
        self.fused.convert(precision)
        self._work: Array = np.empty(self.form.size, precision)
        self._set_steps()

    def _set_steps(self) -> None:
        """Coordinates that no balanced term reads take the longest step of the others."""
        total = np.atleast_1d(sum(step * bound for step, bound in zip(self.penalties.values, self.bounds, strict=True)))
        inverse = np.maximum(total, total.min(where=total > 0, initial=total.max() or 1.0)) + self.quadratic.diagonal
        is_separable = all(term.function.separable for term in self.primal.terms)
        self.step = 1 / (compact(inverse) if is_separable else float(inverse.max()))

    def review(self) -> bool:
        """Move the steps half-way to those under which the way since the last review is shortest. False if diverged."""
        (old_x, old_duals), x, duals = self._marked, self.new_x.astype(float), self._duals()
        travel = np.square(x - old_x)
        if not math.isfinite(travel.sum()):
            return False
        ways = [length(np.subtract(y, old, dtype=float)) for y, old in zip(duals, old_duals, strict=True)]
        self._marked = x, [y.copy() for y in duals]
        has_changed = self.penalties.revise(np.sqrt(self._targets(ways, travel) * self.penalties.values))
        has_digits = self._last_move() > SINGLE_MOVE * length(x) and _are_moderate(*self.penalties.values, abs(x).max())
        if self._work.dtype == np.float32 and not has_digits:
            self._convert(np.float64)
        elif has_changed:
            self._set_steps()
        return True

    def _duals(self) -> list[Array]:
        """Those of the balanced terms come first."""
        return [self.fused.new_y[rows] for rows in self.fused.slices]

    def _targets(self, ways: list[float], travel: Array) -> Array:
        """The dual steps that suit these lengths of the duals' ways, and these squares of the entries of x's."""
        pairs = zip(ways, self.bounds, strict=False)
        return np.array([quotient(way, math.sqrt(float(np.sum(bound * travel)))) for way, bound in pairs])

    def stacked_dual(self) -> Array:
        return np.concatenate([dual for dual in self.point().duals if dual is not None])

    def _point(self, forward: Array, step: Weights, *duals: Duals) -> Point:
        """The last prox is taken again in double precision, so that bounds and zeros are exact."""
        x = self.primal.prox(forward, step)
        primal = self.primal.duals((forward - x) / step) if self.primal else {}
        return assemble(self.form, x, primal, self.fused.new_duals(), *duals)


class PlainRun(FusedRun):
    """Every term is in the compiled passes, and the fused ones are balanced."""

    def __init__(self, quadratic: DiagonalQuadratic, fused: list[int], start: Point, accuracy: float) -> None:
        super().__init__(quadratic, fused, start, accuracy)
        self.bounds = [stencil.bound for stencil in self.fused.stencils]
        self._begin(first_penalties(self.form, fused, [1.0] * len(fused)))

    def _convert(self, precision: type) -> None:
        super()._convert(precision)
        self.x = self.new_x = self.x.astype(precision)

    def _set_steps(self) -> None:
        super()._set_steps()
        self._slope = self.fused.slope(self.step, self.quadratic.slope_at_origin, self.quadratic.diagonal)

    def advance(self, iteration: int) -> None:
        for relaxation in [RELAXATION] * (DEPTH - 1) + [1.0]:
            budget.check()
            self.fused.descend(self.x, self._slope, self._work, relaxation)
            self.fused.ascend(self._work, self.penalties.values, relaxation)

    def _last_move(self) -> float:
        return length(np.subtract(self._work, self.x, dtype=float))

    def point(self) -> Point:
        return self._point(self.fused.forward(self.x, self._slope, self.fused.new_y), self.step)


class NestedRun(FusedRun):
    """The `outer` terms are dualised and balanced. The prox of the others is a fixed number of warm dual steps."""

    def __init__(
        self, quadratic: DiagonalQuadratic, fused: list[int], start: Point, accuracy: float, outer: Part, steps: int
    ) -> None:
        super().__init__(quadratic, fused, start, accuracy)
        self.outer = {index: Dualised(self.form.terms[index], start.duals[index], accuracy) for index in outer.indices}
        self.bounds = [each.bound for each in self.outer.values()]
        self._round_steps, self._shortest, self._shortest_at = steps, math.inf, 0
        shares = np.array([SMOOTH_SHARE if term.function.smooth else 1.0 for term in outer.terms])
        self._begin(shares * first_penalties(self.form, outer.indices, [e.weights for e in self.outer.values()]))

    def _set_steps(self) -> None:
        """The fused terms share equally in the longest dual step that the primal one allows."""
        super()._set_steps()
        loads = [self.step * stencil.bound for stencil in self.fused.stencils]
        steps = np.array([1 / (load.max() or 1.0) for load in loads])
        self._inner_steps = steps / (np.max(sum(step * load for step, load in zip(steps, loads, strict=True))) or 1.0)
        self._slope = self.fused.slope(self.step)

    def _duals(self) -> list[Array]:
        return [each.scaled(each.new_y) for each in self.outer.values()] + super()._duals()

    def _targets(self, ways: list[float], travel: Array) -> Array:
        """The primal step must also suit the fused terms, whose rounds go as far as `reach` plain steps would."""
        targets, reach = super()._targets(ways, travel), ROUNDS * self._round_steps * (1 + self._round_steps / 8)
        pairs = zip(ways[len(targets) :], self.fused.stencils, strict=True)
        wanted = quotient(sum(way * math.sqrt(s.bound.max() / reach) for way, s in pairs), math.sqrt(travel.sum()))
        given = float(targets @ [np.max(bound) for bound in self.bounds])
        return targets * (wanted / given if 0 < given < wanted < math.inf else 1.0)

    def advance(self, iteration: int) -> None:
        quadratic, relaxation = self.quadratic, RELAXATION if iteration % DEPTH else 1.0
        pull = sum((each.pull for each in self.outer.values()), quadratic.slope_at_origin)
        if quadratic.smooth:
            pull += quadratic.diagonal * self.x
        self._forward = self._dual_steps(self.x - self.step * pull, relaxation), self.step
        self.new_x = self.primal.prox(*self._forward)
        move = self.new_x - self.x
        self.x, self._moved, ahead = self.x + relaxation * move, length(move), self.new_x + move
        pairs = list(zip(self.outer.values(), self.penalties.values, strict=True))
        is_outgrown = [each.ascend(ahead, step, relaxation) for each, step in pairs]
        self._watch(dot(move, move / self.step) + sum(each.moved / step for each, step in pairs), iteration)
        if any(is_outgrown):
            self.bounds = [each.bound for each in self.outer.values()]
            self._set_steps()

    def _dual_steps(self, centre: Array, relaxation: float) -> Array:
        """The point at which the prox of g is about that of g and the fused terms at `centre`."""
        fused, centre, move = self.fused, centre.astype(self._work.dtype, copy=False), -self.fused.y
        for _ in range(ROUNDS):
            for k in range(self._round_steps):
                budget.check()
                fused.descend(centre, self._slope, self._work)
                fused.ascend(self._work, self._inner_steps, momentum=k / (k + 3) * (k + 1 < self._round_steps))
        move += fused.new_y
        move *= relaxation - 1
        fused.y += move
        return fused.forward(centre, self._slope, fused.new_y)

    def _watch(self, size: float, iteration: int) -> None:
        """The safeguard: a round of one step has no momentum, and cannot overshoot."""
        is_stuck = iteration >= max(2 * self._shortest_at, self._shortest_at + STUCK_ITERATIONS)
        if is_stuck:
            self._round_steps = max(self._round_steps // 2, 1)
        if is_stuck or size < self._shortest:
            self._shortest, self._shortest_at = size, iteration

    def _last_move(self) -> float:
        return self._moved

    def point(self) -> Point:
        return self._point(*self._forward, {index: each.dual() for index, each in self.outer.items()})
