"""What a batch returns."""

import math
import operator
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.canonical.model import Model
from compose.certificate.instances import BOUND, DUAL_RESIDUAL, GAP, OBJECTIVE, PRIMAL_RESIDUAL
from compose.errors import DataError
from compose.expressions import Constraint, Expression, Variable, evaluate, walk
from compose.report.result import Record, Result

_STATUSES = np.array(["user_limit", "optimal", "optimal_inaccurate", "infeasible", "unbounded"])
_MOST_NAMED = 5


def tested_result(
    status: str,
    method: str,
    findings: Sequence[float],
    sign: int,
    steps: float,
    seconds: float,
    values: Mapping[Variable, Array],
) -> Result:
    """The result for a point that the test of instances has passed."""
    value, bound = sign * findings[OBJECTIVE], sign * findings[BOUND]
    errors = findings[PRIMAL_RESIDUAL], findings[DUAL_RESIDUAL], findings[GAP]
    lower, upper = (bound if side == sign and math.isfinite(bound) else None for side in (1, -1))
    history = [Record(int(steps), seconds, method, value, *errors, math.isfinite(bound))]
    return Result(status, value, method, int(steps), seconds, *errors, lower, upper, history, values)


def _blank(count: int, like: Expression) -> Array:
    return np.full((count, *like.shape), np.nan, dtype=complex if like.is_complex else float)


class Batch(Sequence[Result]):
    """The results of `Problem.batch`, one an instance.

    `batch[i]` is a `Result`. `batch[x]` stacks the values of a variable or of an expression of variables, and
    `batch[constraint]` the dual values, with NaN where there are none. `status` and `value` are arrays.
    """

    def __init__(self, model: Model, count: int) -> None:
        self._values = {variable: _blank(count, variable) for variable in model.variables}
        self._duals = {constraint: _blank(count, constraint.expression) for constraint in model.constraints}
        #: After `requires_grad`, the stacks of `Lowered.inner_duals`.
        self._inner_duals: dict[Any, Array] = {}
        self._value, self._sign = np.full(count, np.nan), model.objective.sign
        #: For an instance that the compiled method solved: its steps, its seconds and the test's findings.
        self._tested = np.zeros((count, 2 + GAP + 1))
        self._codes = np.zeros(count, dtype=np.int8)
        #: The instances that were solved one by one. The others' results are made when they are asked for.
        self._results: dict[int, Result] = {}
        self._method = ""
        #: From another library's variables and constraints to their stacked values, or to None for any other key. It
        #: lists those `variables`, each with its expression here.
        self._foreign: Any = None

    @property
    def status(self) -> Array:
        """Each instance's status. One that Ctrl-C left unsolved has `user_limit`."""
        return _STATUSES[self._codes]

    @property
    def value(self) -> Array:
        """Each instance's optimal value; NaN for one that Ctrl-C left unsolved."""
        return self._value

    def _keep(self, index: int, result: Result, inner_duals: Mapping[Any, Array]) -> None:
        """Take the result of one solve, and the duals that it left in the constraints."""
        for variable, stack in self._values.items():
            stack[index] = np.nan if result[variable] is None else result[variable]
        for constraint, stack in self._duals.items():
            stack[index] = (
                np.nan if constraint.dual_value is None or math.isnan(result.value) else constraint.dual_value
            )
        self._keep_duals(index, inner_duals)
        self._results[index], self.value[index] = result, result.value
        self._codes[index] = _STATUSES.tolist().index(result.status)

    def _keep_duals(self, index: int | Array, duals: Mapping[Any, Array]) -> None:
        for key, dual in duals.items():
            if key not in self._duals and key not in self._inner_duals:
                self._inner_duals[key] = np.full((len(self), dual.shape[-1]), np.nan)
            (self._duals if key in self._duals else self._inner_duals)[key][index] = dual

    def _keep_tested(
        self,
        index: Array,
        status: str,
        method: str,
        findings: Array,
        steps: Array,
        seconds: float,
        values: Mapping[Variable, Array],
        duals: Mapping[Any, Array],
    ) -> None:
        """Take the instances that the test of instances has passed."""
        for variable, stack in values.items():
            self._values[variable][index] = stack
        self._keep_duals(index, duals)
        self._tested[index] = np.column_stack([steps, np.full(index.size, seconds), findings])
        self._method, self._value[index] = method, self._sign * findings[:, OBJECTIVE]
        self._codes[index] = _STATUSES.tolist().index(status)

    def _advice(self) -> str:
        """The one warning for the whole batch; empty if every instance is optimal."""
        parts = []
        for code, status in enumerate(_STATUSES):
            found = np.flatnonzero(self._codes == code)
            if found.size and status != "optimal":
                named = ", ".join(map(str, found[:_MOST_NAMED])) + ", ..." * (found.size > _MOST_NAMED)
                parts.append(f"{status} for {found.size} ({named})")
        cure = "Read .status of the results, and solve one such instance alone to learn more."
        return f"Of {len(self)} instances, the status is {' and '.join(parts)}. {cure}" if parts else ""

    def __len__(self) -> int:
        return self._codes.size

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, Constraint) and key in self._duals:
            return self._duals[key]
        if isinstance(key, Expression):
            return self._values[key] if key in self._values else self._evaluated(key)  # type: ignore[index]
        if isinstance(key, slice):
            return [self._result(index) for index in range(len(self))[key]]
        if self._foreign and (found := self._foreign(self, key)) is not None:
            return found
        if not hasattr(key, "__index__"):
            raise DataError(f"{key!r:.60} is not an index, nor a variable or a constraint of this batch's problem.")
        return self._result(range(len(self))[operator.index(key)])

    def _evaluated(self, expression: Expression) -> Array:
        leaves = set(walk([expression], lambda node: () if node in self._values else node.args))
        for node in leaves:
            if hasattr(node, "version") and node not in self._values:
                raise DataError(f"{node!r:.60} is not a variable of this batch's problem, so it has no values here.")
        stack = _blank(len(self), expression)
        for index in range(len(self)):
            values = {variable: each[index] for variable, each in self._values.items() if variable in leaves}
            if not any(np.isnan(value).any() for value in values.values()):
                stack[index] = evaluate(expression, values)
        return stack

    def _result(self, index: int) -> Result:
        result = self._own_result(index)
        if self._foreign is None:
            return result
        own = {variable: value for variable, value in result.values.items() if value is not None}
        foreign = {key: evaluate(each, own) if own else None for key, each in self._foreign.variables.items()}
        return replace(result, values={**result.values, **foreign})

    def _own_result(self, index: int) -> Result:
        if index in self._results:
            return self._results[index]
        if not self._codes[index]:
            values = dict.fromkeys(self._values)
            notes = ["the batch was interrupted before this instance was solved"]
            return Result("user_limit", math.nan, "", 0, 0.0, *[math.inf] * 3, None, None, [], values, notes)  # type: ignore
        steps, seconds, *findings = self._tested[index].tolist()
        found = {variable: np.array(stack[index]) for variable, stack in self._values.items()}
        return tested_result(
            str(_STATUSES[self._codes[index]]), self._method, findings, self._sign, steps, seconds, found
        )

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in Counter(self.status.tolist()).most_common())
        return f"<Batch: {counts or 'empty'}>"
