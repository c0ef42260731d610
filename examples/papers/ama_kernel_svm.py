"""Bitterlich, Boţ, Csetnek and Wanka, Tables 1 and 2: a kernel SVM on fives and sixes, by proximal AMA and AMA."""

import numpy as np
from common import heading, options, paper_steps, row
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import compose as co


def fives_and_sixes(path):
    """Images of unit length and their labels: three quarters to train on, and the rest."""
    X, digit = (np.load(path)[name] for name in "Xy") if path else load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(np.flatnonzero((digit == 5) | (digit == 6)))
    X, y = X[order] / np.linalg.norm(X[order].astype(float), axis=1, keepdims=True), np.where(digit[order] == 5, 1, -1)
    cut = 3 * len(y) // 4
    return X[:cut], y[:cut], X[cut:], y[cut:]


@paper_steps()
def compare(X, y, X_test, y_test, width, metric):
    """For each method, the iterations to the optimum's test error and to an RMSE of 1e-3, and that error."""
    K, K_test = (np.exp(-cdist(each, X, "sqeuclidean") / (2 * width**2)) for each in (X, X_test))
    x = co.Variable(len(y))
    problem = co.Problem(0.5 * co.quad_form(x, K) + co.hinge(co.multiply(y, K @ x)))
    problem.solve(tol=1e-9)
    error = np.mean(np.sign(K_test @ x.value) != y_test)
    spectrum = np.linalg.eigvalsh(K)
    c = 2 * spectrum[0] / spectrum[-1] ** 2 - 1e-8
    found = {}
    for method, steps in {"proximal_ama": {"c": c, "sigma": 1 / c, "metric": metric}, "ama": {"c": c}}.items():
        as_good = None
        for state in problem.iterate(method, steps=steps, max_iter=100_000):
            if as_good is None and np.mean(np.sign(K_test @ state.x) != y_test) <= error:
                as_good = state.iteration
            if np.sqrt(np.mean((state.x - x.value) ** 2)) <= 1e-3:
                break
        found[method] = as_good, state.iteration, error
    return found


def main(arguments=None):
    parser = options(__doc__)
    parser.add_argument("--data", help="an .npz file of MNIST images X and digits y, in place of the 8×8 digits")
    asked = parser.parse_args(arguments)
    if asked.full and not asked.data:
        parser.error("--full needs MNIST, which is not part of this project: pass --data")
    data = fives_and_sixes(asked.data)
    heading("σ", "τ", "method", "iterations to the final test error", "to RMSE ≤ 1e-3", "test error")
    table = {}
    # The small digits lie closer together than MNIST's, so the same kernel needs a smaller width.
    for width, metric in [(0.2, 10), (0.25, 102)] if asked.data else [(0.1, 10)]:
        table[width] = compare(*data, width, metric)
        for method, (as_good, iterations, error) in table[width].items():
            row(width, metric * (method != "ama"), method, as_good, iterations, f"{error:.2%}")
    return table


if __name__ == "__main__":
    main()
