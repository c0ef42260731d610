"""Laws that every function obeys, and CVXPY's answers to compare with."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import strategies as st

from compose.atoms.cones import ConeBuilder

seeds = st.integers(0, 2**32 - 1)
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def bounds(u, lower, upper):
    lower, upper = np.broadcast_to(lower, u.shape), np.broadcast_to(upper, u.shape)
    below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    return [u[below] >= lower[below]] * bool(below.size) + [u[above] <= upper[above]] * bool(above.size)


def reference_prox(model, v, step):
    """`model` takes a CVXPY variable to a cost and constraints."""
    u = cp.Variable(v.size)
    cost, constraints = model(u)
    cp.Problem(cp.Minimize(cost + cp.sum(cp.square(u - v) / (2 * step))), constraints).solve(**TIGHT)
    return u.value


def graph_model(function):
    """The function's description by cones, as a model for `reference_prox`."""

    def model(u):
        builder = ConeBuilder()
        function.graph(builder, builder.variable(function.size))
        x = cp.Variable(builder.unknowns)

        def read(forms):
            flat = forms.widened(builder.unknowns) @ x + forms.constant.ravel()
            return cp.reshape(flat, forms.shape, order="C")

        cones = {
            "zero": lambda e: e == 0,
            "nonneg": lambda e: e >= 0,
            "second_order": lambda e: cp.norm(e[:, 1:], axis=1) <= e[:, 0],
            "semidefinite": lambda e: e >> 0,
        }
        cost = sum(cp.sum(read(forms)) for forms in builder.linear)
        for forms, diagonal in builder.quadratic:
            cost += cp.sum(cp.multiply(diagonal, cp.square(cp.vec(read(forms), order="C")))) / 2
        return cost, [x[: function.size] == u] + [cones[m.cone](read(m.forms)) for m in builder.memberships]

    return model


def random_step(function, rng):
    return function.pool(rng.uniform(0.2, 2.0, function.size)) if rng.random() < 0.5 else rng.uniform(0.2, 2.0)


def check_against_cvxpy(function, model, seed=0):
    rng = np.random.default_rng(seed)
    v, step = 3 * rng.standard_normal(function.size), function.pool(rng.uniform(0.2, 2.0, function.size))
    found = function.prox(v, step)
    np.testing.assert_allclose(found, reference_prox(model, v, step), atol=2e-4)
    np.testing.assert_allclose(found, reference_prox(graph_model(function), v, step), atol=2e-4)


def check_laws(function, rng):
    v, step = 3 * rng.standard_normal(function.size), random_step(function, rng)
    v.flags.writeable = False
    point = function.prox(v, step)
    dual, value = (v - point) / step, function.value(point)
    np.testing.assert_allclose(function.nearest(point), point, atol=1e-10)
    np.testing.assert_allclose(function.prox_conjugate(v / step, 1 / step), dual, atol=1e-9)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(function)).prox(v, step), point)

    inside, conjugate = function.dual_point(dual, point)
    np.testing.assert_allclose(inside, dual, atol=1e-8)
    assert value + conjugate == pytest.approx(dual @ point, abs=1e-7)

    wild = 3 * rng.standard_normal(function.size)
    inside, conjugate = function.dual_point(wild, point)
    scaled = function.dual_scale(wild) * wild
    subgradient = function.subgradient(point)
    for reach in (1e-3, 1e-1, 1.0, 10.0, 1e3):
        other = function.nearest(point + reach * rng.standard_normal(function.size))
        other_value, slack = function.value(other), 1e-8 * (1 + reach)
        assert other_value >= value + dual @ (other - point) - slack
        assert other_value >= value + subgradient @ (other - point) - slack
        assert other_value + conjugate >= inside @ other - slack
    if function.homogeneous and scaled.any():
        np.testing.assert_allclose(function.prox(scaled, 1.0), 0, atol=1e-10)
    if (directions := function.lineality()) is not None:
        assert function.value(point + directions @ rng.standard_normal(directions.shape[1])) == pytest.approx(value)


def check_dual_scale_is_largest(function, y):
    """A sublinear function's prox is zero exactly on the domain of its conjugate."""
    scale = function.dual_scale(y)
    assert np.abs(function.prox(scale * y, 1.0)).max() <= 1e-12 * scale * np.abs(y).max()
    assert scale == 1 or np.abs(function.prox((scale * (1 + 1e-7) or 1e-7) * y, 1.0)).max() > 1e-13 * scale
    return scale
