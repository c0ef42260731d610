"""The instances of a batch: as many as can be by the row form, in chunks, and the rest one by one."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import numpy as np

from compose.backends.active_set import Answers, RowSolver, is_loaded
from compose.budget import OutOfTime
from compose.certificate.instances import ERROR
from compose.interrupts import whole_imports
from compose.kernels.threads import most_threads
from compose.report.batch import Batch
from compose.report.outcome import Ending
from compose.report.progress import with_bar
from compose.solve.instances import Instances, naming, preserved
from compose.solve.loop import status_of
from compose.solve.row_form import RETEST_SHARE
from compose.solve.settings import ACTIVE_SET, Settings
from compose.solve.solver import Solver

#: A chunk takes about this many multiply-adds (30 ms), which is how soon Ctrl-C is heard, and at most this many
#: numbers (4 MB).
CHUNK_WORK, CHUNK_NUMBERS = 6e7, 5e5
#: The steps by which the first chunks are sized.
COLD_STEPS = 15


class _Chunks:
    def __init__(self, solver: Solver, instances: Instances, settings: Settings, requires_grad: bool) -> None:
        self.model, self.rows = solver.model, solver.cache.rows
        self.instances, self.settings, self.requires_grad = instances, settings, requires_grad
        self.batch = Batch(self.model, instances.count)
        #: The instances before this one have been given to the compiled method, or passed over.
        self.offered = 0
        #: The multiply-adds of an instance, as last seen.
        self._work = 0.0
        self._solvers: list[RowSolver] = []

    def _is_ready(self, count: int) -> bool:
        with suppress(OutOfTime), self.settings.budget():
            return self.rows.is_ready(self.model, self.settings, count, self.requires_grad)
        return False

    def offer_from(self, start: int, pool: ThreadPoolExecutor) -> None:
        """Give a chunk to each core, if the compiled method is the quicker."""
        rows, settings, left = self.rows, self.settings, self.instances.count - start
        self.offered = start + 1
        if not self._is_ready(left):
            return
        template, solver = rows.template, rows.solver
        assert template is not None and solver is not None
        if not self._solvers:
            self._work = COLD_STEPS * solver.step_work
            # A thread pays only for a good part of a chunk.
            threads = min(most_threads(), left, math.ceil(10 * left * self._work / CHUNK_WORK))
            self._solvers = [solver.fork() for _ in range(threads)]
        size = min(CHUNK_WORK / self._work, CHUNK_NUMBERS / template.size, left / len(self._solvers))
        size, started, runs = math.ceil(size), time.perf_counter(), []
        for each, first in zip(self._solvers, range(start, start + left, size), strict=False):
            count = min(size, start + left - first)
            stacks = {parameter: stack[first : first + count] for parameter, stack in self.instances.stacks.items()}
            runs.append(partial(each.run, template.numbers(stacks, count), count, settings.tol, settings.warm_start))
        # The first is run here, where Ctrl-C can reach it while Numba compiles.
        pending = [pool.submit(run) for run in runs[1:]] if is_loaded() else []
        parts = [runs[0](), *(future.result() for future in pending)]
        answers = Answers(*map(np.concatenate, zip(*parts, strict=True)))
        is_exact = answers.findings[:, ERROR] <= settings.tol
        for at in np.flatnonzero(~is_exact & np.isfinite(answers.x[:, 0])).tolist():
            with naming(start + at):
                self.instances.assign(start + at)
                answers.findings[at] = rows.retested(
                    self.model, answers.x[at : at + 1], answers.y[at : at + 1], settings.tol
                )
        passed = np.flatnonzero(answers.findings[:, ERROR] <= settings.tol)
        count, work = len(answers.x), answers.counts[:, 1].mean()
        values, duals = template.values(answers.x[passed]), template.duals(answers.y[passed])
        duals = {key: dual for key, dual in duals.items() if self.requires_grad or key in self.batch._duals}
        seconds = (time.perf_counter() - started) / count
        steps = answers.counts[passed, 0]
        status = status_of(Ending.PASSED, answers.findings[passed, ERROR].max(initial=0.0), settings.tol)
        self.batch._keep_tested(
            start + passed, status, ACTIVE_SET, answers.findings[passed], steps, seconds, values, duals
        )
        failures = count - passed.size + RETEST_SHARE * (passed.size - is_exact.sum())
        rows.note_own(work, failures / count, count / (count + 3))
        self._work = max(work, solver.step_work)
        self.offered = start + count


def solve_batch(solver: Solver, instances: Instances, settings: Settings, requires_grad: bool) -> Batch:
    """Ctrl-C ends the batch, keeping what is done."""
    chunks = _Chunks(solver, instances, settings, requires_grad)
    batch = chunks.batch
    with (
        preserved(solver.model),
        ThreadPoolExecutor(most_threads()) as pool,
        suppress(KeyboardInterrupt),
        whole_imports(),
    ):
        if instances.count:
            with naming(0):
                instances.assign(0)
                solver.model.checked()
        for index in with_bar(range(instances.count), "batch"):
            if index >= chunks.offered:
                chunks.offer_from(index, pool)
            if batch._codes[index]:
                continue
            with naming(index):
                instances.assign(index)
                solved = solver.solve(settings, by_rows=False)
            if solved.was_interrupted:
                break
            is_wanted = requires_grad and solved.result.status == "optimal"
            batch._keep(index, solved.result, solved.inner_duals() if is_wanted else {})
    return batch
