"""Exact zeros, bounds and plateaus in an answer, whichever method found it."""

from dataclasses import replace

import numpy as np

from compose.arrays import Array, length
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.verdict import Verdict, stronger

#: Prox steps in units of ‖argument‖/‖dual‖. The long one finds zeros even when the whole argument is only noise.
LONG_STEP, SHORT_STEPS = 1e2, (1e-2, 1e-5)
#: A large spectral prox gives a rank, and no exact entry that would be worth this work.
COSTLY_PROX = 1e7


def snapped(found: Verdict, tol: float) -> Verdict:
    """At a solution u = prox(u + t·y, t). Take that step on each prox term, if the point stays optimal."""
    for zeros_first, step in ((True, SHORT_STEPS[0]), (False, SHORT_STEPS[0]), (False, SHORT_STEPS[1])):
        x = _stepped(found, zeros_first, step)
        if x is None:
            break
        trial = _verdict_nearby(found, x)
        allowed = min(tol, 30 * found.error + 1e-3 * tol)
        # A row of large terms that cancel shows even a tiny relative violation, so a finished point keeps its rows.
        if trial.error <= allowed and trial.primal_residual <= 30 * found.error + 1e-6 * tol:
            return trial
    return found


def _verdict_nearby(found: Verdict, x: Array) -> Verdict:
    """Under the same duals and bound, the error at x is at most the old one plus |F(x) - F(old x)|."""
    primal = Primal(found.primal.sizes, x, near=found.primal if found.dual else None)
    evaluated = primal.recentred() if found.evaluated and primal.is_finite else None
    if found.dual is None or not primal.is_finite:
        return Verdict(Feasibility(primal))
    new, old = evaluated or primal, found.evaluated or found.primal
    change = abs(new.total(new.local_objective) - old.total(old.local_objective))
    error = max(found.objective_error + change, new.violation_cost(found.dual.ys))
    moved = replace(found, feasibility=Feasibility(primal), objective_error=error, evaluated=evaluated)
    return stronger(moved, moved.against(found.bound))


def _stepped(found: Verdict, zeros_first: bool, share: float) -> Array | None:
    """None if the point has its structure already."""
    primal, form = found.primal.plain or found.primal, found.primal.sizes.form
    x = primal.x
    for index in form.indices("prox") if found.dual else ():
        assert found.dual is not None
        term, u, y = form.terms[index], primal.arguments[index], found.dual.ys[index]
        function, select = term.function, term.selection
        if (
            select is None
            or function.smooth
            or (function.indicator and not function.polyhedral)
            or not (u.any() and y.any())
        ):
            continue
        if function.prox_cost > max(COSTLY_PROX, 200 * function.size):
            continue
        units = primal.sizes.columns[select.key] / np.abs(select.weights) if function.separable else 1.0
        if not (pull := length(y / units)):  # A dual that is not zero may still have squares that underflow.
            continue
        natural = length(u * units) / pull / units**2
        new = u
        if zeros_first:
            new = u * (function.prox(u + LONG_STEP * natural * y, LONG_STEP * natural) != 0)
        new = function.prox(new + share * natural * y, share * natural)
        if function.separable:
            # Only an entry at a kink lands on the same spot after a longer step. Moving others would only add noise.
            new = np.where(new == function.prox(new + 2 * share * natural * y, 2 * share * natural), new, u)
        if (np.abs(new - u) > 1e-12 * np.abs(u)).any() or _plateaus(new) > _plateaus(u):
            x = x.copy()
            x[select.key] = (new - term.shift) / select.weights
    return None if x is primal.x else x


def _plateaus(u: Array) -> int:
    return int(np.count_nonzero(u[1:] == u[:-1]))
