"""Runs that would be long: when they settle for less, what they report, and who may take them over."""

import io
import math
import re
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

import compose as co
from compose.backends.base import Estimate
from compose.budget import SECONDS_PER_UNIT
from compose.certificate import projection
from compose.planner import Successor
from compose.report import progress
from compose.solve import iteration
from compose.solve.handover import Successors
from compose.solve.schedule import Schedule
from tests.solve.scripts import run_on

SIDE = 24
SECOND = 1 / SECONDS_PER_UNIT


def blurred(v):
    return ndimage.gaussian_filter(v.reshape(SIDE, SIDE), 1.5, mode="wrap").ravel()


def deblurring(weight=0.01):
    rng, x = np.random.default_rng(0), co.Variable((SIDE, SIDE))
    seen = blurred(np.kron(rng.random((4, 4)), np.ones((6, 6)))) + 0.02 * rng.standard_normal(SIDE**2)
    blur = LinearOperator((SIDE**2,) * 2, blurred, blurred, dtype=float)
    return co.Problem(co.sum_squares(blur @ co.vec(x) - seen) + weight * co.l21(co.gradient(x)))


@pytest.fixture(autouse=True)
def small_counts_as_large(monkeypatch):
    monkeypatch.setattr(projection, "LEAST_SIZE", 0)


@pytest.fixture
def impatient(monkeypatch):
    for name in ("PATIENCE", "LEAST_PATIENCE"):
        monkeypatch.setattr(iteration, name, 1e6)


def test_a_long_default_solve_settles_and_goes_on_as_its_warning_says(impatient):
    problem = deblurring()
    with pytest.warns(co.ComposeWarning, match="solve again with tol=1e-06") as caught:
        problem.solve()
    first = problem.result
    assert first.status == "optimal_inaccurate" and first.gap_is_proven
    assert first.gap == pytest.approx(1 - first.lower_bound / first.value) and 1e-5 < first.gap <= 1e-3
    assert f"The proven relative gap is {first.gap:.1e}." in str(caught[0].message)
    problem.solve(tol=1e-6)
    assert problem.status == "optimal" and first.lower_bound <= problem.value <= first.value


def test_a_run_whose_forecasts_keep_slipping_settles_too(impatient, monkeypatch):
    monkeypatch.setattr(Schedule, "remaining_at_length", lambda *_: 0.0)
    with pytest.warns(co.ComposeWarning, match="ended early"):
        deblurring().solve()


def test_a_short_default_solve_does_not_settle():
    problem = deblurring()
    problem.solve()
    assert problem.status == "optimal" and problem.result.gap <= 1e-5


@pytest.mark.parametrize(("options", "status"), [({"tol": None}, "optimal_inaccurate"), ({"tol": 1e-6}, "optimal")])
def test_paths_and_batches_take_tol_as_solve_does(impatient, options, status):
    weight = co.Parameter(nonneg=True, value=0.01)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", co.ComposeWarning)
        results = [*deblurring(weight).path(weight, [0.01], **options)]
        results += deblurring(weight).batch({weight: [0.01]}, **options)
    assert [each.status for each in results] == [status] * 2


def test_the_bridge_takes_no_tol():
    cp = pytest.importorskip("cvxpy")
    co.register_cvxpy()
    x = cp.Variable()
    assert cp.Problem(cp.Minimize(cp.abs(x - 1) + 2)).solve(solver="COMPOSE", tol=None) == pytest.approx(2)


@pytest.mark.parametrize(("errors", "needed"), [(lambda k: k**-2.0, 1e4), (lambda k: math.exp(-k / 100), 1842.07)])
def test_the_forecast_follows_a_power_and_a_steady_rate(errors, needed):
    schedule = Schedule(1.0, 1.0, False)
    for count in (100, 200, 400):
        schedule.record(count, errors(count), 1e-8)
    assert 400 + schedule.remaining_at_length(1e-8) == pytest.approx(needed, rel=1e-4)


def test_a_gap_without_a_proof_is_called_an_estimate():
    problem = deblurring()
    with pytest.warns(co.ComposeWarning, match="No gap is proven"):
        problem.solve(max_iter=12, callback=lambda state: state.iteration == 10)
    assert "estimated gap" in problem.explain() and not problem.result.gap_is_proven
    assert not any(record.gap == 1 or record.gap_is_proven for record in problem.result.history)


def test_a_long_run_shows_its_proven_gap(monkeypatch):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(iteration, "REPORT_WORK", 0.0)
    problem = deblurring()
    problem.solve(method="condat_vu", tol=1e-8)
    assert float(re.findall(r"proven gap (\S+)", screen.getvalue())[0]) > 1e-5
    for record in problem.result.history:
        assert not record.gap_is_proven or record.objective * (1 - record.gap) <= problem.value


def successors_with(seconds, memory, spent):
    run, estimate = run_on(deblurring()), Estimate(0.0, seconds * SECOND / 10, 10, memory)
    run.budget.work = spent * SECOND
    rival = Successor(estimate, True, lambda: SimpleNamespace(estimate=estimate))
    return Successors(run, SimpleNamespace(successors=lambda: [rival]))


@pytest.mark.parametrize(("memory", "is_taken"), [(1e8, True), (1e9, False)])
def test_a_run_that_can_prove_its_answer_gives_way_to_no_bulky_factorisation(memory, is_taken):
    successors, own = successors_with(10, memory, 5), SimpleNamespace(estimate=Estimate(0.0, SECOND / 100, 100))
    assert successors.are_quicker(own, 500, 1e5) == successors.can_end_within(30 * SECOND) == is_taken


@pytest.mark.parametrize(("seconds", "spent", "waits"), [(20, 1, False), (600, 1, True), (600, 200, False)])
def test_a_stalled_run_waits_with_a_long_factorisation(seconds, spent, waits):
    assert successors_with(seconds, 1e8, spent).are_out_of_proportion() == waits
