"""Small models, each written once for compose and for CVXPY, and the comparison of the two answers."""

from functools import cache

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import aslinearoperator

import compose as co

_rng = np.random.default_rng(7)
A, b = _rng.standard_normal((18, 8)), _rng.standard_normal(18)
C, c = _rng.standard_normal((3, 8)), _rng.standard_normal(8)
D = _rng.standard_normal((6, 8))
inside = _rng.uniform(0.2, 1.0, 8)
positive = _rng.uniform(0.1, 1.0, (18, 8))
counts = 1.0 + _rng.poisson(positive @ inside)
table = _rng.standard_normal((5, 4))
covariance = np.cov(_rng.standard_normal((4, 12)))

MODELS = {}
#: Where neighbours both rest on a bound, the kink between them can take a part of its multiplier.
SEVERAL_DUALS = ("poisson", "nonnegative_picture")


def model(build):
    MODELS[build.__name__] = build
    return build


def logistic(lib, v):
    return lib.sum(lib.logistic(v))


@model
def soft_threshold(lib, x):
    return 0.5 * lib.sum_squares(x - c) + lib.norm1(x), []


@model
def lasso(lib, x):
    return 0.5 * lib.sum_squares(A @ x - b) + 2 * lib.norm1(x), []


@model
def analysis_logistic(lib, x):
    return logistic(lib, A @ x) + 0.5 * lib.norm1(D @ x) + 0.1 * lib.norm1(x), []


@model
def least_deviations(lib, x):
    return lib.norm1(A @ x - b) + 0.5 * lib.norm1(x), []


@model
def square_root_lasso(lib, x):
    return lib.norm(A @ x - b, 2) + 0.3 * lib.norm1(x), []


@model
def bounded_least_squares(lib, x):
    return lib.sum_squares(A @ x - b), [x >= -0.1, x <= 0.2]


@model
def basis_pursuit(lib, x):
    return lib.norm1(x), [C @ x == C @ inside]


@model
def linear_programme(lib, x):
    return c @ x, [A @ x <= A @ inside + 0.5, x >= 0, lib.sum(x) == inside.sum()]


@model
def quadratic_programme(lib, x):
    return lib.sum_squares(A @ x - b) + c @ x, [C @ x == C @ inside, D @ x <= D @ inside + 0.1]


@model
def second_order_cone(lib, x):
    return c @ x, [lib.norm(A @ x - b, 2) <= inside @ x + 5, x <= 0.4]


@model
def nested(lib, x):
    return lib.sum_squares(lib.pos(lib.abs(A @ x - b) - 0.3)) + lib.maximum(lib.norm(D @ x, 2), lib.norm1(x)), []


@model
def exponential_loss(lib, x):
    return lib.sum(lib.exp(A @ x)) - counts @ (A @ x) + lib.norm1(D @ x), []


@model
def poisson(lib, x):
    return lib.sum(lib.kl_div(counts, positive @ x + 0.1)) + 0.2 * lib.norm1(lib.diff(x)), [x >= 0]


@model
def analytic_centre(lib, x):
    return -lib.sum(lib.log(1 - A @ x)) + 0.5 * lib.sum_squares(x - c), []


@model
def maximum_entropy(lib, x):
    return -lib.sum(lib.entr(x)), [C @ x == C @ inside]


@model
def soft_maximum(lib, x):
    return lib.log_sum_exp(A @ x - b) + 0.2 * lib.norm(D @ x, 2), []


@model
def foreign_operator(lib, x):
    wrap = aslinearoperator if lib is co else np.asarray
    return 0.5 * lib.sum_squares(wrap(A) @ x - b) + lib.norm1(wrap(D) @ x), [x <= 0.1]


@model
def graphical_lasso(lib, _):
    X = lib.Variable((4, 4), symmetric=True)
    return -lib.log_det(X) + lib.trace(covariance @ X) + 0.1 * lib.sum(lib.abs(X)), []


@model
def robust_pca(lib, _):
    L, S = lib.Variable((5, 4)), lib.Variable((5, 4))
    return lib.normNuc(L) + 0.5 * lib.sum(lib.abs(S)), [L + S - table == 0]


@model
def nearest_correlation(lib, _):
    X = lib.Variable((4, 4), symmetric=True)
    return lib.sum_squares(X - (table[:4] + table[:4].T)), [X >> 0, lib.diag(X) == 1]


@model
def nonnegative_picture(lib, _):
    X = lib.Variable((5, 4))
    return 0.5 * lib.sum_squares(X - table) + 0.3 * lib.tv(X), [X >= 0]


def build(name, lib, weight=1.0, unit=1.0):
    """The model with its objective multiplied by `weight`, and its vector measured in another `unit`."""
    x = lib.Variable(8)
    objective, constraints = MODELS[name](lib, x if unit == 1 else unit * x)
    return lib.Problem(lib.Minimize(weight * objective), constraints)


@cache
def reference(name):
    problem = build(name, cp)
    problem.solve(solver="CLARABEL")
    assert problem.status == "optimal"
    return problem, problem.value


def assert_solves(name, method, weight=1.0, unit=1.0, **options):
    problem, (expected, optimum) = build(name, co, weight, unit), reference(name)
    problem.solve(method=method, **options)
    assert (problem.status, problem.result.method) == ("optimal", method)
    np.testing.assert_allclose(problem.value / weight, optimum, rtol=10 * options.get("tol", 1e-6))
    duals = [constraint.dual_value / weight for constraint in problem.constraints]
    if name in SEVERAL_DUALS:
        # Any right multiplier can stand in for its constraint.
        (bound,) = expected.constraints
        relaxed = cp.Problem(cp.Minimize(expected.objective.expr + cp.sum(cp.multiply(duals[0], bound.expr))))
        assert duals[0].min() >= 0
        np.testing.assert_allclose(relaxed.solve(solver="CLARABEL"), optimum, rtol=1e-4)
    else:
        for ours, theirs in zip(duals, expected.constraints, strict=True):
            np.testing.assert_allclose(ours, theirs.dual_value, rtol=5e-3, atol=5e-3)
