"""Singular values by the cheapest decomposition that is accurate enough."""

import math

import numpy as np

from compose.arrays import EPSILON, Array
from compose.operators.solves.decompositions import eigenvalues, eigh, singular_values, svd

#: The relative error that still counts as exact.
EXACT = 1e-12
#: With fewer rows or columns than this, an SVD costs less than the calls that would avoid it.
SMALL = 24
#: Squared singular values above this share of their sum have roots good to about 1e-12 of the largest.
GRAM_FLOOR = 1e-8


def adjoint(A: Array) -> Array:
    return A.swapaxes(-1, -2).conj()


def _small_gram(A: Array) -> Array:
    return A @ adjoint(A) if A.shape[-2] <= A.shape[-1] else adjoint(A) @ A


def is_definite(A: Array) -> bool:
    try:
        np.linalg.cholesky(A)
    except np.linalg.LinAlgError:
        return False
    return True


def spectral_norms(stack: Array) -> Array:
    """Squaring costs the largest singular value no accuracy."""
    return np.sqrt(np.maximum(eigenvalues(_small_gram(stack))[:, -1], 0.0))


def suits_gram(shape: tuple[int, ...]) -> bool:
    return min(shape) >= SMALL and max(shape) >= 2 * min(shape)


def nuclear_norms(stack: Array) -> Array:
    tall = stack if stack.shape[1] >= stack.shape[2] else stack.swapaxes(1, 2)  # LAPACK is faster on these.
    if suits_gram(tall.shape[1:]):
        gram = _small_gram(tall)
        floors = GRAM_FLOOR * np.trace(gram, axis1=1, axis2=2).real
        if is_definite(gram - floors[:, None, None] * np.eye(tall.shape[2])):
            return np.sqrt(eigenvalues(gram)).sum(axis=1)
    return singular_values(tall).sum(axis=1)


def shrink(A: Array, threshold: float, accuracy: float, spare: int = 0) -> tuple[Array, Array, int] | None:
    """Soft-threshold the singular values of a wide matrix through its Gram matrix, unless that would be inaccurate.

    Also gives the leading left singular vectors, `spare` more than the rank of the result, and that rank.
    """
    gram = A @ adjoint(A)
    ceiling = accuracy * threshold**2 / EPSILON  # Squares up to this leave those near the threshold accurate.
    if not gram.diagonal().real.max() <= ceiling:
        return None
    squares, vectors = eigh(gram)
    if squares[-1] > ceiling:
        return None
    first = int(np.searchsorted(squares, threshold**2, side="right"))
    kept, rank = vectors[:, first:], len(A) - first
    scaled = kept * (1 - threshold / np.sqrt(squares[first:]))
    wide_rank = rank * (2 * A.shape[1] - len(A)) > A.size
    shrunk = (scaled @ adjoint(kept)) @ A if wide_rank else scaled @ (adjoint(kept) @ A)
    return shrunk, vectors[:, max(first - spare, 0) :], rank


class WarmShrinkage:
    """Soft thresholds of the singular values of a sequence of nearby wide matrices.

    While the results have low rank, subspace iteration starts from the last singular vectors. Its result is taken only
    with proof: the triplets' residual bounds the error once a Cholesky factorisation has shown that no singular value
    above the threshold was missed. With a `move_share`, the spare vectors alone watch for one between two proofs.
    """

    #: Vectors carried beyond the rank, so that it can grow.
    SPARE = 5
    #: The longest wait, in calls, before subspace iteration is tried again after failures.
    LONGEST_WAIT = 16
    #: A method that corrects its prox's errors as it goes gets the Cholesky factorisation once in this many calls.
    PROOF_PERIOD = 4

    def __init__(self, accuracy: float, move_share: float = 0.0) -> None:
        self.accuracy, self._move_share = max(accuracy, EXACT), move_share
        self._last: Array | None = None
        self._basis: Array | None = None
        self._wait = self._next_wait = 0
        self._unproven = -1

    def __call__(self, A: Array, threshold: float) -> Array:
        slack = 0.0 if self._last is None else self._move_share * float(np.linalg.norm(A - self._last))
        self._last = A.copy() if self._move_share else None
        if self._wait:
            self._wait -= 1
        elif self._basis is not None and (sweeps := self._affordable_sweeps(A, self._basis.shape[1])) >= 2:
            shrunk = self._partial(A, threshold, self._basis, sweeps, slack)
            if shrunk is not None:
                self._next_wait = 0
                return shrunk
            self._wait, self._next_wait = self._next_wait, min(2 * self._next_wait + 1, self.LONGEST_WAIT)
        return self._full(A, threshold)

    @staticmethod
    def _affordable_sweeps(A: Array, columns: int) -> int:
        """How many sweeps cost as much as the full decomposition; the constant is the overhead of their calls."""
        m, n = A.shape
        return int((m * m * n + 9 * m**3) / (columns * (4 * m * n + 40 * columns * m + 4 * columns * n) + 3e6))

    def _full(self, A: Array, threshold: float) -> Array:
        if (found := shrink(A, threshold, self.accuracy, self.SPARE)) is not None:
            shrunk, self._basis, _ = found
            return shrunk
        left, values, right = svd(A)
        rank = np.count_nonzero(values > threshold)
        self._basis = left[:, : rank + self.SPARE]
        return (left[:, :rank] * (values[:rank] - threshold)) @ right[:rank]

    def _partial(self, A: Array, threshold: float, basis: Array, sweeps: int, slack: float) -> Array | None:
        image, previous = A @ adjoint(adjoint(basis) @ A), math.inf
        for remaining in reversed(range(sweeps)):
            basis = np.linalg.qr(image)[0]
            right, values, rotation = svd(adjoint(adjoint(basis) @ A))
            rank = np.count_nonzero(values > threshold)
            if rank == len(values):
                return None
            basis, image = basis @ adjoint(rotation), A @ right
            residual = float(np.linalg.norm(image[:, :rank] - basis[:, :rank] * values[:rank]))
            allowed = max(max(self.accuracy * threshold, 50 * EPSILON * values[0]) * math.sqrt(rank), slack)
            if residual <= allowed:
                break
            if residual * min(residual / previous, 1.0) ** remaining > allowed:
                return None
            previous = residual
        left, right = basis[:, :rank], adjoint(right[:, :rank])
        self._unproven = (self._unproven + 1) % self.PROOF_PERIOD if self._move_share else 0
        if not self._unproven:
            rest = A - (left * values[:rank]) @ right
            margin = -(rest @ adjoint(rest))
            margin.flat[:: len(A) + 1] += (threshold * (1 + self.accuracy)) ** 2
            if not is_definite(margin):
                self._unproven = -1
                return None
        self._basis = basis[:, : rank + self.SPARE]
        return (left * (values[:rank] - threshold)) @ right
