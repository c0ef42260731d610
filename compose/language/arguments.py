"""Reading the arguments that several families of functions share."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any

from compose.arrays import Matrix, Shape
from compose.atoms import ConvexAtom
from compose.errors import DataError, DCPError, ShapeError
from compose.expressions import Apply, Expression, as_expression, short
from compose.expressions.base import UsageError, require_real
from compose.expressions.constants import current_value


def operand(value: Any, function: str) -> Expression:
    return value if isinstance(value, Expression) else as_expression(value, f"the argument of {function}")


def real_operand(value: Any, function: str) -> Expression:
    x = operand(value, function)
    require_real(x, function)
    return x


def matrix_operand(value: Any, function: str) -> Expression:
    x = operand(value, function)
    if x.ndim != 2:
        raise ShapeError(f"{function} needs a matrix, but {short(x)} has shape {x.shape}. Reshape it.")
    return x


def operand_list(values: Iterable[Any], function: str) -> list[Expression]:
    if not isinstance(values, Iterable):
        raise UsageError(f"{function} takes one list of pieces, as in {function}([a, b]), not {values!r:.60}.")
    return [as_expression(value, f"piece {place} of {function}") for place, value in enumerate(values)]


def setting(value: Any, role: str) -> Expression:
    """An argument that may be data or hold parameters, but no variable."""
    expression = as_expression(value, role)
    if not expression.is_constant():
        raise DCPError(f"{short(expression)} holds a variable, but {role} must be data or a Parameter.")
    return expression


def scalar_setting(value: Any, role: str) -> Expression:
    expression = setting(value, role)
    require_real(expression, role)
    if expression.size != 1:
        raise ShapeError(f"One number is needed for {role}, but {short(expression)} has shape {expression.shape}.")
    return expression


def whole_number(value: Any, role: str, least: int | None = None) -> int:
    if not isinstance(value, numbers.Integral) or (least is not None and int(value) < least):
        wanted = "An integer" if least is None else f"An integer of at least {least}"
        raise DataError(f"{wanted} is needed for {role}, not {value!r:.60}.")
    return int(value)


def configured(
    make: Callable[[Matrix], ConvexAtom], option: Expression, typical: Matrix, x: Expression, shape: Shape
) -> Expression:
    """The atom `make(option)` on x, made again when a parameter changes. Until then the rules see `make(typical)`."""
    if option.has_parameters:
        return Apply(make(typical), x, shape, make=make, settings=(option,))
    return Apply(make(current_value(option)), x, shape, settings=(option,))
