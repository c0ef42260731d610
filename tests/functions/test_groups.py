import cvxpy as cp
import numpy as np
from hypothesis import given

from compose.functions.groups import GroupNorm
from tests.functions.oracle import check_against_cvxpy, check_dual_scale_is_largest, check_laws, seeds

LABELS = np.array([2, 0, 0, 1, 2, 3, 2, 0, 4, 4])
WEIGHTS = np.array([1.0, 0.5, 9.0, 0.0, 2.0])


def test_prox_and_graph_agree_with_cvxpy():
    def model(u):
        return sum(weight * cp.norm(u[group == LABELS]) for group, weight in enumerate(WEIGHTS)), []

    check_against_cvxpy(GroupNorm(LABELS, WEIGHTS), model)


@given(seeds)
def test_laws(seed):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0, 4, 6) * (rng.random(6) < 0.8)
    check_laws(GroupNorm(rng.integers(0, 6, 15), weights if seed % 2 else 1.5), rng)


@given(seeds)
def test_dual_scale_is_exact(seed):
    y = 3 * np.random.default_rng(seed).standard_normal(10) * (LABELS != 3)
    assert check_dual_scale_is_largest(GroupNorm(LABELS, WEIGHTS), y) > 0


def test_small_groups_become_exactly_zero_and_free_ones_stay():
    function = GroupNorm(LABELS, WEIGHTS)
    assert np.array_equal(function.prox(np.full(10, 0.1), 1.0), 0.1 * (LABELS == 3))
    assert np.array_equal(function.lineality()[:, 0], LABELS == 3)
    assert function.conjugate(np.full(10, 0.1)) == np.inf
