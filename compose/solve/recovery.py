"""What is tried when a method ends without an answer: a table from what went wrong to the attempt that may mend it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Form, Point
from compose.canonical.rewrites import Rewritten
from compose.canonical.rewrites.recentre import drop_far_bounds, move_origin, orthogonalise
from compose.canonical.rewrites.units import change_units
from compose.certificate import Verdict
from compose.certificate.tolerances import LOOSE_TOL, SPREAD
from compose.errors import PlanningError
from compose.planner import Choice, Prepared
from compose.report.outcome import Ending
from compose.solve import claims
from compose.solve.blocks import independent_blocks
from compose.solve.handover import Successors
from compose.solve.iteration import Iteration
from compose.solve.run import CHEAP_WORK, Attempt, Run
from compose.solve.schedule import RepairSchedule

#: Each move of the origin gains the digits of a whole solve, so two or three reach rounding.
MOST_MOVES = 3
#: A point with one right digit is a better origin than the one that it was found from.
NEAR = 0.1
_FAILURES = {Ending.DIVERGED: "diverged", Ending.OVER_BUDGET: "could not afford its next step", Ending.FAULT: "failed"}


class Methods:
    """The methods of one run, one after another, each in the coordinates that the recoveries so far have chosen."""

    def __init__(self, run: Run, choice: Choice) -> None:
        self.run, self.planned, self.current = run, choice, choice.prepared
        self.successors, self.coordinates = Successors(run, choice), Rewritten(choice.form)
        #: The points that the origin has been moved to, and that the cones take their units from.
        self.origin: Array | None = None
        self.units: Array | None = None
        self.moves = self.changes_of_units = 0
        self.may_relax, self.is_relaxed = not run.is_literal, False
        self.has_tried_orthogonal = self.has_split = self.has_flat_direction = False
        #: Of all the failed methods' points, the one with the least backward error.
        self.nearest: Verdict | None = None

    def attempts(self, start: Point) -> Iterator[Attempt]:
        """The planned method. After each method that fails, the table from the top, until a row starts another."""
        run, failed = self.run, None
        yield self._attempt(self.relaxed(self.current), start)
        while failed is not self.iteration:
            failed = self.iteration
            seen = (each for each in (run.latest, run.best, self.nearest) if each)
            self.nearest = min(seen, key=lambda each: each.backward_error, default=None)
            for row in RECOVERIES:
                if self.iteration is failed and row.applies(self):
                    yield row.attempt(self)

    def _attempt(self, prepared: Prepared, start: Point) -> Attempt:
        self.current, self.run.method = prepared, prepared.method.name
        prepared.method.has_successor = self.planned.has_alternatives
        self.iteration = Iteration(self.run, prepared, self.successors, self.nearest, self.is_relaxed)
        return self.iteration.attempt(start)

    def go_on_with(self, prepared: Prepared | None, change: str = "") -> Attempt:
        """From the best point, unless that has no right digit. Nothing is tried if there is no method."""
        if prepared is None:
            return iter(())
        run, change = self.run, change or " and ".join(self.coordinates.descriptions)
        reason = _FAILURES.get(run.ending or Ending.STALLED, "was making too little progress")
        run.notes.append(f"{self.current.method.name} {reason}, and {change} after iteration {run.budget.iterations}")
        run.is_handed_over, run.repairs = True, RepairSchedule()
        is_useful = run.best is not None and run.best.estimated_error < 1
        return self._attempt(prepared, run.best.point if run.best and is_useful else self.planned.form.origin())

    def relaxed(self, prepared: Prepared) -> Prepared:
        """Far bounds throw an interior point method off its path, and do no harm to the others."""
        if self.is_relaxed or not (prepared.dependable and self.may_relax and drop_far_bounds(self.coordinates.form)):
            return prepared
        return self.rewritten(prepared.method.name, relax=True) or prepared

    def rewritten(self, name: str, relax: bool = False) -> Prepared | None:
        """The method with the present origin, bounds and columns; None if no method applies there."""
        form = self.planned.form
        whole = Rewritten(form).then(*([] if self.units is None else [partial(change_units, x=self.units)]))
        whole = whole if self.origin is None else whole.then(partial(move_origin, origin=self.origin))
        relaxed = whole.then(drop_far_bounds) if self.may_relax and (relax or self.is_relaxed) else whole
        coordinates = relaxed.then(self.orthogonalised) if self.has_tried_orthogonal else relaxed
        try:
            choice = self.planned.moved(coordinates.form, name)
        except PlanningError:
            return None
        self.coordinates, self.is_relaxed = coordinates, relaxed is not whole
        self.successors = Successors(self.run, choice)
        return self.in_coordinates(choice.prepared)

    def orthogonalised(self, form: Form) -> Rewritten | None:
        """On suspicion it may cost as much as the run's last test, and more once that has found a flat direction."""
        return orthogonalise(form, math.inf if self.has_flat_direction else self.run.final_work)

    def in_coordinates(self, prepared: Prepared) -> Prepared:
        return replace(prepared, rewritten=self.coordinates.then(lambda _: prepared.rewritten))


def _is_near(found: Verdict | None) -> bool:
    return found is not None and found.backward_error <= NEAR


def _may_be_lost_in_rounding(methods: Methods) -> bool:
    """Solving the blocks apart repeats a costly run, so a second opinion on the whole comes first."""
    if methods.run.is_literal or methods.has_split or not methods.current.dependable:
        return False
    return methods.current.estimate.total <= CHEAP_WORK or not methods.successors.has_dependable


def _solve_blocks_apart(methods: Methods) -> Attempt:
    methods.has_split = True
    yield from claims.from_last_point(methods.run)
    if split := methods.planned.split_for(methods.current.method.name):
        yield from independent_blocks(methods.run, split)


def _needs_far_bounds(methods: Methods) -> bool:
    return methods.is_relaxed and (methods.iteration.has_run_away or not _is_near(methods.run.latest))


def _restore_far_bounds(methods: Methods) -> Attempt:
    methods.may_relax = False
    return methods.go_on_with(methods.rewritten(methods.current.method.name), "put the far bounds back")


def _may_have_collinear_columns(methods: Methods) -> bool:
    return not (methods.run.is_literal or methods.has_tried_orthogonal)


def _orthogonalise(methods: Methods) -> Attempt:
    methods.has_tried_orthogonal = True
    latest = methods.run.latest
    methods.has_flat_direction = methods.iteration.has_flat_direction or bool(latest and latest.has_flat_direction)
    is_collinear = methods.orthogonalised(methods.coordinates.form) is not None
    return methods.go_on_with(methods.rewritten(methods.current.method.name) if is_collinear else None)


def _has_uneven_cones(methods: Methods) -> bool:
    """Whether the last point is far from 1 in a cone's present units. Only an interior point method minds that."""
    found = methods.run.latest or methods.run.best
    if methods.run.is_literal or not methods.current.dependable or methods.changes_of_units == MOST_MOVES:
        return False
    if found is None or not np.isfinite(found.primal.x).all():
        return False
    form = methods.planned.form
    present = methods.units is not None and change_units(form, methods.units)
    return change_units(present.form if present else form, found.primal.x) is not None


def _change_units(methods: Methods) -> Attempt:
    found = methods.run.latest or methods.run.best
    assert found is not None
    methods.changes_of_units, methods.units = methods.changes_of_units + 1, found.primal.x
    return methods.go_on_with(methods.rewritten(methods.current.method.name, True))


def _has_far_origin(methods: Methods) -> bool:
    """A splitting method gets one move, if a dependable one waits. The last dependable one moves on suspicion."""
    run, nearest, is_dependable = methods.run, methods.nearest, methods.current.dependable
    if run.is_literal or nearest is None or not _is_near(nearest) or nearest.primal.x is methods.origin:
        return False
    has_rival = methods.successors.has_dependable
    if methods.moves >= (1 if has_rival and not is_dependable else MOST_MOVES):
        return False
    # The rows may look met only because the origin is far away.
    by_constants = nearest.feasibility.by_constants
    looks_met = by_constants < LOOSE_TOL and nearest.feasibility.error > SPREAD * by_constants
    is_far = nearest.lacks_digits or (looks_met and nearest.gap <= 10 * run.tol)
    return is_far or (is_dependable and not has_rival)


def _move_origin(methods: Methods) -> Attempt:
    assert methods.nearest is not None
    methods.moves, methods.origin = methods.moves + 1, methods.nearest.primal.x
    return methods.go_on_with(methods.rewritten(methods.current.method.name, methods.current.dependable))


def _has_successor(methods: Methods) -> bool:
    """Where no origin leaves enough digits, only another dependable method is worth a try."""
    is_hopeless = methods.moves == MOST_MOVES and methods.nearest is not None and methods.nearest.lacks_digits
    return bool(waiting := methods.successors.waiting) and (waiting[0].dependable or not is_hopeless)


def _hand_over(methods: Methods) -> Attempt:
    if (successor := methods.successors.take()) is None:
        return iter(())
    successor = methods.relaxed(methods.in_coordinates(successor))
    return methods.go_on_with(successor, f"handed over to {successor.method.name}")


class Recovery(NamedTuple):
    trouble: str
    applies: Callable[[Methods], bool]
    attempt: Callable[[Methods], Attempt]


RECOVERIES = (
    Recovery("the test had too little effort", lambda _: True, lambda methods: claims.retests(methods.run)),
    Recovery("one block is lost in another's rounding", _may_be_lost_in_rounding, _solve_blocks_apart),
    Recovery("the far bounds matter", _needs_far_bounds, _restore_far_bounds),
    Recovery("the columns are nearly collinear", _may_have_collinear_columns, _orthogonalise),
    Recovery("a cone's entries are far from 1", _has_uneven_cones, _change_units),
    Recovery("the origin is far from the solution", _has_far_origin, _move_origin),
    Recovery("the method does not suit the problem", _has_successor, _hand_over),
    Recovery("there is no solution", lambda _: True, lambda methods: claims.from_last_point(methods.run)),
)
