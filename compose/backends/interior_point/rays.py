"""Certificates that a cone programme has no solution.

A ray is accepted only if each of its sums cancels to rounding beside its own terms. It is then exact for data that
differ from the given ones in their last digits, whatever the units. A feasible problem whose solution is merely large
offers near-rays with a small residual, but some sum in them does not cancel at all.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import numpy as np

from compose.arrays import Array, Matrix, dot
from compose.backends.interior_point.conic import Programme
from compose.backends.interior_point.embedding import State

#: What may be left of a sum, relative to its terms.
CANCELLED = 1e-12
#: How much more than that the ray must gain.
CLEAR_GAIN = 1e-8


def _cleaned(v: Array) -> Iterator[Array]:
    """The vector without those of its entries that are on their way to zero, for several guesses at which they are."""
    sizes, seen = np.abs(v), -1
    for cut in (0.0, 1e-14, 1e-11, 1e-8, 1e-5):
        kept = sizes > cut * sizes.max(initial=0.0)
        if (count := np.count_nonzero(kept)) != seen:
            seen = int(count)
            yield v * kept


def _gains(costs: Array, ray: Array) -> bool:
    return dot(costs, ray) < -CLEAR_GAIN * dot(np.abs(costs), np.abs(ray))


class Rays:
    def __init__(self, programme: Programme) -> None:
        self.programme = programme

    @cached_property
    def _sizes(self) -> tuple[Matrix, Matrix]:
        return abs(self.programme.A), abs(self.programme.P)

    def verdict(self, at: State) -> Literal["infeasible", "unbounded"] | None:
        if at.tau > 1e-3 * at.kappa:
            return None
        if any(map(self.proves_infeasible, _cleaned(at.z))):
            return "infeasible"
        return "unbounded" if any(map(self.proves_unbounded, _cleaned(at.x))) else None

    def proves_infeasible(self, z: Array) -> bool:
        """Aᵀz = 0 and <b, z> < 0, with z in the dual cone."""
        programme = self.programme
        if not _gains(programme.b, z):
            return False
        if (np.abs(programme.At @ z) > CANCELLED * (self._sizes[0].T @ np.abs(z))).any():
            return False
        return all(cone.holds(z[part], True, CANCELLED) for cone, part in programme.parts)

    def proves_unbounded(self, x: Array) -> bool:
        """Px = 0 and <q, x> < 0, with -Ax in the cone. The ray must leave the smooth terms as they are."""
        programme = self.programme
        if not _gains(programme.q, x) or any(x[columns].any() for columns, _ in programme.curves):
            return False
        if (np.abs(programme.P @ x) > CANCELLED * (self._sizes[1] @ np.abs(x))).any():
            return False
        s = -(programme.A @ x)
        s[np.abs(s) <= CANCELLED * (self._sizes[0] @ np.abs(x))] = 0.0
        inside = (cone.holds(s[part], False, CANCELLED) for cone, part in programme.parts)
        return not s[: programme.equations].any() and all(inside)
