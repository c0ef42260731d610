"""Matrices that are large enough to keep columns and products, against NumPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

from compose.operators import Dense, Sparse, gathered


def test_kept_columns_and_their_products_while_the_store_grows_and_restarts(monkeypatch):
    monkeypatch.setattr(gathered, "FIRST_ENTRIES", 0)
    A = np.random.default_rng(0).standard_normal((500, 1200))
    operator = Dense(A)

    def ask(seed):
        random = np.random.default_rng(seed)
        for count in (3, 40, 5, 300, 590, 700, 20, 20):
            index, x = random.choice(1200, count, replace=False), np.zeros(1200)
            columns, x[index] = operator.columns(index), random.standard_normal(count)
            np.testing.assert_allclose(operator.apply(x), A @ x, atol=1e-11)
            np.testing.assert_array_equal(columns, A[:, index])

    ask(0)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(ask, range(1, 4)))


@pytest.mark.parametrize("shape", [(70_000, 300), (3000, 70_000)])
def test_compiled_transpose_squares_and_support(shape):
    random = np.random.default_rng(0)
    places = random.integers(shape[0], size=1_200_000), random.integers(1, shape[1], size=1_200_000)
    A = sp.csr_array((random.standard_normal(1_200_000), places), shape=shape)
    operator, weights, expected = Sparse(A), random.random(shape[0]), A.tocsc()
    for ours, theirs in zip(operator.by_columns, (expected.indptr, expected.indices, expected.data), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    np.testing.assert_allclose(operator.column_squares(weights), weights @ A.multiply(A))
    np.testing.assert_array_equal(operator.support(), np.diff(expected.indptr) > 0)
