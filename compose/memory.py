"""What one solve leaves for the next."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Point
from compose.canonical.model import Compiled, Model
from compose.planner import Decision
from compose.report.result import Result
from compose.settings import Request


class Solved(NamedTuple):
    """One solve, as the pipeline hands it back."""

    result: Result
    #: What to do about the status; empty for `optimal`.
    advice: str
    was_interrupted: bool
    #: The `Lowered.inner_duals` of a solution, computed when they are asked for.
    inner_duals: Callable[[], Mapping[Any, Array]]


def map_kinds(compiled: Compiled) -> list[tuple[type, float]]:
    """What the planner's forecasts read of each map."""
    return [(type(term.operator), term.operator.entries) for term in compiled.lowered.form.terms]


@dataclass(frozen=True)
class Memory:
    """Each part is reused only while what it was computed from still holds."""

    request: Request
    #: The method that the planner chose, and why.
    decision: Decision
    map_kinds: list[tuple[type, float]]
    signature: list[Any]
    parameter_versions: list[int]
    #: None after a solve that left no point.
    point: Point | None

    def precedent(self, compiled: Compiled, request: Request) -> Decision | None:
        """The last decision, if only numbers have changed since."""
        is_alike = self.signature == compiled.regrouped.form.signature and self.map_kinds == map_kinds(compiled)
        return self.decision if is_alike and request == self.request else None


def starting_point(model: Model, compiled: Compiled, memory: Memory | None) -> Point:
    """The variables' values, with the last solve's duals if they fit."""
    form = compiled.regrouped.form
    if all(variable.value is None for variable in model.variables):
        return form.origin()
    with np.errstate(all="ignore"):
        x = np.nan_to_num(form.tightened(compiled.lowered.layout.starting_point()), posinf=0.0, neginf=0.0)
    earlier = memory.point if memory and memory.signature == form.signature else None
    return Point(x, (earlier or form.origin()).duals)
