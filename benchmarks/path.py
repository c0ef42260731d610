"""A lasso path of 50 points, from the penalty that zeroes everything down to a hundredth of it, against cold solves."""

from collections.abc import Sequence

import numpy as np

import compose as co
from benchmarks.measure import best_time, make_case
from benchmarks.tables import Table, figure, hardware, options


def main(arguments: Sequence[str] | None = None) -> None:
    asked = options(__doc__).parse_args(arguments)
    A, b, _ = make_case("lasso", small=asked.small).data.values()
    penalties = np.abs(A.T @ b).max() * np.geomspace(1, 0.01, 50)

    def lasso(penalty):
        x = co.Variable(A.shape[1])
        return co.Problem(co.Minimize(0.5 * co.sum_squares(A @ x - b) + penalty * co.l1(x)))

    def along_path():
        penalty = co.Parameter(nonneg=True)
        return lasso(penalty).path(penalty, penalties)

    def solved(penalty):
        problem = lasso(penalty)
        problem.solve()
        return problem.result

    solved(penalties[-1])
    warm, path = best_time(along_path)
    cold, singles = best_time(lambda: [solved(penalty) for penalty in penalties])
    table = Table(asked.output, "run", "seconds", "iterations", "optimal")
    for label, time, results in (("path", warm, path), ("cold solves", cold, singles)):
        optimal = sum(result.status == "optimal" for result in results)
        table.row(label, figure(time), sum(result.iterations for result in results), f"{optimal} of {len(results)}")
    difference = max(abs(one.value / other.value - 1) for one, other in zip(path, singles, strict=True))
    table.note(f"The path takes **{warm / cold:.2f}** of the time. The optima differ by at most {difference:.0e}.")
    table.note(hardware())


if __name__ == "__main__":
    main()
