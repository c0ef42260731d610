"""A user's model, checked and compiled, and compiled again only when its parameters have changed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Point
from compose.canonical.lowering import Canonicalizer, Lowered
from compose.canonical.rewrites import REGROUPING, TIDYING, Rewritten
from compose.expressions import (
    Constraint,
    Expression,
    Objective,
    Parameter,
    Variable,
    additive_terms,
    check_convexity,
    check_data,
    walk,
)


@dataclass(frozen=True)
class Compiled:
    """`regrouped.form` is what the planner and the optimality test see."""

    lowered: Lowered
    regrouped: Rewritten

    def multipliers(self, point: Point) -> list[tuple[Constraint, Array | None]]:
        """The constraints' dual values, from a point of the regrouped form."""
        with np.errstate(all="ignore"):
            return self.lowered.multipliers(self.regrouped.restore(point))


class Model:
    def __init__(self, objective: Objective, constraints: Sequence[Constraint]) -> None:
        self.objective, self.constraints = objective, constraints
        self._nodes = walk([objective.expression, *(constraint.expression for constraint in constraints)])
        self.variables = [node for node in self._nodes if isinstance(node, Variable)]
        self.parameters = [node for node in self._nodes if isinstance(node, Parameter)]
        self._versions: list[int] | None = None
        self._compiled: dict[bool, Compiled] = {}

    @cached_property
    def summands(self) -> list[tuple[Expression, int]]:
        """The objective's terms as typed, each with its sign."""
        return additive_terms(self.objective.expression)

    @cached_property
    def _canonicalizer(self) -> Canonicalizer:
        check_convexity(self.objective, self.constraints)
        summands = [(summand, float(sign * self.objective.sign)) for summand, sign in self.summands]
        return Canonicalizer(summands, list(dict.fromkeys(self.constraints)), self.variables)

    def compiled(self, textbook: bool) -> Compiled:
        canonicalizer = self._canonicalizer
        check_data(self._nodes)
        versions = [parameter.version for parameter in self.parameters]
        if versions != self._versions:
            self._lowered, self._compiled = canonicalizer.lower(), {}
            self._versions = versions
        if textbook not in self._compiled:
            rewritten = Rewritten(self._lowered.form).then(*(TIDYING if textbook else REGROUPING))
            self._compiled[textbook] = Compiled(self._lowered, rewritten)
        return self._compiled[textbook]
