"""NumPy's decompositions of a matrix or a stack of them. They cannot be interrupted, so each asks the budget first.

The work was measured on one thread, at orders of 300 and 1200.
"""

import numpy as np

from compose import budget
from compose.arrays import Array


def _require(what: str, stack: Array, per_entry: float, per_product: float) -> None:
    """An m × n matrix with n ≤ m takes m·n·(per_entry + per_product·n), and a complex one three times that."""
    work = stack.size * (per_entry + per_product * min(stack.shape[-2:]))
    budget.require(what, 3 * work if stack.dtype.kind == "c" else work)


def eigh(stack: Array) -> tuple[Array, Array]:
    _require("An eigendecomposition", stack, 300, 0.6)
    return np.linalg.eigh(stack)


def eigenvalues(stack: Array) -> Array:
    _require("An eigendecomposition", stack, 140, 0.25)
    return np.linalg.eigvalsh(stack)


def svd(stack: Array) -> tuple[Array, Array, Array]:
    """The thin one."""
    _require("A singular value decomposition", stack, 550, 1.6)
    return np.linalg.svd(stack, full_matrices=False)


def singular_values(stack: Array) -> Array:
    _require("A singular value decomposition", stack, 160, 0.7)
    return np.linalg.svd(stack, compute_uv=False)


def inverse(stack: Array) -> Array:
    _require("A matrix inversion", stack, 80, 0.25)
    return np.linalg.inv(stack)
