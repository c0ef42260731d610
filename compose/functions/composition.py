"""When the prox of a sum is one prox after another.

prox(f + g) = prox(g) ∘ prox(f) whenever the prox of g keeps every subgradient of f a subgradient (Y. Yu, "On
decomposing the proximal map", 2013). That is so in two cases here:

- f is sublinear on each of its blocks, and the prox of g multiplies each of those blocks by a number that is not
  negative;
- f is a total variation, and the prox of g applies one increasing map to both ends of every edge.

Apart from that, a separable function restricted to a box has its own prox, clipped.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from compose.arrays import Weights
from compose.atoms import Norm2, SumSquares
from compose.functions.base import Function
from compose.functions.box import Box
from compose.functions.groups import GroupNorm
from compose.functions.variation import TotalVariation
from compose.functions.weighted import WeightedSum


@dataclass(frozen=True)
class Behaviour:
    """What the rules need to know of a function. Each array has an item for each entry; a number stands for all."""

    #: Labels such that the function is a sum over the entries that share one.
    blocks: Weights = 0.0
    #: Whether the subgradients depend only on the order of neighbours within a block.
    ordinal: bool = False
    #: The prox multiplies entries that agree in this by one factor, which is not negative.
    scales_by: Weights | None = None
    #: The prox applies one increasing map to entries that agree in all of these.
    maps_by: tuple[Weights, ...] | None = None


@singledispatch
def behaviour(function: Function) -> Behaviour:
    """Register a class here to let it merge with more than this default allows."""
    return Behaviour(np.arange(function.size)) if function.separable else Behaviour()


@behaviour.register
def _(function: TotalVariation) -> Behaviour:
    return Behaviour(function.stretches, ordinal=True)


@behaviour.register
def _(function: GroupNorm) -> Behaviour:
    return Behaviour(function.labels, scales_by=function.labels)


@behaviour.register
def _(function: Box) -> Behaviour:
    return Behaviour(np.arange(function.size), maps_by=(function.lower, function.upper))


@behaviour.register
def _(function: WeightedSum) -> Behaviour:
    entries = np.arange(function.size)
    rows = entries % function.rows if function.strided else entries // function.width
    if not function.separable:
        return Behaviour(rows, scales_by=rows if isinstance(function.atom, Norm2 | SumSquares) else None)
    weights = function.weights[rows] if isinstance(function.weights, np.ndarray) else function.weights
    return Behaviour(entries, scales_by=weights if function.quadratic else None, maps_by=(weights,))


def _constant_on(blocks: Weights, key: Weights) -> bool:
    if not isinstance(key, np.ndarray):
        return True
    if not isinstance(blocks, np.ndarray):
        return bool((key == key.flat[0]).all())
    samples = np.empty(blocks.max() + 1, dtype=key.dtype)
    samples[blocks] = key
    return bool((samples[blocks] == key).all())


def _keeps_subgradients(earlier: Function, later: Function) -> bool:
    if not earlier.homogeneous:
        return False
    if earlier.separable and later.separable:  # An increasing map that fixes zero changes no sign.
        return not later.prox(np.zeros(later.size), 1.0).any()
    before, after = behaviour(earlier), behaviour(later)
    if after.scales_by is not None and _constant_on(before.blocks, after.scales_by):
        return True
    return before.ordinal and after.maps_by is not None and all(_constant_on(before.blocks, k) for k in after.maps_by)


def ends_in_clipping(parts: Sequence[Function]) -> bool:
    """Whether these are all separable and the last is a box."""
    return parts[-1].indicator and all(part.separable for part in parts)


def exact_order(parts: tuple[Function, ...]) -> tuple[Function, ...] | None:
    """The parts in an order in which their proxes compose to the prox of their sum, if there is one."""
    if not all(part.has_prox and part.size == parts[0].size for part in parts):
        return None
    if len(parts) == 1:
        return parts
    # Fewer parts are never harder to order, so the first part that can be taken off either end settles it.
    for index in reversed(range(len(parts))):
        others = parts[:index] + parts[index + 1 :]
        if ends_in_clipping((*others, parts[index])):
            rest = exact_order(others)
            return rest and (*rest, parts[index])
    for index, part in enumerate(parts):
        others = parts[:index] + parts[index + 1 :]
        if all(_keeps_subgradients(part, other) for other in others):
            rest = exact_order(others)
            return rest and (part, *rest)
    return None
