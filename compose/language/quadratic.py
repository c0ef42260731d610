"""Sums of squares and quadratic forms."""

from typing import Any

import numpy as np

from compose import atoms
from compose.arrays import Array
from compose.atoms.quadratic_forms import CANCELLING
from compose.errors import DataError, DCPError, ShapeError
from compose.expressions import Apply, Expression, algebra, arrange, as_expression, short
from compose.expressions.base import Axis, refuse_logistic
from compose.expressions.compositions import absolute, applied, powered
from compose.expressions.constants import as_operands, dense_value, fixed_number, literal
from compose.expressions.definiteness import symmetric
from compose.expressions.nonlinear import called, known_sign
from compose.expressions.quadratic import quadratic_form, real_matrix, require_fit
from compose.language.arguments import operand, real_operand, setting
from compose.language.norms import entry_norm
from compose.operators.accurate import SlicedMatrix


def _squares(x: Expression, axis: Axis = None, keepdims: bool = False) -> Expression:
    refuse_logistic(x, "a sum of squares")
    return algebra.total(applied(atoms.Square(), absolute(x) if x.is_complex else x, x.shape), axis, keepdims)


def sum_squares(expr: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """Σ |xᵢ|² over all entries, or along axes."""
    x = operand(expr, "sum_squares")
    return called("sum_squares", _squares(x, axis, keepdims), x, axis=axis, keepdims=keepdims)


def _centred(x: Expression, axis: Axis, ddof: Any) -> tuple[Expression, float]:
    """The deviations from the mean, and the number to divide their squares by."""
    means = algebra.mean(x, axis, keepdims=True)
    freedom = x.size // means.size - fixed_number(ddof, "ddof")
    if freedom <= 0:
        raise DataError(f"ddof={ddof} leaves no degree of freedom in {short(x)}, of shape {x.shape}.")
    return x - means, freedom


def var(x: Any, axis: Axis = None, keepdims: bool = False, ddof: int = 0) -> Expression:
    """The variance of all entries, or along axes, as in NumPy."""
    x = operand(x, "var")
    deviations, freedom = _centred(x, axis, ddof)
    return called(
        "var", _squares(deviations, axis, keepdims) / freedom, x, axis=axis, keepdims=keepdims, ddof=ddof or None
    )


def std(x: Any, axis: Axis = None, keepdims: bool = False, ddof: int = 0) -> Expression:
    """The standard deviation of all entries, or along axes, as in NumPy."""
    x = operand(x, "std")
    deviations, freedom = _centred(x, axis, ddof)
    body = entry_norm(deviations, 2, axis, keepdims) / freedom**0.5
    return called("std", body, x, axis=axis, keepdims=keepdims, ddof=ddof or None)


def quad_over_lin(x: Any, y: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """Σ |xᵢ|² / y on y > 0, over all entries or along axes. y is a scalar, or has the shape of the result."""
    x, y = operand(x, "quad_over_lin"), real_operand(y, "quad_over_lin")
    if not x.size:
        return called("quad_over_lin", algebra.total(x, axis, keepdims), x, y)
    table, shape = arrange.as_rows(x, axis, keepdims)
    if y.size > 1 and y.shape != shape:
        raise ShapeError(
            f"The divisor {short(y)} of quad_over_lin has shape {y.shape}. It must be a scalar or {shape}."
        )
    if (fixed := literal(y)) is not None and fixed.min() <= 0:
        raise DataError(f"The divisor of quad_over_lin must be positive, but {short(y)} holds {fixed.min():g}.")
    divisor = y if y.shape in (shape, ()) else arrange.viewed(y, ())
    if x.is_constant() or y.is_constant():
        body = algebra.multiply(_squares(x, axis, keepdims), powered(divisor, -1))
    else:
        rows = len(table)
        pieces = [arrange.pairs(table) if x.is_complex else table, arrange.broadcast(divisor, shape)]
        argument = arrange.join(pieces, [(rows, x.width // rows), (rows, 1)], 1, "quad_over_lin")
        body = Apply(atoms.QuadOverLin(), argument, shape, inputs=[(x, known_sign(x)), (y, -1)])
    return called("quad_over_lin", body, x, y, axis=axis, keepdims=keepdims)


def quad_form(x: Any, P: Any, assume_PSD: bool = False) -> Expression:
    """xᴴPx: convex if P is positive semidefinite, concave if it is negative semidefinite, and affine in P.

    A Parameter P is taken to be positive semidefinite, and checked whenever it changes.
    """
    x, P = as_operands(x, P, "the argument of quad_form", "the matrix of quad_form")
    if not x.size:
        return called("quad_form", algebra.total(x), x, P)
    vector, form = arrange.vec(x), P if P.size > 1 else arrange.viewed(P, (1, 1))
    if x.size != max(x.shape, default=1):
        raise ShapeError(f"quad_form needs a vector, but {short(x)} has shape {x.shape}. Flatten it with vec.")
    require_fit(vector, form, "quad_form")
    if x.is_constant():
        value = vector.conj() @ (form @ vector)
        return called("quad_form", arrange.real(value), x, P, nonneg=P.is_constant() and assume_PSD)
    setting(P, "the matrix of quad_form")
    return called("quad_form", quadratic_form(x, form, assume_PSD), x, P)


def _whitener(matrix: Array) -> Array:
    """W with WᴴW = P⁻¹. Cholesky's factor alone errs by the condition number in roundings, so it is refined."""
    whitener = np.linalg.inv(np.linalg.cholesky(matrix))
    if (np.abs(whitener) ** 2 @ matrix.diagonal().real).max() <= CANCELLING:
        return whitener
    is_complex = np.iscomplexobj(matrix)
    rows = np.ascontiguousarray(whitener.conj()).view(float)
    images = np.add(*SlicedMatrix(real_matrix(matrix) if is_complex else matrix).times(rows))
    images = np.ascontiguousarray(images).view(whitener.dtype)
    return np.linalg.solve(np.linalg.cholesky(whitener @ images.T), whitener)


def matrix_frac(X: Any, P: Any) -> Expression:
    """trace(XᴴP⁻¹X) for a vector or a matrix X and a fixed positive definite P."""
    x, P = operand(X, "matrix_frac"), as_expression(P, "the matrix of matrix_frac")
    require_fit(x, P, "matrix_frac")
    if P.has_parameters or not P.is_constant():
        raise DCPError(
            f"The matrix {short(P)} of matrix_frac must be fixed data. Otherwise minimise trace(T) for a new variable "
            "T with bmat([[P, X], [X.T, T]]) >> 0."
        )
    matrix = dense_value(P)
    symmetric(real_matrix(matrix) if P.is_complex else matrix, short(P, 60))
    try:
        whitener = _whitener(matrix)
    except np.linalg.LinAlgError:
        raise DCPError(
            f"The matrix {short(P)} of matrix_frac is not positive definite. Check how it was made."
        ) from None
    return called("matrix_frac", _squares(algebra.matmul(whitener, x if x.shape else arrange.vec(x))), x, P)
