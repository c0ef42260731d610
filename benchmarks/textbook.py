"""The default against PPG as published, on fused logistic regression, to the same accuracy."""

from collections.abc import Sequence

from benchmarks import ours
from benchmarks.measure import find_optimum, make_case, measure, warm_up
from benchmarks.tables import Table, hardware, options, seconds, speedup

PROBLEM = "fused_logistic"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--cutoff", type=float, default=60.0)
    asked = parser.parse_args(arguments)
    case, (optimum, _) = make_case(PROBLEM, small=asked.small), find_optimum(PROBLEM, small=asked.small)
    table, timings = Table(asked.output, "solver", "seconds", "error"), []
    for solver in (ours.DEFAULT, ours.textbook("ppg")):
        warm_up(solver, PROBLEM)
        timings.append(timing := measure(solver, case, optimum, asked.cutoff))
        table.row(timing.label if solver is ours.DEFAULT else "textbook PPG", seconds(timing), f"{timing.error:.1e}")
    table.note(f"The default is **{speedup(*timings)}** as fast. Only the default pays for a stopping test.")
    table.note(hardware())


if __name__ == "__main__":
    main()
