"""Models with a log det, against CVXPY, closed forms and the optimality conditions."""

import cvxpy as cp
import numpy as np
import pytest

import compose as co
from compose.backends.coordinate import covariance
from compose.kernels import covariance as kernel

METHOD, N = "coordinate_descent", 8
OFF = 1 - np.eye(N)


def sample(n=N, count=30, seed=0):
    random = np.random.default_rng(seed)
    return np.corrcoef(random.standard_normal((n, count)) + random.standard_normal((n, 1)) * random.random(count))


S, SINGULAR = sample(), sample(count=5)
WEIGHTS = 0.02 * np.add.outer(np.arange(N), np.arange(N))
MODELS = {
    "l1": lambda lib, X: (lib.trace(S @ X) + 0.1 * lib.sum(lib.abs(X)), []),
    "singular": lambda lib, X: (lib.trace(SINGULAR @ X) + 0.05 * lib.sum(lib.abs(lib.multiply(OFF, X))), []),
    "weights": lambda lib, X: (lib.trace(S @ X) + lib.sum(lib.multiply(WEIGHTS, lib.abs(X))) + 40, []),
    "known zeros": lambda lib, X: (lib.trace(S @ X), [X[np.abs(S) < 0.15] == 0]),
    "signs": lambda lib, X: (lib.trace(S @ X) + 0.02 * lib.sum(lib.abs(X)), [lib.multiply(OFF, X) <= 0]),
    "no penalty": lambda lib, X: (lib.trace(S @ X), []),
}


def model(lib, name, attribute="symmetric"):
    X = lib.Variable((N, N), **{attribute: True} if attribute else {})
    cost, constraints = MODELS[name](lib, X)
    return lib.Problem(lib.Minimize(cost - 1.5 * lib.log_det(X)), constraints), X


@pytest.mark.parametrize("attribute", ["symmetric", "PSD", None])
@pytest.mark.parametrize("name", MODELS)
def test_against_cvxpy(name, attribute):
    (ours, X), (theirs, Y) = model(co, name, attribute), model(cp, name)
    assert ours.solve(METHOD, tol=1e-8) == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-6)
    assert ours.status == "optimal"
    np.testing.assert_allclose(X.value, Y.value, atol=1e-3 * np.abs(Y.value).max())


def assert_conditions(X, S, lam):
    pull = np.linalg.inv(X) - S
    assert np.abs(pull).max() <= lam * (1 + 1e-3)
    np.testing.assert_allclose(pull[X != 0], lam * np.sign(X[X != 0]), rtol=1e-3)


def test_the_planner_chooses_it_along_a_path_and_its_zeros_are_exact():
    S, X, lam = sample(100, 60), co.Variable((100, 100), symmetric=True), co.Parameter(nonneg=True)
    problem, values = co.Problem(co.trace(S @ X) - co.log_det(X) + lam * co.l1(X)), [0.4, 0.3, 0.1, 0.35]
    for value, result in zip(values, problem.path(lam, values, tol=1e-11), strict=True):
        assert (result.status, result.method) == ("optimal", METHOD)
        assert_conditions(result[X], S, value)
    assert "W" in problem.plan().latex()


def test_a_small_model_does_not_wait_for_the_kernel():
    assert model(co, "l1")[0].plan().method != METHOD


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_and_paused_sweeps_change_nothing(unit, monkeypatch):
    monkeypatch.setattr(covariance, "MOST_WORK", 1000)
    monkeypatch.setattr(covariance, "sweep_columns", kernel.sweep_columns.interpreted)
    X = co.Variable((N, N), symmetric=True)
    problem = co.Problem(co.trace(unit * S @ X) - co.log_det(X) + 0.1 * unit * co.l1(X))
    problem.solve(METHOD, tol=1e-12)
    assert problem.status == "optimal"
    assert_conditions(unit * X.value, S, 0.1)


@pytest.mark.parametrize(
    "cost, reason",
    [
        (lambda X: co.trace(S @ X) - co.log_det(X + S), "matrix variable itself"),
        (lambda X: co.trace(S @ X) - co.log_det(X[1:, 1:]), "not just the entries"),
        (lambda X: co.trace(S @ X) - co.log_det(X) + co.abs(X[0, 1] - 1), "at zero"),
        (lambda X: co.trace(S @ X) - co.log_det(X) + co.sum_squares(X), "square"),
        (lambda X: co.l1(co.multiply(OFF, X)) - co.log_det(X), "no positive cost"),
        (lambda X: co.trace((np.eye(N) - OFF) @ X) - co.log_det(X), "no definite"),
    ],
)
def test_refusals_explain_themselves(cost, reason):
    with pytest.raises(co.PlanningError, match=reason):
        co.Problem(cost(co.Variable((N, N), symmetric=True))).solve(METHOD)
