"""More everyday models. The planner's rates are not fitted to these, so they show how it fares on new ones."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from benchmarks.everyday.models import design, market, minimize, photo, plant, road_network, scenarios, spikes

MODELS = {}


def model(build):
    MODELS[build.__name__] = build
    return build


@model
def drawdown_portfolio(rng):
    R, w, peak = scenarios(rng, 750, 80), cp.Variable(80, nonneg=True), cp.Variable(750)
    wealth = cp.cumsum(R @ w)
    limits = [cp.sum(w) == 1, peak >= wealth, cp.diff(peak) >= 0, peak - wealth <= 0.12]
    return cp.Problem(cp.Maximize(wealth[-1]), limits)


@model
def trading_schedule(rng):
    (mean, F, specific), W = market(rng, 200, 10), cp.Variable((200, 13))
    signal = mean[:, None] + 0.02 * rng.standard_normal((200, 12))
    risk = cp.sum_squares(F.T @ W[:, 1:]) + cp.sum_squares(cp.multiply(specific[:, None], W[:, 1:]))
    gain = cp.sum(cp.multiply(signal, W[:, 1:])) - 5 * risk - 0.005 * cp.sum(cp.abs(cp.diff(W, axis=1)))
    return cp.Problem(cp.Maximize(gain), [W[:, 0] == 1 / 200, cp.sum(W[:, 1:], axis=0) == 1, W >= -0.01])


@model
def power_flow(rng):
    (A, lengths), hours = road_network(rng, 300, 2), 24
    load = rng.uniform(0.5, 1.5, (300, 1)) * (1 + 0.3 * np.sin(np.arange(hours) * np.pi / 12))
    sites = sp.eye_array(300, format="csc")[:, rng.choice(300, 60, replace=False)]
    output, angle = cp.Variable((60, hours), nonneg=True), cp.Variable((300, hours))
    flow = sp.diags_array(1 / (lengths + 0.05)) @ A.T @ angle
    limits = [sites @ output - load == A @ flow, angle[0] == 0, cp.abs(flow) <= 2.5, output <= 12]
    cost = cp.sum(rng.uniform(10, 40, 60) @ output) + 0.5 * cp.sum_squares(output)
    return minimize(cost, [*limits, cp.abs(cp.diff(output, axis=1)) <= 1])


@model
def fleet_charging(rng):
    start = rng.integers(0, 50, (400, 1))
    parked = (np.arange(96) >= start) & (np.arange(96) < start + rng.integers(20, 46, (400, 1)))
    rate, base = cp.Variable((400, 96), nonneg=True), 300 + 150 * np.cos(np.arange(96) * np.pi / 48)
    needs = [rate <= 7 * parked, cp.sum(rate, axis=1) == rng.uniform(20, 120, 400)]
    return minimize(cp.sum_squares(base + cp.sum(rate, axis=0)), needs)


@model
def thruster_plan(rng):
    (A, B), T = plant(rng, 12, 4), 600
    x, u = cp.Variable((12, T + 1)), cp.Variable((4, T))
    motion = [x[:, 1:] == A @ x[:, :-1] + B @ u, x[:, 0] == 5 * rng.standard_normal(12), cp.norm(u, axis=0) <= 0.2]
    return minimize(cp.sum(cp.norm(u, axis=0)) + 0.01 * cp.sum_squares(x), motion)


@model
def state_feedback(rng):
    A, B = rng.standard_normal((24, 24)) / 5, rng.standard_normal((24, 6))
    Q, Y, Z = cp.Variable((24, 24), symmetric=True), cp.Variable((6, 24)), cp.Variable((6, 6), symmetric=True)
    closed = A @ Q + B @ Y
    return minimize(cp.trace(Q) + cp.trace(Z), [closed + closed.T + np.eye(24) << 0, cp.bmat([[Z, Y], [Y.T, Q]]) >> 0])


@model
def calibration_curve(rng):
    chance, p = np.linspace(0.02, 0.98, 20_000) ** 2, cp.Variable(20_000)
    trials = rng.integers(1, 30, 20_000)
    misfit = cp.multiply(trials, cp.square(p - rng.binomial(trials, chance) / trials))
    return minimize(cp.sum(misfit), [cp.diff(p) >= 0, p >= 0, p <= 1])


@model
def multitask_quantiles(rng):
    X, W = design(rng, 1200, 50), cp.Variable((50, 6))
    R = (X @ spikes(rng, 50, 8))[:, None] + rng.standard_t(3, (1200, 6)) - X @ W
    return minimize(cp.sum(0.5 * cp.abs(R) + 0.3 * R) + 10 * cp.sum(cp.abs(W)))


@model
def dose_planning(rng):
    voxels, beams = rng.random((6000, 2)), rng.random((400, 2))
    D = sp.csr_array(np.maximum(1 - cdist(voxels, beams) / 0.09, 0))
    inside, x = np.linalg.norm(voxels - 0.5, axis=1) < 0.25, cp.Variable(400, nonneg=True)
    harm = cp.sum_squares(cp.pos(D[~inside] @ x - 10)) + cp.sum_squares(D[inside] @ x - 60)
    return minimize(harm, [D[inside] @ x >= 45])


@model
def cartoon_and_texture(rng):
    image = photo(128) + 0.05 * rng.standard_normal((128, 128))
    U = cp.Variable(image.shape)
    return minimize(cp.tv(U), [cp.norm(U - image, "fro") <= 0.07 * 128, U >= 0])
