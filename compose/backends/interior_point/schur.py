"""What a semidefinite cone adds to the Newton system: AᵀH⁻¹A, over the columns that its rows touch."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Weights
from compose.backends.interior_point.symmetric import Semidefinite
from compose.kernels.crosses import add_cross_products
from compose.operators.matrices import slabs

#: In multiply-adds of a dense matrix product: one entry of H⁻¹, moving one entry about, and a sparse multiply-add.
ENTRY_COST, MOVE_COST, SPARSE_COST = 200.0, 100.0, 15.0
#: A pair of crosses costs this beside the product of their arms.
PAIR_COST = 50.0
#: Unless a Newton step's blocks cost this much (about 10 ms), the compiled crosses do not repay the wait for Numba.
COMPILED_COST = 2e8


def whitening_cost(order: float, columns: float) -> float:
    return columns * order**2 * (2 * order + MOVE_COST + columns / 4)


def entrywise_cost(order: float, thin_entries: Weights, thin_columns: Weights, thick_columns: Weights) -> Weights:
    places = np.minimum(thin_entries, order * (order + 1) / 2)
    thin = ENTRY_COST * places**2 + SPARSE_COST * thin_entries * (places + thin_columns)
    return thin + thick_columns * order**2 * (4 * order + 2 * MOVE_COST)


def cross_cost(order: float, crosses: float) -> float:
    return crosses**2 * (order + PAIR_COST) / 2


class SchurBlock:
    """Dense columns are whitened, and the block is their Gram matrix. Where most columns have few entries, it is
    quicker to write out only the entries of H⁻¹ that they meet (Fujisawa, Kojima and Nakata, 1997).

    A column of a matrix inequality such as AᵀX + XA ⪯ 0 fills a few rows and their mirror images. Inner products of
    such crosses are quicker still, but less accurate than whitening, so they serve only while `by_crosses` is set.
    """

    def __init__(self, cone: Semidefinite, part: slice, A: Matrix) -> None:
        self.cone, self.part, self.rows = cone, part, A[part]
        self.transposed = sp.csr_array(self.rows.T)
        lengths = np.diff(self.transposed.indptr)
        self.touched = np.flatnonzero(lengths)
        columns, lengths = self.transposed[self.touched], lengths[self.touched]
        order = np.argsort(lengths, kind="stable")
        counts = np.arange(order.size + 1.0)
        costs = entrywise_cost(cone.degree, np.append(0.0, np.cumsum(lengths[order])), counts, counts[::-1])
        self.cost, self.by_crosses = min(float(np.min(costs)), whitening_cost(cone.degree, order.size)), False
        count = int(np.argmin(costs)) if np.min(costs) == self.cost else 0
        self._thin, self._thick = np.sort(order[:count]), np.sort(order[count:])
        self._columns = columns
        self._places = np.unique(columns[self._thin].indices)
        self._sparse = columns[self._thin][:, self._places]

    @cached_property
    def _dense(self) -> Array:
        return self._columns[self._thick].toarray()

    @cached_property
    def _crosses(self) -> tuple[Matrix, Array, Array]:
        """Their arms, centres and owners. An entry goes to the fuller of its two rows."""
        order, entries = self.cone.degree, self._columns.tocoo()
        firsts, seconds, factors = self.cone.positions(entries.col)
        starts = entries.row.astype(np.int64) * order
        fullness = np.bincount(np.append(starts + firsts, starts + seconds))
        centres = np.where(fullness[starts + firsts] >= fullness[starts + seconds], firsts, seconds)
        is_used = np.bincount(starts + centres) > 0
        keys, numbers = np.flatnonzero(is_used), np.cumsum(is_used)[starts + centres] - 1
        arms = sp.coo_array((entries.data * factors, (numbers, firsts + seconds - centres)), (keys.size, order))
        return arms, (keys % order).astype(np.uint32), (keys // order).astype(np.uint32)

    def try_crosses(self) -> None:
        self.by_crosses = bool(self.touched.size) and cross_cost(self.cone.degree, self._crosses[1].size) < self.cost

    def add_to(self, block: Array) -> None:
        """Only the upper triangle is sure to be added."""
        if self.by_crosses:
            arms, centres, owners = self._crosses
            add_cross_products(block, self.cone.metric, arms.toarray(), centres, owners)
        else:
            block += self._matrix()

    def _matrix(self) -> Array:
        cone, thin, thick = self.cone, self._thin, self._thick
        images = np.empty(self._dense.shape)
        for some in slabs(len(images), cone.degree**2):
            images[some] = cone.divide(self._dense[some]) if thin.size else cone.whiten(self._dense[some])
        if not thin.size:
            return images @ images.T
        products = np.empty((self._places.size, thin.size))
        for some in slabs(self._places.size, self._places.size):
            products[some] = (self._sparse @ cone.inverse_entries(self._places, self._places[some])).T
        if not thick.size:
            return self._sparse @ products
        block = np.empty((self.touched.size, self.touched.size))
        block[np.ix_(thin, thin)] = self._sparse @ products
        block[:, thick] = self._columns @ images.T
        block[thick] = block[:, thick].T
        return block
