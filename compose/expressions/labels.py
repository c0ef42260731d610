"""Warning when pandas operands meet along an axis and their labels disagree. Positions count, as in NumPy.

Two operands often meet only through a variable, as the returns and the covariance of a portfolio do. So the axes that
a model lines up are gathered into classes, and the labels within each class are compared.
"""

import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from compose import atoms
from compose import operators as ops
from compose.errors import ComposeWarning
from compose.expressions.base import Expression
from compose.expressions.constants import Constant
from compose.expressions.leaves import Parameter, Variable
from compose.expressions.linear import Add, Concatenation, Map, MatMul, Negate, Product, Total
from compose.expressions.nonlinear import Alias, Apply
from compose.expressions.notation import short

#: A node, and one of its axes.
Place = tuple[Expression, int]
Links = Iterator[tuple[Place, Place]]


def _in_order(first: Expression, axes: Sequence[int], second: Expression, others: Sequence[int]) -> Links:
    for axis, other in zip(axes, others, strict=False):
        if first.shape[axis] == second.shape[other] > 1:
            yield (first, axis), (second, other)


def _broadcast(node: Expression, child: Expression, leading: int = 0) -> Links:
    return _in_order(node, range(leading, node.ndim)[::-1], child, range(child.ndim)[::-1])


def _through_selection(node: Expression, child: Expression, select: ops.Select) -> Links:
    """The axes that a selection takes whole and in order, as transposes, views and slices do."""
    if node.is_complex or child.is_complex or not child.shape:
        return
    coordinates = np.unravel_index(np.reshape(np.asarray(select.index), node.shape), child.shape)
    for axis, counts in enumerate(np.indices(node.shape, sparse=True)):
        for other, taken in enumerate(coordinates):
            if node.shape[axis] == child.shape[other] > 1 and (taken == counts).all():
                yield (node, axis), (child, other)


def _through_product(node: MatMul) -> Links:
    factor, child = node.args
    inner = child.ndim - 1 if node.on_right else max(child.ndim - 2, 0)
    yield (child, inner), (factor, 0 if node.on_right else factor.ndim - 1)
    axes = [(child, axis) for axis in range(child.ndim)]
    axes[inner : inner + 1] = [(factor, int(node.on_right))] * (factor.ndim == 2)
    yield from (((node, axis), place) for axis, place in enumerate(axes))


def _through_atom(node: Apply) -> Links:
    argument = node.argument
    if isinstance(node._atom, atoms.QuadForm) and len(node.args) == 2:
        longest = int(np.argmax(argument.shape or (1,)))
        yield from _in_order(argument, [longest] * 2 * bool(argument.shape), node.args[1], (0, 1))
    elif node.strided:
        yield from _broadcast(node, argument)
    else:
        yield from _in_order(node, range(node.ndim), argument, range(argument.ndim))


def _links(node: Expression) -> Links:
    """The pairs of axes, of the node and its children, whose entries correspond one to one."""
    if isinstance(node, Add | Negate | Product | Alias):
        for child in node.args:
            yield from _broadcast(node, child)
    elif isinstance(node, Variable):
        for bound in filter(None, node._bounds):
            yield from _broadcast(node, bound)
    elif isinstance(node, Concatenation):
        for child in node.args:
            yield from _broadcast(node, child, leading=1)
    elif isinstance(node, MatMul):
        yield from _through_product(node)
    elif isinstance(node, Apply):
        yield from _through_atom(node)
    elif isinstance(node, Total):
        child = node.args[0]
        kept = [axis for axis in range(child.ndim) if axis not in node.axes or child.ndim == node.ndim]
        yield from _in_order(node, range(node.ndim), child, kept)
    elif isinstance(node, Map) and isinstance(select := node.signature(), ops.Select):
        yield from _through_selection(node, node.args[0], select)


def _difference(first: Any, second: Any) -> str:
    pairs = enumerate(zip(first.tolist(), second.tolist(), strict=True))
    position, (one, other) = next(((at, pair) for at, pair in pairs if pair[0] != pair[1]), (0, (first[0], second[0])))
    kind = "are in another order" if set(first) == set(second) else "differ"
    return f"{kind}: at position {position} stand {one!r:.40} and {other!r:.40}"


def _levels_to_user() -> int:
    """The `stacklevel` of the first caller outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(("compose.", "functools")):
        frame, level = frame.f_back, level + 1
    return level


class LabelCheck:
    """The classes of axes of one model, found once, since its parameters may bring new labels to each solve."""

    def __init__(self, nodes: Sequence[Expression]) -> None:
        self._users = {child: node for node in reversed(nodes) for child in _operands_of(node)}
        leaders: dict[tuple[int, int], tuple[int, int]] = {}

        def leader(node: Expression, axis: int) -> tuple[int, int]:
            key = id(node), axis
            while (above := leaders.get(key, key)) != key:
                leaders[key] = leaders.get(above, above)
                key = leaders[key]
            return key

        for node in nodes:
            for first, second in _links(node) if node.size else ():
                leaders[leader(*first)] = leader(*second)
        classes: dict[tuple[int, int], list[Place]] = {}
        for node in self._users:
            for axis in range(node.ndim) if node.labelled or isinstance(node, Parameter) else ():
                classes.setdefault(leader(node, axis), []).append((node, axis))
        self._classes = [places for places in classes.values() if len(places) > 1]
        self._told: set[str] = set()

    def _described(self, node: Expression, axis: int) -> str:
        assert node.labelled is not None
        side, user = "columns" if axis else "index", self._users[node]
        name = f" for {node.name}" if isinstance(node, Constant | Parameter) and node.name else ""
        where = f"the bounds of {user.name}" if isinstance(user, Variable) else short(user, 60)
        return f"the {side} of the {node.labelled.kind}{name} in {where}"

    def warn(self) -> None:
        for places in self._classes:
            found = [(node, axis, node.labelled.axes[axis]) for node, axis in places if node.labelled]
            found = [entry for entry in found if entry[2] is not None]
            other = next((entry for entry in found[1:] if not entry[2].equals(found[0][2])), None)
            if other is None:
                continue
            message = (
                f"The model lines up {self._described(*found[0][:2])} with {self._described(*other[:2])}, but their "
                f"labels {_difference(found[0][2], other[2])}. Entries are matched by position, not by label. "
                "Use reindex to align them, or pass .to_numpy() to say that this is meant."
            )
            if message not in self._told:
                self._told.add(message)
                warnings.warn(message, ComposeWarning, stacklevel=_levels_to_user())


def _operands_of(node: Expression) -> tuple[Expression, ...]:
    return tuple(filter(None, node._bounds)) if isinstance(node, Variable) else node.args
