"""ADMM and Douglas-Rachford splitting against plain transcriptions, iterate for iterate."""

import numpy as np
import pytest

import compose as co
from compose.errors import ComposeWarning
from tests.backends.splitting_models import A, D, b, build, c

ITERATIONS = 25


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def assert_follows(problem, method, steps, expected):
    states = list(problem.iterate(method, steps=steps, max_iter=ITERATIONS))
    assert len(states) == ITERATIONS
    for state, names in zip(states, expected, strict=False):
        for name, vector in names.items():
            np.testing.assert_allclose(state[name], vector, rtol=1e-8, atol=1e-10, err_msg=name)


def admm(M, offset, weight, y_step, rho=1.0, theta=1.0):
    """min weight‖x‖₁ + g(y) subject to x = My + offset."""
    y, multiplier = np.zeros(M.shape[1]), np.zeros(len(M))
    while True:
        x = soft(M @ y + offset + multiplier / rho, weight / rho)
        y = y_step(y, x, multiplier)
        multiplier = multiplier - theta * rho * (x - M @ y - offset)
        yield {"x": x, "y": y, "lambda": multiplier}


def analysis_lasso():
    y = co.Variable(8)
    return co.Problem(0.5 * co.sum_squares(A @ y - b) + 0.7 * co.l1(D @ y - 0.2))


@pytest.mark.parametrize("steps", [{}, {"rho": 3.0}, {"rho": 0.4, "theta": 1.5}])
def test_exact_admm(steps):
    rho = steps.get("rho", 1.0)

    def y_step(_, x, multiplier):
        return np.linalg.solve(A.T @ A + rho * D.T @ D, A.T @ b + D.T @ (rho * (x + 0.2) - multiplier))

    assert_follows(analysis_lasso(), "admm", steps, admm(D, -0.2, 0.7, y_step, **steps))


def test_exact_admm_splits_the_lasso_into_a_threshold_and_a_ridge():
    def y_step(_, x, multiplier):
        return np.linalg.solve(A.T @ A + np.eye(8), A.T @ b + x - multiplier)

    assert_follows(build("lasso", co), "admm", None, admm(np.eye(8), 0.0, 2.0, y_step))


@pytest.mark.parametrize(
    "steps", [{"gradient_steps": 1}, {"step": 0.005, "rho": 2.0}, {"gradient_steps": 5, "step": 0.01}]
)
def test_linearised_and_inexact_admm(steps):
    rho = steps.get("rho", 1.0)
    step = steps.get("step", 1 / (np.linalg.norm(A, 2) ** 2 + rho * np.linalg.norm(D, 2) ** 2))

    def y_step(y, x, multiplier):
        for _ in range(steps.get("gradient_steps", 1)):
            y = y - step * (A.T @ (A @ y - b) + D.T @ (multiplier - rho * (x - D @ y + 0.2)))
        return y

    assert_follows(analysis_lasso(), "admm", steps, admm(D, -0.2, 0.7, y_step, rho))


def douglas_rachford(prox_f, prox_g, size):
    z = np.zeros(size)
    while True:
        x = prox_f(z)
        y = prox_g(2 * x - z)
        z = z + y - x
        yield {"x": x, "y": y, "z": z}


@pytest.mark.parametrize("steps", [{}, {"step": 0.3}])
def test_douglas_rachford_on_the_lasso(steps):
    t = steps.get("step", 1.0)
    expected = douglas_rachford(
        lambda v: soft(v, 2 * t), lambda v: np.linalg.solve(np.eye(8) + t * A.T @ A, v + t * A.T @ b), 8
    )
    assert_follows(build("lasso", co), "douglas_rachford", steps, expected)


def test_douglas_rachford_on_two_nonsmooth_terms():
    x, t = co.Variable(8), 0.6

    def prox_of_distance(v):
        return c + (v - c) * max(0.0, 1 - 2 * t / np.linalg.norm(v - c))

    problem = co.Problem(co.l1(x) + 2 * co.norm2(x - c))
    states = problem.iterate("douglas_rachford", steps={"step": t}, max_iter=ITERATIONS)
    for state, names in zip(states, douglas_rachford(prox_of_distance, lambda v: soft(v, t), 8), strict=False):
        # The method works on the argument x - c of the term that it splits off, and starts from x = 0.
        np.testing.assert_allclose(state.z + c, names["z"], atol=1e-10)


@pytest.mark.parametrize("steps", [{"theta": 5.0}, {"step": 3.0}, {"step": 30.0, "gradient_steps": 20}])
@pytest.mark.parametrize("name", ["lasso", "analysis_logistic", "robust_pca", "poisson"])
def test_steps_out_of_range_warn_and_run(name, steps):
    problem = build(name, co)
    with pytest.warns(ComposeWarning) as caught:
        problem.solve(method="admm", textbook=True, steps=steps, max_iter=300)
    assert "outside the theorem's range" in str(caught[0].message)
    assert problem.result.iterations > 0
