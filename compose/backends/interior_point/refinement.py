"""Iterative refinement, accelerated by generalised conjugate residuals."""

from collections.abc import Callable

import numpy as np

from compose import budget
from compose.arrays import Array, dot, length
from compose.kernels.steps import weighted_size

MOST_ROUNDS = 10


def refined(
    solve: Callable[[Array], Array],
    multiply: Callable[[Array], Array],
    right: Array,
    weights: Array,
    goal: float,
    guess: Array | None = None,
) -> tuple[Array, float]:
    """A solution, and its weighted sum of residuals, which is below `goal` unless progress ceased.

    Regularisation spoils a factorisation in only a few directions. Plain refinement crawls along those, whereas a
    Krylov method needs about one round for each. Rows of weight zero are taken to hold exactly.
    """
    guess = solve(right) if guess is None else guess
    left = right - multiply(guess)
    best, least, idle = guess, weighted_size(weights, left), 0
    basis: list[tuple[Array, Array]] = []
    while least > goal and idle < 2 and len(basis) < MOST_ROUNDS:
        budget.check()
        move = solve(np.where(weights > 0, left, 0.0))
        image = weights * multiply(move)
        for earlier_move, earlier_image in basis:
            overlap = dot(image, earlier_image)
            move, image = move - overlap * earlier_move, image - overlap * earlier_image
        if not 0 < (size := length(image)) < np.inf:
            break
        basis.append((move / size, image / size))
        guess = guess + dot(weights * left, image) / size**2 * move
        left = right - multiply(guess)
        residual = weighted_size(weights, left)
        idle = 0 if residual < 0.5 * least else idle + 1
        if residual < least:
            best, least = guess, residual
    return best, least
