"""Powers of entries, and their geometric mean."""

from typing import Any

import numpy as np

from compose import atoms
from compose.errors import ShapeError
from compose.expressions import Expression, arrange
from compose.expressions.base import Axis
from compose.expressions.compositions import powered, rowwise
from compose.expressions.constants import fixed_array, fixed_number
from compose.expressions.nonlinear import called
from compose.language.arguments import operand, real_operand


def power(x: Any, p: Any) -> Expression:
    """xᵖ for each entry. The domain is every x if p is 0, 1, 2, 4, 8, ..., and otherwise x ≥ 0."""
    x, p = operand(x, "power"), fixed_number(p, "the exponent")
    return called("power", powered(x, p), x, settings=(p,))


def square(x: Any) -> Expression:
    """x² for each entry."""
    x = operand(x, "square")
    return called("square", powered(x, 2), x)


def sqrt(x: Any) -> Expression:
    """√x for each entry, on x ≥ 0."""
    x = real_operand(x, "sqrt")
    return called("sqrt", powered(x, 0.5), x)


def inv_pos(x: Any) -> Expression:
    """1/x for each entry, on x > 0."""
    x = real_operand(x, "inv_pos")
    return called("inv_pos", powered(x, -1), x)


def geo_mean(x: Any, p: Any = None, *, axis: Axis = None, keepdims: bool = False) -> Expression:
    """Π xᵢ^(pᵢ/Σp) on x ≥ 0, with equal weights p by default. Entries of weight zero are left out, and free."""
    x = real_operand(x, "geo_mean")
    table, shape = arrange.as_rows(x, axis, keepdims)
    width = table.shape[1]
    weights = np.ones(width) if p is None else fixed_array(p, "the weights of geo_mean").ravel()
    if weights.size != width:
        raise ShapeError(f"geo_mean of {width} entries needs as many weights, not {weights.size}.")
    body = arrange.viewed(-rowwise(atoms.NegGeoMean(weights), table, 1), shape)
    return called("geo_mean", body, x, settings=() if p is None else (p,), nonneg=True, axis=axis, keepdims=keepdims)


def inv_prod(value: Any) -> Expression:
    """1/Π xᵢ, on x > 0."""
    x = real_operand(value, "inv_prod")
    return called("inv_prod", powered(geo_mean(x), -x.size), x)
