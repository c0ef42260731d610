"""The supernodal and the banded LDLᵀ factorisations, against the matrices that they invert."""

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp

from compose.operators.solves import banded
from compose.operators.solves.supernodal import Supernodal


def mesh(*sides):
    paths = [sp.eye_array(side, k=1) for side in sides]
    graph = paths[0]
    for path in paths[1:]:
        graph = sp.kronsum(graph, path)
    return graph


def patterns(rng):
    scattered = sp.random_array((400, 400), density=0.01, random_state=rng)
    return {
        "one node": sp.csr_array((1, 1)),
        "diagonal": sp.csr_array((30, 30)),
        "path": mesh(200),
        "plane": mesh(30, 30),
        "space": mesh(9, 9, 9),
        "clique": sp.csr_array(np.ones((150, 150))),
        "scattered": scattered,
        "hubs": sp.block_array([[mesh(20, 20), np.ones((400, 5))], [None, sp.csr_array((5, 5))]]),
        "islands": sp.block_diag([mesh(12, 12), scattered, np.ones((20, 20))]),
    }


@pytest.mark.parametrize("name", patterns(np.random.default_rng(0)))
def test_indefinite_matrices_of_one_pattern(name):
    rng = np.random.default_rng(0)
    edges = sp.coo_array(patterns(rng)[name])
    size, apart = edges.shape[0], edges.row != edges.col
    rows, columns = (np.append(ends[apart], np.arange(size)) for ends in (edges.row, edges.col))
    factors = Supernodal(size, rows, columns)
    for _ in range(2):
        values = rng.standard_normal(np.count_nonzero(apart))
        half = sp.coo_array((values, (edges.row[apart], edges.col[apart])), shape=edges.shape).toarray()
        diagonal = rng.choice([-1, 1], size) * (1 + np.abs(half + half.T).sum(axis=1))
        x = rng.standard_normal(size)
        solve = factors.factor(np.append(values, diagonal))
        np.testing.assert_allclose(solve((half + half.T + np.diag(diagonal)) @ x), x, atol=1e-11)


@pytest.mark.parametrize("pivot", [0.0, np.nan, np.inf])
def test_a_bad_pivot_is_reported(pivot):
    assert Supernodal(3, np.arange(3), np.arange(3)).factor(np.array([1.0, pivot, -1.0])) is None


@pytest.mark.parametrize("sides", [(60, 60), (12, 12, 12)])
def test_the_order_fills_no_more_than_that_of_qdldl(sides):
    upper = sp.csc_array(mesh(*sides) + 10 * sp.eye_array(np.prod(sides)))
    theirs = qdldl.Solver(upper, upper=True).factors()[0].nnz + upper.shape[0]
    assert Supernodal(upper.shape[0], *upper.tocoo().coords).heights.sum() < 1.15 * theirs


@pytest.mark.parametrize(("size", "width"), [(50, 1), (50, 2), (50, 3), (2, 3), (50, 5)])
def test_the_compiled_band(size, width, monkeypatch):
    monkeypatch.setattr(banded, "COMPILED_LENGTH", 0)
    rng = np.random.default_rng(width)
    band, main, x = rng.uniform(-1, 1, (size, width)), 2 * width + rng.random(size), rng.standard_normal(size)
    lower = sum((np.diag(band[: size - k, k], -k) for k in range(1, min(width, size))), np.zeros((size, size)))
    matrix = lower + lower.T + np.diag(main)
    solve, pivots = banded.band_factor(band, main)
    np.testing.assert_allclose(solve(matrix @ x), x, atol=1e-12)
    np.testing.assert_allclose(pivots(), np.linalg.cholesky(matrix).diagonal() ** 2)
    main[-1] = -1.0
    assert banded.band_factor(band, main) is None
