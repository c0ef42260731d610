"""The papers' experiments, at their quick sizes."""

import runpy
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[1] / "examples" / "papers"


@pytest.fixture
def experiment(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    monkeypatch.syspath_prepend(FOLDER)
    yield lambda name: runpy.run_path(str(FOLDER / f"{name}.py"))["main"](["--pictures", str(tmp_path)])
    pyplot.close("all")


def test_three_methods_meet_pongs_stop_rule_at_one_objective(experiment):
    for iterations, objectives in (each.T for each in experiment("pong_realization").values()):
        assert iterations.max() < 1000
        np.testing.assert_allclose(objectives, objectives[0], atol=3e-4)


def test_ppg_meets_pongs_stop_rule_on_fused_logistic_regression(experiment):
    from benchmarks.measure import solve_natively
    from benchmarks.problems import fused_logistic

    ((iterations, objective),) = experiment("pong_fused_logistic").values()
    assert iterations < 20_000
    assert objective == pytest.approx(solve_natively(fused_logistic(0, 30, 150, 5e-4))[0].value, rel=2e-4)


def test_both_kinds_of_ama_sharpen_the_picture(experiment, tmp_path):
    for curve in experiment("ama_deblurring").values():
        assert curve[-1, 2] <= curve[0, 2]
        assert curve[-1, 3] > 0
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_both_kinds_of_ama_train_the_kernel_svm(experiment):
    (found,) = experiment("ama_kernel_svm").values()
    for _, iterations, error in found.values():
        assert iterations < 1000
        assert error < 0.03


def test_the_fused_model_finds_the_order_that_the_sparse_one_misses(experiment):
    correlations, table = experiment("egadm_fused_logistic")
    assert correlations["fused"] > 2 * max(value for name, value in correlations.items() if "sparse" in name)
    (errors,) = table.values()
    assert errors[0] > errors[1] > errors[2] > -1e-6


def test_the_lasso_counts_are_the_published_ones(experiment):
    admm, _, _, egadm = experiment("egadm_lasso")[100, 1000].T
    np.testing.assert_allclose(egadm, [102, 127, 202, 1000], rtol=0.05)
    np.testing.assert_allclose(admm[:3], [101, 81, 51], rtol=0.05)


def test_admm_solves_its_two_classic_models(experiment):
    table = experiment("admm_models")
    for model, most_error in (("robust_pca", 1e-4), ("graphical_lasso", 0.15)):
        (plain, error), (fast, _) = table[model, "textbook"], table[model, "accelerated"]
        assert plain.status == fast.status == "optimal"
        assert plain.value == pytest.approx(fast.value, rel=1e-5)
        assert error < most_error


def test_the_lectures_bounds_hold(experiment):
    ratios, error_at_the_stop = experiment("lectures")
    assert all(0 < ratio <= 1 for ratio in ratios.values())
    assert abs(error_at_the_stop) < 1e-6
