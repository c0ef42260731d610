"""One-sided bounds on the differences along a path make a monotone sequence, whose projection takes linear time."""

import numpy as np

from compose.arrays import Array
from compose.canonical.form import Form, Term
from compose.canonical.rewrites.base import Replacement, Rewritten, coordinates, regroup
from compose.functions import Box
from compose.functions.monotone import Monotone


def recognise_monotone(form: Form) -> Rewritten | None:
    return regroup(
        form, [found for index in form.indices("composed") if (found := _monotone(index, form.terms[index]))]
    )


def _monotone(index: int, term: Term) -> Replacement | None:
    box = term.function
    if not isinstance(box, Box) or box.is_equation or (path := term.operator.differences()) is None:
        return None
    if not np.all(path.weights):
        return None
    ends = (box.lower - term.shift) / path.weights, (box.upper - term.shift) / path.weights
    least, most = np.minimum(*ends), np.maximum(*ends)
    is_rising = bool(np.isfinite(least).all() and (most == np.inf).all())
    if not is_rising and not (np.isfinite(most).all() and (least == -np.inf).all()):
        return None
    # A least step is taken off, and a falling sequence is read backwards.
    order = slice(None, None, 1 if is_rising else -1)
    offset = -np.append(0.0, np.cumsum(least if is_rising else most))[order]
    select = coordinates(np.asarray(path.index)[order], term.operator.shape[1])

    def edge_duals(x: Array, duals: list[Array]) -> list[Array]:
        y = duals[0][order]
        return [np.cumsum(y.mean() - y[:-1]) / path.weights]

    ordered = Term(Monotone(offset.size), select, offset if offset.any() else None)
    return Replacement(
        [index], [ordered], edge_duals, "recognised a monotone sequence: its prox pools adjacent violators"
    )
