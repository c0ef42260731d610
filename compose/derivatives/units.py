"""Scales for the unknowns, the rows and the residuals, read from a solution, so that no choice depends on units."""

from collections.abc import Mapping, Sequence

import numpy as np

from compose.arrays import Array
from compose.atoms.roots import row_dots
from compose.canonical.rewrites.recentre import STAND_IN
from compose.derivatives.graph import Graph
from compose.derivatives.terms import Term, WeightedAtom

#: A variable that is zero but for the solver's error still has a size: this share of the largest variable, or
#: the square of this share of what the data imply.
LEAST_SHARE = 1e-3


def _positive(values: Array) -> Array:
    """Rows in which each zero has become the largest of its row, or one."""
    most = values.max(axis=1, keepdims=True)
    return np.where(values > 0, values, np.where(most > 0, most, 1.0))


class Units:
    """`natural` is a typical curvature for each unknown. It sets the terms' steps, and the instances' `sizes`.

    A move times the root of a curvature, and a dual over it, are in the units of `sizes`.
    """

    def __init__(
        self,
        graph: Graph,
        terms: Sequence[Term],
        nested: Mapping[int, Array],
        x: Array,
        tables: Sequence[Array],
        duals: Sequence[Array],
        weights: Mapping[int, Array],
    ) -> None:
        count = len(x)
        blocks = [graph.layout.blocks[variable] for variable in graph.model.variables]
        width = blocks[-1].stop
        self.is_variable = np.arange(x.shape[1]) < width
        forces, curvatures, implied = np.zeros(x.shape), np.zeros(x.shape), np.zeros((count, 1))
        for number, (term, table, dual) in enumerate(zip(terms, tables, duals, strict=True)):
            operator = term.argument.operator
            forces = np.maximum(forces, operator.adjoint_magnitude(term.flat(dual).ravel()).reshape(x.shape))
            if isinstance(term, WeightedAtom) and term.needs_no_dual:
                own = term.flat(weights[number] * term.atom.curvature(table)).ravel()
                curvatures += operator.column_squares(own).reshape(x.shape)
            if (gain := term.argument.gain) > 0:
                # The slack of a stand-in for infinity says as little about the sizes as an infinite one.
                largest = np.inf if isinstance(term, WeightedAtom) else STAND_IN
                sizes = np.where(np.abs(table) < largest, np.abs(table), 0.0).reshape(count, -1)
                implied = np.maximum(implied, sizes.max(axis=1, keepdims=True) / gain)

        starts, lengths = [block.start for block in blocks], [len(block) for block in blocks]
        reach, force, bend = (np.maximum.reduceat(each[:, :width], starts, 1) for each in (abs(x), forces, curvatures))
        implied = np.maximum(implied, np.where(bend > 0, force / bend, 0.0))
        least = np.maximum(LEAST_SHARE * reach.max(axis=1, keepdims=True), LEAST_SHARE**2 * implied)
        reach = _positive(np.maximum(reach, least))
        work = _positive((np.maximum(force, bend * reach) * reach).max(axis=1, keepdims=True))
        # A variable with no curvature may have no force on it either, and then borrows the objective's scale.
        floors = np.where(bend > 0, LEAST_SHARE**2 * bend, LEAST_SHARE * work / reach**2)
        typical = np.repeat(np.maximum(force / reach, floors), lengths, axis=1)
        self.natural, self.sizes = np.full(x.shape, np.inf), np.sqrt(work[:, 0])
        self.natural[:, :width] = np.maximum(curvatures[:, :width], typical)

        # The terms come innermost first, so a nested atom's unknowns have their units before they are read.
        for number, (term, table) in enumerate(zip(terms, tables, strict=True)):
            steps = term.table(term.argument.operator.row_squares(1 / self.natural.ravel())).mean(axis=1)
            term.steps = _positive(steps.reshape(count, -1)).reshape(-1, 1)
            if number in nested:
                assert isinstance(term, WeightedAtom)
                slopes = term.slopes(table)
                spans = (row_dots(slopes, slopes) * term.steps[:, 0]).reshape(count, -1)
                typical = np.median(spans, axis=1, keepdims=True)
                spans = _positive(np.maximum(spans, typical))
                self.natural.ravel()[nested[number]] = 1 / spans.ravel()
