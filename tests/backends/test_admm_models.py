"""The accelerated ADMM, and Douglas-Rachford splitting which shares it, on many kinds of model."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso

import compose as co
from tests.backends.splitting_models import MODELS, A, C, D, assert_solves, b, build, c, inside


@pytest.mark.parametrize("name", MODELS)
def test_admm_agrees_with_cvxpy(name):
    assert_solves(name, "admm")


@pytest.mark.parametrize("name", ["soft_threshold", "least_deviations", "quadratic_programme", "robust_pca"])
def test_douglas_rachford_agrees_with_cvxpy(name):
    assert_solves(name, "douglas_rachford")


@pytest.mark.parametrize(("weight", "unit"), [(1e8, 1e-8), (1e-8, 1.0), (1.0, 1e8)])
@pytest.mark.parametrize("name", ["lasso", "linear_programme", "second_order_cone", "maximum_entropy", "nested"])
def test_scales_do_not_matter(name, weight, unit):
    assert_solves(name, "admm", weight, unit, max_iter=1000)


@pytest.mark.parametrize("steps", [{"rho": 2.0}, {"theta": 1.5}, {"gradient_steps": 1}, {"gradient_steps": 4}])
@pytest.mark.parametrize("name", ["soft_threshold", "analysis_logistic", "bounded_least_squares"])
def test_the_plain_forms_converge(name, steps):
    assert_solves(name, "admm", steps=steps)


@pytest.mark.parametrize("method", ["admm", "condat_vu", "ppg"])
@pytest.mark.parametrize("name", ["analysis_logistic", "quadratic_programme"])
def test_a_stopped_run_resumes(name, method):
    cold = build(name, co)
    cold.solve(method=method)
    solution, problem = cold.variables()[0].value, build(name, co)
    (x,) = problem.variables()
    from_origin = np.linalg.norm(next(problem.iterate(method, textbook=False))[x] - solution)
    with pytest.warns(co.ComposeWarning, match="user_limit"):
        problem.solve(method, 1e-12, callback=lambda state: np.linalg.norm(state[x] - solution) < 0.005 * from_origin)
    resumed = next(problem.iterate(method, textbook=False))[x]
    assert np.linalg.norm(resumed - solution) < 0.01 * from_origin
    assert problem.solve(method=method) == pytest.approx(cold.value, rel=1e-5)
    problem.solve(method=method)
    assert problem.result.iterations == 0


def infeasible_problems():
    x, X = co.Variable(8), co.Variable((3, 3), symmetric=True)
    yield co.Problem(c @ x, [A @ x <= b, np.abs(b) @ (A @ x) >= np.abs(b) @ b + 1])
    yield co.Problem(co.sum_squares(x), [A @ x == b])
    yield co.Problem(co.l1(x), [co.norm2(x) <= 1, co.sum(x) >= 4])
    yield co.Problem(co.sum_squares(A @ x - b), [x >= 0, np.abs(C) @ x == -1])
    yield co.Problem(co.trace(X), [X >> 0, co.diag(X) == 1, X[0, 1] == 2])
    yield co.Problem(-co.sum(co.log(x)), [np.abs(C) @ x <= -1])


def unbounded_problems():
    x, X = co.Variable(8), co.Variable((3, 3), symmetric=True)
    yield co.Problem(c @ x, [C @ x <= C @ inside])
    yield co.Problem(co.sum_squares(C @ x - 1) + c @ x)
    yield co.Problem(0.1 * co.l1(x) + c @ x, [C @ x == 1])
    yield co.Problem(co.norm2(D @ x - 1) - 10 * co.sum(x), [x >= 0])
    yield co.Problem(co.trace(X) - 4 * X[0, 1], [X >> 0, X[2, 2] == 1])


@pytest.mark.parametrize("index", range(6))
def test_the_duals_drift_along_a_proof_of_infeasibility(index):
    problem = list(infeasible_problems())[index]
    with pytest.warns(co.ComposeWarning, match="infeasible"):
        problem.solve(method="admm", max_iter=5000)
    assert problem.status == "infeasible"


@pytest.mark.parametrize("method", ["admm", "condat_vu"])
@pytest.mark.parametrize("index", range(5))
def test_the_iterates_drift_along_an_unbounded_ray(index, method):
    problem = list(unbounded_problems())[index]
    with pytest.warns(co.ComposeWarning, match="unbounded"):
        problem.solve(method=method, max_iter=5000)
    assert problem.status == "unbounded"


def test_a_large_foreign_operator_is_solved_by_conjugate_gradients():
    rng = np.random.default_rng(0)
    matrix = sp.random_array((4000, 3000), density=1e-3, random_state=rng) + sp.eye_array(4000, 3000)
    target, x = rng.standard_normal(4000), co.Variable(3000)
    opaque = co.Problem(co.sum_squares(aslinearoperator(matrix) @ x - target) + co.l1(x))
    assert "linear solve: conjugate gradients" in opaque.plan("admm").rewrites
    u = Lasso(0.5 / 4000, fit_intercept=False, tol=1e-10).fit(sp.csc_matrix(matrix), target).coef_
    optimum = np.sum((matrix @ u - target) ** 2) + np.abs(u).sum()
    assert opaque.solve(method="admm") == pytest.approx(optimum, rel=1e-5)
    assert opaque.status == "optimal"
