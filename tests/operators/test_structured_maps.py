import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from compose import operators as ops
from compose.errors import DataError, ShapeError
from tests.operators import twins
from tests.operators.twins import assert_close


def check_map(operator, function, shape):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=shape), rng.normal(size=operator.shape[0])
    image = function(x).ravel()
    assert_close(operator.apply(x.ravel()), image)
    assert operator.adjoint(y) @ x.ravel() == pytest.approx(y @ image, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("shape", [(5, 4, 6), (1, 3), (4, 1)])
def test_maps_along_an_axis(shape, axis):
    check_map(ops.cumulative_sum(shape, axis), lambda x: np.cumsum(x, axis), shape)
    check_map(ops.summation(shape, axis), lambda x: x.sum(axis), shape)
    for order in range(min(3, shape[axis])):
        check_map(ops.difference(shape, axis, order), lambda x, order=order: np.diff(x, order, axis), shape)


@pytest.mark.parametrize("shape", [(1,), (7,), (300, 257), (2, 40_000), (4, 1, 5)])
def test_image_gradient(shape):
    check_map(ops.image_gradient(shape), twins.gradient, shape)


@pytest.mark.parametrize("mode", twins.MODES)
@pytest.mark.parametrize("is_separable", [False, True])
@pytest.mark.parametrize(
    ("taps", "shape"),
    [((4,), (50,)), ((9,), (4,)), ((200,), (700,)), ((3, 2), (30, 20)), ((9, 8), (40, 50)), ((3, 1, 4), (9, 8, 20))],
)
def test_convolution(taps, shape, is_separable, mode):
    rng = np.random.default_rng(0)
    kernel = rng.normal(size=taps)
    if is_separable:
        kernel = np.prod(np.broadcast_arrays(*np.ix_(*(rng.normal(size=length) for length in taps))), axis=0)
    check_map(ops.convolution(kernel, shape, mode), lambda x: twins.convolve(x, kernel, mode), shape)
    check_map(
        ops.as_operator(ops.convolution(kernel, shape, mode).matrix()), lambda x: twins.convolve(x, kernel, mode), shape
    )
    assert ops.convolution_shape(taps, shape, mode) == twins.convolve(np.ones(shape), kernel, mode).shape


def test_convolution_refuses_what_does_not_fit():
    with pytest.raises(DataError, match="mode"):
        ops.convolution_shape((3,), (5,), "mirror")
    with pytest.raises(ShapeError, match="number of axes"):
        ops.convolution_shape((3,), (5, 5), "same")
    with pytest.raises(ShapeError, match="valid"):
        ops.convolution_shape((3, 7), (5, 5), "valid")


def test_paths_are_recognised_however_they_were_written():
    later, earlier = ops.Select(range(1, 9), 1.0, 9), ops.Select(range(8), -1.0, 9)
    matrix = np.diff(np.eye(9), axis=0)
    for operator in (ops.difference((9,), 0), ops.add([later, earlier]), ops.Dense(matrix), ops.Sparse(matrix)):
        assert operator.differences().index.tolist() == list(range(9))


@pytest.mark.parametrize("columns", [1 << 16, 70_000])
def test_large_sparse_products(columns):
    rng = np.random.default_rng(0)
    places = rng.integers(0, 3000, 600_000), rng.integers(0, columns, 600_000)
    matrix = sp.csr_array((rng.normal(size=600_000), places))
    operator = ops.Sparse(matrix)
    for share in (1.0, 0.1, 0.0):
        x, y = (rng.normal(size=size) * (rng.random(size) < share) for size in (columns, 3000))
        assert_close(operator.apply(x), matrix @ x)
        assert_close(operator.adjoint(y), matrix.T @ y)


def test_complex_matrices():
    matrix = np.random.default_rng(0).normal(size=(4, 3, 2)) @ [1, 1j]
    for operator in (ops.complex_matrix(sp.csr_array(matrix)), ops.external(aslinearoperator(matrix), True)):
        assert_close(operator.matrix(), twins.real_form(matrix))
        assert_close(ops.transpose(operator).matrix(), twins.real_form(matrix.conj().T))


def wrapped(matrix, **changes):
    methods = {"matvec": lambda x: matrix @ x, "rmatvec": lambda y: matrix.conj().T @ y} | changes
    return LinearOperator(matrix.shape, dtype=matrix.dtype, **methods)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_faulty_operators_are_named(scale):
    matrix = scale * np.random.default_rng(0).normal(size=(30, 30))
    faults = [
        ("adjoint .* is wrong", {"rmatvec": lambda y: matrix @ y}),
        ("adjoint .* is wrong", {"rmatvec": lambda y: 1.001 * matrix.T @ y}),
        ("adjoint .* is missing", {"rmatvec": None}),
        ("not finite", {"matvec": lambda x: np.full(30, np.nan)}),
        ("complex values", {"matvec": lambda x: 1j * x}),
    ]
    for message, changes in faults:
        with pytest.raises(DataError, match=message):
            ops.external(wrapped(matrix, **changes), False)
    with pytest.raises(DataError, match="conjugate"):
        ops.external(wrapped(1j * matrix, rmatvec=lambda y: 1j * matrix.T @ y), True)


def test_single_precision_and_pylops_operators_pass():
    pylops = pytest.importorskip("pylops")
    matrix = np.random.default_rng(0).normal(size=(300, 2000)).astype(np.float32)
    single = wrapped(matrix, matvec=lambda x: matrix @ x.astype("f"), rmatvec=lambda y: y.astype("f") @ matrix)
    for source in (single, pylops.FirstDerivative((40, 50), dtype="float32")):
        x = np.sin(np.arange(2000.0))
        image = ops.external(source, False).apply(x)
        assert image.dtype == float
        assert_close(image, source.matvec(x))


def test_an_operator_may_overwrite_its_argument():
    def double(x):
        x *= 2
        return x

    x = np.ones(3)
    assert_close(ops.external(wrapped(np.eye(3), matvec=double, rmatvec=double), False).apply(x), 2 * np.ones(3))
    assert (x == 1).all()


def test_a_lone_large_singular_value_is_never_missed():
    for seed in range(200):
        direction = np.random.default_rng(seed).normal(size=1000) if seed % 2 else np.eye(1, 1000, seed)[0]
        direction /= np.linalg.norm(direction)

        def stretch(x, direction=direction):
            return x + 0.5 * direction * (direction @ x)

        assert 1.5 <= ops.external(LinearOperator((1000, 1000), stretch, stretch, dtype=float), False).norm <= 1.52


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_norm_of_a_crowded_spectrum(scale):
    values = scale * np.linspace(0, 1, 5000)
    assert scale <= ops.external(aslinearoperator(sp.diags_array(values)), False).norm <= 1.011 * scale


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_tall_matrix_is_not_copied():
    matrix, weights = np.random.default_rng(0).normal(size=(200_000, 10)), np.linspace(1, 2, 200_000)

    def use():
        core = ops.chain(ops.diagonal(weights), ops.chain(ops.as_operator(matrix), ops.diagonal(weights[:10])))
        operator = ops.vstack([ops.place([(0, core), (10, ops.Dense(np.ones((200_000, 1))))], 11), ops.identity(11)])
        assert operator.norm > 0 and operator.support().all() and operator.selection() is None
        operator.column_squares(), operator.row_squares(), operator.magnitude(np.ones(11))
        ops.NormalSystem([operator], 11, False).factor([np.linspace(1, 2, 200_011)])(np.ones(11))

    ops.cholesky_solver(np.eye(1))  # Imports are not the operator's memory.
    # Each vector with an entry for every row is a tenth of the matrix, and about ten are alive at once.
    assert peak_bytes(use) < 1.25 * matrix.nbytes


def test_no_kronecker_product_is_formed():
    matrix = np.random.default_rng(0).normal(size=(400, 400))

    def use():
        operator = ops.scale(ops.along_axis(ops.as_operator(matrix), 1, 400), 2.0)
        x = np.ones(160_000)
        assert operator.norm > 0 and operator.selection() is None and operator.differences() is None
        operator.column_squares(x), operator.row_squares(), operator.magnitude(x), operator.adjoint_magnitude(x)
        assert not ops.NormalSystem([operator], len(x), False).exact
        ops.NormalSystem([operator, ops.identity(len(x))], len(x), True).factor([1.0, 1.0])(x)

    assert peak_bytes(use) < 30 * matrix.nbytes


@pytest.mark.parametrize(
    "build",
    [
        lambda: ops.cumulative_sum((50_000,), 0),
        lambda: ops.fourier((50_000,), None, False),
        lambda: ops.cosine((20_000, 4), (1,)),
        lambda: ops.convolution(np.arange(50_000.0), (4,), "full"),
        lambda: ops.convolution(np.arange(5000.0), (50_000,), "same"),
    ],
)
def test_large_maps_are_not_written_out_as_squares(build):
    def use():
        operator = build()
        x = np.cos(np.arange(operator.shape[1]))
        last = ops.chain(ops.Select(np.array([operator.shape[0] - 1]), 1.0, operator.shape[0]), operator)
        assert_close(last.apply(x), operator.apply(x)[-1:], tol=1e-8)
        assert operator.magnitude(x).any() and operator.row_squares().any()

    assert peak_bytes(use) < 1e8


def test_many_rows_merge_into_one_matrix():
    matrix = np.random.default_rng(0).normal(size=(5000, 6))
    operator = ops.vstack([ops.Dense(row[None]) for row in matrix])
    assert type(operator) is ops.Dense
    assert_close(operator.array, matrix)


@pytest.mark.parametrize("taps", [(9, 9), (21, 35)])
def test_a_symmetric_kernel_with_reflecting_edges_is_applied_by_the_dct(taps):
    rng = np.random.default_rng(0)
    kernel, image = rng.standard_normal(taps), rng.standard_normal((32, 60))
    kernel = kernel + kernel[::-1] + kernel[:, ::-1] + kernel[::-1, ::-1]
    blur = ops.convolution(kernel, image.shape, "reflect")
    assert "cosine" in blur._engine.describe()
    for product in (blur.apply, blur.adjoint):
        assert_close(product(image.ravel()), ndimage.convolve(image, kernel, mode="reflect").ravel())
