"""Bounds from projected duals, as large problems get them, on models that are small enough for Clarabel."""

import math
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import compose as co
from compose.canonical.form import Point
from compose.certificate import Certificate, Effort, projection
from compose.certificate.dual import Dual
from compose.certificate.primal import Primal
from tests.solve.scripts import form_of

cp = pytest.importorskip("cvxpy")
SIDE = 8
SIZE = SIDE * SIDE


def differences(shape):
    """The matrix of `co.gradient`, one block for each axis."""
    blocks = []
    for axis, length in enumerate(shape):
        step = sp.diags_array([np.r_[-np.ones(length - 1), 0], np.ones(length - 1)], offsets=[0, 1])
        before, after = (sp.eye_array(math.prod(part)) for part in (shape[:axis], shape[axis + 1 :]))
        blocks.append(sp.kron(sp.kron(before, step), after).tocsr())
    return blocks


class Ours:
    """The pieces of a model in compose, whose data is known only by its products."""

    m = co

    def times(self, matrix, x):
        return aslinearoperator(matrix) @ x

    def variation(self, x, shape=(SIDE, SIDE)):
        return co.l21(co.gradient(co.reshape(x, shape)))


class Theirs:
    m = cp

    def times(self, matrix, x):
        return matrix @ x

    def variation(self, x, shape=(SIDE, SIDE)):
        return cp.sum(cp.norm(cp.vstack([block @ x for block in differences(shape)]), 2, axis=0))


class Data:
    def __init__(self, seed, weight):
        self.rng, self.weight = (rng := np.random.default_rng(seed)), weight
        self.truth = np.kron(rng.random((2, 2)) * [[0, 1], [1, 1]], np.ones((4, 4))).ravel()
        self.A = rng.random((40, SIZE)) * (rng.random((40, SIZE)) < 0.2)
        self.y = self.A @ self.truth + 0.05 * rng.standard_normal(40)
        self.counts, self.known = rng.poisson(self.A @ self.truth), np.flatnonzero(rng.random(SIZE) < 0.4)
        self.frame = np.vstack([np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0] for _ in range(2)])
        self.waves = (rng.standard_normal((40, SIZE, 2)) @ [1, 1j]) / SIDE
        self.table = sp.random_array((200, SIZE), density=0.1, rng=rng, format="csr") * 10 ** rng.uniform(-1, 1, SIZE)
        self.table, self.targets = sp.csr_array(self.table), rng.standard_normal(200)


def fit(w, d, x):
    return w.m.sum_squares(w.times(d.A, x) - d.y)


def picture(w, x):
    return w.m.reshape(x, (SIDE, SIDE), order="C")


def generalised_variation(w, d, x):
    D, slopes = differences((SIDE, SIDE)), w.m.Variable((2, SIZE))
    first = w.m.vstack([D[0] @ x - slopes[0], D[1] @ x - slopes[1]])
    second = w.m.vstack([D[0] @ slopes[0], D[1] @ slopes[1], D[0] @ slopes[1] + D[1] @ slopes[0]])
    penalty = w.m.sum(w.m.norm(first, 2, axis=0)) + 2 * w.m.sum(w.m.norm(second, 2, axis=0))
    return w.m.sum_squares(x - d.truth) + d.weight * penalty, []


def complex_unknowns(w, d, x):
    z = w.m.Variable(SIZE, complex=True)
    penalty = w.m.sum(w.m.abs(differences((SIDE, SIDE))[0] @ z)) + w.m.sum(w.m.abs(w.times(d.frame[:SIZE], z)))
    return w.m.sum_squares(w.times(d.waves, z) - d.waves @ d.truth) + d.weight * penalty, []


def classifier(w, d, x):
    margins = w.m.multiply(np.sign(d.targets), d.table @ x + w.m.Variable())
    return w.m.sum(w.m.pos(1 - margins)) + d.weight * w.m.norm1(x), []


MODELS = {
    "variation": lambda w, d, x: (fit(w, d, x) + d.weight * w.variation(x), []),
    "volume": lambda w, d, x: (fit(w, d, x) + d.weight * w.variation(x, (4, 4, 4)), []),
    "not negative": lambda w, d, x: (fit(w, d, x) + d.weight * w.variation(x), [x >= 0]),
    "tv within bounds": lambda w, d, x: (fit(w, d, x) + d.weight * w.m.tv(picture(w, x)), [x >= 0, x <= 0.8]),
    "counts": lambda w, d, x: (
        w.m.sum(w.m.kl_div(d.counts, w.times(d.A, x) + 0.1)) + d.weight * w.variation(x),
        [x >= 0],
    ),
    "inpainting": lambda w, d, x: (w.m.tv(picture(w, x)), [x[d.known] == d.truth[d.known]]),
    "ball": lambda w, d, x: (w.variation(x), [w.m.norm(w.times(d.A, x) - d.y, 2) <= 0.3]),
    "frame": lambda w, d, x: (fit(w, d, x) + d.weight * w.m.norm1(w.times(d.frame, x)), []),
    "deviations": lambda w, d, x: (w.m.norm1(d.table @ x - d.targets), []),
    "huber": lambda w, d, x: (w.m.sum(w.m.huber(w.times(d.table, x) - d.targets, d.weight)), []),
    "generalised variation": generalised_variation,
    "complex": complex_unknowns,
    "classifier": classifier,
}


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    monkeypatch.setattr(projection, "LEAST_SIZE", 0)


def posed(name, seed=0, weight=0.2):
    """The problem, and its minimum by Clarabel."""
    data = Data(seed, weight)
    (cost, rows), (twin_cost, twin_rows) = (MODELS[name](w, data, w.m.Variable(SIZE)) for w in (Ours(), Theirs()))
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        minimum = cp.Problem(cp.Minimize(twin_cost), twin_rows).solve(solver="CLARABEL", **tight)
    return co.Problem(cost, rows), minimum


def iterate_of(problem, count):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", co.ComposeWarning)
        problem.solve(method="condat_vu", max_iter=count, tol=1e-9)
    return problem._solver.cache.last.point


def slack(minimum):
    """What Clarabel's own answer may be off by."""
    return 1e-8 * max(abs(minimum), 1.0)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=4)
@given(
    seed=st.integers(0, 10**6),
    weight=st.sampled_from([0.01, 0.2, 3.0]),
    count=st.sampled_from([3, 30, 150]),
    noise=st.sampled_from([0.0, 1e-3, 1.0]),
)
def test_no_bound_is_above_the_minimum(name, seed, weight, count, noise):
    problem, minimum = posed(name, seed, weight)
    point, rng = iterate_of(problem, count), np.random.default_rng(seed)
    assert (problem.result.lower_bound or -math.inf) <= minimum + slack(minimum)
    x, *duals = (each + noise * rng.standard_normal(each.size) for each in (point.x, *point.duals))
    effort = Effort(1e-6, 1e10, most_residual=-math.inf, wants_bound=True)
    bound = Certificate(form_of(problem), 1e-6).verify(Point(x, tuple(duals)), effort).bound
    assert bound is None or bound.value <= minimum + slack(minimum)


@pytest.mark.parametrize("name", MODELS)
def test_a_projection_alone_proves_a_good_iterate(name):
    problem, minimum = posed(name)
    count = 2000 if name == "classifier" else 600  # Its duals are found long after its objective.
    point, certificate = iterate_of(problem, count), Certificate(form_of(problem), 1e-4)
    dual = Dual.completed(primal := Primal(certificate.sizes, point.x), point.duals).projected
    feasible = certificate.projection.projected(dual, 8e-4 * minimum, 1e12, True).dual
    terms = zip(certificate.form.terms, feasible.ys, strict=True)
    residual = certificate.form.linear + sum(term.operator.adjoint(y) for term, y in terms)
    assert np.abs(residual).max() <= 1e-13 * max(np.abs(y).max() for y in feasible.ys) * certificate.sizes.columns.max()
    assert minimum * (1 - 1e-3) <= primal.total(feasible.value(), certificate.form.constant) <= minimum + slack(minimum)


@pytest.mark.parametrize("apart", [1e-7, 1e-9, 1e-11])
def test_a_bound_allows_for_a_solution_far_along_twin_columns(apart):
    B = np.random.default_rng(0).standard_normal((100, 4))
    A, y = np.c_[B[:, 0], B[:, 0] + apart * B[:, 1], B[:, 2]], B @ [1, 3, 1, 0.3]
    minimum = np.linalg.lstsq(np.c_[A[:, 0], (A[:, 1] - A[:, 0]) / apart, A[:, 2]], y)[1][0]
    form = form_of(co.Problem(co.sum_squares(aslinearoperator(A) @ co.Variable(3) - y)))
    for x in np.random.default_rng(1).standard_normal((8, 3)):
        effort = Effort(1e-6, 1e10, most_residual=-math.inf, wants_bound=True)
        assert Certificate(form, 1e-6).verify(Point(x, (None,)), effort).bound.value <= minimum


def test_a_map_in_single_precision_has_a_bound():
    data, x = Data(0, 0.2), co.Variable(SIZE)
    single = aslinearoperator(data.A.astype("f"))
    single._matvec, single._rmatvec = (lambda v, A=A: A @ v.astype("f") for A in (single.A, single.A.T))
    problem = co.Problem(co.sum_squares(single @ x - data.y) + 0.2 * Ours().variation(x))
    problem.solve(tol=1e-4)
    minimum = posed("variation")[1]
    assert problem.status == "optimal" and problem.result.gap_is_proven
    assert minimum * (1 - 1e-3) <= problem.result.lower_bound <= minimum * (1 + 1e-6)
