"""EGADM and GADM: the published iterations beside plain transcriptions, and what the accelerated form is for."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit

import compose as co
from compose.backends.accelerated.whitening import whitener
from compose.backends.families import preconditioned_adm
from tests.backends.ama_models import TALL, WIDE, E, F, N, c, e, lasso, two_block

METHODS = ["egadm", "gadm"]


def transcription(method, A, B, b, gradient, project, gamma, tau):
    """The iterates for f = ‖x‖₁/2."""
    x, y, lam = np.zeros(A.shape[1]), np.zeros(B.shape[1]), np.zeros(len(A))
    while True:
        v = x + A.T @ (lam - gamma * (A @ x + B @ y - b)) / tau
        x = np.sign(v) * np.maximum(np.abs(v) - 0.5 / tau, 0)
        lam_bar = lam - gamma * (A @ x + B @ y - b)
        if method == "gadm":
            y = project(y - gamma * (gradient(y) - B.T @ lam_bar))
            lam = lam - gamma * (A @ x + B @ y - b)
            yield {"x": x, "y": y, "lam": lam}
        else:
            y_bar = project(y - gamma * (gradient(y) - B.T @ lam))
            y = project(y - gamma * (gradient(y_bar) - B.T @ lam_bar))
            lam = lam - gamma * (A @ x + B @ y_bar - b)
            yield {"x": x, "y": y, "lam": lam, "y_bar": y_bar, "lam_bar": lam_bar}


def compared(problem, method, steps, expected):
    states = list(problem.iterate(method, steps=steps, max_iter=40))
    assert len(states) == 40
    for state, wanted in zip(states, expected, strict=False):
        for name, value in wanted.items():
            np.testing.assert_allclose(state[name], value, rtol=1e-8, atol=1e-10, err_msg=name)
    assert states[-1].x.any()
    return states


def largest_step(L, norm_B):
    return 1 / (2 * np.sqrt(max(2 * L**2 + norm_B**2, 2 * norm_B**2)))


@pytest.mark.filterwarnings("ignore:The step gamma")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("steps", [None, {"gamma": 0.8}])
def test_the_lasso_is_split_as_x_equals_y(method, steps):
    A, target, z = WIDE / np.linalg.norm(WIDE, 2), 5 * c[:8], co.Variable(N)
    problem = co.Problem(0.5 * co.l1(z) + 0.5 * co.sum_squares(A @ z - target))
    plan, gamma = problem.plan(method, textbook=True, steps=steps), steps["gamma"] if steps else largest_step(1, 1)
    assert (plan.lipschitz, plan.operator_norm) == pytest.approx((1, 1))
    assert plan.steps == pytest.approx({"gamma": gamma, "tau": gamma})
    expected = transcription(method, np.eye(N), -np.eye(N), 0, lambda y: A.T @ (A @ y - target), np.array, gamma, gamma)
    last = compared(problem, method, steps, expected)[-1]
    np.testing.assert_array_equal(last[z], last.x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("steps", [None, {"gamma": 0.01, "tau": 0.7}])
def test_a_general_equation_with_a_set_for_y(method, steps):
    x, y = co.Variable(7), co.Variable(N)
    problem = co.Problem(0.5 * co.l1(x) + co.logistic(TALL @ y), [F @ x + E @ y == 10 * e, y >= -0.2])
    L, norm_B = np.linalg.norm(TALL, 2) ** 2 / 4, np.linalg.norm(E, 2)
    plan, gamma = problem.plan(method, textbook=True), largest_step(L, norm_B)
    assert (plan.lipschitz, plan.operator_norm) == pytest.approx((L, norm_B))
    assert plan.steps == pytest.approx({"gamma": gamma, "tau": 1.01 * gamma * np.linalg.norm(F, 2) ** 2})
    gradient, project = (lambda v: TALL.T @ expit(TALL @ v)), (lambda v: np.maximum(v, -0.2))
    expected = transcription(method, F, E, 10 * e, gradient, project, **steps or plan.steps)
    states = compared(problem, method, steps, expected)
    if method == "egadm":
        for mean, name in {"x_mean": "x", "y_mean": "y_bar", "lam_mean": "lam_bar"}.items():
            np.testing.assert_allclose(states[-1][mean], np.mean([state[name] for state in states], axis=0))


def test_it_is_the_default_for_two_tied_blocks():
    x, y = co.Variable(7), co.Variable(N)
    assert co.Problem(co.l1(x) + co.logistic(WIDE @ y), [F @ x + E @ y == e]).plan().method == "egadm"


@pytest.mark.parametrize("method", METHODS)
def test_whitening_undoes_a_bad_mix_of_the_rows(method):
    counts, values = [], []
    for mix in (np.eye(4), np.diag([1e-4, 1, 1, 1e4]) @ (np.ones((4, 4)) + 0.01 * np.eye(4))):
        x, y = co.Variable(7), co.Variable(N)
        problem = co.Problem(co.l1(x) + co.logistic(TALL @ y), [mix @ F @ x + mix @ E @ y == 5 * mix @ e])
        values.append(problem.solve(method))
        counts.append(problem.result.iterations)
        assert problem.status == "optimal"
    assert values[1] == pytest.approx(values[0], rel=1e-6)
    assert counts[1] <= 3 * counts[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", [lasso, two_block])
def test_diagonal_metrics_stand_in_for_factorisations(method, model, monkeypatch):
    monkeypatch.setattr(preconditioned_adm, "NEGLIGIBLE_WORK", 0)
    monkeypatch.setattr(preconditioned_adm, "WORTH_ITERATIONS", 0)
    problem, (objective, constraints) = co.Problem(*model(co, 1.0)), model(cp, 1.0)
    assert "equilibrated the constraint's rows" in problem.plan(method).rewrites
    assert problem.solve(method) == pytest.approx(cp.Problem(cp.Minimize(objective), constraints).solve(), rel=1e-5)
    assert problem.status == "optimal"


def test_a_whitener_whitens():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((150, 70)) * 10 ** rng.uniform(-8, 8, 70)
    W = whitener(root.T @ root).matrix()
    np.testing.assert_allclose(W @ root.T @ root @ W.T, np.eye(70), atol=1e-7)


def test_a_wide_fused_model_is_worth_its_factorisations():
    rng, w = np.random.default_rng(0), co.Variable(1000)
    X = rng.standard_normal((100, 1000))
    loss = co.logistic(co.multiply(-np.sign(X[:, :20].sum(axis=1)), X @ w + co.Variable())) / 100
    rewrites = co.Problem(loss + 5e-4 * co.l1(w) + 5e-2 * co.l1(co.diff(w))).plan("egadm").rewrites
    assert "the smooth block steps in the metric of its curvature" in rewrites
