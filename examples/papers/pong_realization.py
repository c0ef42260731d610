"""Pong's Table 1: system realization by PPG, MFBS and ADMM, under his stop rule (47)."""

import numpy as np
from common import heading, options, row

import compose as co

METHODS = ("ppg", "mfbs", "admm")


def covariances(seed, k, j, size, samples=1000):
    """The first k lagged covariances of a random system's noisy output, side by side, and j - 1 blocks of zeros."""
    rng = np.random.default_rng(seed)
    A, B, C = (M / np.linalg.norm(M, 2) for M in rng.standard_normal((3, size, size)))
    state, outputs = rng.standard_normal(size), []
    for noise in rng.standard_normal((samples, size)):
        outputs.append(C @ state + noise)
        state = A @ state + B @ noise
    u = np.array(outputs) + 0.05 * rng.standard_normal((samples, size))
    lagged = [u[lag:].T @ u[: samples - lag] / samples for lag in range(k)]
    return np.hstack([*lagged, np.zeros((size, size * (j - 1)))])


def published_steps(method, lam, j, k):
    if method == "ppg":
        beta = 1.0 if lam < 0.1 else 0.05
        return {"beta": beta, "tau": beta * min(j, k), "gamma": 1 + 0.95 * min(0.5, 1 / beta - 0.5)}
    # His ADMM's settings are in another paper. Here the penalty is the weight of the norm.
    return {"sigma": 0.95} if method == "mfbs" else {"rho": lam}


def run(method, measured, lam, k, j):
    """The iterations and the objective at which rule (47) holds."""
    size = len(measured)
    known = 1.0 * np.broadcast_to(np.arange(measured.shape[1]) < size * k, measured.shape)
    z = co.Variable(measured.shape)
    cost = 0.5 * co.sum_squares(co.multiply(known, z - measured)) + lam * co.nuclear_norm(co.hankel(z, j, k))
    primal, dual = {"ppg": ("z", "y"), "mfbs": ("u", "v"), "admm": ("y", "lam")}[method]
    best = np.inf
    for state in co.Problem(cost).iterate(method, steps=published_steps(method, lam, j, k), max_iter=20_000):
        if state.iteration % 10:
            continue
        z.value = state[primal].reshape(measured.shape)
        best = min(best, cost.value)
        left, values, right = np.linalg.svd(state[dual].reshape(size * j, size * k), full_matrices=False)
        pull = np.zeros(measured.shape)
        for i, block in enumerate(np.split(left * np.minimum(values, lam) @ right, j)):
            pull[:, i * size : (i + k) * size] += block
        gap = abs(best + 0.5 * np.sum((known * pull) ** 2) - np.sum(measured * pull)) / max(best, 1)
        infeasibility = np.linalg.norm(pull - known * pull) / max(np.linalg.norm(pull), 1)
        if max(gap, 5 * infeasibility) < 1e-4:
            break
    return state.iteration, best


def main(arguments=None):
    parser = options(__doc__, seeds=10)
    parser.add_argument("--lags", type=int, nargs="+", default=[100, 200, 300], help="the values of k")
    asked = parser.parse_args(arguments)
    lags, j, size, seeds = (asked.lags, 21, 10, asked.seeds) if asked.full else ([12], 5, 3, 1)
    heading("k", "λ", *(f"{method} {figure}" for method in METHODS for figure in ("iterations", "objective")))
    table = {}
    for k in lags:
        instances = [covariances(seed, k, j, size) for seed in range(seeds)]
        for lam in (0.05, 0.1, 0.5):
            table[k, lam] = np.mean([[run(method, each, lam, k, j) for method in METHODS] for each in instances], 0)
            row(k, lam, *table[k, lam].ravel())
    return table


if __name__ == "__main__":
    main()
