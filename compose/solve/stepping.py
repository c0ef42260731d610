"""A method's iterates one by one, for a user who drives the loop."""

import copy
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import count

import numpy as np

from compose.backends.base import Iterate
from compose.canonical.form import Form, Point
from compose.certificate import Bound, Certificate, Effort, Verdict
from compose.errors import ComposeWarning
from compose.planner import Prepared
from compose.solve.run import CHEAP_WORK


def stepped(
    form: Form, prepared: Prepared, start: Point, max_iter: int | None, tol: float | None
) -> Iterator[tuple[int, Iterate, Callable[[], Verdict]]]:
    """Each iterate with its number and its test. A test may cost more than an iteration, so it waits to be called."""
    certificate = Certificate(form, prepared.method.options.tol)

    bound: Bound | None = None

    @np.errstate(all="ignore")
    def assess(point: Point, effort: float) -> Verdict:
        nonlocal bound
        found = certificate.verify(prepared.rewritten.restore(point), Effort(certificate.tol, effort), bound)
        bound = found.bound
        return found.with_best_duals(tol) if tol is not None and found.error <= tol else found

    states = prepared.method.iterate(prepared.rewritten.enter(start))
    for iteration in count(1) if max_iter is None else range(1, max_iter + 1):
        # NumPy's error state must not leak into the user's code between two states.
        with np.errstate(all="ignore"):
            if (state := next(states, None)) is None or state.verdict:
                if prepared.method.last_words:
                    warnings.warn(f"{prepared.method.last_words}.", ComposeWarning, stacklevel=3)
                return
            point = copy.deepcopy(state.point())
        effort = CHEAP_WORK + iteration * prepared.estimate.per_iteration if tol and iteration % 10 == 0 else 0.0
        test = cache(partial(assess, point, effort))
        yield iteration, state, test
        if tol is not None and test().error <= tol:
            return
