"""What cannot be interrupted does not begin unless it fits, and loops stop. The clock is a fake one throughout."""

import itertools
import time
from concurrent.futures import wait
from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import compose as co
from compose import atoms, budget
from compose.backends.accelerated.backtracking import backtrack
from compose.backends.accelerated.fista import ProximalStep, fista
from compose.backends.base import Options
from compose.backends.coordinate import covariance, sweeps
from compose.backends.interior_point import method as interior
from compose.backends.interior_point.augmented import Augmented
from compose.budget import Budget, OutOfTime
from compose.canonical.form import Form, Term
from compose.expressions.definiteness import is_semidefinite
from compose.functions import AffineSet, Box, PSDCone, WeightedSum
from compose.kernels import ordering
from compose.operators import NormalSystem, as_operator, identity
from compose.operators.solves.factorisations import dense_lu
from compose.operators.solves.supernodal import Supernodal
from compose.planner.registry import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::compose.errors.ComposeWarning")

rng = np.random.default_rng(0)
ORDER = 400
SQUARE = rng.standard_normal((ORDER, ORDER))
DEFINITE, ROW = SQUARE @ SQUARE.T + np.eye(ORDER), SQUARE.reshape(1, -1)
SCATTERED = sp.random_array((2000, 2000), density=0.002, rng=rng, format="csr")
SPARSE_DEFINITE = sp.csr_array(SCATTERED.T @ SCATTERED + 0.01 * sp.eye_array(2000))


class Clock:
    """It moves by `tick` at each reading."""

    now = tick = 0.0

    def __call__(self):
        self.now += self.tick
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", clock := Clock())
    monkeypatch.setattr(budget, "GRACE_SECONDS", 0.0)
    # The wait for Numba is by the real clock.
    monkeypatch.setattr("compose.kernels.jit.wait", lambda futures, _: wait(futures))
    return clock


def supernodal(matrix):
    upper = sp.triu(matrix, format="coo")
    return Supernodal(matrix.shape[0], upper.row, upper.col).factor(upper.data)


SINGLE_STEPS = {
    "nuclear norm": lambda: atoms.NuclearNorm((ORDER, ORDER)).values(ROW),
    "its prox": lambda: atoms.NuclearNorm((ORDER, ORDER)).prox(ROW, 1.0),
    "its warm prox": lambda: atoms.NuclearNorm((ORDER, ORDER)).warm_prox(1e-6)(ROW, 1.0),
    "spectral norm's prox": lambda: atoms.SigmaMax((ORDER, ORDER)).prox(ROW, 1.0),
    "largest eigenvalue": lambda: atoms.LambdaMax(ORDER).values(ROW),
    "log det": lambda: atoms.NegLogDet(ORDER).values(DEFINITE.reshape(1, -1)),
    "its gradient": lambda: atoms.NegLogDet(ORDER).gradient(DEFINITE.reshape(1, -1)),
    "semidefinite cone": lambda: PSDCone(ORDER).nearest(ROW[0]),
    "equations": lambda: AffineSet(SQUARE[:300], np.ones(300)).nearest(SQUARE[0]),
    "dense quadratic form": lambda: atoms.QuadForm(DEFINITE).prox(SQUARE[:1], 1.0),
    "sparse quadratic form": lambda: atoms.QuadForm(SPARSE_DEFINITE).prox(ROW[:, :2000], 1.0),
    "dense definiteness": lambda: is_semidefinite(DEFINITE),
    "sparse definiteness": lambda: is_semidefinite(SPARSE_DEFINITE),
    "normal equations": lambda: NormalSystem([as_operator(SQUARE)], ORDER).factor([1.0], 1.0),
    "dense LU": lambda: dense_lu(SQUARE.copy()),
    "supernodal": lambda: supernodal(SPARSE_DEFINITE),
}


@pytest.mark.parametrize("name", SINGLE_STEPS)
def test_a_decomposition_begins_only_if_it_fits(name, clock):
    with Budget(1e-3), pytest.raises(OutOfTime, match="would take about"):
        SINGLE_STEPS[name]()
    with Budget(10):
        SINGLE_STEPS[name]()


def test_a_long_band_is_not_taken_for_a_full_matrix(clock):
    band = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(50_000, 50_000))
    with Budget(0.1):
        atoms.QuadForm(band).prox(np.ones((1, 50_000)), 1.0)


def conjugate_gradients():
    stretched = scipy.sparse.linalg.aslinearoperator(SQUARE)
    system = NormalSystem([co.operators.external(stretched)], ORDER)
    assert not system.exact
    system.factor([1.0])(SQUARE[0])


LOOPS = {
    "conjugate gradients": conjugate_gradients,
    "inner gradient steps": lambda: list(itertools.islice(fista(lambda x, _: ProximalStep(x, x, 1.0), ROW), 100)),
    "backtracking": lambda: backtrack(lambda _: (None, 2.0), 1.0),
    "ordering": lambda: ordering.elimination_order(SPARSE_DEFINITE),
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_stops_when_the_time_is_up(name, clock, monkeypatch):
    monkeypatch.setattr(ordering, "STINT", 100)
    clock.tick = 1.0
    with Budget(20), pytest.raises(OutOfTime):
        LOOPS[name]()
    assert 20 < clock.now < 25


def test_pauses_do_not_change_an_ordering(monkeypatch):
    whole = ordering.elimination_order(SPARSE_DEFINITE)
    monkeypatch.setattr(ordering, "STINT", 1)
    assert np.array_equal(ordering.elimination_order(SPARSE_DEFINITE), whole)


def lasso():
    x = co.Variable(ORDER)
    return co.Problem(co.sum_squares(SQUARE[:300] @ x - SQUARE[-1, :300]) + 0.1 * co.l1(x))


def graphical_lasso():
    X = co.Variable((70, 70), symmetric=True)
    return co.Problem(co.trace(DEFINITE[:70, :70] / ORDER @ X) - co.log_det(X) + 0.01 * co.l1(X))


@pytest.mark.parametrize(
    ("build", "module", "name"), [(lasso, sweeps, "descend"), (graphical_lasso, covariance, "sweep_columns")]
)
def test_compiled_sweeps_are_given_no_more_work_than_there_is_time_for(build, module, name, monkeypatch):
    kernel, allowances = getattr(module, name), []
    monkeypatch.setattr(module, name, lambda *given: allowances.append(given[-1]) or kernel(*given))
    build().solve("coordinate_descent", max_iter=5)
    unlimited, allowances[:] = max(allowances), []
    monkeypatch.setattr(Budget, "work_left", 1e6)
    build().solve("coordinate_descent", max_iter=5)
    assert max(allowances) < unlimited / 2


def linear_programme(name):
    rows = Term(Box(-1.0, 1.0, ORDER), as_operator(SQUARE[:, :100]))
    form = Form((rows, Term(WeightedSum(atoms.Abs(), 0.1, 100, 1), identity(100))), SQUARE[0, :100])
    method = METHODS[name](form, Options())
    return method, method.iterate(form.origin())


@pytest.mark.parametrize("name", ["interior_point", "piqp", "highs", "clarabel"])
def test_a_set_up_that_does_not_fit_is_not_begun(name, clock):
    method, iterates = linear_programme(name)
    with Budget(method.estimate().setup * budget.SECONDS_PER_UNIT), pytest.raises(OutOfTime, match=name):
        next(iterates)


def test_highs_does_not_begin_on_more_free_columns_than_it_has_time_for(clock):
    terms = (
        Term(WeightedSum(atoms.Square(), 1.0, 2000, 1), identity(2000)),
        Term(Box(0.0, 1.0, 2), as_operator(SCATTERED[:2])),
    )
    form = Form(terms, np.ones(2000))
    with Budget(1), pytest.raises(OutOfTime, match="first step"):
        next(METHODS["highs"](form, Options()).iterate(form.origin()))


@pytest.mark.parametrize("name", ["piqp", "clarabel"])
def test_an_engine_goes_by_the_time_that_its_steps_take(name, clock):
    method, iterates = linear_programme(name)
    whole = next(iterates).count
    clock.tick = 4 * method.estimate().per_iteration * budget.SECONDS_PER_UNIT
    with Budget(12 * clock.tick) as allowed, suppress(OutOfTime):
        assert next(linear_programme(name)[1]).count < whole
    assert allowed.elapsed < 1.5 * allowed.time_limit


def additive_system(size=1500, parts=7):
    """A sum of smooth curves, each in its own order of the samples. Pivoting fills it 200 times as much as LDLᵀ."""
    second = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size)).tocsr()
    differences = sp.block_diag([second[:, rng.permutation(size)] for _ in range(parts)])
    rows = sp.coo_array(sp.vstack([sp.hstack([sp.eye_array(size)] * parts), differences]))
    return Augmented(sum(rows.shape), rows.col, rows.shape[1] + rows.row)


def test_pivoting_must_fit_the_run_the_time_and_the_memory(clock, monkeypatch):
    system = additive_system()
    monkeypatch.setattr(budget, "memory_limit", lambda: 1e11)
    assert system.affords_pivoting(np.inf)
    assert not system.affords_pivoting(interior.CHEAP_PIVOTING)
    with Budget(15):
        assert not system.affords_pivoting(np.inf)
    monkeypatch.setattr(budget, "memory_limit", lambda: 1e9)
    assert not system.affords_pivoting(np.inf)


def test_pivoting_in_a_large_system_with_little_fill_is_allowed(clock):
    line = sp.eye_array(150, k=1)
    mesh = sp.coo_array(sp.kronsum(line, line))
    with Budget(15):
        assert Augmented(150**2, mesh.row, mesh.col).affords_pivoting(interior.CHEAP_PIVOTING)


@pytest.mark.parametrize("has_successor", [True, False])
def test_only_a_last_resort_pivots_at_any_price(has_successor):
    method, iterates = linear_programme("interior_point")
    method.has_successor = has_successor
    with np.errstate(all="ignore"):
        next(iterates)
    assert (method._piecewise[1].most_pivoting == np.inf) != has_successor


@pytest.mark.parametrize("name", METHODS)
def test_a_solve_that_is_cut_off_anywhere_leaves_its_caches_valid(name, monkeypatch):
    def build():
        x, weight = co.Variable(30), co.Parameter(nonneg=True, value=1.0)
        misfit = co.quad_form(x, DEFINITE[:30, :30] / ORDER) + co.sum_squares(SQUARE[:40, :30] @ x - SQUARE[-1, :40])
        return co.Problem(misfit + weight * co.l1(x))

    def check():
        if next(asks) == cut:
            raise OutOfTime

    expected, problem = build(), build()
    expected.solve(name, max_iter=50, warm_start=False)
    monkeypatch.setattr(budget, "check", check)
    for cut in range(12):  # noqa: B007
        asks = itertools.count()
        with suppress(OutOfTime):
            problem.solve(name, max_iter=50, warm_start=False)
    cut = -1
    problem.solve(name, max_iter=50, warm_start=False)
    assert (problem.status, problem.value) == (expected.status, pytest.approx(expected.value, rel=1e-6))
