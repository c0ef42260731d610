"""Data in every form that users hold it in, and data that cannot be used."""

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import compose.language as co
from compose.errors import DataError, ShapeError
from compose.expressions import Parameter, Variable, check_data, walk

A = np.array([[1, 0, 100], [0, 120, 3]])
POINT = np.array([0.5, -2.0, 3.0])
x = Variable(3, "x", value=POINT)


def read_only(array):
    array.flags.writeable = False
    return array


FORMS = {
    "list": A.tolist(),
    "matrix": A.view(np.matrix),
    "uint8": A.astype(np.uint8),
    "float32": A.astype(np.float32),
    "complex64": A.astype(np.complex64),
    "objects": A.astype(object),
    "fortran": np.asfortranarray(A, dtype=float),
    "read-only": read_only(A.astype(float)),
    "nothing masked": np.ma.array(A),
    "frame": pd.DataFrame(A),
    "nullable frame": pd.DataFrame(A).astype("Int64"),
    "int8 sparse": sp.csr_matrix(A.astype(np.int8)),
    "coo": sp.coo_array(A),
    "dia": sp.dia_array(A),
    "lil": sp.lil_matrix(A),
}
OPERATORS = {"scipy": aslinearoperator(A.astype(float)), "pylops": pylops.MatrixMult(A.astype(float))}


@pytest.mark.parametrize("name", FORMS | OPERATORS)
def test_on_the_left(name):
    product = (FORMS | OPERATORS)[name] @ x
    assert product.shape == (2,)
    np.testing.assert_allclose((-2 * product).value, -2 * A @ POINT)


@pytest.mark.parametrize("name", FORMS)
def test_on_the_right_and_as_an_offset(name):
    data, unknown = FORMS[name], Variable((2, 3), value=np.ones((2, 3)))
    np.testing.assert_allclose((x[:2] @ data).value, POINT[:2] @ A)
    np.testing.assert_allclose((unknown - data).value, 1 - A)
    np.testing.assert_allclose((data - unknown).value, A - 1)
    np.testing.assert_allclose(co.multiply(data, -3 * unknown).value, -3 * A)
    np.testing.assert_allclose((unknown == data).violation(), abs(A - 1))


@pytest.mark.parametrize("name", sorted(FORMS.keys() - {"nothing masked", "complex64"}))
def test_on_the_left_of_a_comparison(name):
    np.testing.assert_allclose((FORMS[name] <= Variable((2, 3), value=np.zeros((2, 3)))).violation(), A)


def test_booleans_and_series():
    np.testing.assert_allclose((x - np.array([True, False, True])).value, POINT - [1, 0, 1])
    np.testing.assert_allclose((pd.Series([1, 2, 3], dtype="Float64") @ x).value, POINT @ [1, 2, 3])
    np.testing.assert_allclose((pd.Series([1, 2, 3]) * x).value, POINT * [1, 2, 3])


def test_repeated_sparse_entries_do_not_wrap():
    matrix = sp.coo_array((np.array([100, 100], dtype=np.int8), ([0, 0], [0, 0])), shape=(1, 3))
    assert (matrix @ x).value == [100.0]


SPOILED = np.array([[1.0, 2, 3], [4, 5, np.nan]])
BAD = {
    "matrix": (lambda: SPOILED @ x, r"NaN in the matrix on the left of @ at index \(1, 2\)"),
    "sparse": (lambda: sp.csr_array(SPOILED) @ x, r"NaN.*\(1, 2\)"),
    "large": (lambda: np.vstack([np.ones((100_000, 3)), SPOILED]) @ x, r"NaN.*\(100001, 2\)"),
    "offset": (lambda: x - np.array([0, np.inf, 0]), "infinity.*right operand of - at index 1"),
    "weight": (lambda: np.nan * co.l1(x), "NaN in the left operand of"),
    "start": (lambda: Variable(3, "w", value=SPOILED[1]), "starting value of w at index 2"),
    "parameter": (lambda: Parameter(3, "p", SPOILED[1]), "parameter p at index 2"),
    "bound": (lambda: x <= SPOILED[1], "NaN"),
    "equation": (lambda: x == np.inf, "infinity"),
    "impossible bound": (lambda: x >= np.inf, "infinite bound"),
    "crossed bounds": (lambda: Variable(3, bounds=(1, [2, 0, 2])), "entry 1"),
    "masked": (lambda: np.ma.masked_invalid(SPOILED) @ x, r"masked.*\(1, 2\)"),
    "masked offset": (lambda: np.ma.masked_invalid(SPOILED[1]) - x, "masked"),
    "missing": (lambda: pd.DataFrame(SPOILED).astype("Float64") @ x, r"NaN.*\(1, 2\)"),
    "text": (lambda: pd.DataFrame({"a": [1], "city": ["Rome"], "c": [2]}) @ x, "text.*'city'"),
    "empty": (lambda: np.zeros((0, 3)) @ x, "empty"),
    "ragged": (lambda: [[1, 2, 3], [1]] @ x, "different lengths"),
    "none": (lambda: x + None, "missing"),
    "zero divisor": (lambda: x / np.arange(3), "divides by zero"),
    "sign": (lambda: Parameter(nonneg=True, value=-1), "declared nonneg"),
    "outside a domain": (lambda: check_data(walk([x + co.log(np.arange(3))])), "outside the domain"),
    "no value": (lambda: check_data(walk([x + Parameter(name="p")])), "p has no value"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_data_is_named(name):
    build, words = BAD[name]
    with pytest.raises(DataError, match=words):
        build()


def test_a_bound_may_be_infinite():
    np.testing.assert_array_equal((x <= [np.inf, 0, 0]).violation(), [0, 0, 3])
    np.testing.assert_array_equal(Variable(2, bounds=([-np.inf, -1], None), nonpos=True).lower, [-np.inf, -1])


@pytest.mark.parametrize("column", [np.ones((2, 1)), pd.DataFrame({"y": [1, 2]})], ids=["array", "frame"])
def test_a_column_against_a_vector_shows_the_cure(column):
    for combine in (lambda r: r - column, lambda r: column - r, lambda r: r == column, lambda r: co.maximum(r, column)):
        with pytest.raises(ShapeError, match="ravel"):
            combine(A @ x)


def test_small_data_is_copied_and_large_data_is_watched():
    small, large = np.ones(3), np.ones((100_000, 3))
    offset, product = x + small, large @ x
    assert np.shares_memory(product.args[0].data, large) and large.flags.writeable
    check_data(walk([product]))
    small[0] = large[5, 1] = 7
    np.testing.assert_allclose(offset.value, POINT + 1)
    with pytest.raises(DataError, match="changed after"):
        check_data(walk([product]))


def test_adding_an_expression_to_an_array_in_place_leaves_the_array_alone():
    total = kept = np.ones(3)
    total += x
    np.testing.assert_array_equal(kept, 1)
    np.testing.assert_allclose(total.value, POINT + 1)
