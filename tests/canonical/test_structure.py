"""Monotone sequences, recurrences, rank-one sums and levels: named in the plan, with CVXPY's optimum and duals."""

import cvxpy as cp
import numpy as np
import pytest

import compose as co

rng = np.random.default_rng(0)
N = 60
y, weights = np.log1p(np.arange(N)) + rng.standard_normal(N), rng.uniform(0.1, 10, N)
A, V = rng.standard_normal((80, N)), rng.standard_normal((6, 200))
DECAY = np.tril(0.9 ** np.subtract.outer(np.arange(N), np.arange(N)).clip(0)) * weights


def monotone(order):
    return lambda lib, x: (lib.sum(lib.multiply(weights, lib.square(x - y))), order(lib, x))


def table(lib, x):
    return lib.reshape(x, (6, 10), order="C")


def running_columns(lib, x):
    X = lib.Variable((N, 3))
    return lib.sum_squares(X - A[:3].T - 1), [lib.cumsum(X, axis=0) <= 3]


def optimal_design(lib, x):
    share = lib.Variable(200)
    return -lib.log_det(V @ lib.diag(share) @ V.T + 0.1 * np.eye(6)), [lib.sum(share) == 1, share >= 0]


CASES = {
    "rising": ("monotone", "auto", monotone(lambda lib, x: [lib.diff(x) >= 0])),
    "falling by a least step": ("monotone", "proximal_gradient", monotone(lambda lib, x: [x[:-1] >= x[1:] + 0.01])),
    "rising in part": ("monotone", "admm", monotone(lambda lib, x: [-3 * lib.diff(x[5:40]) <= 0.1])),
    "rising within bounds": ("monotone", "admm", monotone(lambda lib, x: [lib.diff(x) >= 0, x <= 3, x >= 2])),
    "rising coefficients": (
        "monotone",
        "proximal_gradient",
        lambda lib, x: (lib.sum_squares(A @ (x - y)), [lib.diff(x) >= 0]),
    ),
    "running sum": ("recurrence", "piqp", lambda lib, x: (lib.sum_squares(x - y), [lib.cumsum(x) <= 20])),
    "double sum": (
        "recurrence",
        "interior_point",
        lambda lib, x: (lib.norm1(x) + lib.sum_squares(lib.cumsum(2 * lib.cumsum(x))[::2] - y[::2]), []),
    ),
    "running columns": ("recurrence", "piqp", running_columns),
    "decay": ("recurrence", "clarabel", lambda lib, x: (lib.sum_squares(x - y), [DECAY @ x <= 30])),
    "rank-one sum": ("rank-one", "admm", optimal_design),
    "row maxima": (
        "level",
        "piqp",
        lambda lib, x: (lib.sum_squares(x - y) + weights[:6] @ lib.max(table(lib, x), axis=1), []),
    ),
    "column maxima": (
        "level",
        "interior_point",
        lambda lib, x: (lib.sum_squares(x - y) + lib.sum(lib.norm(table(lib, x), "inf", axis=0)), []),
    ),
    "bounded size": (
        "bounds on its argument",
        "auto",
        lambda lib, x: (lib.sum_squares(x - y), [lib.abs(A[:9] @ x - 1) <= 2]),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_structure(name):
    words, method, model = CASES[name]

    def build(lib):
        cost, constraints = model(lib, lib.Variable(N))
        return lib.Problem(lib.Minimize(cost), constraints)

    problem, reference = build(co), build(cp)
    reference.solve(solver="SCS", eps=1e-8)
    assert any(words in rewrite for rewrite in problem.plan(method).rewrites)
    assert problem.solve(method, tol=1e-8) == pytest.approx(reference.value, rel=1e-6)
    assert problem.status == reference.status == "optimal"
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        if name != "rising within bounds":  # There the duals are not unique.
            np.testing.assert_allclose(ours.dual_value, theirs.dual_value, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize(
    "constraints", [lambda x: [co.abs(co.diff(x)) <= 1], lambda x: [co.multiply(y[1:] - 3, co.diff(x)) >= 0]]
)
def test_bounds_on_both_sides_are_no_monotone_sequence(constraints):
    x = co.Variable(N)
    assert not any(
        "monotone" in each for each in co.Problem(co.sum_squares(x - y), constraints(x)).plan("admm").rewrites
    )


def test_a_triangle_that_no_recurrence_gives_is_left_alone():
    x, spoiled = co.Variable(N), DECAY + 1e-9 * np.eye(N, k=-5)
    assert not any("recurrence" in each for each in co.Problem(co.l1(x), [spoiled @ x >= 1]).plan("piqp").rewrites)


def test_a_dense_block_among_zeros_is_stored_apart_from_them():
    F, x = np.random.default_rng(1).standard_normal((8, 200)), co.Variable(200)
    problem = co.Problem(co.sum(x), [co.norm2(co.hstack([F @ x, 2 * x])) <= 1])
    assert any("rows of a stacked map apart" in each for each in problem.plan().rewrites)
    ones = np.ones(200)
    assert problem.solve() == pytest.approx(-np.sqrt(ones @ np.linalg.solve(F.T @ F + 4 * np.eye(200), ones)))
