"""From a generator of a split to a `Method`."""

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from itertools import count
from typing import Any, ClassVar

import numpy as np

from compose.arrays import Array
from compose.backends.base import Estimate, Iterate, Method, Step
from compose.backends.splits.arguments import as_vector
from compose.backends.splits.parts import assemble
from compose.backends.splits.pieces import Pieces
from compose.backends.splits.primal_dual import Saddle
from compose.backends.splits.stack import finite, without_prox
from compose.canonical.form import Point
from compose.errors import PlanningError, ShapeError

#: A forecast for steps that nobody has tuned.
PUBLISHED_ITERATIONS = 3000

#: What a classical method yields: its vectors by name, x among them.
Iterates = Iterator[dict[str, Any]]


class OnSplit(Method):
    """`generator(split, **steps)` yields x, or (x, y) with h's multiplier, or a dict that has "x"."""

    generator: ClassVar[Callable[..., Any]]
    places = "fgh"

    @cached_property
    def split(self) -> Pieces:
        return self.arranged(self.options.split)

    def arranged(self, split: Pieces) -> Pieces:
        """The split with the terms that the user has not placed where this method needs them."""
        return split

    def estimate(self) -> Estimate:
        return Saddle(self.form, self.split._at("f")).estimate(1, PUBLISHED_ITERATIONS)

    def constants(self) -> dict[str, float]:
        return {"lipschitz": self.split.f.lipschitz, "operator_norm": self.split._stack.operator.norm}

    def iterate(self, start: Point) -> Iterator[Iterate]:
        """The generator has its own start."""
        split, self.last_words = self.split, ""
        split.g._duals = split.h._duals = dict
        yields = type(self).generator(split, **{name: step.value for name, step in self.steps().items()})
        if not isinstance(yields, Iterator):
            raise PlanningError(f"{self.name} returned {yields!r:.40}. A method is a generator: it yields each x.")
        for iteration in count(1):
            if (given := next(yields, self)) is self:
                self.last_words = f"{self.name} ended after {iteration - 1} iterations"
                return
            names = self._named(given, iteration)
            if broken := [name for name in ("x", "y") if not np.isfinite(names.get(name, 0.0)).all()]:
                what = "NaN" if np.isnan(names[broken[0]]).any() else "infinity"
                self.last_words = f"{self.name} yielded {what} in {broken[0]} at iteration {iteration}"
                return
            of_h = partial(split._stack.duals, names["y"]) if isinstance(given, tuple) else split.h._duals
            yield Iterate(partial(self._point, names["x"], split.g._duals, of_h), names)
            if not finite(names["x"]):
                return

    def _named(self, given: Any, iteration: int) -> dict[str, Array]:
        """Copies, since a generator may go on to overwrite its vectors."""
        where = f"that {self.name} yielded at iteration {iteration}"
        if isinstance(given, Mapping) and "x" in given:
            names = {name: np.array(vector) for name, vector in given.items() if name != "x"}
            return {"x": as_vector(given["x"], self.split.size, f"The x {where}"), **names}
        if not isinstance(given, tuple):
            return {"x": as_vector(given, self.split.size, f"The x {where}")}
        if len(given) != 2:
            raise ShapeError(f"The tuple {where} has {len(given)} items. Yield x, or (x, y) with h's multiplier.")
        x = as_vector(given[0], self.split.size, f"The x {where}")
        return {"x": x, "y": as_vector(given[1], self.split.h.size, f"The multiplier y {where}")}

    def _point(self, x: Array, *readers: Callable[[], dict[int, Array]]) -> Point:
        return assemble(self.form, x, *(read() for read in readers))


class Classical(OnSplit):
    """It runs only as written, from zero, and only when it is asked for."""

    #: The method that it becomes in a special case, as a phrase.
    reduces: ClassVar[str]
    #: The iteration in LaTeX, for a model with too many terms to write out.
    recurrence: ClassVar[tuple[str, ...]]
    #: The parts that it has no step for.
    lacks: ClassVar[str] = ""

    def refusal(self) -> str | None:
        split = self.split
        for letter in self.lacks:
            if piece := getattr(split, letter):
                words = split._words(piece._indices)
                return f"it takes no {letter}, and {letter} holds {words}; problem.split() can move a term"
        if not split.g._total.has_prox:
            return f"g has no prox: {split._obstacle(split.g._total)}"
        if not split.f._total.part.has_lipschitz and "step" not in self.options.steps:
            return f"the gradient of {split._words(split._at('f'))} has no Lipschitz constant, so set step yourself"
        return without_prox(self.form, split._at("h"))

    @abstractmethod
    def steps(self) -> dict[str, Step]: ...

    def gradient_step(self, fallback: float = 1.0) -> Step:
        """`fallback` is for a linear f."""
        if not (L := self.split.f.lipschitz):
            return self.step("step", fallback, "f has no curvature", "step > 0", lambda t: True)
        return self.step("step", 1 / L, "1/L", "0 < step < 2/L", lambda t: t * L < 2)


def with_lipschitz_f(split: Pieces) -> Pieces:
    """A smooth term whose gradient has no Lipschitz constant goes through its prox, in h."""
    functions = {index: split._form.terms[index].function for index in split._at("f")}
    return split._moved([i for i, f in functions.items() if not f.quadratic and f.lipschitz == math.inf], "h")


class Own(OnSplit):
    title, citation, assumptions = "A method of your own", "yours", "Whatever its author does."

    def refusal(self) -> str | None:
        return None

    def steps(self) -> dict[str, Step]:
        return {name: Step(value, "set by the user") for name, value in self.options.steps.items()}


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", None) or name_of(getattr(function, "func", type(function))))


def own_method(function: Callable[..., Any]) -> type[Own]:
    """The function's arguments after the split are its steps."""
    name = name_of(function)
    try:
        signature = inspect.signature(function)
        signature.bind_partial(None)
    except (TypeError, ValueError):
        raise PlanningError(f"{name} must take the split as its first argument.") from None
    named = (each for each in signature.parameters.values() if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
    steps = tuple(each.name for each in named)[1:]
    return type(name, (Own,), {"name": name, "generator": staticmethod(function), "step_names": steps})
