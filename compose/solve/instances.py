"""The instances of a batch: the parameters' values for each, checked, and the setting of them one at a time."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array
from compose.canonical.model import Model
from compose.errors import DataError, ShapeError
from compose.expressions import Parameter, data
from compose.expressions.base import UsageError


def require_parameter(model: Model, parameter: Any) -> None:
    if not any(parameter is known for known in model.parameters):
        raise DataError(f"{parameter!r:.60} is not a parameter of this problem. Pass a Parameter that it uses.")


def stacked(parameter: Parameter, values: Any) -> Array:
    """One array with a leading axis, which may be the user's own."""
    role = f"the values of {parameter.name}"
    if isinstance(values, Iterator):
        values = list(values)
    if isinstance(values, list | tuple):
        values = [each.toarray() if sp.issparse(each) else each for each in values]
        for index, each in enumerate(values):
            if np.shape(each) != np.shape(values[0]):
                raise ShapeError(
                    f"{parameter.name} has shape {parameter.shape}, but its value is of shape {np.shape(values[0])} "
                    f"in instance 0 and {np.shape(each)} in instance {index}."
                )
    if np.shape(values)[:1] == (0,):
        return np.zeros((0, *parameter.shape))
    array = data.numeric(values, role)
    if not array.ndim or not (array.shape[1:] == parameter.shape or array[0].size == parameter.size == 1):
        raise ShapeError(
            f"{parameter.name} has shape {parameter.shape}, so its values need the shape "
            f"({', '.join(['instances', *map(str, parameter.shape)])}{',' * (not parameter.shape)}), not {array.shape}."
        )
    return array.reshape(-1, *parameter.shape)


def require_equal_lengths(stacks: Mapping[Parameter, Array]) -> int:
    """The number of instances."""
    shortest, longest = (pick(stacks, key=lambda parameter: len(stacks[parameter])) for pick in (min, max))
    count = len(stacks[shortest])
    if count != len(stacks[longest]):
        raise ShapeError(
            f"{longest.name} has {len(stacks[longest])} values, but {shortest.name} has {count}, so instance {count} "
            f"has no value of {shortest.name}. The leading axes must be equally long."
        )
    return count


def _suspects(parameter: Parameter, stack: Array) -> Iterable[int]:
    """The instances whose values the parameter might refuse."""
    if parameter.symmetric or (stack.dtype.kind == "c" and not parameter.is_complex):
        return range(len(stack))
    axes = tuple(range(1, stack.ndim))
    with np.errstate(all="ignore"):
        suspect = ~np.isfinite(stack.sum(axes))
    if parameter.nonneg:
        suspect |= stack.min(axes) < 0
    if parameter.nonpos:
        suspect |= stack.max(axes) > 0
    return np.flatnonzero(suspect).tolist()


@contextmanager
def naming(index: int) -> Iterator[None]:
    """Say in an error about data which instance it is in."""
    try:
        yield
    except DataError as error:
        raise DataError(f"Instance {index} of the batch: {error}") from None


@contextmanager
def preserved(model: Model) -> Iterator[None]:
    """Put the values of the parameters, the variables and the duals back afterwards."""
    leaves = [(leaf, leaf._value, leaf.version) for leaf in (*model.parameters, *model.variables)]
    duals = [constraint.dual_value for constraint in model.constraints]
    try:
        yield
    finally:
        for leaf, value, version in leaves:
            if leaf.version != version:
                leaf.store(value)
        for constraint, dual in zip(model.constraints, duals, strict=True):
            constraint.dual_value = dual


class Instances:
    """`stacks` holds, for each parameter that varies, its values along a leading axis."""

    def __init__(self, model: Model, values: Mapping[Parameter, Any]) -> None:
        if not isinstance(values, Mapping) or not values:
            raise UsageError(
                f"batch needs a dictionary such as {{parameter: values}}, with the instances along the leading axis "
                f"of the values, not {values!r:.60}."
            )
        for parameter in values:
            require_parameter(model, parameter)
        self.stacks = {parameter: stacked(parameter, each) for parameter, each in values.items()}
        self.count = require_equal_lengths(self.stacks)
        with preserved(model):
            for parameter, stack in self.stacks.items():
                for index in _suspects(parameter, stack):
                    with naming(index):
                        parameter.value = stack[index]

    def assign(self, index: int) -> None:
        for parameter, stack in self.stacks.items():
            parameter.value = stack[index]
