import math
import pickle

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from compose import operators as ops
from compose.operators.matrices import to_dense
from tests.operators import twins
from tests.operators.twins import assert_close

seeds = st.integers(0, 2**32 - 1)


def check_products(operator, matrix, rng):
    rows, columns = matrix.shape
    assert operator.shape == (rows, columns)
    x, y = rng.normal(size=(columns, 3)), rng.normal(size=(rows, 3))
    x.flags.writeable = y.flags.writeable = False
    assert_close(operator.apply(x[:, 0]), matrix @ x[:, 0])
    assert_close(operator.adjoint(y[:, 0]), matrix.T @ y[:, 0])
    for count in (1, 3):
        assert_close(operator.apply_many(x[:, :count]), matrix @ x[:, :count])
        assert_close(operator.adjoint_many(y[:, :count]), matrix.T @ y[:, :count])
    for by_rows, vector, image in (
        (operator.image_by_rows, x[:, 0], matrix @ x[:, 0]),
        (operator.adjoint_by_rows, y[:, 0], matrix.T @ y[:, 0]),
    ):
        if image.size:
            part = slice(*np.sort(rng.choice(image.size + 1, 2, replace=False)).tolist())
            assert_close(by_rows(vector)(part), image[part])
    assert 0 <= operator.cost < math.inf and operator.gram_cost >= 0 and operator.describe()


def check_norm(operator, matrix):
    norm = np.linalg.norm(matrix, 2)
    assert norm * (1 - 1e-12) - 1e-13 <= operator.norm <= 1.011 * norm + 1e-7
    assert operator.norm_bound() >= norm * (1 - 1e-12) - 1e-13


def check_explicit_forms(operator, matrix, rng):
    rows, columns = matrix.shape
    assert_close(operator.matrix(), matrix)
    assert_close(operator.sparse(), matrix)
    at, through, values = operator.triplets()
    summed = np.zeros(matrix.shape)
    np.add.at(summed, (at, through), values)
    assert_close(summed, matrix)
    index = rng.permutation(columns)[: rng.integers(columns + 1)]
    assert_close(operator.columns(index), matrix[:, index])
    block = rng.normal(size=(columns, 3)) * (rng.random((columns, 3)) < rng.random(3))
    for each in (block, np.triu(block + 1), np.tril(block + 1)):
        assert_close(operator.apply_sparse(sp.csc_array(each)), matrix @ each)
    for weights in (None, 2.0, rng.random(rows)):
        assert_close(operator.gram(weights), matrix.T * (1 if weights is None else weights) @ matrix)


def check_sizes(operator, matrix, rng):
    """Opaque operators give estimates from random probes, and sums of parts may cancel."""
    rows, columns = matrix.shape
    x, y = rng.normal(size=columns), rng.normal(size=rows)
    squares = [
        (operator.column_squares(), (matrix**2).sum(axis=0)),
        (operator.column_squares(y**2), y**2 @ matrix**2),
        (operator.row_squares(2.0), 2 * (matrix**2).sum(axis=1)),
        (operator.row_squares(x**2), matrix**2 @ x**2),
    ]
    for found, expected in squares:
        if operator.entries < math.inf:
            assert_close(found, expected)
        else:
            assert (expected / 20 - 1e-9 <= found).all() and (found <= 5 * expected + 1e-9).all()
    for found, twin, vector in ((operator.magnitude(x), matrix, x), (operator.adjoint_magnitude(y), matrix.T, y)):
        expected = np.abs(twin) @ np.abs(vector)
        assert found.shape == expected.shape
        assert (found >= (1 if operator.entries < math.inf else 0.05) * expected - 1e-9).all()


def gram_from_spectrum(spectrum, size):
    basis = np.eye(size)
    for axis, name in spectrum.bases.items():
        unit = np.eye(axis.length)
        named = {
            "standard": unit,
            "DCT": scipy.fft.dct(unit, axis=0, norm="ortho"),
            "FFT": np.fft.fft(unit, norm="ortho"),
        }
        change = named[name] if isinstance(name, str) else to_dense(name.matrix())
        basis = np.kron(np.eye(axis.before), np.kron(change, np.eye(axis.after))) @ basis
    return basis.conj().T * spectrum.values @ basis


def check_structure(operator, matrix, rng):
    rows, columns = matrix.shape
    used = np.abs(matrix).max(axis=0) > 1e-12
    assert operator.support()[used].all()
    assert not used[: operator.span[0]].any() and not used[operator.span[1] :].any()
    if (select := operator.selection()) is not None:
        assert_close(select.matrix(), matrix)
    if (path := operator.differences()) is not None:
        assert len(set(path.index)) == rows + 1
        assert_close(path.weights[:, None] * np.diff(np.eye(columns)[path.index], axis=0), matrix)
    for weights in (1.0, 3.0, rng.random(rows), np.repeat(rng.random(rows), 2)[:rows]):
        if (spectrum := operator.spectrum(weights)) is not None:
            assert_close(gram_from_spectrum(spectrum, columns), matrix.T * weights @ matrix)
    if (terms := operator.kronecker_terms()) is not None:
        total = np.zeros((columns, columns))
        for weight, factors in terms:
            term = weight * np.eye(columns)
            for axis, factor in factors.items():
                term = np.kron(np.eye(axis.before), np.kron(to_dense(factor.gram()), np.eye(axis.after))) @ term
            total += term
        assert_close(total, matrix.T @ matrix)


def check_laws(operator, matrix, rng):
    for each, twin in ((operator, matrix), (ops.transpose(operator), matrix.T)):
        check_products(each, twin, rng)
        check_norm(each, twin)
        check_explicit_forms(each, twin, rng)
        check_sizes(each, twin, rng)
        check_structure(each, twin, rng)
    copy = pickle.loads(pickle.dumps(operator))
    check_products(copy, matrix, rng)
    if (factor := ops.ratio(ops.scale(operator, 3.0), copy)) is not None:
        assert_close(factor * matrix, 3 * matrix)


def test_every_class_has_an_example():
    assert {cls for cls in ops.REGISTRY if cls.__module__.startswith("compose.operators")} == set(twins.EXAMPLES)


@pytest.mark.parametrize("cls", twins.EXAMPLES, ids=lambda cls: cls.__name__)
@given(seed=seeds)
def test_laws(cls, seed):
    rng = np.random.default_rng(seed)
    operator, matrix = twins.EXAMPLES[cls](rng)
    assert type(operator) is cls
    check_laws(operator, matrix, rng)


@pytest.mark.parametrize("largest", [8, 90])
@settings(max_examples=100)
@given(seed=seeds)
def test_algebra_agrees_with_dense_arithmetic(largest, seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(1, largest))
    columns = int(rng.choice([rows, rows + 1, rng.integers(1, largest)]))
    check_laws(*twins.tree(rng, rows, columns, 4), rng)


@pytest.mark.parametrize("name", ["dense", "sparse", "selection", "scaled", "image_gradient", "convolution", "along"])
@given(seed=seeds)
def test_magnitude_is_exact_for_known_entries(name, seed):
    rng = np.random.default_rng(seed)
    operator, matrix = getattr(twins, name)(rng)
    x = rng.normal(size=matrix.shape[1])
    assume(operator.entries < math.inf)
    assert_close(operator.magnitude(x), np.abs(matrix) @ np.abs(x))
