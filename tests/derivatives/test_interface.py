"""`backward` and `derivative`: their defaults, their errors, and what they say where there is no derivative."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from tests.derivatives.models import normal, parameter

pytestmark = pytest.mark.filterwarnings("error::compose.ComposeWarning")


def solved(cost, constraints=(), **options):
    problem = co.Problem(cost, constraints)
    problem.solve(requires_grad=True, **options)
    return problem


def test_unset_gradients_are_ones_and_unset_deltas_zeros():
    x, p, q = co.Variable(3), parameter(np.arange(3.0)), parameter(2.0)
    problem = solved(co.sum_squares(x - 2 * p - q))
    problem.backward()
    np.testing.assert_allclose(p.gradient, [2, 2, 2])
    assert q.gradient == pytest.approx(3) and np.shape(q.gradient) == ()
    q.delta = 0.5
    problem.derivative()
    np.testing.assert_allclose(x.delta, [0.5, 0.5, 0.5])


def test_it_is_the_derivative_at_the_solve_whatever_changed_since():
    x, scale = co.Variable(), parameter(2.0)
    problem = solved(co.square(scale * x - 1))
    scale.value, x.value = 10.0, 7.0
    copy = pickle.loads(pickle.dumps(problem))
    for each in (problem, copy, pickle.loads(pickle.dumps(problem))):
        each.backward()
        assert each.parameters()[0].gradient == pytest.approx(-0.25)
    assert (scale.value, x.value) == (10.0, 7.0)
    pickle.dumps(problem)


def test_a_sparse_value_has_a_gradient_in_every_entry():
    x, A = co.Variable(2), co.Parameter((2, 2), value=sp.csr_array(np.diag([1.0, 2.0])))
    solved(co.sum_squares(A @ x - 1)).backward()
    np.testing.assert_allclose(A.gradient, -np.outer([1, 0.5], [1, 0.5]))


def test_infinite_bounds_in_a_parameter():
    x, top = co.Variable(3), parameter(np.array([np.inf, 0.5, 2.0]))
    solved(co.sum_squares(x - 1), [x <= top]).backward()
    np.testing.assert_allclose(top.gradient, [0, 1, 0], atol=1e-12)


def test_a_weight_of_zero_has_its_one_sided_derivative():
    x, weight = co.Variable(2), parameter(0.0, nonneg=True)
    solved(0.5 * co.sum_squares(x - [1, 2]) + weight * co.norm1(x)).backward()
    assert weight.gradient == pytest.approx(-2)


def test_a_solution_held_at_zero_does_not_move():
    rng = np.random.default_rng(0)
    x, b = co.Variable(4), parameter(normal(rng, 9))
    solved(co.norm1(normal(rng, 9, 4) @ x - b) + 100 * co.norm1(x)).backward()
    np.testing.assert_array_equal(b.gradient, 0)


def test_derivatives_need_requires_grad():
    x = co.Variable()
    problem = solved(co.square(x - parameter(1.0)))
    problem.solve()
    for each in (problem, co.Problem(x)):
        for call in (each.backward, each.derivative):
            with pytest.raises(co.DerivativeError, match="requires_grad=True"):
                call()


@pytest.mark.parametrize("status", ["infeasible", "unbounded", "user_limit"])
def test_only_an_optimal_solve_has_a_derivative(status):
    rng = np.random.default_rng(0)
    x, p = co.Variable(20), parameter(1.0)
    cost = co.norm1(normal(rng, 30, 20) @ x - p) if status != "unbounded" else p * co.sum(x)
    options = {"max_iter": 1, "method": "admm"} if status == "user_limit" else {}
    with pytest.warns(co.ComposeWarning):
        problem = solved(cost, [x >= p, x <= 0] if status == "infeasible" else [], **options)
    for call in (problem.backward, problem.derivative):
        with pytest.raises(co.DerivativeError, match=status):
            call()
    assert p.gradient is None


@pytest.mark.parametrize(
    ("value", "error"), [(np.ones(2), co.ShapeError), ([1, np.nan, 0], co.DataError), (1j * np.ones(3), co.DataError)]
)
def test_bad_gradients_and_deltas_are_named(value, error):
    x, p = co.Variable(3, name="x"), co.Parameter(3, name="p", value=np.ones(3))
    problem = solved(co.sum_squares(x - p))
    x.gradient = p.delta = value
    with pytest.raises(error, match="x"):
        problem.backward()
    with pytest.raises(error, match="delta"):
        problem.derivative()


def test_a_solution_that_is_not_unique_gets_the_least_norm():
    a, b, p = co.Variable(), co.Variable(), parameter(1.0)
    problem = solved(co.square(a + 2 * b - p))
    p.delta, a.gradient, b.gradient = 1.0, 1.0, 0.0
    for call in (problem.derivative, problem.backward):
        with pytest.warns(co.ComposeWarning, match="not unique") as caught:
            call()
        assert caught[0].filename == __file__
    assert (a.delta, b.delta, p.gradient) == pytest.approx((0.2, 0.4, 0.2), abs=1e-6)


def test_least_squares_of_low_rank_follows_the_pseudoinverse():
    rng = np.random.default_rng(0)
    A = normal(rng, 9, 3) @ normal(rng, 3, 6) * np.logspace(-1, 1, 6)
    x, b = co.Variable(6), parameter(normal(rng, 9))
    x.gradient = normal(rng, 6)
    with pytest.warns(co.ComposeWarning, match="not unique"):
        solved(co.sum_squares(A @ x - b)).backward()
    np.testing.assert_allclose(b.gradient, np.linalg.pinv(A).T @ x.gradient, atol=1e-5)


def test_an_edge_of_optimal_vertices_warns():
    x, total = co.Variable(2, nonneg=True), parameter(1.0)
    with pytest.warns(co.ComposeWarning, match="not unique"):
        solved(co.sum(x), [co.sum(x) >= total]).backward()
    assert total.gradient == pytest.approx(1, abs=1e-6)


def test_the_free_variables_of_a_cone_form_are_not_the_users():
    cp = pytest.importorskip("cvxpy")
    x, p = cp.Variable(3), cp.Parameter(3, value=np.arange(3.0))
    problem = co.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.dotsort(x, [1, 2]) <= 50]))
    problem.solve(requires_grad=True)
    problem.backward()
    np.testing.assert_allclose(p.gradient, 1)


KINKS = {
    "bound": lambda x, p: (co.sum_squares(x - p + 1), [x >= 0]),
    "threshold": lambda x, p: (0.5 * co.sum_squares(x - p) + co.norm1(x), []),
    "group": lambda x, p: (0.5 * co.sum_squares(x - p) + 2 * co.norm(x), []),
    "eigenvalue": lambda x, p: (co.sum_squares(x - p + 1), [co.diag(x) >> 0]),
}


@pytest.mark.parametrize("name", KINKS)
def test_at_a_kink_it_warns_and_stays_there(name):
    x, p = co.Variable(4), parameter(1.0)
    with pytest.warns(co.ComposeWarning, match="not differentiable"):
        solved(*KINKS[name](x, p)).backward()
    assert p.gradient == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", KINKS)
@pytest.mark.parametrize(("offset", "slope"), [(1e-6, 4), (-1e-6, 0)])
def test_beside_a_kink_polishing_finds_the_side(name, offset, slope):
    x, p = co.Variable(4), parameter(1.0 + offset)
    solved(*KINKS[name](x, p), tol=1e-4).backward()
    assert p.gradient == pytest.approx(slope, abs=1e-6)


def test_bounds_that_meet_share_the_gradient():
    x, p, q = co.Variable(), parameter(1.0), parameter(1.0)
    with pytest.warns(co.ComposeWarning, match="not differentiable"):
        solved(co.square(x), [x >= p, x >= q]).backward()
    assert (p.gradient, q.gradient) == pytest.approx((0.5, 0.5))


def test_dependent_constraints_that_move_together_are_no_kink():
    x, p = co.Variable(3), parameter(1.0)
    solved(co.sum_squares(x), [co.sum(x) == p, 2 * co.sum(x) == 2 * p, x[0] + x[1] + x[2] >= p]).backward()
    assert p.gradient == pytest.approx(1)


def test_the_weight_of_an_isotropic_denoiser():
    """Newton's method fails from the first solve, whose active set would put the derivative a few per cent out."""
    cp = pytest.importorskip("cvxpy")
    noisy = np.tri(24) + 0.1 * normal(np.random.default_rng(0), 24, 24)

    def denoised(weight):
        X = cp.Variable(noisy.shape)
        cp.Problem(cp.Minimize(cp.sum_squares(X - noisy) + weight * cp.tv(X))).solve(
            "CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11
        )
        return X.value

    X, weight = co.Variable(noisy.shape), parameter(0.2, nonneg=True)
    problem = solved(co.sum_squares(X - noisy) + weight * co.tv(X), method="admm")
    weight.delta = 1.0
    problem.derivative()
    expected = (denoised(0.2001) - denoised(0.1999)) / 2e-4
    assert np.linalg.norm(X.delta - expected) < 2e-3 * np.linalg.norm(expected)


def test_a_rough_solve_of_an_image_is_polished():
    rng = np.random.default_rng(0)
    X, noisy = co.Variable((32, 32)), parameter(np.tri(32) + 0.1 * normal(rng, 32, 32))
    edges = co.norm1(X[1:] - X[:-1]) + co.norm1(X[:, 1:] - X[:, :-1])
    X.gradient, found = normal(rng, 32, 32), []
    for tol in (1e-2, 1e-10):
        solved(0.5 * co.sum_squares(X - noisy) + 0.06 * edges, tol=tol, warm_start=False).backward()
        found.append(noisy.gradient)
    np.testing.assert_allclose(*found, atol=1e-8)
    # Each plateau gets the mean of its gradient.
    plateau = np.abs(X.value - X.value[20, 3]) < 1e-7
    np.testing.assert_allclose(found[1][plateau], X.gradient[plateau].mean(), atol=1e-8)
