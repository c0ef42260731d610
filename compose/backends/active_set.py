"""Runs the active-set kernel on the instances of a row form, and has each of its points tested."""

from copy import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array
from compose.canonical.row_form import Numbers, RowForm
from compose.certificate import instances
from compose.kernels.active_set.ldl import Pattern
from compose.kernels.active_set.method import empty_workspace, solve_each, solve_work
from compose.kernels.active_set.system import System

#: A step passes over the entries of A, and of the factor, about this many times.
LEAST_WORK_PER_ENTRY = 8
#: About ten seconds.
MOST_ANALYSIS_WORK = 1e10


class Answers(NamedTuple):
    """A row for each instance. `findings` are the test's, and `counts` are the steps and the multiply-adds."""

    x: Array
    y: Array
    findings: Array
    counts: Array


def is_loaded() -> bool:
    """Whether a run can start without waiting for Numba."""
    return solve_each.is_loaded and instances.kernel.is_loaded


def is_cached() -> bool:
    return solve_each.is_cached


def _edges(form: RowForm, unknowns: int) -> tuple[Array, Array, Array]:
    """The ends of the system's entries off the diagonal, first those of A; and the rows that are in cones."""
    size, heads, stops = form.kinds.size, *form.cones.astype(int).T
    owners = np.repeat(np.arange(len(heads)), stops - heads)
    members = np.arange(owners.size) + (stops - (stops - heads).cumsum())[owners]
    extra = unknowns + size + 2 * owners[:, None] + np.arange(2)
    rows = unknowns + np.repeat(np.arange(size), np.diff(form.starts.astype(int)))
    return np.append(form.columns, unknowns + members.repeat(2)), np.append(rows, extra), members


def _fill_work(form: RowForm, unknowns: int, enough: float) -> float:
    """A bound, made without factorising, on the multiply-adds of a good ordering. One below `enough` is not refined."""
    lengths = np.diff(form.starts.astype(int))
    heights = np.bincount(form.columns, minlength=unknowns)
    # Eliminate all the rows first, or all the columns.
    coupled = np.count_nonzero(lengths > 1)
    bound = min(unknowns**3 / 6 + lengths @ lengths / 2, coupled**3 / 6 + heights @ heights / 2)
    if bound <= enough:
        return float(bound)
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    # Otherwise the envelope of a banded ordering, with the few nodes that touch many left to the end.
    first, second, _ = _edges(form, unknowns)
    size = unknowns + form.kinds.size + 2 * len(form.cones)
    is_hub = np.bincount(np.append(first, second), minlength=size) > 3 * np.sqrt(size)
    first, second = (end[~(is_hub[first] | is_hub[second])] for end in (first, second))
    graph = sp.csr_array((np.ones(first.size), (first, second)), shape=(size, size))
    places = np.argsort(reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True))
    earliest = np.arange(size)
    np.minimum.at(earliest, np.maximum(places[first], places[second]), np.minimum(places[first], places[second]))
    widths = np.arange(size) - earliest + float(is_hub.sum())
    return float(min(bound, widths @ widths / 2))


def affordable_solver(form: RowForm, unknowns: int, most: float) -> "RowSolver | None":
    """A solver, unless one of its steps would take more than `most` multiply-adds."""
    # The analysis itself factorises once, and the bound on that can be high by this much.
    enough = min(30 * most, MOST_ANALYSIS_WORK)
    if _fill_work(form, unknowns, enough) > enough:
        return None
    solver = RowSolver(form, unknowns)
    return solver if solver.step_work <= most else None


def analyse(form: RowForm, unknowns: int) -> System:
    """Order the system by QDLDL's approximate minimum degree, and take the factor's pattern from it."""
    import qdldl

    size = unknowns + form.kinds.size + 2 * len(form.cones)
    first, second, members = _edges(form, unknowns)
    index = np.arange(size)
    values = np.append(np.full(first.size, -1.0), np.bincount(np.append(first, second), minlength=size) + 1.0)
    upper = sp.csc_matrix((values, (np.append(first, index), np.append(second, index))), shape=(size, size))
    factor, _, order = qdldl.Solver(upper, upper=True).factors()
    nodes = np.argsort(order)
    rows, columns = factor.indices, np.repeat(index, np.diff(factor.indptr))
    by_rows = np.argsort(rows, kind="stable")
    row_starts = np.searchsorted(rows[by_rows], np.arange(size + 1))
    ends = nodes[first], nodes[second]
    places = np.searchsorted(columns * size + rows, np.minimum(*ends) * size + np.maximum(*ends)).astype(np.uint32)
    cone_places = np.zeros((form.kinds.size, 2), dtype=np.uint32)
    cone_places[members] = places[form.columns.size :].reshape(-1, 2)
    parts = (part.astype(np.uint32) for part in (factor.indptr, rows, row_starts, columns[by_rows], by_rows))
    return System(Pattern(*parts), nodes.astype(np.uint32), places[: form.columns.size], cone_places)


class RowSolver:
    """Each instance starts from the last one's solution, active set and factorisation."""

    def __init__(self, form: RowForm, unknowns: int) -> None:
        self.form, self._system = form, analyse(form, unknowns)
        self._state = empty_workspace(form, self._system, unknowns)
        lengths = np.diff(self._system.pattern.starts).astype(float)
        #: The multiply-adds of a step that factorises everything.
        self.step_work = float(lengths @ lengths / 2 + solve_work(self._system))

    def fork(self) -> "RowSolver":
        """A solver with the same analysis and no last solution, for a thread of its own."""
        twin = copy(self)
        twin._state = empty_workspace(self.form, self._system, self._state.columns.x.size)
        return twin

    def run(self, numbers: Numbers, count: int, tol: float, warm: bool = True) -> Answers:
        state = self._state
        x, y = np.empty((count, state.columns.x.size)), np.empty((count, state.rows.y.size))
        counts = np.empty((count, 2))
        solve_each(self.form, self._system, numbers, state, bool(warm), x, y, counts)
        return Answers(x, y, instances.assess_each(self.form, numbers, x, y, tol), counts)
