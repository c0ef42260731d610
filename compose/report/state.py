"""An iterate, as a callback or a loop over `Problem.iterate` sees it."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Point
from compose.canonical.model import Compiled
from compose.certificate import Verdict
from compose.expressions import Constraint, Variable
from compose.report.result import Record

#: `lambda` is a keyword, so the multiplier is `lam` under every method.
_SPELLINGS = {"lambda": "lam", "λ": "lam"}


def record_of(iteration: int, method: str, found: Verdict, sign: int, seconds: float) -> Record:
    errors = found.primal_residual, found.dual_residual, *found.reported_gap
    return Record(iteration, seconds, method, sign * found.objective, *errors)


class State:
    """One iterate. The method's own vectors go by their names in its paper: `state.y`, or `state["y"]`.

    `state[x]` is the value of the model's variable x, and `state[constraint]` that constraint's multiplier.
    """

    def __init__(
        self,
        iteration: int,
        seconds: float,
        method: str,
        names: Mapping[str, Array],
        test: Callable[[], tuple[Record, Point]],
        compiled: Compiled,
    ) -> None:
        self.iteration, self.seconds, self.method = iteration, seconds, method
        #: Flat vectors, in the coordinates of the problem that the method is given.
        self.iterates = {_SPELLINGS.get(name, name): np.array(vector) for name, vector in names.items()}
        self._test, self._compiled = test, compiled

    @cached_property
    def _tested(self) -> tuple[Record, Point]:
        with np.errstate(all="ignore"):
            return self._test()

    @property
    def _point(self) -> Point:
        return self._tested[1]

    @property
    def objective(self) -> float:
        return self._tested[0].objective

    @property
    def gap(self) -> float:
        return self._tested[0].gap

    @property
    def gap_is_proven(self) -> bool:
        return self._tested[0].gap_is_proven

    @property
    def primal_residual(self) -> float:
        return self._tested[0].primal_residual

    @property
    def dual_residual(self) -> float:
        return self._tested[0].dual_residual

    @cached_property
    def values(self) -> dict[Variable, Array]:
        layout = self._compiled.lowered.layout
        return {variable: layout.read(self._point.x, variable)[()] for variable in layout.variables}

    @cached_property
    def duals(self) -> dict[Constraint, Array | None]:
        return {each: dual if dual is None else dual[()] for each, dual in self._compiled.multipliers(self._point)}

    def __getitem__(self, key: str | Variable | Constraint) -> Any:
        if isinstance(key, str):
            if (name := _SPELLINGS.get(key, key)) not in self.iterates:
                raise KeyError(self._missing(key))
            return self.iterates[name]
        known: dict[Any, Any] = self.values if isinstance(key, Variable) else self.duals
        if key not in known:
            raise KeyError(f"{key!r:.60} is not a variable or a constraint of this problem.")
        return known[key]

    def _missing(self, name: str) -> str:
        return f"The state has no {name!r}. This method's iterates are: {', '.join(vars(self).get('iterates', ()))}."

    def __getattr__(self, name: str) -> Array:
        if _SPELLINGS.get(name, name) not in vars(self).get("iterates", ()):
            raise AttributeError(self._missing(name))
        return self[name]

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name not in ("_test", "_compiled")}
        return kept | {"_tested": self._tested, "values": self.values, "duals": self.duals}

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.iterates]

    def __repr__(self) -> str:
        return f"<State: iteration {self.iteration}, objective {self.objective:.10g}, {', '.join(self.iterates)}>"
