"""Lin, Ma and Zhang, Tables 2 and 3: the iterations that ADMM and EGADM need to pass 100 steps of ISTA on a lasso."""

import numpy as np
from common import heading, options, paper_steps, row

import compose as co

SIZES = [(100, 1000), (100, 2000), (100, 5000), (100, 8000), (1000, 100), (1000, 200), (2000, 200), (5000, 100)]
SIZES += [(5000, 200), (8000, 100), (8000, 200)]
GAMMAS, MOST_ITERATIONS = (1.0, 0.8, 0.5, 0.1), 1000


def entries(gamma):
    return {
        "ADMM": ("admm", {"rho": gamma}),
        "ADMM-5": ("admm", {"rho": gamma, "step": gamma, "gradient_steps": 5}),
        "ADMM-10": ("admm", {"rho": gamma, "step": gamma, "gradient_steps": 10}),
        "EGADM": ("egadm", {"gamma": gamma, "tau": gamma}),
    }


def counts(seed, m, n):
    """A row for each γ, and a column for each method."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    A /= np.linalg.norm(A, 2)
    b = A @ rng.permutation(np.r_[rng.standard_normal(n // 10), np.zeros(n - n // 10)])
    x = co.Variable(n)
    problem = co.Problem(0.1 * co.l1(x) + 0.5 * co.sum_squares(A @ x - b))

    def objective(state):
        return 0.1 * np.abs(state.x).sum() + 0.5 * np.sum((A @ state.x - b) ** 2)

    *_, ista = problem.iterate("proximal_gradient", steps={"step": 1.0}, max_iter=100)
    # On tall data ISTA has converged to rounding by then, and only an error in rounding could go below it.
    target = objective(ista) * (1 + 1e-15)

    def count(method, steps):
        states = problem.iterate(method, steps=steps, max_iter=MOST_ITERATIONS)
        return next((state.iteration for state in states if objective(state) < target), MOST_ITERATIONS)

    with paper_steps(), np.errstate(over="ignore", invalid="ignore"):
        return [[count(*entry) for entry in entries(gamma).values()] for gamma in GAMMAS]


def main(arguments=None):
    asked = options(__doc__, seeds=5).parse_args(arguments)
    heading("m", "n", "γ", *entries(1.0))
    table = {}
    for m, n in SIZES if asked.full else SIZES[:1]:
        table[m, n] = np.mean([counts(seed, m, n) for seed in range(asked.seeds if asked.full else 1)], axis=0)
        for gamma, found in zip(GAMMAS, table[m, n], strict=True):
            row(m, n, gamma, *found)
    return table


if __name__ == "__main__":
    main()
