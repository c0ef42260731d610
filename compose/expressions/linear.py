"""Nodes that are linear in their children."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from compose import budget
from compose import operators as ops
from compose.arrays import Array, Matrix, Shape
from compose.errors import DataError
from compose.expressions import data
from compose.expressions.base import Expression, Input
from compose.expressions.constants import Derived, dense_value, matrix_operator
from compose.expressions.notation import PRODUCT, SUM, UNARY, Notation, short
from compose.expressions.traversal import walk
from compose.operators.axes import BlockDiagonal

Parts = list[tuple[Expression, ops.Operator]]

_PLUS = Notation("%s + %s", "%s + %s", SUM, (SUM, PRODUCT))
_MINUS = Notation("%s - %s", "%s - %s", SUM, (SUM, PRODUCT))
_NEGATIVE = Notation("-%s", "-%s", UNARY, (UNARY,))


@functools.lru_cache(maxsize=256)
def multiple_of_identity(width: int, factor: float = 1.0) -> ops.Operator:
    return ops.Select(range(width), float(factor), width)


def selector(positions: Array | range, source: Expression, weights: float | Array = 1.0) -> ops.Operator:
    """The operator that picks entries of the source, by their positions in C order."""
    if not source.is_complex:
        return ops.Select(positions, weights, source.width)
    weights = np.repeat(weights, 2) if np.ndim(weights) else weights
    if isinstance(positions, range) and positions.step == 1:
        return ops.Select(range(2 * positions.start, 2 * positions.stop), weights, source.width)
    return ops.Select((2 * np.asarray(positions)[:, None] + np.arange(2)).ravel(), weights, source.width)


def spread(child: Expression, shape: Shape, is_complex: bool, factor: float = 1.0) -> ops.Operator:
    """The operator that broadcasts a child to a shape, makes it complex if need be, and scales it."""
    if child.size == math.prod(shape) and child.is_complex == is_complex:
        return multiple_of_identity(child.width, factor)
    positions = np.broadcast_to(np.arange(child.size).reshape(child.shape), shape).ravel()
    if child.is_complex == is_complex:
        return selector(positions, child, float(factor))
    return ops.Select(np.repeat(positions, 2), np.tile([float(factor), 0.0], positions.size), child.width)


class Linear(Expression):
    """A sum of operators applied to children."""

    def __init__(
        self,
        shape: Shape,
        args: tuple[Expression, ...],
        is_complex: bool,
        notation: Notation,
        operands: tuple[Expression, ...],
        inputs: Sequence[Input],
    ) -> None:
        super().__init__(shape, args, is_complex, operands)
        self.notation = notation
        self._operators: Derived[list[ops.Operator]] = Derived()
        if is_complex:
            inputs = [(child, False, False) for child, _, _ in inputs]
        self._compose(inputs)
        self._nonneg = self._nonpos = not is_complex
        # Distributed rows have no sign, which spares a pass over the Dask array beside them.
        for child, rises, falls in sorted(inputs, key=lambda each: self._distributed and each[0]._constant):
            if self._nonneg or self._nonpos:
                up, down = child.is_nonneg(), child.is_nonpos()
                zero = (rises and falls) or (up and down)
                self._nonneg &= zero or (rises and up) or (falls and down)
                self._nonpos &= zero or (rises and down) or (falls and up)

    def sources(self) -> Sequence[Expression]:
        return self.args

    def factors(self) -> tuple[Expression, ...]:
        """The constant children that are inside the operators."""
        return ()

    def signature(self) -> Any:
        """What tells two nodes of one class, shape and children apart."""
        return None

    def _build(self) -> list[ops.Operator]:
        raise NotImplementedError

    def parts(self) -> Parts:
        """Children and operators whose products add up to the flat value, for the parameters' current values."""
        return list(zip(self.sources(), self._operators.get(self.factors(), self._build), strict=True))

    def compute(self, values: list[Array], clip: bool) -> Array | None:
        products = [operator.apply(value) for (_, operator), value in zip(self.parts(), values, strict=True)]
        return functools.reduce(np.add, products)


class Map(Linear):
    """A fixed operator on one child. It is `increasing` if it has no negative entry."""

    def __init__(
        self,
        child: Expression,
        operator: ops.Operator,
        shape: Shape,
        notation: Notation,
        increasing: bool = True,
        is_complex: bool | None = None,
    ) -> None:
        is_complex = child.is_complex if is_complex is None else is_complex
        super().__init__(shape, (child,), is_complex, notation, (child,), [(child, increasing, False)])
        self._operator = operator

    def signature(self) -> Any:
        return self._operator

    def _build(self) -> list[ops.Operator]:
        return [self._operator]

    def broken_rule(self) -> str:
        return "a linear map with entries of both signs, or with complex values, needs an affine argument"


class Total(Map):
    """The sum along some axes."""

    def __init__(
        self, child: Expression, operator: ops.Operator, shape: Shape, notation: Notation, axes: tuple[int, ...]
    ) -> None:
        super().__init__(child, operator, shape, notation)
        self.axes = axes


class Add(Linear):
    """`left + right` or `left - right`, broadcast."""

    def __init__(self, left: Expression, right: Expression, sign: int, shape: Shape) -> None:
        pair, inputs = (left, right), [(left, True, False), (right, sign > 0, sign < 0)]
        super().__init__(shape, pair, left.is_complex or right.is_complex, _PLUS if sign > 0 else _MINUS, pair, inputs)
        self.signs = 1, sign
        self._sparse = left._sparse and right._sparse and left.shape == right.shape
        if left._logistic or right._logistic:
            self._logistic = True
            self._beside_logistic = any(child._beside_logistic or not child._logistic for child in pair)

    def signature(self) -> Any:
        return self.signs

    def _build(self) -> list[ops.Operator]:
        return [spread(child, self.shape, self.is_complex, s) for child, s in zip(self.args, self.signs, strict=True)]

    def combine(self, left: Matrix, right: Matrix) -> Matrix:
        return left + self.signs[1] * right

    def broken_rule(self) -> str:
        left, right = self.args
        if self.is_complex:
            return "a complex sum needs affine terms"
        verb = "adds" if self.signs[1] > 0 else "subtracts"
        return (
            f"it {verb} the {right.curvature.lower()} term {short(right, 60)} {'to' if verb == 'adds' else 'from'} a "
            f"{left.curvature.lower()} one. A sum needs all its terms convex or all concave, and a minus sign or a "
            "negative weight turns one into the other. Check the sign of each weight"
        )


class Negate(Linear):
    signs = (-1,)

    def __init__(self, child: Expression) -> None:
        super().__init__(child.shape, (child,), child.is_complex, _NEGATIVE, (child,), [(child, False, True)])
        self._sparse, self._logistic, self._beside_logistic = child._sparse, child._logistic, child._beside_logistic

    def _build(self) -> list[ops.Operator]:
        return [multiple_of_identity(self.width, -1)]

    def combine(self, child: Matrix) -> Matrix:
        return -child


class Weighted(Linear):
    """A child under an operator that is linear in a constant factor, with the factor's signs."""

    def __init__(
        self, factor: Expression, child: Expression, shape: Shape, notation: Notation, operands: tuple[Expression, ...]
    ) -> None:
        # Finding the sign of a large matrix takes a pass over it, so ask only when the answer matters.
        matters = not child._affine or child.is_nonneg() or child.is_nonpos()
        inputs = [(child, matters and factor.is_nonneg(), matters and factor.is_nonpos())]
        super().__init__(shape, (factor, child), factor.is_complex or child.is_complex, notation, operands, inputs)

    def sources(self) -> Sequence[Expression]:
        return self.args[1:]

    def factors(self) -> tuple[Expression, ...]:
        return self.args[:1]

    def _factor_is_known(self) -> bool:
        factor = self.args[0]
        return not factor.has_parameters or all(getattr(node, "data", 0) is not None for node in walk([factor]))

    def compute(self, values: list[Array], clip: bool) -> Array | None:
        return super().compute(values, clip) if self._factor_is_known() else None

    def broken_rule(self) -> str:
        factor, child = self.args
        cure = (
            "Declare its parameters with nonneg=True"
            if factor.has_parameters
            else "Use real weights that are all nonnegative; a negative weight makes a convex term concave"
        )
        return (
            f"the sign of the weight {short(factor, 60)} is unknown or mixed, and a {child.curvature.lower()} term "
            f"needs a weight of one known sign. {cure}"
        )


class Product(Weighted):
    """A child times a constant, or divided by one, entry by entry."""

    def __init__(
        self,
        factor: Expression,
        child: Expression,
        shape: Shape,
        notation: Notation,
        operands: tuple[Expression, ...],
        divides: bool = False,
    ) -> None:
        super().__init__(factor, child, shape, notation, operands)
        self.divides = divides
        self._sparse = child._sparse and not factor.shape
        self._logistic, self._beside_logistic = child._logistic, child._beside_logistic

    def signature(self) -> Any:
        return self.divides

    def weights(self) -> Array:
        factor = self.args[0]
        weights = dense_value(factor)
        if self.divides:
            if not weights.all():
                raise DataError(f"{short(self)} divides by zero. Remove the zeros from {short(factor, 60)}.")
            with np.errstate(over="ignore"):
                weights = 1 / weights
        if factor.args or self.divides:
            data.check_finite(np.asarray(weights), f"the weight {short(factor, 60)}")
        return weights

    def _build(self) -> list[ops.Operator]:
        (factor, child), weights = self.args, self.weights()
        if factor.size == 1 and not factor.is_complex:
            return [spread(child, self.shape, self.is_complex, weights.item())]
        flat = np.broadcast_to(weights, self.shape).ravel()
        if factor.is_complex:
            scaling = ops.complex_diagonal(flat)
        else:
            scaling = ops.diagonal(np.repeat(flat, 2) if self.is_complex else flat)
        return [ops.chain(scaling, spread(child, self.shape, self.is_complex))]

    def compute(self, values: list[Array], clip: bool) -> Array | None:
        product = super().compute(values, clip)
        if product is None or self.is_complex or not np.isinf(values[0]).any():
            return product
        # A zero weight on an infinite value is 0·log 0.
        return np.where(np.broadcast_to(self.weights(), self.shape).ravel() == 0, 0.0, product)

    def combine(self, factor: Array, child: Matrix) -> Matrix:
        return child * self.weights().item()


class MatMul(Weighted):
    """A constant matrix or vector applied along one axis of a child: its last if the factor is on the right."""

    def __init__(self, factor: Expression, child: Expression, shape: Shape, notation: Notation, on_right: bool) -> None:
        super().__init__(factor, child, shape, notation, (child, factor) if on_right else (factor, child))
        self.on_right = on_right

    def signature(self) -> Any:
        return self.on_right

    def _build(self) -> list[ops.Operator]:
        factor, child = self.args
        operator = matrix_operator(factor, self.on_right)
        axis = child.ndim - 1 if self.on_right else max(child.ndim - 2, 0)
        before, after = math.prod(child.shape[:axis]), math.prod(child.shape[axis + 1 :])
        if not factor.is_complex:
            after *= 2 if child.is_complex else 1
            return [operator if before == after == 1 else ops.along_axis(operator, before, after)]
        # A complex matrix needs each vector's pairs together, so its axis goes last and comes back.
        rows, columns = (length // 2 for length in operator.shape)
        operator = operator if before == after == 1 else ops.along_axis(operator, before * after, 1)
        if after > 1:
            operator = ops.chain(_swap(before, after, rows), ops.chain(operator, _swap(before, columns, after)))
        return [operator if child.is_complex else ops.chain(operator, spread(child, child.shape, True))]


class StackProduct(Weighted):
    """A stack of fixed real matrices times a real child with as many."""

    def _build(self) -> list[ops.Operator]:
        stack = dense_value(self.args[0])
        return [BlockDiagonal(stack.reshape(-1, *stack.shape[-2:]), self.shape[-1])]


class Convolution(Weighted):
    """A child convolved with a real constant kernel."""

    def __init__(self, kernel: Expression, child: Expression, shape: Shape, notation: Notation, mode: str) -> None:
        super().__init__(kernel, child, shape, notation, (kernel, child))
        self.mode = mode

    def signature(self) -> Any:
        return self.mode

    def _build(self) -> list[ops.Operator]:
        kernel, child = self.args
        operator = ops.convolution(dense_value(kernel), child.shape, self.mode)
        return [ops.along_axis(operator, 1, 2) if child.is_complex else operator]


def _swap(before: int, first: int, second: int) -> ops.Operator:
    """Exchange the last two axes of a complex array."""
    positions = np.arange(2 * before * first * second).reshape(before, first, second, 2)
    return ops.Select(positions.swapaxes(1, 2).ravel(), 1.0, positions.size)


class Concatenation(Linear):
    """The flat children one after another. They are all real or all complex."""

    def __init__(self, children: tuple[Expression, ...], shape: Shape, notation: Notation) -> None:
        inputs = [(child, True, False) for child in children]
        super().__init__(shape, children, children[0].is_complex, notation, children, inputs)

    def _build(self) -> list[ops.Operator]:
        ends = np.cumsum([child.width for child in self.args]).tolist()
        return [
            ops.transpose(ops.Select(range(end - child.width, end), 1.0, self.width))
            for child, end in zip(self.args, ends, strict=True)
        ]

    def compute(self, values: list[Array], clip: bool) -> Array:
        return np.concatenate(values)

    def broken_rule(self) -> str:
        return "it joins convex and concave entries in one array. Use the parts separately"


def additive_terms(expression: Expression) -> list[tuple[Expression, int]]:
    """The top-level summands as the user wrote them, in order, each with its sign."""
    terms = []
    opened: set[Expression] = set()
    pending = [(expression, 1)]
    while pending:
        budget.check()
        node, sign = pending.pop()
        # A sum that is met again stays whole: doubling a sum n times must not give 2ⁿ terms.
        if isinstance(node, Add | Negate) and node not in opened:
            opened.add(node)
            pending += [(child, sign * s) for child, s in zip(node.args[::-1], node.signs[::-1], strict=True)]
        else:
            terms.append((node, sign))
    return terms
