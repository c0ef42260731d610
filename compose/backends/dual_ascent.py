"""FISTA on the dual of min f(x) + P(Mx + offset), f strongly convex: the accelerated form of the AMA family."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from compose.arrays import Array, Weights, dot
from compose.backends.base import CALL_COST, Estimate, Iterate, Step
from compose.backends.momentum import GROWTH, MOST_BACKTRACKS, Momentum
from compose.backends.split import ComposedPart, assemble
from compose.backends.strongly_convex import Cover, StronglyConvex, form_matrix
from compose.backends.two_block import adopt_copy, norm_of
from compose.canonical.form import Form, Point


class Response(ABC):
    """How x(y) = argmin f(x) + <y, Mx> follows the dual y, through a state that is affine in y.

    Extrapolating the state with y leaves one product with M, and one with Mᵀ, to an iteration.
    """

    def __init__(self, f: StronglyConvex, composed: ComposedPart) -> None:
        self.f, self.composed = f, composed

    @abstractmethod
    def state(self, y: Array) -> Array: ...

    @abstractmethod
    def primal(self, state: Array) -> Array: ...

    @abstractmethod
    def argument(self, state: Array, x: Array) -> Array:
        """Mx + offset, the dual function's gradient."""

    @abstractmethod
    def bend(self, move: Array, change: Array) -> float:
        """A bound on the dual function's second difference along `move`, which changes the state by `change`."""

    def row_curvatures(self) -> list[Array]:
        """For each term, about the diagonal of the dual function's Hessian."""
        inverse = 1 / self.f.diagonal
        operators = [term.operator for term in self.composed.terms]
        return [M.row_squares(inverse) if isinstance(inverse, np.ndarray) else inverse * M.row_squares() for M in operators]


class SeparableResponse(Response):
    """The state is -Mᵀy."""

    def state(self, y: Array) -> Array:
        return -self.composed.operator.adjoint(y)

    def primal(self, state: Array) -> Array:
        return self.f.minimiser(state)

    def argument(self, state: Array, x: Array) -> Array:
        return self.composed.argument(x)

    def bend(self, move: Array, change: Array) -> float:
        return dot(change, change / self.f.diagonal)


class LinearResponse(Response):
    """f is a quadratic, so the state can hold x and Mx + offset themselves."""

    def solve(self, y: Array) -> Array:
        return self.f.minimiser(-self.composed.operator.adjoint(y))

    def state(self, y: Array) -> Array:
        x = self.solve(y)
        return np.concatenate([x, self.composed.argument(x)])

    def primal(self, state: Array) -> Array:
        return state[: self.f.form.size]

    def argument(self, state: Array, x: Array) -> Array:
        return state[x.size :]

    def bend(self, move: Array, change: Array) -> float:
        return -dot(move, change[self.f.form.size :])


class KernelResponse(LinearResponse):
    """f = ½xᵀHx and each map is diag(r)·H, so x(y) = -Σ r·y: H⁻¹H cancels, and H may be singular."""

    def __init__(self, f: StronglyConvex, composed: ComposedPart, ratios: list[Array]) -> None:
        super().__init__(f, composed)
        self.ratios = ratios

    def solve(self, y: Array) -> Array:
        return -sum(ratio * y[rows] for ratio, rows in zip(self.ratios, self.composed.slices, strict=True))

    def row_curvatures(self) -> list[Array]:
        return [np.square(ratio) * self.f.diagonal for ratio in self.ratios]


def _may_cancel(f: StronglyConvex, composed: ComposedPart) -> bool:
    """Whether the shapes allow every map to be a multiple of f's Hessian, row by row."""
    if len(f.smooth.terms) != 1 or f.form.linear.any():
        return False
    term = f.smooth.terms[0]
    square = all(other.function.size == f.form.size and other.selection is None for other in composed.terms)
    return square and term.offset is None and form_matrix(term.function) is not None


def _hessian_ratios(f: StronglyConvex, composed: ComposedPart) -> list[Array] | None:
    """For each map the r with M = diag(r)·H. Two random vectors find it however M was written."""
    probes = np.random.default_rng(0).standard_normal((2, f.form.size))
    bent = np.array([f.smooth.gradient(probe) for probe in probes])
    squares = np.square(bent).sum(axis=0)
    ratios = []
    for term in composed.terms:
        mapped = np.array([term.operator.apply(probe) for probe in probes])
        ratio = (mapped * bent).sum(axis=0) / np.where(squares > 0, squares, 1.0)
        misfit = np.abs(mapped - ratio * bent)
        if (misfit > 1e-11 * (np.abs(mapped).sum(axis=0) + np.abs(ratio) * math.sqrt(squares.mean()))).any():
            return None
        ratios.append(ratio)
    return ratios


class DualAscent:
    """Restarted FISTA on the dual, with a step for each row that backtracks and grows, so it needs no norm."""

    def __init__(self, form: Form, cover: Cover) -> None:
        self.form = form
        folded = cover.foldable(form)
        self.f = cover.kind(form, cover.indices, folded)
        held = {*cover.indices, *folded}
        self.composed = ComposedPart(form, [index for index in range(len(form.terms)) if index not in held])

    @cached_property
    def response(self) -> Response | None:
        """None if f proves not to be strongly convex."""
        if not self.f.hessian_metric:
            return SeparableResponse(self.f, self.composed)
        if self.composed and _may_cancel(self.f, self.composed) and (ratios := _hessian_ratios(self.f, self.composed)):
            return KernelResponse(self.f, self.composed, ratios)
        return None if self.f.singular else LinearResponse(self.f, self.composed)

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

    def estimate(self, tol: float) -> Estimate:
        size, composed = self.form.size, self.composed
        work = composed.operator_cost + composed.prox_cost + self.f.folded.prox_cost + 20 * CALL_COST
        work += 30 * (size + composed.size)
        setup = 2 * work
        if self.f.hessian_metric and not _may_cancel(self.f, composed):
            rows = sum(term.function.size for term in self.f.smooth.terms)
            setup, work = setup + (size / 3 + rows) * size**2 / 8, work + 2 * size**2
        return Estimate(setup, work, self._iterations(tol))

    def _iterations(self, tol: float) -> float:
        """The dual's condition number is that of MMᵀ, which grows with the length of a chain of differences."""
        if not self.composed:
            return 1.0
        difficulty = max(_difficulty(term.operator, self.form.size) for term in self.composed.terms)
        return 15 * math.log10(10 / tol) * difficulty * (3 if self.f.hessian_metric else 1)

    def constants(self) -> dict[str, float]:
        """In a quadratic's own metric the modulus is 1, and the step is found without the map's norm."""
        if self.f.hessian_metric:
            return {"strong_convexity": 1.0}
        return {"strong_convexity": self.f.modulus, "operator_norm": norm_of(self.composed.operator)}

    def first_step(self) -> Step:
        return Step(float(np.mean(self.row_steps)), "1/diag(A∇²f⁻¹Aᵀ) at first, then adapted", "the descent lemma holds")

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
        plain = all(self.form.kinds[i] != "prox" and self.form.terms[i].function.full_domain for i in self.composed.indices)
        return plain and not exact

    def iterate(self, start: Point) -> Iterator[Iterate]:
        response, composed, row_steps = self.response, self.composed, self.row_steps
        assert response is not None
        y = base = composed.stacked_dual(start)
        state = base_state = response.state(y)
        momentum, step = Momentum(), 1.0
        mean, count = np.zeros(self.form.size), 0
        while True:
            x = response.primal(base_state)
            argument = response.argument(base_state, x)
            for _ in range(MOST_BACKTRACKS):
                steps = step * row_steps
                forward = base + steps * argument
                new = composed.prox_conjugate(forward, steps)
                new_state = response.state(new)
                move = new - base
                scaled_move = move / steps
                allowed, bend = dot(move, scaled_move), response.bend(move, new_state - base_state)
                if bend <= allowed * (1 + 1e-9) or not allowed:
                    break
                step *= min(0.7, max(0.01, allowed / bend)) if math.isfinite(bend) else 0.1
            else:
                return
            count += 1
            if self._averages:
                mean += 4 / (count + 3) * (x - mean)
            point = partial(self._point, new, new_state, forward, steps, mean)
            yield Iterate(point, {"x": x, "y": new})
            if allowed and bend * GROWTH**2 < allowed:
                step = min(step * GROWTH, 1e12)
            advance = new - y
            weight = momentum.next_weight(overshot=dot(scaled_move, advance) < 0)
            base, base_state = new + weight * advance, new_state + weight * (new_state - state)
            y, state = new, new_state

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


def _difficulty(operator, size):
    return 1.0
