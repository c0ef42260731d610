"""What an infeasible or unbounded model says about itself."""

import pickle

import numpy as np
import pytest
from scipy.optimize import linprog

import compose as co
from compose.canonical.form import Point
from compose.certificate import conflict as conflicts
from compose.report import diagnosis


def refuted(cost, constraints, match="cannot hold together"):
    problem = co.Problem(cost, constraints)
    with pytest.warns(co.ComposeWarning, match=match):
        problem.solve()
    return problem


def planted_clash(seed, n):
    """197 rows with room around the origin, and three that clash. Any two of those leave the others feasible."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((200, n))
    b, clash = 1 + np.linalg.norm(A, axis=1), np.sort(rng.choice(200, 3, replace=False))
    A[clash[2]], b[clash] = -A[clash[0]] - 2 * A[clash[1]], [0.0, 0.0, -0.05]
    return A, b, clash


@pytest.mark.parametrize("seed, n", [(0, 5), (1, 20), (2, 60)])
@pytest.mark.parametrize("cost", [co.sum_squares, co.sum])
def test_three_constraints_among_two_hundred_are_named(seed, n, cost):
    (A, b, clash), x = planted_clash(seed, n), co.Variable(n)
    constraints = [row @ x <= limit for row, limit in zip(A, b, strict=True)]
    problem = refuted(cost(x), constraints, f"constraint {clash[0]} .*constraint {clash[1]} .*constraint {clash[2]} ")
    culprits, weights = zip(*problem.result.conflict, strict=True)
    assert [id(each) for each in culprits] == [id(constraints[index]) for index in clash]
    np.testing.assert_allclose(weights, [0.5, 1, 0.5])


def test_the_rows_of_one_constraint_are_named():
    (A, b, clash), x = planted_clash(3, 10), co.Variable(10)
    problem = refuted(co.l1(x), [A @ x <= b], f"at {clash[0]}, {clash[1]}, {clash[2]}")
    [(_, weights)] = problem.result.conflict
    np.testing.assert_array_equal(np.flatnonzero(weights), clash)
    np.testing.assert_allclose(weights @ A, 0, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_a_conflict_is_irreducible(seed):
    rng, x = np.random.default_rng(seed), co.Variable(6)
    A, b = rng.standard_normal((60, 6)), rng.standard_normal(60)
    rows = np.flatnonzero(refuted(0, [A @ x <= b]).result.conflict[0][1])

    def is_feasible(rows):
        return linprog(np.zeros(6), A[rows], b[rows], bounds=(None, None)).status == 0

    assert not is_feasible(rows)
    assert all(is_feasible(np.delete(rows, place)) for place in range(rows.size))


@pytest.mark.parametrize("cost", [co.sum_squares, co.l1, co.sum])
def test_the_bounds_of_a_variable_take_part(cost):
    x, y = co.Variable(4, bounds=(0, 1), name="share"), co.Variable(2, nonneg=True)
    demand = x[1] + x[3] >= 3
    problem = refuted(cost(x) + co.sum(y), [co.sum(y) <= 5, demand], "the bounds of share at 1, 3")
    (first, weight), (second, weights) = problem.result.conflict
    assert (first is demand, second is x, weight.shape) == (True, True, ())
    np.testing.assert_allclose(weights, [0, 1, 0, 1])


def test_cones_are_named_whole():
    x, X = co.Variable(3), co.Variable((2, 2), symmetric=True)
    constraints = [X >> np.eye(2), co.norm2(x - 5) <= 20, co.norm2(x) <= 1, co.trace(X) <= 9, co.sum(x) >= 2]
    problem = refuted(co.sum(x) + co.trace(X), constraints)
    assert [id(culprit) for culprit, _ in problem.result.conflict] == [id(constraints[2]), id(constraints[4])]


def test_explain_gives_the_conflict_and_no_bound():
    x = co.Variable(name="<b>x")
    problem = refuted(co.square(x), [x >= 1, x <= 7, 2 * x <= 0])
    last = problem.explain().partition("Last solve")[2]
    assert ["<b>x >= 1" in last, "<= 0" in last, "<= 7" in last, "lower bound" in last] == [True, True, False, False]
    assert "<b>x" not in problem.result._repr_html_()
    assert (problem.result.ray, len(pickle.loads(pickle.dumps(problem)).result.conflict)) == (None, 2)


def test_a_ray_names_the_variables_that_run_away():
    x, y, z = co.Variable(3, name="x"), co.Variable(name="y"), co.Variable(name="z")
    problem = refuted(co.square(z - 1) - y, [y <= 2 * x[1], x[0] == 1, co.abs(x[2]) <= 4], "x grows at 1")
    ray = problem.result.ray
    assert (problem.result.conflict, ray[z], ray[x][0], ray[x][2]) == (None, 0, 0, 0)
    assert 0 < ray[y] <= 2 * ray[x][1] * (1 + 1e-12)
    assert "y grows" in problem.explain()


def test_a_solved_model_has_neither():
    problem = co.Problem(co.square(co.Variable() - 1) + 1)
    problem.solve()
    assert (problem.result.conflict, problem.result.ray) == (None, None)


def short_of_water(days, drought, by_loop):
    """A reservoir that covers any ordinary day, and not six dry ones."""
    need = 10 + np.random.default_rng(days).random(days)
    need[drought : drought + 6] = 20
    pumped, stored = co.Variable(days, bounds=(0, 12)), co.Variable(days + 1, bounds=(0, 35))
    if by_loop:
        balance = [stored[t + 1] == 0.99 * stored[t] + pumped[t] - need[t] for t in range(days)]
    else:
        balance = [stored[1:] == 0.99 * stored[:-1] + pumped - need]
    conflict = refuted(co.sum(pumped), balance).result.conflict
    weights = {id(culprit): each for culprit, each in conflict}
    return np.flatnonzero(np.hstack([weights.get(id(each), 0) for each in balance]))


@pytest.mark.parametrize("days, drought, by_loop", [(9000, 7000, False), (6000, 0, False), (700, 690, True)])
def test_a_conflict_in_a_long_horizon_names_the_days(days, drought, by_loop):
    named = short_of_water(days, drought, by_loop)
    assert named.size >= 5 and drought <= named.min() and named.max() < drought + 6


def test_the_conflict_of_a_loop_is_sought_in_a_few_terms(monkeypatch):
    """Each term costs a vector as long as x."""
    counts, sizes = [], conflicts.Sizes
    monkeypatch.setattr(conflicts, "Sizes", lambda form: counts.append(len(form.terms)) or sizes(form))
    short_of_water(100, 50, by_loop=True)
    assert max(counts) < 10


@pytest.mark.parametrize("spoil", [np.negative, np.zeros_like, lambda y: y + 1])
def test_spoiled_multipliers_are_never_returned(monkeypatch, spoil):
    monkeypatch.setattr(diagnosis, "restored_ray", lambda _, ray, __: Point(ray.x, (spoil(np.hstack(ray.duals)),)))
    (A, b, _), x = planted_clash(4, 10), co.Variable(10)
    [(_, weights)] = refuted(0, [A @ x <= b]).result.conflict
    assert weights.min() >= 0 > weights @ b
    np.testing.assert_allclose(weights @ A, 0, atol=1e-12)


def test_without_a_confirmed_proof_no_culprit_is_named(monkeypatch):
    monkeypatch.setattr(conflicts, "_smaller_proofs", lambda *_: iter(()))
    x = co.Variable()
    assert refuted(0, [x >= 1, 2 * x <= 0], "as a whole").result.conflict == []
