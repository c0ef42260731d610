"""Independent blocks of very different sizes are solved apart, so that none is lost in another's rounding."""

from collections.abc import Callable

import numpy as np

from compose.canonical.blocks import Block, Components
from compose.canonical.form import Form, Point
from compose.certificate.sizes import Sizes
from compose.driver.outcome import Ending, Outcome

#: Blocks stay together if their sizes and costs are within this many decades, which any method can bridge.
DECADES = 3
MOST_BLOCKS = 32


def _blocks(components: Components, sizes: Sizes) -> list[Block]:
    count = components.labels.max() + 1
    low = sizes.implied[0]
    scales = np.zeros((2, count))
    np.maximum.at(scales[0], components.labels, low * sizes.columns)
    np.maximum.at(scales[1], components.labels, np.abs(components.form.linear) / sizes.columns)
    classes = np.where(scales > 0, np.log10(scales) // DECADES, np.inf)
    groups = np.arange(count) if count <= DECADES else np.unique(classes, axis=1, return_inverse=True)[1].ravel()
    return [components.block(groups == group) for group in np.unique(groups)] if 0 < groups.max() < MOST_BLOCKS else []


def solve_apart(sizes: Sizes, solve: Callable[[Form], Outcome | None]) -> tuple[Ending, Point] | None:
    """The blocks' answers put together, as a claim for the certificate; None if the form does not come apart."""
    if (components := Components.of(sizes.form)) is None:
        return None
    points, rays = [], []
    for block in _blocks(components, sizes):
        if (outcome := solve(block.form)) is None:
            return None
        if outcome.ray is None:
            points.append((block, outcome.found.point))
        elif outcome.ending == "infeasible":
            return "infeasible", components.joined([(block, outcome.ray)])
        else:
            rays.append((block, outcome.ray))
    if not (points or rays):
        return None
    return "unbounded" if rays else "optimal", components.joined(rays or points)
