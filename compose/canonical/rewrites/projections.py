"""Linear constraints that can be projected on directly: half-spaces, simplices and affine sets."""

import numpy as np

from compose import budget
from compose.arrays import Array, compact
from compose.canonical.form import Form, Term
from compose.canonical.rewrites.base import Replacement, Rewritten, coordinates, regroup
from compose.canonical.rewrites.recentre import STAND_IN
from compose.functions import AffineSet, Box, BoxedHyperplane
from compose.operators.matrices import DENSE_PRODUCT_SPEED

#: The most multiply-adds that factorising an affine set's equations may take.
MOST_FACTOR_WORK = 2e10


def _general_boxes(form: Form) -> dict[int, Box]:
    return {
        index: term.function
        for index, term in enumerate(form.terms)
        if isinstance(term.function, Box) and term.selection is None and term.offset is None
    }


def _claimants(form: Form, support: Array) -> list[int]:
    """The prox terms that touch these coordinates."""
    return [i for i in form.indices("prox") if (support & form.terms[i].operator.support()).any()]


def project_on_hyperplane(form: Form) -> Rewritten | None:
    """A model's only linear row, with the bounds on its variables."""
    rows = _general_boxes(form)
    if len(rows) != 1 or next(iter(rows.values())).size != 1:
        return None
    [(index, row)] = rows.items()
    normal = form.terms[index].operator.adjoint(np.ones(1))
    support, claimants = np.flatnonzero(normal), _claimants(form, normal != 0)
    lower, upper = np.full(form.size, -np.inf), np.full(form.size, np.inf)
    keys = []
    for term in (form.terms[claimant] for claimant in claimants):
        select = term.selection
        if not isinstance(term.function, Box) or not select or np.any(select.weights != 1):
            return None
        if not normal[select.key].all():
            return None
        lower[select.key], upper[select.key] = term.function.lower, term.function.upper
        keys.append(select.key)
    normal, lower, upper = normal[support], lower[support], upper[support]
    sides = np.abs(np.concatenate([lower, upper, np.ravel(row.lower), np.ravel(row.upper)]))
    if ((sides >= STAND_IN) & (sides < np.inf)).any():
        return None  # Only plain bounds can be left out or moved with the origin.
    ends = np.sort([normal * lower, normal * upper], axis=0).sum(axis=1)
    low, high = np.asarray(row.lower).item(), np.asarray(row.upper).item()
    if not support.size or ends[0] >= high or ends[1] <= low:
        return None
    function = BoxedHyperplane(normal, low, high, compact(lower), compact(upper))

    def split(x: Array, duals: list[Array]) -> list[Array]:
        whole = np.zeros(form.size)
        multiplier, whole[support] = function.split_dual(x[support], duals[0])
        return [np.array([multiplier]), *(whole[key] for key in keys)]

    term = Term(function, coordinates(support, form.size))
    return regroup(form, [Replacement([index, *claimants], [term], split, f"projects on the {function.name} directly")])


def project_on_affine_set(form: Form) -> Rewritten | None:
    """Equations among coordinates that no other prox has claimed."""
    for index, box in _general_boxes(form).items():
        operator = form.terms[index].operator
        work = operator.entries * box.size
        if box.is_equation and work <= MOST_FACTOR_WORK and budget.affords(work / DENSE_PRODUCT_SPEED):
            support = operator.support()
            if box.size < support.sum() and not _claimants(form, support):
                break
    else:
        return None
    kept = np.flatnonzero(support)
    function = AffineSet(operator.matrix()[:, kept], np.broadcast_to(box.lower, box.size))
    terms = [Term(function, coordinates(kept, form.size))]
    description = "projects on the affine set directly, with a cached factorisation"
    return regroup(form, [Replacement([index], terms, lambda x, duals: [function.multipliers(duals[0])], description)])
