import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

from compose.atoms.cones import ConeBuilder
from compose.functions.sets import AffineSet, Box, BoxedHyperplane, PSDCone
from tests.functions.oracle import TIGHT, bounds, check_against_cvxpy, check_laws, seeds

SIZE = 9


def random_bounds(rng, centre):
    """Intervals about the centre: points, segments, half-lines and lines."""
    widths = [[0.0, 0.5, 2.0], [0.0, 1.0, np.inf], [np.inf]]
    return (centre + sign * rng.choice(widths[rng.integers(3)], centre.size) for sign in (-1, 1))


def box(rng):
    lower, upper = random_bounds(rng, rng.standard_normal(SIZE))
    return Box(lower, upper, SIZE), lambda u: (0, bounds(u, lower, upper))


def semidefinite(rng):
    return PSDCone(3), lambda u: (0, [cp.reshape(u, (3, 3), order="C") >> 0])


def hyperplane(rng):
    centre, normal = rng.standard_normal(SIZE), rng.standard_normal(SIZE) * (rng.random(SIZE) < 0.8)
    lower, upper = random_bounds(rng, centre)
    low, high = (normal @ centre + sign * rng.choice([0.0, 0.0, 0.5, np.inf]) for sign in (-1, 1))
    function = BoxedHyperplane(normal, low, high, lower, upper)
    return function, lambda u: (0, bounds(u, lower, upper) + bounds(normal[None] @ u, low, high))


def affine(rng):
    matrix = rng.standard_normal((4, SIZE)) * 10 ** rng.uniform(-2, 2, (4, 1))
    if rng.random() < 0.5:
        matrix = np.vstack([matrix, matrix[0] - 2 * matrix[0], matrix[1] + matrix[2], np.zeros(SIZE)])
    target = matrix @ rng.standard_normal(SIZE)
    function = AffineSet(sp.csr_array(matrix) if rng.random() < 0.5 else matrix, target)
    return function, lambda u: (0, [matrix @ u == target])


SETS = pytest.mark.parametrize("make", [box, semidefinite, hyperplane, affine])


@SETS
@pytest.mark.parametrize("seed", range(5))
def test_projection_and_graph_agree_with_cvxpy(make, seed):
    check_against_cvxpy(*make(np.random.default_rng(seed)), seed)


@SETS
@given(seeds)
def test_laws(make, seed):
    rng = np.random.default_rng(seed)
    check_laws(make(rng)[0], rng)


@SETS
@pytest.mark.parametrize("seed", range(5))
def test_conjugate_is_the_support_function(make, seed):
    rng = np.random.default_rng(seed)
    function, model = make(rng)
    y = function.dual_point(rng.standard_normal(SIZE), np.zeros(SIZE))[0]
    u = cp.Variable(SIZE)
    support = cp.Problem(cp.Maximize(y @ u), [*model(u)[1], cp.abs(u) <= 100]).solve(**TIGHT)
    assert function.dual_point(y, np.zeros(SIZE))[1] == pytest.approx(support, abs=1e-6)


def test_conjugate_is_infinite_along_an_unbounded_direction():
    ones = np.ones(4)
    for function in (Box(0.0, np.inf, 4), PSDCone(2), BoxedHyperplane(ones, 1.0, np.inf, 0.0, np.inf)):
        assert function.conjugate(ones) == np.inf
        assert function.dual_scale(ones) == 0
        assert function.dual_scale(-ones) == 1


def test_box_graph_has_equations_and_no_infinite_bounds():
    builder = ConeBuilder()
    Box(np.array([1.0, -np.inf, 0.0]), np.array([1.0, np.inf, np.inf]), 3).graph(builder, builder.variable(3))
    assert [(m.cone, m.forms.size) for m in builder.memberships] == [("zero", 1), ("nonneg", 1)]


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_simplex_projection_matches_sorting(scale):
    v = scale * np.random.default_rng(0).standard_normal(1000)
    u = BoxedHyperplane(np.ones(1000), 1.0, 1.0, 0.0, np.inf).nearest(v)
    v = v - v.max()
    shift = np.max((np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, 1001))
    np.testing.assert_allclose(u, np.maximum(v - shift, 0), atol=1e-13)
    assert np.array_equal(u == 0, v <= shift)


@given(seeds)
def test_hyperplane_duals_are_complementary(seed):
    rng = np.random.default_rng(seed)
    function, v = hyperplane(rng)[0], 3 * rng.standard_normal(SIZE)
    u = function.nearest(v)
    multiplier, rest = function.split_dual(u, v - u)
    level = function.normal @ u
    np.testing.assert_allclose(multiplier * function.normal + rest, v - u, atol=1e-10)
    np.testing.assert_allclose(np.clip(u + rest, function.lower, function.upper), u, atol=1e-10)
    assert np.clip(level + multiplier, function.low, function.high) == pytest.approx(level, abs=1e-10)


@given(seeds)
def test_affine_multipliers(seed):
    rng = np.random.default_rng(seed)
    function = affine(rng)[0]
    y = function.matrix.T @ rng.standard_normal(function.target.size)
    np.testing.assert_allclose(function.matrix.T @ function.multipliers(y), y, atol=1e-10)
    assert not function.is_empty


def test_large_sparse_affine_set_with_redundant_rows():
    rng = np.random.default_rng(0)
    rows = sp.random_array((150, 600), density=0.01, random_state=rng, format="csr") + sp.eye_array(150, 600)
    matrix = sp.vstack([rows, rows[:20] + rows[20:40]], format="csr")
    function, v = AffineSet(matrix, matrix @ rng.standard_normal(600)), rng.standard_normal(600)
    expected = v - np.linalg.lstsq(matrix.toarray(), matrix @ v - function.target)[0]
    np.testing.assert_allclose(function.nearest(v), expected, atol=1e-10)
    np.testing.assert_allclose(matrix.T @ function.multipliers(v - expected), v - expected, atol=1e-10)
    assert not function.is_empty
    check_laws(function, rng)


def test_empty_sets_say_so():
    assert Box(1.0, 0.0, 2).is_empty
    assert BoxedHyperplane(np.ones(3), 4.0, 4.0, 0.0, 1.0).is_empty
    assert not BoxedHyperplane(np.ones(10), 1.0, 1.0, 0.0, 0.1).is_empty
    assert AffineSet(np.ones((2, 3)), np.array([1.0, 2.0])).is_empty
