"""The saddle-point matrix [[H, Cᵀ], [C, -1/curvature]], equilibrated, with a direct or a Krylov inverse.

H is the Gram matrix of the rows of finite curvature. C has the `kept` rows: equations, and rows too stiff or too long
to go into H. The matrix may be singular.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import EPSILON, Array, Matrix
from compose.derivatives.rows import Stack
from compose.operators import NormalSystem, Sparse, matrices
from compose.operators.matrices import is_array, largest, to_csr, to_dense
from compose.operators.solves.sparse import estimate_fill

Solve = Callable[[Array], Array]

#: Shifts of the equilibrated matrix: the usual one, and one for a matrix that is nearly singular without being so.
SHIFT, SMALL_SHIFT = 1e-9, 1e-13
#: A row whose curvature is this many times the natural one would drown the others in H.
STIFF = 1e4
#: Rows with more entries than this would fill a sparse H.
LONG = 100
#: What a direct solve may take: stored entries, the order of a dense matrix, and multiply-adds of a sparse factor.
MOST_ENTRIES, MOST_ORDER, MOST_WORK = 3e7, 5000, 3e10
#: Up to this order, a dense factor costs less than the calls that a sparse one takes.
SMALL_ORDER = 200
#: The weight of the explicit equations in the Krylov method's preconditioner.
AUGMENTATION = 1e4
#: A null vector's share of a random one lies far above this, and what is left by a solve far below.
NULL_SHARE = 1e-4
MOST_REFINEMENTS, MOST_KRYLOV_STEPS = 12, 5000


class Saddle:
    """`scale` takes its unknowns to the free columns' moves, followed by the kept rows' multipliers."""

    kept: Array
    scale: Array
    #: The relative residual at which refinement stops.
    accuracy: float

    def multiply(self, w: Array) -> Array:
        raise NotImplementedError

    def _approximate(self, b: Array, target: float) -> Array:
        raise NotImplementedError

    def _refined(self, w: Array, b: Array, target: float) -> tuple[Array, float]:
        residual = b - self.multiply(w) if w.any() else b
        error = largest(residual)
        for _ in range(MOST_REFINEMENTS):
            if not error > target:
                break
            w = w + self._approximate(residual, target)
            residual, before = b - self.multiply(w), error
            if (error := largest(residual)) > 0.5 * before:
                break
        return w, error

    def solve(self, b: Array, is_rough: bool = False) -> Array:
        """The least-squares solution of least norm. Half the digits are enough for a Newton step."""
        target = largest(b) * (math.sqrt(self.accuracy) if is_rough else 10 * self.accuracy)
        w, error = self._refined(np.zeros(len(b)), b, target)
        if error > 10 * target and self.is_singular:
            # The shift has magnified what b has in the null space, and it still does so with the rounding of that.
            w = self._refined(np.zeros(len(b)), b - self.null_part(b), target)[0]
            w = w - self.null_part(w)
        return w

    def null_part(self, w: Array) -> Array:
        """The orthogonal projection on the null space."""
        return self._refined(w, np.zeros(len(w)), self.accuracy * largest(w))[0]

    @cached_property
    def null_sample(self) -> Array:
        """What the null space holds of a random vector with entries of about one."""
        return self.null_part(np.random.default_rng(0).standard_normal(len(self.scale)))

    @cached_property
    def is_singular(self) -> bool:
        return largest(self.null_sample) > NULL_SHARE


def _column_scales(diagonal: Array, natural: Array) -> Array:
    """A diagonal that is rounding beside the natural one belongs to a flat direction, and must not be magnified."""
    diagonal = np.where(diagonal > EPSILON * natural, diagonal, natural)
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def _row_scales(squares: Array, curvature: Array, steps: Array) -> Array:
    return 1 / np.sqrt(np.where(squares > EPSILON * steps, squares, steps) + 1 / curvature)


class Direct(Saddle):
    accuracy = 1e-14

    def __init__(self, matrix: Matrix, columns: int, kept: Array, scale: Array) -> None:
        self._matrix, self.kept, self.scale = matrix, kept, scale
        signs = np.where(np.arange(len(scale)) < columns, 1.0, -1.0)
        rounding = 50 * EPSILON * max(largest(matrices.magnitude(matrix, np.ones(len(scale)))), 1.0)
        for factor in self._factors(signs) if len(scale) else ():
            self._factor = factor
            vars(self).pop("null_sample", None)
            if largest(self.multiply(self.null_sample)) <= rounding:
                break

    def _factors(self, signs: Array) -> Iterator[Solve]:
        """The cheapest first. Without pivoting, LDLᵀ may be unstable where H has zeros on its diagonal."""
        import qdldl
        from scipy.linalg import get_lapack_funcs
        from scipy.sparse.linalg import splu

        for shift in (SHIFT, SMALL_SHIFT):
            if is_array(self._matrix):
                factorise, substitute = get_lapack_funcs(("getrf", "getrs"), (self._matrix,))
                shifted = self._matrix.copy()
                shifted.flat[:: len(signs) + 1] += shift * signs
                factor, pivots, _ = factorise(shifted.T, overwrite_a=True)
                yield lambda b, factor=factor, pivots=pivots: substitute(factor, pivots, b)[0]  # type: ignore[misc]  # noqa: B023
                continue
            shifted = self._matrix + sp.diags_array(shift * signs, format="csr")
            try:
                if shift == SHIFT:
                    # The lower triangle by rows is the upper one by columns.
                    yield qdldl.Solver(sp.csc_matrix(sp.tril(shifted, format="csr").T), upper=True).solve
            except RuntimeError:  # A pivot is exactly zero.
                pass
            yield splu(shifted.T).solve

    def multiply(self, w: Array) -> Array:
        return self._matrix @ w

    def _approximate(self, b: Array, target: float) -> Array:
        return self._factor(b)


class Krylov(Saddle):
    """MINRES. Its preconditioner holds the sparse equations, as in G. H. Golub and C. Greif, "On solving
    block-structured indefinite linear systems", 2003, and the diagonal of the rest."""

    accuracy = 1e-7

    def __init__(self, stack: Stack, free: Array, places: Array, is_used: Array, natural: Array) -> None:
        self._stack, self._free = stack, free
        curvature, steps, limits = stack.curvature, stack.steps.copy(), np.full(len(stack.steps), STIFF)
        for part, span in zip(stack.parts, stack.spans, strict=True):
            # No diagonal can stand in for the curvatures of rotated rows, so those above their middle are kept.
            if part.basis is not None and (finite := part.curvature[np.isfinite(np.log(part.curvature))]).size:
                steps[span], limits[span] = 1 / np.median(finite), 1.0
        is_kept = is_used & (curvature * steps > limits)
        self.kept, self._weights = np.flatnonzero(is_kept), np.where(is_used & ~is_kept, curvature, 0.0)
        columns = _column_scales(stack.column_squares(np.where(is_kept, 1 / steps, self._weights))[free], natural)
        rows, equations = 1 / np.sqrt(steps), []
        for part, span in zip(stack.parts, stack.spans, strict=True):
            own = np.flatnonzero(is_kept[span])
            if own.size and part.count_entries(len(free) / stack.size) <= min(LONG * len(part.entries), MOST_ENTRIES):
                matrix = matrices.rescale(to_csr(part.matrix(free, places)[own]), 1.0, columns)
                own += span.start
                rows[own] = _row_scales(matrices.column_squares(to_csr(matrix.T), None), curvature[own], steps[own])
                equations.append((own, matrices.rescale(matrix, rows[own])))
        self._precondition: Solve = lambda r: r
        if equations:
            system = NormalSystem([Sparse(sp.vstack([matrix for _, matrix in equations], format="csr"))], len(free))
            if system.exact:
                self._precondition = system.factor([AUGMENTATION], 1.0)
                for own, _ in equations:
                    rows[own] *= math.sqrt(AUGMENTATION)
        self.scale = np.concatenate([columns, rows[self.kept]])

    def multiply(self, w: Array) -> Array:
        moves, multipliers = np.split(self.scale * w, [len(self._free)])
        z = np.zeros(self._stack.size)
        z[self._free] = moves
        image = self._stack.apply(z)
        duals = self._weights * image
        duals[self.kept] = multipliers
        misses = image[self.kept] - multipliers / self._stack.curvature[self.kept]
        return self.scale * np.concatenate([self._stack.adjoint(duals)[self._free], misses])

    def _approximate(self, b: Array, target: float) -> Array:
        from scipy.sparse.linalg import LinearOperator, minres

        def precondition(r: Array) -> Array:
            return np.concatenate([self._precondition(r[: len(self._free)]), r[len(self._free) :]])

        matrix, inverse = (
            LinearOperator((len(b), len(b)), each, dtype=float) for each in (self.multiply, precondition)
        )
        size = largest(b)
        # Its own test is on another norm, relative to the solution's, and so needs a margin.
        return size * minres(matrix, b / size, rtol=1e-2 * target / size, maxiter=MOST_KRYLOV_STEPS, M=inverse)[0]


def _gram_and_rest(stack: Stack, blocks: list[Matrix], is_used: Array) -> tuple[Matrix, Matrix, Array] | None:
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
    is_kept = ~is_soft[index] | (lengths > LONG)
    if np.square(lengths[~is_kept], dtype=float).sum() > MOST_ENTRIES:
        return None
    summed, is_kept = np.flatnonzero(~is_kept), is_kept & (lengths > 0)
    grams.append(matrices.gram(matrix[summed], stack.curvature[index[summed]]))
    return matrices.total(grams), matrix[np.flatnonzero(is_kept)], index[is_kept]


def _direct(stack: Stack, blocks: list[Matrix], is_used: Array, natural: Array, instances: int) -> Direct | None:
    if (found := _gram_and_rest(stack, blocks, is_used)) is None:
        return None
    H, C, kept = found
    curvature, steps, squares = stack.curvature[kept], stack.steps[kept], matrices.with_values(C, C.data**2)
    columns = _column_scales(H.diagonal() + squares.T @ np.minimum(curvature, 1 / steps), natural)
    rows = _row_scales(squares @ columns**2, curvature, steps)
    H, C, corner = matrices.rescale(H, columns, columns), matrices.rescale(C, rows, columns), -(rows**2) / curvature
    scale = np.concatenate([columns, rows])
    order = len(scale)
    if not (order <= SMALL_ORDER or (is_array(H) and order <= MOST_ORDER)):
        blocks = [[to_csr(H), to_csr(C.T)], [C, sp.diags_array(corner, format="csr")]]
        matrix = sp.block_array(blocks, format="csr") if len(kept) else blocks[0][0]
        fill, work = estimate_fill(matrix) if order > 2 * SMALL_ORDER * instances else (0.0, 0.0)
        # A dense factor has order³/3 multiply-adds, each about twenty times as fast.
        if order > MOST_ORDER or work < order**3 / 60:
            is_affordable = fill <= 2 * MOST_ENTRIES and work <= MOST_WORK
            return Direct(matrix, len(columns), kept, scale) if is_affordable else None
    dense = to_dense(C)
    return Direct(np.block([[to_dense(H), dense.T], [dense, np.diag(corner)]]), len(columns), kept, scale)


def saddle_for(stack: Stack, free: Array, is_used: Array, natural: Array, instances: int) -> Saddle:
    """Over the `free` columns and the rows that are used. `natural` is those columns' natural curvature."""
    if not (free.size and is_used.any()):
        nothing = sp.csr_array((free.size, free.size))
        return Direct(nothing, free.size, np.zeros(0, dtype=np.intp), _column_scales(natural, natural))
    places = np.full(stack.size, -1)
    places[free] = np.arange(len(free))
    counts = [part.count_entries(len(free) / stack.size) for part in stack.parts]
    # A rotation is written out only if that is cheap beside the hundreds of products that a Krylov method takes.
    rotations = (part.basis for part in stack.parts if part.basis is not None)
    if sum(counts) <= MOST_ENTRIES and all(each.entries <= 10 * each.cost + 1e5 * instances for each in rotations):
        blocks = [part.matrix(free, places) for part in stack.parts]
        if (direct := _direct(stack, blocks, is_used, natural, instances)) is not None:
            return direct
    return Krylov(stack, free, places, is_used, natural)
