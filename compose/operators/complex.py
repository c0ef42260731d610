"""Complex matrices, as real maps on interleaved real and imaginary parts."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Weights, flatten
from compose.operators.base import CALL_COST, Operator, register
from compose.operators.explicit import Sparse
from compose.operators.matrices import is_array, proportion, require_room, spread
from compose.operators.select import diagonal
from compose.operators.structure import Spectrum


def as_complex(x: Array) -> Array:
    return np.ascontiguousarray(x).view(complex)


def real_form(matrix: Matrix) -> Matrix:
    """The real matrix with [[a, -b], [b, a]] for each entry a + bi."""
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])
    if is_array(matrix):
        return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, turn)
    return Sparse(sp.kron(matrix.real, np.eye(2), format="csr") + sp.kron(matrix.imag, turn, format="csr")).array


@register
class ComplexDense(Operator):
    """A complex NumPy matrix, in half the memory of its real form."""

    def __init__(self, array: Array) -> None:
        self.array = np.asarray(array, dtype=complex)
        self.shape = (2 * array.shape[0], 2 * array.shape[1])
        self.entries, self.cost = 4.0 * array.size, 2 * (CALL_COST + array.size)

    def apply(self, x: Array) -> Array:
        return (self.array @ as_complex(x)).view(float)

    def adjoint(self, y: Array) -> Array:
        return (as_complex(y).conj() @ self.array).conj().view(float)

    def apply_many(self, x: Array) -> Array:
        return self.apply(x) if x.ndim == 1 else (as_complex(x.T) @ self.array.T).view(float).T

    def adjoint_many(self, y: Array) -> Array:
        return self.adjoint(y) if y.ndim == 1 else (as_complex(y.T).conj() @ self.array).conj().view(float).T

    def describe(self) -> str:
        return f"complex dense {self.array.shape[0]}x{self.array.shape[1]}"

    def matrix(self) -> Matrix:
        require_room(self.shape)
        return real_form(self.array)

    def ratio_to(self, other: Any) -> float | None:
        return proportion(flatten(self.array, True), flatten(other.array, True))


@register
class ComplexDiagonal(Operator):
    """Multiplication of each entry by a complex number."""

    is_structured = True

    def __init__(self, values: Array) -> None:
        self.values = values
        self.shape = (2 * len(values), 2 * len(values))
        self.entries, self.cost = 4.0 * len(values), CALL_COST + 6.0 * len(values)

    def apply(self, x: Array) -> Array:
        return (self.values * as_complex(x)).view(float)

    def adjoint(self, y: Array) -> Array:
        return self.transposed.apply(y)

    @cached_property
    def transposed(self) -> Operator:
        return ComplexDiagonal(self.values.conj())

    def describe(self) -> str:
        return "complex diagonal"

    def matrix(self) -> Matrix:
        return real_form(sp.diags_array(self.values, format="csr"))

    def spectrum(self, row_weights: Weights = 1.0) -> Spectrum | None:
        weights = spread(row_weights, self.shape[0])
        if (weights[::2] != weights[1::2]).any():
            return None
        return Spectrum.of_diagonal(weights * np.repeat(np.abs(self.values) ** 2, 2))

    def ratio_to(self, other: Any) -> float | None:
        return proportion(flatten(self.values, True), flatten(other.values, True))


def complex_matrix(matrix: Matrix) -> Operator:
    """A complex matrix, dense or sparse, acting on complex vectors."""
    return ComplexDense(matrix) if is_array(matrix) else Sparse(real_form(sp.csr_array(matrix)))


def complex_diagonal(values: Array) -> Operator:
    values = np.asarray(values, dtype=complex).reshape(-1)
    return ComplexDiagonal(values) if values.imag.any() else diagonal(np.repeat(values.real, 2))
