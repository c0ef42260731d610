"""Raw, unscaled data sets under the models that suit them, against CVXPY with Clarabel.

python -m benchmarks.reliability.real_data FOLDER [part of a case's name]
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from sklearn import datasets

import compose as co
from benchmarks.reliability.twin import clarabel, twin

#: Penalties, as shares of the one at which the solution is about to become trivial.
WEAK, MIDDLING, STRONG = 1e-3, 3e-2, 0.3


def _linear_model(lib, X, y, share, loss, fused=False):
    w, c = lib.Variable(X.shape[1]), lib.Variable()
    prediction = X @ w + c
    fit, slope = {
        "squares": lambda: (0.5 * lib.sum_squares(prediction - y), y - y.mean()),
        "quantile": lambda: (lib.quantile_loss(y - prediction, 0.7), (y > np.quantile(y, 0.7)) - 0.3),
        "logistic": lambda: (lib.logistic(lib.multiply(-y, prediction)), (y - y.mean()) / 2),
        "hinge": lambda: (lib.hinge(lib.multiply(y, prediction)), y - y.mean()),
    }[loss]()
    weight = share * np.abs(X.T @ (slope - slope.mean())).max()
    penalty = lib.l1(w) + lib.l1(lib.diff(w)) if fused else lib.l1(w)
    return lib.Problem(lib.Minimize(fit + weight * penalty))


def _trend(lib, y, share, order):
    x = lib.Variable(y.size)
    residual = y - np.polynomial.Chebyshev.fit(np.arange(y.size), y, order - 1)(np.arange(y.size))
    for _ in range(order):
        residual = np.cumsum(residual)
    weight = share * np.abs(residual).max()
    return lib.Problem(lib.Minimize(0.5 * lib.sum_squares(x - y) + weight * lib.l1(lib.diff(x, order))))


def _hankel(lib, y, share, rows=8, columns=33):
    measured = np.atleast_2d(y.T)[:, : rows + columns - 1].astype(float)
    z = lib.Variable(measured.shape)
    weight = share * np.linalg.norm(measured) / np.sqrt(rows)
    fit = 0.5 * lib.sum_squares(z - measured)
    return lib.Problem(lib.Minimize(fit + weight * lib.nuclear_norm(lib.hankel(z, rows, columns))))


def _signs(labels):
    return np.where(labels == labels.max(), 1.0, -1.0)


def _supervised(name, X, y, losses, fused=False, shares=(WEAK, STRONG)):
    for loss in losses:
        for share in shares:
            model = partial(_linear_model, X=X, y=y, share=share, loss=loss, fused=fused)
            yield f"{name}, {'fused ' * fused}{loss}, {share:g}", model


def bundled_cases():
    for name in ("iris", "wine", "breast_cancer", "digits"):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        yield from _supervised(name, X, _signs(y), ("logistic", "hinge"))
    yield from _supervised("diabetes", *datasets.load_diabetes(return_X_y=True, scaled=False), ("squares", "quantile"))
    X, Y = datasets.load_linnerud(return_X_y=True)
    yield from _supervised("linnerud", X, Y[:, 0], ("squares", "quantile"))


def fused_logistic_cases(folder):
    for name, suffix in (("ham", "_train"), ("coffee", "_train"), ("phoneme_aa_ao", "")):
        data = np.load(folder / f"{name}.npz")
        X, y = data["X" + suffix], _signs(data["y" + suffix])
        yield from _supervised(name, X, y, ("logistic",), True, (WEAK, MIDDLING, STRONG))
        yield from _supervised(name, X, y, ("hinge",))


def other_cases(folder):
    def load(name):
        return np.load(folder / f"{name}.npz")

    gasoline = load("gasoline")
    yield from _supervised("gasoline", gasoline["X"], gasoline["y"], ("squares", "quantile"))
    yield from _supervised("gasoline", gasoline["X"], gasoline["y"], ("squares",), fused=True)
    for name in ("leukemia", "mnist56", "a9a", "w1a"):
        X = load(name)["X"] if "X" in load(name) else sp.load_npz(folder / f"{name}.npz")
        yield from _supervised(name, X, _signs(load(name)["y"]), ("logistic", "hinge"))
    for share in (WEAK, STRONG):
        for name, y in (("snp500", load("snp500")["log_price"]), ("cgh", load("cgh")["gbm"])):
            for order in (1, 2, 3):
                yield f"{name}, trend of order {order}, {share:g}", partial(_trend, y=y, share=share, order=order)
        for name in ("hair_dryer", "cd_player_arm"):
            y = load(name)["y"]
            yield f"{name}, Hankel, {share:g}", partial(_hankel, y=y, share=share)
            yield (
                f"{name}, trend of order 2, {share:g}",
                partial(_trend, y=y.reshape(len(y), -1)[:, 0], share=share, order=2),
            )


def compare(model):
    """compose's problem, solved, and how far the objective at its point lies above that at Clarabel's, relatively.

    CVXPY evaluates both. The excess is NaN, which passes no test, unless both solvers found a solution.
    """
    problem, reference = model(co), model(twin)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", co.ComposeWarning)
        problem.solve(time_limit=120)
    if not clarabel(reference, 1e-9).startswith("optimal") or problem.objective.value is None:
        return problem, np.nan
    theirs, values = reference.objective.value, {variable.shape: variable.value for variable in problem.variables()}
    for variable in reference.variables():
        variable.value = values.pop(variable.shape)
    return problem, (reference.objective.value - theirs) / abs(theirs)


def main(folder, wanted=""):
    cases = [*bundled_cases(), *fused_logistic_cases(Path(folder)), *other_cases(Path(folder))]
    cases, good, unchecked = [case for case in cases if wanted in case[0]], 0, 0
    for name, model in cases:
        started = time.perf_counter()
        problem, excess = compare(model)
        result, seconds = problem.result, time.perf_counter() - started
        good += problem.status == "optimal" and excess <= 1e-5
        unchecked += np.isnan(excess)
        print(
            f"{name:45} {problem.status:18} {excess:9.1e}  {result.method:19} {result.iterations:6} iterations "
            f"{result.seconds:7.3f} s, Clarabel {seconds - result.seconds:7.3f} s",
            flush=True,
        )
    print(f"{good} of {len(cases)} are optimal and no more than 1e-5 above Clarabel; {unchecked} unchecked")
    return int(good < len(cases) or not cases)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
