"""Whether the independent blocks of a form are quicker to solve apart, each by its own method."""

from collections.abc import Iterator

import numpy as np

from compose.budget import SECONDS_PER_UNIT
from compose.canonical.blocks import Block, Components, is_one_piece
from compose.canonical.form import Form

#: Finding the components and cutting the blocks out takes this much work for each entry of the maps.
ENTRY_COST = 600.0
#: They are looked for only in a solve that is forecast to take these seconds, and this many times the search.
LEAST_SECONDS, LEAST_RATIO = 0.3, 10.0
#: Components with less than this share of the variables stay together, since each solve has its fixed cost.
LEAST_SHARE = 1 / 32


def components_worth_finding(form: Form, seconds: float) -> Components | None:
    """`seconds` is the forecast for the whole."""
    whole = (term.function.prox_cost for term in form.terms if is_one_piece(term.function))
    if 2 * max(whole, default=0.0) > sum(term.function.prox_cost + 2 * term.operator.cost for term in form.terms):
        return None  # Most of the work is in a term that no split would divide.
    search = ENTRY_COST * sum(term.operator.entries for term in form.terms) * SECONDS_PER_UNIT
    return Components.of(form) if seconds > max(LEAST_SECONDS, LEAST_RATIO * search) else None


def large_blocks(components: Components) -> Iterator[Block]:
    """Each large component, and the rest as one block; nothing if that leaves the form whole."""
    sizes = np.bincount(components.labels)
    groups = np.where(sizes >= LEAST_SHARE * sizes.sum(), np.arange(sizes.size), -1)
    kinds = np.unique(groups)
    return (components.block(groups == kind) for kind in kinds if kinds.size > 1)
