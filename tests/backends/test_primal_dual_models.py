"""The accelerated forms of Condat-Vũ, MFBS and the subgradient method on many kinds of model."""

import pytest

import compose as co
from tests.backends.splitting_models import MODELS, assert_solves, build, reference

WITH_SUBGRADIENTS = ["soft_threshold", "lasso", "bounded_least_squares", "square_root_lasso", "soft_maximum"]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["condat_vu", "mfbs"])
def test_agrees_with_cvxpy(method, name):
    assert_solves(name, method)


@pytest.mark.parametrize(("weight", "unit"), [(1e8, 1e-8), (1e-8, 1.0), (1.0, 1e8)])
@pytest.mark.parametrize("name", ["lasso", "second_order_cone", "maximum_entropy"])
@pytest.mark.parametrize("method", ["condat_vu", "mfbs"])
def test_scales_do_not_matter(method, name, weight, unit):
    assert_solves(name, method, weight, unit, max_iter=3000)


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize("method", ["admm", "douglas_rachford", "condat_vu", "mfbs", "subgradient", "ppg"])
def test_every_method_solves_the_soft_threshold(method, textbook):
    # The published subgradient method converges as 1/√k.
    assert_solves(
        "soft_threshold", method, textbook=textbook, tol=1e-2 if textbook and method == "subgradient" else 1e-6
    )


@pytest.mark.parametrize("name", WITH_SUBGRADIENTS)
def test_the_subgradient_method_agrees_with_cvxpy(name):
    problem = build(name, co)
    assert problem.solve(method="subgradient", tol=1e-4) == pytest.approx(reference(name)[1], rel=1e-3)
    assert problem.status == "optimal"


@pytest.mark.parametrize(("name", "reason"), [("linear_programme", "no projection"), ("poisson", "subgradient")])
def test_the_subgradient_method_refuses_with_a_reason(name, reason):
    with pytest.raises(co.PlanningError, match=reason):
        build(name, co).solve(method="subgradient")
