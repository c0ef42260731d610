"""The arguments of a solve, checked."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from compose.backends.base import Options
from compose.budget import Budget
from compose.errors import PlanningError
from compose.expressions.base import UsageError
from compose.planner.registry import needs_split

#: The method of the row form. The planner does not know it, and takes over what it leaves unproven.
ACTIVE_SET = "active_set"
DEFAULT_TOL = 1e-6


@dataclass
class Settings:
    """The arguments of `Problem.solve`."""

    method: Any = "auto"
    #: None, which stands for DEFAULT_TOL, is replaced by it.
    tol: Any = None
    max_iter: int | None = None
    time_limit: float | None = None
    warm_start: bool = True
    verbose: bool = False
    callback: Callable[[Any], bool | None] | None = None
    textbook: bool = False
    steps: Mapping[str, float] | None = None
    split: Any = None
    #: Whether no `tol` was given, so that a long run may end short of it.
    may_settle: bool = field(init=False)

    def __post_init__(self) -> None:
        self.may_settle = self.tol is None
        tol, max_iter, time_limit = DEFAULT_TOL if self.may_settle else self.tol, self.max_iter, self.time_limit
        # A split is of the model as written, and a method on it runs as written.
        self.textbook = self.textbook or self.split is not None or needs_split(self.method)
        if self.callback is not None and not callable(self.callback):
            raise UsageError(f"callback must be a function of one state, not {self.callback!r:.60}.")
        if not (_is_number(tol) and 0 < tol < 1):
            raise PlanningError(f"tol is a relative error, between 0 and 1, not {tol!r}.")
        if max_iter is not None and not (_is_number(max_iter) and 0 <= max_iter < math.inf and max_iter % 1 == 0):
            raise PlanningError(f"max_iter must be a whole number that is not negative, or None, not {max_iter!r}.")
        if time_limit is not None and not (_is_number(time_limit) and time_limit >= 0):
            raise PlanningError(f"time_limit must be a number of seconds, or None, not {time_limit!r}.")
        self.tol, self.steps = float(tol), None if self.steps is None else checked_steps(self.steps)

    @property
    def is_literal(self) -> bool:
        return bool(self.textbook or self.steps)

    def options(self, repeated: bool = False) -> Options:
        """What the planner and the methods are told."""
        is_watched = self.callback is not None
        return Options(
            self.tol, bool(self.textbook), self.steps or {}, is_watched, repeated, bool(self.verbose), split=self.split
        )

    def budget(self) -> Budget:
        """Its clock starts now."""
        seconds = math.inf if self.time_limit is None else float(self.time_limit)
        return Budget(seconds, None if self.max_iter is None else int(self.max_iter))


def _is_number(value: Any) -> bool:
    return isinstance(value, float | Real) and not isinstance(value, bool) and not math.isnan(value)


def checked_steps(steps: Any) -> dict[str, float]:
    if not isinstance(steps, Mapping):
        raise PlanningError(f'steps maps names to values, such as {{"beta": 0.1}}; {steps!r} does not.')
    for name, value in steps.items():
        may_be_zero = name in ("metric", "metric_limit", "decay", "gradient_steps")
        if not (_is_number(value) and math.isfinite(value) and (value > 0 or (may_be_zero and value == 0))):
            raise PlanningError(f"The step {name} must be a positive, finite number, not {value!r}.")
    return {name: float(value) for name, value in steps.items()}
