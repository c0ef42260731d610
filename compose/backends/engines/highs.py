"""HiGHS: presolve and the dual simplex method, or an active set method for a quadratic objective."""

import math
from typing import Any

import numpy as np

from compose import budget
from compose.backends.base import Estimate
from compose.backends.engines.base import Answer, Goal, Interrupt, Setup, same_pattern
from compose.backends.engines.quadratic import QuadraticEngine, QuadraticProgramme
from compose.backends.interior_point.forecast import Fill
from compose.budget import SECONDS_PER_UNIT

#: HiGHS accepts no smaller feasibility tolerance, and keeps no smaller entry of a matrix.
LEAST_TOLERANCE, LEAST_ENTRY = 1e-10, 1e-12
#: A callback at each pivot costs a small problem a tenth of its time, so Ctrl-C waits for a run this short.
SHORT_SECONDS = 0.2
#: Importing the library and starting its threads, about 10 ms. The other engines take a fifth of that.
LOADING_COST = 4e7
_UNLIMITED = 2**31 - 1


class HiGHS(QuadraticEngine):
    name = "highs"
    title = "The engine HiGHS, a dual simplex method"
    citation = "Huangfu and Hall (2018)"
    setups = (Setup(False, 1e-2), Setup(True, 1e-5))

    def estimate_with(self, fill: Fill) -> Estimate:
        """A pivot takes a solve with the basis and a pass over a row, and most rows take about one."""
        counts = self.forecast
        rows = max(min(counts.dense_rows + counts.sparse_rows, counts.size), 1)
        # With two entries in each column the matrix is a network's, and every basis is a tree that does not fill.
        tangle = max(1 - 2 * counts.size / max(counts.entries, 1), 0.0)
        fill = Fill(tangle * fill.entries, tangle * fill.work)
        parts = {"pivot": 3e4, "entries": 4 * counts.entries, "fill": 2 * fill.entries, "lines": 2 * counts.lines}
        setup = 5e6 + 6e5 * len(counts.terms) + 2000 * (counts.entries + counts.lines)
        setup += 0.0 if self.options.repeated else LOADING_COST
        # The more the factor fills, the more the rows depend on each other.
        pivots = rows * (1 + math.log1p(fill.work / (counts.entries + 1) / 10))
        variant = "" if self.form.is_piecewise_linear else "quadratic"
        return Estimate.of_parts(
            variant, setup, parts, pivots, 4 * fill.entries + 300 * (counts.entries + counts.lines)
        )

    def run(self, data: QuadraticProgramme, goal: Goal, interrupt: Interrupt) -> Answer:
        budget.require("The first step of highs", _first_step_work(data))
        solver = self._load(data, self.options.verbose)
        tolerance = min(max(10 * goal.accuracy, LEAST_TOLERANCE), 1e-7)
        left = budget.current().iterations_left
        pivots = _UNLIMITED if left is None else min(left, _UNLIMITED)
        settings = {
            "primal_feasibility_tolerance": tolerance,
            "dual_feasibility_tolerance": tolerance,
            "simplex_iteration_limit": pivots,
            "qp_iteration_limit": pivots,
            # Its clock adds up over the runs of one solver.
            "time_limit": solver.getRunTime() + budget.current().seconds_left,
        }
        for name, value in settings.items():
            solver.setOptionValue(name, value)
        if self.estimate().total * SECONDS_PER_UNIT > SHORT_SECONDS:
            solver.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(interrupt.is_pending))
        try:
            with self.calling():
                solver.run()
            return _answer(solver, data)
        finally:
            solver.cbSimplexInterrupt.clear()

    def _load(self, data: QuadraticProgramme, verbose: bool) -> Any:
        import highspy

        solver, old = self.kept.solver or highspy.Highs(), self.kept.data
        is_alike = old is not None and same_pattern(old.A, data.A)
        basis = solver.getBasis() if is_alike else None
        settings = {"output_flag": verbose, "small_matrix_value": LEAST_ENTRY, "large_matrix_value": np.inf}
        for name, value in settings.items():
            solver.setOptionValue(name, value)
        A, lower = data.A, data.P.tocsr()  # The rows of the upper triangle are the columns of the lower one.
        sizes = A.shape[1], A.shape[0], A.nnz, lower.nnz
        layout = highspy.MatrixFormat.kRowwise, highspy.HessianFormat.kTriangular, highspy.ObjSense.kMinimize
        vectors = data.cost, data.low, data.high, data.row_low, data.row_high
        matrices = A.indptr, A.indices, A.data, lower.indptr, lower.indices, lower.data
        codes, integrality = [each.value for each in layout], np.zeros(A.shape[1], np.int32)
        with self.calling():
            solver.passModel(*sizes, *codes, data.constant, *vectors, *matrices, integrality)
        if basis is not None and basis.valid:
            solver.setBasis(basis)
        self.kept.solver, self.kept.data = solver, data
        return solver


def _first_step_work(data: QuadraticProgramme) -> float:
    """Its active set method reads no clock while it builds a basis, and factors the Hessian of the free columns."""
    if not data.P.nnz:
        return 0.0
    free = float(np.count_nonzero(np.isinf(data.low) & np.isinf(data.high)))
    return 15.0 * data.cost.size**2 + 250 * free**2 + 1.2 * max(free - data.equations, 0.0) ** 3


def _answer(solver: Any, data: QuadraticProgramme) -> Answer:
    """HiGHS's multipliers are positive at a lower end, and ours at an upper one."""
    status, info = solver.getModelStatus().name, solver.getInfo()
    count, size = data.A.shape
    pivots = max(info.simplex_iteration_count, 0) + max(info.qp_iteration_count, 0)
    if status in ("kInfeasible", "kUnboundedOrInfeasible"):
        _, exists, ray = solver.getDualRay()
        if exists:
            return Answer(np.zeros(size), np.append(-ray, data.A.T @ ray), pivots, "infeasible")
    if status in ("kUnbounded", "kUnboundedOrInfeasible"):
        _, exists, ray = solver.getPrimalRay()
        if exists:
            return Answer(ray, np.zeros(count + size), pivots, "unbounded")
    solution = solver.getSolution()
    x = np.array(solution.col_value) if solution.value_valid else np.zeros(size)
    y = -np.array(solution.row_dual + solution.col_dual) if solution.dual_valid else np.zeros(count + size)
    return Answer(x, y, pivots)
