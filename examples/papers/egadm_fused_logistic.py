"""Lin, Ma and Zhang, Figure 2 and Table 1: fused logistic regression by EGADM, against the sparse model."""

import matplotlib.pyplot as plt
import numpy as np
from common import heading, options, row, save

import compose as co

SIZES = [(100, 500), (100, 1000), (100, 2000), (1000, 2000), (1000, 5000), (1000, 10_000)]
SIZES += [(2000, 5000), (2000, 10_000), (2000, 20_000)]
#: The paper states no step and no stop rule. These runs take the theorem's step, and are read at fixed iterations.
READINGS = (100, 1000, 3000)


def models(truth, m, rng):
    """The weights, the mean loss, and the fused problem."""
    X = rng.standard_normal((m, truth.size))
    labels = np.sign(X @ truth + rng.random())
    w, intercept = co.Variable(truth.size), co.Variable()
    loss = co.logistic(co.multiply(-labels, X @ w + intercept)) / m
    return w, loss, co.Problem(loss + 5e-4 * co.l1(w) + 5e-2 * co.l1(co.diff(w)))


def figure_2(m, n, folder):
    """Returns how well each model's weights correlate with the true ones."""
    rng = np.random.default_rng(0)
    truth = np.repeat(rng.uniform(0, 20, 10) * [1, 0, 1, 0, 1, 0, 1, 0, 0, 0], n // 10)
    w, loss, fused = models(truth, m, rng)
    fused.solve("egadm")
    found = {"true weights": truth, "fused": w.value}
    for radius in (1, 5, 10):
        co.Problem(loss, [co.l1(w) <= radius]).solve()
        found[f"sparse, ‖x‖₁ ≤ {radius}"] = w.value
    figure, panels = plt.subplots(5, figsize=(8, 7.5), sharex=True, layout="constrained")
    for axes, (title, weights) in zip(panels, found.items(), strict=True):
        axes.plot(weights, linewidth=0.8)
        axes.set(title=title, ylabel="weight")
    panels[-1].set(xlabel="feature")
    save(figure, folder, "fused-against-sparse")
    return {title: np.corrcoef(truth, weights)[0, 1] for title, weights in found.items()}


def table_1(sizes):
    heading("m", "n", *(f"error at {k}" for k in READINGS), "accelerated: iterations", "‖x‖₀", "‖Lx‖₀")
    table = {}
    for m, n in sizes:
        truth = np.zeros(n)
        truth[:20], truth[40], truth[70:85], truth[120:125] = 20, 30, 10, 20
        w, _, problem = models(truth, m, np.random.default_rng(0))
        optimum = problem.solve("egadm")
        states = problem.iterate("egadm", max_iter=READINGS[-1])
        table[m, n] = errors = [state.objective / optimum - 1 for state in states if state.iteration in READINGS]
        counts = np.count_nonzero(w.value), np.count_nonzero(np.diff(w.value))
        row(m, n, *(f"{error:.1e}" for error in errors), problem.result.iterations, *counts)
    return table


def main(arguments=None):
    asked = options(__doc__).parse_args(arguments)
    correlations = figure_2(*((500, 1000) if asked.full else (100, 200)), asked.pictures)
    heading("weights", "correlation with the truth")
    for each in correlations.items():
        row(*each)
    return correlations, table_1(SIZES if asked.full else [(60, 150)])


if __name__ == "__main__":
    main()
