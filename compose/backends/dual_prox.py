"""The prox of g(x) + P(Mx + offset), by accelerated dual steps that start where the last call stopped."""

from functools import cached_property

import numpy as np

from compose.arrays import Array, Weights, dot
from compose.backends.base import CALL_COST
from compose.backends.penalty import row_weights
from compose.backends.saddle import Saddle
from compose.operators import chain, diagonal, scale, vstack

FEWEST_STEPS, MOST_STEPS = 4, 512
#: The dual steps stop early once one moves x by less than this share of the outer step.
ENOUGH = 0.02
#: Outer steps without a new shortest one, after which the subproblems are solved twice as hard.
PATIENCE = 25


class DualProx:
    """State for one run: `y` is the dual, and the last answer is the prox of g at `forward`."""

    def __init__(self, saddle: Saddle, y: Array | None = None) -> None:
        self._saddle = saddle
        self.y = np.zeros(saddle.split.size) if y is None else y
        self.forward = np.zeros(saddle.form.size)
        split, size = saddle.split, saddle.form.size
        self._step_cost = split.operator_cost + split.prox_cost + saddle.primal.prox_cost
        self._step_cost += 10 * (CALL_COST + split.size + size)
        gradient_cost = saddle.smooth.operator_cost + saddle.smooth.prox_cost
        self._most = int(np.clip(1.5 * gradient_cost / self._step_cost, FEWEST_STEPS, 40)) if split else 1
        self._shortest, self._waited = np.inf, 0

    @property
    def cost(self) -> float:
        return self._most * self._step_cost

    @cached_property
    def _unit_steps(self) -> Weights:
        """Σ with ‖Σ^½ M‖ = 1, in which all rows and all terms weigh about the same."""
        split = self._saddle.split
        weights = [row_weights(term) for term in split.terms]
        maps = [
            chain(diagonal(np.sqrt(weight)), term.operator) if np.ndim(weight) else scale(term.operator, weight**0.5)
            for term, weight in zip(split.terms, weights, strict=True)
        ]
        norms = np.array([operator.norm or 1.0 for operator in maps])
        total = vstack([scale(operator, 1 / norm) for operator, norm in zip(maps, norms, strict=True)]).norm
        return split.spread(1 / (norms * (total or 1.0)) ** 2, weights)

    def prox(self, v: Array, step: float, base: Array) -> Array:
        g, P = self._saddle.primal, self._saddle.split
        if not P:
            self.forward = v
            return g.prox(v, step)
        sigma = self._unit_steps / step
        y = ahead = self.y
        for count in range(1, self._most + 1):
            x = g.prox(v - step * P.operator.adjoint(ahead), step)
            new = P.prox_conjugate(ahead + sigma * P.argument(x), sigma)
            change, y = new - y, new
            if count % 4 == 0:
                move = x - base
                if step * dot(change / sigma, change) <= ENOUGH**2 * dot(move, move) / count**2:
                    break
            ahead = y + (count - 1) / (count + 2) * change
        self.y, self.forward = y, v - step * P.operator.adjoint(y)
        x = g.prox(self.forward, step)
        self._watch(x - base, step)
        return x

    def _watch(self, move: Array, step: float) -> None:
        """The safeguard: with exact subproblems the outer iteration is FISTA, which is proven."""
        size = dot(move, move) / step
        self._shortest, self._waited = (size, 0) if size < self._shortest else (self._shortest, self._waited + 1)
        if self._waited >= PATIENCE:
            self._most, self._shortest, self._waited = min(2 * self._most, MOST_STEPS), size, 0
