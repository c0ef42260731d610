"""Safeguarded Anderson acceleration (type II) of a fixed-point iteration."""

import math

import numpy as np

from compose.arrays import Array, dot
from compose.operators import CALL_COST

#: The ridge on each secant, relative to its own squared length.
SECANT_RIDGE = 1e-10
#: The ridge relative to the squared residual. It bounds the coefficients where the map is a pure translation.
RESIDUAL_RIDGE = 1e-8
#: More secants than the most are nearly dependent, and fewer than the least seldom help.
LEAST_MEMORY, MOST_MEMORY = 4, 15
#: The most numbers that the history may hold.
HISTORY_ENTRIES = 2e7
#: A squared residual that grows by no more than this share has not grown.
GROWTH_SLACK = 1e-9


def affordable_memory(size: int, iteration_cost: float) -> int:
    """As many secants of vectors of this size as cost little beside an iteration; none if that is too few to help."""
    affordable = (0.5 * iteration_cost + 30 * CALL_COST - 16 * size) / (6 * size or 1)
    memory = int(min(MOST_MEMORY, affordable, HISTORY_ENTRIES / (2 * size or 1), size))
    return memory if memory >= min(LEAST_MEMORY, size) else 0


class Anderson:
    """Extrapolates x ← T(x) from the last `memory` steps: call `step(x, T(x))` and evaluate T at what it returns.

    An extrapolated point is kept only if its residual ‖T(x) - x‖ is no larger than the last good one; otherwise the
    plain step from the last good point comes next. Scale the vectors so that T is nonexpansive in the Euclidean norm,
    call `reset` when T changes, and do not write to an array after passing it in.
    """

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self._residual_changes = self._image_changes = np.empty((memory, 0))
        self._gram = np.zeros((memory, memory))
        self._overlaps = np.zeros(memory)
        self.reset()

    def reset(self) -> None:
        """Forget the history."""
        self._good: tuple[Array, Array, float] | None = None
        self._secants = 0
        #: Whether the last `step` threw its point away.
        self.rejected = False
        self._extrapolated = False
        self._wanted = 1

    def techniques(self) -> list[str]:
        return [f"safeguarded Anderson acceleration, memory {self.memory}"] if self.memory else []

    def step(self, x: Array, mapped: Array) -> Array:
        if not self.memory:
            return mapped
        residual = mapped - x
        square = dot(residual, residual)
        self.rejected = False
        if self._good is not None and self._extrapolated and not square <= self._good[2] * (1 + GROWTH_SLACK):
            # Gather more secants before each new try, so that a map which defeats them wastes few evaluations.
            self._secants, self._wanted = 0, min(self._wanted + 1, self.memory)
            self._extrapolated, self.rejected = False, True
            return self._good[0]
        self.observe(mapped, residual, square)
        point = self.extrapolate()
        self._extrapolated = point is not None
        return mapped if point is None else point

    def observe(self, image: Array, residual: Array, square: float) -> None:
        """Add an evaluation of T to the history: for a caller that has a safeguard of its own."""
        if self._good is not None:
            self._record(image, self._good[0], residual, self._good[1])
        self._good = (image, residual, square)

    def _record(self, image: Array, old_image: Array, residual: Array, old_residual: Array) -> None:
        """Put a secant in place of the oldest. One product updates both the Gram matrix and the right-hand side."""
        if self._image_changes.shape[1] != image.size:
            self._residual_changes, self._image_changes = (np.empty((self.memory, v.size)) for v in (residual, image))
        slot = self._secants % self.memory
        self._secants += 1
        held = min(self._secants, self.memory)
        np.subtract(image, old_image, out=self._image_changes[slot])
        change = np.subtract(residual, old_residual, out=self._residual_changes[slot])
        products = self._residual_changes[:held] @ change
        self._gram[slot, :held] = self._gram[:held, slot] = products
        self._overlaps[:held] += products
        self._overlaps[slot] = dot(change, residual)

    def extrapolate(self) -> Array | None:
        """The mix of images that best cancels the residual, if there are enough and it can be trusted."""
        held = min(self._secants, self.memory)
        if self._good is None or held < self._wanted or not 0 < self._good[2] < math.inf:
            return None
        image, _, square = self._good
        system = self._gram[:held, :held] / square
        system.flat[:: held + 1] += SECANT_RIDGE * system.diagonal() + RESIDUAL_RIDGE
        try:
            coefficients = np.linalg.solve(system, self._overlaps[:held] / square)
        except np.linalg.LinAlgError:
            return None
        return image - coefficients @ self._image_changes[:held] if np.isfinite(coefficients).all() else None
