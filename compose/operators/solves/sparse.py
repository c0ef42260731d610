"""Sparse LDLᵀ. Rows so long that they would fill the Gram matrix stay outside it, as extra unknowns."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, Matrix, Weights
from compose.kernels.ordering import column_heights
from compose.operators.base import CALL_COST
from compose.operators.matrices import column_squares, with_values
from compose.operators.solves.base import Equations, Method, Solve, refined
from compose.operators.solves.factorisations import LIGHT, STEADY, guarded, sparse_ldl
from compose.operators.solves.rows import Pairs, stacked_rows, stacked_weights

#: Gram matrices made of more products than this are not searched for a sparse factor.
MOST_PRODUCTS = 2e7
#: The work of the setup, for each of those products.
SETUP_COST = 300.0
SAMPLED_COLUMNS = 16
#: With long rows set aside, the rest may be singular. This share of the diagonal keeps its pivots positive.
STATIC_RIDGE = 1e-10
#: A node with this many times the mean degree, and at least this many neighbours, is ordered last.
HUB_RATIO, HUB_DEGREE = 10, 64
#: The symbolic factorisation stops at this many entries of L for each edge, so it costs a few Newton steps at most.
TRACED_FILL = 12
#: The cost of a multiply-add of the Cholesky factor, in qdldl or in SuperLU, which computes both triangles.
FACTOR_COST = 3.0


def _hub_degree(size: int) -> float:
    return max(16, 4 * math.sqrt(size))


def _is_all_hubs(rows: Matrix) -> bool:
    """Whether a sample of the Gram matrix's columns shows that its factor would be full, which spares forming it."""
    size, ones = rows.shape[1], with_values(rows, np.ones(rows.nnz))
    sample = ones[:, np.linspace(0, size - 1, SAMPLED_COLUMNS).astype(int)]
    return bool((np.diff((sp.csr_array(sample.T) @ ones).indptr) > _hub_degree(size)).all())


def estimate_fill(pattern: Matrix) -> tuple[float, float]:
    """About the entries of a fill-reducing factor and the multiply-adds to compute it, from a symmetric pattern.

    The widths of a breadth-first ordering bound both. They also give the size of a separator, which sets the work
    of the orderings that split a mesh recursively.
    """
    from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

    size = pattern.shape[0]
    ordinary = np.flatnonzero(np.diff(pattern.indptr) <= _hub_degree(size))
    hubs = size - len(ordinary)
    if hubs:
        pattern = pattern[ordinary][:, ordinary]
    widths = np.full(size, float(hubs))
    if used := np.flatnonzero(np.diff(pattern.indptr)).tolist():
        rank = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        reach = rank[used] - np.minimum.reduceat(rank[pattern.indices], pattern.indptr[used])
        # Cutting one edge of each independent cycle leaves a forest, which has no fill.
        cycles = (pattern.nnz - len(used)) / 2 - len(ordinary) + connected_components(pattern, directed=False)[0]
        widths[: len(used)] += np.minimum(reach, max(cycles, 0) + 1)
    separator, envelope = float(widths.max()), float(widths.sum())
    fill = min(envelope, 3 * separator**2 + 35 * size)
    return fill + size, min(float(np.square(widths).sum()) / 2, 15 * max(separator**3, envelope))


def traced_heights(size: int, firsts: Array, seconds: Array) -> Array:
    """The heights of the columns of a fill-reducing factor, for the graph with these edges. It needs Numba."""
    hub_degree = max(HUB_DEGREE, HUB_RATIO * 2 * firsts.size // size)
    return column_heights(size, firsts, seconds, hub_degree, TRACED_FILL * firsts.size + 200_000)


def factor_costs(pattern: Matrix) -> Iterator[tuple[float, float]]:
    """The work and the bytes of factorising a symmetric matrix: by bounds that are ever closer, and dearer to find."""
    size = pattern.shape[0]
    yield FACTOR_COST * size**3 / 6, 12.0 * size**2
    entries, work = estimate_fill(sp.csr_array(pattern))
    yield FACTOR_COST * work + 200 * entries, 24 * entries
    upper = sp.triu(pattern, 1, format="coo")
    heights = traced_heights(size, upper.row, upper.col)
    yield FACTOR_COST * float(heights @ heights) / 2 + 200 * heights.sum(), 24 * heights.sum()


def require_factor(matrix: Matrix) -> None:
    """Raise unless there is time to factorise this symmetric sparse matrix."""
    for work, _ in factor_costs(matrix):
        if work <= budget.current().work_left:
            return
        budget.check()
    budget.require("A sparse factorisation", work)


def symmetric_lu(matrix: Matrix) -> Any:
    """SuperLU's factors of a symmetric matrix, with pivots from the diagonal. Raises RuntimeError if it is singular."""
    from scipy.sparse.linalg import splu

    require_factor(matrix)
    return splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


class SparseLDL(Method):
    kind = "sparse LDLᵀ"

    def __init__(self, equations: Equations, rows: Matrix, is_long: Array) -> None:
        super().__init__(equations)
        self._is_long = is_long
        self._short, self._long = rows[~is_long] if is_long.any() else rows, rows[is_long]
        ones = with_values(self._short, np.ones(self._short.nnz))
        fill, work = estimate_fill(sp.csr_array(ones.T @ ones))
        products, long = float(np.square(np.diff(ones.indptr), dtype=float).sum()), self._long.shape[0]
        fill, work = fill + long * equations.columns, work + long * (fill + long * equations.columns)
        self.memory = 40 * (products + fill)
        self.setup_cost = 400 * CALL_COST + SETUP_COST * products
        self.factor_cost = 100 * CALL_COST + 3 * products + 40 * fill + 3 * work
        self.solve_cost = 4 * CALL_COST + 8 * fill + 40.0 * equations.columns
        if long:
            self.solve_cost = 2 * (self.solve_cost + equations.product_cost)
        self._idle: list[Any] = []

    @classmethod
    def propose(cls, equations: Equations, to_beat: float) -> Method | None:
        entries, size = equations.entries, equations.columns
        if 2000 * CALL_COST + 1500 * entries >= to_beat or entries > MOST_PRODUCTS / 2:
            return None
        operators = equations.coupling.values()
        dense = [each.shape[0] for each in operators if each.is_dense]
        if len(dense) == len(operators) or sum(dense) > size / 4:
            return None
        if any(each.entries**2 > MOST_PRODUCTS * max(each.shape) for each in operators):
            return None
        rows = stacked_rows(equations.coupling)
        counts = np.diff(rows.indptr).astype(float)
        is_long = counts > max(32, 2 * math.sqrt(size))
        products = np.square(counts[~is_long]).sum()
        if is_long.sum() > size / 4 or products > min(MOST_PRODUCTS, to_beat / SETUP_COST):
            return None
        if products > size * _hub_degree(size) and _is_all_hubs(rows[~is_long]):
            return None
        method = cls(equations, rows, is_long)
        return method if budget.fits(method.memory) else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    @cached_property
    def _layout(self) -> tuple[Matrix, Matrix, Array]:
        """The upper triangle's pattern, the map from short rows' weights to its entries, and the long rows' places."""
        size = self.equations.columns + self._long.shape[0]
        pairs, long = Pairs(self._short), self._long.tocoo()
        long_keys = (long.row.astype(np.intp) + self.equations.columns) * size + long.col
        keys = np.concatenate([pairs.right * size + pairs.left, long_keys, np.arange(size) * (size + 1)])
        stored, places = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(stored, np.arange(size + 1) * size)
        pattern = sp.csc_array((np.zeros(len(stored)), stored % size, starts), shape=(size, size))
        count = len(pairs.left)
        return pattern, pairs.assembler(places[:count], len(stored)), places[count : count + long.nnz]

    def factor(self, weights: Sequence[Weights], shift: Weights) -> Solve:
        pattern, assembler, long_places = self._layout
        size, row_weights = self.equations.columns, stacked_weights(self.equations.coupling, weights)
        values, on_diagonal = assembler @ row_weights[~self._is_long], pattern.indptr[1:] - 1
        separate = self.equations.diagonal_part(weights, shift)
        diagonal = separate + values[on_diagonal[:size]]
        has_long_rows = len(long_places) > 0
        if has_long_rows:
            long_weights = row_weights[self._is_long]
            values[long_places] = self._long.data * np.repeat(np.sqrt(long_weights), np.diff(self._long.indptr))
            values[on_diagonal[size:]] = -1.0
            diagonal += STATIC_RIDGE * (diagonal + column_squares(self._long, long_weights))

        def attempt(ridge: Array) -> tuple[Solve, Array] | None:
            values[on_diagonal[:size]] = diagonal + ridge
            return self._decompose(with_values(pattern, values))

        solve = guarded(attempt, diagonal, STEADY if self.equations.uniform else LIGHT)
        return refined(solve, partial(self.equations.multiply, weights, separate)) if has_long_rows else solve

    def _decompose(self, upper: Matrix) -> tuple[Solve, Array] | None:
        try:
            idle = self._idle.pop()
        except IndexError:
            idle = None
        if (found := sparse_ldl(upper, idle)) is None:
            return None
        solver, pivots = found
        size, padding = self.equations.columns, np.zeros(self._long.shape[0])

        def solve(rhs: Array) -> Array:
            return solver.solve(np.concatenate([rhs, padding]))[:size]

        # The ordering and the symbolic analysis live in the solver, which is free for reuse once its solve is dropped.
        weakref.finalize(solve, self._idle.append, solver)
        return solve, pivots[:size]
