"""The form of a problem that is solved again and again: <linear, x> + constant + Σ φᵢ((Ax + b)ᵢ), in plain arrays.

Its structure is fixed once, and each instance brings only numbers. A row is one of
- PIECEWISE: φ(u) = weight · max of y·u - softness·y²/2 over low ≤ y ≤ high. With no softness this is an equation
  (-∞, ∞), an inequality u ≤ 0 (0, ∞) or an absolute value (-1, 1); with it, a square or a Huber function.
- SOFTPLUS, EXP, NEG_ENTROPY or NEG_LOG: that function, times the weight. A logarithm of weight zero is left out
  with its domain, which another row must state.
- POWER: weight · |u|^p for 1 < p < 2, with p in the place of the softness.
- CONE: one of the consecutive rows (t, v) of a constraint ‖v‖ ≤ t.
"""

from typing import NamedTuple

from compose.arrays import Array


class RowForm(NamedTuple):
    """The structure. A is held in compressed rows, and cone k has the rows from `cones[k, 0]` up to `cones[k, 1]`."""

    starts: Array
    columns: Array
    kinds: Array
    softness: Array
    cones: Array
    #: For each cone, whether it stands for a·b ≥ ‖w‖², in the rows (a + b, a - b, 2w).
    is_rotated: Array


class Numbers(NamedTuple):
    """The data. Each array has a row for each instance, or one row that all share."""

    linear: Array
    constant: Array
    entries: Array
    #: An inequality whose offset is -∞ has no bound.
    offset: Array
    weight: Array
    low: Array
    high: Array
