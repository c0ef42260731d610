import errno
import subprocess
import sys

import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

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
