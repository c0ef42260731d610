"""Cholesky factorisation of a band, which a few dense columns may border."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from compose import budget
from compose.arrays import Array, Matrix, Weights
from compose.kernels.banded import factor_band, solve_band
from compose.operators.base import CALL_COST
from compose.operators.matrices import gram
from compose.operators.solves.base import Equations, Method, Solve
from compose.operators.solves.factorisations import LIGHT, STEADY, cholesky_cost, dense_cholesky, guarded
from compose.operators.solves.rows import Pairs, stacked_rows, stacked_weights

#: Bands at least this long and at most this wide go to the compiled loops.
COMPILED_LENGTH, COMPILED_WIDTH = 20_000, 8
#: The longest rows, on average, that are worth a search for a band.
LONGEST_ROWS = 256
#: A long band that is wider than this comes from a mesh, and is nearly empty.
WIDEST = 400


def band_factor(band: Array, main: Array) -> tuple[Solve, Callable[[], Array]] | None:
    """A solve with the band whose diagonal is replaced by `main`, and a way to get its pivots."""
    size, width = band.shape
    budget.check()
    if size >= COMPILED_LENGTH and width <= COMPILED_WIDTH:
        factor, diagonals = np.empty((size + width, width)), (0,) * width

        def solve(rhs: Array) -> Array:
            x = np.empty(len(factor))
            solve_band(factor, np.ascontiguousarray(rhs), x, diagonals)
            return x[:size]

        return (solve, lambda: 1 / factor[:size, 0]) if factor_band(band, main, factor, diagonals) else None
    from scipy.linalg.lapack import dpbtrf, dpbtrs, dpttrf, dpttrs

    if width == 2:
        pivots, below, failed = dpttrf(main, band[:-1, 1])
        return None if failed else (lambda rhs: dpttrs(pivots, below, rhs)[0], lambda: pivots)
    work = band.copy()
    work[:, 0] = main
    lower, failed = dpbtrf(work.T, lower=1, overwrite_ab=1)
    return None if failed else (lambda rhs: dpbtrs(lower, rhs, lower=1)[0], lambda: lower[0] ** 2)


def _width(rows: Matrix) -> int:
    """The number of diagonals in a triangle of the Gram matrix."""
    used = np.flatnonzero(np.diff(rows.indptr))
    return 1 + int((rows.indices[rows.indptr[used + 1] - 1] - rows.indices[rows.indptr[used]]).max(initial=0))


def _least_width(equations: Equations) -> int:
    """How far the Gram matrix's middle column reaches, short of a border: found without writing any matrix out."""
    size = equations.columns
    unit = np.eye(1, size, size // 2)[0]
    column = np.abs(equations.multiply([1.0] * len(equations.operators), np.zeros(size), unit))
    reached = LONGEST_ROWS + np.flatnonzero(column[LONGEST_ROWS:-LONGEST_ROWS] > 1e-12 * column.max())
    return int(np.abs(reached - size // 2).max()) if len(reached) > 2 else 0


class Banded(Method):
    def __init__(self, equations: Equations, rows: Matrix, is_border: Array) -> None:
        super().__init__(equations)
        self._all_rows, self._border, self._inside = rows, np.flatnonzero(is_border), np.flatnonzero(~is_border)
        self._rows = rows[:, self._inside] if is_border.any() else rows
        self._width = width = _width(self._rows)
        size, border = len(self._inside), len(self._border)
        self.kind = "banded Cholesky with a dense border" if border else "banded Cholesky"
        # A narrow band has no fill for an ordering to save.
        self.ends_search = width <= COMPILED_WIDTH and not border
        pairs = float(np.square(np.diff(self._rows.indptr), dtype=float).sum() + self._rows.nnz) / 2
        self.memory = 60 * pairs + 8.0 * (3 * size * (width + border) + rows.shape[0] * border)
        self.setup_cost = 100 * CALL_COST + 100 * pairs
        self.solve_cost = 2 * CALL_COST + size * (30 + 2.0 * width)
        self.factor_cost = 20 * CALL_COST + 5 * pairs + size * (80 + width * (15 + width / 6))
        if border:
            self.factor_cost += border * (self.solve_cost + 3 * self._rows.nnz) + cholesky_cost(border)
            self.factor_cost += (rows.shape[0] + size) * border * (8 + border / 10)
            self.solve_cost += 10 * CALL_COST + 2.0 * size * (border + 8)

    @classmethod
    def propose(cls, equations: Equations, to_beat: float) -> Method | None:
        entries = equations.entries
        if 400 * CALL_COST + 100 * entries >= to_beat or not budget.fits(80 * entries):
            return None
        if equations.row_products > min(LONGEST_ROWS, equations.columns / 3) * entries:
            return None
        if entries > 2e5:
            width = _least_width(equations)
            if equations.columns * width**2 / 6 * equations.factorisations >= to_beat or width > WIDEST:
                return None
        rows = stacked_rows(equations.coupling)
        options = [cls(equations, rows, np.zeros(equations.columns, dtype=bool))]
        if options[0]._width > COMPILED_WIDTH:
            counts = np.bincount(rows.indices, minlength=equations.columns)
            is_border = counts > max(16, 8 * np.median(counts))
            if 0 < is_border.sum() <= LONGEST_ROWS:
                options.append(cls(equations, rows, is_border))
        # A wide band over half of the columns is a full matrix, which dense products form more quickly.
        able = (
            each for each in options if budget.fits(each.memory) and each._width <= max(WIDEST, equations.columns / 2)
        )
        return min(able, key=lambda each: each.total_cost, default=None)

    @cached_property
    def _assembler(self) -> Matrix:
        pairs = Pairs(self._rows)
        return pairs.assembler(pairs.left * (self._width - 1) + pairs.right, len(self._inside) * self._width)

    @cached_property
    def _border_columns(self) -> Array:
        return self._all_rows[:, self._border].toarray()

    def factor(self, weights: Sequence[Weights], shift: Weights) -> Solve:
        row_weights = stacked_weights(self.equations.coupling, weights)
        band = (self._assembler @ row_weights).reshape(-1, self._width)
        diagonal = self.equations.diagonal_part(weights, shift)
        guard = STEADY if self.equations.uniform else LIGHT

        def factor_inside(main: Array) -> tuple[Solve, Array] | None:
            found = band_factor(band, main)
            return found and (found[0], found[1]())

        if len(self._border) == 0:
            diagonal += band[:, 0]
            return guarded(lambda ridge: factor_inside(diagonal + ridge), diagonal, guard)
        corner = gram(self._border_columns, row_weights)
        cross = self._rows.T @ (row_weights[:, None] * self._border_columns)
        diagonal[self._inside] += band[:, 0]
        diagonal[self._border] += corner.diagonal()

        def attempt(ridge: Array) -> tuple[Solve, Array] | None:
            main = diagonal + ridge
            np.fill_diagonal(corner, main[self._border])
            inside = factor_inside(main[self._inside])
            return inside and self._with_border(*inside, cross, corner)

        return guarded(attempt, diagonal, guard)

    def _with_border(self, inner: Solve, pivots: Array, cross: Array, corner: Array) -> tuple[Solve, Array] | None:
        """Eliminate the band, and factorise what that leaves of the border."""
        reduced = np.array([inner(column) for column in cross.T])
        if (last := dense_cholesky(corner - reduced @ cross)) is None:
            return None

        def joined(inside: Array, border: Array) -> Array:
            x = np.empty(self.equations.columns)
            x[self._inside], x[self._border] = inside, border
            return x

        def solve(rhs: Array) -> Array:
            inside = rhs[self._inside]
            border = last[0](rhs[self._border] - reduced @ inside)
            return joined(inner(inside) - border @ reduced, border)

        return solve, joined(pivots, last[1])
