"""Nodes that apply a convex atom, and nodes that give a name to what other nodes compute."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from compose.arrays import Array, Shape
from compose.atoms import ConvexAtom
from compose.errors import DataError
from compose.expressions.base import Expression
from compose.expressions.constants import Derived, current_value
from compose.expressions.notation import Notation, call, short
from compose.expressions.traversal import evaluate


def known_sign(expression: Expression) -> int:
    return 1 if expression.is_nonneg() else -1 if expression.is_nonpos() else 0


class Apply(Expression):
    """A convex atom on each row of the flat argument.

    With `settings`, the atom is `make(*their values)`, and the atom given stands in for it in the convexity rules.
    `inputs` are the pieces of a stacked argument, each with the atom's monotonicity in it.
    """

    def __init__(
        self,
        atom: ConvexAtom,
        argument: Expression,
        shape: Shape,
        strided: bool = False,
        *,
        inputs: Sequence[tuple[Expression, int]] | None = None,
        make: Callable[..., ConvexAtom] | None = None,
        settings: tuple[Expression, ...] = (),
    ) -> None:
        if inputs is None:
            inputs = [(argument, 0 if argument._affine else atom.monotonicity(known_sign(argument)))]
        super().__init__(shape, (argument, *settings), False, tuple(child for child, _ in inputs))
        self.rows, self.row_width = self.size, argument.width // max(self.size, 1)
        self.strided = strided and self.rows > 1 and self.row_width > 1
        self._atom, self._make = atom, make
        self._made: Derived[ConvexAtom] = Derived()
        self._directions = [direction for _, direction in inputs]
        self._nonneg = bool(atom.nonneg)
        self._compose([(child, direction > 0, direction < 0) for child, direction in inputs], linear=False)

    @property
    def notation(self) -> Notation:  # type: ignore[override]
        return call(self._atom.name, len(self.operands))

    @property
    def argument(self) -> Expression:
        return self.args[0]

    @property
    def atom(self) -> ConvexAtom:
        make, settings = self._make, self.args[1:]
        if make is None:
            return self._atom
        return self._made.get(settings, lambda: make(*map(current_value, settings)))

    def sources(self) -> Sequence[Expression]:
        return self.args[:1]

    def compute(self, values: list[Array], clip: bool) -> Array | None:
        for setting in self.args[1:]:
            if (setting.data if hasattr(setting, "data") else evaluate(setting)) is None:
                return None
        atom, flat = self.atom, values[0]
        rows = flat.reshape(self.row_width, self.rows).T if self.strided else flat.reshape(self.rows, self.row_width)
        if not atom.full_domain and np.isfinite(flat).all():
            # A solution may lie outside the domain by the solver's tolerance, and still has a value.
            inside = atom.nearest(rows)
            rows = inside if clip or np.abs(inside - rows).max() <= 1e-6 * np.abs(rows).max() else rows
        return np.asarray(atom.values(rows), dtype=float)

    def check(self) -> None:
        if self._constant and not np.isfinite(evaluate(self)).all():
            raise DataError(
                f"The data {short(self.operands[0], 60)} lies outside the domain of {self._atom.name}, or makes it "
                "overflow, so this constant is not finite. Correct or rescale the data."
            )

    def broken_rule(self) -> str:
        for child, direction in zip(self.operands, self._directions, strict=True):
            if not (child._affine or (direction > 0 and child._convex) or (direction < 0 and child._concave)):
                needs = ["a concave or affine", "an affine", "a convex or affine"][direction + 1]
                reason = "is not monotone there" if direction == 0 else "is monotone the other way"
                return (
                    f"the function needs {needs} argument, since it {reason}, but {short(child, 60)} is "
                    f"{child.curvature.lower()}. Use one atom for the whole, or bound the argument by a new variable"
                )
        return super().broken_rule()


class Alias(Expression):
    """Means its body, and prints as it was typed. It may know a sign that its body's parts do not show."""

    def __init__(
        self,
        body: Expression,
        notation: Notation,
        operands: tuple[Expression, ...],
        nonneg: bool = False,
        nonpos: bool = False,
    ) -> None:
        super().__init__(body.shape, (body,), body.is_complex, operands)
        self.notation = notation
        self._convex, self._concave = body._convex, body._concave
        self._nonneg, self._nonpos = nonneg or body.is_nonneg(), nonpos or body.is_nonpos()
        if self.size == 1 and any(operand._logistic for operand in operands):
            self._logistic = self._beside_logistic = True

    @property
    def body(self) -> Expression:
        return self.args[0]

    def sources(self) -> Sequence[Expression]:
        return self.args

    def compute(self, values: list[Array], clip: bool) -> Array:
        return values[0]


def called(
    name: str,
    body: Expression,
    *operands: Expression,
    settings: tuple[Any, ...] = (),
    nonneg: bool = False,
    nonpos: bool = False,
    **options: Any,
) -> Expression:
    """The body, printed as a call on the operands, then the settings, then the options."""
    return Alias(body, call(name, len(operands), *settings, **options), operands, nonneg, nonpos)


def unaliased(expression: Expression) -> Expression:
    while isinstance(expression, Alias):
        expression = expression.body
    return expression


class GroupSum(Expression):
    """Σ weights[g]·‖argument[labels == g]‖₂ over groups of different sizes. `body` is the same from `Apply` nodes."""

    def __init__(self, argument: Expression, labels: Array, weights: Array, body: Expression) -> None:
        super().__init__((), (argument, body), False, (argument,))
        self.labels, self.weights = labels, weights
        self.notation = call("group_l1")
        self._convex, self._concave, self._nonneg = body._convex, body._concave, True

    @property
    def argument(self) -> Expression:
        return self.args[0]

    @property
    def body(self) -> Expression:
        return self.args[1]

    def sources(self) -> Sequence[Expression]:
        return self.args[1:]

    def compute(self, values: list[Array], clip: bool) -> Array:
        return values[0]
