"""Products with a few diagonals, and LDLᵀ of a narrow band, where LAPACK spends its time on calls.

Entry (j + k, j) is stored at band[j, k]. `diagonals` has one item for each column of the band: a tuple's length is part
of its type, so the inner loops are unrolled. What a row needs from those just before is kept in registers.
"""

from numpy import uintp as unsigned

from compose.arrays import Array
from compose.kernels.jit import kernel


@kernel()
def factor_band(band: Array, main: Array, factor: Array, diagonals: tuple[int, ...]) -> bool:
    """Write L below the diagonal and 1/D on it, with `main` for the band's diagonal; False if a pivot is not positive.

    `factor` has `len(diagonals)` spare rows at its end.
    """
    size, width = main.size, len(diagonals)
    factor[:width] = factor[size:] = 0.0
    pivot = main[0]
    for row in range(size + width):
        j = row - width
        if row < size:
            factor[row, 0] = main[row]
            for k in range(1, width):
                factor[row, k] = band[row, k] if row + k < size else 0.0
        if j >= 0:
            if not pivot > 0.0:
                return False
            at, inverse = unsigned(j), 1.0 / pivot
            factor[at, 0] = inverse
            pivot = factor[unsigned(j + 1), 0] - (factor[at, 1] * factor[at, 1] * inverse if width > 1 else 0.0)
            for k in range(1, width):
                multiplier = factor[at, k] * inverse
                for i in range(k, width):
                    factor[unsigned(j + k), i - k] -= multiplier * factor[at, i]
                factor[at, k] = multiplier
    return True


@kernel()
def solve_band(factor: Array, rhs: Array, x: Array, diagonals: tuple[int, ...]) -> None:
    """`x` has as many spare entries as the factor has rows."""
    size, width = rhs.size, len(diagonals)
    x[size:] = last = before = 0.0
    for j in range(size):
        total = rhs[j]
        for k in range(3, width):
            if k <= j:
                total -= factor[unsigned(j - k), k] * x[unsigned(j - k)]
        if width > 2:
            total -= factor[unsigned(max(j - 2, 0)), 2] * before
        before, last = last, total - factor[unsigned(max(j - 1, 0)), 1] * last if width > 1 else total
        x[j] = last
    last = before = 0.0
    for back in range(size):
        at = unsigned(size - 1 - back)
        total = x[at] * factor[at, 0]
        for k in range(3, width):
            total -= factor[at, k] * x[at + unsigned(k)]
        if width > 2:
            total -= factor[at, 2] * before
        before, last = last, total - factor[at, 1] * last if width > 1 else total
        x[at] = last


@kernel(fastmath=True)
def multiply_diagonals(values: Array, offsets: tuple[int, ...], x: Array, out: Array) -> None:
    """For the matrix with values[k, i] in row i and column i + offsets[k]."""
    for i in range(out.size):
        total = 0.0
        for k in range(len(offsets)):
            total += values[k, i] * x[unsigned(i + offsets[k])]
        out[i] = total


@kernel(fastmath=True)
def pull_diagonals(values: Array, offsets: tuple[int, ...], y: Array, out: Array) -> None:
    """For its transpose. The offsets increase."""
    begin = offsets[-1]
    end = max(begin, offsets[0] + y.size)
    for j in range(begin, end):
        total = 0.0
        for k in range(len(offsets)):
            total += values[k, unsigned(j - offsets[k])] * y[unsigned(j - offsets[k])]
        out[unsigned(j)] = total
    for edge in range(out.size - end + begin):
        j, total = edge if edge < begin else edge - begin + end, 0.0
        for k in range(len(offsets)):
            if 0 <= j - offsets[k] < y.size:
                total += values[k, j - offsets[k]] * y[j - offsets[k]]
        out[j] = total
