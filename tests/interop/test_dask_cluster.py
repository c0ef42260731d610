"""Dask arrays on two worker processes."""

import os
import pickle
import signal
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.special import expit

import compose as co
from tests.interop.dask_models import cvxpy_words, optimum

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("error::compose.errors.ComposeWarning")
dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

ROWS, COLUMNS, BLOCKS, SAMPLE = 40_000, 30, 4, 2000
#: These take a pass for each gradient.
GRADIENTS = ["ppg", "proximal_gradient"]
D = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(COLUMNS - 1, COLUMNS))


class WatchedClient(distributed.Client):
    """Notes the bytes that each round trip sends and brings back, and can kill a worker while one is under way."""

    trips: list
    victim = None

    def get(self, graph, keys, **options):
        futures = super().get(graph, keys, **{**options, "sync": False})
        if self.victim and len(self.trips) == 2:
            os.kill(self.victim, signal.SIGKILL)
            self.victim = None
        results = self.gather(futures)
        self.trips.append((len(distributed.protocol.pickle.dumps(graph)), len(pickle.dumps(results))))
        return results


@contextmanager
def two_workers():
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **loopback) as cluster,
        WatchedClient(cluster) as client,
    ):
        client.wait_for_workers(2, timeout=120)
        client.trips = []
        yield client


@pytest.fixture(scope="module")
def shared_client():
    with two_workers() as client:
        yield client


@pytest.fixture
def own_client():
    """For a test that kills a worker, since Dask does not always bring it back."""
    with two_workers() as client, dask.config.set({"compose.sample-rows": SAMPLE}):
        yield client


@pytest.fixture
def client(shared_client):
    shared_client.trips = []
    with dask.config.set({"compose.sample-rows": SAMPLE}):
        yield shared_client


@pytest.fixture
def A():
    return matrix()


@cache
def matrix():
    generator = np.random.default_rng(0)
    X = generator.standard_normal((ROWS, COLUMNS))
    labels = np.sign(X @ np.repeat([0.5, 0.0, -0.3], COLUMNS // 3) + generator.logistic(size=ROWS))
    return -labels[:, None] * X


def from_disk(array, folder):
    """A Dask array whose blocks note each time they are read, and by which process."""

    def read(path):
        with open(folder / "reads", "a") as log:
            log.write(f"{os.getpid()}\n")
        return np.load(path)

    blocks = []
    for at, block in enumerate(np.split(array, BLOCKS)):
        np.save(folder / f"{at}.npy", block)
        blocks.append(da.from_delayed(dask.delayed(read)(str(folder / f"{at}.npy")), block.shape, block.dtype))
    return da.concatenate(blocks)


def readers(folder):
    return [int(pid) for pid in (folder / "reads").read_text().split()]


def headline(A):
    z = co.Variable(COLUMNS)
    return co.Problem(co.logistic(A @ z) + 50 * co.l1(D @ z)), z


def least_logistic(A, penalties):
    """The minimum with an l1 penalty, and its point, by L-BFGS on the positive and negative parts."""

    def loss(parts):
        u = A @ np.subtract(*parts.reshape(2, -1))
        slope = A.T @ expit(u)
        return np.logaddexp(0, u).sum() + np.tile(penalties, 2) @ parts, np.r_[penalties + slope, penalties - slope]

    size = 2 * A.shape[1]
    found = minimize(loss, np.zeros(size), jac=True, bounds=size * [(0, None)], options={"ftol": 1e-14, "maxcor": 40})
    return found.fun, np.subtract(*found.x.reshape(2, -1))


@cache
def headline_solution():
    """In the differences, the penalty is a plain l1."""
    sums = np.tri(COLUMNS)
    value, steps = least_logistic(matrix() @ sums, np.r_[0.0, np.full(COLUMNS - 1, 50.0)])
    return value, sums @ steps


def assert_same_answer(problem, z, A):
    value, expected = headline_solution()
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(value, rel=1e-6)
    assert problem.value == pytest.approx(np.logaddexp(0, A @ z.value).sum() + 50 * abs(D @ z.value).sum(), rel=1e-12)
    np.testing.assert_allclose(z.value, expected, atol=1e-3)


def test_headline_is_solved_and_rows_that_fit_are_kept(client, A, tmp_path):
    problem, z = headline(from_disk(A, tmp_path))
    problem.solve()
    assert_same_answer(problem, z, A)
    assert len(readers(tmp_path)) == 2 * BLOCKS
    assert os.getpid() not in readers(tmp_path)


def test_a_problem_is_solved_again_after_a_restart(client, A, tmp_path):
    problem, z = headline(from_disk(A, tmp_path))
    problem.solve()
    client.restart()
    problem.solve(warm_start=False)
    assert_same_answer(problem, z, A)
    assert len(readers(tmp_path)) == 3 * BLOCKS


def test_an_iteration_is_one_pass_and_only_small_vectors_travel(client, A, tmp_path):
    problem, z = headline(from_disk(A, tmp_path))
    with dask.config.set({"compose.keep-share": 0}):
        trips = [len(client.trips) for _ in problem.iterate(textbook=False, max_iter=8)]
    assert len(readers(tmp_path)) == BLOCKS * len(client.trips)
    assert set(readers(tmp_path)) == set(client.run(os.getpid).values())
    assert not any(client.has_what().values()) or max(client.nbytes(summary=False).values()) < 10_000
    sent, received = np.max(client.trips, axis=0)
    assert sent < 20_000 < 8 * ROWS // BLOCKS
    assert received < 1000 + 8 * COLUMNS**2
    assert np.median([back for _, back in client.trips]) < 1000 + 2 * 8 * COLUMNS
    assert trips[-1] - trips[0] <= 7 + 2


def test_labels_in_memory_are_not_sent_with_every_pass(client, A):
    w, c, y = co.Variable(COLUMNS), co.Variable(), np.sign(A[:, 0] + A[:, 1] + np.cos(np.arange(ROWS)))
    X = da.from_array(A, (ROWS // BLOCKS, -1)).persist()
    value = co.Problem(co.logistic(co.multiply(-y, X @ w + c)) / ROWS + 0.01 * co.l1(w)).solve(GRADIENTS)
    assert max(sent for sent, _ in client.trips[1:]) < 20_000
    expected = least_logistic(-y[:, None] * np.c_[A, np.ones(ROWS)], np.r_[np.full(COLUMNS, 0.01 * ROWS), 0.0])[0]
    assert value == pytest.approx(expected / ROWS, rel=1e-6)


def test_least_squares_on_sparse_blocks_takes_one_pass(client, A):
    S, b, x = sp.csr_array(A * (abs(A) > 1.5)), A.sum(axis=1), co.Variable(COLUMNS)
    blocks = da.from_array(S, (ROWS // BLOCKS, -1), asarray=False)
    co.Problem(co.sum_squares(blocks @ x - da.from_array(b))).solve()
    assert len(client.trips) == 1
    np.testing.assert_allclose(x.value, np.linalg.lstsq(S.toarray(), b)[0], rtol=1e-5)


def test_nan_on_a_worker_is_a_data_error(client, A, tmp_path):
    spoilt = A.copy()
    spoilt[31_234, 7] = np.nan
    with pytest.raises(co.DataError, match="NaN.*row 31234, column 7"):
        headline(from_disk(spoilt, tmp_path))[0].solve()


def unaligned(block):
    """A copy at an odd address, as when a block arrives from another worker."""
    order = "F" if block.flags.f_contiguous else "C"
    moved = np.ndarray(block.shape, block.dtype, np.empty(block.nbytes + 1, np.uint8), offset=1, order=order)
    moved[...] = block
    return moved


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("method", ["auto", GRADIENTS])
def test_the_address_of_a_block_changes_no_bit_of_the_answer(A, order, method):
    def solution(place):
        problem, z = headline(da.from_array(A, (ROWS // BLOCKS, -1)).map_blocks(place, dtype=float))
        with dask.config.set({"scheduler": "synchronous", "compose.sample-rows": SAMPLE}):
            problem.solve(method)
        return z.value

    expected = solution(lambda block: block.copy(order))
    np.testing.assert_array_equal(solution(lambda block: unaligned(block.copy(order))), expected)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("method", ["auto", GRADIENTS])
def test_a_killed_worker_changes_no_bit_of_the_answer(own_client, A, tmp_path, method):
    lazy = from_disk(A, tmp_path)
    problem, z = headline(lazy)
    own_client.victim = victim = min(own_client.run(os.getpid).values())
    problem.solve(method)
    assert own_client.victim is None and victim not in own_client.run(os.getpid).values()
    assert_same_answer(problem, z, A)
    undisturbed, expected = headline(lazy)
    undisturbed.solve(method)
    np.testing.assert_array_equal(z.value, expected.value)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_kinks_and_row_constraints_survive_a_killed_worker_in_few_passes(own_client, A, tmp_path):
    def model(co, data):
        w, c = co.Variable(4), co.Variable()
        residuals = data[:, 0] + data[:, 1] - data[:, 1:5] @ w - c
        return co.Problem(co.quantile_loss(residuals, 0.8), [residuals <= 2.4])

    data = A[:12_000]
    problem, own_client.victim = model(co, from_disk(data, tmp_path)), min(own_client.run(os.getpid).values())
    with dask.config.set({"compose.keep-share": 0, "compose.sample-rows": 500}):
        problem.solve()
    assert own_client.victim is None and problem.status == "optimal"
    assert len(readers(tmp_path)) <= 10 * BLOCKS and os.getpid() not in readers(tmp_path)
    reference = model(cvxpy_words, data)
    assert problem.value == pytest.approx(optimum(reference), rel=1e-5)
    duals, expected = problem.constraints[0].dual_value.compute(), reference.constraints[0].dual_value
    assert expected.max() > 1
    np.testing.assert_allclose(duals, expected, atol=0.02 * expected.max())
