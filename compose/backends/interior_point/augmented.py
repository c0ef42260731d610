"""Factorisations of a whole quasi-definite Newton system, whose pattern stays the same from step to step."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.operators.solves.factorisations import sparse_ldl

Solve = Callable[[Array], Array]

#: Up to this order a dense factorisation with pivoting costs no more than the calls around it.
SMALL = 90
#: How many times quicker a dense factorisation's arithmetic is than qdldl's.
DENSE_ADVANTAGE = 12.0
#: Up to this width a banded LU factorisation is quicker than a sparse one.
WIDEST_BAND = 64


class Augmented:
    """A symmetric matrix, given by entries in its upper triangle (repeats add up), a further diagonal, and full
    blocks on the sorted index sets `cliques`.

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
        keys = np.concatenate([columns.astype(np.int64) * size + rows, np.arange(size) * (size + 1)])
        keys, self._places = np.unique(keys, return_inverse=True)
        self._columns, self._rows = np.divmod(keys, size)
        self._starts = np.searchsorted(self._columns, np.arange(size + 1))
        self._dense = size <= SMALL or self._is_filled or 8 * keys.size > size * size
        self._ldl = None

    @property
    def always_pivots(self) -> bool:
        return self._dense

    def factor(self, entries: Array, diagonal: Array, pivoting: bool = False, blocks: Sequence[Array] = ()) -> Solve:
        """Raises LinAlgError on a zero pivot."""
        if blocks and not self._is_filled:
            entries = np.concatenate([entries, *(each[at] for each, at in zip(blocks, self._triangles, strict=True))])
            blocks = ()
        values = np.bincount(self._places, np.concatenate([entries, diagonal]))
        if not all(np.isfinite(each).all() for each in (values, *blocks)):
            raise np.linalg.LinAlgError("The Newton system is not finite.")
        if self._dense:
            return self._dense_lu(values, blocks)
        self._upper.data = values
        try:
            return self._sparse_lu() if pivoting else self._sparse_ldl()
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    @cached_property
    def _upper(self) -> Matrix:
        return sp.csc_array((np.ones(self._rows.size), self._rows, self._starts), shape=(self.size, self.size))

    def _sparse_ldl(self) -> Solve:
        if self._ldl is not None:
            # Reading the pivots would double the cost. A zero one shows as a residual that refinement cannot mend.
            self._ldl.update(self._upper, upper=True)
            return self._ldl.solve
        if (found := sparse_ldl(self._upper)) is None:
            raise np.linalg.LinAlgError("The Newton system has a zero pivot.")
        self._ldl = solver = found[0]
        if self.size > 4 * SMALL and self._rows.size > 6 * self.size:
            heights = np.diff(solver.factors()[0].indptr).astype(float)
            self._dense = DENSE_ADVANTAGE * (heights @ heights) > 2 / 3 * self.size**3 + 200 * self.size**2
        return solver.solve

    def _dense_lu(self, values: Array, blocks: Sequence[Array]) -> Solve:
        from scipy.linalg.lapack import dgetrf, dgetrs

        matrix = np.zeros((self.size, self.size), order="F")
        matrix[self._rows, self._columns] = matrix[self._columns, self._rows] = values
        for clique, block in zip(self._cliques, blocks, strict=False):
            is_range = clique.size and clique[-1] - clique[0] == clique.size - 1
            matrix.T[(slice(clique[0], clique[-1] + 1),) * 2 if is_range else np.ix_(clique, clique)] += block
        factors, pivots, singular = dgetrf(matrix, overwrite_a=True)
        if singular:
            raise np.linalg.LinAlgError("The Newton system is singular.")
        return lambda right: dgetrs(factors, pivots, right)[0]

    @cached_property
    def _band(self) -> tuple[Array, Array, int]:
        """An order that keeps the entries near the diagonal, its inverse, and how near they are."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        pattern = sp.csc_array((np.ones(self._rows.size), self._rows, self._starts), shape=self._upper.shape)
        order = reverse_cuthill_mckee(pattern)
        ranks = np.argsort(order)
        return order, ranks, int(np.abs(ranks[self._rows] - ranks[self._columns]).max())

    def _sparse_lu(self) -> Solve:
        from scipy.linalg.lapack import dgbtrf, dgbtrs
        from scipy.sparse.linalg import splu

        order, ranks, width = self._band
        if width > WIDEST_BAND:
            whole = sp.csc_array(self._upper + sp.triu(self._upper, 1).T)
            return splu(whole, permc_spec="COLAMD", diag_pivot_thresh=0.01, relax=1, panel_size=1).solve
        rows, columns = ranks[self._rows], ranks[self._columns]
        band = np.zeros((3 * width + 1, self.size), order="F")
        band[2 * width + rows - columns, columns] = band[2 * width + columns - rows, rows] = self._upper.data
        factors, pivots, singular = dgbtrf(band, width, width, overwrite_ab=True)
        if singular:
            raise np.linalg.LinAlgError("The Newton system is singular.")
        return lambda right: dgbtrs(factors, width, width, right[order], pivots)[0][ranks]
