"""FISTA on the dual of min f(x) + P(Mx + offset), f strongly convex: the accelerated form of the AMA family."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from compose.arrays import Array, Weights, dot, length
from compose.backends.accelerated.backtracking import backtrack
from compose.backends.accelerated.fista import ProximalStep, fista
from compose.backends.base import Estimate, Iterate, Step
from compose.backends.splits.dual_gradient import DualFunction, KernelDual, dual_function, may_cancel
from compose.backends.splits.parts import ComposedPart, adopt_copy, assemble
from compose.backends.splits.strongly_convex import Cover
from compose.backends.splits.two_block import norm_of
from compose.backends.splitting import Accelerated
from compose.canonical.form import Form, Point
from compose.operators import CALL_COST, Operator

#: The step grows by this factor when there is room for it twice over, and never beyond this many times its first.
GROWTH, MOST_STEP = 1.15, 1e12
#: Iterate k has the share 4/(k + 3) in the primal average, which weighs it as k³ and so forgets the start.
AVERAGING = 4


class DualFISTA(Accelerated):
    """Restarted FISTA on the dual, with a step for each row that backtracks and grows, so it needs no norm."""

    def __init__(self, form: Form, cover: Cover, tol: float) -> None:
        self.form, self.cover, self.tol = form, cover, tol
        folded = cover.foldable(form)
        self.f = cover.kind(form, cover.indices, folded)
        held = {*cover.indices, *folded}
        self.composed = ComposedPart(form, [index for index in range(len(form.terms)) if index not in held])

    @cached_property
    def dual(self) -> DualFunction | None:
        """None if f proves not to be strongly convex."""
        return dual_function(self.f, self.composed)

    @cached_property
    def row_steps(self) -> Weights:
        """The inverse of the dual's curvature, row by row: the step is a multiple of this."""
        assert self.dual is not None
        pooled = []
        for term, curvatures in zip(self.composed.terms, self.dual.row_curvatures(), strict=True):
            filled = np.where(curvatures > 0, curvatures, curvatures.max() or 1.0)
            pooled.append(np.broadcast_to(term.function.pool(filled), filled.shape))
        curvatures = np.concatenate(pooled) if pooled else np.ones(1)
        return 1 / float(curvatures.max()) if curvatures.max() <= 2 * curvatures.min() else 1 / curvatures

    def estimate(self) -> Estimate:
        size, composed = self.form.size, self.composed
        work = composed.operator_cost + composed.prox_cost + self.f.folded.prox_cost + 20 * CALL_COST
        work += 30 * (size + composed.size)
        setup = 2 * work
        if self.f.hessian_metric and may_cancel(self.f, composed):
            work -= 0.75 * composed.operator_cost  # No adjoint, and single precision.
        elif self.f.hessian_metric:
            rows = sum(term.function.size for term in self.f.smooth.terms)
            setup, work = setup + (size / 3 + rows) * size**2 / 8, work + 2 * size**2
        return Estimate(setup, work, self.iterations())

    def iterations(self) -> float:
        """The dual's condition number is that of MMᵀ, which grows with the length of a chain of differences."""
        if not self.composed:
            return 1.0
        digits = -math.log10(self.tol)
        return 15 * (digits + 1) * (2 if self.f.hessian_metric else 1) + self.difficulty() * digits**3 / 10

    def difficulty(self) -> float:
        return max(difficulty_of(term.operator) for term in self.composed.terms)

    def constants(self) -> dict[str, float]:
        """In a quadratic's own metric the modulus is 1, and the step is found without the map's norm."""
        if self.f.hessian_metric:
            return {"strong_convexity": 1.0}
        return {"strong_convexity": self.f.modulus, "operator_norm": norm_of(self.composed.operator)}

    def first_step(self) -> Step:
        return Step(
            float(np.mean(self.row_steps)), "1/diag(A∇²f⁻¹Aᵀ) at first, then adapted", "the descent lemma holds"
        )

    def techniques(self) -> list[str]:
        found = ["FISTA on the dual, with restarts and a step that adapts"]
        if self.f.folded:
            found.append("the prox terms are folded into the x-step")
        if isinstance(self.dual, KernelDual):
            found.append("strong convexity in the quadratic's own metric: its inverse cancels, nothing is factorised")
        elif self.f.hessian_metric:
            found.append("strong convexity in the quadratic's own metric, through one Cholesky factorisation")
        if self._averages:
            found.append("the better of the last and the averaged primal point")
        return found

    @cached_property
    def _averages(self) -> bool:
        """An average would blur the zeros and bounds that a prox gave, and the objective cannot judge constraints."""
        exact = self.f.folded or not all(term.function.smooth for term in self.f.smooth.terms)
        plain = all(
            self.form.kinds[i] != "prox" and self.form.terms[i].function.full_domain for i in self.composed.indices
        )
        return plain and not exact and not self.f.hessian_metric

    def iterate(self, start: Point) -> Iterator[Iterate]:
        dual, composed, row_steps = self.dual, self.composed, self.row_steps
        assert dual is not None
        y, x, mean = composed.stacked_dual(start), np.zeros(0), np.zeros(self.form.size)
        step, count, rejections, held_until = 1.0, 0, 0, 0

        def ascend(base: Array, states: Sequence[Array]) -> ProximalStep | None:
            nonlocal x, step
            x = dual.primal(states[0])
            argument = dual.argument(states[0], x)

            def attempt(length: float) -> tuple[tuple[ProximalStep, float, float], float]:
                nonlocal rejections, held_until
                if length < step:
                    # A step that is too long for a stiff direction can pass for a while, so grow ever more warily.
                    rejections, held_until = rejections + 1, count + rejections
                steps = length * row_steps
                forward = base + steps * argument
                new = composed.prox_conjugate(forward, steps)
                move = new - base
                state, scaled_move = dual.advance(states[0], move, new), move / steps
                allowed = dot(move, scaled_move)
                ratio = dual.curvature_along(move, state - states[0]) / allowed if allowed else 1.0
                return (ProximalStep(new, forward, steps, [state], scaled_move), length, ratio), ratio

            if (found := backtrack(attempt, step)) is None:
                return None
            trial, step, ratio = found
            if count >= held_until and ratio * GROWTH**2 < 1:
                step = min(step * GROWTH, MOST_STEP)
            return trial

        refresh = (lambda y: [dual.state(y)]) if dual.drifts else None
        for count, new in enumerate(fista(ascend, y, [dual.state(y)], refresh=refresh), 1):
            if self._averages:
                mean += AVERAGING / (count + AVERAGING - 1) * (x - mean)
            yield Iterate(partial(self._point, new.x, new.images[0], new.forward, new.step, mean), {"x": x, "y": new.x})

    def _point(self, y: Array, state: Array, forward: Array, steps: Weights, mean: Array) -> Point:
        assert self.dual is not None
        x = self.dual.primal(state).copy()
        duals = self.composed.duals(y) | self.f.duals(state, x)
        for index, rows in zip(self.composed.indices, self.composed.slices, strict=True):
            if self.form.kinds[index] == "prox":
                term, step = self.form.terms[index], steps[rows] if isinstance(steps, np.ndarray) else steps
                adopt_copy(x, term, term.function.prox(forward[rows] / step, 1 / step))
        if self._averages and self.form.objective(mean) < self.form.objective(x):
            x = mean.copy()
        return assemble(self.form, x, duals)


def difficulty_of(operator: Operator) -> float:
    """How much harder than a well-conditioned map a sparse one is, by what a slowly varying vector reveals.

    The condition number is the worst case, in which one flat piece of the solution spans a whole chain of differences.
    A chain comes nearer to that than a grid does, whose extra rows give the dual many ways round.
    """
    rows, columns = operator.shape
    if operator.is_dense or rows < 16 or operator.entries <= rows:
        return 1.0
    slow = np.linspace(0.0, 1.0, columns)
    slow *= slow * slow
    typical_gain = math.sqrt(float(operator.column_squares().sum()) / columns)
    slow_gain = length(operator.apply(slow)) / length(slow)
    return min((typical_gain / slow_gain) ** (0.5 if rows > columns else 0.75), rows) if slow_gain else 1.0
