"""Seeded models that between them hold every atom and cone, and every way in which a parameter can enter."""

import numpy as np
import scipy.sparse as sp

import compose as co


def parameter(value, **attributes):
    return co.Parameter(np.shape(value), value=value, complex=np.iscomplexobj(value), **attributes)


def normal(rng, *shape, is_complex=False):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if is_complex else real


def positive(rng, *shape):
    return parameter(rng.uniform(0.5, 1.5, shape), nonneg=True)


def symmetric(X):
    return (X + X.T) / 2


#: Each takes a 4 x 3 matrix and a generator, and is convex.
FUNCTIONS = {
    "abs": lambda X, rng: co.abs(X),
    "pos": lambda X, rng: co.pos(X),
    "quantile": lambda X, rng: co.quantile_loss(X, parameter(0.3)),
    "square": lambda X, rng: co.square(X),
    "squared_hinge": lambda X, rng: co.square(co.pos(X)),
    "huber": lambda X, rng: co.huber(X, parameter(0.4, nonneg=True)),
    "softplus": lambda X, rng: co.softplus(X),
    "exp": lambda X, rng: co.exp(X),
    "log": lambda X, rng: -co.log(X),
    "entr": lambda X, rng: -co.entr(X),
    "inv_pos": lambda X, rng: co.inv_pos(X),
    "sqrt": lambda X, rng: -co.sqrt(X),
    "power_1.5": lambda X, rng: co.power(co.abs(X), 1.5),
    "cube": lambda X, rng: co.power(X, 3),
    "power_0.3": lambda X, rng: -co.power(X, 0.3),
    "norm2": lambda X, rng: co.norm(X, 2, axis=1),
    "norm2_columns": lambda X, rng: co.norm(X, 2, axis=0),
    "norm1": lambda X, rng: co.norm1(X),
    "norm_inf": lambda X, rng: co.norm_inf(X, axis=0),
    "pnorm_3": lambda X, rng: co.pnorm(X, 3, axis=1),
    "pnorm_1.5": lambda X, rng: co.pnorm(X, 1.5),
    "max": lambda X, rng: co.max(X, axis=0),
    "maximum": lambda X, rng: co.maximum(X[:2], X[2:], parameter(0.2)),
    "sum_largest": lambda X, rng: co.sum_largest(X, 3.5),
    "sorted_l1": lambda X, rng: co.sorted_l1(co.vec(X), parameter(np.linspace(1.2, 0.1, 12), nonneg=True)),
    "log_sum_exp": lambda X, rng: co.log_sum_exp(X, axis=1),
    "rel_entr": lambda X, rng: co.rel_entr(X[:2], X[2:]),
    "kl_div": lambda X, rng: co.kl_div(X, positive(rng, 4, 3)),
    "quad_over_lin": lambda X, rng: co.quad_over_lin(X[1:], X[0], axis=0),
    "geo_mean": lambda X, rng: -co.geo_mean(co.vec(X)[:4], [1, 2, 0, 3]),
    "quad_form": lambda X, rng: co.quad_form(X[0], parameter(np.eye(3) + 0.3, symmetric=True)),
    "singular_form": lambda X, rng: co.quad_form(X[0], np.ones((3, 3))),
    "groups": lambda X, rng: co.group_l1(X, [[0, 1, 2], [7, 3], [4], [8, 9, 5, 2]], [1, 3, 0.5, 1]),
    "weighted_groups": lambda X, rng: co.group_l1(X, [[0, 1, 2], [7, 3], [4]], positive(rng, 3)),
    "tv": lambda X, rng: co.tv(co.vec(X)),
    "tv_2d": lambda X, rng: 0.3 * co.tv(X),
    "nuclear_norm": lambda X, rng: co.nuclear_norm(X),
    "nuclear_norm_wide": lambda X, rng: co.nuclear_norm(X.T),
    "nuclear_norm_complex": lambda X, rng: co.nuclear_norm(X[:2] + 1j * X[2:]),
    "sigma_max": lambda X, rng: 2 * co.sigma_max(X),
    "sigma_max_complex": lambda X, rng: co.sigma_max(X[:2, :2] + 1j * X[2:, :2]),
    "lambda_max": lambda X, rng: 2 * co.lambda_max(symmetric(X[:3])),
    "log_det": lambda X, rng: -co.log_det(symmetric(X[:3])),
    "mixed_norm": lambda X, rng: co.mixed_norm(X, 2, np.inf),
}


def _fit(name, rng):
    """A strongly convex fit, and the function of a map that holds a matrix and an offset as parameters."""
    X, target = co.Variable((4, 3)), parameter(normal(rng, 4, 3))
    mixing, offset = parameter(np.eye(4) + 0.2 * normal(rng, 4, 4)), parameter(0.2 * normal(rng, 4, 3))
    return 0.5 * co.sum_squares(X - target), FUNCTIONS[name](mixing @ X + offset, rng)


def as_penalty(name, rng):
    fit, function = _fit(name, rng)
    return co.Problem(fit + co.sum(co.multiply(positive(rng, *function.shape), function)))


def as_constraint(name, rng):
    """The levels are the function's values in the penalised problem, raised a little, so most of them are reached."""
    fit, function = _fit(name, rng)
    co.Problem(fit + co.sum(function)).solve(tol=1e-4)
    return co.Problem(fit, [function <= parameter(function.value + rng.uniform(0.05, 0.1, function.shape))])


def inside_another(name, rng):
    fit, function = _fit(name, rng)
    return co.Problem(fit + co.log_sum_exp(co.hstack([co.vec(function), parameter(np.zeros(1))])))


ROLES = {"penalty": as_penalty, "constraint": as_constraint, "nested": inside_another}
MODELS = {}


def model(build):
    MODELS[build.__name__] = build
    return build


@model
def quadratic_programme(rng):
    x, q, G, A = co.Variable(6), *(parameter(normal(rng, *shape)) for shape in [(6,), (8, 6), (2, 6)])
    limits = [G @ x <= positive(rng, 8), A @ x == parameter(0.1 * normal(rng, 2))]
    return co.Problem(co.Maximize(3 * q @ x - co.sum_squares(x)), limits)


@model
def linear_programme(rng):
    x = co.Variable(4, bounds=(-3, 3))
    return co.Problem(parameter(normal(rng, 4)) @ x, [parameter(normal(rng, 9, 4)) @ x <= positive(rng, 9)])


@model
def bounds(rng):
    low, high = parameter(rng.uniform(-1, 0.5, 8)), parameter(0.8)
    x, y = co.Variable(8, bounds=(low, high)), co.Variable(8, nonneg=True, bounds=(low, None))
    limits = [y <= np.where(np.arange(8) % 2, np.inf, 0.9)]
    return co.Problem(
        co.sum_squares(x + y / 2 - parameter(normal(rng, 8))) + co.sum_squares(y - normal(rng, 8)), limits
    )


@model
def semidefinite_variable(rng):
    X = co.Variable((4, 4), PSD=True)
    return co.Problem(co.sum_squares(X - parameter(normal(rng, 4, 4))), [co.trace(X) == positive(rng)])


@model
def semidefinite_programme(rng):
    X, costs = co.Variable((4, 4), symmetric=True), parameter(symmetric(normal(rng, 4, 4)), symmetric=True)
    return co.Problem(co.trace(costs @ X), [X >> 0, co.diag(X) == positive(rng, 4)])


@model
def second_order_cone(rng):
    x = co.Variable(4)
    cone = co.norm(parameter(normal(rng, 5, 4)) @ x + parameter(0.1 * normal(rng, 5))) <= 0.2 * x[0] + positive(rng)
    return co.Problem(parameter(normal(rng, 4)) @ x, [cone])


@model
def weighted_ball(rng):
    x = co.Variable(6)
    return co.Problem(co.sum_squares(x - parameter(normal(rng, 6))), [positive(rng, 6) @ co.abs(x) <= positive(rng)])


@model
def complex_lasso(rng):
    x, A, b = co.Variable(4, complex=True), *(parameter(normal(rng, *s, is_complex=True)) for s in [(6, 4), (6,)])
    gains = parameter(2 + 0.3 * normal(rng, 6, is_complex=True))
    return co.Problem(co.sum_squares((A @ x) / gains - b) + positive(rng) * co.norm1(x))


@model
def hermitian_form(rng):
    x, root = co.Variable(3, complex=True), normal(rng, 3, 3, is_complex=True)
    form = positive(rng) * (root @ root.conj().T) + positive(rng) * np.eye(3)
    return co.Problem(co.quad_form(x, form) + co.sum_squares(x - parameter(normal(rng, 3, is_complex=True))))


@model
def functions_of_parameters(rng):
    x, p, q = co.Variable(5), parameter(normal(rng, 5)), positive(rng, 5)
    A, B = parameter(normal(rng, 5, 2)), parameter(normal(rng, 2, 5))
    fit = co.sum_squares(A @ B @ x + co.multiply(p, p) - co.exp(p) / q)
    return co.Problem(fit + co.norm(p) * co.sum_squares(x / co.sqrt(q)) + co.sum(q) * co.norm1(x) / 10)


@model
def products_on_either_side(rng):
    X, left, right = co.Variable((3, 4)), parameter(normal(rng, 3)), parameter(normal(rng, 4, 2))
    row = parameter(normal(rng, 1, 4))
    fit = co.sum_squares(X @ right - 1) + co.sum_squares(left @ X + 1) + co.sum_squares(X @ row[0] - 2)
    return co.Problem(fit + co.sum_squares(X + co.multiply(row, X) / 10))


@model
def blur_kernel(rng):
    X, kernel = co.Variable((4, 5)), parameter(normal(rng, 2, 3))
    blurred = [co.convolve(kernel, X, mode=mode) for mode in ("full", "same", "valid", "wrap", "reflect")]
    return co.Problem(sum(co.sum_squares(each - normal(rng, *each.shape)) for each in blurred) + co.norm1(X))


@model
def multiples_of_sparse_matrices(rng):
    x, S = co.Variable(6), sp.random_array((6, 6), density=0.4, random_state=rng)
    matrix = positive(rng) * co.Constant(S) - co.Constant(sp.eye_array(6)) / positive(rng)
    return co.Problem(co.sum_squares(matrix @ x - 1) + co.sum_squares(x))


@model
def shared_atom(rng):
    x = co.Variable(5)
    size = co.abs(x)
    return co.Problem(co.sum_squares(x - parameter(2 * normal(rng, 5))) + co.sum(size), [size <= positive(rng, 5)])


@model
def edge_weights(rng):
    X = co.Variable((5, 5))
    edges = [co.sum(co.multiply(positive(rng, *D.shape), co.abs(D))) for D in (X[1:] - X[:-1], X[:, 1:] - X[:, :-1])]
    return co.Problem(co.sum_squares(X - parameter(normal(rng, 5, 5))) + sum(edges))


@model
def least_deviations(rng):
    x = co.Variable(3)
    return co.Problem(co.norm1(parameter(normal(rng, 10, 3)) @ x - parameter(normal(rng, 10))))
