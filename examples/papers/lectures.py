"""The O(1/k) bounds of the proximal gradient and dual proximal methods along real runs, and the slides' stop rule."""

import matplotlib.pyplot as plt
import numpy as np
from common import heading, options, row, save

import compose as co


def proximal_gradient(n, iterations, rng):
    """On a lasso: the objective's error, its bound ‖x*‖²/(2tk), and the stop rule's ‖u‖/L."""
    A = rng.standard_normal((n // 2, n))
    b = A @ (rng.standard_normal(n) * (rng.random(n) < 0.1)) + 0.1 * rng.standard_normal(n // 2)
    x = co.Variable(n)
    problem = co.Problem(0.5 * co.sum_squares(A @ x - b) + 0.02 * np.abs(A.T @ b).max() * co.l1(x))
    optimum, L = problem.solve(tol=1e-11), np.linalg.norm(A, 2) ** 2
    rows, previous = [], np.zeros(n)
    for state in problem.iterate("proximal_gradient", steps={"step": 1 / L}, max_iter=iterations):
        move, previous = state.x - previous, state.x
        rule = np.linalg.norm(A.T @ (A @ move) / L - move)
        rows.append((state.objective - optimum, L * (x.value @ x.value) / (2 * state.iteration), rule))
    return np.array(rows).T, optimum


def dual_proximal(n, iterations, rng):
    """On denoising, where μ = 1: ‖x - x*‖², and its bound ‖y*‖²/(tμk)."""
    b = np.repeat(rng.standard_normal(10), n // 10) + 0.3 * rng.standard_normal(n)
    x, step = co.Variable(n), 0.25
    problem = co.Problem(0.5 * co.sum_squares(x - b) + 2 * co.l1(co.diff(x)))
    problem.solve(tol=1e-11)
    dual = np.cumsum(x.value - b)[:-1]
    # Each x answers the dual point of the iteration before, so the first belongs to k = 0.
    _, *states = problem.iterate("dual_proximal_gradient", steps={"step": step}, max_iter=iterations + 1)
    errors = [np.sum((state.x - x.value) ** 2) for state in states]
    return np.array([errors, dual @ dual / (step * np.arange(1, iterations + 1))])


def main(arguments=None):
    asked = options(__doc__).parse_args(arguments)
    n, iterations = (1000, 5000) if asked.full else (100, 1000)
    (errors, bounds, rule), optimum = proximal_gradient(n, iterations, np.random.default_rng(0))
    runs = {
        "proximal gradient": (errors, bounds),
        "dual proximal": dual_proximal(n, iterations, np.random.default_rng(0)),
    }
    figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    heading("method", "largest ratio of error to bound")
    ratios, k = {}, np.arange(1, iterations + 1)
    for axes, (name, (measured, bound)), label in zip(panels, runs.items(), ("F(x) − F*", "‖x − x*‖²"), strict=False):
        ratios[name] = float(np.max(measured / bound))
        row(name, ratios[name])
        axes.loglog(k, np.maximum(measured, 1e-12), label="the run")
        axes.loglog(k, bound, "--", label="the bound")
        axes.set(title=name, xlabel="iteration", ylabel=label)
        axes.legend()
    stop = int(np.argmax(rule <= 1e-6))
    print(f"\n‖u‖/L ≤ 1e-6 first holds at iteration {stop + 1}, with a relative error of {errors[stop] / optimum:.1e}")
    panels[2].semilogy(k[: 2 * stop], rule[: 2 * stop])
    panels[2].axhline(1e-6, color="grey", linestyle=":")
    panels[2].set(title="the stop rule", xlabel="iteration", ylabel="‖u‖/L")
    save(figure, asked.pictures, "lectures")
    return ratios, errors[stop] / optimum


if __name__ == "__main__":
    main()
