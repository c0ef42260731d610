"""What a function is rewritten to must have its meaning in a solve too, not only its value."""

import cvxpy as cp
import numpy as np
import pytest

import compose as co

rng = np.random.default_rng(0)
DATA = {"A": rng.standard_normal((5, 4)), "w": np.array([0.0, 1, 2, 3]), "P": np.cov(rng.standard_normal((4, 9)))}
TARGET = rng.standard_normal((3, 4))
PENALTIES = [
    "-harmonic_mean(X)",
    "inv_pos(harmonic_mean(sqrt(x)))",
    "inv_prod(x[:2])",
    "sum(X ** 3)",
    "sum(power(abs(x) + x / 2, 1.5))",
    "sum(kl_div(w, x))",
    "sum(kl_div(x, w + 1))",
    "sum(rel_entr(X[0], X[1]))",
    "sum(quad_over_lin(X[:2], X[2, 0], axis=0))",
    "sum(maximum(abs(x), X[1]))",
    "sum(maximum(abs(x), square(X), 0.2))",
    "-sum(minimum(A @ x, 0.1))",
    "sum(scalene(A @ x, 0.3, 0.1))",
    "sum_squares(multiply(w, neg(X)))",
    "tv(X)",
    "norm(X, 1) + norm(X, 'inf')",
    "ptp(x) + std(X) + cvar(x, 0.4)",
    "quad_form(x, P) + matrix_frac(x, P)",
    "-trace(X @ P @ A[:3].T)",
    "-lambda_min(X[:, :3] + X[:, :3].T)",
    "norm(kron(P[:2, :2], X) - 1, 'fro')",
]


@pytest.mark.filterwarnings("ignore:.*(approximat|backend)")
@pytest.mark.parametrize("source", PENALTIES)
def test_prox_agrees_with_cvxpy(source):
    problems = []
    for library in (co, cp):
        X = library.Variable((3, 4))
        penalty = eval(source, {**vars(library), **DATA, "X": X, "x": X[0]})
        problems.append(library.Problem(library.Minimize(library.sum_squares(X - TARGET) + penalty)))
    assert problems[0].solve(max_iter=20_000) == pytest.approx(problems[1].solve(solver="CLARABEL"), rel=1e-5)
    assert problems[0].status == "optimal"


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_a_function_that_can_be_negative_gets_no_bound_of_zero(method):
    x = co.Variable(3)
    problem = co.Problem(co.max(x - 5) + 2 * co.l1(x))
    assert problem.solve(method) == pytest.approx(-5, rel=1e-5)
    assert problem.result.lower_bound is None or problem.result.lower_bound <= -5 + 1e-9


@pytest.mark.parametrize("groups", [[[0, 1], [2, 3]], [[3], [2, 0]], [[0, 1, 2], [2, 3], [1]]], ids=str)
@pytest.mark.parametrize("is_complex", [False, True])
def test_group_l1(groups, is_complex):
    target = TARGET[0] + 1j * TARGET[1] if is_complex else TARGET[0]
    weights = 0.3 + np.arange(len(groups))
    x, y = co.Variable(4, complex=is_complex), cp.Variable(4, complex=is_complex)
    ours = co.Problem(co.sum_squares(x - target) + co.group_l1(x, groups, weights))
    penalty = sum(weight * cp.norm(y[group]) for weight, group in zip(weights, groups, strict=True))
    expected = cp.Problem(cp.Minimize(cp.sum_squares(y - target) + penalty)).solve(solver="CLARABEL")
    assert ours.solve() == pytest.approx(expected, rel=1e-5)
