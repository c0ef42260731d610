"""The accelerated forms of PPG and proximal gradient, their compiled dual steps and their mixed precision."""

import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from benchmarks.reliability.twin import twin
from compose.backends.accelerated.mixed_precision import mixed_precision
from compose.backends.families.inexact_prox import ClippedDualProx, DualProx
from compose.backends.splits.parts import SmoothPart
from tests.backends.splitting_models import assert_solves, build

PROXIMAL = ["soft_threshold", "lasso", "bounded_least_squares"]
COMPOSED = [
    "analysis_logistic",
    "quadratic_programme",
    "nested",
    "exponential_loss",
    "analytic_centre",
    "soft_maximum",
    "foreign_operator",
    "nearest_correlation",
    "nonnegative_picture",
]


@pytest.mark.parametrize(("weight", "unit"), [(1.0, 1.0), (1e8, 1e-8), (1e-8, 1e8)])
@pytest.mark.parametrize(
    ("method", "name"),
    [("ppg", name) for name in PROXIMAL + COMPOSED] + [("proximal_gradient", name) for name in PROXIMAL],
)
def test_agrees_with_cvxpy_at_any_scale(method, name, weight, unit):
    assert_solves(name, method, weight, unit, max_iter=500)


@pytest.mark.parametrize(
    ("method", "name", "reason"),
    [("ppg", "least_deviations", "no term is smooth"), ("proximal_gradient", "analysis_logistic", "linear map")],
)
def test_refuses_with_a_reason(method, name, reason):
    with pytest.raises(co.PlanningError, match=reason):
        build(name, co).solve(method=method)


def method_of(problem, name):
    return problem.plan(name)._method


def graph_problem(lib=co):
    """Uneven columns, empty rows, an offset, a one-sided penalty and a sign constraint on some variables."""
    rng = np.random.default_rng(1)
    tails = rng.integers(300, size=1200)
    heads = (tails + rng.integers(0, 9, size=1200)) % 300
    nodes = sp.eye_array(300, format="csr")
    D = sp.diags_array(rng.uniform(0.1, 3, 1200)) @ (nodes[heads] - nodes[tails])
    A, x = rng.standard_normal((350, 300)) * rng.uniform(0.3, 3, 300), lib.Variable(300)
    penalty = 0.3 * lib.l1(D[:900] @ x) + lib.sum(lib.pos(D[900:] @ x - 0.1)) + 2 * lib.l1(x[:100])
    return lib.Problem(lib.Minimize(lib.logistic(A @ x) + penalty), [x[200:] >= 0])


def grouped_problem(lib=co):
    """Norms of pairs of differences, some of them empty, beside absolute values and a sign constraint."""
    rng = np.random.default_rng(1)
    nodes, tails = sp.eye_array(300, format="csr"), rng.integers(300, size=1200)
    heads = (tails + rng.integers(0, 9, size=1200)) % 300
    D = sp.diags_array(rng.uniform(0.5, 2, 1200)) @ (nodes[heads] - nodes[tails])
    A, x = rng.standard_normal((350, 300)), lib.Variable(300)
    norms = lib.norm(lib.vstack([D[:500] @ x, D[500:1000] @ x]), 2, axis=0)
    penalty = rng.uniform(0.1, 0.5, 500) @ norms + 0.2 * lib.l1(D[1000:] @ x)
    return lib.Problem(lib.Minimize(lib.logistic(A @ x) + penalty), [x[200:] >= 0])


@pytest.mark.parametrize("model", [graph_problem, grouped_problem])
def test_the_compiled_dual_steps_are_the_plain_ones(model):
    saddle = method_of(model(), "ppg").saddle
    assert ClippedDualProx.suits(saddle)
    compiled, plain = (kind(saddle, np.zeros(saddle.split.size)) for kind in (ClippedDualProx, DualProx))
    scaled = np.sqrt(compiled._unit_steps)[:, None] * saddle.split.operator.sparse().toarray()
    assert 0.7 < np.linalg.norm(scaled, 2) <= 1 + 1e-12
    plain._unit_steps = compiled._unit_steps
    v = np.random.default_rng(2).standard_normal(300)
    for inner in (compiled, plain):
        inner._most, inner._enough = 12, 0.0
    np.testing.assert_allclose(compiled.prox(v, 0.2, 0 * v), plain.prox(v, 0.2, 0 * v), atol=1e-12)
    np.testing.assert_allclose(compiled.y, plain.y, atol=1e-12)


@pytest.mark.parametrize("model", [graph_problem, grouped_problem])
def test_the_compiled_dual_steps_reach_the_optimum(model):
    problem = model()
    assert problem.solve(method="ppg") == pytest.approx(model(twin).solve("CLARABEL"), rel=1e-5)
    assert problem.status == "optimal"


def regression_data():
    rng = np.random.default_rng(3)
    X = rng.standard_normal((900, 500))
    return X, X[:, :5].sum(axis=1) + rng.standard_normal(900)


def large_regression(level=0.0, unit=1.0):
    X, target = regression_data()
    w, intercept = co.Variable(500), co.Variable()
    return co.Problem(co.sum(co.huber((unit * (X + level)) @ w + intercept - target)) + 30 * unit * co.l1(w))


@pytest.mark.parametrize(("level", "unit"), [(0.0, 1.0), (1e4, 1.0), (0.0, 1e-50), (0.0, 1e50)])
def test_mixed_precision_loses_no_accuracy(level, unit):
    form = method_of(large_regression(level, unit), "proximal_gradient").form
    exact = SmoothPart(form, form.indices("smooth"))
    with np.errstate(all="ignore"):
        mixed = mixed_precision(exact)
        assert mixed.terms[0].operator is not exact.terms[0].operator
        rng = np.random.default_rng(4)
        limit = rng.standard_normal(form.size)
        for k in range(40):
            x = limit + 0.5**k * rng.standard_normal(form.size)
            (ours,), (true,) = mixed.arguments(x), exact.arguments(x)
            assert np.linalg.norm(ours - true) <= max(0.1 * 0.5**k, 1e-10) * np.linalg.norm(true)


def test_a_run_in_mixed_precision_reaches_a_tight_tolerance():
    problem = large_regression()
    problem.solve(method="proximal_gradient", tol=1e-10)
    # Weak duality: the residuals' slopes, centred and shrunk into the dual's box, give a lower bound.
    X, target = regression_data()
    w, intercept = (variable.value for variable in problem.variables())
    residual = X @ w + intercept - target
    slopes, inside = 2 * np.clip(residual, -1, 1), np.abs(residual) < 1
    free = np.c_[X[:, w != 0], np.ones(900)]
    slopes[inside] -= np.linalg.lstsq(free[inside].T, free.T @ slopes + 30 * np.append(np.sign(w[w != 0]), 0))[0]
    slopes /= max(np.abs(X.T @ slopes).max() / 30, np.abs(slopes).max() / 2)
    assert problem.value == pytest.approx(-slopes @ (target + slopes / 4), rel=1e-9)
    assert problem.status == "optimal"
