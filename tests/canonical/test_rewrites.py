"""Each rewrite is named in the plan, and leaves the optimum and the duals as Clarabel finds them."""

import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from benchmarks.reliability.twin import clarabel, twin

rng = np.random.default_rng(0)
A, b = rng.standard_normal((25, 10)), rng.standard_normal(25)
TALL, E = rng.standard_normal((20_000, 10)), rng.standard_normal((3, 10))
METHODS = ["proximal_gradient", "ppg"]
MIXED = sp.csr_array(np.vstack([np.eye(10)[:6], np.eye(10)[:4] - np.eye(10)[5:9]]))


def fit(lib, x):
    return lib.sum_squares(A @ x - b)


def eliminated(lib, x):
    r = lib.Variable(25)
    return lib.logistic(r) + lib.l1(x), [r == A @ x - b]


MODELS = {
    "stacked": lambda lib, x: (sum(lib.huber(A[i] @ x - b[i]) for i in range(25)), [x[i] >= -0.1 for i in range(10)]),
    "two-sided": lambda lib, x: (fit(lib, x), [E @ x <= 0.1, E @ x >= -0.1]),
    "one-entry rows": lambda lib, x: (fit(lib, x), [MIXED @ x <= 0.05]),
    "joined bounds": lambda lib, x: (fit(lib, x), [x >= -0.1, 2 * x[:6] <= 0.1]),
    "bound on each": lambda lib, x: (fit(lib, x), [lib.norm_inf(E @ x - 0.1) <= 0.05, lib.max(2 * x - b[:10]) <= 0.1]),
    "added up": lambda lib, x: (fit(lib, x) + lib.l1(x) + lib.l1(3 * x[:4]), []),
    "difference matrix": lambda lib, x: (fit(lib, x) + 2 * lib.l1(x[1:] - x[:-1]), []),
    "merged proxes": lambda lib, x: (fit(lib, x) + lib.l1(x), [x <= 0.05]),
    "projects on the": lambda lib, x: (fit(lib, x), [x >= 0, lib.sum(x) == 1]),
    "affine set": lambda lib, x: (fit(lib, x), [E @ x == 1]),
    "eliminated": eliminated,
    "centred": lambda lib, x: (lib.sum_squares((A + 50) @ x + lib.Variable() - b) + lib.l1(x), []),
    "Gram": lambda lib, x: (lib.sum_squares(TALL @ x - TALL[:, 0] ** 3) + 100 * lib.l1(x), []),
    "rescaled": lambda lib, x: (lib.sum_squares(A * np.logspace(-3, 3, 10) @ x - b), [x >= 0]),
}


@pytest.mark.parametrize("name", MODELS)
def test_rewrite(name):
    def build(lib):
        cost, constraints = MODELS[name](lib, lib.Variable(10))
        return lib.Problem(lib.Minimize(cost), constraints)

    problem, reference = build(co), build(twin)
    assert any(name in rewrite for rewrite in problem.plan(METHODS).rewrites)
    assert clarabel(reference) == "optimal"
    assert problem.solve(METHODS) == pytest.approx(reference.value, rel=1e-6)
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "cost",
    [
        lambda lib, r: 3 * lib.norm_inf(r),
        lambda lib, r: lib.max(r) - 2 * lib.min(r[:9]),
        lambda lib, r: 0.5 * lib.sum_largest(r, 6) + lib.norm_inf(r),
    ],
)
def test_levels_leave_the_interior_point_method_a_piecewise_problem(cost):
    def build(lib):
        x = lib.Variable(10)
        return lib.Problem(lib.Minimize(cost(lib, A @ x - b)), [E @ x == 1, x <= 0.5])

    problem, reference = build(co), build(twin)
    rewrites = " ".join(problem.plan("interior_point").rewrites)
    assert "level variable" in rewrites
    assert "eliminated the slacks" in rewrites
    assert clarabel(reference) == "optimal"
    assert problem.solve("interior_point") == pytest.approx(reference.value, rel=1e-7)
    np.testing.assert_allclose(problem.constraints[0].dual_value, reference.constraints[0].dual_value, atol=1e-5)
