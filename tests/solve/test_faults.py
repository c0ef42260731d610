"""Other libraries fail, and other machines differ."""

import ctypes
import io
import os
import signal
import subprocess
import sys
from contextlib import redirect_stdout
from types import SimpleNamespace

import clarabel
import highspy
import numpy as np
import piqp
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

import compose as co
from compose import budget
from compose.backends.engines import PIQP
from compose.solve import batch


class PanicException(BaseException):
    pass


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def cheapest_mix():
    """Its minimum is 4."""
    x = co.Variable(3, nonneg=True)
    return co.Problem(np.array([1.0, 2, 5]) @ x, [co.sum(x) == 3, x[0] - x[1] <= 1])


def run_script(script, *arguments):
    subprocess.run([sys.executable, "-c", script, *map(str, arguments)], check=True, timeout=120)


@pytest.mark.parametrize(
    "method, owner, name, error",
    [
        ("clarabel", clarabel, "DefaultSolver", PanicException("out of order")),
        ("piqp", piqp.SparseSolver, "setup", ValueError("out of order")),
        ("highs", highspy.Highs, "run", RuntimeError("out of order")),
    ],
)
def test_an_engine_that_fails_ends_only_its_method(monkeypatch, method, owner, name, error):
    problem = cheapest_mix()
    with monkeypatch.context() as patch, pytest.warns(co.ComposeWarning, match="A library failed"):
        patch.setattr(owner, name, raising(error))
        problem.solve(method)
    assert problem.status == "user_limit" and "out of order" in " ".join(problem.result.notes)
    assert problem.solve(method) == pytest.approx(4)


@pytest.mark.parametrize(
    "call", [(splu, sp.csc_array((2, 2))), (np.linalg.cholesky, -np.eye(2)), (scipy.linalg.eigh, [[np.nan]])]
)
def test_another_method_takes_over_from_a_failed_factorisation(monkeypatch, call):
    # With no frame of this file in the traceback, the call is compose's own.
    names = {"__name__": "compose.engine", "call": call[0], "matrix": call[1]}
    monkeypatch.setattr(PIQP, "run", eval("lambda *_: call(matrix)", names))
    problem = cheapest_mix()
    assert problem.solve(["piqp", "interior_point"]) == pytest.approx(4)
    assert problem.status == "optimal" and "a library failed in piqp" in " ".join(problem.result.notes)


def test_our_own_bug_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr(PIQP, "_load", lambda *_: None)
    with pytest.raises(AttributeError):
        cheapest_mix().solve("piqp")


def test_the_users_own_errors_keep_their_tracebacks():
    x = co.Variable(3)
    with pytest.raises(RuntimeError, match="singular"):
        co.Problem(co.sum_squares(x - 1) + co.l1(x)).solve(callback=lambda _: splu(sp.csc_array((2, 2))))
    fail = [lambda v: v]
    operator = LinearOperator((3, 3), lambda v: fail[0](v), lambda v: fail[0](v), dtype=float)
    problem = co.Problem(co.sum_squares(operator @ x - 1) + co.l1(x))
    fail[0] = raising(np.linalg.LinAlgError("mine"))
    with pytest.raises(np.linalg.LinAlgError, match="mine"):
        problem.solve()


@pytest.mark.filterwarnings("ignore::compose.ComposeWarning")
def test_a_stand_in_bound_beside_a_sparse_matrix_cone_causes_no_panic(capfd):
    x, band = co.Variable(9), np.eye(9, k=1) + np.eye(9, k=-1)
    co.Problem(co.Maximize(co.sum(x)), [x <= 1e25, x[0] <= 2, co.diag(x) + band >> 0]).solve("clarabel")
    assert "panicked" not in capfd.readouterr().err


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork.")
def test_a_forked_child_can_use_clarabel():
    run_script("""
import os, signal, numpy as np, scipy.sparse as sp, compose as co
def solve(n=400):
    rng, x = np.random.default_rng(1), co.Variable(n)
    A = sp.random_array((n, n), density=8 / n, rng=rng) + sp.eye_array(n)
    co.Problem(co.sum(x), [co.norm(A @ x) <= 1, A.T @ x <= 1, x >= -1]).solve("clarabel")
solve()
if not os.fork():
    signal.alarm(60)
    solve()
    os._exit(0)
assert os.wait()[1] == 0
""")


@pytest.mark.parametrize("package, count", [("numba", 60), ("sympy", 200), ("scipy.optimize", 20)])
def test_ctrl_c_during_an_import_leaves_it_whole(package, count):
    script = """
import signal, sys, warnings, numpy as np, compose as co
from compose.kernels import variation
package, count, seen = sys.argv[1], int(sys.argv[2]), []
def press(event, arguments):
    if event == "import" and arguments[0].startswith(package + "."):
        seen.append(arguments[0])
        if len(seen) == count:
            signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(press)
warnings.simplefilter("ignore")
x = co.Variable(3)
work = {
    "numba": lambda: variation.denoise_path(np.ones(5), np.ones(4), 0.5),
    "sympy": lambda: co.Problem(co.sum_squares(x - 1) + co.l1(x)).plan().latex(),
    "scipy.optimize": lambda: co.Problem(0, [x >= 1, co.sum(x) <= 1]).solve(),
}[package]
try:
    work()
    sys.exit("Ctrl-C was lost.")
except KeyboardInterrupt:
    work()
assert seen.count(seen[count - 1]) == 1
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler and sys.getprofile() is None
"""
    run_script(script, package, count)


def test_the_hosts_own_handler_of_ctrl_c_stays():
    seen, x = [], co.Variable(3)
    before = signal.signal(signal.SIGINT, print)
    try:
        co.Problem(co.l1(x - 1)).solve(callback=lambda _: seen.append(signal.getsignal(signal.SIGINT)))
    finally:
        signal.signal(signal.SIGINT, before)
    assert set(seen) == {print}


@pytest.mark.parametrize("method", ["piqp", "clarabel"])
def test_an_engine_meets_the_equations_however_loose_the_tolerance(method):
    rng, x = np.random.default_rng(0), co.Variable(60, nonneg=True)
    A = rng.standard_normal((25, 60)) * np.logspace(0, 2, 25)[:, None]
    b = A @ (10 * rng.random(60))
    co.Problem(rng.random(60) @ x, [A @ x == b]).solve(method, tol=1e-2)
    assert np.abs(A @ x.value - b).max() <= 1e-7 * np.abs(b).max()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "cp932", "utf-16"])
def test_verbose_writes_in_any_encoding(encoding):
    x = co.Variable(4, name="λ水")
    with redirect_stdout(stream := io.TextIOWrapper(io.BytesIO(), encoding)):
        co.Problem(co.sum_squares(x - np.arange(4) ** 2) + co.l1(co.diff(x, 2))).solve(verbose=True)
    stream.seek(0)
    text = stream.read()
    assert "optimal" in text and ("λ" in text or "lambda" in text)


def test_windows_is_asked_for_its_memory(monkeypatch):
    def fill(status):
        assert ctypes.sizeof(status) == status[0] == 64
        status[1] = 12345
        return 1

    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill)), False)
    assert budget._machine_limit.__wrapped__() == 12345


def test_a_batch_keeps_to_omp_num_threads(monkeypatch):
    sizes, pool = [], batch.ThreadPoolExecutor
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(batch, "ThreadPoolExecutor", lambda size: sizes.append(size) or pool(size))
    x, target = co.Variable(2), co.Parameter(2)
    co.Problem(co.sum_squares(x - target)).batch({target: np.eye(2)})
    assert sizes == [1]


def test_an_xarray_in_memory_is_an_array():
    class DataArray:
        chunks, ndim = None, 2

        def __dask_graph__(self):
            return None

        def __array__(self, dtype=None, copy=None):
            return np.diag([1.0, 2.0])

    x = co.Variable(2)
    co.Problem(co.sum_squares(co.matmul(DataArray(), x) - 2)).solve()
    np.testing.assert_allclose(x.value, [2, 1], atol=1e-6)


@pytest.mark.parametrize("stand_in", [1e9, 1e14, 1e30, np.inf])
def test_a_stand_in_bound_leaves_the_other_gradients(stand_in):
    x, target = co.Variable(3), co.Parameter(3, value=[-1.0, 2, 3])
    problem = co.Problem(co.sum_squares(x - target), [x <= co.Parameter(3, value=[1, 1, stand_in])])
    problem.solve(requires_grad=True)
    problem.backward()
    np.testing.assert_allclose(target.gradient, [1, 0, 1], atol=1e-7)
