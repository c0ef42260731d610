"""Why a model is infeasible or unbounded, in the user's own constraints and variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from compose.arrays import Array, unflatten
from compose.budget import Budget
from compose.canonical.form import Point
from compose.canonical.model import Compiled
from compose.canonical.rewrites.base import restored_ray
from compose.certificate.conflict import small_conflict
from compose.expressions import Constraint, Variable, short
from compose.interrupts import whole_imports
from compose.operators.distributed import is_dask

Conflict = list[tuple[Constraint | Variable, Array]]

#: What the search for a smaller conflict may spend on one factorisation (about 0.1 s).
EFFORT = 4e8
MOST_CULPRITS, MOST_ENTRIES = 8, 6
_UNNAMED = "the constraints as a whole, among which no culprits could be confirmed"


def diagnose(
    compiled: Compiled, status: str, proof: Point | None, constraints: Sequence[Constraint], budget: Budget
) -> tuple[Conflict | None, dict[Variable, Array] | None, list[str]]:
    """The conflict, the ray, and whichever of them there is in words."""
    if proof is None:
        return None, None, []
    if status == "infeasible":
        conflict = _conflict(compiled, proof, budget)
        return ([], None, [_UNNAMED]) if conflict is None else (conflict, None, _conflict_lines(conflict, constraints))
    ray = _ray(compiled, proof)
    return None, ray, _ray_lines(ray)


def _conflict(compiled: Compiled, ray: Point, budget: Budget) -> Conflict | None:
    """The constraints and the variables' bounds that have a part in a small proof. The largest weight is 1."""
    lowered = compiled.lowered
    with np.errstate(all="ignore"):
        proof = restored_ray(compiled.regrouped, ray, "infeasible")
        with budget, whole_imports():
            if (duals := small_conflict(lowered.form, proof, EFFORT)) is None:
                return None
        found: dict[Any, Array] = {
            constraint: weights
            for constraint, weights in lowered.multipliers(Point(ray.x, duals))
            if weights is not None
        }
    for origin, dual in zip(lowered.origins, duals, strict=True):
        if origin is not None and dual is not None and isinstance(variable := origin[0][0], Variable):
            found[variable] = found.get(variable, 0.0) + np.abs(unflatten(dual, variable.shape, variable.is_complex))
    largest = max((float(np.abs(weights).max()) for weights in found.values()), default=0.0)
    return [(culprit, _as_array(weights / largest)) for culprit, weights in found.items() if weights.any()]


def _as_array(weights: Any) -> Array:
    """The weights of distributed rows stay lazy."""
    return weights if is_dask(weights) else np.asarray(weights)


def _ray(compiled: Compiled, ray: Point) -> dict[Variable, Array]:
    """The largest entry is 1."""
    layout = compiled.lowered.layout
    found = {variable: layout.read(ray.x, variable) for variable in layout.variables}
    largest = max(float(np.abs(direction).max(initial=0.0)) for direction in found.values())
    return {variable: direction / (largest or 1.0) for variable, direction in found.items()}


def _entries(values: Array) -> str:
    """Which entries are not zero; nothing if all are."""
    places = np.asarray(np.argwhere(values))
    if len(places) == values.size:
        return ""
    named = [str(place[0] if len(place) == 1 else tuple(place)) for place in places[:MOST_ENTRIES].tolist()]
    return f" at {', '.join(named)}" + f" and {len(places) - MOST_ENTRIES} more" * (len(places) > MOST_ENTRIES)


def _listed(lines: list[str]) -> list[str]:
    return lines[:MOST_CULPRITS] + [f"and {len(lines) - MOST_CULPRITS} more"] * (len(lines) > MOST_CULPRITS)


def _conflict_lines(conflict: Conflict, constraints: Sequence[Constraint]) -> list[str]:
    places = {id(constraint): place for place, constraint in reversed(list(enumerate(constraints)))}

    def name(culprit: Constraint | Variable) -> str:
        if isinstance(culprit, Variable):
            return f"the bounds of {culprit.name}"
        return f"constraint {places[id(culprit)]} ({short(culprit)})"

    return _listed([name(culprit) + _entries(weights) for culprit, weights in conflict])


def _ray_lines(ray: dict[Variable, Array]) -> list[str]:
    def verb(direction: Array) -> str:
        if np.iscomplexobj(direction) or (direction.min() < 0 < direction.max()):
            return "runs away"
        return "grows" if direction.max() > 0 else "falls"

    return _listed([f"{x.name} {verb(d)}{_entries(d)}" for x, d in ray.items() if d.any()])
