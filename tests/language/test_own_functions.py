"""The functions that CVXPY lacks or reads differently, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
from scipy import ndimage, signal

import compose.language as co
from compose.errors import DataError, DCPError, ShapeError
from compose.expressions import Parameter, Variable

rng = np.random.default_rng(0)
v, M = rng.standard_normal(6), rng.standard_normal((4, 6))
Z = M + 1j * rng.standard_normal((4, 6))
SLOPE = np.linspace(2, 0, 6)
norm = np.linalg.norm


def variable(value):
    return Variable(value.shape, "x", value=value, complex=np.iscomplexobj(value))


def padded_differences(a):
    return np.array([np.diff(a, axis=axis, append=a.take([-1], axis)) for axis in range(a.ndim)])


LINEAR = {
    "gradient": (co.gradient, padded_differences),
    "fft": (co.fft, lambda a: np.fft.fftn(a, norm="ortho")),
    "fft along an axis": (lambda x: co.fft(x, axis=-1), lambda a: np.fft.fft(a, norm="ortho")),
    "dct": (co.dct, lambda a: scipy.fft.dctn(a, norm="ortho")),
    "dct along an axis": (lambda x: co.dct(x, axis=0), lambda a: scipy.fft.dct(a, axis=0, norm="ortho")),
    "ifft": (co.ifft, lambda a: np.fft.ifftn(a, norm="ortho")),
    "ifft along an axis": (lambda x: co.ifft(x, axis=-1), lambda a: np.fft.ifft(a, norm="ortho")),
    "idct": (co.idct, lambda a: scipy.fft.idctn(a, norm="ortho")),
    "idct along an axis": (lambda x: co.idct(x, axis=0), lambda a: scipy.fft.idct(a, axis=0, norm="ortho")),
    "reshape": (lambda x: co.reshape(x, (2, -1)), lambda a: a.reshape(2, -1)),
    "vec": (co.vec, np.ravel),
    "flat cumsum": (lambda x: co.cumsum(x, None), np.cumsum),
    "kron": (lambda x: co.kron(v[:2], x), lambda a: np.kron(v[:2], a)),
}
CONVEX = {
    "l1": (co.l1, Z, np.abs(Z).sum()),
    "softplus": (co.softplus, 400 * M, np.logaddexp(0, 400 * M)),
    "logistic": (co.logistic, M, np.logaddexp(0, M).sum()),
    "hinge": (co.hinge, v, np.maximum(1 - v, 0).sum()),
    "quantile": (lambda x: co.quantile_loss(x, 0.8), v, np.maximum(0.8 * v, -0.2 * v).sum()),
    "quantiles": (lambda x: co.quantile_loss(x, SLOPE / 2), M, np.maximum(SLOPE / 2 * M, (SLOPE / 2 - 1) * M).sum()),
    "l21 columns": (lambda x: co.l21(x, axis=0), Z, norm(Z, axis=0).sum()),
    "l21 rows": (lambda x: co.l21(x, axis=1), M, norm(M, axis=1).sum()),
    "groups": (lambda x: co.group_l1(x, [[0, 3], [1], [3, 4, -1]]), v, norm(v[[0, 3]]) + abs(v[1]) + norm(v[3:])),
    "labels": (lambda x: co.group_l1(x, list("babbab"), [2, 3]), v, 2 * norm(v[[1, 4]]) + 3 * norm(v[[0, 2, 3, 5]])),
    "group size": (lambda x: co.group_l1(x, 6), Z, norm(Z, axis=1).sum()),
    "slices and masks": (lambda x: co.group_l1(x, [slice(2), v > 0]), v, norm(v[:2]) + norm(v[v > 0])),
    "sorted": (lambda x: co.sorted_l1(x, SLOPE), Z[0], SLOPE @ np.sort(np.abs(Z[0]))[::-1]),
    "matrix_frac": (lambda x: co.matrix_frac(x, M @ M.T), M, 4.0),
    "nuclear": (co.nuclear_norm, M, norm(M, "nuc")),
    "complex huber": (co.huber, Z, np.where(abs(Z) < 1, abs(Z) ** 2, 2 * abs(Z) - 1)),
    "exponential": (lambda x: 2**x, v, 2**v),
}


@pytest.mark.parametrize("value", [v, M, Z], ids=["vector", "matrix", "complex"])
@pytest.mark.parametrize("name", LINEAR)
def test_linear_maps(name, value):
    ours, reference = LINEAR[name]
    expression = ours(variable(value))
    assert (expression.shape, expression.curvature) == (reference(value).shape, "AFFINE")
    np.testing.assert_allclose(expression.value, reference(value), atol=1e-12)


@pytest.mark.parametrize("name", CONVEX)
def test_convex_functions(name):
    function, value, expected = CONVEX[name]
    expression = function(variable(value))
    assert (expression.shape, expression.curvature, expression.sign) == (np.shape(expected), "CONVEX", "NONNEGATIVE")
    np.testing.assert_allclose(expression.value, expected)
    if name != "exponential":
        assert function(value).is_constant()


@pytest.mark.parametrize("mode", ["full", "same", "valid", "wrap", "reflect"])
@pytest.mark.parametrize(("kernel", "value"), [(v[:3], v), (v[:4], v), (M[:3, :2], Z), (Z[:2, :3], M)])
def test_convolve(kernel, value, mode):
    reference = ndimage.convolve if mode in ("wrap", "reflect") else signal.convolve
    np.testing.assert_allclose(co.convolve(kernel, variable(value), mode).value, reference(value, kernel, mode=mode))


def test_hankel():
    np.testing.assert_array_equal(co.hankel(variable(v), 3, 4).value, scipy.linalg.hankel(v[:3], v[2:]))
    np.testing.assert_array_equal(co.hankel(variable(M), 2, 2).value, np.vstack([M[:, :4], M[:, 2:]]))


WITH_PARAMETER = {
    "weight": (lambda x, p: p * co.l1(x), 2.0),
    "divisor": (lambda x, p: co.quad_over_lin(x, p), 2.0),
    "offset": (lambda x, p: co.maximum(x, p), SLOPE),
    "matrix": (lambda x, p: (p + 1) @ x, np.abs(M)),
    "kernel": (lambda x, p: co.convolve(p, x, "wrap"), SLOPE[:3]),
    "form": (co.quad_form, np.abs(M).T @ np.abs(M)),
    "threshold": (co.huber, 0.5),
    "level": (co.quantile_loss, 0.8),
    "sorted weights": (co.sorted_l1, SLOPE),
    "group weights": (lambda x, p: co.group_l1(x, [[0], [1, 2]], p), SLOPE[:2]),
    "counts": (lambda x, p: co.kl_div(p, x + 10), SLOPE),
    "prior": (lambda x, p: co.kl_div(x + 10, p), SLOPE + 1),
}


@pytest.mark.parametrize("name", WITH_PARAMETER)
def test_parameters_act_as_their_current_values(name):
    build, value = WITH_PARAMETER[name]
    x, parameter = variable(v), Parameter(np.shape(value), nonneg=True)
    expression = build(x, parameter)
    assert expression.is_convex() and expression.value is None
    for scale in (1.0, 0.25):
        parameter.value = scale * value
        np.testing.assert_allclose(expression.value, build(x, scale * value).value)


x, X = Variable(6, "x"), Variable((4, 6), "X")
MISUSE = [
    (lambda: co.group_l1(x, [[0, 6]]), ShapeError, "positions below 6"),
    (lambda: co.group_l1(x, [0, 1]), ShapeError, "one label for each"),
    (lambda: co.group_l1(x, [0, 0, 1, 1, np.nan, 2]), DataError, "NaN"),
    (lambda: co.group_l1(x, 4), ShapeError, "groups of 4"),
    (lambda: co.group_l1(x, 3, [1, -1]), DataError, "nonnegative"),
    (lambda: co.sorted_l1(x, SLOPE[::-1]), DataError, "sorted_l1"),
    (lambda: co.sorted_l1(x, SLOPE[:3]), ShapeError, "as many weights"),
    (lambda: co.quantile_loss(x, 90), DataError, r"\[0, 1\]"),
    (lambda: co.huber(x, -1), DataError, "positive"),
    (lambda: co.huber(x, x[0]), DCPError, "holds a variable"),
    (lambda: co.convolve(v, x, "mirror"), DataError, "reflect"),
    (lambda: co.convolve(v, X), ShapeError, "axes"),
    (lambda: co.convolve(x, x), DCPError, "product"),
    (lambda: co.hankel(x, 2, 3), ShapeError, "4 equal blocks"),
    (lambda: co.diff(X, 4), ShapeError, "leaves nothing"),
    (lambda: co.tv(X[:, :1]), ShapeError, "vec"),
    (lambda: co.norm(x, 0), DCPError, "not convex"),
    (lambda: co.norm(X, 3), ShapeError, "pnorm"),
    (lambda: co.norm(x, "big"), DataError, "'fro'"),
    (lambda: co.nuclear_norm(x), ShapeError, "matrix"),
    (lambda: co.log_det(X), ShapeError, "square"),
    (lambda: co.sum(x, axis=1), ShapeError, "axis=1"),
    (lambda: co.sum_largest(x, 0), DataError, "positive"),
    (lambda: co.max(x, x), TypeError, "maximum"),
    (lambda: co.exp(1j * x), DCPError, "complex"),
    (lambda: co.kl_div(v, x), DataError, "nonnegative"),
    (lambda: co.hstack([]), ShapeError, "empty"),
    (lambda: co.vstack([x, v[:5]]), ShapeError, "must agree"),
    (lambda: co.norm([x[0], x[1]]), DataError, "hstack"),
    (lambda: co.quad_form(x, np.eye(5)), ShapeError, "does not fit"),
    (lambda: co.matrix_frac(x, -np.eye(6)), DCPError, "positive definite"),
]


@pytest.mark.parametrize(("build", "error", "words"), MISUSE)
def test_misuse_is_named(build, error, words):
    with pytest.raises(error, match=words):
        build()


@pytest.mark.parametrize(
    "use",
    [
        lambda loss: loss + v,
        lambda loss: co.multiply(v, loss),
        lambda loss: v * loss,
        lambda loss: v @ loss,
        lambda loss: loss[0],
        lambda loss: loss <= v,
        lambda loss: co.sum(loss, axis=0),
        lambda loss: co.sum(loss + 1),
        lambda loss: co.sum(co.square(loss)),
        lambda loss: co.mean(2 * loss),
        co.mean,
        co.max,
        co.l1,
        co.sum_squares,
    ],
)
def test_logistic_refuses_what_would_differ_from_cvxpy(use):
    with pytest.raises(ShapeError, match="softplus"):
        use(co.logistic(x))


def test_sum_of_logistic_is_as_in_cvxpy():
    loss = co.logistic(variable(v))
    assert co.sum(loss / 6).value == pytest.approx(np.logaddexp(0, v).mean())
