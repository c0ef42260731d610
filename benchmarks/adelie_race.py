"""compose against adelie on the lasso, the group lasso and their paths.

adelie needs NumPy 1, so it runs in an environment of its own: `--python` names that environment's interpreter.
"""

import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.measure import best_time, make_case
from benchmarks.tables import Table, figure, hardware, options

#: The size of a group, and the number of penalties. All end at 2% of the penalty at which the solution is zero.
TASKS = {"lasso": (1, 1), "lasso_path": (1, 50), "group_lasso": (5, 1), "group_lasso_path": (5, 50)}
ACCURACY = 1e-5


class Task:
    def __init__(self, name: str, seed: int, small: bool) -> None:
        self.A, self.b, _ = make_case("lasso", seed, small).data.values()
        self.width, count = TASKS[name]
        self.penalties = self.norms(self.A.T @ self.b).max() * np.geomspace(0.02, 1, count, endpoint=False)[::-1]

    def norms(self, x):
        return np.linalg.norm(x.reshape(-1, self.width), axis=1)

    def objectives(self, points):
        pairs = zip(points, self.penalties, strict=True)
        return np.array([np.sum((self.A @ x - self.b) ** 2) / 2 + lam * self.norms(x).sum() for x, lam in pairs])

    def bounds(self, points):
        """Weak duality, from the residuals."""
        for x, lam in zip(points, self.penalties, strict=True):
            theta = self.b - self.A @ x
            theta /= max(self.norms(self.A.T @ theta).max() / lam, 1)
            yield theta @ self.b - theta @ theta / 2

    def error(self, points, bounds) -> float:
        return float(np.max(self.objectives(points) / bounds - 1)) if len(points) == len(bounds) else np.inf

    def with_compose(self, tol=1e-6):
        import compose as co

        x, lam = co.Variable(self.A.shape[1]), co.Parameter(nonneg=True)
        penalty = co.l1(x) if self.width == 1 else co.l21(co.reshape(x, (-1, self.width), order="C"), axis=1)
        problem = co.Problem(0.5 * co.sum_squares(self.A @ x - self.b) + lam * penalty)
        return [result[x] for result in problem.path(lam, self.penalties, tol=tol) if result.status == "optimal"]

    def with_adelie(self, tol):
        """The copy into the column order that it asks for is timed, as compose's reading of the data is."""
        import adelie

        groups = np.arange(0, self.A.shape[1], self.width)
        state = adelie.grpnet(
            np.asfortranarray(self.A),
            adelie.glm.gaussian(self.b),
            groups=groups,
            penalty=np.ones(groups.size),
            lmda_path=self.penalties / self.b.size,
            intercept=False,
            tol=tol,
            early_exit=False,
            progress_bar=False,
        )
        return state.betas.toarray()


def time_adelie(name, seed, small, bounds) -> float | None:
    """At its loosest tolerance that is accurate enough."""
    task = Task(name, seed, small)
    for tol in np.logspace(-5, -14, 19):
        if task.error(task.with_adelie(tol), np.array(bounds)) <= ACCURACY:
            return best_time(lambda tol=tol: task.with_adelie(tol))[0]
    return None


def main(arguments: Sequence[str] | None = None) -> None:
    parser = options(__doc__, list(TASKS))
    parser.add_argument("--python", required=True, help="an interpreter that can import adelie")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    asked = parser.parse_args(arguments)
    table = Table(asked.output, "problem", "seed", "compose", "error", "adelie", "speed-up")
    for name in asked.problems:
        for seed in asked.seeds:
            task = Task(name, seed, asked.small)
            bounds = list(task.bounds(task.with_compose(1e-9)))
            ours, points = best_time(task.with_compose)
            error = task.error(points, np.array(bounds))
            command = [
                asked.python,
                "-m",
                "benchmarks.adelie_race",
                "--peer",
                json.dumps([name, seed, asked.small, bounds]),
            ]
            answer = subprocess.run(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True)
            theirs = json.loads(answer.stdout.splitlines()[-1])
            ratio = f"{figure(theirs / ours)}×" if theirs and error <= ACCURACY else "-"
            table.row(name, seed, figure(ours), f"{error:.0e}", figure(theirs) if theirs else "inaccurate", ratio)
    table.note(f"Times are in seconds. Every point of a path must be within {ACCURACY:g} of a dual bound.")
    table.note(hardware())


if __name__ == "__main__":
    if sys.argv[1:2] == ["--peer"]:
        print(json.dumps(time_adelie(*json.loads(sys.argv[2]))))
    else:
        main()
