import numpy as np
import pytest
import scipy.sparse as sp

from compose.operators.solves.factorisations import cholesky_solver, definite_solver, inverse_factor, sparse_ldl


def gram(rows, columns, spread=0.0):
    rng = np.random.default_rng(rows)
    data = rng.standard_normal((rows, columns)) * 10 ** rng.uniform(-spread, spread, columns)
    return data.T @ data


def upper(matrix):
    return sp.csc_matrix(np.triu(matrix))


@pytest.mark.parametrize("singular", [np.ones((3, 3)), [[1.0, 1, 1], [1, 2, 1], [1, 1, 1]]])
def test_a_zero_pivot_is_noticed_by_a_new_and_by_an_updated_factorisation(singular):
    regular = np.ones((3, 3)) + np.eye(3)
    solver, pivots = sparse_ldl(upper(regular))
    assert pivots.prod() == pytest.approx(np.linalg.det(regular))
    assert sparse_ldl(upper(singular)) is None
    assert sparse_ldl(upper(singular), solver) is None
    solver, _ = sparse_ldl(upper(2 * regular), solver)
    np.testing.assert_allclose(2 * regular @ solver.solve(np.arange(3.0)), np.arange(3.0), atol=1e-14)


@pytest.mark.parametrize("store", [np.asarray, sp.csc_array])
def test_only_a_definite_matrix_gets_a_definite_solver(store):
    matrix, rhs = gram(12, 8), np.arange(8.0)
    np.testing.assert_allclose(definite_solver(store(matrix), 1e-11)(rhs), np.linalg.solve(matrix, rhs))
    assert definite_solver(store(gram(5, 8)), 1e-11) is None
    assert definite_solver(store(-matrix), 1e-11) is None


def test_a_singular_system_is_solved_for_a_right_side_in_its_range():
    matrix = gram(5, 8)
    rhs = matrix @ np.arange(8.0)
    np.testing.assert_allclose(matrix @ cholesky_solver(matrix)(rhs), rhs, atol=1e-9)


@pytest.mark.parametrize("size", [1, 7, 130])
def test_the_inverse_factor_whitens_columns_of_any_scale(size):
    matrix = gram(2 * size, size, spread=8)
    factor = inverse_factor(matrix, 1e-13)
    np.testing.assert_allclose(factor @ matrix @ factor.T, np.eye(size), atol=1e-9)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(np.linalg.LinAlgError, match="not positive semidefinite"):
        cholesky_solver(np.array([[1.0, 100.0], [100.0, 1.0]]))
