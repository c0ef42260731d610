import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from compose.solve.blas import MOST_STEP_WORK, one_thread_pool


def threads_of(package):
    return [pool["num_threads"] for pool in threadpool_info() if f"{package}.libs" in pool["filepath"]]


@pytest.fixture(autouse=True)
def two_threads():
    import scipy.linalg  # noqa: F401

    if not threads_of("scipy"):
        pytest.skip("SciPy shares its BLAS with NumPy")
    with threadpool_limits(limits=2, user_api="blas"):
        yield


def test_only_scipy_is_limited_and_the_last_run_to_end_restores_it():
    first, second = one_thread_pool(1.0), one_thread_pool(1.0)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert (threads_of("scipy"), threads_of("numpy")) == ([1], [2])
    second.__exit__(None, None, None)
    assert threads_of("scipy") == [2]


def test_an_error_restores_the_threads():
    with pytest.raises(KeyboardInterrupt), one_thread_pool(1.0):
        raise KeyboardInterrupt
    assert threads_of("scipy") == [2]


def test_large_steps_keep_their_threads():
    with one_thread_pool(2 * MOST_STEP_WORK):
        assert threads_of("scipy") == [2]
