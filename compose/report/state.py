"""An iterate, as a callback or a loop over `Problem.iterate` sees it."""

from functools import cached_property
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.backends.driver import Progress
from compose.canonical.model import Compiled
from compose.expressions import Constraint, Variable
from compose.report.result import Record


def record_of(progress: Progress, sign: int, seconds: float) -> Record:
    found = progress.found
    residual = found.primal.residual if found.dual else np.inf
    objective = sign * found.objective
    return Record(progress.iteration, seconds, progress.method, objective, residual, found.dual_residual, found.gap)


class State:
    """One iterate. The method's own vectors go by their names in its paper: `state.y`, or `state["y"]`.

    `state[x]` is the value of the model's variable x, and `state[constraint]` that constraint's multiplier.
    """

    def __init__(self, progress: Progress, record: Record, compiled: Compiled) -> None:
        self.iteration, self.seconds, self.method = record.iteration, record.seconds, record.method
        self.objective, self.gap = record.objective, record.gap
        self.primal_residual, self.dual_residual = record.primal_residual, record.dual_residual
        #: Flat vectors, in the coordinates of the problem that the method is given.
        self.iterates = {name: np.array(v) for name, v in (progress.state.names if progress.state else {}).items()}
        self._point, self._compiled = progress.found.point, compiled

    @cached_property
    def values(self) -> dict[Variable, Array]:
        layout = self._compiled.lowered.layout
        return {variable: layout.read(self._point.x, variable) for variable in layout.variables}

    @cached_property
    def duals(self) -> dict[Constraint, Array | None]:
        return dict(self._compiled.multipliers(self._point))

    def __getitem__(self, key: str | Variable | Constraint) -> Any:
        if isinstance(key, str):
            return self.iterates[key]
        return self.values[key] if isinstance(key, Variable) else self.duals[key]

    def __getattr__(self, name: str) -> Array:
        iterates = vars(self).get("iterates", {})
        if name not in iterates:
            raise AttributeError(f"The state has no {name!r}. This method's iterates are: {', '.join(iterates)}.")
        return iterates[name]

    def __repr__(self) -> str:
        return f"<State: iteration {self.iteration}, objective {self.objective:.10g}, {', '.join(self.iterates)}>"
