import pickle

import numpy as np
import pytest

import compose as co
from compose.report.batch import Batch
from compose.solve import batch as batching

pytestmark = pytest.mark.filterwarnings("error::compose.ComposeWarning")
WAYS = ["active_set", "admm"]


def projection(lib=co):
    """The nearest point of [0, ceiling]³."""
    x, point, ceiling = lib.Variable(3), lib.Parameter(3, name="point"), lib.Parameter(name="ceiling", value=1.0)
    return lib.Problem(lib.Minimize(lib.sum_squares(x - point)), [x >= 0, x <= ceiling]), x, point, ceiling


def points(count):
    return 2 * np.random.default_rng(0).standard_normal((count, 3))


@pytest.mark.parametrize("method", WAYS)
def test_each_instance_has_its_own_status_and_the_problem_is_left_alone(method):
    problem, x, point, ceiling = projection()
    point.value, given, tops = [0.5, 2, -1], points(4), np.array([1, -1, 0.5, 2])
    value = problem.solve()
    before = x.value, problem.constraints[1].dual_value
    with pytest.warns(co.ComposeWarning, match=r"infeasible for 1 \(1\)") as caught:
        results = problem.batch({point: given, ceiling: tops}, method=method)
    expected = np.where(tops[:, None] < 0, np.nan, np.clip(given, 0, tops[:, None]))
    assert len(caught) == 1 and list(results.status) == ["optimal", "infeasible", "optimal", "optimal"]
    np.testing.assert_allclose(results[x], expected, atol=1e-5)
    np.testing.assert_allclose(results[2 * x[0]], 2 * expected[:, 0], atol=1e-5)
    np.testing.assert_allclose(results[problem.constraints[1]], 2 * np.maximum(given - expected, 0), atol=1e-4)
    assert [each.value for each in results] == list(results.value) and results[1][x] is None
    assert results[-1][x] == pytest.approx(expected[3], abs=1e-5) and len(results[1:]) == 3
    assert (problem.value, list(point.value), ceiling.value) == (value, [0.5, 2, -1], 1)
    assert x.value is before[0] and problem.constraints[1].dual_value is before[1]
    assert list(pickle.loads(pickle.dumps(results)).value) == list(results.value)


def test_chunks_on_several_threads_keep_their_order(monkeypatch):
    monkeypatch.setattr(batching, "CHUNK_NUMBERS", 2000)
    monkeypatch.setattr(batching, "most_threads", lambda: 3)
    (problem, x, point, _), given = projection(), points(1001)
    results = problem.batch({point: given})
    np.testing.assert_allclose(results[x], np.clip(given, 0, 1), atol=1e-12)
    assert {each.method for each in results} == {"active_set"} and point.value is None


def test_an_exact_fit_and_a_search_for_any_point_need_no_fallback():
    rng = np.random.default_rng(0)
    A, truth, x, b = rng.standard_normal((30, 4)), rng.random((20, 4)), co.Variable(4), co.Parameter(30)
    for problem in [
        co.Problem(co.sum_squares(A @ x - b)),
        co.Problem(co.l1(A @ x - b)),
        co.Problem(0, [A @ x <= b + 1]),
    ]:
        results = problem.batch({b: truth @ A.T}, method="active_set")
        assert {each.method for each in results} == {"active_set"} and np.abs(results.value).max() < 1e-12


def test_a_model_without_a_row_form_is_looped_over():
    X, C = co.Variable((2, 2), PSD=True), co.Parameter((2, 2))
    results = co.Problem(co.sum_squares(X - C)).batch({C: [np.diag([1.0, -k]) for k in range(10)]})
    assert results.value == pytest.approx(np.arange(10) ** 2, abs=1e-6)


@pytest.mark.parametrize("method, keeper", [("active_set", "_keep_tested"), ("admm", "_keep")])
def test_ctrl_c_keeps_what_is_finished(method, keeper, monkeypatch):
    keep = getattr(Batch, keeper)

    def keep_then_interrupt(*args):
        keep(*args)
        raise KeyboardInterrupt

    monkeypatch.setattr(batching, "CHUNK_NUMBERS", 200)
    monkeypatch.setattr(batching, "most_threads", lambda: 2)
    monkeypatch.setattr(Batch, keeper, keep_then_interrupt)
    (problem, x, point, _), given = projection(), points(50)
    with pytest.warns(co.ComposeWarning, match="user_limit"):
        results = problem.batch({point: given}, method=method)
    assert results[0][x] == pytest.approx(np.clip(given[0], 0, 1), abs=1e-5) and point.value is None
    assert len(results) == 50 and results[49].status == "user_limit" and np.isnan(results[x][49]).all()


def test_bad_values_name_the_parameter_and_the_instance():
    problem, _, point, ceiling = projection()
    given, weight = points(20), co.Parameter(name="weight", nonneg=True)
    with pytest.raises(co.ShapeError, match="point has 20 values, but ceiling has 19, so instance 19"):
        problem.batch({point: given, ceiling: np.ones(19)})
    with pytest.raises(co.ShapeError, match=r"point has shape \(3,\).*\(instances, 3\), not \(3, 20\)"):
        problem.batch({point: given.T})
    with pytest.raises(co.DataError, match="weight is not a parameter of this problem"):
        problem.batch({weight: [1.0]})
    with pytest.raises(co.DataError, match="point has no value"):
        problem.batch({ceiling: [1.0]})
    with pytest.raises(co.DataError, match="Instance 2 .* weight is declared nonneg"):
        co.Problem(weight * co.abs(co.Variable())).batch({weight: [1, 0, -1]})
    for given[17, 1] in (np.nan, np.inf):
        with pytest.raises(co.DataError, match="Instance 17 .* point at index 1"):
            problem.batch({point: given})
    assert point.value is None and len(problem.batch({point: np.zeros((0, 3))})) == 0


@pytest.mark.parametrize("method", WAYS)
def test_cvxpys_objects_serve_as_keys(method):
    cp = pytest.importorskip("cvxpy")
    x, point, factors = cp.Variable(3), cp.Parameter(3), cp.Parameter(2, pos=True, value=[1.0, 1.0])
    limit = x <= cp.prod(factors)  # Only CVXPY can evaluate this function of a parameter.
    given, tops = points(3), np.array([[1.0, 0.5], [0.1, 2.0], [3.0, 1.0]])
    problem = co.from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [limit]))
    results = problem.batch({point: given, factors: tops}, method=method)
    expected = np.minimum(given, tops.prod(axis=1, keepdims=True))
    np.testing.assert_allclose(results[x], expected, atol=1e-5)
    np.testing.assert_allclose(results[limit], 2 * (given - expected), atol=1e-4)
    assert results[1][x] == pytest.approx(expected[1], abs=1e-5)
    assert x.value is None and point.value is None and list(factors.value) == [1, 1]
