"""Ways to solve [P + δx, Mᵀ; M, -(D + δy)] (dx, dy) = (right_x, right_y), where the diagonal D changes each step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.backends.interior_point.augmented import Augmented, Solve
from compose.backends.interior_point.bands import Band, band_cholesky, band_solver, bandwidth
from compose.backends.interior_point.piecewise import Saddle, span
from compose.backends.interior_point.rows import MixedMatrix
from compose.operators.matrices import SLAB, gram, rescale, slabs, to_dense
from compose.operators.solves.factorisations import dense_cholesky, dense_lu
from compose.operators.solves.rows import Pairs

PairSolve = Callable[[Array, Array], tuple[Array, Array]]

#: The regularisation, in units in which x and y are of order 1, without pivoting and with it.
STATIC, SLIGHT = 3e-8, 1e-13
#: What a diagonal is raised by, relatively, so that rounding leaves a Gram matrix definite.
MARGIN = 1e-15
#: The regularisation is raised by these factors in turn until a factorisation succeeds.
BOOSTS = (1.0, 1e2, 1e4)
#: A row whose weight exceeds this would drown the others in a Gram matrix.
HEAVY = 1e3
#: Up to this many entries in a typical column, the products of their pairs are worth keeping.
MOST_PAIRS = 8
#: Single precision pays with this many rows for each column.
TALL = 4
#: Smaller factors, and entries below its square, count as zero: their products would be subnormal, and slow.
LEAST_SINGLE = 1e-6
#: The softness that stands for infinity.
SOFTEST = 1e40


class Reduction(ABC):
    """`factor` takes the size of x over that of y, and a boost to the regularisation; it may raise LinAlgError."""

    description: ClassVar[str]
    #: How many further solves are cheap beside a factorisation.
    spare_solves = 1
    #: Whether it gives way to the next reduction as soon as a solve needs refining.
    is_rough = False

    def __init__(self, saddle: Saddle) -> None:
        self.saddle, self.matrix = saddle, saddle.matrix

    @abstractmethod
    def factor(self, D: Array, balance: float, boost: float) -> PairSolve: ...

    def is_affordable(self, most_work: float) -> bool:
        """Whether to fall back on it, if pivoting in a sparse factorisation may take this much work."""
        return True

    def image(self, dx: Array, dy: Array, right_y: Array) -> Array:
        """M dx, for the last factorisation's answer to a system with this `right_y`."""
        return self.matrix.apply(dx)


def _cholesky(matrix: Array) -> Solve:
    if (found := dense_cholesky(matrix)) is None:
        raise np.linalg.LinAlgError("The normal equations are not positive definite.")
    return found[0]


def _raise_diagonal(diagonal: Array, shift: Array | float, boost: float) -> None:
    diagonal *= 1 + MARGIN * boost
    diagonal += shift


def _curved(diagonal: Array, shift: float) -> Array:
    """P's diagonal, regularised only where it is zero: a weak penalty may be far below the shift."""
    return np.where(diagonal > 0, diagonal, shift)


def _through_x(matrix: MixedMatrix, weights: Array, solve: Solve) -> PairSolve:
    def solve_pair(right_x: Array, right_y: Array) -> tuple[Array, Array]:
        dx = solve(right_x + matrix.adjoint(weights * right_y))
        return dx, weights * (matrix.apply(dx) - right_y)

    return solve_pair


class Whole(Reduction):
    description = "a sparse LDLᵀ factorisation of the saddle-point system"
    pivots, regularisation = False, STATIC
    #: Scaling the blocks apart by this steers the pivots from P to M.
    tilt = 1.0

    @cached_property
    def _system(self) -> tuple[Augmented, Array]:
        count, size = self.matrix.shape
        coupling = self.matrix.as_sparse()
        rows, columns = coupling.indices, size + np.repeat(np.arange(count), np.diff(coupling.indptr))
        values = coupling.data
        if self.saddle.hessian is not None:
            hessian = sp.coo_array(self.saddle.hessian)
            upper = hessian.row <= hessian.col
            rows, columns = np.append(rows, hessian.row[upper]), np.append(columns, hessian.col[upper])
            values = np.append(values, self.tilt * hessian.data[upper])
        return Augmented(size + count, rows, columns), values

    def _shifts(self, D: Array, balance: float, boost: float) -> tuple[Array | float, Array | float]:
        shift = boost * (SLIGHT if self._system[0].always_pivots else self.regularisation)
        return shift / balance, shift * balance

    def factor(self, D: Array, balance: float, boost: float) -> PairSolve:
        (system, values), (shift_x, shift_y) = self._system, self._shifts(D, balance, boost)
        size, tilt = self.matrix.shape[1], self.tilt
        diagonal = np.concatenate([(self.saddle.diagonal + shift_x) * tilt, (D + shift_y) / -tilt])
        solve = system.factor(values, diagonal, self.pivots)

        def solve_pair(right_x: Array, right_y: Array) -> tuple[Array, Array]:
            both = solve(np.concatenate([tilt * right_x, right_y]))
            return both[:size], both[size:] / tilt

        return solve_pair


class Pivoted(Whole):
    description = "an LU factorisation of the saddle-point system"
    pivots, regularisation = True, SLIGHT

    def is_affordable(self, most_work: float) -> bool:
        return self._system[0].affords_pivoting(most_work)


class PivotedBand(Pivoted):
    """For high differences, whose Gram matrix is singular to working precision although they have full rank."""

    tilt = 2.0**-24

    def _shifts(self, D: Array, balance: float, boost: float) -> tuple[Array | float, Array | float]:
        return (0.0, 0.0) if boost == 1 else super()._shifts(D, balance, boost)


class Normal(Reduction):
    description = "a dense Cholesky factorisation of the normal equations"
    spare_solves = 3

    @cached_property
    def _steady(self) -> tuple[int, Array]:
        """How many of the first rows are plain squares, and their share of the matrix, with P's."""
        saddle, dense = self.saddle, self.matrix.dense
        plain = ((saddle.low == -np.inf) & (saddle.high == np.inf) & (saddle.softness > 0))[: len(dense)]
        count = len(dense) if plain.all() else int(plain.argmin())
        fixed = gram(dense[:count], 1 / saddle.softness[:count]) + np.diag(saddle.diagonal)
        return count, fixed if saddle.hessian is None else fixed + to_dense(saddle.hessian)

    def _varying_gram(self, weights: Array) -> Array:
        rows, live = self.matrix.dense[self._steady[0] :], weights > 1 / SOFTEST
        return gram(rows, weights) if 2 * np.count_nonzero(live) > live.size else gram(rows[live], weights[live])

    def _gram(self, weights: Array, shift: float, boost: float) -> Array:
        (count, fixed), dense, sparse = self._steady, self.matrix.dense, self.matrix.sparse
        normal = fixed + self._varying_gram(weights[count : len(dense)]) if count < len(dense) else fixed.copy()
        diagonal, lengths = np.einsum("ii->i", normal), self.matrix.lengths[len(dense) :]
        if lengths.max(initial=0) > 1:
            normal += gram(sparse, weights[len(dense) :]).toarray()
        else:
            diagonal += np.bincount(sparse.indices, sparse.data**2 * weights[len(dense) :][lengths > 0], len(normal))
        _raise_diagonal(diagonal, shift, boost)
        return normal

    def _weights(self, D: Array, shift: float) -> Array:
        count = self._steady[0]
        return 1 / np.concatenate([self.saddle.softness[:count], D[count:] + shift])

    def factor(self, D: Array, balance: float, boost: float) -> PairSolve:
        self._last = weights = self._weights(D, boost * STATIC * balance)
        return _through_x(self.matrix, weights, _cholesky(self._gram(weights, boost * SLIGHT / balance, boost)))

    def image(self, dx: Array, dy: Array, right_y: Array) -> Array:
        """dy was computed from it."""
        return right_y + dy / self._last


class SingleNormal(Normal):
    """For many dense rows. All but the heaviest enter in single precision, which takes half the time."""

    is_rough = True

    @cached_property
    def _single(self) -> Array:
        single = self.matrix.dense[self._steady[0] :].astype(np.float32)
        single[np.abs(single) < LEAST_SINGLE**2] = 0.0
        return single

    def _varying_gram(self, weights: Array) -> Array:
        size = self.matrix.shape[1]
        if np.count_nonzero(weights > 1 / SOFTEST) < TALL * size:
            return super()._varying_gram(weights)
        order = np.argpartition(weights, -size - 1)
        heavy, unit = order[-size:], weights[order[-size - 1]]
        roots = np.sqrt(np.minimum(weights / unit, 1.0)).astype(np.float32)
        roots[heavy] = roots[roots < LEAST_SINGLE] = 0.0
        light = np.zeros((size, size))
        for part in slabs(weights.size, size, max(4 * SLAB, 2 * size**2)):
            slab = roots[part, None] * self._single[part]
            light += slab.T @ slab
        return unit * light + gram(self.matrix.dense[self._steady[0] + heavy], weights[heavy])

    def factor(self, D: Array, balance: float, boost: float) -> PairSolve:
        if boost > 1:
            raise np.linalg.LinAlgError("Double precision does better than regularisation.")
        return super().factor(D, balance, boost)


class Bordered(Normal):
    """The heaviest rows, equations among them, are not eliminated, so they cannot drown the others."""

    description = "a dense LU factorisation of the normal equations, bordered by the active rows"
    image = Reduction.image

    def factor(self, D: Array, balance: float, boost: float) -> PairSolve:
        (count, size), split, shift = self.matrix.shape, len(self.matrix.dense), boost * SLIGHT
        weights = self._weights(D, shift * balance)
        heavy = (weights * balance > HEAVY) & (self.matrix.lengths > 1) & (np.arange(count) >= self._steady[0])
        kept = np.flatnonzero(heavy)
        kept = np.sort(kept[np.argsort(D[kept])[: 2 * size + 100]])
        border = np.vstack(
            [self.matrix.dense[kept[kept < split]], self.matrix.sparse[kept[kept >= split] - split].toarray()]
        )
        corner = np.diag(-1 / weights[kept])
        weights[kept] = 0.0
        whole = np.block([[self._gram(weights, shift / balance, boost), border.T], [border, corner]])
        solve = dense_lu(whole.T)

        def solve_pair(right_x: Array, right_y: Array) -> tuple[Array, Array]:
            right = np.concatenate([right_x + self.matrix.adjoint(weights * right_y), right_y[kept]])
            both = solve(right)
            dy = weights * (self.matrix.apply(both[:size]) - right_y)
            dy[kept] = both[size:]
            return both[:size], dy

        return solve_pair


class Woodbury(Reduction):
    """A few dense rows beside a diagonal P and banded sparse rows."""

    description = "Woodbury's identity around a banded Cholesky factorisation"

    @cached_property
    def _band(self) -> Band:
        return Band(self.matrix.sparse, bandwidth(self.matrix.sparse))

    def factor(self, D: Array, balance: float, boost: float) -> PairSolve:
        from scipy.linalg.lapack import dtbtrs

        split, below = len(self.matrix.dense), MixedMatrix(self.matrix.dense[:0], self.matrix.sparse)
        weights = 1 / (D[split:] + 10 * boost * STATIC * balance)
        band = self._band.gram(weights)
        _raise_diagonal(band[:, 0], _curved(self.saddle.diagonal, boost * STATIC / balance), boost)
        factor = band_cholesky(band)

        def divide(right: Array, transposed: str = "N") -> Array:
            return (right.T / factor[0]).T if len(factor) == 1 else dtbtrs(factor, right, "L", transposed)[0]

        whitened = divide(self.matrix.dense.T)
        small = whitened.T @ whitened
        _raise_diagonal(np.einsum("ii->i", small), D[:split] + boost * SLIGHT * balance, boost)
        solve_small = _cholesky(small)

        def solve_pair(right_x: Array, right_y: Array) -> tuple[Array, Array]:
            whitened_right = divide(right_x + below.adjoint(weights * right_y[split:]))
            top = solve_small(whitened_right @ whitened - right_y[:split])
            dx = divide(whitened_right - whitened @ top, "T")
            return dx, np.concatenate([top, weights * (below.apply(dx) - right_y[split:])])

        return solve_pair


class DualNormal(Reduction):
    """The normal equations in y, for a diagonal P. A tiny D does them no harm, where it ruins those in x."""

    description = "a dense Cholesky factorisation of the normal equations in the multipliers"
    spare_solves = 0

    def __init__(self, saddle: Saddle) -> None:
        super().__init__(saddle)
        sparse, long = self.matrix.sparse, self.matrix.lengths > 1
        self._short, self._long = np.flatnonzero(~long), self._ordered(np.flatnonzero(long))
        self._in_place = long.all() and isinstance(span(self._long), slice)
        self._singles = sparse[self._short]
        self._rows = self.matrix if self._in_place else MixedMatrix(self.matrix.dense, sparse[self._long])
        self._columns = sp.csr_array(self._rows.sparse.T)
        # Each short row has at most one entry, so its products are a gather and a scatter.
        self._picks, self._entries = np.zeros(self._short.size, np.intp), np.zeros(self._short.size)
        filled = self.matrix.lengths[self._short] > 0
        self._picks[filled], self._entries[filled] = self._singles.indices, self._singles.data
        self._spans = span(self._short), span(self._picks)

    def _ordered(self, long: Array) -> Array:
        """First come `_apart` rows that share no column, as those of one margin of a table. Their block is diagonal."""
        sparse, taken = self.matrix.sparse, np.zeros(self.matrix.shape[1], dtype=bool)
        is_apart = np.zeros(self.matrix.shape[0], dtype=bool)
        for row in long[np.argsort(self.matrix.lengths[long], kind="stable")]:
            if not taken[columns := sparse.indices[sparse.indptr[row] : sparse.indptr[row + 1]]].any():
                taken[columns] = is_apart[row] = True
        self._apart = int(is_apart.sum())
        return long[np.argsort(~is_apart[long], kind="stable")]

    @property
    def is_definite(self) -> bool:
        """Whether every coordinate has curvature, its own or a barrier's."""
        curved = self.saddle.diagonal > 0
        curved[self._singles.indices] = True
        return bool(curved.all())

    @cached_property
    def _own_inverse(self) -> Array:
        return 1 / self.saddle.diagonal

    @cached_property
    def _assembler(self) -> Matrix | None:
        """From the weights to the Gram matrix's last columns down to the diagonal, unless that map would be large."""
        size, apart, lengths = self._long.size, self._apart, np.diff(self._columns.indptr).astype(float)
        if lengths @ lengths > MOST_PAIRS * self._columns.nnz:
            return None
        pairs = Pairs(self._columns.sorted_indices())
        places = np.where(pairs.right < apart, pairs.left, pairs.left * (size - apart) + pairs.right)
        return pairs.assembler(places, apart + size * (size - apart))

    def _gram(self, inverse: Array) -> tuple[Array, Array]:
        """The diagonal block of the long rows' Gram matrix under these weights, and the columns after it."""
        size, apart = self._long.size, self._apart
        if self._assembler is None:
            normal = self._rows.sparse @ rescale(self._columns, inverse)
            return normal.diagonal()[:apart], normal.toarray()[:, apart:]
        entries = self._assembler @ inverse
        return entries[:apart], entries[apart:].reshape(size, size - apart)

    def _solver(self, inverse: Array, D: Array, boost: float) -> Solve:
        """For that matrix plus D."""
        (pivots, columns), apart = self._gram(inverse), self._apart
        cross, corner = columns[:apart], columns[apart:]
        # Equations may depend on each other, as the margins of a table do.
        _raise_diagonal(pivots, D[:apart], 100 * boost)
        _raise_diagonal(np.einsum("ii->i", corner), D[apart:], 100 * boost)
        roots = 1 / np.sqrt(pivots)
        cross *= roots[:, None]
        solve_last = _cholesky(corner - cross.T @ cross) if corner.size else np.copy

        def solve(right: Array) -> Array:
            first = roots * right[:apart]
            last = solve_last(right[apart:] - first @ cross)
            return np.append(roots * (first - cross @ last), last)

        return solve

    def factor(self, D: Array, balance: float, boost: float) -> PairSolve:
        (short, picks), long, rows = self._spans, self._long, self._rows
        entries, size = self._entries, self.matrix.shape[1]

        def scattered(values: Array) -> Array:
            is_whole = isinstance(picks, slice) and values.size == size
            return values if is_whole else np.bincount(self._picks, values, size)

        if entries.size:
            weights = 1 / (D[short] + boost * SLIGHT * balance)
            weighted = weights * entries
            inverse = 1 / (_curved(self.saddle.diagonal, boost * STATIC / balance) + scattered(weighted * entries))
        else:
            inverse = self._own_inverse
        solve = self._solver(inverse, D if self._in_place else D[long], boost)

        def solve_long(right_x: Array, right_y: Array) -> tuple[Array, Array]:
            reduced = rows.apply(inverse * right_x)
            reduced -= right_y
            dy = solve(reduced)
            dx = rows.adjoint(dy)
            np.subtract(right_x, dx, out=dx)
            dx *= inverse
            return dx, dy

        def solve_pair(right_x: Array, right_y: Array) -> tuple[Array, Array]:
            dy, given = np.empty(D.size), right_y[short]
            dx, dy[long] = solve_long(right_x + scattered(weighted * given) if entries.size else right_x, right_y[long])
            if entries.size:
                dy[short] = weights * (entries * dx[picks] - given)
            return dx, dy

        return solve_long if self._in_place else solve_pair


class DualBand(DualNormal):
    description = "a banded Cholesky factorisation of the normal equations in the multipliers"

    def _ordered(self, long: Array) -> Array:
        sparse = self.matrix.sparse
        return long[np.argsort(sparse.indices[sparse.indptr[long]], kind="stable")]

    @cached_property
    def width(self) -> int:
        return bandwidth(self._columns)

    @cached_property
    def _band(self) -> Band:
        return Band(self._columns, self.width)

    @cached_property
    def _constant(self) -> Array:
        return Band(self._columns, self.width).only_gram(self._own_inverse)

    def _solver(self, inverse: Array, D: Array, boost: float) -> Solve:
        band = self._band.gram(inverse) if self._short.size else self._constant
        return band_solver(band, band[:, 0] + D if boost == 1 else band[:, 0] * (1 + MARGIN * (boost - 1)) + D)
