"""Reads an expression over a Dask matrix as something that each row computes by itself."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from compose.errors import PlanningError
from compose.expressions.base import Expression
from compose.expressions.constants import current_value, dense_value
from compose.expressions.distributed import DaskArray, DaskMatrix
from compose.expressions.linear import Add, Map, MatMul, Negate, Product
from compose.expressions.nonlinear import Alias, Apply
from compose.expressions.notation import Printable, short
from compose.expressions.traversal import walk
from compose.functions.distributed import DistributedRows
from compose.functions.row_model import RowModel
from compose.operators.distributed import RowTable, aligned

_ONE = np.ones((1, 1))


def refusal(node: Printable, cause: str) -> PlanningError:
    return PlanningError(
        f"{short(node)} {cause}, so it cannot be solved with the rows of the Dask array left on the workers. What can "
        "is a sum over rows, in the objective, of a loss (logistic, hinge, quantile_loss, sum_squares, ...) of A @ x, "
        "with labels, weights, offsets and an intercept; and a constraint on each row that is linear, or has abs, pos "
        "or maximum, as abs(A @ x - b) <= t. If the array fits in memory, pass its .compute() instead."
    )


@dataclass(frozen=True, eq=False)
class Summand:
    """sign · the factors of `products` · node, broadcast to the shape of the whole."""

    node: Expression
    sign: float = 1.0
    products: tuple[Product, ...] = ()


class Reading:
    """An array as a sum of scaled atoms, products with a matrix, intercepts and offsets. No data is read.

    An atom in `lines` is read as its argument times that slope.
    """

    def __init__(self, root: Expression, lines: Mapping[Expression, float] | None = None) -> None:
        self.root, self._lines = root, lines or {}
        if root.is_complex or not 1 <= root.ndim <= 2:
            raise refusal(root, "is not a real vector or matrix")
        self.outputs = root.size // root.shape[0]
        self.atoms: list[Summand] = []
        self.offsets: list[Summand] = []
        #: Each with its matrix (None for an intercept) and the small expression that this multiplies.
        self.pieces: list[tuple[Summand, Expression | None, Expression]] = []
        pending = [Summand(root)]
        while pending:
            pending += reversed(self._opened(pending.pop()))

    def _opened(self, summand: Summand) -> list[Summand]:
        node = summand.node
        has_rows = node.ndim == self.root.ndim and node.shape[0] == self.root.shape[0]
        if node._constant and not node._distributed:
            self.offsets.append(summand)
        elif node._affine and not node._distributed and (not has_rows or node.shape[0] == 1):
            self.pieces.append((summand, None, node))
        elif not has_rows:
            raise refusal(node, "is repeated for every row, but is not an intercept")
        elif node in self._lines:
            return [replace(summand, node=node.args[0], sign=summand.sign * self._lines[node])]
        elif isinstance(node, Alias) or _is_unchanged(node):
            return [replace(summand, node=node.args[0])]
        elif isinstance(node, Add | Negate):
            pairs = zip(node.args, node.signs, strict=True)
            return [replace(summand, node=child, sign=summand.sign * sign) for child, sign in pairs]
        elif isinstance(node, Product) and not node.args[0]._distributed:
            return [replace(summand, node=node.args[1], products=(*summand.products, node))]
        elif isinstance(node, MatMul) and not node.on_right and node.args[1]._affine and not node.args[1]._distributed:
            self.pieces.append((summand, node.args[0], node.args[1]))
        elif isinstance(node, Apply) and node.shape == self.root.shape and _acts_within_rows(node):
            self.atoms.append(summand)
        else:
            raise refusal(node, "mixes rows" if node._distributed else "has unknowns of its own for every row")
        return []

    def _array(self, node: Expression, chunks: tuple[int, ...]) -> Any:
        """A constant as a matrix that broadcasts against the rows, lazy unless it is the same for all of them."""
        array = node.source.array.astype(float) if isinstance(node, DaskArray) else dense_value(node)
        if array.ndim < 2:
            array = array.reshape(-1, 1) if self.root.ndim == 1 else array.reshape(1, -1)
        return aligned(array, chunks)

    def scale(self, summand: Summand, chunks: tuple[int, ...]) -> Any:
        scale = summand.sign * _ONE
        for product in summand.products:
            factor = self._array(product.args[0], chunks)
            scale = scale / factor if product.divides else scale * factor
        return scale

    def rows(self, chunks: tuple[int, ...], atom: Apply | None = None, weights: Any = _ONE) -> DistributedRows:
        """The data of Σ weights·atom(this), or of the sum of its affine part, for the parameters' current values."""
        arrays: list[Any] = []
        roles = []
        for summand, matrix, _ in self.pieces:
            held = matrix.source.array if isinstance(matrix, DaskMatrix) else matrix and current_value(matrix)
            arrays += [_ONE if matrix is None else held, self.scale(summand, chunks)]
            roles += [f"the matrix of {short(summand.node, 60)}", f"the factor of {short(summand.node, 60)}"]
        if self.offsets:
            arrays += [_ONE, reduce(add, (self.scale(s, chunks) * self._array(s.node, chunks) for s in self.offsets))]
            roles += 2 * [f"the offset in {short(self.root, 60)}"]
        widths = tuple(int(matrix.shape[1]) for matrix in arrays[::2])
        by_row = atom is not None and atom.row_width > 1
        model = RowModel(widths, self.outputs, None if atom is None else atom.atom, by_row, bool(self.offsets))
        return DistributedRows(model, RowTable([*arrays, weights], [*roles, "the weights of the loss"], chunks))


def _is_unchanged(node: Expression) -> bool:
    """Whether the node only views its child, in the shape that this has anyway."""
    if not isinstance(node, Map) or node.shape != node.args[0].shape:
        return False
    return getattr(node.signature(), "is_identity", False)


def _acts_within_rows(node: Apply) -> bool:
    argument = node.argument
    if node.row_width == 1:
        return argument.shape == node.shape
    return argument.shape == (node.shape[0], node.row_width) and node.size == node.shape[0] and not node.strided


def argument_of(atom: Apply) -> Reading:
    reading = Reading(atom.argument)
    if reading.atoms:
        raise refusal(atom, "applies one nonlinear function to another")
    return reading


def row_chunks(root: Expression) -> tuple[int, ...]:
    """Those of the first Dask matrix; all other arrays are cut to match."""
    nodes = walk([root], lambda node: node.args if node._distributed else ())
    return next(node for node in nodes if isinstance(node, DaskMatrix)).source.row_chunks()
