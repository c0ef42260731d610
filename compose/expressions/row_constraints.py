"""Constraints on each of the distributed rows, read as linear ones."""

from itertools import product

from compose import atoms
from compose.expressions.base import Expression
from compose.expressions.constants import Derived
from compose.expressions.constraints import Constraint, Equality, Inequality
from compose.expressions.nonlinear import Apply
from compose.expressions.row_totals import coefficients_of, data_in
from compose.expressions.rowwise import Reading, argument_of, refusal, row_chunks
from compose.functions.distributed import DistributedRows

#: Each kink doubles the number of linear constraints.
MOST_KINKS = 3


class RowConstraint:
    """An inequality with kinks, such as |u| ≤ t, has a side for each way to choose their lines."""

    def __init__(self, constraint: Constraint) -> None:
        if not isinstance(constraint, Equality | Inequality):
            raise refusal(constraint, "is a cone constraint on the rows")
        self._root = constraint.expression
        nodes = dict.fromkeys(each.node for each in Reading(self._root).atoms)
        self._kinks = [node for node in nodes if isinstance(node, Apply)]
        for node in self._kinks:
            if not isinstance(node._atom, atoms.Abs | atoms.Pinball):
                raise refusal(constraint, "is a curved constraint on the rows")
            argument_of(node)
        if len(self._kinks) > MOST_KINKS:
            raise refusal(constraint, f"has more than {MOST_KINKS} kinks in each row")
        self._derived: Derived[list[tuple[DistributedRows, Expression]]] = Derived()

    def sides(self) -> list[tuple[DistributedRows, Expression]]:
        """The data and the coefficients of each, for the parameters' current values."""

        def build() -> list[tuple[DistributedRows, Expression]]:
            choices = product(*(node.atom.dual_interval() for node in self._kinks))
            readings = [Reading(self._root, dict(zip(self._kinks, slopes, strict=True))) for slopes in choices]
            return [(each.rows(row_chunks(self._root)), coefficients_of(each)) for each in readings]

        return self._derived.get(data_in(self._root), build)
