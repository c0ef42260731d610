"""The cost model's part in the choice, in the explanation, and in handing over."""

import time

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import isotonic_regression, linprog

import compose as co
from compose.backends.base import Estimate
from compose.planner.costs import Cost, fitted
from compose.planner.registry import CORE, ENGINES, SPECIALISTS

rng = np.random.default_rng(0)


def covering(size):
    A = sp.random_array((size, 2 * size), density=3 / size, random_state=1) + sp.eye_array(size, 2 * size)
    x = co.Variable(2 * size, nonneg=True)
    return A, x, co.Problem(co.sum(x), [A @ x >= 1])


def test_every_method_on_offer_has_fitted_rates():
    assert {name.split()[0] for name in fitted()} == {method.name for method in (*CORE, *SPECIALISTS, *ENGINES)}


def test_the_choice_reads_no_clock(monkeypatch):
    problem = covering(200)[2]
    problem.plan()
    for clock in ("perf_counter", "process_time", "monotonic", "time"):
        monkeypatch.setattr(time, clock, lambda: pytest.fail("The planner read a clock."))
    assert covering(200)[2].plan().method == problem.plan().method
    monkeypatch.undo()


def test_a_sparse_programme_goes_to_an_engine_and_a_tall_dense_one_does_not():
    assert covering(200)[2].plan().method in ("piqp", "highs")
    x = co.Variable(100)
    assert co.Problem(co.l1(rng.standard_normal((3000, 100)) @ x - 1)).plan().method == "interior_point"


def test_each_candidate_that_applies_is_shown_with_its_forecast():
    plan = covering(200)[2].plan()
    assert "forecast  about" in plan.explain()
    for name in {"piqp", "highs", "clarabel", "interior_point", "admm"} - {plan.method}:
        assert "forecast: about" in plan.rejected[name] and "iterations" in plan.rejected[name]


def test_a_preference_is_called_one():
    x = co.Variable(12)
    plan = co.Problem(co.sum_squares(rng.random((30, 12)) @ x - 1) + co.l1(rng.random((7, 12)) @ x)).plan()
    assert plan.method == "ppg" and "preference for ppg" in plan.rejected["piqp"]


def test_memory_and_doubt_raise_the_cost():
    plain, large = Estimate(0.0, 4e7, 100), Estimate(0.0, 4e7, 100, memory=1e9)
    assert [Cost(plain, 1.0).expected, Cost(large, 1.0).expected, Cost(plain, 4.0).expected] == pytest.approx([1, 2, 2])


def test_independent_blocks_get_their_own_methods():
    (A, x, _), y, z = covering(150), np.log1p(np.arange(200_000)) + rng.standard_normal(200_000), co.Variable(200_000)
    problem = co.Problem(1e3 * co.sum(x) + co.sum_squares(z - y), [A @ x >= 1, co.diff(z) >= 0])
    assert any("2 independent blocks" in each for each in problem.plan().rewrites)
    optimum = 1e3 * linprog(np.ones(300), -A, -np.ones(150)).fun + np.sum((isotonic_regression(y).x - y) ** 2)
    assert problem.solve() == pytest.approx(optimum, rel=1e-6)
    assert problem.status == "optimal" and "independent blocks apart" in problem.result.notes[0]


def test_no_fill_is_traced_for_a_method_that_cannot_win(monkeypatch):
    monkeypatch.setattr("compose.backends.interior_point.forecast.traced_heights", lambda *_: pytest.fail("traced"))
    U = co.Variable((512, 512))
    plan = co.Problem(co.sum_squares(U - rng.random(U.shape)) + 0.1 * co.tv(U)).plan()
    assert plan.method == "proximal_ama" and "at the least" in plan.rejected["clarabel"]
    assert plan._choice.successors()
