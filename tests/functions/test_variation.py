import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given

from compose.functions.variation import TotalVariation
from compose.kernels.variation import denoise_path
from tests.functions.oracle import check_against_cvxpy, check_dual_scale_is_largest, check_laws, seeds


def random_weights(rng, size):
    return rng.uniform(0, 3, size - 1) * (rng.random(size - 1) < 0.8)


def assert_optimal(u, v, weights):
    """The edges' duals are within their weights, and at them wherever there is any jump at all."""
    duals, jumps = np.cumsum(u - v), np.diff(u)
    slack = 1e-14 * v.size * np.abs(v).max()
    assert abs(duals[-1]) <= slack
    assert np.all(np.abs(duals[:-1]) <= weights + slack)
    assert np.all(np.abs(duals[:-1] - weights * np.sign(jumps))[jumps != 0] <= slack)


@pytest.mark.parametrize("seed", range(3))
def test_prox_and_graph_agree_with_cvxpy(seed):
    weights = random_weights(np.random.default_rng(seed), 20)
    check_against_cvxpy(TotalVariation(weights, 20), lambda u: (weights @ cp.abs(cp.diff(u)), []), seed)


@given(seeds)
def test_laws(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 30))
    check_laws(TotalVariation(random_weights(rng, size) if seed % 2 else 0.7, size), rng)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("weight", [1e-12, 1e-3, 1.0, 100.0, 1e12])
def test_prox_is_exact_at_any_scale(scale, weight):
    rng = np.random.default_rng(0)
    size = 3000
    noise = rng.standard_normal(size)
    for v in (noise, noise + 1e6, np.cumsum(noise), np.round(noise), np.linspace(0, 1, size) ** 2):
        for spread in (np.ones(size - 1), random_weights(rng, size), 10 ** rng.uniform(-8, 8, size - 1)):
            weights = scale * weight * spread
            assert_optimal(TotalVariation(weights, size).prox(scale * v, 1.0), scale * v, weights)


def test_plateaus_and_unlinked_entries_are_exact():
    v = np.random.default_rng(0).standard_normal(50)
    assert np.unique(TotalVariation(1e3, 50).prox(v, 1.0)).size == 1
    assert np.array_equal(TotalVariation(0.0, 50).prox(v, 1.0), v)
    assert np.array_equal(TotalVariation(0.3, 50).prox(np.full(50, 0.1), 1.0), np.full(50, 0.1))
    stairs = TotalVariation(0.01, 40).prox(np.repeat([0.1, 0.7, 1.3, 2.9], 10), 1.0)
    assert np.unique(stairs).size == 4


def test_compiled_and_interpreted_loops_agree():
    rng = np.random.default_rng(0)
    v, weights = rng.standard_normal(200), random_weights(rng, 200)
    assert np.array_equal(denoise_path(v, weights, 0.5), denoise_path.interpreted(v, weights, 0.5))


def test_edge_duals_invert_the_adjoint():
    w = np.random.default_rng(0).standard_normal(9)
    y = np.diff(np.eye(10), axis=0).T @ w
    np.testing.assert_allclose(TotalVariation(1.0, 10).edge_duals(y), w)


@given(seeds)
def test_dual_scale_is_exact_once_the_lineality_is_removed(seed):
    rng = np.random.default_rng(seed)
    weights = random_weights(rng, 25)
    function, y = TotalVariation(weights, 25), 5 * rng.standard_normal(25)
    directions = function.lineality()
    assert directions.shape == (25, 1 + np.count_nonzero(weights == 0))
    assert function.dual_scale(y) == 0
    assert function.conjugate(y) == np.inf
    y -= directions @ (y @ directions / directions.sum(axis=0))
    assert check_dual_scale_is_largest(function, y) > 0
    assert function.conjugate(function.dual_point(1e6 + y, y)[0] * 0.999) == 0
