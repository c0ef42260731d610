"""What ten times the data costs, in time for each iteration and in memory."""

import tracemalloc
from collections.abc import Sequence

from benchmarks.measure import best_time, solve_natively
from benchmarks.problems import PROBLEMS, SMALL, Case
from benchmarks.tables import Table, figure, hardware, options

#: The size that grows, its two values, and two more for a quick check. The larger image has 10.02 times the pixels.
GROWTH = {
    "sparse_logistic": ("m", (20_000, 200_000), (200, 2000)),
    "tv_denoise": ("side", (512, 1621), (16, 64)),
    "trend_filter": ("n", (50_000, 500_000), (200, 2000)),
    "fused_logistic": ("n", (10_000, 100_000), (200, 2000)),
}


def costs(case: Case) -> tuple[float, float, str]:
    """Seconds for each iteration, set-up included; the most bytes in use beyond the data; and how the run went."""
    solve_natively(case, tol=case.tol)
    seconds, (problem, _) = best_time(lambda: solve_natively(case, tol=case.tol))
    tracemalloc.start()
    solve_natively(case, tol=case.tol)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    result = problem.result
    return seconds / max(result.iterations, 1), peak, f"{result.iterations} of {result.method}, {result.status}"


def main(arguments: Sequence[str] | None = None) -> None:
    asked = options(__doc__, list(GROWTH)).parse_args(arguments)
    table = Table(asked.output, "problem", "size", "iterations", "ms an iteration", "growth", "MB", "growth")
    for name in asked.problems:
        key, full, small = GROWTH[name]
        sizes, others = (small, SMALL[name]) if asked.small else (full, {})
        times, peaks, runs = zip(*(costs(PROBLEMS[name](0, **others | {key: size})) for size in sizes), strict=True)
        table.row(
            name,
            f"{key} = {sizes[0]:,} → {sizes[1]:,}",
            " → ".join(runs),
            " → ".join(figure(1e3 * time) for time in times),
            f"{times[1] / times[0]:.1f}×",
            " → ".join(figure(peak / 1e6) for peak in peaks),
            f"{peaks[1] / peaks[0]:.1f}×",
        )
    table.note("Time includes building the model. Memory is the peak that tracemalloc sees, beyond the data.")
    table.note(hardware())


if __name__ == "__main__":
    main()
