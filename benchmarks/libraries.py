"""Portfolio libraries with solver="COMPOSE" beside solver="CLARABEL": CPU time of the whole call, and the objective."""

import importlib.util
import itertools
import math
import re
import statistics
import warnings
from collections.abc import Sequence
from contextlib import suppress

import cvxpy as cp
import numpy as np

import compose as co
from benchmarks.library_calls import CALLS, Call, Solve, market, observed
from benchmarks.tables import Table, figure, hardware, options

#: A call is too slow if it takes over twice Clarabel's time plus this many seconds.
ALLOWANCE = 0.02


def reference_value(problem: cp.Problem) -> float:
    """Clarabel's optimum; NaN if it fails. Its gap is absolute below 1, so the objective is scaled to about that."""
    variables, size = problem.variables(), abs(float(problem.objective.value)) or 1.0
    found, value = [variable.value for variable in variables], math.nan
    # Shorter steps get it through exponential cones on which it otherwise stalls.
    attempts = {"tol_feas": 1e-10}, {}, {"max_step_fraction": 0.8}, {"equilibrate_enable": False}
    for scale, settings in itertools.product((size, 10 * size), attempts):
        twin = cp.Problem(problem.objective / scale, problem.constraints)
        with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            twin.solve(solver="CLARABEL", ignore_dpp=True, **settings)
        if twin.status == "optimal":
            value = scale * twin.value
            break
    for variable, own in zip(variables, found, strict=True):
        variable.save_value(own)
    return value


def checked(call: Call, returns: object) -> tuple[list[Solve], list[float]]:
    """compose's solves, and the relative difference of each one's objective from Clarabel's."""
    differences = []

    def compare(problem: cp.Problem) -> None:
        value, reference = problem.objective.value, reference_value(problem)
        differences.append(abs(value - reference) / abs(reference))

    return observed(call, returns, "COMPOSE", compare)[1], differences


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--libraries", nargs="+", choices=list(CALLS), default=list(CALLS))
    parser.add_argument("--only", default="", help="a pattern that the names of the calls must hold")
    parser.add_argument("--days", type=int, default=500)
    parser.add_argument("--assets", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3)
    asked = parser.parse_args(arguments)
    returns = market(*((60, 6) if asked.small else (asked.days, asked.assets)), asked.seed)
    co.register_cvxpy()
    warnings.simplefilter("ignore")
    table = Table(asked.output, "library", "call", "method", "compose ms", "Clarabel ms", "ratio", "difference", "")
    ratios, slow, wrong = [], 0, 0
    for library in asked.libraries:
        if importlib.util.find_spec(library) is None:
            table.row(library, "not installed", *[""] * 6)
            continue
        for name, call in CALLS[library].items():
            if not re.search(asked.only, name):
                continue
            try:
                solves, differences = checked(call, returns)
            except Exception as error:  # Each library has errors of its own.
                table.row(library, name, *[""] * 5, f"failed: {error}"[:80])
                wrong += 1
                continue
            ours = min(observed(call, returns, "COMPOSE")[0] for _ in range(asked.repeats))
            try:
                theirs = min(observed(call, returns, "CLARABEL")[0] for _ in range(asked.repeats))
            except cp.SolverError:
                theirs = math.nan
            endings = {(solve.solver, solve.status) for solve in solves} - {("COMPOSE", "optimal")}
            is_slow, is_wrong = ours > 2 * theirs + ALLOWANCE, bool(endings) or not np.max(differences) <= 1e-5
            slow, wrong = slow + is_slow, wrong + is_wrong
            ratios += [ours / theirs] * (theirs > 0)
            method = getattr(solves[-1].problem.solver_stats.extra_stats, "method", "")
            remarks = ["slow"] * is_slow + ["differs"] * is_wrong + [" ".join(ending) for ending in endings]
            times = (
                figure(1e3 * ours),
                *((figure(1e3 * theirs), f"{ours / theirs:.2f}") if theirs > 0 else ("failed", "")),
            )
            table.row(library, name, method, *times, f"{np.max(differences):.0e}", ", ".join(remarks))
    if ratios:
        table.note(
            f"{len(ratios)} calls on {len(returns)} days of {returns.shape[1]} assets, at a geometric mean of "
            f"{statistics.geometric_mean(ratios):.2f} times Clarabel's time. {slow} took over twice its time plus "
            f"{1e3 * ALLOWANCE:g} ms, and {wrong} failed or differed by over 1e-5."
        )
    table.note(hardware("cvxpy", "clarabel", "pyportfolioopt", "skfolio", "cvxportfolio"))


if __name__ == "__main__":
    main()
