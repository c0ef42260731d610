"""Sums and products with constants."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from compose.errors import ShapeError
from compose.expressions import Expression, algebra, arrange, data, short
from compose.expressions.base import Axis, require_square
from compose.expressions.constants import ImplicitMatrix
from compose.expressions.linear import MatMul
from compose.expressions.nonlinear import called
from compose.language.arguments import operand
from compose.language.shapes import diag


def sum(expr: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of all entries, or along axes. A list of expressions is added up, as by the builtin."""
    items = list(expr) if isinstance(expr, Iterator) else expr
    if isinstance(items, list | tuple) and any(isinstance(item, Expression) for item in items):
        if axis is not None or keepdims:
            raise ShapeError("sum of a list of expressions takes no axis or keepdims. Join them with stack first.")
        return functools.reduce(algebra.add, items)
    return algebra.total(operand(items, "sum"), axis, keepdims)


def trace(expr: Any) -> Expression:
    """The sum of the diagonal of a square matrix."""
    x = operand(expr, "trace")
    require_square(x, "trace")
    if isinstance(x, MatMul) and x.args[0].ndim == 2 == x.args[1].ndim and not isinstance(x.args[0], ImplicitMatrix):
        # The trace of a product takes n² operations, and the product n³.
        factor, child = x.args
        return called("trace", algebra.total(algebra.multiply(factor.T, child)), x)
    return called("trace", algebra.total(diag(x)), x)


def _factors(left: Any, right: Any, name: str) -> tuple[Expression, Expression]:
    pair = operand(left, name), operand(right, name)
    algebra.require_constant_factor(*pair, f"{name}(%s, %s)")
    return pair


def vdot(x: Any, y: Any) -> Expression:
    """The inner product Σ conj(xᵢ)·yᵢ of two arrays of one size. One of them must be free of variables."""
    x, y = _factors(x, y, "vdot")
    if x.size != y.size:
        raise ShapeError(f"vdot needs equal sizes, but {short(x)} has shape {x.shape} and {short(y)} has {y.shape}.")
    left, right = (x, y) if x.shape == y.shape else (arrange.vec(x, "F"), arrange.vec(y, "F"))
    return called("vdot", algebra.total(algebra.multiply(arrange.conj(left), right)), x, y)


def scalar_product(x: Any, y: Any) -> Expression:
    """Another name for `vdot`."""
    body = vdot(x, y)
    return called("scalar_product", body, *body.operands)


def outer(x: Any, y: Any) -> Expression:
    """The matrix of products xᵢ·yⱼ of two vectors. One of them must be free of variables."""
    x, y = _factors(x, y, "outer")
    for vector in (x, y):
        if vector.ndim > 1:
            raise ShapeError(f"outer needs vectors, but {short(vector)} has shape {vector.shape}. Flatten it with vec.")
    return called("outer", algebra.multiply(arrange.viewed(x, (x.size, 1)), arrange.viewed(y, (1, y.size))), x, y)


def kron(lh_expr: Any, rh_expr: Any) -> Expression:
    """The Kronecker product, as in NumPy. One factor must be free of variables."""
    left, right = _factors(lh_expr, rh_expr, "kron")
    ndim = max(left.ndim, right.ndim)
    outside, inside = (np.array((1,) * (ndim - each.ndim) + each.shape, dtype=int) for each in (left, right))
    shape = tuple((outside * inside).tolist())
    data.check_fits(shape, "kron")
    # Each axis of the result is an axis of the left factor followed by one of the right factor.
    ones = np.ones(ndim, dtype=int)
    spaced_left = arrange.viewed(left, tuple(np.ravel([outside, ones], order="F").tolist()))
    spaced_right = arrange.viewed(right, tuple(np.ravel([ones, inside], order="F").tolist()))
    return called("kron", arrange.viewed(algebra.multiply(spaced_left, spaced_right), shape), left, right)
