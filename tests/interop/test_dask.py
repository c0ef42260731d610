"""Dask arrays on the local scheduler, against CVXPY. `test_dask_samples.py` has more rows than are fetched."""

import pickle
import subprocess
import sys
import tracemalloc
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from tests.interop.dask_models import cvxpy_words, optimum

pytestmark = pytest.mark.filterwarnings("error::compose.errors.ComposeWarning")
dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

M, N = 600, 12
rng = np.random.default_rng(1)
X = rng.standard_normal((M, N)) * (rng.random((M, N)) < 0.6)
score = X @ np.repeat([1.0, 0.0, -0.7], N // 3)
y = np.sign(score + 0.5 + rng.logistic(size=M))
b = score + 3 + rng.standard_t(3, M)
counts = rng.poisson(np.exp(score / 4 + 1))
weights = rng.random(M) * (rng.random(M) < 0.9)
classes = np.eye(3)[np.digitize(score + rng.logistic(size=M), [-1, 1])]
G = rng.standard_normal((20, N)) * (rng.random((20, N)) < 0.2)


def lazy(array):
    return da.from_array(array, (250, -1)[: array.ndim], asarray=False)


def in_memory(array):
    return array


@pytest.fixture(autouse=True)
def passes():
    """Every graph that is run."""
    graphs = []

    def get(graph, keys, **options):
        graphs.append(graph)
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=get):
        yield graphs


def mean_logistic(X, y, w, c, unit=1.0, co=co):
    return co.logistic(co.multiply(-y, X @ w + c)) / M + 0.01 * unit * co.l1(w)


def multinomial(co, L, w, c):
    W, c = co.Variable((N, 3)), co.Variable(3)
    scores = L(X) @ W + c
    return co.sum(co.log_sum_exp(scores, axis=1)) - co.sum(co.multiply(L(classes), scores)) + co.l1(W) + co.l1(c)


MODELS = {
    "headline": lambda co, L, w, c: co.logistic(L(-y[:, None] * X) @ w) + 3 * co.l1(G @ w),
    "mean": lambda co, L, w, c: mean_logistic(L(X), L(y), w, c, co=co) + 0.01 * co.l1(co.diff(w)),
    "labels in memory": lambda co, L, w, c: mean_logistic(L(X), y, w, c, co=co),
    "unpenalised": lambda co, L, w, c: co.mean(co.softplus(-co.multiply(L(y), L(X) @ w + c))),
    "boolean labels": lambda co, L, w, c: co.sum(co.softplus(L(X) @ w) - co.multiply(L(y > 0), L(X) @ w)) + co.l1(w),
    "lasso": lambda co, L, w, c: co.sum_squares(L(X) @ w + c - L(b)) + 30 * co.l1(w),
    "weighted squares": lambda co, L, w, c: L(weights) @ co.square(b - L(X) @ w),
    "weighted huber": lambda co, L, w, c: co.sum(co.multiply(L(weights), co.huber(L(b) - L(X) @ w - c, 2))) + co.l1(w),
    "poisson": lambda co, L, w, c: co.sum(co.exp(L(X) @ w + c)) - L(counts) @ (L(X) @ w + c) + co.l1(w),
    "likelihood": lambda co, L, w, c: co.Maximize(co.sum(co.multiply(L(counts), L(X) @ w + c) - co.exp(L(X) @ w + c))),
    "squared hinge": lambda co, L, w, c: co.sum_squares(co.pos(1 - co.multiply(L(y), L(X) @ w))) + co.sum_squares(w),
    "sliced variable": lambda co, L, w, c: co.logistic(co.multiply(-y, L(X[:, 1:]) @ w[1:] + w[0])) + co.l1(w[1:]),
    "two matrices": lambda co, L, w, c: co.logistic((L(X[:, :5]) @ w[:5] + X[:, 5:] @ w[5:]) / L(-y)) + co.norm2(w),
    "two losses": lambda co, L, w, c: mean_logistic(L(X), y, w, c, co=co) + co.mean(co.huber(L(X[:99]) @ w - b[:99])),
    "multinomial": multinomial,
    "many outputs": lambda co, L, w, c: co.sum_squares(L(X) @ co.Variable((N, 3)) + c - L(classes)),
    "constrained": lambda co, L, w, c: (mean_logistic(L(X), L(y), w, c, co=co), [co.diff(w) <= 0, co.sum(w) == 1]),
    "totals in constraints": lambda co, L, w, c: (
        co.l1(w),
        [co.sum_squares(L(X) @ w + c - L(b)) <= 3000, co.mean(L(X) @ w + c) == 3.2],
    ),
    "vector without a matrix": lambda co, L, w, c: co.l1(X @ w - L(b)),
}


#: All rows fetched, since they are few; samples of them; and a pass for each gradient.
WAYS = {"fetched": (None, "auto"), "sampled": (200, "auto"), "gradients": (None, ["ppg", "proximal_gradient"])}


@pytest.fixture(params=WAYS)
def method(request):
    rows, method = WAYS[request.param]
    with dask.config.set({"compose.sample-rows": rows}):
        yield method


def built(name, L, words=co):
    model = MODELS[name](words, L, words.Variable(N), words.Variable())
    return words.Problem(*model) if isinstance(model, tuple) else words.Problem(model)


@cache
def expected_of(name):
    return optimum(built(name, in_memory, cvxpy_words))


@pytest.mark.parametrize("name", MODELS)
def test_models_agree_with_cvxpy(name, method):
    problem, expected = built(name, lazy), expected_of(name)
    is_reduced = name in ("lasso", "weighted squares", "totals in constraints", "vector without a matrix")
    assert problem.solve("auto" if is_reduced else method, tol=1e-7) == pytest.approx(expected, rel=1e-6)
    assert problem.status == "optimal"
    assert problem.objective.expression.value == pytest.approx(problem.value, rel=1e-9)
    assert problem.result.lower_bound is None or problem.result.lower_bound <= expected + 1e-11 * abs(expected)


def masked(array):
    return da.from_array(np.r_[array, np.zeros((7, N))], (200, -1))[da.arange(M + 7, chunks=200) < M]


LAYOUTS = {
    "square chunks": lambda: da.from_array(X, (170, 5)),
    "an empty block": lambda: da.from_array(X, ((300, 0, 300), N)),
    "many blocks": lambda: da.from_array(X, (9, -1)),
    "unknown chunk sizes": lambda: masked(X),
    "sparse arrays": lambda: lazy(sp.csr_array(X)),
    "sparse matrices in columns": lambda: da.from_array(X, (170, 5)).map_blocks(sp.csc_matrix),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_of_blocks(layout, method):
    w, c, matrix, labels = co.Variable(N), co.Variable(), LAYOUTS[layout](), da.from_array(y, 77)
    value = co.Problem(mean_logistic(matrix, labels, w, c)).solve(method, tol=1e-7)
    assert value == pytest.approx(expected_of("labels in memory"), rel=1e-6)
    least = np.linalg.lstsq(np.c_[X, np.ones(M)], y)[1][0]
    assert co.Problem(co.sum_squares(matrix @ w + c - labels)).solve(warm_start=False) == pytest.approx(least, rel=1e-6)
    np.testing.assert_allclose((matrix @ w + c).value, X @ w.value + c.value)


def test_single_precision_blocks_are_multiplied_in_double():
    w, single = co.Variable(N), X.astype(np.float32)
    w.value = np.arange(N) / 7
    assert co.logistic(lazy(single) @ w).value == pytest.approx(np.logaddexp(0, single @ w.value).sum(), rel=1e-13)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_scaled_and_uncentred_columns_get_a_proven_bound_in_few_passes(unit, passes, method):
    w, c, data = co.Variable(N), co.Variable(), unit * (X + 100) * np.logspace(0, 3, N)
    problem = co.Problem(mean_logistic(lazy(data), y, w, c, unit))
    value = problem.solve(method)
    # The same model, with its columns as they were before they were moved and scaled.
    cp, v, d = cvxpy_words, cvxpy_words.Variable(N), cvxpy_words.Variable()
    expected = optimum(cp.Problem(cp.logistic(cp.multiply(-y, X @ v + d)) / M + 0.01 * cp.l1(v / np.logspace(0, 3, N))))
    assert expected * (1 - 1e-5) <= problem.result.lower_bound <= expected * (1 + 1e-11)
    assert value == pytest.approx(expected, rel=1e-5)
    assert len(passes) < 70


@pytest.mark.parametrize("method", ["ppg", "proximal_gradient"])
def test_an_iteration_takes_one_pass(method, passes):
    w, c = co.Variable(N), co.Variable()
    problem = co.Problem(mean_logistic(lazy(X + 3 * X[:, :1]), lazy(y), w, c))
    problem.solve(method, tol=1e-9)
    iterations = problem.result.iterations
    assert problem.status == "optimal"
    assert 40 < iterations < len(passes) < 1.75 * iterations


def test_textbook_iterates_are_those_in_memory():
    ours, theirs = (built("headline", L) for L in (lazy, in_memory))
    assert ours.plan("ppg", textbook=True).lipschitz == pytest.approx(np.linalg.norm(X, 2) ** 2 / 4, rel=0.021)
    for problem in (ours, theirs):
        with pytest.warns(co.ComposeWarning, match="user_limit"):
            problem.solve("ppg", textbook=True, steps={"beta": 1e-3, "tau": 0.1}, max_iter=5)
    np.testing.assert_allclose(ours.variables()[0].value, theirs.variables()[0].value, rtol=1e-10)


def test_a_lasso_path_takes_one_pass_in_all(passes):
    w, weight = co.Variable(N), co.Parameter(nonneg=True)
    ours = co.Problem(co.sum_squares(lazy(X) @ w - lazy(b)) + weight * co.l1(w))
    values = [result.value for result in ours.path(weight, [300, 30, 3])]
    assert len(passes) == 1
    cp, v = cvxpy_words, cvxpy_words.Variable(N)
    expected = [optimum(cp.Problem(cp.sum_squares(X @ v - b) + each * cp.l1(v))) for each in (300, 30, 3)]
    assert values == pytest.approx(expected, rel=1e-6)
    assert "Gram matrix in one pass over 600 rows in 3 blocks" in ours.explain()


def test_least_squares_keeps_the_digits_that_a_gram_matrix_would_lose():
    data, w = np.c_[X, X[:, 0] + 1e-7 * rng.standard_normal(M)], co.Variable(N + 1)
    target = data @ np.arange(N + 1.0) + 1e-8 * b
    w.value = np.linalg.lstsq(data, target)[0]
    least = np.sum((data @ w.value - target) ** 2)
    assert co.Problem(co.sum_squares(lazy(data) @ w - target)).solve() == pytest.approx(least, rel=1e-4)


def test_parameters_in_the_rows_are_read_again(method):
    w, shift, threshold = co.Variable(N), co.Parameter(M), co.Parameter(nonneg=True)
    problem = co.Problem(co.sum(co.huber(lazy(X) @ w - shift, threshold)))
    w.value = np.zeros(N)
    assert problem.objective.expression.value is None
    cp, v = cvxpy_words, cvxpy_words.Variable(N)
    for shift.value, threshold.value in ((b, 1.0), (b, 0.3), (y, 0.3)):
        expected = optimum(cp.Problem(cp.sum(cp.huber(X @ v - shift.value, threshold.value))))
        assert problem.solve(method) == pytest.approx(expected, rel=1e-5)


def test_separable_data_is_not_called_optimal(method):
    problem = co.Problem(co.logistic(co.multiply(-np.sign(score), lazy(X) @ co.Variable(N))))
    with pytest.warns(co.ComposeWarning):
        problem.solve(method, max_iter=2000)
    assert problem.status == "optimal_inaccurate"


def test_the_plan_counts_passes():
    with dask.config.set({"compose.sample-rows": 5 * N}):  # Too few for these columns.
        plan = built("headline", lazy).plan()
    assert plan.method == "ppg"
    assert [term.kind for term in plan.terms] == ["smooth", "composed"]
    assert "passes are the cost" in plan.explain()
    assert "rows stay on the workers" in plan.rejected["interior_point"]
    with pytest.raises(co.PlanningError, match="rows stay on the workers"):
        built("headline", lazy).solve("admm")


REFUSED = {
    "is not a sum over the rows": lambda u, w: (co.norm(u - b, "inf"),),
    "is a curved constraint on the rows": lambda u, w: (co.l1(w), [co.exp(u) <= 2]),
    "kinks in each row": lambda u, w: (co.l1(w), [sum(co.abs(u - k) for k in range(4)) <= 9]),
    "is in a constraint": lambda u, w: (co.l1(w), [co.logistic(u) <= 300]),
    "its domain": lambda u, w: (-co.sum(co.log(u + 9)),),
    "mixes rows": lambda u, w: (co.sum_squares(co.diff(u)),),
    "unknowns of its own": lambda u, w: (co.sum_squares(u + co.Variable(M)),),
    "one nonlinear function to another": lambda u, w: (co.sum(co.exp(co.softplus(u))),),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_needs_the_rows_is_refused_before_any_is_read(cause, passes):
    w = co.Variable(N)
    problem = co.Problem(*REFUSED[cause](lazy(X) @ w, w))
    with pytest.raises(co.PlanningError, match=f"{cause}.*compute"):
        problem.solve()
    assert not passes
    w.value = np.full(N, 0.1)
    if cause != "unknowns of its own":
        expected = REFUSED[cause](X @ w, w)[0].value
        assert problem.objective.expression.value == pytest.approx(expected)


def test_a_matrix_is_never_gathered(passes):
    W = co.Variable((M, N))
    for use in (lambda: W - lazy(X), lambda: co.Variable(M) @ lazy(X), lambda: co.Constant(lazy(X))):
        with pytest.raises(co.DataError, match="gathered"):
            co.Problem(co.sum_squares(use())).solve()


def spoilt(array, index, value):
    array = array.astype(float)
    array[index] = value
    return array


@pytest.mark.parametrize("loss", [co.logistic, co.hinge, co.sum_squares, co.sum])
@pytest.mark.parametrize(
    ("matrix", "offset", "message"),
    [
        (spoilt(X, (411, 3), np.nan), b, "NaN.*matrix.*row 411, column 3"),
        (sp.csr_array(spoilt(X, (9, 0), np.inf)), b, "infinity.*row 9, column 0"),
        (np.ma.masked_array(X, X.max() == X), b, "masked"),
        (X, spoilt(b, 599, np.nan), "NaN.*offset.*row 599"),
    ],
)
def test_data_that_is_not_finite(loss, matrix, offset, message):
    with pytest.raises(co.DataError, match=message):
        co.Problem(loss(lazy(matrix) @ co.Variable(N) + lazy(offset))).solve()


def test_other_bad_arrays():
    w = co.Variable(N)
    with pytest.raises(co.DataError, match="complex128"):
        lazy(X + 0j) @ w
    with pytest.raises(co.DataError, match="empty"):
        lazy(X)[:0] @ w
    with pytest.raises(co.ShapeError, match="columns meet"):
        lazy(X) @ co.Variable(N + 1)
    with pytest.raises(co.ShapeError, match="declares"):
        co.Problem(co.logistic(da.from_delayed(dask.delayed(X), (M + 1, N), float) @ w)).solve()
    with pytest.raises(co.DCPError, match="sign of the weight"):
        co.Problem(lazy(y) @ co.softplus(lazy(X) @ w)).solve()


def test_problems_pickle_before_and_after_a_solve(method):
    problem = co.Problem(mean_logistic(lazy(X).map_blocks(lambda x: 2 * x), lazy(y), co.Variable(N), co.Variable()))
    early = pickle.loads(pickle.dumps(problem))
    assert problem.solve(method) == early.solve(method)
    assert pickle.loads(pickle.dumps(problem)).solve(method) == pytest.approx(problem.value, rel=1e-6)


def test_the_client_holds_nothing_with_an_entry_for_each_row():
    rows, w, c = 1_000_000, co.Variable(2), co.Variable()
    features = da.random.default_rng(0).standard_normal((rows, 2), chunks=(20_000, -1))
    labels = da.sign(features[:, 0] + da.sin(1e3 * features[:, 1]))
    tracemalloc.start()
    co.Problem(co.logistic(co.multiply(-labels, features @ w + c)) / rows + co.l1(w)).plan("ppg")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * rows


def test_the_threaded_scheduler_needs_no_setup(method):
    with dask.config.set(scheduler=None):
        threaded = built("mean", lazy).solve(method)
    assert threaded == built("mean", lazy).solve(method)


def test_dask_is_not_imported_without_a_dask_array():
    script = "import sys, compose as co; co.Problem(co.l1(co.Variable(2) - 1)).solve(); print('dask' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
