"""A user's model, checked and compiled, and compiled again only when its parameters have changed."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Point
from compose.canonical.lowering import Canonicalizer, Lowered, Origin
from compose.canonical.rewrites import REGROUPING, TIDYING, Rewritten
from compose.canonical.states import find_states
from compose.errors import PlanningError
from compose.expressions import (
    Constraint,
    Expression,
    Objective,
    Parameter,
    UseCheck,
    Variable,
    additive_terms,
    check_convexity,
    check_data,
    walk,
)
from compose.expressions.row_totals import RowTotal, check_rows

_LIFTED = "gave each state that a loop rolls out its own variable and equation"


@dataclass(frozen=True)
class Compiled:
    """`regrouped.form` is what the planner and the optimality test see."""

    lowered: Lowered
    regrouped: Rewritten

    def multipliers(self, point: Point) -> list[tuple[Constraint, Array | None]]:
        """The constraints' dual values, from a point of the regrouped form."""
        with np.errstate(all="ignore"):
            return self.lowered.multipliers(self.regrouped.restore(point))

    def inner_duals(self, point: Point) -> dict[Origin, Array]:
        with np.errstate(all="ignore"):
            return self.lowered.inner_duals(self.regrouped.restore(point).duals)


class Model:
    def __init__(self, objective: Objective, constraints: Sequence[Constraint]) -> None:
        self.objective, self.constraints = objective, [constraint for constraint in constraints if constraint.size]
        self.nodes = walk([objective.expression, *(constraint.expression for constraint in constraints)])
        self.variables = [node for node in self.nodes if isinstance(node, Variable)]
        self.parameters = [node for node in self.nodes if isinstance(node, Parameter)]
        self._uses = UseCheck(objective, self.constraints, self.nodes)
        self._has_passed = False
        self._versions: list[int] | None = None
        # By whether states get variables; the last also by whether the run is a textbook one.
        self._canonicalizers: dict[bool, Canonicalizer] = {}
        self._lowered: dict[bool, Lowered] = {}
        self._compiled: dict[tuple[bool, bool], Compiled] = {}

    @cached_property
    def summands(self) -> list[tuple[Expression, int]]:
        """The objective's terms as typed, each with its sign."""
        return additive_terms(self.objective.expression)

    @cached_property
    def states(self) -> Collection[Expression]:
        """The steps of the long recurrences that a loop has rolled out."""
        return find_states([*(summand for summand, _ in self.summands), *(c.expression for c in self.constraints)])

    def _canonicalizer(self, lifts: bool) -> Canonicalizer:
        if lifts not in self._canonicalizers:
            summands = [(summand, float(sign * self.objective.sign)) for summand, sign in self.summands]
            # The methods need at least one coordinate, even if all is data.
            constraints, variables = list(dict.fromkeys(self.constraints)), self.variables or [Variable()]
            self._canonicalizers[lifts] = Canonicalizer(summands, constraints, variables, self.states if lifts else ())
        return self._canonicalizers[lifts]

    @property
    def parameter_versions(self) -> list[int]:
        return [parameter.version for parameter in self.parameters]

    @cached_property
    def data_entries(self) -> float:
        """About how many numbers the model's data and variables hold."""
        return sum(getattr(getattr(node, "data", None), "nnz", node.size) for node in self.nodes if not node.args)

    @cached_property
    def _changeable(self) -> list[Expression]:
        """The nodes whose checks can fail after they have once passed."""
        return [node for node in self.nodes if node.has_parameters and type(node).check is not Expression.check] + [
            node for node in self.nodes if getattr(node, "_fingerprint", None)
        ]

    def checked(self, constants_checked: bool = False) -> "Model":
        """Checking that the constants are unchanged takes a pass over them, which a path needs only once."""
        if not self._has_passed:
            check_convexity(self.objective, self.constraints)
            check_rows(self.objective.expression, self.constraints)
        nodes = self._changeable if self._has_passed else self.nodes
        check_data(node for node in nodes if not constants_checked or node.has_parameters)
        self._uses.run()
        self._has_passed = True
        return self

    def lowered(self, constants_checked: bool = False, lifts: bool = True) -> Lowered:
        """With `lifts`, each of the `states` gets a variable and an equation."""
        self.checked(constants_checked)
        check_data(self.variables)
        versions = self.parameter_versions
        if versions != self._versions:
            self._lowered, self._compiled, self._versions = {}, {}, versions
        lifts = lifts and bool(self.states)
        if lifts not in self._lowered:
            self._lowered[lifts] = self._canonicalizer(lifts).lower()
        return self._lowered[lifts]

    @cached_property
    def has_distributed_rows(self) -> bool:
        return any(node._distributed for node in self.nodes)

    def row_descriptions(self, is_sampled: bool) -> tuple[str, ...]:
        return tuple(
            text for node in self.nodes if isinstance(node, RowTotal) for text in node.descriptions(is_sampled)
        )

    def compiled(self, textbook: bool, constants_checked: bool = False, lifts: bool = True) -> Compiled:
        """A textbook run splits the model as it was typed, so it never `lifts`."""
        lifts = lifts and not textbook and bool(self.states)
        lowered = self.lowered(constants_checked, lifts)
        if (textbook, lifts) not in self._compiled:
            if any(term.function.distributed and not term.function.smooth for term in lowered.form.terms):
                raise PlanningError(
                    "A nonsmooth loss or a constraint on the rows of a Dask array is solved through samples of the "
                    "rows, so no method's own iteration runs on it. Use solve() without textbook and steps, with a "
                    "callback to watch; or if the array fits in memory, pass its .compute()."
                )
            rewritten = Rewritten(lowered.form, self.row_descriptions(False) + (_LIFTED,) * lifts)
            self._compiled[textbook, lifts] = Compiled(lowered, rewritten.then(*(TIDYING if textbook else REGROUPING)))
        return self._compiled[textbook, lifts]
