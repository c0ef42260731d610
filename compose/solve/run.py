"""The state of one solve, and what an attempt may hand to the loop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

from compose.backends.base import Iterate
from compose.budget import SECONDS_PER_UNIT, Budget
from compose.canonical.form import Point
from compose.canonical.model import Compiled
from compose.certificate import Bound, Certificate, Effort, Verdict
from compose.planner import Choice
from compose.report.outcome import Ending, Outcome
from compose.solve.schedule import RepairSchedule

#: Work that nobody notices (about 20 ms). Until it has done that much, a run aims at this share of `tol`, for the
#: sake of x and the duals.
CHEAP_WORK, CHEAP_AIM = 8e7, 1e-4
#: Half a minute. With no `tol` given, a run that needs more than this still ends at LOOSE_TOL.
PATIENCE = 30 / SECONDS_PER_UNIT

#: After these the next attempt is taken. Any other ends the run.
FAILURES = (Ending.STALLED, Ending.DIVERGED, Ending.OVER_BUDGET, Ending.FAULT)
LIMITS = (Ending.ITERATIONS, Ending.TIME, Ending.CALLBACK, Ending.INTERRUPT)


class Trial(NamedTuple):
    """A point for the loop to verify. `verify` is the test with the point filled in."""

    verify: Callable[[Effort, Bound | None], Any]
    aim: float
    #: What the test may spend beyond its usual cost.
    work: float = 0.0
    #: The iterate that the point belongs to, if the history and the callback are to see it.
    state: Iterate | None = None
    #: When it takes the place of the best point.
    keep: Literal["if better", "if it passes", "always"] = "if better"
    #: False for a test that only a callback asked for, so that watching a run does not shorten it.
    may_end: bool = True
    #: Whether a lower bound is worth the work even if the point cannot pass.
    wants_bound: bool = False


class Claim(ABC):
    """A claim that there is no solution."""

    @abstractmethod
    def verify(self, run: "Run") -> Ending | None:
        """None if the certificate does not bear it out."""


#: An attempt proposes, and the loop decides. An Ending is the attempt's last word.
Attempt = Iterator[Trial | Claim | Ending]


class Observer:
    """Who is told of a run's progress. This one does nothing."""

    #: Whether every iterate is to be tested and shown.
    is_watching = False

    def tested(self, run: "Run", verdict: Verdict, state: Iterate) -> bool:
        """True stops the run."""
        return False

    def untested(self, run: "Run", error: float) -> None:
        """An iterate with its method's own measure of the error."""


@dataclass
class Run:
    """Attempts read all of this. Only the loop sets the verdicts and the bound, and only a verified claim `ray`."""

    budget: Budget
    tol: float
    #: Runs the loop on an auxiliary problem, as `attempts.solve_form` does.
    solve_form: Callable[..., Outcome]
    observer: Observer = Observer()
    #: Run the method's iteration as it is: no rewrite of it, no hand-over, and no giving up.
    is_literal: bool = False
    #: Whether the run is itself a search for a contradiction, and so starts no other.
    is_search: bool = False
    #: Whether a cheap run aims below `tol`.
    sharpens: bool = True
    #: Whether a long run may end short of `tol`, as it may if the user gave none.
    may_settle: bool = False

    best: Verdict | None = None
    latest: Verdict | None = None
    bound: Bound | None = None
    ray: Point | None = None
    #: How the last attempt that said so ended.
    ending: Ending | None = None

    method: str = ""
    #: Gives the last iterate, tested or not, once the run has reached the form.
    last_point: Callable[[], Point] | None = None
    certificate: Certificate = field(init=False)
    #: The way from the run's points back to the user's model, if there is one.
    compiled: Compiled | None = None
    is_handed_over: bool = False
    lacks_digits: bool = False
    notes: list[str] = field(default_factory=list)
    repairs: RepairSchedule = field(default_factory=RepairSchedule)

    def begin(self, certificate: Certificate, start: Point, method: str) -> None:
        """Turn to a form. Verdicts on any other no longer count."""
        self.certificate, self.last_point, self.method = certificate, lambda: start, method
        self.best = self.latest = self.bound = None

    def trial(self, point: Point, work: float, aim: float | None = None, **how: Any) -> Trial:
        return Trial(partial(self.certificate.verify, point), aim or self.tol, work, **how)

    def note(self, text: str) -> None:
        if text and text not in self.notes:
            self.notes.append(text)

    def subsolve(self, choice: Choice, budget: Budget | None = None, is_search: bool = False) -> Outcome:
        budget = budget or self.budget.share(self.budget.iterations_left)
        return self.solve_form(choice, choice.form.origin(), budget, is_search=is_search).completed()

    @property
    def has_passed(self) -> bool:
        return self.best is not None and self.best.error <= self.tol

    @property
    def aim(self) -> float:
        is_cheap = self.sharpens and self.budget.work + 10 * self.certificate.cost < CHEAP_WORK
        return max(self.tol * CHEAP_AIM, min(self.tol, 1e-11)) if is_cheap else self.tol

    @property
    def repair_work(self) -> float:
        """What the test of an iterate may spend now: repairs take at most 0.4 of the method's work."""
        return max(0.0, 0.4 * self.budget.work + 0.2 * CHEAP_WORK - self.repairs.work)

    @property
    def final_work(self) -> float:
        """The same for a point that no better one will follow."""
        return 3 * self.budget.work + CHEAP_WORK

    @property
    def claim_work(self) -> float:
        return min(0.1 * self.budget.work + CHEAP_WORK, self.budget.work_left)

    def outcome(self, status: str, ending: Ending) -> Outcome:
        best, bound = self.best, -math.inf
        if self.bound and best and not self.ray:
            # A point that violates its constraints may lie below the minimum. The lesser of the two is a bound still.
            bound = min(float(self.bound.value), best.objective)
        facts = self.budget.iterations, self.method, bound, self.notes, self.ray
        return Outcome(status, ending, best, *facts, self.lacks_digits, self.is_handed_over)
