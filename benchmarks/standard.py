"""Runs compose, through the bridge, and CVXPY's open solvers on files of the standard test sets, one process a run.

    python -m benchmarks.standard [--limit SECONDS] [--peers FILE] [--out FILE] FILE_OR_FOLDER ...

A run is `solved` if it ends `optimal`, its point meets the constraints to 1e-5 and its objective is within 2e-5 of the
best such point that any solver found. `FALSE` marks a definite status that this check contradicts. Files under a folder
whose name has "infeasible" in it must end `infeasible`. Time is processor time, with one BLAS thread.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["RAYON_NUM_THREADS"] = "1"

import argparse
import json
import resource
import time
from collections import Counter
from pathlib import Path

import cvxpy as cp
import numpy as np

import compose as co
from benchmarks.isolation import run_forked, timed_solve
from benchmarks.standard_sets import load


def violation(problem):
    """The worst violation, relative to the size of its constraint's two sides, or to 1."""
    worst = 0.0
    for constraint in problem.constraints:
        size = max(1.0, *(np.abs(side.value).max() for side in constraint.args))
        if isinstance(constraint, cp.ExpCone):
            x, y, z = (np.ravel(side.value) for side in constraint.args)
            slack = np.minimum(np.log(np.maximum(z + 1e-6 * size, 1e-300) / np.maximum(y, 1e-300)), 700)
            excess = np.max([-y, -z, x - np.maximum(y, 0) * slack])
        elif isinstance(constraint, cp.PowCone3D):
            x, y, z = (np.ravel(side.value) for side in constraint.args)
            power, margin = constraint.alpha.value, 1e-6 * size
            excess = np.max(
                [-x, -y, np.abs(z) - np.maximum(x + margin, 0) ** power * np.maximum(y + margin, 0) ** (1 - power)]
            )
        else:
            excess = np.max(constraint.violation())
        worst = max(worst, excess / size)
    return float(worst)


def run(path, solver, limit):
    def attempt(started):
        resource.setrlimit(resource.RLIMIT_AS, (10 << 30, 10 << 30))
        problem = load(path)
        resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time() + limit + 1),) * 2)
        started()
        options = {"method": "compose"} if solver == "compose" else {"solver": solver}
        found = timed_solve(problem, options, time.process_time)
        if problem.status.startswith("optimal"):
            found |= {"value": float(problem.objective.value), "violation": violation(problem)}
        return found

    return run_forked(attempt, 6 * limit + 30)


def peers_for(path):
    names = ["CLARABEL", "HIGHS" if "netlib" in str(path) else "PIQP"] if path.suffix == ".mat" else ["CLARABEL"]
    return [name for name in names if name in cp.installed_solvers()]


def verdict(path, found, runs):
    if any("infeasible" in part for part in path.parts):
        return {"infeasible": "solved", "optimal": "FALSE", "unbounded": "FALSE"}.get(found["status"], "unsolved")
    if found["status"] != "optimal":
        return "FALSE" if found["status"] in ("infeasible", "unbounded") else "unsolved"
    best = min((each["value"] for each in runs.values() if each.get("violation", 1) <= 1e-8), default=found["value"])
    return "solved" if found["violation"] <= 1e-5 and found["value"] - best <= 2e-5 * max(1, abs(best)) else "FALSE"


def warm_up():
    """Loads the solvers and kernels before any fork, so that no run pays for them."""
    co.register_cvxpy()
    x = cp.Variable(3000)
    for options in ({"method": "compose", "algorithm": "interior_point"}, {"solver": "CLARABEL"}):
        cp.Problem(cp.Minimize(cp.sum_squares(x - np.sin(np.arange(3000))) + cp.norm1(cp.diff(x, 2)))).solve(**options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("places", nargs="+", type=Path)
    parser.add_argument("--limit", type=float, default=10)
    parser.add_argument("--peers", type=Path, help="keeps the peers' runs")
    parser.add_argument("--out", type=Path, help="every run, as JSON lines")
    arguments = parser.parse_args()
    warm_up()
    paths = [path for place in arguments.places for path in (sorted(place.rglob("*.*")) if place.is_dir() else [place])]
    kept = json.loads(arguments.peers.read_text()) if arguments.peers and arguments.peers.exists() else {}
    counts, ratios = Counter(), []
    for path in (each for each in paths if each.suffix in (".mat", ".dat-s", ".gz")):
        kept[path.name] = kept.get(path.name) or {
            solver: run(path, solver, arguments.limit) for solver in peers_for(path)
        }
        runs = kept[path.name] | {"compose": run(path, "compose", arguments.limit)}
        verdicts = {solver: verdict(path, found, runs) for solver, found in runs.items()}
        counts.update(verdicts.items())
        if verdicts["compose"] == verdicts["CLARABEL"] == "solved":
            ratios.append(runs["compose"]["seconds"] / runs["CLARABEL"]["seconds"])
        cells = (
            f"{solver} {verdicts[solver]} ({found['status']}) {found.get('seconds', np.nan):.2f}s"
            for solver, found in runs.items()
        )
        print(f"{path.name:28s}", " | ".join(cells), runs["compose"].get("method", ""), flush=True)
        if arguments.peers:
            arguments.peers.write_text(json.dumps(kept))
        if arguments.out:
            with arguments.out.open("a") as out:
                print(json.dumps({"path": str(path), "runs": runs, "verdicts": verdicts}), file=out)
    slower = float(np.exp(np.mean(np.log(ratios or [np.nan]))))
    print(
        ", ".join(f"{solver} {word} {count}" for (solver, word), count in sorted(counts.items()))
        + f"; {slower:.1f}x Clarabel's time"
    )
    return counts, slower


if __name__ == "__main__":
    main()
