"""A time limit, by a clock that the test drives."""

import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from compose.backends import active_set
from compose.certificate import conflict
from compose.planner import METHODS
from tests.solve.scripts import Clock

pytestmark = pytest.mark.filterwarnings("ignore::compose.ComposeWarning")


def fused(library=co, size=30):
    x, y = library.Variable(size), np.sin(np.arange(size))
    return library.Problem(library.Minimize(library.sum_squares(x - y) + 0.3 * library.norm1(library.diff(x, 2)))), x


@pytest.fixture(scope="module")
def minimum():
    return fused(pytest.importorskip("cvxpy"))[0].solve("CLARABEL")


@pytest.mark.parametrize("method", ["auto", "active_set", *METHODS])
def test_the_time_may_end_at_any_reading_of_the_clock(method, minimum, monkeypatch):
    """Each reading takes a second, so the limit counts them. Nothing that was cut short spoils the next solve."""
    try:
        fused()[0].solve(method, max_iter=150)
    except co.PlanningError:
        pytest.skip("the method does not apply")
    for limit in (0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144):
        problem, x = fused()
        with monkeypatch.context() as patch:
            clock = Clock(patch, tick=1.0)
            problem.solve(method, time_limit=limit)
        assert clock.now <= 1.1 * limit + 15
        assert problem.status == "user_limit" or problem.value == pytest.approx(minimum, rel=1e-3)
        assert np.isnan(problem.value) if x.value is None else problem.value == pytest.approx(problem.objective.value)
        assert problem.solve() == pytest.approx(minimum, rel=1e-5)


def test_a_limit_before_any_point_leaves_the_variables_alone(monkeypatch):
    problem, x = fused()
    x.value = np.ones(30)
    Clock(monkeypatch, tick=10.0)
    with pytest.warns(co.ComposeWarning, match="no point yet"):
        assert np.isnan(problem.solve(time_limit=1))
    assert (problem.status, problem.result.iterations, problem.result[x]) == ("user_limit", 0, None)
    np.testing.assert_array_equal(x.value, np.ones(30))
    assert "user_limit" in problem.explain()


@pytest.mark.parametrize("gp", [False, True])
def test_a_limit_before_any_point_through_cvxpy(gp, monkeypatch):
    cp = pytest.importorskip("cvxpy")
    co.register_cvxpy()
    x = cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x + cp.inv_pos(x)))
    with monkeypatch.context() as patch:
        Clock(patch, tick=10.0)
        problem.solve(solver="COMPOSE", gp=gp, time_limit=1)
    assert (problem.status, x.value) == ("user_limit", None) and np.isnan(problem.value)
    assert problem.solve(solver="COMPOSE", gp=gp, time_limit=100) == pytest.approx(2.0)


def test_no_step_begins_that_would_take_as_long_as_the_last_ones_and_not_fit(monkeypatch):
    clock, real = Clock(monkeypatch), METHODS["admm"].iterate

    def slow(method, start):
        for state in real(method, start):
            clock.now += 4.0
            yield state

    monkeypatch.setattr(METHODS["admm"], "iterate", slow)
    problem, _ = fused()
    problem.solve("admm", time_limit=9)
    assert (problem.status, problem.result.iterations, clock.now) == ("user_limit", 2, 8.0)


def test_the_row_form_is_not_analysed_if_its_steps_could_not_fit(monkeypatch):
    rng, x = np.random.default_rng(0), co.Variable(3000, bounds=(0, 2))
    A = sp.random_array((1500, 3000), density=0.005, random_state=rng, format="csr")
    monkeypatch.setattr(active_set, "analyse", lambda *_: pytest.fail("analysed"))
    Clock(monkeypatch, tick=1e-3)
    problem = co.Problem(rng.standard_normal(3000) @ x, [A @ x == A @ rng.random(3000)])
    problem.solve("active_set", time_limit=0.1, max_iter=150)
    assert problem.result.method != "active_set"


@pytest.mark.parametrize("is_checked", [True, False])
def test_the_search_for_a_smaller_conflict_ends_with_the_time(monkeypatch, is_checked):
    clock, x = Clock(monkeypatch), co.Variable(3)
    real = conflict._smaller_proofs

    def late(*arguments):
        clock.now = clock.now if is_checked else 100.0
        for proof in real(*arguments):
            clock.now = 100.0
            yield proof

    monkeypatch.setattr(conflict, "_smaller_proofs", late)
    monkeypatch.setattr(conflict._Search, "vertex", lambda *_: pytest.fail("searched"))
    low, high = co.sum(x) >= 2, np.array([[1.0, 1, 0], [0, 0, 1]]) @ x <= 0.5
    problem = co.Problem(0, [low, high])
    problem.solve(time_limit=10)
    assert problem.status == "infeasible"
    assert {id(each) for each, _ in problem.result.conflict} == ({id(low), id(high)} if is_checked else set())


def test_memory_that_runs_out_while_compiling_is_an_error_of_compose(monkeypatch):
    monkeypatch.setattr("compose.canonical.model.Model.compiled", lambda *_: np.empty(2**50))
    with pytest.raises(co.ComposeError, match="8.00 PiB"):
        fused()[0].solve()


def test_the_last_test_begins_no_decomposition_that_does_not_fit(monkeypatch):
    rng, x = np.random.default_rng(0), co.Variable(2000, nonneg=True)
    B = rng.standard_normal((40, 2000))
    problem = co.Problem(-rng.random(2000) @ x, [co.quad_form(x, B.T @ B) <= 1, co.sum(x) == 1])
    Clock(monkeypatch, tick=1e-4)
    monkeypatch.setattr(np.linalg, "eigh", lambda *_: pytest.fail("decomposed"))
    problem.solve("admm", time_limit=0.5)
    assert problem.status == "user_limit" and "eigendecomposition" in problem.result.notes[0]
