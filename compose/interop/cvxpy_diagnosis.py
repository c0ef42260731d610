"""A conflict or a ray in terms of CVXPY's own constraints and variables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.expressions import Constraint, Variable, evaluate, walk
from compose.interop.cvxpy_constraints import Translated
from compose.interop.cvxpy_leaves import VariableLink
from compose.report.result import Result


def _unknowns(link: VariableLink) -> list[Variable]:
    return [node for node in walk([link.expression]) if isinstance(node, Variable)]


def _weights(source: Any, translated: Translated, found: Mapping[Any, Array]) -> Any:
    """In the layout of the constraint's `dual_value`; 1 if it has none."""
    duals = translated.duals(*(found.get(each, np.zeros(each.shape)) for each in translated.constraints))
    if duals is None:
        return np.ones(())
    parts = [np.reshape(dual, variable.shape) for dual, variable in zip(duals, source.dual_variables, strict=True)]
    return parts[0] if len(parts) == 1 else parts


def _conflict(
    found: Mapping[Any, Array],
    constraints: Sequence[tuple[Any, Translated]],
    links: Sequence[VariableLink],
    owners: Mapping[Constraint, Any],
) -> list[tuple[Any, Any]]:
    conflict = {
        id(source): (source, _weights(source, translated, found))
        for source, translated in constraints
        if any(each in found for each in translated.constraints)
    }
    owned: list[tuple[Any, Any]] = [*owners.items()] + [(x, link.source) for link in links for x in _unknowns(link)]
    for own, source in owned:
        if own in found:
            weights = np.abs(found[own])
            weights = weights if weights.shape == source.shape else np.full(source.shape, weights.max())
            conflict[id(source)] = source, np.maximum(weights, conflict.get(id(source), (source, 0.0))[1])
    return list(conflict.values())


def in_cvxpys_terms(
    result: Result,
    source: Any,
    constraints: Sequence[tuple[Any, Translated]],
    links: Sequence[VariableLink],
    owners: Mapping[Constraint, Any],
) -> Result:
    """`owners` gives, for each constraint that the user did not state, the variable or atom that brought it."""
    stated = {variable.id for variable in source.variables()}
    links = [link for link in links if link.source.id in stated]
    if result.conflict is not None:
        result = replace(result, conflict=_conflict(dict(result.conflict), constraints, links, owners))
    if result.ray is not None:
        moves = {x: result.ray.get(x, np.zeros(x.shape)) for link in links for x in _unknowns(link)}
        result = replace(result, ray={link.source: np.asarray(evaluate(link.expression, moves)) for link in links})
    return result
