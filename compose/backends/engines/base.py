"""What the engines share: the runs, Ctrl-C, and the way back to a point."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, Generic, Literal, Protocol, TypeVar

import numpy as np

from compose import budget
from compose.arrays import Array, Matrix
from compose.backends.base import Iterate
from compose.backends.interior_point.factorising import FactorisingMethod
from compose.canonical.form import Point
from compose.interrupts import Handled

Verdict = Literal["infeasible", "unbounded"]

#: No engine is asked for less than this relative error, which is about what rounding leaves of a Newton step.
TIGHTEST = 1e-13
#: Clarabel's and PIQP's own default for the residuals. However loose `tol` is, they are asked for no less.
DEFAULT_FEASIBILITY = 1e-8
#: An engine stores and orders dense data as if it were sparse. For each entry, that delays its first step by this much.
DENSE_ENTRY_COST = 4000.0


@dataclass(frozen=True)
class Setup:
    """How an engine is run: whether we scale the data first, and its tolerance as a share of `tol`."""

    scaled: bool
    share: float


@dataclass(frozen=True)
class Goal:
    """What a run aims at: relative residuals of `accuracy`, and a gap of `accuracy` times the objective's size."""

    accuracy: float
    #: In the programme's units. Known from the second run on.
    objective_size: float | None = None


@dataclass(frozen=True)
class Answer:
    """What a run left, in the programme's terms. With a verdict, x or y is the ray."""

    x: Array
    y: Array
    iterations: int
    verdict: Verdict | None = None


class Translation(Protocol):
    """A form as an engine's data."""

    #: What the programme's objective must be multiplied by to give the form's.
    value_scale: float

    def point(self, x: Array, y: Array) -> Point: ...

    def ray(self, x: Array, y: Array) -> Point: ...


Data = TypeVar("Data", bound=Translation)


@dataclass
class Kept(Generic[Data]):
    """What a run leaves for the next, also in a later solve. If only numbers differ, the solver is updated in place."""

    solver: Any = None
    data: Data | None = None
    #: The setup whose answer was accepted, which the next solve begins with.
    setup: int = 0


class Interrupt:
    """Ctrl-C, held back. An exception raised inside an engine's callback would be lost, and the iterate with it."""

    is_pending = False

    def deferred(self) -> Handled:
        return Handled(lambda *_: setattr(self, "is_pending", True))


class EngineFault(RuntimeError):
    """An engine has raised an error. It ends the method, and the solve goes on with another."""


class Engine(FactorisingMethod, Generic[Data]):
    """A compiled solver as a method. Each iterate is a whole run; if another is drawn, the last one was refused."""

    setups: ClassVar[tuple[Setup, ...]]

    @cached_property
    def kept(self) -> Kept[Data]:
        return self.workspace.engines.setdefault(self.name, Kept())

    @abstractmethod
    def translate(self, scaled: bool) -> Data: ...

    @abstractmethod
    def run(self, data: Data, goal: Goal, interrupt: Interrupt) -> Answer: ...

    @contextmanager
    def calling(self) -> Iterator[None]:
        """Around each call into the library. A solver that has failed is in no state to be used again."""
        try:
            yield
        except BaseException as error:
            self.kept.solver = self.kept.data = None
            # A call with the wrong arguments is our own bug. Rust's panic has no class that could be imported.
            is_own = isinstance(error, TypeError | AttributeError | MemoryError) or not isinstance(error, Exception)
            if is_own and type(error).__name__ != "PanicException":
                raise
            raise EngineFault(f"{type(error).__name__}: {error}") from error

    def refusal(self) -> str | None:
        if not self.form.size:
            return "The problem has no variables."
        for term in self.form.terms:
            if not term.function.has_graph:
                return f"{term.function.name} has no description by cones."
        return super().refusal()

    def iterate(self, start: Point) -> Iterator[Iterate]:
        interrupt, size = Interrupt(), None
        for index in np.roll(np.arange(len(self.setups)), -self.kept.setup):
            self.require_start(DENSE_ENTRY_COST * (self.forecast.entries - self.forecast.sparse_entries))
            setup = self.setups[index]
            with np.errstate(all="ignore"):
                data = self.translate(setup.scaled)
            budget.require(f"A factorisation by {self.name}", 2 * self.estimate().per_iteration)
            goal = Goal(max(setup.share * self.options.tol, TIGHTEST), size and size / data.value_scale)
            with interrupt.deferred():
                answer = self.run(data, goal, interrupt)
            self.kept.setup = int(index)
            is_finite = bool(np.isfinite(answer.x).all() and np.isfinite(answer.y).all())
            read = partial(data.ray if answer.verdict else data.point, answer.x, answer.y)
            if is_finite and not (answer.verdict and interrupt.is_pending):
                names = {"x": answer.x, "y": answer.y}
                count, is_whole = max(answer.iterations, 1), not interrupt.is_pending
                yield Iterate(read, names, is_whole, count, verdict=answer.verdict, count=count, conclusive=is_whole)
            self.kept.setup = 0
            if interrupt.is_pending:
                raise KeyboardInterrupt
            if is_finite and not answer.verdict:
                value = self.form.objective(read().x)
                size = min(abs(value), abs(value - self.form.constant)) if math.isfinite(value) else None


def same_pattern(first: Matrix, second: Matrix) -> bool:
    """For compressed matrices with sorted indices."""
    is_alike = first.shape == second.shape and np.array_equal(first.indptr, second.indptr)
    return is_alike and np.array_equal(first.indices, second.indices)
