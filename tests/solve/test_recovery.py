"""Each row of the recovery table mends a run that fails without it."""

import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import compose as co
from compose.backends.base import Estimate
from compose.budget import Budget
from compose.planner import Prepared, Successor
from compose.solve import recovery
from compose.solve.handover import Successors
from tests.solve.scripts import Clock, choice_for, run_on, script

pytestmark = pytest.mark.filterwarnings("ignore::compose.ComposeWarning")


def minimum_at_the_origin(monkeypatch):
    script(monkeypatch, "admm", [[1e-3, 1e-3]])
    return co.Problem(co.sum_squares(x := co.Variable(2)) + co.l1(x)), "admm", 0.0


def two_blocks(monkeypatch):
    script(monkeypatch, "clarabel", [[5.0, 5, 5, 5]])
    x, y = co.Variable(2), co.Variable(2)
    return co.Problem(co.sum_squares(x) + co.sum_squares(y), [x[0] + x[1] >= 2, y[0] + y[1] >= 4]), "clarabel", 10.0


def far_bound_that_is_reached(monkeypatch):
    x = co.Variable(2)
    return co.Problem(-x[0], [x[0] + x[1] <= 1e10, x[1] >= 1]), "interior_point", 1 - 1e10


def raw_powers(monkeypatch):
    t = np.arange(2000.0, 2025)
    y = np.sin(t)
    least = np.linalg.lstsq(np.vander(t - 2012, 4), y)[1][0]
    return co.Problem(co.sum_squares(np.vander(t, 4) @ co.Variable(4) - y)), "proximal_gradient", least


def large_exponential(monkeypatch):
    t, x = co.Variable(), co.Variable()
    return co.Problem(x, [co.exp(t) <= x, t >= 60]), "interior_point", np.exp(60)


def far_origin(monkeypatch):
    y, x = np.round(np.arange(40) + 8 * np.random.default_rng(0).standard_normal(40)) / 4, co.Variable(40)
    least = np.sum((isotonic_regression(y).x - y) ** 2)
    return co.Problem(co.sum_squares(x - (1e11 + y)), [co.diff(x) >= 0]), "clarabel", least


def method_that_fails(monkeypatch):
    script(monkeypatch, "proximal_gradient", [[9.0, 9.0]])
    x = co.Variable(2)
    return co.Problem(co.sum_squares(x - [3.0, 0.5]) + 2 * co.l1(x)), ["proximal_gradient", "condat_vu"], 5.25


def run_that_ends_along_a_ray(monkeypatch):
    script(monkeypatch, "admm", [[50.0, 0.0]])
    x = co.Variable(2)
    return co.Problem(co.square(x[1]) - x[0], [x[0] + x[1] >= 0]), "admm", -np.inf


CASES = {
    "the test had too little effort": minimum_at_the_origin,
    "one block is lost in another's rounding": two_blocks,
    "the far bounds matter": far_bound_that_is_reached,
    "the columns are nearly collinear": raw_powers,
    "a cone's entries are far from 1": large_exponential,
    "the origin is far from the solution": far_origin,
    "the method does not suit the problem": method_that_fails,
    "there is no solution": run_that_ends_along_a_ray,
}


@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.parametrize("row", recovery.RECOVERIES, ids=lambda row: row.trouble)
def test_a_row_alone(row, is_listed, monkeypatch):
    monkeypatch.setattr(recovery, "RECOVERIES", (row,) * is_listed)
    problem, method, minimum = CASES[row.trouble](monkeypatch)
    problem.solve(method)
    assert (problem.status in ("optimal", "unbounded")) == is_listed
    assert not is_listed or problem.value == pytest.approx(minimum, rel=1e-5)


@pytest.mark.parametrize("limit", ["max_iter", "time_limit", "callback", "Ctrl-C"])
def test_the_best_point_survives_a_hand_over(limit, monkeypatch):
    def stop(state):
        clock.now += 100.0 * (state.iteration == 2)
        if state.iteration == 2 and limit == "Ctrl-C":
            raise KeyboardInterrupt
        return state.iteration == 2 and limit == "callback"

    clock, x = Clock(monkeypatch), co.Variable(2)
    script(monkeypatch, "proximal_gradient", [[2.1, 0.0]])
    script(monkeypatch, "condat_vu", [[3.0, 1.0], [2.0, 0.0]])
    problem = co.Problem(co.sum_squares(x - [3.0, 0.5]) + 2 * co.l1(x))
    options = {"max_iter": {"max_iter": 2}, "time_limit": {"time_limit": 100}}.get(limit, {})
    with pytest.warns(co.ComposeWarning, match="best point"):
        problem.solve(["proximal_gradient", "condat_vu"], callback=stop, **options)
    assert (problem.status, problem.value) == ("user_limit", pytest.approx(5.26))
    np.testing.assert_array_equal(x.value, [2.1, 0.0])


@pytest.mark.parametrize(("seconds_left", "is_started"), [(10.0, True), (1e-9, False)])
def test_a_successor_that_cannot_finish_is_not_started(seconds_left, is_started, monkeypatch):
    clock = Clock(monkeypatch)
    script(monkeypatch, "proximal_gradient", [[9.0, 9.0]], then=lambda: setattr(clock, "now", 20 - seconds_left))
    runs, x = script(monkeypatch, "condat_vu", [[2.0, 0.0]]), co.Variable(2)
    co.Problem(co.sum_squares(x - [3.0, 0.5]) + 2 * co.l1(x)).solve(["proximal_gradient", "condat_vu"], time_limit=20)
    assert len(runs) == is_started


@pytest.mark.parametrize(
    ("done", "to_do", "listed", "time_limit", "expected"),
    [
        (300, 1100, 1e9, np.inf, True),
        (300, 900, 1e9, np.inf, False),
        (100, 1e9, 1e9, np.inf, False),
        (300, 1100, 1e9, 2.0, False),
        (300, 1100, 1e8, 2.0, False),
    ],
)
def test_a_run_gives_way_when_its_work_left_exceeds_the_next_methods_whole(
    done, to_do, listed, time_limit, expected, monkeypatch
):
    """The rival takes 2.5 s, though it may be listed with a lower bound."""
    Clock(monkeypatch)
    x = co.Variable(2)
    problem = co.Problem(co.l1(x), [x[0] + 2 * x[1] >= 1])
    choice = choice_for(problem, "admm")
    own, rival = (Prepared(choice.chosen.method, None, each) for each in (Estimate(0, 1e7, 500), Estimate(0, 1e9, 10)))
    choice.successors = lambda: [Successor(Estimate(0.0, listed, 10), True, lambda: rival)]
    run = run_on(problem, Budget(time_limit, iterations=done))
    assert Successors(run, choice).are_quicker(own, done, to_do) == expected
