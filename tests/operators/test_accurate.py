"""Accurate products, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from compose.operators import as_operator
from compose.operators.accurate import accurate_product


@given(st.integers(0, 10**6))
def test_a_product_keeps_its_digits_when_twelve_cancel(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((4, 6)) * 10 ** rng.uniform(-6, 6, (4, 1)), 1e12 * rng.standard_normal(6)
    offset = -(A @ x) * (1 + 1e-12 * rng.standard_normal(4))
    found = np.add(*accurate_product(as_operator(A).triplets(), x, offset))
    rows = zip(A, offset, strict=True)
    exact = [sum((Fraction(a) * Fraction(b) for a, b in zip(row, x, strict=True)), Fraction(c)) for row, c in rows]
    np.testing.assert_allclose(found, np.array(exact, dtype=float), rtol=1e-13)
