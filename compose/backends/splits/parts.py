"""Groups of a form's terms, seen as the single functions and operators of the methods' papers."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from compose.arrays import EPSILON, Array, Weights, dot
from compose.canonical.form import Form, Point, Term
from compose.functions import Function
from compose.operators import CALL_COST, Operator, Select, scale, vstack, zero

Duals = dict[int, Array]
Prox = Callable[[Array, Weights], Array]

#: That of an exponential and a logarithm, for each entry.
GRADIENT_COST = 200.0
#: A difference of two values that is below this share of them has too few digits left to use.
CANCELLED = 1e3 * EPSILON
#: Curvatures that agree to this share differ only by rounding.
SAME_CURVATURE = 1e-13


def assemble(form: Form, x: Array, *duals: Duals) -> Point:
    """A point from the duals of several parts."""
    known = {index: dual for part in duals for index, dual in part.items()}
    return Point(x, tuple(known.get(index) for index in range(len(form.terms))))


def adopt_copy(x: Array, term: Term, argument: Array) -> None:
    """Write into x the coordinates at which a term with a `selection` has this argument."""
    assert term.selection is not None
    x[term.selection.key] = (argument - term.shift) / term.selection.weights


class Part:
    """Some of a form's terms."""

    def __init__(self, form: Form, indices: Sequence[int]) -> None:
        self.form = form
        self.indices = list(indices)
        self.terms = [form.terms[index] for index in indices]

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def has_prox(self) -> bool:
        return all(term.function.has_prox for term in self.terms)

    @property
    def operator_cost(self) -> float:
        """The cost of applying every term's operator once, and its adjoint once."""
        return sum(2 * term.operator.cost + 4 * CALL_COST for term in self.terms)

    @property
    def prox_cost(self) -> float:
        return sum(term.function.prox_cost + 6 * CALL_COST for term in self.terms)


class SmoothPart(Part):
    """<linear, x> + Σ fᵢ(Aᵢx + aᵢ). Methods keep the arguments Aᵢx + aᵢ, which are affine in x, to save products."""

    @cached_property
    def is_distributed(self) -> bool:
        return any(term.function.distributed for term in self.terms)

    @property
    def gradient_cost(self) -> float:
        """Without the products. A prox that takes Newton steps says nothing of it."""
        functions = (term.function for term in self.terms)
        costs = (
            f.prox_cost if f.quadratic or f.distributed else min(f.prox_cost, GRADIENT_COST * f.size) for f in functions
        )
        return sum(cost + 6 * CALL_COST for cost in costs)

    def arguments(self, x: Array) -> list[Array]:
        return [term.argument(x) for term in self.terms]

    def evaluate(self, arguments: Sequence[Array]) -> tuple[float, list[Array]]:
        """Σ fᵢ, without the linear term, and each ∇fᵢ."""
        pairs = [term.function.value_and_gradient(u) for term, u in zip(self.terms, arguments, strict=True)]
        return sum(value for value, _ in pairs), [slope for _, slope in pairs]

    def pull_back(self, slopes: Sequence[Array]) -> Array:
        """linear + Σ Aᵢᵀ slopeᵢ."""
        gradient = self.form.linear
        for term, slope in zip(self.terms, slopes, strict=True):
            gradient = gradient + term.operator.adjoint(slope)
        return gradient

    def gradient(self, x: Array) -> Array:
        return self.pull_back([term.function.gradient(term.argument(x)) for term in self.terms])

    def excess(self, base: Sequence[Array], value: float, slopes: Sequence[Array], trial: Sequence[Array]) -> float:
        """How far the function at `trial` lies above its tangent at `base`, where it has `value` and `slopes`."""
        moves = [new - old for new, old in zip(trial, base, strict=True)]
        if not all(term.function.quadratic for term in self.terms):
            new_value = sum(term.function.value(u) for term, u in zip(self.terms, trial, strict=True))
            excess = new_value - value - sum(map(dot, slopes, moves))
            if not abs(excess) <= CANCELLED * abs(value):
                return excess
        # Values cancel near a solution; the secant of the gradient does not.
        turns = [term.function.gradient(u) - s for term, u, s in zip(self.terms, trial, slopes, strict=True)]
        return 0.5 * sum(map(dot, turns, moves))

    @property
    def has_lipschitz(self) -> bool:
        """Whether the gradient has a global Lipschitz constant. Unlike `lipschitz`, this costs nothing."""
        return all(term.function.quadratic or math.isfinite(term.function.lipschitz) for term in self.terms)

    @cached_property
    def lipschitz(self) -> float:
        """‖Σ Lᵢ AᵢᵀAᵢ‖, a bound on the gradient's Lipschitz constant."""
        if not self.has_lipschitz:
            return math.inf
        if len(self.terms) <= 1:
            return sum(term.function.lipschitz * term.operator.norm**2 for term in self.terms)
        return vstack([scale(term.operator, math.sqrt(term.function.lipschitz)) for term in self.terms]).norm ** 2


class ProxPart(Part):
    """A sum of terms on disjoint coordinates, each with a `selection`; zero on the other coordinates."""

    def __init__(
        self, form: Form, indices: Sequence[int], accuracy: float | None = None, move_share: float = 0.0
    ) -> None:
        """With an `accuracy`, proxes keep state from call to call, and may err as `Function.warm_prox` says."""
        super().__init__(form, indices)
        self.selections: list[Select] = [term.selection for term in self.terms if term.selection is not None]
        self._proxes: list[Prox] = [
            term.function.prox if accuracy is None else term.function.warm_prox(accuracy, move_share)
            for term in self.terms
        ]

    def prox(self, v: Array, step: Weights) -> Array:
        """The prox in x. An array of steps must be constant on each function's groups."""
        x = v
        for term, select, prox in zip(self.terms, self.selections, self._proxes, strict=True):
            steps = step[select.key] if isinstance(step, np.ndarray) else step
            if select.is_identity and term.offset is None:
                return prox(v, steps)
            x = v.copy() if x is v else x
            moved = prox(term.argument(v), steps * np.square(select.weights))
            x[select.key] = (moved if term.offset is None else moved - term.offset) / select.weights
        return x

    def duals(self, subgradient: Array) -> Duals:
        """Each term's dual, from a subgradient of the sum such as (v - prox(v)) / step."""
        pairs = zip(self.indices, self.selections, strict=True)
        return {index: subgradient[select.key] / select.weights for index, select in pairs}

    def subgradient(self, point: Point) -> Array:
        """The inverse of `duals`, with zeros where the point has none."""
        total = np.zeros(self.form.size)
        for index, select in zip(self.indices, self.selections, strict=True):
            if (dual := point.duals[index]) is not None:
                total[select.key] = dual * select.weights
        return total


class ComposedPart(Part):
    """P(Mx + offset): the terms stacked, P their separable sum. The papers' b is minus the offset."""

    def __init__(
        self, form: Form, indices: Sequence[int], accuracy: float | None = None, move_share: float = 0.0
    ) -> None:
        super().__init__(form, indices)
        self.accuracy, self.move_share = accuracy, move_share
        edges = list(accumulate((term.function.size for term in self.terms), initial=0))
        self.slices = [slice(start, stop) for start, stop in pairwise(edges)]
        self.size = edges[-1]

    @cached_property
    def operator(self) -> Operator:
        return vstack([term.operator for term in self.terms]) if self.terms else zero(0, self.form.size)

    @cached_property
    def offset(self) -> Array:
        return _join([term.shift for term in self.terms])

    @cached_property
    def _has_offset(self) -> bool:
        return any(term.offset is not None for term in self.terms)

    @cached_property
    def _proxes(self) -> list[Prox]:
        return [self._prox_of(term.function) for term in self.terms]

    @cached_property
    def _conjugate_proxes(self) -> list[Prox]:
        return [self._conjugate_prox_of(term.function) for term in self.terms]

    def _prox_of(self, function: Function) -> Prox:
        return function.prox if self.accuracy is None else function.warm_prox(self.accuracy, self.move_share)

    def _conjugate_prox_of(self, function: Function) -> Prox:
        return function.prox_conjugate if self.accuracy is None else function.warm_prox_conjugate(self.accuracy)

    def argument(self, x: Array) -> Array:
        image = self.operator.apply(x)
        return image + self.offset if self._has_offset else image

    def prox(self, v: Array, step: Weights) -> Array:
        return self._each(self._proxes, v, step)

    def prox_conjugate(self, v: Array, step: Weights) -> Array:
        return self._each(self._conjugate_proxes, v, step)

    def _each(self, proxes: list[Prox], v: Array, step: Weights) -> Array:
        pairs = zip(proxes, self.slices, strict=True)
        return _join([prox(v[rows], step[rows] if isinstance(step, np.ndarray) else step) for prox, rows in pairs])

    def duals(self, y: Array) -> Duals:
        return {index: y[rows] for index, rows in zip(self.indices, self.slices, strict=True)}

    def stacked_dual(self, point: Point) -> Array:
        """The inverse of `duals`, with zeros where the point has none."""
        pairs = zip((point.duals[index] for index in self.indices), self.terms, strict=True)
        return _join([np.zeros(term.function.size) if dual is None else dual for dual, term in pairs])


def _join(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts) if parts else np.zeros(0)
