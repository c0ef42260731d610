"""What one solve leaves for the next of the same problem."""

from dataclasses import dataclass

import numpy as np

from compose.arrays import Array, dot
from compose.backends.coordinate.design import Design

#: A move is not forecast to be longer than this many of the last.
LONGEST = 4.0


@dataclass
class Trail:
    """A solution's response to a small change of the parameters is about linear. So if the residual that the change
    leaves is a multiple of the last one, as along a path, the move is that multiple of the last move.
    """

    design: Design
    #: Whether sweeps have been too slow for these columns.
    wants_gram: bool = False
    #: Where the last solve began, and its residual there.
    start: tuple[Array, Array] | None = None

    def forecast(self, x: Array, residual: Array) -> Array | None:
        """Where a solve that begins at x will end, if the last one ended there."""
        last, self.start = self.start, (x, residual)
        if last is None or not last[0].any():
            return None
        move = x - last[0]
        # Coordinates that have entered or left did not respond linearly.
        steady = move * ((x != 0) & (last[0] != 0))
        before = dot(last[1], steady)
        multiple = dot(residual, steady) / before if before < 0 else np.inf
        return x + multiple * move if abs(multiple) <= LONGEST else None
