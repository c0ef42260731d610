"""Atoms of a whole row against CVXPY, and against the optimality conditions at extreme scales."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from compose import atoms
from compose.errors import DataError
from tests.atoms.cone_oracle import solve
from tests.atoms.row_cases import CASES

STEPS = np.array([[0.3], [1.0], [6.0]])
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def norms(U):
    return np.linalg.norm(U, axis=1)


def test_values_match_cvxpy(case):
    U = case.interior(1)
    expected = [case.model(cp.Constant(u)).value for u in U]
    assert_allclose(case.atom.values(U), np.ravel(expected), rtol=1e-11)


def test_prox_and_conjugate_match_cvxpy(case):
    V, X = case.rows(2), cp.Variable((3, case.width))
    least = solve(sum(case.model(X[i]) + cp.sum_squares(X[i] - V[i]) / (2 * STEPS[i, 0]) for i in range(3)))
    assert_allclose(case.atom.prox(V, STEPS), X.value, atol=2e-4)
    # The least value of the prox problem is also the greatest of its dual.
    Y = case.atom.prox_conjugate(V / STEPS, 1 / STEPS)
    assert (Y * V - STEPS * Y * Y / 2).sum() - case.atom.conjugates(Y).sum() == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("step", [1e-8, 1e-3, 1.0, 1e3, 1e8])
def test_prox_is_optimal_at_any_scale(case, scale, step):
    atom, V = case.atom, scale * case.rows(3, 40)
    V[0], V[1], V[2, 0] = 0.0, scale, 0.0
    U, Y = atom.prox(V, step), atom.prox_conjugate(V / step, 1 / step)
    assert (norms(U + step * Y - V) <= 1e-11 * (norms(V) + norms(U) + step * norms(Y))).all()
    if isinstance(atom, atoms.NegLogDet) and scale**2 > 1e6 * step:
        return  # Both matrices are singular to working precision.
    values, conjugates = atom.values(U), atom.conjugates(Y)
    size = (norms(V) + norms(U)) * norms(Y) + np.abs(values) + np.abs(conjugates) + (0 if atom.homogeneous else 1)
    gaps = values + conjugates - (U * Y).sum(axis=1)
    assert np.isfinite(gaps).all()
    assert (np.abs(gaps) <= 1e-8 * size).all()


def test_rows_are_independent_and_layout_is_free(case):
    V = np.asfortranarray(case.rows(4))
    V.flags.writeable = False
    singly = [case.atom.prox(V[[i]], float(STEPS[i, 0]))[0] for i in range(3)]
    assert_allclose(case.atom.prox(V, STEPS), singly, atol=1e-12)
    weighted = V - 0.7 * case.atom.prox(V / 0.7, STEPS / 0.7)
    assert_allclose(case.atom.prox_conjugate(V, 0.7, STEPS), weighted, atol=1e-11)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.atom.takes_zero_weights])
def test_a_zero_weight_leaves_its_row_free(name):
    atom, V, weights = CASES[name].atom, CASES[name].rows(4), np.array([[0.0], [0.0], [1.0]])
    V[0] = 0.0
    assert (atom.prox(V, weights)[:2] == V[:2]).all()
    assert not atom.prox_conjugate(V, 0.7, weights)[:2].any()


def test_subgradients_support_the_function(case):
    U = case.interior(5, 20)
    Y = case.atom.subgradient(U)
    assert_allclose(case.atom.values(U) + case.atom.conjugates(Y), (U * Y).sum(axis=1), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("noise", [0.0, 1e-3, 3.0])
def test_dual_points_never_overstate_a_bound(case, noise):
    atom, U = case.atom, case.interior(6)
    Y = atom.subgradient(U) + noise * case.rows(7)
    inside, conjugates = atom.dual_points(Y, U)
    assert np.isfinite(conjugates).all()
    assert (norms(inside - Y) <= 100 * noise + 1e-9 * norms(Y)).all()
    for y, u, conjugate in zip(inside, U, conjugates, strict=True):
        probes = atom.prox(np.array([u + reach * y for reach in (1, 100, 1e4)]), np.array([[1], [100], [1e4]]))
        assert (probes @ y - atom.values(probes) <= conjugate + 1e-11 * (1 + norms(probes) * np.linalg.norm(y))).all()


def test_dual_scale_is_never_too_large(case):
    atom = case.atom
    slopes = STEPS * atom.subgradient(case.interior(8))
    assert atom.dual_scale(slopes, STEPS) == pytest.approx(1.0)
    for Y in (3 * slopes, 0.5 * slopes, -slopes, 5 * case.rows(9)):
        scale = atom.dual_scale(Y, STEPS)
        assert 0 <= scale <= 1
        assert scale == 0 or np.isfinite(atom.conjugates(scale * Y / STEPS)).all()
    if atom.homogeneous and atom.full_domain:
        assert atom.dual_scale(4 * slopes, STEPS) == pytest.approx(0.25)


def test_projections_match_cvxpy(case):
    V, X, t = case.rows(10), cp.Variable((3, case.width)), cp.Variable(3)
    values = cp.hstack([case.model(X[i]) for i in range(3)])
    levels = np.array([0.2, 1.5, 100.0])
    solve(cp.sum_squares(X - V), [values <= levels])
    assert_allclose(case.atom.project_sublevel(V, levels), X.value, atol=3e-4)
    levels = np.array([-30.0, 0.5, 100.0])
    solve(cp.sum_squares(X - V) + cp.sum_squares(t - levels), [values <= t])
    points, heights = case.atom.project_epigraph(V, levels)
    assert_allclose(np.column_stack([points, heights]), np.column_stack([X.value, t.value]), atol=2e-3)


def test_a_pickled_atom_joins_its_original_and_no_other(case):
    copy = pickle.loads(pickle.dumps(case.atom))
    assert [other for other in CASES.values() if copy.joined(other.atom)] == [case]


@pytest.mark.parametrize("name", ["sum_squares", "quad_form", "quad_form_sparse", "log_sum_exp", "log_det"])
@pytest.mark.parametrize("rows", [1, 3])
def test_second_derivatives_match_differences(name, rows):
    atom, U, weights = CASES[name].atom, CASES[name].interior(11, rows), STEPS[:rows]
    moves = 1e-7 * np.eye(U.size).reshape(-1, *U.shape)
    expected = np.array([(weights * (atom.gradient(U + D) - atom.gradient(U - D))).ravel() / 2e-7 for D in moves])
    assert_allclose((weights * atom.curvature(U)).ravel(), expected.diagonal(), rtol=1e-5, atol=1e-6)
    if atom.has_hessian:
        hessian = atom.hessian(U, weights)
        assert_allclose(np.diag(hessian) if hessian.ndim == 1 else hessian @ np.eye(U.size), expected, atol=1e-5)


@pytest.mark.parametrize(("width", "order"), [(2, "F"), (2, "C"), (3, "F"), (5, "C")])
def test_fused_norm2_matches_plain_numpy(width, order):
    generator = np.random.default_rng(12)
    V = np.asarray(generator.standard_normal((20000, width)), order=order)
    V[0] = 0.0
    assert_allclose(atoms.Norm2().values(V), norms(V), rtol=1e-14)
    for radii in (1.2, generator.uniform(0.1, 3, (len(V), 1))):
        within = V * radii / np.maximum(norms(V)[:, None], radii)
        shrunk = atoms.Norm2().prox(V, radii)
        assert shrunk.strides == V.strides
        assert_allclose(shrunk, V - within, atol=1e-14)
        assert_allclose(atoms.Norm2().prox_conjugate(V, 0.3, radii), within, atol=1e-14)


@pytest.mark.parametrize("p", [1.01, 1.5, 2.0, 7.0, 200.0])
def test_pnorm_prox_on_long_rows_of_mixed_sizes(p):
    generator, atom = np.random.default_rng(13), atoms.PNorm(p)
    V = generator.standard_normal((6, 300)) * 10 ** generator.uniform(-6, 2, (6, 300))
    steps = atom.dual_norms(V)[:, None] * np.array([[1e-9], [1e-3], [0.3], [0.9], [1 - 1e-9], [1.1]])
    U, Y = atom.prox(V, steps), atom.prox_conjugate(V, 1.0, steps)
    assert_allclose(U + Y, V, rtol=1e-10)
    assert (atom.dual_norms(Y) <= steps[:, 0] * (1 + 1e-13)).all()
    assert_allclose((U * Y).sum(axis=1), steps[:, 0] * atom.values(U), rtol=1e-10)


@pytest.mark.parametrize("name", ["rel_entr", "quad_over_lin", "geo_mean_weighted", "log_sum_exp", "pnorm_3"])
def test_root_finding_copes_with_entries_of_unrelated_sizes(name):
    atom, generator = CASES[name].atom, np.random.default_rng(15)
    V = CASES[name].rows(16, 5000) * 10 ** generator.uniform(-12, 12, (5000, CASES[name].width))
    U, Y = atom.prox(V, 1.0), atom.prox_conjugate(V, 1.0)
    assert (norms(U + Y - V) <= 1e-12 * (norms(U) + norms(Y))).all()
    gaps = atom.values(U) + atom.conjugates(Y) - (U * Y).sum(axis=1)
    assert (np.abs(gaps) <= 1e-10 * (norms(U) + norms(V)) * norms(Y)).all()


def test_sorted_l1_prox_matches_scipys_isotonic_regression():
    from scipy.optimize import isotonic_regression

    generator = np.random.default_rng(14)
    v, weights = generator.standard_normal(2000), np.sort(generator.uniform(0, 1.5, 2000))[::-1]
    order, expected = np.argsort(-np.abs(v)), np.empty(2000)
    expected[order] = np.maximum(isotonic_regression(np.abs(v)[order] - weights, increasing=False).x, 0)
    assert_allclose(atoms.SortedL1(weights).prox(v[None], 1.0)[0], np.sign(v) * expected, atol=1e-13)


@pytest.mark.parametrize(
    ("atom", "inside", "outside"),
    [
        (atoms.RelativeEntropy(), [[0, 0], [0, 2]], [[1, 0], [-1, 1], [0, -1]]),
        (atoms.QuadOverLin(), [[0, 0], [0, 2]], [[1, 0], [1, -1], [0, -1]]),
        (atoms.NegGeoMean(None), [[0, 0], [0, 2]], [[-1, 0], [-1, -1]]),
    ],
)
def test_edges_of_domains(atom, inside, outside):
    assert (atom.values(np.array(inside, float)) == 0).all()
    assert (atom.values(np.array(outside, float)) == np.inf).all()


@pytest.mark.parametrize(
    ("make", "setting"),
    [
        (atoms.PNorm, 1.0),
        (atoms.SumLargest, 0),
        (atoms.SortedL1, [1, 2]),
        (atoms.SortedL1, [1, -1]),
        (atoms.NegGeoMean, [0, 0]),
        (atoms.NegGeoMean, [2, -1]),
    ],
)
def test_bad_settings_are_refused(make, setting):
    with pytest.raises(DataError):
        make(setting)
