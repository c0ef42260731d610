"""Compositions that are one atom of an affine argument need no epigraph."""

import numpy as np
import pytest

import compose.language as co
from compose import atoms
from compose.expressions import Apply, Variable, walk

rng = np.random.default_rng(0)
A, b = rng.standard_normal((5, 3)), rng.standard_normal(5)
x = Variable(3, value=rng.standard_normal(3))
r, u = A @ x - b, A @ x.value - b
counts = np.arange(5.0)
CASES = {
    "squared hinge": (co.square(co.pos(r)), atoms.SquaredHinge, np.maximum(u, 0) ** 2),
    "squared maximum": (co.maximum(0, 1 - r) ** 2, atoms.SquaredHinge, np.maximum(1 - u, 0) ** 2),
    "squared minimum": (co.minimum(r, 0) ** 2, atoms.SquaredHinge, np.minimum(u, 0) ** 2),
    "squares of neg": (co.sum_squares(co.neg(r)), atoms.SquaredHinge, (np.minimum(u, 0) ** 2).sum()),
    "weighted squared hinge": (co.square(co.multiply(b, co.pos(r))), atoms.SquaredHinge, (b * np.maximum(u, 0)) ** 2),
    "squared norm": (co.norm(r) ** 2, atoms.Square, u @ u),
    "squared abs": (abs(r) ** 2, atoms.Square, u**2),
    "power of abs": (abs(r) ** 1.5, atoms.Power, abs(u) ** 1.5),
    "max of abs": (co.max(abs(r)), atoms.NormInf, abs(u).max()),
    "l1 of pos": (co.l1(co.pos(r)), atoms.Pinball, np.maximum(u, 0).sum()),
    "huber of abs": (co.huber(abs(r), 100), atoms.Huber, u**2),
    "two multiples": (co.maximum(0.9 * r, -0.1 * r), atoms.Pinball, np.maximum(0.9 * u, -0.1 * u)),
    "typed twice": (co.maximum(A @ x - b, -(A @ x - b)), atoms.Abs, abs(u)),
    "typed with other data": (co.maximum(A @ x - b, -(A @ x + b)), atoms.Pinball, np.maximum(u, -u - 2 * b)),
    "typed with other slices": (co.maximum(r[:2], -r[1:3]), atoms.Pinball, np.maximum(u[:2], -u[1:3])),
    "floor": (co.maximum(r, b), atoms.Pinball, np.maximum(u, b)),
    "norm of norms": (co.norm(co.norm(co.vstack([r, r]), axis=0)), atoms.Norm2, np.sqrt(2 * u @ u)),
    "known counts": (co.rel_entr(counts + 1, r + 9), atoms.NegLog, (counts + 1) * np.log((counts + 1) / (u + 9))),
    "zero counts": (co.kl_div(0 * counts, r + 9), atoms.NegLog, u + 9),
    "known prior": (co.kl_div(r + 9, 2), atoms.NegEntropy, (u + 9) * np.log((u + 9) / 2) - u - 7),
    "known divisor": (co.quad_over_lin(r, 4), atoms.Square, u @ u / 4),
}


@pytest.mark.parametrize("name", CASES)
def test_is_one_atom(name):
    expression, kind, expected = CASES[name]
    nodes = [node for node in walk([expression]) if isinstance(node, Apply) and not node.is_constant()]
    assert [type(node.atom) for node in nodes] == [kind]
    assert expression.is_convex()
    np.testing.assert_allclose(expression.value, expected)
