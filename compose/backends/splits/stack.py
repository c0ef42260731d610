"""Terms that a method splits off, whether or not they have a prox, and the way back to the variables."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from compose import budget
from compose.arrays import Array, Weights, dot, length
from compose.backends.accelerated.backtracking import backtrack
from compose.backends.splits.parts import ComposedPart, Prox, adopt_copy
from compose.canonical.form import Form
from compose.functions import Function

#: A prox by gradient steps stops after this many; the next call goes on from there.
MOST_INNER_STEPS = 200
#: It accepts a step on which the subproblem's curvature is up to this many times the one assumed.
CURVATURE_SLACK = 1.5
#: The error that it leaves, beside its first move: in a published iteration, and in an accelerated one.
EXACT_PROX, INEXACT_PROX = 1e-6, 1e-3
#: A variable takes the value of its copy once the two agree to this many times `tol`.
SETTLED = 100
#: A vector whose squared length is above this could overflow in one more step.
DIVERGED = 1e200
#: The accelerated forms look for that once in this many iterations.
FINITE_PERIOD = 8


class LinearisedProx:
    """The prox of a smooth function that has none: linearise it, backtrack, and repeat, from the last answer."""

    def __init__(self, function: Function, accuracy: float) -> None:
        self._function = function
        self._accuracy = accuracy
        self._point = np.zeros(function.size)
        self._slope = function.gradient(self._point)
        self._curvature = 0.0

    def __call__(self, v: Array, step: Weights) -> Array:
        least, enough = 1 / float(np.max(step)), None

        def attempt(t: float) -> tuple[tuple[Array, Array, float], float]:
            """1/t is the curvature assumed of the function and the distance together."""
            move = (v - self._point - step * self._slope) / (1 + step * (1 / t - least))
            with np.errstate(over="ignore", invalid="ignore"):
                slope = self._function.gradient(self._point + move)
                seen = dot(slope - self._slope, move) / (dot(move, move) or 1.0)
            return (move, slope, seen), t * (seen + least) / CURVATURE_SLACK

        for _ in range(MOST_INNER_STEPS):
            budget.check()
            if (found := backtrack(attempt, 1 / (self._curvature + least), (0.1, 1.0), 1 / CURVATURE_SLACK)) is None:
                break
            move, self._slope, seen = found
            self._point, self._curvature = self._point + move, max(seen, 0.0) if move.any() else self._curvature
            enough = self._accuracy * length(move) if enough is None else enough
            if not move.any() or length(v - self._point - step * self._slope) <= enough:
                break
        return self._point


class ProxStack(ComposedPart):
    """A `ComposedPart` that also takes smooth terms without a prox. Make one for each run."""

    def _prox_of(self, function: Function) -> Prox:
        if function.has_prox:
            return super()._prox_of(function)
        return LinearisedProx(function, EXACT_PROX if self.accuracy is None else INEXACT_PROX)

    def _conjugate_prox_of(self, function: Function) -> Prox:
        if function.has_prox:
            return super()._conjugate_prox_of(function)
        prox = self._prox_of(function)
        return lambda v, step: v - step * prox(v / step, 1 / step)

    def spread(self, values: Array, weights: Sequence[Weights]) -> Weights:
        """Each term's value times its weights, over the stacked rows: one number if that will do."""
        if len(self.terms) == 1:
            return float(values[0]) * weights[0]
        rows = np.empty(self.size)
        for where, value, weight in zip(self.slices, values, weights, strict=True):
            rows[where] = value * weight
        return rows

    @cached_property
    def _copies(self) -> list[tuple[int, slice]]:
        """The terms whose argument is a copy of some variables, and the copy to trust."""
        return [(i, rows) for i, rows in zip(self.indices, self.slices, strict=True) if self.form.kinds[i] == "prox"]

    def with_copies(self, x: Array, arguments: Array) -> Array:
        """x, with the variables that have a copy among the stacked `arguments` read from there."""
        x = x.copy() if self._copies else x
        for index, rows in self._copies:
            adopt_copy(x, self.form.terms[index], arguments[rows])
        return x

    def settled(self, x: Array, dual_input: Array, step: float, tol: float) -> Array:
        """x, or once it has all but met them, the exact zeros and bounds behind `prox_conjugate(dual_input, step)`."""
        if not self._copies:
            return x
        exact = self.with_copies(x, self.prox(dual_input / step, 1 / step))
        return exact if length(exact - x) <= SETTLED * tol * (length(exact) or length(dual_input) / step) else x


def without_prox(form: Form, indices: Sequence[int]) -> str | None:
    """A refusal, if one of the terms has no prox and cannot be linearised either."""
    for function in (form.terms[index].function for index in indices):
        if not (function.has_prox or (function.smooth and function.full_domain)):
            return f"The term with {function.name} has no prox, and is not differentiable everywhere."
    return None


def lipschitz_split(form: Form) -> tuple[list[int], list[int]]:
    """The terms whose gradient has a Lipschitz constant, and all the others."""
    functions = {i: form.terms[i].function for i in form.indices("smooth")}
    smooth = {i for i, function in functions.items() if function.quadratic or math.isfinite(function.lipschitz)}
    return sorted(smooth), [i for i in range(len(form.terms)) if i not in smooth]


def finite(*vectors: Array) -> bool:
    """False once a run has diverged so far that one more step could overflow."""
    return all(dot(vector, vector) < DIVERGED for vector in vectors)
