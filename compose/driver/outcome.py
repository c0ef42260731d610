"""What a run is given, what it shows on the way, and what it returns."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from compose.backends.base import Iterate
from compose.canonical.form import Point
from compose.certificate import Assessment

Ending = Literal[
    "optimal",
    "inaccurate",
    "unattained",
    "infeasible",
    "unbounded",
    "stalled",
    "diverged",
    "iterations",
    "time",
    "callback",
    "Ctrl-C",
]


@dataclass(frozen=True)
class Limits:
    iterations: int | None = None
    deadline: float = math.inf
    #: Run the iteration as it is, and never give up.
    literal: bool = False
    #: Whether a cheap run aims below `tol`.
    sharpens: bool = True
    #: Whether an engine prints its own log.
    verbose: bool = False


@dataclass(frozen=True)
class Progress:
    """A tested iterate."""

    iteration: int
    method: str
    found: Assessment
    state: Iterate | None


@dataclass
class Outcome:
    ending: Ending
    found: Assessment
    iterations: int
    methods: list[str]
    #: Proven, and never above the objective; -inf if there is none.
    lower_bound: float
    notes: list[str] = field(default_factory=list)
    #: What proves `infeasible` (its duals) or `unbounded` (its x).
    ray: Point | None = None
    #: Whether the rounding of doubles stood in the way.
    lacks_digits: bool = False

    @property
    def has_point(self) -> bool:
        return self.ending not in ("infeasible", "unbounded") and bool(np.isfinite(self.found.primal.x).all())
