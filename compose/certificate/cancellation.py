"""From a vector whose sums nearly cancel to one whose sums cancel to rounding. Nothing here is trusted unchecked."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lstsq

from compose import budget
from compose.arrays import Array, Matrix
from compose.certificate.tolerances import RANK_CUT
from compose.functions import Function, PSDCone
from compose.operators import NormalSystem, as_operator

#: Entries below these shares of the largest are tried as zeros.
NOISE_SHARES = (0.0, 1e-9, 1e-6, 1e-3)
#: Sums that cancel this far are worth a correction.
NEARLY = 1e-3
#: Corrections of one candidate. Each may turn more entries to zero.
ROUNDS = 6
#: Up to this work, a dense least squares solve is done before a sparse one has found its ordering.
MOST_DENSE_WORK = 4e6


def without_noise(sizes: Array) -> Iterator[Array]:
    """Masks of the entries to keep, for several guesses at which are on their way to zero."""
    seen = 0
    for share in NOISE_SHARES:
        kept = sizes > share * sizes.max(initial=0.0)
        if (count := int(np.count_nonzero(kept))) not in (seen, 0):
            seen = count
            yield kept


def own_sizes(function: Function, v: Array) -> Array:
    """What each entry's rounding is relative to: itself, or in a semidefinite matrix √(vᵢᵢvⱼⱼ).

    So no entry of a cone is lost beside another that is far larger.
    """
    if not isinstance(function, PSDCone):
        return np.abs(v)
    roots = np.sqrt(np.abs(v[:: function.n + 1]))
    return np.outer(roots, roots).ravel()


def cancelled(matrix: Matrix, v: Array, effort: float) -> Array | None:
    """v with the least relative changes to its entries that make matrix @ v vanish; None if that is too costly."""
    support = np.flatnonzero(v)
    scaled = sp.csr_array(sp.csc_array(matrix)[:, support] * v[support])
    terms = abs(scaled).sum(axis=1)
    scaled = sp.csr_array(scaled[terms > 0] / terms[terms > 0, None])
    if not scaled.nnz:
        return v
    factors = np.ones(support.size)
    if math.prod(scaled.shape) * min(scaled.shape) <= MOST_DENSE_WORK:
        dense = scaled.toarray()
        factors -= lstsq(dense, dense @ factors, cond=RANK_CUT, lapack_driver="gelsy", check_finite=False)[0]
    else:
        system = NormalSystem([as_operator(sp.csr_array(scaled.T))], scaled.shape[0])
        if system.factor_cost + 3 * system.solve_cost > min(effort, budget.current().work_left):
            return None
        try:
            solve = system.factor([np.ones(support.size)])
        except np.linalg.LinAlgError:
            return None
        for _ in range(3):
            factors -= scaled.T @ solve(scaled @ factors)
    result = np.zeros(v.size)
    result[support] = v[support] * factors * (np.abs(factors) > NEARLY**2)
    return result
