"""Dask arrays on two worker processes."""

import os
import pickle
import signal

import numpy as np
import pytest
import scipy.sparse as sp

import compose as co

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("error::compose.errors.ComposeWarning")
dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

ROWS, COLUMNS, BLOCKS = 40_000, 30, 4
D = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(COLUMNS - 1, COLUMNS))


class WatchedClient(distributed.Client):
    """Notes the bytes that each round trip sends and brings back, and can kill a worker while one is under way."""

    trips: list
    victim = None

    def get(self, graph, keys, **options):
        futures = super().get(graph, keys, **{**options, "sync": False})
        if self.victim and len(self.trips) == 6:
            os.kill(self.victim, signal.SIGKILL)
            self.victim = None
        results = self.gather(futures)
        self.trips.append((len(distributed.protocol.pickle.dumps(graph)), len(pickle.dumps(results))))
        return results


@pytest.fixture(scope="module")
def shared_client():
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **loopback) as cluster,
        WatchedClient(cluster) as client,
    ):
        yield client


@pytest.fixture
def client(shared_client):
    shared_client.wait_for_workers(2, timeout=120)
    shared_client.trips = []
    return shared_client


@pytest.fixture(scope="module")
def A():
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


def assert_same_answer(problem, z, A):
    reference, expected = headline(A)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(reference.solve(tol=1e-9), rel=1e-6)
    assert problem.value == pytest.approx(np.logaddexp(0, A @ z.value).sum() + 50 * abs(D @ z.value).sum(), rel=1e-12)
    np.testing.assert_allclose(z.value, expected.value, atol=1e-3)


def test_headline_agrees_with_memory_and_rows_that_fit_are_kept(client, A, tmp_path):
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
    value = co.Problem(co.logistic(co.multiply(-y, X @ w + c)) / ROWS + 0.01 * co.l1(w)).solve()
    assert max(sent for sent, _ in client.trips[1:]) < 20_000
    w.value = c.value = None
    in_memory = co.Problem(co.logistic(co.multiply(-y, A @ w + c)) / ROWS + 0.01 * co.l1(w))
    assert value == pytest.approx(in_memory.solve(tol=1e-9), rel=1e-6)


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
def test_the_address_of_a_block_changes_no_bit_of_the_answer(A, order):
    def solution(place):
        problem, z = headline(da.from_array(A, (ROWS // BLOCKS, -1)).map_blocks(place, dtype=float))
        with dask.config.set(scheduler="synchronous"):
            problem.solve()
        return z.value

    expected = solution(lambda block: block.copy(order))
    np.testing.assert_array_equal(solution(lambda block: unaligned(block.copy(order))), expected)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_worker_changes_no_bit_of_the_answer(client, A, tmp_path):
    lazy = from_disk(A, tmp_path)
    problem, z = headline(lazy)
    client.victim = victim = min(client.run(os.getpid).values())
    problem.solve()
    assert client.victim is None and victim not in client.run(os.getpid).values()
    assert_same_answer(problem, z, A)
    undisturbed, expected = headline(lazy)
    undisturbed.solve()
    np.testing.assert_array_equal(z.value, expected.value)
