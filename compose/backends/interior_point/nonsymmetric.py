"""The exponential and power cones, with the primal-dual scaling and the corrector of Dahl and Andersen (2022).

Each dual cone has a barrier f(z) = -log ψ(z) - Σ cᵢ log|zᵢ|. Arrays have one row for each cone of three entries.
"""

from abc import abstractmethod

import numpy as np

from compose.arrays import Array
from compose.backends.interior_point.symmetric import Cone, balanced, block_pattern, log_ratios

#: No cone's own measure of centrality may fall below this share of μ.
NEIGHBOURHOOD = 1e-2


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None, :]


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ijk,ik->ij", matrices, vectors)


class Nonsymmetric(Cone):
    symmetric, stretches = False, True
    #: The cᵢ of the barrier.
    _logs: Array

    def __init__(self, count: int) -> None:
        self.size = self.degree = 3 * count

    @abstractmethod
    def _margin(self, Z: Array) -> tuple[Array, Array, Array]:
        """ψ as a column, its gradient and its Hessian."""

    @abstractmethod
    def _third(self, Z: Array, A: Array, B: Array) -> Array:
        """The third derivative of ψ, applied to two directions."""

    @abstractmethod
    def _shadow(self, S: Array) -> Array:
        """The z with -∇f(z) = s."""

    @abstractmethod
    def _depth(self, V: Array, dual: bool) -> Array:
        """A relative measure that is positive inside the cone or its dual, and negative or NaN outside."""

    def _reciprocals(self, Z: Array) -> Array:
        return np.divide(1.0, Z, out=np.zeros(Z.shape), where=self._logs > 0)

    def rescale(self, s: Array, z: Array) -> None:
        S, Z = self._S, self._Z = s.reshape(-1, 3), z.reshape(-1, 3)
        margin, slope, bend = self._margin(Z)
        slope, bend, reciprocals = slope / margin, bend / margin[:, :, None], self._reciprocals(Z)
        self._parts = margin, slope, bend, reciprocals
        hessian = _outer(slope, slope) - bend + np.eye(3) * (self._logs * reciprocals**2)[:, None, :]
        roots = np.sqrt(np.einsum("ijj->ij", hessian))
        self._inverse = np.linalg.inv(hessian / _outer(roots, roots) + 1e-14 * np.eye(3)) / _outer(roots, roots)
        self._s_shadow, z_shadow = slope + self._logs * reciprocals, self._shadow(S)
        mu = _dots(S, Z) / 3
        s_off, z_off = S - mu * self._s_shadow, Z - mu * z_shadow
        off, normal = _dots(s_off, z_off), np.cross(Z, z_off)
        second = s_off / np.sqrt(off)
        third = normal * np.sqrt(mu / _dots(normal, _times(self._inverse, normal)))
        rest = _outer(second, second) + _outer(third, third)
        # On the central path the second secant equation says nothing, and the barrier's own Hessian serves.
        central = ~((off > 1e-8 * mu)[:, 0] & np.isfinite(rest).all(axis=(1, 2)))
        if central.any():
            rest[central] = (mu[:, :, None] * (hessian - _outer(self._s_shadow, self._s_shadow) / 3))[central]
        self._scaling = _outer(S, S / (3 * mu)) + rest

    def pattern(self) -> tuple[Array, Array]:
        return block_pattern(self.size // 3, 3)

    def entries(self) -> Array:
        return -self._scaling.reshape(-1, 9)[:, [0, 1, 2, 4, 5, 8]].ravel()

    def multiply(self, dz: Array) -> Array:
        return _times(self._scaling, dz.reshape(-1, 3)).ravel()

    def offset(self, ds: Array, dz: Array, target: float) -> Array:
        margin, slope, bend, reciprocals = self._parts
        A, B = dz.reshape(-1, 3), _times(self._inverse, ds.reshape(-1, 3))
        a, b, bent = _dots(slope, A), _dots(slope, B), _times(bend, B)
        third = (_dots(A, bent) - 2 * a * b) * slope + a * bent + b * _times(bend, A)
        third -= self._third(self._Z, A, B) / margin + 2 * self._logs * A * B * reciprocals**3
        return (self._S - target * self._s_shadow - third / 2).ravel()

    def admits(self, s: Array, z: Array, mu: float) -> bool:
        S, Z = s.reshape(-1, 3), z.reshape(-1, 3)
        if not ((self._depth(S, False) > 0).all() and (self._depth(Z, True) > 0).all()):
            return False
        margin, slope, _ = self._margin(Z)
        shadows = _dots(slope / margin + self._logs * self._reciprocals(Z), self._shadow(S))
        return bool((NEIGHBOURHOOD * mu * shadows <= 3).all())


class Exponential(Nonsymmetric):
    """b·exp(a/b) ≤ c. For the dual, ψ(u, v, w) = v - u - u·log(-w/u), with u < 0 < w."""

    _logs = np.array([1.0, 0.0, 1.0])

    def centre(self) -> Array:
        return np.tile([-1.0513839437502289, 0.5564096186043385, 1.2589678864644602], self.size // 3)

    def _margin(self, Z: Array) -> tuple[Array, Array, Array]:
        u, v, w = Z.T
        log, bend = np.log(-w / u), np.zeros((len(Z), 3, 3))
        bend[:, 0, 0], bend[:, 0, 2], bend[:, 2, 0], bend[:, 2, 2] = 1 / u, -1 / w, -1 / w, u / w**2
        return (v - u - u * log)[:, None], np.column_stack([-log, np.ones(len(Z)), -u / w]), bend

    def _third(self, Z: Array, A: Array, B: Array) -> Array:
        u, w = Z[:, 0], Z[:, 2]
        au, aw, bu, bw = A[:, 0] / u, A[:, 2] / w, B[:, 0] / u, B[:, 2] / w
        return np.column_stack([aw * bw - au * bu, np.zeros(len(Z)), u / w * (au * bw + aw * bu - 2 * aw * bw)])

    def _shadow(self, S: Array) -> Array:
        a, b, c = S.T
        depth = np.log(c / b) - a / b
        t = np.maximum(depth / 2, depth - np.log1p(depth))
        for _ in range(4):  # Newton's method on t + log(1 + t) = depth, from below.
            t -= (t + np.log1p(t) - depth) * (1 + t) / (2 + t)
        u, w = -1 / (b * t), (1 + t) / (c * t)
        return np.column_stack([u, 1 / b + u + u * np.log(-w / u), w])

    def _depth(self, V: Array, dual: bool) -> Array:
        a, b, c = (V[:, 0] - V[:, 1], -V[:, 0], V[:, 2]) if dual else V.T
        return np.where(b > 0, np.log(c / b) - a / b, np.nan)

    def row_scales(self, sums: Array, counts: Array) -> Array:
        """The first two rows share a factor. The third may have its own, if `shear` follows."""
        sums, counts = (np.add.reduceat(v.reshape(-1, 3), [0, 2], axis=1) for v in (sums, counts))
        return log_ratios(sums, counts)[:, [0, 0, 1]].ravel()

    def shear(self, factors: Array) -> Array:
        amounts = np.zeros(self.size)
        amounts[::3] = np.log(factors[2::3] / factors[::3])
        return amounts


class Power(Nonsymmetric):
    """a^α·b^(1-α) ≥ |c|. For the dual, ψ(u, v, w) = φ - w² with φ = (u/α)^2α · (v/(1-α))^(2-2α)."""

    def __init__(self, count: int, exponent: float) -> None:
        super().__init__(count)
        self.exponent = exponent
        self._shares = np.array([exponent, 1 - exponent])
        self._logs, self._powers = np.append(self._shares[::-1], 0.0), np.append(2 * self._shares, 0.0)

    def centre(self) -> Array:
        return np.tile(np.append(np.sqrt(1 + self._shares), 0.0), self.size // 3)

    def _product(self, Z: Array) -> Array:
        return np.exp(np.log(Z[:, :2] / self._shares) @ (2 * self._shares))[:, None]

    def _margin(self, Z: Array) -> tuple[Array, Array, Array]:
        product, reciprocals = self._product(Z), self._reciprocals(Z)
        rates = self._powers * reciprocals
        slope = product * rates
        bend = _outer(slope, rates) - np.eye(3) * (slope * reciprocals)[:, None, :]
        slope[:, 2], bend[:, 2, 2] = -2 * Z[:, 2], -2.0
        return product - Z[:, 2:] ** 2, slope, bend

    def _third(self, Z: Array, A: Array, B: Array) -> Array:
        reciprocals = self._reciprocals(Z)
        A, B = A * reciprocals, B * reciprocals
        a, b, both = ((V @ self._powers)[:, None] for V in (A, B, A * B))
        return self._product(Z) * self._powers * reciprocals * (a * b - both - a * B - b * A + 2 * A * B)

    def _shadow(self, S: Array) -> Array:
        """With r = ψ/w², the equations come down to 2·Σ αᵢ log(1 + kᵢr) - log(1 + r) = 2·depth."""
        twice = 2 * np.minimum(self._depth(S, False), 40.0)[:, None]
        rates = (1 + self._shares) / (2 * self._shares)
        weights, rates = np.append(2 * self._shares, -1.0), np.append(rates, 1.0)
        r = np.expm1(twice) / 2
        for _ in range(6):  # Newton's method in log r.
            terms = rates * r
            r = r * np.exp((twice[:, 0] - np.log1p(terms) @ weights) / ((terms / (1 + terms)) @ weights))[:, None]
        ratio = 1 + 1 / r
        Z = np.empty(S.shape)
        Z[:, :2] = (2 * self._shares * ratio + self._shares[::-1]) / S[:, :2]
        Z[:, 2:] = -S[:, 2:] * self._product(Z) / (2 * ratio)
        return Z

    def _depth(self, V: Array, dual: bool) -> Array:
        sides = V[:, :2] / self._shares if dual else V[:, :2]
        return np.log(sides) @ self._shares - np.log(np.abs(V[:, 2]))

    def row_scales(self, sums: Array, counts: Array) -> Array:
        return balanced(sums.reshape(-1, 3), counts.reshape(-1, 3), self._shares[0]).ravel()
