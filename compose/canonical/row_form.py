"""The form of a problem that is solved again and again: <linear, x> + constant + Σ φᵢ((Ax + b)ᵢ), in plain arrays.

Its structure is fixed once, and each instance brings only numbers. A row is one of
- PIECEWISE: φ(u) = weight · max of y·u - softness·y²/2 over low ≤ y ≤ high. With no softness this is an equation
  (-∞, ∞), an inequality u ≤ 0 (0, ∞) or an absolute value (-1, 1); with it, a square or a Huber function.
- SOFTPLUS, EXP, NEG_ENTROPY or NEG_LOG: that function, times the weight. A logarithm of weight zero is left out
  with its domain, which another row must state.
- POWER: weight · |u|^p for 1 < p < 2, with p in the place of the softness.
- CONE: one of the consecutive rows (t, v) of a constraint ‖v‖ ≤ t.

Some runs of rows are a factor: a root of a quadratic form, or the triangle of a tall matrix. Their sum of squares ‖r‖²
only stands for the model's. The test bounds the difference by Σ dₖuₖ² + δ(2‖r‖ + δ). The uₖ = aₖᵀx + bₖ are its
sources, the rows that went into it, and δ is the length of the vector of cₖ(|aₖ|ᵀ|x| + |bₖ|).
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
    #: For each factor, where its rows start and stop, and where its sources do.
    factors: Array
    source_starts: Array
    source_columns: Array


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
    #: The sources' entries, and then for each source in turn bₖ, dₖ and cₖ.
    sources: Array
