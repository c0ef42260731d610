"""Losses for classification and robust regression."""

from typing import Any

import numpy as np

from compose import atoms
from compose.arrays import Array
from compose.errors import DataError
from compose.expressions import Expression, algebra
from compose.expressions.base import refuse_logistic, require_real
from compose.expressions.compositions import absolute, applied
from compose.expressions.constants import fixed_number, literal
from compose.expressions.nonlinear import called
from compose.language.arguments import configured, operand, real_operand, scalar_setting, setting
from compose.language.piecewise import kinked


def logistic(v: Any) -> Expression:
    """The scalar Σ log(1 + exp vᵢ). The elementwise function is `softplus`."""
    v = real_operand(v, "logistic")
    loss = called("logistic", algebra.total(applied(atoms.Softplus(), v, v.shape)), v)
    loss._logistic |= v.size > 1
    return loss


def hinge(v: Any) -> Expression:
    """Σ max(1 - vᵢ, 0), for margins v."""
    v = real_operand(v, "hinge")
    refuse_logistic(v, "hinge")
    return called("hinge", algebra.total(kinked(1 - v, 0.0, 1.0)), v)


def _huber_atom(threshold: Array) -> atoms.ConvexAtom:
    if threshold.item() <= 0:
        raise DataError(f"The threshold M of huber must be positive, not {threshold.item():g}.")
    return atoms.Huber(threshold.item())


def huber(x: Any, M: Any = 1) -> Expression:
    """x² where |x| ≤ M and 2M|x| - M² beyond, for each entry."""
    x, threshold = operand(x, "huber"), scalar_setting(M, "the threshold M of huber")
    size = absolute(x) if x.is_complex else x
    if threshold.has_parameters:
        return called("huber", configured(_huber_atom, threshold, np.ones(()), size, x.shape), x, threshold)
    M = fixed_number(M, "M")
    body = 0.0 * absolute(x) if M == 0 else applied(_huber_atom(np.array(M)), size, x.shape)
    return called("huber", body, *((x,) if M == 1 else (x, threshold)))


def _check_quantiles(levels: Array) -> None:
    if levels.min() < 0 or levels.max() > 1:
        worst = levels.min() if levels.min() < 0 else levels.max()
        raise DataError(f"The level q of quantile_loss must lie in [0, 1], not {worst:g}.")


def _pinball_atom(level: Array) -> atoms.ConvexAtom:
    _check_quantiles(level)
    return atoms.Pinball(level.item() - 1, level.item())


def quantile_loss(v: Any, q: Any) -> Expression:
    """Σ max(q·vᵢ, (q - 1)·vᵢ), for residuals v = observed - predicted. An array q broadcasts against v."""
    v, level = real_operand(v, "quantile_loss"), setting(q, "the level q of quantile_loss")
    require_real(level, "quantile_loss")
    refuse_logistic(v, "quantile_loss")
    if level.size == 1:
        return called(
            "quantile_loss", algebra.total(configured(_pinball_atom, level, np.array(0.5), v, v.shape)), v, level
        )
    if (fixed := literal(level)) is not None:
        _check_quantiles(fixed)
    losses = algebra.multiply(level - 1, v) + kinked(v, 0.0, 1.0)
    return called("quantile_loss", algebra.total(losses), v, level, nonneg=fixed is not None)
