"""CVXPY's constraints as compose's, with the way back for their duals."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from compose import atoms
from compose import language as co
from compose.arrays import Array
from compose.expressions import Constraint, Equality, Expression, Inequality, Variable, arrange
from compose.expressions.constraints import InEpigraph
from compose.interop.cvxpy_atoms import kind_of
from compose.language.spectral import real_form


@dataclass(frozen=True)
class Translated:
    """Constraints, and the function from their duals to the values of CVXPY's dual variables."""

    constraints: list[Constraint]
    duals: Callable[..., tuple[Any, ...] | None]


def _as_they_are(*duals: Any) -> tuple[Any, ...]:
    return duals


def no_duals(*duals: Any) -> None:
    return None


def save_duals(source: Any, duals: tuple[Any, ...] | None) -> None:
    """In the shapes that CVXPY's solvers give, which for a single cone are not those of the arguments."""
    for place, variable in enumerate(source.dual_variables):
        value = None if duals is None else np.reshape(duals[place], variable.shape)[()]
        if value is not None and kind_of(source) == "SOC" and place == 1 and variable.ndim == 1:
            value = value[:, None] if source.axis == 0 else value[None]
        elif value is not None and kind_of(source) == "PowConeND" and variable.shape[1:] == (1,):
            value = np.squeeze(value)
        variable.save_value(value)


def _hermitian(dual: Any) -> Array:
    n = len(dual) // 2
    return dual[:n, :n] + dual[n:, n:] + 1j * (dual[n:, :n] - dual[:n, n:])


def _matrix_duals(is_complex: bool, *duals: Any) -> tuple[Any, ...]:
    return (np.array([_hermitian(dual) for dual in duals] if is_complex else duals),)


def _semidefinite(source: Any, x: Expression) -> Translated:
    matrices = [x] if x.ndim == 2 else [x[place] for place in np.ndindex(x.shape[:-2])]
    return Translated([real_form(each) >> 0 for each in matrices], functools.partial(_matrix_duals, x.is_complex))


def _packed_semidefinite(source: Any, x: Expression) -> Translated:
    """CVXPY packs these for a solver. This is Clarabel's way: upper triangles by columns, √2 times off the diagonal."""
    n = source.cone_sizes()[0]
    positions, lower = np.zeros((n, n), dtype=int), np.tril_indices(n)
    positions[lower] = positions[lower[::-1]] = np.arange(len(lower[0]))
    scales, entries = np.where(np.eye(n), 1.0, math.sqrt(0.5)), co.vec(x)
    starts = range(0, x.size, len(lower[0]))
    return Translated([co.multiply(scales, entries[start + positions]) >> 0 for start in starts], no_duals)


def _second_order_duals(count: int, by_columns: bool, is_complex: bool, dual: Array) -> tuple[Any, ...]:
    vectors = dual[:-count].view(complex) if is_complex else dual[:-count]
    return dual[-count:], vectors.reshape(count, -1).T if by_columns else vectors


def _second_order(source: Any, t: Expression, x: Expression) -> Translated:
    by_columns = x.ndim == 2 and source.axis == 0
    rows = x.T if by_columns else x
    cone = InEpigraph(atoms.Norm2(), arrange.pairs(rows) if x.is_complex else rows, t)
    return Translated([cone], functools.partial(_second_order_duals, t.size, by_columns, x.is_complex))


def _exponential_duals(dual: Array) -> tuple[Any, ...]:
    y, z, height = dual.reshape(3, -1)
    return -height, y, z


def _exponential(source: Any, x: Expression, y: Expression, z: Expression) -> Translated:
    """y·exp(x/y) ≤ z is y·log(y/z) ≤ -x."""
    cone = InEpigraph(atoms.RelativeEntropy(), arrange.layers([y, z], x.shape), -x, strided=True)
    return Translated([cone], _exponential_duals)


def _power_duals(groups: Array, layout: str, above: Array, below: Array, *cones: Array) -> tuple[Any, ...]:
    bases = np.empty((groups.size, cones[0].size // np.count_nonzero(groups == 0) - 1))
    for group, dual in enumerate(cones):
        count = np.count_nonzero(groups == group)
        bases[groups == group] = dual[:-count].reshape(count, -1)
    parts = list(bases.T) if layout == "apart" else [bases.T if layout == "columns" else bases]
    return *parts, below - above


def _power(bases: Expression, z: Expression, exponents: Array, layout: str) -> Translated:
    """|z| is at most the weighted geometric mean of each row. Rows with the same exponents make one constraint."""
    means, z = Variable(z.size, "geometric mean"), co.vec(z)
    distinct, groups = np.unique(exponents, axis=0, return_inverse=True)
    constraints: list[Constraint] = [z <= means, -z <= means]
    for group, weights in enumerate(distinct):
        chosen = np.flatnonzero(groups == group)
        constraints.append(InEpigraph(atoms.NegGeoMean(weights), bases[chosen], -means[chosen]))
    return Translated(constraints, functools.partial(_power_duals, groups.ravel(), layout))


def _power_3d(source: Any, x: Expression, y: Expression, z: Expression) -> Translated:
    alpha = np.broadcast_to(np.ravel(source.alpha.value), x.size)
    return _power(co.stack([co.vec(x), co.vec(y)], axis=1), z, np.column_stack([alpha, 1 - alpha]), "apart")


def _power_nd(source: Any, bases: Expression, z: Expression) -> Translated:
    alpha = np.asarray(source.alpha.value)
    if bases.ndim == 2 and source.axis == 0:
        return _power(bases.T, z, alpha.T, "columns")
    return _power(bases.reshape(z.size, -1), z, alpha.reshape(z.size, -1), "rows")


def _comparison(make: Callable[..., Constraint]) -> Callable[..., Translated]:
    return lambda source, *sides: Translated([make(*sides)], _as_they_are)


#: From a constraint and its translated arguments.
CONSTRAINTS: dict[str, Callable[..., Translated]] = {
    "Equality": _comparison(Equality),
    "Inequality": _comparison(Inequality),
    "Zero": _comparison(lambda x: Equality(x, 0)),
    "NonNeg": _comparison(lambda x: Inequality(0, x, flipped=True)),
    "NonPos": _comparison(lambda x: Inequality(x, 0)),
    "PSD": _semidefinite,
    "SvecPSD": _packed_semidefinite,
    "SOC": _second_order,
    "ExpCone": _exponential,
    "PowCone3D": _power_3d,
    "PowConeND": _power_nd,
}
