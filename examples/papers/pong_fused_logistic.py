"""Pong's Table 2: fused logistic regression by PPG and MFBS, under his stop rule (50)."""

import numpy as np
from common import heading, options, paper_steps, row
from scipy.special import entr, expit

import compose as co

MOST_ITERATIONS = 20_000


def design(seed, m, n):
    rng = np.random.default_rng(seed)
    C = rng.standard_normal((m, n - 1))
    C /= np.linalg.norm(C, axis=0)
    truth = np.zeros(n - 1)
    truth[:20], truth[40], truth[70:85], truth[120:125] = np.array([20, 30, 10, 20]) * rng.standard_normal(4)
    return -np.sign(C @ truth + rng.random())[:, None] * np.c_[C, np.ones(m)]


@paper_steps()
def run(method, A, alpha):
    """The iterations and the objective at which rule (50) holds, or at which the run was cut off."""
    m, n = A.shape
    z = co.Variable(n)
    cost = co.logistic(A @ z) + alpha * m * co.l1(z[:-1]) + 100 * alpha * m * co.l1(co.diff(z[:-1]))
    gram = A @ A.T
    beta = 7.8 / np.linalg.eigvalsh(gram)[-1]
    steps = {"beta": beta, "tau": 5 * beta, "gamma": 1 + 0.95 * (1 / 1.95 - 0.5)}
    best, previous = np.inf, np.zeros(n)
    for state in co.Problem(cost).iterate(method, steps=steps if method == "ppg" else None, max_iter=MOST_ITERATIONS):
        point, y = (state.z, state.y) if method == "ppg" else (state.u, state.v)
        if state.iteration % 500 == 0:
            z.value = point
            best = min(best, cost.value)
            pull = np.append(y[: n - 1] - np.diff(y[n - 1 :], prepend=0, append=0), 0)
            nu = -np.linalg.solve(gram, A @ pull)
            if not ((nu >= 0) & (nu <= 1)).all():
                nu = expit(A @ previous)
            gap = abs(best - np.sum(entr(nu) + entr(1 - nu))) / max(best, 1)
            size = max(np.linalg.norm(A.T @ nu), np.linalg.norm(pull), 1)
            if max(gap, 5 * np.linalg.norm(A.T @ nu + pull) / size) < 1e-4:
                break
        previous = point
    return state.iteration, best


def main(arguments=None):
    parser = options(__doc__, seeds=10)
    parser.add_argument("--columns", type=int, nargs="+", default=[10_000, 20_000, 30_000], help="the values of n")
    asked = parser.parse_args(arguments)
    m, columns, seeds = (250, asked.columns, asked.seeds) if asked.full else (30, [150], 1)
    heading("n", "α", "PPG iterations", "their standard error", "objective", "MFBS iterations, first instance")
    table = {}
    for n in columns:
        for alpha in (1e-4, 3e-4, 5e-4) if asked.full else (5e-4,):
            runs = np.array([run("ppg", design(seed, m, n), alpha) for seed in range(seeds)])
            table[n, alpha] = iterations, objective = runs.mean(axis=0)
            rival = run("mfbs", design(0, m, n), alpha)[0]
            spread = runs[:, 0].std() / np.sqrt(max(seeds - 1, 1))
            row(n, alpha, iterations, spread, objective, rival if rival < MOST_ITERATIONS else f">{rival}")
    return table


if __name__ == "__main__":
    main()
