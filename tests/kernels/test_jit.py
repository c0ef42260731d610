import errno
import os
import subprocess
import sys
import threading
from concurrent.futures import wait

import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from compose.budget import Budget, OutOfTime
from compose.kernels import jit


def count_up(counts):
    for at in range(counts.size):
        counts[at] += at


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), PermissionError()])
@pytest.mark.parametrize("action", ["save", "load"])
def test_a_cache_that_fails_does_not_fail_the_call(monkeypatch, action, failure):
    def fail(*_):
        raise failure

    monkeypatch.setattr(IndexDataCacheFile, "load", lambda *_: None)
    monkeypatch.setattr(IndexDataCacheFile, action, fail)
    counts = np.zeros(3)
    jit.kernel()(count_up)(counts)
    assert counts.tolist() == [0, 1, 2]


def test_a_compilation_outlasts_a_time_limit_and_leaves_the_arrays_alone(monkeypatch):
    released, threads = threading.Event(), []

    def load(*_):
        threads.append(threading.current_thread())
        released.wait()

    monkeypatch.setattr(IndexDataCacheFile, "load", load)
    loop, counts = jit.kernel()(count_up), np.zeros(3)
    loop._compile()
    try:
        with Budget(1.0, started=-1e9), pytest.raises(OutOfTime, match="compiling"):
            loop(counts)
    finally:
        released.set()
    wait(jit._unfinished.copy())
    assert not counts.any()
    with Budget(1.0, started=-1e9):
        loop(counts)
    assert counts.tolist() == [0, 1, 2]
    assert len(threads) == 1 and threads[0] is not threading.current_thread()


def test_a_script_that_runs_out_of_time_still_fills_the_cache_and_can_fork(tmp_path):
    script = """
import contextlib, os, numpy as np
from compose.budget import Budget, OutOfTime
from compose.kernels import jit, variation
for _ in range(2):
    with Budget(1.0, started=-1e9), contextlib.suppress(OutOfTime):
        variation.denoise_path(np.ones(5), np.ones(4), 0.5)
        raise SystemExit("It waited.")
    if _ == 0 and hasattr(os, "fork"):
        if not os.fork():
            os._exit(variation.denoise_path._compiled is None)
        assert os.wait()[1] == 0
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert list(tmp_path.rglob("*denoise_path*.nbc"))


def test_a_loop_is_compiled_once_plain_python_has_cost_as_much():
    loop = jit.kernel()(count_up)
    assert all(loop.sized(100) is count_up for _ in range(10_000))
    assert loop.sized(1000) is count_up
    assert [loop.sized(1000) for _ in range(200)][-1] is loop
    assert jit.kernel()(count_up).sized(10_000) is not count_up


def test_a_small_fused_lasso_does_not_wait_for_numba():
    script = """
import sys, numpy as np, compose as co
rng, x = np.random.default_rng(0), co.Variable(300)
problem = co.Problem(co.sum_squares(rng.normal(size=(400, 300)) @ x - rng.normal(size=400)) + 9 * (co.l1(x) + co.tv(x)))
problem.solve("proximal_gradient")
print(problem.status, "numba" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["optimal", "False"]
