"""What compose changes in the process that imports it. Each case needs a new interpreter."""

import pickle
import subprocess
import sys

import pytest

import compose as co

LIBRARIES = (
    "import numpy as np, pandas as pd, pylops\nfrom scipy.sparse.linalg import LinearOperator, aslinearoperator\n"
)
COMPOSE = "import compose as co\n"
VARIABLE = "x = co.Variable(2, value=[1, 2])\n"
PRODUCTS = """
A = np.array([[1.0, 2], [3, 4]])
operators = aslinearoperator(A), pylops.MatrixMult(A)
for left in (*operators, pd.DataFrame(A)):
    assert (left @ x).value.tolist() == left.dot(x).value.tolist() == list(left @ np.array([1.0, 2])) == [5, 11]
assert all((left * x).value.tolist() == [5, 11] for left in operators)
assert (pd.Series(A[0]) @ x).value == 5
"""
UNPICKLED = f"import pickle\nx = pickle.loads({pickle.dumps(co.Variable(2, value=[1, 2]))})\n"


def run(*parts):
    subprocess.run([sys.executable, "-c", "".join(parts)], check=True)


def test_the_import_changes_no_class_and_adds_no_hook():
    before = """
import sys
def state():
    classes = pd.DataFrame, pd.Series, LinearOperator, pylops.LinearOperator
    return list(sys.meta_path), [dict(vars(each)) for each in classes]
before = state()
"""
    run(LIBRARIES, before, COMPOSE, "assert state() == before\n", VARIABLE, "assert sys.meta_path == before[0]")


def test_only_a_large_solve_allocates_a_block_for_the_allocator():
    run("""
import tracemalloc, numpy, scipy.sparse, scipy.linalg
tracemalloc.start()
import compose as co
current, peak = tracemalloc.get_traced_memory()
assert peak - current < 10 << 20
tracemalloc.stop()
for size, calls in (10, 0), (20_000, 1), (20_000, 1):
    co.Problem(co.sum_squares(co.Variable(size) - 1)).solve()
    assert co.arrays.keep_freed_pages.cache_info().misses == calls
""")


@pytest.mark.parametrize(
    "parts",
    [
        (LIBRARIES, COMPOSE, VARIABLE),
        (COMPOSE, LIBRARIES, VARIABLE),
        (COMPOSE, VARIABLE, LIBRARIES),
        (LIBRARIES, COMPOSE, "x = co.Constant([1, 2])"),
        (LIBRARIES, UNPICKLED),
    ],
    ids=["libraries first", "compose first", "variable first", "a constant", "unpickled"],
)
def test_products_work_in_any_order_of_imports(parts):
    run(*parts, PRODUCTS)
