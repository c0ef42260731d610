"""Powers of entries, and their geometric and harmonic means."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from compose import atoms
from compose.arrays import Array
from compose.errors import ShapeError
from compose.expressions import Alias, Apply, Expression, Variable, algebra, arrange
from compose.expressions.base import Axis, refuse_logistic
from compose.expressions.compositions import powered, rowwise
from compose.expressions.constants import fixed_array, fixed_number
from compose.expressions.nonlinear import called
from compose.expressions.notation import call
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


class _HarmonicMean(Alias):
    """Its body has a variable of its own, and equals the mean only where that is best; the value needs no solve."""

    def sources(self) -> Sequence[Expression]:
        return self.operands

    def compute(self, values: list[Array], clip: bool) -> Array:
        entries = np.maximum(values[0], 0.0) if clip else values[0]
        return np.array([entries.size / np.sum(1 / entries) if entries.min() >= 0 else -np.inf])


def harmonic_mean(x: Any) -> Expression:
    """n / Σ(1/xᵢ), on x ≥ 0. It adds one scalar variable to the problem."""
    x = real_operand(x, "harmonic_mean")
    refuse_logistic(x, "a mean")
    if x.is_constant():
        return called("harmonic_mean", inv_pos(algebra.mean(inv_pos(x))), x)
    # The mean is the largest value of 2t - mean(t²/x).
    t = Variable(name="harmonic mean")
    pairs = arrange.layers([t, x], x.shape)
    quotients = Apply(atoms.QuadOverLin(), pairs, x.shape, strided=True, inputs=[(t, 0), (x, -1)])
    return _HarmonicMean(2 * t - algebra.mean(quotients), call("harmonic_mean"), (x,), nonneg=True)
