"""Small models that read the same in compose and CVXPY. Each takes the library and a scale for its data."""

import numpy as np
import scipy.sparse as sp

rng = np.random.default_rng(0)
N = 12
TALL, WIDE, D, E = (rng.standard_normal((rows, N)) for rows in (30, 8, 9, 4))
b, c, e = rng.standard_normal(N), rng.standard_normal(30), rng.standard_normal(4)
F, IMAGE = rng.standard_normal((4, 7)), rng.random((5, 6))
POINTS = rng.standard_normal((N, 2))
KERNEL = np.exp(-8 * np.square(POINTS[:, None] - POINTS).sum(axis=2))
LABELS = np.sign(POINTS[:, 0] + 0.8 * rng.standard_normal(N))
BANDED = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")


def soft_threshold(lib, s):
    x = lib.Variable(N)
    return 0.5 * lib.sum_squares(x - s * b) + s * lib.norm1(x), []


def analysis(lib, s):
    x = lib.Variable(N)
    return 0.5 * lib.sum_squares(x - s * b) + 0.1 * s * lib.norm1(D @ x), []


def several_terms(lib, s):
    x = lib.Variable(N)
    fit = lib.sum_squares(lib.multiply(np.linspace(0.5, 2, N), x - s * b))
    return fit + s * (0.2 * lib.norm1(D @ x) + 0.3 * lib.norm2(E @ x - s * e) + 0.1 * lib.norm1(x)), [x <= s]


def projection(lib, s):
    x = lib.Variable(N)
    return lib.sum_squares(x - s * b), [E @ x == s * e, D @ x <= s, x >= -0.7 * s]


def least_squares(lib, s):
    x = lib.Variable(N)
    return lib.sum_squares(TALL @ x - s * c) + s * lib.norm1(D @ x), [x >= -0.1 * s]


def sparse_quadratic(lib, s):
    x = lib.Variable(N)
    return lib.quad_form(x, BANDED) - s * b @ x, [lib.sum(x) == s, x >= 0]


def kernel_svm(lib, s):
    x = lib.Variable(N)
    return 0.5 * lib.quad_form(x, KERNEL) + s * lib.sum(lib.pos(s - lib.multiply(LABELS, KERNEL @ x))), []


def image(lib, s):
    X = lib.Variable(IMAGE.shape)
    return 0.5 * lib.sum_squares(X - s * IMAGE) + 0.05 * s * lib.tv(X), [0.8 * s >= X]


def low_rank(lib, s):
    X = lib.Variable(IMAGE.shape)
    return 0.5 * lib.sum_squares(X - s * IMAGE) + s * (0.4 * lib.normNuc(X) + 0.05 * lib.norm1(X)), []


def ridge_and_huber(lib, s):
    x = lib.Variable(N)
    return 5 * lib.sum_squares(x) + lib.sum(lib.huber(TALL @ x - s * c, s)) + s * lib.norm1(x), []


def tied(lib, s):
    x, z = lib.Variable(N), lib.Variable(7)
    return lib.sum_squares(x - s * b) + s * lib.norm1(z), [E @ x + F @ z == s * e]


def lasso(lib, s):
    x = lib.Variable(N)
    return 0.5 * lib.sum_squares(WIDE @ x - s * c[:8]) + s * lib.norm1(x), []


def two_block(lib, s):
    x, y = lib.Variable(7), lib.Variable(N)
    loss = s**2 * lib.sum(lib.logistic(TALL @ y / (3 * s)))
    return 0.3 * s * lib.norm1(x) + loss, [F @ x + E @ y == 5 * s * e, y >= -0.5 * s]


def redundant_equations(lib, s):
    x = lib.Variable(N)
    return lib.sum(lib.huber(x - s * b, s)), [np.vstack([E, E[0] + E[1]]) @ x == s * np.append(e, e[0] + e[1])]


def basis_pursuit(lib, s):
    x = lib.Variable(N)
    return s * lib.norm1(x), [E @ x == s * e]


def exponential(lib, s):
    x = lib.Variable(N)
    return s**2 * lib.sum(lib.exp(x / s)) + s * lib.norm1(D @ x - s) - 2 * s * lib.sum(x), []


STRONGLY_CONVEX = [
    soft_threshold,
    analysis,
    several_terms,
    projection,
    least_squares,
    sparse_quadratic,
    kernel_svm,
    image,
    low_rank,
    ridge_and_huber,
]
SMOOTH = [tied, lasso, two_block, redundant_equations]
OTHERS = [basis_pursuit, exponential]
