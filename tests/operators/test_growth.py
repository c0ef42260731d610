"""Products and sums take the memory and the depth that their results need."""

import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from compose import operators as ops
from compose.canonical.affine import linearize
from compose.operators.algebra import DEEPEST
from compose.operators.axes import AlongAxis
from compose.operators.matrices import to_dense
from compose.operators.products import Chain

BRACKETINGS = [
    lambda U, D, s: U @ D @ U.T @ s,
    lambda U, D, s: U @ (D @ U.T) @ s,
    lambda U, D, s: U @ (D @ U.T @ s),
    lambda U, D, s: U @ D @ (U.T @ s),
    lambda U, D, s: s @ (U @ D @ U.T),
    lambda U, D, s: (U @ D @ U.T).T @ s,
    lambda U, D, s: (U @ D @ U.T).T @ np.column_stack([s, s[::-1]]),
]


def peak(action):
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def orthogonal(n):
    return np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0]


@pytest.mark.parametrize("library", [co, cp], ids=["compose", "cvxpy"])
@pytest.mark.parametrize("product", BRACKETINGS)
def test_a_diagonal_between_dense_matrices(product, library, n=200):
    U, g, truth = orthogonal(n), library.Variable(n), np.sin(np.arange(n))
    signal = U @ np.linspace(1, 2, n)
    misfit = product(U, library.diag(g), signal) - product(U, np.diag(truth), signal)
    problem = library.Problem(library.Minimize(library.sum_squares(misfit)))
    problem = problem if library is co else co.from_cvxpy(problem)
    matrix, used = peak(lambda: problem._model.compiled(False).regrouped.form.terms[0].operator.matrix())
    assert used < 40 * 8 * n**2
    problem.solve()
    assert g.value == pytest.approx(truth, abs=1e-4)


def test_a_product_that_is_wide_inside_is_written_in_slabs(monkeypatch, n=100):
    monkeypatch.setattr("compose.operators.products.AFFORDABLE_ENTRIES", 4 * n**2)
    U, g = orthogonal(n), co.Variable(n)
    matrix, used = peak(linearize(co.diag(U @ co.diag(g) @ U.T)).parts[g].matrix)
    assert to_dense(matrix) == pytest.approx(U**2)
    assert used < 40 * 8 * n**2


@pytest.mark.parametrize("seed", range(40))
def test_rebracketing_keeps_the_product(seed):
    rng = np.random.default_rng(seed)
    shape, factors = list(rng.integers(2, 6, rng.integers(2, 4))), []
    for axis in rng.integers(len(shape), size=5):
        if rng.random() < 0.3:
            factors.append(ops.Select(np.arange(np.prod(shape)).reshape(shape).T, 1.0, np.prod(shape)))
            shape.reverse()
        matrix = ops.Dense(rng.standard_normal((rng.integers(1, 6), shape[axis])))
        factors.append(AlongAxis(matrix, int(np.prod(shape[:axis])), int(np.prod(shape[axis + 1 :]))))
        shape[axis] = matrix.shape[0]
    product = Chain(tuple(factors[::-1]))
    x = rng.standard_normal(product.shape[1])
    assert Chain(product.lean_factors).apply(x) == pytest.approx(product.apply(x))


def test_many_columns_of_a_large_sparse_map_stay_sparse(monkeypatch):
    monkeypatch.setattr("compose.operators.base.AFFORDABLE_ENTRIES", 100)
    block = orthogonal(20)
    chosen = AlongAxis(ops.Dense(block), 50, 1).columns(np.arange(0, 1000, 2))
    assert sp.issparse(chosen)
    assert np.array_equal(chosen.toarray(), np.kron(np.eye(50), block)[:, ::2])


def test_a_row_that_reads_a_window_of_a_product():
    rng, window = np.random.default_rng(0), ops.Select(range(70, 80), 1.0, 300)
    row, inner = rng.standard_normal((2, 10)), ops.cumulative_sum((300,), 0)
    scaled = ops.chain(ops.cosine((300,), (0,)), inner)
    product, x = ops.chain(ops.Dense(row), Chain((window, scaled))), rng.standard_normal(300)
    assert product.apply(x) == pytest.approx(row @ scaled.apply(x)[70:80])


@pytest.mark.parametrize(
    "step",
    [lambda x, A=0.9 * orthogonal(70): A @ x, lambda x: co.convolve(np.array([0.25, 0.5, 0.25]), x, mode="same")],  # noqa: B008
    ids=["dense", "structured"],
)
def test_sums_nested_deeper_than_python_recurses(step):
    x = state = total = co.Variable(70, value=np.arange(70.0))
    for _ in range(sys.getrecursionlimit()):
        state = step(state)
        total = total + state
    operator = linearize(total).parts[x]
    assert operator.depth <= DEEPEST + 1
    assert operator.apply(x.value) == pytest.approx(total.value)
    assert operator.adjoint(x.value) @ x.value == pytest.approx(total.value @ x.value)


def test_a_shared_sum_does_not_double_the_cost_at_every_step():
    A, x = orthogonal(70), co.Variable(70)
    state = x
    for _ in range(30):
        state = state + 0.1 * (A @ state)
    operator = linearize(state).parts[x]
    assert operator.cost < 2 ** (DEEPEST + 3) * ops.Dense(A).cost
    assert to_dense(operator.matrix()) == pytest.approx(np.linalg.matrix_power(np.eye(70) + 0.1 * A, 30))


def test_a_column_takes_in_any_number_of_factors():
    A, count = orthogonal(70), sys.getrecursionlimit()
    product = ops.chain(Chain((ops.Dense(A),) * count), ops.Dense(np.ones((70, 1))))
    assert product.apply(np.ones(1)) == pytest.approx(np.linalg.matrix_power(A, count).sum(axis=1))
