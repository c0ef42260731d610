"""The parts of CVXPY that compose has no counterpart of, against Clarabel and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.sum import Sum
from cvxpy.transforms.partial_optimize import partial_optimize

import compose as co
from tests.interop.test_cvxpy_bridge import HERMITIAN, TARGET, agree, since

pytestmark = pytest.mark.filterwarnings("ignore:.*(approximat|backend|deprecated|order)")
WEIGHTS = np.array([[0.2, 0.5, 0.2], [0.8, 0.5, 0.8]])


@pytest.fixture(autouse=True)
def registered():
    co.register_cvxpy()


def solved(cost, *constraints, **options):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    value = problem.solve(solver="COMPOSE", **options)
    assert problem.status == "optimal"
    return value


CONES = {
    "power by columns": lambda X: cp.PowConeND(X[:2] + 1, X[2] + 2, WEIGHTS),
    "power by rows": lambda X: cp.PowConeND(X[:2].T + 1, X[2] - 2, WEIGHTS.T, axis=1),
    "power of a vector": lambda X: cp.PowConeND(X[0], X[1, 0] + 2, np.array([0.2, 0.3, 0.5])),
    "exponential of matrices": lambda X: cp.ExpCone(X[:1], X[1:2] + 1, X[2:]),
    "exponential at its face": lambda X: cp.ExpCone(X[0, 0] - 3, X[0, 1] - 3, X[0, 2]),
}


@pytest.mark.parametrize("name", CONES)
def test_cones_with_duals_that_meet_the_optimality_conditions(name):
    def make():
        X = cp.Variable((3, 3))
        return cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET)), [CONES[name](X)])

    problem = agree(make)
    (X,), (cone,) = problem.variables(), problem.constraints
    pairing = sum(
        cp.sum(cp.multiply(dual.value, part)) for dual, part in zip(cone.dual_variables, cone.args, strict=True)
    )
    assert pairing.value == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose(pairing.grad[X].toarray().reshape(3, 3).T, 2 * (X.value - TARGET), atol=2e-3)


class Total(Sum):
    """An affine atom of the user's own."""


REAL = {
    "quadrature": lambda X: (0, [cp.RelEntrConeQuad(X[0] + 1, X[1] + 1, X[2], 2, 2)]),
    "an unknown affine atom": lambda X: (cp.norm1(Total(X + 1, axis=0)), [Total(X) == 1]),
    "a matrix that is semidefinite by CVXPY's tolerance": lambda X: (cp.quad_form(X[0], np.diag([-9e-11, 1, 9])), []),
    "an infinite term of a bound": lambda X: (0, [X[0] - np.array([np.inf, -1, np.inf]) <= 0]),
    "constraints without variables": lambda X: (0, [True, cp.Constant(1) <= cp.Parameter(value=2.0), X >= 0]),
}
COMPLEX = {
    "lambda_sum_largest": lambda Z: cp.lambda_sum_largest(Z, 2),
    "matrix_frac": lambda Z: cp.matrix_frac(np.array([1, 1j, 0]), Z),
}


@pytest.mark.parametrize("name", REAL)
def test_real_models(name):
    def make():
        X = cp.Variable((3, 3))
        cost, constraints = REAL[name](X)
        return cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET) + cost), constraints)

    agree(make)


@pytest.mark.parametrize("name", COMPLEX)
def test_atoms_of_hermitian_matrices(name):
    def make():
        Z = cp.Variable((3, 3), hermitian=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(Z - HERMITIAN) + COMPLEX[name](Z)))

    agree(make)


def test_partial_optimize():
    x, t = cp.Variable(3), cp.Variable(3)
    norm = partial_optimize(cp.Problem(cp.Minimize(cp.sum(t)), [-t <= x, x <= t]), [t])
    solved(cp.sum_squares(x - TARGET[0]) + norm, tol=1e-9)
    np.testing.assert_allclose(x.value, np.sign(TARGET[0]) * np.maximum(abs(TARGET[0]) - 0.5, 0), atol=1e-4)
    with pytest.raises(cp.DCPError):
        solved(-norm, x == 1)


def test_the_gibbs_state_has_the_least_free_energy():
    state, energy = cp.Variable((2, 2), hermitian=True), HERMITIAN[:2, :2]
    value = solved(cp.real(cp.trace(energy @ state)) - cp.von_neumann_entr(state), cp.trace(state) == 1)
    assert value == pytest.approx(-np.log(np.exp(-np.linalg.eigvalsh(energy)).sum()), rel=1e-4)


def test_an_objective_that_is_real_only_by_its_factors():
    x = cp.Variable(imag=True)
    assert solved(1j * x, cp.imag(x) <= 1) == pytest.approx(-1) and x.value == pytest.approx(1j)


def test_a_perspective_of_a_spectral_function():
    X, s = cp.Variable((3, 3), PSD=True), cp.Variable(nonneg=True)
    matrix = TARGET @ TARGET.T
    value = solved(cp.perspective(cp.lambda_max(X) + 1, s), matrix == X, s == 2)
    assert value == pytest.approx(np.linalg.eigvalsh(matrix)[-1] + 2, rel=1e-5)


def test_parameters_that_become_part_of_the_translation_are_read_again():
    x, s, p = cp.Variable(3), cp.Variable(nonneg=True), cp.Parameter(value=0.5)
    perspective = cp.Problem(cp.Minimize(cp.perspective(cp.square(x[0] - p), s)), [x == 2, s == 1])
    cone = cp.Problem(cp.Maximize(x[2]), [cp.PowCone3D(*x, p), x[0] == 16, x[1] == 1])
    translated = co.from_cvxpy(cone)
    for p.value in (0.5, 0.25):
        assert perspective.solve(solver="COMPOSE") == pytest.approx((2 - p.value) ** 2, rel=1e-5)
        assert cone.solve(solver="COMPOSE") == pytest.approx(16**p.value, rel=1e-5)
    with pytest.raises(co.PlanningError, match="from_cvxpy again"):
        translated.solve()


def test_problems_without_variables():
    assert solved(cp.Constant(2), cp.Constant(1) == 1) == 2
    assert solved(-cp.log_det(np.diag([-1.0, 1.0]))) == np.inf
    problem = cp.Problem(cp.Maximize(0), [cp.Constant(0) == 1])
    with pytest.warns(co.ComposeWarning):
        assert problem.solve(solver="COMPOSE") == -np.inf
    assert problem.status == "infeasible"


def test_an_infinity_that_is_no_bound_is_an_error():
    with pytest.raises(co.DataError, match="infinity"):
        solved(cp.norm(cp.Variable(2) - np.array([1, np.inf])))


@since("1.9")
def test_empty_expressions():
    x, none, mask = cp.Variable(3), cp.Variable((2, 0)), np.zeros(3, dtype=bool)
    only_here = cp.Variable(bounds=[2, 3])
    constraints = [x >= 1, x[mask] <= 0, none >= 0, only_here + np.array([]) <= 0]
    cost = cp.sum(cp.hstack([x, x[mask]])) + cp.sum(none) + cp.sum(cp.exp(x[mask])) + np.array([]) @ x[mask]
    assert solved(cost, *constraints) == pytest.approx(3)
    assert none.value.shape == constraints[2].dual_value.shape == (2, 0) and 2 <= only_here.value <= 3
    np.testing.assert_allclose(constraints[0].dual_value, 1, rtol=1e-4)


@since("1.9")
@pytest.mark.parametrize("attribute", ["PSD", "NSD"])
def test_a_batch_of_structured_matrices(attribute):
    X, targets = cp.Variable((2, 3, 3), **{attribute: True}), np.array([HERMITIAN.real, np.eye(3) - HERMITIAN.real])
    solved(cp.sum_squares(X - targets), tol=1e-9)
    eigenvalues, vectors = np.linalg.eigh(targets)
    kept = (np.maximum if attribute == "PSD" else np.minimum)(eigenvalues, 0)
    np.testing.assert_allclose(X.value, (vectors * kept[:, None]) @ vectors.mT, atol=1e-3)
