"""LDLᵀ of a sparse quasi-definite matrix whose pattern is fixed, redone only in the columns that a change reaches."""

from typing import NamedTuple

import numpy as np

from compose.arrays import Array
from compose.kernels.linked import part


class Pattern(NamedTuple):
    """The strict lower triangle of the factor, by columns and again by rows. Indices are unsigned, for speed."""

    starts: Array
    rows: Array
    row_starts: Array
    row_columns: Array
    #: Where each entry of the listing by rows is in the listing by columns.
    row_places: Array


class Factors(NamedTuple):
    """The matrix, in the factor's pattern, and its factors. A diagonal entry of -∞ takes its row and column out."""

    diagonal: Array
    entries: Array
    #: The entries of L·D, and the inverse of D.
    scaled: Array
    inverse: Array
    is_stale: Array
    scratch: Array


def empty_factors(pattern: Pattern) -> Factors:
    size, entries = pattern.starts.size - 1, pattern.rows.size
    return Factors(*map(np.zeros, (size, entries, entries, size)), np.ones(size, dtype=bool), np.zeros(size))


@part(fastmath=True)
def add_multiple(target: Array, factor: float, values: Array, index: Array, start: int, stop: int) -> None:
    """target[index[p]] += factor · values[p] over a range in which the index rises."""
    count = np.uint64(stop - start)
    if count > 7 and index[stop - 1] - index[start] + 1 == count:
        first, begin = np.uint64(index[start]), np.uint64(start)
        for p in range(count):
            target[first + p] += factor * values[begin + p]
    else:
        for p in range(start, stop):
            target[index[p]] += factor * values[p]


@part(fastmath=True)
def sparse_dot(source: Array, values: Array, index: Array, start: int, stop: int) -> float:
    """Σ values[p] · source[index[p]] over a range in which the index rises."""
    count, total = np.uint64(stop - start), 0.0
    if count > 7 and index[stop - 1] - index[start] + 1 == count:
        first, begin = np.uint64(index[start]), np.uint64(start)
        for p in range(count):
            total += source[first + p] * values[begin + p]
    else:
        for p in range(start, stop):
            total += source[index[p]] * values[p]
    return total


@part()
def refactor(pattern: Pattern, factors: Factors) -> float:
    """Bring the factors up to date, column by column, and return the number of multiply-adds that it took."""
    starts, rows, scaled, inverse, column = (
        pattern.starts,
        pattern.rows,
        factors.scaled,
        factors.inverse,
        factors.scratch,
    )
    work = 0.0
    for j in range(inverse.size):
        if not factors.is_stale[j]:
            continue
        factors.is_stale[j] = False
        start, stop = starts[j], starts[j + 1]
        if stop > start:
            factors.is_stale[rows[start]] = True
        if factors.diagonal[j] == -np.inf:
            inverse[j] = 0.0
            continue
        column[j] = factors.diagonal[j]
        for p in range(start, stop):
            column[rows[p]] = factors.entries[p]
        for q in range(pattern.row_starts[j], pattern.row_starts[j + 1]):
            k, place = pattern.row_columns[q], pattern.row_places[q]
            multiplier = scaled[place] * inverse[k]
            if multiplier != 0.0:
                add_multiple(column, -multiplier, scaled, rows, place, starts[k + 1])
                work += starts[k + 1] - place
        # In exact arithmetic a pivot has the sign of its diagonal entry.
        inverse[j] = 1.0 / (column[j] if column[j] / factors.diagonal[j] > 0.0 else factors.diagonal[j])
        for p in range(start, stop):
            scaled[p] = column[rows[p]]
    return work


@part()
def solve_in_place(pattern: Pattern, factors: Factors, z: Array) -> None:
    starts, rows, scaled, inverse = pattern.starts, pattern.rows, factors.scaled, factors.inverse
    for j in range(z.size):
        multiplier = z[j] * inverse[j]
        if multiplier != 0.0:
            add_multiple(z, -multiplier, scaled, rows, starts[j], starts[j + 1])
    for j in range(z.size - 1, -1, -1):
        z[j] = (z[j] - sparse_dot(z, scaled, rows, starts[j], starts[j + 1])) * inverse[j] if inverse[j] else 0.0
