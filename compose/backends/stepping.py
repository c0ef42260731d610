"""A method's iterates one by one, each assessed, for a user who drives the loop."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from compose.backends.certificate import Certificate
from compose.backends.driver import CHEAP_WORK, Entrant, Limits, Progress
from compose.canonical.form import Form, Point


def stepped(form: Form, entrant: Entrant, start: Point, limits: Limits, tol: float | None) -> Iterator[Progress]:
    certificate = Certificate(form, entrant.method.options.tol)
    states = entrant.method.iterate(entrant.rewritten.enter(start))
    for iteration in count(1) if limits.iterations is None else range(1, limits.iterations + 1):
        # NumPy's error state must not leak into the user's code between two states.
        with np.errstate(all="ignore"):
            if (state := next(states, None)) is None or state.verdict:
                return
            effort = CHEAP_WORK + iteration * entrant.estimate.per_iteration if tol and iteration % 10 == 0 else 0.0
            found = certificate.assess(entrant.rewritten.restore(state.point()), certificate.tol, effort)
        is_last = tol is not None and found.error <= tol
        yield Progress(iteration, entrant.method.name, certificate.with_best_duals(found) if is_last else found, state)
        if is_last:
            return
