"""Proofs of infeasibility and unboundedness, read from the direction in which a method's iterates drift."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from compose.arrays import Array, dot, length
from compose.certificate.dual import Absorbers, Dual
from compose.certificate.primal import Primal
from compose.functions.domain import domain_of

#: A ray must be exact for data that differ from the user's by no more than this, entry by entry.
RAY_ROUNDING = 1e-10
#: Entries of a drift below these shares of its largest are tried as zeros.
DUST = (1e-9, 1e-4)


def proves_unbounded(primal: Primal, drift: Array) -> bool:
    """Whether the objective falls without limit along `drift` from a feasible point."""
    weighed = np.abs(drift) * primal.scales.columns
    # From an x that has collapsed towards zero, even 1e30 times its size may fall short of the constraints.
    unit = min(length(primal.x * primal.scales.columns) or 1.0, 1.0)
    distances = tuple(distance / unit for distance in (1e3, 1e12, 1e21, 1e30))
    for share in DUST:
        values = list(values_along(primal, drift * (weighed >= share * weighed.max()), distances))
        falls = [earlier - later for earlier, later in pairwise(values)]
        # Falls that do not shrink also catch a logarithm, which has no slope in the limit.
        if len(falls) == 3 and all(0 < 0.99 * earlier <= later for earlier, later in pairwise(falls)):
            return True
    return False


def values_along(primal: Primal, direction: Array, distances: tuple[float, ...]) -> Iterator[float]:
    """The objective at these multiples of x's size along a direction, for as long as it is feasible and falls."""
    form, columns = primal.form, primal.scales.columns
    if not 0 < (size := length(direction * columns)) < math.inf:
        return
    direction = direction * ((length(primal.x * columns) or size) / size)
    slope = dot(form.linear, direction)
    slope *= abs(slope) > RAY_ROUNDING * dot(np.abs(form.linear), np.abs(direction))
    noises = [RAY_ROUNDING * term.operator.magnitude(direction) for term in form.terms]
    moves = [term.operator.apply(direction) for term in form.terms]
    moves = [move * (np.abs(move) > noise) for move, noise in zip(moves, noises, strict=True)]
    last = primal.objective
    for distance in distances:
        parts = [dot(form.linear, primal.x), distance * slope]
        for index, term in enumerate(form.terms):
            if not moves[index].any():
                parts.append(primal.values[index])
                continue
            far = primal.arguments[index] + distance * moves[index]
            inside = term.function.nearest(far)
            allowed = distance * noises[index] + 1e-12 * np.abs(far)
            if not (np.abs(inside - far) <= (allowed if term.function.separable else allowed.max())).all():
                return
            parts.append(term.function.value(inside))
        value = sum(parts)
        if not value <= last or (value < last and last - value <= 1e-8 * sum(map(abs, parts))):
            return
        last = value
        yield value


def proves_infeasible(dual: Dual, earlier: Dual) -> bool:
    """Whether the drift of the duals is a combination of the constraints that no point can meet."""
    primal, form = dual.primal, dual.form
    drifts = [
        np.zeros(new.size) if term.function.full_domain else new - old
        for term, new, old in zip(form.terms, dual.ys, earlier.ys, strict=True)
    ]
    weighed = [np.abs(drift) * (primal.magnitude(i) + np.abs(primal.arguments[i])) for i, drift in enumerate(drifts)]
    largest = max(float(each.max(initial=0.0)) for each in weighed)
    if not 0 < largest < math.inf:
        return False
    return any(
        _is_farkas(primal, [drift * (size >= share * largest) for drift, size in zip(drifts, weighed, strict=True)])
        for share in (0.0, *DUST)
    )


def _is_farkas(primal: Primal, ys: list[Array]) -> bool:
    form = primal.form
    pull = sum((term.operator.adjoint(y) for term, y in zip(form.terms, ys, strict=True)), np.zeros(form.size))
    for member in Absorbers(form).members:
        if not form.terms[member.index].function.full_domain:
            ys[member.index] = ys[member.index] - member.select.apply(member.shares * pull)
    residual, magnitude, parts = np.zeros(form.size), np.zeros(form.size), []
    for term, u, y in zip(form.terms, primal.arguments, ys, strict=True):
        if y.any():
            normal, support = domain_of(term.function).dual_point(y, u)
            residual += term.operator.adjoint(normal)
            magnitude += term.operator.adjoint_magnitude(normal)
            parts += [dot(normal, term.shift), -support]
    reach = np.abs(primal.x)
    margin = 1e-9 * (sum(map(abs, parts)) + dot(magnitude, reach)) + 1e3 * dot(np.abs(residual), reach)
    return bool(sum(parts) > margin and (np.abs(residual) <= RAY_ROUNDING * magnitude).all())
