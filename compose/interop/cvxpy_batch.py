"""Batches whose keys are CVXPY's parameters, variables and constraints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.errors import DataError
from compose.expressions import walk
from compose.interop.cvxpy_constraints import Translated
from compose.interop.cvxpy_leaves import ParameterLink, VariableLink
from compose.report.batch import Batch
from compose.solve.instances import naming, require_equal_lengths, stacked


def own_stacks(values: Mapping[Any, Any], links: Sequence[ParameterLink]) -> dict[Any, Any]:
    """The values under compose's parameters. Those that only CVXPY can evaluate are found instance by instance."""
    leaves = {id(link.source): link.parameter for link in links if link.is_leaf}
    given = {id(key): key for key in values}
    functions = [link for link in links if not link.is_leaf and given.keys() & set(map(id, link.source.parameters()))]
    inputs = {id(each): each for link in functions for each in link.source.parameters() if id(each) in given}
    own = {leaves.get(id(key), key): each for key, each in values.items() if id(key) in leaves or id(key) not in inputs}
    if not functions:
        return own
    named = {key: ParameterLink(source).parameter for key, source in inputs.items()}
    stacks = {parameter: stacked(parameter, values[inputs[key]]) for key, parameter in named.items()}
    own |= {leaves[key]: stacks[parameter] for key, parameter in named.items() if key in leaves}
    found: list[list[Any]] = [[] for _ in functions]
    earlier = {key: source.value for key, source in inputs.items()}
    try:
        for index in range(require_equal_lengths(stacks)):
            for key, parameter in named.items():
                with naming(index):
                    parameter.value = stacks[parameter][index]
                inputs[key].save_value(parameter.value)
            for column, link in zip(found, functions, strict=True):
                column.append(link.source.value)
    finally:
        for key, source in inputs.items():
            source.save_value(earlier[key])
    return own | {link.parameter: column for link, column in zip(functions, found, strict=True)}


class ForeignKeys:
    """Reads a batch by CVXPY's variables and constraints."""

    def __init__(self, links: Sequence[VariableLink], translated: Sequence[tuple[Any, Translated]]) -> None:
        self.variables = {link.source: link.expression for link in links}
        self._constraints = translated

    def __call__(self, batch: Batch, key: Any) -> Array | None:
        for source, expression in self.variables.items():
            if source is key:
                is_used = any(node in batch._values for node in walk([expression]))
                return batch[expression] if is_used else np.zeros((len(batch), *source.shape))
        for source, translated in self._constraints:
            if source is key:
                if len(source.dual_variables) > 1:
                    raise DataError(f"The dual of {type(source).__name__} has several parts, so it cannot be stacked.")
                parts = zip(*(batch[constraint] for constraint in translated.constraints), strict=True)
                duals: list[Any] = [translated.duals(*each) for each in parts]
                return np.reshape([dual[0] for dual in duals], (-1, *source.dual_variables[0].shape))
        return None
