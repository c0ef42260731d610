"""Which exceptions are a library's fault, and so end one attempt and not the solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_tb

import numpy as np

from compose.backends.engines.base import EngineFault
from compose.interrupts import package_of
from compose.report.outcome import Ending
from compose.solve.run import Run

#: An exception that has passed through any other package comes from the user's callback, atom or operator.
_OUR_CALLS = frozenset({"compose", "numpy", "scipy", "functools", "contextlib", "concurrent"})


def _is_fault(error: Exception) -> bool:
    """Whether an engine, LAPACK, SuperLU or ARPACK has failed on numbers that compose gave it."""
    frames = [frame for frame, _ in walk_tb(error.__traceback__)]
    if not _OUR_CALLS.issuperset(map(package_of, frames)):
        return False
    if isinstance(error, EngineFault | np.linalg.LinAlgError):
        return True
    if isinstance(error, ValueError):  # SciPy's check of what it hands to LAPACK.
        return frames[-1].f_code.co_name == "asarray_chkfinite"
    is_numerical = isinstance(error, RuntimeError) and not isinstance(error, NotImplementedError | RecursionError)
    return is_numerical and package_of(frames[-1]) == "scipy"


def note_fault(run: Run, error: Exception) -> Ending:
    """Any other exception is raised again."""
    if not _is_fault(error):
        raise error
    run.note(f"a library failed in {run.method or 'planning'}: {error}")
    return Ending.FAULT


@contextmanager
def faults_noted(run: Run) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        note_fault(run, error)
