"""The arguments of a solve, checked."""

import math
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from compose.backends.base import Options
from compose.driver.run import Limits
from compose.errors import PlanningError
from compose.expressions.base import UsageError

#: The method of repeated solves. It is no entrant of the planner, which takes over what this leaves unproven.
ACTIVE_SET = "active_set"


class Request(NamedTuple):
    """The arguments of a solve that bear on its plan."""

    method: Any = "auto"
    tol: float = 1e-6
    textbook: bool = False
    steps: Any = None
    #: Whether a callback wants every iterate.
    watched: bool = False
    #: Whether the problem is in a loop, where only speed counts.
    repeated: bool = False


@dataclass(frozen=True)
class Settings:
    """The arguments of `Problem.solve`."""

    method: Any = "auto"
    tol: float = 1e-6
    max_iter: int | None = None
    time_limit: float | None = None
    warm_start: bool = True
    verbose: bool = False
    callback: Callable[[Any], bool | None] | None = None
    textbook: bool = False
    steps: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if self.callback is not None and not callable(self.callback):
            raise UsageError(f"callback must be a function of one state, not {self.callback!r:.60}.")

    @property
    def request(self) -> Request:
        return Request(self.method, self.tol, self.textbook, copy(self.steps), self.callback is not None)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def checked_options(tol: Any, textbook: bool, steps: Any, watched: bool = False) -> Options:
    if not (_is_number(tol) and 0 < tol < 1):
        raise PlanningError(f"tol is a relative error, between 0 and 1, not {tol!r}.")
    if steps is not None and not isinstance(steps, Mapping):
        raise PlanningError(f'steps maps names to values, such as {{"beta": 0.1}}; {steps!r} does not.')
    for name, value in (steps or {}).items():
        may_be_zero = name in ("metric", "metric_limit", "decay", "gradient_steps")
        if not (_is_number(value) and math.isfinite(value) and (value > 0 or (may_be_zero and value == 0))):
            raise PlanningError(f"The step {name} must be a positive, finite number, not {value!r}.")
    sizes = {name: float(value) for name, value in (steps or {}).items()}
    return Options(float(tol), bool(textbook), sizes, watched=watched)


def checked_limits(max_iter: Any, time_limit: Any, started: float, options: Options, verbose: bool = False) -> Limits:
    if max_iter is not None and not (_is_number(max_iter) and 0 <= max_iter < math.inf and max_iter == int(max_iter)):
        raise PlanningError(f"max_iter must be a whole number that is not negative, or None, not {max_iter!r}.")
    if time_limit is not None and not (_is_number(time_limit) and time_limit >= 0):
        raise PlanningError(f"time_limit must be a number of seconds, or None, not {time_limit!r}.")
    deadline = math.inf if time_limit is None else started + time_limit
    is_literal = options.textbook or bool(options.steps)
    return Limits(None if max_iter is None else int(max_iter), deadline, is_literal, verbose=bool(verbose))
