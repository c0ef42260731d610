"""Small models that tempt a solver into a false claim. Every answer is known without one."""

import warnings

import mpmath
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import compose as co
from benchmarks.reliability import metamorphic


def solved(cost, constraints=(), **options):
    problem = co.Problem(co.Minimize(cost), list(constraints))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem.solve(**options)
    return problem, " ".join(str(each.message) for each in caught)


def assert_minimum(problem, minimum):
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(minimum, rel=1e-5, abs=0)
    assert_bound(problem, minimum)


def assert_bound(problem, minimum):
    bound = problem.result.lower_bound
    assert bound is None or bound <= min(problem.value, minimum + 1e-12 * abs(minimum))


@pytest.mark.parametrize(
    "plant, margin",
    [([[0, 1], [2, -1]], 1.0), ([[0, 1], [-4, 0]], 1.0), ([[0, 1], [0, -1]], 1e-3), ([[1, 3], [-2, -1]], 1e-6)],
    ids=["unstable", "undamped", "integrator", "rotating"],
)
def test_growth_buys_no_lyapunov_function(plant, margin):
    A, P = np.array(plant, dtype=float), co.Variable((2, 2), symmetric=True)
    assert solved(0, [P >> np.eye(2), -margin * np.eye(2) >> A.T @ P + P @ A])[0].status == "infeasible"


def test_a_barely_stable_plant_has_a_lyapunov_function():
    A, P = np.array([[0.0, 1], [-4, -1e-3]]), co.Variable((2, 2), symmetric=True)
    assert solved(0, [P >> np.eye(2), -np.eye(2) >> A.T @ P + P @ A])[0].status == "optimal"
    assert np.linalg.eigvalsh(A.T @ P.value + P.value @ A).max() < -0.99


def hidden_contradictions(x):
    G = np.array([[1.0, 0, 0], [0, 1, 1], [0, -1, -1]])
    return {
        "beside a large variable": (co.sum_squares(x - [1e12, 0, 0]), [x[1] + x[2] >= 1, x[1] + x[2] <= 0]),
        "beside a large row": (co.sum(x), [G @ x >= [1e9, 1, -0.5], x >= 0]),
        "inside stand-in bounds": (co.sum(x), [x >= -1e20, x <= 1e20, co.sum(x) >= 2, co.sum(x) <= 1]),
        "in epoch milliseconds": (0, [x[0] >= 1.7e12, x[-1] <= 1.7e12 + 100, co.diff(x) >= 60]),
        "before a deadline": (x[2], [x >= 0, x[0] >= 1.7e12, x[1] >= 200, x[0] + x[1] <= 1.7e12 + 100]),
        "one short in ten million": (co.sum_squares(x), [co.sum(x) >= 1e7 + 1, 2 * co.sum(x[::-1]) <= 2e7, x >= 0]),
    }


@pytest.mark.parametrize("name", hidden_contradictions(co.Variable(3)))
def test_a_large_part_hides_no_contradiction(name):
    problem, _ = solved(*hidden_contradictions(co.Variable(3))[name])
    assert (problem.status, problem.result.lower_bound) == ("infeasible", None)


def test_a_dear_cost_hides_no_cheap_one():
    x = co.Variable(2, nonneg=True)
    assert_minimum(solved(np.array([1e6, 1e-6]) @ x, [co.sum(x) >= 1])[0], 1e-6)


def test_a_dear_cost_hides_no_faint_ray():
    x = co.Variable(2)
    problem, _ = solved(np.array([1e7, -1e-7]) @ x, [x[0] >= 1, x[0] + x[1] >= 0])
    assert problem.status == "unbounded"
    np.testing.assert_array_equal(problem.result.ray[x], [0, 1])


@pytest.mark.parametrize("huge", [1e9, 1e15, 1e30])
@pytest.mark.parametrize("method", ["auto", "interior_point", "clarabel", "piqp", "highs"])
def test_stand_in_bounds_change_nothing(huge, method):
    x, G = co.Variable(2), np.array([[1.0, 2], [3, 1], [1, 1], [1, -1]])
    rows = [G @ x <= [4, 6, huge, huge], G @ x >= [-huge, -huge, 0, -huge]]
    assert_minimum(solved(-co.sum(x), rows, method=method)[0], -2.8)


@pytest.mark.parametrize("huge", [1e9, 1e12])
def test_a_huge_bound_that_is_reached_counts(huge):
    x = co.Variable(2)
    assert_minimum(solved(-x[0] - 2 * x[1], [x[0] + x[1] <= huge, x[0] - x[1] >= 1])[0], 0.5 - 1.5 * huge)


def exact_least_squares(A, y):
    """The minimum for the floats as they are stored."""
    with mpmath.workdps(120):
        M, b = mpmath.matrix(A.tolist()), mpmath.matrix(y.tolist())
        return float(mpmath.norm(M * mpmath.lu_solve(M.T * M, M.T * b) - b) ** 2)


def raw_powers(t, degree):
    noise = 0.05 * np.random.default_rng(0).standard_normal(len(t))
    return np.vander(t, degree + 1), np.polyval(np.arange(1.0, degree + 2), (t - t.mean()) / t.std()) + noise


def twin_columns(apart):
    B = np.random.default_rng(0).standard_normal((100, 4))
    return np.c_[B[:, 0], B[:, 0] + apart * B[:, 1], B[:, 2]], B @ [1, 3, 1, 0.3]


@pytest.mark.parametrize(
    "data",
    [raw_powers(np.arange(2000.0, 2025), 4), raw_powers(1.7e9 + 3600.0 * np.arange(30), 2), twin_columns(1e-11)],
    ids=["years", "hours", "twins"],
)
def test_nearly_collinear_columns_are_solved(data):
    A, y = data
    assert_minimum(solved(co.sum_squares(A @ co.Variable(A.shape[1]) - y))[0], exact_least_squares(A, y))


@pytest.mark.parametrize("degree", [2, 3])
def test_what_doubles_cannot_hold_is_said(degree):
    A, y = raw_powers(1.7e9 + 60.0 * np.arange(50), degree)
    (problem, warning), minimum = solved(co.sum_squares(A @ co.Variable(degree + 1) - y)), exact_least_squares(A, y)
    assert problem.status == "optimal" or "Double precision cannot hold" in warning
    promise = {"optimal": 1e-5, "optimal_inaccurate": 1e-3, "user_limit": np.inf}[problem.status]
    assert abs(problem.value - minimum) <= promise * minimum
    assert_bound(problem, minimum)


def test_dependent_columns_are_no_obstacle():
    A, y = twin_columns(0.0)
    assert_minimum(solved(co.sum_squares(A @ co.Variable(3) - y))[0], exact_least_squares(A[:, 1:], y))


def test_a_clock_far_from_the_origin():
    y, x = np.round(np.arange(40) + 8 * np.random.default_rng(0).standard_normal(40)) / 4, co.Variable(40)
    problem, _ = solved(co.sum_squares(x - (1e11 + y)), [co.diff(x) >= 0])
    assert_minimum(problem, np.sum((isotonic_regression(y).x - y) ** 2))


def test_a_schedule_in_epoch_milliseconds():
    start, lengths = co.Variable(5), np.array([500.0, 250, 1000, 750])
    assert_minimum(solved(start[-1] - start[0], [start >= 1.7e12, co.diff(start) >= lengths])[0], lengths.sum())


def test_shares_that_balance_but_for_rounding():
    x, held = co.Variable(3), np.array([0.1, 0.2, -0.3])
    assert_minimum(solved(co.sum_squares(x), [x >= held, x <= held, co.sum(x) == 0])[0], 0.14)


@pytest.mark.parametrize("constant, status", [(0.1 + 0.2 - 0.3, "optimal"), (1e-9, "infeasible")])
def test_a_row_without_variables_clashes_only_beyond_rounding(constant, status):
    x = co.Variable(2)
    problem, _ = solved(co.sum_squares(x - 1), [np.array([[1.0, 1], [0, 0]]) @ x == [1, constant]])
    assert (problem.status, problem.value) == (status, pytest.approx(0.5 if status == "optimal" else np.inf))


def test_an_imaginary_part_that_is_rounding_binds_nothing():
    cp, rng = pytest.importorskip("cvxpy"), np.random.default_rng(0)
    U, C = rng.standard_normal((2, 3, 3, 2)) @ [1, 1j]
    U, C, X = np.linalg.qr(U)[0], C + C.conj().T, cp.Variable((3, 3), hermitian=True)
    constraints = [X >> 0, cp.trace(U @ X @ U.conj().T) == 1]
    problem = co.from_cvxpy(cp.Problem(cp.Minimize(cp.real(cp.trace(C @ X))), constraints))
    problem.solve()
    assert_minimum(problem, np.linalg.eigvalsh(C)[0])


def test_an_optimum_of_zero_on_a_curved_constraint():
    x = co.Variable(3)
    pairs = co.hstack([x[0] + x[1], x[1] + x[2], x[0] + x[2]])
    problem, _ = solved(-co.sum(x), [co.log_sum_exp(pairs) <= np.log(3)])
    assert (problem.status, problem.value) == ("optimal", pytest.approx(0, abs=1e-7))


@pytest.mark.parametrize("first", [0, 30])
def test_changes_that_must_change_nothing(first):
    verdicts = {seed: metamorphic.verdict(seed, time_limit=None) for seed in range(first, first + 30)}
    assert {seed: found for seed, found in verdicts.items() if found != "right"} == {}


def test_a_faint_ray_is_followed_through_a_variable_without_cost():
    x = co.Variable(3)
    assert solved(np.array([1e7, -1e-7, 0]) @ x, [x[0] >= 1, x[1] <= x[2], x[0] + x[2] >= 0])[0].status != "optimal"


@pytest.mark.parametrize("huge", [1e9, 1e20])
def test_a_stand_in_within_a_cone_changes_nothing(huge):
    X = co.Variable((2, 2), PSD=True)
    assert_minimum(solved(co.trace(X), [X >> np.array([[1.0, 2], [2, 1]]), huge * np.eye(2) >> X])[0], 3.0)


def test_costs_that_cancel_but_for_rounding_make_no_ray():
    x = co.Variable(2)
    assert_minimum(solved(co.square(x[0] - 1) + 1 + (0.1 + 0.2) * x[1] - 0.3 * x[1])[0], 1.0)


def test_leftovers_of_an_earlier_solve_in_the_data_are_zeros():
    held, w, trade = np.array([0.3, 1e-11, 0.7, -2e-12]), co.Variable(4, nonneg=True), co.Variable(4)
    cost = np.array([0.0, 1, 0, 1]) @ w + co.sum_squares(trade) + 1e-3 * co.square(w[0] - 1.3)
    problem, _ = solved(cost, [w == held + trade], method="clarabel")
    assert_minimum(problem, 1e-3 / 1.001)
    assert problem.result.notes == []


@pytest.mark.parametrize("seed", [143, 215, 323, 344, 840, 1035, 1492, 1702, 1821, 7324, 7459, 7610])
def test_combined_changes_may_defeat_a_solve_but_never_make_it_lie(seed):
    assert not metamorphic.verdict(seed, time_limit=2).startswith("false")


@pytest.mark.parametrize("start", [False, True], ids=["cold", "at the intercept"])
@pytest.mark.parametrize(("origin", "copies"), [(1.7e9, 1), (1.7e9, 3000), (1.7e12, 1), (1.7e12, 100)])
def test_timestamps_lend_the_slopes_no_tolerance(origin, copies, start):
    """The fits to five points on a line and one that lies 8 above it are known."""
    t = np.tile([-2.0, -1, 0, 0, 1, 2], copies)
    times = origin + 4 * t + np.tile([0, 0, 0, 8, 0, 0], copies)
    slope, intercept = co.Variable(), co.Variable()
    errors = times - slope * t - intercept
    models = [(co.l1(errors), [], 8.0 * copies), (co.sum_squares(errors), [], 64 * 5 / 6 * copies)]
    for cost, constraints, minimum in [*models, (co.abs(slope), [errors <= 5, errors >= -5], 3.0)]:
        slope.value, intercept.value = (0.0, origin) if start else (None, None)
        problem = solved(cost, constraints)[0]
        assert problem.status.startswith("optimal")
        assert problem.value == pytest.approx(minimum, rel=1e-5 if problem.status == "optimal" else 1e-3)
