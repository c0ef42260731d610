"""What each status promises."""

import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import compose as co
from benchmarks.reliability import models, statuses
from benchmarks.reliability.twin import twin

FACTORS = [1e-8, 1e-3, 1.0, 1e3, 1e8]


def regression(m=40, n=15, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((m, n)), rng.standard_normal(m)


def solve_warning(problem, match, **options):
    with pytest.warns(co.ComposeWarning, match=match):
        problem.solve(**options)
    return problem


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_planted_problems_get_their_status(first):
    verdicts = {seed: statuses.verdict(seed) for seed in range(first, first + 50)}
    assert {seed: found for seed, found in verdicts.items() if found != "right"} == {}


@pytest.mark.parametrize("method", ["admm", "ppg", "condat_vu", "proximal_gradient", "coordinate_descent"])
def test_a_forced_method_may_give_up_but_never_lies(method):
    verdicts = []
    for seed in range(30):
        try:
            verdicts.append(statuses.verdict(seed, method=method, max_iter=300))
        except co.PlanningError:
            continue
    assert "right" in verdicts
    assert [found for found in verdicts if found.startswith("false")] == []


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_random_nested_models_agree_with_clarabel(seed):
    found = models.verdict(seed)
    assume(found != "no reference")  # Another seed is drawn in its place.
    assert found == "agrees"


@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize("method", ["auto", "proximal_gradient", "admm"])
def test_least_squares_ignores_the_scale_of_the_data(factor, method):
    A, b = regression(20, 20)
    x = co.Variable(20)
    problem = co.Problem(co.sum_squares(factor * A @ x - factor * b))
    problem.solve(method)
    assert problem.status == "optimal"
    np.testing.assert_allclose(x.value, np.linalg.solve(A, b), atol=1e-5)


@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize("constant", [0.0, 1e12])
def test_a_factor_or_a_constant_in_the_objective_changes_nothing(factor, constant):
    (A, b), D = regression(), np.random.default_rng(1).standard_normal((10, 15))

    def solved(factor, constant):
        x = co.Variable(15)
        problem = co.Problem(factor * (co.logistic(A @ x - b) + co.l1(D @ x) + constant))
        problem.solve()
        assert problem.status == "optimal"
        return x.value

    np.testing.assert_allclose(solved(factor, constant), solved(1.0, 0.0), atol=1e-4)


@pytest.mark.parametrize("loss", [co.sum_squares, co.l1, co.norm2, co.norm_inf, lambda v: co.sum(co.huber(v))])
@pytest.mark.parametrize("truth", [np.zeros(15), np.arange(15.0)])
def test_an_optimum_of_zero(loss, truth):
    A, x = regression()[0], co.Variable(15, value=np.ones(15))
    problem = co.Problem(loss(A @ x - A @ truth))
    problem.solve()
    assert problem.status == "optimal"
    np.testing.assert_allclose(x.value, truth, atol=1e-6)


def test_an_optimum_that_cancels_to_zero():
    (A, b), x = regression(), co.Variable(15)
    problem = co.Problem(co.sum_squares(A @ x - b) - np.linalg.lstsq(A, b)[1][0])
    assert problem.solve() == pytest.approx(0, abs=1e-8)
    assert problem.status == "optimal"


@pytest.mark.parametrize("degree", [6, 10, 13])
@pytest.mark.parametrize("method", ["auto", "proximal_gradient"])
def test_a_small_gradient_is_no_proof_when_the_conditioning_is_bad(degree, method):
    t = np.linspace(0, 1, 60)
    y = np.sin(25 * t)
    fit = np.polynomial.Chebyshev.fit(t, y, degree)
    x = co.Variable(degree + 1)
    problem = co.Problem(co.sum_squares(np.vander(t, degree + 1) @ x - y))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", co.ComposeWarning)
        problem.solve(method, max_iter=2000)
    optimum = np.sum((fit(t) - y) ** 2)
    assert problem.result.lower_bound <= optimum * (1 + 1e-5)
    assert problem.status != "optimal" or problem.value == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("iterations", [1, 3, 10, 30])
def test_the_lower_bound_holds_far_from_the_optimum(iterations):
    def model(lib):
        (A, b), x, c = regression(), lib.Variable(15), lib.Variable()
        return lib.Problem(lib.Minimize(lib.logistic(lib.multiply(np.sign(b), A @ x + c)) + lib.l1(x) + lib.tv(x)))

    problem, optimum = model(co), model(twin).solve("CLARABEL")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", co.ComposeWarning)
        problem.solve("ppg", textbook=True, max_iter=iterations)
    assert 0 <= problem.result.lower_bound <= optimum <= problem.value


def test_a_maximum_has_an_upper_bound():
    x = co.Variable(3)
    problem = co.Problem(co.Maximize(5 - co.sum_squares(x - 2) - co.l1(x)))
    assert problem.solve() == pytest.approx(-0.25)
    assert problem.result.lower_bound is None
    assert -0.25 <= problem.result.upper_bound <= -0.25 + 1e-5


def infeasible_constraints(x, X):
    return [
        [x >= 1, x <= 0],
        [co.sum(x) == 1, co.sum(x) == 2],
        [co.sum(x) <= -1, x >= 0],
        [co.norm2(x) <= 1, x[0] >= 2],
        [co.norm2(x) <= 1, co.norm2(x - 3) <= 1],
        [co.l1(x) <= -1],
        [co.exp(x) <= 1, x >= 0.1],
        [X >> 0, X[0, 0] <= -1],
        [np.zeros(3) @ x == 1],
        [0 * x[0] >= 1],
    ]


@pytest.mark.parametrize("case", range(10))
@pytest.mark.parametrize("sense, value", [(co.Minimize, np.inf), (lambda e: co.Maximize(-e), -np.inf)])
def test_infeasible(case, sense, value):
    x, X = co.Variable(3), co.Variable((2, 2), symmetric=True)
    constraints = infeasible_constraints(x, X)[case]
    problem = solve_warning(co.Problem(sense(co.sum_squares(x)), constraints), "infeasible")
    assert (problem.status, problem.value, x.value, constraints[0].dual_value) == ("infeasible", value, None, None)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: (co.sum(x), []),
        lambda x: (co.sum(x), [x <= 1]),
        lambda x: (co.l1(x) - 2 * x[0], []),
        lambda x: (co.sum_squares(x[1:]) + x[0], []),
        lambda x: (-x[0], [co.norm2(x[1:]) <= x[0]]),
        lambda x: (-co.sum(co.log(x)), []),
        lambda x: (-co.sum(co.sqrt(x)), []),
        lambda x: (co.max(x), []),
        lambda x: (co.log_sum_exp(x), []),
    ],
)
def test_unbounded(model):
    x = co.Variable(3)
    problem = solve_warning(co.Problem(*model(x)), "unbounded")
    assert (problem.status, problem.value, x.value, problem.result.lower_bound) == ("unbounded", -np.inf, None, None)


def test_a_ray_does_not_make_an_infeasible_problem_unbounded():
    x = co.Variable(3)
    problem = solve_warning(co.Problem(x[0], [x[1] + x[2] >= 1, x[1] + x[2] <= 0.9]), "infeasible")
    assert problem.status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "proximal_gradient", "interior_point", "admm"])
@pytest.mark.parametrize("overlap", [False, True])
def test_separable_data_has_no_minimum(method, overlap):
    X = regression(60, 4)[0]
    y = np.sign(X[:, 0])
    if overlap:  # Only the samples that have a rare feature can be told apart.
        y = np.sign(regression(60, 4, seed=1)[1])
        X[:, 0] = (y > 0) & (np.arange(60) < 10)
    problem = co.Problem(co.logistic(co.multiply(-y, X @ co.Variable(4))))
    assert solve_warning(problem, "not attained", method=method).status == "optimal_inaccurate"


@pytest.mark.parametrize("cost", [co.exp, co.inv_pos, lambda t: co.exp(t) + 3])
def test_other_limits_that_are_not_attained(cost):
    assert solve_warning(co.Problem(cost(co.Variable())), "not attained").status == "optimal_inaccurate"


@pytest.mark.parametrize("loss", [co.hinge, lambda v: co.sum_squares(co.pos(1 - v))])
def test_a_hinge_attains_its_minimum_on_separable_data(loss):
    X = regression(60, 4)[0]
    problem = co.Problem(loss(co.multiply(np.sign(X[:, 0]), X @ co.Variable(4))))
    assert problem.solve() == pytest.approx(0, abs=1e-7)
    assert problem.status == "optimal"


@pytest.mark.parametrize("method", ["ppg", "egadm", "admm", "condat_vu", "mfbs", "douglas_rachford", "interior_point"])
def test_zeros_bounds_and_plateaus_are_exact(method):
    (A, b), x = regression(), co.Variable(15)

    def solved(penalty, constraints, method):
        co.Problem(co.sum_squares(A @ x - b) + penalty, constraints).solve(method, warm_start=False)
        return x.value

    for penalty, constraints, pattern in [
        (8 * co.l1(x), [], lambda v: v == 0),
        (12 * co.group_l1(x, np.arange(15) // 3), [], lambda v: v == 0),
        (0, [x >= -0.1, x <= 0.05], lambda v: (v == -0.1) | (v == 0.05)),
        (5 * co.tv(x), [], lambda v: np.diff(v) == 0),
    ]:
        expected = pattern(solved(penalty, constraints, "proximal_gradient"))
        assert 0 < expected.sum() < expected.size
        np.testing.assert_array_equal(pattern(solved(penalty, constraints, method)), expected)
