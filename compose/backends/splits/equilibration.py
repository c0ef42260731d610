"""The sizes of a term's rows and columns, and weights that even out its rows."""

import math

import numpy as np

from compose.arrays import Weights
from compose.canonical.form import Term
from compose.operators import Operator, chain, diagonal, scale

#: Rows are equilibrated only if their squared lengths differ by more than this, since it hides an operator's structure.
ROW_SPREAD = 100.0


def row_weights(term: Term) -> Weights:
    """Weights on a term's rows that even out their lengths, constant on the function's groups."""
    squares = term.function.pool(term.operator.row_squares())
    if not isinstance(squares, np.ndarray) or not (filled := squares[squares > 0]).size:
        return 1.0
    if filled.max() <= ROW_SPREAD * filled.min():
        return 1.0
    usual = typical(filled)
    return usual / np.where(squares > 0, squares, usual)


def gram_scale(term: Term, weights: Weights = 1.0) -> float:
    """The mean diagonal entry of Aᵀ diag(weights) A, over the columns that the term touches."""
    columns = int(np.count_nonzero(term.operator.support()))
    squares = term.operator.row_squares() if np.ndim(weights) else term.operator.column_squares()
    return float(np.sum(weights * squares)) / max(columns, 1) or 1.0


def weighted_rows(operator: Operator, weights: Weights) -> Operator:
    """diag(√weights)·A, whose Gram matrix is Aᵀ diag(weights) A."""
    if isinstance(weights, np.ndarray):
        return chain(diagonal(np.sqrt(weights)), operator)
    return operator if weights == 1 else scale(operator, math.sqrt(weights))


def typical(values: Weights) -> float:
    """One number to show for many positive ones: their geometric mean."""
    return math.exp(float(np.mean(np.log(values)))) if np.size(values) else 1.0
