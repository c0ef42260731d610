"""Condat-Vũ, MFBS and the subgradient method against plain transcriptions, iterate for iterate."""

from itertools import count

import numpy as np
import pytest
from scipy.special import expit

import compose as co
from compose.errors import ComposeWarning
from tests.backends.splitting_models import A, D, b, build
from tests.backends.test_admm_textbook import assert_follows

M, offset = np.vstack([D, np.eye(8)]), np.r_[np.full(6, -0.2), np.zeros(8)]
radii = np.r_[np.full(6, 0.7), np.full(8, 0.1)]
L, NORM = np.linalg.norm(A, 2) ** 2 / 4, np.linalg.norm(M, 2)


def stacked_problem():
    z = co.Variable(8)
    return co.Problem(co.logistic(A @ z) + 0.7 * co.l1(D @ z - 0.2) + 0.1 * co.l1(z))


def gradient(z):
    return A.T @ expit(A @ z)


def condat_vu(beta, tau, gamma):
    z, y = np.zeros(8), np.zeros(14)
    while True:
        new_z = z - beta * (gradient(z) + M.T @ y)
        new_y = np.clip(y + (M @ (2 * new_z - z) + offset) / tau, -radii, radii)
        z, y = z + gamma * (new_z - z), y + gamma * (new_y - y)
        yield {"z": z, "y": y}


@pytest.mark.parametrize("steps", [{}, {"beta": 0.02}, {"tau": 2.0}, {"beta": 0.02, "tau": 3.0, "gamma": 1.6}])
def test_condat_vu(steps):
    problem = stacked_problem()
    used = problem.plan("condat_vu", textbook=True, steps=steps).steps
    assert all(used[name] == value for name, value in steps.items())
    assert 1 / used["beta"] - NORM**2 / used["tau"] >= L / 2
    assert_follows(problem, "condat_vu", steps, condat_vu(**used))


def mfbs(sigma):
    t = 2 * sigma / (L + np.sqrt(L**2 + 4 * NORM**2))
    z, y = np.zeros(8), np.zeros(14)
    while True:
        u = z - t * (gradient(z) + M.T @ y)
        v = np.clip(y + t * (M @ z + offset), -radii, radii)
        z, y = u - t * (gradient(u) - gradient(z) + M.T @ (v - y)), v + t * M @ (u - z)
        yield {"z": z, "y": y, "u": u, "v": v}


@pytest.mark.parametrize("steps", [{}, {"sigma": 0.5}])
def test_mfbs(steps):
    assert_follows(stacked_problem(), "mfbs", steps, mfbs(steps.get("sigma", 0.95)))


def projected_subgradient(step):
    x = np.zeros(8)
    for k in count(1):
        g = A.T @ np.sign(A @ x - b)
        x = np.clip(x - step / np.sqrt(k) * g, -0.1, 0.3)
        yield {"x": x, "g": g}


@pytest.mark.parametrize("steps", [{}, {"step": 0.05}])
def test_subgradient(steps):
    x = co.Variable(8)
    problem = co.Problem(co.l1(A @ x - b), [x >= -0.1, x <= 0.3])
    step = problem.plan("subgradient", textbook=True, steps=steps).steps["step"]
    assert_follows(problem, "subgradient", steps, projected_subgradient(step))


@pytest.mark.parametrize(
    ("method", "steps"),
    [("condat_vu", {"beta": 10.0, "tau": 0.01}), ("condat_vu", {"gamma": 4.0}), ("mfbs", {"sigma": 20.0})],
)
@pytest.mark.parametrize("name", ["lasso", "analysis_logistic", "robust_pca", "poisson"])
def test_steps_out_of_range_warn_and_run(name, method, steps):
    problem = build(name, co)
    with pytest.warns(ComposeWarning) as caught:
        problem.solve(method=method, textbook=True, steps=steps, max_iter=300)
    assert "outside the theorem's range" in str(caught[0].message)
    assert problem.result.iterations > 0
