"""Rows that the workers send to the client, each with the chance that it had of being drawn.

A row is drawn if a uniform number is below its chance. The number depends on the pass and the row's position alone, so
a block that is computed again gives the same rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix
from compose.operators.matrices import is_array, to_csr

#: A draw is thinned once it has this many times the rows that it aimed at.
OVERFLOW = 1.5
#: The most that rows which must be drawn, the violated ones, may add to it.
URGENT_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Sample:
    """`rows` are laid out as a `RowModel` takes them. The rest has an entry, or a row, for each of them."""

    rows: list[Matrix]
    positions: Array
    chances: Array
    #: The uniform number over the chance. A row that must be drawn has minus its urgency.
    keys: Array
    #: The slopes that the workers gave the atom. At a kink, the client's rounding could choose others.
    slopes: Array

    @property
    def size(self) -> int:
        return self.positions.size

    @property
    def multiples(self) -> Array:
        """How many rows each one stands for."""
        return 1 / self.chances

    @property
    def entries(self) -> int:
        return stored_entries(self.rows)

    def taken(self, key: Array) -> "Sample":
        rows = [array[key] for array in self.rows]
        return Sample(rows, self.positions[key], self.chances[key], self.keys[key], self.slopes[key])

    def with_rows_of(self, other: "Sample", at: Array) -> "Sample":
        """With those of the other's rows that it lacks. They were not drawn, so they stand for no rows."""
        added = other.taken(at[~np.isin(other.positions[at], self.positions)])
        return stacked([self, replace(added, chances=np.full(added.size, math.inf), keys=np.ones(added.size))])


def stored_entries(rows: list[Matrix]) -> int:
    return sum(array.size for array in rows)


def stacked(samples: Sequence[Sample]) -> Sample:
    def stack(parts: Sequence[Matrix]) -> Matrix:
        return np.concatenate(parts) if all(map(is_array, parts)) else to_csr(sp.vstack(list(map(to_csr, parts))))

    rows = [stack(parts) for parts in zip(*(each.rows for each in samples), strict=True)]
    columns = zip(*((each.positions, each.chances, each.keys, each.slopes) for each in samples), strict=True)
    return Sample(rows, *map(np.concatenate, columns))


@dataclass(frozen=True, eq=False)
class Draw:
    """A sample on its way to the client. Draws add up, and stay within a bound by priority sampling."""

    pieces: tuple[Sample, ...]
    wanted: int
    #: Only keys below this count.
    cutoff: float = 1.0

    @staticmethod
    def of(
        rows: list[Matrix], first: int, seed: int, wanted: int, chances: Array, slopes: Array, urgency: Array | None
    ) -> "Draw":
        if not first:  # No sample is empty.
            chances = np.append(math.inf, chances[1:])
        keys = np.random.default_rng([seed, first]).random(chances.size) / chances
        if urgency is not None:
            keys, chances = np.where(urgency > 0, -urgency, keys), np.where(urgency > 0, math.inf, chances)
        every = Sample(rows, first + np.arange(chances.size), chances, keys, slopes)
        return Draw((every.taken(np.flatnonzero(keys < 1)),), wanted)._thinned()

    def __add__(self, other: "Draw") -> "Draw":
        return Draw(self.pieces + other.pieces, self.wanted, min(self.cutoff, other.cutoff))._thinned()

    def __sizeof__(self) -> int:
        """Dask places tasks, and spills their results, by this."""
        return 8 * sum(piece.entries for piece in self.pieces)

    def _thinned(self) -> "Draw":
        keys = np.concatenate([piece.keys for piece in self.pieces])
        urgent, ordinary = np.flatnonzero(keys < 0), keys[keys >= 0]
        most, most_urgent = (math.ceil(share * self.wanted) for share in (OVERFLOW, URGENT_SHARE))
        cutoff = self.cutoff if ordinary.size <= most else min(self.cutoff, np.partition(ordinary, most)[most])
        stays = keys < cutoff
        if urgent.size > most_urgent:
            stays[urgent[np.argsort(keys[urgent], kind="stable")[most_urgent:]]] = False
        if stays.all():
            return replace(self, cutoff=cutoff)
        masks = np.split(stays, np.cumsum([piece.size for piece in self.pieces])[:-1])
        pairs = zip(self.pieces, masks, strict=True)
        return Draw(tuple(p if m.all() else p.taken(np.flatnonzero(m)) for p, m in pairs), self.wanted, cutoff)

    def sample(self) -> Sample:
        whole = stacked(self.pieces)
        return replace(whole, chances=np.minimum(whole.chances * self.cutoff, 1.0))
