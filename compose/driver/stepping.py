"""A method's iterates one by one, for a user who drives the loop."""

import copy
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import count

import numpy as np

from compose.backends.base import Iterate
from compose.canonical.form import Form, Point
from compose.certificate import Assessment, Certificate
from compose.driver.run import CHEAP_WORK, Limits
from compose.planner import Entrant


def stepped(
    form: Form, entrant: Entrant, start: Point, limits: Limits, tol: float | None
) -> Iterator[tuple[int, Iterate, Callable[[], Assessment]]]:
    """Each iterate with its number and its test. A test may cost more than an iteration, so it waits to be called."""
    certificate = Certificate(form, entrant.method.options.tol)

    @np.errstate(all="ignore")
    def assess(point: Point, effort: float) -> Assessment:
        found = certificate.assess(entrant.rewritten.restore(point), certificate.tol, effort)
        return certificate.with_best_duals(found) if tol is not None and found.error <= tol else found

    states = entrant.method.iterate(entrant.rewritten.enter(start))
    for iteration in count(1) if limits.iterations is None else range(1, limits.iterations + 1):
        # NumPy's error state must not leak into the user's code between two states.
        with np.errstate(all="ignore"):
            if (state := next(states, None)) is None or state.verdict:
                return
            point = copy.deepcopy(state.point())
        effort = CHEAP_WORK + iteration * entrant.estimate.per_iteration if tol and iteration % 10 == 0 else 0.0
        test = cache(partial(assess, point, effort))
        yield iteration, state, test
        if tol is not None and test().error <= tol:
            return
