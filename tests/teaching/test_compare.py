import pickle
import sys

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import compose as co
from compose.planner import METHODS

RNG = np.random.default_rng(2)
A, B = RNG.standard_normal((20, 6)) / 5, RNG.standard_normal(20)


def fused():
    x = co.Variable(6)
    return co.Problem(0.5 * co.sum_squares(A @ x - B) + 0.1 * co.l1(co.diff(x))), x


def test_every_method_is_judged_against_the_closed_form():
    x = co.Variable(20)
    race = co.compare(co.Problem(co.Maximize(-0.5 * co.sum_squares(x - B) - 0.5 * co.l1(x))), "all", max_iter=300)
    best = -np.where(np.abs(B) > 0.5, 0.5 * np.abs(B) - 0.125, 0.5 * B**2).sum()
    assert race.reference == pytest.approx(best, rel=1e-10)
    assert [run.method for run in race][: len(METHODS)] == list(METHODS)
    for run in race:
        assert run.error == pytest.approx(abs(run.value / best - 1), abs=1e-10)
        assert run.status == "user_limit" or run.error <= 1e-5
        assert {len(column) for column in run.history.values()} == {run.iterations}
        assert (np.diff(run.history["seconds"]) >= 0).all()


def test_the_default_is_a_few_splitting_methods_that_apply():
    race = co.compare(fused()[0], max_iter=5)
    assert 3 <= len(race.runs) <= 5 and not race.skipped and all(run.iterations == 5 for run in race)


def test_a_sweep_finds_the_theorems_range():
    x = co.Variable(2)
    problem = co.Problem(co.sum_squares(x - 1))
    race = co.compare(problem, {"method": "ista", "steps": {"step": [0.1, 0.5, 0.8, 1.3]}})
    (sweep,) = race.sweeps
    assert [run.status == "optimal" for run in sweep.runs] == [True, True, True, False]
    assert sweep.proven == pytest.approx((0.1, 1.0), abs=1e-3)
    np.testing.assert_allclose(sweep.runs[0].path[:3, 0], 1 - 0.8 ** np.arange(1, 4))


def test_the_problem_is_left_as_it_was():
    problem, x = fused()
    x.value = start = np.arange(6.0)
    race = co.compare(problem, ["ppg", {"method": "auto", "textbook": False}])
    np.testing.assert_array_equal(x.value, start)
    assert problem.status is problem.value is problem.result is sys.getprofile() is None
    assert repr(pickle.loads(pickle.dumps(race))) == repr(race)


@pytest.mark.parametrize("method", ["proximal_gradient", "mfbs", "egadm", "subgradient"])
def test_applications_are_the_calls_that_a_users_operator_sees(method):
    calls = []
    tall = np.tile(A, (10, 20)) + RNG.standard_normal((200, 120))
    operator = LinearOperator(
        tall.shape, lambda v: calls.append(1) or tall @ v, lambda v: calls.append(1) or tall.T @ v, dtype=float
    )
    x = co.Variable(120)
    problem = co.Problem(co.sum_squares(operator @ x - 1) + 20 * co.l1(x))
    counts = co.compare(problem, [method], max_iter=6)[method].history["applications"]
    states = problem.plan(method, textbook=True)._method.iterate(problem._model.compiled(True).regrouped.form.origin())
    seen = [len(calls) for _ in zip(range(6), states, strict=False)]
    assert np.diff(counts).tolist() == np.diff(seen).tolist() and counts[-1] >= 12


def test_methods_that_do_not_apply_are_listed_with_the_reason():
    race = co.compare(fused()[0], ["proximal_gradient", "ppg"])
    assert [run.label for run in race] == ["ppg"]
    assert "linear map" in race.skipped["proximal_gradient"]
    assert all(race.skipped["proximal_gradient"] in table for table in (repr(race), race._repr_html_()))


def theorem_models():
    x, z = co.Variable(6), co.Variable(20)
    yield co.Problem(0.5 * co.sum_squares(A @ x - B) + 0.1 * co.l1(x))
    yield co.Problem(0.5 * co.sum_squares(z - B) + 0.3 * co.l1(co.diff(z)))
    yield co.Problem(co.sum(co.huber(x - 1)) + co.l1(z), [A @ x + z == B, x >= 0])


@pytest.mark.parametrize(
    "method", ["proximal_gradient", "dual_proximal_gradient", "subgradient", "ppg", "proximal_ama", "ama", "egadm"]
)
def test_runs_stay_below_their_theorems_bounds(method):
    runs = [run for problem in theorem_models() for run in co.compare(problem, method, max_iter=150) if run.bound]
    assert runs
    for run in runs:
        assert (run.bound.measured <= run.bound.limit).all() and run.bound.limit[-1] < run.bound.limit[1]


def test_the_bound_for_proximal_gradient_is_the_lectures():
    x = co.Variable(20)
    problem = co.Problem(0.5 * co.sum_squares(x - B))
    (run,) = co.compare(problem, {"method": "proximal_gradient", "steps": {"step": 0.1}}, max_iter=9)
    k = np.arange(1, 10)
    np.testing.assert_allclose(run.bound.limit, B @ B / (0.2 * k))
    np.testing.assert_allclose(run.bound.measured, 0.5 * B @ B * 0.81**k)
    (beyond,) = co.compare(problem, {"method": "proximal_gradient", "steps": {"step": 1.5}})
    assert beyond.status == "optimal" and beyond.bound is None


def test_an_infeasible_problem_has_no_reference():
    x = co.Variable(2)
    race = co.compare(co.Problem(co.sum_squares(x), [x >= 1, co.sum(x) <= 0]), ["interior_point", "ppg"], max_iter=99)
    assert race.reference is None and race["interior_point"].status == "infeasible"
    assert race["ppg"].status != "optimal"


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        (["pgg"], {}, "no method 'pgg'"),
        ([], {}, "nothing to compare"),
        ([3], {}, "not an entry"),
        ({"ppg": {}}, {}, "not an entry"),
        ([{"method": "ppg", "steps": {"rho": 1}}], {}, "no step named 'rho'"),
        (["ppg"], {"max_iter": -1}, "max_iter"),
        (["ppg"], {"tol": 2}, "tol"),
    ],
)
def test_mistakes_are_named(methods, options, message):
    with pytest.raises(co.ComposeError, match=message):
        co.compare(fused()[0], methods, **options)
