import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from compose import budget
from compose import operators as ops
from compose.errors import ShapeError
from compose.operators.matrices import to_dense
from compose.operators.solves import base
from compose.operators.solves.system import METHODS
from tests.operators import twins
from tests.operators.twins import assert_close

BLUR = np.outer([1.0, 4.0, 1.0], [1.0, 3.0, 1.0])


def dense(rows, columns):
    return ops.Dense(np.random.default_rng(rows).normal(size=(rows, columns)))


def with_intercept(operator):
    rows, columns = operator.shape
    return ops.place([(0, operator), (columns, dense(rows, 1))], columns + 1)


def masked_fourier(shape, is_complex):
    transform = ops.fourier(shape, None, is_complex)
    kept = np.flatnonzero(np.repeat(np.random.default_rng(0).random(np.prod(shape)) < 0.4, 2))
    return ops.chain(ops.Select(kept, 1.0, transform.shape[0]), transform)


def shuffled(operator):
    size = operator.shape[1]
    return ops.Sparse(operator.sparse()[:, np.random.default_rng(0).permutation(size)])


#: For each method: whether the weights are scalars, and operators that it must accept.
CASES = {
    "Diagonal": (False, lambda: [ops.Select(np.array([0, 0, 3, 1]), np.arange(4.0), 5), ops.zero(2, 5)]),
    "Spectral/DCT": (True, lambda: [ops.convolution(BLUR, (6, 7), "reflect"), ops.image_gradient((6, 7))]),
    "Spectral/FFT": (True, lambda: [ops.convolution(np.arange(6.0).reshape(2, 3), (6, 7), "wrap")]),
    "Spectral/both": (True, lambda: [ops.convolution(BLUR[:1], (6, 8), "wrap"), ops.difference((6, 8), 0)]),
    "Spectral/middle axis": (True, lambda: [ops.difference((2, 5, 3), 1)]),
    "Spectral/real samples": (True, lambda: [masked_fourier((5, 6), False)]),
    "Spectral/complex samples": (True, lambda: [masked_fourier((5, 6), True)]),
    "Banded/tridiagonal": (False, lambda: [ops.difference((40,), 0)]),
    "Banded/wider": (False, lambda: [ops.difference((40,), 0, 2), ops.difference((40,), 0)]),
    "Banded/bordered": (False, lambda: [with_intercept(ops.difference((300,), 0))]),
    "Banded/arrow": (False, lambda: [ops.place([(0, dense(200, 4)), (4, ops.identity(200))], 204)]),
    "DenseCholesky/tall": (False, lambda: [dense(30, 8), ops.difference((8,), 0)]),
    "DenseCholesky/wide": (True, lambda: [dense(4, 9)]),
    "Woodbury/plain": (True, lambda: [dense(6, 40), ops.identity(40)]),
    "Woodbury/singular": (False, lambda: [dense(6, 40), dense(3, 40)]),
    "Woodbury/intercept": (False, lambda: [with_intercept(dense(6, 40)), ops.Select(range(40), 1.0, 41)]),
    "SparseLDL/mesh": (False, lambda: [shuffled(ops.image_gradient((8, 9)))]),
    "SparseLDL/long row": (False, lambda: [ops.difference((80,), 0), dense(1, 80)]),
    "Kronecker/one axis": (True, lambda: [ops.along_axis(dense(4, 6), 1, 5)]),
    "Kronecker/mixed": (True, lambda: [ops.along_axis(dense(3, 6), 1, 5), ops.image_gradient((6, 5))]),
    "Kronecker/product": (
        True,
        lambda: [ops.chain(ops.along_axis(dense(3, 5), 4, 1), ops.along_axis(dense(4, 6), 1, 5)), ops.identity(30)],
    ),
    "Repeated": (True, lambda: [ops.difference((2, 20, 2), 1, 2), ops.identity(80)]),
    "ConjugateGradients": (False, lambda: [dense(20, 30), ops.Select(range(5), 1.0, 30)]),
}


def draw_weights(rng, operators, uniform):
    return [rng.uniform(0.5, 2, None if uniform else each.shape[0]) for each in operators]


def dense_system(operators, weights, shift):
    matrices = [to_dense(each.matrix()) for each in operators]
    total = sum(matrix.T * weight @ matrix for matrix, weight in zip(matrices, weights, strict=True))
    return total + shift * np.eye(len(total))


def check_solve(solve, matrix, rng):
    """The right-hand side is in the range, so that singular systems have solutions, and modest ones."""
    x = rng.normal(size=len(matrix))
    rhs = matrix @ x
    rhs.flags.writeable = False
    found = solve(rhs)
    assert_close(matrix @ found, rhs, np.abs(rhs).max(), 1e-8)
    assert np.abs(found).max() < 1e4


def test_every_method_has_a_case():
    assert {name.partition("/")[0] for name in CASES} == {method.__name__ for method in METHODS}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("scale", [1e-16, 1.0, 1e16])
def test_each_method_agrees_with_a_dense_solve(name, scale):
    rng = np.random.default_rng(0)
    uniform, operators = CASES[name][0], CASES[name][1]()
    size = operators[0].shape[1]
    (cls,) = (method for method in METHODS if method.__name__ == name.partition("/")[0])
    method = cls.propose(base.Equations(operators, size, uniform), np.inf)
    assert ("border" in method.kind) == (name in ("Banded/bordered", "Banded/arrow"))
    kept = []
    for shift in (0.0, 0.3 * scale, 0.0, scale * (1e-9 if uniform else rng.random(size))):
        weights = [scale * each for each in draw_weights(rng, operators, uniform)]
        kept.append((method.factor(weights, shift), dense_system(operators, weights, shift)))
        check_solve(*kept[-1], rng)
        del kept[1:-1]
    check_solve(*kept[0], rng)  # Later factorisations leave an earlier one alone.
    check_solve(pickle.loads(pickle.dumps(method)).factor(weights, shift), kept[-1][1], rng)


@pytest.mark.parametrize("name", [name for name, (uniform, _) in CASES.items() if not uniform and "Conj" not in name])
def test_newton_weights_leave_a_small_backward_error(name):
    rng = np.random.default_rng(1)
    operators = CASES[name][1]()
    size = operators[0].shape[1]
    (cls,) = (method for method in METHODS if method.__name__ == name.partition("/")[0])
    method = cls.propose(base.Equations(operators, size, False), np.inf)
    for _ in range(5):
        weights = [10 ** rng.uniform(-6, 6, each.shape[0]) * (rng.random(each.shape[0]) < 0.9) for each in operators]
        shift = 10 ** rng.uniform(-6, 2, size)
        check_solve(method.factor(weights, shift), dense_system(operators, weights, shift), rng)


@settings(max_examples=60)
@given(seed=st.integers(0, 2**32 - 1), uniform=st.booleans(), shift=st.sampled_from([0.0, 0.5]))
def test_random_systems(seed, uniform, shift):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([1, 6, 40, 200]))
    operators = [twins.tree(rng, int(rng.choice([2, 9, size])), size, 2)[0] for _ in range(rng.integers(1, 3))]
    weights = draw_weights(rng, operators, uniform)
    system = ops.NormalSystem(operators, size, uniform)
    if system.exact or shift:
        check_solve(system.factor(weights, shift), dense_system(operators, weights, shift), rng)
    assert 0 < system.solve_cost < np.inf and 0 < system.factor_cost < np.inf


@pytest.mark.parametrize(
    ("kind", "uniform", "build"),
    [
        ("diagonal", True, lambda: [ops.cosine((50, 50), None), ops.identity(2500)]),
        (
            "diagonal under the DCT",
            True,
            lambda: [ops.convolution(BLUR, (64, 64), "reflect"), ops.image_gradient((64, 64))],
        ),
        ("diagonal under the FFT", True, lambda: [ops.convolution(BLUR, (64, 64), "wrap")]),
        ("banded Cholesky", False, lambda: [ops.difference((30_000,), 0, 2)]),
        ("banded Cholesky with a dense border", False, lambda: [with_intercept(ops.difference((30_000,), 0))]),
        ("dense Cholesky", False, lambda: [dense(1000, 100)]),
        ("Woodbury identity and dense Cholesky", True, lambda: [dense(50, 3000), ops.identity(3000)]),
        ("sparse LDLᵀ", False, lambda: [shuffled(ops.image_gradient((80, 80)))]),
        ("sparse LDLᵀ", True, lambda: [ops.difference((5000,), 0, 2), dense(1, 5000)]),
        ("eigendecomposition along each axis", True, lambda: [ops.along_axis(dense(90, 100), 1, 100)]),
        ("conjugate gradients", True, lambda: [ops.external(aslinearoperator(dense(200, 300).array), False)]),
    ],
)
def test_the_choice_follows_the_structure(kind, uniform, build):
    rng = np.random.default_rng(0)
    operators = build()
    size = operators[0].shape[1]
    system = ops.NormalSystem(operators, size, uniform)
    assert (system.kind, system.exact) == (kind, kind != "conjugate gradients")
    weights, rhs = draw_weights(rng, operators, uniform), rng.normal(size=size)
    x = system.factor(weights, 0.5)(rhs)
    product = sum(each.adjoint(weight * each.apply(x)) for each, weight in zip(operators, weights, strict=True))
    assert_close(product + 0.5 * x, rhs, tol=1e-8)


def test_a_factor_that_does_not_fit_is_not_attempted(monkeypatch):
    operators = [ops.Dense(np.ones((1500, 1500)))]
    assert ops.NormalSystem(operators, 1500, True).exact
    assert budget.memory_budget() > 1e7
    monkeypatch.setattr(budget, "memory_budget", lambda: 1e6)
    assert not ops.NormalSystem(operators, 1500, True).exact


def test_a_sparse_matrix_that_would_fill_in_is_not_factorised():
    rng = np.random.default_rng(0)
    matrix = sp.csr_array((rng.normal(size=150_000), rng.integers(0, 30_000, (2, 150_000))), shape=(30_000, 30_000))
    assert not ops.NormalSystem([ops.Sparse(matrix)], 30_000, True).exact


def test_a_warm_start_saves_steps():
    matrix, calls = dense(400, 300).array, []
    source = aslinearoperator(matrix)
    source.matvec = lambda x: calls.append(1) or matrix @ x
    solve = ops.NormalSystem([ops.external(source, False)], 300, True).factor([1.0], 1.0)
    x = solve(np.ones(300))
    cold = len(calls)
    assert_close(solve(np.ones(300), x, 1e-6), x, tol=1e-8)
    assert len(calls) - cold < cold / 5


def test_array_weights_work_where_scalars_were_promised():
    operators, rng = [ops.image_gradient((20, 20))], np.random.default_rng(0)
    weights = draw_weights(rng, operators, False)
    check_solve(ops.NormalSystem(operators, 400, True).factor(weights, 1.0), dense_system(operators, weights, 1.0), rng)


def test_no_operators_and_wrong_shapes():
    assert_close(ops.NormalSystem([], 3, True).factor([], 2.0)(np.ones(3)), np.full(3, 0.5))
    with pytest.raises(ShapeError):
        ops.NormalSystem([ops.identity(2)], 3, True)


@pytest.mark.parametrize("rank", [0, 3, 12])
def test_cholesky_solver_takes_semidefinite_matrices(rank):
    rng = np.random.default_rng(rank)
    half = rng.normal(size=(rank, 8)) * 10.0 ** rng.integers(-4, 4, 8)
    matrix = half.T @ half
    solve = ops.cholesky_solver(matrix)
    rhs = matrix @ rng.normal(size=(8, 2))
    assert_close(matrix @ solve(rhs), rhs, np.abs(rhs).max())
    assert_close(matrix @ solve(rhs[:, 0]), rhs[:, 0], np.abs(rhs).max())
