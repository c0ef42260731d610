"""Walking, evaluating and pickling a tree of any depth, without recursion."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from operator import attrgetter
from typing import TYPE_CHECKING, Any, SupportsIndex

import numpy as np

from compose import budget
from compose.arrays import Array, flatten, unflatten

if TYPE_CHECKING:
    from compose.expressions.base import Expression

#: The height up to which pickle may recurse.
_SHALLOW = 20


def walk(
    roots: Iterable[Expression], children: Callable[[Any], Iterable[Expression]] = attrgetter("args")
) -> list[Expression]:
    """The nodes under the roots, children first and left to right, each once."""
    order: list[Expression] = []
    seen: set[int] = set()
    pending: list[tuple[Any, Any]] = [(None, iter(roots))]
    while pending:
        for child in pending[-1][1]:
            if id(child) not in seen:
                budget.check()
                seen.add(id(child))
                pending.append((child, iter(children(child))))
                break
        else:
            order.append(pending.pop()[0])
    return order[:-1]


def _sources(node: Expression) -> Iterable[Expression]:
    return node.sources() if node.size else ()


def evaluate(expression: Expression, values: Mapping[Any, Array] | None = None, clip: bool = False) -> Any:
    """The value as an array (a NumPy scalar for shape `()`), or None if a variable or parameter has none.

    `values` overrides the variables' own values. `clip` first projects each atom's argument on the atom's domain.
    """
    flat: dict[Expression, Array] = {}
    with np.errstate(all="ignore"):
        for node in walk([expression], _sources):
            budget.check()
            if values is not None and node in values:
                result: Array | None = flatten(values[node], node.is_complex)
            elif not node.size:
                result = np.empty(0)
            else:
                result = node.compute([flat[child] for child in node.sources()], clip)
            if result is None:
                return None
            flat[node] = result
    # The result may be a view of a variable or a constant.
    return unflatten(flat[expression], expression.shape, expression.is_complex).copy()[()]


class _Record:
    """Stands in for a deep node while pickling, and unpickles as that node."""

    def __init__(self, node: Expression) -> None:
        self.kind = type(node)
        self.state = dict(vars(node))
        for field in ("args", "operands"):
            self.state[field] = tuple(vars(child).get("_record", child) for child in self.state[field])

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.kind, self.state)


def _restore(kind: type, state: dict[str, Any]) -> Any:
    node: Any = object.__new__(kind)
    vars(node).update(state)
    return node


def _last(nodes: list[Expression]) -> Expression:
    return nodes[-1]


def _is_deep(node: Expression) -> bool:
    return node._height > _SHALLOW and bool(node.operands)


def reduce_flat(node: Expression, protocol: SupportsIndex) -> Any:
    """Pickle a deep tree as a list, children first. A node keeps its record so that pickle sees what is shared."""
    if not _is_deep(node):
        return object.__reduce_ex__(node, protocol)
    nodes = walk([node], lambda parent: filter(_is_deep, parent.args + parent.operands))
    for deep in nodes:
        if "_record" not in vars(deep):
            vars(deep)["_record"] = _Record(deep)
    return _last, ([vars(deep)["_record"] for deep in nodes],)
