"""States that a loop rolls out."""

import cvxpy as cp
import numpy as np
import pytest

import compose as co
from compose.canonical import affine
from compose.canonical.parametric import lower_parametric

rng = np.random.default_rng(0)
TURN, B, START = np.linalg.qr(rng.standard_normal((3, 3)))[0], rng.standard_normal((3, 2)), np.ones(3)


def rolled_out(steps, rate=0.9, start=START, library=co):
    u, states, cost = library.Variable((steps, 2)), [start], 0
    for t in range(steps):
        states.append(rate * TURN @ states[-1] + B @ u[t])
        cost += library.sum_squares(states[-1]) + library.sum_squares(u[t])
    return u, states[1:], cost


def declared(steps, rate=0.9, start=START):
    u, x = cp.Variable((steps, 2)), cp.Variable((steps + 1, 3))
    dynamics = [x[0] == start, x[1:] == rate * x[:-1] @ TURN.T + u @ B.T]
    return u, x[1:], cp.sum_squares(x[1:]) + cp.sum_squares(u), dynamics


def riccati(steps, rate):
    """The matrix of the optimal cost, and the gain of the first input."""
    A, P = rate * TURN, np.zeros((3, 3))
    for _ in range(steps):
        S = P + np.eye(3)
        gain = np.linalg.solve(np.eye(2) + B.T @ S @ B, B.T @ S @ A)
        P = A.T @ S @ (A - B @ gain)
        P = (P + P.T) / 2
    return P, gain


def with_everything(steps):
    _, states, cost = rolled_out(steps)
    return co.Problem(cost + sum(x[1] for x in states), [x[0] >= 0.1 for x in states])


def spending(steps):
    u, spent, limits = co.Variable(steps), 0, []
    for t in range(steps):
        spent = 0.9 * spent + co.abs(u[t])
        limits.append(spent <= 2 + np.sin(t))
    return co.Problem(co.sum_squares(u - 1), limits)


@pytest.mark.parametrize("build", [with_everything, spending])
def test_lowering_grows_linearly(build, monkeypatch):
    walk, visited = affine.walk, []
    monkeypatch.setattr(affine, "walk", lambda *given: visited.extend(nodes := walk(*given)) or nodes)

    def work(steps):
        visited.clear()
        form = build(steps)._model.compiled(False).regrouped.form
        return np.array([len(visited), sum(term.operator.sparse().nnz for term in form.terms)])

    assert (work(200) <= 4.5 * work(50)).all()


def test_the_row_form_grows_linearly():
    short, long = (lower_parametric(with_everything(steps)._model.checked()).form for steps in (50, 200))
    assert long.columns.size <= 4.5 * short.columns.size


@pytest.mark.parametrize("rate", [0.9, 1.0, 1.1, 2.0])
@pytest.mark.parametrize("steps", [40, 300])
def test_against_riccati(steps, rate):
    u, _, cost = rolled_out(steps, rate)
    problem, (P, gain) = co.Problem(cost), riccati(steps, rate)
    assert problem.solve(tol=1e-8) == pytest.approx(START @ P @ START, rel=1e-7)
    assert problem.status == "optimal"
    assert u.value[0] == pytest.approx(-gain @ START, abs=1e-3)


@pytest.mark.parametrize("rate", [0.9, 1.5])
def test_constraints_and_their_duals(rate, steps=60):
    floor = 0.2 * np.sin(np.arange(steps) / 5)
    _, states, cost = rolled_out(steps, rate)
    ours = [x[0] >= least for x, least in zip(states, floor, strict=True)]
    value = co.Problem(cost + sum(x[1] for x in states), ours).solve(tol=1e-8)
    _, x, cost, dynamics = declared(steps, rate)
    theirs = x[:, 0] >= floor
    assert value == pytest.approx(
        cp.Problem(cp.Minimize(cost + cp.sum(x[:, 1])), [theirs, *dynamics]).solve("CLARABEL")
    )
    assert [each.dual_value for each in ours] == pytest.approx(theirs.dual_value, abs=1e-3)


def test_a_state_of_convex_terms(steps=60):
    u, decay = cp.Variable(steps), np.tril(0.9 ** np.subtract.outer(np.arange(steps), np.arange(steps)))
    twin = cp.Problem(cp.Minimize(cp.sum_squares(u - 1)), [decay @ cp.abs(u) <= 2 + np.sin(np.arange(steps))])
    assert spending(steps).solve(tol=1e-8) == pytest.approx(twin.solve("CLARABEL"))


@pytest.mark.filterwarnings("ignore::compose.ComposeWarning")
def test_an_unfinished_point_is_judged_by_its_inputs():
    _, states, cost = rolled_out(60, 1.0)
    problem = co.Problem(cost, [x[0] >= 0.1 for x in states])
    assert problem.solve("condat_vu", max_iter=5) == pytest.approx(cost.value, rel=1e-10)


def test_a_conflict_names_only_the_users_constraints():
    u, states, cost = rolled_out(40)
    constraints = [u <= 1, u >= -1, states[-1][0] >= 1e3]
    problem = co.Problem(cost, constraints)
    problem.solve()
    assert problem.status == "infeasible"
    assert {id(culprit) for culprit, _ in problem.result.conflict} == set(map(id, constraints))


@pytest.mark.parametrize("method", ["auto", "active_set"])
def test_a_start_that_changes(method, steps=40):
    start = co.Parameter(3)
    u, _, cost = rolled_out(steps, start=start)
    problem, (P, gain) = co.Problem(cost), riccati(steps, 0.9)
    for start.value in np.eye(3):
        assert problem.solve(method, tol=1e-8, requires_grad=True) == pytest.approx(start.value @ P @ start.value)
        assert method in ("auto", problem.result.method)
    u.gradient = np.eye(steps, 2) * [1, 0]
    problem.backward()
    assert start.gradient == pytest.approx(-gain[0], abs=1e-6)


def test_short_chains_textbook_runs_and_few_uses_keep_the_variables():
    assert co.Problem(rolled_out(31)[2])._model.compiled(False).lowered.form.size == 62
    model = co.Problem(rolled_out(50)[2])._model
    assert model.compiled(False).lowered.form.size > 100
    assert model.compiled(True).lowered.form.size == model.compiled(False, lifts=False).lowered.form.size == 100
    x = co.Variable(3)
    for _ in range(50):
        x = x + 0.1 * (TURN @ x)
    assert co.Problem(co.sum_squares(x - 1))._model.compiled(False).lowered.form.size == 3


def test_through_the_bridge(steps=80):
    co.register_cvxpy()
    problem = cp.Problem(cp.Minimize(rolled_out(steps, 1.5, library=cp)[2]))
    assert problem.solve(solver="COMPOSE") == pytest.approx(START @ riccati(steps, 1.5)[0] @ START, rel=1e-6)
