"""Products with about twice the digits of a double, for sums whose terms nearly cancel."""

from fractions import Fraction

import numpy as np

from compose import budget
from compose.arrays import Array
from compose.operators.base import Operator
from compose.operators.matrices import Triplets

#: The most entries that are written out for an accurate product.
MOST_ENTRIES = 2e7
#: The work for each entry, in some twenty array operations.
ENTRY_WORK = 200.0


def can_be_accurate(operator: Operator) -> bool:
    return operator.entries <= MOST_ENTRIES


def _halves(values: Array) -> tuple[Array, Array]:
    """Veltkamp's split into parts of 26 bits, whose products are exact."""
    spread = (2.0**27 + 1) * values
    high = spread - (spread - values)
    return high, values - high


def accurate_product(triplets: Triplets, x: Array, offset: Array) -> tuple[Array, Array]:
    """A x + offset as a leading part, which holds no rounding error, and a small remainder.

    Each product is taken with its error (Dekker 1971). The terms of a row are then cut at one binary place, so that
    their upper parts add up exactly (Rump, Ogita and Oishi 2008).
    """
    rows, columns, values = triplets
    budget.require("A product in higher precision", ENTRY_WORK * values.size)
    factors, count = x[columns], offset.size
    terms = values * factors
    (a, b), (c, d) = _halves(values), _halves(factors)
    errors = b * d - (((terms - a * c) - b * c) - a * d)
    rows, terms = np.concatenate([rows, np.arange(count)]), np.concatenate([terms, offset])
    ceiling = np.ldexp(2.0, np.frexp(np.bincount(rows, np.abs(terms), count))[1])[rows]
    upper = (terms + ceiling) - ceiling
    lower = terms - upper
    lower[: errors.size] += errors
    return np.bincount(rows, upper, count), np.bincount(rows, lower, count)


def accurate_dot(a: Array, b: Array) -> Fraction:
    index = np.arange(a.size)
    parts = np.append(*accurate_product((0 * index, index, a), b, np.zeros(1)))
    return sum(map(Fraction, np.nan_to_num(parts)), Fraction(0))
