"""Small models in which parameters enter in every way. Each is written once, for compose and for CVXPY.

`new(shape, kind)` gives a parameter, or for a fresh problem a constant with that parameter's value.
"""

import numpy as np

MODELS = {}


def model(build):
    MODELS[build.__name__] = build
    return build


def draw(rng, shape, kind):
    if kind == "psd":
        root = rng.standard_normal((shape[0] - rng.integers(2), shape[0]))
        return root.T @ root
    return 0.2 + rng.random(shape) if kind == "positive" else rng.standard_normal(shape)


@model
def lasso(lib, rng, new):
    x = lib.Variable(6)
    return lib.sum_squares(new((9, 6)) @ x - new(9)) + new((), "positive") * lib.norm1(x), []


@model
def simplex(lib, rng, new):
    x = lib.Variable(5, nonneg=True)
    return lib.sum_squares(rng.random((8, 5)) @ x - new(8)), [lib.sum(x) == new((), "positive")]


@model
def control(lib, rng, new):
    x, u, B = lib.Variable((3, 6)), lib.Variable((2, 5)), rng.standard_normal((3, 2))
    A = 0.8 * np.eye(3) + 0.1 * rng.standard_normal((3, 3))
    limits = [x[:, 0] == new(3), x[:, 1:] == A @ x[:, :-1] + B @ u, lib.abs(u) <= new((), "positive")]
    return lib.sum_squares(x) + new((), "positive") * lib.sum_squares(u), limits


@model
def linear_programme(lib, rng, new):
    """Sometimes infeasible, and sometimes unbounded."""
    x = lib.Variable(4)
    return new(4) @ x, [new((7, 4)) @ x <= new(7, "positive") - 0.3, x[:2] >= -new(2, "positive")]


@model
def transport(lib, rng, new):
    flow = lib.Variable((3, 4), nonneg=True)
    limits = [lib.sum(flow, axis=0) == new(4, "positive"), lib.sum(flow, axis=1) <= 2 * new(3, "positive")]
    return lib.sum(lib.multiply(new((3, 4), "positive"), flow)), limits


@model
def products(lib, rng, new):
    """Products, quotients and functions of parameters, which CVXPY's DPP rules forbid."""
    x, scale, P = lib.Variable(4), new((), "positive"), new((5, 3))
    fit = lib.sum_squares(P @ (new((3, 4)) @ x) - P @ new(3)) / scale
    pull = lib.sqrt(new((), "positive")) * lib.sum_squares(x @ (scale * new((4, 4))) - lib.abs(new(4)))
    return fit + pull + scale * scale, [x <= lib.maximum(new(4), 0.1)]


@model
def covariance(lib, rng, new):
    w = lib.Variable(5)
    risk = new((), "positive") * lib.quad_form(w, new((5, 5), "psd"))
    return risk - new(5) @ w + 0.1 * lib.norm1(w - new(5)), [lib.sum(w) == 1, w >= -0.2]


@model
def risk_limit(lib, rng, new):
    w = lib.Variable(5)
    limits = [
        lib.quad_form(w, draw(rng, (5, 5), "psd")) <= new((), "positive"),
        lib.norm1(w) <= 1 + new((), "positive"),
    ]
    return new(5) @ w, limits


@model
def cones(lib, rng, new):
    X = lib.Variable((2, 4))
    lengths = lib.norm(X - new((2, 4)), 2, axis=0)
    return new(4, "positive") @ lengths + lib.sum_squares(X[:, 1:] - X[:, :-1]), [lib.norm(X[:, 0], 2) <= new(()) + 1.5]


@model
def robust(lib, rng, new):
    x, A = lib.Variable(3), rng.standard_normal((12, 3))
    loss = new(12, "positive") @ lib.huber(A @ x - new(12), new((), "positive"))
    return loss + lib.sum(lib.pos(x - new(3))) + lib.sum(lib.square(lib.pos(x))), []


@model
def minimax(lib, rng, new):
    x, A = lib.Variable(3), rng.standard_normal((8, 3))
    worst = lib.norm(A @ x - new(8), "inf") + new((), "positive") * lib.sum_largest(lib.abs(x), 2)
    return worst, [lib.max(x) <= new(()), lib.sum(lib.pos(-x)) <= 5 * new((), "positive")]


@model
def logistic(lib, rng, new):
    x, A = lib.Variable(4), rng.standard_normal((30, 4))
    return lib.sum(lib.logistic(A @ x + new(30))) + new((), "positive") * lib.norm1(x), [x[0] <= new(())]


@model
def water_filling(lib, rng, new):
    x = lib.Variable(5, nonneg=True)
    return -new(5, "positive") @ lib.log(x + new(5, "positive")), [lib.sum(x) == new((), "positive")]


@model
def counts(lib, rng, new):
    """Weights that are often zero, on logarithms and on a power."""
    x, A = lib.Variable(3, nonneg=True), rng.random((6, 3))
    impact = lib.pos(new(3)) @ lib.power(lib.abs(x - new(3, "positive")), 1.5)
    return lib.sum(A @ x) - lib.pos(new(6)) @ lib.log(A @ x) + impact, []


@model
def entropy(lib, rng, new):
    p, z = lib.Variable(5), lib.Variable(2)
    other = (
        lib.log_sum_exp(rng.standard_normal((4, 2)) @ z + new(4)) + lib.sum(lib.exp(z)) + lib.sum_squares(z - new(2))
    )
    return new(5) @ p - lib.sum(lib.entr(p)) + other, [lib.sum(p) == 1]


@model
def bounded(lib, rng, new):
    S = lib.Variable((3, 3), symmetric=True)
    x = lib.Variable(3, bounds=[-new(3, "positive"), new((), "positive")])
    return lib.sum_squares(S - new((3, 3))) + lib.sum_squares(x - new(3)), [S[0] == x]


def built(name, lib, seed, values=None):
    """The problem and its parameters, each with its kind. With `values` it has those as constants instead."""
    parameters, given = [], iter(values or ())

    def new(shape, kind="any"):
        if values is not None:
            value = next(given)
            return lib.psd_wrap(value) if kind == "psd" and hasattr(lib, "psd_wrap") else lib.Constant(value)
        parameters.append((lib.Parameter(shape, nonneg=kind == "positive", PSD=kind == "psd"), kind))
        return parameters[-1][0]

    cost, constraints = MODELS[name](lib, np.random.default_rng(seed), new)
    return lib.Problem(lib.Minimize(cost), constraints), parameters
