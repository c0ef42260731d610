import functools
import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from compose.atoms import Abs, Huber, NegLog, Norm2, NormInf, Pinball, Square, SumSquares
from compose.functions.groups import GroupNorm
from compose.functions.merged import merge
from compose.functions.sets import Box
from compose.functions.variation import TotalVariation
from compose.functions.weighted import WeightedSum
from tests.functions.oracle import (
    bounds,
    check_against_cvxpy,
    check_dual_scale_is_largest,
    check_laws,
    random_step,
    seeds,
)

SIZE = 12
UNEVEN = np.random.default_rng(1).uniform(0.1, 1.5, SIZE)
HALVES, QUARTERS, SCATTERED = np.arange(SIZE) // 6, np.arange(SIZE) // 3, np.arange(SIZE) % 4
BY_HALF = np.array([0.4, 0.0])[HALVES]


def entrywise(atom, twin, weights):
    return WeightedSum(atom, weights, SIZE, 1), lambda u: (cp.sum(cp.multiply(weights, twin(u))), [])


def variation(weights):
    return TotalVariation(weights, SIZE), lambda u: (cp.sum(cp.multiply(weights, cp.abs(cp.diff(u)))), [])


def box(lower, upper):
    return Box(lower, upper, SIZE), lambda u: (0, bounds(u, lower, upper))


def groups(labels):
    return GroupNorm(labels, 0.9), lambda u: (0.9 * sum(cp.norm(u[labels == g]) for g in set(labels)), [])


PIECES = {
    "tv": variation(UNEVEN[1:]),
    "cut_tv": variation(0.8 * (np.diff(HALVES) == 0)),
    "l1": entrywise(Abs(), cp.abs, 0.5),
    "uneven_l1": entrywise(Abs(), cp.abs, UNEVEN),
    "half_l1": entrywise(Abs(), cp.abs, BY_HALF),
    "pinball": entrywise(Pinball(-0.2, 0.8), lambda u: cp.maximum(-0.2 * u, 0.8 * u), 1.0),
    "tilted": entrywise(Pinball(0.3, 0.8), lambda u: cp.maximum(0.3 * u, 0.8 * u), 1.0),
    "huber": entrywise(Huber(0.5), lambda u: cp.huber(u, 0.5), 0.6),
    "squares": entrywise(Square(), cp.square, 0.3),
    "uneven_squares": entrywise(Square(), cp.square, UNEVEN),
    "half_squares": entrywise(Square(), cp.square, BY_HALF),
    "sum_squares": (WeightedSum(SumSquares(), 0.3, 1, SIZE), lambda u: (0.3 * cp.sum_squares(u), [])),
    "box": box(-0.5, 1.0),
    "off_centre": box(0.5, 2.0),
    "uneven_box": box(-UNEVEN, UNEVEN + 0.5),
    "nonneg": box(0.0, np.inf),
    "some_nonneg": box(np.where(SCATTERED == 0, -np.inf, 0.0), np.inf),
    "halves": groups(HALVES),
    "quarters": groups(QUARTERS),
    "scattered": groups(SCATTERED),
    "strided": (WeightedSum(Norm2(), 0.9, 4, 3, strided=True), groups(SCATTERED)[1]),
    "norm2": (WeightedSum(Norm2(), 1.5, 1, SIZE), lambda u: (1.5 * cp.norm(u), [])),
    "norm_inf": (WeightedSum(NormInf(), 2.0, 1, SIZE), lambda u: (2 * cp.norm_inf(u), [])),
}
EXACT = """tv+l1 tv+pinball tv+tilted tv+huber tv+squares tv+sum_squares tv+box tv+off_centre tv+nonneg tv+norm2
    cut_tv+half_l1 cut_tv+halves cut_tv+half_squares uneven_l1+uneven_box uneven_squares+off_centre huber+off_centre
    uneven_l1+uneven_squares uneven_l1+huber uneven_l1+scattered pinball+strided some_nonneg+quarters quarters+halves
    quarters+half_squares norm_inf+squares norm_inf+norm2 scattered+strided box+off_centre tv+l1+off_centre
    tv+l1+squares+box cut_tv+l1+nonneg+halves uneven_l1+nonneg+quarters+squares l1+uneven_squares+box+off_centre
    """.split()  # noqa: SIM905
INEXACT = """tv+uneven_l1 tv+half_l1 tv+uneven_squares tv+uneven_box tv+some_nonneg tv+halves tv+cut_tv cut_tv+quarters
    box+quarters quarters+scattered quarters+uneven_squares halves+huber norm_inf+uneven_squares tv+l1+uneven_box
    l1+quarters+box uneven_l1+uneven_squares+halves""".split()  # noqa: SIM905


def merged(names):
    return functools.reduce(lambda total, name: total and merge(total, PIECES[name][0]), names[1:], PIECES[names[0]][0])


@pytest.mark.parametrize("case", EXACT)
def test_each_rule_agrees_with_cvxpy(case):
    names = case.split("+")

    def model(u):
        costs, constraints = zip(*(PIECES[name][1](u) for name in names), strict=True)
        return sum(costs), sum(constraints, [])

    check_against_cvxpy(merged(names), model)
    assert {id(part) for part in merged(names[::-1]).parts} == {id(PIECES[name][0]) for name in names}


@pytest.mark.parametrize("case", INEXACT)
def test_proxes_that_do_not_compose_are_refused(case):
    assert all(merged(names) is None for names in itertools.permutations(case.split("+")))


def test_whatever_merges_splits_its_dual_into_subgradients():
    """A subgradient of every part, summing to the prox's residual, proves that the prox is exact."""
    rng = np.random.default_rng(0)
    triples = [tuple(rng.choice(list(PIECES), 3)) for _ in range(600)]
    found = [function for names in [*itertools.combinations(PIECES, 2), *triples] if (function := merged(names))]
    assert len(found) > 200
    for function in found:
        v, step = 3 * rng.standard_normal(SIZE), random_step(function, rng)
        u = function.prox(v, step)
        duals = function.split_dual(u, (v - u) / step)
        np.testing.assert_allclose(sum(duals), (v - u) / step, atol=1e-10)
        for part, dual in zip(function.parts, duals, strict=True):
            assert np.abs(part.prox(u + dual, 1.0) - u).max() < 1e-9, function.name


@pytest.mark.parametrize("case", EXACT[::2])
@given(seeds)
def test_laws(case, seed):
    check_laws(merged(case.split("+")), np.random.default_rng(seed))


@pytest.mark.parametrize("case", ["tv+l1", "tv+pinball", "tv+l1+nonneg", "uneven_l1+scattered", "tv+l1+norm2"])
@given(seeds, st.sampled_from([0.1, 3.0, 1e6]))
def test_dual_scale_is_exact(case, seed, size):
    y = size * np.random.default_rng(seed).standard_normal(SIZE)
    assert check_dual_scale_is_largest(merged(case.split("+")), y) > 0


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_dual_scale_of_a_long_fused_lasso_near_its_boundary(scale):
    size = 10_000
    function = merge(WeightedSum(Abs(), 0.025 * scale, size, 1), TotalVariation(2.5 * scale, size))
    noise = scale * np.random.default_rng(0).standard_normal((2, size))
    y = function.dual_point(noise[0], noise[0])[0] + 1e-5 * noise[1]
    assert 0.999 < function.dual_scale(y) < 1
    assert np.abs(function.prox(function.dual_scale(y) * y, 1.0)).max() < 1e-14 * scale
    assert np.abs(function.prox((1 + 1e-9) * function.dual_scale(y) * y, 1.0)).max() > 1e-12 * scale


def test_lineality_is_what_all_parts_share():
    assert np.array_equal(merged(["cut_tv", "half_l1"]).lineality(), HALVES[:, None])
    assert merged(["tv", "l1"]).lineality() is None
    assert merged(["tv", "box"]).lineality() is None


def test_parts_with_no_point_in_common_stay_apart():
    assert merge(Box(0.0, 1.0, 3), Box(2.0, 3.0, 3)) is None
    assert merge(WeightedSum(NegLog(), 1.0, 3, 1), Box(-1.0, 0.0, 3)) is None
    assert merge(WeightedSum(NegLog(), 1.0, 3, 1), Box(-1.0, 1.0, 3)) is not None
