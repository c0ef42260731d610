"""The accelerated form of PPG, proximal AMA and Condat-Vũ on large grids: relaxed primal-dual steps in compiled passes."""

import math
import os
from collections.abc import Iterator
from functools import cached_property
from itertools import count

import numpy as np

from compose import budget
from compose.arrays import Array, Weights, compact, dot, length
from compose.backends.accelerated.penalties import AdaptivePenalties, first_penalties, quotient, typical_entry
from compose.backends.base import Estimate, Iterate
from compose.backends.families.dual_fista import difficulty_of
from compose.backends.splits.dualised import Dualised
from compose.backends.splits.fused import FUSED_FROM, FusedPart, is_fusable, step_cost
from compose.backends.splits.parts import Part, ProxPart, assemble
from compose.backends.splits.strongly_convex import DiagonalQuadratic, is_diagonal
from compose.backends.splitting import PROX_ACCURACY, Accelerated, LazyNames
from compose.canonical.form import Form, Point, Term
from compose.operators import CALL_COST, split_diagonal
from compose.operators.algebra import blocks_of
from compose.operators.explicit import Dense

E = lambda k, d: float(os.environ.get(k, d))
#: Just inside the limit of 2. It doubles the pace of the slow parts of the error, and makes the fast ones swing.
RELAXATION = E("RHO", 1.9)
#: So one step in this many is plain, which ends the swing: among fused steps, and among steps with products.
DEPTH, CYCLE = 10, int(E("CYCLE", 10))
#: Between two products come this many rounds of fused steps with momentum. One round overshoots on some parts of the
#: error, which the relaxed step would amplify. Two square the factor on each part, so it keeps its sign.
ROUNDS = 2
#: The rounds cost about as much as the products, but have this many steps at the least and at the most.
ROUND_STEPS = (int(E("M0", 3)), int(E("M1", 8)))
#: If this many iterations under the same steps do not shorten the move, the rounds are halved.
PATIENCE = 20
#: Single precision serves until a step moves x by less than this share, and for sizes within this factor of 1.
SINGLE_MOVE, SINGLE_RANGE = 1e-6, 1e9
#: The forecast for each digit of `tol`, on a picture with this difficulty, which has a side of 256.
ITERATIONS_PER_DIGIT, USUAL_DIFFICULTY = 25.0, 12.0


def _holds_data(term: Term) -> bool:
    """A table of data needs its columns centred and scaled, which would break up the runs of the other maps."""
    return any(isinstance(split_diagonal(block)[1], Dense) for _, block in blocks_of(term.operator))


class FusedPrimalDual(Accelerated):
    """min q(x) + g(x) + P(Mx + offset) + Σ fᵢ(Aᵢx + aᵢ), with q a diagonal quadratic and P's terms fusable.

    With no fᵢ it is the method of Chambolle and Pock, relaxed. Otherwise that method runs on the fᵢ, smooth or not, and
    a fixed number of warm, fused dual steps stands for the prox of the rest.
    """

    is_self_scaling = True

    def __init__(self, form: Form, tol: float, names: tuple[str, str], fused: list[int]) -> None:
        self.form, self.tol, self.names, self.fused = form, tol, names, fused
        self.quadratic = DiagonalQuadratic(form, [i for i in form.indices("smooth") if is_diagonal(form.terms[i])])
        held = {*fused, *self.quadratic.smooth.indices}
        self.outer = Part(form, [index for index in form.indices("smooth", "composed") if index not in held])

    @classmethod
    def of(cls, form: Form, tol: float, names: tuple[str, str]) -> "FusedPrimalDual | None":
        """If the form suits it. `names` are those of the primal and the dual variable in the method's paper."""
        if form.size < FUSED_FROM or any(term.function.distributed for term in form.terms):
            return None
        fused = [index for index in form.indices("composed") if is_fusable(form.terms[index])]
        if not any(form.terms[index].operator.entries > form.terms[index].function.size for index in fused):
            return None
        smooth = [index for index in form.indices("smooth") if not is_diagonal(form.terms[index])]
        method = cls(form, tol, names, sorted(fused + [index for index in smooth if is_fusable(form.terms[index])]))
        return method if method.outer.has_prox and not any(map(_holds_data, method.outer.terms)) else None

    @cached_property
    def _outer_cost(self) -> float:
        lines = sum(term.function.size + self.form.size for term in self.outer.terms)
        return self.outer.operator_cost + self.outer.prox_cost + 20.0 * lines + 20 * CALL_COST

    @cached_property
    def round_steps(self) -> int:
        return int(np.clip(self._outer_cost / (ROUNDS * step_cost(self.form, self.fused)), *ROUND_STEPS))

    def estimate(self) -> Estimate:
        form, primal = self.form, Part(self.form, self.form.indices("prox"))
        step = step_cost(form, self.fused) + (0.0 if FusedPart.clips(primal) else primal.prox_cost + 20.0 * form.size)
        work = self._outer_cost + (ROUNDS * self.round_steps + 1) * step if self.outer else DEPTH * step
        difficulty = max(difficulty_of(form.terms[index].operator) for index in self.fused) / USUAL_DIFFICULTY
        iterations = ITERATIONS_PER_DIGIT * max(-math.log10(self.tol), 1.0) * max(difficulty, 1.0)
        setup = 100 * sum(form.terms[index].operator.entries for index in self.fused) + 5 * self.outer.operator_cost
        return Estimate.of_parts("fused", setup, {"step": work}, iterations, 0.0)

    def techniques(self) -> list[str]:
        steps = ROUNDS * self.round_steps if self.outer else DEPTH
        found = [f"an iteration has {steps} primal-dual steps, in compiled passes over the differences and their proxes"]
        found += ["the other terms are dualised, and take one product an iteration"] * bool(self.outer)
        return [*found, "over-relaxation", "an adaptive primal-dual balance for each term"]

    def iterate(self, start: Point) -> Iterator[Iterate]:
        run = (_NestedRun if self.outer else _PlainRun)(self, start)
        names = LazyNames(**dict(zip(self.names, (lambda: run.point().x, run.stacked_dual), strict=True)))
        for iteration in count(1):
            run.advance(iteration)
            yield Iterate(run.point, names)
            if run.penalties.due(iteration) and not run.review(iteration):
                return


class _Run:
    """The arrays and the steps of one run. Each of the `balanced` terms has a dual step that adapts."""

    def __init__(self, method: FusedPrimalDual, start: Point) -> None:
        self.method, self.form = method, method.form
        self.primal = ProxPart(self.form, self.form.indices("prox"), PROX_ACCURACY * method.tol)
        self.fused = FusedPart(self.form, method.fused, self.primal, start)
        self.x = self.new_x = start.x
        #: For each term whose step adapts, a diagonal above AᵀA.
        self.bounds: list[Weights] = []

    def _begin(self, indices: list[int]) -> None:
        first = first_penalties(self.form, indices, [1.0] * len(indices))
        self.penalties = AdaptivePenalties(first, np.array([np.max(bound) or 1.0 for bound in self.bounds]))
        sizes = np.array([typical_entry(self.form), *first, *(np.max(bound) for bound in self.bounds)])
        is_moderate = (np.abs(np.log(sizes)) < math.log(SINGLE_RANGE)).all() and not E("DBL", 0)
        self._convert(np.float32 if is_moderate else np.float64)
        self._marked = self.new_x.copy(), [y.copy() for y in self._balanced_duals()]

    def _convert(self, precision: type) -> None:
        self.fused.convert(precision)
        self._work: Array = np.empty(self.form.size, precision)
        self._set_steps()

    def _inverse_steps(self) -> Weights:
        """1/τ. Coordinates that no balanced term reads take the longest step of the others."""
        total = sum(value * bound for value, bound in zip(self.penalties.values, self.bounds, strict=True))
        return compact(np.where(total > 0, total, total[total > 0].min(initial=total.max() or 1.0))) if np.ndim(total) else total

    def _set_steps(self) -> None:
        quadratic = self.method.quadratic
        total = self._inverse_steps() + quadratic.diagonal
        is_separable = all(term.function.separable for term in self.primal.terms)
        self.step = 1 / (total if is_separable else float(np.max(total)))
        self._slope = self.fused.slope(self.step, quadratic.slope_at_origin, quadratic.diagonal)

    def _balanced_duals(self) -> list[Array]:
        raise NotImplementedError

    def advance(self, iteration: int) -> None:
        raise NotImplementedError

    def point(self) -> Point:
        raise NotImplementedError

    def last_move(self) -> float:
        raise NotImplementedError

    def stacked_dual(self) -> Array:
        return np.concatenate([dual for dual in self.point().duals if dual is not None])

    def review(self, iteration: int) -> bool:
        """Move the steps half-way to those under which the way since the last review is shortest. False if diverged."""
        (old_x, old_duals), duals = self._marked, self._balanced_duals()
        travel = np.square(self.new_x - old_x, dtype=float)
        if not math.isfinite(travel.sum()):
            return False
        ratios = [
            quotient(length((y - old).astype(float)), math.sqrt(float(np.sum(bound * travel))))
            for y, old, bound in zip(duals, old_duals, self.bounds, strict=True)
        ]
        self._marked = self.new_x.copy(), [y.copy() for y in duals]
        if E("V", 0): print(iteration, self.penalties.values, self._work.dtype, getattr(self, "_round_steps", 0), [o.squared_norm for o in getattr(self,"outer",[])])
        if self.penalties.revise(np.sqrt(np.array(ratios) * E("MULT", 1) * self.penalties.values)):
            self._set_steps()
        if self._work.dtype == np.float32 and self.last_move() <= SINGLE_MOVE * length(self.new_x.astype(float)):
            self._convert(np.float64)
        return True

    def _point(self, forward: Array, *duals: dict[int, Array]) -> Point:
        """The last prox is taken again in double precision, so that bounds and zeros are exact."""
        x = self.primal.prox(forward, self.step)
        primal = self.primal.duals((forward - x) / self.step) if self.primal else {}
        return assemble(self.form, x, primal, self.fused.new_duals(), *duals)


class _PlainRun(_Run):
    def __init__(self, method: FusedPrimalDual, start: Point) -> None:
        super().__init__(method, start)
        self.bounds = [stencil.bound for stencil in self.fused.stencils]
        self._begin(method.fused)

    def _convert(self, precision: type) -> None:
        super()._convert(precision)
        self.x = self.new_x = self.x.astype(precision)

    def _balanced_duals(self) -> list[Array]:
        return [self.fused.new_y[rows] for rows in self.fused.slices]

    def advance(self, iteration: int) -> None:
        for left in reversed(range(DEPTH)):
            budget.check()
            relaxation = RELAXATION if left else 1.0
            self.fused.descend(self.x, self._slope, self._work, relaxation)
            self.fused.ascend(self._work, self.penalties.values, relaxation)

    def last_move(self) -> float:
        return length((self._work - self.x).astype(float))

    def point(self) -> Point:
        return self._point(self.fused.forward(self.x, self._slope, self.fused.new_y))


class _NestedRun(_Run):
    def __init__(self, method: FusedPrimalDual, start: Point) -> None:
        super().__init__(method, start)
        accuracy, outer = PROX_ACCURACY * method.tol, method.outer
        self.outer = [Dualised(self.form.terms[index], start.duals[index], accuracy) for index in outer.indices]
        self._supports = [compact(term.operator.support().astype(float)) for term in outer.terms]
        self._round_steps, self._is_outgrown = method.round_steps, False
        self._measure_bounds()
        self._begin(outer.indices)

    def _measure_bounds(self) -> None:
        self.bounds = [each.squared_norm * support for each, support in zip(self.outer, self._supports, strict=True)]

    def _set_steps(self) -> None:
        """The fused terms share equally in the longest dual step that the primal one allows."""
        super()._set_steps()
        loads = [self.step * stencil.bound for stencil in self.fused.stencils]
        steps = np.array([1 / (load.max() or 1.0) for load in loads])
        self._inner_steps = steps / (sum(step * load for step, load in zip(steps, loads, strict=True)).max() or 1.0)
        self._shortest, self._waited = math.inf, 0

    def _balanced_duals(self) -> list[Array]:
        return [each.new_y for each in self.outer]

    def advance(self, iteration: int) -> None:
        fused, quadratic, relaxation = self.fused, self.method.quadratic, RELAXATION if iteration % CYCLE else 1.0
        if self._is_outgrown:
            self._measure_bounds()
            self._set_steps()
        pull = sum((each.pull for each in self.outer), quadratic.slope_at_origin)
        centre = self.x - self.step * (pull + quadratic.diagonal * self.x if quadratic.smooth else pull)
        slope, rounded, old_y = fused.slope(self.step), centre.astype(self._work.dtype), fused.y.copy()
        for _ in range(ROUNDS):
            for k in range(self._round_steps):
                budget.check()
                fused.descend(rounded, slope, self._work)
                fused.ascend(self._work, self._inner_steps, momentum=k / (k + 3) * (k + 1 < self._round_steps))
        self._forward = fused.forward(rounded, slope, fused.new_y)
        old_y -= fused.new_y
        old_y *= relaxation - 1
        fused.y -= old_y
        self.new_x = self.primal.prox(self._forward, self.step)
        move = self.new_x - self.x
        self.x, self._moved, ahead = self.x + relaxation * move, dot(move, move), self.new_x + move
        steps = self.penalties.values
        outgrown = [each.ascend(ahead, step, relaxation) for each, step in zip(self.outer, steps, strict=True)]
        self._is_outgrown = any(outgrown)
        self._watch(dot(move, move / self.step) + sum(e.moved / step for e, step in zip(self.outer, steps, strict=True)))

    def _watch(self, size: float) -> None:
        self._shortest, self._waited = (size, 0) if size < self._shortest else (self._shortest, self._waited + 1)
        if self._waited >= PATIENCE:
            self._round_steps, self._shortest, self._waited = max(self._round_steps // 2, 1), size, 0

    def last_move(self) -> float:
        return math.sqrt(self._moved)

    def point(self) -> Point:
        duals = {index: each.dual() for index, each in zip(self.method.outer.indices, self.outer, strict=True)}
        return self._point(self._forward, duals)
