"""Exponentials, logarithms and entropies."""

from typing import Any

from compose import atoms
from compose.errors import DataError
from compose.expressions import Apply, Expression, algebra, arrange, short
from compose.expressions.base import Axis
from compose.expressions.compositions import applied, rowwise
from compose.expressions.constants import literal
from compose.expressions.nonlinear import called
from compose.language.arguments import real_operand


def exp(x: Any) -> Expression:
    """eˣ for each entry."""
    x = real_operand(x, "exp")
    return called("exp", applied(atoms.Exp(), x, x.shape), x)


def log(x: Any) -> Expression:
    """The natural logarithm of each entry, on x > 0."""
    x = real_operand(x, "log")
    return called("log", -applied(atoms.NegLog(), x, x.shape), x)


def log1p(x: Any) -> Expression:
    """log(1 + x) for each entry, on x > -1."""
    x = real_operand(x, "log1p")
    return called("log1p", log(1 + x), x, nonneg=x.is_nonneg(), nonpos=x.is_nonpos())


def entr(x: Any) -> Expression:
    """-x·log x for each entry, on x ≥ 0."""
    x = real_operand(x, "entr")
    return called("entr", -applied(atoms.NegEntropy(), x, x.shape), x)


def softplus(x: Any) -> Expression:
    """log(1 + eˣ) for each entry. CVXPY calls this `logistic`."""
    x = real_operand(x, "softplus")
    return called("softplus", applied(atoms.Softplus(), x, x.shape), x)


def log_sum_exp(x: Any, axis: Axis = None, keepdims: bool = False) -> Expression:
    """log Σ exp xᵢ over all entries, or along axes."""
    x = real_operand(x, "log_sum_exp")
    body = rowwise(atoms.LogSumExp(), x, axis, keepdims)
    return called("log_sum_exp", body, x, nonneg=x.is_nonneg(), axis=axis, keepdims=keepdims)


def _relative_entropy(x: Expression, y: Expression, name: str) -> Expression:
    shape = algebra.common_shape((x, y), name)
    for side in (x, y):
        if (fixed := literal(side)) is not None and fixed.min() < 0:
            raise DataError(f"{name} needs nonnegative arguments, but {short(side)} holds {fixed.min():g}.")
    # With one side constant it is a function of one entry, whose prox has a closed form.
    if x.is_constant() and not y.is_constant():
        counts = x if x.is_nonneg() else applied(atoms.Pinball(0.0, 1.0), x, x.shape)
        return algebra.multiply(counts, applied(atoms.NegLog(), y, y.shape)) - entr(x)
    if (prior := literal(y)) is not None and prior.all():
        return -entr(x) - algebra.multiply(log(y), x)
    pairs = arrange.layers([x, y], shape)
    return Apply(atoms.RelativeEntropy(), pairs, shape, strided=True, inputs=[(x, 0), (y, -1)])


def rel_entr(x: Any, y: Any) -> Expression:
    """x·log(x/y) for each pair of entries, on x, y ≥ 0."""
    x, y = real_operand(x, "rel_entr"), real_operand(y, "rel_entr")
    return called("rel_entr", _relative_entropy(x, y, "rel_entr"), x, y)


def kl_div(x: Any, y: Any) -> Expression:
    """x·log(x/y) - x + y for each pair of entries, on x, y ≥ 0."""
    x, y = real_operand(x, "kl_div"), real_operand(y, "kl_div")
    return called("kl_div", _relative_entropy(x, y, "kl_div") - x + y, x, y, nonneg=True)
