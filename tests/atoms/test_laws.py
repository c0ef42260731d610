"""Laws of convex analysis, for every atom as a weighted sum, an epigraph and a sublevel set."""

import pickle
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm

from compose import atoms
from compose.functions import Epigraph, Sublevel, WeightedSum
from tests.atoms.entry_cases import ENTRY_CASES
from tests.atoms.row_cases import CASES

x = sympy.Symbol("x")
BUILT_IN = {name: (atom, 1) for name, (atom, _) in ENTRY_CASES.items()}
BUILT_IN |= {name: (case.atom, case.width) for name, case in CASES.items()}
SYMBOLIC = {
    "pseudo_huber": sympy.sqrt(1 + x**2),
    "kinked": sympy.Max(x**2, 2 * x) + sympy.Abs(x + 1),
    "burg": x - sympy.log(x),
    "walled": sympy.Piecewise((x**4 - x, (x >= -1) & (x <= 2)), (sympy.oo, True)),
}
ROWS = 3

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
every_atom = pytest.mark.parametrize("name", [*BUILT_IN, *SYMBOLIC])
# Points of size s near the null space of a singular form have values that are known only to within s² roundings.
LARGEST = {"quad_form_singular": 1e3, "quad_form_sparse": 1e3}
every_atom_and_scale = pytest.mark.parametrize(
    ("name", "scale"), [(name, s) for name in [*BUILT_IN, *SYMBOLIC] for s in (1e-8, 1.0, LARGEST.get(name, 1e8))]
)
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
few = settings(max_examples=3)


@cache
def example(name):
    return BUILT_IN[name] if name in BUILT_IN else (atoms.make_symbolic(SYMBOLIC[name], x), 1)


def weighted(name, rng, zeros=True):
    atom, width = example(name)
    choices = [1.0, 0.3, rng.uniform(0.2, 3.0, ROWS), np.array([2.0, 0.0, 0.5])]
    return WeightedSum(atom, choices[rng.integers(3 + zeros)], ROWS, width, strided=bool(rng.integers(2)))


def normal(function, rng, scale=1.0):
    v = 2 * scale * rng.standard_normal(function.size)
    v.flags.writeable = False
    return v


def random_step(function, rng):
    return function.pool(rng.uniform(0.2, 2.0, function.size)) if rng.random() < 0.5 else rng.uniform(0.2, 2.0)


def rivals(function, point, rng, scale):
    """Points of the domain, near and far, with their values."""
    for reach in (1e-4, 1e-2, 1.0, 30.0):
        other = function.prox(point + normal(function, rng, reach * scale), 1e-3 * reach * scale)
        if np.isfinite(value := function.value(other)):
            yield other, value


def assert_minorant(function, slope, conjugate, point, rng, scale, slack=0.0):
    """f(z) ≥ <slope, z> - conjugate, which is what a lower bound rests on."""
    assert np.isfinite(conjugate)
    for other, value in rivals(function, point, rng, scale):
        sizes = abs(value) + abs(conjugate) + norm(slope) * norm(other)
        assert value + conjugate - slope @ other >= -1e-10 * sizes - slack


def test_every_registered_atom_has_an_example():
    assert {type(atom).__name__ for atom, _ in BUILT_IN.values()} == set(atoms.REGISTRY)


@every_atom
def test_atoms_describe_themselves_and_pickle(name):
    atom, width = example(name)
    assert atom.formula != "f(u)" and atom.prox_formula != "none"
    assert pickle.loads(pickle.dumps(atom)).joined(atom)
    for function in (WeightedSum(atom, 2.0, 2, width), Epigraph(atom, 2, width), Sublevel(atom, 9.0, 2, width)):
        text = function.latex % "z"
        assert text.count("{") == text.count("}") and text.count(r"\left") == text.count(r"\right")


@every_atom
@few
@given(generators)
def test_derivatives_match_differences(name, rng):
    function = weighted(name, rng, zeros=example(name)[0].full_domain)
    u, direction = function.prox(normal(function, rng), 1.0), 1e-7 * normal(function, rng)
    subgradient, value = function.subgradient(u), function.value(u)
    assert_minorant(function, subgradient, subgradient @ u - value, u, rng, 1.0, 1e-12)
    if not function.smooth or (name == "neg_entropy" and u.min() < 1e-3):
        return
    together = function.value_and_gradient(u)
    assert together[0] == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(together[1], function.gradient(u), rtol=1e-12)
    rise = (function.value(u + direction) - function.value(u - direction)) / 2
    assert rise == pytest.approx(together[1] @ direction, rel=1e-4, abs=1e-12)
    if function.has_hessian:
        hessian = function.hessian(u)
        matrix = np.diag(hessian) if hessian.ndim == 1 else sp.csr_array(hessian).toarray()
        change = (function.gradient(u + direction) - function.gradient(u - direction)) / 2
        assert norm(matrix @ direction - change) <= 1e-4 * norm(change) + 1e-13
        np.testing.assert_allclose(function.curvature(u), matrix.diagonal(), rtol=1e-9, atol=1e-14)
        if function.quadratic:
            assert value == pytest.approx(u @ matrix @ u / 2)


@every_atom
@few
@given(generators)
def test_constants_and_flags_hold(name, rng):
    function = weighted(name, rng)
    atom, width = example(name)
    for reach in (0.01, 1.0):
        u, z = (function.prox(normal(function, rng, reach), reach) for _ in range(2))
        gain = (function.subgradient(u) - function.subgradient(z)) @ (u - z)
        assert gain >= function.strong_convexity * norm(u - z) ** 2 * (1 - 1e-9) - 1e-12
        if function.lipschitz < np.inf:
            assert norm(function.gradient(u) - function.gradient(z)) <= function.lipschitz * norm(u - z) * (1 + 1e-9)
            assert gain <= (function.curvature_bound * (u - z)) @ (u - z) * (1 + 1e-9)
    if function.homogeneous:
        assert function.value(4 * u) == pytest.approx(4 * function.value(u))
    U = 2 * rng.standard_normal((30, width))
    values = atom.values(U)
    assert np.isfinite(values).all() or not atom.full_domain
    assert values.min() >= max(atom.infimum(width), 0.0 if atom.nonneg else -np.inf) - 1e-12
    for sign in (-1, 0, 1):
        A, B = (sign * np.abs(M) if sign else M for M in (U, U[::-1]))
        if direction := atom.monotonicity(sign):
            lower, upper = atom.values(np.minimum(A, B)), atom.values(np.maximum(A, B))
            assert np.all(lower <= upper + 1e-12 if direction > 0 else upper <= lower + 1e-12)


@every_atom_and_scale
@few
@given(generators)
def test_prox_is_optimal_and_obeys_moreau(name, scale, rng):
    function = weighted(name, rng)
    v, step = normal(function, rng, scale), random_step(function, rng) * rng.choice([scale, 1.0])
    point = function.prox(v, step)
    assert not np.shares_memory(point, v)
    size = norm(v) + norm(point)
    assert norm(point + step * function.prox_conjugate(v / step, 1 / step) - v) <= 1e-10 * size
    assert norm(function.nearest(point) - point) <= 1e-10 * size
    assert norm(function.warm_prox(1e-12)(v, step) - point) <= 1e-8 * size
    assert norm(step * function.warm_prox_conjugate(1e-12)(v / step, 1 / step) + point - v) <= 1e-8 * size
    dual, value = (v - point) / step, function.value(point)
    if name == "log_det" and np.min(step) < 1e-7 * scale:  # The answer's eigenvalues span over sixteen digits.
        return
    for other, other_value in rivals(function, point, rng, scale):
        rounding = 1e-11 * (abs(value) + abs(other_value) + size * (norm(dual) + norm((other - point) / step)))
        assert other_value >= value + dual @ (other - point) - rounding


@every_atom_and_scale
@few
@given(generators)
def test_dual_points_are_tight_at_subgradients_and_safe_anywhere(name, scale, rng):
    function = weighted(name, rng)
    v = normal(function, rng, scale)
    point, dual = function.prox(v, scale), function.prox_conjugate(v / scale, 1 / scale)
    inside, conjugate = function.dual_point(dual, point)
    value = function.value(point)
    size = norm(v) + norm(point)
    assert norm(inside - dual) <= 1e-9 * size / scale
    assert abs(value + conjugate - inside @ point) <= 1e-9 * (abs(value) + abs(conjugate) + size**2 / scale)
    if function.strong_convexity > 0:
        assert norm(function.conjugate_gradient(dual) - point) <= 1e-7 * size + 1e-14

    wild = normal(function, rng)
    assert_minorant(function, *function.dual_point(wild, point), point, rng, scale)
    for y in (wild, 3 * dual, -np.abs(wild), np.abs(wild)):
        if (factor := function.dual_scale(y)) > 0:
            assert factor <= 1
            assert_minorant(function, factor * y, function.conjugate(factor * y), point, rng, scale)
    if function.separable:
        low, high = function.dual_interval()
        assert np.all((low <= inside) & (inside <= high))


def assert_projects(function, rng, scale):
    """The residual is normal to the set, and `dual_point` knows its support."""
    v = normal(function, rng, scale)
    point = function.prox(v, random_step(function, rng))
    y, size = v - point, norm(v) + norm(point)
    assert norm(function.nearest(point) - point) <= 1e-9 * size
    assert norm(function.prox_conjugate(2 * v, 2.0) - 2 * y) <= 1e-10 * size
    others = [function.nearest(point + normal(function, rng, reach * size)) for reach in (1e-3, 1.0)]
    assert all(y @ (other - point) <= 1e-9 * size * (size + norm(other)) for other in others)

    inside, support = function.dual_point(y, point)
    assert norm(inside - y) <= 1e-10 * size
    assert abs(support - inside @ point) <= 1e-10 * size**2
    inside, support = function.dual_point(normal(function, rng), point)
    assert np.isfinite(support)
    assert all(inside @ z <= support + 1e-9 * (norm(inside) * (size + norm(z)) + abs(support)) for z in others)
    return point, y, size


def rows_of(function, u):
    return u.reshape(function.width, ROWS).T if function.strided else u.reshape(ROWS, function.width)


def assert_nearly_below(function, U, heights, size):
    """Where the atom is steep, a point within rounding of the set may have a value far above the height."""
    atom = function.atom
    for row, height in zip(U, heights, strict=True):
        nearby = (atom.prox(row[None], step) for step in size * np.geomspace(1e-22, 1e2, 25))
        candidates = (near for group in ([row[None]], nearby) for near in group if norm(near - row) <= 1e-8 * size)
        assert any(atom.values(near)[0] <= height + 1e-9 * (abs(height) + size) for near in candidates)


@every_atom_and_scale
@settings(max_examples=2)
@given(generators)
def test_epigraph_projection(name, scale, rng):
    atom, width = example(name)
    function = Epigraph(atom, ROWS, width, strided=bool(rng.integers(2)))
    point, _, size = assert_projects(function, rng, scale)
    assert_nearly_below(function, rows_of(function, point[:-ROWS]), point[-ROWS:], size)


@every_atom_and_scale
@settings(max_examples=2)
@given(generators)
def test_sublevel_projection_and_multipliers(name, scale, rng):
    atom, width = example(name)
    levels = atom.values(
        atom.prox(min(scale, 1.0 if name == "exp" else scale) * rng.standard_normal((ROWS, width)), scale)
    )
    levels = levels + 0.3 * np.where(levels != 0, np.abs(levels), scale)
    assert Sublevel.has_interior(atom, levels, width)
    function = Sublevel(atom, levels, ROWS, width, strided=bool(rng.integers(2)))
    point, y, size = assert_projects(function, rng, scale)
    assert_nearly_below(function, rows_of(function, point), levels, size)
    # The multipliers turn the constraint into a penalty with the same minimiser.
    penalty = WeightedSum(atom, function.multipliers(point, y), ROWS, width, function.strided)
    assert norm(penalty.prox(point + y, 1.0) - point) <= 1e-8 * size


@every_atom
def test_a_nearly_normal_dual_moves_no_further_than_its_error(name):
    atom, width = example(name)
    rng = np.random.default_rng(1)
    for function in (Epigraph(atom, ROWS, width), Sublevel(atom, 1.5, ROWS, width)):
        v = normal(function, rng, 2.0)
        point = function.nearest(v)
        y = v - point + normal(function, rng, 1e-13)
        inside, support = function.dual_point(y, point + normal(function, rng, 1e-13))
        assert norm(inside - y) <= 1e-10 * norm(v)
        assert abs(support - inside @ point) <= 1e-10 * norm(v) ** 2
