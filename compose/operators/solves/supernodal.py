"""LDLᵀ of large sparse matrices that share one pattern and need no pivoting: definite or quasi-definite ones."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array
from compose.kernels.ordering import elimination_order
from compose.kernels.supernodal import SHORT, factor_nodes, lay_out, locate, postordered, solve_nodes
from compose.operators.solves.base import Solve

#: The cost of one of its multiply-adds.
SUPERNODAL = 0.5


class Supernodal:
    """The pattern is given by entries in either triangle, the whole diagonal among them. Repeats add up."""

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        rows, columns = rows.astype(np.int32), columns.astype(np.int32)
        half = sp.csr_array((np.ones(rows.size, bool), (rows, columns)), shape=(size, size))
        graph = half + half.T
        pattern = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False)
        order, parents, self.heights = postordered(*pattern, elimination_order(graph))
        self._work = SUPERNODAL * float(np.square(self.heights, dtype=float).sum()) / 2
        budget.require("A sparse factorisation", self._work, 8.0 * self.heights.sum())
        starts = np.append(0, np.cumsum(self.heights, dtype=np.int64))
        ends, factor_rows, row_starts, ranks = lay_out(*pattern, order, parents, starts)
        short = self.heights[self.heights <= SHORT]
        index = np.uint32 if starts[-1] < 2**32 else np.uint64
        places, targets = np.empty(rows.size, index), np.empty(int((short * (short - 1)).sum()) // 2, index)
        self._layout, self._values = (starts, ends, factor_rows, row_starts, places, targets), np.empty(starts[-1])
        locate(self._layout, ranks, rows, columns)
        self._solve = partial(solve_nodes, starts, factor_rows, row_starts, self._values, order)

    def factor(self, entries: Array) -> Solve | None:
        """None if a pivot is zero or not finite. It overwrites the factor that an earlier solve reads."""
        budget.require("A sparse factorisation", self._work)
        return self._solve if factor_nodes(self._layout, entries, self._values) else None
