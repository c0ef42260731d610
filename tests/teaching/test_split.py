"""The pieces of a split against closed forms, and methods of one's own."""

import pickle
import traceback
from functools import partial

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import compose as co

RNG = np.random.default_rng(4)
A, D, B, V = RNG.standard_normal((9, 5)), RNG.standard_normal((3, 5)), RNG.standard_normal(9), RNG.standard_normal(5)


def lasso(lib=co):
    x = lib.Variable(5, name="x")
    fit, penalty = 0.5 * lib.sum_squares(A @ x - B), 0.7 * lib.norm1(x)
    return lib.Problem(lib.Minimize(fit + penalty)), x, fit, penalty


@pytest.fixture(scope="module")
def minimum():
    return lasso(pytest.importorskip("cvxpy"))[0].solve("CLARABEL")


def soft(v, s):
    return np.sign(v) * np.maximum(np.abs(v) - s, 0)


def ista(split, step=None):
    x, step = np.zeros(split.size), step or 1 / split.f.lipschitz
    while True:
        x = split.g.prox(x - step * split.f.gradient(x), step)
        yield x


def test_the_pieces_are_their_closed_forms():
    x = co.Variable(5, name="x")
    split = co.Problem(0.5 * co.sum_squares(A @ x - B) + V @ x + 3 + 2 * co.l1(x - 1) + co.l1(D @ x - B[:3])).split()
    f, g, h, K, u = split.f, split.g, split.h, split.K, V[:3] / 3
    assert f.value(V) == pytest.approx(0.5 * np.sum((A @ V - B) ** 2) + V @ V + 3)
    np.testing.assert_allclose(f.gradient(V), A.T @ (A @ V - B) + V)
    assert [f.strong_convexity, f.lipschitz] == pytest.approx(np.linalg.eigvalsh(A.T @ A)[[0, -1]], rel=0.02)
    np.testing.assert_allclose(f.prox(V, 0.3), np.linalg.solve(np.eye(5) + 0.3 * A.T @ A, V + 0.3 * (A.T @ B - V)))
    slope = V + A.T @ B - V
    assert f.conjugate.value(V) == pytest.approx(slope @ np.linalg.solve(A.T @ A, slope) / 2 - B @ B / 2 - 3, rel=1e-5)
    np.testing.assert_allclose(g.prox(V, 0.3), 1 + soft(V - 1, 0.6))
    np.testing.assert_allclose(g.conjugate.prox(3 * V, 0.3), np.clip(3 * V - 0.3, -2, 2))
    assert (g.conjugate.value(V / 3), g.conjugate.value(9 * V)) == (pytest.approx(V.sum() / 3), np.inf)
    assert (h.value(u), h.conjugate.value(u)) == pytest.approx((np.abs(u - B[:3]).sum(), u @ B[:3]))
    np.testing.assert_allclose(h.prox(u, 0.3), B[:3] + soft(u - B[:3], 0.3))
    np.testing.assert_allclose(h.conjugate.prox(u, 2), np.clip(u - 2 * B[:3], -1, 1))
    assert isinstance(K, LinearOperator) and K.norm == pytest.approx(np.linalg.norm(D, 2), rel=0.01)
    np.testing.assert_allclose(K.T @ (K @ V), D.T @ D @ V)
    np.testing.assert_array_equal(split.values(V)[x], V)
    assert [each.applications for each in (f, g, h, K)] == [2, 2, 2, 2]
    assert "2 * l1(x - 1)" in repr(split) and r"\begin{aligned}" in split._repr_latex_()


def test_a_part_with_no_term_is_zero_and_a_set_is_infinite_outside():
    x = co.Variable(5, nonneg=True)
    split = co.Problem(0, [co.sum(x) == 1]).split()
    assert (split.f.value(V), split.f.lipschitz, split.g.value(V), split.g.value(abs(V))) == (0, 0, np.inf, 0)
    split.f.gradient(V)[:] = 1
    assert not split.f.gradient(V).any()
    split = co.Problem(co.sum_squares(x - V)).split(h=[x])
    np.testing.assert_array_equal(split.g.prox(V, 2), V)
    assert not split.g.conjugate.prox(V, 0.3).any() and split.g.conjugate.value(V) == np.inf
    empty = lasso()[0].split()
    assert empty.K.shape == (0, 5) and empty.h.value([]) == empty.K.norm == 0 and not (empty.K.T @ np.zeros(0)).any()


def test_sums_with_a_prox_may_go_in_g():
    x = co.Variable(5)
    equation, penalty, form = D @ x == B[:3], co.l1(x), co.quad_form(x[:3] - x[2:], D @ D.T)
    projection = V - np.linalg.pinv(D) @ (D @ V - B[:3])
    np.testing.assert_allclose(co.Problem(penalty, [equation]).split(g=equation, h=penalty).g.prox(V, 1), projection)
    np.testing.assert_allclose(co.Problem(penalty, [x >= 0]).split(g=penalty).g.prox(V, 0.2), np.maximum(V - 0.2, 0))
    R = D.T @ (np.eye(5)[:3] - np.eye(5)[2:])
    np.testing.assert_allclose(co.Problem(form).split(g=form).g.prox(V, 1), np.linalg.solve(np.eye(5) + 2 * R.T @ R, V))


def test_a_term_that_cannot_go_there_says_why():
    problem, x, fit, penalty = lasso()
    for wish, message in [
        ({"f": [penalty]}, "cannot go in f: it has no gradient"),
        ({"g": [fit]}, "share variables"),
        ({"g": [fit], "h": [fit]}, "both g and h"),
        ({"h": [co.l1(x)]}, "not a summand"),
        ({"h": ["fit"]}, "own summands"),
    ]:
        with pytest.raises(co.PlanningError, match=message):
            problem.split(**wish)
    for method, split, message in [
        ("pd3o", lasso()[0].split(), "this problem's own"),
        ("egadm", problem.split(h=[fit]), "its own way"),
        ("ppg", problem.split(h=[fit]), "no term is smooth"),
        ("condat_vu", problem.split(g=[fit], h=[penalty]), "no g"),
        ("chambolle_pock", problem.split(f=[fit]), "takes no f"),
    ]:
        with pytest.raises(co.PlanningError, match=message):
            problem.solve(method, split=split)


def test_the_lasso_races_under_three_splits(minimum):
    problem, _, fit, penalty = lasso()
    splits = [problem.split(h=[fit]), problem.split(g=[fit], h=[penalty]), problem.split(h=[fit, penalty])]
    race = co.compare(problem, [ista, "fista", *({"method": "chambolle_pock", "split": each} for each in splits)])
    assert len({run.label for run in race}) == 5 and race["ista"].bound is None
    assert len({run.history["error"][2] for run in race}) == 5
    assert all(run.status == "optimal" and run.value == pytest.approx(minimum, rel=1e-5) for run in race)
    for method in ("auto", "admm", "douglas_rachford", "condat_vu", "mfbs"):
        assert problem.solve(method, split=problem.split(h=[fit])) == pytest.approx(minimum, rel=1e-5)


def test_condat_vu_takes_the_fit_by_its_prox_when_it_is_in_h():
    problem, _, fit, _ = lasso()
    assert next(problem.iterate("condat_vu", split=problem.split(h=[fit]))).y.shape == (9 + 5,)


def test_a_split_follows_the_parameters():
    x, weight = co.Variable(5), co.Parameter(nonneg=True, value=1.0)
    penalty = co.l1(x)
    problem = co.Problem(0.5 * co.sum_squares(x - V) + weight * penalty)
    split, weight.value = problem.split(h=[penalty]), 0.2
    problem.solve("pd3o", split=split)
    np.testing.assert_allclose(x.value, soft(V, 0.2), atol=1e-5)


def test_a_method_of_ones_own_is_judged_by_the_usual_test(minimum):
    problem, x, fit, _ = lasso()
    split = problem.split()
    assert problem.solve(ista, split=split) == pytest.approx(minimum, rel=1e-6)
    assert (problem.status, problem.result.method) == ("optimal", "ista")
    assert split.f.applications == split.g.applications == problem.result.iterations
    assert "ista" in problem.explain() and "your own code" in problem.plan(ista).latex()
    problem.solve(lambda split: ista(split))
    assert pickle.loads(pickle.dumps(problem)).status == "optimal"
    for method, steps in ((partial(ista, step=0.01), None), (ista, {"step": 0.01})):
        np.testing.assert_allclose(next(problem.iterate(method, steps=steps))[x], soft(0.01 * A.T @ B, 0.007))

    def stuck(split):
        while True:
            yield np.ones(split.size)

    with pytest.warns(co.ComposeWarning, match="user_limit"):
        problem.solve(stuck, max_iter=50)

    def in_place(split, with_y):
        x, y, t = np.zeros(split.size), np.zeros(split.h.size), 1 / split.K.norm
        while True:
            old = x.copy()
            x[:] = split.g.prox(x - t * split.K.rmatvec(y), t)
            y[:] = split.h.conjugate.prox(y + t * split.K.matvec(2 * x - old), t)
            yield (x, y) if with_y else x

    for with_y in (True, False):
        value = problem.solve(partial(in_place, with_y=with_y), split=problem.split(h=[fit]))
        assert problem.status == "optimal" and value == pytest.approx(minimum, rel=1e-6)


@pytest.mark.parametrize(
    ("yields", "message"),
    [
        ([np.zeros(5), np.full(5, np.nan)], "yielded NaN in x at iteration 2"),
        ([np.zeros(5)], "ended after 1"),
        ([], "ended"),
    ],
)
def test_a_method_that_breaks_off_says_so(yields, message):
    def mine(split):
        yield from yields

    problem = lasso()[0]
    with pytest.warns(co.ComposeWarning, match=f"user_limit: mine {message}"):
        problem.solve(mine)
    with pytest.warns(co.ComposeWarning, match=message):
        list(problem.iterate(mine))
    race = co.compare(problem, [mine, "fista"])
    assert message in race["mine"].note and race["fista"].status == "optimal"


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda split: iter([np.zeros((5, 1))]), r"yielded at iteration 1 must have shape \(5,\), not \(5, 1\)"),
        (lambda split: iter([(V, V)]), "multiplier y"),
        (lambda split: iter([(V, V, V)]), "3 items"),
        (lambda split: iter([None]), "real vector"),
        (lambda split: V, "is a generator"),
        (lambda: iter([V]), "first argument"),
        (lambda split: iter([split.g.prox(V, -1)]), "positive"),
    ],
)
def test_a_mistake_in_a_method_is_named(method, message):
    with pytest.raises(co.ComposeError, match=message):
        lasso()[0].solve(method)


def test_an_exception_keeps_its_traceback():
    def faulty(split):
        yield np.linalg.inv(np.zeros((5, 5)))

    for run in (lambda problem: problem.solve(faulty), lambda problem: co.compare(problem, faulty)):
        with pytest.raises(np.linalg.LinAlgError) as caught:
            run(lasso()[0])
        assert "faulty" in [frame.name for frame in traceback.extract_tb(caught.tb)]


def test_the_explanation_fits_on_a_screen_in_the_users_words():
    z = co.Variable(5, name="z")
    problem = co.Problem(co.logistic(A @ z) + co.l1(D @ z))
    problem.solve()
    text, full = problem.explain(), problem.explain(full=True)
    assert len(text.splitlines()) <= 20 and "Rival" in text and "subgradient" not in text
    assert "l1 is composed" in full and "logistic needs" in full and "abs" not in full and "softplus" not in full
    assert "‖M‖ " not in lasso()[0].explain()
    with pytest.raises(co.PlanningError, match="l1 is composed"):
        problem.solve("proximal_gradient")
