"""The planted problems of `metamorphic`, along every route to an answer and written in several ways.

Each seed draws a route, a spelling of the squares, dense or sparse data, real or complex variables, and a size: the
rows are repeated and the blocks copied, so that problems fall on both sides of each size at which the code
changes course.

python -m benchmarks.reliability.routes [count [first seed [route]]]
"""

import sys
import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

import compose as co
from benchmarks.reliability import metamorphic

ROUTES = ("first", "again", "path", "batch", "clarabel", "piqp", "highs", "interior_point", "bridge", "dask")
#: Powers of four, so that the squares' weights stay exact. Then the copies of a block, and the odds of both.
REPEATS, COPIES, ODDS = (1, 4, 64, 1024), (1, 6, 30, 200), (0.8, 0.1, 0.07, 0.03)


@dataclass(frozen=True)
class Spelling:
    route: str
    as_quad_form: bool
    is_sparse: bool
    is_complex: bool
    repeats: int
    copies: int

    def __str__(self):
        words = [self.route, "quad_form" * self.as_quad_form, "sparse" * self.is_sparse, "complex" * self.is_complex]
        return " ".join([*filter(None, words), f"{self.repeats} repeats, {self.copies} copies"])


def spelling_for(seed, route=None):
    rng = np.random.default_rng([seed, 1])
    drawn = ROUTES[rng.integers(len(ROUTES))]
    route, flags = route or drawn, rng.random(3) < [0.5, 0.4, 0.2]
    repeats, copies = int(rng.choice(REPEATS, p=ODDS)), int(rng.choice(COPIES, p=ODDS))
    if metamorphic.FAMILIES[seed % 5] in metamorphic.CONES and route in ("piqp", "highs", "dask"):
        route = "first"  # These take no cones.
    if route == "dask":
        return Spelling(route, False, False, False, max(repeats, 4), 1)
    return Spelling(route, *map(bool, flags), repeats, copies if repeats * copies < 2000 else 1)


def enlarged(block, spelling):
    """The block with its linear rows and squares repeated, and its truth for all the copies."""

    def repeated(rows):
        times = 1 if rows.kind in metamorphic.CONES else spelling.repeats
        weight = times**-0.5 if rows.kind == "squares" else 1.0
        return replace(rows, A=weight * np.tile(rows.A, (times, 1)), b=weight * np.tile(rows.b, times))

    totals = {name: spelling.copies * getattr(block, name) for name in ("optimum", "constant", "unit", "slack")}
    return replace(block, rows=[repeated(rows) for rows in block.rows], **totals)


def written(case, spelling):
    """The problem, and each of its parameters with its value. Copies of a block are the columns of a matrix."""
    lib, copies = co, spelling.copies
    if spelling.route == "bridge":
        import cvxpy as lib
    cost, constraints, values = 0.0, [], {}
    for block in case.blocks:
        shape = (block.x.size, copies)
        bounds = block.bounds and [np.repeat(side[:, None], copies, 1) for side in block.bounds]
        if spelling.is_complex:
            x = lib.imag((1 + 1j) * lib.Variable(shape, complex=True))
            constraints += [x >= bounds[0], x <= bounds[1]] if bounds else []
        else:
            x = lib.Variable(shape, bounds=bounds)
        cost = cost + lib.sum(block.c @ x) + block.constant
        for rows in block.rows:
            A, b = sp.csr_array(rows.A) if spelling.is_sparse else rows.A, np.repeat(rows.b[:, None], copies, 1)
            if spelling.route in ("again", "path", "batch"):
                values[parameter := co.Parameter(b.shape, value=b)] = b
                b = parameter
            if spelling.route == "dask":
                import dask.array as da

                chunk = -(-len(b) // 2)
                u = da.from_array(A, (chunk, -1)) @ x[:, 0] + da.from_array(rows.b, chunk)
            else:
                u = A @ x + b
            if rows.kind == "squares":
                cost = cost + squares(lib, u, spelling.as_quad_form)
            else:
                constraints += within(lib, rows.kind, u)
    return lib.Problem(lib.Minimize(cost), constraints), values


def squares(lib, u, as_quad_form):
    """‖u‖², or the same as a quadratic form in the differences of u, whose matrix has large entries that cancel."""
    if not as_quad_form or u.shape[0] > 64 or u.shape[1] > 6:
        return lib.sum_squares(u)
    sums = np.tri(u.shape[0])
    steps = np.linalg.inv(sums).round() @ u
    return sum(lib.quad_form(steps[:, copy], sums.T @ sums) for copy in range(u.shape[1]))


def within(lib, kind, u):
    if kind == "semidefinite":
        return [lib.reshape(u[:, copy], (3, 3), order="C") >> 0 for copy in range(u.shape[1])]
    if kind == "second_order":
        return [lib.norm(u[1:], 2, axis=0) <= u[0]]
    return [lib.exp(u[0]) <= u[1] if kind == "exponential" else u >= 0 if kind == "nonneg" else u == 0]


def result_of(problem, values, route, **options):
    """Routes with parameters come to the planted values from others."""
    if route == "bridge":
        problem = co.from_cvxpy(problem)
    if route in ("first", "bridge", "dask"):
        problem.solve(**options)
    elif not values:
        problem.solve(route, **options)
    elif route == "again":
        for loosening in (1.0, 0.0):
            for parameter, value in values.items():
                parameter.value = value + loosening
            problem.solve("active_set", **options)
    elif route == "path":
        parameter, value = next(iter(values.items()))
        return problem.path(parameter, [value + 2, value + 1, value], **options)[-1]
    else:
        stacks = {parameter: [value + 1, value] for parameter, value in values.items()}
        return problem.batch(stacks, method="active_set", **options)[-1]
    return problem.result


def verdict(seed, route=None, **options):
    case, spelling = metamorphic.case_for(seed), spelling_for(seed, route)
    large = replace(case, blocks=[enlarged(block, spelling) for block in case.blocks])
    case.blocks = [replace(new, rows=old.rows) for new, old in zip(large.blocks, case.blocks, strict=True)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", co.ComposeWarning)
        result = result_of(*written(large, spelling), spelling.route, **{"time_limit": 10} | options)
    return metamorphic.judged(case, result, spelling.copies)


def main(count=3000, first=0, route=None):
    metamorphic.tally(int(count), int(first), lambda seed: verdict(seed, route), lambda seed: spelling_for(seed, route))


if __name__ == "__main__":
    main(*sys.argv[1:])
