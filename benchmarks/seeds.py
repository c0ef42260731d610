"""Every problem on several seeds: the status, and the error against a reference."""

import sys
from collections.abc import Sequence

from benchmarks.measure import UNCHECKED, error_of, find_optimum, make_case, solve_natively
from benchmarks.problems import PROBLEMS
from benchmarks.tables import Table, figure, hardware, options


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns how many runs were not optimal to within 10·tol of an independent reference."""
    parser = options(__doc__, list(PROBLEMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    asked = parser.parse_args(arguments)
    table = Table(asked.output, "problem", "seed", "method", "status", "seconds", "error / tol", "reference")
    passed, unchecked = [], 0
    for name in asked.problems:
        for seed in asked.seeds:
            case, (optimum, source) = make_case(name, seed, asked.small), find_optimum(name, seed, asked.small)
            problem, values = solve_natively(case, tol=case.tol, time_limit=60)
            result, error = problem.result, error_of(case, values, optimum) / case.tol
            passed.append(result.status == "optimal" and error <= 10 and source != UNCHECKED)
            unchecked += source == UNCHECKED
            table.row(name, seed, result.method, result.status, figure(result.seconds), f"{error:.2g}", source)
    table.note(
        f"**{sum(passed)} of {len(passed)}** runs are optimal and within 10·tol of a reference that does not rest on"
        f" compose. {unchecked} have no such reference, and do not count as passed. Each was timed once."
    )
    table.note(hardware())
    return len(passed) - sum(passed)


if __name__ == "__main__":
    sys.exit(min(main(), 1))
