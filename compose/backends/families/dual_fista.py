"""FISTA on the dual of min f(x) + P(Mx + offset), f strongly convex: the accelerated form of the AMA family."""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from compose.arrays import Array, Weights, dot, length
from compose.backends.accelerated.fista import GROWTH, MOST_BACKTRACKS, Momentum
from compose.backends.base import Estimate, Iterate, Step
from compose.backends.splits.dual_gradient import KernelResponse, Response, may_cancel, response_of
from compose.backends.splits.parts import ComposedPart, assemble
from compose.backends.splits.strongly_convex import Cover
from compose.backends.splits.two_block import adopt_copy, norm_of
from compose.canonical.form import Form, Point
from compose.operators import CALL_COST, Operator

#: A state that is updated by increments is computed afresh once in this many iterations.
REFRESH_PERIOD = 40


class DualAscent:
    """Restarted FISTA on the dual, with a step for each row that backtracks and grows, so it needs no norm."""

    def __init__(self, form: Form, cover: Cover, tol: float) -> None:
        self.form, self.cover, self.tol = form, cover, tol
        folded = cover.foldable(form)
        self.f = cover.kind(form, cover.indices, folded)
        held = {*cover.indices, *folded}
        self.composed = ComposedPart(form, [index for index in range(len(form.terms)) if index not in held])

    @cached_property
    def response(self) -> Response | None:
        """None if f proves not to be strongly convex."""
        return response_of(self.f, self.composed)

    @cached_property
    def row_steps(self) -> Weights:
        """The inverse of the dual's curvature, row by row: the step is a multiple of this."""
        assert self.response is not None
        pooled = []
        for term, curvatures in zip(self.composed.terms, self.response.row_curvatures(), strict=True):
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
        difficulty = max(_difficulty(term.operator) for term in self.composed.terms)
        digits = -math.log10(self.tol)
        return 15 * (digits + 1) * (2 if self.f.hessian_metric else 1) + difficulty * digits**3 / 10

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
        if isinstance(self.response, KernelResponse):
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
        response, composed, row_steps = self.response, self.composed, self.row_steps
        assert response is not None
        y = base = composed.stacked_dual(start)
        state = base_state = response.state(y)
        momentum, step, setbacks, pause = Momentum(), 1.0, 0, 0
        mean, count = np.zeros(self.form.size), 0
        while True:
            x = response.primal(base_state)
            argument = response.argument(base_state, x)
            for _ in range(MOST_BACKTRACKS):
                steps = step * row_steps
                forward = base + steps * argument
                new = composed.prox_conjugate(forward, steps)
                move = new - base
                new_state = response.advance(base_state, move, new)
                scaled_move = move / steps
                allowed, bend = dot(move, scaled_move), response.bend(move, new_state - base_state)
                if bend <= allowed * (1 + 1e-9) or not allowed:
                    break
                step *= min(0.7, max(0.01, allowed / bend)) if math.isfinite(bend) else 0.1
                # A step that is too long for a stiff direction can pass for a while, so grow ever more warily.
                setbacks, pause = setbacks + 1, count + setbacks
            else:
                return
            count += 1
            if self._averages:
                mean += 4 / (count + 3) * (x - mean)
            point = partial(self._point, new, new_state, forward, steps, mean)
            yield Iterate(point, {"x": x, "y": new})
            if allowed and count > pause and bend * GROWTH**2 < allowed:
                step = min(step * GROWTH, 1e12)
            advance = new - y
            weight = momentum.next_weight(overshot=dot(scaled_move, advance) < 0)
            base, base_state = new + weight * advance, new_state + weight * (new_state - state)
            y, state = new, new_state
            if response.drifts and count % REFRESH_PERIOD == 0:
                state, base_state = response.state(y), response.state(base)

    def _point(self, y: Array, state: Array, forward: Array, steps: Weights, mean: Array) -> Point:
        assert self.response is not None
        x = self.response.primal(state).copy()
        duals = self.composed.duals(y) | self.f.duals(state, x)
        for index, rows in zip(self.composed.indices, self.composed.slices, strict=True):
            if self.form.kinds[index] == "prox":
                term, step = self.form.terms[index], steps[rows] if isinstance(steps, np.ndarray) else steps
                adopt_copy(x, term, term.function.prox(forward[rows] / step, 1 / step))
        if self._averages and self.form.objective(mean) < self.form.objective(x):
            x = mean.copy()
        return assemble(self.form, x, duals)


def _difficulty(operator: Operator) -> float:
    """How much harder than a well-conditioned map a sparse one is, by what a slowly varying vector reveals.

    The condition number is the worst case, in which one flat piece of the solution spans a whole chain of differences.
    A chain comes nearer to that than a grid does, whose extra rows give the dual many ways round.
    """
    rows, columns = operator.shape
    if operator.is_dense or rows < 16 or operator.entries <= rows:
        return 1.0
    slow = np.linspace(0.0, 1.0, columns)
    slow *= slow * slow
    typical_gain = math.sqrt(float(operator.row_squares().sum()) / columns)
    slow_gain = length(operator.apply(slow)) / length(slow)
    return min((typical_gain / slow_gain) ** (0.5 if rows > columns else 0.75), rows) if slow_gain else 1.0
