"""Sizes, shapes and data that break tools of this kind, through a whole solve."""

import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator

import compose as co
from benchmarks.reliability.twin import clarabel, twin

rng = np.random.default_rng(0)


def solved(cost, constraints=(), **options):
    problem = co.Problem(cost, constraints)
    problem.solve(**options)
    assert problem.status == "optimal"
    return problem


def peak_memory(run):
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def agrees_with_clarabel(model):
    cost, constraints = model(twin)
    reference = twin.Problem(twin.Minimize(cost), constraints)
    assert clarabel(reference) == "optimal"
    assert solved(*model(co)).value == pytest.approx(reference.value, rel=1e-5)


def test_tall_least_squares_stays_near_the_size_of_its_data():
    A, b, x = rng.standard_normal((200_000, 10)), rng.standard_normal(200_000), co.Variable(10)
    assert peak_memory(lambda: solved(co.sum_squares(A @ x - b))) < 2 * A.nbytes
    np.testing.assert_allclose(x.value, np.linalg.lstsq(A, b)[0], atol=1e-6)


def test_a_matrix_variable_needs_no_kronecker_product():
    C, B = np.eye(400) + 0.01 * rng.standard_normal((400, 400)), rng.standard_normal((400, 400))
    Z = co.Variable((400, 400))
    assert peak_memory(lambda: solved(co.sum_squares(C @ Z - B) + co.l1(Z))) < 60 * C.nbytes
    slope = 2 * C.T @ (B - C @ Z.value)
    np.testing.assert_allclose(slope[Z.value != 0], np.sign(Z.value[Z.value != 0]), atol=1e-3)
    assert np.abs(slope).max() <= 1.001


def test_thousands_of_row_losses_solve_as_the_vectorised_model():
    A, b, x = rng.standard_normal((5000, 8)), rng.standard_normal(5000), co.Variable(8)
    cost = 0
    for row, target in zip(A, b, strict=True):
        cost += co.huber(row @ x - target)
    looped = solved(cost + sum(co.abs(x)))
    whole = solved(co.sum(co.huber(A @ x - b)) + co.l1(x), warm_start=False)
    assert looped.value == pytest.approx(whole.value, rel=1e-6)
    assert looped.result.method == whole.result.method


def test_the_builtin_sum_over_a_long_variable():
    x = co.Variable(5000)
    solved(co.sum_squares(x) - sum(x), [sum(x) <= 1000])
    np.testing.assert_allclose(x.value, 0.2, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "proximal_gradient", "admm", "interior_point"])
def test_poisson_regression_with_zero_counts_and_large_coefficients(method):
    X = np.random.default_rng(1).uniform(-1, 1, (200, 3))
    counts, w = np.random.default_rng(2).poisson(np.exp(X @ [5, -4.5, 5])), co.Variable(3)
    assert (counts == 0).any()
    solved(co.sum(co.exp(X @ w)) - counts @ (X @ w), method=method)
    newton = minimize(
        lambda v: np.exp(X @ v).sum() - counts @ X @ v,
        [5, -4.5, 5],
        jac=lambda v: X.T @ (np.exp(X @ v) - counts),
        hess=lambda v: X.T * np.exp(X @ v) @ X,
        method="trust-exact",
    )
    np.testing.assert_allclose(w.value, newton.x, atol=1e-3)


@pytest.mark.parametrize("centre", [np.zeros(3), np.array([1.0, 2.0, 3.0])])
def test_a_ball_that_is_not_active(centre):
    x = co.Variable(3)
    ball = co.norm2(x) <= 10
    assert solved(co.sum_squares(x - centre), [ball]).value == pytest.approx(0, abs=1e-12)
    assert ball.dual_value == pytest.approx(0, abs=1e-8)


def test_a_linear_objective_on_the_unit_ball():
    c, x = rng.standard_normal(7), co.Variable(7)
    ball = co.norm2(x) <= 1
    assert solved(c @ x, [ball]).value == pytest.approx(-np.linalg.norm(c))
    assert ball.dual_value == pytest.approx(np.linalg.norm(c))


@pytest.mark.parametrize(
    "nonsmooth",
    [
        lambda lib, X: (lib.tv(X), [X >= 0]),
        lambda lib, X: (lib.nuclear_norm(X) + lib.l1(X), []),
        lambda lib, X: (lib.l21(X, 0) + lib.l21(X, 1), [X <= 0.3]),
        lambda lib, X: (lib.max(X) + lib.sigma_max(X), [lib.l1(X) <= 9]),
    ],
)
def test_several_nonsmooth_terms_on_one_variable(nonsmooth):
    B = 3 * np.random.default_rng(3).standard_normal((6, 7))

    def model(lib):
        X = lib.Variable((6, 7))
        cost, constraints = nonsmooth(lib, X)
        return lib.sum_squares(X - B) + cost, constraints

    agrees_with_clarabel(model)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.tolist(),
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(np.float32),
        lambda a: sp.csr_array(a.astype(np.int8)),
        lambda a: sp.coo_matrix(a),
        lambda a: pd.DataFrame(a).astype("Int64"),
        lambda a: LinearOperator(a.shape, lambda v: a @ v, lambda v: a.T @ v, dtype=float),
        pylops.MatrixMult,
        np.asfortranarray,
        read_only,
    ],
)
def test_any_container_gives_the_answer_of_float64(convert):
    A, b, x = rng.integers(0, 120, (30, 6)).astype(float), rng.integers(0, 250, 30), co.Variable(6)
    before = A.copy()
    expected = solved(co.sum_squares(A @ x - b) + 900 * co.l1(x)).value
    problem = solved(co.sum_squares(convert(A) @ x - b.astype(np.uint8)) + 900 * co.l1(x), warm_start=False)
    assert problem.value == pytest.approx(expected, rel=1e-6)
    np.testing.assert_array_equal(A, before)


def test_a_large_operator_is_only_ever_applied():
    calls, n = [], 100_000

    def blur(v):
        calls.append(v.shape)
        return 0.6 * v + 0.2 * (np.roll(v, 1) + np.roll(v, -1))

    x = co.Variable(n)
    solved(co.sum_squares(LinearOperator((n, n), blur, blur, dtype=float) @ x - rng.standard_normal(n)) + co.l1(x))
    assert len(calls) < 1000


@pytest.mark.parametrize("adjoint", [None, lambda v: 2 * v])
def test_a_wrong_or_missing_adjoint(adjoint):
    with pytest.raises(co.DataError, match="adjoint"):
        solved(co.sum_squares(LinearOperator((5, 5), np.cumsum, adjoint, dtype=float) @ co.Variable(5) - 1))


def test_quad_form_of_a_rank_deficient_gram_matrix():
    R, c = rng.standard_normal((3, 8)), rng.standard_normal(8)

    def model(lib):
        x = lib.Variable(8)
        return lib.quad_form(x, R.T @ R - 1e-15 * np.eye(8)) + c @ x, [x >= -1, x <= 1]

    agrees_with_clarabel(model)


def test_infinite_bounds():
    x = co.Variable(3, bounds=(-np.inf, np.array([np.inf, 1.0, np.inf])))
    solved(co.sum_squares(x - 2), [x >= [-np.inf, -np.inf, 3]])
    assert x.value.tolist() == pytest.approx([2, 1, 3])


@pytest.mark.parametrize(
    "model, value",
    [
        (lambda x: (3.0, []), 3),
        (lambda x: (0, [x >= 1, co.sum(x) == 5]), 0),
        (lambda x: (0 * co.l1(x) + 1, []), 1),
        (lambda x: (co.sum_squares(x - x) + co.l1(x[0] - 1), []), 0),
        (lambda x: (co.sum(x), [x == 2]), 6),
        (lambda x: (co.l1(x), [co.Constant(1.0) <= 2, np.zeros((2, 3)) @ x <= 1]), 0),
        (lambda x: (co.sum(x), [co.sum_squares(x - 1) <= 0]), 3),
    ],
)
def test_degenerate_models(model, value):
    assert solved(*model(co.Variable(3))).value == pytest.approx(value, abs=1e-5)


def test_a_variable_too_large_for_memory_is_refused_at_once():
    with pytest.raises(co.ComposeError, match="too large"):
        co.Variable((10**6, 10**6))


def test_deep_nesting():
    x = co.Variable()
    cost = x
    for _ in range(300):
        cost = co.maximum(0.99 * cost, -x - 1) + 0.01
    t = np.linspace(-3, 1, 400_001)
    values = t
    for _ in range(300):
        values = np.maximum(0.99 * values, -t - 1) + 0.01
    assert solved(cost + co.square(x)).value == pytest.approx((values + t**2).min(), rel=1e-5)


def test_the_package_needs_no_extra_and_no_writable_folder(tmp_path):
    """Root can write anywhere, so a file stands where each cache folder would go."""
    shutil.copytree(Path(co.__file__).parent, tmp_path / "compose", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path for path in tmp_path.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    program = """
import sys
for extra in ("cvxpy", "dask", "distributed", "matplotlib", "pandas", "sklearn"):
    sys.modules[extra] = None
import numpy as np
import compose as co
assert not {"sympy", "numba"} & set(sys.modules)
z = co.Variable(2000)
problem = co.Problem(co.logistic(np.random.default_rng(0).standard_normal((40, 2000)) @ z) + co.l1(z) + co.tv(z))
problem.solve("proximal_gradient")
print(co.__file__, problem.status, "numba" in sys.modules)
for feature in (co.register_cvxpy, problem.result.plot):
    try:
        feature()
    except ImportError as error:
        print(error)
"""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment, text=True)
    assert f"{tmp_path / 'compose' / '__init__.py'} optimal True" in printed
    assert "compose-opt[cvxpy]" in printed
    assert "compose-opt[plot]" in printed
