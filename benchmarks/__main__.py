"""compose beside its peers: seconds from building the model to an answer within 10·tol of the optimum."""

import statistics
from collections.abc import Sequence

from benchmarks import cvxpy_models, ours
from benchmarks.isolation import Task, measure_apart
from benchmarks.measure import Solver, Timing, find_optimum, make_case
from benchmarks.problems import PROBLEMS
from benchmarks.specialists import SPECIALISTS
from benchmarks.tables import Table, figure, hardware, options, seconds, speedup

PEERS = ("cvxpy", *SPECIALISTS, "textbook")
#: Many textbook methods never arrive, so they get only this share of the cut-off.
TEXTBOOK_SHARE = 0.1


def _alone(solver: Solver, task: Task, limit: float) -> Timing:
    return measure_apart([solver], task, limit)[0]


def _fastest_cvxpy(task: Task, cutoff: float) -> Timing:
    one, other = cvxpy_models.solvers(task.name)
    first = _alone(one, task, cutoff)
    second = _alone(other, task, first.seconds)
    return min(first, second, key=lambda timing: (not timing.is_solved, timing.outcome != "cut off", timing.seconds))


def _cell(timing: Timing) -> str:
    return f"{seconds(timing)} {timing.label}, {timing.peak_bytes / 1e6:,.0f} MB"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__, list(PROBLEMS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cutoff", type=float, default=60.0, help="seconds after which a run is stopped")
    asked = parser.parse_args(arguments)
    headings = "problem", "compose", "error", "CVXPY", "speed-up", "specialists", "speed-up", "textbook", "speed-up"
    table, ratios, sources = Table(asked.output, *headings), [], {}
    for name in asked.problems:
        optimum, source = find_optimum(name, asked.seed, asked.small)
        sources.setdefault(source, []).append(name)
        task = Task(name, asked.seed, asked.small, optimum)
        own = _alone(ours.DEFAULT, task, asked.cutoff)
        general = [_fastest_cvxpy(task, asked.cutoff)] if "cvxpy" in asked.peers else []
        suited = [solvers[name] for peer, solvers in SPECIALISTS.items() if peer in asked.peers and name in solvers]
        special = [_alone(solver, task, asked.cutoff) for solver in suited]
        published = []
        if "textbook" in asked.peers:
            method = ours.textbook_choice(make_case(name, asked.seed, asked.small))
            published.append(_alone(ours.textbook(method), task, TEXTBOOK_SHARE * asked.cutoff))
        cells = [name, _cell(own).replace("compose (", "").replace("),", ","), f"{own.error:.0e}"]
        for group in (general, special, published):
            cells += ["; ".join(map(_cell, group)), "; ".join(speedup(own, timing) for timing in group)]
        table.row(*cells)
        ratios += [timing.seconds / own.seconds for timing in general]
    if ratios:
        table.note(
            f"Geometric mean: **{figure(statistics.geometric_mean(ratios))}×** CVXPY over {len(ratios)} problems;"
            f" the least is {figure(min(ratios))}×. A run without an accurate answer counts as {asked.cutoff:g} s."
        )
    table.note(
        "Times are in seconds, and > marks a run that was cut off. CVXPY is the faster of Clarabel and SCS. Memory is"
        f" the peak of the whole process. Seed {asked.seed}; optima: "
        + "; ".join(
            source if len(sources) == 1 else f"{source} ({', '.join(names)})" for source, names in sources.items()
        )
        + "."
    )
    table.note(hardware("cvxpy", "clarabel", "scs", "skglm", "scikit-learn", "pyproximal", "copt"))


if __name__ == "__main__":
    main()
