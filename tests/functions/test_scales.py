"""Multiplying a function's data and its argument by one number multiplies its prox and conjugate, and no more."""

import numpy as np
import pytest
from hypothesis import given, settings

from compose.atoms import Abs
from compose.functions import AffineSet, Box, BoxedHyperplane, GroupNorm, PSDCone, TotalVariation, WeightedSum, merge
from tests.functions.oracle import seeds

MATRIX = np.random.default_rng(0).standard_normal((4, 9))
MAKERS = {
    "box": lambda s: Box(-s, np.inf, 9),
    "affine": lambda s: AffineSet(MATRIX, s * np.arange(4.0)),
    "hyperplane": lambda s: BoxedHyperplane(MATRIX[0], s, 2 * s, -s, np.inf),
    "semidefinite": lambda s: PSDCone(3),
    "groups": lambda s: GroupNorm(np.arange(9) % 4, s),
    "variation": lambda s: TotalVariation(s, 9),
    "fused": lambda s: merge(TotalVariation(s, 9), WeightedSum(Abs(), 0.2 * s, 9, 1)),
    "bounded": lambda s: merge(TotalVariation(s, 9), Box(-s, s, 9)),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
@settings(max_examples=5)
@given(seeds)
def test_nothing_depends_on_scale(make, scale, seed):
    plain, scaled = make(1.0), make(scale)
    v, y = 2 * np.random.default_rng(seed).standard_normal((2, 9))
    point = plain.prox(v, 0.7)
    np.testing.assert_allclose(scaled.prox(scale * v, 0.7) / scale, point, atol=1e-12)
    np.testing.assert_allclose(scaled.prox_conjugate(scale * v, 0.7) / scale, plain.prox_conjugate(v, 0.7), atol=1e-12)
    inside, conjugate = plain.dual_point(y, point)
    found = scaled.dual_point(scale * y, scale * point)
    np.testing.assert_allclose(found[0] / scale, inside, atol=1e-9)
    assert found[1] / scale**2 == pytest.approx(conjugate, abs=1e-8)
    assert scaled.dual_scale(scale * y) == pytest.approx(plain.dual_scale(y))
