"""min f(x) + g(x) + h(Kx): the pieces that the classical methods and users' own are written against."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from compose.arrays import Array, dot, length
from compose.backends.splits.arguments import as_vector
from compose.backends.splits.parts import Duals
from compose.backends.splits.stack import ProxStack
from compose.backends.splits.total import Quadratic, Total, extended_value
from compose.canonical.form import Form
from compose.errors import DataError, PlanningError
from compose.interrupts import whole_imports
from compose.operators import identity

Place = Literal["f", "g", "h"]
#: Stands for the form's linear term among the indices of its terms.
LINEAR = -1
_USUAL: dict[str, Place] = {"smooth": "f", "prox": "g", "composed": "h"}


class Piece(ABC):
    """A convex function of a flat vector. `applications` counts its gradients and proxes, and its conjugate's."""

    def __init__(self, letter: str, size: int) -> None:
        self._letter, self.size, self.applications = letter, size, 0
        #: Its terms' duals at the last prox, which go to the optimality test with the next iterate.
        self._duals: Callable[[], Duals] = dict

    @property
    def conjugate(self) -> "Conjugate":
        return Conjugate(self)

    def value(self, x: Any) -> float:
        """Infinite outside the domain."""
        return float(self._value(as_vector(x, self.size, f"The argument of {self._letter}.value")))

    def prox(self, v: Any, step: float) -> Array:
        """argmin over u of the function at u, plus ‖u - v‖²/(2·step)."""
        return self._applied(self._prox, "prox", v, step)

    def _applied(self, prox: Callable[[Array, float], Array], name: str, v: Any, step: Any) -> Array:
        step = step[()] if isinstance(step, np.ndarray) else step
        if not (isinstance(step, Real) and 0 < float(step) < math.inf):
            raise DataError(f"The step of {self._letter}.{name} must be a positive, finite number, not {step!r:.60}.")
        self.applications += 1
        return prox(as_vector(v, self.size, f"The argument of {self._letter}.{name}"), float(step))

    @abstractmethod
    def _value(self, x: Array) -> float: ...

    @abstractmethod
    def _prox(self, v: Array, step: float) -> Array: ...

    @abstractmethod
    def _conjugate_value(self, y: Array) -> float: ...

    @abstractmethod
    def _conjugate_prox(self, v: Array, step: float) -> Array: ...

    def __repr__(self) -> str:
        return f"<{self._letter}: a function of {self.size} entries, applied {self.applications} times>"


class Conjugate:
    """The convex conjugate of a piece."""

    def __init__(self, piece: Piece) -> None:
        self.conjugate = piece

    def value(self, y: Any) -> float:
        piece = self.conjugate
        return float(piece._conjugate_value(as_vector(y, piece.size, f"The argument of {piece._letter}.conjugate")))

    def prox(self, v: Any, step: float) -> Array:
        return self.conjugate._applied(self.conjugate._conjugate_prox, "conjugate.prox", v, step)


class Direct(Piece):
    """Terms as a function of x itself, with their maps inside."""

    def __init__(self, letter: str, total: Total, obstacle: Callable[[Total], str]) -> None:
        super().__init__(letter, total.size)
        self._total, self._obstacle, self._indices = total, obstacle, total.indices

    def __bool__(self) -> bool:
        return bool(self._total)

    @property
    def strong_convexity(self) -> float:
        return self._total.strong_convexity

    @property
    def _with_prox(self) -> Total:
        if not self._total.has_prox:
            raise PlanningError(f"{self._letter} has no prox: {self._obstacle(self._total)}.")
        return self._total

    def _value(self, x: Array) -> float:
        return self._total.value(x)

    def _prox(self, v: Array, step: float) -> Array:
        x = self._with_prox.prox(v, step)
        self._duals = partial(self._total.duals, x, (v - x) / step)
        return x.copy()

    def _conjugate_value(self, y: Array) -> float:
        return self._with_prox.conjugate(y)

    def _conjugate_prox(self, v: Array, step: float) -> Array:
        y = self._with_prox.prox_conjugate(v, step)
        self._duals = partial(self._total.duals, (v - y) / step, y)
        return y.copy()


class Smooth(Direct):
    def gradient(self, x: Any) -> Array:
        self.applications += 1
        return np.array(self._total.part.gradient(as_vector(x, self.size, "The argument of f.gradient")))

    @property
    def lipschitz(self) -> float:
        """Of the gradient: 0 if f is linear, and infinite if there is no global constant."""
        return float(self._total.part.lipschitz)


class Stacked(Piece):
    """Terms as a function of their stacked images Kx, with their offsets inside."""

    def __init__(self, stack: ProxStack) -> None:
        super().__init__("h", stack.size)
        self._stack, self._indices = stack, stack.indices

    def __bool__(self) -> bool:
        return bool(self._stack)

    def _value(self, x: Array) -> float:
        pairs = zip(self._stack.terms, self._stack.slices, strict=True)
        return sum(extended_value(term.function, x[rows] + term.shift, length(x[rows])) for term, rows in pairs)

    def _prox(self, v: Array, step: float) -> Array:
        u = self._stack.prox(v + self._stack.offset, step) - self._stack.offset
        self._duals = partial(self._stack.duals, (v - u) / step)
        return u

    def _conjugate_value(self, y: Array) -> float:
        pairs = zip(self._stack.terms, self._stack.slices, strict=True)
        return sum(term.function.conjugate(y[rows]) for term, rows in pairs) - dot(y, self._stack.offset)

    def _conjugate_prox(self, v: Array, step: float) -> Array:
        y = self._stack.prox_conjugate(v + step * self._stack.offset, step)
        self._duals = partial(self._stack.duals, y)
        return y.copy()


class Pieces:
    """A form as f(x) + g(x) + h(Kx). A term that is not among the `chosen` goes where its kind says."""

    def __init__(self, form: Form, chosen: Mapping[int, Place]) -> None:
        self._form, self._chosen, self.size = form, chosen, form.size
        usual: dict[int, Place] = {LINEAR: "f", **{i: _USUAL[kind] for i, kind in enumerate(form.kinds)}}
        #: The places that the user has moved a term to. A method must follow that, or refuse.
        self._gains = {place for index, place in chosen.items() if usual[index] != place}
        self._build({**usual, **chosen}, False)

    def _build(self, places: Mapping[int, Place], absorbs: bool) -> None:
        with whole_imports():
            from compose.backends.splits.linear_map import Map

        form, self._places = self._form, places
        self.f = Smooth("f", Total(form, self._at("f"), places[LINEAR] == "f", True), self._obstacle)
        self.g = Direct("g", Total(form, self._at("g"), places[LINEAR] == "g"), self._obstacle)
        self._stack = stack = ProxStack(form, self._at("h"))
        self.h = Direct("h", Total(form, stack.indices), self._obstacle) if absorbs else Stacked(stack)
        self.K = Map(identity(form.size) if absorbs else stack.operator)
        vars(self).pop("_lagrangian", None)

    def _at(self, *places: Place) -> list[int]:
        return [index for index in range(len(self._form.terms)) if self._places[index] in places]

    def _moved(self, indices: Iterable[int], place: Place, absorbs: bool = False) -> Self:
        """With those of these terms in `place` that the user has not placed. If h `absorbs` its maps, K = I."""
        places = {**self._places, **dict.fromkeys(indices, place), **self._chosen}
        if places == self._places and absorbs == isinstance(self.h, Direct):
            return self
        moved = copy(self)
        moved._build(places, absorbs)
        return moved

    def _words(self, indices: Sequence[int]) -> str:
        return " and ".join(self._form.terms[index].function.name for index in indices) or "the linear term"

    def _obstacle(self, total: Total) -> str:
        """Why these terms have no prox."""
        terms = {index: self._form.terms[index] for index in total.indices}
        if lacking := [i for i, term in terms.items() if not term.function.has_prox]:
            return f"{self._words(lacking[:1])} has none in closed form"
        if mapped := [i for i, term in terms.items() if term.selection is None and not term.function.quadratic]:
            return f"{self._words(mapped[:1])} is composed with a linear map"
        return f"{self._words(total.indices)} share variables, and their sum has none in closed form"

    @cached_property
    def _lagrangian(self) -> Quadratic:
        if others := [index for index in self._at("f") if not self._form.terms[index].function.quadratic]:
            raise PlanningError(f"argmin needs a quadratic f, and {self._words(others[:1])} is not quadratic.")
        return Quadratic(self.f._total.part, self.K._operator)

    def argmin(self, y: Any, penalty: float = 0.0) -> Array:
        """The x that minimises f(x) + <y, Kx> + penalty·‖Kx‖²/2, for a quadratic f."""
        self.f.applications += 1
        return self._lagrangian.minimiser(self.K.T @ as_vector(y, self.h.size, "The multiplier"), float(penalty))
