"""What runs: the published iteration or the accelerated form, and under whose name."""

from itertools import islice

import numpy as np
import pytest

import compose as co
from compose.backends.splitting import SplittingMethod
from compose.planner.registry import METHODS
from tests.backends import ama_models as models


def method_for(model, name, **options):
    return co.Problem(*model(co, 1.0)).plan(name, **options)._method


@pytest.mark.filterwarnings("ignore:The step")
@pytest.mark.parametrize("name", [name for name, kind in METHODS.items() if issubclass(kind, SplittingMethod)])
def test_the_published_iteration_runs_when_asked_for_or_when_one_of_its_steps_is_set(name):
    assert method_for(models.soft_threshold, name).accelerated
    published = method_for(models.soft_threshold, name, textbook=True)
    assert (published.accelerated, published.alias, published.techniques()) == (None, None, [])
    for step in published.step_names:
        is_shared = (name, step) in {("admm", "rho"), ("douglas_rachford", "step"), ("mfbs", "sigma")}
        assert bool(method_for(models.soft_threshold, name, steps={step: 0.5}).accelerated) == is_shared


@pytest.mark.parametrize(
    ("name", "model", "alias"),
    [
        ("ppg", models.lasso, "proximal_gradient"),
        ("proximal_ama", models.two_block, "ppg"),
        ("ama", models.two_block, "ppg"),
        ("ama", models.analysis, "proximal_ama"),
        ("dual_proximal_gradient", models.analysis, "proximal_ama"),
        ("douglas_rachford", models.analysis, "admm"),
    ],
)
def test_an_alias_has_the_iterates_of_the_method_that_it_names(name, model, alias):
    method = method_for(model, name)
    other = METHODS[alias](method.form, method.options)
    assert (method.alias.name, other.alias) == (alias, None)
    ours, theirs = ([state.point().x for state in islice(m.iterate(m.form.origin()), 8)] for m in (method, other))
    np.testing.assert_array_equal(ours, theirs)
