"""Proofs of unboundedness: a direction in which the objective falls for ever, and no constraint is ever met."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from compose.arrays import Array, Weights, dot, length
from compose.canonical.form import Term
from compose.certificate.cancellation import NEARLY, ROUNDS, cancelled, own_sizes, without_noise
from compose.certificate.primal import Primal, projected
from compose.certificate.tolerances import CURVED_ROUNDING, RAY_DISTANCES, SUSTAINED, sum_rounding
from compose.functions import Function, PSDCone
from compose.operators import vstack
from compose.operators.accurate import can_be_accurate


def descent_ray(primal: Primal, direction: Array, effort: float) -> Array | None:
    """A direction near this one along which the objective falls without limit from any feasible point."""
    direction = np.nan_to_num(direction, posinf=0.0, neginf=0.0)
    for kept in without_noise(np.abs(direction) * primal.sizes.columns) if primal.is_finite else ():
        ray: Array | None = direction * kept
        if not _is_ray(primal, direction * kept, NEARLY):
            continue
        for _ in range(ROUNDS):
            if ray is None or not ray.any():
                break
            if _is_ray(primal, ray):
                return ray / np.abs(ray).max()
            ray = _straightened(primal, ray, effort)
    return None


def _is_ray(primal: Primal, direction: Array, allowance: float = 0.0) -> bool:
    # From an x that has collapsed towards zero, any multiple of its size may fall short of the constraints.
    unit = min(length(primal.x * primal.sizes.columns) or 1.0, 1.0)
    values = list(values_along(primal, direction, tuple(distance / unit for distance in RAY_DISTANCES), allowance))
    falls = [earlier - later for earlier, later in pairwise(values)]
    # Falls that do not shrink also catch a logarithm, which has no slope in the limit.
    return len(falls) == 3 and all(0 < SUSTAINED * earlier <= later for earlier, later in pairwise(falls))


def _straightened(primal: Primal, direction: Array, effort: float) -> Array | None:
    """The direction within the sets on x itself, made parallel to the rows that it is nearly parallel to."""
    form, far = primal.sizes.form, RAY_DISTANCES[-1] / np.abs(direction).max()
    direction = (projected(form, primal.x + far * direction) - primal.x) / far
    direction *= np.abs(direction) * far > RAY_DISTANCES[-2]
    operator = vstack([term.operator for term in form.terms])
    if not can_be_accurate(operator):
        return None
    parallel = np.abs(operator.apply(direction)) <= NEARLY * operator.magnitude(direction)
    return cancelled(operator.sparse()[parallel], direction, effort)


def _is_flat(term: Term) -> bool:
    return term.function.full_domain or term.function.separable


def _inside(function: Function, u: Array, noise: Array) -> Array | None:
    """The nearest point of the domain, unless an entry moves by more than its noise, which flat sets and cones pool."""
    if function.separable:
        return u if np.array_equal(function.nearest(u), u) else None
    # A matrix is judged at a unit diagonal, where its projection resolves every row.
    units: Weights = (
        np.where((sizes := own_sizes(function, u)) > 0, sizes, 1.0) if isinstance(function, PSDCone) else 1.0
    )
    inside = function.nearest(u / units) * units
    allowed = function.pool(noise / units) * units if function.homogeneous or function.polyhedral else noise
    return inside if (np.abs(inside - u) <= allowed).all() else None


def values_along(
    primal: Primal, direction: Array, distances: tuple[float, ...], allowance: float = 0.0
) -> Iterator[float]:
    """The objective at these multiples of x's size along a direction, for as long as it is feasible and falls.

    A row's change counts as zero if it is within rounding of its terms, or within `allowance` of them.
    """
    form, columns = primal.sizes.form, primal.sizes.columns
    if not 0 < (size := length(direction * columns)) < math.inf:
        return
    direction = direction * ((length(primal.x * columns) or size) / size)
    rounding = sum_rounding(form.size)
    slope = dot(form.linear, direction)
    slope *= abs(slope) > rounding * dot(np.abs(form.linear), np.abs(direction))
    shares = [max(allowance, rounding if _is_flat(term) else CURVED_ROUNDING) for term in form.terms]
    noises = [share * term.operator.magnitude(direction) for term, share in zip(form.terms, shares, strict=True)]
    moves = [term.operator.apply(direction) for term in form.terms]
    moves = [move * (np.abs(move) > noise) for move, noise in zip(moves, noises, strict=True)]
    last = primal.local_objective
    for distance in distances:
        parts = [dot(form.linear, primal.x), distance * slope]
        for index, term in enumerate(form.terms):
            if not moves[index].any():
                parts.append(primal.values[index])
                continue
            far = primal.arguments[index] + distance * moves[index]
            if (inside := _inside(term.function, far, 2 * distance * noises[index])) is None:
                return
            parts.append(term.function.value(inside))
        value = sum(parts)
        # A fall that is a small part of what cancels in it may be the rounding of a ray that is not quite one.
        if not value <= last or 0 < last - value <= CURVED_ROUNDING * sum(map(abs, parts[1:])):
            return
        last = value
        yield value
