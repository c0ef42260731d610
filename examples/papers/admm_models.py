"""The two models with which Lin, Ma and Zhang introduce ADMM, (1.6) and (1.7). The paper gives no figures for them."""

import numpy as np
from common import heading, options, row

import compose as co


def robust_pca(n, rng):
    """The problem, and the relative error of its low-rank part."""
    truth = rng.standard_normal((n, n // 20)) @ rng.standard_normal((n // 20, n))
    M = truth + rng.uniform(-50, 50, (n, n)) * (rng.random((n, n)) < 0.05)
    X, Y = co.Variable((n, n)), co.Variable((n, n))
    problem = co.Problem(co.nuclear_norm(X) + co.l1(Y) / np.sqrt(n), [X + Y == M])  # noqa: SIM300
    return problem, lambda: np.linalg.norm(X.value - truth) / np.linalg.norm(truth)


def graphical_lasso(n, rng):
    """The problem, and the relative error of its inverse covariance, whose graph is a chain."""
    truth = np.eye(n) + 0.4 * (np.eye(n, k=1) + np.eye(n, k=-1))
    samples = rng.multivariate_normal(np.zeros(n), np.linalg.inv(truth), 50 * n)
    X = co.Variable((n, n), symmetric=True)
    problem = co.Problem(-co.log_det(X) + co.trace(np.cov(samples.T) @ X) + 0.03 * co.l1(X))
    return problem, lambda: np.linalg.norm(X.value - truth) / np.linalg.norm(truth)


def main(arguments=None):
    n = 200 if options(__doc__).parse_args(arguments).full else 40
    heading("model", "n", "ADMM", "status", "iterations", "objective", "error in the matrix")
    table = {}
    for model in (robust_pca, graphical_lasso):
        for form in ("textbook", "accelerated"):
            problem, error = model(n, np.random.default_rng(0))
            problem.solve("admm", textbook=form == "textbook")
            table[model.__name__, form] = problem.result, error()
            row(model.__name__, n, form, problem.status, problem.result.iterations, f"{problem.value:.7g}", error())
    return table


if __name__ == "__main__":
    main()
