"""The planner's choice against every method that can be forced, each given a few times the default's time."""

from collections.abc import Sequence

import compose as co
from benchmarks import ours
from benchmarks.isolation import Task, measure_apart
from benchmarks.measure import find_optimum, make_case
from benchmarks.problems import PROBLEMS
from benchmarks.tables import Table, figure, hardware, options, seconds
from compose.backends.base import Options
from compose.canonical.model import Model
from compose.planner import Choice
from compose.planner.registry import METHODS


def applicable(problem: co.Problem) -> list[str]:
    choice = Choice(Model(problem.objective, problem.constraints).compiled(False).regrouped.form, "auto", Options())
    return [name for name in METHODS if choice.candidate(name).refusal is None]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__, list(PROBLEMS))
    parser.add_argument("--patience", type=float, default=3.0, help="the time limit, in units of the default's time")
    asked = parser.parse_args(arguments)
    table = Table(asked.output, "problem", "default", "seconds", "default / best", "forced", "did not finish")
    worst = 0.0
    for name in asked.problems:
        task = Task(name, 0, asked.small, find_optimum(name, small=asked.small)[0])
        (default,) = measure_apart([ours.DEFAULT], task, 60.0)
        methods = applicable(make_case(name, small=asked.small).model(co)[0])
        timings = measure_apart(
            [ours.forced(method, grace=3.0) for method in methods], task, asked.patience * default.seconds
        )
        finished = sorted((timing for timing in timings if timing.is_solved), key=lambda timing: timing.seconds)
        ratio = default.seconds / min(timing.seconds for timing in (default, *finished))
        worst = max(worst, ratio)
        table.row(
            name,
            default.label,
            seconds(default),
            figure(ratio),
            ", ".join(f"{timing.label} {seconds(timing)}" for timing in finished),
            ", ".join(
                t.label + ("" if t.outcome == "cut off" else f" ({t.outcome})") for t in timings if not t.is_solved
            ),
        )
    table.note(f"At worst the default takes **{figure(worst)}×** the time of the best method that can be forced.")
    table.note(hardware())


if __name__ == "__main__":
    main()
