"""What a batch returns."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.canonical.model import Model
from compose.errors import DataError
from compose.expressions import Constraint, Expression, evaluate, walk
from compose.report.result import Record, Result

#: The fields of a result that are kept as one number an instance, NaN standing for None.
NUMBERS = ("value", "iterations", "seconds", "primal_residual", "dual_residual", "gap", "lower_bound", "upper_bound")
_STATUSES = np.array(["user_limit", "optimal", "optimal_inaccurate", "infeasible", "unbounded"])
_MOST_NAMED = 5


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
        self._numbers = {name: np.full(count, np.nan) for name in NUMBERS}
        self._codes = np.zeros(count, dtype=np.int8)
        #: The instances that were solved one by one. The others' results are made when they are asked for.
        self._results: dict[int, Result] = {}
        self._method = ""
        #: From another library's variables and constraints to their stacked values, or to None for any other key.
        self._foreign: Callable[[Batch, Any], Array | None] | None = None
        #: After `requires_grad`: from an instance to a context in which the parameters have its values, and which
        #: gives the compiled model and the point of its regrouped form, or None if there is no solution.
        self._solution: Callable[[int], Any] | None = None

    @property
    def status(self) -> Array:
        """Each instance's status. One that Ctrl-C left unsolved has `user_limit`."""
        return _STATUSES[self._codes]

    @property
    def value(self) -> Array:
        """Each instance's optimal value; NaN for one that Ctrl-C left unsolved."""
        return self._numbers["value"]

    def _keep(self, index: int, result: Result) -> None:
        """Take the result of one solve, and the duals that it left in the constraints."""
        for variable, stack in self._values.items():
            stack[index] = np.nan if result[variable] is None else result[variable]
        for constraint, stack in self._duals.items():
            stack[index] = np.nan if constraint.dual_value is None else constraint.dual_value
        self._results[index], self.value[index] = result, result.value
        self._codes[index] = _STATUSES.tolist().index(result.status)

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
        if index in self._results:
            return self._results[index]
        if not self._codes[index]:
            values = dict.fromkeys(self._values)
            notes = ["the batch was interrupted before this instance was solved"]
            return Result("user_limit", math.nan, "", 0, 0.0, *[math.inf] * 3, None, None, [], values, notes)  # type: ignore
        value, count, seconds, primal, dual, gap, *bounds = (float(self._numbers[name][index]) for name in NUMBERS)
        lower, upper = (None if math.isnan(bound) else bound for bound in bounds)
        history = [Record(int(count), seconds, self._method, value, primal, dual, gap)]
        found = {variable: np.array(stack[index]) for variable, stack in self._values.items()}
        return Result(
            "optimal", value, self._method, int(count), seconds, primal, dual, gap, lower, upper, history, found
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solution": None}

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in Counter(self.status.tolist()).most_common())
        return f"<Batch: {counts or 'empty'}>"
