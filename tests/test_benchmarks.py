"""The benchmark harness on tiny instances: the peers solve the same problems, and the scoring is strict."""

import importlib

import numpy as np
import pytest

from benchmarks import cvxpy_models, ours, seeds
from benchmarks.bounds import lower_bound
from benchmarks.isolation import Task, measure_apart
from benchmarks.measure import Solver, error_of, find_optimum, make_case, measure
from benchmarks.problems import PROBLEMS, Case
from benchmarks.specialists import SPECIALISTS

#: |x| + 1, whose minimum is 1.
TOY = Case({}, lambda co: None, lambda x: abs(x) + 1)


@pytest.fixture(autouse=True)
def no_repeats(monkeypatch):
    monkeypatch.setattr("benchmarks.measure.MOST_REPEATS", 1)
    monkeypatch.setattr("benchmarks.bounds.MOST_ITERATIONS", 500)


@pytest.mark.parametrize("name", PROBLEMS)
def test_cvxpy_model_is_the_same_problem(name):
    case = make_case(name, small=True)
    problem, variables = cvxpy_models.build(name, case)
    problem.solve(solver="CLARABEL")
    values = [variable.value for variable in variables]
    assert case.objective(*values) == pytest.approx(problem.value, rel=1e-6)
    optimum, source = find_optimum(name, small=True)
    assert source == "independent dual bound"
    assert error_of(case, values, optimum) <= 10 * case.tol
    # A bound holds whatever the hint.
    duals, rng = [constraint.dual_value for constraint in problem.constraints], np.random.default_rng(0)
    for noise in (0.0, 1e-3, 0.3):
        hint = [value * (1 + noise * rng.standard_normal(np.shape(value))) for value in values]
        hint = [values[0] * (1 + noise)] if name == "graphical_lasso" else hint
        assert lower_bound(name, case, hint, duals) <= problem.value * (1 + 1e-7)


def test_a_run_without_an_independent_reference_does_not_pass(monkeypatch, tmp_path):
    monkeypatch.setattr("benchmarks.measure.lower_bound", lambda *_: 1e-9)
    assert seeds.main(["--problems", "lasso", "--small", "--output", str(tmp_path / "table.md")]) == 3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name, solver",
    [
        *SPECIALISTS["sklearn"].items(),
        *(("lasso", solver) for solver in (*cvxpy_models.solvers("lasso"), ours.DEFAULT)),
        ("sparse_logistic", ours.textbook("proximal_gradient")),
    ],
)
def test_solvers_reach_the_accuracy(name, solver):
    timing = measure(solver, make_case(name, small=True), find_optimum(name, small=True)[0], 60)
    assert timing.is_solved
    assert timing.error <= 1e-5


def test_loosest_accurate_setting_is_the_one_timed():
    solver = Solver("toy", lambda case, x, clock: clock.hand_in(x) and None, (1e-2, 1e-4, 5e-6, 0.0))
    assert measure(solver, TOY, 1.0, 60).error == pytest.approx(5e-6)


@pytest.mark.parametrize("answer", [1e-3, np.nan, None])
def test_wrong_answer_counts_as_the_limit(answer):
    timing = measure(Solver("toy", lambda case, _, clock: clock.hand_in(answer)), TOY, 1.0, 60)
    assert (timing.outcome, timing.seconds) == ("inaccurate", 60)


def test_violation_is_scored():
    assert error_of(Case({}, TOY.model, TOY.objective, violation=lambda x: 0.5), [0.0], 1.0) == 0.5


def test_hung_solver_is_ended_and_the_next_still_runs(tmp_path, monkeypatch):
    pytest.importorskip("psutil")
    source = "import time\ndef hang(case, _, clock): time.sleep(600 * (clock.optimum != 1))\ndef fail(*_): 1 / 0\n"
    (tmp_path / "troubled_solvers.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    troubled = importlib.import_module("troubled_solvers")
    solvers = [Solver("hangs", troubled.hang), Solver("fails", troubled.fail)]
    hung, failed = measure_apart(solvers, Task("lasso", 0, True, 2.0), 0.2)
    assert (hung.outcome, hung.seconds) == ("cut off", 0.2)
    assert hung.peak_bytes > 0
    assert failed.outcome.startswith("ZeroDivisionError")


@pytest.mark.parametrize(
    "script, arguments, expected",
    [
        ("__main__", ["--problems", "lasso", "--peers", "sklearn"], "scikit-learn"),
        ("seeds", ["--problems", "lasso", "two_block"], "**6 of 6**"),
        ("breakdown", ["--problems", "two_block"], "| two_block | egadm |"),
        ("textbook", ["--cutoff", "0.2"], "textbook PPG"),
        ("path", [], "50 of 50"),
        ("repeated", ["--problems", "pixel_by_pixel"], "(of 3)"),
        ("scaling", ["--problems", "trend_filter"], "200 → 2,000"),
        ("bridge", ["--problems", "lasso"], "| lasso | 0."),
        ("imaging.race", ["impulse_noise", "--modes", "loose"], "Runs that fail: none"),
    ],
)
def test_scripts_write_their_tables(script, arguments, expected, tmp_path):
    if script in ("__main__", "imaging.race"):
        pytest.importorskip("psutil")
    output = tmp_path / "table.md"
    importlib.import_module(f"benchmarks.{script}").main([*arguments, "--small", "--output", str(output)])
    assert expected in output.read_text(encoding="utf-8")
