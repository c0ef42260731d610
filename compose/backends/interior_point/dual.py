"""The dual of a cone programme, for when it has far fewer unknowns: a matrix variable under a few equations."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, dot
from compose.backends.interior_point.conic import Conic, Programme
from compose.backends.interior_point.symmetric import Semidefinite
from compose.canonical.form import Point
from compose.operators.matrices import rescale, to_csr


def _pivots(programme: Programme) -> tuple[Array, Array, Array]:
    """Rows of cones that have one entry, one for each column that has any: the rows, the columns and the entries."""
    A = programme.A
    rows = np.flatnonzero(np.diff(A.indptr) == 1)
    rows = rows[rows >= programme.equations][::-1]  # The semidefinite cones come last, and have the first claim.
    columns, first = np.unique(A.indices[A.indptr[rows]], return_index=True)
    return rows[first], columns, A.data[A.indptr[rows[first]]]


def has_smaller_dual(programme: Programme) -> bool:
    """Only a semidefinite cone fills the Newton system whatever its order; elsewhere the ordering finds the dual."""
    is_self_dual = not (programme.P.nnz or programme.curves) and all(cone.symmetric for cone in programme.cones)
    if not (is_self_dual and any(isinstance(cone, Semidefinite) for cone in programme.cones)):
        return False
    return 2 * (programme.b.size - _pivots(programme)[0].size) < programme.q.size


class Dual:
    """min <b, z> with Aᵀz + q = 0 and z in the cones, as a `Programme`.

    A column with a pivot gives the pivot row's z in terms of the other rows', which are the unknowns. The multipliers
    of the cones are then the primal slacks, and those of the equations that remain are the other columns' -x.
    """

    def __init__(self, primal: Conic) -> None:
        self._primal = primal
        given = primal.programme
        self._rows, self._columns, self._entries = _pivots(given)
        count, size = given.A.shape
        others = np.setdiff1d(np.arange(count), self._rows)
        self._free = np.setdiff1d(np.arange(size), self._columns)
        identity, transposed = sp.eye_array(count, format="csc"), to_csr(given.At)
        solved = rescale(transposed[self._columns][:, others], -1 / self._entries)
        self._map, self._shift = to_csr(identity[:, others] + identity[:, self._rows] @ solved), np.zeros(count)
        self._shift[self._rows] = -given.q[self._columns] / self._entries
        free, inside = transposed[self._free], slice(given.equations, None)
        self.programme = replace(
            given,
            P=sp.csr_array((others.size, others.size)),
            q=given.b @ self._map,
            A=sp.vstack([free @ self._map, -self._map[inside]], format="csr"),
            b=np.append(-given.q[self._free] - free @ self._shift, self._shift[inside]),
            equations=self._free.size,
            constant=dot(given.b, self._shift) - given.constant,
        )

    def _primal_pair(self, w: Array, multipliers: Array, weight: float) -> tuple[Array, Array]:
        given = self._primal.programme
        x, slacks = np.empty(given.q.size), multipliers[self._free.size :]
        x[self._free] = -multipliers[: self._free.size]
        x[self._columns] = (weight * given.b[self._rows] - slacks[self._rows - given.equations]) / self._entries
        return x, self._map @ w + weight * self._shift

    def point(self, w: Array, multipliers: Array) -> Point:
        return self._primal.point(*self._primal_pair(w, multipliers, 1.0))

    def ray(self, w: Array, multipliers: Array) -> Point:
        """A proof that the dual is infeasible is a direction for the primal, and the other way round."""
        return self._primal.ray(*self._primal_pair(w, multipliers, 0.0))
