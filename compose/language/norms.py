"""Norms of vectors and matrices."""

import math
from typing import Any

from compose import atoms
from compose.errors import DataError, DCPError, ShapeError
from compose.expressions import Expression, algebra, short
from compose.expressions.base import Axis, refuse_logistic
from compose.expressions.compositions import absolute, rowwise
from compose.expressions.constants import fixed_number
from compose.expressions.nonlinear import called
from compose.language.arguments import matrix_operand, operand
from compose.language.spectral import nuclear_norm, sigma_max


def _order(p: Any) -> float:
    if (isinstance(p, str) and p.lower() == "inf") or (isinstance(p, float) and p == math.inf):
        return math.inf
    if isinstance(p, str):
        raise DataError(f"There is no norm {p!r} here. Give a number or 'inf'; or, without an axis, 'fro' or 'nuc'.")
    return fixed_number(p, "the order of a norm")


def entry_norm(x: Expression, p: float, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The p-norm of the entries, taken as one vector or along axes."""
    if p < 1:
        raise DCPError(f"The {p:g}-norm of {short(x)} is not convex. Use an order of at least 1.")
    if p == 1:
        refuse_logistic(x, "a norm")
        return algebra.total(absolute(x), axis, keepdims)
    if p == 2:
        return rowwise(atoms.Norm2(), x, axis, keepdims)
    atom = atoms.NormInf() if p == math.inf else atoms.PNorm(p)
    return rowwise(atom, absolute(x) if x.is_complex else x, axis, keepdims)


def _named(name: str, value: Any, p: float, axis: Axis, keepdims: bool) -> Expression:
    x = operand(value, name)
    return called(name, entry_norm(x, p, axis, keepdims), x, axis=axis, keepdims=keepdims)


def l1(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """Σ |xᵢ| over all entries, or along axes."""
    return _named("l1", x, 1, axis, keepdims)


def norm1(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """CVXPY's name for `l1`."""
    return _named("norm1", x, 1, axis, keepdims)


def norm_inf(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """max |xᵢ| over all entries, or along axes."""
    return _named("norm_inf", x, math.inf, axis, keepdims)


def pnorm(x: Any, p: Any = 2, axis: Axis = None, keepdims: bool = False) -> Expression:
    """(Σ |xᵢ|ᵖ)^(1/p) over all entries, or along axes, for p ≥ 1."""
    x = operand(x, "pnorm")
    return called("pnorm", entry_norm(x, _order(p), axis, keepdims), x, settings=(p,), axis=axis, keepdims=keepdims)


def _matrix_norm(x: Expression, p: float) -> Expression:
    if p == 2:
        return entry_norm(x, 2) if 1 in x.shape else sigma_max(x)
    if p not in (1, math.inf):
        raise ShapeError(
            f"{short(x)} is a matrix, whose norms are 1, 2, 'inf', 'fro' and 'nuc', not {p:g}. "
            "For the norm of its entries use pnorm, or give an axis."
        )
    return rowwise(atoms.Max(), entry_norm(x, 1, axis=0 if p == 1 else 1))


def _any_norm(x: Expression, p: Any, axis: Axis, keepdims: bool) -> Expression:
    if axis is None and isinstance(p, str) and p.lower() in ("fro", "nuc"):
        body = entry_norm(x, 2) if p.lower() == "fro" else nuclear_norm(x)
    elif axis is None and x.ndim == 2:
        body = _matrix_norm(x, _order(p))
    else:
        return entry_norm(x, _order(p), axis, keepdims)
    return body.reshape((1,) * x.ndim) if keepdims else body


def norm(x: Any, p: Any = 2, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The p-norm of a vector, or along axes.

    Of a matrix without an axis: the largest column sum (1), the largest singular value (2), the largest row sum
    ("inf"), the norm of the entries ("fro") or the sum of the singular values ("nuc").
    """
    x = operand(x, "norm")
    body = _any_norm(x, p, axis, keepdims)
    return called("norm", body, x, settings=() if p == 2 else (p,), nonneg=True, axis=axis, keepdims=keepdims)


def norm2(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """`norm(x, 2)`: Euclidean for a vector or along axes, spectral for a matrix."""
    x = operand(x, "norm2")
    return called("norm2", _any_norm(x, 2, axis, keepdims), x, axis=axis, keepdims=keepdims)


def mixed_norm(X: Any, p: Any = 2, q: Any = 1) -> Expression:
    """The q-norm of the p-norms of the rows."""
    x = matrix_operand(X, "mixed_norm")
    return called("mixed_norm", entry_norm(entry_norm(x, _order(p), axis=1), _order(q)), x, settings=(p, q))
