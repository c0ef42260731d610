"""The KKT stationarity residual r = c + Σ Aᵢᵀyᵢ, for a point that has no lower bound."""

from functools import cached_property

import numpy as np

from compose.arrays import Array
from compose.certificate.dual import Dual
from compose.certificate.sizes import carried_sizes
from compose.certificate.tolerances import RESOLUTION, ROUNDING, sum_rounding
from compose.operators import vstack


class Stationarity:
    """The residual of a projected dual, coordinate by coordinate."""

    def __init__(self, dual: Dual) -> None:
        self.dual, self.form = dual, dual.form
        self._terms = dual.magnitude(np.arange(dual.form.size))
        rounding = sum_rounding(sum(y.size for y in dual.ys))
        self._excess = np.maximum(np.abs(dual.residual) - rounding * self._terms, 0.0)

    @cached_property
    def error(self) -> float:
        """maxⱼ |rⱼ|/max(tⱼ, mean t) beyond rounding, with t = |c| + Σ |Aᵢ|ᵀ|yᵢ|, for columns of unit length."""
        columns = self.dual.primal.sizes.columns
        terms = self._terms / columns
        return float((self._excess / columns / (np.maximum(terms, terms.mean()) + 1e-300)).max())

    @cached_property
    def unresolved(self) -> Array:
        """The coordinates with |rⱼ| > RESOLUTION·|cⱼ|, however small cⱼ is beside the other costs."""
        costs = np.abs(self.form.linear)
        costs = costs * (costs > ROUNDING * self._terms)
        found = self._excess > RESOLUTION * np.where(costs > 0, costs, self._terms)
        columns = self.dual.primal.sizes.columns
        found &= (costs > 0) | (self._excess > ROUNDING * columns * (self._terms / columns).max())
        if (found & (costs == 0)).any():
            found &= (costs > 0) | (self._excess > RESOLUTION * self._implied_costs(costs))
        return found

    def _implied_costs(self, costs: Array) -> Array:
        """A coordinate without a cost inherits those of the others in its constraints, as a row inherits sizes."""
        sets = [term.operator for term in self.form.terms if not term.function.full_domain]
        for term, y in zip(self.form.terms, self.dual.ys, strict=True):
            if not term.function.indicator:
                # Where a loss is flat, its multipliers are noise and no cost.
                costs = costs + term.operator.adjoint_magnitude(np.maximum(np.abs(y), np.abs(y).mean()))
        if not sets:
            return costs
        constraints = vstack(sets)
        lengths = np.sqrt(constraints.row_squares())
        lengths[lengths == 0] = 1.0
        prices = lengths * carried_sizes([constraints.transposed], [costs], lengths)[0]
        inverses = (prices > 0) / np.where(prices > 0, prices, 1.0)
        # A mean of the rows' prices that is near the least, times a typical entry.
        sums = [constraints.adjoint_magnitude(inverses**power / lengths) for power in (0, 1, 2)]
        return costs + np.nan_to_num(sums[1] / sums[2] * constraints.column_squares(lengths**-2.0) / sums[0])
