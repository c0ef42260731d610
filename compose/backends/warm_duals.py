"""Duals for a starting point that comes without any, so that a solution can be recognised as one."""

import math

from compose.arrays import length
from compose.backends.families.inexact_prox import dual_prox_for
from compose.backends.splits.primal_dual import Saddle
from compose.canonical.form import Form, Point

#: The length of the trial step, beside that of the point.
STEP_SHARE = 0.1
MOST_ROUND_STEPS = 100
#: A round must shorten the move by this factor. From a point that is not optimal the move soon stops shrinking.
PROGRESS = 0.8


def with_duals(form: Form, start: Point, effort: float) -> Point | None:
    """A solution is a fixed point of the proximal gradient step, so the duals of that step's prox are its own.

    None if the point shows no sign of being a solution.
    """
    smooth = [index for index, term in enumerate(form.terms) if term.function.smooth]
    saddle, x = Saddle(form, smooth, [index for index in form.indices("prox") if index not in smooth]), start.x
    if not saddle.split.has_prox or not (saddle.split or saddle.primal):
        return None
    gradient = saddle.smooth.gradient(x)
    others = (term for term in form.terms if not term.function.smooth and term.function.full_domain)
    force = length(gradient) or sum(length(t.operator.adjoint(t.function.subgradient(t.argument(x)))) for t in others)
    if not 0 < force < math.inf:
        return None
    step = STEP_SHARE * length(x) / force
    forward = x - step * gradient
    if not saddle.split:
        return Point(x, saddle.point(saddle.primal.prox(forward, step), forward, step, x[:0]).duals)
    kind = dual_prox_for(saddle)
    steps = min(MOST_ROUND_STEPS, 2 + int(effort / kind.step_cost(saddle) / 3))
    inner, least = kind(saddle, saddle.split.stacked_dual(start), steps), math.inf
    while True:
        new = inner.prox(forward, step, x)
        effort -= inner.steps * kind.step_cost(saddle)
        move = length(new - x) / (step * force)
        if effort < 0 or not 1e-12 < move < PROGRESS * least:
            return Point(x, saddle.point(new, inner.forward, step, inner.y).duals) if move < 0.1 else None
        least = move
