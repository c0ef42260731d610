"""NumPy's and SciPy's wheels each bring a BLAS, whose idle threads spin. Taking turns, they fight for the cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

#: A step with more work than this (about 0.25 s) gains more from SciPy's threads than their spinning costs.
MOST_STEP_WORK = 1e9

_lock = threading.Lock()
_holders: list[Any] = []


@cache
def _scipy_pools() -> Any:
    """None of them, if SciPy shares its BLAS with NumPy."""
    import scipy.linalg  # noqa: F401  Its library must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController().select(user_api="blas")
    paths = (each.filepath for each in pools.lib_controllers)
    return pools.select(filepath=[path for path in paths if _is_scipys(path)])


def _is_scipys(path: str) -> bool:
    """A wheel keeps its libraries in scipy.libs, or on macOS in scipy/.dylibs."""
    folders = Path(path).parts[-3:-1]
    return "scipy.libs" in folders or folders == ("scipy", ".dylibs")


@contextmanager
def one_thread_pool(step_work: float) -> Iterator[None]:
    """Keep SciPy's own BLAS to one thread. The setting is the process's, so the last run to end puts it back."""
    if step_work > MOST_STEP_WORK:
        yield
        return
    with _lock:
        _holders.append(_holders[0] if _holders else _scipy_pools().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()
