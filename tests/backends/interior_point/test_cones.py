"""Each cone's scaling, step length and symmetries, against its definition."""

import numpy as np
import pytest
import scipy.sparse as sp

from compose.backends.interior_point.nonsymmetric import Exponential, Power
from compose.backends.interior_point.schur import SchurBlock
from compose.backends.interior_point.symmetric import Orthant, SecondOrder, Semidefinite

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def unpacked(v, order):
    upper = np.zeros((order, order))
    upper[np.triu_indices(order)] = v
    return np.diag(upper.diagonal()) + (np.triu(upper, 1) + np.triu(upper, 1).T) / np.sqrt(2)


def exponential(v, dual):
    a, b, c = v.reshape(-1, 3).T
    return np.minimum(-a, c + a * np.exp(b / a - 1)) if dual else np.minimum(b, c - b * np.exp(a / b))


def power(v, dual):
    a, b, c = v.reshape(-1, 3).T
    return (a / 0.3**dual) ** 0.3 * (b / 0.7**dual) ** 0.7 - np.abs(c)


def second_order(width):
    return lambda v, dual: v[::width] - np.linalg.norm(v.reshape(-1, width)[:, 1:], axis=1)


def rotated(v, dual):
    rows = v.reshape(-1, 4)
    return np.minimum(rows[:, 0], 2 * rows[:, 0] * rows[:, 1] - (rows[:, 2:] ** 2).sum(axis=1))


#: How to make each cone, and margins that are positive inside it or its dual.
CONES = {
    "orthant": (lambda: Orthant(5), lambda v, dual: v),
    "second order": (lambda: SecondOrder(3, 4, False), second_order(4)),
    "wide second order": (lambda: SecondOrder(2, 9, False), second_order(9)),
    "rotated": (lambda: SecondOrder(3, 4, True), rotated),
    "semidefinite": (lambda: Semidefinite(4), lambda v, dual: np.linalg.eigvalsh(unpacked(v, 4))),
    "exponential": (lambda: Exponential(3), exponential),
    "power": (lambda: Power(3, 0.3), power),
}


def inside(name, v, dual=False):
    return bool((CONES[name][1](v, dual) > 0).all())


def scaled_cone(name, seed):
    rng, cone = np.random.default_rng(seed), CONES[name][0]()
    s, z = (cone.centre() * rng.uniform(0.1, 10) + 0.01 * rng.standard_normal(cone.size) for _ in range(2))
    assert inside(name, s) and inside(name, z, dual=True)
    cone.rescale(s, z)
    return cone, s, z, rng


def scaling_matrix(cone):
    columns = np.eye(cone.size)
    if isinstance(cone, Semidefinite):
        return np.linalg.inv(cone.divide(columns))
    return np.array([cone.multiply(column) for column in columns])


@pytest.mark.parametrize("name", CONES)
def test_the_centre_is_inside_both_cones_with_unit_products(name):
    cone = CONES[name][0]()
    assert inside(name, cone.centre()) and inside(name, cone.centre(), dual=True)
    assert cone.centre() @ cone.centre() == pytest.approx(cone.degree)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CONES)
def test_the_scaling_is_definite_and_takes_z_to_s(name, seed):
    cone, s, z, _ = scaled_cone(name, seed)
    H = scaling_matrix(cone)
    np.testing.assert_allclose(H @ z, s, atol=1e-9)
    np.testing.assert_allclose(H, H.T, atol=1e-9)
    assert np.linalg.eigvalsh(H)[0] > 0


@pytest.mark.parametrize("name", sorted(CONES.keys() - {"semidefinite"}))
def test_the_entries_in_the_newton_system_are_those_of_the_scaling(name):
    cone, *_ = scaled_cone(name, 0)
    upper, size = sp.coo_array((cone.entries(), cone.pattern())).toarray(), cone.size
    whole = upper + np.triu(upper, 1).T
    reduced = whole[:size, :size] - whole[:size, size:] @ np.linalg.solve(whole[size:, size:], whole[size:, :size])
    np.testing.assert_allclose(-reduced, scaling_matrix(cone), atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CONES)
def test_steps_stay_inside(name, seed):
    cone, s, z, rng = scaled_cone(name, seed)
    ds, dz = rng.standard_normal((2, cone.size)) - [s, z]

    def stays(step):
        return inside(name, s + step * ds) and inside(name, z + step * dz, dual=True)

    if cone.symmetric:
        assert stays(0.999 * cone.reach(ds, dz)) and not stays(1.001 * cone.reach(ds, dz))
    else:
        steps = np.logspace(-3, 1, 30)
        assert [cone.admits(s + t * ds, z + t * dz, 0.0) for t in steps] == [stays(t) for t in steps]


@pytest.mark.parametrize("name", CONES)
def test_scaling_the_rows_maps_the_cone_on_itself(name):
    cone, s, _, rng = scaled_cone(name, 0)
    factors = np.exp(cone.row_scales(10 ** rng.uniform(-2, 2, cone.size), np.ones(cone.size)))
    points = s + np.abs(s).max() * np.logspace(-2, 0.5, 60)[:, None] * rng.standard_normal((60, cone.size))
    images = factors * points + cone.shear(factors) * np.roll(factors * points, -1, axis=1)
    before = [inside(name, point) for point in points]
    assert 0 < sum(before) < len(before) and [inside(name, image) for image in images] == before


@pytest.mark.parametrize(("thin", "thick"), [(0, 5), (12, 0), (12, 2)])
def test_the_schur_block_is_the_trace_formula(thin, thick):
    order, rng = 20, np.random.default_rng(0)
    cone = Semidefinite(order)
    s, z = (cone.centre() + 0.05 * rng.standard_normal(cone.size) for _ in range(2))
    cone.rescale(s, z)
    A = rng.standard_normal((cone.size, thin + thick))
    A[:, :thin] *= rng.permuted(np.tile(np.arange(cone.size)[:, None] < 2, thin), axis=0)
    values, vectors = np.linalg.eigh(unpacked(s, order))
    root = vectors * np.sqrt(values)
    values, vectors = np.linalg.eigh(root.T @ unpacked(z, order) @ root)
    inverse = np.linalg.inv(root @ (vectors / np.sqrt(values)) @ vectors.T @ root.T)  # Of W, where WZW = S.
    products = [inverse @ unpacked(column, order) for column in A.T]
    block = SchurBlock(cone, slice(None), sp.csr_array(A))
    block.add_to(found := np.zeros((thin + thick,) * 2))
    np.testing.assert_allclose(found, [[np.trace(a @ b) for a in products] for b in products], atol=1e-9)
