"""The test that goes through a large denoising problem in slabs, here with slabs of a few rows."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import compose as co
from compose.canonical.form import Point
from compose.canonical.model import Model
from compose.certificate import Certificate, streamed
from compose.kernels import threads

cp = pytest.importorskip("cvxpy")
SHAPE = (5, 7)
rng = np.random.default_rng(0)
DATA, WEIGHTS, COSTS = rng.normal(size=SHAPE), rng.uniform(0.5, 2, SHAPE), rng.normal(size=SHAPE)
MIXING = rng.normal(size=(6, SHAPE[0]))

MODELS = {
    "variation": lambda m, x: (m.sum_squares(x - DATA) + 0.7 * m.tv(x), []),
    "bounds": lambda m, x: (m.sum_squares(x - DATA) + 0.7 * m.tv(x), [x >= -0.1, x <= WEIGHTS / 9]),
    "weights and costs": lambda m, x: (
        m.sum(m.multiply(WEIGHTS, m.square(3 * x - DATA))) + m.sum(m.multiply(COSTS, x)) + m.tv(x) + 5,
        [],
    ),
    "two norms with offsets": lambda m, x: (
        m.sum_squares(x + DATA) + m.sum(m.abs(m.diff(x, axis=1) - 0.2)) + m.sum(m.pos(m.diff(x, axis=0) + 0.1)),
        [],
    ),
    "rows of a product": lambda m, x: (m.sum_squares(x - DATA) + 0.3 * m.sum(m.norm(MIXING @ x - 1, 2, axis=1)), []),
}


@pytest.fixture(scope="module", autouse=True)
def small_slabs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "SLAB", 8)
        patch.setattr(streamed, "SLAB", 8)
        yield


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    """The problem, its CVXPY twin with the optimum, and that twin's variable."""
    x, twin_x = co.Variable(SHAPE), cp.Variable(SHAPE)
    (cost, rows), (twin_cost, twin_rows) = MODELS[request.param](co, x), MODELS[request.param](cp, twin_x)
    twin = cp.Problem(cp.Minimize(twin_cost), twin_rows)
    optimum = twin.solve(solver="CLARABEL", tol_gap_rel=1e-10, tol_gap_abs=1e-10)
    return co.Problem(co.Minimize(cost), rows), twin, optimum, twin_x


def test_a_solve_ends_with_a_close_bound(case):
    problem, _, optimum, _ = case
    problem.solve(method="proximal_ama")
    assert problem.status == "optimal" and problem.value == pytest.approx(optimum, rel=1e-5)
    assert optimum - 1e-5 * abs(optimum) <= problem.result.lower_bound <= optimum + 1e-9 * abs(optimum)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 2**32 - 1), st.sampled_from([1e-6, 1e-3, 0.1, 10.0]))
def test_no_point_proves_more_than_the_optimum(case, seed, noise):
    problem, twin, optimum, twin_x = case
    if problem.status is None:
        problem.solve()
    rng, solution = np.random.default_rng(seed), problem._solver.cache.last.point
    form = Model(problem.objective, problem.constraints).compiled(False).regrouped.form
    x = solution.x + noise * rng.normal(size=form.size)
    x = np.clip(x, -0.1, WEIGHTS.ravel() / 9) if problem.constraints else x
    duals = [y if y is None else y * (1 + noise * rng.normal(size=y.size)) for y in solution.duals]
    dual = streamed.Streamed.of(Certificate(form, 1e-6).sizes).dual(Point(x, tuple(duals)))
    twin_x.value = x.reshape(SHAPE)
    assert dual.primal.objective == pytest.approx(twin.objective.value, rel=1e-12)
    assert dual.primal.objective - dual.gap <= optimum + 1e-9 * abs(optimum)


def test_denoising_holds_few_copies_of_the_image(monkeypatch):
    monkeypatch.setattr(threads, "SLAB", 1 << 12)
    image = np.add.outer(np.arange(320) // 100, np.arange(256) // 90) + rng.normal(size=(320, 256)) / 10

    def denoise():
        x = co.Variable(image.shape)
        problem = co.Problem(0.5 * co.sum_squares(x - image) + 0.1 * co.tv(x))
        problem.solve(tol=1e-4)
        return problem.status

    denoise()
    tracemalloc.start()
    status, peak = denoise(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert status == "optimal" and peak <= 15 * image.nbytes
