"""CVXPY under compose's names, so that one function can write a model in both."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.fft
import scipy.signal
import scipy.sparse as sp
from scipy import ndimage


def _through(function, x):
    """A linear NumPy function applied to an expression, by its matrix."""
    images = [function(unit.reshape(x.shape)) for unit in np.eye(x.size)]
    matrix = sp.csr_array(np.stack([image.ravel() for image in images], axis=1))
    return cp.reshape(matrix @ cp.vec(x, order="C"), images[0].shape, order="C")


class Twin:
    def __getattr__(self, name):
        return getattr(cp, name)

    softplus = staticmethod(cp.logistic)
    nuclear_norm = staticmethod(cp.normNuc)

    def logistic(self, v):
        return cp.sum(cp.logistic(v))

    def l1(self, v):
        return cp.sum(cp.abs(v))

    def norm2(self, v):
        return cp.norm(v, 2)

    def hinge(self, v):
        return cp.sum(cp.pos(1 - v))

    def quantile_loss(self, v, q):
        return cp.sum(cp.maximum(q * v, (q - 1) * v))

    def l21(self, x, axis):
        return cp.sum(cp.norm(x, 2, axis=axis))

    def group_l1(self, x, groups):
        return sum(cp.norm(x[group], 2) for group in groups)

    def sorted_l1(self, x, weights):
        drops = np.append(-np.diff(weights), weights[-1])
        return sum(drop * cp.sum_largest(cp.abs(x), k + 1) for k, drop in enumerate(drops))

    def reshape(self, x, shape):
        return cp.reshape(x, shape, order="C")

    def vec(self, x):
        return cp.vec(x, order="C")

    def cumsum(self, x):
        return _through(np.cumsum, x)

    def dct(self, x):
        return _through(lambda v: scipy.fft.dctn(v, norm="ortho"), x)

    def fft(self, x):
        return scipy.fft.fft(np.eye(x.size), norm="ortho") @ x

    def gradient(self, x):
        return _through(lambda v: np.stack([np.diff(v, axis=a, append=v.take([-1], a)) for a in range(v.ndim)]), x)

    def convolve(self, kernel, x, mode="full"):
        if mode in ("wrap", "reflect"):
            return _through(lambda v: ndimage.convolve(v, kernel, mode=mode), x)
        return _through(lambda v: scipy.signal.convolve(v, kernel, mode=mode), x)

    def hankel(self, z, block_rows, block_columns):
        width = z.shape[1] // (block_rows + block_columns - 1)
        return cp.vstack([z[:, i * width : (i + block_columns) * width] for i in range(block_rows)])


twin = Twin()


def clarabel(problem, accuracy=1e-10):
    """Solve as accurately as Clarabel can. Returns the status, which is "failed" if it cannot."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for tol in (accuracy, 1e-8):
            try:
                problem.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            except cp.SolverError:
                continue
            if not problem.status.endswith("inaccurate"):
                break
    return problem.status or "failed"
