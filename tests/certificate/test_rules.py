"""The test's parts, against figures worked out by hand."""

import numpy as np
import pytest

import compose as co
from compose.canonical.form import Point
from compose.certificate import Certificate, Effort
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.sizes import Sizes

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def lowered(cost, constraints=()):
    return co.Problem(cost, constraints)._model.compiled(False).lowered.form


def figures(verdict):
    return verdict.error, verdict.estimated_error, verdict.gap, verdict.bound and verdict.bound.value, verdict.repair


@pytest.mark.parametrize("work", [0.0, 1e9])
@pytest.mark.parametrize("seed", range(4))
def test_a_verdict_does_not_depend_on_earlier_calls(seed, work):
    rng, x = np.random.default_rng(seed), co.Variable(6)
    A, b, D = rng.standard_normal((9, 6)), rng.standard_normal(9), rng.standard_normal((4, 6))
    problem = co.Problem(co.sum_squares(A @ x - b) + co.l1(D @ x), [x >= -1] * (seed % 2))
    problem.solve()
    form, solution = problem._model.compiled(False).regrouped.form, problem._solver.cache.last.point
    points = [Point(solution.x + error * rng.standard_normal(6), solution.duals) for error in (1e9, 0, 1, 1e-3, 1e-7)]
    used, effort = Certificate(form, 1e-6), Effort(1e-6, work)
    for point in points + points:
        assert figures(used.verify(point, effort)) == figures(Certificate(form, 1e-6).verify(point, effort))


def test_a_known_bound_is_evidence():
    x = co.Variable(2)
    form = lowered(co.sum_squares(x - [3.0, 0.5]) + 2 * co.l1(x))
    certificate, effort = Certificate(form, 1e-6), Effort(1e-6)
    exact, near = (Point(np.array(each), form.origin().duals) for each in ([2.0, 0.0], [2.001, 0.0]))
    bound = certificate.verify(exact, Effort(1e-6, 1e8)).bound
    assert float(bound.value) == pytest.approx(5.25, abs=1e-12)
    assert certificate.verify(near, effort, bound).gap == pytest.approx(1e-6 / 5.25, rel=1e-5)


def test_sizes_come_from_the_constants_and_are_carried_through_rows_without():
    x = co.Variable(2)
    low, high = Sizes(lowered(0, [4 * x[0] >= 20, x[0] - 1000 * x[1] == 0])).implied
    np.testing.assert_allclose([low, high], [[5, 0.005]] * 2)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_a_violation_counts_beside_its_own_row(scale):
    x = co.Variable(3)
    form = lowered(0, [scale * (x[0] + x[1]) >= scale * 2, x[2] >= 1e7])
    error = Feasibility(Primal(Sizes(form), np.array([1.0, 1 - 2e-5, 1e7]))).by_constants
    assert 0.9e-5 <= error <= 1.1e-5
