"""Models written in CVXPY and solved with method="compose", against the same models written natively."""

from collections.abc import Sequence

import compose as co
from benchmarks import cvxpy_models, ours
from benchmarks.measure import Clock, Solver, find_optimum, make_case, measure
from benchmarks.problems import Case
from benchmarks.tables import Table, hardware, options, seconds


def _through_bridge(case: Case, name: str, clock: Clock) -> None:
    problem, variables = cvxpy_models.build(name, case)
    problem.solve(method="compose", tol=case.tol)
    clock.hand_in(*(variable.value if problem.status == "optimal" else None for variable in variables))


def main(arguments: Sequence[str] | None = None) -> None:
    asked = options(__doc__, ["lasso", "fused_logistic", "trend_filter"]).parse_args(arguments)
    co.register_cvxpy()
    table = Table(asked.output, "problem", "native seconds", "through CVXPY", "ratio")
    for name in asked.problems:
        case, (optimum, _) = make_case(name, small=asked.small), find_optimum(name, small=asked.small)
        solvers = ours.DEFAULT, Solver("bridge", _through_bridge, (name,), rehearses=True)
        native, bridged = (measure(solver, case, optimum, 60.0) for solver in solvers)
        table.row(name, seconds(native), seconds(bridged), f"{bridged.seconds / native.seconds:.2f}")
    table.note(hardware("cvxpy"))


if __name__ == "__main__":
    main()
