"""Coordinate descent through the public interface, against CVXPY and the optimality conditions."""

import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from compose.backends.coordinate import design, subproblem

METHOD = "coordinate_descent"
ROWS, COLUMNS = 60, 90
GROUPS = [list(range(start, start + 5)) for start in range(0, COLUMNS, 5)]


def regression(rows=ROWS, columns=COLUMNS, seed=0):
    random = np.random.default_rng(seed)
    A = random.standard_normal((rows, columns)) * (random.random((rows, columns)) < 0.3)
    return A, A[:, :6] @ random.standard_normal(6) + 0.3 * random.standard_normal(rows) + 1


def groups(lib, x):
    return co.group_l1(x, GROUPS) if lib is co else sum(cp.norm2(x[group]) for group in GROUPS)


def row_norms(lib, x):
    return lib.sum(lib.norm(lib.reshape(x, (3, 30), order="C"), 2, axis=0))


LOSSES = {
    "squares": lambda lib, u, b: lib.sum_squares(u - b),
    "weighted": lambda lib, u, b: lib.sum(lib.multiply(np.arange(b.size) % 4, lib.square(u - b))),
    "logistic": lambda lib, u, b: lib.sum(lib.logistic(lib.multiply(-np.sign(b - 1), u))),
    "huber": lambda lib, u, b: lib.sum(lib.huber(u - b, 0.2)),
    "squared hinge": lambda lib, u, b: lib.sum_squares(lib.pos(1 - lib.multiply(np.sign(b - 1), u))),
    "poisson": lambda lib, u, b: lib.sum(lib.exp(u)) - np.round(np.abs(b)) @ u,
    "two losses": lambda lib, u, b: lib.sum_squares(u[:40] - b[:40]) + lib.sum(lib.logistic(u[40:])),
}
WEIGHTS = np.linspace(0.2, 2, COLUMNS)
PENALTIES = {
    "l1": lambda lib, x: (lib.norm1(x), []),
    "elastic net": lambda lib, x: (lib.norm1(x) + 0.3 * lib.sum_squares(x), []),
    "scaled and shifted": lambda lib, x: (lib.norm1(lib.multiply(-WEIGHTS, x) + 0.05), []),
    "pinball": lambda lib, x: (lib.sum(lib.pos(x)) + 0.4 * lib.sum(lib.neg(x)), []),
    "box": lambda lib, x: (0.1 * lib.sum(x), [x >= -0.05, x <= 0.1 * WEIGHTS]),
    "l1 in a box": lambda lib, x: (lib.norm1(x), [x[::2] >= 0.01, x <= 0.3]),
    "shifted l1 in a box": lambda lib, x: (lib.norm1(x - 0.1), [x >= 0, x <= 0.3]),
    "groups": lambda lib, x: (2 * groups(lib, x), []),
    "sparse groups": lambda lib, x: (groups(lib, x) + 0.5 * lib.norm1(x), [x >= 0]),
    "row norms": lambda lib, x: (row_norms(lib, x), []),
}


def model(lib, loss, penalty, A, b):
    x, intercept = lib.Variable(COLUMNS), lib.Variable()
    cost, constraints = PENALTIES[penalty](lib, x)
    return lib.Problem(lib.Minimize(LOSSES[loss](lib, A @ x + intercept, b) + cost), constraints)


@pytest.fixture(params=["newton", "gram sweeps", "column sweeps"])
def engine(request, monkeypatch):
    """Sends a small problem down each of the paths that size would choose."""
    if request.param == "gram sweeps":
        monkeypatch.setattr(subproblem, "MOST_WITHOUT_SWEEPS", 0)
    if request.param == "column sweeps":
        monkeypatch.setattr(subproblem, "MOST_GRAM", 0)


def assert_matches_cvxpy(loss, penalty, convert=np.asarray):
    A, b = regression()
    ours, theirs = model(co, loss, penalty, convert(A), b), model(cp, loss, penalty, A, b)
    assert ours.solve(METHOD) == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-6)
    assert ours.status == "optimal"
    assert ours.result.iterations < 40
    return ours, theirs


@pytest.mark.parametrize("loss", LOSSES)
def test_losses(loss, engine):
    assert_matches_cvxpy(loss, "l1")


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", ["squares", "logistic"])
def test_penalties(loss, penalty, engine):
    assert_matches_cvxpy(loss, penalty, sp.csr_array if loss == "logistic" else np.asarray)


@pytest.mark.parametrize("penalty", ["box", "l1 in a box", "shifted l1 in a box"])
def test_multipliers_of_bounds(penalty):
    ours, theirs = assert_matches_cvxpy("squares", penalty)
    for own, other in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(own.dual_value, other.dual_value, atol=2e-3)


def assert_lasso_conditions(X, slopes, x, lam):
    gradient = X.T @ slopes
    assert np.abs(gradient).max() <= lam * (1 + 1e-3)
    np.testing.assert_allclose(gradient[x != 0], -lam * np.sign(x[x != 0]), rtol=1e-3)


def test_large_sparse_logistic_with_intercept():
    random = np.random.default_rng(1)
    X = sp.random_array((1500, 4000), density=0.01, random_state=random, format="csr")
    y = np.sign(X @ random.standard_normal(4000) + 0.5)
    x, c = co.Variable(4000), co.Variable()
    problem = co.Problem(co.logistic(co.multiply(-y, X @ x + c)) + 0.3 * co.l1(x))
    problem.solve(tol=1e-8)
    assert (problem.status, problem.result.method) == ("optimal", METHOD)
    assert np.count_nonzero(x.value) > subproblem.MOST_WITHOUT_SWEEPS
    assert_lasso_conditions(X, -y / (1 + np.exp(y * (X @ x.value + c.value))), x.value, 0.3)


def test_hessians_that_are_not_diagonal():
    A, b = regression(40, 12)
    labels, P = np.eye(3)[np.arange(40) % 3], A.T @ A

    def multinomial(lib):
        W = lib.Variable((12, 3))
        loss = lib.sum(lib.log_sum_exp(A @ W, axis=1)) - lib.sum(lib.multiply(labels, A @ W))
        return lib.Problem(lib.Minimize(loss + 0.5 * lib.sum(lib.abs(W))))

    def box_qp(lib):
        x = lib.Variable(12)
        return lib.Problem(lib.Minimize(lib.quad_form(x, P) - (A.T @ b) @ x), [x >= 0, x <= 0.2])

    for build in (multinomial, box_qp):
        assert build(co).solve(METHOD) == pytest.approx(build(cp).solve(solver="CLARABEL"), rel=1e-6)


@pytest.mark.parametrize("data_scale, cost_scale", [(1e8, 1), (1e-8, 1), (1, 1e8), (1, 1e-8)])
def test_scale_changes_nothing(data_scale, cost_scale, engine):
    A, b = regression()

    def solved(data, cost):
        x = co.Variable(COLUMNS)
        problem = co.Problem(cost * (co.sum(co.huber(data * A @ x - b, 0.5)) + data * co.l1(x)))
        problem.solve(METHOD, tol=1e-9)
        assert problem.status == "optimal"
        return data * x.value

    plain, scaled = solved(1, 1), solved(data_scale, cost_scale)
    np.testing.assert_array_equal(plain == 0, scaled == 0)
    np.testing.assert_allclose(scaled, plain, atol=1e-6)


def test_zeros_and_bounds_are_exact():
    b = np.array([3.0, 0.2, -0.4, -5.0, 0.9])
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0]
    x = co.Variable(5, bounds=(-0.7, 1.1))
    co.Problem(0.5 * co.sum_squares(rotation @ x - rotation @ b) + 0.5 * co.l1(x)).solve(METHOD)
    assert list(x.value[:4]) == [1.1, 0, 0, -0.7]
    assert x.value[4] == pytest.approx(0.4)


def test_repeated_and_empty_columns(engine):
    A, b = regression()
    A[:, 10:20], A[:, 20:25] = A[:, :10], 0
    ours, theirs = (model(lib, "squares", "l1", A, b) for lib in (co, cp))
    assert ours.solve(METHOD) == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-6)
    assert ours.status == "optimal"


def test_unbounded_problem_is_reported():
    A, b = regression(10, 30)
    x = co.Variable(30)
    problem = co.Problem(co.sum_squares(A @ x - b) + 0.1 * co.l1(x) - co.sum(x))
    with pytest.warns(UserWarning, match="unbounded"):
        problem.solve(METHOD)


def test_path_takes_few_iterations():
    A, b = regression(80, 400)
    x, lam = co.Variable(400), co.Parameter(nonneg=True)
    values = np.abs(A.T @ b).max() * np.geomspace(0.9, 0.02, 15)
    results = co.Problem(0.5 * co.sum_squares(A @ x - b) + lam * co.l1(x)).path(lam, values, method=METHOD)
    assert sum(result.iterations for result in results) <= 2 * len(values)
    assert_lasso_conditions(A, A @ x.value - b, x.value, values[-1])


@pytest.mark.parametrize(
    "cost, reason",
    [
        (lambda x, fit: co.l1(x), "no smooth term"),
        (lambda x, fit: fit + co.l1(np.ones((2, 6)) @ x), "composed"),
        (lambda x, fit: fit + co.norm_inf(x), "kink"),
        (lambda x, fit: fit + co.l1(x) + co.l1(x - 1), "different kinks"),
        (lambda x, fit: fit + co.norm2(x[:4]) + co.norm2(x[2:]), "overlap"),
    ],
)
def test_refusals_explain_themselves(cost, reason):
    A, b = regression(8, 6)
    x = co.Variable(6)
    with pytest.raises(co.PlanningError, match=reason):
        co.Problem(cost(x, co.sum_squares(A @ x - b))).solve(METHOD)


def test_small_lasso_does_not_load_numba():
    program = """
import sys, numpy as np, compose as co
A, x = np.random.default_rng(0).standard_normal((50, 21)), co.Variable(20)
problem = co.Problem(co.sum_squares(A[:, 1:] @ x - A[:, 0]) + co.l1(x))
problem.solve("coordinate_descent")
print(problem.status, "numba" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert run.stdout.split() == ["optimal", "False"]


@pytest.mark.parametrize("share", [1e-2, 1e-5])
@pytest.mark.parametrize("name", ["gasoline", "leukemia", "a9a"])
def test_raw_data_with_weak_penalties(data_dir, name, share):
    file = data_dir / f"{name}.npz"
    X = (sp.csr_array(sp.load_npz(file)) if name == "a9a" else np.load(file)["X"]).astype(float)
    y = np.load(file)["y"].astype(float)
    lam = share * np.abs(X.T @ (y - y.mean())).max()
    x, c = co.Variable(X.shape[1]), co.Variable()
    loss = 0.5 * co.sum_squares(X @ x + c - y) if name == "gasoline" else co.logistic(co.multiply(-y, X @ x + c))
    problem = co.Problem(loss + lam * co.l1(x))
    problem.solve(METHOD, tol=1e-7)
    assert problem.status == "optimal"
    assert problem.result.iterations < 40
    fit = X @ x.value + c.value
    assert_lasso_conditions(X, fit - y if name == "gasoline" else -y / (1 + np.exp(y * fit)), x.value, lam)


@pytest.mark.parametrize("penalty", ["l1", "sparse groups"])
@pytest.mark.parametrize(("unit", "level"), [(1.0, 0.0), (1.0, 5.0), (1.0, 1e5), (1e-45, 0.0), (1e45, 0.0)])
def test_sweeps_in_single_precision_reach_full_accuracy(penalty, unit, level, monkeypatch):
    monkeypatch.setattr(subproblem, "MOST_GRAM", 0)
    monkeypatch.setattr(design, "SINGLE_FROM", 0)
    A, b = regression()
    x, intercept = co.Variable(COLUMNS), co.Variable()
    cost, constraints = PENALTIES[penalty](co, x)
    problem = co.Problem(co.sum_squares((unit * (A + level)) @ x + intercept - b) + unit * cost, constraints)
    optimum = model(cp, "squares", penalty, A, b).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    assert problem.solve(METHOD, tol=1e-6 if level > 5 else 1e-10) == pytest.approx(
        optimum, rel=1e-5 if level > 5 else 1e-9
    )
    assert problem.status == "optimal"


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("loss", ["squares", "logistic"])
def test_wide_and_narrow_groups_together(loss, convert, engine):
    A, b = regression()
    A[:, 1:] += 0.8 * A[:, :-1]
    spans = [slice(0, 40), slice(40, 43), slice(43, 44), slice(44, 60), slice(60, 90)]

    def build(lib, data):
        x, intercept = lib.Variable(COLUMNS), lib.Variable()
        return lib.Problem(
            lib.Minimize(LOSSES[loss](lib, data @ x + intercept, b) + sum(lib.norm2(x[s]) for s in spans))
        )

    ours = build(co, convert(A))
    assert ours.solve(METHOD) == pytest.approx(build(cp, A).solve(solver="CLARABEL"), rel=1e-6)
    assert ours.status == "optimal"


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("loss", ["squares", "logistic"])
def test_loop_over_large_data_with_jumps_and_a_new_response(loss, convert):
    """The columns, the Gram matrix and the forecast that one solve leaves must not mislead the next."""
    random = np.random.default_rng(0)
    A = random.standard_normal((400, 5000)) * (random.random((400, 5000)) < 0.3)
    x, c, lam, b = co.Variable(5000), co.Variable(), co.Parameter(nonneg=True), co.Parameter(400)
    u = convert(A) @ x + c
    problem = co.Problem(
        (0.5 * co.sum_squares(u - b) if loss == "squares" else co.logistic(u) - b @ u) + lam * co.l1(x)
    )
    for first in (0, 100):
        b.value = 1.0 * (A[:, first : first + 20].sum(axis=1) > 0.5)
        for share in (0.8, 0.6, 0.45, 0.35, 0.1, 0.7, 0.69):
            lam.value = share * np.abs(A.T @ (b.value - b.value.mean())).max()
            problem.solve(METHOD, tol=1e-8)
            assert problem.status == "optimal"
            fit = A @ x.value + c.value
            assert_lasso_conditions(
                A, (fit if loss == "squares" else 1 / (1 + np.exp(-fit))) - b.value, x.value, lam.value
            )
