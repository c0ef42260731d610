"""PIQP, a proximal interior point method for sparse quadratic programmes."""

import math
from typing import Any

import numpy as np

from compose import budget
from compose.backends.base import Estimate
from compose.backends.engines.base import DEFAULT_FEASIBILITY, Answer, Goal, Interrupt, Setup, Verdict, same_pattern
from compose.backends.engines.quadratic import QuadraticEngine, QuadraticProgramme
from compose.backends.interior_point.forecast import Fill

#: A run that needs more is seldom mended by them, and Clarabel's embedding does better.
MOST_STEPS = 100
#: Asked for smaller residuals on scaled data, it often runs to its limit of steps.
LEAST_RESIDUAL = 1e-12
#: PIQP takes 1e30 for infinity, and prints a warning that cannot be turned off for a row that is then free.
LARGEST_BOUND = 1e29

_VERDICTS: dict[str, Verdict] = {"PIQP_PRIMAL_INFEASIBLE": "infeasible", "PIQP_DUAL_INFEASIBLE": "unbounded"}


class PIQP(QuadraticEngine):
    """It has neither a clock nor a callback: a deadline becomes a limit on its steps, and Ctrl-C waits for the run."""

    name = "piqp"
    title = "The engine PIQP, a proximal interior point method"
    citation = "Schwan, Jiang, Kuhn and Jones (2023)"
    setups = (Setup(True, 1e-2), Setup(False, 1e-4))

    def estimate_with(self, fill: Fill) -> Estimate:
        counts = self.forecast
        parts = {"lines": 300 * counts.lines, "fill": 30 * fill.entries, "sparse": 2.5 * fill.work}
        setup = 3e6 + 6e5 * len(counts.terms) + 600 * (counts.entries + counts.lines)
        return Estimate.of_parts(
            "", setup, parts, counts.steps, 12 * fill.entries + 150 * counts.entries + 400 * counts.lines
        )

    def run(self, data: QuadraticProgramme, goal: Goal, interrupt: Interrupt) -> Answer:
        solver = self._load(data, self.options.verbose)
        settings, size = solver.settings, goal.objective_size
        # Its default holds in the units of the user's rows, which scaling may have shrunk.
        settings.eps_abs = min(goal.accuracy, max(DEFAULT_FEASIBILITY * data.residual_scale, LEAST_RESIDUAL))
        settings.eps_rel = settings.eps_abs / 10
        settings.eps_duality_gap_abs = goal.accuracy * min(size or 1.0, 1.0)
        settings.eps_duality_gap_rel = min(goal.accuracy, DEFAULT_FEASIBILITY / 10)
        allowed = math.inf if (left := budget.current().iterations_left) is None else left
        settings.max_iter = max(1, int(min(MOST_STEPS, self._affordable_steps(solver), allowed)))
        with self.calling():
            status, result = solver.solve(), solver.result
        y = np.concatenate([result.y, result.z_u - result.z_l, result.z_bu - result.z_bl])
        return Answer(result.x.copy(), y, result.info.iter, _VERDICTS.get(status.name))

    def _affordable_steps(self, solver: Any) -> float:
        """Where the forecast leaves room for doubt, a run of one step is timed. Any run factorises once to start."""
        allowed = budget.current()
        if allowed.work_left >= MOST_STEPS * self.estimate().per_iteration:
            return MOST_STEPS
        solver.settings.max_iter, before = 1, allowed.elapsed
        with self.calling():
            solver.solve()
        step = (allowed.elapsed - before) / 2
        if 2 * step > allowed.seconds_to_cutoff:
            raise budget.OutOfTime(f"A step of {self.name} takes {step:.2g} s, too long for what time_limit left")
        return allowed.seconds_left / step - 1 if step else MOST_STEPS

    def _load(self, data: QuadraticProgramme, verbose: bool) -> Any:
        import piqp

        split = data.equations
        vectors = {"c": data.cost, "x_l": data.low, "x_u": data.high}
        vectors |= {"b": data.row_low[:split], "h_l": data.row_low[split:], "h_u": data.row_high[split:]}
        for side in ("h_l", "h_u"):
            bounds = vectors[side]
            vectors[side] = np.where(np.isfinite(bounds), np.clip(bounds, -LARGEST_BOUND, LARGEST_BOUND), bounds)
        solver, old = self.kept.solver, self.kept.data
        is_alike = old is not None and old.equations == split
        if old is not None and is_alike and same_pattern(old.A, data.A) and same_pattern(old.P, data.P):
            is_same = np.array_equal(old.A.data, data.A.data) and np.array_equal(old.P.data, data.P.data)
            load, matrices = solver.update, {} if is_same else _matrices(data)
        else:
            solver = piqp.SparseSolver()
            load, matrices = solver.setup, _matrices(data)
        solver.settings.verbose = verbose
        with self.calling():
            load(**vectors, **matrices)
        self.kept.solver, self.kept.data = solver, data
        return solver


def _matrices(data: QuadraticProgramme) -> dict[str, Any]:
    return {"P": data.P, "A": data.A[: data.equations].tocsc(), "G": data.A[data.equations :].tocsc()}
