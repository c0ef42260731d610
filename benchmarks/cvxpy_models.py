"""The benchmark problems as a practised user writes them in CVXPY, and CVXPY's two solvers."""

import time
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import ndimage

from benchmarks.measure import Clock, Solver
from benchmarks.problems import Case


def _fused_logistic(cp, A, D, lam1, lam2):
    z = cp.Variable(A.shape[1])
    return cp.sum(cp.logistic(A @ z)) + lam1 * cp.norm1(z[:-1]) + lam2 * cp.norm1(D @ z[:-1]), [], [z]


def _fused_logistic_mean(cp, X, y, alpha, beta):
    w, c = cp.Variable(X.shape[1]), cp.Variable()
    loss = cp.sum(cp.logistic(cp.multiply(-y, X @ w + c))) / len(y)
    return loss + alpha * cp.norm1(w) + beta * cp.norm1(cp.diff(w)), [], [w, c]


def _graph_logistic(cp, A, D):
    z = cp.Variable(A.shape[1])
    return cp.sum(cp.logistic(A @ z)) + cp.norm1(D @ z), [], [z]


def _system_realization(cp, measured, mask, j, k, size, lam):
    z = cp.Variable(measured.shape)
    hankel = cp.vstack([z[:, i * size : (i + k) * size] for i in range(j)])
    return 0.5 * cp.sum_squares(cp.multiply(mask, z - measured)) + lam * cp.normNuc(hankel), [], [z]


def _isotropic_tv(cp, x):
    side = x.shape[0]
    D = sp.diags_array([np.append(-np.ones(side - 1), 0.0), np.ones(side - 1)], offsets=[0, 1], format="csr")
    return cp.sum(cp.norm(cp.vstack([cp.vec(D @ x, order="C"), cp.vec(x @ D.T, order="C")]), 2, axis=0))


def _blur_factor(kernel, side):
    """B such that B @ x @ B.T is the convolution, for a kernel that is the outer square of its row sums."""
    return sp.csr_array(ndimage.convolve1d(np.eye(side), kernel.sum(axis=1), axis=0, mode="reflect"))


def _tv_deblur(cp, kernel, observed, clean, lam):
    x, B = cp.Variable(observed.shape), _blur_factor(kernel, len(observed))
    return 0.5 * cp.sum_squares(B @ x @ B.T - observed) + lam * _isotropic_tv(cp, x), [], [x]


def _tv_denoise(cp, noisy, lam):
    x = cp.Variable(noisy.shape)
    return 0.5 * cp.sum_squares(x - noisy) + lam * _isotropic_tv(cp, x), [], [x]


def _kernel_svm(cp, K, y, C):
    x = cp.Variable(len(y))
    return 0.5 * cp.quad_form(x, K, assume_PSD=True) + C * cp.sum(cp.pos(1 - cp.multiply(y, K @ x))), [], [x]


def _lasso(cp, A, b, lam):
    x = cp.Variable(A.shape[1])
    return 0.5 * cp.sum_squares(A @ x - b) + lam * cp.norm1(x), [], [x]


def _sparse_logistic(cp, A, X, y, lam):
    z = cp.Variable(A.shape[1])
    return cp.sum(cp.logistic(A @ z)) + lam * cp.norm1(z), [], [z]


def _trend_filter(cp, y, lam):
    x = cp.Variable(len(y))
    return 0.5 * cp.sum_squares(x - y) + lam * cp.norm1(cp.diff(x, 2)), [], [x]


def _robust_pca(cp, M, rho):
    L, S = cp.Variable(M.shape), cp.Variable(M.shape)
    return cp.normNuc(L) + rho * cp.sum(cp.abs(S)), [L + S == M], [L, S]


def _graphical_lasso(cp, S, rho):
    X = cp.Variable(S.shape, symmetric=True)
    return -cp.log_det(X) + cp.sum(cp.multiply(S, X)) + rho * cp.sum(cp.abs(X)), [], [X]


def _robust_regression(cp, A, b, lam):
    x = cp.Variable(A.shape[1])
    return cp.norm1(A @ x - b) + lam * cp.norm1(x), [], [x]


def _two_block(cp, A, B, C, b, labels, lam):
    x, y = cp.Variable(A.shape[1]), cp.Variable(B.shape[1])
    return lam * cp.norm1(x) + cp.sum(cp.logistic(C @ y)) - (C.T @ labels) @ y, [A @ x + B @ y == b], [x, y]


#: Each model, and the solver to try first. The order changes only how long the benchmark takes, not its result.
MODELS = {
    "fused_logistic": (_fused_logistic, "Clarabel"),
    "fused_logistic_mean": (_fused_logistic_mean, "Clarabel"),
    "graph_logistic": (_graph_logistic, "Clarabel"),
    "system_realization": (_system_realization, "SCS"),
    "tv_deblur": (_tv_deblur, "SCS"),
    "tv_denoise": (_tv_denoise, "SCS"),
    "kernel_svm": (_kernel_svm, "Clarabel"),
    "lasso": (_lasso, "Clarabel"),
    "sparse_logistic": (_sparse_logistic, "SCS"),
    "trend_filter": (_trend_filter, "Clarabel"),
    "robust_pca": (_robust_pca, "SCS"),
    "graphical_lasso": (_graphical_lasso, "SCS"),
    "robust_regression": (_robust_regression, "Clarabel"),
    "two_block": (_two_block, "SCS"),
}


def build(name: str, case: Case) -> tuple[Any, list[Any]]:
    import cvxpy as cp

    cost, constraints, variables = MODELS[name][0](cp, **case.data)
    return cp.Problem(cp.Minimize(cost), constraints), variables


def _run_clarabel(case: Case, setting: tuple[str, float], clock: Clock) -> None:
    name, factor = setting
    problem, variables = build(name, case)
    tol = factor * case.tol
    problem.solve(solver="CLARABEL", tol_gap_rel=tol, tol_gap_abs=1e-3 * tol, tol_feas=tol)
    clock.hand_in(*(variable.value for variable in variables))


def _run_scs(case: Case, name: str, clock: Clock) -> None:
    """The tolerance tightens between warm restarts. Only their iterations count, as in one run to the last of them."""
    problem, variables = build(name, case)
    for rung, eps in enumerate(np.logspace(-2, -9, 8)):
        start = time.perf_counter()
        problem.solve(solver="SCS", eps_abs=eps, eps_rel=eps, max_iters=10**7, warm_start=True)
        refund = time.perf_counter() - start - problem.solver_stats.solve_time if rung else 0.0
        if clock.hand_in(*(variable.value for variable in variables), refund=refund):
            return


def solvers(name: str) -> list[Solver]:
    clarabel = Solver("Clarabel", _run_clarabel, tuple((name, factor) for factor in (10, 0.1, 1e-3)))
    return sorted([clarabel, Solver("SCS", _run_scs, (name,))], key=lambda solver: solver.label != MODELS[name][1])
