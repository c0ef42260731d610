"""Portfolio libraries with solver="COMPOSE" beside solver="CLARABEL": CPU time of the whole call, and the objective."""

import importlib.util
import math
import re
import statistics
import warnings
from collections.abc import Sequence

import cvxpy as cp

import compose as co
from benchmarks.library_calls import CALLS, Call, Solve, market, observed
from benchmarks.tables import Table, figure, hardware, options

#: A call is too slow if it takes over twice Clarabel's time plus this many seconds.
ALLOWANCE = 0.02


def reference_value(problem: cp.Problem) -> float:
    """Clarabel's optimum at tight tolerances, since its default absolute gap is large beside a daily variance."""
    variables = problem.variables()
    found = [variable.value for variable in variables]
    twin = cp.Problem(problem.objective, problem.constraints)
    with warnings.catch_warnings(action="ignore"):
        for tolerance in (1e-12, 1e-10, 1e-8):
            try:
                twin.solve(
                    solver="CLARABEL",
                    tol_gap_abs=tolerance,
                    tol_gap_rel=1e-8,
                    tol_feas=100 * tolerance,
                    ignore_dpp=True,
                )
            except cp.SolverError:
                continue
            if twin.status == "optimal":
                break
    for variable, value in zip(variables, found, strict=True):
        variable.save_value(value)
    return twin.value if twin.status == "optimal" else math.nan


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
                ours, theirs = (
                    min(observed(call, returns, solver)[0] for _ in range(asked.repeats))
                    for solver in ("COMPOSE", "CLARABEL")
                )
            except cp.SolverError as error:
                table.row(library, name, *[""] * 5, f"failed: {error}"[:80])
                wrong += 1
                continue
            endings = {(solve.solver, solve.status) for solve in solves} - {("COMPOSE", "optimal")}
            is_slow, is_wrong = ours > 2 * theirs + ALLOWANCE, bool(endings) or not max(differences) <= 1e-5
            slow, wrong = slow + is_slow, wrong + is_wrong
            ratios.append(ours / theirs)
            method = getattr(solves[-1].problem.solver_stats.extra_stats, "method", "")
            remarks = ["slow"] * is_slow + ["differs"] * is_wrong + [" ".join(ending) for ending in endings]
            times = figure(1e3 * ours), figure(1e3 * theirs), f"{ratios[-1]:.2f}"
            table.row(library, name, method, *times, f"{max(differences):.0e}", ", ".join(remarks))
    if ratios:
        table.note(
            f"{len(ratios)} calls on {len(returns)} days of {returns.shape[1]} assets, at a geometric mean of "
            f"{statistics.geometric_mean(ratios):.2f} times Clarabel's time. {slow} took over twice its time plus "
            f"{1e3 * ALLOWANCE:g} ms, and {wrong} failed or differed by over 1e-5."
        )
    table.note(hardware("cvxpy", "clarabel", "pyportfolioopt", "skfolio", "cvxportfolio"))


if __name__ == "__main__":
    main()
