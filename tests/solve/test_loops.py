"""Solving again: what is kept, and changes that alter the structure."""

import gc
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from compose.canonical.lowering import Canonicalizer
from compose.operators import estimates
from compose.operators.solves.dense import DenseCholesky

pytestmark = pytest.mark.filterwarnings("error::compose.ComposeWarning")


def shrinkage():
    x, target, weight = co.Variable(3), co.Parameter(3, value=[3.0, -0.5, -2.0]), co.Parameter(nonneg=True, value=1.0)
    ceiling = co.Parameter(3, value=np.full(3, 10.0))
    problem = co.Problem(0.5 * co.sum_squares(x - target) + weight * co.l1(x), [x <= ceiling])
    return problem, x, target, weight, ceiling


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **options: calls.append(name) or original(*args, **options))
    return calls


def test_a_loop_stops_canonicalizing_and_keeps_exact_zeros(monkeypatch):
    problem, x, target, *_ = shrinkage()
    for step in range(20):
        if step == 10:
            calls = counted(monkeypatch, Canonicalizer, "lower")
        target.value = [3.0 + step, -0.5, -2.0]
        problem.solve()
    assert not calls and problem.result.method == "active_set" and problem.result.iterations <= 3
    assert x.value == pytest.approx([10, 0, -1]) and x.value[1] == 0 and x.value[0] == 10
    assert "active_set" in problem.explain()
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.solve() == pytest.approx(problem.value)


def test_zero_weights_and_infinite_bounds_come_and_go():
    problem, x, target, weight, ceiling = shrinkage()
    for weight.value, ceiling.value in [(1, [1, 1, 1]), (0, [np.inf] * 3), (2, [np.inf, -1, np.inf]), (0, [1, 1, 1])]:
        problem.solve("active_set")
        shrunk = np.sign(target.value) * np.maximum(np.abs(target.value) - weight.value, 0)
        assert x.value == pytest.approx(np.minimum(shrunk, ceiling.value)) and problem.result.method == "active_set"


def test_other_statuses_and_bad_data_still_come_from_the_planned_solve():
    x, low, slope, scale = co.Variable(), co.Parameter(value=0.0), co.Parameter(value=1.0), co.Parameter(value=1.0)
    problem = co.Problem(slope * x / scale, [x >= low, co.pos(slope) * x <= 1])
    assert problem.solve("active_set") == 0
    for low.value, slope.value, status in [(2, 1, "infeasible"), (0, -1, "unbounded")]:
        with pytest.warns(co.ComposeWarning, match=status):
            problem.solve("active_set")
        assert x.value is None
    low.value, slope.value = 0.5, 1
    assert problem.solve("active_set") == 0.5
    scale.value = 0
    with pytest.raises(co.DataError, match="divides by zero"):
        problem.solve("active_set")


def test_a_minimum_that_is_no_longer_attained_is_not_optimal():
    w, weight = co.Variable(), co.Parameter(nonneg=True, value=1e-3)
    problem = co.Problem(co.logistic(np.array([-1.0, -2.0]) * w) + weight * co.abs(w))
    problem.solve("active_set")
    weight.value = 0
    with pytest.warns(co.ComposeWarning, match="not attained"):
        problem.solve("active_set")


def test_a_tiny_limit_on_a_sum_of_squares_is_not_lost_in_its_cone():
    x, limit = co.Variable(2), co.Parameter(nonneg=True)
    problem = co.Problem(co.sum_squares(1e10 * x - 3), [co.sum_squares(x) <= limit])
    limit.value = 2e-20
    assert problem.solve("active_set") == pytest.approx(8, rel=1e-5)


def test_limits_callbacks_and_named_methods_are_honoured():
    problem, _, target, *_ = shrinkage()
    problem.solve("active_set")
    target.value, seen = [1.0, 2.0, 3.0], []
    problem.solve("admm", callback=seen.append)
    assert seen and problem.result.method == "admm"
    target.value = [4.0, 2.0, 1.0]
    with pytest.warns(co.ComposeWarning, match="iteration limit"):
        problem.solve(max_iter=0)


def data_maps(problem):
    return [term.operator for term in problem._model.compiled(False).regrouped.form.terms if not term.selection]


def test_planned_solves_keep_norms_and_factorisations_while_their_maps_stay(monkeypatch):
    rng = np.random.default_rng(0)
    A, D = rng.standard_normal((60, 40)), sp.random(50, 40, 0.1, random_state=0)
    x, y = co.Variable(40), co.Parameter(60, value=rng.standard_normal(60))
    problem = co.Problem(co.sum_squares(A @ x - y) + co.l1(D @ x))
    problem.solve("admm", steps={"rho": 1.0}, tol=1e-3)
    before = data_maps(problem)
    calls = counted(monkeypatch, DenseCholesky, "factor"), counted(monkeypatch, estimates, "largest_eigenvalue")
    y.value = rng.standard_normal(60)
    with pytest.warns(co.ComposeWarning, match="callback"):
        problem.solve("admm", steps={"rho": 1.0}, callback=lambda state: True)
    assert data_maps(problem) == before
    assert calls == ([], [])


def test_solving_again_does_not_grow_memory():
    problem, _, target, *_ = shrinkage()
    targets, sizes = np.random.default_rng(0).standard_normal((300, 3)), []
    problem.solve("active_set")
    tracemalloc.start()
    for _ in range(3):
        for target.value in targets:
            problem.solve("active_set")
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    # Less than an empty array a solve. The interpreter's own caches are still filling.
    assert sizes[2] - sizes[1] < 64 * len(targets)


def test_the_first_solves_do_not_load_numba():
    script = """
import sys, compose as co
x, p = co.Variable(3), co.Parameter()
problem = co.Problem(co.sum_squares(x - p), [co.sum(x) == 1, x >= 0])
for p.value in range(4):
    problem.solve()
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: -0 * co.sum(co.sqrt(x)),
        lambda x: -np.array([0.0, 0.0]) @ co.log(x),
        lambda x: 0 * co.sum(co.pos(-co.sqrt(x))),
        lambda x: -0 * co.geo_mean(x),
        lambda x: -0 * co.sum(co.entr(x)),
    ],
)
def test_an_atom_of_weight_zero_keeps_its_domain(term):
    x, target = co.Variable(2), co.Parameter(2, value=[-1.0, 2.0])
    assert co.Problem(co.sum_squares(x - target) + term(x)).solve("active_set") == pytest.approx(1.0, rel=1e-5)
