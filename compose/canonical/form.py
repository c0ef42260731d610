"""The one intermediate form: <linear, x> + constant + Σ function(operator x + offset)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from compose.arrays import Array, dot
from compose.atoms import ConvexAtom
from compose.functions import Function
from compose.functions.domain import domain_of
from compose.operators import Operator, Select

Kind = Literal["smooth", "prox", "composed"]


@dataclass(frozen=True, eq=False)
class Term:
    """function(operator x + offset). `sources` numbers the summands and constraints of the model that it came from."""

    function: Function
    operator: Operator
    offset: Array | None = None
    sources: tuple[int, ...] = ()

    def argument(self, x: Array) -> Array:
        image = self.operator.apply(x)
        return image if self.offset is None else image + self.offset

    @property
    def shift(self) -> Array:
        """The offset, as zeros where there is none."""
        return np.zeros(self.function.size) if self.offset is None else self.offset

    @cached_property
    def selection(self) -> Select | None:
        """The map as a choice of distinct, scaled coordinates, if the function's prox carries over to them."""
        select = self.operator.selection()
        if select is None or not select.injective or not self.function.has_prox:
            return None
        if np.ndim(select.weights) and not self.function.separable:
            squares = np.square(select.weights)
            if not np.allclose(self.function.pool(squares), squares, rtol=1e-13, atol=0):
                return None
        return select


@dataclass(frozen=True, eq=False)
class Definition:
    """Variables x[block] that stand for atom(row) over the rows of operator x + offset; with no atom, for a state."""

    block: range
    atom: ConvexAtom | None
    operator: Operator
    offset: Array | None
    strided: bool = False

    def values(self, x: Array) -> Array:
        u = self.operator.apply(x) + (0.0 if self.offset is None else self.offset)
        if self.atom is None:
            return u
        rows = u.reshape(-1, len(self.block)).T if self.strided else u.reshape(len(self.block), -1)
        return self.atom.values(self.atom.nearest(rows))


@dataclass(frozen=True, eq=False)
class Point:
    """A primal point, and for each term a dual in the space of its argument (None where a method has none).

    At a solution each dual is a subgradient of its function, and linear + Σ operatorᵀ dual = 0.
    """

    x: Array
    duals: tuple[Array | None, ...]


@dataclass(frozen=True, eq=False)
class Form:
    """A problem over one flat real vector. `blocks` are the stretches of it that hold one variable each."""

    terms: tuple[Term, ...]
    linear: Array
    constant: float = 0.0
    blocks: tuple[range, ...] = ()
    #: Innermost first.
    definitions: tuple[Definition, ...] = ()

    @property
    def size(self) -> int:
        return self.linear.size

    @cached_property
    def kinds(self) -> tuple[Kind, ...]:
        """Each term's role. Terms of kind "prox" touch disjoint coordinates, so their sum has a prox too."""
        kinds: list[Kind] = ["composed"] * len(self.terms)
        taken = np.zeros(self.size, dtype=bool)
        # A prox keeps its term feasible, so terms with a domain have the first claim on coordinates.
        for i in sorted(range(len(self.terms)), key=lambda i: self.terms[i].function.full_domain):
            term = self.terms[i]
            if term.function.smooth and term.function.full_domain:
                kinds[i] = "smooth"
            elif term.selection is not None and not taken[term.selection.key].any():
                kinds[i] = "prox"
                taken[term.selection.key] = True
        return tuple(kinds)

    @property
    def is_piecewise_linear(self) -> bool:
        """With no curvature anywhere, a splitting method takes about ten times its usual iterations."""
        return all(term.function.polyhedral and not term.function.smooth for term in self.terms)

    @property
    def signature(self) -> list[tuple[str, int, tuple[int, ...]]]:
        """Forms with equal signatures can share duals."""
        return [(term.function.name, term.function.size, term.sources) for term in self.terms]

    def indices(self, *kinds: Kind) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if kind in kinds]

    def origin(self) -> Point:
        return Point(np.zeros(self.size), (None,) * len(self.terms))

    def objective(self, x: Array) -> float:
        """The objective, with each argument moved into its function's domain."""
        values = (term.function.value(term.function.nearest(term.argument(x))) for term in self.terms)
        return self.constant + dot(self.linear, x) + sum(values)

    def tightened(self, x: Array) -> Array:
        """x with each defined variable equal to what it stands for, so that the form's values are the model's own."""
        x = x.copy() if self.definitions else x
        for definition in self.definitions:
            x[definition.block.start : definition.block.stop] = definition.values(x)
        return x

    def feasibility(self) -> "Form":
        """The search for any point in the domain."""
        terms = [
            replace(term, function=domain_of(term.function)) for term in self.terms if not term.function.full_domain
        ]
        return Form(tuple(terms), np.zeros(self.size), 0.0, self.blocks)
