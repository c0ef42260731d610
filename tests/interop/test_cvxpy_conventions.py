"""What CVXPY accepts and gives back, at the edges."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import compose as co


def solved(cost, constraints=()):
    co.register_cvxpy()
    return cp.Problem(cp.Minimize(cost), list(constraints)).solve(solver="COMPOSE")


def test_the_duals_of_an_infeasible_problem_prove_it():
    x, row = cp.Variable(3), np.array([1.0, 2, 2])
    ball, plane, floor = cp.SOC(cp.Constant(1), x), row @ x == 4, x >= -9
    with pytest.warns(co.ComposeWarning, match="infeasible"):
        solved(cp.sum(x), [ball, plane, floor])
    height, vector = map(np.ravel, ball.dual_value)
    np.testing.assert_allclose(plane.dual_value * row, vector + floor.dual_value, atol=1e-9)
    assert np.linalg.norm(vector) <= height[0] * (1 + 1e-9) and floor.dual_value.min() >= 0
    assert height[0] + 4 * plane.dual_value + 9 * floor.dual_value.sum() < 0


@pytest.mark.parametrize("shape", [(), (3,), (3, 1)])
def test_the_dual_of_one_cone_has_cvxpys_shape(shape):
    x, t = cp.Variable(shape), cp.Variable()
    cone, cost = cp.SOC(t, x), t + cp.sum_squares(x - 3)
    cp.Problem(cp.Minimize(cost), [cone]).solve(solver="CLARABEL")
    expected = cone.dual_value
    solved(cost, [cone])
    for ours, theirs in zip(cone.dual_value, expected, strict=True):
        assert np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize("sign, declared", [(1, "nonneg"), (-1, "nonpos")])
def test_a_parameter_may_have_its_sign_but_for_rounding(sign, declared):
    x, weights = cp.Variable(2), cp.Parameter(2, value=sign * np.array([1, -1e-11]), **{declared: True})
    assert solved(sign * weights @ cp.abs(x) + cp.sum_squares(x - 1)) == pytest.approx(0.75)
    assert weights.value[1] == -sign * 1e-11


@pytest.mark.parametrize("sign, declared", [(1, "PSD"), (-1, "NSD")])
def test_a_parameter_may_be_semidefinite_but_for_rounding(sign, declared):
    x, P = cp.Variable(2), cp.Parameter((2, 2), value=sign * (np.ones((2, 2)) - 5e-9 * np.eye(2)), **{declared: True})
    assert solved(sign * cp.quad_form(x, P), [x >= 1]) == pytest.approx(4)


@pytest.mark.parametrize("bounded", [lambda X, U: X <= U, lambda X, U: X - U <= 0])
def test_sparse_bounds_may_be_infinite(bounded):
    X, upper = cp.Variable((2, 2)), sp.csr_array([[np.inf, 0], [1, np.inf]])
    assert solved(cp.sum_squares(X - 2), [bounded(X, upper)]) == pytest.approx(5)


def test_long_and_nested_sums():
    x, cost, savings, deposit = cp.Variable(), 0, 0, cp.Parameter(value=1.0)
    for _ in range(1100):
        cost = x + cost
    for _ in range(110):
        savings = (savings + deposit) * 1.01
    assert solved(cost + savings, [x >= 1]) == pytest.approx(1100 + 101 * (1.01**110 - 1))
