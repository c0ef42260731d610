"""A solution of the row form as a point of the model's own form, which the general test can judge."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Point
from compose.canonical.lowering import Lowered
from compose.expressions import Apply, InEpigraph, evaluate
from compose.functions import Epigraph


def _argument_dual(node: Any, duals: Mapping[Any, Array], values: Mapping[Any, Array]) -> Array | None:
    """A smooth atom's is not kept, since its multiplier and its gradient give it."""
    if (node, "argument") in duals or not isinstance(node, Apply) or (node, "height") not in duals:
        return duals.get((node, "argument"))
    u = np.ravel(evaluate(node.argument, values))
    rows = u.reshape(-1, node.rows).T if node.strided else u.reshape(node.rows, -1)
    table = -duals[node, "height"][:, None] * node.atom.gradient(rows)
    return (table.T if node.strided else table).ravel()


def form_point(lowered: Lowered, values: Mapping[Any, Array], duals: Mapping[Any, Array]) -> Point:
    """`values` and `duals` are one instance's, as a template gives them. A wrong dual only makes the test refuse."""
    form, x = lowered.form, np.zeros(lowered.form.size)
    for variable, value in values.items():
        lowered.layout.write(x, variable, np.ascontiguousarray(value).reshape(-1).view(float))
    readers = {index: (constraint, reader) for constraint, index, reader in lowered.readers}
    found: list[Array | None] = []
    for index, (term, origin) in enumerate(zip(form.terms, lowered.origins, strict=True)):
        constraint, reader = readers.get(index, (None, None))
        if origin is None:
            # Without a constraint it is a state's equation, whose dual the row form does not keep.
            sign = -1 if isinstance(constraint, InEpigraph) else 1
            found.append(None if constraint is None else sign * np.ravel(duals[constraint]))
            continue
        (node, role), factor = origin
        dual = _argument_dual(node, duals, values) if role == "argument" else duals.get((node, role))
        if term.function.smooth or dual is None:
            found.append(None)
        elif not isinstance(term.function, Epigraph):
            found.append(dual / factor)
        elif reader is None:
            found.append(np.append(dual, duals.get((node, "height"), np.zeros(term.function.rows))))
        else:
            ones = np.ones(term.function.size)
            found.append(np.append(dual / factor, np.ravel(duals[constraint]) / reader(ones, ones)))
    return Point(form.tightened(x), tuple(found))
