"""Quadratic forms that are large, sparse, singular or badly scaled."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from compose.atoms import QuadForm
from compose.atoms.cones import ConeBuilder

N = 320
generator = np.random.default_rng(0)
DIFFERENCES = sp.csr_array(np.diff(np.eye(N), axis=0))
ROOTS = {
    "dense": generator.standard_normal((2 * N, N)),
    "dense_low_rank": generator.standard_normal((20, N)),
    "dense_low_rank_uneven": generator.standard_normal((20, N)) * 10 ** generator.uniform(-3, 3, N),
    "sparse": sp.vstack([DIFFERENCES, sp.eye_array(N)]).tocsr(),
    "sparse_singular": DIFFERENCES,
    "sparse_with_empty_rows": DIFFERENCES[:100],
}


@pytest.fixture(params=ROOTS)
def root(request):
    return ROOTS[request.param]


def rows(seed):
    return np.random.default_rng(seed).standard_normal((2, N))


def test_constants_are_bounds(root):
    atom = QuadForm(root.T @ root)
    values = 2 * np.linalg.eigvalsh(atom.matrix @ np.eye(N))
    assert values[-1] <= atom.lipschitz <= 1.03 * values[-1]
    assert 0 <= atom.strong_convexity <= max(values[0], 0) * (1 + 1e-12)


def test_prox_solves_its_equation(root):
    atom, V = QuadForm(root.T @ root), rows(1)
    for prox in (atom.prox, atom.warm_prox(1e-9) or atom.prox):
        for steps in (0.5, 0.5, np.array([[0.1], [30.0]])):
            U = prox(V, steps / atom.lipschitz)
            assert_allclose(U + steps / atom.lipschitz * atom.gradient(U), V, atol=1e-11)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_duals_at_another_point_are_exact(root, scale):
    atom = QuadForm(scale * (root.T @ root))
    values, Y = atom.values_and_gradient(rows(2))
    assert_allclose(atom.conjugates(Y), values, rtol=1e-9)
    inside, conjugates = atom.dual_points(Y, rows(3))
    assert_allclose(inside, Y, atol=1e-9 * np.abs(Y).max())
    assert_allclose(conjugates, values, rtol=1e-8)
    assert pickle.loads(pickle.dumps(atom)).dual_scale(Y) == 1.0


def test_duals_outside_the_range_are_moved_into_it(root):
    atom, U = QuadForm(root.T @ root), rows(4)
    Y = atom.gradient(U) + 1e-6 * rows(5)
    inside, conjugates = atom.dual_points(Y, U)
    dense = root @ np.eye(N)
    halves = np.linalg.lstsq(dense.T, inside.T / 2, rcond=1e-12)[0].T
    assert_allclose(2 * halves @ dense, inside, atol=1e-11 * np.abs(Y).max())
    assert_allclose(conjugates, (halves**2).sum(axis=1), rtol=1e-10)
    assert_allclose(conjugates, atom.values(U), rtol=1e-3)
    assert atom.dual_scale(rows(5)) == (1.0 if root.shape[0] >= N else 0.0)


def test_the_graph_holds_a_root_of_the_matrix(root):
    atom, builder = QuadForm(root.T @ root), ConeBuilder()
    atom.graph(builder, builder.variable(1, N))
    twice = builder.memberships[0].forms[0, 2:].widened(N + 1).toarray()[:, :N]
    assert_allclose(twice.T @ twice / 4, atom.matrix @ np.eye(N), atol=1e-10 * atom.lipschitz)


def test_a_gradient_needs_no_factorisation(monkeypatch):
    monkeypatch.delattr(np.linalg, "cholesky")
    monkeypatch.delattr(np.linalg, "eigh")
    atom, U = QuadForm(ROOTS["dense"].T @ ROOTS["dense"]), rows(6)
    inside, conjugates = atom.dual_points(0.5 * atom.gradient(U), U)
    assert_allclose(inside, atom.gradient(U / 2))
    assert_allclose(conjugates, atom.values(U / 2))


def test_a_matrix_indefinite_by_rounding_counts_as_singular():
    atom = QuadForm(np.array([[1.0, 1.0], [1.0, 1.0 - 1e-15]]))
    assert atom.strong_convexity == 0
    assert_allclose(atom.conjugates(np.array([[2.0, 2.0], [1.0, -1.0]])), [1.0, np.inf])
    assert_allclose(atom.prox(np.array([[1.0, -1.0]]), 1e15), [[1.0, -1.0]])
