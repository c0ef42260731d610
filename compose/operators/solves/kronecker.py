"""Systems whose operators act along the axes of an array, solved with no Kronecker product formed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from compose.arrays import EPSILON, Array, Weights
from compose.budget import fits
from compose.operators.axes import along, matrix_along
from compose.operators.base import CALL_COST, Operator, by_column
from compose.operators.matrices import to_dense
from compose.operators.products import ratio
from compose.operators.solves.banded import Banded
from compose.operators.solves.base import Equations, Method, Solve, cheapest, reciprocal
from compose.operators.solves.decompositions import eigh
from compose.operators.solves.dense import DenseCholesky, can_write_gram, gram_cost
from compose.operators.solves.sparse import SparseLDL
from compose.operators.solves.spectral import Diagonal
from compose.operators.solves.woodbury import Woodbury
from compose.operators.structure import Axis, KroneckerTerm

#: Each term with the position of the operator that it comes from.
Terms = list[tuple[int, KroneckerTerm]]


def _terms_and_axes(equations: Equations) -> tuple[Terms, list[Axis]]:
    """No axes unless every operator has Kronecker terms, along axes of one array."""
    terms: Terms = []
    if not equations.uniform:
        return terms, []
    for at, operator in enumerate(equations.operators):
        if (found := operator.kronecker_terms()) is None:
            return terms, []
        terms += [(at, term) for term in found]
    axes = sorted({axis for _, term in terms for axis in term.factors})
    return terms, axes if all(a.is_apart_from(b) for a, b in combinations(axes, 2)) else []


def _eigen(matrix: Array) -> tuple[Array, Array]:
    values, vectors = eigh(matrix)
    return np.where(values > 4 * EPSILON * len(values) ** 0.5 * values[-1], values, 0.0), vectors


class Kronecker(Method):
    """One eigendecomposition for each axis makes the whole system diagonal."""

    kind = "eigendecomposition along each axis"

    def __init__(self, equations: Equations, terms: Terms, factors: dict[Axis, list[Operator]]) -> None:
        super().__init__(equations)
        self._terms, self._factors = terms, factors
        # Along these axes the operators differ, so the basis depends on their weights.
        self.mixed = {axis for axis, found in factors.items() if any(ratio(each, found[0]) is None for each in found)}
        # Along a single axis, one product with the inverse replaces two changes of basis.
        self._inverts = len(factors) == 1 and equations.columns >= next(iter(factors)).length ** 2 / 16
        self.setup_cost = sum(gram_cost(each) for found in factors.values() for each in found)
        self.factor_cost = self.solve_cost = 8 * (CALL_COST + equations.columns)
        for axis in factors:
            eigen = 20 * CALL_COST + axis.length**2 * (300 + 0.6 * axis.length)
            self.setup_cost += 0.0 if axis in self.mixed else eigen
            self.factor_cost += (eigen if axis in self.mixed else 0.0) + self._inverts * axis.length**3 / 6
            self.solve_cost += (2 - self._inverts) * (
                2 * CALL_COST + axis.length * (axis.length + equations.columns / 6)
            )

    @classmethod
    def propose(cls, equations: Equations, to_beat: float) -> Method | None:
        terms, axes = _terms_and_axes(equations)
        factors = {axis: [term.factors[axis] for _, term in terms if axis in term.factors] for axis in axes}
        if not axes or not all(can_write_gram(each) for found in factors.values() for each in found):
            return None
        method = cls(equations, terms, factors)
        if any(len(term.factors) > 1 and method.mixed & term.factors.keys() for _, term in terms):
            return None
        return method if fits(48.0 * sum(axis.length**2 for axis in axes)) else None

    @cached_property
    def _fixed(self) -> dict[Axis, tuple[Array, Array]]:
        alike = (axis for axis in self._factors if axis not in self.mixed)
        return {axis: _eigen(to_dense(self._factors[axis][0].gram())) for axis in alike}

    def factor(self, weights: Sequence[Weights], shift: Weights) -> Solve:
        total = np.zeros(self.equations.columns) + shift
        sums = {axis: np.zeros((axis.length, axis.length)) for axis in sorted(self.mixed)}
        for at, term in self._terms:
            values = weights[at] * term.weight
            for axis, operator in term.factors.items():
                if axis in sums:
                    sums[axis] += values * to_dense(operator.gram())
                    values = 0.0
                else:
                    multiple = ratio(operator, self._factors[axis][0]) or 0.0
                    values = values * axis.spread(multiple**2 * self._fixed[axis][0])
            total += values
        bases = {axis: vectors for axis, (_, vectors) in self._fixed.items()}
        for axis, matrix in sums.items():
            eigenvalues, bases[axis] = _eigen(matrix)
            total += axis.spread(eigenvalues)
        inverse = reciprocal(total, EPSILON)
        # A product with an explicit inverse leaves a residual as large as the condition number makes it.
        if self._inverts and total.max() * inverse.max() < 1e5:
            ((axis, vectors),) = bases.items()
            half = vectors * np.sqrt(inverse.reshape(axis)[0, :, 0])
            whole = half @ half.T
            return lambda rhs: matrix_along(whole, rhs, axis)

        def solve(x: Array) -> Array:
            for axis, vectors in bases.items():
                x = matrix_along(vectors.T, x, axis)
            x = x * inverse
            for axis, vectors in bases.items():
                x = matrix_along(vectors, x, axis)
            return x

        return solve


class Repeated(Method):
    """The same smaller system for every line along one axis."""

    def __init__(self, equations: Equations, terms: Terms, axis: Axis, inner: Method) -> None:
        super().__init__(equations)
        self._terms, self._axis, self._inner = terms, axis, inner
        self.kind = f"{inner.kind} along one axis"
        self.setup_cost, self.factor_cost = inner.setup_cost, inner.factor_cost
        self.solve_cost = axis.before * axis.after * (inner.solve_cost + 2 * CALL_COST) + 12.0 * equations.columns

    @classmethod
    def propose(cls, equations: Equations, to_beat: float) -> Method | None:
        terms, axes = _terms_and_axes(equations)
        if len(axes) != 1:
            return None
        line = Equations([term.factors[axes[0]] for _, term in terms if term.factors], axes[0].length, True)
        inner = cheapest(line, (Diagonal, DenseCholesky, Woodbury, Banded, SparseLDL))
        return inner and cls(equations, terms, axes[0], inner)

    def factor(self, weights: Sequence[Weights], shift: Weights) -> Solve:
        shift = shift + sum(weights[at] * term.weight for at, term in self._terms if not term.factors)
        solve = self._inner.factor([weights[at] * term.weight for at, term in self._terms if term.factors], shift)
        return lambda rhs: along(lambda lines: by_column(solve, lines, len(lines)), rhs, self._axis)
