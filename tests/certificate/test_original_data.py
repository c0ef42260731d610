"""A status is about the user's matrices, not about a root, a ridge or a QR factor of them."""

import cvxpy as cp
import mpmath
import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from compose.certificate.instances import ERROR, assess_each


def assert_right(result, minimum):
    assert result.status == "optimal"
    assert result.value == pytest.approx(minimum, rel=1e-5)
    assert result.lower_bound is None or result.lower_bound <= minimum + 1e-9 * abs(minimum)


class Smoothing:
    """Random walks about a level, which the differences ignore and which comes off the walks without rounding."""

    def __init__(self, n, order, weight, level):
        D = np.diff(np.eye(n), order, axis=0)
        self.P = D.T @ D
        self.series = level + np.cumsum(0.3 * np.random.default_rng(n).standard_normal((2, n)), axis=1)
        walks = (self.series - level).T
        trends = np.linalg.solve(np.eye(n) + weight * self.P, walks)
        self.misfits, self.roughness = ((trends - walks) ** 2).sum(axis=0), ((D @ trends) ** 2).sum(axis=0)
        self.minima = self.misfits + weight * self.roughness


def repeated(problem, parameter, values, way):
    """With the row form, whatever has run before in this process."""
    if way == "batch":
        return problem.batch({parameter: values}, method="active_set")
    return problem.path(parameter, values, method="active_set")


@pytest.mark.parametrize("level", [1.0, 1e2, 1e5, 1e9])
@pytest.mark.parametrize("way", ["batch", "path"])
@pytest.mark.parametrize(("n", "order", "weight", "stored"), [(310, 1, 10.0, sp.csr_array), (40, 2, 1600.0, np.array)])
def test_repeated_smoothing(n, order, weight, stored, way, level):
    case, x, y = Smoothing(n, order, weight, level), co.Variable(n), co.Parameter(n)
    problem = co.Problem(co.Minimize(co.sum_squares(x - y) + weight * co.quad_form(x, stored(case.P))))
    for result, minimum in zip(repeated(problem, y, case.series, way), case.minima, strict=True):
        assert_right(result, minimum)
        assert level > 1e2 or result.method == "active_set"


@pytest.mark.parametrize("level", [1.0, 1e6])
def test_a_matrix_that_is_a_parameter(level):
    case, x, y = Smoothing(20, 2, 50.0, level), co.Variable(20), co.Parameter(20)
    P = co.Parameter((20, 20), PSD=True, value=50 * case.P)
    problem = co.Problem(co.Minimize(co.sum_squares(x - y) + co.quad_form(x, P)))
    for result, minimum in zip(repeated(problem, y, case.series, "batch"), case.minima, strict=True):
        assert_right(result, minimum)


@pytest.mark.parametrize(("level", "passes"), [(1.0, True), (1e5, False)])
def test_a_limit_on_roughness(level, passes):
    case, x, y = Smoothing(30, 1, 5.0, level), co.Variable(30), co.Parameter(30)
    problem = co.Problem(co.Minimize(co.sum_squares(x - y)), [co.quad_form(x, case.P) <= case.roughness[0]])
    y.value = case.series[0]
    problem.solve(method="active_set")
    assert_right(problem.result, case.misfits[0])
    rows = problem._solver.cache.rows
    numbers = rows.template.numbers({}, 1)
    answers = rows.solver.run(numbers, 1, 1e-6)
    assert (assess_each(rows.template.form, numbers, answers.x, answers.y, 1e-6)[0, ERROR] <= 1e-6) == passes


@pytest.mark.parametrize("level", [1e3, 1e5, 1e7, 1e9])
@pytest.mark.parametrize(("order", "weight"), [(1, 1e5), (2, 1600.0), (3, 0.1)])
def test_one_large_series(order, weight, level):
    case, x = Smoothing(50, order, weight, level), co.Variable(50)
    problem = co.Problem(co.Minimize(co.sum_squares(x - case.series[0]) + weight * co.quad_form(x, case.P)))
    problem.solve()
    assert_right(problem.result, case.minima[0])


def test_a_complex_series_through_the_bridge():
    case, z = Smoothing(30, 2, 100.0, 1e7), cp.Variable(30, complex=True)
    cost = cp.sum_squares(z - [1, 1j] @ case.series) + 100 * cp.quad_form(z, case.P)
    problem = co.from_cvxpy(cp.Problem(cp.Minimize(cost)))
    problem.solve()
    assert_right(problem.result, case.minima.sum())


@pytest.mark.parametrize("seed", range(4))
def test_agreement_on_a_weighted_graph_costs_nothing(seed):
    D, x = np.diff(np.eye(40), axis=0), co.Variable(40)
    laplacian = D.T * np.random.default_rng(seed).uniform(0.1, 1.0, 39) @ D
    problem = co.Problem(co.Minimize(co.quad_form(x, laplacian)), [x[0] == 3.7])
    assert problem.solve() == pytest.approx(0.0, abs=1e-12)
    assert problem.status == "optimal"


@pytest.mark.parametrize("origin", [0.0, 1e6, 1.7e9])
def test_lines_through_clock_readings(origin):
    A, y = np.vander(np.arange(30.0), 2), co.Parameter(30)
    readings = origin + A[:, 0] + 1e-3 * np.random.default_rng(1).standard_normal((3, 30))
    minima = np.linalg.lstsq(A, (readings - origin - A[:, 0]).T)[1]
    problem = co.Problem(co.Minimize(co.sum_squares(A @ co.Variable(2) - y)))
    for result, minimum in zip(repeated(problem, y, readings, "batch"), minima, strict=True):
        assert_right(result, minimum)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_matrix_frac_of_a_nearly_singular_matrix(imaginary):
    rng = np.random.default_rng(2)
    basis = np.linalg.qr(rng.standard_normal((6, 6)) + imaginary * rng.standard_normal((6, 6)))[0]
    P, a, x = basis * np.geomspace(1, 1e-14, 6) @ basis.conj().T, rng.standard_normal(6), co.Variable(6)
    P = (P + P.conj().T) / 2
    with mpmath.workdps(60):
        exact = float(mpmath.fdot(a.tolist(), mpmath.lu_solve(P.tolist(), a.tolist())).real)
    problem = co.Problem(co.Minimize(co.matrix_frac(x, P)), [x == a])
    problem.solve()
    assert_right(problem.result, exact)


def test_a_very_long_step_on_a_singular_sparse_form():
    D = sp.csr_array(np.diff(np.eye(310), axis=0))
    assert np.isfinite(co.atoms.QuadForm(D.T @ D).prox(np.arange(310.0)[None], 1e20)).all()


def test_distributed_targets_with_a_large_level():
    da, rng = pytest.importorskip("dask.array"), np.random.default_rng(0)
    A = np.column_stack([np.ones(600), rng.integers(-50, 50, (600, 3))])
    y = 1e9 + A @ [1, 0.5, 2, 1] + 1e-3 * rng.standard_normal(600)
    residual = da.from_array(A, chunks=(200, 4)) @ co.Variable(4) - da.from_array(y, chunks=200)
    problem = co.Problem(co.Minimize(co.sum_squares(residual)))
    problem.solve()
    assert_right(problem.result, np.linalg.lstsq(A, y - 1e9)[1][0])
