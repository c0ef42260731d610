"""Arithmetic on expressions, with the rules for shapes and for products."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from compose import operators as ops
from compose.arrays import Shape
from compose.errors import DCPError, ShapeError
from compose.expressions import arrange, data
from compose.expressions.base import Axis, Expression, refuse_logistic
from compose.expressions.constants import Zeros, as_expression, as_left_factor, as_operands, beside
from compose.expressions.linear import Add, Map, MatMul, Negate, Product, Total
from compose.expressions.nonlinear import Alias, called
from compose.expressions.notation import PRODUCT, UNARY, Notation, call, short
from compose.expressions.row_totals import row_total

_TIMES = Notation("%s * %s", r"%s \cdot %s", PRODUCT, (PRODUCT, UNARY))
_OVER = Notation("%s / %s", "%s / %s", PRODUCT, (PRODUCT, UNARY))
AT = Notation("%s @ %s", r"%s\,%s", PRODUCT, (PRODUCT, UNARY))
_MULTIPLY = call("multiply", 2)


def _described(operands: Sequence[Expression]) -> str:
    return " and ".join(f"{short(operand, 60)}, of shape {operand.shape}," for operand in operands)


def common_shape(operands: Sequence[Expression], use: str) -> Shape:
    """The shape to which the operands broadcast."""
    shapes = {operand.shape for operand in operands}
    if len(shapes) == 1:
        return operands[0].shape
    for operand in operands:
        if operand.ndim == 2 and operand.shape[0] > 1 == operand.shape[1] and operand.shape[:1] in shapes:
            m = operand.size
            raise ShapeError(
                f"In {use}, {_described(operands)} would broadcast to ({m}, {m}), which is nearly always a mistake. "
                f"Flatten the column to ({m},): b.ravel() for an array, frame.iloc[:, 0] or frame.squeeze() for a "
                "frame, vec(e) for an expression. If you do mean every pair, write the vector as a row, v[None, :]."
            )
    try:
        shape = max(shapes) if len(shapes) == 2 and () in shapes else np.broadcast_shapes(*shapes)
    except ValueError:
        raise ShapeError(
            f"In {use}, {_described(operands)} do not broadcast together. Reshape or transpose one of them."
        ) from None
    if shape not in shapes:
        data.check_fits(shape, use)
    if math.prod(shape) > 1:
        for operand in operands:
            refuse_logistic(operand, f"{use} with an array")
    return shape


def _operands(left: Any, right: Any, symbol: str) -> tuple[Expression, Expression]:
    return as_operands(left, right, f"the left operand of {symbol}", f"the right operand of {symbol}")


def add(left: Any, right: Any, sign: int = 1) -> Expression:
    symbol = "+" if sign > 0 else "-"
    left, right = _operands(left, right, symbol)
    return Add(left, right, sign, common_shape((left, right), f"the operation {symbol}"))


def negate(x: Expression) -> Expression:
    return Negate(x)


def require_constant_factor(left: Expression, right: Expression, text: str) -> None:
    if not (left._constant or right._constant):
        raise DCPError(
            f"{text % (short(left, 60), short(right, 60))} is a product of two expressions that both hold variables, "
            "which the convexity rules cannot accept. Make one factor a constant or a Parameter; for a product of an "
            "expression with itself use square, sum_squares or quad_form."
        )


def _product(left: Expression, right: Expression, notation: Notation) -> Expression:
    require_constant_factor(left, right, notation.text)
    shape = common_shape((left, right), "a product")
    # A factor is evaluated by a call of its own, so of two constants the one that may be deeply nested is the child.
    is_simpler = (left.size, bool(left.args)) <= (right.size, bool(right.args))
    left_is_factor = left._constant and (not right._constant or is_simpler)
    factor, child = (left, right) if left_is_factor else (right, left)
    return Product(factor, child, shape, notation, (left, right))


def times(left: Any, right: Any) -> Expression:
    left, right = _operands(left, right, "*")
    if left.shape != right.shape and left.size > 1 and right.size > 1:
        require_constant_factor(left, right, _TIMES.text)
        raise ShapeError(
            f"* needs a scalar or equal shapes, but has {_described((left, right))[:-1]}. "
            "Use @ for a matrix product, or multiply for an elementwise product that broadcasts."
        )
    return _product(left, right, _TIMES)


def multiply(lh_expr: Any, rh_expr: Any) -> Expression:
    """The elementwise product, with NumPy's broadcasting. One factor must be free of variables."""
    return _product(*_operands(lh_expr, rh_expr, "multiply"), _MULTIPLY)


def divide(left: Any, right: Any) -> Expression:
    left, right = _operands(left, right, "/")
    if not right._constant:
        raise DCPError(
            f"{short(left, 60)} / {short(right, 60)} divides by an expression that holds a variable. "
            "For a positive divisor use inv_pos, or quad_over_lin for a square over it."
        )
    quotient = Product(right, left, common_shape((left, right), "a division"), _OVER, (left, right), divides=True)
    if quotient.size and not right.has_parameters:
        quotient.weights()
    return quotient


def matmul(lh_exp: Any, rh_exp: Any) -> Expression:
    """The matrix product `lh_exp @ rh_exp`. One factor must be free of variables."""
    right = as_expression(beside(lh_exp, rh_exp), "the matrix on the right of @")
    left = as_left_factor(beside(right, lh_exp))
    # A PyLops operator takes and gives arrays of the shapes that it declares.
    if hasattr(lh_exp, "dimsd") and right.shape == tuple(lh_exp.dims):
        shape = left.shape[:1] if lh_exp.forceflat else tuple(map(int, lh_exp.dimsd))
        product = _matrix_product(left, arrange.viewed(right, (right.size,)))
        return Alias(arrange.viewed(product, shape), AT, (left, right))
    return _matrix_product(left, right)


def _matrix_product(left: Expression, right: Expression) -> Expression:
    require_constant_factor(left, right, AT.text)
    for operand in (left, right):
        if not operand.shape:
            refuse_logistic(operand, "@")
            raise ShapeError(f"@ cannot take the scalar {short(operand)}. Use * to scale.")
    inner = right.shape[max(right.ndim - 2, 0)]
    if left.shape[-1] != inner:
        raise ShapeError(
            f"In the product @, {_described((left, right))} do not fit: {left.shape[-1]} columns meet {inner} rows. "
            "Check their order, or transpose one."
        )
    if left.ndim == right.ndim == 1 and (left._distributed or right._distributed):
        return Alias(total(multiply(left, right)), AT, (left, right))
    on_right = not left._constant or (right._constant and (left.ndim == 1 < right.ndim == 2 or left.ndim > 2))
    factor, child = (right, left) if on_right else (left, right)
    if factor.ndim > 2:
        raise ShapeError(f"The constant factor of @ has shape {factor.shape}. Multiply by one matrix at a time.")
    if on_right:
        shape = left.shape[:-1] + right.shape[1:]
    else:
        shape = right.shape[:-2] + left.shape[:-1] + (right.shape[-1:] if right.ndim > 1 else ())
    if not (left.size and right.size):
        return Zeros(shape, AT, (left, right), (left, right))
    if not factor._distributed:
        data.check_fits(shape, "the product @")
    return MatMul(factor, child, shape, AT, on_right)


def on_pairs(operator: ops.Operator, x: Expression) -> ops.Operator:
    """A real operator on the flat expression; it acts on both parts of a complex one."""
    return ops.along_axis(operator, 1, 2) if x.is_complex else operator


def total(x: Expression, axis: Axis = None, keepdims: bool = False) -> Expression:
    if x._beside_logistic:
        refuse_logistic(x, "summing it with the other terms")
    axes = arrange.axes_of(x, axis)
    notation = call("sum", axis=axis, keepdims=keepdims)
    shape = arrange.reduced_shape(x.shape, axes, keepdims)
    if not x.size:
        return Zeros(shape, notation, (x,), (x,))
    if x._distributed and math.prod(shape) == 1 and (over_rows := row_total(x, shape, notation)) is not None:
        return over_rows
    if math.prod(shape) == x.size:
        return arrange.viewed(x, shape, notation)
    lengths = (*x.shape, 2) if x.is_complex else x.shape
    if math.prod(shape) == 1 and not x.is_complex:
        return Map(x, ops.summation((x.size,), None), shape, notation)
    operator = None
    for summed in reversed(axes):
        step = ops.summation(lengths, summed)
        operator = step if operator is None else ops.chain(step, operator)
        lengths = lengths[:summed] + lengths[summed + 1 :]
    assert operator is not None
    return Total(x, operator, shape, notation, axes)


def mean(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The mean of all entries, or along axes."""
    x = as_expression(x)
    refuse_logistic(x, "its mean")
    arrange.require_entries(x, "mean")
    summed = total(x, axis, keepdims)
    return called("mean", (summed.size / x.size) * summed, x, axis=axis, keepdims=keepdims)
