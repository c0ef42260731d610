"""Models with far more rows than the client fetches, against CVXPY. Passes are counted as reads of the blocks."""

import pickle
import tracemalloc
from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from tests.interop.dask_models import cvxpy_words, optimum

pytestmark = pytest.mark.filterwarnings("error::compose.errors.ComposeWarning")
dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

M, N, BLOCKS, SAMPLE = 5000, 5, 4, 300
rng = np.random.default_rng(2)
X = rng.standard_normal((M, N))
truth = np.array([1.0, -1.0, 0.5, 0.0, 0.3])
score = X @ truth
y = np.sign(score + 0.5 + rng.logistic(size=M))
b = score + 3 + rng.standard_t(3, M)
bounded = score + rng.uniform(-1, 1, M)
weights = rng.lognormal(0, 2, M) * (rng.random(M) < 0.9)
rare = np.where(score + 0.3 * rng.logistic(size=M) > np.quantile(score, 0.997), 1.0, -1.0)
by_label = np.argsort(rare)
heavy = rng.standard_t(1.5, (M, N))
sparse = sp.csr_array(X * (rng.random((M, N)) < [0.5, 0.3, 0.03, 0.003, 0.001]))
levels = np.eye(N)[np.minimum(rng.geometric(0.75, M) - 1, N - 1)]
binary = 1.0 * (X > 0.5)
classes = np.eye(3)[np.digitize(b, [2, 4])]
apart = np.abs(score) > 0.1


class Disk:
    """Makes Dask arrays, and counts how often each one's blocks are read."""

    def __init__(self):
        self.reads, self._made = {}, {}

    def __call__(self, array):
        if id(array) not in self._made:
            ends = np.linspace(0, array.shape[0], BLOCKS + 1).astype(int)

            def read(block_id=None):
                self.reads[id(array), block_id] = self.reads.get((id(array), block_id), 0) + 1
                return array[ends[block_id[0]] : ends[block_id[0] + 1]]

            chunks = (tuple(np.diff(ends).tolist()), *((size,) for size in array.shape[1:]))
            lazy = da.map_blocks(read, chunks=chunks, dtype=float, meta=array[:0], name=f"read{id(array)}")
            self._made[id(array)] = array, lazy
        return self._made[id(array)][1]

    @property
    def passes(self):
        return max(self.reads.values(), default=0)


@pytest.fixture
def disk():
    with dask.config.set({"scheduler": "synchronous", "compose.sample-rows": SAMPLE}):
        yield Disk()


def margins(co, L, X, y, w, c):
    return co.multiply(L(y), L(X) @ w + c)


def largest_error(co, L, w, c):
    t = co.Variable()
    return t, [co.abs(L(X) @ w + c - L(bounded)) <= t]


def multiclass_hinge(co, L, w, c):
    W = co.Variable((N, 3))
    scores = L(X) @ W
    return co.sum(co.max(scores + 1 - L(classes), axis=1)) - co.sum(co.multiply(L(classes), scores)) + co.sum_squares(W)


def ordered_quantiles(co, L, w, c):
    v, d = co.Variable(N), co.Variable()
    lower, upper = L(X) @ w + c, L(X) @ v + d
    return co.quantile_loss(L(b) - lower, 0.45) + co.quantile_loss(L(b) - upper, 0.55), [lower + 0.2 <= upper]


MODELS = {
    "logistic": lambda co, L, w, c: co.logistic(-margins(co, L, X, y, w, c)) + 20 * co.l1(co.diff(w)),
    "hinge": lambda co, L, w, c: co.hinge(margins(co, L, X, y, w, c)) + co.sum_squares(w),
    "mean hinge": lambda co, L, w, c: co.hinge(margins(co, L, X, y, w, c)) / M + 0.05 * co.l1(w),
    "quantile": lambda co, L, w, c: co.quantile_loss(L(b) - L(X) @ w - c, 0.9),
    "maximised": lambda co, L, w, c: co.Maximize(7 - co.l1(L(b) - L(X) @ w - c)),
    "constrained": lambda co, L, w, c: (co.l1(L(b) - L(X) @ w - c), [w >= 0, co.sum(w) == 1, co.norm(w) <= 0.6]),
    "weighted": lambda co, L, w, c: L(weights) @ co.abs(L(b) - L(X) @ w - c),
    "two kinks": lambda co, L, w, c: co.sum(co.pos(L(X) @ w - L(b) - 1) + co.pos(L(b) - L(X) @ w - 1)),
    "mixed": lambda co, L, w, c: co.l1(L(X[:999]) @ w - b[:999]) + co.sum(co.huber(L(X) @ w + c - L(b))),
    "many outputs": lambda co, L, w, c: co.l1(L(X) @ co.Variable((N, 2)) - L(np.c_[b, bounded])),
    "multiclass hinge": multiclass_hinge,
    "rare class, sorted": lambda co, L, w, c: co.hinge(margins(co, L, X[by_label], rare[by_label], w, c)) + co.l1(w),
    "rare class, logistic": lambda co, L, w, c: co.logistic(-margins(co, L, X[by_label], rare[by_label], w, c)),
    "heavy tails": lambda co, L, w, c: co.l1(L(heavy @ truth + b) - L(heavy) @ w - c),
    "rare sparse columns": lambda co, L, w, c: co.quantile_loss(L(b) - L(sparse) @ w - c, 0.25),
    "dependent columns": lambda co, L, w, c: co.l1(L(b) - L(levels) @ w - c),
    "repeated rows": lambda co, L, w, c: co.l1(L(np.round(b)) - L(binary) @ w - c),
    "a class on the kink": lambda co, L, w, c: co.hinge(margins(co, L, X, y, w, c)) / M + 2 * co.l1(w),
    "zeros on the kink": lambda co, L, w, c: co.quantile_loss(L(np.maximum(b - 3.7, 0)) - L(X) @ w - c, 0.2),
    "exact but for outliers": lambda co, L, w, c: co.l1(L(score + 100.0 * (b - score > 4)) - L(X) @ w - c),
    "largest error": largest_error,
    "hard margin": lambda co, L, w, c: (
        co.sum_squares(w),
        [margins(co, L, X[apart], np.sign(score[apart]), w, c) >= 1],
    ),
    "linear programme": lambda co, L, w, c: (truth @ w, [L(X) @ w <= 1]),
    "sparse constraints": lambda co, L, w, c: (co.sum(w), [L(sparse) @ w >= -1, w >= -50]),
    "envelope": lambda co, L, w, c: (co.sum_squares(L(X) @ w + c - L(b)), [L(X) @ w + c <= L(bounded + 3)]),
    "equations": lambda co, L, w, c: (co.l1(w), [L(levels) @ w + c == L(levels @ truth)]),
    "ordered quantiles": ordered_quantiles,
}


def built(model, L, words=co):
    found = model(words, L, words.Variable(N), words.Variable())
    return words.Problem(*found) if isinstance(found, tuple) else words.Problem(found)


@cache
def solved_by_cvxpy(name):
    problem = built(MODELS[name], lambda array: array, cvxpy_words)
    optimum(problem)
    return problem


@pytest.mark.parametrize("name", MODELS)
def test_models_are_proven_optimal_in_ten_passes(name, disk):
    problem, expected = built(MODELS[name], disk), solved_by_cvxpy(name).value
    assert problem.solve() == pytest.approx(expected, rel=1e-5)
    assert problem.status == "optimal"
    assert 2 <= disk.passes <= 10
    sign, bound = (-1, problem.result.upper_bound) if name == "maximised" else (1, problem.result.lower_bound)
    assert -1e-9 <= sign * (expected - bound) / abs(expected) <= 1e-5
    assert problem.objective.expression.value == pytest.approx(problem.value, rel=1e-9)
    assert all(constraint.violation().max() <= 1e-6 for constraint in problem.constraints)


@pytest.mark.parametrize("rows", [SAMPLE, None])
@pytest.mark.parametrize("name", ["largest error", "hard margin", "linear programme", "envelope"])
def test_the_duals_of_rows_are_lazy_and_take_no_pass(name, rows, disk):
    problem, expected = built(MODELS[name], disk), solved_by_cvxpy(name).constraints[0].dual_value
    with dask.config.set({"compose.sample-rows": rows}):
        problem.solve()
    duals, passes = problem.constraints[0].dual_value, disk.passes
    assert isinstance(duals, da.Array) and duals.numblocks == (BLOCKS,)
    np.testing.assert_allclose(duals.compute(), expected, atol=1e-5 * expected.max())
    assert disk.passes == passes
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(duals)).compute(), duals.compute())


def test_arrays_that_are_cut_from_one_file_read_it_once_in_a_pass(disk):
    data, w, c = disk(np.c_[X, b]), co.Variable(N), co.Variable()
    residuals = data[:, -1] - data[:, :-1] @ w - c
    problem = co.Problem(co.quantile_loss(residuals, 0.9), [co.abs(residuals) <= 1e3])
    assert problem.solve() == pytest.approx(solved_by_cvxpy("quantile").value, rel=1e-5)
    assert disk.passes == problem.result.iterations + 1


def test_a_far_origin_or_an_outlier_buys_no_tolerance(disk):
    expected = solved_by_cvxpy("quantile").value
    far = built(lambda co, L, w, c: co.quantile_loss(L(b + 1.7e12) - L(X) @ w - c, 0.9), disk)
    with pytest.warns(co.ComposeWarning, match="user_limit"):
        far.solve("highs", max_iter=2)
    assert (far.result.lower_bound or 0) <= expected * (1 + 1e-4)  # The shift rounds b.
    # A row that is far above the fit stays there, however far.
    raised = b + 1e9 * (b == b.max())
    outlier = built(lambda co, L, w, c: co.quantile_loss(L(raised) - L(X) @ w - c, 0.9), disk)
    assert outlier.solve() == pytest.approx(expected + 0.9e9, rel=1e-5)
    assert outlier.result.lower_bound <= expected + 0.9e9 + 1e-3


def test_rows_that_all_have_no_weight(disk):
    problem = built(lambda co, L, w, c: L(np.zeros(M)) @ co.abs(L(b) - L(X) @ w) + co.sum_squares(w - 1) + 2, disk)
    assert problem.solve() == pytest.approx(2)


def test_a_zero_objective_is_reached(disk):
    exact = built(lambda co, L, w, c: co.quantile_loss(L(score + 1) - L(X) @ w - c, 0.3), disk)
    assert exact.solve() == pytest.approx(0, abs=1e-7)
    inside = built(lambda co, L, w, c: (0, [co.abs(L(X) @ w + c - L(bounded)) <= 1]), disk)
    inside.solve()
    assert exact.status == inside.status == "optimal"
    assert inside.constraints[0].violation().max() <= 1e-6


def test_one_row_makes_a_model_infeasible_and_is_named(disk):
    labels = np.sign(score[apart])
    labels[odd := np.abs(score[apart]).argmax()] *= -1
    problem = built(lambda co, L, w, c: (co.l1(w), [margins(co, L, X[apart], labels, w, c) >= 1]), disk)
    with pytest.warns(co.ComposeWarning, match="infeasible.*constraint 0"):
        assert problem.solve() == np.inf
    ((culprit, shares),) = problem.result.conflict
    shares = shares.compute()
    assert culprit is problem.constraints[0] and culprit.dual_value is None
    assert shares[odd] > 0 and shares.min() >= 0
    np.testing.assert_allclose((shares * labels) @ np.c_[X[apart], np.ones(labels.size)], 0, atol=1e-9)


def with_one_row(value):
    column = np.zeros(M)
    column[4321] = value
    return column


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda co, L, w, c: (-c, [L(X) @ w - c <= 1]), -np.inf),
        (lambda co, L, w, c: co.l1(L(b) - L(X) @ w - c) - 1.1 * M * c, -np.inf),
        # One row, which the first sample lacks, ends the ray; or leaves it, but with no feasible point.
        (lambda co, L, w, c: (-c, [L(np.c_[np.abs(score), with_one_row(1e3) - 1]) @ co.hstack([0, c]) <= 999]), -1),
        (lambda co, L, w, c: (-c, [L(X) @ w <= L(1 - with_one_row(1e3))]), np.inf),
    ],
)
def test_a_ray_must_hold_in_every_row(model, expected, disk):
    problem = built(model, disk)
    with nullcontext() if np.isfinite(expected) else pytest.warns(co.ComposeWarning):
        assert problem.solve() == pytest.approx(expected)
    assert problem.status == {-np.inf: "unbounded", np.inf: "infeasible"}.get(expected, "optimal")


def test_a_sample_that_is_unbounded_proves_nothing(disk):
    def model(co, L, w, c):
        return co.l1(L(b) - L(X) @ w - c) - 0.97 * M * c

    assert built(model, disk).solve() == pytest.approx(optimum(built(model, lambda a: a, cvxpy_words)), rel=1e-5)


def test_a_column_that_separates_some_rows_leaves_the_minimum_unattained(disk):
    is_marked = (y > 0) & (np.arange(M) % 5 == 0)
    problem = built(lambda co, L, w, c: co.logistic(-margins(co, L, np.c_[X[:, 1:], is_marked], y, w, c)), disk)
    with pytest.warns(co.ComposeWarning, match="not attained"):
        problem.solve()
    cp = cvxpy_words
    others = cp.multiply(y[~is_marked], X[~is_marked, 1:] @ cp.Variable(N - 1) + cp.Variable())
    assert problem.value == pytest.approx(optimum(cp.Problem(cp.logistic(-others))), rel=1e-5)


def test_a_minimum_that_is_not_attained_is_not_called_optimal(disk):
    problem = built(lambda co, L, w, c: co.logistic(-margins(co, L, X[apart], np.sign(score[apart]), w, c)), disk)
    with pytest.warns(co.ComposeWarning, match="not attained"):
        assert problem.solve() < 1e-6


@pytest.mark.parametrize("name", ["logistic", "quantile", "largest error"])
@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_iter": 1}, {"time_limit": 0}, {"callback": lambda _: True}])
def test_a_limit_leaves_the_true_value_and_the_next_solve_goes_on(name, limit, disk):
    problem, expected = built(MODELS[name], disk), solved_by_cvxpy(name).value
    with pytest.warns(co.ComposeWarning, match="user_limit"):
        problem.solve(**limit)
    assert disk.passes == 2
    assert problem.result.lower_bound is None or problem.result.lower_bound <= expected
    assert problem.objective.expression.value == pytest.approx(problem.value, rel=1e-9)
    assert problem.solve() == pytest.approx(expected, rel=1e-5)


def test_a_callback_sees_every_pass_and_can_interrupt(disk):
    problem, seen = built(MODELS["quantile"], disk), []
    w, c = problem.variables()
    problem.solve(callback=lambda state: seen.append((state.iteration, state.objective, b - X @ state[w] - state[c])))
    assert [each[0] for each in seen] == list(range(1, disk.passes))
    for _, objective, residuals in seen:
        assert objective == pytest.approx(np.maximum(0.9 * residuals, -0.1 * residuals).sum())

    def interrupt(state):
        raise KeyboardInterrupt

    with pytest.warns(co.ComposeWarning, match="interrupted"):
        assert problem.solve(warm_start=False, callback=interrupt) == pytest.approx(seen[0][1])


def test_the_plan_draws_the_first_sample_and_a_second_solve_reads_nothing(disk):
    problem = built(MODELS["hinge"], disk)
    plan = problem.plan()
    assert [term.kind for term in plan.terms] == ["composed", "smooth"]
    assert "left the 5,000 rows of the hinge loss (4 blocks) on the workers" in plan.explain()
    assert disk.passes == 1
    value = problem.solve()
    assert disk.passes == (passes := problem.result.iterations + 1)
    assert "Last solve" in problem.explain()
    assert problem.solve() == pytest.approx(value, rel=1e-12)
    assert disk.passes == passes
    assert problem.solve(warm_start=False) == value


def test_a_path_and_a_warm_start_save_passes(disk):
    def model(co, L, w, c, weight):
        return co.Problem(co.hinge(margins(co, L, X, y, w, c)) + weight * co.l1(w))

    w, c, weight, values = co.Variable(N), co.Variable(), co.Parameter(nonneg=True), [300, 200, 150, 100, 70]
    results = model(co, disk, w, c, weight).path(weight, values)
    assert disk.passes == 1 + sum(result.iterations for result in results) <= 5 * len(values)
    cp = cvxpy_words
    for value, result in zip(values, results, strict=True):
        expected = optimum(model(cp, lambda array: array, cp.Variable(N), cp.Variable(), value))
        assert result.lower_bound <= expected * (1 + 1e-9) and result.value == pytest.approx(expected, rel=1e-5)
    disk.reads.clear()
    assert model(co, disk, w, c, weight).solve() == pytest.approx(expected, rel=1e-5)
    assert disk.passes <= 3


def test_parameters_that_move_the_rows_or_exclude_the_last_point(disk):
    def model(co, L, level, shift, cap):
        w, c = co.Variable(N), co.Variable()
        return co.Problem(co.quantile_loss(L(b) - L(X) @ (w + shift) - c, level), [w <= cap, L(X) @ w + c <= 12 * cap])

    parameters = co.Parameter(), co.Parameter(), co.Parameter()
    problem = model(co, disk, *parameters)
    for values in [(0.5, 0.0, 2.0), (0.7, 0.0, 2.0), (0.7, 0.3, 2.0), (0.7, 0.3, 0.5)]:
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value
        assert problem.solve() == pytest.approx(optimum(model(cvxpy_words, lambda a: a, *values)), rel=1e-5)


def test_a_named_method_solves_the_samples_and_has_no_textbook_run(disk):
    problem = built(MODELS["quantile"], disk)
    for run in (lambda: problem.solve(textbook=True), problem.iterate):
        with pytest.raises(co.PlanningError, match="through samples"):
            run()
    assert not disk.passes
    assert problem.solve("highs") == pytest.approx(solved_by_cvxpy("quantile").value, rel=1e-5)
    assert problem.result.method == "highs"


def test_samples_that_are_too_small_claim_nothing(disk):
    problem, expected = built(MODELS["quantile"], disk), solved_by_cvxpy("quantile").value
    with dask.config.set({"compose.sample-rows": 2}), pytest.warns(co.ComposeWarning, match="user_limit"):
        problem.solve(max_iter=12)
    assert problem.value > expected and (problem.result.lower_bound or 0) <= expected
    with dask.config.set({"compose.sample-rows": "many"}), pytest.raises(co.PlanningError, match="sample-rows"):
        problem.solve(warm_start=False)


def test_gradient_passes_take_over_where_samples_stall(disk, monkeypatch):
    monkeypatch.setattr("compose.solve.sampling.rounds.MOST_SMOOTH_ROUNDS", 1)
    problem = built(MODELS["logistic"], disk)
    assert problem.solve() == pytest.approx(solved_by_cvxpy("logistic").value, rel=1e-5)
    assert "samples of the rows had stalled" in problem.result.notes[0]


@pytest.mark.parametrize("name", ["quantile", "linear programme"])
def test_kinks_and_row_constraints_have_no_derivative(name, disk):
    problem, weight = built(MODELS[name], disk), co.Parameter(nonneg=True, value=1.0)
    objective = problem.objective.expression + weight * co.sum_squares(problem.variables()[0])
    problem = co.Problem(objective, problem.constraints)
    problem.solve(requires_grad=True)
    with pytest.raises(co.DerivativeError, match="Dask rows"):
        problem.backward()


def test_the_client_holds_nothing_with_an_entry_for_each_row(disk):
    def problem(rows):
        w, c = co.Variable(2), co.Variable()
        features = da.random.default_rng(0).standard_normal((rows, 2), chunks=(20_000, -1))
        target = features[:, 0] + da.sin(1e3 * features[:, 1])
        return co.Problem(co.l1(features @ w + c - target), [features @ w + c <= target + 0.9])

    problem(2000).solve()  # This loads the solvers.
    large = problem(rows := 1_000_000)
    tracemalloc.start()
    large.solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert large.status == "optimal" and peak < 8 * rows
