"""Programs as CVXPY's users write them give the same optimum through compose as through Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from compose.interop.cvxpy_bridge import register_cvxpy

MODELS = {}


def model(duals=False):
    """List a model. `duals` says that they are unique."""

    def add(build):
        MODELS[build.__name__] = build, duals
        return build

    return add


def regression(rng, m=30, n=8):
    A = rng.standard_normal((m, n))
    return A, A @ (rng.standard_normal(n) * (rng.random(n) < 0.6)) + 0.5 * rng.standard_normal(m)


def covariance(rng, n):
    return np.cov(rng.standard_normal((n, 3 * n)))


def picture(rng):
    return np.kron(rng.random((3, 2)), np.ones((3, 4))) + 0.1 * rng.standard_normal((9, 8))


# Statistics


@model()
def lasso(rng):
    (A, b), x, weight = regression(rng), cp.Variable(8), cp.Parameter(nonneg=True, value=2.0)
    return cp.Minimize(cp.sum_squares(A @ x - b) + weight * cp.norm(x, 1)), []


@model()
def elastic_net(rng):
    (A, b), x = regression(rng), cp.Variable(8)
    return cp.Minimize(cp.norm2(A @ x - b) ** 2 / 60 + 0.1 * cp.norm1(x) + 0.05 * cp.pnorm(x, 2) ** 2), []


@model()
def logistic_likelihood(rng):
    (A, b), x = regression(rng), cp.Variable(8)
    return cp.Maximize(cp.sum(cp.multiply(b > 0, A @ x) - cp.logistic(A @ x)) / 30 - 0.02 * cp.norm(x, 1)), []


@model()
def fused_logistic(rng):
    (A, b), x, c = regression(rng), cp.Variable(8), cp.Variable()
    loss = cp.sum(cp.logistic(cp.multiply(-np.sign(b), A @ x + c)))
    return cp.Minimize(loss + 0.3 * cp.norm1(x) + cp.tv(x)), []


@model()
def support_vector_machine(rng):
    (A, b), w, c = regression(rng), cp.Variable((8, 1)), cp.Variable()
    loss = cp.sum(cp.pos(1 - cp.multiply(np.sign(b)[:, None], A @ w - c)))
    return cp.Minimize(loss / 30 + 0.1 * cp.sum_squares(w)), []


@model(duals=True)
def bounded_huber(rng):
    (A, b), x = regression(rng), cp.Variable(8)
    return cp.Minimize(cp.sum(cp.huber(A @ x - b, 0.5))), [x >= -0.2, x <= 0.5]


@model()
def quantile_regression(rng):
    (A, b), x = regression(rng), cp.Variable(8)
    residual = b - A @ x
    return cp.Minimize(cp.sum(cp.maximum(0.8 * residual, -0.2 * residual))), []


@model()
def multinomial(rng):
    A, W = rng.standard_normal((30, 4)), cp.Variable((4, 3))
    scores = A @ W + cp.Variable((1, 3), bounds=[-1, 1])
    fit = cp.sum(scores[np.arange(30), rng.integers(3, size=30)]) - cp.sum(cp.log_sum_exp(scores, axis=1))
    return cp.Maximize(fit - cp.mixed_norm(W, 2, 1)), []


@model()
def poisson_regression(rng):
    A, x = rng.standard_normal((30, 4)) / 2, cp.Variable(4)
    return cp.Minimize(cp.sum(cp.exp(A @ x)) - rng.poisson(2, 30) @ (A @ x)), []


@model(duals=True)
def isotonic_regression(rng):
    x = cp.Variable(20)
    return cp.Minimize(cp.sum_squares(x - np.linspace(0, 3, 20) - rng.standard_normal(20))), [cp.diff(x) >= 0]


@model()
def trend_filter(rng):
    x = cp.Variable(60)
    return cp.Minimize(0.5 * cp.sum_squares(rng.standard_normal(60).cumsum() - x) + 3 * cp.norm(cp.diff(x, 2), 1)), []


@model(duals=True)
def maximum_entropy(rng):
    A, p = rng.standard_normal((3, 12)), cp.Variable(12)
    return cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, A @ p == A @ rng.dirichlet(np.ones(12))]


@model()
def graphical_lasso(rng):
    S = cp.Variable((5, 5), PSD=True)
    return cp.Maximize(cp.log_det(S) - cp.trace(S @ covariance(rng, 5)) - 0.1 * cp.sum(cp.abs(S))), []


@model(duals=True)
def nearest_correlation(rng):
    X, noise = cp.Variable((4, 4), symmetric=True), rng.standard_normal((4, 4))
    return cp.Minimize(cp.sum_squares(X - noise - noise.T)), [X >> 0, cp.diag(X) == 1]


@model()
def experiment_design(rng):
    V, share = rng.standard_normal((3, 8)), cp.Variable(8, nonneg=True)
    return cp.Minimize(cp.matrix_frac(np.ones(3), V @ cp.diag(share) @ V.T)), [cp.sum(share) == 1]


# Imaging and signals


@model()
def denoising(rng):
    U = cp.Variable((9, 8))
    return cp.Minimize(cp.sum_squares(U - picture(rng)) + 0.2 * cp.tv(U)), []


@model()
def colour_inpainting(rng):
    channels, known = [cp.Variable((9, 8)) for _ in range(2)], rng.random((9, 8)) < 0.6
    return cp.Minimize(cp.tv(*channels)), [U[known] == picture(rng)[known] for U in channels]


@model()
def anisotropic_denoising(rng):
    U = cp.Variable((9, 8), bounds=[0, 1])
    jumps = cp.norm1(cp.diff(U, axis=0)) + cp.norm1(cp.diff(U, axis=1))
    return cp.Minimize(cp.norm(U - picture(rng), "fro") ** 2 + 0.1 * jumps), []


@model()
def deconvolution(rng):
    kernel, x = np.array([0.2, 0.5, 0.3]), cp.Variable(20, nonneg=True)
    observed = np.convolve(kernel, rng.random(20) * (rng.random(20) < 0.4)) + 0.05 * rng.standard_normal(22)
    return cp.Minimize(cp.norm(cp.convolve(kernel, x) - observed, 2)), []


@model()
def emission_tomography(rng):
    A, image = sp.random_array((30, 12), density=0.4, random_state=rng), cp.Variable((3, 4), nonneg=True)
    counts = rng.poisson(A @ np.arange(12.0))
    return cp.Minimize(cp.sum(cp.kl_div(counts, A @ cp.vec(image, order="F") + 0.1)) + 0.1 * cp.sum(image[0])), []


@model()
def matrix_completion(rng):
    M, known, X = np.outer(rng.random(6), rng.random(5)), rng.random((6, 5)) < 0.7, cp.Variable((6, 5))
    return cp.Minimize(cp.normNuc(X) + 5 * cp.sum_squares(cp.multiply(known, X - M))), []


@model(duals=True)
def complex_basis_pursuit(rng):
    A, x = rng.standard_normal((5, 9)) + 1j * rng.standard_normal((5, 9)), cp.Variable(9, complex=True)
    return cp.Minimize(cp.norm1(x) + 0.1 * cp.sum_squares(x)), [A @ x == rng.standard_normal(5) + 1j]


@model()
def chebyshev_filter(rng):
    frequencies, taps = np.linspace(0, np.pi, 25), cp.Variable(5)
    response = np.cos(np.outer(frequencies, np.arange(5))) @ taps
    return cp.Minimize(cp.max(cp.abs(response - np.exp(-(frequencies**2))))), []


# Finance


@model(duals=True)
def markowitz(rng):
    w, aversion = cp.Variable(8), cp.Parameter(nonneg=True, value=0.7)
    return cp.Maximize(rng.random(8) @ w - aversion * cp.quad_form(w, covariance(rng, 8))), [cp.sum(w) == 1, w >= 0]


@model(duals=True)
def factor_model_with_leverage(rng):
    w, exposure, F = cp.Variable(10), cp.Variable(3), rng.standard_normal((10, 3))
    risk = cp.quad_form(exposure, covariance(rng, 3)) + cp.sum_squares(cp.multiply(rng.random(10), w))
    return cp.Maximize(rng.standard_normal(10) @ w - risk), [cp.sum(w) == 1, exposure == F.T @ w, cp.norm(w, 1) <= 1.5]


@model(duals=True)
def risk_budget(rng):
    w = cp.Variable(6, nonneg=True)
    return cp.Maximize(rng.random(6) @ w), [w.T @ covariance(rng, 6) @ w <= 0.3, cp.sum(w) == 1]


@model()
def conditional_value_at_risk(rng):
    returns, w = rng.normal(0.05, 0.2, (40, 5)), cp.Variable(5, nonneg=True)
    return cp.Minimize(cp.sum_largest(-returns @ w, 4) / 4), [cp.sum(w) == 1]


@model(duals=True)
def kelly_betting(rng):
    bets = cp.Variable(5)
    return cp.Maximize(rng.dirichlet(np.ones(12)) @ cp.log(rng.uniform(0.2, 2, (12, 5)) @ bets)), [
        sum(bets) == 1,
        bets >= 0,
    ]


@model(duals=True)
def market_impact(rng):
    trades = cp.Variable(6)
    cost = 0.05 * cp.norm1(trades) + rng.uniform(0.5, 1, 6) @ cp.power(cp.abs(trades), 1.5)
    return cp.Maximize(rng.standard_normal(6) @ trades - cost), [cp.sum(trades) == 0]


@model(duals=True)
def cobb_douglas(rng):
    goods = cp.Variable(4)
    return cp.Maximize(cp.geo_mean(goods, [1, 2, 3, 2])), [rng.uniform(1, 2, 4) @ goods <= 10]


@model(duals=True)
def robust_linear_programme(rng):
    x = cp.Variable(4)
    cones = [cp.SOC(3 + rng.standard_normal(4) @ x / 3, rng.standard_normal((5, 4)) @ x + 0.1) for _ in range(2)]
    return cp.Minimize(rng.standard_normal(4) @ x), cones


# Control and design


@model(duals=True)
def predictive_control(rng):
    A, B = np.eye(3) + 0.1 * rng.standard_normal((3, 3)), rng.standard_normal((3, 2))
    x, u, start = cp.Variable((3, 7)), cp.Variable((2, 6)), cp.Parameter(3, value=np.array([3.0, -2, 1]))
    cost, constraints = 0, [x[:, 0] == start]
    for t in range(6):
        cost += cp.sum_squares(x[:, t + 1]) + cp.quad_form(u[:, t], np.diag([1.0, 2.0]))
        constraints += [x[:, t + 1] == A @ x[:, t] + B @ u[:, t], cp.norm(u[:, t], "inf") <= 0.4]
    return cp.Minimize(cost), constraints


@model()
def minimum_fuel(rng):
    thrust = cp.Variable((2, 12))
    velocity = cp.cumsum(thrust, axis=1)
    ends = [cp.sum(velocity, axis=1) == np.array([10, -4]), velocity[:, -1] == 0]
    return cp.Minimize(cp.sum(cp.norm(thrust, axis=0))), [*ends, cp.norm(thrust, axis=0) <= 0.6]


@model()
def robust_smoother(rng):
    x, w = cp.Variable((2, 11)), cp.Variable((1, 10))
    misses = cp.sum([cp.huber(cp.norm(x[:1, t] - rng.standard_normal(1)), 0.5) for t in range(11)])
    dynamics = x[:, 1:] == np.array([[1, 0.5], [0, 0.9]]) @ x[:, :-1] + np.array([[0.1], [0.5]]) @ w
    return cp.Minimize(cp.sum_squares(w) + misses), [dynamics]


@model(duals=True)
def lyapunov(rng):
    A, P = rng.standard_normal((3, 3)) / 2 - np.eye(3), cp.Variable((3, 3), symmetric=True)
    return cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(3)]


@model()
def fastest_mixing(rng):
    edges, w = np.diff(np.eye(5), axis=0), cp.Variable(4)
    return cp.Minimize(cp.norm(np.eye(5) - edges.T @ cp.diag(w) @ edges - np.ones((5, 5)) / 5, 2)), []


@model()
def eigenvalue_design(rng):
    x = cp.Variable(3)
    matrix = covariance(rng, 4) + sum(x[i] * covariance(rng, 4) for i in range(3))
    return cp.Minimize(cp.lambda_max(matrix) + cp.sum_squares(x)), []


@model(duals=True)
def water_filling(rng):
    power = cp.Variable(6)
    return cp.Maximize(cp.sum(cp.log1p(power / rng.uniform(0.2, 2, 6)))), [cp.NonNeg(power), cp.Zero(cp.sum(power) - 2)]


@model(duals=True)
def queueing_delay(rng):
    flow = cp.Variable(4, nonneg=True)
    return cp.Minimize(cp.sum(cp.inv_pos(rng.uniform(1, 2, 4) - flow))), [cp.sum(flow) >= 3]


@model(duals=True)
def transport(rng):
    plan = cp.Variable((3, 4))
    cost = cp.sum(cp.multiply(rng.random((3, 4)), plan)) + 0.2 * cp.sum(cp.rel_entr(plan, 1 / 12))
    return cp.Minimize(cost), [cp.sum(plan, axis=1) == 1 / 3, cp.sum(plan, axis=0, keepdims=True)[:, 1:] == 1 / 4]


def built(name):
    return cp.Problem(*MODELS[name][0](np.random.default_rng(1)))


def flat(dual):
    return np.concatenate([np.ravel(part) for part in (dual if isinstance(dual, list) else [dual])])


@pytest.mark.filterwarnings("ignore:.*(approximat|backend)")
@pytest.mark.parametrize("name", MODELS)
def test_same_answer_as_clarabel(name):
    register_cvxpy()
    ours, theirs = built(name), built(name)
    theirs.solve(solver="CLARABEL", tol_gap_abs=1e-9)
    ours.solve(method="compose", tol=1e-8 if MODELS[name][1] else 1e-6, max_iter=50_000)
    assert ours.status == "optimal"
    assert ours.value == pytest.approx(theirs.value, rel=1e-5)
    assert ours.objective.value == pytest.approx(theirs.value, rel=1e-5)
    for constraint in ours.constraints:
        assert np.max(constraint.violation()) <= 1e-4
    if MODELS[name][1]:
        found, expected = ([flat(each.dual_value) for each in problem.constraints] for problem in (ours, theirs))
        scale = np.abs(np.concatenate(expected)).max()
        np.testing.assert_allclose(np.concatenate(found), np.concatenate(expected), atol=1e-3 * scale)
