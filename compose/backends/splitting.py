"""What the splitting methods share: each has a published iteration, and an accelerated form that runs by default."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

from compose.arrays import Array
from compose.backends.accelerated.polish import Polisher, with_polish
from compose.backends.base import Estimate, Iterate, Method, Step
from compose.canonical.form import Point

#: The share of `tol` by which an iterative prox may err in an accelerated form.
PROX_ACCURACY = 0.01
#: About how many published iterations do the work of one accelerated iteration, for forecasts.
UNACCELERATED = 30
#: A step this near the closed end of its theorem's range is inside it: the two were rounded differently.
AT_LIMIT = 1e-9


class LazyNames(Mapping[str, Array]):
    """An iterate's `names`, each computed only if somebody reads it."""

    def __init__(self, **readers: Callable[[], Array]) -> None:
        self._readers = readers

    def __getitem__(self, name: str) -> Array:
        return self._readers[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)


class Accelerated(ABC):
    """The accelerated form of a method, set up for one form. Its methods mean what those of `Method` do."""

    is_self_scaling = False

    @abstractmethod
    def estimate(self) -> Estimate: ...

    @abstractmethod
    def techniques(self) -> list[str]: ...

    @abstractmethod
    def iterate(self, start: Point) -> Iterator[Iterate]: ...

    def steps(self) -> dict[str, Step]:
        """Its first steps. With none, the plan shows the published ones."""
        return {}


class SplittingMethod(Method):
    """A subclass holds the iteration as its paper states it, and names its accelerated form."""

    #: The published iteration in LaTeX, under the paper's names.
    recurrence: ClassVar[tuple[str, ...]]
    #: The steps that the accelerated form takes too. Setting any other runs the published iteration.
    accelerated_step_names: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def published_estimate(self) -> Estimate: ...

    @abstractmethod
    def published_steps(self) -> dict[str, Step]: ...

    @abstractmethod
    def published(self, start: Point) -> Iterator[Iterate]: ...

    @abstractmethod
    def accelerate(self) -> Accelerated | Method | None:
        """The accelerated form, if this problem has one."""

    @cached_property
    def textbook(self) -> bool:
        """Whether the published iteration was asked for."""
        return self.options.textbook or any(name not in self.accelerated_step_names for name in self.options.steps)

    @cached_property
    def accelerated(self) -> Accelerated | Method | None:
        """What runs in place of the published iteration."""
        return None if self.textbook else self.accelerate()

    @property
    def is_self_scaling(self) -> bool:
        return bool(self.accelerated and self.accelerated.is_self_scaling)

    def estimate(self) -> Estimate:
        return self.accelerated.estimate() if self.accelerated else self.published_estimate()

    def techniques(self) -> list[str]:
        polish = ["Newton's method on the active set, once that has settled"] * self._polishes
        return self.accelerated.techniques() + polish if self.accelerated else []

    def iterate(self, start: Point) -> Iterator[Iterate]:
        if not self.accelerated:
            return self.published(start)
        if self._polishes:
            return with_polish(self.form, self.estimate(), self.accelerated.iterate, start)
        return self.accelerated.iterate(start)

    @cached_property
    def _polishes(self) -> bool:
        return isinstance(self.accelerated, Accelerated) and Polisher.suits(self.form)

    def steps(self) -> dict[str, Step]:
        if not self.accelerated:
            return self.published_steps()
        return self.accelerated.steps() or {
            name: replace(step, formula=f"{step.formula} as published; the run adapts its own")
            for name, step in self.published_steps().items()
        }
