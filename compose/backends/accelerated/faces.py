"""The face of a piecewise linear penalty that a prox lands on: the region on which the penalty is linear."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, length
from compose.backends.splits.parts import ProxPart
from compose.functions import Box, Function, TotalVariation
from compose.functions.merged import parts_of
from compose.operators.solves.base import Solve
from compose.operators.solves.factorisations import cholesky_solver

#: The step of the prox that finds a face, in units of the size of a term's argument over that of its dual.
STEP_SHARE = 0.1
#: A move of this share of the point is rounding error.
AT_REST = 1e-11
#: The guesses at the limits that a step meets. More would be going round in a circle.
MOST_GUESSES = 12


def has_faces(function: Function) -> bool:
    """Whether every kink is at zero, at a bound, or between two neighbours that are equal."""
    return all(isinstance(f, Box | TotalVariation) or (f.separable and f.homogeneous) for f in parts_of(function))


def _kinks(function: Function, u: Array) -> tuple[Array, Array, Array]:
    """How far each entry can fall and rise before its own kinks, and whether it has a kink with the one before it."""
    below, above, is_linked = np.full(u.size, np.inf), np.full(u.size, np.inf), np.zeros(u.size, dtype=bool)
    for part in parts_of(function):
        if isinstance(part, TotalVariation):
            is_linked[1:] = np.asarray(part.weights) > 0
        elif isinstance(part, Box):
            below, above = np.minimum(below, u - part.lower), np.minimum(above, part.upper - u)
        else:
            has_kink = np.less(*part.dual_interval())
            np.minimum(below, u, out=below, where=has_kink & (u >= 0))
            np.minimum(above, -u, out=above, where=has_kink & (u <= 0))
    return below, above, is_linked


class Face:
    """Where the prox takes x along minus the gradient.

    Equal neighbours under a total variation form a group, and any other entry is one alone. A group that is at no kink
    of its own can move, and the terms are linear in those groups' steps until one of the `limits` is met.
    """

    def __init__(self, terms: ProxPart, x: Array, gradient: Array) -> None:
        self.x, self.slope = x.copy(), np.zeros(x.size)
        found = [(np.zeros(0, dtype=np.intp), *np.zeros((4, 0)), np.zeros(0, dtype=bool))]
        for term, select in zip(terms.terms, terms.selections, strict=True):
            u, y = term.argument(x), -gradient[select.key] / select.weights
            step = STEP_SHARE * (length(u) or 1.0) / (length(y) or 1.0)
            forward = u + step * y
            landed = term.function.prox(forward, step)
            self.x[select.key] = (landed - term.shift) / select.weights
            self.slope[select.key] = (forward - landed) / step * select.weights
            directions = np.broadcast_to(1 / select.weights, u.size)
            found.append((select.index, directions, landed, *_kinks(term.function, landed)))
        self._coordinates, self._directions, u, below, above, is_linked = map(np.concatenate, zip(*found, strict=True))
        self._starts = starts = np.flatnonzero(~is_linked | (np.diff(u, prepend=0.0) != 0))
        self._rooms = np.minimum.reduceat(below, starts), np.minimum.reduceat(above, starts)
        self._levels, self._is_linked = u[starts], is_linked[starts]
        self._moves = np.minimum(*self._rooms) > 0
        #: How many groups move, and how many coordinates are in them.
        self.size, self.width = int(self._moves.sum()), int(np.diff(starts, append=u.size)[self._moves].sum())

    @property
    def leaders(self) -> Array:
        """Where each moving group begins."""
        return self._starts[self._moves]

    @cached_property
    def basis(self) -> Matrix:
        """For each moving group a column: the change in x that raises it by one."""
        lengths = np.diff(self._starts, append=self._coordinates.size)
        kept, ends = np.repeat(self._moves, lengths), np.cumsum(lengths[self._moves])
        entries = self._directions[kept], self._coordinates[kept], np.append(0, ends)
        return sp.csc_array(entries, shape=(self.x.size, self.size))

    def limits(self) -> "Limits":
        """Those of each group's own kinks, and of each jump between neighbours."""
        numbers = np.where(self._moves, np.cumsum(self._moves) - 1, self.size)
        own, none = np.arange(self.size), np.full(self.size, self.size)
        seconds = np.flatnonzero(self._is_linked & (self._moves | np.roll(self._moves, 1)))
        jumps = self._levels[seconds] - self._levels[seconds - 1]
        lower, higher = numbers[seconds - (jumps > 0)], numbers[seconds - (jumps < 0)]
        rooms = np.concatenate([*(room[self._moves] for room in self._rooms), np.abs(jumps)])
        pairs = np.array([np.concatenate([none, own, lower]), np.concatenate([own, none, higher])])
        return Limits(pairs[:, rooms < np.inf], rooms[rooms < np.inf])


class Limits:
    """Inequalities stepᵢ - stepⱼ ≤ room on the groups' steps, where one past the last group stands for zero."""

    def __init__(self, pairs: Array, rooms: Array) -> None:
        self._pairs, self.rooms = pairs, rooms
        self._is_met = np.zeros(rooms.size, dtype=bool)
        #: Whether the last step met other limits than the one before it.
        self.has_changed = False
        self._factored: tuple[Solve, Array, Solve] | None = None

    def _used(self, steps: Array) -> Array:
        padded = np.concatenate([steps, np.zeros((1, *steps.shape[1:]))])
        return padded[self._pairs[0]] - padded[self._pairs[1]]

    def take(self, step: Array, solve: Solve) -> Array | None:
        """Take the allowed step that is nearest in the metric which `solve` inverts; None if it is not found.

        This is the primal-dual active set method, from the limits that the last step met.
        """
        for guesses in range(MOST_GUESSES if np.isfinite(step).all() else 0):
            nearest, multipliers, is_met = step, np.zeros(self.rooms.size), self._is_met
            if is_met.any():
                if self._factored is None or self._factored[0] is not solve:
                    units = np.eye(step.size + 1, step.size)
                    normals = solve((units[self._pairs[0, is_met]] - units[self._pairs[1, is_met]]).T)
                    self._factored = solve, normals, cholesky_solver(self._used(normals)[is_met])
                multipliers[is_met] = self._factored[2]((self._used(step) - self.rooms)[is_met])
                nearest = step - self._factored[1] @ multipliers[is_met]
            rooms = self.rooms - self._used(nearest)
            self._is_met = np.where(is_met, multipliers >= 0, rooms < -AT_REST * np.abs(step).max(initial=0.0))
            if np.array_equal(self._is_met, is_met):
                self.rooms, self.has_changed = rooms, guesses > 0
                return nearest
            self._factored = None
        return None
