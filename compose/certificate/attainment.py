"""Minima that are approached but never reached, as with a logistic loss on separable data."""

import math

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Form
from compose.certificate.dual import Dual
from compose.certificate.feasibility import Feasibility
from compose.certificate.optimality import Certificate
from compose.certificate.primal import Primal
from compose.certificate.rays import values_along
from compose.certificate.repair import Repair, curvature_weight
from compose.certificate.tolerances import LAST_STEP, LIMIT_DISTANCES, SHRINKING, STEADY, UNCHANGED
from compose.certificate.verdict import Verdict
from compose.functions import Box

NEWTON_STEPS = 12


def _levelling_terms(form: Form) -> list[int]:
    """The terms that could fall for ever towards a limit. Piecewise quadratic ones reach theirs."""
    functions = enumerate(term.function for term in form.terms)
    return [i for i, f in functions if f.smooth and not (f.polyhedral or f.quadratic or f.strong_convexity > 0)]


def approached_limit(certificate: Certificate, primal: Primal, drift: Array) -> Array | None:
    """A point far along x or its drift, if the objective only tends to its floor in that direction."""
    levelling = _levelling_terms(primal.form)
    if not levelling or not math.isfinite(floor := certificate.floor) or primal.local_objective < floor:
        return None
    origin = Primal(primal.sizes, np.zeros(primal.x.size))
    height = max(primal.local_objective, origin.local_objective if origin.is_finite else -math.inf) - floor
    for direction in (primal.x, drift):
        values = list(values_along(primal, direction, LIMIT_DISTANCES))
        if len(values) < len(LIMIT_DISTANCES) or values[-1] - floor > UNCHANGED * height:
            continue
        for distance in 2.0 ** np.arange(-2, 100):
            far = Primal(primal.sizes, primal.x + distance * direction)
            if far.local_objective - floor <= certificate.tol * height and Feasibility(far).error <= certificate.tol:
                moved = any((far.arguments[i] != primal.arguments[i]).any() for i in levelling)
                return far.x if moved else None
    return None


def is_attained(found: Verdict, effort: float) -> bool:
    """False if Newton steps on the unpenalised coordinates keep their length; at a minimum they shrink at once."""
    primal = found.primal.plain or found.primal
    form = primal.form
    levelling = _levelling_terms(form)
    if not levelling or not (free := _unpenalised(primal)).size:
        return True
    smooth = [i for i, term in enumerate(form.terms) if term.function.smooth and term.operator.support()[free].any()]
    if not all(form.terms[index].function.has_hessian for index in smooth):
        return True
    strides: list[float] = []
    for _ in range(NEWTON_STEPS):
        duals = [None if i in smooth else np.zeros(u.size) for i, u in enumerate(primal.arguments)]
        dual = Dual.completed(primal, duals)
        repair = Repair(form, {index: curvature_weight(dual, index) for index in smooth}, free)
        if not repair.is_within(effort):
            return True
        z = repair.direction(dual)
        stride = max(float(np.abs(form.terms[index].operator.apply(z)).max()) for index in levelling)
        size = max(float(np.abs(primal.arguments[index]).max()) for index in levelling)
        if stride <= LAST_STEP * size or (strides and stride < SHRINKING * strides[-1]):
            return True
        strides.append(stride)
        if len(strides) >= 4 and min(strides[-3:]) >= STEADY * strides[-4]:
            return False
        following = Primal(primal.sizes, primal.x - z)
        if not following.local_objective <= primal.local_objective + UNCHANGED * abs(primal.local_objective):
            return True
        if not np.array_equal(following.x, primal.x - z):
            return True
        primal = following
    return True


def _unpenalised(primal: Primal) -> Array:
    """The coordinates that only losses touch, or bounds that are not met."""
    free = np.ones(primal.form.size, dtype=bool)
    for term, u in zip(primal.form.terms, primal.arguments, strict=True):
        function, select = term.function, term.selection
        if isinstance(function, Box) and select is not None:
            free[select.key] &= (u > function.lower) & (u < function.upper)
        elif not function.smooth or (function.strong_convexity > 0 and select is not None):
            free &= ~term.operator.support()
    return np.flatnonzero(free)
