"""The methods that can take over a run, and when one should."""

from functools import cached_property

from compose.backends.base import Estimate
from compose.budget import SECONDS_PER_UNIT, OutOfTime
from compose.planner import Choice, Prepared, Successor
from compose.planner.registry import CORE
from compose.solve.run import PATIENCE, Run

#: Iterations before a rate is believed.
LEAST_TRIAL = 16
#: A run that has cost less than this (about 0.25 s), or has less left, is not worth taking from the method that the
#: plan named. With constraints a slow start seldom mends, and 5 ms is enough.
SWITCH_WORK, CONSTRAINED_SWITCH_WORK = 1e9, 2e7
#: A core method is what a student came to see, so it has 25 ms even then.
CORE_SWITCH_WORK = 1e8
#: A rate is often poor at first, so a run goes on until it has cost this share of the method that would follow it.
TRIAL_SHARE = 0.25
#: A run that can prove its own answer is not taken over by a factorisation that needs more bytes than this, and more
#: than so many copies of the problem.
MODEST_MEMORY, MODEST_COPIES = 2.5e8, 40


class Successors:
    """Those of a choice, the most promising first. One that cannot finish in the time that is left is struck off."""

    def __init__(self, run: Run, choice: Choice) -> None:
        self._run, self._choice = run, choice

    @cached_property
    def _listed(self) -> list[Successor]:
        try:
            return self._choice.successors()
        except OutOfTime:  # Forecasts for other methods must not end the one that is running.
            return []

    def _can_finish(self, estimate: Estimate) -> bool:
        """If no method has taken a step yet, an unfinished run is better than none."""
        budget = self._run.budget
        return not budget.iterations or estimate.total * SECONDS_PER_UNIT <= budget.seconds_left

    @property
    def waiting(self) -> list[Successor]:
        if not all(self._can_finish(each.estimate) for each in self._listed):
            self._listed = [each for each in self._listed if self._can_finish(each.estimate)]
        return self._listed

    @property
    def has_dependable(self) -> bool:
        return any(each.dependable for each in self.waiting)

    def first_can_finish(self) -> bool:
        """By its full forecast, since the one in the list may be a lower bound. If not, it is struck off."""
        try:
            if self._can_finish(self._listed[0].prepare().estimate):
                return True
        except OutOfTime:
            pass
        del self._listed[0]
        return False

    def take(self) -> Prepared | None:
        while self.waiting:
            if self.first_can_finish():
                return self._listed.pop(0).prepare()
        return None

    def _is_bulky(self, estimate: Estimate) -> bool:
        run, form = self._run, self._run.certificate.form
        if estimate.memory <= MODEST_MEMORY or not (run.certificate.projection or (run.bound and run.bound.is_quick)):
            return False
        # A product reads all that a map stores. A transform stores far less than its matrix.
        stored = (
            min(term.operator.entries, term.operator.cost) for term in form.terms if not term.operator.is_structured
        )
        return estimate.memory > 8 * MODEST_COPIES * (form.size + sum(stored))

    def can_end_within(self, work: float) -> bool:
        """Whether a factorisation of modest size waits that is forecast to take no longer."""
        fits = (each for each in self.waiting if each.dependable and not self._is_bulky(each.estimate))
        return any(each.estimate.total <= work for each in fits)

    def are_out_of_proportion(self) -> bool:
        """Whether the next method is so long a factorisation that even a stalled run should go on for now."""
        if not self.waiting or not (rival := self._listed[0]).dependable:
            return False
        return rival.estimate.total > max(PATIENCE, self._run.budget.work / TRIAL_SHARE)

    def are_quicker(self, own: Prepared, done: float, to_do: float) -> bool:
        """Whether the work that the run's own rate forecasts exceeds the whole cost of the next method.

        `done` and `to_do` are in iterations of `own`. Listing the successors takes their forecasts, so it comes last.
        """
        spent, left, usual = (
            done * own.estimate.per_iteration,
            to_do * own.estimate.per_iteration,
            own.estimate.iterations,
        )
        least = SWITCH_WORK
        if not all(term.function.full_domain for term in self._run.certificate.form.terms):
            least = CORE_SWITCH_WORK if type(own.method) in CORE else CONSTRAINED_SWITCH_WORK
        if done < min(LEAST_TRIAL, 3 * usual) or left < max(0.5 * spent, least) or spent < least or not self.waiting:
            return False
        rival = self._listed[0]
        if rival.dependable:
            is_due = spent > TRIAL_SHARE * rival.estimate.total and left > rival.estimate.total
        else:  # Another splitting method's forecast is no better than this one's was.
            is_due = done > 5 * usual and spent > 2 * rival.estimate.total and left > 10 * spent
        return is_due and not self._is_bulky(rival.estimate) and self.first_can_finish()
