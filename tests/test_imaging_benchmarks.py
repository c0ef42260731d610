"""In each imaging benchmark, the model, its NumPy objective and its peers describe one problem."""

import itertools
import math

import pytest

from benchmarks.imaging.loops import Watch, by_hand, by_pyproximal
from benchmarks.imaging.optima import MODELS, recorded
from benchmarks.imaging.race import fault_of


def reaches(peer, case, target):
    """The clock ticks once for each scoring, so the limit is about 10,000 iterations."""
    return peer(Watch(case, 130, target, clock=itertools.count().__next__)).least <= target


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", sorted(set(MODELS) - {"microscopy"}))
def test_the_loop_finds_the_minimum_of_the_model(name):
    case = MODELS[name](16)
    least = case.problem.solve(tol=1e-6)
    assert case.objective(*(each.value for each in case.unknowns)) == pytest.approx(least, rel=1e-5)
    assert reaches(by_hand, case, 1.001 * least)


def test_the_volume_has_the_objective_of_its_loop():
    case = MODELS["microscopy"](16)
    (case.unknowns[0].value,) = values = next(case.by_hand())
    assert case.problem.objective.value == pytest.approx(case.objective(*values))


@pytest.mark.parametrize("name", ["tomography", "inpainting"])
def test_pyproximal_finds_it_too(name):
    pytest.importorskip("pyproximal")
    case = MODELS[name](16)
    assert reaches(by_pyproximal, case, 1.001 * case.problem.solve(tol=1e-6))


def test_every_model_has_an_optimum():
    assert set(recorded()) == set(MODELS)


@pytest.mark.parametrize(
    "change", [{"status": "user_limit"}, {"value": 1.002}, {"value": math.nan}, {"bound": 1.00001}]
)
def test_a_wrong_answer_fails(change):
    run = {"status": "optimal", "value": 1.0005, "bound": None}
    assert fault_of(run, 1.0, ["optimal"]) is None and fault_of(run | change, 1.0, ["optimal"])
