"""The independent blocks of a form, and whether they are worth solving apart."""

from collections.abc import Iterator

import numpy as np

from compose.arrays import Array
from compose.budget import SECONDS_PER_UNIT
from compose.canonical.blocks import Block, Components, is_one_piece
from compose.canonical.form import Form
from compose.certificate.sizes import Sizes

#: Finding the components and cutting the blocks out takes this much work for each entry of the maps.
ENTRY_COST = 600.0
#: They are looked for only in a solve that is forecast to take these seconds, and this many times the search.
LEAST_SECONDS, LEAST_RATIO = 0.3, 10.0
#: Components with less than this share of the variables stay together, since each solve has its fixed cost.
LEAST_SHARE = 1 / 32
#: They stay so only if their scales are within this many decades, so that none is lost in another's rounding.
DECADES = 3


def components_worth_finding(form: Form, seconds: float) -> Components | None:
    """`seconds` is the forecast for the whole."""
    whole = (term.function.prox_cost for term in form.terms if is_one_piece(term.function))
    if 2 * max(whole, default=0.0) > sum(term.function.prox_cost + 2 * term.operator.cost for term in form.terms):
        return None  # Most of the work is in a term that no split would divide.
    search = ENTRY_COST * sum(term.operator.entries for term in form.terms) * SECONDS_PER_UNIT
    return Components.of(form) if seconds > max(LEAST_SECONDS, LEAST_RATIO * search) else None


def independent_blocks(components: Components) -> Iterator[Block]:
    """Each large component alone, and the small ones together with those of like scale. Nothing if that leaves one."""
    counts = np.bincount(components.labels)
    is_small, groups = counts < LEAST_SHARE * counts.sum(), np.arange(counts.size)
    if np.count_nonzero(is_small) > 1:
        groups[is_small] = -1 - np.unique(_scales(components)[:, is_small], axis=1, return_inverse=True)[1].ravel()
    kinds = np.unique(groups)
    return (components.block(groups == kind) for kind in kinds if kinds.size > 1)


@np.errstate(all="ignore")
def _scales(components: Components) -> Array:
    """For each component, the sizes of its variables and of its costs, in steps of DECADES."""
    sizes = Sizes(components.form)
    largest = np.zeros((2, components.labels.max() + 1))
    np.maximum.at(largest[0], components.labels, sizes.implied[0] * sizes.columns)
    np.maximum.at(largest[1], components.labels, np.abs(components.form.linear) / sizes.columns)
    return np.where(largest > 0, np.log10(largest) // DECADES, np.inf)
