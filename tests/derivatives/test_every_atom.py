"""Every atom and cone: both modes agree with central differences, and so with each other."""

import numpy as np
import pytest
import sympy

import compose as co
from compose import atoms
from compose.atoms import ConvexAtom
from tests.derivatives.differences import both_modes, check, inner
from tests.derivatives.models import FUNCTIONS, MODELS, ROLES, normal, parameter, positive

pytestmark = pytest.mark.filterwarnings("error::compose.ComposeWarning")

#: A penalty tries the atom's expansion. What the other roles add to it is the same for all atoms of a kind.
KINDS = ["abs", "quantile", "huber", "log", "cube", "norm2_columns", "max", "sorted_l1", "quad_form", "groups"]
KINDS += ["geo_mean", "nuclear_norm", "lambda_max", "log_det"]
CASES = [("penalty", name) for name in FUNCTIONS] + [(r, name) for r in ("constraint", "nested") for name in KINDS]


@pytest.mark.parametrize(("role", "name"), CASES)
def test_function(role, name):
    rng = np.random.default_rng(1)
    check(ROLES[role](name, rng), rng)


@pytest.mark.parametrize("name", MODELS)
def test_model(name):
    rng = np.random.default_rng(2)
    check(MODELS[name](rng), rng)


@pytest.mark.parametrize("atom", atoms.REGISTRY.values(), ids=atoms.REGISTRY)
def test_every_atom_has_an_expansion(atom):
    assert atom.expansion is not ConvexAtom.expansion or atom.prox_expansion is not ConvexAtom.prox_expansion


@pytest.mark.parametrize("name", ["quadratic_programme", "semidefinite_variable", "edge_weights", "second_order_cone"])
def test_the_krylov_method_agrees(name, monkeypatch):
    monkeypatch.setattr("compose.derivatives.direct.MOST_ENTRIES", 0)
    rng = np.random.default_rng(3)
    check(MODELS[name](rng), rng, adjoint=1e-5, step=1e-4)


def test_a_matrix_too_large_to_write_its_rotation_out():
    rng = np.random.default_rng(0)
    X, target = co.Variable((40, 30)), parameter(normal(rng, 40, 3) @ normal(rng, 3, 30) + normal(rng, 40, 30))
    problem = co.Problem(0.5 * co.sum_squares(X - target) + 9.0 * co.nuclear_norm(X))
    (delta,), (move,), _, _ = both_modes(problem, rng)

    def shrunk(matrix):
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return (left * np.maximum(values - 9.0, 0.0)) @ right

    expected = (shrunk(target.value + 1e-6 * delta) - shrunk(target.value - 1e-6 * delta)) / 2e-6
    np.testing.assert_allclose(move, expected, atol=1e-4)


@pytest.mark.parametrize("method", ["ppg", "admm", "condat_vu", "interior_point"])
def test_the_method_that_solved_does_not_matter(method):
    rng = np.random.default_rng(0)
    A, b, x, weight = normal(rng, 20, 8), parameter(normal(rng, 20)), co.Variable(8), parameter(2.0, nonneg=True)
    problem = co.Problem(0.5 * co.sum_squares(A @ x - b) + weight * co.norm1(x))
    problem.solve(method, tol=1e-5, requires_grad=True)
    problem.backward()
    used = np.abs(x.value) > 1e-3
    assert 0 < used.sum() < 8
    pulled = np.linalg.solve(A[:, used].T @ A[:, used], np.ones(used.sum()))
    np.testing.assert_allclose(b.gradient, A[:, used] @ pulled, atol=1e-10)
    assert weight.gradient == pytest.approx(-np.sign(x.value[used]) @ pulled, rel=1e-10)


@pytest.mark.parametrize(("cost", "unit"), [(1e8, 1.0), (1e-8, 1.0), (1.0, 1e6), (1.0, 1e-6)])
@pytest.mark.parametrize("name", ["least_deviations", "quadratic_programme", "edge_weights"])
def test_units_do_not_matter(name, cost, unit):
    """The objective is scaled, and an unknown in other units is tied to the variable."""
    problem = MODELS[name](np.random.default_rng(0))
    (x,) = problem.variables()
    problem.solve(requires_grad=True)
    problem.backward()
    expected = [each.gradient for each in problem.parameters()]
    y = co.Variable(x.shape)
    scaled = co.Problem(
        type(problem.objective)(cost * problem.objective.expression), [*problem.constraints, y == unit * x]
    )
    scaled.solve(requires_grad=True, warm_start=False)
    x.gradient, y.gradient = np.zeros(x.shape), np.ones(x.shape) / unit
    scaled.backward()
    misses = [each.gradient - value for each, value in zip(problem.parameters(), expected, strict=True)]
    assert inner(misses, misses) <= 1e-12 * inner(expected, expected)


def test_against_differences_of_clarabel():
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(0)
    A, b, direction = normal(rng, 12, 6), normal(rng, 12), normal(rng, 12, 6)

    def build(library, matrix):
        x = library.Variable(6)
        cost = library.sum(library.huber(matrix @ x - b)) + 0.3 * library.norm1(library.diff(x))
        return library.Problem(library.Minimize(cost), [library.norm1(x) <= 1.0, x >= -0.3]), x

    def solved(matrix):
        problem, x = build(cp, matrix)
        problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        return x.value

    matrix = parameter(A)
    problem, x = build(co, matrix)
    problem.solve(requires_grad=True)
    matrix.delta = direction
    problem.derivative()
    np.testing.assert_allclose(x.delta, (solved(A + 1e-4 * direction) - solved(A - 1e-4 * direction)) / 2e-4, atol=1e-4)


def test_a_symbolic_atom_derives_its_own():
    rng, t = np.random.default_rng(0), sympy.Symbol("t", real=True)
    x, kinked = co.Variable(8), co.symbolic_atom(sympy.Abs(t - 1) + sympy.cosh(t) / 4, t)
    problem = co.Problem(co.sum_squares(x - parameter(1 + normal(rng, 8))) + positive(rng) * co.sum(kinked(x)))
    check(problem, rng)
    assert 0 < np.isclose(x.value, 1).sum() < 8


class Smooth(co.Atom):
    def value(self, x):
        return np.sqrt(1 + np.sum(x * x))

    def gradient(self, x):
        return x / self.value(x)


class Curved(Smooth):
    def hessian_product(self, x, direction):
        return direction / self.value(x) - x * np.sum(x * direction) / self.value(x) ** 3


class Sizes(co.Atom):
    def value(self, x):
        return np.abs(x).sum()

    def prox(self, v, step):
        return v - np.clip(v, -step, step)


class Thresholded(Sizes):
    def prox_derivative(self, v, step, direction):
        return direction * (np.abs(v) > step)


class Length(co.Atom):
    def value(self, x):
        return np.linalg.norm(x)

    def prox(self, v, step):
        return v * (1 - step / max(self.value(v), step))

    def prox_derivative(self, v, step, direction):
        size = self.value(v)
        return (size > step) * ((1 - step / size) * direction + step * v * np.sum(v * direction) / size**3)


def with_atom(atom, rng):
    X = co.Variable((2, 3))
    return co.Problem(co.sum_squares(X - parameter(normal(rng, 2, 3))) + positive(rng) * atom(X))


@pytest.mark.parametrize("atom", [Curved, Thresholded, Length])
def test_a_users_atom(atom):
    rng = np.random.default_rng(0)
    check(with_atom(atom(), rng), rng)


@pytest.mark.parametrize(("atom", "method"), [(Smooth, "hessian_product"), (Sizes, "prox_derivative")])
def test_a_users_atom_is_told_what_to_define(atom, method):
    problem = with_atom(atom(), np.random.default_rng(0))
    problem.solve(requires_grad=True)
    with pytest.raises(co.DerivativeError, match=f"{atom.__name__} must define {method}"):
        problem.backward()


def test_a_loss_over_dask_rows():
    da = pytest.importorskip("dask.array")
    rng = np.random.default_rng(0)
    A, x, weight, found = normal(rng, 60, 4), co.Variable(4), parameter(3.0, nonneg=True), []
    for matrix in (A, da.from_array(A, chunks=(30, 4))):
        problem = co.Problem(co.logistic(matrix @ x) + weight * co.sum_squares(x - 1))
        problem.solve(requires_grad=True)
        problem.backward()
        found.append(weight.gradient)
    assert found[1] == pytest.approx(found[0], rel=1e-6)
