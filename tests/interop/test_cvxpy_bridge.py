"""The translation atom by atom, and what the bridge does around a solve."""

import gc
import pickle
import re
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import compose as co
from compose.expressions import walk
from compose.interop.cvxpy_translation import Translator
from tests.language.test_against_cvxpy import SOURCES, build

pytestmark = pytest.mark.filterwarnings("ignore:.*(approximat|backend|deprecated|sparse CVXPY)")
rng = np.random.default_rng(0)
A, b = rng.standard_normal((12, 4)), rng.standard_normal(12)
TARGET = rng.standard_normal((3, 3))
HERMITIAN = TARGET + TARGET.T + 1j * (TARGET - TARGET.T)
DIRECT = [source for source in SOURCES if "harmonic_mean" not in source]
CVXPY_ONLY = """
logistic(X); x + X[0][:, None]; multiply(b[:, None], x); X + X[:1]; X - X[:, :1]; maximum(x[:, None], y); vec(T, "F")
conv(b, x); T @ np.ones((2, 4, 5)); np.ones((2, 5, 3)) @ X; diag(x[:1]); X[:, 1:] - X[:, :-1] + 1; x[2:] - x[:-2]
x[1:] - y[:-1]; diff(diff(X), axis=1); diff(T, 2, axis=2); sum(norm(vstack([x, y]), axis=0)); x @ P @ x; X.flatten("F")
quad_form(x, psd_wrap(P)); geo_mean(Y, np.arange(12)); einsum("ij,j->i", X, b); partial_trace(S, (2, 2)); 2 ** x
"""


def is_before(version):
    return np.lib.NumpyVersion(cp.__version__) < f"{version}.0"


def since(version):
    return pytest.mark.skipif(is_before(version), reason=f"CVXPY lacks this, or gets it wrong, before {version}")


@pytest.fixture(autouse=True)
def registered():
    co.register_cvxpy()


@pytest.mark.parametrize("source", DIRECT + [case.strip() for case in re.split("[;\n]", CVXPY_ONLY.strip())])
def test_translation_keeps_shape_value_and_curvature(source):
    try:
        theirs = build(source, vars(cp), cp.Variable)
        expected = np.reshape(theirs.value, theirs.shape)
    except Exception as error:
        if not is_before("1.9"):
            raise
        pytest.skip(f"CVXPY {cp.__version__} cannot evaluate this: {error}")
    if is_before("1.7") and source.startswith("cvar"):
        pytest.skip("CVXPY 1.6 writes cvar as a dotsort, which has variables of its own")
    translator = Translator(None)
    ours = translator.expression(theirs)
    for link in translator.variables.values():
        link.read()
    assert ours.shape == theirs.shape and not translator.extra
    np.testing.assert_allclose(ours.value, expected, rtol=1e-10, atol=1e-12)
    assert ours.is_convex() >= theirs.is_convex() and ours.is_concave() >= theirs.is_concave()


def agree(make, duals=False):
    ours, theirs = make(), make()
    assert ours.solve(method="compose", tol=1e-8) == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-5)
    assert ours.status == "optimal"
    for mine, other in zip(ours.variables(), theirs.variables(), strict=True):
        assert sp.issparse(mine.value) == sp.issparse(other.value)
        assert abs(sp.csr_array(mine.value - other.value)).max() < 2e-3
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True) if duals else ():
        for found, expected in zip(mine.dual_variables, other.dual_variables, strict=True):
            np.testing.assert_allclose(np.ravel(found.value), np.ravel(expected.value), atol=2e-3)
    return ours


ATTRIBUTES = [
    *({name: True} for name in ["nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD"]),
    *({name: True} for name in ["diag", "complex", "imag", "hermitian"]),
    {"bounds": [-0.2, np.full((3, 3), 0.3)]},
    {"bounds": [None, 0.1]},
    {"sparsity": ([0, 2, 1], [1, 2, 0])},
    pytest.param({"diag": True, "nonneg": True}, marks=since("1.8")),
    pytest.param({"complex": True, "PSD": True}, marks=since("1.9")),
]


@pytest.mark.parametrize("attributes", ATTRIBUTES, ids=lambda attributes: " ".join(attributes))
def test_variable_attributes(attributes):
    def make():
        X = cp.Variable((3, 3), **attributes)
        return cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET - X.is_complex() * (HERMITIAN + 1j))))

    agree(make)


CONES = {
    "second order": lambda X: [cp.SOC(X[0], X[1:] + 1)],
    "second order by rows": lambda X: [cp.SOC(X[:, 0] - 1, X[:, 1:], axis=1)],
    "second order at the apex": lambda X: [cp.SOC(X[0, 0] - 9, X[1])],
    "exponential": lambda X: [cp.ExpCone(X[0], X[1] + 1, X[2])],
    "power": lambda X: [cp.PowCone3D(X[0] + 1, X[1] + 1, X[2] + 2, np.array([0.3, 0.3, 0.6]))],
    "semidefinite": lambda X: [X >> np.eye(3)],
    "infinite bounds": lambda X: [np.array([-np.inf, 0.5, 0.2]) <= X[0]],
    "a column against a vector": lambda X: [X[:, :1] <= np.array([-1.0, 0.0, 1.0])],
}


@pytest.mark.parametrize("name", CONES)
def test_cones_and_their_duals(name):
    if is_before("1.8") and name == "a column against a vector":
        pytest.skip("older releases of CVXPY do not broadcast this as NumPy does")

    def make():
        X = cp.Variable((3, 3))
        return cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET)), CONES[name](X))

    agree(make, duals=True)


def test_hermitian_semidefinite_constraint():
    def make():
        X = cp.Variable((3, 3), hermitian=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(X - HERMITIAN)), [X >> 0])

    # Older releases of CVXPY report another dual.
    agree(make, duals=not is_before("1.9"))


BY_CONES = {
    "harmonic_mean": lambda X: -cp.harmonic_mean(X[0]),
    "concave pnorm of a concave argument": lambda X: -cp.pnorm(cp.minimum(X[0], 1), 0.5),
    "tr_inv": lambda X: cp.tr_inv(X + X.T),
    "lambda_sum_largest": lambda X: cp.lambda_sum_largest(X, 2),
    "lambda_max makes its argument symmetric": cp.lambda_max,
    "cummax": lambda X: cp.sum(cp.cummax(cp.abs(X))),
    "dotsort": lambda X: cp.dotsort(X, [3, 1]),
    "xexp": lambda X: cp.sum(cp.xexp(cp.abs(X[0]))),
    "indicator": lambda X: cp.transforms.indicator([X >= 0]),
    "odd powers keep their domain": lambda X: cp.sum(X**3),
}


@pytest.mark.parametrize("name", BY_CONES)
def test_atoms_that_bring_constraints(name):
    def make():
        X = cp.Variable((3, 3))
        return cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET) + BY_CONES[name](X)))

    agree(make)


def test_differences_and_data_survive():
    x, U, large = cp.Variable(4, name="x"), cp.Variable((3, 3), name="U"), cp.Constant(np.ones((70_000, 4)))
    cost = cp.norm1(cp.diff(x, 2)) + cp.tv(x) + cp.tv(U) + 2 * cp.sum_squares(large @ x)
    objective = co.from_cvxpy(cp.Problem(cp.Minimize(cost))).objective.expression
    assert repr(objective) == "norm1(diff(x, 2)) + norm1(diff(x)) + tv(U) + 2 * sum_squares(<70000x4 array> @ x)"
    assert any(np.shares_memory(getattr(node, "data", 0), large.value) for node in walk([objective]))


def test_depth_is_no_limit():
    chain = x = cp.Variable(2)
    for _ in range(1200):
        chain = -chain
    translator = Translator(None)
    ours = translator.expression(chain)
    translator.variables[x.id].expression.value = [1, 2]
    np.testing.assert_array_equal(ours.value, [1, 2])


def ridge():
    x, weight, matrix = cp.Variable(4), cp.Parameter(nonneg=True, value=1.0), cp.Parameter((12, 4), value=A)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - b) + weight * cp.sum_squares(x)))
    return problem, x, weight, matrix


def ridge_solution(matrix, weight):
    return np.linalg.solve(matrix.T @ matrix + weight * np.eye(4), matrix.T @ b)


def test_new_parameter_values_reuse_the_translation(monkeypatch):
    problem, x, weight, matrix = ridge()
    problem.solve(method="compose")
    monkeypatch.setattr(Translator, "expression", None)
    for weight.value, matrix.value in [(5.0, A), (5.0, 100 * A), (0.1, -A)]:
        problem.solve(method="compose", tol=1e-10)
        np.testing.assert_allclose(x.value, ridge_solution(matrix.value, weight.value), rtol=1e-4)


def test_functions_of_parameters_that_compose_lacks_are_evaluated_by_cvxpy():
    x, p = cp.Variable(), cp.Parameter(2, value=[2.0, 3.0])
    problem = cp.Problem(cp.Minimize(cp.square(x - cp.prod(p))))
    for p.value in ([2.0, 3.0], [2.0, 5.0]):
        problem.solve(method="compose")
        assert x.value == pytest.approx(np.prod(p.value))


def test_from_cvxpy_gives_a_problem_that_fills_in_the_original():
    problem, x, weight, _ = ridge()
    translated = co.from_cvxpy(problem)
    assert isinstance(translated, co.Problem)
    assert len(translated.path(weight, [3.0, 2.0], tol=1e-10)) == 2
    assert (problem.status, problem.value, weight.value) == ("optimal", translated.value, 2.0)
    np.testing.assert_allclose(x.value, ridge_solution(A, 2.0), rtol=1e-4)


def test_options_and_statistics():
    problem, x, *_ = ridge()
    with pytest.warns(co.ComposeWarning):
        problem.solve(method="compose", algorithm="subgradient", max_iter=3, ignore_dpp=True)
    stats = problem.solver_stats
    assert (problem.status, stats.num_iters, stats.extra_stats.method) == ("user_limit", 3, "subgradient")
    assert stats.solver_name == "COMPOSE" and stats.solve_time > 0 and x.value.shape == (4,)


@pytest.mark.parametrize(("status", "value"), [("infeasible", -np.inf), ("unbounded", np.inf)])
def test_problems_without_a_solution(status, value):
    x = cp.Variable(2, value=np.ones(2))
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x >= 1, cp.sum(x) <= 0] if status == "infeasible" else [x >= 1])
    with pytest.warns(co.ComposeWarning):
        assert problem.solve(method="compose") == value
    assert (problem.status, x.value) == (status, None)


def test_a_solved_problem_pickles_and_is_not_kept_alive():
    problem = ridge()[0]
    value = problem.solve(method="compose")
    again = pickle.loads(pickle.dumps(problem))
    assert again.solve(method="compose") == pytest.approx(value)
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None


x = cp.Variable(2)
REFUSED = {
    "integer": (cp.sum(cp.Variable(2, integer=True)), [], {}),
    "boolean": (cp.sum(cp.Variable(2, boolean=[(0,)])), [], {}),
    "FiniteSet": (cp.sum(x), [cp.FiniteSet(x, [1, 2])], {}),
    "ceil": (cp.ceil(x[0]), [], {}),
    "exponent": (cp.sum(cp.power(x, cp.Parameter(value=2.0))), [], {}),
    "nlp": (cp.sum(x), [], {"nlp": True}),
    "solver": (cp.sum(x), [], {"solver": "SCS"}),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_unsupported_is_refused_by_name(name):
    cost, constraints, options = REFUSED[name]
    with pytest.raises(co.PlanningError, match=name):
        cp.Problem(cp.Minimize(cost), constraints).solve(method="compose", **options)


@pytest.mark.parametrize("cost", [-cp.norm(x), cp.harmonic_mean(x), x[0] * x[1]], ids=str)
def test_a_nonconvex_problem_is_never_relaxed(cost):
    with pytest.raises(co.DCPError):
        cp.Problem(cp.Minimize(cost), [x <= 1]).solve(method="compose")
