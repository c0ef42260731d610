"""The symmetric cones and their Nesterov-Todd scalings.

A cone holds a stretch of the slacks s and of the multipliers z. At each iterate it gives a matrix H with Hz = s,
and the offset d of the linearised central path, ds + H dz = -d.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.operators.solves.decompositions import eigenvalues, svd

NO_ENTRIES = np.zeros(0, dtype=np.intp)
#: Wider second-order cones enter the Newton system as a diagonal and two columns, instead of a full block.
WIDEST_BLOCK = 6


def reach(values: Array, moves: Array) -> float:
    """The longest step that keeps positive values nonnegative."""
    steepest = float((moves / values).min(initial=0.0))
    return math.inf if steepest == 0 else -1 / steepest


def block_pattern(count: int, width: int) -> tuple[Array, Array]:
    """The positions in the upper triangles of `count` blocks along a diagonal."""
    rows, columns = np.triu_indices(width)
    starts = width * np.arange(count)[:, None]
    return (starts + rows).ravel(), (starts + columns).ravel()


class Cone(ABC):
    """A product of like cones. Unlike the rest of compose it has state: the scaling at one run's current iterate."""

    size: int
    degree: int
    #: The signs, in the Newton system, of the unknowns that the cone adds to it.
    extra_signs: Array = np.zeros(0)
    #: Whether `reach` is exact. If not, steps are shortened until `admits` accepts them.
    symmetric = True
    #: Whether the cone maps on itself under factors that differ between its rows.
    stretches = False

    @abstractmethod
    def centre(self) -> Array:
        """The point at which s = z lies on the central path, with μ = 1."""

    @abstractmethod
    def rescale(self, s: Array, z: Array) -> None: ...

    @abstractmethod
    def pattern(self) -> tuple[Array, Array]:
        """Where the upper triangle of -H has entries; the extra unknowns are numbered after the cone's own."""

    @abstractmethod
    def entries(self) -> Array: ...

    @abstractmethod
    def multiply(self, dz: Array) -> Array:
        """H dz."""

    @abstractmethod
    def offset(self, ds: Array, dz: Array, target: float) -> Array:
        """The d that aims at μ = target and corrects for the second-order error of a predicted step."""

    def reach(self, ds: Array, dz: Array) -> float:
        return math.inf

    def admits(self, s: Array, z: Array, mu: float) -> bool:
        return True

    @abstractmethod
    def row_scales(self, sums: Array, counts: Array) -> Array:
        """Logarithms of factors that map the cone on itself and bring the rows' mean entries, sums/counts, near 1."""

    def shear(self, factors: Array) -> Array:
        """How much of the next row must be added to each, after scaling by these factors, to restore the cone."""
        return np.zeros(self.size)


def log_ratios(sums: Array, counts: Array) -> Array:
    """log(counts/sums), and 0 where there are no entries."""
    return np.log(np.divide(counts, sums, out=np.ones(sums.shape), where=sums > 0))


def balanced(sums: Array, counts: Array, exponent: float) -> Array:
    """`row_scales` for rows (a, b, c) whose factors must obey c = a^exponent · b^(1 - exponent)."""
    wanted, normal = log_ratios(sums, counts), np.array([exponent, 1 - exponent, -1.0])
    give = np.where(sums > 0, 1.0, 1e9) * normal  # A row without entries does not mind its factor.
    return wanted - give * (wanted @ normal / (give @ normal))[:, None]


class Orthant(Cone):
    """s ≥ 0."""

    def __init__(self, size: int) -> None:
        self.size = self.degree = size

    def centre(self) -> Array:
        return np.ones(self.size)

    def rescale(self, s: Array, z: Array) -> None:
        self._s, self._z, self._ratios = s, z, s / z

    def pattern(self) -> tuple[Array, Array]:
        return block_pattern(self.size, 1)

    def entries(self) -> Array:
        return -self._ratios

    def multiply(self, dz: Array) -> Array:
        return self._ratios * dz

    def offset(self, ds: Array, dz: Array, target: float) -> Array:
        return self._s + (ds * dz - target) / self._z

    def reach(self, ds: Array, dz: Array) -> float:
        return min(reach(self._s, ds), reach(self._z, dz))

    def row_scales(self, sums: Array, counts: Array) -> Array:
        return log_ratios(sums, counts)


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)[:, None]


class SecondOrder(Cone):
    """Rows (t, v) with ‖v‖ ≤ t, or if `rotated` rows (p, q, v) with ‖v‖² ≤ 2pq, whose p and q may differ in scale."""

    def __init__(self, count: int, width: int, rotated: bool) -> None:
        self.degree, self.width, self.size, self.rotated = count, width, count * width, rotated
        self.stretches, self._axis = rotated, np.zeros(width)
        self._axis[: 1 + rotated] = math.sqrt(0.5) if rotated else 1.0
        if width > WIDEST_BLOCK:
            self.extra_signs = np.repeat([1.0, -1.0], count)

    def centre(self) -> Array:
        return np.tile(self._axis, self.degree)

    def _rows(self, v: Array) -> Array:
        """Many narrow cones are stored by columns, so that NumPy's inner loops are the long ones."""
        rows = v.reshape(-1, self.width)
        return np.asfortranarray(rows) if self.degree > self.width else rows

    def _height(self, V: Array) -> Array:
        return (V[:, :1] + V[:, 1:2]) * self._axis[0] if self.rotated else V[:, :1]

    def _mirror(self, V: Array) -> Array:
        """JV, the reflection in the axis: vᵀJv is positive inside the cone."""
        mirrored = -V
        if self.rotated:
            mirrored[:, 0], mirrored[:, 1] = V[:, 1], V[:, 0]
        else:
            mirrored[:, 0] = V[:, 0]
        return mirrored

    def _reflect(self, U: Array, V: Array) -> Array:
        """(2uuᵀ - J)v."""
        image = 2 * _dots(U, V) * U
        image -= self._mirror(V)
        return image

    def _stretch(self, V: Array) -> Array:
        """WV, where H = W²."""
        return self._eta * self._reflect(self._root, V)

    def _shrink(self, V: Array) -> Array:
        return self._reflect(self._mirror(self._root), V) / self._eta

    def rescale(self, s: Array, z: Array) -> None:
        S, Z = self._rows(s), self._rows(z)
        s_size, z_size = np.sqrt(_dots(S, self._mirror(S))), np.sqrt(_dots(Z, self._mirror(Z)))
        self._s, self._units, self._sizes = s, (S / s_size, Z / z_size), (s_size, z_size)
        self._mirrored = [self._mirror(unit) for unit in self._units]
        S, Z = self._units
        self._w = (S + self._mirrored[1]) / np.sqrt(2 + 2 * _dots(S, Z))
        self._eta = np.sqrt(s_size / z_size)
        self._root = (self._w + self._axis) / np.sqrt(2 + 2 * self._height(self._w))
        self._scaled = self._stretch(Z) * z_size

    def pattern(self) -> tuple[Array, Array]:
        if self.width <= WIDEST_BLOCK:
            return block_pattern(self.degree, self.width)
        own, diagonal = np.arange(self.size), np.arange(self.size + 2 * self.degree)
        first = self.size + own // self.width
        return np.concatenate([diagonal, own, own]), np.concatenate([diagonal, first, first + self.degree])

    def entries(self) -> Array:
        if self.width <= WIDEST_BLOCK:
            rows, columns = np.triu_indices(self.width)
            mirror = self._mirror(np.eye(self.width))[rows, columns]
            return (self._eta**2 * (mirror - 2 * self._w[:, rows] * self._w[:, columns])).ravel()
        # H/η² is the identity but for the eigenvalues ρ and 1/ρ, on the two diagonals of the plane of w and the axis.
        height = self._height(self._w)
        across = self._w - height * self._axis
        radius = np.sqrt(_dots(across, across))
        across /= np.where(radius > 0, radius, 1.0)
        rho = np.maximum(height + radius, 1.0) ** 2
        long = self._eta * np.sqrt((rho - 1) / 2) * (self._axis + across)
        short = self._eta * np.sqrt((1 - 1 / rho) / 2) * (self._axis - across)
        return np.concatenate([-np.repeat(self._eta**2, self.width), self.extra_signs, long.ravel(), short.ravel()])

    def multiply(self, dz: Array) -> Array:
        return (self._eta**2 * self._reflect(self._w, self._rows(dz))).ravel()

    def offset(self, ds: Array, dz: Array, target: float) -> Array:
        A, B, L = self._shrink(self._rows(ds)), self._stretch(self._rows(dz)), self._scaled
        a, b = self._height(A), self._height(B)
        error = a * B + b * A + (_dots(A, B) - 2 * a * b - target) * self._axis
        # Divide by L in the Jordan algebra.
        height, top = self._height(L), _dots(self._mirror(L), error) / (self._sizes[0] * self._sizes[1])
        quotient = (error - top * L + (2 * top * height - self._height(error)) * self._axis) / height
        return self._s + self._stretch(quotient).ravel()

    def reach(self, ds: Array, dz: Array) -> float:
        steepest = 0.0
        for unit, mirrored, size, move in zip(self._units, self._mirrored, self._sizes, (ds, dz), strict=True):
            # The hyperbolic rotation that takes the point to the axis makes the step to the boundary plain.
            D = self._rows(move)
            along = _dots(mirrored, D)
            turned = D - (along + self._height(D)) / (1 + self._height(unit)) * unit
            if self.rotated:
                turned[:, 1] = (turned[:, 1] - turned[:, 0]) * math.sqrt(0.5)
            across = np.sqrt(_dots(turned[:, 1:], turned[:, 1:]))
            steepest = max(steepest, float(((across - along) / size).max()))
        return 1 / steepest if steepest else math.inf

    def row_scales(self, sums: Array, counts: Array) -> Array:
        groups = [0, 1, 2] if self.rotated else [0]
        sums, counts = (np.add.reduceat(self._rows(v), groups, axis=1) for v in (sums, counts))
        scales = balanced(sums, counts, 0.5) if self.rotated else log_ratios(sums, counts)
        return scales[:, np.minimum(np.arange(self.width), groups[-1])].ravel()


class Semidefinite(Cone):
    """One matrix, as its upper triangle with the entries off the diagonal times √2.

    H is dense, so the cone's rows leave the Newton system, which gets AᵀH⁻¹A instead.
    """

    stretches = True

    def __init__(self, order: int) -> None:
        self.degree, self.size = order, order * (order + 1) // 2
        self._upper = np.triu_indices(order)
        self._flat_upper = self._upper[0] * order + self._upper[1]
        self._weights = np.where(np.equal(*self._upper), 1.0, math.sqrt(2))

    @cached_property
    def _places(self) -> Array:
        places = np.empty((self.degree, self.degree), dtype=np.intp)
        places[self._upper] = places.T[self._upper] = np.arange(self.size)
        return places

    def packing(self) -> Matrix:
        """The sparse matrix that packs the symmetric part of a flattened square matrix."""
        places = self._places.ravel()
        return sp.csr_array((1 / self._weights[places], (places, np.arange(places.size))))

    def positions(self, places: Array) -> tuple[Array, Array, Array]:
        """i, j and c, for which a unit at each packed place stands for c·(eᵢeⱼᵀ + eⱼeᵢᵀ)."""
        return self._upper[0][places], self._upper[1][places], self._weights[places] / 2

    def _pack(self, matrices: Array) -> Array:
        return matrices.reshape(*matrices.shape[:-2], self.degree**2).take(self._flat_upper, axis=-1) * self._weights

    def _unpack(self, v: Array) -> Array:
        return (v / self._weights).take(self._places, axis=-1)

    def centre(self) -> Array:
        return self._pack(np.eye(self.degree))

    def rescale(self, s: Array, z: Array) -> None:
        s_factor, z_factor = np.linalg.cholesky(self._unpack(s)), np.linalg.cholesky(self._unpack(z))
        left, self._values, right = svd(z_factor.T @ s_factor)
        roots = np.sqrt(self._values)
        self._s, self._root, self._inverse = s, s_factor @ right.T / roots, (z_factor @ left / roots).T
        self._transposed, self._inverse = self._inverse.T, np.ascontiguousarray(self._inverse)
        self.metric = self._transposed @ self._inverse

    def pattern(self) -> tuple[Array, Array]:
        return NO_ENTRIES, NO_ENTRIES

    def entries(self) -> Array:
        return np.zeros(0)

    def multiply(self, dz: Array) -> Array:
        return self._pack(self._root @ (self._root.T @ self._unpack(dz) @ self._root) @ self._root.T)

    def whiten(self, rows: Array) -> Array:
        """W⁻ᵀ applied to each row, where H = WᵀW."""
        matrices = self._unpack(rows)
        halves = (matrices.reshape(-1, self.degree) @ self._transposed).reshape(matrices.shape)
        return self._pack(self._inverse @ halves)

    def divide(self, ds: Array) -> Array:
        """H⁻¹ ds. Packing halfway keeps the rounding symmetric, without which the second half would magnify it."""
        return self._pack(self._inverse.T @ self._unpack(self.whiten(ds)) @ self._inverse)

    def inverse_entries(self, rows: Array, columns: Array) -> Array:
        """A submatrix of H⁻¹, which is the symmetric Kronecker product of `metric` with itself."""
        (i, j), (k, m) = ((self._upper[0][at], self._upper[1][at]) for at in (rows, columns))
        left, right = self.metric[:, k] * (self._weights[columns] / 2), self.metric[:, m]
        entries = left[i] * right[j]
        entries += left[j] * right[i]
        entries *= self._weights[rows, None]
        return entries

    def _scaled(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        return self._inverse @ self._unpack(ds) @ self._inverse.T, self._root.T @ self._unpack(dz) @ self._root

    def offset(self, ds: Array, dz: Array, target: float) -> Array:
        product = np.matmul(*self._scaled(ds, dz)) - target * np.eye(self.degree)
        quotient = (product + product.T) / np.add.outer(self._values, self._values)
        return self._s + self._pack(self._root @ quotient @ self._root.T)

    def reach(self, ds: Array, dz: Array) -> float:
        roots = np.sqrt(self._values)
        lowest = eigenvalues(np.array(self._scaled(ds, dz)) / np.outer(roots, roots))[:, 0]
        return reach(np.ones(2), lowest)

    def row_scales(self, sums: Array, counts: Array) -> Array:
        halves = log_ratios(sums[self._places].sum(axis=1), counts[self._places].sum(axis=1)) / 2
        return halves[self._upper[0]] + halves[self._upper[1]]
