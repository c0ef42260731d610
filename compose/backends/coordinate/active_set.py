"""Active-set Newton steps for a quadratic plus a penalty. They need only NumPy, and do not mind ill-conditioning."""

import numpy as np

from compose.arrays import Array, dot
from compose.backends.coordinate.penalty import Penalty
from compose.operators import CALL_COST

#: Added to a Hessian with unit diagonal, so that a step along its null space is long and ends at a kink or bound.
LEAST_RIDGE = 1e-13
#: The most work that one walk spends on fixing coordinates.
WALK_COST = 1e9
#: Up to this order a general inverse is as fast as one by halves.
SMALL_TRIANGLE = 48


def face_cost(size: float) -> float:
    """The work of a Newton step on this many free coordinates."""
    return 100 * CALL_COST + size**2 * (60 + size / 6)


def newton_step(hessian: Array, penalty: Penalty, x: Array, gradient: Array) -> tuple[Array, float]:
    """A point where the objective is no higher, and the work that it took. `gradient` is the quadratic's, at x."""
    residual, slack = penalty.stationarity(x, gradient)
    if penalty.labels is not None:
        return _group_step(hessian, penalty, x, gradient, residual, slack)
    free = np.flatnonzero(slack > 0)
    lower, upper = penalty.segments(x, residual)
    factor = _inverse_factor(hessian.take(free, axis=0).take(free, axis=1))
    new = x.copy()
    new[free], work = _walk(factor, -(factor @ residual[free]), x[free], lower[free], upper[free])
    return new, work + face_cost(free.size)


def _group_step(
    hessian: Array, penalty: Penalty, x: Array, gradient: Array, residual: Array, slack: Array
) -> tuple[Array, float]:
    """A norm is smooth away from zero, where it adds curvature across its group; along it there is a bound, zero."""
    assert penalty.labels is not None
    entering = -residual * penalty.resting_groups(x) / penalty.group_sums(hessian.diagonal())
    if entering.any():
        turn = hessian @ entering
        length = -dot(residual, entering) / max(dot(entering, turn), LEAST_RIDGE * dot(entering**2, hessian.diagonal()))
        x, gradient = x + length * entering, gradient + length * turn
        residual, slack = penalty.stationarity(x, gradient)
    free = np.flatnonzero((slack > 0) & ~penalty.resting_groups(x))
    labels, radii, norms = penalty.labels[free], penalty.radii[free], penalty.norms(x)[free]
    groups = np.unique(labels[radii > 0])
    norms[radii == 0] = 1.0
    radial = (labels[:, None] == groups) * (x[free] / norms)[:, None]
    across = np.diag(radii / norms) - (radii / norms)[:, None] * radial @ radial.T
    factor = _inverse_factor(hessian.take(free, axis=0).take(free, axis=1) + across)
    lower, upper = penalty.segments(x, residual)
    end, work = _walk(
        np.hstack([factor, factor @ radial]),
        -(factor @ residual[free]),
        np.append(x[free], x[free] @ radial),
        np.append(lower[free], np.zeros(groups.size)),
        np.append(upper[free], np.full(groups.size, np.inf)),
    )
    work += 3 * face_cost(free.size)
    whole = x.copy()
    whole[free] = end[: free.size]
    trial = np.where(np.isin(penalty.labels, groups[end[free.size :] == 0]), 0.0, whole)
    for halvings in range(1, 40):
        move = trial - x
        if dot(move, gradient + 0.5 * (hessian @ move)) + penalty.change(x, trial) < 0:
            return trial, work
        trial = x + 0.5**halvings * (whole - x)
    return x, work


def _inverse_factor(hessian: Array) -> Array:
    """W with WᵀW the inverse of the Hessian, which is overwritten. Its condition number is the square root."""
    scales = hessian.diagonal() ** -0.5
    hessian *= scales
    hessian *= scales[:, None]
    ridge = LEAST_RIDGE
    while True:
        hessian.flat[:: len(hessian) + 1] = 1 + ridge
        try:
            return _invert_triangle(np.linalg.cholesky(hessian)) * scales
        except np.linalg.LinAlgError:
            if (ridge := 30 * ridge) > 1:
                return np.diag(scales / np.sqrt(len(hessian)))


def _invert_triangle(lower: Array) -> Array:
    if len(lower) <= SMALL_TRIANGLE:
        return np.linalg.inv(lower)
    half = len(lower) // 2
    inverse = np.zeros_like(lower)
    inverse[:half, :half] = top = _invert_triangle(lower[:half, :half])
    inverse[half:, half:] = bottom = _invert_triangle(lower[half:, half:])
    inverse[half:, :half] = -bottom @ (lower[half:, :half] @ top)
    return inverse


def _walk(normals: Array, step: Array, x: Array, lower: Array, upper: Array) -> tuple[Array, float]:
    """Follow the Newton step. Fix each coordinate that meets a bound, and go on along the Newton step of the rest.

    In whitened coordinates, where `step` lives and x moves by step @ normals, that is an orthogonal projection.
    """
    size = len(step)
    each = 20 * CALL_COST + 2 * normals.size
    basis = np.empty((min(size, int(WALK_COST / each) + 1), size))
    lengths = np.sqrt(np.einsum("ij,ij->j", normals, normals))
    loose, fixed = np.ones(x.size), 0
    while fixed < len(basis):
        move = (step @ normals) * loose
        aim = x + move
        hit = np.flatnonzero((aim < lower) | (aim > upper))
        if not hit.size:
            return aim, fixed * each
        ends = np.where(move[hit] > 0, upper[hit], lower[hit])
        shares = (ends - x[hit]) / move[hit]
        # Of those that cannot move at all, the one that pulls hardest the wrong way is fixed first.
        at = np.where(shares > 0, shares, -np.abs(move[hit]) / lengths[hit]).argmin()
        share, j = max(shares[at], 0.0), hit[at]
        x = x + share * move
        x[j], loose[j] = ends[at], 0.0
        normal = normals[:, j]
        for _ in range(2):
            normal = normal - (basis[:fixed] @ normal) @ basis[:fixed]
        if (square := normal @ normal) > 1e-28 * lengths[j] ** 2:
            basis[fixed] = normal = normal / np.sqrt(square)
            step = step - (step @ normal) * normal
            fixed += 1
        step = (1 - share) * step
    return np.minimum(np.maximum(x, lower), upper), fixed * each
