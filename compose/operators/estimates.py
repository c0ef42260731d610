"""Seeded estimates for operators that can only be applied."""

import math
from collections.abc import Callable

import numpy as np

from compose import budget
from compose.arrays import Array, dot, length

#: Lanczos reports its largest Ritz value times this, so the norm is at most 1% high.
MARGIN = 1.02
#: The chance, over starting vectors, that the reported norm is too low.
RISK = 1e-4
PROBES = 16
#: Every random vector comes from this seed, so that estimates repeat.
SEED = 0x5EED
#: Lanczos reaches 1% long before this on any spectrum.
MOST_STEPS = 300


def largest_eigenvalue(multiply: Callable[[Array], Array], size: int, cap: float = math.inf) -> float:
    """An upper bound on the spectrum of a positive semidefinite map, given a known bound `cap`.

    A Ritz value that has stopped moving proves nothing, so the test is on the Lanczos polynomials p_j instead: an
    eigenvalue t has weight at most 1 / sum p_j(t)^2 in the starting vector, and a random vector is very unlikely
    to give any eigenvector a weight below RISK^2 / size.
    """
    vector = np.random.default_rng(SEED).standard_normal(size)
    vector /= length(vector)
    previous, beta, bound = vector, 0.0, 0.0
    alphas: list[float] = []
    betas: list[float] = []
    for step in range(MOST_STEPS):
        budget.check()
        image = multiply(vector) - beta * previous
        alphas.append(dot(image, vector))
        image -= alphas[-1] * vector
        beta = length(image)
        exhausted = beta <= 1e-14 * max(alphas)
        if exhausted or step % 3 == 2:
            bound = MARGIN * float(np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas, -1))[-1])
            if exhausted or bound >= cap or _rules_out(bound, alphas, [*betas, beta], size / RISK**2):
                break
        betas.append(beta)
        previous, vector = vector, image / beta
    return min(max(bound, 0.0), cap)


def _rules_out(point: float, alphas: list[float], betas: list[float], threshold: float) -> bool:
    before, current, squares, last_beta = 0.0, 1.0, 1.0, 0.0
    for alpha, beta in zip(alphas, betas, strict=True):
        before, current, last_beta = current, ((point - alpha) * current - last_beta * before) / beta, beta
        squares += current * current
        if squares >= threshold:
            return True
    return False


def probe_squares(multiply: Callable[[Array], Array], amplitudes: Array) -> Array:
    """About sum_j (M_ij * amplitudes_j)^2 for each row i of the map M, from random inputs."""
    generator, total = np.random.default_rng(SEED), np.zeros(1)
    for _ in range(PROBES):
        budget.check()
        total = total + multiply(amplitudes * generator.standard_normal(len(amplitudes))) ** 2
    return total / PROBES


def power_estimate(multiply: Callable[[Array], Array], size: int, steps: int) -> float:
    """The largest eigenvalue of a positive semidefinite map, from below, by a few power iterations.

    The start has a mean, since a blur, a projector or data of one sign is strongest near the constants.
    """
    v = 1 + np.random.default_rng(SEED).standard_normal(size)
    for _ in range(steps):
        budget.check()
        v = multiply(v / (length(v) or 1.0))
    return length(v)
