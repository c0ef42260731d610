"""Solvers written for one kind of problem, each called as its own manual advises for speed."""

import contextlib

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from benchmarks.measure import Solver

#: Tolerances from loose to tight, two to a decade.
LADDER = tuple(np.logspace(0, -9, 19))
ENDLESS = 10**7


def _skglm_lasso(case, tol, clock):
    from skglm import Lasso

    A, b, lam = case.data.values()
    clock.hand_in(Lasso(lam / len(b), tol=tol, fit_intercept=False, max_iter=200).fit(A, b).coef_)


def _skglm_logistic(case, tol, clock):
    from skglm import SparseLogisticRegression

    _, X, y, lam = case.data.values()
    alpha = lam / len(y)
    model = SparseLogisticRegression(alpha, tol=tol * alpha, fit_intercept=False, max_iter=200)
    clock.hand_in(model.fit(_narrow(X.tocsc()), _labels(y)).coef_.ravel())


def _narrow(matrix):
    """The matrix with 32-bit indices, which liblinear needs."""
    parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return (sp.csr_matrix if matrix.format == "csr" else sp.csc_matrix)(parts, shape=matrix.shape)


def _labels(y):
    return np.where(y > 0, 1.0, -1.0)


def _sklearn_lasso(case, tol, clock):
    from sklearn.linear_model import Lasso

    A, b, lam = case.data.values()
    clock.hand_in(Lasso(lam / len(b), tol=tol, fit_intercept=False, max_iter=ENDLESS).fit(A, b).coef_)


def _liblinear(case, tol, clock):
    from sklearn.linear_model import LogisticRegression

    _, X, y, lam = case.data.values()
    model = LogisticRegression(
        l1_ratio=1.0, C=1 / lam, solver="liblinear", tol=tol, fit_intercept=False, max_iter=1000, random_state=0
    )
    clock.hand_in(model.fit(_narrow(X.tocsr()), _labels(y)).coef_.ravel())


def _sklearn_graphical_lasso(case, tol, clock):
    from sklearn.covariance import graphical_lasso

    S, rho = case.data.values()
    # It leaves the diagonal unpenalised. The diagonal is positive, so its penalty is a linear term.
    shifted = S + rho * np.eye(len(S))
    clock.hand_in(graphical_lasso(shifted, rho, tol=tol, enet_tol=min(1e-4, 1e-4 * tol), max_iter=200)[1])


def _copt_fused(clock, A, weight, lam1, lam2, answer):
    """Adaptive three-operator splitting, with copt's exact prox of total variation. The last entry is free."""
    import copt
    from copt.penalty import L1Norm
    from copt.tv_prox import prox_tv1d

    def loss(z, return_gradient=True):
        margins = A @ z
        value = weight * np.logaddexp(0, margins).sum()
        return (value, weight * (expit(margins) @ A)) if return_gradient else value

    copt.minimize_three_split(
        loss,
        np.zeros(A.shape[1]),
        lambda z, step: np.append(prox_tv1d(z[:-1], step * lam2), z[-1]),
        lambda z, step: np.append(L1Norm(lam1).prox(z[:-1], step), z[-1]),
        tol=0,
        max_iter=ENDLESS,
        h_Lipschitz=lam1 * np.sqrt(A.shape[1]),
        callback=lambda state: not clock.watch(lambda: answer(state["x"])),
    )


def _copt_fused_logistic(case, _, clock):
    A, _, lam1, lam2 = case.data.values()
    _copt_fused(clock, A, 1.0, lam1, lam2, lambda z: [z])


def _copt_fused_logistic_mean(case, _, clock):
    X, y, alpha, beta = case.data.values()
    _copt_fused(clock, -y[:, None] * np.c_[X, np.ones(len(y))], 1 / len(y), alpha, beta, lambda z: [z[:-1], z[-1]])


class _Finished(Exception):
    """PyProximal's callbacks cannot stop a run in any other way."""


def _watching(clock, answer):
    def callback(x):
        if clock.watch(lambda: answer(x)):
            raise _Finished

    return callback


def _pyproximal_denoise(case, _, clock):
    """Chambolle and Pock's method, with the shrinking steps that strong convexity allows."""
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import PrimalDual

    noisy, lam = case.data.values()
    steps = [1.0]
    while len(steps) < 20_000:
        steps.append(steps[-1] / np.sqrt(1 + steps[-1]))
    tau = np.array(steps)
    with contextlib.suppress(_Finished):
        PrimalDual(
            pyproximal.L2(b=noisy.ravel()),
            pyproximal.L21(ndim=2, sigma=lam),
            pylops.Gradient(noisy.shape, edge=False, kind="forward"),
            noisy.flatten(),
            tau,
            1 / (8 * tau),
            niter=len(tau),
            callback=_watching(clock, lambda x: [x.reshape(noisy.shape)]),
        )


#: For each peer, the problems that it is made for.
SPECIALISTS = {
    "skglm": {
        "lasso": Solver("skglm", _skglm_lasso, LADDER),
        "sparse_logistic": Solver("skglm", _skglm_logistic, LADDER),
    },
    "sklearn": {
        "lasso": Solver("scikit-learn", _sklearn_lasso, LADDER),
        "sparse_logistic": Solver("liblinear", _liblinear, LADDER),
        "graphical_lasso": Solver("scikit-learn", _sklearn_graphical_lasso, (100.0, 10.0, *LADDER)),
    },
    "pyproximal": {"tv_denoise": Solver("PyProximal", _pyproximal_denoise, grace=5.0)},
    "copt": {
        "fused_logistic": Solver("copt", _copt_fused_logistic, grace=5.0),
        "fused_logistic_mean": Solver("copt", _copt_fused_logistic_mean, grace=5.0),
    },
}
