"""What runs next when a method ends without an answer: another method, or the same one in better coordinates."""

from dataclasses import replace
from functools import cached_property

from compose.arrays import Array
from compose.canonical.rewrites import Rewritten
from compose.canonical.rewrites.recentre import drop_far_bounds, move_origin, orthogonalise
from compose.certificate import Assessment
from compose.errors import PlanningError
from compose.planner import Choice, Entrant, Successor

#: Each move of the origin gains the digits of a whole solve, so two or three reach rounding.
MOST_MOVES = 3
#: A point with one right digit is a better origin than the one that it was found from.
NEAR = 0.1


class Relay:
    """The entrants of one run. Each carries points from and to the form that the certificate judges."""

    def __init__(self, choice: Choice, literal: bool) -> None:
        self._first, self._choice, self._literal = choice, choice, literal
        self._frame = Rewritten(choice.form)
        self._origin: Array | None = None
        self._moves, self._may_relax, self._may_orthogonalise = 0, not literal, False
        #: Whether the present entrant runs without the far bounds.
        self.is_relaxed = False

    @cached_property
    def successors(self) -> list[Successor]:
        return self._choice.successors()

    def first(self) -> Entrant:
        return self._relaxed(self._first.entrant)

    def following(
        self, last: Entrant, latest: Assessment | None, nearest: Assessment | None
    ) -> tuple[Entrant, str] | None:
        """The next entrant and what was done to get it, from the leg's last point and the run's nearest."""
        name = last.method.name
        if self.is_relaxed and not _is_near(latest):
            self._may_relax = False
            if entrant := self._reframed(name):
                return entrant, "put the far bounds back"
        if not self._literal and (entrant := self._improved(last, nearest)):
            return entrant, " and ".join(self._frame.descriptions)
        is_hopeless = self._moves == MOST_MOVES and nearest is not None and nearest.lacks_digits
        if not self.successors or (is_hopeless and not self.successors[0].dependable):
            return None
        entrant = self._relaxed(self._framed(self.successors.pop(0).enter()))
        return entrant, f"handed over to {entrant.method.name}"

    def _improved(self, last: Entrant, nearest: Assessment | None) -> Entrant | None:
        """The same method in better coordinates. A splitting method gets one try, if a dependable one waits."""
        has_rival = any(each.dependable for each in self.successors)
        if not self._may_orthogonalise:
            self._may_orthogonalise = True
            if orthogonalise(self._frame.form) and (entrant := self._reframed(last.method.name)):
                return entrant
        if nearest is None or not _is_near(nearest) or nearest.primal.x is self._origin:
            return None
        is_far = nearest.lacks_digits or (nearest.feasibility.is_far and nearest.gap <= 10 * self._first.options.tol)
        if self._moves >= (1 if has_rival and not last.dependable else MOST_MOVES):
            return None
        if not (is_far or (last.dependable and not has_rival)):
            return None
        self._moves, self._origin = self._moves + 1, nearest.primal.x
        return self._reframed(last.method.name, last.dependable)

    def _relaxed(self, entrant: Entrant) -> Entrant:
        """Far bounds throw an interior point method off its path, and do no harm to the others."""
        if self.is_relaxed or not (entrant.dependable and self._may_relax and drop_far_bounds(self._frame.form)):
            return entrant
        return self._reframed(entrant.method.name, True) or entrant

    def _reframed(self, name: str, relax: bool = False) -> Entrant | None:
        form = self._first.form
        whole = Rewritten(form) if self._origin is None else move_origin(form, self._origin)
        relaxed = whole.then(drop_far_bounds) if self._may_relax and (relax or self.is_relaxed) else whole
        frame = relaxed.then(orthogonalise) if self._may_orthogonalise else relaxed
        try:
            self._choice = self._first.moved(frame.form, name)
        except PlanningError:
            return None
        self._frame, self.is_relaxed = frame, relaxed is not whole
        vars(self).pop("successors", None)
        return self._framed(self._choice.entrant)

    def _framed(self, entrant: Entrant) -> Entrant:
        return replace(entrant, rewritten=self._frame.then(lambda _: entrant.rewritten))


def _is_near(found: Assessment | None) -> bool:
    return found is not None and found.coarse_error <= NEAR
