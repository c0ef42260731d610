"""Indexing, depth, pickling, the convexity rules and misuse."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import compose.language as co
from compose.errors import ComposeError, DCPError, ShapeError
from compose.expressions import Maximize, Minimize, Parameter, Variable, additive_terms, check_convexity, walk

SHAPE = (3, 4, 2)
BLOCK = np.arange(24.0).reshape(SHAPE)
x, y = Variable(3, "x"), Variable(3, "y")


@given(st.one_of(arrays.basic_indices(SHAPE, allow_newaxis=True), arrays.integer_array_indices(SHAPE)), st.booleans())
def test_indexing_is_numpys(key, is_complex):
    value = BLOCK * (1 + 2j) if is_complex else BLOCK
    variable = Variable(SHAPE, value=value, complex=is_complex)
    if value[key].size:
        np.testing.assert_array_equal(variable[key].value, value[key], strict=True)
    else:
        with pytest.raises(ShapeError, match="empty"):
            variable[key]


@given(arrays.mutually_broadcastable_shapes(num_shapes=2, max_dims=3, max_side=3))
def test_broadcasting_is_numpys_but_for_a_column_against_a_vector(shapes):
    left, right = (1.0 + np.arange(np.prod(shape, dtype=int)).reshape(shape) for shape in shapes.input_shapes)
    variable = Variable(left.shape, value=left)
    if left.size > 1 and {left.shape, right.shape} == {(left.size,), (left.size, 1)}:
        with pytest.raises(ShapeError):
            variable - right
    else:
        np.testing.assert_allclose((right - variable).value, right - left, strict=True)
        np.testing.assert_allclose(co.multiply(variable, right).value, left * right, strict=True)


def long_sum(count):
    w, total = Variable(2, "w", value=[1.0, 2.0]), 0
    for row in range(count):
        total += co.square(np.array([row, 1.0]) @ w - 2)
    return total


def test_a_long_sum_needs_no_recursion_and_few_nodes():
    total = long_sum(5000)
    assert len(additive_terms(total)) == 5000 and len(walk([total])) < 8 * 5000
    assert total.is_convex() and total.value == (np.arange(5000.0) ** 2).sum()
    assert repr(total).count("square") == 5000 and len(total._repr_latex_()) < 3000


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda tree: pickle.loads(pickle.dumps(tree))])
def test_deep_trees_pickle_and_keep_what_they_share(duplicate):
    total = long_sum(1200)
    again, doubled = duplicate((total, 2 * total))
    assert again.value == total.value and doubled.args[1] is again
    assert sum(isinstance(node, Variable) for node in walk([again, doubled])) == 1


def test_the_builtin_sum_of_a_long_variable():
    assert sum(Variable(3000, value=np.ones(3000))).value == 3000


def test_shared_branches_are_visited_once():
    doubled = Variable(value=1.0)
    for _ in range(100):
        doubled = doubled + doubled
    assert doubled.value == 2.0**100 and len(additive_terms(doubled)) <= 101


def test_pickled_parameters_stay_live():
    point, P, M = Variable(2, value=[1.0, 3.0]), Parameter((2, 2), value=np.eye(2)), Parameter(value=1.0)
    cost = co.quad_form(point, P) + co.sum(co.huber(P @ point, M))
    assert cost.value == 16
    cost, P, M = pickle.loads(pickle.dumps((cost, P, M)))
    P.value, M.value = 2 * np.eye(2), 10
    assert cost.value == 60


NOT_CONVEX = [
    (Minimize(co.sum_squares(x) - 2 * co.l1(x)), [], r"subtracts the convex term 2 \* l1\(x\)"),
    (Minimize(-1 * co.l1(x)), [], r"-1 \* l1\(x\) is concave.*negative weight"),
    (Maximize(co.norm(x)), [], r"norm\(x\) is convex.*Minimize"),
    (Minimize(Parameter(name="lam") * co.l1(x)), [], "lam.*nonneg=True"),
    (Minimize(np.array([1, -1, 1]) @ abs(x)), [], "unknown or mixed"),
    (Minimize(co.l1(y) + co.sqrt(co.sum_squares(x))), [], r"^sqrt\(sum_squares\(x\)\) is neither.*use norm2"),
    (Minimize(co.sum(co.log(1 + co.exp(x)))), [], "softplus"),
    (Minimize(co.l1(co.diff(abs(x)))), [], r"^diff\(abs\(x\)\) is neither"),
    (Minimize(co.sum(co.minimum(abs(x), 1))), [], r"^minimum\(abs\(x\), 1\) is neither"),
    (Minimize(0), [co.norm(x) == 1], "must be affine"),
    (Minimize(0), [co.norm(x) >= 1], r"norm\(x\) >= 1.*direction"),
]


@pytest.mark.parametrize(("objective", "constraints", "words"), NOT_CONVEX)
def test_a_broken_rule_names_the_smallest_part(objective, constraints, words):
    with pytest.raises(DCPError, match=words):
        check_convexity(objective, constraints)


MISUSE = [
    (lambda: x * y, "product of two"),
    (lambda: x @ y, "quad_form"),
    (lambda: 1 / x, "inv_pos"),
    (lambda: x < y, "strict"),
    (lambda: np.ones(3) > x, "strict"),
    (lambda: x != y, "not convex"),
    (lambda: 0 <= x <= 1, "two constraints"),
    (lambda: max(x[0], 0), "maximum"),
    (lambda: np.abs(x), "compose.abs"),
    (lambda: np.linalg.norm(x), "compose.norm"),
    (lambda: np.dot(np.ones(3), x), "@"),
    (lambda: float(x[0]), r"\.value"),
    (lambda: np.ones((2, 3)) * x, "@.*multiply"),
    (lambda: np.ones((3, 2)) @ x, "2 columns meet 3 rows"),
    (lambda: x[3], r"\[3\] does not fit x"),
    (lambda: x >> 0, "square"),
    (lambda: 1j * x <= 0, "complex"),
    (lambda: Minimize(x), "scalar"),
    (lambda: Variable(2, 3), "tuple"),
    (lambda: Variable(0), "positive integer"),
    (lambda: Variable((10**7, 10**7)), "too large"),
    (lambda: Variable(3, integer=True), "integer"),
    (lambda: Variable((2, 3), symmetric=True), "square"),
    (lambda: Variable(3, value=np.ones(2)), "shape"),
]


@pytest.mark.parametrize(("build", "words"), MISUSE)
def test_misuse_shows_the_way_out(build, words):
    with pytest.raises(ComposeError, match=words):
        build()
