"""Clarabel, an interior point method for any of our cones."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, Matrix
from compose.backends.base import Estimate
from compose.backends.engines.base import (
    DEFAULT_FEASIBILITY,
    TIGHTEST,
    Answer,
    Engine,
    Goal,
    Interrupt,
    Setup,
    Verdict,
    same_pattern,
)
from compose.backends.interior_point.conic import Conic, Programme
from compose.backends.interior_point.forecast import Fill
from compose.backends.interior_point.nonsymmetric import Exponential, Power
from compose.backends.interior_point.symmetric import Cone, SecondOrder, Semidefinite
from compose.canonical.form import Form, Point
from compose.kernels.threads import may_be_forked, thread_count

#: The mean height of a column from which Clarabel uses faer.
SUPERNODAL_HEIGHT = 40
#: What Clarabel takes for infinity, less a margin.
INFINITE_BOUND = 1e19
_VERDICTS: dict[str, Verdict] = {
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}


class ClarabelData:
    """A cone programme in Clarabel's conventions, which an orthogonal map of the rows leads to."""

    def __init__(self, form: Form, scaled: bool) -> None:
        self._conic = Conic(form, scaled)
        programme, self.value_scale = self._conic.programme, self._conic.value_scale
        self._turn = _change_of_basis(programme)
        A, b = programme.A, programme.b
        self.A = (A if self._turn is None else self._turn @ A).tocsc()
        self.A.eliminate_zeros()
        self.b = b if self._turn is None else self._turn @ b
        self.P = sp.triu(programme.P, format="csc") if programme.P.nnz else sp.csc_array(programme.P.shape)
        self.q, self.constant = programme.q, programme.constant
        #: For each product of like cones: the name of Clarabel's class, its arguments, and how many there are.
        self.cones = [("ZeroConeT", (programme.equations,), 1)] * bool(programme.equations)
        self.cones += [_described(cone) for cone in programme.cones]

    def _duals(self, z: Array) -> Array:
        return z if self._turn is None else z @ self._turn

    def point(self, x: Array, y: Array) -> Point:
        return self._conic.point(x, self._duals(y))

    def ray(self, x: Array, y: Array) -> Point:
        return self._conic.ray(x, self._duals(y))


def _described(cone: Cone) -> tuple[str, tuple[Any, ...], int]:
    if isinstance(cone, SecondOrder):
        return "SecondOrderConeT", (cone.width,), cone.degree
    if isinstance(cone, Semidefinite):
        return "PSDTriangleConeT", (cone.degree,), 1
    if isinstance(cone, Exponential):
        return "ExponentialConeT", (), cone.size // 3
    if isinstance(cone, Power):
        return "PowerConeT", (cone.exponent,), cone.size // 3
    return "NonnegativeConeT", (cone.size,), 1


def _change_of_basis(programme: Programme) -> Matrix | None:
    """Clarabel has no rotated cone, and reads a triangle by columns."""
    size = programme.b.size
    sources, weights, pairs = np.arange(size), np.ones(size), [np.zeros(0, dtype=int)]
    for cone, part in programme.parts:
        if isinstance(cone, Semidefinite):
            sources[part] = part.start + np.lexsort(np.triu_indices(cone.degree))
        elif isinstance(cone, SecondOrder) and cone.rotated:
            pairs.append(np.arange(part.start, part.stop, cone.width))
    first = np.concatenate(pairs)
    if not first.size and (sources == np.arange(size)).all():
        return None
    weights[first], weights[first + 1] = math.sqrt(0.5), -math.sqrt(0.5)
    rows, columns = np.concatenate([np.arange(size), first, first + 1]), np.concatenate([sources, first + 1, first])
    return sp.csr_array((np.append(weights, np.full(2 * first.size, math.sqrt(0.5))), (rows, columns)))


class Clarabel(Engine[ClarabelData]):
    name = "clarabel"
    title = "The engine Clarabel, an interior point method for cones"
    citation = "Goulart and Chen (2024)"
    assumptions = "Every term has a description by cones, and the Newton system can be factored."

    # Its residuals are norms over all rows, and ours are taken row by row.
    setups = (Setup(False, 1e-3), Setup(True, 1e-5))

    def estimate_with(self, fill: Fill) -> Estimate:
        """A matrix cone is a full block over its triangle. What a chordal decomposition would save is not foreseen."""
        counts, entries, stored, work = self.forecast, self.forecast.entries, fill.entries, fill.work
        blocks = 0.0
        for cone in counts.matrix_cones:
            triangle = cone.order * (cone.order + 1) / 2
            shared = min(cone.columns, triangle) if cone.columns < triangle or cone.entries > 2 * triangle else 0.0
            entries, blocks = entries + cone.copies * cone.entries, blocks + cone.copies * triangle**2 / 2
            stored += cone.copies * (triangle + shared) ** 2 / 2
            work += cone.copies * (triangle + shared) ** 3 / 6
        # It turns to a supernodal factorisation when the columns are long.
        plain = min(work, SUPERNODAL_HEIGHT * stored)
        parts = {
            "lines": 800 * counts.lines,
            "curved": 3000.0 * counts.curved_rows,
            "nonsymmetric": 1e4 * counts.nonsymmetric_rows,
            "matrix calls": 1e5 * sum(cone.copies for cone in counts.matrix_cones),
            "entries": 100 * entries,
            "blocks": 100 * blocks,
            "fill": 60 * stored,
            "sparse": 2.5 * plain,
            "dense": 0.4 * (work - plain),
        }
        setup = 6e6 + 4e6 * len(counts.terms) + 1500 * (entries + counts.lines) + 500 * blocks
        return Estimate.of_parts(
            "", setup, parts, counts.steps, 16 * stored + 80 * blocks + 250 * entries + 600 * counts.lines
        )

    def translate(self, scaled: bool) -> ClarabelData:
        return ClarabelData(self.form, scaled)

    def run(self, data: ClarabelData, goal: Goal, interrupt: Interrupt) -> Answer:
        allowed, last_call = budget.current(), None

        def should_stop(info: Any) -> bool:
            nonlocal last_call
            now = allowed.elapsed
            step, last_call = 0.0 if last_call is None else now - last_call, now
            # Its own gap is relative to 1 at least, and to an objective without our constant.
            size = min(abs(info.cost_primal + data.constant), goal.objective_size or math.inf)
            is_closed = abs(info.cost_primal - info.cost_dual) <= goal.accuracy * size and info.ktratio <= 1
            is_solved = is_closed and max(info.res_primal, info.res_dual) <= settings.tol_feas
            return is_solved or interrupt.is_pending or not allowed.seconds_left or step > allowed.seconds_to_cutoff

        settings = _settings(goal, self.options.verbose)
        # A forked child inherits Clarabel's pool without its threads, and would wait for them for ever.
        settings.max_threads = 1 if may_be_forked() else thread_count(self.estimate().per_iteration)
        # Its presolve drops the rows that it takes to be unbounded, and its decomposition then panics.
        settings.chordal_decomposition_enable = bool(data.b.max(initial=0.0) < INFINITE_BOUND)
        solver = self._load(data, settings)
        solver.set_termination_callback(should_stop)
        with self.calling():
            solution = solver.solve()
        return Answer(
            np.array(solution.x), np.array(solution.z), solution.iterations, _VERDICTS.get(str(solution.status))
        )

    def _load(self, data: ClarabelData, settings: Any) -> Any:
        import clarabel

        solver, old = self.kept.solver, self.kept.data
        if old is not None and _differs_in_vectors_only(old, data) and solver.is_data_update_allowed():
            with self.calling():
                solver.update(q=data.q, b=data.b, settings=settings)
        else:
            cones = [
                cone for name, arguments, count in data.cones for cone in [getattr(clarabel, name)(*arguments)] * count
            ]
            with self.calling():
                solver = clarabel.DefaultSolver(data.P, data.q, data.A, data.b, cones, settings)
        self.kept.solver, self.kept.data = solver, data
        return solver


def _differs_in_vectors_only(old: ClarabelData, new: ClarabelData) -> bool:
    """An update keeps the old equilibration, which other matrices might not suit."""
    pairs = (old.A, new.A), (old.P, new.P)
    return old.cones == new.cones and all(same_pattern(a, b) and np.array_equal(a.data, b.data) for a, b in pairs)


def _settings(goal: Goal, verbose: bool) -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_feas = verbose, min(goal.accuracy, DEFAULT_FEASIBILITY)
    settings.tol_gap_abs = settings.tol_gap_rel = max(goal.accuracy * 1e-4, TIGHTEST)
    settings.tol_infeas_rel = max(goal.accuracy * 1e-4, TIGHTEST * 1e-2)  # A ray must cancel to rounding.
    # The default merge, by the clique graph, leaves a dual residual of 1e-2 on SDPLIB's control1 and calls it solved.
    settings.chordal_decomposition_merge_method = "parent_child"
    if (left := budget.current().iterations_left) is not None:
        settings.max_iter = max(1, min(settings.max_iter, left))
    return settings
