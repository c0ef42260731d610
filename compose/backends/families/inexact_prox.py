"""The prox of g(x) + P(Mx + offset), by accelerated dual steps that start where the last call stopped."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from compose import budget
from compose.arrays import Array, Matrix, Weights, dot
from compose.atoms import Norm2
from compose.backends.accelerated.fista import Momentum, ProximalStep, fista
from compose.backends.accelerated.penalties import quotient
from compose.backends.splits.equilibration import row_weights, weighted_rows
from compose.backends.splits.primal_dual import Saddle
from compose.functions import Function, GroupNorm, WeightedSum
from compose.kernels.dual_steps import clipped_ascent
from compose.operators import CALL_COST, scale, vstack
from compose.operators.matrices import spread

#: The dual steps stop once the error that they leave in x is about this share of the outer step.
ENOUGH = 0.3
#: At first, they may cost this many gradients, and their number is limited to this range.
GRADIENTS, FIRST_LIMITS = 6, (16, 256)
#: Outer steps without a new shortest one, after which the subproblems are solved twice as hard.
TIGHTENING_STEPS = 25
#: However long the outer iteration stalls, its subproblems get no more steps, and no finer accuracy, than these.
MOST_STEPS, FINEST = 1024, ENOUGH / 8
#: The dual steps of a call, for forecasts.
TYPICAL_STEPS = 20
#: Once the error left is this many times the outer step, that step is shortened by the factor.
LARGE_ERROR, SHORTENING = 3.0, 0.7
#: With fewer rows than this, the compiled loop does not repay the wait for Numba.
KERNEL_ROWS = 1000
#: With more entries than this in a row, Gershgorin's bound is loose and the compiled loop's steps are too short.
KERNEL_ENTRIES = 4


class DualProx:
    """State for one run: `y` is the dual, and the last answer is the prox of g at `forward`."""

    def __init__(self, saddle: Saddle, y: Array, most_steps: int | None = None) -> None:
        self._saddle = saddle
        self.y = y
        self.forward = np.zeros(saddle.form.size)
        gradient_cost = saddle.smooth.operator_cost + saddle.smooth.gradient_cost
        self._most = most_steps or int(np.clip(GRADIENTS * gradient_cost / self.step_cost(saddle), *FIRST_LIMITS))
        self._enough, self._error = ENOUGH, 0.0
        self._shortest, self._waited = math.inf, 0
        #: How many dual steps the last call took.
        self.steps = 0

    @staticmethod
    def step_cost(saddle: Saddle) -> float:
        split = saddle.split
        sweeps = 10 * (CALL_COST + split.size + saddle.form.size)
        return split.operator_cost + split.prox_cost + saddle.primal.prox_cost + sweeps

    def prox(self, v: Array, step: float, base: Array) -> Array:
        """`base` is where the outer step starts."""
        if not self._saddle.split:
            self.forward = v
            return self._saddle.primal.prox(v, step)
        self.y, self._error, self.steps = self._ascend(v, step, base)
        self.forward = v - step * self._saddle.split.operator.adjoint(self.y)
        x = self._saddle.primal.prox(self.forward, step)
        self._watch(x - base, step)
        return x

    def growth(self) -> float:
        """The most by which the outer step should be multiplied: the longer it is, the harder the subproblem."""
        return SHORTENING if self._error > LARGE_ERROR else 1.0 if self._error > 1 else math.inf

    @cached_property
    def _unit_steps(self) -> Weights:
        """Σ with ‖Σ^½ M‖ = 1, in which all rows and all terms weigh about the same."""
        split = self._saddle.split
        weights = [row_weights(term) for term in split.terms]
        maps = [weighted_rows(term.operator, weight) for term, weight in zip(split.terms, weights, strict=True)]
        norms = np.array([operator.norm or 1.0 for operator in maps])
        if len(maps) > 1:
            norms *= vstack([scale(operator, 1 / norm) for operator, norm in zip(maps, norms, strict=True)]).norm or 1.0
        return split.spread(1 / norms**2, weights)

    def _ascend(self, v: Array, step: float, base: Array) -> tuple[Array, float, int]:
        """The new dual, about the error left in x relative to its distance from `base`, and the steps taken."""
        g, P = self._saddle.primal, self._saddle.split
        sigma = self._unit_steps / step
        error, count = math.inf, 0

        def ascend(ahead: Array, _: Sequence[Array]) -> ProximalStep:
            nonlocal error, count
            x = g.prox(v - step * P.operator.adjoint(ahead), step)
            forward = ahead + sigma * P.argument(x)
            y, count = P.prox_conjugate(forward, sigma), count + 1
            if count % 2 == 0:
                residual, move = y - ahead, x - base
                # k accelerated steps reach about k times as far as the last one's residual.
                error = count * math.sqrt(step * quotient(dot(residual / sigma, residual), dot(move, move)))
            return ProximalStep(y, forward, sigma)

        steps = fista(ascend, self.y, momentum=Momentum(linear=True))
        last = next(new for new in steps if count >= self._most or not error > self._enough)
        return last.x, error, count

    def _watch(self, move: Array, step: float) -> None:
        """The safeguard: with exact subproblems the outer iteration is FISTA, which is proven."""
        size = dot(move, move) / step
        self._shortest, self._waited = (size, 0) if size < self._shortest else (self._shortest, self._waited + 1)
        if self._waited >= TIGHTENING_STEPS:
            self._most, self._enough = min(2 * self._most, MOST_STEPS), max(self._enough / 2, FINEST)
            self._shortest, self._waited = size, 0


def _norms(function: Function) -> tuple[Array, Array] | None:
    """For a sum of Euclidean norms, the number of each entry's norm, and their weights."""
    if isinstance(function, GroupNorm):
        return function.labels, function.weights
    if isinstance(function, WeightedSum) and isinstance(function.atom, Norm2):
        return np.asarray(function.spread(np.arange(function.rows))), spread(function.weights, function.rows)
    return None


def _is_clipped(function: Function) -> bool:
    return function.separable and function.homogeneous


class ClippedDualProx(DualProx):
    """For absolute values, hinges, signs and norms of a large, very sparse map, such as a graph's differences."""

    @staticmethod
    def suits(saddle: Saddle) -> bool:
        split, primal = saddle.split, saddle.primal
        return (
            split.size >= KERNEL_ROWS
            and sum(term.operator.entries for term in split.terms) <= KERNEL_ENTRIES * split.size
            and all(_is_clipped(term.function) or _norms(term.function) for term in split.terms)
            and all(_is_clipped(term.function) and term.offset is None for term in primal.terms)
        )

    @staticmethod
    def step_cost(saddle: Saddle) -> float:
        return 20.0 * saddle.split.size + 4.0 * saddle.form.size

    @cached_property
    def _matrix(self) -> Matrix:
        return self._saddle.split.operator.sparse()

    @cached_property
    def _entries(self) -> tuple[Array, ...]:
        """The matrix as the kernel takes it. Unsigned indices spare the loop its tests for negative ones."""
        given, count = self._matrix.tocoo(), self._matrix.shape[0]
        places = np.arange(given.nnz) - self._matrix.indptr[given.row]
        ends, pairs, is_paired = np.zeros(2 * count, np.uint32), np.zeros(2 * count), places < 2
        slots = (2 * given.row + places)[is_paired]
        ends[slots], pairs[slots] = given.col[is_paired], given.data[is_paired]
        rows, columns = (index[~is_paired].astype(np.uint32) for index in (given.row, given.col))
        return ends, pairs, rows, columns, given.data[~is_paired]

    @cached_property
    def _balls(self) -> tuple[Array, Array]:
        """The clipped rows share a ball that is too large to matter."""
        split, radii = self._saddle.split, np.array([np.inf])
        labels = np.zeros(split.size, np.uint32)
        for term, where in zip(split.terms, split.slices, strict=True):
            if not _is_clipped(term.function) and (balls := _norms(term.function)):
                labels[where], radii = radii.size + balls[0], np.append(radii, balls[1])
        return (labels, radii) if radii.size > 1 else (labels[:0], radii[:0])

    @cached_property
    def _unit_steps(self) -> Array:
        """By Gershgorin's theorem on the normalised rows, which is tight for so few entries and needs no norm."""
        sizes = abs(self._matrix)
        sums = sizes @ np.ones(sizes.shape[1])
        sums[sums == 0] = 1.0
        reach = sums * (sizes @ (sizes.T @ (1 / sums)))
        labels, radii = self._balls
        if radii.size:  # A projection on a ball needs one step for all its rows.
            largest = np.zeros(radii.size)
            np.maximum.at(largest, labels, reach)
            reach = np.where(labels > 0, largest[labels], reach)
        return 1 / np.where(reach > 0, reach, reach.max() or 1.0)

    @cached_property
    def _boxes(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        split, primal = self._saddle.split, self._saddle.primal
        rows, columns = np.zeros((2, split.size)), np.zeros((2, self._saddle.form.size))
        for term, where in zip(split.terms, split.slices, strict=True):
            ends = term.function.dual_interval() if _is_clipped(term.function) else (-np.inf, np.inf)
            rows[0, where], rows[1, where] = ends
        for term, select in zip(primal.terms, primal.selections, strict=True):
            one, other = (end * select.weights for end in term.function.dual_interval())
            columns[0, select.key], columns[1, select.key] = np.minimum(one, other), np.maximum(one, other)
        return (rows[0], rows[1]), (columns[0], columns[1])

    def _ascend(self, v: Array, step: float, base: Array) -> tuple[Array, float, int]:
        rows = self._entries, self._saddle.split.offset, self._unit_steps / step, self._boxes[0], self._balls
        # The compiled loop cannot be interrupted, and fewer steps only leave a less exact prox.
        most = int(min(self._most, max(budget.current().work_left / self.step_cost(self._saddle), 2)))
        return clipped_ascent(*rows, self._boxes[1], v, step, base, self.y, most, self._enough)


def dual_prox_for(saddle: Saddle) -> type[DualProx]:
    return ClippedDualProx if ClippedDualProx.suits(saddle) else DualProx
