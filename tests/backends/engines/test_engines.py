"""Each engine behind our translation and our certificate, against SCS and closed forms."""

import os
import pickle
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import compose as co
from compose.backends.base import Options, Workspace
from compose.backends.engines import Engine
from compose.planner import METHODS
from tests.backends.interior_models import INFEASIBLE, MODELS, UNBOUNDED, instance, reference, solved

ENGINES = ["clarabel", "piqp", "highs"]
POLYHEDRAL = {
    *("least_deviations", "lasso", "fused_lasso", "hinge", "huber", "linear", "degenerate", "simplex", "chebyshev"),
    *("transport", "opposed_rows", "overdetermined", "repeated_equation", "open_polyhedron"),
}


def cases(names):
    return [(engine, name) for name in names for engine in ENGINES if engine == "clarabel" or name in POLYHEDRAL]


@pytest.mark.parametrize(("engine", "name"), cases(MODELS))
def test_the_optimum(engine, name):
    problem = solved(instance(name, co, 0), engine)
    assert (problem.status, problem.result.method) == ("optimal", engine)
    assert problem.value == pytest.approx(reference(name).value, rel=1e-5)


@pytest.mark.parametrize(
    ("engine", "name"), cases(["linear", "huber", "simplex", "chebyshev", "quadratic_constraints", "semidefinite"])
)
def test_the_duals(engine, name):
    problem = solved(instance(name, co, 0), engine)
    for ours, theirs in zip(problem.constraints, reference(name).constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("engine", "name"), cases(["linear", "least_deviations", "second_order"]))
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_do_not_matter(engine, name, factor):
    problem = solved(instance(name, co, 0, decades=6, factor=factor, size=1e3), engine)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(factor * reference(name).value, rel=1e-5, abs=0)


@pytest.mark.parametrize(("engine", "name"), cases(INFEASIBLE | UNBOUNDED))
def test_problems_without_a_solution(engine, name):
    assert solved(instance(name, co, 0), engine).status == ("infeasible" if name in INFEASIBLE else "unbounded")


def test_the_duals_of_a_decomposed_matrix_cone_are_completed():
    """The least trace(D) with D - W semidefinite, for a path W, has the dual matrix of ones."""
    d, W = co.Variable(30), np.eye(30, k=1) + np.eye(30, k=-1)
    problem = solved(co.Problem(co.sum(d), [co.diag(d) - W >> 0]), "clarabel")
    assert problem.status == "optimal" and problem.value == pytest.approx(58, rel=1e-6)
    np.testing.assert_allclose(problem.constraints[0].dual_value, np.ones((30, 30)), atol=1e-3)


@pytest.mark.parametrize("engine", ["piqp", "highs"])
def test_a_curved_cone_is_refused_by_name(engine):
    with pytest.raises(co.PlanningError, match="norm2 needs a curved cone"):
        instance("second_order", co, 0).solve(engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("lie", [{"x": 0.9}, {"verdict": "infeasible"}, {"verdict": "unbounded"}])
def test_an_answer_is_only_a_claim(engine, lie, monkeypatch):
    kind, lies = METHODS[engine], [lie]
    honest = kind.run

    def run(*arguments):
        answer = honest(*arguments)
        if not lies:
            return answer
        return replace(answer, **{name: answer.x * v if name == "x" else v for name, v in lies.pop().items()})

    monkeypatch.setattr(kind, "run", run)
    problem = solved(instance("linear", co, 0), engine)
    assert problem.status == "optimal" and problem.value == pytest.approx(reference("linear").value, rel=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_limits_and_verbosity(engine, capfd):
    problem = solved(instance("linear", co, 0), engine, max_iter=2)
    assert problem.status == "user_limit" and problem.result.iterations <= 2
    assert solved(instance("linear", co, 0), engine, time_limit=0).status == "user_limit"
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("engine", ENGINES)
def test_ctrl_c_during_a_run_keeps_its_iterate(engine, monkeypatch):
    load = METHODS[engine]._load
    monkeypatch.setattr(METHODS[engine], "_load", lambda *given: (os.kill(os.getpid(), signal.SIGINT), load(*given))[1])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        form = instance("linear", co, 0)._model.compiled(False).regrouped.form
        states = METHODS[engine](form, Options()).iterate(form.origin())
        assert not next(states).conclusive
        with pytest.raises(KeyboardInterrupt):
            next(states)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_solver_is_updated_in_place_when_only_numbers_change(engine):
    x, workspace, solvers = co.Variable(4), Workspace(), []
    for total, weights in ((1.0, [3.0, 1, 2, 4]), (2.0, [1.0, 5, 2, 4])):
        problem = co.Problem(np.array(weights) @ x, [co.sum(x) == total, x >= 0, x[0] + x[1] <= 3])
        form = problem._model.compiled(False).regrouped.form
        point = next(METHODS[engine](form, Options(), workspace).iterate(form.origin())).point()
        np.testing.assert_allclose(point.x, total * np.eye(4)[np.argmin(weights)], atol=1e-6)
        solvers.append(workspace.engines[engine].solver)
    assert solvers[0] is solvers[1]


def test_a_problem_pickles_after_an_engine_has_run():
    problem = pickle.loads(pickle.dumps(solved(instance("linear", co, 0), "piqp")))
    assert solved(problem, "highs").value == pytest.approx(reference("linear").value, rel=1e-6)


def test_a_callback_keeps_the_planner_from_engines():
    problem, seen = instance("second_order", co, 0), []
    problem.solve(callback=lambda state: seen.append(state.iteration))
    assert not issubclass(METHODS[problem.result.method], Engine) and seen == list(range(1, len(seen) + 1))


def test_importing_and_planning_load_no_engine():
    code = (
        "import sys, compose as co; x = co.Variable(3); co.Problem(co.l1(x), [x[0] + x[1] >= 1]).explain();"
        "assert not {'clarabel', 'piqp', 'highspy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
