"""What the ways of solving normal equations share: the question and the interface."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from compose.arrays import Array, Weights, length
from compose.operators.base import CALL_COST, Operator
from compose.operators.matrices import weigh
from compose.operators.structure import Spectrum

Solve: TypeAlias = Callable[[Array], Array]

DEFAULT_TOLERANCE = 1e-10


class WarmSolve(Protocol):
    def __call__(self, rhs: Array, start: Array | None = None, tol: float = DEFAULT_TOLERANCE) -> Array: ...


class Equations:
    """The operators of a normal system, and how it will be used."""

    def __init__(self, operators: Sequence[Operator], columns: int, uniform: bool) -> None:
        self.operators, self.columns, self.uniform = list(operators), columns, uniform
        # Scalar weights are a splitting method's penalties; arrays come from Newton steps.
        self.factorisations, self.solves = (3, 200) if uniform else (20, 60)

    @cached_property
    def spectra(self) -> list[Spectrum | None]:
        return [operator.spectrum() for operator in self.operators]

    @cached_property
    def diagonals(self) -> dict[int, Operator]:
        """The operators whose Gram matrix is diagonal for any weights to come, by position."""
        found: dict[int, Operator] = {}
        for at, operator in enumerate(self.operators):
            if self.uniform and (spectrum := self.spectra[at]) is not None and spectrum.is_diagonal:
                found[at] = operator
            elif (select := operator.selection()) is not None:
                found[at] = select
        return found

    @cached_property
    def coupling(self) -> dict[int, Operator]:
        """All the others."""
        return {at: operator for at, operator in enumerate(self.operators) if at not in self.diagonals}

    @cached_property
    def entries(self) -> float:
        return sum(operator.entries for operator in self.coupling.values())

    @cached_property
    def row_products(self) -> float:
        return sum(operator.row_products for operator in self.coupling.values())

    @cached_property
    def product_cost(self) -> float:
        return sum(2 * operator.cost + 2 * CALL_COST + 4.0 * sum(operator.shape) for operator in self.operators)

    def diagonal_part(self, weights: Sequence[Weights], shift: Weights) -> Array:
        total = np.zeros(self.columns) + shift
        for at, operator in self.diagonals.items():
            total += operator.column_squares(weights[at])
        return total

    def multiply(self, weights: Sequence[Weights], diagonal: Array, x: Array) -> Array:
        """The product with the system's matrix, given its `diagonal_part`."""
        total = diagonal * x
        for at, operator in self.coupling.items():
            total += operator.adjoint(weigh(weights[at], operator.apply(x)))
        return total


class Method:
    """One way to solve. Costs are in the units of `Operator.cost`; the setup is shared by all factorisations."""

    kind: str
    exact = True
    #: Whether its structure means that no factorisation can do better.
    ends_search = False
    setup_cost = 0.0
    factor_cost: float
    #: The part of a factorisation that is saved when the weights are a multiple of the last ones.
    reusable_cost = 0.0
    solve_cost: float

    def __init__(self, equations: Equations) -> None:
        self.equations = equations

    @classmethod
    def propose(cls, equations: Equations, to_beat: float) -> Method | None:
        """The method, if it applies and fits in memory. It need not look far if it cannot get below `to_beat`."""
        raise NotImplementedError

    def factor(self, weights: Sequence[Weights], shift: Weights) -> Solve:
        raise NotImplementedError

    def factor_warm(self, weights: Sequence[Weights], shift: Weights) -> WarmSolve:
        solve = self.factor(weights, shift)
        return lambda rhs, start=None, tol=DEFAULT_TOLERANCE: solve(rhs)

    @property
    def total_cost(self) -> float:
        uses = self.equations
        return self.setup_cost + uses.factorisations * self.factor_cost + uses.solves * self.solve_cost


def cheapest(equations: Equations, methods: Sequence[type[Method]], to_beat: float = math.inf) -> Method | None:
    """The best of the methods, if any costs less than `to_beat`. The first one must take diagonal systems."""
    best = None
    for method in methods if equations.coupling else methods[:1]:
        found = method.propose(equations, to_beat)
        if found is not None and found.total_cost < to_beat:
            best, to_beat = found, found.total_cost
        if found is not None and found.ends_search:
            break
    return best


def refined(solve: Solve, multiply: Solve, steps: int = 5) -> Solve:
    """Correct an approximate solve by its residual for as long as that helps."""

    def improved(rhs: Array) -> Array:
        x = solve(rhs)
        residual = rhs - multiply(x)
        error, target = length(residual), 1e-13 * length(rhs)
        for _ in range(steps):
            if error <= target:
                break
            trial = x + solve(residual)
            residual = rhs - multiply(trial)
            before, error = error, length(residual)
            if error < before:
                x = trial
            if not error < 0.5 * before:
                break
        return x

    return improved


def reciprocal(values: Array, cutoff: float = 0.0) -> Array:
    """1 / values, and zero where they are at most `cutoff` times the largest."""
    return 1 / np.where(values > cutoff * values.max(initial=0.0), values, math.inf)
