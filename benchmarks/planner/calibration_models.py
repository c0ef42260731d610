"""Models that the planner's rates are fitted to, besides the everyday ones. Each comes in a small and a larger size."""

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.everyday.models import design, market, minimize, photo, plant, road_network, scenarios, spikes

MODELS = {}


def sizes(*counts):
    def register(build):
        MODELS.update({f"{build.__name__}_{n}": partial(build, n=n) for n in counts})

    return register


def regression(rng, m, n, correlation=0.5):
    X = design(rng, m, n, correlation)
    return X, X @ spikes(rng, n, max(2, n // 10)) + rng.standard_normal(m), cp.Variable(n)


def steps(rng, n):
    return np.repeat(rng.standard_normal(10), n // 10) + 0.3 * rng.standard_normal(n)


@sizes(40, 800)
def elastic_net(rng, n):
    X, y, w = regression(rng, n // 2, n, 0.9)
    return minimize(cp.sum_squares(X @ w - y) + 0.2 * np.sqrt(n) * cp.norm1(w) + cp.sum_squares(w))


@sizes(30, 500)
def nonnegative_fit(rng, n):
    X, w = rng.random((2 * n, n)), cp.Variable(n, nonneg=True)
    return minimize(cp.sum_squares(X @ w - X @ np.abs(spikes(rng, n, n // 5)) - 0.1 * rng.standard_normal(2 * n)))


def documents(rng, n):
    X = sp.random_array((n // 2, n), density=min(0.3, 40 / n), random_state=rng, format="csr")
    return X, X @ spikes(rng, n, n // 20) + 0.1 * rng.standard_normal(n // 2), cp.Variable(n)


@sizes(300, 3000, 20_000)
def sparse_lasso(rng, n):
    X, y, w = documents(rng, n)
    return minimize(cp.sum_squares(X @ w - y) + 0.1 * np.abs(X.T @ y).max() * cp.norm1(w))


@sizes(300, 3000, 20_000)
def text_classifier(rng, n):
    X, y, w = documents(rng, n)
    return minimize(cp.sum(cp.logistic(-cp.multiply(np.sign(y), X @ w))) + 0.7 * cp.norm1(w))


@sizes(100, 1500)
def dense_classifier(rng, n):
    X, y, w = regression(rng, n // 2, n)
    return minimize(cp.sum(cp.logistic(-cp.multiply(np.sign(y), X @ w))) + 0.1 * np.sqrt(n) * cp.norm1(w))


@sizes(10, 25)
def invariant_ellipsoid(rng, n):
    P = cp.Variable((n, n), symmetric=True)
    plants = [0.8 * plant(rng, n, 1)[0] - 0.1 * np.eye(n) for _ in range(3)]
    return minimize(cp.trace(P), [A.T @ P @ A - P << -np.eye(n) for A in plants] + [P >> 0])


@sizes(20, 200)
def huber_fit(rng, n):
    X, y, w = regression(rng, 15 * n, n)
    return minimize(cp.sum(cp.huber(X @ w - y - rng.standard_cauchy(15 * n))))


@sizes(15, 120)
def median_lasso(rng, n):
    X, y, w = regression(rng, 10 * n, n)
    return minimize(cp.norm1(X @ w - y) + 3 * cp.norm1(w))


@sizes(15, 150)
def support_vector_regression(rng, n):
    X, y, w = regression(rng, 8 * n, n)
    return minimize(cp.sum_squares(w) + cp.sum(cp.pos(cp.abs(X @ w - y) - 0.5)))


@sizes(60, 1000)
def wide_hinge(rng, n):
    X, y, w = regression(rng, n // 3, n)
    return minimize(cp.sum_squares(w) + cp.sum(cp.pos(1 - cp.multiply(np.sign(y), X @ w))))


@sizes(40, 600)
def graph_lasso(rng, n):
    (X, y, w), D = regression(rng, n // 2, n), road_network(rng, n)[0].T
    return minimize(cp.sum_squares(X @ w - y) + cp.norm1(D @ w) + cp.norm1(w))


@sizes(30, 400)
def analysis_logistic(rng, n):
    (X, y, w), D = regression(rng, 2 * n, n), rng.standard_normal((n // 2, n)) / np.sqrt(n)
    return minimize(
        cp.sum(cp.logistic(-cp.multiply(np.sign(y), X @ w))) + 2 * cp.norm1(D @ w) + 0.1 * cp.sum_squares(w)
    )


@sizes(50, 600)
def overlapping_groups(rng, n):
    (X, y, w), groups = regression(rng, n // 2, n), np.arange(0, n - 9, 5)[:, None] + np.arange(10)
    return minimize(cp.sum_squares(X @ w - y) + np.sqrt(n) * cp.sum(cp.norm(w[groups], axis=1)))


@sizes(100, 3000)
def graph_denoising(rng, n):
    D, x = road_network(rng, n)[0].T, cp.Variable(n)
    return minimize(cp.sum_squares(x - steps(rng, n)) + 0.1 * cp.norm1(D @ x))


@sizes(200, 10_000)
def convex_fit(rng, n):
    x = cp.Variable(n)
    return minimize(cp.sum_squares(x - np.linspace(-1, 1, n) ** 2 - 0.1 * rng.standard_normal(n)), [cp.diff(x, 2) >= 0])


@sizes(200, 10_000)
def robust_trend(rng, n):
    x = cp.Variable(n)
    return minimize(cp.norm1(x - steps(rng, n)) + 10 * cp.norm1(cp.diff(x, 2)))


@sizes(30, 400)
def polyhedron_projection(rng, n):
    x = cp.Variable(n)
    return minimize(cp.sum_squares(x - 3 * rng.standard_normal(n)), [rng.standard_normal((n // 2, n)) @ x <= 1])


@sizes(30, 300)
def tied_blocks(rng, n):
    (X, y, w), v = regression(rng, 2 * n, n), cp.Variable(n)
    A, B = rng.standard_normal((2, n // 2, n))
    return minimize(cp.sum(cp.logistic(-cp.multiply(np.sign(y), X @ w))) + cp.norm1(v), [A @ w + B @ v == 1])


@sizes(60, 800)
def noisy_pursuit(rng, n):
    X, y, w = regression(rng, n // 3, n)
    return minimize(cp.norm1(w), [cp.norm2(X @ w - y) <= np.sqrt(n / 3)])


@sizes(30, 250)
def dantzig(rng, n):
    X, y, w = regression(rng, n // 2, n)
    return minimize(cp.norm1(w), [cp.norm(X.T @ (X @ w - y), "inf") <= 1.5 * np.sqrt(n)])


@sizes(20, 200)
def poisson_fit(rng, n):
    X, w = design(rng, 10 * n, n) / np.sqrt(n), cp.Variable(n)
    counts = rng.poisson(np.exp(X @ rng.standard_normal(n)))
    return minimize(cp.sum(cp.exp(X @ w)) - counts @ X @ w + cp.norm1(w), [cp.sum(w) == 0])


@sizes(40, 600)
def long_short(rng, n):
    (mean, F, specific), w = market(rng, n, 10), cp.Variable(n)
    risk = cp.quad_form(w, cp.psd_wrap(F @ F.T + np.diag(specific**2)))
    return minimize(10 * risk - mean @ w, [cp.sum(w) == 1, cp.norm1(w) <= 2, F.T[:3] @ w == 0])


@sizes(40, 1000)
def risk_limit(rng, n):
    (mean, F, specific), w = market(rng, n, 15), cp.Variable(n, nonneg=True)
    risk = cp.norm2(cp.hstack([F.T @ w, cp.multiply(specific, w)]))
    return minimize(-mean @ w, [cp.sum(w) == 1, risk <= 0.3 / np.sqrt(n) + 0.02])


@sizes(15, 100)
def kelly(rng, n):
    w = cp.Variable(n, nonneg=True)
    return minimize(-cp.sum(cp.log((1 + 5 * scenarios(rng, 15 * n, n)).clip(0.1) @ w)), [cp.sum(w) == 1])


@sizes(20, 400)
def tracking(rng, n):
    (A, B), x, u = plant(rng, 8, 3), cp.Variable((8, n + 1)), cp.Variable((3, n))
    limits = [x[:, 1:] == A @ x[:, :-1] + B @ u, x[:, 0] == 0, cp.abs(u) <= 0.3, cp.abs(cp.diff(u, axis=1)) <= 0.1]
    return minimize(cp.sum_squares(x[:2] - np.sin(np.arange(n + 1) / 9)) + 0.1 * cp.sum_squares(u), limits)


@sizes(30, 1000)
def least_fuel(rng, n):
    p, v, u, step = cp.Variable((3, n + 1)), cp.Variable((3, n + 1)), cp.Variable((3, n)), 20 / n
    motion = [cp.diff(p, axis=1) == step * v[:, 1:], cp.diff(v, axis=1) == step * (u - np.array([[0], [0], [1]]))]
    ends = [p[:, 0] == rng.uniform(10, 30, 3), v[:, 0] == 0, p[:, -1] == 0, v[:, -1] == 0, p[2] >= 0]
    return minimize(cp.sum(cp.norm(u, axis=0)), [*motion, *ends, cp.norm(u, axis=0) <= 2])


@sizes(100, 3000)
def storage(rng, n):
    price, trade = 10 + np.sin(np.arange(n) / 4) + rng.standard_normal(n), cp.Variable(n)
    level = cp.cumsum(trade)
    return minimize(price @ trade + 0.2 * cp.sum_squares(trade), [level >= 0, level <= 5, cp.abs(trade) <= 1])


@sizes(60, 2000)
def cheapest_flow(rng, n):
    (A, lengths), supply = road_network(rng, n), rng.standard_normal(n)
    flow = cp.Variable(lengths.size, nonneg=True)
    return minimize(lengths @ flow, [A @ flow == supply - supply.mean(), flow <= 5])


@sizes(60, 1500)
def congested_flow(rng, n):
    (A, lengths), supply = road_network(rng, n), rng.standard_normal(n)
    flow = cp.Variable(lengths.size, nonneg=True)
    return minimize(lengths @ (flow + 0.2 * cp.power(flow, 3)), [A @ flow == supply - supply.mean()])


@sizes(15, 120)
def entropic_transport(rng, n):
    P, (a, b) = cp.Variable((n, n)), rng.dirichlet(5 * np.ones(n), 2)
    cost = cp.sum(cp.multiply(rng.random((n, n)), P)) - 0.1 * cp.sum(cp.entr(P))
    return minimize(cost, [cp.sum(P, axis=1) == a, cp.sum(P, axis=0) == b])


@sizes(15, 150)
def assignment(rng, n):
    P = cp.Variable((n, n), nonneg=True)
    return minimize(cp.sum(cp.multiply(rng.random((n, n)), P)), [cp.sum(P, axis=1) == 1, cp.sum(P, axis=0) == 1])


@sizes(100, 1500)
def covering(rng, n):
    A = sp.csr_array((np.ones(8 * n), (np.repeat(np.arange(n), 8), rng.integers(2 * n, size=8 * n))), shape=(n, 2 * n))
    x = cp.Variable(2 * n, nonneg=True)
    return minimize(rng.uniform(1, 2, 2 * n) @ x, [A @ x >= 1])


@sizes(20, 200)
def dense_programme(rng, n):
    x = cp.Variable(2 * n, nonneg=True)
    return minimize(-rng.random(2 * n) @ x, [rng.random((n, 2 * n)) @ x <= 1])


@sizes(10, 60)
def robust_programme(rng, n):
    x = cp.Variable(n)
    rows = [rng.standard_normal(n) @ x + cp.norm2(0.1 * rng.standard_normal((n // 2, n)) @ x) <= 1 for _ in range(n)]
    return minimize(rng.standard_normal(n) @ x, [*rows, cp.abs(x) <= 1])


@sizes(15, 100)
def geometric_programme(rng, n):
    x = cp.Variable(n)
    terms = [
        sp.random_array((10, n), density=4 / n, random_state=rng, data_sampler=rng.standard_normal) for _ in range(n)
    ]
    return minimize(cp.sum(x), [cp.abs(x) <= 3, *(cp.log_sum_exp(A @ x - 3) <= 0 for A in terms)])


@sizes(100, 4000)
def enclosing_ball(rng, n):
    centre = cp.Variable((1, 5))
    return minimize(cp.max(cp.norm(rng.standard_normal((n, 5)) - centre, axis=1)))


@sizes(16, 128)
def salt_and_pepper(rng, n):
    U = cp.Variable((n, n))
    return minimize(cp.sum(cp.abs(U - np.where(rng.random((n, n)) < 0.2, 1, photo(n)))) + 0.7 * cp.tv(U))


@sizes(16, 128)
def boxed_denoising(rng, n):
    U = cp.Variable((n, n))
    noisy = photo(n) + 0.1 * rng.standard_normal((n, n))
    return minimize(cp.sum_squares(U - noisy) + 0.15 * cp.tv(U), [U >= 0, U <= 1])


@sizes(16, 64)
def superresolution(rng, n):
    U, S = cp.Variable((n, n)), np.kron(np.eye(n // 2), [0.5, 0.5])
    return minimize(cp.sum_squares(S @ U @ S.T - S @ photo(n) @ S.T) + 0.002 * cp.tv(U))


@sizes(10, 80)
def nearest_correlation(rng, n):
    X, noise = cp.Variable((n, n), PSD=True), rng.uniform(-0.5, 0.5, (n, n))
    return minimize(cp.sum_squares(X - noise - noise.T), [cp.diag(X) == 1])


@sizes(12, 50)
def fastest_mixing(rng, n):
    A = road_network(rng, n, 2)[0].toarray()
    w = cp.Variable(A.shape[1], nonneg=True)
    return minimize(cp.lambda_max(np.eye(n) - A @ cp.diag(w) @ A.T - 1 / n), [np.abs(A) @ w <= 1])


@sizes(10, 50)
def sparse_component(rng, n):
    X, data = cp.Variable((n, n), PSD=True), design(rng, 2 * n, n)
    return minimize(0.2 * cp.sum(cp.abs(X)) - cp.trace(np.cov(data.T) @ X), [cp.trace(X) == 1])


@sizes(8, 40)
def covariance_selection(rng, n):
    X, S = cp.Variable((n, n), symmetric=True), np.cov(design(rng, 3 * n, n).T)
    return minimize(cp.trace(S @ X) - cp.log_det(X) + 0.1 * cp.sum(cp.abs(X)))


@sizes(6, 20)
def decay_rate(rng, n):
    P, plants = cp.Variable((n, n), symmetric=True), rng.standard_normal((3, n, n)) / np.sqrt(n) - 2 * np.eye(n)
    return minimize(cp.lambda_max(P), [P >> np.eye(n), *(A.T @ P + P @ A + 1.2 * P << 0 for A in plants)])


@sizes(10, 60)
def low_rank_regression(rng, n):
    X, W = design(rng, 3 * n, n), cp.Variable((n, n // 2))
    Y = X @ rng.standard_normal((n, 2)) @ rng.standard_normal((2, n // 2)) + rng.standard_normal((3 * n, n // 2))
    return minimize(cp.sum_squares(X @ W - Y) + 5 * n * cp.normNuc(W))
