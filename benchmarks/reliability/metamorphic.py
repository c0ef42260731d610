"""Problems with a planted answer, changed in ways that must not change it.

The data are small whole numbers, built around a solution, a contradiction or a ray, so the truth is exact and needs no
solver. Each problem then gets one to three of the changes in `CHANGES`.

python -m benchmarks.reliability.metamorphic [count [first seed [method]]]
"""

import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

import compose as co

FAMILIES = ("linear", "quadratic", "second_order", "exponential", "semidefinite")
TRUTHS = ("optimal", "optimal", "feasible", "infeasible", "infeasible without cost", "unbounded")
CONES = FAMILIES[2:]
EPSILON = np.finfo(float).eps


@dataclass
class Rows:
    """A x + b lies in the set `kind`. The kind "squares" is no constraint, and adds ‖A x + b‖² to the objective."""

    kind: str
    A: np.ndarray
    b: np.ndarray
    #: The multipliers at the solution.
    y: np.ndarray


@dataclass
class Block:
    """Minimise c·x + constant and the squares. `x` is a solution, or else a point near the constraints."""

    c: np.ndarray
    rows: list
    x: np.ndarray
    status: str
    optimum: float = 0.0
    constant: float = 0.0
    #: What one unit of the objective has become.
    unit: float = 1.0
    #: How far the changes may have moved the optimum, by rounding.
    slack: float = 0.0
    bounds: tuple | None = None


@dataclass
class Case:
    blocks: list
    changes: list = field(default_factory=list)


def boundary(kind, rng):
    """A point on the set's boundary, an inward normal there, and a direction within it."""
    if kind == "second_order":
        s = np.array([[5.0, 3, 4], [13, -5, 12], [3, 1, -2, 2], [7, 2, 3, -6]][rng.integers(4)])
        return s, np.append(s[0], -s[1:]), np.append(s[0] + rng.integers(2), s[1:])
    if kind == "exponential":
        return np.array([0.0, 1]), np.array([-1.0, 1]), np.array([-1.0, 1]) * rng.integers(2, size=2)
    if kind == "semidefinite":
        v, other = np.append(1.0, rng.integers(-2, 3, 2)), np.append(0.0, rng.integers(1, 3, 2))
        w = np.cross(v, other)
        S = np.outer(v, v) + rng.integers(2) * np.outer(other, other)
        return S.ravel(), np.outer(w, w).ravel(), (S + rng.integers(2) * np.eye(3)).ravel()
    count = rng.integers(1, 3) if kind == "zero" else rng.integers(3, 12)
    if kind == "zero":
        return np.zeros(count), rng.integers(-3, 4, count) * 1.0, np.zeros(count)
    active = rng.random(count) < 0.5
    return (
        rng.integers(1, 6, count) * ~active * 1.0,
        rng.integers(4, size=count) * active * 1.0,
        rng.integers(3, size=count) * 1.0,
    )


def planted(family, truth, rng):
    n = int(rng.integers(3, 9))
    x, ray = rng.integers(-5, 6, n) * 1.0, np.append(1.0, rng.integers(-2, 3, n - 1))
    kinds = ["nonneg"] + ["zero"] * int(rng.random() < 0.4) + [family] * int(rng.integers(1, 3)) * (family in CONES)
    rows = []
    for kind in kinds:
        s, y, within = boundary(kind, rng)
        A = rng.integers(-4, 5, (s.size, n)) * (rng.random((s.size, n)) < rng.choice([0.5, 1.0])) * 1.0
        if kind == "semidefinite":
            A = A + A.reshape(3, 3, n).transpose(1, 0, 2).reshape(9, n)
            s = s + np.eye(3).ravel() * (truth in ("feasible", "unbounded"))
        elif kind in CONES and truth in ("feasible", "unbounded"):
            s = s + np.eye(s.size)[-1 if kind == "exponential" else 0]
        if truth == "unbounded":
            A[:, 0] += within - A @ ray
        rows.append(Rows(kind, A, s - A @ x, y))
    c = sum(each.A.T @ each.y for each in rows)
    if truth.startswith("infeasible"):
        # The constraints add up to a floor on c·x, which the planted x attains. The new row asks for less.
        first, row = rows[0], np.array([c @ x - rng.integers(1, 4)])
        clash = Rows("nonneg", np.vstack([first.A, -c]), np.append(first.b, row), np.append(first.y, 1.0))
        rows = [clash, *rows[1:]] if rng.random() < 0.5 else [*rows, Rows("nonneg", -c[None], row, np.ones(1))]
        c = rng.integers(-3, 4, n) * 1.0
    if truth == "unbounded":
        c = rng.integers(-3, 4, n) * 1.0
        c[0] -= c @ ray + rng.integers(1, 4)
    squares = 0.0
    if truth in ("feasible", "infeasible without cost"):
        c, rows = 0 * c, [replace(each, y=0 * each.y) for each in rows]
    elif family == "quadratic":
        R = rng.integers(-3, 4, (rng.integers(1, n + 2), n)) * 1.0
        R[:, 0] -= (truth == "unbounded") * (R @ ray)
        u = rng.integers(-2, 3, len(R)) * 1.0
        rows, c, squares = [*rows, Rows("squares", R, u - R @ x, -2 * u)], c - 2 * R.T @ u, u @ u
    status = {"feasible": "optimal", "infeasible without cost": "infeasible"}.get(truth, truth)
    return Block(c, rows, x, status, c @ x + squares)


def rounding(block):
    """How far the optimum moves if each datum moves by an ulp or two."""
    terms = sum(np.abs(each.y) @ (np.abs(each.A) @ np.abs(block.x) + np.abs(each.b)) for each in block.rows)
    return 4 * EPSILON * (terms + np.abs(block.c) @ np.abs(block.x))


def shift(case, rng):
    """One variable or all of them, by up to 1e12. The sums stay below 2⁵³, and so are exact."""
    block = case.blocks[0]
    n = block.x.size
    moves = np.round(10 ** rng.uniform(3, 12) * rng.uniform(0.5, 1, n) * rng.choice([-1, 1], n))
    moves *= (np.arange(n) == rng.integers(n)) | (rng.random() < 0.5)
    block.rows = [replace(each, b=each.b - each.A @ moves) for each in block.rows]
    block.x = block.x + moves
    if rng.random() < 0.5:
        block.constant -= block.c @ moves
    else:
        block.optimum += block.c @ moves


def stand_in_bounds(case, rng):
    """On the variables, or as rows. A model with a ray would reach them."""
    block = case.blocks[0]
    if block.status == "unbounded":
        return
    n, size = block.x.size, max(10.0 ** rng.choice([9, 12, 15, 20, 30]), 1e3 * np.abs(block.x).max())
    if rng.random() < 0.5:
        block.bounds = np.full(n, -size), np.full(n, size)
    else:
        first, A = block.rows[0], rng.integers(-1, 2, (3, n)) * 1.0
        block.rows[0] = Rows(
            "nonneg", np.vstack([first.A, A]), np.append(first.b, [size] * 3), np.append(first.y, [0] * 3)
        )


def duplicate_rows(case, rng):
    block = case.blocks[0]
    copies = [replace(each, y=0 * each.y) for each in block.rows if each.kind != "squares" and rng.random() < 0.7]
    block.rows += copies


def rescale(case, rng):
    """Rows and columns by up to 1e±6, and the objective by up to 1e±8."""
    block = case.blocks[0]
    columns, factor = 10 ** rng.uniform(-6, 6, block.x.size), 10.0 ** rng.choice([-8, 0, 0, 8])

    def scaled(each):
        count = each.b.size if each.kind in ("nonneg", "zero") else 1
        fixed = {"squares": np.sqrt(factor), "exponential": 1.0}
        by = np.ones(each.b.size) * fixed.get(each.kind, 10 ** rng.uniform(-6, 6, count))
        return Rows(each.kind, by[:, None] * each.A * columns, by * each.b, factor * each.y / by)

    block.rows, block.c, block.x = [scaled(each) for each in block.rows], factor * block.c * columns, block.x / columns
    block.bounds = block.bounds and tuple(side / columns for side in block.bounds)
    block.optimum, block.constant, block.unit = factor * block.optimum, factor * block.constant, factor * block.unit
    block.slack = factor * block.slack + rounding(block)


def perturb(case, rng):
    """Every datum by one ulp."""

    def moved(values):
        return values * (1 + EPSILON * rng.choice([-1, 0, 1], values.shape))

    block = case.blocks[0]
    block.rows, block.c = [replace(each, A=moved(each.A), b=moved(each.b)) for each in block.rows], moved(block.c)
    block.slack += rounding(block)


def unrelated_block(case, rng):
    """A solvable problem on variables of its own, whose sizes or costs are huge or tiny."""
    block = planted(FAMILIES[rng.integers(2)], "optimal", rng)
    size, factor = (
        2.0 ** (rng.integers(20, 41) * rng.choice([-1, 1])),
        4.0 ** (rng.integers(10, 21) * rng.integers(-1, 2)),
    )
    for each in block.rows:
        each.b = each.b * size
        if each.kind == "squares":
            each.A, each.b = (np.sqrt(factor / size) * part for part in (each.A, each.b))
    block.c, block.x, block.unit = factor * block.c, size * block.x, factor * size
    block.optimum, block.slack = block.unit * block.optimum, 1e-13 * block.unit
    case.blocks.append(block)


CHANGES = (shift, stand_in_bounds, duplicate_rows, rescale, perturb, unrelated_block)


def case_for(seed):
    rng = np.random.default_rng(seed)
    case = Case([planted(FAMILIES[seed % 5], TRUTHS[seed // 5 % len(TRUTHS)], rng)])
    for index in np.sort(rng.choice(len(CHANGES), rng.integers(1, 4), replace=False)):
        CHANGES[index](case, rng)
        case.changes.append(CHANGES[index].__name__)
    return case


def written(case):
    cost, constraints = 0.0, []
    for block in case.blocks:
        x = co.Variable(block.x.size, bounds=block.bounds)
        cost = cost + block.c @ x + block.constant
        for each in block.rows:
            u = each.A @ x + each.b
            if each.kind == "squares":
                cost = cost + co.sum_squares(u)
                continue
            constraint = {
                "nonneg": lambda u: u >= 0,
                "zero": lambda u: u == 0,
                "second_order": lambda u: co.norm2(u[1:]) <= u[0],
                "exponential": lambda u: co.exp(u[0]) <= u[1],
                "semidefinite": lambda u: co.reshape(u, (3, 3)) >> 0,
            }[each.kind]
            constraints.append(constraint(u))
    return co.Problem(co.Minimize(cost), constraints)


def verdict(seed, **options):
    problem = written(case := case_for(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", co.ComposeWarning)
        problem.solve(**{"time_limit": 10} | options)
    return judged(case, problem.result)


def judged(case, result, copies=1):
    """Either "right", or "undecided: ..." for a status that is true but not definite, or "false: ..."."""
    truth, optimum, bound = case.blocks[0].status, sum(block.optimum for block in case.blocks), result.lower_bound
    # An optimum of zero is judged by the least unit among the blocks that have an objective.
    costly = [block for block in case.blocks if block.c.any() or block.rows[-1].kind == "squares"] or case.blocks
    size, slack = abs(optimum) or min(block.unit for block in costly), sum(block.slack for block in case.blocks)
    slack += 0.0 if optimum else sum(4 * copies * rounding(block) for block in case.blocks)
    if bound is not None and truth != "infeasible" and (truth == "unbounded" or bound > optimum + slack + 1e-12 * size):
        return f"false: lower bound {bound} for {truth} {optimum}"
    if result.status == "user_limit":
        return f"undecided: user_limit for {truth}"
    if not result.status.startswith(truth):
        return f"false: {result.status} for {truth}"
    if truth == "optimal":
        if not abs(result.value - optimum) <= (1e-5 if result.status == "optimal" else 1e-3) * size + slack:
            return f"false: {result.status} {result.value} for {optimum}"
        if result.status != "optimal":
            return "undecided: optimal_inaccurate"
    return "right"


def tally(count, first, verdict_of, remark):
    counts = Counter()
    for seed in range(first, first + count):
        started = time.process_time()
        found = verdict_of(seed)
        counts[found.partition(":")[0]] += 1
        if found != "right" or time.process_time() - started > 2:
            described = f"{FAMILIES[seed % 5]}, {' '.join(case_for(seed).changes)}, {remark(seed)}"
            print(f"seed {seed}, {described}: {found} ({time.process_time() - started:.1f} s)", flush=True)
    print(f"{count} problems: {counts['right']} right, {counts['undecided']} undecided, {counts['false']} false")


def main(count=3000, first=0, method="auto"):
    tally(int(count), int(first), lambda seed: verdict(seed, method=method), lambda _: method)


if __name__ == "__main__":
    main(*sys.argv[1:])
