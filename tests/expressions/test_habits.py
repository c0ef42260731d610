"""What users of CVXPY and pandas write without thinking, against closed forms."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import compose as co

pytestmark = pytest.mark.filterwarnings("error::compose.errors.ComposeWarning")
rng = np.random.default_rng(0)
A, b = rng.standard_normal((6, 4)), rng.standard_normal(4)
S = A.T @ A
NAMES = list("abcd")
FRAME, SERIES = pd.DataFrame(S, NAMES, NAMES), pd.Series(b, NAMES, name="mu")
REVERSED = SERIES[::-1]
NOTHING = np.zeros(4, dtype=bool)


def test_labels_in_another_order_keep_their_positions_and_warn():
    w = co.Variable(4, "w")
    told = r"Series 'mu' in .* DataFrame in quad_form.* another order.*'d' and 'a'.*reindex.*to_numpy"
    with pytest.warns(co.ComposeWarning, match=told) as caught:
        co.Problem(co.quad_form(w, FRAME) - 2 * REVERSED @ w).solve(tol=1e-10)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_allclose(w.value, np.linalg.solve(S, b[::-1]), rtol=1e-4)


MEETINGS = {
    "product": lambda w, s: co.Problem(w @ FRAME @ w - s @ w),
    "columns": lambda w, s: co.Problem(co.sum_squares(pd.DataFrame(A, columns=NAMES) @ w) + w @ s),
    "rows": lambda w, s: co.Problem(co.sum_squares(pd.DataFrame(S, NAMES) @ w - s)),
    "constraint": lambda w, s: co.Problem(co.sum_squares(w - SERIES), [w <= s]),
    "weights": lambda w, s: co.Problem(co.sum(co.multiply(abs(s), co.abs(w - SERIES)))),
    "maximum": lambda w, s: co.Problem(co.sum_squares(w) + co.sum(co.maximum(w, SERIES, s - 2 * w))),
    "parameter": lambda w, s: co.Problem(co.sum_squares(w - SERIES) + co.Parameter(4, value=s) @ w),
    "bounds": lambda w, s: co.Problem(co.sum_squares(co.Variable(4, bounds=(s, None)) - SERIES)),
    "transpose": lambda w, s: co.Problem(co.sum_squares((co.Variable((2, 4)) - SERIES).T.sum(axis=1) - s)),
}


@pytest.mark.parametrize("name", MEETINGS)
def test_labels_are_compared_wherever_they_meet(name):
    for agreeing in (2 * SERIES, REVERSED.to_numpy(), REVERSED.reset_index(drop=True), pd.Series(b, [0, 1, 2, 3])):
        MEETINGS[name](co.Variable(4), agreeing).plan()
    for other, told in [(REVERSED, "another order"), (SERIES.rename({"c": "z"}), "differ: at position 2")]:
        with pytest.warns(co.ComposeWarning, match=told):
            MEETINGS[name](co.Variable(4), other).plan()


def test_labels_that_never_meet_give_no_warning():
    x, y, table = co.Variable(4), co.Variable(4), pd.DataFrame(S, list("wxyz"), NAMES)
    fit = co.sum_squares(table @ x - pd.Series(b, table.index)) + SERIES @ x
    problem = co.Problem(fit + co.sum_squares(y - REVERSED) + co.sum_squares(x[::-1] - REVERSED), [x.sum() == y.sum()])
    pickle.loads(pickle.dumps(problem)).solve()


def test_new_labels_of_a_parameter_are_compared():
    w, returns = co.Variable(4), co.Parameter(4, "returns", SERIES)
    problem = co.Problem(co.quad_form(w, FRAME) - returns @ w)
    problem.solve()
    problem.solve()
    returns.value = REVERSED
    with pytest.warns(co.ComposeWarning, match="for returns"):
        problem.solve()


EMPTY_TERMS = [
    *("sum(x[m])", "x[m].sum()", "sum_squares(x[m] - b[m])", "b[m] @ x[m]", "l1(x[m])", "norm(x[m])", "norm_inf(x[m])"),
    *("sum(exp(x[m] - x[0]))", "sum(-log(x[m]))", "sum(maximum(x[m], 1))", "sum(huber(x[m]))", "sum(x[m] ** 1.5)"),
    *("sum(multiply(b[m], x[m]) / b[m])", "quad_form(x[m], S[m][:, m])", "norm(A[:, m] @ x[m])", "logistic(x[m])"),
    *("sum(x[np.flatnonzero(m)])", "sum(x[[]])", "sum(vstack([x, x])[:, m].T)", "sum(hstack([x[m], x[m]]))"),
]


@pytest.mark.parametrize("source", EMPTY_TERMS)
def test_a_mask_that_selects_nothing_adds_zero(source):
    x = co.Variable(4)
    term = eval(source, {name: getattr(co, name) for name in co.__all__} | globals() | {"x": x, "m": NOTHING})
    assert co.Problem(co.sum_squares(x - b) + 1 + term).solve() == pytest.approx(1)
    np.testing.assert_allclose(x.value, b, atol=1e-4)
    assert term.value == 0


def test_a_mask_that_selects_nothing_constrains_nothing():
    x = co.Variable(4)
    constraints = [x[NOTHING] >= 9, x[NOTHING] == b[NOTHING], b[NOTHING] >= co.abs(x[NOTHING]), x[NOTHING].sum() <= 1]
    problem = co.Problem(co.sum_squares(co.hstack([x[NOTHING], x]) - b), [*constraints, x >= 0])
    assert problem.solve() == pytest.approx(np.sum(np.minimum(b, 0) ** 2), rel=1e-5)
    assert problem.constraints[0].dual_value.shape == x[NOTHING].value.shape == (0,)
    np.testing.assert_allclose(problem.constraints[4].dual_value, -2 * np.minimum(b, 0), atol=1e-3)
    with pytest.warns(co.ComposeWarning, match="infeasible"):
        assert co.Problem(co.sum_squares(x), [co.sum(x[NOTHING]) >= 0.1]).solve() == np.inf


@pytest.mark.parametrize("function", [co.max, co.min, co.mean, co.log_sum_exp, co.geo_mean, co.var])
def test_what_has_no_value_on_nothing_says_so(function):
    with pytest.raises(co.ShapeError, match="empty"):
        function(co.Variable(4)[NOTHING])


@pytest.mark.parametrize("true", [True, np.True_, np.ones(3) >= 0], ids=repr)
def test_true_is_ignored(true):
    x = co.Variable()
    problem = co.Problem(x, [true, x >= 2, true])
    assert problem.solve() == pytest.approx(2) and problem.constraints[1].dual_value == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("false", [False, np.False_, np.arange(3) > 0], ids=repr)
@pytest.mark.parametrize("has_variables", [True, False])
def test_false_is_infeasible_and_named(false, has_variables):
    x = co.Variable() if has_variables else 3.0
    problem = co.Problem(x, [True, x >= 2, false])
    with pytest.warns(co.ComposeWarning, match=r"(?s)infeasible.*constraint 2 \(False\)"):
        assert problem.solve() == np.inf
    assert problem.status == "infeasible"


FORMS = {
    "x @ S @ x": S,
    "x.T @ S @ x": S,
    "x.T @ (S @ x)": S,
    "(S @ x).T @ x": S,
    "0.5 * x.T @ S @ x": S / 2,
    "weight * x @ S @ x / 4": 0.75 * S,
    "-(x / 2) @ (-S) @ x": S / 2,
    "x @ x": np.eye(4),
    "x.T @ A.T @ A @ x": S,
    "(A @ x) @ (A @ x)": S,
    "x @ A.T @ np.diag(np.arange(6)) @ A @ x": A.T @ np.diag(np.arange(6)) @ A,
    "x @ sp.csr_array(S) @ x": S,
    "x @ matrix @ x": S,
    "x[:, None].T @ S @ x[:, None]": S,
}


@pytest.mark.parametrize("source", FORMS)
def test_a_product_of_a_vector_with_itself_is_a_quadratic_form(source):
    x, weight, matrix = co.Variable(4), co.Parameter(nonneg=True, value=3), co.Parameter((4, 4), value=S)
    form = eval(source, globals() | {"x": x, "weight": weight, "matrix": matrix, "sp": sp})
    co.Problem(form - 2 * b @ x).solve(tol=1e-10)
    np.testing.assert_allclose(x.value, np.linalg.solve(FORMS[source], b), rtol=1e-4)
    assert form.value == pytest.approx(x.value @ FORMS[source] @ x.value)


def test_a_residual_that_is_typed_twice_is_one_vector():
    x = co.Variable(4, "x", value=np.ones(4))
    form = (x - b).T @ S @ (x - b)
    assert form.is_convex() and form.value == pytest.approx((1 - b) @ S @ (1 - b))
    assert (x @ -S @ x).curvature == "CONCAVE" and repr(x @ S @ x) == "x @ <4x4 array> @ x"


@pytest.mark.parametrize(
    "source",
    [
        *("x @ S @ y", "(x - b) @ S @ x", "x[::-1] @ S @ x", "x @ np.diag([1, 1, 1, -1]) @ x", "x @ np.triu(S) @ x"),
        *("x[:, None] @ x[None, :]", "X.T @ S @ X", "z @ S @ z", "co.multiply(b, x) @ x"),
    ],
)
def test_other_products_of_variables_are_refused(source):
    leaves = {"x": co.Variable(4), "y": co.Variable(4), "X": co.Variable((4, 4)), "z": co.Variable(4, complex=True)}
    with pytest.raises(co.DCPError):
        eval(source, globals() | leaves)


LIMITS = [[np.inf, -1, 0.5, np.inf], [-2, np.inf, np.inf, -3], [np.inf] * 4, [-1.0] * 4, [-1, np.inf, -1, -1]]
BOUNDS = {
    "above": lambda x, limit: [x <= limit],
    "below": lambda x, limit: [-x >= -limit],
    "scaled": lambda x, limit: [2 * limit >= 2 * x],
    "entries": lambda x, limit: [x[i] <= limit[i] for i in range(4)],
    "difference": lambda x, limit: [x - limit <= 0],
    "composed": lambda x, limit: [np.eye(4)[::-1] @ x <= limit[::-1]],
    "attribute": lambda x, limit: [co.Variable(4, bounds=(None, limit)) == x],
}


@pytest.mark.parametrize("name", BOUNDS)
def test_a_parameter_that_is_a_bound_may_be_infinite(name):
    x, limit = co.Variable(4), co.Parameter(4, value=LIMITS[0])
    problem = co.Problem(co.sum_squares(x - b), BOUNDS[name](x, limit))
    for limit.value in LIMITS:
        with warnings.catch_warnings(action="error"):
            problem.solve(tol=1e-9)
        np.testing.assert_allclose(x.value, np.minimum(b, limit.value), atol=1e-4)
    limit.value = [0, 0, -np.inf, 0]
    with pytest.raises(co.DataError, match="No finite value"):
        problem.solve()


@pytest.mark.parametrize("source", ["limit @ x", "co.norm(x - limit)", "x == limit", "co.multiply(limit, x) <= 1"])
def test_a_parameter_that_is_more_than_a_bound_must_be_finite(source):
    x, limit = co.Variable(4), co.Parameter(4, "limit", np.ones(4))
    part = eval(source)
    cost, constraints = (0, [part]) if isinstance(part, co.Constraint) else (part, [])
    problem = co.Problem(co.sum_squares(x) + cost, [x <= limit, *constraints])
    problem.solve()
    problem.solve()
    limit.value = [1, 1, np.inf, 1]
    with pytest.raises(co.DataError, match="infinity .* limit at index 2"):
        problem.solve()


def test_an_imaginary_part_that_is_only_rounding_is_no_condition():
    unitary = np.linalg.qr(A[:3, :3] + 1j * A[3:, :3])[0]
    rotated = unitary @ np.diag([1.0, 2.0, 3.0]) @ unitary.conj().T
    x = co.Variable(3)
    equation = co.trace(rotated @ (unitary @ co.diag(x) @ unitary.conj().T)) == 14
    co.Problem(co.sum_squares(x), [equation]).solve(tol=1e-9)
    np.testing.assert_allclose(x.value, [1, 2, 3], rtol=1e-4)


def test_a_small_imaginary_part_is_a_condition():
    z, t = co.Variable(complex=True, value=1j), co.Variable(value=0)
    assert (z == 1e15).expression.value.imag == (z + 1e15 * t == 0).expression.value.imag == 1
