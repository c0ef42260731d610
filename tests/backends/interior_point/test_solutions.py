"""The interior point method on a model of each cone, against SCS."""

import time

import numpy as np
import pytest

import compose as co
from tests.backends.interior_models import INFEASIBLE, MODELS, UNBOUNDED, instance, reference, solved


@pytest.mark.parametrize(
    ("name", "seed"), [*((name, 0) for name in MODELS), *(("exponential_constraints", k) for k in range(1, 10))]
)
def test_the_optimum(name, seed):
    problem = solved(instance(name, co, seed))
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(reference(name, seed).value, rel=1e-6)


@pytest.mark.parametrize("name", ["linear", "huber", "second_order", "entropy", "powers", "semidefinite"])
def test_units_do_not_matter(name):
    problem = solved(instance(name, co, 0, decades=6, factor=1e-7, size=1e3))
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(1e-7 * reference(name).value, rel=1e-5, abs=0)


@pytest.mark.parametrize("name", ["linear", "second_order", "exponential_constraints", "standard_semidefinite"])
def test_the_duals(name):
    for ours, theirs in zip(solved(instance(name, co, 0)).constraints, reference(name).constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", INFEASIBLE | UNBOUNDED)
def test_problems_without_a_solution(name):
    assert solved(instance(name, co, 0)).status == ("infeasible" if name in INFEASIBLE else "unbounded")


def test_a_matrix_variable_under_few_rows_is_solved_through_the_dual():
    state = next(instance("standard_semidefinite", co, 0).iterate("interior_point", textbook=False))
    assert state.iterates["x"].size == 11


def test_no_factorisation_is_begun_that_the_time_limit_cannot_cover(monkeypatch):
    X = co.Variable((60, 60))
    problem = co.Problem(co.normNuc(X - np.random.default_rng(0).random((60, 60))) + 0.01 * co.l1(X))
    monkeypatch.setattr(time, "perf_counter", lambda: 0.0)
    solved(problem, time_limit=0.5)
    assert (problem.status, problem.result.iterations) == ("user_limit", 0)
    assert any("A factorisation by interior_point would take" in note for note in problem.result.notes)
