"""Operators side by side, one above another, or added together."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import EPSILON, Array, Matrix, Weights
from compose.operators.base import CALL_COST, Operator, register
from compose.operators.explicit import stored
from compose.operators.matrices import (
    Triplets,
    from_triplets,
    is_array,
    join_triplets,
    pick,
    product,
    require_room,
    rescale,
    simplest,
    to_dense,
    total,
)
from compose.operators.products import ratio
from compose.operators.select import Select, Zero
from compose.operators.structure import Differences, KroneckerTerm, Spectrum, common_bases


class Assembly(Operator):
    """Parts whose top left corners sit at given rows and columns."""

    takes_blocks = True

    def __init__(self, parts: list[Operator], corners: list[tuple[int, int]], shape: tuple[int, int]) -> None:
        self.parts, self.corners, self.shape = parts, corners, shape
        self.depth = 1 + max(part.depth for part in parts)
        self.cost = sum(part.cost + CALL_COST + 2.0 * part.shape[0] for part in parts)
        entries = sum(part.entries for part in parts)
        self.entries = entries if entries == math.inf else min(entries, float(shape[0] * shape[1]))

    @property
    def is_structured(self) -> bool:  # type: ignore[override]
        return any(part.is_structured for part in self.parts)

    @cached_property
    def span(self) -> tuple[int, int]:
        spans = [(left + part.span[0], left + part.span[1]) for part, (_, left) in self._placed() if part.entries]
        return (min(span[0] for span in spans), max(span[1] for span in spans)) if spans else (0, 0)

    def _placed(self) -> Any:
        for placed in zip(self.parts, self.corners, strict=True):
            budget.check()
            yield placed

    def _describe(self, what: str) -> str:
        names = [part.describe() for part in self.parts[:4]]
        return f"{what} of {len(self.parts)} maps" if len(self.parts) > 3 else f"{what} of {' and '.join(names)}"

    def norm_bound(self) -> float:
        return math.hypot(*(part.norm_bound() for part in self.parts))

    def matrix(self) -> Matrix:
        if not self.is_dense:
            return from_triplets(self.triplets(), self.shape)
        require_room(self.shape)
        result = np.zeros(self.shape)
        for part, (top, left) in self._placed():
            result[top : top + part.shape[0], left : left + part.shape[1]] += to_dense(part.matrix())
        return result

    def triplets(self) -> Triplets:
        pieces = ((part.triplets(), corner) for part, corner in self._placed())
        return join_triplets([(rows + top, columns + left, values) for (rows, columns, values), (top, left) in pieces])

    def support(self) -> Array:
        used = np.zeros(self.shape[1], dtype=bool)
        for part, (_, left) in self._placed():
            used[left : left + part.shape[1]] |= part.support()
        return used

    def ratio_to(self, other: Any) -> float | None:
        if self.corners != other.corners:
            return None
        first = None
        for ours, theirs in zip(self.parts, other.parts, strict=True):
            if ours.entries == theirs.entries == 0:
                continue
            found = ratio(ours, theirs)
            first = found if first is None else first
            if found is None or first is None or abs(found - first) > 4 * EPSILON * abs(first):
                return None
        return first


@register
class BlockRow(Assembly):
    """Blocks side by side, in order and not overlapping; the columns between them are zero."""

    def __init__(self, blocks: list[tuple[int, Operator]], columns: int) -> None:
        parts = [block for _, block in blocks]
        super().__init__(parts, [(0, start) for start, _ in blocks], (parts[0].shape[0], columns))
        self.blocks = blocks
        self._pieces = [(slice(start, start + block.shape[1]), block) for start, block in blocks]
        # One product beats a call for each of many small blocks.
        self._is_fragmented = len(blocks) > 4 and 4 * self.entries < CALL_COST * len(blocks)
        if self._is_fragmented:
            self.cost = 4 * (CALL_COST + self.entries)

    @cached_property
    def _fused(self) -> Operator:
        return stored(self.matrix())

    @cached_property
    def row_products(self) -> float:
        return sum(math.sqrt(part.row_products) for part in self.parts) ** 2

    def _gather(self, evaluate: Any) -> Array:
        first, *others = (evaluate(block, key) for key, block in self._pieces)
        return sum(others, first)

    def _lay_out(self, evaluate: Any, trailing: tuple[int, ...] = ()) -> Array:
        result = np.zeros((self.shape[1], *trailing))
        for key, block in self._pieces:
            result[key] = evaluate(block)
        return result

    def apply(self, x: Array) -> Array:
        if self._is_fragmented:
            return self._fused.apply(x)
        result = None
        for key, block in self._pieces:
            result = block.apply_many(x[key]) if result is None else result + block.apply_many(x[key])
        return result  # type: ignore[return-value]

    def adjoint(self, y: Array) -> Array:
        if self._is_fragmented:
            return self._fused.adjoint(y)
        return self._lay_out(lambda block: block.adjoint_many(y), y.shape[1:])

    @cached_property
    def transposed(self) -> Operator:
        if self._is_fragmented:
            return self._fused.transposed
        parts: list[Operator] = []
        done = 0
        for key, block in self._pieces:
            parts += [Zero(key.start - done, self.shape[0]), block.transposed]
            done = key.stop
        return Stack([part for part in (*parts, Zero(self.shape[1] - done, self.shape[0])) if part.shape[0]])

    def describe(self) -> str:
        return self.parts[0].describe() if len(self.parts) == 1 else self._describe("block row")

    @cached_property
    def norm(self) -> float:
        return self.parts[0].norm if len(self.parts) == 1 else super().norm

    def exact_norm(self) -> float | None:
        return self.parts[0].exact_norm() if len(self.parts) == 1 else self.transposed.exact_norm()

    def apply_sparse(self, block: Matrix) -> Matrix:
        if self._is_fragmented or not self._pieces:
            return super().apply_sparse(block)
        return total([piece.apply_sparse(block[key]) for key, piece in self._pieces])

    def columns(self, index: Array) -> Matrix:
        if self._is_fragmented:
            return self._fused.columns(index)
        index = np.asarray(index)
        places = [np.flatnonzero((key.start <= index) & (index < key.stop)) for key, _ in self._pieces]
        found = [
            (at, block.columns(index[at] - key.start))
            for at, (key, block) in zip(places, self._pieces, strict=True)
            if len(at)
        ]
        if len(found) == 1 and len(found[0][0]) == len(index) and is_array(found[0][1]) == self.is_dense:
            return found[0][1]
        if self.is_dense or not found:
            require_room((self.shape[0], len(index)))
            result = np.zeros((self.shape[0], len(index)))
            for at, chosen in found:
                result[:, at] = to_dense(chosen)
            return result if self.is_dense else sp.csc_array(result)
        pieces = [(at, sp.coo_array(chosen)) for at, chosen in found]
        triplets = join_triplets([(piece.row, at[piece.col], piece.data) for at, piece in pieces])
        return from_triplets(triplets, (self.shape[0], len(index))).tocsc()

    def _gram(self, weights: Array | None) -> Matrix:
        if self._is_fragmented:
            return self._fused.gram(weights)
        if not self.is_dense:
            return super()._gram(weights)
        require_room((self.shape[1], self.shape[1]))
        result = np.zeros((self.shape[1], self.shape[1]))
        by_width = sorted(self._pieces, key=lambda piece: piece[1].shape[1])
        for at, (key, block) in enumerate(by_width):
            result[key, key] = to_dense(block.gram(weights))
            if at == len(by_width) - 1:
                break
            narrow = rescale(block.matrix(), 1.0 if weights is None else weights)
            for other_key, other in by_width[at + 1 :]:
                cross = other.adjoint_many(narrow) if is_array(narrow) else product(narrow.T, other.matrix()).T
                result[other_key, key] = to_dense(cross)
                result[key, other_key] = result[other_key, key].T
        return result

    def _column_squares(self, weights: Array | None) -> Array:
        if self._is_fragmented:
            return self._fused.column_squares(weights)
        return self._lay_out(lambda block: block.column_squares(weights))

    def row_squares(self, column_weights: Weights | None = None) -> Array:
        if self._is_fragmented:
            return self._fused.row_squares(column_weights)
        weights = 1.0 if column_weights is None else column_weights
        return self._gather(lambda block, key: block.row_squares(pick(weights, key)))

    def magnitude(self, x: Array) -> Array:
        if self._is_fragmented:
            return self._fused.magnitude(x)
        return self._gather(lambda block, key: block.magnitude(x[key]))

    def adjoint_magnitude(self, y: Array) -> Array:
        if self._is_fragmented:
            return self._fused.adjoint_magnitude(y)
        return self._lay_out(lambda block: block.adjoint_magnitude(y))

    def selection(self) -> Select | None:
        if len(self.parts) == 1:
            select = self.parts[0].selection()
            key = self._pieces[0][0]
            return select and select.after(Select(range(key.start, key.stop), 1.0, self.shape[1]))
        index, weights = np.zeros(self.shape[0], dtype=np.intp), np.zeros(self.shape[0])
        for start, block in self.blocks:
            select = block.selection()
            if select is None or (weights * select.weights).any():
                return None
            index = np.where(select.weights != 0, start + select.index, index)
            weights = weights + select.weights
        return Select(index, weights, self.shape[1])

    def differences(self) -> Differences | None:
        if len(self.parts) > 1:
            return super().differences()
        path = self.parts[0].differences()
        return path and Differences(path.index + self.blocks[0][0], path.weights)


@register
class Stack(Assembly):
    """Operators one above another."""

    def __init__(self, parts: list[Operator]) -> None:
        tops = [0, *accumulate(part.shape[0] for part in parts)]
        super().__init__(parts, [(top, 0) for top in tops[:-1]], (tops[-1], parts[0].shape[1]))
        self.pieces = [(slice(top, top + part.shape[0]), part) for top, part in zip(tops, parts, strict=False)]

    @cached_property
    def row_products(self) -> float:
        return sum(part.row_products for part in self.parts)

    def _add_up(self, evaluate: Any) -> Array:
        images = (evaluate(part, key) for key, part in self.pieces)
        return sum(images, next(images))

    def apply(self, x: Array) -> Array:
        return np.concatenate([part.apply_many(x) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        return self._add_up(lambda part, key: part.adjoint_many(y[key]))

    @cached_property
    def transposed(self) -> Operator:
        return BlockRow([(key.start, part.transposed) for key, part in self.pieces], self.shape[0])

    def describe(self) -> str:
        return self._describe("stack")

    def columns(self, index: Array) -> Matrix:
        chosen = [part.columns(index) for part in self.parts]
        if self.is_dense or all(map(is_array, chosen)):
            return np.vstack([to_dense(piece) for piece in chosen])
        return sp.vstack([sp.csc_array(piece) for piece in chosen], format="csc")

    def _gram(self, weights: Array | None) -> Matrix:
        return total([part.gram(None if weights is None else weights[key]) for key, part in self.pieces])

    def _column_squares(self, weights: Array | None) -> Array:
        return self._add_up(lambda part, key: part.column_squares(None if weights is None else weights[key]))

    def row_squares(self, column_weights: Weights | None = None) -> Array:
        return np.concatenate([part.row_squares(column_weights) for part in self.parts])

    def magnitude(self, x: Array) -> Array:
        return np.concatenate([part.magnitude(x) for part in self.parts])

    def adjoint_magnitude(self, y: Array) -> Array:
        return self._add_up(lambda part, key: part.adjoint_magnitude(y[key]))

    def selection(self) -> Select | None:
        selects = []
        for part in self.parts:
            if (select := part.selection()) is None:
                return None
            selects.append(select)
        return stack_selections(selects)

    def spectrum(self, row_weights: Weights = 1.0) -> Spectrum | None:
        spectra = []
        for key, part in self.pieces:
            if (spectrum := part.spectrum(simplest(pick(row_weights, key)))) is None:
                return None
            spectra.append(spectrum)
        bases = common_bases(spectra)
        return None if bases is None else Spectrum(bases, sum(spectrum.values for spectrum in spectra))

    def kronecker_terms(self) -> list[KroneckerTerm] | None:
        groups = [part.kronecker_terms() for part in self.parts]
        return [term for group in groups for term in group or ()] if all(groups) else None


@register
class Sum(Assembly):
    """Operators of one shape added together."""

    def __init__(self, parts: list[Operator]) -> None:
        super().__init__(parts, [(0, 0)] * len(parts), parts[0].shape)

    def apply(self, x: Array) -> Array:
        return sum((part.apply_many(x) for part in self.parts[1:]), self.parts[0].apply_many(x))

    def adjoint(self, y: Array) -> Array:
        return sum((part.adjoint_many(y) for part in self.parts[1:]), self.parts[0].adjoint_many(y))

    @cached_property
    def transposed(self) -> Operator:
        return Sum([part.transposed for part in self.parts])

    def describe(self) -> str:
        return self._describe("sum")

    def norm_bound(self) -> float:
        return sum(part.norm_bound() for part in self.parts)

    def columns(self, index: Array) -> Matrix:
        return total([part.columns(index) for part in self.parts])

    def magnitude(self, x: Array) -> Array:
        if self._affordable is not None:
            return super().magnitude(x)
        return sum((part.magnitude(x) for part in self.parts[1:]), self.parts[0].magnitude(x))


def stack_selections(selects: list[Select]) -> Select:
    _, index, weights = join_triplets([select.triplets() for select in selects])
    return Select(index, weights, selects[0].shape[1])
