"""What to minimise or maximise."""

from typing import Any

from compose.errors import ShapeError
from compose.expressions.base import Expression, UsageError, require_real
from compose.expressions.constants import as_expression
from compose.expressions.constraints import Constraint
from compose.expressions.notation import LOOSE, Notation, Printable, short


class Objective(Printable):
    """A real scalar expression; `sign * expression` is minimised."""

    sign: int

    def __init__(self, expr: Any) -> None:
        if isinstance(expr, Constraint | Objective):
            raise UsageError(f"An objective needs an expression, not {short(expr)}. Constraints go in Problem's list.")
        self.expression: Expression = as_expression(expr, "the objective")
        self.operands = (self.expression,)
        require_real(self.expression, "An objective")
        if self.expression.size != 1:
            raise ShapeError(
                f"An objective must be a scalar, but {short(self.expression)} has shape {self.expression.shape}. "
                "Reduce it with sum, max or a norm."
            )

    @property
    def value(self) -> float | None:
        value = self.expression.value
        return None if value is None else value.item()

    def is_dcp(self) -> bool:
        return self.expression.is_convex() if self.sign > 0 else self.expression.is_concave()


class Minimize(Objective):
    """Minimise a convex expression."""

    sign = 1
    notation = Notation("Minimize(%s)", r"\mathrm{minimise}\quad %s", LOOSE)


class Maximize(Objective):
    """Maximise a concave expression."""

    sign = -1
    notation = Notation("Maximize(%s)", r"\mathrm{maximise}\quad %s", LOOSE)
