"""What the support functions share: each is known by its dual set, on which its conjugate is zero."""

import numpy as np

from compose.arrays import Array, Weights
from compose.atoms.base import DOMAIN_SLACK, ConvexAtom


class Sublinear(ConvexAtom):
    """f(u) = max <y, u> over a closed convex set of y."""

    homogeneous = True

    def project_dual(self, V: Array, radii: Weights) -> Array:
        """The projection on the dual set, enlarged by `radii`."""
        raise self._lacks("projection on its dual set")

    def in_dual(self, Y: Array) -> Array:
        """Whether each row is in the dual set, up to rounding."""
        raise self._lacks("test for its dual set")

    def prox_conjugate(self, V: Array, steps: Weights, weights: Weights = 1.0) -> Array:
        return self.project_dual(V, weights)

    def nearest_dual(self, Y: Array) -> Array:
        return self.project_dual(Y, 1.0)

    def conjugates(self, Y: Array) -> Array:
        return np.where(self.in_dual(Y), 0.0, np.inf)


class Norm(Sublinear):
    """A sublinear function whose dual set is the unit ball of `dual_norms`."""

    nonneg = True

    def dual_norms(self, Y: Array) -> Array:
        raise self._lacks("dual norm")

    def monotonicity(self, sign: int) -> int:
        return sign

    def infimum(self, width: int) -> float:
        return 0.0

    def in_dual(self, Y: Array) -> Array:
        return self.dual_norms(Y) <= 1 + DOMAIN_SLACK

    def dual_scale(self, Y: Array, weights: Weights = 1.0) -> float:
        norms = self.dual_norms(Y)
        worst = float(norms.max() / weights if np.ndim(weights) == 0 else (norms / np.ravel(weights)).max())
        return 1.0 / max(worst, 1.0) if worst < np.inf else 0.0


def scale_to_total(atom: ConvexAtom, Y: Array, totals: Array) -> float:
    """`dual_scale` for a domain on which a linear function is 1; `totals` are its values at the rows."""
    scale = 1.0 / max(float(totals.max()), 1.0)
    return scale if scale > 0 and np.isfinite(atom.conjugates(scale * Y)).all() else 0.0


def quotients(top: Weights, bottom: Array) -> Array:
    """top/bottom, and zero where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)


def water_levels(V: Array, totals: Weights, slope: float = 0.0) -> Array:
    """The column of τ with Σ max(v - τ, 0) = total + slope·τ."""
    sums = np.cumsum(np.sort(V, axis=1)[:, ::-1], axis=1)
    levels = ((sums - totals) / (np.arange(1, V.shape[1] + 1) + slope)).max(axis=1, keepdims=True)
    return np.maximum(levels, -totals / slope) if slope else levels


def project_simplex(V: Array, totals: Weights) -> Array:
    """The nearest nonnegative rows with these sums."""
    below = V - V.max(axis=1, keepdims=True)  # Entries far larger than the total would swamp it.
    return np.maximum(below - water_levels(below, totals), 0.0)


def row_numbers(V: Array) -> Array:
    """A column that tells an equation which rows its remaining unknowns belong to."""
    return np.arange(len(V))[:, None]
