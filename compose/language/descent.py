"""The prox of a smooth atom that has no formula for it."""

from collections import deque

import numpy as np

from compose.arrays import EPSILON, Array, dot, length
from compose.atoms import ConvexAtom

_MEMORY = 10
_MOST_STEPS = 500
_MOST_CUTS = 100


def _quasi_newton(slope: Array, history: deque[tuple[Array, Array]]) -> Array:
    """The slope times the inverse Hessian that the last moves and their changes of slope imply (L-BFGS)."""
    shares = []
    for move, change in reversed(history):
        shares.append(dot(move, slope) / dot(move, change))
        slope = slope - shares[-1] * change
    if history:
        move, change = history[-1]
        slope = slope * (dot(move, change) / dot(change, change))
    for (move, change), share in zip(history, reversed(shares), strict=True):
        slope = slope + (share - dot(change, slope) / dot(move, change)) * move
    return slope


def _best_start(atom: ConvexAtom, v: Array, step: float) -> Array:
    """After a long step the answer is far from v, and a function may be nearly kinked at that distance."""
    size = np.abs(v).max() or 1.0
    starts = atom.nearest(np.array([v, 0 * v, np.abs(v) + 1e-3 * size, 0 * v + 0.5]))
    ranked = starts[np.argsort(step * atom.values(starts) + ((starts - v) ** 2).sum(axis=1) / 2)]
    return next((start for start in ranked if np.isfinite(atom.gradient(start[None])).all()), ranked[0])


def prox_by_descent(atom: ConvexAtom, v: Array, step: float) -> Array:
    """Minimise step·f(u) + ‖u - v‖²/2. The line search reads slopes, which keep twice the digits that values do."""

    def slope_at(u: Array) -> Array | None:
        slope = step * atom.gradient(u[None])[0] + (u - v) if np.isfinite(atom.values(u[None])[0]) else None
        return slope if slope is not None and np.isfinite(dot(slope, slope)) else None

    with np.errstate(all="ignore"):
        u = _best_start(atom, v, step)
        slope = slope_at(u)
        history: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        for _ in range(_MOST_STEPS):
            if slope is None or length(slope) <= 1e-13 * (length(u) + length(v)):
                break
            move = -_quasi_newton(slope, history)
            for _ in range(_MOST_CUTS):
                after = slope_at(u + move)
                # The move may pass the lowest point on its line, but only just.
                fall, rise = abs(dot(slope, move)), np.inf if after is None else dot(after, move)
                if rise <= 0.3 * fall:
                    break
                move = move * max(fall / (fall + rise), 0.1)
            if after is None or length(move) <= 8 * EPSILON * length(u):
                break
            if dot(move, after - slope) > 0:
                history.append((move, after - slope))
            u, slope = u + move, after
    return np.array(u)
