"""Every atom's description by cones, solved by Clarabel, against its own value, prox and domain."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from compose import atoms
from compose.atoms.cones import ConeBuilder, Forms
from tests.atoms.cone_oracle import solve, translate
from tests.atoms.row_cases import CASES, Case

PLAIN = "Abs Square SquaredHinge Softplus Exp NegLog NegEntropy InvPos NegSqrt"
ELEMENTWISE = {
    **{name: atoms.REGISTRY[name]() for name in PLAIN.split()},
    **{f"Power({p})": atoms.Power(p) for p in (-2.5, 0.3, 1.5, 3, 4)},
    "Huber": atoms.Huber(0.7),
    "Pinball": atoms.Pinball(-0.3, 0.7),
    "Pinball(0, 1)": atoms.Pinball(0.0, 1.0),
}
GRAPHS = CASES | {name: Case(atom, 1, None) for name, atom in ELEMENTWISE.items()}
WEIGHTS = np.array([[0.3], [1.0], [4.0]])


@pytest.fixture(params=GRAPHS)
def case(request):
    return GRAPHS[request.param]


def nearest_point(V, describe):
    """argmin ‖U - V‖²/2 + whatever `describe` adds to a builder."""
    builder = ConeBuilder()
    describe(builder, builder.variable(*V.shape))
    x, objective, constraints = translate(builder)
    least = solve(objective + cp.sum_squares(x[: V.size] - V.ravel()) / 2, constraints)
    return x.value[: V.size].reshape(V.shape), least


def test_every_atom_with_a_graph_has_a_case():
    tested = {type(case.atom) for case in GRAPHS.values()}
    assert {atom for atom in atoms.REGISTRY.values() if atom.has_graph} <= tested


def test_the_least_bound_is_the_value(case):
    U, builder = case.interior(1), ConeBuilder()
    builder.variable(1)  # A linear function's graph has no unknowns of its own.
    bounds = case.atom.graph(builder, Forms.of(U))
    assert bounds.shape == (len(U),)
    builder.minimize(bounds * WEIGHTS[:, 0])
    _, objective, constraints = translate(builder)
    assert solve(objective, constraints) == pytest.approx(WEIGHTS[:, 0] @ case.atom.values(U), rel=1e-6, abs=1e-6)


def test_minimising_gives_the_prox(case):
    V = case.rows(2)
    found, least = nearest_point(V, lambda builder, U: case.atom.minimize(builder, U, WEIGHTS))
    U = case.atom.prox(V, WEIGHTS)
    assert_allclose(found, U, atol=2e-4)
    assert least == pytest.approx(WEIGHTS[:, 0] @ case.atom.values(U) + ((U - V) ** 2).sum() / 2, abs=1e-6)


def test_confining_gives_the_nearest_point(case):
    V = case.rows(3)
    assert_allclose(nearest_point(V, case.atom.confine)[0], case.atom.nearest(V), atol=1e-4)


@pytest.mark.parametrize("width", [7, 16, 33])
def test_the_sorting_network_sorts_any_width(width):
    atom, builder = atoms.SortedL1(np.linspace(3, 1, width)), ConeBuilder()
    U = np.random.default_rng(width).standard_normal((4, width))
    atom.minimize(builder, Forms.of(U), 1.0)
    assert solve(*translate(builder)[1:]) == pytest.approx(atom.values(U).sum(), rel=1e-8)
