"""The KKT system of a cone programme, [P, Aᵀ; A, -H], regularised."""

import math
from collections import defaultdict
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.backends.interior_point.augmented import Augmented
from compose.backends.interior_point.conic import Programme
from compose.backends.interior_point.reductions import BOOSTS, MARGIN, SLIGHT, STATIC
from compose.backends.interior_point.schur import COMPILED_COST, SchurBlock
from compose.backends.interior_point.symmetric import Semidefinite


class ConeSystem:
    """Vectors hold the part for x, then the part for z. The cones must have been rescaled before `factor`.

    It falls back on a sparse LU factorisation only if that takes at most the work `most_pivoting`.
    """

    def __init__(self, programme: Programme, most_pivoting: float = math.inf) -> None:
        self.programme, self.pivots, self._most_pivoting = programme, False, most_pivoting
        #: Whether the last direction needed no refinement, so that the next predictor needs no check.
        self.is_accurate = False
        self._size = size = programme.q.size
        self._condensed = [
            SchurBlock(c, part, programme.A) for c, part in programme.parts if isinstance(c, Semidefinite)
        ]
        if sum(each.cost for each in self._condensed) >= COMPILED_COST:
            for each in self._condensed:
                each.try_crosses()
        groups = defaultdict(list)
        for each in self._condensed:
            groups[each.touched.tobytes()].append(each)
        #: Cones that touch the same columns share a block.
        self._groups = list(groups.values())
        self._kept = [(cone, part) for cone, part in programme.parts if not isinstance(cone, Semidefinite)]
        self.kept_rows = order = size + programme.b.size - sum(each.cone.size for each in self._condensed)
        coupling = sp.coo_array(programme.A[: self.kept_rows - size])
        self._coupling, self._patterns = coupling.data, [(coupling.col, size + coupling.row)]
        for cone, part in self._kept:
            places = np.append(size + np.arange(part.start, part.stop), order + np.arange(cone.extra_signs.size))
            rows, columns = cone.pattern()
            self._patterns.append((places[rows], places[columns]))
            order += cone.extra_signs.size
        self._order, self._P = order, None

    def _lay_out(self, P: Matrix) -> None:
        self._P, entries = P, sp.coo_array(P)
        upper = entries.row <= entries.col
        rows, columns = map(np.concatenate, zip((entries.row[upper], entries.col[upper]), *self._patterns, strict=True))
        self._system = Augmented(self._order, rows, columns, [group[0].touched for group in self._groups])
        self._fixed = np.append(entries.data[upper], self._coupling)
        self._diagonal = np.flatnonzero(rows == columns)

    @property
    def can_pivot(self) -> bool:
        return not (self.pivots or self._system.always_pivots)

    @cached_property
    def _may_pivot(self) -> bool:
        return self._system.affords_pivoting(self._most_pivoting)

    def fall_back(self) -> bool:
        """Turn to a stabler way to factor the system, if there is one."""
        quick = [each for each in self._condensed if each.by_crosses]
        for each in quick:
            each.by_crosses = False
        if not (quick or (self.can_pivot and self._may_pivot)):
            return False
        self.pivots, self.is_accurate = self.pivots or not quick, False
        return True

    def factor(self, P: Matrix, balance: float) -> None:
        """`balance` is the size of x over that of z. Raises LinAlgError if no regularisation helps."""
        if P is not self._P:
            self._lay_out(P)
        changing = [cone.entries() for cone, _ in self._kept]
        blocks = [np.zeros((group[0].touched.size,) * 2) for group in self._groups]
        for block, group in zip(blocks, self._groups, strict=True):
            for each in group:
                each.add_to(block)
        values, shifts = np.concatenate([self._fixed, *changing]), np.zeros(self._order)
        for boost in BOOSTS:
            shift = boost * (STATIC if self.can_pivot else SLIGHT)
            shifts[: self._size], shifts[self._size : self.kept_rows] = shift / balance, -shift * balance
            values[self._diagonal] *= 1 + MARGIN * boost
            for block in blocks:
                np.einsum("ii->i", block)[:] *= 1 + MARGIN * boost
            try:
                self._solve = self._system.factor(values, shifts, self.pivots, blocks)
                return
            except np.linalg.LinAlgError:
                self.pivots = self._may_pivot
        raise np.linalg.LinAlgError("The Newton system cannot be factored.")

    def solve(self, right: Array) -> Array:
        size, stop = self._size, self.kept_rows
        if right.size == stop == self._order:
            return self._solve(right)
        padded = np.zeros(self._order)
        padded[:stop] = right[:stop]
        for each in self._condensed:
            padded[:size] += each.transposed @ each.cone.divide(right[size:][each.part])
        both = self._solve(padded)[:stop]
        rest = [each.cone.divide(each.rows @ both[:size] - right[size:][each.part]) for each in self._condensed]
        return np.concatenate([both, *rest]) if rest else both

    def add_product(self, total: Array, both: Array, moved: Array) -> None:
        """Add the product with the matrix, without regularisation, given A dx. It is right in the first `kept_rows`."""
        size, dz = self._size, both[self._size :]
        total[:size] += self._P @ both[:size]
        total[:size] += self.programme.At @ dz
        total[size:] += moved
        for cone, part in self._kept:
            total[size:][part] -= cone.multiply(dz[part])
