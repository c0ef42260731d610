"""One model solved many times: milliseconds a step beside CVXPY with its best solver, and the same as one batch."""

import contextlib
import statistics
import time
import warnings
from collections.abc import Sequence

import cvxpy as cp
import numpy as np

import compose as co
from benchmarks.loop_models import LOOPS
from benchmarks.tables import Table, figure, hardware, options

PEERS = {"CLARABEL": {}, "PIQP": {}, "HIGHS": {}, "OSQP": {"eps_abs": 1e-7, "eps_rel": 1e-7, "time_limit": 0.2}}
BATCHES = {"pixel_by_pixel": 10_000, "predictive_control": 1_000}
USUAL_BATCH = 100


def run_loop(library, name, seed, steps, **settings):
    """Processor seconds a step, the first left out, and the optimal values."""
    problem, values = LOOPS[name](library, np.random.default_rng(seed))
    stacks, optima, times = values(steps), [], []
    for step in range(steps):
        for parameter, stack in stacks.items():
            parameter.value = stack[step]
        with contextlib.suppress(cp.SolverError):
            problem.solve(**settings)
        if problem.status is None:  # The solver does not take this kind of problem.
            return np.inf, np.full(steps, np.nan)
        optima.append(problem.value if problem.status == "optimal" else np.nan)
        times.append(time.process_time())
    return (times[-1] - times[0]) / (steps - 1), np.array(optima)


def run_batch(name, seed, count):
    """Processor seconds and elapsed seconds for a new problem, compilation included, and how many were optimal."""
    return min(_time_batch(name, seed, count) for _ in range(3))


def _time_batch(name, seed, count):
    problem, values = LOOPS[name](co, np.random.default_rng(seed))
    stacks = values(count)
    started = time.process_time(), time.perf_counter()
    results = problem.batch(stacks)
    return time.process_time() - started[0], time.perf_counter() - started[1], np.sum(results.status == "optimal")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__, list(LOOPS))
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args(arguments)
    steps, peers = 3 if asked.small else 30, [name for name in PEERS if name in cp.installed_solvers()]
    co.register_cvxpy()
    headings = "loop", "best peer", "bridge", "speed-up", "own language", "speed-up", "batch", "speed-up"
    table, ratios, scalings = Table(asked.output, *headings), [], []
    with warnings.catch_warnings(action="ignore"):
        for name in asked.problems:
            runs = {peer: run_loop(cp, name, asked.seed, steps, solver=peer, **PEERS[peer]) for peer in peers}
            run_loop(cp, name, asked.seed, steps, method="compose")
            runs["bridge"] = run_loop(cp, name, asked.seed, steps, method="compose")
            runs["own"] = run_loop(co, name, asked.seed, steps)
            times = {
                key: seconds if np.allclose(optima, runs["CLARABEL"][1], 1e-5, 1e-8) else np.inf
                for key, (seconds, optima) in runs.items()
            }
            best = min(peers, key=times.__getitem__)
            count = steps if asked.small else BATCHES.get(name, USUAL_BATCH)
            seconds, elapsed, optimal = run_batch(name, asked.seed, count)
            times["batch"] = seconds / count if optimal == count else np.inf
            ratios.append([times[best] / times[key] for key in ("bridge", "own", "batch")])
            cells = [f"{figure(1e3 * times[key])}" for key in ("bridge", "own", "batch")]
            cells[-1] += f" (of {count:,})"
            pairs = [
                text for cell, ratio in zip(cells, ratios[-1], strict=True) for text in (cell, f"{figure(ratio)}×")
            ]
            table.row(name, f"{figure(1e3 * times[best])} {best}", *pairs)
            if name in BATCHES:
                larger = run_batch(name, asked.seed, 10 * count)
                scalings.append(
                    f"{name}: {count:,} take {figure(elapsed)} s by the clock, and ten times as many take "
                    f"{figure(larger[1] / elapsed)}× that and {figure(larger[0] / seconds)}× the processor time."
                )
    means = [figure(statistics.geometric_mean(each)) if min(each) > 0 else "0" for each in zip(*ratios, strict=True)]
    table.note(f"Geometric means: **{means[0]}×** through the bridge, **{means[1]}×** in compose's own language.")
    table.note(" ".join(scalings))
    table.note(
        f"Milliseconds of processor time a step over {steps} steps, the first left out, in a process that has loaded "
        "Numba. A run counts if every step is within 1e-5 of Clarabel's. A batch's time is the least of 3 new "
        f"problems, added up over all cores. Seed {asked.seed}."
    )
    table.note(hardware("cvxpy", "clarabel", "piqp", "highspy", "osqp"))


if __name__ == "__main__":
    main()
