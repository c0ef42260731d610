"""Badly scaled, rank-deficient, degenerate, infeasible and unbounded problems, each with a planted answer.

A problem is built around its solution or its certificate in well-scaled coordinates, so the truth needs no solver.
Its columns, rows and objective are then rescaled, which changes neither the status nor the scaled optimum.

python -m benchmarks.reliability.statuses [count [first seed]]
"""

import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

import compose as co


@dataclass
class Planted:
    objective: object
    constraints: list
    status: str = "optimal"
    optimum: float = np.nan
    #: The size of the objective's parts, which stands in for an optimum of zero.
    size: float = 1.0


class Planter:
    """`z` is the well-scaled unknown: the variable times its columns' scales."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n, self.m = int(rng.integers(2, 30)), int(rng.integers(2, 40))
        self.scales = 10 ** (rng.uniform(-1, 1, self.n) * rng.choice([0, 2, 6]))
        self.row_decades = rng.choice([0, 0, 3])
        self.x = co.Variable(self.n)
        self.z = co.multiply(self.scales, self.x)
        self.solution = rng.standard_normal(self.n) * (rng.random(self.n) < 0.7)
        self.solution[0] = 1.0

    def matrix(self, rows=None):
        rng, rows = self.rng, rows or self.m
        A, kind = rng.standard_normal((rows, self.n)), rng.integers(5)
        if kind == 0:
            rank = max(1, min(rows, self.n) // 2)
            return A[:, :rank] @ rng.standard_normal((rank, self.n)) / np.sqrt(rank)
        if kind == 1:
            A[-1], A[:, -1] = A[0], A[:, 0]
        return A * (rng.random(A.shape) < 0.4) if kind == 2 else A

    def times(self, A):
        data = A * self.scales
        return (sp.csr_array(data) if self.rng.random() < 0.2 else data) @ self.x

    def rows(self, A, b, equal=False):
        factors = 10 ** (self.rng.uniform(-1, 1, len(b)) * self.row_decades)
        left = self.times(factors[:, None] * A)
        return left == factors * b if equal else left <= factors * b

    def polyhedron(self):
        """Constraints that hold at the solution, some weakly active, and the pull of their multipliers."""
        rng, A, E = self.rng, self.matrix(), self.matrix(max(1, self.n // 3))
        active = rng.random(self.m) < 0.5
        y, nu = rng.random(self.m) * active * (rng.random(self.m) < 0.8), rng.standard_normal(len(E))
        constraints = [self.rows(A, A @ self.solution + rng.random(self.m) * ~active)]
        if rng.random() < 0.5:
            return [*constraints, self.rows(E, E @ self.solution, equal=True)], A.T @ y + E.T @ nu
        return constraints, A.T @ y

    def tilted(self, cost, value, slope, constraints=()):
        """Add the linear term that makes the solution stationary."""
        size = abs(value) + np.abs(slope) @ np.abs(self.solution)
        optimum = value - slope @ self.solution
        return Planted(cost - (slope * self.scales) @ self.x, list(constraints), "optimal", optimum, size)

    def linear_programme(self):
        constraints, pull = self.polyhedron()
        return self.tilted(0.0, 0.0, pull, constraints)

    def quadratic_programme(self):
        (constraints, pull), R = self.polyhedron(), self.matrix()
        u, P = R @ self.solution, (R * self.scales).T @ (R * self.scales)
        cost = co.quad_form(self.x, P) if self.rng.random() < 0.5 else co.sum_squares(self.times(R))
        return self.tilted(cost, u @ u, pull + 2 * R.T @ u, constraints)

    def ball(self):
        A, b = self.matrix(), self.rng.standard_normal(self.m)
        u = A @ self.solution - b
        return self.tilted(0.0, 0.0, A.T @ u, [co.norm2(self.times(A) - b) <= np.linalg.norm(u)])

    def least_squares(self):
        A, noise = self.matrix(), self.rng.choice([0, 1e-4, 1]) * self.rng.standard_normal(self.m)
        b = A @ self.solution + noise
        residual = noise - A @ np.linalg.lstsq(A, noise, rcond=1e-11)[0]
        return Planted(co.sum_squares(self.times(A) - b), [], "optimal", residual @ residual, 1e-6 * (b @ b))

    def penalised(self):
        """A loss and an l1 norm, with the columns bent so that the solution is stationary."""
        rng, A, z = self.rng, self.matrix(), self.solution
        u = rng.standard_normal(self.m) * np.append(1, rng.random(self.m - 1) < 0.7)
        loss, value, slope = [
            (co.sum_squares, u @ u, 2 * u),
            (co.logistic, np.logaddexp(0, u).sum(), expit(u)),
            (co.l1, np.abs(u).sum(), np.where(u != 0, np.sign(u), rng.uniform(-1, 1, self.m))),
            (co.norm2, np.linalg.norm(u), u / np.linalg.norm(u)),
            (lambda v: co.sum(co.exp(v)), np.exp(u).sum(), np.exp(u)),
        ][rng.integers(5)]
        weight = 10 ** rng.uniform(-3, 0.5)
        signs = np.where(z != 0, np.sign(z), np.clip(rng.uniform(-1.2, 1.2, self.n), -1, 1))
        A = A - np.outer(slope, A.T @ slope + weight * signs) / (slope @ slope)
        cost = loss(self.times(A) + (u - A @ z)) + weight * co.l1(self.z)
        return Planted(cost, [], "optimal", value + weight * np.abs(z).sum())

    def any_cost(self):
        costs = [co.l1(self.z), co.sum_squares(self.times(self.matrix()) - 1), co.sum(self.z), co.norm2(self.z)]
        return costs[self.rng.integers(4)]

    def contradiction(self):
        A, y = self.matrix(), self.rng.uniform(0.2, 1, self.m)
        slack = self.rng.random(self.m)
        A[-1] = -(y[:-1] @ A[:-1]) / y[-1]
        slack[-1] = -(y[:-1] @ slack[:-1] + 10 ** self.rng.uniform(-2, 0)) / y[-1]
        constraint = self.rows(A, A @ self.solution + slack, equal=self.rng.random() < 0.3)
        return Planted(self.any_cost(), [constraint], "infeasible")

    def distant_ball(self):
        a, (norm, dual) = self.rng.standard_normal(self.n), [(2, 2), (1, np.inf), (np.inf, 1)][self.rng.integers(3)]
        beyond = a @ self.solution + np.linalg.norm(a, dual) * (1 + 10 ** self.rng.uniform(-2, 0))
        constraints = [co.norm(self.z - self.solution, norm) <= 1, self.rows(-a[None], np.array([-beyond]))]
        return Planted(self.any_cost(), constraints, "infeasible")

    def no_floor(self):
        rng, A, R, ray = self.rng, self.matrix(), self.matrix(), self.rng.standard_normal(self.n)
        ray /= np.linalg.norm(ray)
        A = A * np.where(A @ ray > 0, -1, 1)[:, None]
        R, c = R - np.outer(R @ ray, ray), rng.standard_normal(self.n)
        c -= (c @ ray + rng.uniform(0.1, 1)) * ray
        flat = [0.0, co.sum_squares(self.times(R)), co.l1(self.times(R) - 1), co.norm2(self.times(R))][rng.integers(4)]
        constraints = [self.rows(A, A @ self.solution + rng.random(self.m))] * int(rng.random() < 0.7)
        return Planted(flat + (c * self.scales) @ self.x, constraints, "unbounded")


KINDS = (
    "linear_programme",
    "quadratic_programme",
    "ball",
    "least_squares",
    "penalised",
    "penalised",
    "penalised",
    "contradiction",
    "distant_ball",
    "no_floor",
)


def plant(seed):
    planter = Planter(seed)
    planted = getattr(planter, KINDS[seed % len(KINDS)])()
    factor = 10.0 ** planter.rng.choice([0, 0, -8, 8])
    return co.Problem(co.Minimize(factor * planted.objective), planted.constraints), planted, factor


def verdict(seed, **options):
    """Either "right", or "undecided: ..." for a status that promises nothing, or "false: ..."."""
    problem, planted, factor = plant(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", co.ComposeWarning)
        problem.solve(**options)
    floor, bound = 1e-12 * planted.size, problem.result.lower_bound
    if bound is not None and (planted.status == "unbounded" or bound / factor > planted.optimum + 1e3 * floor):
        return f"false: lower bound {bound / factor} above {planted.optimum}"
    if problem.status in ("user_limit", "optimal_inaccurate"):
        return f"undecided: {problem.status} for {planted.status}"
    if problem.status != planted.status:
        return f"false: {problem.status} for {planted.status}"
    if planted.status == "optimal":
        value = problem.objective.value / factor
        if not abs(value - planted.optimum) <= 1e-5 * abs(planted.optimum) + 1e3 * floor:
            return f"false: value {value} for {planted.optimum}"
        for constraint in problem.constraints:
            size = max(np.abs(constraint.lhs.value).max(), np.abs(constraint.rhs.value).max(), 1e-3)
            if np.max(constraint.violation()) > 1e-5 * size:
                return f"false: violation {np.max(constraint.violation()):.2g} of {size:.2g}"
    return "right"


def main(count=2000, first=0):
    tally = Counter()
    for seed in range(first, first + count):
        started = time.process_time()
        found = verdict(seed)
        tally[found.partition(":")[0]] += 1
        if found != "right" or time.process_time() - started > 2:
            print(
                f"seed {seed}, {KINDS[seed % len(KINDS)]}: {found} ({time.process_time() - started:.1f} s)", flush=True
            )
    print(f"{count} problems: {tally['right']} right, {tally['undecided']} undecided, {tally['false']} false")
    return int(tally["false"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
