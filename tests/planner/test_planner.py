"""Classification, the choice of method, constants and explanations."""

import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from benchmarks.problems import OPTIMA, PROBLEMS
from compose.planner.registry import METHODS

rng = np.random.default_rng(0)
A, B, D = rng.standard_normal((30, 12)), rng.standard_normal((5, 12)), rng.standard_normal((7, 12))
b = rng.standard_normal(30)
OTHERS = ("coordinate_descent", "interior_point", "clarabel", "piqp", "highs")
SPLITTING = [name for name in METHODS if name not in OTHERS]
DEFAULTS = {"graph_logistic": "ppg", "kernel_svm": "proximal_ama", "tv_denoise": "proximal_ama", "two_block": "egadm"}


@pytest.mark.parametrize("name", PROBLEMS)
def test_benchmark_problems(name):
    case = PROBLEMS[name](0)
    problem, variables = case.model(co)
    problem.solve(tol=case.tol)
    values = [variable.value for variable in variables]
    assert problem.status == "optimal"
    assert case.objective(*values) == pytest.approx(OPTIMA[name], rel=10 * case.tol)
    assert case.violation(*values) <= 10 * case.tol
    assert OPTIMA[name] * (1 - 10 * case.tol) <= problem.result.lower_bound <= OPTIMA[name] * (1 + 1e-8)
    if name in DEFAULTS:
        assert problem.result.method == problem.plan().method == DEFAULTS[name]


def test_each_summand_has_its_kind():
    z = co.Variable(12, name="z")
    plan = co.Problem(co.logistic(A @ z) + 2 * co.l1(z) + co.l1(D @ z) - co.sum(z)).plan()
    assert [term.kind for term in plan.terms] == ["smooth", "prox", "composed", "smooth"]
    assert plan.terms[1].text == "2 * l1(z)"
    assert z.value is None


def test_the_three_core_methods_take_their_own_classes():
    x, y = co.Variable(12), co.Variable(12)
    assert co.Problem(co.logistic(A @ x) + co.l1(D @ x)).plan().method == "ppg"
    assert co.Problem(co.sum_squares(x - 1) + co.l1(D @ x)).plan().method == "proximal_ama"
    assert co.Problem(co.l1(x) + co.logistic(A @ y), [B @ x + D[:5] @ y == 1]).plan().method == "egadm"


def test_textbook_constants_are_the_users_own():
    z = co.Variable(12)
    plan = co.Problem(3 * co.logistic(A @ z) + 5 * co.l1(D @ z) + 7 * co.l1(z)).plan("ppg", textbook=True)
    L, norm = 0.75 * np.linalg.norm(A, 2) ** 2, np.linalg.norm(np.vstack([D, np.eye(12)]), 2)
    assert L <= plan.lipschitz <= 1.02 * L
    assert norm <= plan.operator_norm <= 1.02 * norm
    assert plan.steps == pytest.approx({"beta": 1 / L, "tau": norm**2 / L, "gamma": 1}, rel=0.05)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_matrix])
def test_a_difference_matrix_is_recognised(form):
    z = co.Variable(12)
    plan = co.Problem(co.logistic(A @ z) + co.l1(z) + co.l1(form(np.diff(np.eye(12), axis=0)) @ z)).plan()
    assert plan.method == "proximal_gradient"
    assert all(any(words in rewrite for rewrite in plan.rewrites) for words in ("difference matrix", "merged proxes"))


def test_the_explanation_accounts_for_every_method():
    z = co.Variable(12)
    problem = co.Problem(co.logistic(A @ z) + co.l1(D @ z))
    plan, text = problem.plan(), problem.explain(full=True)
    assert {plan.method, *plan.rejected} == {*SPLITTING, *OTHERS}
    assert all(name in text and reason in text for name, reason in plan.rejected.items())
    assert all(words in text for words in ("smooth", "composed", "Lipschitz", "beta", "β‖M‖²"))


def test_a_method_that_does_not_apply_says_why():
    z = co.Variable(12)
    problem = co.Problem(co.l1(A @ z - b) + co.l1(z))
    with pytest.raises(co.PlanningError, match="ppg does not apply: no term is smooth"):
        problem.solve("ppg")
    assert problem.plan(["ppg", "admm"]).method == "admm"


@pytest.mark.parametrize("method", SPLITTING)
@pytest.mark.parametrize("textbook", [False, True])
def test_every_splitting_method_runs_on_soft_thresholding(method, textbook):
    x = co.Variable(30)
    problem = co.Problem(0.5 * co.sum_squares(x - b) + co.l1(x))
    # The published subgradient method converges as 1/√k.
    tol = 1e-6 if method != "subgradient" else 1e-2 if textbook else 1e-4
    shrunk = np.sign(b) * np.maximum(np.abs(b) - 1, 0)
    optimum = 0.5 * np.sum((shrunk - b) ** 2) + np.abs(shrunk).sum()
    assert problem.solve(method, tol, textbook=textbook) == pytest.approx(optimum, rel=10 * tol)
    assert (problem.status, problem.result.method) == ("optimal", method)


def test_among_the_core_methods_an_exact_prox_changes_no_class():
    x, core = co.Variable(12), ["egadm", "ppg", "proximal_ama"]
    assert co.Problem(co.logistic(A @ x) + co.l1(x) + co.tv(x)).plan(core).method == "ppg"
    assert co.Problem(co.sum_squares(x - b[:12]) + co.tv(x)).plan(core).method == "proximal_ama"
