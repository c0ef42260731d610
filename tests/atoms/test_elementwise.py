import cvxpy as cp
import mpmath
import numpy as np
import pytest

from compose import atoms
from compose.atoms.cones import ConeBuilder
from compose.atoms.roots import search_multipliers, solve_increasing
from compose.errors import DataError
from compose.functions import Epigraph, Sublevel, WeightedSum
from tests.atoms.cone_oracle import solve, translate
from tests.atoms.entry_cases import ENTRY_CASES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:compose")
every_atom = pytest.mark.parametrize(("atom", "twin"), ENTRY_CASES.values(), ids=ENTRY_CASES)
V = np.array([-2.0, -0.3, 0.1, 0.8, 2.5])
WEIGHTS = np.array([0.0, 1.0, 0.4, 2.0, 0.7])


def prox_by_graph(function, v):
    builder = ConeBuilder()
    function.graph(builder, builder.variable(function.size))
    x, objective, constraints = translate(builder)
    solve(objective + cp.sum_squares(x[: v.size] - v) / 2, constraints)
    return x.value[: v.size]


@every_atom
def test_value_and_prox_match_cvxpy(atom, twin):
    u = cp.Variable(V.size)
    solve(WEIGHTS[1:] @ twin(u[1:]) + cp.sum_squares(u - V) / 2, [] if atom.full_domain else [u >= 0])
    function = WeightedSum(atom, WEIGHTS, V.size, 1)
    point = function.prox(V, 1.0)
    np.testing.assert_allclose(point, u.value, atol=1e-4)
    assert function.value(point) == pytest.approx(WEIGHTS[1:] @ twin(cp.Constant(point[1:])).value)


@every_atom
def test_graphs_describe_the_same_functions(atom, twin):
    for function, v in [
        (WeightedSum(atom, WEIGHTS, V.size, 1), V),
        (Epigraph(atom, V.size, 1), np.append(V, [-1.0, 2.0, -3.0, 0.2, 0.5])),
        (Sublevel(atom, 0.6, V.size, 1), V),
    ]:
        np.testing.assert_allclose(function.prox(v, 1.0), prox_by_graph(function, v), atol=2e-4)


@every_atom
def test_nothing_overflows_or_is_undefined_at_any_magnitude(atom, twin):
    sizes = np.array([1e-300, 1e-100, 1e-8, 1.0, 800.0, 1e8, 1e100, 1e150])
    U = np.concatenate([-sizes[::-1], [0.0], sizes])[:, None]
    assert not np.isnan(atom.values(U)).any() and not np.isnan(atom.subgradient(U)).any()
    assert not np.isnan(atom.conjugates(U)).any()
    for step in (1e-100, 1e-8, 1.0, 1e8, 1e100):
        points = atom.prox(U, step).ravel()
        assert np.isfinite(points).all() and np.all(np.diff(points) >= -1e-12 * np.abs(points[1:]))
    assert np.isfinite(Epigraph(atom, U.size, 1).nearest(np.append(U, U[::-1]))).all()


@every_atom
def test_a_diverged_run_gets_its_nans_back(atom, twin):
    with np.errstate(all="ignore"):
        assert np.isnan(atom.prox(np.array([[np.nan], [np.inf], [1.0]]), 1.0)[0, 0])


@pytest.mark.parametrize(
    ("name", "slope"),
    [
        ("softplus", lambda u: 1 / (1 + mpmath.exp(-u))),
        ("exp", mpmath.exp),
        ("neg_log", lambda u: -1 / u),
        ("inv_pos", lambda u: -1 / u**2),
        ("neg_sqrt", lambda u: -1 / (2 * mpmath.sqrt(u))),
        ("power_4", lambda u: 4 * u**3),
        ("power_1.25", lambda u: 1.25 * mpmath.sign(u) * abs(u) ** 0.25),
    ],
)
def test_prox_is_right_to_twelve_digits(name, slope):
    v, steps = (grid.reshape(-1, 1) for grid in np.meshgrid([-1e8, -30, -1e-8, 3e-8, 7, 3e8], [1e-8, 1.0, 1e8]))
    points = ENTRY_CASES[name][0].prox(v, steps)
    with mpmath.workdps(60):
        for point, start, step in zip(points.ravel(), v.ravel(), steps.ravel(), strict=True):
            below, above = (mpmath.mpf(point + side * 1e-12 * abs(point)) for side in (-1, 1))
            assert below - start + step * slope(below) <= 0 <= above - start + step * slope(above)


def test_softplus_keeps_its_digits_in_both_tails():
    U = np.array([[-700.0], [-40.0], [0.0], [40.0], [1e300]])
    values, gradient = atoms.Softplus().values_and_gradient(U)
    np.testing.assert_allclose(values, np.logaddexp(0, U[:, 0]), rtol=1e-15)
    np.testing.assert_allclose(gradient, 1 / (1 + np.exp(-U)), rtol=1e-15)


def test_a_zero_weight_keeps_only_the_domain():
    function = WeightedSum(atoms.NegLog(), np.array([0.0, 2.0]), 2, 1)
    assert not function.smooth and function.value(np.array([0.0, np.e])) == pytest.approx(-2.0)
    np.testing.assert_array_equal(function.prox(np.array([-3.0, 1.0]), 1.0), [0.0, 2.0])
    assert WeightedSum(atoms.NegSqrt(), 0.0, 2, 1).indicator
    assert WeightedSum(atoms.Exp(), np.array([0.0, 1.0]), 2, 1).value(np.array([1e4, 0.0])) == 1.0


@pytest.mark.parametrize(
    ("atom", "y", "scale"),
    [
        (atoms.Abs(), [1.0, -8.0], 0.25),
        (atoms.Softplus(), [0.0, 4.0], 0.5),
        (atoms.Softplus(), [-1.0, 1.0], 0.0),
        (atoms.Huber(1.0), [16.0, 0.0], 0.25),
        (atoms.NegLog(), [-1.0, -9.0], 1.0),
        (atoms.NegLog(), [-1.0, 0.0], 0.0),
    ],
)
def test_dual_scale_is_the_largest(atom, y, scale):
    assert WeightedSum(atom, 2.0, 2, 1).dual_scale(np.array(y)) == scale


def test_a_level_at_the_infimum_has_no_interior():
    assert not any(Sublevel.has_interior(atom, np.array([1.0, 0.0]), 1) for atom in (atoms.Abs(), atoms.Exp()))
    assert Sublevel.has_interior(atoms.NegEntropy(), -0.36, 1) and not Sublevel.has_interior(
        atoms.NegEntropy(), -0.37, 1
    )


@pytest.mark.parametrize("make", [lambda: atoms.Pinball(1, 0), lambda: atoms.Huber(-1), lambda: atoms.Power(1)])
def test_bad_settings_are_refused(make):
    with pytest.raises(DataError):
        make()


def test_roots_are_found_at_every_scale_without_a_bracket_or_a_useful_slope():
    roots = np.array([-1e250, -3.0, 1e-200, 0.5, 1e17])
    for equation in (
        lambda x, r: (np.sign(x - r), 0.0, 0.0),
        lambda x, r: (np.cbrt(x - r), np.cbrt(x - r) ** -2 / 3, 0.0),
    ):
        np.testing.assert_allclose(solve_increasing(equation, -np.inf, np.inf, np.ones(5), roots), roots, rtol=1e-14)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_multipliers_of_a_ball_match_their_closed_form(scale):
    rows = scale * np.array([[3.0, 4.0], [0.3, 0.4]])
    points, multipliers = search_multipliers(atoms.SumSquares(), rows, np.full(2, scale**2), 0.0)
    np.testing.assert_allclose(points / scale, [[0.6, 0.8], [0.3, 0.4]], rtol=1e-13)
    np.testing.assert_allclose(multipliers, [2.0, 0.0], rtol=1e-13)
