"""Wavelets, projections and the inverse transforms, against PyWavelets, scikit-image and CVXPY."""

import pickle
import sys

import cvxpy as cp
import numpy as np
import pytest
import pywt
import scipy.fft
from scipy.sparse.linalg import LinearOperator
from skimage import transform

import compose as co
from compose import operators as ops
from compose.operators import tomography
from tests.operators.twins import projection_matrix, wavelet_coefficients, written_out

rng = np.random.default_rng(0)
SHAPE, ANGLES = (4, 8), np.array([0.0, 30, 75, 110, 160])
MAPS = {
    "wavelet": (lambda x: co.wavelet(x, "db2", 2), lambda a: wavelet_coefficients(a, "db2", 2)),
    "radon": (lambda x: co.radon(x, ANGLES), lambda a: (projection_matrix(SHAPE, ANGLES) @ a.ravel()).reshape(-1, 5)),
    "ifft": (co.ifft, lambda a: np.fft.ifftn(a, norm="ortho")),
    "idct": (co.idct, lambda a: scipy.fft.idctn(a, norm="ortho")),
}


@pytest.fixture(autouse=True)
def projections_are_never_stored(monkeypatch):
    monkeypatch.setattr(tomography, "COMPILED_FROM", 0)


@pytest.mark.parametrize("name", [name for kind in ("haar", "db", "sym", "coif") for name in pywt.wavelist(kind)])
def test_wavelets_are_those_of_pywavelets_and_orthonormal_to_rounding(name):
    matrix = co.wavelet(np.eye(128), name, 2, axis=0).value
    np.testing.assert_allclose(matrix, wavelet_coefficients(np.eye(128), name, 2, (0,)), atol=1e-8)
    assert np.abs(matrix.T @ matrix - np.eye(128)).max() < 1e-14


@pytest.mark.parametrize("shape, axis", [((24,), None), ((8, 16), None), ((8, 4, 12), None), ((8, 3, 4), (0, 2))])
def test_wavelets_of_complex_arrays(shape, axis):
    z = rng.standard_normal((*shape, 2)) @ [1, 1j]
    np.testing.assert_allclose(co.wavelet(z, "db3", 2, axis).value, wavelet_coefficients(z, "db3", 2, axis), atol=1e-13)


@pytest.mark.parametrize("circle", [False, True])
@pytest.mark.parametrize("shape", [(64, 64), (63, 63), (60, 75), (77, 64), (61, 70)])
def test_projections_have_the_geometry_of_scikit_image(shape, circle):
    down, across = np.indices(shape) - np.array(shape)[:, None, None] / 2
    picture = np.maximum(1 - ((down - 5) / 12) ** 2 - ((across + 8) / 9) ** 2, 0) ** 2
    angles = np.array([0, 90, 180, 270, 17, 45, 100, 135, -30, 400])
    ours, theirs = co.radon(picture, angles, circle).value, transform.radon(picture, angles, circle)
    np.testing.assert_allclose(ours[:, :4], theirs[:, :4], atol=1e-10)
    np.testing.assert_allclose(ours, theirs, atol=0.01 * theirs.max())  # A shift of half a bin makes 8%.
    np.testing.assert_allclose(ours.sum(axis=0), picture.sum())


@pytest.mark.parametrize("circle", [False, True])
def test_threads_change_no_projection(circle, monkeypatch):
    operator = ops.radon((9, 40), rng.uniform(0, 360, 7), circle)
    x, y = rng.standard_normal(360), rng.standard_normal(operator.shape[0])
    alone = operator.apply(x), operator.adjoint(y)
    monkeypatch.setattr(tomography, "thread_count", lambda _: 3)
    np.testing.assert_array_equal(operator.apply(x), alone[0])
    np.testing.assert_array_equal(operator.adjoint(y), alone[1])
    np.testing.assert_allclose(alone[0], operator.matrix() @ x, atol=1e-12)
    assert alone[0] @ y == pytest.approx(x @ alone[1], rel=1e-13)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", MAPS)
def test_methods_agree_with_clarabel(name, is_complex):
    ours, reference = MAPS[name]
    target = np.random.default_rng(1).standard_normal((*SHAPE, 2)) @ [1, 1j if is_complex else 0]
    x, z = co.Variable(SHAPE, complex=is_complex), cp.Variable(target.size, complex=is_complex)
    twin = cp.sum_squares(z - target.ravel()) + 0.3 * cp.norm1(written_out(reference, SHAPE) @ z)
    expected = cp.Problem(cp.Minimize(twin)).solve("CLARABEL")
    problem = co.Problem(co.sum_squares(x - target) + 0.3 * co.l1(ours(x)))
    for method in ("auto", "ppg", "proximal_ama", "admm", "condat_vu", "interior_point", "clarabel"):
        copy = pickle.loads(pickle.dumps(problem))
        assert copy.solve(method) == pytest.approx(expected, rel=1e-5) and copy.status == "optimal", method
    assert name in repr(ours(x)) and name in ours(x)._repr_latex_() and problem.plan().latex()


@pytest.mark.parametrize("name", MAPS)
def test_derivative_of_a_ridge_fit(name):
    ours, reference = MAPS[name]
    x, target = co.Variable(SHAPE), co.Parameter(SHAPE, value=rng.standard_normal(SHAPE))
    weights = rng.random(ours(x).shape)
    problem = co.Problem(co.sum_squares(x - target) + co.sum_squares(co.multiply(weights, ours(x))))
    problem.solve(requires_grad=True)
    problem.backward()
    M = weights.reshape(-1, 1) * written_out(reference, SHAPE)
    expected = np.linalg.solve(np.eye(x.size) + (M.conj().T @ M).real, np.ones(x.size))
    np.testing.assert_allclose(target.gradient.ravel(), expected, atol=1e-6)


def test_different_transforms_are_not_merged():
    a = rng.standard_normal(SHAPE)
    x = co.Variable(SHAPE, value=a)
    pairs = [(co.fft(x), co.ifft(x)), (co.dct(x), co.idct(x)), (co.radon(x, [10]), co.radon(x, [20]))]
    pairs += [(co.wavelet(x, "db2", 1), co.wavelet(x, *other)) for other in (("db2", 2), ("haar", 1))]
    assert all(ops.ratio(first.signature(), second.signature()) is None for first, second in pairs)


X = co.Variable((8, 12), "X")


@pytest.mark.parametrize(
    "build, error, words",
    [
        (lambda: co.wavelet(X, "db2", 3), co.ShapeError, "axis 1 allows 2 levels"),
        (lambda: co.wavelet(X, "db2", 0), co.DataError, "levels of wavelet"),
        (lambda: co.wavelet(X, "db2", 1.5), co.DataError, "levels of wavelet"),
        (lambda: co.wavelet(X, "db2", 1, axis=()), co.ShapeError, "nothing to transform"),
        (lambda: co.wavelet(X, "bior2.2", 1), co.DataError, "'bior2.2' is not orthonormal"),
        (lambda: co.wavelet(X, "rbio1.3", 1), co.DataError, "not orthonormal"),
        (lambda: co.wavelet(X, "dmey", 1), co.DataError, "not orthonormal"),
        (lambda: co.wavelet(X, "morl", 1), co.DataError, "no discrete wavelet called 'morl'"),
        (lambda: co.wavelet(X, 2, 1), co.DataError, "no discrete wavelet called 2"),
        (lambda: co.wavelet(co.abs(X), "haar", 1) <= 1, co.DCPError, "affine argument"),
        (lambda: co.idct(X[0, 0]), co.ShapeError, "idct needs a vector"),
        (lambda: co.radon(X[0], [0]), co.ShapeError, "two axes"),
        (lambda: co.radon(X, []), co.DataError, "angles"),
        (lambda: co.radon(X, [[0, 1]]), co.ShapeError, "angles"),
        (lambda: co.radon(X, [0, np.nan]), co.DataError, "angles"),
        (lambda: co.radon(X, [0, np.inf]), co.DataError, "angles"),
        (lambda: co.radon(X, [1j]), co.ComposeError, "angles"),
        (lambda: co.radon(X, co.Parameter(2, value=[0, 1])), co.DataError, "angles"),
    ],
)
def test_bad_input_is_named(build, error, words):
    with pytest.raises(error, match=words):
        co.Problem(0, [build()]).solve()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(co.MissingExtraError, match=r"compose-opt\[wavelets\]"):
        co.wavelet(X, "haar", 1)


def test_back_projection_is_refused_as_an_adjoint():
    def project(x):
        return transform.radon(x.reshape(8, 8), ANGLES, circle=False).ravel()

    def back(y):
        return transform.iradon(y.reshape(12, 5), ANGLES, 8, filter_name=None, circle=False).ravel()

    with pytest.raises(co.DataError, match="adjoint .* is wrong.* radon, wavelet"):
        co.Problem(co.l1(LinearOperator((60, 64), project, back) @ co.Variable(64))).solve()


@pytest.mark.filterwarnings("ignore::compose.ComposeWarning")
def test_a_large_projector_is_not_written_out(monkeypatch):
    monkeypatch.setattr(tomography.Radon, "triplets", lambda _: pytest.fail("The matrix was written out."))
    angles, x = np.linspace(0, 180, 48), co.Variable((128, 128), nonneg=True)
    sinogram = co.radon(np.pad(np.ones((60, 80)), ((34, 34), (24, 24))), angles).value
    problem = co.Problem(co.sum_squares(co.radon(x, angles) - sinogram) + co.l21(co.gradient(x)))
    problem.solve("ppg", tol=1e-3, max_iter=60)
