"""The saddle problem min_x max_y h(x) + g(x) + <y, Mx + offset> - P*(y), and diagonal steps that suit it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from compose.arrays import Array, Weights, length
from compose.backends.accelerated.anderson import Anderson, affordable_memory
from compose.backends.accelerated.penalties import AdaptivePenalties, first_penalties, quotient, row_weights
from compose.backends.base import Estimate
from compose.backends.splits.parts import ProxPart, SmoothPart, assemble
from compose.backends.splits.stack import Stack, lipschitz_split
from compose.canonical.form import Form, Point, Term
from compose.operators import CALL_COST, chain, diagonal


class Saddle:
    """h is `smooth`, g is `primal` and P is `split`."""

    def __init__(
        self, form: Form, smooth: Sequence[int], primal: Sequence[int] = (), accuracy: float | None = None
    ) -> None:
        self.form = form
        self.smooth = SmoothPart(form, smooth)
        self.primal = ProxPart(form, primal, accuracy)
        self.split = Stack(form, sorted({*range(len(form.terms))} - {*smooth, *primal}), accuracy)

    @classmethod
    def stacked(cls, form: Form) -> "Saddle":
        """Pong's problem h(z) + P(Mz - b), with every term that has no Lipschitz gradient in P."""
        return cls(form, lipschitz_split(form)[0])

    def estimate(self, passes: int, iterations: float) -> Estimate:
        """For a method that applies every operator and its adjoint `passes` times an iteration."""
        products = self.smooth.operator_cost + self.split.operator_cost
        proxes = self.smooth.gradient_cost + self.primal.prox_cost + self.split.prox_cost
        sweeps = 30.0 * (self.form.size + self.split.size) + 20 * CALL_COST
        return Estimate(30 * products + 100 * CALL_COST, passes * (products + sweeps) + proxes, iterations)

    def constants(self) -> dict[str, float]:
        return {"lipschitz": self.smooth.lipschitz, "operator_norm": self.split.operator.norm}

    def settled_point(self, z: Array, y: Array, dual_input: Array, step: float, tol: float) -> Point:
        """The point of a method that has no primal prox, where y = prox_conjugate(dual_input, step)."""
        return assemble(self.form, self.split.settled(z, dual_input, step, tol), self.split.duals(y))

    def point(self, x: Array, forward: Array, step: Weights, y: Array) -> Point:
        """The point of a method with x = primal.prox(forward, step)."""
        return assemble(self.form, x, self.primal.duals((forward - x) / step), self.split.duals(y))


class DiagonalSteps:
    """Dual steps Σ, one scale to a term, and primal steps T with 1/T ⪰ MᵀΣM + (the curvature of h), for one run."""

    def __init__(self, saddle: Saddle) -> None:
        self._saddle = saddle
        terms = saddle.split.terms
        self._weights = [row_weights(term) for term in terms]
        self._bounds = [self._bound(term, weights) for term, weights in zip(terms, self._weights, strict=True)]
        form, indices = saddle.form, saddle.split.indices
        bulks = np.array([float(bound.max(initial=0.0)) or 1.0 for bound in self._bounds])
        self._penalties = AdaptivePenalties(first_penalties(form, indices, self._weights), bulks)

    def _bound(self, term: Term, weights: Weights) -> Array:
        """A diagonal that lies above Aᵀ diag(weights) A, constant on the groups of the primal prox."""
        operator = term.operator
        if isinstance(weights, np.ndarray):
            operator, weights = chain(diagonal(np.sqrt(weights)), operator), 1.0
        exact = operator.selection() is not None
        bound = weights * (operator.column_squares() if exact else operator.norm**2 * operator.support())
        for prox_term, select in zip(self._saddle.primal.terms, self._saddle.primal.selections, strict=True):
            if not prox_term.function.separable:
                bound[select.key] = bound[select.key].max()
        return bound

    @cached_property
    def curvature(self) -> Array:
        """A diagonal above the Hessian of h, taking 1 for the curvature of a function that has no bound."""
        total = np.zeros(self._saddle.form.size)
        for term in self._saddle.smooth.terms:
            bound = term.function.curvature_bound
            total += self._bound(term, bound if np.isfinite(bound).all() and np.ptp(bound) else _scalar(bound))
        return total

    @cached_property
    def _idle(self) -> float:
        """The inverse step for coordinates that only g or the linear term touches."""
        form = self._saddle.form
        guesses = first_penalties(form, self._saddle.primal.indices, [1.0] * len(self._saddle.primal.terms))
        return float(guesses.min()) if guesses.size else 1.0

    def current(self, curvature_factor: float = 1.0, margin: float = 1.0) -> tuple[Weights, Weights]:
        """T and Σ, each one number if that will do. `margin` multiplies MᵀΣM."""
        values = self._penalties.values
        total = curvature_factor * self.curvature
        for value, bound in zip(values, self._bounds, strict=True):
            total += margin * value * bound
        if not total.all():
            total[total == 0] = self._idle
        primal = 1 / float(total[0]) if total.size and not np.ptp(total) else 1 / total
        return primal, self._saddle.split.spread(values, self._weights)

    def due(self, iteration: int) -> bool:
        return self._penalties.due(iteration)

    def rebalance(self, primal_travel: Array, dual_travel: Array) -> bool:
        """Move half-way to the scales under which this journey would have been shortest."""
        parts = zip(self._saddle.split.slices, self._weights, self._bounds, strict=True)
        ratios = [
            quotient(length(dual_travel[rows] / np.sqrt(weights)), length(np.sqrt(bound) * primal_travel))
            for rows, weights, bound in parts
        ]
        return self._penalties.revise(np.sqrt(np.array(ratios) * self._penalties.values))


class PairMixer(Anderson):
    """Anderson acceleration of a primal and a dual vector together, in the metric of their steps."""

    def __init__(self, saddle: Saddle, iteration_cost: float) -> None:
        self._sizes = saddle.form.size, saddle.split.size
        super().__init__(affordable_memory(sum(self._sizes), iteration_cost))

    def restart(self, *steps: Weights) -> None:
        self.reset()
        self._roots = np.sqrt(np.concatenate(list(map(np.broadcast_to, steps, self._sizes))))

    def mix(self, old: tuple[Array, Array], new: tuple[Array, Array]) -> tuple[Array, Array]:
        if not self.memory:
            return new
        mixed = self._roots * self.step(np.concatenate(old) / self._roots, np.concatenate(new) / self._roots)
        return mixed[: self._sizes[0]], mixed[self._sizes[0] :]


def _scalar(bound: Weights) -> float:
    largest = float(np.max(bound))
    return largest if np.isfinite(largest) else 1.0
