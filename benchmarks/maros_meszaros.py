"""The Maros-Mészáros quadratic programmes, solved by compose and by CVXPY with Clarabel.

    python -m benchmarks.maros_meszaros FOLDER [NAME ...]

FOLDER holds the .mat files (minimise x'Px/2 + q'x + r subject to l <= Ax <= u) and optima.csv. Time runs from building
the model to having the answer. Each answer is scored here, with NumPy alone.
"""

import argparse
import csv
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

import compose

ACCURACY = 1e-5
#: The files write infinity as 1e20.
INFINITE = 9e19


@dataclass(frozen=True)
class Programme:
    name: str
    P: Any
    q: np.ndarray
    r: float
    A: Any
    lower: np.ndarray
    upper: np.ndarray
    optimum: float

    def model(self, library: Any) -> tuple[Any, Any]:
        """The same text serves compose and CVXPY."""
        x, fixed = library.Variable(self.q.size), self.lower == self.upper
        below, above = np.isfinite(self.lower) & ~fixed, np.isfinite(self.upper) & ~fixed
        constraints = [self.A[fixed] @ x == self.lower[fixed]] if fixed.any() else []
        constraints += [self.A[below] @ x >= self.lower[below]] if below.any() else []
        constraints += [self.A[above] @ x <= self.upper[above]] if above.any() else []
        # Some of these matrices are given to six digits, and so are slightly indefinite.
        quadratic = library.quad_form(x, self.P, assume_PSD=True)
        return library.Problem(library.Minimize(0.5 * quadratic + self.q @ x + self.r), constraints), x

    def errors(self, x: np.ndarray | None) -> tuple[float, float]:
        """Of the objective and of the worst row, each relative where its size exceeds 1."""
        if x is None:
            return np.inf, np.inf
        value, rows = 0.5 * x @ (self.P @ x) + self.q @ x + self.r, self.A @ x
        violations = np.abs(rows - np.clip(rows, self.lower, self.upper)) / np.maximum(1.0, np.abs(rows))
        return abs(value - self.optimum) / max(1.0, abs(self.optimum)), float(violations.max())


def load(folder: Path) -> list[Programme]:
    with open(folder / "optima.csv") as table:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(table)}
    programmes = []
    for name in sorted(optima):
        data = scipy.io.loadmat(folder / f"{name}.mat")
        q, r, lower, upper = (data[key].astype(float).ravel() for key in "qrlu")
        lower[lower < -INFINITE], upper[upper > INFINITE] = -np.inf, np.inf
        P, A = (sp.csr_array(data[key], dtype=float) for key in "PA")
        programmes.append(Programme(name, P, q, r.item(), A, lower, upper, optima[name]))
    return programmes


@dataclass(frozen=True)
class Run:
    status: str
    seconds: float
    errors: tuple[float, float]

    @property
    def passed(self) -> bool:
        return self.status == "optimal" and max(self.errors) <= ACCURACY

    def __str__(self) -> str:
        return f"{self.status} | {self.errors[0]:.0e} | {self.errors[1]:.0e} | {1e3 * self.seconds:.1f}"


def run(programme: Programme, library: Any, repeats: int, clock: Callable[[], float], **options: Any) -> Run:
    seconds = []
    for _ in range(repeats):
        started = clock()
        problem, x = programme.model(library)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(**options)
        seconds.append(clock() - started)
    return Run(problem.status, min(seconds), programme.errors(x.value))


def main() -> int:
    import cvxpy

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="only these problems")
    parser.add_argument("--method", default="auto", help="force one of compose's methods")
    parser.add_argument("--repeats", type=int, default=3, help="the quickest run counts")
    parser.add_argument("--cpu", action="store_true", help="count processor time, for a busy machine")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu else time.perf_counter
    programmes = [each for each in load(arguments.folder) if each.name in (arguments.names or [each.name])]
    print("| problem | columns | rows | compose | objective | rows | ms | Clarabel | objective | rows | ms |")
    print("|---" * 11 + "|")
    ours, theirs = [], []
    for programme in programmes:
        ours.append(run(programme, compose, arguments.repeats, clock, method=arguments.method))
        theirs.append(run(programme, cvxpy, arguments.repeats, clock, solver="CLARABEL"))
        print(f"| {programme.name} | {programme.q.size} | {programme.lower.size} | {ours[-1]} | {theirs[-1]} |")
    totals = [sum(each.seconds for each in runs) for runs in (ours, theirs)]
    print()
    for name, runs, total in zip(("compose", "CVXPY with Clarabel"), (ours, theirs), totals, strict=True):
        print(f"{name}: {sum(each.passed for each in runs)} of {len(runs)} within {ACCURACY:g}, in {total:.2f} s")
    print(f"compose takes {totals[0] / totals[1]:.2f} times as long")
    return int(not all(each.passed for each in ours))


if __name__ == "__main__":
    sys.exit(main())
