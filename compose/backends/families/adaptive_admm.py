"""The accelerated form of ADMM and of Douglas-Rachford splitting: over-relaxed, extrapolated, with nothing to tune."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import count

import numpy as np

from compose.arrays import Array, Weights, dot
from compose.backends.accelerated.anderson import Anderson, affordable_memory
from compose.backends.accelerated.penalties import AdaptivePenalties, first_penalties, quotient
from compose.backends.base import Estimate, Iterate
from compose.backends.splits.admm_blocks import ADMMBlocks
from compose.backends.splits.equilibration import typical
from compose.backends.splits.parts import Duals, assemble
from compose.backends.splits.stack import FINITE_PERIOD, ProxStack, finite
from compose.backends.splitting import PROX_ACCURACY, Accelerated
from compose.canonical.form import Form, Point
from compose.functions import Box
from compose.operators import CALL_COST

#: Eckstein and Bertsekas's α, which must be below 2. Near that limit it saves up to half of the iterations.
RELAXATION = 1.8
#: How much heavier an equation is than the heaviest other term, with an exact solve and with an iterative one.
EQUATION_WEIGHT = {True: 1e3, False: 3.0}
#: An iterative prox or solve may err by this share of the last move, so the errors vanish as the run converges.
MOVE_SHARE = 0.05
#: The tolerance of the first iterative solve, and the least of any.
FIRST_TOLERANCE, LEAST_TOLERANCE = 1e-3, 1e-14
#: A change of this share of the state is rounding error, and says nothing about the penalty.
LEAST_CHANGE = 1e-13
#: Forecasts for one term that is split off, if the other block is a prox and if it is a linear solve.
PROX_ITERATIONS, SOLVE_ITERATIONS = 50.0, 80.0
#: How many times as many several such terms take, and a piecewise linear problem.
SEVERAL_TERMS, PIECEWISE_LINEAR = 1.5, 10.0


class AdaptiveADMM(Accelerated):
    """v ← v + α(Mx + offset - z), which is over-relaxed ADMM with v = z + y/ρ as its whole state."""

    def __init__(self, form: Form, tol: float, penalty: float | None, state_name: str = "v") -> None:
        """A given `penalty` applies to every row and never changes."""
        self.form, self._state_name = form, state_name
        self.blocks = ADMMBlocks(form, equilibrate=penalty is None)
        self._tol = tol
        self._penalty = penalty
        self._rows = sum(form.terms[i].function.size for i in self.blocks.split)

    @cached_property
    def _equations(self) -> Array:
        functions = (self.form.terms[i].function for i in self.blocks.split)
        return np.array([isinstance(f, Box) and f.is_equation for f in functions], dtype=bool)

    @cached_property
    def first_penalties(self) -> Array:
        if self._penalty is not None:
            return np.full(len(self.blocks.split), self._penalty)
        return self._with_equations(first_penalties(self.form, self.blocks.split, self.blocks.row_weights))

    @property
    def typical_penalty(self) -> float:
        return typical(self.first_penalties)

    def _with_equations(self, penalties: Array) -> Array:
        """An equation's argument never moves, so its penalty follows the other terms instead."""
        others = (penalties * self.blocks.gram_scales)[~self._equations].max(initial=self.blocks.quadratic_scale)
        if not others or self._penalty is not None:
            return penalties
        return np.where(
            self._equations, EQUATION_WEIGHT[self.blocks.exact] * others / self.blocks.gram_scales, penalties
        )

    @cached_property
    def memory(self) -> int:
        return affordable_memory(self._rows, self.blocks.iteration_cost)

    def estimate(self) -> Estimate:
        blocks = self.blocks
        functions = [term.function for term in self.form.terms]
        iterations = PROX_ITERATIONS if blocks.kept else SOLVE_ITERATIONS
        if len(blocks.split) > 1:
            iterations *= SEVERAL_TERMS
        if self.form.is_piecewise_linear:
            iterations *= PIECEWISE_LINEAR
        if not blocks.split:
            iterations = 2.0
        acceleration = (16 + 6 * self.memory) * self._rows + 20 * CALL_COST if self.memory else 0.0
        setup = 3 * blocks.factor_cost + (60 + 60 * len(functions)) * CALL_COST
        return Estimate(setup, blocks.iteration_cost + acceleration, iterations)

    def techniques(self) -> list[str]:
        blocks = self.blocks
        found = [f"linear solve: {blocks.kind}"]
        if blocks.kept:
            found.append("two blocks: a prox takes the place of the linear solve")
        if any(not self.form.terms[i].function.has_prox for i in blocks.split):
            found.append("smooth terms without a prox are linearised, with backtracking")
        if any(np.ndim(weights) for weights in blocks.row_weights):
            found.append("rows equilibrated")
        if self._penalty is None and blocks.split:
            found.append("an adaptive penalty for each term")
            if self._equations.any():
                found.append("a larger penalty on equations")
        found.append(f"over-relaxation by {RELAXATION}")
        return found + Anderson(self.memory).techniques()

    def iterate(self, start: Point) -> Iterator[Iterate]:
        blocks = self.blocks
        split, kept = blocks.parts(PROX_ACCURACY * self._tol, MOVE_SHARE)
        offset = split.offset if split.offset.any() else None
        free = ~self._equations
        price = blocks.factor_cost / blocks.iteration_cost
        penalties = self.first_penalties.copy()
        adaptive = AdaptivePenalties(penalties[free], blocks.gram_scales[free], price, blocks.quadratic_scale)
        adapts = self._penalty is None and free.any()
        anderson = Anderson(self.memory)
        x, z, y = start.x, split.argument(start.x), split.stacked_dual(start)
        marked = (z, y)
        iterations = count(1)
        tol = FIRST_TOLERANCE
        while True:
            rho = split.spread(penalties, blocks.row_weights)
            step = 1 / rho
            metric = np.sqrt(rho) if isinstance(rho, np.ndarray) and self.memory else None
            minimise = blocks.minimiser(penalties, kept)
            anderson.reset()
            v = z + step * y
            for iteration in iterations:
                z = split.prox(v, step)
                target = z - v
                target += z
                if offset is not None:
                    target -= offset
                target *= rho
                x, kept_duals = minimise(split.operator.adjoint(target), x, tol)
                move = split.argument(x) - z
                yield Iterate(partial(point_of, split, x, v, z, rho, kept_duals), {"x": z, "y": x, self._state_name: v})
                if not blocks.exact:
                    progress = _length(move, rho) / (_length(v, rho) or 1.0)
                    tol = max(min(tol, MOVE_SHARE * progress or FIRST_TOLERANCE * tol), LEAST_TOLERANCE)
                move *= RELAXATION
                move += v
                if iteration % FINITE_PERIOD == 0 and not finite(move):
                    return
                if adapts and not anderson.rejected and adaptive.due(iteration):
                    y = rho * (v - z)
                    targets, marked = self._targets(split, marked, (z, y), penalties), (z, y)
                    if adaptive.revise(targets[free]):
                        penalties[free] = adaptive.values
                        penalties = self._with_equations(penalties)
                        # The relaxed argument and the old dual, under the new penalty, are the next state.
                        z = move - step * y
                        break
                v = anderson.step(v, move) if metric is None else anderson.step(metric * v, metric * move) / metric

    def _targets(self, split: ProxStack, old: tuple[Array, Array], new: tuple[Array, Array], penalties: Array) -> Array:
        """For each term, how far its dual has travelled since the last review, over how far its argument has."""
        targets = []
        for rows, weights, rho in zip(split.slices, self.blocks.row_weights, penalties, strict=True):
            z, y, inverse = new[0][rows], new[1][rows], 1 / weights
            primal, dual = _length(z - old[0][rows], weights), _length(y - old[1][rows], inverse)
            noise = LEAST_CHANGE * (_length(z, weights) + _length(y, inverse) / rho)
            targets.append(quotient(dual if dual > rho * noise else 0.0, primal if primal > noise else 0.0))
        return np.array(targets)


def _length(v: Array, weights: Weights) -> float:
    return math.sqrt(dot(weights * v, v) if isinstance(weights, np.ndarray) else weights * dot(v, v))


def point_of(split: ProxStack, x: Array, v: Array, z: Array, rho: Weights, kept_duals: Callable[[], Duals]) -> Point:
    return assemble(split.form, split.with_copies(x, z), split.duals(rho * (v - z)), kept_duals())
