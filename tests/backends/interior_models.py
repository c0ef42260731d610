"""Seeded models for the interior point method and the engines. Each is written once, for compose and for CVXPY."""

import warnings
from functools import cache

import cvxpy
import numpy as np

import compose

#: Those that have a solution, and those that have none.
MODELS, INFEASIBLE, UNBOUNDED = {}, {}, {}


def model(build):
    """`build(library, x, A, b, rng)` gives an objective and constraints. x may be a scaled variable."""
    MODELS[build.__name__] = build
    return build


def infeasible(build):
    INFEASIBLE[build.__name__] = build
    return build


def unbounded(build):
    UNBOUNDED[build.__name__] = build
    return build


def instance(name, library, seed, rows=30, columns=12, decades=0.0, factor=1.0, size=1.0):
    """A model whose optimal value is `factor` times one that does not depend on the units of x."""
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((rows, columns)), rng.standard_normal(rows)
    units = size * 10 ** (decades * rng.uniform(-0.5, 0.5, columns))
    variable = library.Variable(columns)
    x = variable if size == 1 and not decades else library.multiply(units, variable)
    objective, constraints = (MODELS | INFEASIBLE | UNBOUNDED)[name](library, x, A, b, rng)
    return library.Problem(library.Minimize(factor * objective), constraints)


def solved(problem, method="interior_point", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", compose.ComposeWarning)
        problem.solve(method, **options)
    return problem


@cache
def reference(name, seed=0):
    """The model as SCS solves it, which shares no code with any method here."""
    problem = instance(name, cvxpy, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver="SCS", eps=1e-9)
    assert problem.status == "optimal"
    return problem


def square(lib, x, order):
    return lib.reshape(x[: order * order], (order, order), order="C")


@model
def least_deviations(lib, x, A, b, rng):
    return lib.norm1(A @ x - b) + 0.5 * lib.norm1(x), []


@model
def lasso(lib, x, A, b, rng):
    return lib.sum_squares(A @ x - b) + 3 * lib.norm1(x), []


@model
def fused_lasso(lib, x, A, b, rng):
    return lib.sum_squares(A @ x - b) + lib.norm1(x) + 2 * lib.norm1(lib.diff(x)), []


@model
def hinge(lib, x, A, b, rng):
    return lib.sum(lib.pos(1 - lib.multiply(np.sign(b), A @ x))) + 0.1 * lib.sum_squares(x[1:]), []


@model
def huber(lib, x, A, b, rng):
    return lib.sum(lib.huber(A @ x - 3 * b, 0.7)), [x >= -0.2, x <= 0.3]


@model
def linear(lib, x, A, b, rng):
    inside, weights = rng.random(A.shape[1]), rng.random(len(A)) * (b > 0)
    cost = -A.T @ weights + rng.random(A.shape[1])
    return cost @ x, [A @ x <= A @ inside + np.abs(b), x >= 0]


@model
def degenerate(lib, x, A, b, rng):
    """Repeated and empty rows, a fixed entry, a pair of inequalities that is an equation, and no strict interior."""
    point = np.maximum(rng.standard_normal(A.shape[1]), 0)
    E = np.vstack([A[:3], A[0] + A[1], 2 * A[2], 0 * A[0]])
    constraints = [E @ x == E @ point, A[3] @ x <= A[3] @ point, A[3] @ x >= A[3] @ point, x[0] == point[0], x >= 0]
    return lib.sum(x) + lib.sum_squares(A[4:6] @ x), [*constraints, A[6:] @ x <= A[6:] @ point + (b[6:] > 0)]


@model
def simplex(lib, x, A, b, rng):
    return lib.quad_form(x, A[:4].T @ A[:4], assume_PSD=True) + (b @ A) @ x, [lib.sum(x) == 1, x >= 0]


@model
def chebyshev(lib, x, A, b, rng):
    return lib.norm_inf(A @ x - b) + 0.1 * lib.sum_largest(x, 3), [lib.norm1(x) <= 1]


@model
def logistic(lib, x, A, b, rng):
    return lib.sum(lib.logistic(lib.multiply(np.sign(b), A @ x))) + 0.3 * lib.norm1(lib.diff(x)), [x[0] == 0]


@model
def poisson(lib, x, A, b, rng):
    counts = rng.poisson(np.exp(2 * b))
    return lib.sum(lib.exp(A @ x)) - counts @ (A @ x) + lib.norm1(x), []


@model
def analytic_centre(lib, x, A, b, rng):
    return -lib.sum(lib.log(A @ (np.ones(A.shape[1]) - x) + np.abs(b))), [x >= -2, x <= 2]


@model
def second_order(lib, x, A, b, rng):
    return lib.norm2(A @ x - b) + lib.norm2(x[:3]), [lib.norm2(x[2:]) <= 0.3 + x[0]]


@model
def quadratic_constraints(lib, x, A, b, rng):
    return (b @ A) @ x, [lib.sum_squares(A @ x - b) <= 1.5 * b @ b, lib.square(x[0]) <= x[1] + 1]


@model
def quotient(lib, x, A, b, rng):
    return lib.quad_over_lin(A @ x - b, x[0]) + 20 * x[0] + lib.norm1(x), []


@model
def entropy(lib, x, A, b, rng):
    point = rng.random(A.shape[1])
    return -lib.sum(lib.entr(x)) + lib.log_sum_exp(A @ x), [A[:3] @ x == A[:3] @ point]


@model
def exponential_constraints(lib, x, A, b, rng):
    return (b @ A) @ x, [lib.sum(lib.exp(A @ x)) <= 2 * len(A), lib.norm_inf(x) <= 4]


@model
def divergence(lib, x, A, b, rng):
    return lib.sum(lib.kl_div(x, np.abs(A[0]))) + lib.norm2(A @ x - b), []


@model
def powers(lib, x, A, b, rng):
    return lib.pnorm(A @ x - b, 3) + lib.sum(lib.power(lib.abs(x), 1.5)), []


@model
def odd_powers(lib, x, A, b, rng):
    """No simple fraction, so it takes the power cone itself."""
    return lib.sum(lib.power(lib.abs(A @ x - b), 1.3)) + lib.sum(lib.power(lib.abs(x), 1.4)), []


@model
def geometric_mean(lib, x, A, b, rng):
    return -lib.geo_mean(x[:4]) + 0.01 * lib.sum(lib.inv_pos(x)), [np.abs(A) @ x <= 1 + np.abs(b)]


@model
def eigenvalue(lib, x, A, b, rng):
    M = square(lib, A @ x + b, 4)
    return lib.lambda_max(M + M.T) + 2 * lib.norm1(x) + lib.sum_squares(x), []


@model
def nuclear(lib, x, A, b, rng):
    return lib.normNuc(square(lib, A @ x + b, 4)) + lib.sigma_max(square(lib, x, 3)), []


@model
def semidefinite(lib, x, A, b, rng):
    M = square(lib, A @ x, 5)
    return (b @ A) @ x, [M + M.T + np.eye(5) >> 0, x <= 1, x >= -1]


@model
def standard_semidefinite(lib, x, A, b, rng):
    """A matrix variable under a few rows, which is solved through its dual."""
    X, C = lib.Variable((10, 10), symmetric=True), A[:10, :10]
    return lib.trace(C @ X), [lib.diag(X) == 1, X >> 0, X[0, 1] + X[2, 3] >= 1.5]


@model
def transport(lib, x, A, b, rng):
    """Far more columns than rows, and rows that depend on each other."""
    P = lib.Variable(A.shape, nonneg=True)
    return lib.sum(lib.multiply(A**2, P)), [lib.sum(P, axis=1) == 1 / len(A), lib.sum(P, axis=0) == 1 / A.shape[1]]


@model
def log_det(lib, x, A, b, rng):
    M = square(lib, A @ x, 3)
    return -lib.log_det(M + M.T + np.eye(3)) + 5 * lib.norm2(x), []


@infeasible
def opposed_rows(lib, x, A, b, rng):
    weights = rng.random(len(A)) * (b > 0)
    return lib.sum_squares(x - 1), [A @ x <= np.abs(b), (weights @ A) @ x >= weights @ np.abs(b) + 0.01]


@infeasible
def overdetermined(lib, x, A, b, rng):
    return lib.norm1(x), [A @ x == b]


@infeasible
def repeated_equation(lib, x, A, b, rng):
    return (b @ A) @ x, [A[:3] @ x == b[:3], (A[0] + A[1]) @ x == b[0] + b[1] + 0.1, x[0] >= 0]


@infeasible
def crowded_simplex(lib, x, A, b, rng):
    return lib.sum(lib.logistic(A @ x)), [lib.sum(x) == 1, x >= 0.1]


@infeasible
def distant_balls(lib, x, A, b, rng):
    return lib.norm1(A @ x - b), [lib.norm2(x) <= 1, lib.norm2(x[:4] - 1.1) <= 1]


@infeasible
def tight_squares(lib, x, A, b, rng):
    return lib.sum(x), [lib.sum_squares(A @ x - b) <= 0.1, lib.square(x[0]) <= x[1]]


@infeasible
def small_exponentials(lib, x, A, b, rng):
    return lib.norm2(A @ x - b), [lib.sum(lib.exp(x)) <= 5, lib.sum(x) >= 0]


@infeasible
def small_powers(lib, x, A, b, rng):
    return lib.sum_squares(A @ x - b), [lib.pnorm(x, 3) <= 1, x[0] + x[1] >= 2]


@infeasible
def negative_trace(lib, x, A, b, rng):
    M = square(lib, A @ x, 4)
    return lib.sum_squares(x), [M + M.T >> 0, M[0, 0] + M[1, 1] <= -1]


@infeasible
def large_correlation(lib, x, A, b, rng):
    X = lib.Variable((10, 10), symmetric=True)
    return lib.trace(A[:10, :10] @ X), [lib.diag(X) == 1, X >> 0, X[0, 1] + X[2, 3] >= 2.5]


@unbounded
def free_diagonal(lib, x, A, b, rng):
    X = lib.Variable((10, 10), symmetric=True)
    return X[0, 1] - X[2, 2], [X[0, 0] + X[1, 1] == 1, X >> 0]


@unbounded
def open_polyhedron(lib, x, A, b, rng):
    ray = rng.standard_normal(A.shape[1])
    return -ray @ x, [(-np.sign(A @ ray)[:, None] * A) @ x <= np.abs(b)]


@unbounded
def flat_square(lib, x, A, b, rng):
    return lib.sum_squares(A[:5] @ x - b[:5]) + A[5] @ x, [A[6] @ x == 1]


@unbounded
def weak_penalty(lib, x, A, b, rng):
    return lib.norm1(x) + 1.5 * x[0] + lib.sum(lib.huber(A[:, 1:] @ x[1:] - b)), []


@unbounded
def open_cone(lib, x, A, b, rng):
    return -x[0] + lib.norm2(A[:, 3:] @ x[3:] - b), [lib.norm2(x[:2] - 1) <= x[2], lib.square(x[3]) <= x[4]]


@unbounded
def falling_exponential(lib, x, A, b, rng):
    return lib.sum(lib.exp(x)) + x[0] + lib.sum_squares(x[1:]), []


@unbounded
def growing_matrix(lib, x, A, b, rng):
    M = square(lib, x, 3)
    return -x[0] + lib.sum_squares(x[4:] - 1), [M + M.T >> 0]
