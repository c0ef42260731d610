"""CVXPY's constraints as compose's, with the way back for their duals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from compose import language as co
from compose.errors import PlanningError
from compose.expressions import Constraint, Equality, Expression, Inequality, Variable
from compose.language.spectral import real_form


@dataclass(frozen=True)
class Translated:
    """Constraints, and the function from their duals to the values of CVXPY's dual variables."""

    constraints: list[Constraint]
    duals: Callable[..., tuple[Any, ...]]


def _as_they_are(*duals: Any) -> tuple[Any, ...]:
    return duals


def _first_negated(first: Any, *others: Any) -> tuple[Any, ...]:
    return -first, *others


def _hermitian(dual: Any) -> tuple[Any, ...]:
    n = len(dual) // 2
    return (dual[:n, :n] + dual[n:, n:] + 1j * (dual[n:, :n] - dual[:n, n:]),)


def _stacked(*duals: Any) -> tuple[Any, ...]:
    return (np.array(duals),)


def _semidefinite(source: Any, with_duals: bool, x: Expression) -> Translated:
    if x.ndim == 2:
        return Translated([real_form(x) >> 0], _hermitian if x.is_complex else _as_they_are)
    if x.is_complex:
        raise PlanningError("A batch of complex PSD constraints is not supported. State each by itself.")
    return Translated([x[place] >> 0 for place in np.ndindex(x.shape[:-2])], _stacked)


def _copies(with_duals: bool, *parts: Expression) -> tuple[list[Expression], list[Constraint]]:
    """A cone has a dual for each of its arguments: the multiplier of the equation that ties it to a copy."""
    if not with_duals:
        return list(parts), []
    copies: list[Expression] = [Variable(part.shape, complex=part.is_complex) for part in parts]
    return copies, [Equality(copy, part) for copy, part in zip(copies, parts, strict=True)]


def _second_order(source: Any, with_duals: bool, t: Expression, x: Expression) -> Translated:
    (x,), ties = _copies(with_duals, x)
    norms = co.pnorm(x, 2, source.axis if x.ndim == 2 else None)
    return Translated([norms.reshape(t.shape) <= t, *ties], _as_they_are)


def _exponential(source: Any, with_duals: bool, x: Expression, y: Expression, z: Expression) -> Translated:
    (y, z), ties = _copies(with_duals, y, z)
    return Translated([x + co.rel_entr(y, z) <= 0, *ties], _first_negated)


def _of_ties(*duals: Any) -> tuple[Any, ...]:
    return duals[:3]


def _power(source: Any, with_duals: bool, *parts: Expression) -> Translated:
    if source.alpha.parameters():
        raise PlanningError("The exponent of PowCone3D is a parameter. Give it as a number.")
    (x, y, z), constraints = _copies(with_duals, *parts)
    exponents = np.broadcast_to(np.ravel(source.alpha.value), x.size)
    for exponent in np.unique(exponents):
        chosen = np.flatnonzero(exponents == exponent)
        means = co.geo_mean(co.vstack([co.vec(x)[chosen], co.vec(y)[chosen]]), [exponent, 1 - exponent], axis=0)
        constraints.append(co.abs(co.vec(z)[chosen]) <= means)
    return Translated(constraints, _of_ties)


def _comparison(make: Callable[..., Constraint]) -> Callable[..., Translated]:
    return lambda source, with_duals, *sides: Translated([make(*sides)], _as_they_are)


#: From a constraint, whether its duals are wanted, and its translated arguments.
CONSTRAINTS: dict[str, Callable[..., Translated]] = {
    "Equality": _comparison(Equality),
    "Inequality": _comparison(Inequality),
    "Zero": _comparison(lambda x: Equality(x, 0)),
    "NonNeg": _comparison(lambda x: Inequality(0, x, flipped=True)),
    "NonPos": _comparison(lambda x: Inequality(x, 0)),
    "PSD": _semidefinite,
    "SOC": _second_order,
    "ExpCone": _exponential,
    "PowCone3D": _power,
}
