"""What a solve returns, and what its status means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from compose.arrays import Array
from compose.expressions import Variable
from compose.report.history import plot_history
from compose.report.notebook import as_html


@dataclass(frozen=True)
class Record:
    """One tested iterate. The residuals and the gap are relative."""

    iteration: int
    seconds: float
    method: str
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    #: If not, the gap is an estimate from the residuals.
    gap_is_proven: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One solve. `result[x]` is the value that it gave the variable x."""

    status: str
    value: float
    #: The method that finished. `notes` tell of any that ran before it.
    method: str
    iterations: int
    seconds: float
    primal_residual: float
    dual_residual: float
    gap: float
    #: A proven bound on the minimum; None if there is none, and for a maximisation.
    lower_bound: float | None
    #: The same for a maximum.
    upper_bound: float | None
    history: list[Record]
    values: Mapping[Variable, Array | None]
    notes: list[str] = field(default_factory=list)
    #: After `infeasible`: constraints, and variables with bounds, that cannot hold together, each with its weights.
    conflict: list[tuple[Any, Array]] | None = None
    #: After `unbounded`: the direction in which each variable runs away.
    ray: Mapping[Any, Array] | None = None
    #: The conflict or the ray in words.
    _culprits: Sequence[str] = ()

    @property
    def gap_is_proven(self) -> bool:
        """Whether `gap` rests on a bound. If not, it is an estimate from the residuals."""
        return bool(self.history) and self.history[-1].gap_is_proven

    def __getitem__(self, variable: Variable) -> Any:
        return self.values[variable]

    def plot(self) -> Any:
        """Draw the objective, the gap and the residuals at the tested iterates, and return the figure."""
        return plot_history(self.history, f"{self.method}: {self.status} after {self.iterations} iterations")

    def _repr_html_(self) -> str:
        return as_html({"Result": self._rows()})

    def _rows(self) -> list[tuple[str, str]]:
        bounds = [("lower bound", self.lower_bound), ("upper bound", self.upper_bound)]
        gap = "gap" if self.gap_is_proven else "estimated gap"
        errors = f"{gap} {self.gap:.1e}, primal {self.primal_residual:.1e}, dual {self.dual_residual:.1e}"
        return [
            ("status", self.status),
            ("value", f"{self.value:.10g}"),
            *((name, f"{bound:.10g}") for name, bound in bounds if bound is not None),
            ("method", f"{self.method}, {self.iterations} iterations in {self.seconds:.3g} s"),
            *[("errors", errors)] * (self.status not in ("infeasible", "unbounded")),
            *(("conflict" if self.ray is None else "ray", line) for line in self._culprits),
            *(("note", note) for note in self.notes),
        ]

    def __repr__(self) -> str:
        return f"<Result: {self.status}, value {self.value:.10g}, {self.method}, {self.iterations} iterations>"
