"""The linearised optimality conditions: g + Mᵀf = 0 and f = curvature · (Mz + r), for moves z and multipliers f.

The matrix is symmetric, so one solve serves Newton's method, the derivative and its adjoint.
"""

from functools import cached_property

import numpy as np

from compose.arrays import Array
from compose.derivatives.direct import factorised
from compose.derivatives.krylov import Krylov
from compose.derivatives.rows import ActiveMap
from compose.derivatives.saddles import NULL_SHARE, Saddle, Unknowns
from compose.operators.matrices import add_at


class System:
    """`natural` has each instance's natural curvatures in a row. The stack may have further unknowns after those."""

    def __init__(self, stack: ActiveMap, natural: Array, was_sparse: bool = False) -> None:
        self.stack, self._shape = stack, natural.shape
        self._rows, self._columns, self._coefficients = stack.fixing_rows()
        self._squares = add_at(self._columns, self._coefficients**2, stack.size)
        self._free = np.flatnonzero(self._squares == 0)
        is_used = stack.curvature > 0
        is_used[self._rows] = False
        padded = np.pad(natural.ravel(), (0, stack.size - natural.size))
        places = np.where(self._squares == 0, np.cumsum(self._squares == 0) - 1, -1)
        unknowns = Unknowns(self._free, places, padded[self._free])
        direct = factorised(stack, unknowns, is_used, len(natural), was_sparse)
        self._saddle: Saddle = direct or Krylov(stack, unknowns, is_used)
        self.is_iterative, self.is_sparse = direct is None, self._saddle.is_sparse
        self._weights = np.where(is_used & np.isfinite(stack.curvature), stack.curvature, 0.0)
        self._weights[self._saddle.kept] = 0.0

    @property
    def has_dependent_equations(self) -> bool:
        """Whether some right-hand sides might have no solution."""
        equations = np.isinf(self.stack.curvature)
        independent = self.stack.size - len(self._free) + np.count_nonzero(equations[self._saddle.kept])
        return self._saddle.is_singular or bool(np.count_nonzero(equations) > independent)

    def by_instance(self, z: Array) -> Array:
        return z[: self._shape[0] * self._shape[1]].reshape(self._shape)

    def _moves(self, scaled: Array) -> Array:
        """The instances' unknowns in rows, from the saddle's."""
        z = np.zeros(self.stack.size)
        z[self._free] = scaled[: len(self._free)]
        return self.by_instance(z)

    @cached_property
    def is_flat(self) -> Array:
        """The unknowns that can move at no cost, so that the solution is not unique."""
        return np.abs(self._moves(self._saddle.null_sample)) > NULL_SHARE

    def solve(self, g: Array, r: Array | None = None, is_rough: bool = False) -> tuple[Array, Array]:
        """z and f, in the sense of least squares if the system is singular."""
        stack, saddle, free = self.stack, self._saddle, self._free
        g = np.pad(g.ravel(), (0, stack.size - g.size))
        z, reduced, misses = np.zeros(stack.size), g, np.zeros(len(stack.curvature))
        if r is not None:
            sums = add_at(self._columns, self._coefficients * r[self._rows], stack.size)
            z[self._columns] = -sums[self._columns] / self._squares[self._columns]
            misses = r + stack.apply(z) if z.any() else r
            reduced = g + stack.adjoint(self._weights * misses)
        b = -saddle.scale * np.concatenate([reduced[free], misses[saddle.kept]])
        w = saddle.scale * saddle.solve(b, is_rough)
        z[free] = w[: len(free)]
        f = self._weights * (stack.apply(z) if r is None else stack.apply(z) + r)
        f[saddle.kept] = w[len(free) :]
        if self._rows.size:
            left = (g + stack.adjoint(f))[self._columns]
            f[self._rows] = -self._coefficients * left / self._squares[self._columns]
        return z, f

    def without_flat_part(self, v: Array, counts: Array) -> Array:
        """v less its Euclidean projection on the flat directions, in the columns for which `counts` is true."""
        from scipy.sparse.linalg import LinearOperator, cg

        if not self.is_flat[:, counts].any():
            return v
        saddle, size = self._saddle, len(self._saddle.scale)

        def flat(a: Array) -> Array:
            return self._moves(saddle.scale * a) * counts

        def flat_adjoint(v: Array) -> Array:
            padded = np.pad(v.ravel(), (0, self.stack.size - v.size))[self._free]
            return saddle.null_part(saddle.scale * np.pad(padded, (0, size - len(padded))))

        normal = LinearOperator((size, size), lambda a: flat_adjoint(flat(a)), dtype=float)
        # Projections are good to about 1e-7, and what is smaller than that is not flat.
        floor = 1e-6 * np.linalg.norm(self._moves(saddle.scale) * counts * self.is_flat * v)
        return v - flat(cg(normal, flat_adjoint(v * counts * self.is_flat), rtol=1e-6, atol=floor, maxiter=200)[0])
