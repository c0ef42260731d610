"""Limits, callbacks, warm starts, hand-overs and repeatability."""

import gc
import io
import pickle
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import compose as co
from compose.report import progress


def headline(seed=0, weight=1.0):
    rng = np.random.default_rng(seed)
    A, D, z = rng.standard_normal((80, 30)), rng.standard_normal((20, 30)), co.Variable(30)
    return co.Problem(co.logistic(A @ z - 1) + weight * co.l1(D @ z)), z


def trend(n=2000):
    x = co.Variable(n)
    y = np.cumsum(np.random.default_rng(0).standard_normal(n))
    return co.Problem(co.sum_squares(x - y) + 1e6 * co.l1(co.diff(x, 3)))


def test_the_iteration_limit_keeps_the_iterate_and_the_next_solve_goes_on():
    problem, z = headline()
    with pytest.warns(co.ComposeWarning, match="max_iter"):
        problem.solve(max_iter=3)
    assert (problem.status, problem.result.iterations) == ("user_limit", 3)
    assert problem.value == pytest.approx(problem.objective.value)
    cold, resumed = [], []
    optimum = headline()[0].solve(callback=lambda state: cold.append(state.objective))
    assert problem.solve(callback=lambda state: resumed.append(state.objective)) == pytest.approx(optimum)
    assert resumed[0] < cold[1]


def test_the_time_limit():
    problem, z = headline()
    with pytest.warns(co.ComposeWarning, match="time limit"):
        problem.solve(time_limit=0.2, callback=lambda state: time.sleep(0.25))
    assert problem.status == "user_limit"
    assert problem.result.iterations <= 1
    assert np.isfinite(z.value).all()


def test_a_callback_sees_every_iteration_and_can_stop():
    (problem, z), states = headline(), []
    with pytest.warns(co.ComposeWarning, match="callback"):
        problem.solve(callback=lambda state: states.append(state) or state.iteration == 5)
    assert [state.iteration for state in states] == [1, 2, 3, 4, 5]
    assert states[-1].objective == pytest.approx(problem.objective.value)
    np.testing.assert_array_equal(states[-1][z], z.value)


def test_ctrl_c_keeps_the_last_iterate():
    def interrupt(state):
        if state.iteration == 4:
            raise KeyboardInterrupt

    problem, z = headline()
    with pytest.warns(co.ComposeWarning, match="interrupted"):
        problem.solve(callback=interrupt)
    assert (problem.status, problem.result.iterations) == ("user_limit", 4)
    assert z.value.any()


def test_an_exception_in_a_callback_leaves_the_problem_usable():
    problem, _ = headline()
    with pytest.raises(ZeroDivisionError):
        problem.solve(callback=lambda state: 1 / 0)
    assert problem.solve() == headline()[0].solve()


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"tol": np.nan},
        {"tol": "small"},
        {"max_iter": -1},
        {"max_iter": 2.5},
        {"time_limit": -1},
        {"method": "PPG"},
        {"method": []},
        {"method": "ppg", "steps": {"rho": 1.0}},
        {"method": "ppg", "steps": {"beta": -1.0}},
        {"steps": 0.1},
    ],
)
def test_bad_options_are_refused_before_any_change(options):
    problem, z = headline()
    with pytest.raises(co.PlanningError):
        problem.solve(**options)
    assert z.value is None


@pytest.mark.parametrize(
    "model",
    [
        lambda loss, composed, z: (loss + composed, []),
        lambda loss, composed, z: (loss + composed, [z >= -0.1, co.sum(z) == 1, z[0] == z[1]]),
        lambda loss, composed, z: (loss, [z >= 0, co.sum(z) == 1]),
        lambda loss, composed, z: (loss + co.tv(z) + co.l1(z), []),
    ],
)
def test_a_start_at_the_solution_stops_at_once_with_the_right_duals(model):
    def build():
        problem, z = headline()
        return co.Problem(*model(*(term.expression for term in problem.plan().terms), z)), z

    (first, solution), (second, z) = build(), build()
    first.solve(tol=1e-9)
    z.value = solution.value
    assert second.solve() == pytest.approx(first.value)
    assert second.result.iterations <= 2
    for ours, theirs in zip(second.constraints, first.constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, rtol=1e-3, atol=1e-4)


def test_the_default_hands_over_when_the_data_defeats_it():
    rng, x = np.random.default_rng(0), co.Variable(40)
    A = np.cumsum(np.cumsum(rng.standard_normal((60, 40)), axis=1), axis=1) @ np.tril(np.ones((40, 40)))
    problem = co.Problem(co.sum_squares(A @ x - rng.standard_normal(60)) + 1e-3 * co.l1(rng.random((9, 40)) @ x))
    assert problem.plan().method == "ppg"
    problem.solve()
    assert problem.status == "optimal" and problem.result.method in ("interior_point", "piqp", "clarabel")
    assert "ppg was making too little progress" in problem.result.notes[0]
    assert problem.result.notes[0] in problem.explain()


def test_a_forced_method_is_never_replaced():
    problem = trend()
    with pytest.warns(co.ComposeWarning):
        problem.solve("ppg", max_iter=400)
    assert (problem.status, problem.result.method, problem.result.notes) == ("user_limit", "ppg", [])


def test_the_same_input_gives_the_same_answer_and_leaves_the_random_state_alone():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    (first, x), (second, y) = headline(), headline()
    assert first.solve() == second.solve()
    np.testing.assert_array_equal(x.value, y.value)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_problems_pickle_before_and_after_a_solve():
    problem, z = headline()
    assert pickle.loads(pickle.dumps(problem)).solve() == problem.solve()
    copy = pickle.loads(pickle.dumps(problem))
    assert (copy.status, copy.value) == ("optimal", problem.value)
    np.testing.assert_array_equal(copy.result[copy.variables()[0]], z.value)
    assert copy.solve() == pytest.approx(problem.value)
    assert copy.result.iterations == 0


def test_separate_problems_solve_in_separate_threads():
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda seed: headline(seed)[0].solve(), range(8)))
    assert together == [headline(seed)[0].solve() for seed in range(8)]


@pytest.mark.parametrize("method", ["auto", "ppg", "admm", "interior_point"])
def test_a_changed_parameter_leaves_nothing_stale(method):
    rng, x = np.random.default_rng(0), co.Variable(8)
    A, b, weight = co.Parameter((20, 8)), co.Parameter(20), co.Parameter(nonneg=True)
    problem = co.Problem(co.sum_squares(A @ x - b) + weight * co.l1(x), [co.sum(x) <= weight])
    A.value, b.value, weight.value = rng.standard_normal((20, 8)), rng.standard_normal(20), 1.0
    for parameter, factor in [(A, 1), (A, 100), (b, -30), (weight, 50), (weight, 0), (A, 1e-4)]:
        parameter.value = factor * parameter.value
        y = co.Variable(8)
        fresh = co.Problem(co.sum_squares(A.value @ y - b.value) + weight.value * co.l1(y), [co.sum(y) <= weight.value])
        assert problem.solve(method) == pytest.approx(fresh.solve(), rel=1e-5)
        assert problem.status == "optimal"


def test_a_path_has_a_result_for_each_value():
    b, x, weight = np.array([3.0, -1.0, 0.2]), co.Variable(3), co.Parameter(nonneg=True)
    problem = co.Problem(0.5 * co.sum_squares(x - b) + weight * co.l1(x))
    weights = [4.0, 2.0, 0.5, 0.0]
    for value, result in zip(weights, problem.path(weight, weights), strict=True):
        np.testing.assert_allclose(result[x], np.sign(b) * np.maximum(np.abs(b) - value, 0), atol=1e-7)
    with pytest.raises(co.DataError, match="not a parameter"):
        problem.path(co.Parameter(), weights)


def test_verbose_prints_the_plan_and_the_run(capsys):
    problem, _ = headline()
    problem.solve(verbose=True)
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("composed", "ppg", "iteration", "optimal"))
    assert problem.result.history[-1].iteration == problem.result.iterations


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_run_shows_a_bar_only_in_a_terminal(monkeypatch, terminal):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "DELAY", 0.0)
    headline()[0].solve()
    assert ("ppg, iteration" in screen.getvalue()) == terminal


def models_with_general_maps():
    rng = np.random.default_rng(5)
    A, b, D = rng.standard_normal((60, 40)), rng.standard_normal(60), rng.standard_normal((70, 40))
    return {
        "analysis": lambda x: (co.logistic(A @ x) + 0.1 * co.l1(D @ x), []),
        "image": lambda x: (co.sum_squares(x - b[:40]) + 0.3 * co.tv(co.reshape(x, (5, 8))), []),
        "ball": lambda x: (co.l1(x), [co.norm2(A @ x - b) <= 6]),
        "low rank": lambda x: (co.sum_squares(A @ x - b) + 5 * co.nuclear_norm(co.reshape(D @ x, (7, 10))), []),
    }


@pytest.mark.parametrize("name", models_with_general_maps())
def test_a_solution_given_without_duals_is_recognised(name):
    x, model = co.Variable(40), models_with_general_maps()[name]
    optimum = co.Problem(*model(x)).solve(tol=1e-8)
    fresh = co.Problem(*model(x))
    assert fresh.solve() == pytest.approx(optimum, rel=1e-6)
    assert (fresh.status, fresh.result.iterations) == ("optimal", 0)


def test_steps_from_a_solution_keep_its_duals():
    rng = np.random.default_rng(0)
    x = co.Variable(500)
    problem = co.Problem(co.logistic(rng.standard_normal((1000, 500)) @ x), [co.l1(x) <= 1])
    problem.solve(tol=1e-10)
    assert max(state.dual_residual for state in problem.iterate("proximal_gradient", False, max_iter=20)) < 1e-6


def test_a_step_that_is_too_long_is_reported_as_divergence():
    x = co.Variable(3)
    with pytest.warns(co.ComposeWarning) as caught:
        co.Problem(co.sum_squares(x - 1)).solve("proximal_gradient", steps={"step": 50.0})
    assert ["outside the theorem" in str(caught[0].message), "diverged" in str(caught[1].message)] == [True, True]


def test_a_solved_problem_is_freed_without_the_garbage_collector():
    problem, _ = headline()
    problem.solve()
    form = weakref.ref(problem._model.compiled(False).regrouped.form)
    gc.disable()
    try:
        del problem
        assert form() is None
    finally:
        gc.enable()
