"""Products of operators that are kept as products."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Weights
from compose.operators.base import AFFORDABLE_ENTRIES, CALL_COST, Operator, like_ratio, register
from compose.operators.matrices import (
    DENSE_GRAM_SHARE,
    Triplets,
    gram,
    is_array,
    is_one,
    largest,
    pick,
    product,
    proportion,
    rescale,
    simplest,
    slabs,
    spread,
    to_csr,
    to_dense,
    weigh,
)
from compose.operators.select import Select
from compose.operators.structure import Differences, KroneckerTerm, Spectrum


@register
class Scaled(Operator):
    """diag(row_weights) @ core @ diag(column_weights), sharing the core's data and caches."""

    takes_blocks = True

    def __init__(self, row_weights: Weights, core: Operator, column_weights: Weights = 1.0) -> None:
        if not is_array(column_weights):
            row_weights, column_weights = row_weights if is_one(column_weights) else row_weights * column_weights, 1.0
        self.row_weights, self.core, self.column_weights = row_weights, core, column_weights
        self.shape, self.entries, self.depth = core.shape, core.entries, core.depth

    @property
    def is_structured(self) -> bool:  # type: ignore[override]
        return self.core.is_structured

    @cached_property
    def cost(self) -> float:
        sides = zip((self.row_weights, self.column_weights), self.shape, strict=True)
        return self.core.cost + sum(CALL_COST + 3.0 * size for weights, size in sides if not is_one(weights))

    @cached_property
    def row_products(self) -> float:
        return self.core.row_products

    @cached_property
    def span(self) -> tuple[int, int]:
        return self.core.span

    @cached_property
    def _row_squares(self) -> Weights:
        """One float for a scaling by signs, which then shares the core's norm and Gram matrix."""
        return simplest(self.row_weights**2)

    def apply(self, x: Array) -> Array:
        return weigh(self.row_weights, self.core.apply_many(weigh(self.column_weights, x)))

    def adjoint(self, y: Array) -> Array:
        return weigh(self.column_weights, self.core.adjoint_many(weigh(self.row_weights, y)))

    @cached_property
    def transposed(self) -> Operator:
        return Scaled(self.column_weights, self.core.transposed, self.row_weights)

    def describe(self) -> str:
        is_multiple = not is_array(self.row_weights) and not is_array(self.column_weights)
        return self.core.describe() if is_multiple else f"scaled {self.core.describe()}"

    @cached_property
    def norm(self) -> float:
        if is_array(self._row_squares) or is_array(self.column_weights):
            return super().norm
        return math.sqrt(self._row_squares) * self.core.norm

    def norm_bound(self) -> float:
        factor = largest(self.row_weights) * largest(self.column_weights)
        return factor and factor * self.core.norm_bound()

    def matrix(self) -> Matrix:
        return rescale(self.core.matrix(), self.row_weights, self.column_weights)

    def triplets(self) -> Triplets:
        rows, columns, values = self.core.triplets()
        return rows, columns, values * pick(self.row_weights, rows) * pick(self.column_weights, columns)

    def columns(self, index: Array) -> Matrix:
        return rescale(self.core.columns(index), self.row_weights, pick(self.column_weights, index))

    def apply_sparse(self, block: Matrix) -> Matrix:
        return rescale(self.core.apply_sparse(sp.csc_array(rescale(block, self.column_weights))), self.row_weights)

    def _gram(self, weights: Array | None) -> Matrix:
        gram = self.core.gram(self._row_squares if weights is None else weigh(self._row_squares, weights))
        return rescale(gram, self.column_weights, self.column_weights)

    def _column_squares(self, weights: Array | None) -> Array:
        squares = self.core.column_squares(self._row_squares if weights is None else weigh(self._row_squares, weights))
        return weigh(self.column_weights**2, squares)

    def row_squares(self, column_weights: Weights | None = None) -> Array:
        weights = self.column_weights**2 * (1.0 if column_weights is None else column_weights)
        return weigh(self._row_squares, self.core.row_squares(weights))

    def magnitude(self, x: Array) -> Array:
        return np.abs(weigh(self.row_weights, self.core.magnitude(weigh(self.column_weights, x))))

    def adjoint_magnitude(self, y: Array) -> Array:
        return np.abs(weigh(self.column_weights, self.core.adjoint_magnitude(weigh(self.row_weights, y))))

    def support(self) -> Array:
        return self.core.support() & (self.column_weights != 0)

    def selection(self) -> Select | None:
        core = self.core.selection()
        if core is None:
            return None
        weights = self.row_weights * core.weights * pick(self.column_weights, core.key)
        return Select(core.positions, weights, self.shape[1])

    def differences(self) -> Differences | None:
        if is_array(self.column_weights):
            path = self.core.differences()
            factor = None if path is None else simplest(pick(self.column_weights, path.index))
            if factor is None or is_array(factor):
                return super().differences()
        else:
            path, factor = self.core.differences(), 1.0
        return None if path is None else Differences(path.index, path.weights * self.row_weights * factor)

    def spectrum(self, row_weights: Weights = 1.0) -> Spectrum | None:
        spectrum = self.core.spectrum(simplest(row_weights * self._row_squares))
        if spectrum is None or not is_array(self.column_weights):
            return spectrum
        squares = spread(self.column_weights**2, self.shape[1])
        return Spectrum.of_diagonal(spectrum.values * squares) if spectrum.is_diagonal else None

    def kronecker_terms(self) -> list[KroneckerTerm] | None:
        terms = None if is_array(self._row_squares) or is_array(self.column_weights) else self.core.kronecker_terms()
        return terms and [KroneckerTerm(float(self._row_squares) * weight, factors) for weight, factors in terms]


@register
class Chain(Operator):
    """factors[0] @ factors[1] @ ... @ factors[-1]."""

    takes_blocks = True

    def __init__(self, factors: tuple[Operator, ...]) -> None:
        self.factors = factors
        self.shape = (factors[0].shape[0], factors[-1].shape[1])
        self.cost = sum(factor.cost for factor in factors)
        self.entries, self.depth = _partial_entries(factors, 0)[-1], max(factor.depth for factor in factors)

    @property
    def is_structured(self) -> bool:  # type: ignore[override]
        return any(factor.is_structured for factor in self.factors)

    @cached_property
    def span(self) -> tuple[int, int]:
        return self.factors[-1].span

    def apply(self, x: Array) -> Array:
        if x.ndim == 2 and x.shape[1] > self._most_columns:
            return np.hstack([self.apply(x[:, part]) for part in slabs(x.shape[1], 1, self._most_columns)])
        for factor in reversed(self.factors):
            x = factor.apply_many(x)
        return x

    def adjoint(self, y: Array) -> Array:
        if y.ndim == 2 and y.shape[1] > self._most_columns:
            return np.hstack([self.adjoint(y[:, part]) for part in slabs(y.shape[1], 1, self._most_columns)])
        for factor in self.factors:
            y = factor.adjoint_many(y)
        return y

    @cached_property
    def _most_columns(self) -> int:
        """How many go through at once, since they may be far longer on the way than at either end."""
        return max(1, int(AFFORDABLE_ENTRIES) // max(1, *(max(factor.shape) for factor in self.factors)))

    @cached_property
    def lean_factors(self) -> tuple[Operator, ...]:
        """The same product, bracketed so that little passes from one factor to the next."""
        done: list[Operator] = []
        pending = list(self.factors[::-1])
        while pending:
            if done and (better := done[-1].rebracketed(pending[-1])):
                done.pop()
                pending[-1:] = better[::-1]
            else:
                done.append(pending.pop())
        return tuple(done)

    @cached_property
    def transposed(self) -> Operator:
        return Chain(tuple(factor.transposed for factor in reversed(self.factors)))

    def describe(self) -> str:
        if len(self.factors) > 3:
            return f"product of {len(self.factors)} maps"
        return " of ".join(factor.describe() for factor in self.factors)

    def norm_bound(self) -> float:
        bounds = [factor.norm_bound() for factor in self.factors]
        return math.prod(bounds) if all(bounds) else 0.0

    def matrix(self) -> Matrix:
        # Multiplying from the narrow end keeps every partial product narrow.
        is_wide = self.shape[0] < self.shape[1]
        first, *others = factors = self.lean_factors if is_wide else self.lean_factors[::-1]
        # If more would be written on the way than the whole result holds as an array, pass unit vectors through.
        unstored = [factor.entries for factor in factors if factor.cost < factor.entries]
        on_the_way = max([0.0, *_partial_entries(factors, int(not is_wide))[1:], *unstored])
        if others and max(AFFORDABLE_ENTRIES, 4 * math.prod(self.shape)) < on_the_way < math.inf:
            return Operator.matrix(Chain(self.lean_factors))
        result = first.matrix()
        for factor in others:
            # A few lines pass through a large matrix-free factor for less than it takes to write it out.
            if is_array(result) or (
                min(self.shape) * factor.cost < 8 * factor.entries and factor.entries > factor.cost
            ):
                result = to_dense(result)
                result = factor.adjoint_many(result.T).T if is_wide else factor.apply_many(result)
            else:
                result = product(result, factor.matrix()) if is_wide else product(factor.matrix(), result)
        return result

    @cached_property
    def _outer_split(self) -> tuple[Select, Operator] | None:
        first = self.factors[0]
        return (first, product_of(self.factors[1:])) if isinstance(first, Select) else None

    @cached_property
    def _inner_split(self) -> tuple[Operator, Select] | None:
        """The rest, and a last factor whose every column goes to at most one place."""
        last = self.factors[-1]
        if not isinstance(last, Select) or np.bincount(last.index, spread(last.weights, last.shape[0]) != 0).max() > 1:
            return None
        return product_of(self.factors[:-1]), last

    def columns(self, index: Array) -> Matrix:
        if self._inner_split:
            rest, select = self._inner_split
            sources = select.transposed.selection()
            if sources is not None:
                return rescale(rest.columns(sources.index[index]), 1.0, pick(sources.weights, index))
        if self._outer_split:
            select, rest = self._outer_split
            chosen = rest.columns(index)
            return select.apply(chosen) if is_array(chosen) else sp.csc_array(select.sparse() @ chosen)
        return super().columns(index)

    def _gram(self, weights: Array | None) -> Matrix:
        if self._outer_split:
            select, rest = self._outer_split
            return rest.gram(simplest(select.column_squares(weights)))
        last = self.factors[-1]
        if last.shape[0] > 2 * last.shape[1] or self.entries == math.inf or not isinstance(last, Select):
            return super()._gram(weights)
        if last.shape[0] > last.shape[1] and self.entries > DENSE_GRAM_SHARE * math.prod(self.shape):
            return gram(to_dense(self._kept_matrix()), weights)  # The rest has more columns, and a larger Gram matrix.
        inner = product_of(self.factors[:-1]).gram(weights)
        if is_array(inner) or inner.nnz > DENSE_GRAM_SHARE * math.prod(inner.shape):
            return last.adjoint(last.adjoint(to_dense(inner)).T)
        return to_csr(last.sparse().T @ inner @ last.sparse())

    def _column_squares(self, weights: Array | None) -> Array:
        if self._outer_split:
            select, rest = self._outer_split
            return rest.column_squares(simplest(select.column_squares(weights)))
        if self._inner_split:
            rest, select = self._inner_split
            return select.column_squares(rest.column_squares(weights))
        return super()._column_squares(weights)

    def magnitude(self, x: Array) -> Array:
        # Bounding factor by factor is exact for selections, and can be far too large for other products.
        if self._outer_split:
            return self._outer_split[0].magnitude(self._outer_split[1].magnitude(x))
        if self._inner_split:
            return self._inner_split[0].magnitude(self._inner_split[1].magnitude(x))
        return super().magnitude(x)

    def support(self) -> Array:
        last = self.factors[-1]
        if isinstance(last, Select):
            return last.adjoint_magnitude(self.factors[-2].support().astype(float)) > 0
        return last.support()

    def spectrum(self, row_weights: Weights = 1.0) -> Spectrum | None:
        for factor in self.factors[:-1]:
            spectrum = factor.spectrum(row_weights)
            if spectrum is None or not spectrum.is_diagonal:
                return None
            row_weights = spectrum.values
        return self.factors[-1].spectrum(row_weights)

    def kronecker_terms(self) -> list[KroneckerTerm] | None:
        pair = self.factors[0].kronecker_terms_after(self.factors[1]) if len(self.factors) == 2 else None
        return pair or super().kronecker_terms()

    def ratio_to(self, other: Any) -> float | None:
        if len(self.factors) != len(other.factors):
            return None
        ratios = [ratio(ours, theirs) for ours, theirs in zip(self.factors, other.factors, strict=True)]
        return None if None in ratios else math.prod(ratios)  # type: ignore[arg-type]


def _partial_entries(factors: tuple[Operator, ...], side: int) -> list[float]:
    """About the entries of the products of the first factors, from the left (side 0) or listed from the right (1)."""
    counts, lines = [float(factors[0].entries)], factors[0].shape[side]
    for factor in factors[1:]:
        if math.inf in (counts[-1], factor.entries):
            counts.append(math.inf)
        else:
            paths = counts[-1] * factor.entries / max(factor.shape[side], 1)
            counts.append(float(min(paths, lines * factor.shape[1 - side])))
    return counts


def product_of(factors: tuple[Operator, ...]) -> Operator:
    return factors[0] if len(factors) == 1 else Chain(factors)


def peel(operator: Operator) -> tuple[Weights, Operator, Weights]:
    """Row weights, core and column weights of a lazily scaled operator; any other is its own core."""
    if isinstance(operator, Scaled):
        return operator.row_weights, operator.core, operator.column_weights
    return 1.0, operator, 1.0


def ratio(a: Operator, b: Operator) -> float | None:
    """The c with a = c*b, if identity, structure or equal arrays show it."""
    if a is b:
        return 1.0
    if a.shape != b.shape:
        return None
    (a_rows, a_core, a_columns), (b_rows, b_core, b_columns) = peel(a), peel(b)
    cores = like_ratio(a_core, b_core)
    if cores is not None:
        rows, columns = proportion(a_rows, b_rows), proportion(a_columns, b_columns)
        return None if rows is None or columns is None else rows * cores * columns
    if type(a_core) is type(b_core) or max(a.entries, b.entries) == math.inf:
        return None
    if a.shape[0] * a.shape[1] <= 4096:
        return proportion(to_dense(a.matrix()), to_dense(b.matrix()))
    ours = a.selection()
    theirs = ours and b.selection()
    return ours.ratio_to(theirs) if ours and theirs else None
