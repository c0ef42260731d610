"""A warm-started active-set method, over a run of instances.

An instance first takes the last one's active set, whose factorisation is kept, and then makes the exact Newton steps of
the primal-dual active-set method. Those converge at once or not at all. If they do not, interior point steps go on
until the active set stands still, and exact steps finish from there. Nothing here decides that a point is optimal.
"""

from typing import Any, NamedTuple

import numpy as np

from compose.arrays import Array
from compose.kernels.active_set import interior, ldl, pieces, state, system
from compose.kernels.active_set.interior import (
    Barrier,
    advance,
    longest_step,
    set_compliances,
    set_targets,
    start_inside,
)
from compose.kernels.active_set.ldl import Factors, empty_factors, refactor, solve_in_place
from compose.kernels.active_set.pieces import (
    CONVERGED,
    linearise_kinked,
    linearise_smooth,
    remove_noise,
    residuals,
    sizes,
    snap,
)
from compose.kernels.active_set.state import Columns, RowState, copy, equilibrate, evaluate, fill, rebalance, weigh_rows
from compose.kernels.active_set.system import System, read_step, set_matrix, set_right_side
from compose.kernels.linked import LinkedKernel, part

#: The workspace's scalars: the typical size of an unknown, the ratio of the duals' size to that, this instance's steps
#: and multiply-adds so far, how many warm starts in a row have failed, and how many instances go before the next.
SIZE, BALANCE, STEPS, WORK, FAILURES, PAUSE = range(6)
LONGEST_PAUSE = 7.0
MOST_EXACT_STEPS, MOST_INTERIOR_STEPS, MOST_TRIES = 20, 60, 6
#: Exact steps are given up once the residual has grown by this factor, or has not reached a new low in this many.
DIVERGED, IDLE_EXACT_STEPS = 1e3, 3
#: The fall in the interior point's residuals before exact steps are first tried, and before each further try.
FIRST_FALL, NEXT_FALL = 1e-3, 1e-2


class ActiveSetState(NamedTuple):
    columns: Columns
    rows: RowState
    factors: Factors
    barrier: Barrier
    entries: Array
    bends: Array
    errors: Array
    dy: Array
    z: Array
    saved_x: Array
    saved_y: Array
    scalars: Array


def empty_workspace(form: Any, system: System, n: int) -> ActiveSetState:
    m = form.kinds.size
    return ActiveSetState(
        Columns(*(np.zeros(n) for _ in Columns._fields)),
        RowState(*(np.zeros(m, dtype=np.int8 if name == "piece" else float) for name in RowState._fields)),
        empty_factors(system.pattern),
        Barrier(*(np.zeros((m, 2)) for _ in Barrier._fields)),
        np.full(form.columns.size, np.nan),
        np.zeros(form.cones.shape),
        errors=np.zeros(m),
        dy=np.zeros(m),
        z=np.zeros(system.nodes.size),
        saved_x=np.zeros(n),
        saved_y=np.zeros(m),
        scalars=np.eye(PAUSE + 1)[PAUSE].copy(),  # The first instance has no start.
    )


@part()
def _set_units(form: Any, work: ActiveSetState) -> None:
    size, balance = rebalance(form.kinds, work.columns, work.rows)
    work.scalars[SIZE], work.scalars[BALANCE] = size, balance
    for i in range(work.dy.size):
        work.rows.unit[i] = 1.0 / (balance * work.rows.scale[i] * work.rows.scale[i])


@part()
def _take(form: Any, system: System, numbers: Any, k: int, work: ActiveSetState) -> None:
    """Load an instance. If its A is new, equilibrate it and mark the factorisation as stale."""
    offset, weight = numbers.offset[k % len(numbers.offset)], numbers.weight[k % len(numbers.weight)]
    low, high = numbers.low[k % len(numbers.low)], numbers.high[k % len(numbers.high)]
    weigh_rows(form.kinds, form.softness, offset, weight, low, high, work.rows)
    copy(numbers.linear[k % len(numbers.linear)], work.columns.linear)
    entries, has_changed = numbers.entries[k % len(numbers.entries)], work.rows.scale[0] == 0.0
    for p in range(entries.size if k < len(numbers.entries) else 0):
        has_changed |= entries[p] != work.entries[p]
    if has_changed:
        for p in range(entries.size):
            work.entries[p] = work.factors.entries[system.entry_places[p]] = entries[p]
        for node in range(work.z.size):
            work.factors.is_stale[node] = True
        equilibrate(form, entries, work.columns.scale, work.rows.scale, work.columns.dx)


@part()
def _newton_step(form: Any, system: System, work: ActiveSetState, is_new: bool) -> None:
    """Solve for dx and dy. Only the right side has changed, unless the system `is_new`."""
    if is_new:
        set_matrix(form.cones, work.bends, system, work.factors, work.columns.scale, work.rows, work.scalars[BALANCE])
        work.scalars[WORK] += refactor(system.pattern, work.factors)
        work.scalars[STEPS] += 1
    set_right_side(form, work.entries, system.nodes, work.columns, work.rows, work.z)
    solve_in_place(system.pattern, work.factors, work.z)
    read_step(system.nodes, work.z, work.columns.dx, work.rows.move, work.dy)
    work.scalars[WORK] += solve_work(system)


@part()
def solve_work(system: System) -> float:
    """The multiply-adds of a step, beside its factorisation."""
    return 4.0 * (system.entry_places.size + system.pattern.rows.size) + 100.0 * system.nodes.size


@part()
def _exact_steps(form: Any, system: System, work: ActiveSetState, keeps_pieces: bool) -> bool:
    """Whether they converge."""
    columns, rows, balance = work.columns, work.rows, work.scalars[BALANCE]
    best = last_length = last_worst = np.inf
    misses = refinements = 0
    for _ in range(MOST_EXACT_STEPS):
        evaluate(form.starts, form.columns, work.entries, columns, rows)
        linearise_smooth(form.kinds, form.softness, rows, work.errors)
        linearise_kinked(form, rows, work.bends, work.errors, keeps_pieces, False)
        if not keeps_pieces:
            primal, dual = sizes(columns, 1e-3 * work.scalars[SIZE], balance)
            length, largest, worst = residuals(columns, rows, work.errors, primal, dual, balance)
            if not length < np.inf:
                return False
            if worst <= 1.0:
                return True
            if largest <= 30 * CONVERGED:
                refinements += 1
                if refinements > IDLE_EXACT_STEPS or (length > 0.25 * last_length and worst > 0.25 * last_worst):
                    remove_noise(form, work.entries, columns, rows, primal, dual)
                    return True
                last_length, last_worst = length, worst
            else:
                misses = 0 if length < 0.7 * best else misses + 1
                if length > DIVERGED * best or misses == IDLE_EXACT_STEPS:
                    return False
                best = min(best, length)
        keeps_pieces = False
        _newton_step(form, system, work, True)
        for j in range(columns.x.size):
            columns.x[j] += columns.dx[j]
        for i in range(rows.y.size):
            rows.y[i] += work.dy[i]
        snap(form, work.entries, columns.x, rows)
    return False


@part()
def _interior_steps(form: Any, system: System, work: ActiveSetState, fall: float, most: float) -> bool:
    """Go on until the residuals have fallen by this factor and the active set stands still. False if they stall."""
    columns, rows, barrier, dy = work.columns, work.rows, work.barrier, work.dy
    fallen, short_steps = 1.0, 0
    while work.scalars[STEPS] < most and short_steps < IDLE_EXACT_STEPS:
        evaluate(form.starts, form.columns, work.entries, columns, rows)
        changes = linearise_kinked(form, rows, work.bends, work.errors, False, True)
        if fallen <= fall and (changes == 0 or fallen <= fall * fall * fall):
            return True
        linearise_smooth(form.kinds, form.softness, rows, work.errors)
        mean, step, centring = set_compliances(form, rows, barrier, work.bends), 0.0, 0.0
        for stage in range(2):
            centring = (1.0 - step) * (1.0 - step) * (1.0 - step)
            set_targets(form, rows, barrier, dy, centring * mean * stage, stage == 1)
            _newton_step(form, system, work, stage == 0)
            step = min(1.0, 0.99 * longest_step(form, rows, barrier, dy))
        advance(form.kinds, rows, barrier, dy, step)
        for j in range(columns.x.size):
            columns.x[j] += step * columns.dx[j]
        fallen *= max(1.0 - step * (1.0 - centring), 0.03)
        short_steps = 0 if step > 1e-3 else short_steps + 1
    return False


def _solve_each(
    form: Any, system: System, numbers: Any, work: ActiveSetState, warm: bool, x: Array, y: Array, counts: Array
) -> None:
    """Write each instance's point, or NaN if none was found, and its steps and multiply-adds."""
    columns, rows, scalars = work.columns, work.rows, work.scalars
    for k in range(len(x)):
        _take(form, system, numbers, k, work)
        scalars[STEPS] = scalars[WORK] = 0.0
        is_solved = False
        if warm and scalars[PAUSE] == 0.0:
            is_solved = _exact_steps(form, system, work, True)
            scalars[FAILURES] = 0.0 if is_solved else scalars[FAILURES] + 1.0
            scalars[PAUSE] = min(max(scalars[FAILURES] - 2.0, 0.0), LONGEST_PAUSE)
        elif warm:
            scalars[PAUSE] -= 1.0
        if not is_solved:
            fill(columns.x, 0.0)
            fill(rows.y, 0.0)
            _set_units(form, work)
            copy(rows.offset, rows.u)
            start_inside(form, rows, work.barrier, scalars[SIZE], scalars[BALANCE])
            fall, most, tries = FIRST_FALL, scalars[STEPS] + MOST_INTERIOR_STEPS, 0
            while not is_solved and tries < MOST_TRIES and _interior_steps(form, system, work, fall, most):
                copy(columns.x, work.saved_x)
                copy(rows.y, work.saved_y)
                _set_units(form, work)
                is_solved, fall, tries = _exact_steps(form, system, work, False), NEXT_FALL, tries + 1
                if not is_solved:
                    copy(work.saved_x, columns.x)
                    copy(work.saved_y, rows.y)
        if not is_solved:
            scalars[PAUSE] = max(scalars[PAUSE], 1.0)
            fill(columns.x, np.nan)
        copy(columns.x, x[k])
        copy(rows.y, y[k])
        counts[k, 0], counts[k, 1] = scalars[STEPS], scalars[WORK]


solve_each = LinkedKernel(_solve_each, interior, ldl, pieces, state, system)
