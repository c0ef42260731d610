"""The attempt on the compiled row form, and when it pays.

The model is compiled once to a row form for all values of its parameters. Each solve then computes that form's
numbers and runs the active-set method from the last solution. Its point goes to the compiled test, and then to the
general one. If neither passes it, the loop goes on to the planned method.
"""

import itertools
import math
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from compose import budget
from compose.arrays import Array
from compose.backends import active_set
from compose.backends.active_set import Answers, RowSolver
from compose.canonical.model import Model
from compose.canonical.parametric import Template, Unsupported, form_point, lower_parametric
from compose.certificate import Certificate, Effort, is_attained
from compose.certificate.instances import ERROR, assess_each
from compose.certificate.verdict import RepairReport
from compose.errors import MemoryLimitError
from compose.expressions import Constraint, GroupSum
from compose.report.batch import tested_result
from compose.report.outcome import Outcome
from compose.report.publish import Solved
from compose.solve.run import Attempt, Run, Trial
from compose.solve.settings import ACTIVE_SET, Settings

#: What a planned solve costs beside its method (about 5 ms), in the planner's units. Then a kernel's multiply-add.
PLANNED_WORK, KERNEL_UNIT = 2e7, 1.5
#: The steps that a solve is forecast to take until some have been seen, and the most that one can take.
USUAL_STEPS, MOST_STEPS = 6, 150
#: A point goes to the general test if its residuals are within this factor of rounding.
NEAR_MISS = 1e3
#: The general test alone, as a share of a planned solve.
RETEST_SHARE = 0.3
#: A process waits for Numba only after this many repeated solves, which show that it is in a loop.
REPEATS_BEFORE_NUMBA = 8
_repeated = itertools.count(1)


def _announce_compiling() -> None:
    if getattr(sys.stderr, "isatty", bool)() and not active_set.is_cached():
        print("compose is compiling its solver for repeated problems. This happens once.", file=sys.stderr)


@dataclass
class RowVerdict:
    """The compiled test's `findings` at a point of the row form, with what the loop reads of a `Verdict`."""

    findings: list[float]
    template: Template
    x: Array
    y: Array
    bound, repair, is_attained, lacks_digits = None, RepairReport(), True, False

    @property
    def error(self) -> float:
        return self.findings[ERROR]

    def published(self, outcome: Outcome, seconds: float, sign: int) -> Solved:
        values = {variable: stack[0, ...] for variable, stack in self.template.values(self.x).items()}
        for variable, value in values.items():
            variable.store(value.copy())
        inner: dict[Any, Array] = {}
        for key, stack in self.template.duals(self.y).items():
            if isinstance(key, Constraint):
                key.dual_value = stack[0]
            else:
                inner[key] = stack[0]
        result = tested_result(outcome.status, ACTIVE_SET, self.findings, sign, outcome.iterations, seconds, values)
        return Solved(result, inner_duals=lambda: inner)


class CompiledRows:
    """One model's row form and solver, and the record of what they and planned solves have cost."""

    def __init__(self) -> None:
        self.template: Template | None = None
        self.solver: RowSolver | None = None
        #: Why the model has no row form.
        self.refusal = ""
        self._planned_work, self._planned_solves = PLANNED_WORK, 0
        #: The running mean of this way's work, in which a failure also pays for a planned solve.
        self._own_work = 0.0
        #: The rival's work at which the row form was last found too large.
        self._too_large_for = 0.0
        self._solves_to_skip, self._next_pause = 0, 1

    def note_planned(self, method_work: float) -> None:
        self._planned_work, self._planned_solves = PLANNED_WORK + method_work, self._planned_solves + 1

    def note_own(self, work: float, failures: float, weight: float = 0.25) -> None:
        """Take in the mean multiply-adds of some instances, and the share of them that the test did not pass."""
        self._own_work += weight * (KERNEL_UNIT * work + failures * self._planned_work - self._own_work)
        # The first planned solve was cold, so a dear solve is compared with a warm one.
        is_untried = self._own_work > 2 * PLANNED_WORK and self._planned_solves < 2
        if self._own_work > self._planned_work or is_untried:
            self._solves_to_skip, self._next_pause = self._next_pause, 2 * self._next_pause
        else:
            self._next_pause = 1

    def is_ready(self, model: Model, settings: Settings, count: int = 1, requires_grad: bool = False) -> bool:
        """Whether the next `count` solves should go this way. If so, the template and the solver are there."""
        is_forced = settings.method == ACTIVE_SET
        is_plain = not (settings.verbose or settings.callback or settings.textbook or settings.steps is not None)
        if self.refusal or not (is_plain and model.variables) or not (is_forced or settings.method == "auto"):
            return False
        if requires_grad and any(isinstance(node, GroupSum) for node in model.nodes):
            return False
        if self._solves_to_skip and not is_forced:
            self._solves_to_skip -= 1
            return False
        must_wait = not active_set.is_loaded()
        if (
            must_wait
            and not is_forced
            and (settings.time_limit is not None or count + next(_repeated) <= REPEATS_BEFORE_NUMBA)
        ):
            return False
        # The kernel cannot be stopped, so it runs only where it cannot reach a limit.
        if (settings.max_iter is not None and settings.max_iter < MOST_STEPS) or not budget.current().seconds_left:
            return False
        affordable = budget.current().work_left * USUAL_STEPS / MOST_STEPS
        if self.solver is None and not self._build(
            model, affordable if is_forced else min(affordable, self._planned_work)
        ):
            return False
        assert self.solver is not None
        if KERNEL_UNIT * USUAL_STEPS * self.solver.step_work > affordable:
            return False
        if must_wait:
            _announce_compiling()
        return True

    def sections(self) -> dict[str, list[tuple[str, str]]]:
        """For `explain`, once the model has been solved repeatedly."""
        if self.template is None or self.solver is None:
            return (
                {"Repeated solves": [("planned", f"there is no row form, since {self.refusal}")]}
                if self.refusal
                else {}
            )
        unknowns, rows = self.template.shape
        text = f"compiled once to {rows} rows in {unknowns} unknowns; what it leaves unproven goes to the plan above"
        return {"Repeated solves": [(ACTIVE_SET, text)]}

    def _build(self, model: Model, rival_work: float) -> bool:
        """Compile and analyse, giving up as soon as a forecast shows that a planned solve is quicker."""
        most = rival_work / (KERNEL_UNIT * USUAL_STEPS)
        if rival_work <= 2 * self._too_large_for:
            return False
        if active_set.LEAST_WORK_PER_ENTRY * model.data_entries <= most:
            try:
                self.template = self.template or lower_parametric(model.checked())
            except (Unsupported, MemoryLimitError) as reason:
                self.refusal = str(reason)
                return False
            self.solver = active_set.affordable_solver(self.template.form, self.template.shape[0], most)
        self._too_large_for = rival_work
        return self.solver is not None

    def retested(self, model: Model, x: Array, y: Array, tol: float) -> list[float]:
        """The general test's findings on a point that is not quite exact, for the parameters' present values."""
        assert self.template is not None
        model.checked(constants_checked=True)
        if assess_each(self.template.form, self.template.numbers({}, 1), x, y, tol, NEAR_MISS)[0, ERROR] > tol:
            return [math.inf]
        values, duals = (
            {key: stack[0] for key, stack in stacks.items()}
            for stacks in (self.template.values(x), self.template.duals(y))
        )
        lowered = model.compiled(False, constants_checked=True).lowered
        with np.errstate(all="ignore"):
            effort = Effort(tol, self._planned_work)
            found = Certificate(lowered.form, tol).verify(form_point(lowered, values, duals), effort)
            # Whatever needs a search for a contradiction or for a limit point is left to the planned solve.
            if found.error > tol or found.feasibility.is_coarse or not is_attained(found, self._planned_work):
                return [math.inf]
            bound = float(found.bound.value) if found.bound else -math.inf
            return [found.error, found.objective, bound, found.primal_residual, found.dual_residual, found.gap]

    def attempt(self, run: Run, model: Model, warm: bool) -> Attempt:
        """For a model that `is_ready`. Its steps count as iterations only if its point passes."""
        assert self.template is not None and self.solver is not None
        answers = self.solver.run(self.template.numbers({}, 1), 1, run.tol, warm)
        run.budget.iterations = int(answers.counts[0, 0])
        yield Trial(partial(self._verified, model, answers), run.tol, keep="if it passes")
        run.budget.iterations = 0

    def _verified(self, model: Model, answers: Answers, effort: Effort, _: Any) -> RowVerdict:
        assert self.template is not None
        findings, failures = answers.findings[0].tolist(), 0.0
        if not findings[ERROR] <= effort.aim:
            findings = self.retested(model, answers.x, answers.y, effort.aim)
            failures = RETEST_SHARE if findings[ERROR] <= effort.aim else 1.0
        self.note_own(float(answers.counts[0, 1]), failures)
        return RowVerdict(findings, self.template, answers.x, answers.y)
