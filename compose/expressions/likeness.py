"""Telling when two affine expressions are multiples of one, even if it was typed twice."""

import numpy as np

from compose import operators as ops
from compose.expressions.base import Expression
from compose.expressions.constants import Constant
from compose.expressions.linear import Linear, Negate, Product
from compose.expressions.nonlinear import unaliased

#: Comparing stops after this many pairs of nodes, so that building a model stays linear in its size.
_PATIENCE = 40


def _peeled(x: Expression) -> tuple[Expression, float]:
    """A core and the fixed real number that it is multiplied by."""
    factor = 1.0
    for _ in range(_PATIENCE):
        x = unaliased(x)
        if isinstance(x, Negate):
            factor = -factor
        elif isinstance(x, Product) and not (x.args[0].shape or x.args[0].has_parameters or x.is_complex):
            factor *= x.weights().item()
        else:
            break
        x = x.args[-1]
    return x, factor


def _same_data(a: Constant, b: Constant) -> bool:
    if a._sparse or b._sparse:
        return a._sparse and b._sparse and (a.data != b.data).nnz == 0
    return a.data.__array_interface__ == b.data.__array_interface__ or np.array_equal(a.data, b.data)


def _same_step(a: Expression, b: Expression) -> bool:
    """Whether two nodes do the same to their children."""
    if type(a) is not type(b) or a.shape != b.shape or a.is_complex != b.is_complex or len(a.args) != len(b.args):
        return False
    if isinstance(a, Constant) and isinstance(b, Constant):
        return _same_data(a, b)
    if not (isinstance(a, Linear) and isinstance(b, Linear)):
        return False
    first, second = a.signature(), b.signature()
    if isinstance(first, ops.Operator):
        return first.shape == second.shape and ops.ratio(first, second) == 1
    return first == second


def same(a: Expression, b: Expression) -> bool:
    """Whether two expressions are plainly one, even if it was typed twice."""
    pending = [(a, b)]
    for _ in range(_PATIENCE):
        first, second = map(unaliased, pending.pop())
        if first is not second:
            if not _same_step(first, second):
                return False
            pending += zip(first.args, second.args, strict=True)
        if not pending:
            return True
    return False


def common_factor(a: Expression, b: Expression) -> tuple[Expression, float, float] | None:
    """(r, α, β) with a = α·r and b = β·r, where that is plain to see."""
    (core, alpha), (other, beta) = _peeled(a), _peeled(b)
    return (core, alpha, beta) if same(core, other) else None
