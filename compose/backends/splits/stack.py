"""Terms that a method splits off, whether or not they have a prox, and the way back to the variables."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from compose.arrays import Array, Weights, dot, length
from compose.backends.splits.parts import ComposedPart, Prox
from compose.canonical.form import Form
from compose.functions import Function

MOST_INNER_STEPS = 200


class LinearisedProx:
    """The prox of a smooth function that has none: linearise it, backtrack, and repeat, from the last answer."""

    def __init__(self, function: Function, accuracy: float) -> None:
        self._function = function
        self._accuracy = accuracy
        self._point = np.zeros(function.size)
        self._slope = function.gradient(self._point)
        self._curvature = 0.0

    def __call__(self, v: Array, step: Weights) -> Array:
        u, slope, curvature = self._point, self._slope, self._curvature
        enough = None
        for _ in range(MOST_INNER_STEPS):
            move = (v - u - step * slope) / (1 + step * curvature)
            if not (square := dot(move, move)):
                break
            with np.errstate(over="ignore", invalid="ignore"):
                new_slope = self._function.gradient(u + move)
                seen = dot(new_slope - slope, move) / square
            if not seen <= 1.5 * curvature + 0.5 / np.max(step):
                curvature = float(np.fmin(seen, 10 * (curvature + 1 / np.max(step))))
                continue
            u, slope, curvature = u + move, new_slope, max(seen, 0.0)
            error = length(v - u - step * slope)
            enough = self._accuracy * math.sqrt(square) if enough is None else enough
            if error <= enough:
                break
        self._point, self._slope, self._curvature = u, slope, curvature
        return u


class Stack(ComposedPart):
    """A `ComposedPart` that also takes smooth terms without a prox. Make one for each run."""

    @cached_property
    def _proxes(self) -> list[Prox]:
        return [self._prox_of(term.function) for term in self.terms]

    @cached_property
    def _conjugate_proxes(self) -> list[Prox]:
        def by_moreau(prox: Prox) -> Prox:
            return lambda v, step: v - step * prox(v / step, 1 / step)

        def direct(f: Function) -> Prox:
            return f.prox_conjugate if self.accuracy is None else f.warm_prox_conjugate(self.accuracy)

        functions = [term.function for term in self.terms]
        return [direct(f) if f.has_prox else by_moreau(self._prox_of(f)) for f in functions]

    def _prox_of(self, function: Function) -> Prox:
        if not function.has_prox:
            return LinearisedProx(function, 1e-6 if self.accuracy is None else 1e-3)
        return function.prox if self.accuracy is None else function.warm_prox(self.accuracy)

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
            term = self.form.terms[index]
            if (select := term.selection) is not None:
                x[select.key] = (arguments[rows] - term.shift) / select.weights
        return x

    def settled(self, x: Array, dual_input: Array, step: float, tol: float) -> Array:
        """x, or once it has all but met them, the exact zeros and bounds behind `prox_conjugate(dual_input, step)`."""
        if not self._copies:
            return x
        exact = self.with_copies(x, self.prox(dual_input / step, 1 / step))
        return exact if length(exact - x) <= 100 * tol * (length(exact) or length(dual_input) / step) else x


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
    return all(dot(vector, vector) < 1e200 for vector in vectors)
