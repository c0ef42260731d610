"""Piecewise linear functions: absolute values, maxima and sums of the largest entries."""

import builtins
import math
from collections.abc import Sequence
from typing import Any

from compose import atoms
from compose.errors import DataError
from compose.expressions import Apply, Expression, algebra, arrange
from compose.expressions.base import Axis, UsageError
from compose.expressions.compositions import absolute, applied, rowwise
from compose.expressions.constants import fixed_number
from compose.expressions.likeness import common_factor
from compose.expressions.nonlinear import called
from compose.language.arguments import operand, real_operand, scalar_setting


def abs(x: Any) -> Expression:
    """The absolute value, or the modulus, of each entry."""
    return absolute(operand(x, "abs"))


def kinked(x: Expression, left: float, right: float) -> Expression:
    """max(left·x, right·x) for each entry, where left < right."""
    if left == -right:
        return absolute(x) if right == 1 else right * absolute(x)
    return applied(atoms.Pinball(left, right), x, x.shape)


def pos(x: Any) -> Expression:
    """max(x, 0) for each entry."""
    x = real_operand(x, "pos")
    return called("pos", kinked(x, 0.0, 1.0), x, nonneg=True, nonpos=x.is_nonpos())


def neg(x: Any) -> Expression:
    """max(-x, 0) for each entry."""
    x = real_operand(x, "neg")
    return called("neg", kinked(x, -1.0, 0.0), x, nonneg=True, nonpos=x.is_nonneg())


def scalene(x: Any, alpha: Any, beta: Any) -> Expression:
    """alpha·pos(x) + beta·neg(x)."""
    x = real_operand(x, "scalene")
    up, down = scalar_setting(alpha, "alpha in scalene"), scalar_setting(beta, "beta in scalene")
    body = up * pos(x) + down * neg(x)
    if not (up.has_parameters or down.has_parameters):
        left, right = -fixed_number(down, "beta"), fixed_number(up, "alpha")
        body = kinked(x, left, right) if left < 0 < right else body
    return called("scalene", body, x, up, down)


def _largest_of(pieces: Sequence[Expression], name: str) -> Expression:
    shape = algebra.common_shape(pieces, name)
    if len(pieces) == 2 and not all(piece.is_constant() for piece in pieces):
        # The simpler piece goes second, to be taken out of the maximum.
        first, second = sorted(pieces, key=lambda piece: (piece.is_affine(), piece.is_constant()))
        if first.is_affine() and (found := common_factor(first, second)):
            residual, low, high = found[0], *sorted(found[1:])
            return arrange.broadcast(first if low == high else kinked(residual, low, high), shape)
        if second.is_constant() and second.sign == "ZERO":
            return arrange.broadcast(kinked(first, 0.0, 1.0), shape)
        if second.is_affine():
            return kinked(first - second, 0.0, 1.0) + second
    layers = arrange.layers(pieces, shape)
    return Apply(atoms.Max(), layers, shape, strided=True, inputs=[(piece, 1) for piece in pieces])


def maximum(arg1: Any, arg2: Any, *args: Any) -> Expression:
    """The largest of the arguments, entry by entry."""
    pieces = [real_operand(piece, "maximum") for piece in (arg1, arg2, *args)]
    nonneg, nonpos = any(piece.is_nonneg() for piece in pieces), all(piece.is_nonpos() for piece in pieces)
    return called("maximum", _largest_of(pieces, "maximum"), *pieces, nonneg=nonneg, nonpos=nonpos)


def minimum(arg1: Any, arg2: Any, *args: Any) -> Expression:
    """The smallest of the arguments, entry by entry."""
    pieces = [real_operand(piece, "minimum") for piece in (arg1, arg2, *args)]
    algebra.common_shape(pieces, "minimum")
    nonneg, nonpos = all(piece.is_nonneg() for piece in pieces), any(piece.is_nonpos() for piece in pieces)
    body = -_largest_of([-piece for piece in pieces], "minimum")
    return called("minimum", body, *pieces, nonneg=nonneg, nonpos=nonpos)


def _with_sign_of(x: Expression, name: str, body: Expression, *settings: Any, **options: Any) -> Expression:
    return called(name, body, x, settings=settings, nonneg=x.is_nonneg(), nonpos=x.is_nonpos(), **options)


def _reduced(value: Any, axis: Any, name: str) -> Expression:
    if isinstance(axis, Expression | float):
        raise UsageError(f"The second argument of {name} is an axis. To compare two things use {name}imum.")
    return real_operand(value, name)


def max(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The largest entry, of all or along axes."""
    x = _reduced(x, axis, "max")
    return _with_sign_of(x, "max", rowwise(atoms.Max(), x, axis, keepdims), axis=axis, keepdims=keepdims)


def min(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The smallest entry, of all or along axes."""
    x = _reduced(x, axis, "min")
    return _with_sign_of(x, "min", -rowwise(atoms.Max(), -x, axis, keepdims), axis=axis, keepdims=keepdims)


def ptp(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The largest entry minus the smallest."""
    x = real_operand(x, "ptp")
    return called("ptp", max(x, axis, keepdims) - min(x, axis, keepdims), x, nonneg=True, axis=axis, keepdims=keepdims)


def _top_sum(x: Expression, k: float, axis: Axis, keepdims: bool) -> Expression:
    if k <= 0:
        raise DataError(f"The number of entries to add up must be positive, not {k:g}.")
    width = math.prod(x.shape[each] for each in arrange.axes_of(x, axis))
    return rowwise(atoms.SumLargest(builtins.min(k, width)), x, axis, keepdims)


def sum_largest(x: Any, k: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the k largest entries. A fraction in k takes that share of the next entry."""
    x, k = real_operand(x, "sum_largest"), fixed_number(k, "k in sum_largest")
    return _with_sign_of(x, "sum_largest", _top_sum(x, k, axis, keepdims), k, axis=axis, keepdims=keepdims)


def sum_smallest(x: Any, k: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The sum of the k smallest entries."""
    x, k = real_operand(x, "sum_smallest"), fixed_number(k, "k in sum_smallest")
    return _with_sign_of(x, "sum_smallest", -_top_sum(-x, k, axis, keepdims), k, axis=axis, keepdims=keepdims)


def cvar(x: Any, beta: Any) -> Expression:
    """The conditional value at risk: the mean of the largest share 1 - beta of the entries."""
    x, beta = real_operand(x, "cvar"), fixed_number(beta, "beta in cvar")
    if not 0 <= beta < 1:
        raise DataError(f"The level beta of cvar must lie in [0, 1), not {beta:g}.")
    k = (1 - beta) * x.size
    return _with_sign_of(x, "cvar", _top_sum(x, k, None, False) / k, beta)
