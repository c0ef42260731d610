"""Newton's method on the active set, against Clarabel."""

import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from compose.backends.accelerated.polish import Polisher
from compose.backends.base import Options
from compose.canonical.model import Model
from compose.planner import Choice

cp = pytest.importorskip("cvxpy")
ROWS, COLUMNS = 60, 24


def models(seed):
    """Each takes the modelling module and two variables, and gives a cost and constraints."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(ROWS, COLUMNS)) * rng.uniform(0.3, 3, COLUMNS), rng.normal(size=(ROWS, 3))
    b = A @ np.repeat(rng.normal(size=4) * [1, 0, 1, 0], COLUMNS // 4) + rng.normal(size=ROWS)
    E, thin = rng.normal(size=(5, COLUMNS)), sp.csr_array(A * (rng.random(A.shape) < 0.3))
    weights, signs = rng.uniform(0, 4, COLUMNS - 1) * (rng.random(COLUMNS - 1) < 0.8), np.sign(b)

    def loss(m, x, z):
        return m.sum(m.logistic(m.multiply(-signs, A @ x + B @ z)))

    return {
        "fused": lambda m, x, z: (loss(m, x, z) + m.norm1(x) + 3 * m.norm1(m.diff(x)), []),
        "broken path in a box": lambda m, x, z: (
            m.sum_squares(A @ x + B @ z - b) + 9 * m.sum(m.multiply(weights, m.abs(m.diff(x)))),
            [x >= -0.4, x <= 0.6],
        ),
        "equations": lambda m, x, z: (loss(m, x, z) + 2 * m.norm1(x), [E @ x + B[:5] @ z == E[:, 0]]),
        "kinks off the origin": lambda m, x, z: (
            m.sum(m.huber(thin @ x + B @ z - b)) + m.sum_squares(x) + 4 * m.norm1(2 * x - 0.3) + 9 * m.sum(m.pos(z)),
            [],
        ),
        "signs": lambda m, x, z: (m.sum_squares(A @ x + B @ z - b), [x >= 0, E[:2] @ x == E[:2] @ np.ones(COLUMNS)]),
    }


def reference(model):
    x, z = cp.Variable(COLUMNS), cp.Variable(3)
    cost, constraints = model(cp, x, z)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    return problem.solve(solver="CLARABEL", tol_gap_rel=1e-10, tol_gap_abs=1e-10, tol_feas=1e-10), x.value


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", models(0))
def test_a_rough_point_is_made_exact(name, seed):
    model, x, z = models(seed)[name], co.Variable(COLUMNS), co.Variable(3)
    cost, constraints = model(co, x, z)
    compiled = Model(co.Minimize(cost), constraints).compiled(False)
    form, (optimum, solution) = compiled.regrouped.form, reference(model)
    prepared = Choice(form, "admm", Options()).prepared
    states = prepared.method.accelerated.iterate(prepared.rewritten.enter(form.origin()))
    rough = prepared.rewritten.restore([state.point() for state, _ in zip(states, range(25), strict=False)][-1])
    assert Polisher.suits(form)
    polisher = Polisher(form)
    point = polisher.polished(rough, polisher.face_of(rough), 1e9)
    assert form.objective(point.x) == pytest.approx(optimum, rel=1e-8)
    np.testing.assert_allclose(compiled.lowered.layout.read(point.x, x), solution, atol=1e-5)


def test_a_fused_regression_stops_soon_after_its_groups_are_found():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(400, 3000))
    b = A @ np.repeat([0, 1, 0, -2, 0, 0], 500) + rng.normal(size=400)
    x, weight = co.Variable(3000), 3000.0
    problem = co.Problem(co.sum_squares(A @ x - b) + weight * co.tv(x))
    problem.solve(method="proximal_gradient")
    # The running sums of the gradient are the duals: within the weight, and at it wherever x jumps.
    duals, jumps = np.cumsum(2 * A.T @ (A @ x.value - b)), np.sign(np.diff(x.value))
    assert problem.status == "optimal" and np.abs(duals).max() <= weight * (1 + 1e-9)
    np.testing.assert_allclose(duals[:-1][jumps != 0], weight * jumps[jumps != 0], rtol=1e-9)


@pytest.mark.parametrize("method", ["egadm", "admm"])
def test_equations_that_cannot_be_met_are_not_taken_for_polished(method):
    rng = np.random.default_rng(1)
    A, E, x = rng.normal(size=(400, 150)), rng.random((30, 150)), co.Variable(150)
    problem = co.Problem(co.sum_squares(A @ x - 1), [x >= 0, E @ x == -1])
    with pytest.warns(co.ComposeWarning, match="infeasible"):
        problem.solve(method=method, max_iter=100)
    assert problem.status == "infeasible"
