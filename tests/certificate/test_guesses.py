"""A guess at the variables' sizes decides no status, and small residuals do not hide a flat direction."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq

import compose as co
from benchmarks.reliability import routes
from tests.certificate.test_known_answers import (
    assert_bound,
    assert_minimum,
    exact_least_squares,
    raw_powers,
    solved,
    twin_columns,
)


def bridged(cp, cost, constraints):
    problem = co.from_cvxpy(cp.Problem(cp.Minimize(cost), constraints))
    problem.solve()
    return problem


@pytest.mark.parametrize("gain", [1e3, 1e8])
@pytest.mark.parametrize("shape", [(1, 3), (2, 2), (3, 4)])
def test_a_channels_capacity_is_that_of_water_filling(shape, gain):
    """The covariance is not declared Hermitian, so the coefficients of half of it are rounding alone."""
    cp = pytest.importorskip("cvxpy")
    H, Q = np.random.default_rng(7).standard_normal((*shape, 2)) @ [1, 1j], cp.Variable((shape[1],) * 2, complex=True)
    floors = 1 / (gain * np.linalg.svd(H, compute_uv=False) ** 2)
    level = brentq(lambda level: np.maximum(level - floors, 0).sum() - 1, 0, 2)
    received = gain * H @ Q @ H.conj().T
    rate = cp.log(1 + cp.real(received[0, 0])) if shape[0] == 1 else cp.log_det(np.eye(shape[0]) + received)
    problem = bridged(cp, -rate, [Q >> 0, cp.real(cp.trace(Q)) <= 1])
    assert_minimum(problem, -np.log(np.maximum(level / floors, 1)).sum())


def test_a_square_variable_keeps_the_half_that_something_reads():
    X = co.Variable((2, 2))
    problem, _ = solved(co.trace(X) + co.square(X[0, 1] - 3) + co.square(X[1, 0] + 1), [X >> 0], method="clarabel")
    assert_minimum(problem, 1.5)
    np.testing.assert_allclose(X.value, [[0.5, 2.5], [-1.5, 0.5]], atol=1e-3)


def test_a_cost_that_a_product_cancels_makes_no_ray():
    rotation, x = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0], co.Variable(5)
    assert_minimum(solved(rotation[:, 0] @ (rotation @ x), [x[0] >= 2])[0], 2.0)


LARGE_SOLUTIONS = {
    "exponential": (lambda t, x: (x, [co.exp(t) <= x, t >= 41]), np.exp(41)),
    "huge exponential": (lambda t, x: (x, [co.exp(t) <= x, t >= 150]), np.exp(150)),
    "logarithm": (lambda t, x: (x, [co.log(x) >= 40]), np.exp(40)),
    "square": (lambda t, x: (x, [co.square(t) <= x, t >= 1e9]), 1e18),
    "flat parabola": (lambda t, x: (1e-12 * x - t, [co.square(t) <= x]), -2.5e11),
}


@pytest.mark.parametrize("name", LARGE_SOLUTIONS)
def test_a_solution_far_beyond_the_constants_is_found(name):
    model, minimum = LARGE_SOLUTIONS[name]
    assert_minimum(solved(*model(co.Variable(), co.Variable()))[0], minimum)


@pytest.mark.parametrize("size", [1e5, 1e9, 1e12])
def test_a_small_entry_of_a_semidefinite_multiplier_counts(size):
    t, x = co.Variable(), co.Variable()
    block = co.bmat([[x, t], [t, 1]]) >> 0
    for cost, constraints, minimum in [(x, [block, t >= size], size**2), (x / size - t, [block], -size / 4)]:
        problem, _ = solved(cost, constraints, max_iter=400)
        assert problem.status == "user_limit" or problem.value == pytest.approx(minimum, rel=1e-3)
        assert_bound(problem, minimum)


@pytest.mark.parametrize(
    "data",
    [*(raw_powers(1.75e9 + step * np.arange(36), 2) for step in (2.0, 25.0)), twin_columns(5e-15)],
    ids=["seconds", "half minutes", "twins"],
)
def test_a_direction_below_the_rank_cut_is_not_taken_for_rounding(data):
    A, y = data
    problem, warning = solved(co.sum_squares(A @ co.Variable(3) - y), max_iter=300)
    assert problem.status == "user_limit" and "Double precision cannot hold" in warning
    assert_bound(problem, exact_least_squares(A, y))


@pytest.mark.parametrize("case", ["a rounded sum", "indicators beside times"])
def test_dependent_columns_are_still_no_obstacle(case):
    rng = np.random.default_rng(0)
    B, y = rng.standard_normal((60, 3)), rng.standard_normal(60)
    if case == "a rounded sum":
        A = np.c_[B, B @ [0.3, 0.7, 0.1]]
    else:
        B = np.c_[np.eye(3)[np.arange(60) % 3], np.arange(60.0)]
        A = np.c_[B[:, :3], 1.7e9 + 20 * B[:, 3], np.ones(60)]
    assert_minimum(solved(co.sum_squares(A @ co.Variable(A.shape[1]) - y))[0], np.linalg.lstsq(B, y)[1][0])


@pytest.mark.parametrize(("rows", "columns", "density"), [(9000, 160, 1.0), (6000, 60, 0.05)])
def test_a_duration_between_two_timestamps_is_not_lost_in_a_large_regression(rows, columns, density):
    rng = np.random.default_rng(1)
    B = np.round(20 * rng.standard_normal((rows, columns))) * (rng.random((rows, columns)) < density)
    B[:, 0], B[:, 1], B[:, 2] = 1.0, rng.integers(0, 10**10, rows), rng.integers(10, 200, rows)
    A, y = B.copy(), 0.05 * B[:, 2] + rng.standard_normal(rows)
    A[:, 1] += 1.7e12
    A[:, 2] += A[:, 1]
    problem, _ = solved(co.sum_squares((A if density == 1 else sp.csr_array(A)) @ co.Variable(columns) - y))
    assert_minimum(problem, np.linalg.lstsq(B / np.linalg.norm(B, axis=0), y)[1][0])


def test_the_rounding_of_huge_multipliers_swallows_no_cost():
    assert not routes.verdict(356).startswith("false")


def test_a_dual_whose_squares_underflow_is_not_snapped():
    assert not routes.verdict(51909, time_limit=3).startswith("false")


@pytest.mark.parametrize("route", routes.ROUTES)
def test_planted_problems_along_every_route(route):
    pytest.importorskip({"bridge": "cvxpy", "dask": "dask"}.get(route, "numpy"))
    seeds = [seed for seed in range(1000, 1200, 7) if routes.spelling_for(seed).copies == 1][:8]
    verdicts = [
        routes.verdict(seed + 5 * routes.ROUTES.index(route), route, time_limit=None, max_iter=2000) for seed in seeds
    ]
    assert not any(each.startswith("false") for each in verdicts) and verdicts.count("right") >= 7
