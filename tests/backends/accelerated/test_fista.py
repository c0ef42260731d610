"""The accelerated loop and the backtracking search, against the recurrences and bounds of their papers."""

import math
from itertools import islice

import numpy as np
import pytest

from compose.backends.accelerated.backtracking import HALVING, backtrack
from compose.backends.accelerated.fista import ProximalStep, fista

CURVATURES = np.geomspace(1e-3, 1, 20)


def run(count, restart):
    def descend(base, images):
        np.testing.assert_allclose(images[0], CURVATURES * base, atol=1e-14)
        x = base - images[0]
        return ProximalStep(x, x, 1.0, [CURVATURES * x], x - base if restart else None)

    return [step.x for step in islice(fista(descend, np.ones(20), [CURVATURES]), count)]


def test_without_restarts_it_is_beck_and_teboulles_iteration():
    x = y = np.ones(20)
    t = 1.0
    for k, ours in enumerate(run(60, restart=False), 1):
        old, x = x, y - CURVATURES * y
        old_t, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        y = x + (old_t - 1) / t * (x - old)
        np.testing.assert_allclose(ours, x, atol=1e-13)
        assert CURVATURES @ ours**2 / 2 <= 2 * 20 / (k + 1) ** 2


def test_restarts_make_the_convergence_linear():
    assert np.abs(run(1500, restart=True)[-1]).max() < 1e-9 < np.abs(run(1500, restart=False)[-1]).max()


@pytest.mark.parametrize(
    ("options", "expected"), [({}, 1 / 50), ({"margin": 0.5}, 1 / 100), ({"factors": HALVING}, 1 / 64)]
)
def test_the_search_ends_at_a_step_that_the_curvature_allows(options, expected):
    assert backtrack(lambda step: (step, 50 * step), 1.0, **options) == pytest.approx(expected)


@pytest.mark.parametrize("overflow", [math.inf, math.nan])
def test_an_overflow_shortens_the_step(overflow):
    assert 1e-8 < backtrack(lambda step: (step, overflow if step > 2e-7 else 0.0), 1.0) <= 2e-7
    assert backtrack(lambda step: (step, overflow), 1.0) is None
