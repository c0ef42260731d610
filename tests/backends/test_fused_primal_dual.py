"""The fused primal-dual iteration, on grids that are small enough for NumPy and Clarabel to check."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import compose as co
from compose import operators
from compose.atoms import Abs, Huber, Norm2, Square
from compose.backends.families import fused_primal_dual
from compose.backends.splits import dualised, fused
from compose.backends.splits.parts import ProxPart
from compose.canonical.form import Form, Term
from compose.functions import Box, WeightedSum
from compose.operators.axes import along_axis

SIDE = 18


@pytest.fixture
def small_grids(monkeypatch):
    monkeypatch.setattr(fused_primal_dual, "FUSED_FROM", 0)


def is_fused(plan):
    return any("compiled passes" in line for line in plan.rewrites)


def grid_maps():
    rng, gradient = np.random.default_rng(0), operators.image_gradient((37, 61))
    rows, columns = gradient.shape
    return {
        "plane": (gradient, 2, True),
        "volume": (operators.image_gradient((9, 14, 17)), 3, True),
        "interleaved": (along_axis(gradient, 1, 2), 2, False),
        "second differences": (operators.difference((37, 61), 1, 2), 1, False),
        "masked": (operators.chain(operators.diagonal(rng.random(rows) * (rng.random(rows) < 0.7)), gradient), 2, True),
        "scaled columns": (operators.chain(gradient, operators.diagonal(rng.random(columns))), 2, True),
        "shuffled": (operators.chain(operators.Select(rng.permutation(rows), -2.0, rows), gradient), 1, False),
    }


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("name", grid_maps())
def test_a_step_is_its_numpy_transcription(name, threads, monkeypatch):
    monkeypatch.setattr(fused, "thread_count", lambda work: threads)
    (operator, width, strided), rng = grid_maps()[name], np.random.default_rng(1)
    rows, size = operator.shape
    radii, offset, kinks = rng.random(rows // width), rng.standard_normal(rows), rng.standard_normal(size - 100)
    terms = (
        Term(WeightedSum(Norm2() if width > 1 else Huber(0.3), radii, rows // width, width, strided), operator, offset),
        Term(Box(-0.5, 0.25, 100), operators.Select(range(100), -0.5, size)),
        Term(WeightedSum(Abs(), 0.7, size - 100, 1), operators.Select(range(100, size), 1.0, size), -kinks),
    )
    form, y, x = Form(terms, np.zeros(size)), rng.standard_normal(rows), rng.standard_normal(size)
    start = type(form.origin())(x, (y, None, None))
    part = fused.FusedPart(form, [0], ProxPart(form, [1, 2]), start)
    part.convert(np.float64)
    step, linear, moved, ahead = rng.random(size), rng.standard_normal(size), x.copy(), np.empty(size)
    part.descend(moved, part.slope(step, linear, 0.2), ahead, 1.5)
    part.ascend(ahead, [0.4], 1.5)

    v = x - step * (operator.adjoint(y) + linear + 0.2 * x)
    shrunk = v[100:] - np.clip(v[100:] - kinks, -0.7 * step[100:], 0.7 * step[100:])
    new = np.concatenate([np.clip(v[:100], -0.5, 1.0), shrunk])
    w = y + 0.4 * (operator.apply(2 * new - x) + offset)
    if width > 1:
        table = w.reshape(width, -1) if strided else w.reshape(-1, width).T
        table *= np.minimum(1, radii / np.linalg.norm(table, axis=0))
    else:
        w = np.clip(w / (1 + 0.2 / radii), -0.6 * radii, 0.6 * radii)
    np.testing.assert_allclose(moved, x + 1.5 * (new - x), atol=1e-12)
    np.testing.assert_allclose(part.new_duals()[0], w, atol=1e-12)
    np.testing.assert_allclose(part.stencils[0].flat(part.tables(part.y)[0]), y + 1.5 * (w - y), atol=1e-12)
    image = operator.apply(x)
    assert image @ image <= part.stencils[0].bound @ x**2


def model(m, name, scale=1.0):
    """The same problem in either language, on a flat picture."""
    rng, size = np.random.default_rng(2), SIDE**2
    clean = np.kron(rng.random((3, 3)), np.ones((SIDE // 3, SIDE // 3))).ravel()
    noisy, known = scale * (clean + 0.1 * rng.standard_normal(size)), rng.random(size) < 0.4
    line = sp.diags_array([np.append(-np.ones(SIDE - 1), 0), np.ones(SIDE - 1)], offsets=[0, 1])
    down, across = sp.kron(line, sp.eye(SIDE), "csr"), sp.kron(sp.eye(SIDE), line, "csr")
    rays = sp.random(size // 2, size, 0.05, "csr", random_state=3)
    x, A = m.Variable(size, complex=name == "complex"), aslinearoperator(rays) if m is co else rays
    if m is co:
        variation = co.l21(co.gradient(x.reshape((SIDE, SIDE))))
    else:
        parts = [down @ x, across @ x]
        parts = [f(part) for part in parts for f in (cp.real, cp.imag)] if name == "complex" else parts
        variation = cp.sum(cp.norm(cp.vstack(parts), axis=0))
    if name == "inpainting":
        return m.Problem(m.Minimize(variation), [x[known] == noisy[known]]), x
    if name == "outliers":
        return m.Problem(m.Minimize(m.norm1(x - noisy) + 0.6 * variation)), x
    if name == "counts":
        return m.Problem(m.Minimize(m.sum(m.kl_div(rng.poisson(20 * clean) + 1.0, x)) + 0.3 * variation)), x
    if name == "stored differences":
        cost = m.sum_squares(x - noisy) + 0.2 * (m.norm1(down @ x) + m.norm1(across @ x))
        return m.Problem(m.Minimize(cost), [x <= 0.7]), x
    if name == "complex":
        return m.Problem(m.Minimize(m.sum_squares(x - (noisy + 1j * noisy[::-1])) + 0.2 * variation)), x
    if name == "ball":
        return m.Problem(m.Minimize(variation), [m.norm(A @ x - rays @ noisy) <= 2.0]), x
    misfit = m.multiply(known[: size // 2], A @ x) - rays @ noisy if name == "masked rays" else A @ x - rays @ noisy
    return m.Problem(m.Minimize(m.sum_squares(misfit) + 0.2 * scale * variation), [x >= 0.3 * scale]), x


CASES = [(name, "condat_vu") for name in ("inpainting", "outliers", "counts", "ball", "masked rays")]
CASES += [
    ("rays", "ppg"),
    ("rays", "proximal_ama"),
    ("stored differences", "proximal_ama"),
    ("complex", "proximal_ama"),
]


@pytest.mark.parametrize(("name", "method"), CASES)
def test_it_agrees_with_clarabel(name, method, small_grids):
    problem, best = model(co, name)[0], model(cp, name)[0].solve(solver="CLARABEL")
    plan = problem.plan(method=method)
    assert is_fused(plan) and plan.latex() and plan.steps
    assert problem.solve(method=method) == pytest.approx(best, rel=1e-5)
    assert problem.status == "optimal"


@pytest.mark.parametrize("scale", [1e-25, 1e-6, 1e6, 1e25])
def test_the_scale_of_the_data_does_not_matter(scale, small_grids):
    (problem, x), best = model(co, "rays", scale), model(cp, "rays")[0].solve(solver="CLARABEL")
    assert problem.solve(method="ppg", max_iter=1000) == pytest.approx(best * scale**2, rel=1e-5, abs=0)
    assert problem.status == "optimal" and x.value.min() == 0.3 * scale


def test_it_goes_on_in_double_precision(small_grids):
    problem = model(co, "stored differences")[0]
    problem.solve(method="proximal_ama", tol=1e-11, max_iter=2000)
    assert problem.status == "optimal"


def test_a_norm_that_is_too_low_is_raised(small_grids, monkeypatch):
    monkeypatch.setattr(dualised, "power_estimate", lambda *_: 1e-2)
    problem, best = model(co, "rays")[0], model(cp, "rays")[0].solve(solver="CLARABEL")
    assert problem.solve(method="ppg", max_iter=2000) == pytest.approx(best, rel=1e-5)


def test_a_hidden_row_has_the_gradient_of_its_constant_as_its_dual():
    mask, offset = np.array([0.0, 2.0, 0.0, 0.0]), np.array([1.0, 2.0, 3.0, 4.0])
    term = dualised.Dualised(Term(WeightedSum(Square(), 0.5, 4, 1), operators.diagonal(mask), offset), None, 1e-8)
    term.ascend(np.ones(4), 1.0, 1.0)
    np.testing.assert_allclose(term.dual(), [1.0, 2.0, 3.0, 4.0])


@pytest.mark.filterwarnings("ignore")
def test_problems_without_a_solution_are_found_out(small_grids):
    x = co.Variable((SIDE, SIDE))
    variation = co.l21(co.gradient(x))
    steep = co.Problem(variation, [co.diff(x, axis=0) >= 1, x >= 0, x <= 2])
    falling = co.Problem(variation + co.sum(x))
    for problem, status in ((steep, "infeasible"), (falling, "unbounded")):
        assert is_fused(problem.plan(method="condat_vu"))
        problem.solve(method="condat_vu", max_iter=2000)
        assert problem.status == status


def blurred(side, mode):
    x, picture = co.Variable((side, side)), np.random.default_rng(0).random((side, side))
    fit = co.sum_squares(co.convolve(np.ones((5, 5)) / 25, x, mode=mode) - picture)
    return co.Problem(fit + 0.01 * co.l21(co.gradient(x)))


def test_the_planner_takes_it_for_large_grids_without_an_exact_solve():
    plan = blurred(128, "same").plan()
    assert plan.method == "ppg" and is_fused(plan)
    assert blurred(128, "reflect").plan().method == "admm"
    assert not is_fused(blurred(128, "same").plan(textbook=True))
    assert not is_fused(blurred(40, "same").plan(method="ppg"))
