"""Indicators of sets that have a direct projection."""

import numpy as np

from compose.arrays import Array, Weights
from compose.atoms.cones import ConeBuilder, Forms
from compose.functions.affine import AffineSet
from compose.functions.box import Box, ProjectedSet
from compose.functions.hyperplane import BoxedHyperplane
from compose.operators.solves.decompositions import eigh

__all__ = ["AffineSet", "Box", "BoxedHyperplane", "PSDCone"]


class PSDCone(ProjectedSet):
    """The indicator of n × n matrices whose symmetric part is positive semidefinite."""

    name = "semidefinite cone"
    latex = r"\delta_{\succeq 0}\left(%s\right)"
    homogeneous = True

    def __init__(self, n: int) -> None:
        self.n, self.size = n, n * n

    @property
    def prox_cost(self) -> float:
        return 5.0 * self.n**3 + 200.0 * self.size

    def _spectrum(self, u: Array) -> tuple[Array, Array]:
        matrix = u.reshape(self.n, self.n)
        if not np.isfinite(u).all():  # A diverging run is for the solve loop to notice; LAPACK would raise.
            return np.full(self.n, -np.inf), np.full_like(matrix, np.nan)
        return eigh(0.5 * (matrix + matrix.T))

    @staticmethod
    def _positive_part(values: Array, vectors: Array) -> Array:
        factor = vectors[:, values > 0] * np.sqrt(values[values > 0])
        return factor @ factor.T

    def nearest(self, u: Array) -> Array:
        values, vectors = self._spectrum(u)
        # Start from whichever is nearer, the matrix or zero, so that rounding is small beside the answer.
        if -values[0] <= values[-1]:
            return u + self._positive_part(-values, vectors).ravel()
        matrix = u.reshape(self.n, self.n)
        return (self._positive_part(values, vectors) + 0.5 * (matrix - matrix.T)).ravel()

    def prox_conjugate(self, v: Array, step: Weights) -> Array:
        return -self._positive_part(*self._spectrum(-v)).ravel()

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        return self.prox_conjugate(y, 1.0), 0.0

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        builder.semidefinite(u.reshape(self.n, self.n))
