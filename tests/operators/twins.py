"""Random operators, each with a dense twin that is built without them."""

import warnings

import numpy as np
import pywt
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from compose import operators as ops
from compose.operators import axes, base, blocks, complex, convolutions, differences, foreign, products, select
from compose.operators.centred import Centred
from compose.operators.tomography import Radon
from compose.operators.transforms import Circulant, Cosine, Fourier
from compose.operators.wavelets import Bands, Wavelet

MODES = ("full", "same", "valid", "wrap", "reflect")


def assert_close(actual, expected, scale=None, tol=1e-10):
    actual = actual.toarray() if sp.issparse(actual) else np.asarray(actual)
    assert actual.shape == expected.shape
    scale = max(np.abs(expected).max(initial=0), 1.0) if scale is None else scale
    assert np.abs(actual - expected).max(initial=0) <= tol * scale


def written_out(function, shape):
    units = np.eye(int(np.prod(shape)))
    return np.array([np.ravel(function(unit.reshape(shape))) for unit in units]).T


def real_form(matrix):
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def convolve(x, kernel, mode):
    if mode in ("wrap", "reflect"):
        return scipy.ndimage.convolve(x, kernel, mode=mode)
    return scipy.signal.convolve(x, kernel, mode, method="direct")


def gradient(x):
    return np.array([np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(x.ndim)])


def size(rng):
    return int(rng.integers(1, 8))


def grid(rng):
    return tuple(int(length) for length in rng.integers(1, 6, rng.integers(1, 4)))


def some_axes(rng, shape):
    return tuple(sorted(rng.permutation(len(shape))[: rng.integers(1, len(shape) + 1)].tolist()))


def weights(rng, count):
    return [1.0, -2.5, rng.normal(size=count), rng.choice([-1.0, 1.0], count), rng.integers(0, 2, count) * 2.0][
        rng.integers(5)
    ]


def diagonal_matrix(values, count):
    return np.diag(np.broadcast_to(values, count))


def dense(rng, rows=None, columns=None):
    matrix = rng.normal(size=(rows or size(rng), columns or size(rng)))
    return ops.Dense(np.asfortranarray(matrix) if rng.random() < 0.3 else matrix), matrix


def sparse(rng, rows=None, columns=None):
    matrix = dense(rng, rows, columns)[1]
    matrix *= rng.random(matrix.shape) < min(0.4, 2 / matrix.shape[1])
    return ops.Sparse(sp.csr_array(matrix)), matrix


def selection(rng, rows=None, columns=None):
    rows, columns = rows or size(rng), columns or size(rng)
    choices = [rng.integers(0, columns, rows)]
    if rows <= columns:
        start = int(rng.integers(columns - rows + 1))
        choices += [range(start, start + rows), range(start + rows - 1, start - 1, -1), rng.permutation(columns)[:rows]]
    index, factors = choices[rng.integers(len(choices))], weights(rng, rows)
    return ops.Select(index, factors, columns), diagonal_matrix(factors, rows) @ np.eye(columns)[list(index)]


def zero(rng, rows=None, columns=None):
    shape = rows or size(rng), columns or size(rng)
    return ops.zero(*shape), np.zeros(shape)


def external(rng, rows=None, columns=None):
    matrix = dense(rng, rows, columns)[1]
    return ops.external(aslinearoperator(matrix), False), matrix


def leaf(rng, rows=None, columns=None):
    rows, columns = rows or size(rng), columns or size(rng)
    if 0 < columns - rows < 4 and rng.random() < 0.5:
        return ops.difference((columns,), 0, columns - rows), np.diff(np.eye(columns), columns - rows, axis=0)
    if rows == columns and rng.random() < 0.5:
        kernel = np.array([1.0, 2.0, 1.0])
        return [
            (ops.cumulative_sum((rows,), 0), np.tri(rows)),
            (ops.cosine((rows,), (0,)), scipy.fft.dct(np.eye(rows), axis=0, norm="ortho")),
            (ops.convolution(kernel, (rows,), "wrap"), convolve(np.eye(rows), kernel[:, None], "wrap")),
        ][rng.integers(3)]
    makers = [dense, dense, sparse, sparse, selection, selection, selection, zero, external]
    return makers[rng.integers(len(makers))](rng, rows, columns)


def transposed(rng):
    operator, matrix = leaf(rng)
    return base.Transposed(operator), matrix.T


def scaled(rng):
    operator, matrix = leaf(rng)
    left, right = (weights(rng, count) for count in matrix.shape)
    twin = diagonal_matrix(left, matrix.shape[0]) @ matrix @ diagonal_matrix(right, matrix.shape[1])
    return products.Scaled(left, operator, right), twin


def chain(rng):
    sizes = [size(rng) for _ in range(rng.integers(3, 5))]
    factors, matrices = zip(*(leaf(rng, *shape) for shape in zip(sizes, sizes[1:], strict=False)), strict=True)
    return products.Chain(factors), np.linalg.multi_dot(matrices)


def block_row(rng):
    rows, placed, matrices, start = size(rng), [], [], 0
    for _ in range(rng.integers(1, 7)):
        gap = int(rng.integers(2))
        operator, matrix = leaf(rng, rows)
        placed.append((start + gap, operator))
        matrices += [np.zeros((rows, gap)), matrix]
        start += gap + matrix.shape[1]
    return blocks.BlockRow(placed, start), np.hstack(matrices)


def stack(rng):
    columns = size(rng)
    parts, matrices = zip(*(leaf(rng, None, columns) for _ in range(rng.integers(2, 4))), strict=True)
    return blocks.Stack(list(parts)), np.vstack(matrices)


def total(rng):
    shape = size(rng), size(rng)
    parts, matrices = zip(*(leaf(rng, *shape) for _ in range(rng.integers(2, 4))), strict=True)
    return blocks.Sum(list(parts)), sum(matrices)


def along(rng):
    (operator, matrix), before, after = leaf(rng), int(rng.integers(1, 4)), int(rng.integers(1, 4))
    return axes.AlongAxis(operator, before, after), np.kron(np.eye(before), np.kron(matrix, np.eye(after)))


def block_diagonal(rng):
    stack, after = rng.normal(size=(size(rng), size(rng), size(rng))), int(rng.integers(1, 4))
    return axes.BlockDiagonal(stack, after), np.kron(sp.block_diag(list(stack)).toarray(), np.eye(after))


def difference(rng):
    order = int(rng.integers(1, 4))
    length = order + int(rng.choice([1, 2, 5, 32 * order]))
    return differences.Difference(length, order), np.diff(np.eye(length), order, axis=0)


def cumulative_sum(rng):
    length = size(rng)
    return differences.CumulativeSum(length), np.cumsum(np.eye(length), axis=0)


def image_gradient(rng):
    shape = grid(rng)
    return differences.ImageGradient(shape), written_out(gradient, shape)


def neighbours(rng):
    shape = grid(rng)
    return differences.Neighbours(shape), np.abs(written_out(gradient, shape))


def convolution(rng):
    shape, mode = grid(rng), MODES[rng.integers(5)]
    kernel = rng.normal(size=[rng.integers(1, length + (1 if mode == "valid" else 3)) for length in shape])
    if rng.random() < 0.5:
        for axis in range(kernel.ndim):
            kernel = kernel + np.flip(kernel, axis)
    return convolutions.Convolution(kernel, shape, mode), written_out(lambda x: convolve(x, kernel, mode), shape)


def circulant(rng):
    kernel = rng.normal(size=size(rng))
    return Circulant(kernel), scipy.linalg.circulant(kernel)


def cosine(rng):
    chosen = some_axes(rng, shape := grid(rng))
    function = scipy.fft.idctn if (inverse := bool(rng.integers(2))) else scipy.fft.dctn
    return ops.cosine(shape, chosen, inverse), written_out(lambda x: function(x, axes=chosen, norm="ortho"), shape)


def fourier(rng):
    chosen, is_complex = some_axes(rng, shape := grid(rng)), bool(rng.integers(2))
    function = np.fft.ifftn if (inverse := bool(rng.integers(2))) else np.fft.fftn
    matrix = real_form(written_out(lambda x: function(x, axes=chosen, norm="ortho"), shape))
    return ops.fourier(shape, chosen, is_complex, inverse), matrix if is_complex else matrix[:, ::2]


def wavelet_coefficients(x, name, levels, axes=None):
    with warnings.catch_warnings(action="ignore"):  # Of filters that are longer than the signal.
        return pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels, axes), axes=axes)[0]


def wavelet(rng):
    chosen = some_axes(rng, sides := rng.integers(1, 3, rng.integers(1, 4)))
    name, levels = str(rng.choice(["haar", "db2", "db5", "coif1"])), int(rng.integers(1, 1 + 4 // len(chosen)))
    shape = tuple(int(side) << levels * (axis in chosen) for axis, side in enumerate(sides))
    twin = written_out(lambda x: wavelet_coefficients(x, name, levels, chosen), shape)
    return ops.wavelet(shape, chosen, name, levels), twin


def bands(rng):
    operator, matrix = wavelet(rng)
    return operator.entrywise(np.abs), np.abs(matrix)


def projection_matrix(shape, angles):
    """The share of each pixel's shadow that falls on each bin."""
    bins = int(np.ceil(np.sqrt(2) * max(shape)))
    down, across = np.indices(shape).reshape(2, 1, -1) - np.array(shape)[:, None, None] // 2
    cos, sin = np.cos(np.radians(angles))[:, None], np.sin(np.radians(angles))[:, None]
    edges = np.arange(bins + 1)[:, None, None] - bins // 2 - 0.5
    covered = np.clip((edges - across * cos + down * sin) / np.maximum(abs(cos), abs(sin)), -0.5, 0.5)
    return np.diff(covered, axis=0).reshape(bins * len(angles), -1)


def radon(rng):
    shape, angles = (size(rng), size(rng)), rng.choice([0, 45, 90, *rng.uniform(-400, 400, 5)], size(rng))
    return Radon(shape, angles, False), projection_matrix(shape, angles)


def complex_dense(rng):
    matrix = rng.normal(size=(size(rng), size(rng), 2)) @ [1, 1j]
    return ops.complex_matrix(matrix), real_form(matrix)


def complex_diagonal(rng):
    values = rng.normal(size=(size(rng), 2)) @ [1, 1j]
    return ops.complex_diagonal(values), real_form(np.diag(values))


def centred(rng):
    operator, matrix = dense(rng, 2 + size(rng), 2 + size(rng))
    pivots = rng.permutation(matrix.shape[1])[: rng.integers(1, 3)]
    twin = matrix - matrix[:, pivots] @ np.linalg.lstsq(matrix[:, pivots], matrix)[0]
    twin[:, pivots] = matrix[:, pivots]
    return Centred(operator, pivots), twin


EXAMPLES = {
    Centred: centred,
    ops.Dense: dense,
    ops.Sparse: sparse,
    ops.Select: selection,
    select.Zero: zero,
    foreign.External: external,
    base.Transposed: transposed,
    products.Scaled: scaled,
    products.Chain: chain,
    blocks.BlockRow: block_row,
    blocks.Stack: stack,
    blocks.Sum: total,
    axes.AlongAxis: along,
    axes.BlockDiagonal: block_diagonal,
    differences.Difference: difference,
    differences.CumulativeSum: cumulative_sum,
    differences.ImageGradient: image_gradient,
    differences.Neighbours: neighbours,
    convolutions.Convolution: convolution,
    Circulant: circulant,
    Cosine: cosine,
    Fourier: fourier,
    Wavelet: wavelet,
    Bands: bands,
    Radon: radon,
    complex.ComplexDense: complex_dense,
    complex.ComplexDiagonal: complex_diagonal,
}


def tree(rng, rows, columns, depth):
    """A random formula in the algebra's functions."""
    if depth == 0:
        return leaf(rng, rows, columns)

    def branch(rows, columns):
        return tree(rng, int(rows), int(columns), int(rng.integers(depth)))

    match rng.integers(9):
        case 0 | 1:
            inner = rng.choice([rows, columns, size(rng), rows + 1])
            (a, left), (b, right) = branch(rows, inner), branch(inner, columns)
            return ops.chain(a, b), left @ right
        case 2:
            (a, first), (b, second) = branch(rows, columns), branch(rows, columns)
            factor = float(rng.choice([0.0, -1.0, 0.5]))
            return ops.add([a, b, ops.scale(a, factor)]), (1 + factor) * first + second
        case 3 if rows > 1:
            cut = rng.integers(1, rows)
            (a, top), (b, bottom) = branch(cut, columns), branch(rows - cut, columns)
            return ops.vstack([a, b]), np.vstack([top, bottom])
        case 4:
            placed, matrix = [], np.zeros((rows, columns))
            for _ in range(rng.integers(1, 4)):
                start, stop = sorted(rng.choice(columns + 1, 2, replace=False))
                block, twin = branch(rows, stop - start)
                placed.append((start, block))
                matrix[:, start:stop] += twin
            return ops.place(placed, columns), matrix
        case 5:
            start = int(rng.integers(3))
            operator, matrix = branch(rows, columns + 2)
            return ops.restrict(operator, start, start + columns), matrix[:, start : start + columns]
        case 6 if rows % 2 == columns % 2 == 0:
            (operator, matrix), before = branch(rows // 2, columns // 2), int(rng.integers(1, 3))
            twin = np.kron(np.eye(before), np.kron(matrix, np.eye(3 - before)))
            return ops.along_axis(operator, before, 3 - before), twin
        case 7:
            (operator, matrix), left, right = branch(rows, columns), rng.normal(size=rows), rng.normal(size=columns)
            return ops.chain(ops.diagonal(left), ops.chain(operator, ops.diagonal(right))), left[
                :, None
            ] * matrix * right
    operator, matrix = branch(columns, rows)
    return ops.transpose(operator), matrix.T
