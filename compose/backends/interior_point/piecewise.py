"""A piecewise linear-quadratic programme as a saddle point, and the translation of a form into one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, dot
from compose.backends.interior_point.pieces import Piece, is_piecewise, pieces
from compose.backends.interior_point.rows import (
    MixedMatrix,
    equilibrate,
    power_of_two,
    size_of_solution,
    tightness,
    typical,
)
from compose.backends.interior_point.smooth import Curve
from compose.canonical.form import Form, Point, Term
from compose.functions import Function
from compose.operators import Operator
from compose.operators.matrices import is_array, product, rescale, to_csr, to_dense, total

#: Rows with one entry in this many, or more, are stored as an array.
DENSE_SHARE = 6


def span(index: Array) -> Array | slice:
    """Indices, as a slice if they can be one."""
    return slice(index[0], index[-1] + 1) if index.size and (np.diff(index) == 1).all() else index


@dataclass(frozen=True)
class Saddle:
    """min over x, max over low ≤ y ≤ high of <cost, x> + xᵀPx/2 + <y, matrix x + offset> - Σ softness·y²/2.

    P is `hessian` plus `diagonal`. Each finite end of an interval has a slack, its distance from y, and a
    multiplier; vectors of those hold the low ends first.
    """

    matrix: MixedMatrix
    offset: Array
    low: Array
    high: Array
    softness: Array
    cost: Array
    diagonal: Array
    hessian: Matrix | None = None
    #: What multiplying out squares has left over. Errors are relative to the objective with it.
    constant: float = 0.0
    #: Rows whose y is the gradient of a smooth function.
    curves: tuple[tuple[slice, Curve], ...] = ()

    @cached_property
    def lower(self) -> Array | slice:
        return span(np.flatnonzero(self.low > -np.inf))

    @cached_property
    def upper(self) -> Array | slice:
        return span(np.flatnonzero(self.high < np.inf))

    @cached_property
    def low_ends(self) -> int:
        return int(np.count_nonzero(self.low > -np.inf))

    @cached_property
    def is_linear(self) -> bool:
        return self.hessian is None and not (self.curves or self.diagonal.any() or self.softness.any())

    @cached_property
    def tightness(self) -> Array:
        return tightness(self.offset)

    def bend(self, x: Array) -> Array:
        return self.diagonal * x if self.hessian is None else self.diagonal * x + self.hessian @ x

    def coupled(self, x: Array, y: Array) -> Array:
        """The gradient in x, but for the cost and P's `diagonal`."""
        return self.matrix.adjoint(y) if self.hessian is None else self.matrix.adjoint(y) + self.hessian @ x

    def slacks(self, y: Array) -> Array:
        return np.concatenate([(y - self.low)[self.lower], (self.high - y)[self.upper]])

    def at_ends(self, moves: Array) -> Array:
        """How the slacks change when y does."""
        below, above = moves[self.lower], moves[self.upper]
        both = np.empty(below.size + above.size)
        both[: below.size] = below
        np.negative(above, out=both[below.size :])
        return both

    def add_ends(self, total: Array, values: Array, sign: float = -1.0) -> Array:
        """Add the transpose of `at_ends` to `total`, in place; with sign 1, add up the values at both ends."""
        total[self.lower] += values[: self.low_ends]
        if sign < 0:
            total[self.upper] -= values[self.low_ends :]
        else:
            total[self.upper] += values[self.low_ends :]
        return total


def is_kept_dense(operator: Operator) -> bool:
    """A sparse Gram matrix takes about a hundred times as long for each product as a dense one."""
    rows, columns = operator.shape
    return operator.is_dense or (operator.entries > rows and rows * columns <= DENSE_SHARE * operator.entries)


def has_pieces(function: Function) -> bool:
    return function.quadratic or is_piecewise(function)


@dataclass(frozen=True)
class _Block:
    """A piece, composed with its term's map."""

    term: int
    piece: Piece
    matrix: Matrix
    offset: Array

    @property
    def rank(self) -> tuple[bool, bool]:
        """Dense rows come first, and among them those whose weights never change."""
        return not is_array(self.matrix), not _is_steady(self.piece)


def _is_steady(piece: Piece) -> bool:
    return piece.smooth is None and bool(np.all(piece.low == -np.inf) and np.all(piece.high == np.inf))


class Piecewise:
    """A form as a `Saddle` whose data, if `scaled`, are of order 1."""

    def __init__(self, form: Form, scaled: bool = True) -> None:
        self.form = form
        self._cost, self._diagonal, self._constant = form.linear.copy(), np.zeros(form.size), 0.0
        self._hessians: list[Matrix] = []
        #: For each quadratic term that went into P, its Hessian.
        self._folded: dict[int, Matrix] = {}
        blocks = [block for index, term in enumerate(form.terms) for block in self._translate(index, term)]
        self._blocks = sorted(blocks, key=lambda block: block.rank)
        edges = np.cumsum([0] + [block.offset.size for block in self._blocks])
        self._slices = [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]
        raw = self._stacked()
        self.row_scales, self._columns = np.ones(raw.offset.size), np.ones(form.size)
        #: The form's objective over the saddle's.
        self.value_scale = 1.0
        self.saddle = self._scaled(raw) if scaled else raw

    def _translate(self, index: int, term: Term) -> list[_Block]:
        function = term.function
        if function.quadratic:
            hessian = function.hessian(np.zeros(function.size))
            if hessian.ndim == 2 or term.operator.selection() is not None:
                self._fold(term, hessian)
                self._folded[index] = hessian
                return []
            chosen = None if hessian.all() else np.flatnonzero(hessian)
            found = [Piece(softness=1 / hessian[hessian > 0], chosen=chosen)]
        else:
            found = [self._without_lines(piece, term) for piece in pieces(function)]
        blocks, whole = [], term.operator.matrix()
        if is_kept_dense(term.operator):
            whole = to_dense(whole)
        for piece in found:
            matrix, offset = whole, term.shift
            if piece.inner is not None:
                matrix, offset = product(piece.inner, matrix), piece.inner @ offset
            if piece.chosen is not None:
                matrix, offset = matrix[piece.chosen], offset[piece.chosen]
            blocks.append(_Block(index, piece, matrix, offset + piece.offset))
        return blocks

    @staticmethod
    def _without_lines(piece: Piece, term: Term) -> Piece:
        """The piece without its rows of weight zero."""
        idle = np.equal(piece.low, piece.high)
        if not idle.any():
            return piece
        size = term.function.size if piece.inner is None else piece.inner.shape[0]
        kept = np.flatnonzero(~np.broadcast_to(idle, size))
        low, high, softness = (np.broadcast_to(v, size)[kept] for v in (piece.low, piece.high, piece.softness))
        return replace(piece, low=low, high=high, softness=softness, chosen=kept)

    def _fold(self, term: Term, hessian: Matrix) -> None:
        operator, select = term.operator, term.operator.selection()
        if hessian.ndim == 1:
            self._diagonal += operator.column_squares(hessian)
        elif select is not None and select.is_identity:
            self._hessians.append(hessian)
        else:
            matrix = operator.matrix()
            self._hessians.append(product(matrix.T, hessian @ matrix))
        if term.offset is not None:
            slope = hessian * term.offset if hessian.ndim == 1 else hessian @ term.offset
            self._cost += operator.adjoint(slope)
            self._constant += dot(slope, term.offset) / 2

    def _stacked(self) -> Saddle:
        size, blocks = self.form.size, self._blocks
        dense = [block.matrix for block in blocks if is_array(block.matrix)] or [np.zeros((0, size))]
        sparse = [block.matrix for block in blocks if not is_array(block.matrix)] or [sp.csr_array((0, size))]
        below = to_csr(sparse[0] if len(sparse) == 1 else sp.vstack(sparse, format="csr"))
        if not below.data.all():
            below = below.copy()
            below.eliminate_zeros()
        matrix = MixedMatrix(dense[0] if len(dense) == 1 else np.vstack(dense), below)
        offset, low, high, softness = np.empty((4, matrix.shape[0]))
        for block, rows in zip(blocks, self._slices, strict=True):
            offset[rows], softness[rows] = block.offset, block.piece.softness
            low[rows], high[rows] = block.piece.low, block.piece.high
        hessian = total(self._hessians) if self._hessians else None
        hessian = hessian if hessian is None or is_array(hessian) else to_csr(hessian)
        return Saddle(matrix, offset, low, high, softness, self._cost, self._diagonal, hessian, self._constant)

    def _scaled(self, raw: Saddle) -> Saddle:
        curvature = raw.diagonal if raw.hessian is None else raw.diagonal + raw.hessian.diagonal()
        curves = [
            (part, Curve(block.piece.smooth))
            for block, part in zip(self._blocks, self._slices, strict=True)
            if block.piece.smooth is not None
        ]
        offset, softness, slopes = raw.offset, raw.softness, np.maximum(-raw.low, raw.high)
        if curves:  # A smooth row has the scale of its quadratic model.
            offset, softness = offset.copy(), softness.copy()
            for part, curve in curves:
                slope, bend = curve.derivatives(curve.start(offset[part]))
                softness[part], offset[part] = 1 / bend, slope / bend
        # What a row of one entry does say about its column is in the units of the objective.
        index, places, sizes = raw.matrix.singles
        bends, pulls = sizes**2 / softness[index], np.abs(sizes) * slopes[index]
        bends, pulls = (np.bincount(places, np.where(v < np.inf, v, 0.0), raw.cost.size) for v in (bends, pulls))
        rows, columns = equilibrate(raw.matrix, [np.sqrt(np.abs(curvature) + bends), np.abs(raw.cost) + pulls])
        cost, curvature = raw.cost * columns, curvature * columns**2
        binding = np.where(offset > 0, raw.high, raw.low) != 0
        unit = size_of_solution(offset * rows * (raw.matrix.lengths > 0), binding, cost, curvature)
        forces = [cost, curvature * unit, slopes / rows, unit / (softness * rows**2)]
        self.value_scale = float(power_of_two(unit * max(typical(force, 0.0) for force in forces) or 1.0))
        # Turn rows over so that an interval with one end has it below.
        self.row_scales = rows = power_of_two(rows / unit) * np.where((raw.low == -np.inf) & (raw.high < np.inf), -1, 1)
        self._columns = columns = power_of_two(columns * unit)
        ends = raw.low / (rows * self.value_scale), raw.high / (rows * self.value_scale)
        return Saddle(
            raw.matrix.scaled(rows, columns),
            raw.offset * rows,
            np.minimum(*ends),
            np.maximum(*ends),
            raw.softness * rows**2 * self.value_scale,
            raw.cost * columns / self.value_scale,
            raw.diagonal * columns**2 / self.value_scale,
            None if raw.hessian is None else rescale(raw.hessian, columns / self.value_scale, columns),
            self._constant / self.value_scale,
            tuple((part, replace(curve, units=1 / rows[part], weight=1 / self.value_scale)) for part, curve in curves),
        )

    def point(self, x: Array, y: Array) -> Point:
        ray = self.ray(x, y)
        duals = list(ray.duals)
        for index, hessian in self._folded.items():
            u = self.form.terms[index].argument(ray.x)
            duals[index] = hessian * u if hessian.ndim == 1 else hessian @ u
        return Point(ray.x, tuple(duals))

    def ray(self, x: Array, y: Array) -> Point:
        """A direction and Farkas multipliers, in which the squares that went into P have no part."""
        x, y = x * self._columns, y * self.row_scales * self.value_scale
        duals = [np.zeros(term.function.size) for term in self.form.terms]
        for block, rows in zip(self._blocks, self._slices, strict=True):
            inner, chosen = block.piece.inner, block.piece.chosen
            share = np.zeros(duals[block.term].size if inner is None else inner.shape[0])
            share[slice(None) if chosen is None else chosen] = y[rows]
            duals[block.term] += share if inner is None else inner.T @ share
        return Point(x, tuple(duals))
