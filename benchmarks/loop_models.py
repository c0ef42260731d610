"""Models that are solved again and again, written once for CVXPY and for compose.

`LOOPS[name](library, rng)` gives a problem, and a function from a number of steps to each parameter's values.
"""

import numpy as np
import scipy.sparse as sp

LOOPS = {}


def loop(build):
    LOOPS[build.__name__] = build
    return build


def minimize(lib, cost, constraints=()):
    return lib.Problem(lib.Minimize(cost), list(constraints))


def walk(rng, steps, start, spread):
    return start + np.cumsum(spread * rng.standard_normal((steps, *np.shape(start))), 0)


def plant(rng, states, inputs):
    A = np.eye(states) + 0.1 * rng.standard_normal((states, states))
    return A / np.abs(np.linalg.eigvals(A)).max(), rng.standard_normal((states, inputs))


def market(rng, assets, factors):
    loadings = 0.2 * rng.standard_normal((factors, assets)) / np.sqrt(factors)
    return 0.05 + 0.03 * rng.standard_normal(assets), loadings, 0.1 + 0.2 * rng.random(assets)


def labelled(rng, rows, columns):
    X = rng.standard_normal((rows, columns))
    X[:, 1:] += 0.5 * X[:, :-1]
    return X, np.sign(X[:, :8] @ rng.standard_normal(8) + rng.standard_normal(rows))


@loop
def predictive_control(lib, rng):
    (A, B), T = plant(rng, 10, 4), 20
    x, u, now = lib.Variable((10, T + 1)), lib.Variable((4, T)), lib.Parameter(10)
    limits = [x[:, 0] == now, x[:, 1:] == A @ x[:, :-1] + B @ u, lib.abs(u) <= 0.2]
    problem = minimize(lib, lib.sum_squares(x) + 0.1 * lib.sum_squares(u), limits)
    return problem, lambda steps: {now: walk(rng, steps, 3 * rng.standard_normal(10), 0.3)}


@loop
def backtest(lib, rng):
    mean, F, specific = market(rng, 300, 15)
    w, forecast, held, loadings = lib.Variable(300), lib.Parameter(300), lib.Parameter(300), lib.Parameter((15, 300))
    risk = lib.sum_squares(loadings @ w) + lib.sum_squares(lib.multiply(specific, w))
    gain = forecast @ w - 10 * risk - 0.003 * lib.norm1(w - held)

    def values(steps):
        forecasts = walk(rng, steps + 1, mean, 0.003)
        wanted = np.maximum(forecasts[:-1] - 0.06, 0)
        shocked = F + 0.002 * rng.standard_normal((steps, *F.shape))
        return {forecast: forecasts[1:], held: wanted / wanted.sum(1, keepdims=True), loadings: shocked}

    return lib.Problem(lib.Maximize(gain), [lib.sum(w) == 1, w >= 0]), values


@loop
def pixel_by_pixel(lib, rng):
    E, s, y = np.abs(np.cumsum(rng.standard_normal((60, 8)), 0)), lib.Variable(8, nonneg=True), lib.Parameter(60)

    def values(steps):
        return {y: rng.dirichlet(0.3 * np.ones(8), steps) @ E.T + 0.3 * rng.standard_normal((steps, 60))}

    return minimize(lib, lib.sum_squares(E @ s - y), [lib.sum(s) == 1]), values


@loop
def svm_path(lib, rng):
    (X, y), w, c, weight = labelled(rng, 400, 40), lib.Variable(40), lib.Variable(), lib.Parameter(nonneg=True)
    problem = minimize(lib, lib.sum(lib.pos(1 - lib.multiply(y, X @ w + c))) + weight * lib.norm1(w))
    return problem, lambda steps: {weight: np.geomspace(30, 0.3, steps)}


@loop
def battery(lib, rng):
    """A linear programme: a day's trading with a store, as prices and demand move."""
    T = 96
    charge, draw = lib.Variable(T, nonneg=True), lib.Variable(T, nonneg=True)
    level, price, demand, first = lib.Variable(T + 1), lib.Parameter(T), lib.Parameter(T), lib.Parameter()
    bought = demand + charge - draw
    limits = [level[0] == first, level[1:] == level[:-1] + 0.9 * charge - draw, level >= 0, level <= 10]
    problem = minimize(
        lib, price @ (charge - draw) + 2 * lib.max(bought), [*limits, charge <= 1, draw <= 1, bought >= 0]
    )

    def values(steps):
        phase = 2 * np.pi * (np.arange(steps)[:, None] + np.arange(T)) / T
        noise = rng.random((2, steps, T))
        return {
            price: 1.5 + np.sin(phase) + 0.3 * noise[0],
            demand: 1 + np.cos(phase) ** 2 + 0.2 * noise[1],
            first: 5 + 4 * np.sin(phase[:, 0]),
        }

    return problem, values


@loop
def transport(lib, rng):
    """A linear programme with fresh costs and demands at every step."""
    flow, cost, demand = lib.Variable((20, 30), nonneg=True), lib.Parameter((20, 30)), lib.Parameter(30)
    distances = rng.random((20, 30))
    limits = [lib.sum(flow, axis=0) == demand, lib.sum(flow, axis=1) <= 2.5]

    def values(steps):
        return {cost: distances + 0.1 * rng.random((steps, 20, 30)), demand: 1 + 0.5 * rng.random((steps, 30))}

    return minimize(lib, lib.sum(lib.multiply(cost, flow)), limits), values


@loop
def risk_limit(lib, rng):
    """A second-order cone, and a limit on leverage."""
    mean, F, specific = market(rng, 100, 10)
    w, forecast, limit = lib.Variable(100), lib.Parameter(100), lib.Parameter(nonneg=True)
    risk = lib.norm(lib.hstack([F @ w, lib.multiply(specific, w)]), 2)
    problem = lib.Problem(lib.Maximize(forecast @ w), [lib.sum(w) == 1, lib.norm1(w) <= 1.6, risk <= limit])
    return problem, lambda steps: {forecast: walk(rng, steps, mean, 0.003), limit: 0.05 + 0.02 * rng.random(steps)}


@loop
def landing(lib, rng):
    """Many small second-order cones: the least fuel to come to rest, with the thrust limited."""
    T = 30
    place, speed, thrust, now = (
        lib.Variable((3, T + 1)),
        lib.Variable((3, T + 1)),
        lib.Variable((3, T)),
        lib.Parameter(6),
    )
    gravity, burn = np.outer([0, 0, 1.0], np.ones(T)), lib.norm(thrust, 2, axis=0)
    motion = [speed[:, 1:] == speed[:, :-1] + thrust - gravity, place[:, 1:] == place[:, :-1] + speed[:, 1:]]
    ends = [place[:, 0] == now[:3], speed[:, 0] == now[3:], place[:, T] == 0, speed[:, T] == 0]
    problem = minimize(lib, lib.sum(burn), [*motion, *ends, burn <= 2.5, place[2] >= 0])
    return problem, lambda steps: {now: np.array([50, 30, 150, -3, 2, -5]) + 2 * rng.standard_normal((steps, 6))}


@loop
def logistic_path(lib, rng):
    (X, y), w, c, weight = labelled(rng, 300, 30), lib.Variable(30), lib.Variable(), lib.Parameter(nonneg=True)
    problem = minimize(lib, lib.sum(lib.logistic(lib.multiply(-y, X @ w + c))) + weight * lib.norm1(w))
    return problem, lambda steps: {weight: np.geomspace(30, 0.3, steps)}


@loop
def huber_bootstrap(lib, rng):
    X, w, counts = rng.standard_normal((200, 20)), lib.Variable(20), lib.Parameter(200, nonneg=True)
    y = X @ rng.standard_normal(20) + rng.standard_t(2, 200)
    problem = minimize(lib, counts @ lib.huber(X @ w - y, 1.0))
    return problem, lambda steps: {counts: rng.multinomial(200, np.full(200, 1 / 200), steps).astype(float)}


@loop
def network_flow(lib, rng):
    """A larger sparse linear programme."""
    nodes, arcs = 400, 2000
    tails = np.arange(arcs) % nodes
    heads = (tails + np.where(np.arange(arcs) < nodes, 1, rng.choice([-20, -2, -1, 2, 20], arcs))) % nodes
    ends = np.r_[tails, heads], np.tile(np.arange(arcs), 2)
    incidence = sp.csr_array((np.repeat([1.0, -1.0], arcs), ends), shape=(nodes, arcs))
    flow, supply = lib.Variable(arcs, nonneg=True), lib.Parameter(nodes)
    problem = minimize(lib, (1 + rng.random(arcs)) @ flow, [incidence @ flow == supply, flow <= 3])
    return problem, lambda steps: {supply: (incidence @ np.abs(walk(rng, steps, rng.random(arcs), 0.03)).T).T}


@loop
def entropy_prior(lib, rng):
    """Exponential cones: the distribution nearest to uniform that has given moments."""
    F, p, moments = rng.standard_normal((10, 100)), lib.Variable(100), lib.Parameter(10)
    problem = lib.Problem(lib.Maximize(lib.sum(lib.entr(p))), [lib.sum(p) == 1, F @ p == moments])
    return problem, lambda steps: {moments: rng.dirichlet(np.ones(100), steps) @ F.T}
