"""All that one solve leaves for the next, each piece with what invalidates it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from compose.backends.base import Options, Workspace
from compose.canonical.form import Point
from compose.canonical.model import Compiled, Model
from compose.operators.reuse import Reuse
from compose.planner import Choice, Decision
from compose.solve.row_form import CompiledRows
from compose.solve.sampling import Held


def _structure(compiled: Compiled) -> list[tuple[type, float]]:
    """What the planner's forecasts read of each map."""
    return [(type(term.operator), term.operator.entries) for term in compiled.lowered.form.terms]


@dataclass(frozen=True)
class LastPlan:
    """The last solve that was planned. It is the only piece that is pickled."""

    #: As the user asked for it.
    method: Any
    options: Options
    decision: Decision
    structure: list[tuple[type, float]]
    signature: list[Any]
    parameter_versions: list[int]
    #: None after a solve that left no point.
    point: Point | None


@dataclass
class Cache:
    #: Its decision holds while the arguments and the form's structure do, and its duals while the signature does.
    last: LastPlan | None = None
    #: The row form holds for all values of the parameters.
    rows: CompiledRows = field(default_factory=CompiledRows)
    #: Maps, with their norms and factorisations. Each is dropped after a solve that does not build it again.
    maps: Reuse = field(default_factory=Reuse)
    #: The methods' own pieces, which they check against the form.
    workspace: Workspace = field(default_factory=Workspace)
    #: Samples of distributed rows, for as long as the rows are the same.
    samples: Held = field(default_factory=Held)

    def remember(
        self, model: Model, method: Any, options: Options, compiled: Compiled, choice: Choice, start: Point
    ) -> None:
        """The start stands in for the point, until the solve has one."""
        shape = _structure(compiled), choice.form.signature
        self.last = LastPlan(method, options, choice.decision, *shape, model.parameter_versions, start)

    def has_new_values(self, model: Model) -> bool:
        return self.last is not None and self.last.parameter_versions != model.parameter_versions

    def precedent(self, compiled: Compiled, method: Any, options: Options) -> Decision | None:
        """The last decision, if only numbers have changed since."""
        if (last := self.last) is None or (method, options) != (last.method, last.options):
            return None
        is_alike = last.signature == compiled.regrouped.form.signature and last.structure == _structure(compiled)
        return last.decision if is_alike else None

    def warm_start(self, model: Model, compiled: Compiled) -> Point:
        """The variables' values, with the last solve's duals if they fit."""
        form = compiled.regrouped.form
        if all(variable.value is None for variable in model.variables):
            return form.origin()
        with np.errstate(all="ignore"):
            x = np.nan_to_num(form.tightened(compiled.lowered.layout.starting_point()), posinf=0.0, neginf=0.0)
        earlier = self.last.point if self.last and self.last.signature == form.signature else None
        return Point(x, (earlier or form.origin()).duals)
