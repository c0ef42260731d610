"""Each example runs without a warning, and finds what its story says."""

import runpy
from pathlib import Path

import numpy as np
import pytest

cp = pytest.importorskip("cvxpy")
pytestmark = pytest.mark.filterwarnings("error::compose.ComposeWarning")

FOLDER = Path(__file__).parents[1] / "examples"
CHECKS = {}


def check(function):
    CHECKS[function.__name__] = function
    return function


def clarabel(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve("CLARABEL")


@check
def quickstart(problem, A, D, accuracy, **_):
    z = cp.Variable(65)
    assert problem.value == pytest.approx(clarabel(cp.sum(cp.logistic(A @ z)) + cp.norm1(D @ z)), rel=1e-6)
    assert problem.plan().method == problem.result.method == "ppg"
    assert accuracy > 0.95


@check
def lasso_path(X, y, weights, path, **_):
    from sklearn.linear_model import lasso_path

    expected = lasso_path(X, y - y.mean(), alphas=weights / len(y), tol=1e-14, max_iter=100_000)[1].T
    np.testing.assert_allclose(path, expected, atol=1e-2)
    np.testing.assert_array_equal(path == 0, expected == 0)


@check
def control_loop(A, B, horizon, limit, states, inputs, **_):
    x, u = cp.Variable((4, horizon + 1)), cp.Variable((2, horizon))
    for step in (0, 25):
        limits = [x[:, 0] == states[step], x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= limit]
        clarabel(cp.sum_squares(x) + 0.1 * cp.sum_squares(u), limits)
        np.testing.assert_allclose(inputs[step], u.value[:, 0], atol=1e-3)
    assert np.abs(inputs).max() <= limit * (1 + 1e-9) and np.linalg.norm(states[-1]) < 0.2


@check
def unmixing(spectra, pixels, results, shares, error, **_):
    assert (results.status == "optimal").all()
    s = cp.Variable(4, nonneg=True)
    for index in (0, 4321):
        clarabel(cp.sum_squares(spectra @ s - pixels[index]), [cp.sum(s) == 1])
        np.testing.assert_allclose(shares.reshape(-1, 4)[index], s.value, atol=1e-4)
    assert error < 0.03 and shares.min() == 0


@check
def group_lasso(kept, **_):
    assert list(kept) == [2, 11, 20]


@check
def multinomial(X, train, truth, W, intercepts, accuracy, **_):
    from scipy.special import softmax

    pull = X[train].T @ (truth - softmax(X[train] @ W.value + intercepts.value, axis=1))
    used = W.value.any(axis=1)
    directions = W.value[used] / np.linalg.norm(W.value[used], axis=1, keepdims=True)
    np.testing.assert_allclose(pull[used], 20 * directions, atol=0.05)
    assert (np.linalg.norm(pull[~used], axis=1) <= 20).all()
    assert accuracy > 0.95


@check
def quantile_regression(t, y, levels, lines, **_):
    for level, (slope, intercept) in zip(levels, lines, strict=True):
        assert np.mean(y < slope * t + intercept) == pytest.approx(level, abs=2 / len(y))


@check
def portfolio(exposures, own_risk, returns, least, price, rise, **_):
    w = cp.Variable(200, nonneg=True)
    constraints = [returns @ w >= 0.08, cp.sum(w) == 1, w <= 0.05]
    variance = cp.sum_squares(exposures.T @ w) + cp.sum_squares(cp.multiply(own_risk, w))
    assert 1e3 * least == pytest.approx(clarabel(1e3 * variance, constraints), rel=1e-6)
    assert 1e3 * price == pytest.approx(constraints[0].dual_value, rel=1e-4)
    assert rise == pytest.approx(1e-5 * price, rel=1e-2)


@check
def matrix_completion(error, **_):
    assert error < 1e-4


@check
def poisson_deblurring(before, after, image, **_):
    assert after < 0.8 * before
    assert image.value.min() >= 0


@check
def mri(errors, **_):
    assert errors["compressed sensing"] < errors["zero filling"] / 2


@check
def tomography(errors, image, **_):
    assert errors["total variation"] < errors["filtered back-projection"] / 3
    assert image.value.min() >= 0


@check
def compressed_sensing(x, truth, **_):
    np.testing.assert_allclose(x.value, truth, atol=1e-5)


@check
def sympy_loss(problem, A, b, robust, plain, **_):
    lengths = cp.norm(cp.vstack([np.ones(len(b)), A @ cp.Variable(10) - b]), axis=0)
    assert problem.value == pytest.approx(clarabel(cp.sum(lengths - 1)), rel=1e-7)
    assert robust < plain / 10


@check
def tune_penalties(best, steps, grid, **_):
    assert best <= grid.min() + 1e-3
    assert len(steps) <= grid.size / 3


@check
def learn_edge_weights(scores, **_):
    assert scores["learnt"] - 3 > scores["best single weight"] > scores["noisy"] + 5


@pytest.mark.parametrize("script", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_example(script, monkeypatch):
    (matplotlib := pytest.importorskip("matplotlib")).use("Agg")
    if "import torch" in script.read_text(encoding="utf-8"):
        pytest.importorskip("torch")
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: matplotlib.pyplot.close("all"))
    found = runpy.run_path(str(script), run_name="__main__")
    # A layer leaves its problem unsolved, and raises on any other status.
    assert "layer" in found or "results" in found or found["problem"].status == "optimal"
    CHECKS[script.stem](**found)
