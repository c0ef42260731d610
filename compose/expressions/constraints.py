"""Constraints: equations, inequalities and the semidefinite order."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from compose import operators as ops
from compose.arrays import Array, Shape
from compose.atoms import ConvexAtom
from compose.errors import DataError
from compose.expressions.algebra import common_shape
from compose.expressions.base import Expression, UsageError, require_real, require_square
from compose.expressions.constants import Constant, Zeros, as_expression, beside
from compose.expressions.linear import Add, Concatenation, Map
from compose.expressions.nonlinear import Apply
from compose.expressions.notation import LOOSE, Notation, Printable, call, named, short
from compose.expressions.rounding import real_entries


def _is_distributed(side: Any) -> bool:
    return isinstance(side, Expression) and side._distributed


class Constraint(Printable):
    """A condition on `expression`, which is `lhs - rhs`. It is `flipped` if it was typed with the sides exchanged."""

    #: How it prints as (text, LaTeX), and how it prints when flipped.
    _symbols: tuple[tuple[str, str], ...]
    _allows_infinite = False
    #: What the convexity rules ask of the sides.
    requirement: str

    def __init__(self, lhs: Any, rhs: Any, flipped: bool = False) -> None:
        text, typeset = self._symbols[flipped]
        lhs, rhs = beside(rhs, lhs), beside(lhs, rhs)
        # Beside distributed rows, a Dask array stays on the workers, where all data must be finite.
        allows_infinite = self._allows_infinite and not any(map(_is_distributed, (lhs, rhs)))
        self.lhs: Expression = as_expression(lhs, f"a side of the constraint {text}", allows_infinite)
        self.rhs: Expression = as_expression(rhs, f"a side of the constraint {text}", allows_infinite)
        self.notation = Notation(f"%s {text} %s", f"%s {typeset} %s", LOOSE)
        self.operands = (self.rhs, self.lhs) if flipped else (self.lhs, self.rhs)
        self.shape: Shape = common_shape(self.operands, f"the constraint {text}")
        self.expression: Expression = Add(self.lhs, self.rhs, -1, self.shape)
        self.size = self.expression.size
        self.dual_value: Any = None if self.size else np.zeros(self.shape)
        self._validate()

    def _validate(self) -> None:
        """Refuse sides that this kind of constraint cannot compare."""

    def _distance(self, difference: Array) -> Any:
        raise NotImplementedError

    def is_dcp(self) -> bool:
        return self.expression.is_affine()

    def violation(self) -> Any:
        """How far the current values are from meeting the constraint, entry by entry (one number for `>>`)."""
        difference = self.expression.value
        if difference is None:
            raise DataError(f"{short(self)} has a variable or parameter with no value. Solve, or set it, first.")
        return self._distance(difference)

    def __bool__(self) -> bool:
        raise UsageError(
            f"The constraint {short(self)} is neither true nor false. A chained comparison such as 0 <= x <= 1 does "
            "not work: write two constraints, [0 <= x, x <= 1]. For the builtin max or min use compose's maximum or "
            "minimum, and to test a solution compare .value."
        )


class Equality(Constraint):
    """`expression == 0`."""

    _symbols = (("==", "="),)
    requirement = "both sides of an equation must be affine. If one side can only err one way, use <= instead"

    def _validate(self) -> None:
        if not (self.expression.is_complex and self.size):
            return
        simpler, other = sorted((self.lhs, self.rhs), key=lambda side: not side.is_constant())
        if (is_real := real_entries(simpler)).any() and (is_real := is_real & real_entries(other)).any():
            # The imaginary parts that are only rounding become 0 == 0.
            kept = np.stack([np.ones(self.shape), ~np.broadcast_to(is_real, self.shape)], axis=-1)
            self.expression = Map(self.expression, ops.diagonal(kept.ravel()), self.shape, Notation("%s", "%s"))

    def _distance(self, difference: Array) -> Any:
        return np.abs(difference)


class Inequality(Constraint):
    """`expression <= 0`. A constant side may be infinite where there is no bound."""

    _symbols = (("<=", r"\leq"), (">=", r"\geq"))
    _allows_infinite = True
    requirement = "the smaller side must be convex and the larger side concave. Check the direction and the signs"

    def _validate(self) -> None:
        for side, impossible in ((self.lhs, np.inf), (self.rhs, -np.inf)):
            require_real(side, "An inequality")
            if isinstance(side, Constant) and not side._sparse and (side.data == impossible).any():
                raise DataError(f"No finite value meets the infinite bound in {short(self)}. Check its sign.")

    def is_dcp(self) -> bool:
        return self.expression.is_convex()

    def _distance(self, difference: Array) -> Any:
        return np.maximum(difference, 0.0)


class Semidefinite(Constraint):
    """The symmetric part of `expression` is positive semidefinite."""

    _symbols = ((">>", r"\succeq"), ("<<", r"\preceq"))
    requirement = "both sides of a semidefinite constraint must be affine. Give the other part a variable of its own"

    def _validate(self) -> None:
        require_real(self.expression, "A semidefinite constraint")
        require_square(self.expression, "A semidefinite constraint")

    def _distance(self, difference: Array) -> Any:
        return np.maximum(-np.linalg.eigvalsh((difference + difference.T) / 2)[0], 0.0)


class InEpigraph(Constraint):
    """`atom(rows) <= heights` as membership of a cone, so that the dual has a part for the rows too.

    `expression` is the entries of the rows, then the heights. The dual lies in the dual cone, in the same order.
    """

    _symbols = (("<=", r"\leq"),)
    requirement = "the arguments of a cone must be affine. Give the other part a variable of its own"

    def __init__(self, atom: ConvexAtom, rows: Expression, heights: Expression, strided: bool = False) -> None:
        self.node = Apply(atom, rows, heights.shape, strided)
        super().__init__(self.node, heights)
        self.size = rows.size + heights.size
        self.shape = (self.size,)
        self.expression = Concatenation((rows, heights), self.shape, call("hstack", 2, listed=True))

    def _distance(self, difference: Array) -> Any:
        return np.maximum(self.lhs.value - self.rhs.value, 0.0)


def _decided(holds: bool) -> Constraint:
    """`True` is a constraint with no entries, and `False` is 1 <= 0."""
    constraint = Inequality(Zeros((0,), named("nothing"), (), ()) if holds else 1, 0)
    constraint.notation, constraint.operands = named(str(holds)), ()
    return constraint


def as_constraints(given: Constraint | Iterable[Any] | None) -> tuple[Constraint, ...]:
    """A problem's list. A comparison of data alone is a boolean, or an array of them, and keeps its place."""
    constraints = []
    for each in [given] if isinstance(given, Constraint | bool | np.bool_) else given or ():
        if isinstance(each, bool | np.bool_) or (isinstance(each, np.ndarray) and each.dtype == bool):
            each = _decided(bool(np.all(each)))
        if not isinstance(each, Constraint):
            raise UsageError(
                f"The constraints hold {each!r:.60}, which is not a constraint. Give a flat list of "
                "comparisons (==, <=, >=, >>), each with an expression on one side."
            )
        constraints.append(each)
    return tuple(constraints)
