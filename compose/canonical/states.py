"""States that a loop rolls out, as in `x = A @ x + B @ u[t]`.

Written in the inputs alone, T states take T² entries, and unstable ones lose every digit. So each state of a long
recurrence gets a variable and an equation, as if the user had declared it.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from compose import budget
from compose.canonical.affine import Affine
from compose.canonical.rewrites.sparsity import SHORTEST_RECURRENCE
from compose.expressions import Alias, Expression, Linear, walk
from compose.operators.base import AFFORDABLE_ENTRIES
from compose.operators.estimates import SEED

#: Where a recurrence magnifies errors by more than this, rolling it out keeps less than half of the digits.
MOST_GROWTH = 1e8


def _varying(node: Expression) -> list[Expression]:
    budget.check()
    return [child for child in node.args if not child.is_constant()]


def find_states(roots: Sequence[Expression]) -> Collection[Expression]:
    """The inner links of every long chain of linear nodes in which each node is used more than once."""
    if all(root._height < SHORTEST_RECURRENCE for root in roots):
        return ()
    nodes = walk(roots, _varying)
    uses = Counter([*roots, *(child for node in nodes for child in _varying(node))])
    linear = {node: _varying(node) for node in nodes if isinstance(node, Linear | Alias) and not node._distributed}
    # The most shared nodes on a path of linear nodes that leads down from each node, and on one that leads up.
    below: Counter[Expression] = Counter()
    above: Counter[Expression] = Counter()
    for node, children in linear.items():
        budget.check()
        below[node] = max((below[child] + (child in linear and uses[child] > 1) for child in children), default=0)
    for node, children in reversed(linear.items()):
        for child in children:
            above[child] = max(above[child], above[node] + (uses[node] > 1))
    links = (node for node in linear if uses[node] > 1 and below[node] and above[node])
    states = dict.fromkeys(node for node in links if below[node] + 1 + above[node] >= SHORTEST_RECURRENCE)
    # A few uses, such as of the last state alone, may take fewer entries in the inputs than the equations would.
    others = [node for node in nodes if node not in linear]
    read = [node for node in (*roots, *(child for other in others for child in other.args)) if below[node]]
    entries = sum(node.width for node in read) * sum(node.width for node in others if above[node])
    is_small = entries <= min(sum(state.width**2 for state in states), AFFORDABLE_ENTRIES)
    return () if is_small and len(read) < SHORTEST_RECURRENCE else states


def unstable_states(steps: Mapping[Expression, Affine]) -> set[Expression]:
    """The states in which a random error at each step grows beyond MOST_GROWTH, and all that lead to them.

    `steps` has each state's map, earlier states first.
    """
    generator, errors = np.random.default_rng(SEED), {}
    with np.errstate(all="ignore"):
        for state, step in steps.items():
            budget.check()
            errors[state] = generator.standard_normal(state.width)
            for leaf, part in step.parts.items():
                errors[state] += part.apply(errors[leaf]) if leaf in steps else 0.0
    unstable = {state for state, error in errors.items() if not np.abs(error).max() <= MOST_GROWTH}
    for state, step in reversed(list(steps.items())):
        if state in unstable:
            unstable.update(leaf for leaf in step.parts if leaf in steps)
    return unstable
