"""The expansion of a function of eigenvalues or singular values, from that of the function of the vector.

In the basis of the eigenvectors or singular vectors, the diagonal has the vector's expansion, and each pair of other
entries has a divided difference of the slopes as its curvature (A. S. Lewis and H. S. Sendov, "Twice differentiable
spectral functions", 2001).
"""

import math
from collections.abc import Callable

import numpy as np

from compose.arrays import EPSILON, Array, Weights, flatten, unflatten
from compose.atoms.expansions import Expansion, fixed_where
from compose.atoms.singular import adjoint
from compose.operators import CALL_COST, Operator
from compose.operators.solves.decompositions import eigh, svd

#: From vectors and steps to their prox and the expansion there.
VectorProx = Callable[[Array, Weights], tuple[Array, Expansion]]


class _Rotation(Operator):
    """From a stack of matrices D to leftᴴ D right, paired, above what D right has outside the range of `left`.

    `left` is tall or square, and `right` square. If `is_wide`, D is transposed first.
    """

    def __init__(self, left: Array, right: Array, is_wide: bool = False) -> None:
        self._left, self._right, self._is_wide = left, right, is_wide
        count, tall, self._order = left.shape
        self._is_complex, self._has_rest = np.iscomplexobj(left), tall > self._order
        self._height, pairs = self._order + tall * self._has_rest, 1 + self._is_complex
        self.shape = (count * self._height * self._order * pairs, left.size * pairs)
        below = math.sqrt(0.5) * np.tri(self._order, k=-1)
        self._own, self._other = np.eye(self._order) + below.T - below, below.T + below
        self.entries, self.cost = self.shape[0] * self.shape[1] / count, 10 * CALL_COST + left.size * self._order

    def _paired(self, E: Array) -> Array:
        """A reflection: each pair's sum goes above the diagonal, and its difference below."""
        return self._own * E + self._other * E.swapaxes(-1, -2)

    def _forward(self, D: Array) -> Array:
        turned = (D.swapaxes(-1, -2) if self._is_wide else D) @ self._right
        square = adjoint(self._left) @ turned
        paired = self._paired(square)
        return np.concatenate([paired, turned - self._left @ square], axis=-2) if self._has_rest else paired

    @property
    def _given(self) -> tuple[int, ...]:
        return self._left.shape[:0:-1] if self._is_wide else self._left.shape[1:]

    def apply(self, x: Array) -> Array:
        return flatten(self._forward(unflatten(x, (-1, *self._given), self._is_complex)), self._is_complex)

    def adjoint(self, y: Array) -> Array:
        E = unflatten(y, (-1, self._height, self._order), self._is_complex)
        square, rest = self._paired(E[:, : self._order]), E[:, self._order :]
        turned = self._left @ (square - adjoint(self._left) @ rest) + rest if self._has_rest else self._left @ square
        D = turned @ adjoint(self._right)
        return flatten(D.swapaxes(1, 2) if self._is_wide else D, self._is_complex)

    def matrix(self) -> Array:
        from scipy.sparse import bsr_array

        count = len(self._left)
        width = self.shape[1] // count
        units = unflatten(np.eye(width).ravel(), (width, 1, *self._given), self._is_complex)
        blocks = flatten(self._forward(units), self._is_complex).reshape(width, count, -1).transpose(1, 2, 0)
        return blocks[0] if count == 1 else bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


def _divided_differences(values: Array, points: Array, steps: Weights, limits: Array, sign: float) -> Array:
    """(gᵢ + sign·gⱼ)/(pᵢ + sign·pⱼ) for the points p and their slopes g; `limits` where the two values meet."""
    moves, size = values - points, np.abs(values).max(axis=1)[:, None, None]
    rises, runs = (np.abs(each[:, :, None] + sign * each[:, None, :]) for each in (moves, points))
    rises[rises <= 4 * EPSILON * size] = 0.0
    with np.errstate(all="ignore"):
        quotients = rises / runs / np.reshape(steps, (-1, 1, 1))
    # Nearer than this, rounding spoils the quotient by more than the limit errs.
    have_met = rises + runs <= math.sqrt(EPSILON) * size
    return np.where(have_met, np.maximum(limits[:, :, None], limits[:, None, :]), quotients)


def _with_diagonal(curvature: Array, vector: Expansion, basis: Operator) -> Expansion:
    """`curvature` is a stack of matrices, whose last axis has the real and any imaginary parts."""
    diagonal = np.arange(vector.curvature.shape[1])

    def placed(entries: Array | None, rest: Array) -> Array | None:
        if entries is None:
            return None
        rest[:, diagonal, diagonal, 0] = entries
        return rest.reshape(len(rest), -1)

    directions = placed(vector.directions, np.zeros(curvature.shape))
    groups = placed(vector.groups, np.zeros(curvature.shape, dtype=np.intp))
    curvature[:, diagonal, diagonal, 0] = vector.curvature
    return Expansion(curvature.reshape(len(curvature), -1), directions, groups, basis)


def of_eigenvalues(V: Array, steps: Weights, prox: VectorProx) -> tuple[Array, Expansion]:
    """The prox of square matrices in rows, and the expansion there, for a function of their symmetric parts."""
    order = math.isqrt(V.shape[1])
    stack = V.reshape(-1, order, order)
    values, vectors = eigh(0.5 * (stack + stack.swapaxes(1, 2)))
    points, vector = prox(values, steps)
    curvature = np.triu(_divided_differences(values, points, steps, vector.curvature, -1.0))
    moves = (vectors * (values - points)[:, None, :]) @ vectors.swapaxes(1, 2)
    return V - moves.reshape(V.shape), _with_diagonal(curvature[..., None], vector, _Rotation(vectors, vectors))


def of_singular_values(stack: Array, steps: Weights, prox: VectorProx) -> tuple[Array, Expansion]:
    """The prox of a stack of real or complex matrices, and the expansion there."""
    is_wide = stack.shape[1] < stack.shape[2]
    left, values, right = svd(stack.swapaxes(1, 2) if is_wide else stack)
    points, vector = prox(values, steps)
    minus, plus = (_divided_differences(values, points, steps, vector.curvature, sign) for sign in (-1.0, 1.0))
    is_above = ~np.tri(values.shape[1], dtype=bool)
    # A Hermitian move has a symmetric real part and a skew imaginary one.
    parts = [np.where(is_above, minus, plus), np.where(is_above.T, minus, plus)]
    curvature = np.stack(parts[: 1 + np.iscomplexobj(stack)], axis=-1)
    if left.shape[1] > left.shape[2]:
        alone = plus.diagonal(axis1=1, axis2=2)[:, None, :, None]
        curvature = np.concatenate([curvature, np.broadcast_to(alone, (*left.shape, curvature.shape[-1]))], axis=1)
    shrunk = (left * points[:, None, :]) @ right
    expansion = _with_diagonal(curvature, vector, _Rotation(left, adjoint(right), is_wide))
    return shrunk.swapaxes(1, 2) if is_wide else shrunk, expansion


def semidefinite_part(V: Array) -> tuple[Array, Expansion]:
    """The projection on the matrices whose symmetric part is semidefinite, and the expansion there."""
    return of_eigenvalues(V, 1.0, lambda values, _: (np.maximum(values, 0.0), fixed_where(values <= 0)))
