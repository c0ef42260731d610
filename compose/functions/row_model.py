"""What a worker computes from some rows of a loss Σᵢ weightᵢ·atom(uᵢ), where u = Σⱼ scaleⱼ ⊙ (matrixⱼ @ θⱼ).

Rows arrive as [matrix₀, scale₀, matrix₁, scale₁, ..., weights]. θ stacks the θⱼ, and has a column for each of u's. An
intercept is a matrix of ones, and so is the offset, whose scale holds the data and whose θⱼ is fixed at 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.atoms import ConvexAtom
from compose.operators import Operator, Select, add, along_axis, as_operator, chain, diagonal
from compose.operators.distributed import Totals
from compose.operators.matrices import column_squares, gram, is_array, magnitude, rescale, slabs, to_csr, to_dense

#: A Gram matrix stands for its rows only if, at a unit diagonal, its eigenvalues are within this ratio.
SAFE_CONDITION = 1e6


@dataclass(frozen=True)
class RowModel:
    """Without an atom the loss is Σ u. An atom takes each entry of u, or with `by_row` each row."""

    widths: tuple[int, ...]
    outputs: int
    atom: ConvexAtom | None
    by_row: bool = False
    #: Whether the last matrix is that of the offset.
    has_offset: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.widths), self.outputs

    @cached_property
    def _slices(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(self.widths, initial=0))]

    def argument(self, theta: Array, rows: list[Matrix]) -> Array:
        """u, as the rows that the atom takes."""
        u: Matrix = sum(scale * (matrix @ theta[part]) for matrix, scale, part in self._pieces(rows))
        return u if self.by_row else np.reshape(u, (-1, 1))

    def _pieces(self, rows: list[Matrix]) -> Iterator[tuple[Matrix, Array, slice]]:
        return zip(rows[::2], map(to_dense, rows[1::2]), self._slices, strict=False)

    def magnitude(self, theta: Array, rows: list[Matrix]) -> Array:
        """The size of what each entry of u adds up."""
        sizes: Any = sum(
            np.abs(scale) * np.column_stack([magnitude(matrix, column) for column in theta[part].T])
            for matrix, scale, part in self._pieces(rows)
        )
        return sizes

    def operator(self, rows: list[Matrix], inner: Operator) -> Operator:
        """x to the flat u, for rows in memory and the flat θ = inner x."""
        k, parts = self.outputs, []
        for matrix, scale, part in self._pieces(rows):
            own = chain(Select(range(k * part.start, k * part.stop), 1.0, inner.shape[0]), inner)
            scales = diagonal(np.broadcast_to(scale, (len(scale), k)).ravel())
            parts.append(chain(scales, chain(along_axis(as_operator(matrix), 1, k), own)))
        return add(parts)

    def _common(self, rows: list[Matrix]) -> Iterator[tuple[Matrix, Array, slice]]:
        """The pieces with one scale a row, whatever the output. That serves to judge how far a row stands out."""
        for matrix, scale, part in self._pieces(rows):
            yield matrix, np.take_along_axis(scale, np.abs(scale).argmax(axis=1, keepdims=True), 1).ravel(), part

    def common_design(self, rows: list[Matrix]) -> Matrix:
        return _side_by_side([rescale(matrix, scale) for matrix, scale, _ in self._common(rows)])

    def common_image(self, directions: Array, rows: list[Matrix]) -> Any:
        return sum(scale[:, None] * (matrix @ directions[part]) for matrix, scale, part in self._common(rows))

    def column_squares(self, weights: Array, rows: list[Matrix]) -> Array:
        return np.concatenate([column_squares(matrix, weights * scale**2) for matrix, scale, _ in self._common(rows)])

    def row_squares(self, weights: Array, rows: list[Matrix]) -> Any:
        return sum(scale**2 * column_squares(matrix.T, weights[part]) for matrix, scale, part in self._common(rows))

    def pulled_back(self, slopes: Array, rows: list[Matrix]) -> Array:
        slopes = slopes.reshape(-1, self.outputs)
        pieces = zip(rows[::2], rows[1::2], strict=False)
        return np.vstack([matrix.T @ (to_dense(scale) * slopes) for matrix, scale in pieces])

    def weights(self, rows: list[Matrix]) -> Array:
        """A column, with an entry for each row that the atom takes."""
        weights = to_dense(rows[-1])
        return weights if self.by_row else np.broadcast_to(weights, (len(weights), self.outputs)).reshape(-1, 1)

    def _design(self, output: int, rows: list[Matrix]) -> Matrix:
        """The matrix that takes a column of θ to that column of u."""
        pieces = zip(rows[::2], rows[1::2], strict=False)
        return _side_by_side([rescale(matrix, _column(scale, output)) for matrix, scale in pieces])

    def value(self, theta: Array, rows: list[Matrix]) -> Totals:
        u, weights = self.argument(theta, rows), self.weights(rows)
        return (_total(weights, u if self.atom is None else self.atom.values(u)),)

    def linear_part(self, rows: list[Matrix]) -> Totals:
        return (self.pulled_back(self.weights(rows), rows),)

    def evaluate(self, thetas: list[Array], rows: list[Matrix]) -> Totals:
        """At each point: the loss, its gradient, and the weighted sum of the atom's squared slopes."""
        assert self.atom is not None
        weights, found = self.weights(rows), []
        for theta in thetas:
            values, slopes = self.atom.values_and_gradient(self.argument(theta, rows))
            duals = weighted(weights, slopes)
            found += [_total(weights, values), self.pulled_back(duals, rows), _total(duals, slopes)]
        return tuple(found)

    def dual(self, theta: Array, move: Array | None, factor: float, rows: list[Matrix]) -> Totals:
        """factor · the slopes, carried linearly along `move`: their image, and their conjugates, which bound its."""
        assert self.atom is not None
        u, weights = self.argument(theta, rows), self.weights(rows)
        slopes = self.atom.gradient(u) if factor else np.zeros(u.shape)
        if move is not None:
            slopes = slopes + self.atom.curvature(u) * self.argument(move, rows)
            slopes = slopes if (inside := self.atom.nearest_dual(slopes)) is None else inside
        slopes = factor * slopes
        return self.pulled_back(weighted(weights, slopes), rows), _total(weights, self.atom.conjugates(slopes))

    def moments(self, theta: Array | None, pivot: int, rows: list[Matrix]) -> Totals:
        """The Hessian's diagonal and its row `pivot`, for each output. With no point, the atom's curvature is 1."""
        weights = self.weights(rows)
        if theta is not None and self.atom is not None:
            weights = weighted(weights, self.atom.curvature(self.argument(theta, rows)))
        weights = weights.reshape(rows[0].shape[0], -1)
        unit = np.zeros(self.shape)
        unit[pivot] = 1.0
        along = self.argument(unit, rows).reshape(-1, self.outputs)
        squares = [
            [column_squares(matrix, _column(weights, at) * _column(scale, at) ** 2) for at in range(self.outputs)]
            for matrix, scale in zip(rows[::2], rows[1::2], strict=False)
        ]
        return np.hstack(squares).T, self.pulled_back(weights * along, rows)

    def gram_product(self, theta: Array, rows: list[Matrix]) -> Totals:
        return (self.pulled_back(self.weights(rows) * self.argument(theta, rows), rows),)

    def hessian(self, theta: Array, rows: list[Matrix]) -> Totals:
        assert self.atom is not None
        k, u, weights = self.outputs, self.argument(theta, rows), self.weights(rows)
        inner = self.atom.hessian(u, weights) if self.by_row else weighted(weights, self.atom.curvature(u)).ravel()
        designs, hessian = [self._design(at, rows) for at in range(k)], np.zeros(2 * self.shape)
        for a, design in enumerate(designs):
            hessian[:, a, :, a] = to_dense(gram(design, (inner if inner.ndim == 1 else inner.diagonal())[a::k]))
            for b in range(a if inner.ndim == 2 else 0):
                cross = to_dense(designs[b].T @ rescale(design, inner.diagonal(a - b)[b::k]))
                hessian[:, b, :, a], hessian[:, a, :, b] = cross, cross.T
        return (hessian.reshape(theta.size, theta.size),)

    def triangle(self, rows: list[Matrix]) -> Totals:
        """R with ‖Rθ‖² = Σ weightᵢ·uᵢ²: from the Gram matrix where that loses few digits, else by QR."""
        design = rescale(self._design(0, rows), np.sqrt(_column(rows[-1], 0)))
        products = to_dense(gram(design, None))
        used = np.flatnonzero(products.diagonal())
        lengths = np.sqrt(products.diagonal()[used])
        unit = products[np.ix_(used, used)] / lengths / lengths[:, None]
        values = np.linalg.eigvalsh(unit)
        factor = np.zeros((used.size, len(products)))
        if not used.size or SAFE_CONDITION * values[0] > values[-1]:
            factor[:, used] = np.linalg.cholesky(unit).T * lengths
            return (factor,)
        for part in slabs(design.shape[0], 1, max(4 * len(products), 4096)):
            (factor,) = joined_triangles((factor,), (to_dense(design[part]),))
        return (factor,)


def joined_triangles(first: Totals, second: Totals) -> Totals:
    return (np.linalg.qr(np.vstack([first[0], second[0]]), mode="r"),)


def _side_by_side(parts: list[Matrix]) -> Matrix:
    return np.hstack(parts) if all(map(is_array, parts)) else to_csr(sp.hstack(list(map(to_csr, parts))))


def _column(array: Matrix, at: int) -> Array:
    return to_dense(array)[:, min(at, array.shape[1] - 1)]


def weighted(weights: Array, values: Array) -> Array:
    """A row of weight zero counts for nothing, even where its value has overflowed."""
    return weights * values if weights.all() else np.where(weights == 0, 0.0, weights * values)


def _total(weights: Array, values: Array) -> float:
    return float(weighted(weights.ravel(), values.ravel()).sum())
