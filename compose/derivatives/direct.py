"""The saddle-point system by a factorisation, where it is small or sparse."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.sparse as sp

from compose.arrays import EPSILON, Array, Matrix
from compose.derivatives.rows import ActiveMap
from compose.derivatives.saddles import LONG, MOST_ENTRIES, STIFF, Saddle, Solve, Unknowns, column_scales, row_scales
from compose.operators import matrices
from compose.operators.matrices import is_array, largest, to_csr, to_dense
from compose.operators.solves.sparse import estimate_fill

#: Shifts of the equilibrated matrix: the usual one, and one for a matrix that is nearly singular without being so.
SHIFT, SMALL_SHIFT = 1e-9, 1e-13
#: The largest order of a dense matrix, and the most multiply-adds of a sparse factor.
MOST_ORDER, MOST_WORK = 5000, 3e10
#: Up to this order, a dense factor costs less than the calls that a sparse one takes.
SMALL_ORDER = 200


def _dense_lu(matrix: Array) -> Solve:
    from scipy.linalg.lapack import dgetrf, dgetrs

    factor, pivots, _ = dgetrf(matrix.T, overwrite_a=True)
    return lambda b: dgetrs(factor, pivots, b)[0]


class Direct(Saddle):
    """`below` is what lies below the diagonal. The first `columns` unknowns are moves."""

    accuracy = 1e-14

    def __init__(self, below: Matrix, diagonal: Array, columns: int, kept: Array, scale: Array) -> None:
        self._below, self._above, self._diagonal, self.kept, self.scale = below, below.T, diagonal, kept, scale
        self.is_sparse, signs = not is_array(below), np.where(np.arange(len(scale)) < columns, 1.0, -1.0)
        sums = sum(matrices.magnitude(half, signs) for half in (below, self._above)) if len(scale) else 0.0
        rounding = 50 * EPSILON * (1 + largest(sums))
        for factor in self._factors(signs) if len(scale) else ():
            self._factor = factor
            vars(self).pop("null_sample", None)
            if largest(self.multiply(self.null_sample)) <= rounding:
                break

    def _factors(self, signs: Array) -> Iterator[Solve]:
        """The cheapest first. Without pivoting, LDLᵀ may be unstable where H has zeros on its diagonal."""
        import qdldl
        from scipy.sparse.linalg import splu

        for shift in (SHIFT, SMALL_SHIFT):
            diagonal = self._diagonal + shift * signs
            if not self.is_sparse:
                yield _dense_lu(self._below + self._above + np.diag(diagonal))
                continue
            upper = self._above + sp.diags_array(diagonal, format="csc")
            with suppress(RuntimeError):  # A pivot is exactly zero.
                if shift == SHIFT:
                    yield qdldl.Solver(sp.csc_matrix(upper), upper=True).solve
                yield splu(upper + self._below).solve

    def multiply(self, w: Array) -> Array:
        return self._below @ w + self._above @ w + self._diagonal * w

    def _approximate(self, b: Array, target: float) -> Array:
        return self._factor(b)


def _fills(matrix: Matrix, lengths: Array) -> Array:
    """Which rows are long, or much longer than their columns, as the few rows of a wide dense block are."""
    heights = np.bincount(matrix.indices, minlength=matrix.shape[1])
    crossings = matrices.with_values(matrix, np.ones(matrix.nnz)) @ heights
    return (lengths > LONG) | (np.square(lengths, dtype=float) > 3 * crossings)


def _gram_and_rest(stack: ActiveMap, blocks: list[Matrix], is_used: Array) -> tuple[Matrix, Matrix, Array] | None:
    """H, C and the rows in C; None if H would be too large."""
    columns = blocks[0].shape[1]
    is_soft = is_used & (stack.curvature * stack.steps <= STIFF)
    grams, sparse, rows = [], [sp.csr_array((0, columns))], [np.zeros(0, dtype=np.intp)]
    for block, span in zip(blocks, stack.spans, strict=True):
        left = is_used[span]
        # Fewer dense rows than this are cheaper as unknowns of their own.
        if is_array(block) and (4 * np.count_nonzero(is_soft[span]) >= columns or columns <= SMALL_ORDER):
            if columns > MOST_ORDER:
                return None
            grams.append(matrices.gram(block, np.where(is_soft[span], stack.curvature[span], 0.0)))
            left = left & ~is_soft[span]
        if left.any():
            sparse.append(to_csr(block if left.all() else block[np.flatnonzero(left)]))
            rows.append(span.start + np.flatnonzero(left))
    matrix, index = sp.vstack(sparse, format="csr"), np.concatenate(rows)
    lengths = np.diff(matrix.indptr)
    is_kept = ~is_soft[index] | _fills(matrix, lengths)
    if np.square(lengths[~is_kept], dtype=float).sum() > MOST_ENTRIES:
        return None
    summed, is_kept = np.flatnonzero(~is_kept), is_kept & (lengths > 0)
    grams.append(matrices.gram(matrix[summed], stack.curvature[index[summed]]))
    return matrices.total(grams), matrix[np.flatnonzero(is_kept)], index[is_kept]


def _stacked_below(H: Matrix, C: Matrix) -> Matrix:
    """The part of [[H, Cᵀ], [C, 0]] below the diagonal."""
    order = H.shape[0] + C.shape[0]
    is_below = H.indices < np.repeat(np.arange(H.shape[0]), np.diff(H.indptr))
    starts = np.append(0, np.cumsum(is_below))[H.indptr]
    values, indices = np.append(H.data[is_below], C.data), np.append(H.indices[is_below], C.indices)
    return sp.csr_array((values, indices, np.append(starts, starts[-1] + C.indptr[1:])), shape=(order, order))


def _is_cheap_to_write(stack: ActiveMap, share: float, instances: int) -> bool:
    # A rotation is written out only if that is cheap beside the hundreds of products that a Krylov method takes.
    rotations = (part.basis for part in stack.parts if part.basis is not None)
    is_small = sum(part.count_entries(share) for part in stack.parts) <= MOST_ENTRIES
    return is_small and all(each.entries <= 10 * each.cost + 1e5 * instances for each in rotations)


def factorised(stack: ActiveMap, unknowns: Unknowns, is_used: Array, instances: int, was_sparse: bool) -> Direct | None:
    """None if that is too dear. `was_sparse` says that a like system had a sparse factor, which spares the forecast."""
    free, places, natural = unknowns
    if not (free.size and is_used.any()):
        nothing = sp.csr_array((free.size, free.size))
        return Direct(nothing, np.zeros(free.size), free.size, free[:0], column_scales(natural, natural))
    if not _is_cheap_to_write(stack, len(free) / stack.size, instances):
        return None
    if (found := _gram_and_rest(stack, [part.matrix(free, places) for part in stack.parts], is_used)) is None:
        return None
    H, C, kept = found
    curvature, steps, squares = stack.curvature[kept], stack.steps[kept], matrices.with_values(C, C.data**2)
    columns = column_scales(H.diagonal() + squares.T @ np.minimum(curvature, 1 / steps), natural)
    rows = row_scales(squares @ columns**2, curvature, steps)
    H, C = matrices.rescale(H, columns, columns), matrices.rescale(C, rows, columns)
    diagonal, order = np.append(H.diagonal(), -(rows**2) / curvature), len(columns) + len(rows)
    direct = partial(Direct, diagonal=diagonal, columns=len(columns), kept=kept, scale=np.append(columns, rows))
    if not (order <= SMALL_ORDER or (is_array(H) and order <= MOST_ORDER)):
        below = _stacked_below(to_csr(H), C)
        if was_sparse or order <= 2 * SMALL_ORDER * instances:
            return direct(below)
        fill, work = estimate_fill(to_csr(below + below.T + sp.eye_array(order)))
        # A dense factor has order³/3 multiply-adds, each about twenty times as fast.
        if order > MOST_ORDER or work < order**3 / 60:
            return direct(below) if fill <= 2 * MOST_ENTRIES and work <= MOST_WORK else None
    below = np.zeros((order, order))
    below[: len(columns), : len(columns)], below[len(columns) :, : len(columns)] = np.tril(to_dense(H), -1), C.toarray()
    return direct(below)
