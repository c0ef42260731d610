"""The AMA and EGADM families against CVXPY, and what the planner makes of their forecasts."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import compose as co
from compose.backends.families import dual_fista_grid
from tests.backends import ama_models as models

METHODS = ["proximal_ama", "ama", "dual_proximal_gradient", "egadm", "gadm"]
CASES = [
    *((method, model) for method in METHODS for model in models.STRONGLY_CONVEX),
    *((method, model) for method in METHODS for model in models.SMOOTH if method != "dual_proximal_gradient"),
    *((method, model) for method in ("egadm", "gadm") for model in models.OTHERS),
]


@cache
def reference(model):
    objective, constraints = model(cp, 1.0)
    value = cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")
    # The multipliers of dependent equations are not unique.
    return value, [] if model is models.redundant_equations else [each.dual_value for each in constraints]


def check(method, model, scale=1.0, weight=1.0, accuracy=1e-3, **options):
    objective, constraints = model(co, scale)
    problem, (value, duals) = co.Problem(weight * objective, constraints), reference(model)
    assert problem.solve(method, **options) == pytest.approx(value * weight * scale**2, rel=1e-5, abs=0)
    assert (problem.status, problem.result.method) == ("optimal", method)
    for constraint, dual in zip(constraints, duals, strict=False):
        np.testing.assert_allclose(constraint.dual_value / (weight * scale), dual, atol=accuracy)
    return problem


@pytest.mark.parametrize(("method", "model"), CASES)
def test_accelerated(method, model):
    assert check(method, model).result.iterations < 500


@pytest.mark.parametrize(("method", "model"), CASES)
def test_textbook(method, model):
    # `tol` promises the objective. A slow run that stops at the edge of the default has duals 1.1e-2 off.
    check(method, model, accuracy=1e-2, textbook=True, tol=5e-7)


@pytest.mark.parametrize(("method", "model"), [case for case in CASES if case[0] in ("proximal_ama", "egadm")])
def test_scale_changes_nothing(method, model):
    counts = [check(method, model, *scales).result.iterations for scales in [(1e8, 1), (1e-8, 1), (1, 1e8), (1, 1e-8)]]
    assert max(counts) <= 2 * min(counts)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", [models.several_terms, models.projection, models.kernel_svm])
def test_a_warm_start_resumes(method, model):
    problem = check(method, model)
    first = next(problem.iterate(method, textbook=False))
    assert first.objective == pytest.approx(problem.value, rel=1e-5)
    assert first.primal_residual < 1e-5


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize(
    ("method", "model"),
    [("dual_proximal_gradient", models.lasso), ("ama", models.basis_pursuit), ("proximal_ama", models.basis_pursuit)],
)
def test_refusals_give_the_reason(method, model, textbook):
    with pytest.raises(co.PlanningError, match="strongly convex"):
        co.Problem(*model(co, 1.0)).solve(method, textbook=textbook)


def test_a_singular_quadratic_is_found_out():
    x, u = co.Variable(models.N), cp.Variable(models.N)
    problem = co.Problem(co.quad_form(x - models.b, models.WIDE.T @ models.WIDE) + co.l1(models.D @ x))
    twin = cp.Problem(cp.Minimize(cp.sum_squares(models.WIDE @ (u - models.b)) + cp.norm1(models.D @ u)))
    with pytest.raises(co.PlanningError, match="singular"):
        problem.solve("dual_proximal_gradient")
    assert problem.solve("proximal_ama") == pytest.approx(twin.solve("CLARABEL"), rel=1e-5)


@pytest.mark.parametrize("scale", [1.0, 1e-30])
def test_single_precision_products_reach_full_accuracy(scale):
    rng = np.random.default_rng(1)
    points = rng.standard_normal((500, 6))
    points[-1] = points[0]
    kernel, labels = np.exp(-np.square(points[:, None] - points).sum(axis=2) / 2), np.sign(points[:, 0])
    x, K = co.Variable(500), scale * kernel
    problem = co.Problem(0.5 * co.quad_form(x, K) + co.hinge(co.multiply(labels, K @ x)) / scale)
    problem.solve(tol=1e-10)
    assert (problem.status, problem.result.method) == ("optimal", "proximal_ama")
    # The SVM's own dual, in which labels·x is the variable.
    u = scale * x.value
    assert problem.value * scale == pytest.approx(np.clip(labels * u, 0, 1).sum() - u @ kernel @ u / 2, rel=1e-8)


PENALTIES = {
    "isotropic": lambda X: 0.2 * co.l21(co.gradient(X), axis=0),
    "anisotropic": lambda X: co.l1(-0.1 * co.gradient(X)),
    "trimmed": lambda X: 0.2 * co.tv(X),
}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("bounded", [False, True])
def test_the_fused_loop_agrees_with_the_general_one(penalty, bounded, monkeypatch):
    noisy = np.random.default_rng(2).random((17, 23)) + np.linspace(-0.5, 0.5, 23)
    X = co.Variable(noisy.shape)
    constraints = [X >= 0.2, X <= 0.8] if bounded else []
    problem = co.Problem(1.5 * co.sum_squares(X - noisy) + PENALTIES[penalty](X), constraints)
    value, image = problem.solve("proximal_ama", tol=1e-8), X.value
    # On a plateau at a bound only the sum of the multipliers is unique.
    forces = [constraint.dual_value.sum() for constraint in constraints]
    monkeypatch.setattr(dual_fista_grid, "COMPILED_FROM", 0)
    assert any("compiled pass" in each for each in problem.plan().rewrites)
    assert problem.solve(tol=1e-8, warm_start=False) == pytest.approx(value, rel=1e-7)
    assert (problem.status, problem.result.method) == ("optimal", "proximal_ama")
    np.testing.assert_allclose(X.value, image, atol=1e-3)
    assert [constraint.dual_value.sum() for constraint in constraints] == pytest.approx(forces, rel=1e-3)
    assert not bounded or (X.value.min(), X.value.max()) == (0.2, 0.8)
    assert next(problem.iterate(textbook=False)).objective == pytest.approx(value, rel=1e-5)


def test_the_forecast_sees_ill_conditioned_differences():
    signal, x = np.random.default_rng(3).standard_normal(5000), co.Variable(5000)
    fit = co.sum_squares(x - signal)
    assert co.Problem(fit + co.l1(co.diff(x, 2))).plan().method in ("interior_point", "piqp")
    assert co.Problem(fit, [co.diff(x, 2) >= 0]).plan().method in ("interior_point", "piqp")
    X = co.Variable((50, 100))
    assert co.Problem(co.sum_squares(X - signal.reshape(X.shape)) + co.tv(X)).plan().method == "proximal_ama"
