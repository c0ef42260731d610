"""Sums over distributed rows, and the small expressions that stand for them when a model is compiled."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from compose import atoms
from compose.arrays import Array, Shape
from compose.errors import PlanningError
from compose.expressions import arrange
from compose.expressions.base import Expression
from compose.expressions.constants import Constant, Derived
from compose.expressions.linear import Concatenation
from compose.expressions.nonlinear import Apply
from compose.expressions.notation import Notation, call, short
from compose.expressions.rowwise import Reading, argument_of, refusal, row_chunks
from compose.expressions.traversal import walk
from compose.functions.distributed import DistributedRows
from compose.functions.row_model import joined_triangles

#: Up to this many columns, the one pass that reduces least squares costs less than the passes that it saves.
MOST_GRAM_COLUMNS = 1000
#: Where the columns of data and targets cancel to a share between these, a factor's rounding changes the minimum by
#: more than 1e-6, so the rows themselves are judged. Below the first they are dependent, as in an exact fit.
LOST_IN_FACTOR = 1e-14, 1e-10


class RowLoss(Expression):
    """A loss over distributed rows, of the stacked coefficients. It occurs only inside `RowTotal.opened`."""

    notation = call("loss")

    def __init__(self, rows: DistributedRows, argument: Expression) -> None:
        super().__init__((), (argument,), False, (argument,))
        self.rows, self.argument = rows, argument
        self._compose([(argument, False, False)], linear=False)


@dataclass(frozen=True, eq=False)
class _Part:
    """One atom of a total, or all its affine summands, with the data."""

    atom: Apply | None
    rows: DistributedRows
    coefficients: Expression

    @property
    def is_least_squares(self) -> bool:
        model = self.rows.model
        return type(model.atom) is atoms.Square and model.outputs == 1 and model.shape[0] <= MOST_GRAM_COLUMNS

    @cached_property
    def _factor(self) -> Array:
        model = self.rows.model
        return self.rows.table.reduce(model.triangle, joined_triangles, least_rows=20 * model.shape[0])[0]

    @cached_property
    def is_reduced(self) -> bool:
        """Whether a factor can stand for the rows."""
        if not self.is_least_squares:
            return False
        lengths = np.linalg.norm(self._factor, axis=0)
        if not (self._factor.size and np.isfinite(lengths).all()):
            return True
        shares = np.linalg.svd(self._factor / np.where(lengths > 0, lengths, 1.0), compute_uv=False)
        return not ((LOST_IN_FACTOR[0] < shares) & (shares < LOST_IN_FACTOR[1])).any()

    @cached_property
    def reduced(self) -> Expression:
        image: Any = _mixed(self._factor) @ self.coefficients
        return Apply(atoms.Square(), image, image.shape).sum()

    @cached_property
    def small(self) -> Expression:
        if self.atom is None:
            return self.rows.table.reduce(self.rows.model.linear_part)[0].ravel() @ self.coefficients
        return self.reduced if self.is_reduced else RowLoss(self.rows, self.coefficients)


def _mixed(factor: Array) -> Array:
    """Rotated, so that the residual is shared among the rows as in real data: the optimality test takes its size."""
    from scipy.fft import dct

    return dct(np.vstack([factor, np.zeros(factor.shape[1])]), axis=0, norm="ortho")


class RowTotal(Expression):
    """The sum of all entries of a distributed array. No vector with an entry for each row is ever formed."""

    def __init__(self, summed: Expression, shape: Shape, notation: Notation) -> None:
        super().__init__(shape, (summed,), False, (summed,))
        self.notation, self._distributed = notation, False
        self._compose([(summed, True, False)])
        self._nonneg, self._nonpos = summed.is_nonneg(), summed.is_nonpos()
        # A concave total is minus a convex one, whose atoms have nonnegative weights.
        self._sign = 1.0 if summed._convex else -1.0
        self._whole = Reading(summed)
        self._readings: list[tuple[Apply | None, Reading]] = [
            (each.node, argument_of(each.node)) for each in self._whole.atoms if isinstance(each.node, Apply)
        ]
        if self._whole.pieces or self._whole.offsets:
            self._readings.append((None, self._whole))
        self._coefficients = [coefficients_of(reading) for _, reading in self._readings]
        self._derived: Derived[list[_Part]] = Derived()

    @property
    def _data(self) -> tuple[Expression, ...]:
        """The constants that go into the rows."""
        return data_in(self.args[0])

    def _parts(self) -> list[_Part]:
        def build() -> list[_Part]:
            chunks = row_chunks(self.args[0])
            weights = [self._sign * self._whole.scale(each, chunks) for each in self._whole.atoms]
            weights.append(np.full((1, 1), self._sign))
            triples = zip(self._readings, weights, self._coefficients, strict=False)
            return [_Part(atom, reading.rows(chunks, atom, w), small) for (atom, reading), w, small in triples]

        return self._derived.get(self._data, build)

    def sources(self) -> Sequence[Expression]:
        return self._coefficients

    def compute(self, values: list[Array], clip: bool) -> Array | None:
        if any(node.has_parameters and node.value is None for node in self._data):
            return None
        rows = [part.rows for part in self._parts()]
        jobs = (partial(each.model.value, v.reshape(each.model.shape)) for each, v in zip(rows, values, strict=True))
        return np.array([self._sign * sum(each.table.reduce(job)[0] for each, job in zip(rows, jobs, strict=True))])

    def opened(self, is_nested: bool) -> Expression:
        """The same function with no rows in it. `is_nested` says that it is in a constraint or in another atom."""
        for part in self._parts():
            if part.atom is None or part.is_least_squares:
                continue
            if not part.atom.atom.full_domain:
                raise refusal(part.atom, "puts a constraint, its domain, on every row")
            if is_nested:
                raise refusal(self, "is in a constraint or inside another function")
        first, *others = (part.reduced if is_nested and part.is_least_squares else part.small for part in self._parts())
        return self._sign * sum(others, first)

    def descriptions(self, is_sampled: bool) -> list[str]:
        """What `opened` has done, for the plan."""
        found = []
        for part in self._parts():
            table, name = part.rows.table, short(part.atom or self, 60)
            data = f"{table.rows:,} rows in {len(table.chunks)} blocks"
            if part.atom is None:
                found.append(f"added up the linear part of {name} in one pass over {data}")
            elif part.is_reduced:
                found.append(f"reduced {name} to a factor of its Gram matrix in one pass over {data}")
            elif not is_sampled:
                found.append(
                    f"left {name} on the workers ({data}): passes are the cost, so an iteration takes one, "
                    "for the loss and its gradient, and every prox step is local"
                )
        return found


def coefficients_of(reading: Reading) -> Expression:
    """θ, flat: a row for each column of each matrix, and ones for the offset."""
    shapes = [(1 if matrix is None else matrix.shape[1], reading.outputs) for _, matrix, _ in reading.pieces]
    pieces = [
        small if small.size == math.prod(shape) else arrange.broadcast(small, shape)
        for (_, _, small), shape in zip(reading.pieces, shapes, strict=True)
    ]
    pieces += [Constant(np.ones(reading.outputs))] * bool(reading.offsets)
    return Concatenation(tuple(pieces), (sum(piece.size for piece in pieces),), call("hstack", len(pieces)))


def data_in(root: Expression) -> tuple[Expression, ...]:
    return tuple(node for node in walk([root]) if node._constant and not node.args)


def row_total(summed: Expression, shape: Shape, notation: Notation) -> Expression | None:
    """None if the rows cannot compute the array by themselves. It has a `.value` then, but no place in a model."""
    try:
        return RowTotal(summed, shape, notation)
    except PlanningError:
        return None


def check_rows(objective: Expression, constraints: Iterable[Any]) -> None:
    """Raise `PlanningError` unless every use of a Dask matrix ends in a sum over its rows, or a constraint on each."""
    for root in (objective, *(constraint.expression for constraint in constraints if constraint.size == 1)):
        if root._distributed:
            nodes = walk([root], lambda node: node.args if node._distributed else ())
            culprit = next(node for node in nodes if node._distributed and node.size == 1 and node.args)
            if not isinstance(culprit, Apply):
                RowTotal(next(child for child in culprit.args if child._distributed), (), culprit.notation)
            raise refusal(culprit, "is not a sum over the rows")
