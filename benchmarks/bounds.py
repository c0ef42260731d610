"""Lower bounds on the benchmarks' optima by weak duality, with no part of compose in the proof.

Each function takes a near-solution as a hint, builds a dual point, makes it feasible and gives its value. A poor hint
gives a poor bound, never a false one.
"""

import numpy as np
import scipy.sparse as sp
from scipy import ndimage
from scipy.fft import dctn, idctn
from scipy.optimize import linprog
from scipy.special import entr, expit

from benchmarks.problems import forward_differences

#: Those that iterate stop here, or once their bound is within this share of the hint's objective.
MOST_ITERATIONS, CLOSE = 3000, 5e-5


def _entropy(theta):
    """Minus the conjugate of the logistic loss; minus infinity outside [0, 1]."""
    return (entr(theta) + entr(1 - theta)).sum()


def _logistic_bound(A, z, weight, lam, D=None, intercept=False):
    """For weight·logistic(Az) + lam·‖w‖₁ + ‖Dw‖₁, where w is z without the intercept in its last entry."""
    theta = expit(A @ z)
    if intercept:
        room = theta * (1 - theta) * A[:, -1]
        theta = theta - room * (A[:, -1] @ theta) / (A[:, -1] @ room)
    slope = weight * (A.T @ theta)[: z.size - intercept]
    if D is None:
        return weight * _entropy(theta / max(np.abs(slope).max() / lam, 1))
    # The linear programme max s ≤ 1 subject to |y| ≤ 1 and |s·slope + Dᵀy| ≤ lam. Its answer is checked below.
    rows = sp.hstack([D.T / lam, slope[:, None] / lam, sp.eye_array(slope.size)])
    cost, limits = np.zeros(rows.shape[1]), np.tile([-1.0, 1.0], (rows.shape[1], 1))
    cost[D.shape[0]], limits[D.shape[0]] = -1, (0, 1)
    found = linprog(cost, A_eq=rows, b_eq=np.zeros(slope.size), bounds=limits).x
    y, share = found[: D.shape[0]], found[D.shape[0]]
    return weight * _entropy(share * theta / max(np.abs(share * slope + D.T @ y).max() / lam, np.abs(y).max(), 1))


def _fused_logistic(hint, A, D, lam1, lam2):
    return _logistic_bound(A, hint.values[0], 1.0, lam1, lam2 * D, intercept=True)


def _fused_logistic_mean(hint, X, y, alpha, beta):
    A, n = -y[:, None] * np.c_[X, np.ones(len(y))], X.shape[1]
    D = sp.diags_array([-beta, beta], offsets=[0, 1], shape=(n - 1, n))
    return _logistic_bound(A, np.append(*hint.values), 1 / len(y), alpha, D, intercept=True)


def _graph_logistic(hint, A, D):
    edges = D.shape[0] - D.shape[1]
    return _logistic_bound(A, hint.values[0], 1.0, D[edges, 0], D[:edges])


def _sparse_logistic(hint, A, X, y, lam):
    return _logistic_bound(A, hint.values[0], 1.0, lam)


def _lasso(hint, A, b, lam):
    theta = b - A @ hint.values[0]
    theta /= max(np.abs(A.T @ theta).max() / lam, 1)
    return theta @ b - theta @ theta / 2


def _kernel_svm(hint, K, y, C):
    alpha = np.clip(y * hint.values[0], 0, C)
    return alpha.sum() - (y * alpha) @ K @ (y * alpha) / 2


def _graphical_lasso(hint, S, rho):
    inverse = np.linalg.inv(hint.values[0])
    nudge = np.where(hint.values[0] != 0, rho * np.sign(hint.values[0]), (inverse + inverse.T) / 2 - S)
    values = np.linalg.eigvalsh(S + np.clip(nudge, -rho, rho))
    return np.log(values).sum() + len(S) if values[0] > 0 else -np.inf


def _robust_pca(hint, M, rho):
    Y = np.clip(-hint.duals[0], -rho, rho)
    return (Y * M).sum() / max(np.linalg.norm(Y, 2), 1)


def _robust_regression(hint, A, b, lam):
    """At a vertex, as many rows are fitted exactly as there are coefficients in use."""
    x = hint.values[0]
    residual, used = b - A @ x, np.abs(x) * np.linalg.norm(A, axis=0) > 1e-7 * np.linalg.norm(b)
    exact, y = np.argsort(np.abs(residual))[: used.sum()], np.sign(residual)
    y[exact] = 0.0
    y[exact] = np.linalg.lstsq(A[exact][:, used].T, (lam * np.sign(x) - A.T @ y)[used])[0]
    return y @ b / max(np.abs(y).max(), np.abs(A.T @ y).max() / lam)


def _two_block(hint, A, B, C, b, labels, lam):
    """The equation Cᵀ(θ - labels) + Bᵀλ = 0 survives shrinking θ - labels and λ together."""
    theta, multiplier = expit(C @ hint.values[1]), hint.duals[0]
    room, rows = np.append(theta * (1 - theta), np.ones(b.size)), np.vstack([C, B]).T
    pair = np.append(theta - labels, multiplier)
    pair -= room * np.linalg.lstsq(rows * room, rows @ pair)[0]
    pair /= max(np.abs(A.T @ pair[labels.size :]).max() / lam, 1)
    return _entropy(labels + pair[: labels.size]) - b @ pair[labels.size :]


def _trend_filter(hint, y, lam):
    """Summing the residual twice would lose too many digits, so Clarabel gives the dual point."""
    import cvxpy as cp

    x, bends = cp.Variable(y.size), cp.Variable(y.size - 2)
    tie = cp.diff(x, 2) == bends
    cp.Problem(cp.Minimize(0.5 * cp.sum_squares(x - y) + lam * cp.norm1(bends)), [tie]).solve("CLARABEL")
    pull = np.diff(np.pad(np.clip(tie.dual_value, -lam, lam), 2), 2)
    return pull @ y - pull @ pull / 2


def _best_of(bounds, hint):
    best = -np.inf
    for bound in bounds:
        if (best := max(best, bound)) >= (1 - CLOSE) * hint.objective:
            break
    return best


def _gradient_adjoint(y):
    return -np.diff(y[0, :-1], axis=0, prepend=0, append=0) - np.diff(y[1, :, :-1], axis=1, prepend=0, append=0)


def _into_discs(y, radius):
    return y / np.maximum(np.sqrt(y[0] ** 2 + y[1] ** 2) / radius, 1)


def _tv_denoise(hint, noisy, lam):
    def bounds():
        """Beck and Teboulle's projected gradient steps on the dual."""
        y = ahead = np.zeros((2, *noisy.shape))
        for k in range(MOST_ITERATIONS):
            old, y = y, _into_discs(ahead + forward_differences(noisy - _gradient_adjoint(ahead)) / 8, lam)
            ahead = y + k / (k + 3) * (y - old)
            if k % 20 == 0:
                pull = _gradient_adjoint(y)
                yield (pull * (noisy - pull / 2)).sum()

    return _best_of(bounds(), hint)


def _tv_deblur(hint, kernel, observed, clean, lam):
    """The cosine transform makes the blur K and DᵀD diagonal. If Dᵀy = -Kθ, the bound is -½‖θ‖² - <θ, observed>."""

    def spectrum(function):
        return dctn(function(idctn(np.ones(observed.shape), norm="ortho")), norm="ortho")

    blur = spectrum(lambda x: ndimage.convolve(x, kernel, mode="reflect"))
    laplacian = spectrum(lambda x: _gradient_adjoint(forward_differences(x)))
    data, rho = dctn(observed, norm="ortho"), 300 * lam

    def bounds():
        """ADMM from the hint. Its x-step gives a pair (θ, y) that meets the equation, and shrinking keeps that."""
        v = forward_differences(hint.values[0])
        for _ in range(MOST_ITERATIONS):
            scaled_dual = _into_discs(v, lam / rho)
            target = v - 2 * scaled_dual
            x = (blur * data + rho * dctn(_gradient_adjoint(target), norm="ortho")) / (blur**2 + rho * laplacian)
            slopes = forward_differences(idctn(x, norm="ortho"))
            y, v = rho * (slopes - target), v + 1.8 * (slopes - v + scaled_dual)
            theta = (blur * x - data) / max(np.sqrt(y[0] ** 2 + y[1] ** 2).max() / lam, 1)
            yield -(theta * (theta / 2 + data)).sum()

    return _best_of(bounds(), hint)


def _system_realization(hint, measured, mask, j, k, size, lam):
    def hankel(z):
        return np.vstack([z[:, i * size : (i + k) * size] for i in range(j)])

    def adjoint(Y):
        return sum(np.pad(rows, ((0, 0), (i * size, (j - 1 - i) * size))) for i, rows in enumerate(np.split(Y, j)))

    def bounds():
        """ADMM from the hint. Its z-step gives a Y whose adjoint vanishes where nothing was measured."""
        v, rho = hankel(hint.values[0]), 0.3
        counts = adjoint(np.ones(v.shape))
        for _ in range(MOST_ITERATIONS):
            squares, U = np.linalg.eigh(v @ v.T)
            scaled_dual = (U / np.maximum(np.sqrt(np.abs(squares)) * rho / lam, 1)) @ (U.T @ v)
            target = v - 2 * scaled_dual
            image = hankel((mask * measured + rho * adjoint(target)) / (mask + rho * counts))
            Y, v = rho * (image - target), v + 1.8 * (image - v + scaled_dual)
            pull = adjoint(Y) / max(np.sqrt(np.linalg.eigvalsh(Y @ Y.T)[-1]) / lam, 1)
            yield (mask * pull * (measured - pull / 2)).sum()

    return _best_of(bounds(), hint)


class Hint:
    """The variables' values and the constraints' duals of a near-solution, and the objective there."""

    def __init__(self, case, values, duals):
        self.values, self.duals, self.objective = values, duals, case.objective(*values)


def lower_bound(name, case, values, duals=()):
    return float(globals()["_" + name](Hint(case, values, duals), **case.data))
