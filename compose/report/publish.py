"""From the loop's outcome to the user's variables, duals and result."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from compose.arrays import Array
from compose.budget import Budget
from compose.canonical.model import Compiled, Model
from compose.expressions import Constraint
from compose.report.diagnosis import diagnose
from compose.report.outcome import Ending, Outcome, advice_for
from compose.report.result import Record, Result
from compose.report.state import record_of


class Solved(NamedTuple):
    result: Result
    #: What to do about the status; empty for `optimal`.
    advice: str = ""
    was_interrupted: bool = False
    #: The `Lowered.inner_duals` of a solution, computed when they are asked for.
    inner_duals: Callable[[], Mapping[Any, Array]] = dict


def without_point(outcome: Outcome, budget: Budget, tol: float) -> Solved:
    """The variables and the duals stay as they were."""
    values: Any = defaultdict(type(None))
    figures = outcome.iterations, budget.elapsed, math.inf, math.inf, math.inf
    result = Result(outcome.status, math.nan, outcome.method, *figures, None, None, [], values, outcome.notes)
    return Solved(result, advice_for(outcome, tol), outcome.ending is Ending.INTERRUPT)


def from_form(
    outcome: Outcome,
    model: Model,
    compiled: Compiled,
    budget: Budget,
    tol: float,
    constraints: Sequence[Constraint],
    history: list[Record],
) -> Solved:
    found, status, is_set = outcome.found, outcome.status, outcome.has_point
    sign, variables = model.objective.sign, model.variables
    conflict, ray, culprits = diagnose(compiled, status, outcome.ray, constraints, budget)
    values = {each: compiled.lowered.layout.read(found.primal.x, each) if is_set else None for each in variables}
    for variable, value in values.items():
        variable.store(None if value is None else value.copy())
    for constraint, dual in compiled.multipliers(found.point) if constraints else ():
        constraint.dual_value = dual[()] if is_set and dual is not None else None
    last = record_of(outcome.iterations, outcome.method, found, sign, budget.elapsed)
    bound = outcome.lower_bound if math.isfinite(outcome.lower_bound) else None
    result = Result(
        status,
        {"infeasible": sign * math.inf, "unbounded": -sign * math.inf}.get(status, float(last.objective)),
        last.method,
        last.iteration,
        last.seconds,
        last.primal_residual,
        last.dual_residual,
        last.gap,
        bound if sign > 0 else None,
        -bound if sign < 0 and bound is not None else None,
        [*(record for record in history if record.iteration < last.iteration), last],
        values,
        outcome.notes,
        conflict,
        ray,
        culprits,
    )
    advice, was_interrupted = advice_for(outcome, tol, culprits), outcome.ending is Ending.INTERRUPT
    return Solved(result, advice, was_interrupted, partial(compiled.inner_duals, found.point))
