"""Races compose, through the bridge, against the best of CVXPY's open solvers, one process a run.

    python -m benchmarks.everyday.race [--models further_models] [--seed N] [--limit SECONDS] [--peers FILE] [name ...]

Time runs from `solve` to its return, compilation included, kernels cached. A peer counts if its objective is within
1e-5 of the reference: Clarabel's where that ends `optimal`, otherwise compose's own. Where the two differ, Clarabel at
tight tolerances decides. `--peers` keeps the peers' runs in a file.
"""

import argparse
import importlib
import json
import resource
import time
from pathlib import Path

import cvxpy as cp
import numpy as np

import compose as co
from benchmarks.isolation import run_forked, timed_solve

PEERS = {
    "CLARABEL": {},
    "PIQP": {},
    "HIGHS": {},
    "SCS": {"eps": 1e-6},
    "OSQP": {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 10**6},
}
REFEREE = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def run(build, seed, solver, limit, clock, patience):
    special = {"compose": {"method": "compose", "time_limit": limit}, "referee": REFEREE}

    def attempt(started):
        if solver == "compose":
            build(np.random.default_rng(seed)).solve(method="compose", time_limit=0.5)
        problem = build(np.random.default_rng(seed))
        started()
        found = timed_solve(problem, special.get(solver) or {"solver": solver, **PEERS[solver]}, clock)
        value = problem.value if np.isfinite(problem.value) else problem.solution.opt_val
        return found | {"value": float(value), "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024}

    return run_forked(attempt, patience * limit + 0.5 + 5 * (solver == "compose"))


def error(found, reference):
    return abs(found["value"] - reference) / max(abs(reference), 1e-9) if "value" in found else np.inf


def reference_value(runs, ours):
    return next(
        (runs[name] for name in ("referee", "CLARABEL") if runs.get(name, {}).get("status") == "optimal"), ours
    ).get("value", np.nan)


def race_peers(build, arguments, clock, ours):
    runs, limit = {}, arguments.limit
    for solver in (each for each in PEERS if each in cp.installed_solvers()):
        runs[solver] = run(build, arguments.seed, solver, limit, clock, arguments.patience)
        if solver == "CLARABEL" and error(ours, reference_value(runs, ours)) > 5e-6:
            runs["referee"] = run(build, arguments.seed, "referee", 2 * limit, clock, arguments.patience)
        if error(runs[solver], reference_value(runs, ours)) <= 1e-5:
            limit = min(limit, runs[solver]["seconds"])
    return runs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--models", default="models", help="a module of this folder")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=20)
    parser.add_argument("--peers", type=Path)
    parser.add_argument(
        "--patience", type=float, default=1, help="above 1 on a busy machine: processor time is then used"
    )
    arguments = parser.parse_args()
    clock = time.process_time if arguments.patience > 1 else time.perf_counter
    co.register_cvxpy()
    models, ratios, failed = importlib.import_module(f"{__package__}.{arguments.models}").MODELS, {}, []
    kept = json.loads(arguments.peers.read_text()) if arguments.peers and arguments.peers.exists() else {}
    for name in arguments.names or models:
        ours = run(models[name], arguments.seed, "compose", arguments.limit * arguments.patience, clock, 1)
        peers = kept[name] = kept.get(name) or race_peers(models[name], arguments, clock, ours)
        if arguments.peers:
            arguments.peers.write_text(json.dumps(kept))
        reference = reference_value(peers, ours)
        accurate = [(found["seconds"], solver) for solver, found in peers.items() if error(found, reference) <= 1e-5]
        best, solver = min(accurate, default=(arguments.limit, "none"))
        is_solved = ours["status"] == "optimal" and error(ours, reference) <= 2e-5
        seconds = ours["seconds"] if is_solved else max(ours.get("seconds", 0), arguments.limit)
        ratios[name] = best / seconds
        failed += [name] * (not is_solved)
        print(
            f"{name:20s} {ratios[name]:7.2f}x  compose {ours.get('seconds', np.nan):6.2f}s"
            f" {ours['status']} {error(ours, reference):.0e}"
            f" {ours.get('method')} {ours.get('iterations')} {ours.get('megabytes')}MB | {solver} {best:.2f}s"
            f" | Clarabel {peers['CLARABEL'].get('seconds', np.nan):.2f}s | {'; '.join(ours.get('notes', []))}",
            flush=True,
        )
    mean, worst = np.exp(np.log(list(ratios.values())).mean()), min(ratios, key=ratios.get)
    losses = sum(ratio < 1 for ratio in ratios.values())
    print(
        f"{mean:.2f}x the best peer; {losses} of {len(ratios)} slower;"
        f" worst {worst} {ratios[worst]:.2f}x; unsolved: {failed}"
    )
    return mean, ratios, failed


if __name__ == "__main__":
    main()
