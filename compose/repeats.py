"""Solving a model again without the pipeline: when that pays, and how its answers become results.

The model is compiled once to a row form for all values of its parameters. Each solve then computes that form's
numbers, runs the active-set method from the last solution, and tests the point: first by the compiled test, then
by the general one. What neither passes goes through the pipeline, which gives every status other than `optimal`.
"""

import itertools
import math
import sys
import time
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.canonical.model import Model
from compose.canonical.parametric import Template, Unsupported, form_point, lower_parametric
from compose.certificate import Certificate, is_attained
from compose.certificate.instances import ERROR, assess_each
from compose.driver import row_solver
from compose.driver.row_solver import RowSolver
from compose.expressions import Constraint, GroupSum
from compose.memory import Solved
from compose.report.batch import tested_result
from compose.settings import ACTIVE_SET, Settings, checked_limits, checked_options

#: What the pipeline costs beside its method (about 5 ms), in the planner's units. Then a kernel's multiply-add.
PIPELINE_WORK, KERNEL_UNIT = 2e7, 1.5
#: The steps that a solve is forecast to take until some have been seen, and the most that one can take.
USUAL_STEPS, MOST_STEPS = 6, 150
#: A point goes to the general test if its residuals are within this factor of rounding.
NEAR_MISS = 1e3
#: The general test alone, as a share of the pipeline.
RETEST_SHARE = 0.3
#: A process waits for Numba only after this many repeated solves, which show that it is in a loop.
PATIENCE = 8
_repeated = itertools.count(1)


def _announce_compiling() -> None:
    if getattr(sys.stderr, "isatty", bool)() and not row_solver.is_cached():
        print("compose is compiling its solver for repeated problems. This happens once.", file=sys.stderr)


class Repeats:
    """One model's row form and solver, and the record of what this way and the pipeline have cost."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.template: Template | None = None
        self.solver: RowSolver | None = None
        #: Why the model has no row form.
        self.refusal = ""
        self._pipeline_work, self._pipeline_solves = PIPELINE_WORK, 0
        #: The running mean of this way's work, in which a failure also pays for the pipeline.
        self._own_work = 0.0
        #: The pipeline's work at which the row form was last found too large.
        self._too_large_for = 0.0
        self._solves_to_skip, self._next_pause = 0, 1

    def note_pipeline(self, method_work: float) -> None:
        self._pipeline_work, self._pipeline_solves = PIPELINE_WORK + method_work, self._pipeline_solves + 1

    def note_own(self, work: float, failures: float, weight: float = 0.25) -> None:
        """Take in the mean multiply-adds of some instances, and the share of them that the test did not pass."""
        self._own_work += weight * (KERNEL_UNIT * work + failures * self._pipeline_work - self._own_work)
        # The pipeline's first solve was cold, so a dear solve is compared with a warm one.
        is_untried = self._own_work > 2 * PIPELINE_WORK and self._pipeline_solves < 2
        if self._own_work > self._pipeline_work or is_untried:
            self._solves_to_skip, self._next_pause = self._next_pause, 2 * self._next_pause
        else:
            self._next_pause = 1

    def is_ready(self, settings: Settings, count: int = 1, requires_grad: bool = False) -> bool:
        """Whether the next `count` solves should go this way. If so, the template and the solver are there."""
        is_forced = settings.method == ACTIVE_SET
        is_plain = not (settings.verbose or settings.callback or settings.textbook or settings.steps is not None)
        if self.refusal or not (is_plain and self.model.variables) or not (is_forced or settings.method == "auto"):
            return False
        if requires_grad and any(isinstance(node, GroupSum) for node in self.model.nodes):
            return False
        if self._solves_to_skip and not is_forced:
            self._solves_to_skip -= 1
            return False
        must_wait = not row_solver.is_loaded()
        if must_wait and not is_forced and (settings.time_limit is not None or count + next(_repeated) <= PATIENCE):
            return False
        if self.solver is None and not self._build(math.inf if is_forced else self._pipeline_work):
            return False
        assert self.solver is not None
        options = checked_options(settings.tol, False, None)
        if settings.max_iter is not None or settings.time_limit is not None:
            # The kernel cannot be stopped, so it runs only where it cannot reach a limit.
            limits = checked_limits(settings.max_iter, settings.time_limit, 0.0, options)
            too_few = limits.iterations is not None and limits.iterations < MOST_STEPS
            if too_few or limits.deadline < 1e-9 * MOST_STEPS * self.solver.step_work:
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

    def _build(self, rival_work: float) -> bool:
        """Compile and analyse, giving up as soon as a forecast shows that the pipeline is quicker."""
        most = rival_work / (KERNEL_UNIT * USUAL_STEPS)
        if rival_work <= 2 * self._too_large_for:
            return False
        self._too_large_for = rival_work
        if row_solver.LEAST_WORK_PER_ENTRY * self.model.data_entries > most:
            return False
        try:
            self.template = self.template or lower_parametric(self.model.checked())
        except Unsupported as reason:
            self.refusal = str(reason)
            return False
        self.solver = row_solver.affordable_solver(self.template.form, self.template.shape[0], most)
        return self.solver is not None

    def retested(self, x: Array, y: Array, tol: float) -> list[float]:
        """The general test's findings on a point that is not quite exact, for the parameters' present values."""
        assert self.template is not None
        self.model.checked(constants_checked=True)
        if assess_each(self.template.form, self.template.numbers({}, 1), x, y, tol, NEAR_MISS)[0, ERROR] > tol:
            return [math.inf]
        values, duals = (
            {key: stack[0] for key, stack in stacks.items()}
            for stacks in (self.template.values(x), self.template.duals(y))
        )
        lowered = self.model.compiled(False, constants_checked=True).lowered
        with np.errstate(all="ignore"):
            certificate = Certificate(lowered.form, tol)
            found = certificate.assess(form_point(lowered, values, duals), tol, self._pipeline_work)
            # Whatever needs a search for a contradiction or for a limit point is the pipeline's to decide.
            if found.error > tol or found.feasibility.is_coarse or not is_attained(found, self._pipeline_work):
                return [math.inf]
            return [
                found.error,
                found.objective,
                certificate.bound,
                found.primal_residual,
                found.dual_residual,
                found.gap,
            ]

    def solve(self, settings: Settings, started: float, constants_checked: bool = False) -> Solved | None:
        """Set the variables and the duals, and return the result; or None, and nothing is set."""
        assert self.template is not None and self.solver is not None
        self.model.checked(constants_checked)
        answers = self.solver.run(self.template.numbers({}, 1), 1, settings.tol, settings.warm_start)
        findings, (steps, work) = answers.findings[0].tolist(), answers.counts[0].tolist()
        is_exact = findings[ERROR] <= settings.tol
        if not is_exact:
            findings = self.retested(answers.x, answers.y, settings.tol)
        has_passed = findings[ERROR] <= settings.tol
        self.note_own(work, 0.0 if is_exact else RETEST_SHARE if has_passed else 1.0)
        if not has_passed:
            return None
        values = {variable: stack[0, ...] for variable, stack in self.template.values(answers.x).items()}
        for variable, value in values.items():
            variable.store(value.copy())
        inner: dict[Any, Array] = {}
        for key, stack in self.template.duals(answers.y).items():
            if isinstance(key, Constraint):
                key.dual_value = stack[0]
            else:
                inner[key] = stack[0]
        seconds = time.perf_counter() - started
        result = tested_result(ACTIVE_SET, findings, self.model.objective.sign, steps, seconds, values)
        return Solved(result, "", False, lambda: inner)
