"""LDLᵀ of a sparse quasi-definite matrix whose pattern is fixed, redone only in the columns that a change reaches."""

from typing import NamedTuple

import numpy as np

from compose.arrays import Array
from compose.kernels.linked import part

#: Numba checks every signed index for being negative, so the arithmetic on indices stays unsigned.
ONE = np.uint64(1)
#: From this length on, a run of consecutive rows is worth a vectorised loop.
LONG = 8


class Pattern(NamedTuple):
    """The strict lower triangle of the factor, by columns and again by rows."""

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
    diagonal, inverse, scratch = np.zeros((3, size))
    return Factors(diagonal, np.zeros(entries), np.zeros(entries), inverse, np.ones(size, dtype=bool), scratch)


@part(fastmath=True)
def refactor(pattern: Pattern, factors: Factors) -> float:
    """Bring the factors up to date, column by column, and return the number of multiply-adds that it took."""
    starts, rows, scaled, inverse = pattern.starts, pattern.rows, factors.scaled, factors.inverse
    work = 0
    for j in range(np.uint64(inverse.size)):
        if not factors.is_stale[j]:
            continue
        factors.is_stale[j] = False
        start, stop, pivot, column = starts[j], starts[j + ONE], factors.diagonal[j], factors.scratch
        if stop > start:
            factors.is_stale[rows[start]] = True
        if pivot == -np.inf:
            inverse[j] = 0.0
            continue
        column[j] = pivot
        for p in range(start, stop):
            column[rows[p]] = factors.entries[p]
        # Earlier columns that are full from here down wait until there are four, which share one pass.
        length = np.uint64(stop - start) + ONE
        is_full = length >= LONG and rows[stop - ONE] - j + ONE == length
        waiting, a, b, c, at_a, at_b, at_c = 0, 0.0, 0.0, 0.0, start, start, start
        for q in range(pattern.row_starts[j], pattern.row_starts[j + ONE]):
            k, at = pattern.row_columns[q], pattern.row_places[q]
            multiplier, end = scaled[at] * inverse[k], starts[k + ONE]
            if multiplier == 0.0:
                continue
            work += end - at
            if not (is_full and end - at == length):
                for p in range(at, end):
                    column[rows[p]] -= multiplier * scaled[p]
            elif waiting < 3:
                waiting, a, b, c, at_a, at_b, at_c = waiting + 1, multiplier, a, b, at, at_a, at_b
            else:
                for i in range(length):
                    first = a * scaled[at_a + i] + b * scaled[at_b + i]
                    column[j + i] -= first + c * scaled[at_c + i] + multiplier * scaled[at + i]
                waiting = 0
        for _ in range(waiting):
            for i in range(length):
                column[j + i] -= a * scaled[at_a + i]
            a, b, at_a, at_b = b, c, at_b, at_c
        # In exact arithmetic a pivot has the sign of its diagonal entry.
        inverse[j] = 1.0 / (column[j] if column[j] * pivot > 0.0 else pivot)
        for p in range(start, stop):
            scaled[p] = column[rows[p]]
    return float(work)


@part(fastmath=True)
def solve_in_place(pattern: Pattern, factors: Factors, z: Array) -> None:
    starts, rows, scaled, inverse = pattern.starts, pattern.rows, factors.scaled, factors.inverse
    size = np.uint64(z.size)
    for j in range(size):
        multiplier, start, stop = z[j] * inverse[j], starts[j], starts[j + ONE]
        if multiplier == 0.0:
            continue
        if stop - start >= LONG and rows[stop - ONE] - rows[start] + ONE == stop - start:
            first = np.uint64(rows[start])
            for i in range(np.uint64(stop - start)):
                z[first + i] -= multiplier * scaled[start + i]
        else:
            for p in range(start, stop):
                z[rows[p]] -= multiplier * scaled[p]
    for back in range(size):
        j = size - ONE - back  # type: ignore[assignment]
        total, start, stop = z[j], starts[j], starts[j + ONE]
        if inverse[j] == 0.0:
            total = 0.0
        elif stop - start >= LONG and rows[stop - ONE] - rows[start] + ONE == stop - start:
            first = np.uint64(rows[start])
            for i in range(np.uint64(stop - start)):
                total -= z[first + i] * scaled[start + i]
        else:
            for p in range(start, stop):
                total -= z[rows[p]] * scaled[p]
        z[j] = total * inverse[j]
