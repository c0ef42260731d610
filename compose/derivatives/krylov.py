"""The saddle-point system by a Krylov method, for what is too large to write out."""

import math

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array
from compose.derivatives.rows import ActiveMap
from compose.derivatives.saddles import LONG, MOST_ENTRIES, STIFF, Saddle, Solve, Unknowns, column_scales, row_scales
from compose.operators import NormalSystem, Sparse, matrices
from compose.operators.matrices import largest, to_csr

#: The weight of the explicit equations in the preconditioner.
AUGMENTATION = 1e4
MOST_KRYLOV_STEPS = 5000


class Krylov(Saddle):
    """MINRES. Its preconditioner holds the sparse equations, as in G. H. Golub and C. Greif, "On solving
    block-structured indefinite linear systems", 2003, and the diagonal of the rest."""

    accuracy = 1e-7

    def __init__(self, stack: ActiveMap, unknowns: Unknowns, is_used: Array) -> None:
        free, places, natural = unknowns
        self._stack, self._free = stack, free
        curvature, steps, limits = stack.curvature, stack.steps.copy(), np.full(len(stack.steps), STIFF)
        for part, span in zip(stack.parts, stack.spans, strict=True):
            # No diagonal can stand in for the curvatures of rotated rows, so those above their middle are kept.
            if part.basis is not None and (finite := part.curvature[np.isfinite(np.log(part.curvature))]).size:
                steps[span], limits[span] = 1 / np.median(finite), 1.0
        is_kept = is_used & (curvature * steps > limits)
        self.kept, self._weights = np.flatnonzero(is_kept), np.where(is_used & ~is_kept, curvature, 0.0)
        columns = column_scales(stack.column_squares(np.where(is_kept, 1 / steps, self._weights))[free], natural)
        rows, equations = 1 / np.sqrt(steps), []
        for part, span in zip(stack.parts, stack.spans, strict=True):
            own = np.flatnonzero(is_kept[span])
            if own.size and part.count_entries(len(free) / stack.size) <= min(LONG * len(part.entries), MOST_ENTRIES):
                matrix = matrices.rescale(to_csr(part.matrix(free, places)[own]), 1.0, columns)
                own += span.start
                rows[own] = row_scales(matrices.column_squares(to_csr(matrix.T), None), curvature[own], steps[own])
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
