"""The l1 norm of differences along a path is a total variation, whose prox is exact and takes linear time."""

import numpy as np

from compose.arrays import compact
from compose.canonical.form import Form, Term
from compose.canonical.rewrites.base import Replacement, Rewritten, absolute_weights, coordinates, regroup
from compose.functions import TotalVariation


def recognise_total_variation(form: Form) -> Rewritten | None:
    return regroup(form, [found for index, term in enumerate(form.terms) if (found := _variation(index, term))])


def _variation(index: int, term: Term) -> Replacement | None:
    if (weights := absolute_weights(term)) is None or (path := term.operator.differences()) is None:
        return None
    function = TotalVariation(compact(weights * np.abs(path.weights)), len(path.index))
    return Replacement(
        [index],
        [Term(function, coordinates(np.asarray(path.index), term.operator.shape[1]))],
        lambda x, duals: [function.edge_duals(duals[0]) / np.where(path.weights == 0, 1.0, path.weights)],
        "recognised a difference matrix: its l1 norm is a total variation, with an exact prox",
    )
