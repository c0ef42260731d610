"""Read expressions as affine maps of their variables and of the convex atoms nested in them."""

from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np

from compose import budget
from compose.arrays import Array, flatten
from compose.expressions import Alias, Expression, GroupSum, Linear, evaluate, walk
from compose.expressions.row_totals import RowTotal
from compose.operators import Operator, Select, add, chain, identity, vstack, zero
from compose.operators.axes import Ones

Edges = list[tuple[Expression, Operator | None]]


@dataclass(frozen=True, eq=False)
class Affine:
    """Σ operator(leaf) + offset. A leaf is a variable, or an atom or a state that a new variable will stand for."""

    parts: dict[Expression, Operator]
    offset: Array | None
    width: int

    @staticmethod
    def of(leaf: Expression) -> "Affine":
        return Affine({leaf: identity(leaf.width)}, None, leaf.width)

    def mapped(self, operator: Operator) -> "Affine":
        parts = {leaf: chain(operator, part) for leaf, part in self.parts.items()}
        return Affine(parts, None if self.offset is None else operator.apply(self.offset), operator.shape[0])

    def above(self, other: "Affine") -> "Affine":
        """The two stacked."""
        parts = {
            leaf: vstack([each.parts.get(leaf) or zero(each.width, leaf.width) for each in (self, other)])
            for leaf in self.parts | other.parts
        }
        offset = np.concatenate([self.shift, other.shift])
        return Affine(parts, offset if offset.any() else None, offset.size)

    @property
    def shift(self) -> Array:
        return np.zeros(self.width) if self.offset is None else self.offset


def _descend(root: Expression, open_groups: bool, leaves: Container[Expression]) -> Iterator[tuple[Expression, Edges]]:
    """The linear nodes below `root`, parents first, each with its edges. Constants and leaves have no edges."""
    edges: dict[int, Edges] = {}

    def children(node: Expression) -> list[Expression]:
        found: Edges = []
        if node.is_constant() or (node in leaves and node is not root):
            pass
        elif isinstance(node, Linear):
            found = list(node.parts())
        elif isinstance(node, Alias) or (open_groups and isinstance(node, GroupSum)):
            found = [(node.body, None)]
        elif isinstance(node, RowTotal):
            found = [(node.opened(is_nested=open_groups), None)]
        edges[id(node)] = found
        return [child for child, _ in found]

    for node in reversed(walk([root], children)):
        budget.check()
        yield node, edges[id(node)]


def constant_coordinates(node: Expression) -> Array:
    return flatten(evaluate(node), node.is_complex)


def linearize(root: Expression, states: Container[Expression] = ()) -> Affine:
    """Operators are composed from the root downwards, so that a sum of many terms is added up once.

    The `states` below the root are leaves.
    """
    incoming: dict[int, list[Operator]] = {id(root): [identity(root.width)]}
    parts: dict[Expression, Operator] = {}
    offset = None
    for node, edges in _descend(root, open_groups=True, leaves=states):
        operators = incoming.pop(id(node))
        total = operators[0] if len(operators) == 1 else add(operators)
        for child, operator in edges:
            incoming.setdefault(id(child), []).append(total if operator is None else chain(total, operator))
        if node.is_constant():
            image = total.apply(constant_coordinates(node))
            offset = image if offset is None else offset + image
        elif not edges:
            parts[node] = total
    return Affine(dict(reversed(parts.items())), offset if offset is not None and offset.any() else None, root.width)


def distribute(
    root: Expression, weight: float, totals: dict[Expression, Array], in_magnitude: bool = False
) -> list[tuple[Expression, Array]]:
    """Write weight · root as Σ <weights, leaf> over constants and atoms, which are returned, and variables.

    The weights of variables and states are added to `totals`, which holds an array for each of them.
    `in_magnitude` gives the sizes of the terms that the weights add up.
    """
    incoming = {id(root): np.full(root.width, weight)}
    leaves = []
    if root in totals:
        totals[root] += weight
        return []
    for node, edges in _descend(root, open_groups=False, leaves=totals):
        if node in totals:
            continue
        weights = incoming.pop(id(node))
        if not edges:
            leaves.append((node, weights))
        for child, operator in edges:
            if child in totals and isinstance(operator, Select) and weights.size < child.width // 8:
                np.add.at(
                    totals[child], operator.index, weights * (np.abs if in_magnitude else np.asarray)(operator.weights)
                )
                continue
            if isinstance(operator, Ones):
                pulled = np.broadcast_to(weights, child.width)
            elif operator is None:
                pulled = weights
            else:
                pulled = (operator.adjoint_magnitude if in_magnitude else operator.adjoint)(
                    np.ascontiguousarray(weights)
                )
            if child in totals:
                totals[child] += pulled
            else:
                incoming[id(child)] = incoming[id(child)] + pulled if id(child) in incoming else pulled
    return leaves[::-1]
