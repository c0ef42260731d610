"""`solver="COMPOSE"`: the name, options, errors and reductions, as libraries meet them."""

import contextlib
import pickle
import sys
import types

import cvxpy as cp
import numpy as np
import pytest

import compose as co
from compose.interop.cvxpy_problem import BridgedProblem

rng = np.random.default_rng(0)
A, b = rng.standard_normal((12, 4)), rng.standard_normal(12)
FIT = np.linalg.lstsq(A, b)[0]


@pytest.fixture(autouse=True)
def registered():
    co.register_cvxpy()


def least_squares():
    x = cp.Variable(4)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [cp.norm1(x) <= 10]), x


CALLS = {
    "keyword": lambda problem: problem.solve(solver="COMPOSE"),
    "position": lambda problem: problem.solve("compose", False, False),
    "constant": lambda problem: problem.solve(solver=cp.COMPOSE, ignore_dpp=True, canon_backend="SCIPY"),
    "with method": lambda problem: problem.solve(method="compose", solver="COMPOSE"),
    "path": lambda problem: problem.solve(solver_path=[("COMPOSE", {"tol": 1e-7}), "CLARABEL"]),
    "convex as quasiconvex": lambda problem: problem.solve(solver="COMPOSE", qcp=True),
}


@pytest.mark.parametrize("name", CALLS)
def test_ways_to_name_the_solver(name, monkeypatch):
    monkeypatch.setattr(cp.Problem, "_construct_chain", None)
    problem, x = least_squares()
    assert CALLS[name](problem) == pytest.approx(np.sum((A @ FIT - b) ** 2), rel=1e-5)
    np.testing.assert_allclose(x.value, FIT, atol=1e-3)
    stats = problem.solver_stats
    assert (problem.status, stats.solver_name, problem.solution.opt_val) == ("optimal", "COMPOSE", problem.value)
    assert stats.solve_time > 0 and stats.setup_time > 0 and stats.num_iters == stats.extra_stats.iterations


def test_it_is_listed_once_and_other_solvers_are_untouched():
    wrapped = cp.Problem._solve
    co.register_cvxpy()
    assert cp.installed_solvers().count("COMPOSE") == 1 and cp.Problem._solve is wrapped
    problem, x = least_squares()
    for solver in (None, "COMPOSE", "CLARABEL", "COMPOSE", None):
        problem.solve(solver=solver)
        assert (problem.solver_stats.solver_name == "COMPOSE") == (solver == "COMPOSE")
        np.testing.assert_allclose(x.value, FIT, atol=1e-3)
    assert "A" in problem.get_problem_data("CLARABEL")[0]
    with pytest.raises(cp.SolverError, match="no cone data"):
        problem.get_problem_data("COMPOSE")


def test_a_library_that_was_imported_first_learns_the_name(monkeypatch):
    module = types.SimpleNamespace(INSTALLED_SOLVERS=["CLARABEL"])
    monkeypatch.setitem(sys.modules, "skfolio.optimization.convex._base", module)
    co.register_cvxpy()
    assert module.INSTALLED_SOLVERS == ["CLARABEL", "COMPOSE"]


@pytest.mark.parametrize("change", [(cp, "__version__", "1.5.4"), (cp.Problem, "_solve", lambda self, plan: None)])
def test_a_version_that_does_not_fit_is_named(change, monkeypatch):
    monkeypatch.setattr(*change)
    with pytest.raises(cp.SolverError, match=f"cannot register with CVXPY {cp.__version__}"):
        co.register_cvxpy()


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({"tol_gap_abs": 1e-7, "tol_gap_rel": 1e-8, "max_iters": 500}, {"tol": 1e-8, "max_iter": 500}),
        ({"eps": 1e-9, "tol": 1e-4, "time_limit_secs": 0}, {"tol": 1e-4}),
        ({"verbose": True, "solver_verbose": False, "warm_start": False}, {"verbose": False, "warm_start": False}),
    ],
)
def test_other_solvers_names_for_options(options, settings, monkeypatch):
    seen = []
    monkeypatch.setattr(BridgedProblem, "solve", lambda self, **given: seen.append(given))
    least_squares()[0].solve(solver="COMPOSE", **options)
    assert seen == [settings]


def test_an_unknown_option_is_no_reason_to_fall_back():
    with pytest.raises(TypeError, match="no option 'tole'") as caught:
        least_squares()[0].solve(solver_path=["COMPOSE", "CLARABEL"], tole=1)
    assert not isinstance(caught.value, cp.SolverError)


def test_warm_starts():
    problem, _ = least_squares()
    counts = []
    for warm_start in (True, True, False):
        problem.solve(solver="COMPOSE", algorithm="admm", warm_start=warm_start)
        counts.append(problem.solver_stats.num_iters)
    assert counts[1] < counts[0] == counts[2]


def test_a_refusal_names_a_solver_and_lets_a_fallback_run():
    n = cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(n), [n >= 1.5])
    with pytest.raises(cp.SolverError, match="integer.*HIGHS.*SCIP") as caught:
        problem.solve(solver="COMPOSE")
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), co.PlanningError)
    assert problem.solve(solver_path=["COMPOSE", "SCIPY"]) == pytest.approx(2)


def test_errors_are_of_both_libraries():
    x = cp.Variable(2, pos=True)
    cases = [
        (-cp.norm(x), {}, cp.DCPError, co.DCPError),
        (cp.Parameter(2) @ x, {}, cp.error.ParameterError, co.DataError),
        (x[0] - x[1], {"gp": True}, cp.error.DGPError, co.DCPError),
        (cp.sum(x), {"algorithm": "proximal"}, cp.SolverError, co.PlanningError),
    ]
    for cost, options, theirs, ours in cases:
        with pytest.raises(theirs) as caught:
            cp.Problem(cp.Minimize(cost)).solve(solver="COMPOSE", **options)
        assert isinstance(caught.value, ours)


@pytest.mark.filterwarnings("ignore")
def test_a_run_that_gives_up_raises_but_one_at_the_users_limit_does_not():
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))
    problem.solve(solver="COMPOSE", algorithm="subgradient", max_iter=2)
    assert problem.status == "user_limit"
    with pytest.raises(cp.SolverError, match="stopped short"):
        problem.solve(solver="COMPOSE", algorithm="proximal_gradient", textbook=True, steps={"step": 100.0})


@pytest.mark.parametrize("how", [{"solver": "COMPOSE"}, {"method": "compose"}], ids=str)
def test_a_geometric_programme_with_a_parameter(how):
    sides, area = cp.Variable(3, pos=True), cp.Parameter(pos=True)
    surface = 2 * (sides[0] * sides[1] + sides[1] * sides[2] + sides[0] * sides[2]) <= area
    problem = cp.Problem(cp.Maximize(cp.prod(sides)), [surface])
    for area.value in (6.0, 24.0):
        assert problem.solve(gp=True, **how) == pytest.approx((area.value / 6) ** 1.5, rel=1e-5)
        np.testing.assert_allclose(sides.value, (area.value / 6) ** 0.5, rtol=1e-3)
        assert surface.dual_value == pytest.approx(1.5, rel=1e-3) and problem.solver_stats.solver_name == "COMPOSE"
    assert pickle.loads(pickle.dumps(problem)).solve(gp=True, **how) == pytest.approx(8, rel=1e-4)


def test_an_infeasible_geometric_programme():
    x = cp.Variable(pos=True, value=1.0)
    problem = cp.Problem(cp.Minimize(x), [x >= 2, x <= 1])
    with pytest.warns(co.ComposeWarning):
        assert problem.solve(solver="COMPOSE", gp=True) == np.inf
    assert (problem.status, x.value) == ("infeasible", None)
    assert [culprit for culprit, _ in problem.solver_stats.extra_stats.conflict] == problem.constraints


def test_a_conflict_names_cvxpys_own_objects():
    x, y, Z = cp.Variable(3, nonneg=True), cp.Variable(3), cp.Variable((2, 2), diag=True)
    cone, short, wall = cp.PowCone3D(*y, 0.3), cp.sum(x[:2]) <= -1, cp.transforms.indicator([Z[0, 0] >= 1])
    problem = cp.Problem(cp.Minimize(0), [cone, y <= 5, short])
    with pytest.warns(co.ComposeWarning, match="constraint 2"):
        problem.solve(solver="COMPOSE")
    (first, weight), (second, weights) = problem.solver_stats.extra_stats.conflict
    assert first is short and second is x
    np.testing.assert_allclose([weight, *weights], [1, 1, 1, 0], atol=1e-6)
    problem = cp.Problem(cp.Minimize(wall), [cone, Z <= 0])
    with pytest.warns(co.ComposeWarning):
        problem.solve(solver="COMPOSE")
    culprits = [id(culprit) for culprit, _ in problem.solver_stats.extra_stats.conflict]
    assert culprits == [id(problem.constraints[1]), id(wall)]


def test_a_ray_has_cvxpys_variables_as_keys():
    Z = cp.Variable((2, 2), diag=True)
    problem = cp.Problem(cp.Maximize(Z[1, 1]), [Z[0, 0] == 1])
    with pytest.warns(co.ComposeWarning, match="unbounded"):
        problem.solve(solver="COMPOSE")
    np.testing.assert_allclose(problem.solver_stats.extra_stats.ray[Z], [[0, 0], [0, 1]], atol=1e-6)


@pytest.mark.filterwarnings("error::compose.errors.ComposeWarning")
def test_quasiconvex_programmes():
    x, y = cp.Variable(), cp.Variable(pos=True)
    ratio = cp.Problem(cp.Maximize(cp.sqrt(x) / y), [cp.exp(x) <= y])
    assert ratio.solve(solver="COMPOSE", qcp=True) == pytest.approx((2 * np.e) ** -0.5, rel=1e-5)
    assert ratio.solver_stats.solver_name == "COMPOSE" and len(ratio.solver_stats.extra_stats) > 10
    steps = cp.Problem(cp.Maximize(cp.minimum(cp.ceil(x), cp.ceil(y))), [x >= 11.9, x <= 15.8, y >= 17.4])
    assert steps.solve(method="compose", qcp=True, low=0, high=100) == 16


@pytest.mark.parametrize(("band", "status"), [(3e-6, "optimal"), (1e-4, "optimal_inaccurate"), (0.1, None)])
@pytest.mark.filterwarnings("ignore:optimal_inaccurate")
def test_levels_that_cannot_be_decided_limit_the_status(band, status, monkeypatch):
    solve = BridgedProblem.solve

    def undecided_just_below_the_optimum(self, **options):
        solve(self, **options)
        if any(0 < 0.7 - level.value < band for level in self.source.parameters()):
            self.status = "user_limit"

    monkeypatch.setattr(BridgedProblem, "solve", undecided_just_below_the_optimum)
    x, y = cp.Variable(), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x / y), [x >= 7, y <= 10])
    with contextlib.nullcontext() if status else pytest.raises(cp.SolverError, match="could not tell"):
        assert problem.solve(solver="COMPOSE", qcp=True, low=0, high=1) == pytest.approx(0.7, rel=1e-5)
    assert problem.status == status


def test_partial_optimize_takes_the_name():
    x, t = cp.Variable(value=-3.0), cp.Variable()
    inner = cp.Problem(cp.Minimize(t), [-t <= x, x <= t])
    assert cp.transforms.partial_optimize.partial_optimize(inner, [t], solver="COMPOSE").value == pytest.approx(3)


@pytest.mark.parametrize("attributes", [{}, {"diag": True}, {"symmetric": True}], ids=str)
def test_derivatives_reach_cvxpys_leaves(attributes):
    X, target, p = (
        cp.Variable((2, 2), **attributes),
        cp.Parameter((2, 2), value=A[:2, :2]),
        cp.Parameter(2, value=[2, 3]),
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - cp.prod(p) * target)))

    def projected(M):
        return np.diag(np.diag(M)) if "diag" in attributes else (M + M.T) / 2 if attributes else M

    problem.solve(solver="COMPOSE", requires_grad=True)
    X.gradient = weights = A[2:4, :2]
    problem.backward()
    np.testing.assert_allclose(target.gradient, 6 * projected(weights), atol=1e-4)
    np.testing.assert_allclose(p.gradient, np.sum(weights * projected(target.value)) * np.array([3, 2]), atol=1e-4)
    target.delta, p.delta = weights, np.array([1.0, 0.0])
    problem.derivative()
    np.testing.assert_allclose(X.delta, projected(6 * weights + 3 * target.value), atol=1e-4)
    problem.solve(solver="CLARABEL")
    with pytest.raises(ValueError, match="requires_grad"):
        problem.backward()


def test_the_variables_of_a_cone_form_carry_no_gradient():
    x, p = cp.Variable(3), cp.Parameter(3, value=[1.0, 5.0, 9.0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p) + cp.sum(cp.cummax(x))))
    problem.solve(solver="COMPOSE", requires_grad=True)
    problem.backward()
    np.testing.assert_allclose(p.gradient, 1, atol=1e-4)


def test_derivatives_of_a_geometric_programme():
    x, level, exponent = cp.Variable(pos=True), cp.Parameter(pos=True, value=9.0), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(x), [x**exponent >= level])
    problem.solve(solver="COMPOSE", gp=True, requires_grad=True)
    slopes = [1 / 6, -3 * np.log(9) / 4]  # Of x = level ** (1 / exponent).
    for _ in range(2):
        problem.backward()
        np.testing.assert_allclose([level.gradient, exponent.gradient], slopes, rtol=1e-4)
    level.delta, exponent.delta = 1.0, 2.0
    problem.derivative()
    assert x.delta == pytest.approx(slopes[0] + 2 * slopes[1], rel=1e-4)
