"""New units in exponentials, logarithms, squares and matrix inequalities, in which a point is of order 1.

Scaling rows and columns cannot do this, since it would change what these functions are.
"""

import math
from dataclasses import replace

import numpy as np

from compose.arrays import Array, compact
from compose.atoms import Exp, NegLog, NegLogDet
from compose.canonical.form import Form, Point, Term
from compose.canonical.rewrites.base import Rewritten, nearest_powers_of_two
from compose.functions import Epigraph, PSDCone, WeightedSum
from compose.operators import chain, diagonal

#: An interior point method bridges this ratio by itself.
LEAST_RATIO = 1e3


def change_units(form: Form, x: Array) -> Rewritten | None:
    terms, constant, factors = list(form.terms), form.constant, {}
    for index, term in enumerate(form.terms):
        found = _units(term, term.argument(x))
        if found is not None and np.isfinite(found[0]).all() and np.abs(np.log(found[0])).max() > math.log(LEAST_RATIO):
            factors[index], added, level = found
            operator = chain(diagonal(factors[index]), term.operator)
            terms[index] = replace(term, operator=operator, offset=factors[index] * term.shift + added)
            constant += level
    if not factors:
        return None

    def carried(point: Point, power: int) -> Point:
        duals = (y * factors[i] ** power if y is not None and i in factors else y for i, y in enumerate(point.duals))
        return Point(point.x, tuple(duals))

    changed = Form(tuple(terms), form.linear, constant, form.blocks)
    return Rewritten(changed, ("changed the cones' units",), lambda p: carried(p, -1), lambda p: carried(p, 1))


def _units(term: Term, u: Array) -> tuple[Array, Array | float, float] | None:
    """d, e and k with f(u) = f(d∘u + e) + k."""
    function = term.function
    if isinstance(function, PSDCone):
        return _congruence(u, function.n), 0.0, 0.0
    if isinstance(function, Epigraph) and type(function.atom) in (Exp, NegLog):
        t, height, ones = u[: function.rows], u[function.rows :], np.ones(function.rows)
        if type(function.atom) is Exp:  # exp(t) ≤ h is exp(t + log d) ≤ d·h.
            d = np.exp(-np.clip(t, 0.0, 600.0))
            return np.append(ones, d), np.append(np.log(d), 0 * ones), 0.0
        d = _inverse(np.maximum(t, np.exp(np.minimum(-height, 600.0))))  # -log(t) ≤ h is -log(d·t) ≤ h - log d.
        return np.append(d, ones), np.append(0 * ones, -np.log(d)), 0.0
    if isinstance(function, Epigraph) and function.atom.quadratic:
        d = _inverse(np.sqrt(np.maximum(function.atom.values(function._parts(u)[0]), 1.0)))
        return np.append(function.spread(d), d * d), 0.0, 0.0
    if isinstance(function, WeightedSum) and type(function.atom) is NegLog:
        return (d := _inverse(u)), 0.0, float(np.sum(function.weights * np.log(d)))
    if isinstance(function, WeightedSum) and type(function.atom) is NegLogDet and function.rows == 1:
        d, weight = _congruence(u, function.atom.n), compact(np.ravel(function.weights))
        return d, 0.0, float(weight * np.log(d[:: function.atom.n + 1]).sum())
    return None


def _inverse(sizes: Array) -> Array:
    return nearest_powers_of_two(1 / np.where(sizes > 0, sizes, 1.0))


def _congruence(u: Array, order: int) -> Array:
    """D·U·D, which brings large diagonal entries down to about 1."""
    roots = _inverse(np.sqrt(np.maximum(u[:: order + 1], 1.0)))
    return np.outer(roots, roots).ravel()
