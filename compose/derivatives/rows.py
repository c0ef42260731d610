"""The linearised problem, as weighted least squares in which an infinite weight makes an equation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.operators import Operator, Select, along_axis
from compose.operators.matrices import add_at, from_triplets, is_array, product, to_csr


class Argument:
    """A term's linear map, `count` times along a diagonal, with the explicit forms that each Newton step asks for."""

    def __init__(self, single: Operator, count: int = 1) -> None:
        self._single, self.count, self.operator = single, count, along_axis(single, count, 1)

    @cached_property
    def selection(self) -> Select | None:
        return self.operator.selection()

    @cached_property
    def gain(self) -> float:
        """The length of the longest row."""
        return float(np.sqrt(self._single.row_squares().max()))

    @cached_property
    def _sparse(self) -> Matrix:
        return self._single.sparse()

    def part(self, rows: Array, free: Array, places: Array) -> Matrix:
        """Some rows, over the free columns. A dense result leaves out those that lie beyond the map's own."""
        if self.count == 1 and self._single.is_dense:
            return self._single.columns(free[free < self._single.shape[1]])[rows]
        height, width = self._single.shape
        instances, own = np.divmod(rows, height)
        picked = self._sparse[own]
        columns = places[picked.indices + np.repeat(instances * width, np.diff(picked.indptr))]
        values, starts = picked.data, picked.indptr
        if len(free) < len(places):
            kept = np.flatnonzero(columns >= 0)
            values, columns, starts = values[kept], columns[kept], np.searchsorted(kept, starts)
        return sp.csr_array((values, columns.astype(np.int32), starts.astype(np.int32)), shape=(len(rows), len(free)))


@dataclass(frozen=True, eq=False)
class ActiveRows:
    """basis @ argument(z)[entries] - coefficients · z[columns], and the curvature in each of them.

    `steps` are the rows' natural ratios of a move to a dual. `columns` may lie beyond those of the argument.
    """

    argument: Argument
    entries: Array
    curvature: Array
    steps: Array
    basis: Operator | None = None
    columns: Array | None = None
    coefficients: Array | None = None

    def read(self, u: Array) -> Array:
        """The rows' share of a move of the argument."""
        return u[self.entries] if self.basis is None else self.basis.apply(u[self.entries])

    def dual(self, multipliers: Array) -> Array:
        """The adjoint of `read`."""
        dual = np.zeros(self.argument.operator.shape[0])
        dual[self.entries] = multipliers if self.basis is None else self.basis.adjoint(multipliers)
        return dual

    def count_entries(self, share: float) -> float:
        """About how many entries `matrix` stores, for this share of the columns."""
        operator = self.argument.operator
        own = operator.entries * (share if operator.is_dense else 1.0)
        if self.basis is None:
            return own
        spread = self.basis.entries * max(1.0, own / operator.shape[0])
        return own + self.basis.entries + min(spread, self.basis.shape[0] * share * operator.shape[1])

    def matrix(self, free: Array, places: Array) -> Matrix:
        """Over the `free` columns; `places` numbers them, and is -1 for the others."""
        matrix = self.argument.part(self.entries, free, places)
        if self.basis is not None:
            matrix = product(self.basis.matrix(), matrix)
        shape, added = (matrix.shape[0], len(free)), len(free) - matrix.shape[1]
        if is_array(matrix) and added <= matrix.shape[1]:
            matrix = np.pad(matrix, ((0, 0), (0, added))) if added else matrix
        elif added:
            matrix = to_csr(matrix)
            matrix = sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=shape)
        if self.columns is None or self.coefficients is None:
            return matrix
        used = np.flatnonzero((self.coefficients != 0) & (places[self.columns] >= 0))
        own = (used, places[self.columns[used]], self.coefficients[used])
        return matrix - from_triplets(own, shape, is_array(matrix))


class ActiveMap:
    """Several `ActiveRows`, as one map M on `size` unknowns."""

    def __init__(self, parts: Sequence[ActiveRows], size: int) -> None:
        self.parts, self.size = parts, size
        self.curvature = np.concatenate([np.zeros(0), *(part.curvature for part in parts)])
        self.steps = np.concatenate([np.zeros(0), *(part.steps for part in parts)])
        ends = np.cumsum([0] + [len(part.curvature) for part in parts]).tolist()
        self.spans = [slice(start, stop) for start, stop in pairwise(ends)]

    def apply(self, z: Array) -> Array:
        image = np.empty(len(self.curvature))
        for part, span in zip(self.parts, self.spans, strict=True):
            operator = part.argument.operator
            image[span] = part.read(operator.apply(z[: operator.shape[1]]))
            if part.columns is not None:
                image[span] -= part.coefficients * z[part.columns]
        return image

    def adjoint(self, multipliers: Array) -> Array:
        total = np.zeros(self.size)
        for part, span in zip(self.parts, self.spans, strict=True):
            operator = part.argument.operator
            total[: operator.shape[1]] += operator.adjoint(part.dual(multipliers[span]))
            if part.columns is not None:
                total -= add_at(part.columns, part.coefficients * multipliers[span], self.size)
        return total

    def fixing_rows(self) -> tuple[Array, Array, Array]:
        """The equations in one unknown: their rows, their columns and their coefficients."""
        found: list[tuple[Array, ...]] = [(np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0))]
        for part, span in zip(self.parts, self.spans, strict=True):
            is_fixing = np.isinf(part.curvature)
            if part.basis is None and is_fixing.any() and (select := part.argument.selection) is not None:
                weights = np.broadcast_to(select.weights, select.shape[0])[part.entries]
                is_fixing &= (weights != 0) & (part.coefficients is None or part.coefficients == 0)
                rows = np.flatnonzero(is_fixing)
                found.append((span.start + rows, select.index[part.entries[rows]], weights[rows]))
        rows, columns, weights = (np.concatenate(each) for each in zip(*found, strict=True))
        return rows, columns, weights

    def column_squares(self, weights: Array) -> Array:
        """About the diagonal of MᵀWM, for a map that is not written out."""
        total = np.zeros(self.size)
        for part, span in zip(self.parts, self.spans, strict=True):
            operator, own = part.argument.operator, weights[span]
            spread = np.zeros(operator.shape[0])
            spread[part.entries] = own if part.basis is None else part.basis.column_squares(own)
            total[: operator.shape[1]] += operator.column_squares(spread)
            if part.columns is not None and part.coefficients is not None:
                total += add_at(part.columns, np.square(part.coefficients) * own, self.size)
        return total
