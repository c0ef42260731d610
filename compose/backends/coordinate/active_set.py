"""Active-set Newton steps for a quadratic plus a penalty. They need only NumPy, and do not mind ill-conditioning."""

import numpy as np

from compose.arrays import Array, dot
from compose.backends.accelerated.backtracking import HALVING, backtrack
from compose.backends.coordinate.penalty import Penalty
from compose.operators import CALL_COST
from compose.operators.solves.factorisations import inverse_factor

#: The share of its diagonal added to a Hessian, so that a step along its null space ends at a kink or bound.
LEAST_RIDGE = 1e-13
#: The most work that one Newton step spends on fixing coordinates.
MOST_WORK = 1e9
#: A step shorter than this many halvings leave is lost in rounding.
MOST_HALVINGS = 39
#: A normal with less than this share of its squared length outside the others' span depends on them.
DEPENDENT = 1e-28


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
    factor = inverse_factor(hessian.take(free, axis=0).take(free, axis=1), LEAST_RIDGE)
    new = x.copy()
    new[free], work = _follow_step(factor, -(factor @ residual[free]), x[free], lower[free], upper[free])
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
    factor = inverse_factor(hessian.take(free, axis=0).take(free, axis=1) + across, LEAST_RIDGE)
    lower, upper = penalty.segments(x, residual)
    end, work = _follow_step(
        np.hstack([factor, factor @ radial]),
        -(factor @ residual[free]),
        np.append(x[free], x[free] @ radial),
        np.append(lower[free], np.zeros(groups.size)),
        np.append(upper[free], np.full(groups.size, np.inf)),
    )
    work += 3 * face_cost(free.size)
    whole = x.copy()
    whole[free] = end[: free.size]
    emptied = np.isin(penalty.labels, groups[end[free.size :] == 0])

    def attempt(length: float) -> tuple[Array, float]:
        trial = np.where(emptied, 0.0, whole) if length == 1 else x + length * (whole - x)
        move = trial - x
        descends = dot(move, gradient + 0.5 * (hessian @ move)) + penalty.change(x, trial) < 0
        return trial, 0.0 if descends else np.inf

    found = backtrack(attempt, 1.0, HALVING, most=MOST_HALVINGS)
    return x if found is None else found, work


def _follow_step(normals: Array, step: Array, x: Array, lower: Array, upper: Array) -> tuple[Array, float]:
    """Follow the Newton step. Fix each coordinate that meets a bound, and go on along the Newton step of the rest.

    In whitened coordinates, where `step` lives and x moves by step @ normals, that is an orthogonal projection.
    """
    size = len(step)
    each = 20 * CALL_COST + 2 * normals.size
    basis = np.empty((min(size, int(MOST_WORK / each) + 1), size))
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
        if (square := normal @ normal) > DEPENDENT * lengths[j] ** 2:
            basis[fixed] = normal = normal / np.sqrt(square)
            step = step - (step @ normal) * normal
            fixed += 1
        step = (1 - share) * step
    return np.minimum(np.maximum(x, lower), upper), fixed * each
