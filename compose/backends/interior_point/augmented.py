"""Factorisations of a whole quasi-definite Newton system, whose pattern stays the same from step to step."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, Matrix
from compose.operators.matrices import with_values
from compose.operators.solves.factorisations import dense_cholesky, dense_lu, sparse_ldl
from compose.operators.solves.sparse import FACTOR_COST, SETUP_COST, factor_costs
from compose.operators.solves.supernodal import Supernodal

Solve = Callable[[Array], Array]

#: Up to this order a dense factorisation with pivoting costs no more than the calls around it.
SMALL = 90
#: How many times quicker a dense factorisation's arithmetic is than qdldl's.
DENSE_ADVANTAGE = 12.0
#: Up to this width a banded LU factorisation is quicker than a sparse one.
WIDEST_BAND = 64
#: With fewer entries than this, the compiled supernodal factorisation does not repay the wait for Numba.
COMPILED_ENTRIES = 60_000
#: SuperLU's ordering, COLAMD, ignores a row with this many times the root of the order in entries.
DENSE_ROW = 10


class Augmented:
    """A symmetric matrix, given by entries in its upper triangle (repeats add up), a further diagonal, and the upper
    triangles of full blocks on the sorted index sets `cliques`.

    LDLᵀ in a fixed order is quick, but needs regularisation and squares some condition numbers. LU with pivoting
    needs next to none, and is what a run turns to when refinement no longer mends the other's errors.
    """

    def __init__(self, size: int, rows: Array, columns: Array, cliques: Sequence[Array] = ()) -> None:
        self.size, self._cliques = size, cliques
        self._is_filled = any(4 * clique.size**2 > size * size for clique in cliques)
        if cliques and not self._is_filled:
            self._triangles = [np.triu_indices(clique.size) for clique in cliques]
            pairs = [(clique[i], clique[j]) for clique, (i, j) in zip(cliques, self._triangles, strict=True)]
            rows, columns = map(np.concatenate, zip((rows, columns), *pairs, strict=True))
        self._given = np.append(rows, np.arange(size)), np.append(columns, np.arange(size))
        self._dense = size <= SMALL or self._is_filled
        if not self._dense and 8 * self._given[0].size > size * size:
            self._dense = 8 * self._merged[0].size > size * size
        self._ldl = None
        #: Matrix inequalities alone leave a definite matrix, until rounding says otherwise.
        self._is_definite = self._is_filled and size > SMALL

    @property
    def always_pivots(self) -> bool:
        return self._dense

    def affords_pivoting(self, most_work: float) -> bool:
        """Whether an LU factorisation takes at most this work, and fits the budget."""
        return self._dense or any(
            work <= most_work and budget.affords(work, memory) for work, memory in self._lu_costs()
        )

    def _lu_costs(self) -> Iterator[tuple[float, float]]:
        """Bounds on its work and bytes, the quickest to find first."""
        width = self._band[2]
        yield FACTOR_COST * self.size * (width + 10.0) ** 2, 24.0 * self.size * width
        if width > WIDEST_BAND:
            # Whatever the pivots, each of L and U lies within the Cholesky factor of KᵀK (George and Ng, 1985).
            ones = with_values(self._upper, np.ones(self._upper.nnz))
            whole = sp.csr_array(ones + ones.T)
            short = whole[np.diff(whole.indptr) <= DENSE_ROW * math.sqrt(self.size)]
            products = float(np.square(np.diff(short.indptr), dtype=float).sum())
            if budget.affords(SETUP_COST * products, 40 * min(products, self.size**2)):
                yield from factor_costs(short.T @ short)

    def factor(self, entries: Array, diagonal: Array, pivoting: bool = False, blocks: Sequence[Array] = ()) -> Solve:
        """Raises LinAlgError on a zero pivot."""
        budget.check()
        if blocks and not self._is_filled:
            entries = np.concatenate([entries, *(each[at] for each, at in zip(blocks, self._triangles, strict=True))])
            blocks = ()
        entries = np.concatenate([entries, diagonal])
        if not (self._dense or pivoting) and entries.size >= COMPILED_ENTRIES:
            if (solve := self._supernodal.factor(entries)) is None:
                raise np.linalg.LinAlgError("The Newton system has a pivot that is zero or not finite.")
            return solve
        if not all(np.isfinite(each).all() for each in (entries, *blocks)):
            raise np.linalg.LinAlgError("The Newton system is not finite.")
        self._upper.data = np.bincount(self._merged[2], entries)
        if self._dense:
            return self._dense_lu(self._upper.data, blocks)
        try:
            return self._sparse_lu() if pivoting else self._sparse_ldl()
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    @cached_property
    def _supernodal(self) -> Supernodal:
        return Supernodal(self.size, *self._given)

    @cached_property
    def _merged(self) -> tuple[Array, Array, Array]:
        """The rows and columns of the distinct entries, by columns, and the place of each given entry among them."""
        keys, places = np.unique(self._given[1].astype(np.int64) * self.size + self._given[0], return_inverse=True)
        return keys % self.size, keys // self.size, places

    @cached_property
    def _upper(self) -> Matrix:
        rows, columns, _ = self._merged
        starts = np.searchsorted(columns, np.arange(self.size + 1))
        return sp.csc_array((np.ones(rows.size), rows, starts), shape=(self.size, self.size))

    def _sparse_ldl(self) -> Solve:
        if self._ldl is not None:
            # Reading the pivots would double the cost. A zero one shows as a residual that refinement cannot mend.
            self._ldl.update(self._upper, upper=True)
            return self._ldl.solve
        if (found := sparse_ldl(self._upper)) is None:
            raise np.linalg.LinAlgError("The Newton system has a zero pivot.")
        self._ldl = solver = found[0]
        if self.size > 4 * SMALL and self._upper.nnz > 6 * self.size:
            heights = np.diff(solver.factors()[0].indptr).astype(float)
            self._dense = DENSE_ADVANTAGE * (heights @ heights) > 2 / 3 * self.size**3 + 200 * self.size**2
        return solver.solve

    def _dense_lu(self, values: Array, blocks: Sequence[Array]) -> Solve:
        matrix = np.zeros((self.size, self.size), order="F")
        rows, columns, _ = self._merged
        matrix[rows, columns] = matrix[columns, rows] = values
        for clique, block in zip(self._cliques, blocks, strict=False):
            is_range = clique.size and clique[-1] - clique[0] == clique.size - 1
            matrix.T[(slice(clique[0], clique[-1] + 1),) * 2 if is_range else np.ix_(clique, clique)] += block
        if self._is_definite and matrix.diagonal().min() > 0 and (found := dense_cholesky(matrix.T)) is not None:
            return found[0]
        self._is_definite = False
        if blocks:
            matrix = np.where(np.tri(self.size, dtype=bool), matrix, matrix.T)
        return dense_lu(matrix)

    @cached_property
    def _band(self) -> tuple[Array, Array, int]:
        """An order that keeps the entries near the diagonal, its inverse, and how near they are."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        order = reverse_cuthill_mckee(with_values(self._upper, np.ones(self._upper.nnz)))
        ranks = np.argsort(order)
        return order, ranks, int(np.abs(ranks[self._merged[0]] - ranks[self._merged[1]]).max())

    def _sparse_lu(self) -> Solve:
        from scipy.linalg.lapack import dgbtrf, dgbtrs
        from scipy.sparse.linalg import splu

        order, ranks, width = self._band
        if width > WIDEST_BAND:
            whole = sp.csc_array(self._upper + sp.triu(self._upper, 1).T)
            return splu(whole, permc_spec="COLAMD", diag_pivot_thresh=0.01, relax=1, panel_size=1).solve
        rows, columns = ranks[self._merged[0]], ranks[self._merged[1]]
        band = np.zeros((3 * width + 1, self.size), order="F")
        band[2 * width + rows - columns, columns] = band[2 * width + columns - rows, rows] = self._upper.data
        factors, pivots, singular = dgbtrf(band, width, width, overwrite_ab=True)
        if singular:
            raise np.linalg.LinAlgError("The Newton system is singular.")
        return lambda right: dgbtrs(factors, width, width, right[order], pivots)[0][ranks]
