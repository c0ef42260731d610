"""Certificates that a cone programme has no solution.

A ray is accepted only if each of its sums cancels to rounding beside its own terms. It is then exact for data that
differ from the given ones in their last digits, whatever the units. A feasible problem whose solution is merely large
offers near-rays with a small residual, but some sum in them does not cancel at all.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, dot
from compose.backends.interior_point.augmented import Augmented
from compose.backends.interior_point.conic import Programme
from compose.backends.interior_point.embedding import State
from compose.operators.matrices import rescale

#: What may be left of a sum, relative to its terms.
CANCELLED = 1e-12
#: Sums that cancel this far are worth a correction that makes them cancel fully.
NEARLY = 1e-4
#: How much the ray must gain, relative to its terms and to data of order 1.
CLEAR_GAIN = 1e-8


def _cleaned(v: Array) -> Iterator[Array]:
    """The vector without those of its entries that are on their way to zero, for several guesses at which they are."""
    sizes, seen = np.abs(v), -1
    for cut in (0.0, 1e-12, 1e-9, 1e-6, 1e-3):
        kept = sizes > cut * sizes.max(initial=0.0)
        if (count := int(np.count_nonzero(kept))) != seen:
            seen = count
            yield v * kept


def _gains(costs: Array, ray: Array) -> bool:
    return dot(costs, ray) < -CLEAR_GAIN * dot(np.abs(costs) + 0.01, np.abs(ray))


def _leftovers(matrix: Matrix, v: Array) -> Array:
    """Each sum of matrix @ v, relative to its terms."""
    terms = abs(matrix) @ np.abs(v)
    return np.divide(matrix @ v, terms, out=np.zeros(terms.size), where=terms != 0)


def _cancels(matrix: Matrix, v: Array, share: float) -> bool:
    return bool((np.abs(_leftovers(matrix, v)) <= share).all())


def _into_null_space(matrix: Matrix, v: Array) -> Array:
    """v with the least relative changes to its entries that make matrix @ v vanish, if it nearly does."""
    if _cancels(matrix, v, CANCELLED) or not _cancels(matrix, v, NEARLY):
        return v
    terms = abs(matrix) @ np.abs(v)
    relative = sp.coo_array(rescale(matrix, 1 / np.where(terms > 0, terms, 1.0), v))
    system = Augmented(v.size + terms.size, relative.col, v.size + relative.row)
    try:
        solve = system.factor(relative.data, np.repeat([1.0, -1e-13], [v.size, terms.size]))
    except np.linalg.LinAlgError:
        return v
    factors = np.ones(v.size)
    for _ in range(3):
        factors -= solve(np.append(np.zeros(v.size), relative @ factors))[: v.size]
    return v * factors


class Rays:
    def __init__(self, programme: Programme) -> None:
        self.programme = programme

    @cached_property
    def _stacked(self) -> Matrix:
        """A above P."""
        return sp.vstack([self.programme.A, self.programme.P], format="csr")

    def found(self, at: State) -> tuple[Literal["infeasible", "unbounded"], Array, Array] | None:
        """A verdict, with the direction and the multipliers of which one proves it."""
        programme = self.programme
        if at.tau > 1e-3 * at.kappa:
            return None
        for z in _cleaned(at.z):
            if _gains(programme.b, z) and self.proves_infeasible(z := _into_null_space(programme.At, z)):
                return "infeasible", np.zeros(at.x.size), z
        for x in _cleaned(at.x):
            if _gains(programme.q, x) and self.proves_unbounded(x := self._straightened(x)):
                return "unbounded", x, np.zeros(at.z.size)
        return None

    def _straightened(self, x: Array) -> Array:
        """x, made parallel to the rows that it has to be, and to those that it nearly is."""
        parallel = np.abs(_leftovers(self._stacked, x)) <= NEARLY
        parallel[: self.programme.equations] = parallel[self.programme.b.size :] = True
        return _into_null_space(self._stacked[parallel], x)

    def proves_infeasible(self, z: Array) -> bool:
        """Aᵀz = 0 and <b, z> < 0, with z in the dual cone."""
        programme = self.programme
        inside = (cone.holds(z[part], True, CANCELLED) for cone, part in programme.parts)
        return _gains(programme.b, z) and _cancels(programme.At, z, CANCELLED) and all(inside)

    def proves_unbounded(self, x: Array) -> bool:
        """Px = 0 and <q, x> < 0, with -Ax in the cone. The ray must leave the smooth terms as they are."""
        programme = self.programme
        if not _gains(programme.q, x) or any(x[columns].any() for columns, _ in programme.curves):
            return False
        s = np.where(np.abs(_leftovers(programme.A, x)) <= CANCELLED, 0.0, -(programme.A @ x))
        inside = (cone.holds(s[part], False, CANCELLED) for cone, part in programme.parts)
        return _cancels(programme.P, x, CANCELLED) and not s[: programme.equations].any() and all(inside)
