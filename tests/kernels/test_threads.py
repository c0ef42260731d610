"""Threaded kernels: the same bits at any number of threads, the user's limits, and forks."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from benchmarks.bounds import lower_bound
from benchmarks.problems import tv_denoise
from compose.backends.families import dual_fista_grid
from compose.kernels import threads
from compose.operators import NormalSystem, Sparse, explicit, image_gradient


@pytest.fixture
def cores(monkeypatch):
    """Sets the number of cores, and makes any work worth sharing."""
    monkeypatch.setattr(threads, "LEAST_WORK", 1.0)
    monkeypatch.setattr(explicit, "LEAST_WORK", 1.0)
    monkeypatch.setattr(explicit, "COMPILED_FROM", 0)
    monkeypatch.setattr(dual_fista_grid, "COMPILED_FROM", 0)
    for name in threads.LIMITS:
        monkeypatch.delenv(name, raising=False)
    return lambda count: monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(count), raising=False)


def denoised(tol=1e-4, level=0.0, penalty=co.tv):
    noisy = level + np.random.default_rng(0).random((83, 21))
    X = co.Variable(noisy.shape)
    problem = co.Problem(co.sum_squares(X - noisy) + 0.3 * penalty(X), [level + 0.48 <= X])
    problem.solve("proximal_ama", tol=tol)
    assert problem.status == "optimal"
    assert X.value.min() == level + 0.48
    return X.value


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
@pytest.mark.parametrize("penalty", [co.tv, lambda X: co.l1(co.gradient(X))])
def test_denoising_does_not_depend_on_the_threads(cores, tol, penalty):
    images = []
    for count in (1, 2, 4):
        cores(count)
        images.append(denoised(tol, penalty=penalty))
    assert np.array_equal(images[0], images[1]) and np.array_equal(images[0], images[2])


def test_single_precision_does_not_mind_the_level_of_the_image(cores):
    np.testing.assert_allclose(denoised(level=1e4) - 1e4, denoised(1e-7), atol=0.02)


@pytest.mark.parametrize(("tol", "lam"), [(1e-4, 0.1), (1e-4, 1e-5), (1e-4, 3.0), (1e-5, 0.1)])
def test_denoising_meets_an_independent_bound(cores, tol, lam):
    case = tv_denoise(0, side=32, lam=lam)
    problem, (x,) = case.model(co)
    problem.solve("proximal_ama", tol=tol)
    assert problem.status == "optimal"
    assert case.objective(x.value) == pytest.approx(lower_bound("tv_denoise", case, [x.value]), rel=10 * tol + 5e-5)


def test_products_and_solves_do_not_depend_on_the_threads(cores):
    rng = np.random.default_rng(0)
    matrix, x, y = sp.random_array((900, 40), density=0.2, random_state=rng), rng.normal(size=40), rng.normal(size=900)
    solve, found = NormalSystem([image_gradient((30, 30))], 900, uniform=True).factor([1.0], 1.0), []
    for count in (1, 2, 3):
        cores(count)
        found.append(np.concatenate([Sparse(matrix).apply(x), Sparse(matrix).adjoint(y), solve(y)]))
    np.testing.assert_allclose(found[0][:940], np.append(matrix @ x, y @ matrix), atol=1e-12)
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])


@pytest.mark.parametrize(("limit", "expected"), [("3", 3), ("2,1", 2), ("64", 8), ("0", 1), ("many", 8)])
@pytest.mark.parametrize("name", threads.LIMITS)
def test_the_users_limit_holds(cores, monkeypatch, name, limit, expected):
    cores(8)
    monkeypatch.setenv(name, limit)
    assert (threads.thread_count(1e9), threads.thread_count(1.5)) == (expected, 1)


def test_an_error_in_another_thread_is_raised():
    with pytest.raises(ZeroDivisionError):
        threads.in_parallel(lambda start, stop: 1 / (start - 1), threads.ranges(2, 2), 2)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_solves_work_from_several_threads_and_after_a_fork(cores):
    cores(2)
    expected = denoised()
    with ThreadPoolExecutor(3) as pool:
        assert all(np.array_equal(image, expected) for image in pool.map(denoised, [1e-4] * 3))
    with multiprocessing.get_context("fork").Pool(1) as forked:
        assert np.array_equal(forked.apply_async(denoised).get(60), expected)
