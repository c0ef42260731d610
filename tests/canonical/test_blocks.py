"""Independent blocks, against the form that they came from."""

import numpy as np
import pytest

import compose as co
from compose.canonical.blocks import Components
from compose.canonical.form import Point


def test_the_blocks_add_up_to_the_form():
    X, rng = co.Variable((3, 4)), np.random.default_rng(0)
    cost = co.l21(X - rng.standard_normal((3, 4)), axis=1) + co.sum(co.multiply(rng.random((3, 4)), co.square(X)))
    problem = co.Problem(cost, [co.sum(X, axis=1) <= [1, 2, 3], co.exp(X[:, 0]) <= X[:, 1]])
    form = problem._model.compiled(False).regrouped.form
    components, x = Components.of(form), rng.standard_normal(form.size)
    blocks = [components.block(np.arange(3) == label) for label in range(3)]
    assert [block.columns.tolist() for block in blocks] == np.arange(12).reshape(3, 4).tolist()
    assert sum(block.form.objective(x[block.columns]) for block in blocks) == pytest.approx(form.objective(x))

    def nearest(form, x):
        return Point(x, tuple(term.function.nearest(term.argument(x)) for term in form.terms))

    joined = components.joined([(block, nearest(block.form, x[block.columns])) for block in blocks])
    np.testing.assert_allclose(np.concatenate(joined.duals), np.concatenate(nearest(form, x).duals))


def test_a_connected_form_has_no_blocks():
    x = co.Variable(4)
    assert Components.of(co.Problem(co.l1(x), [co.sum(x) == 1])._model.compiled(False).regrouped.form) is None
