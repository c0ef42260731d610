"""LDLᵀ of a narrow band, where LAPACK spends its time on calls. Entry (j + k, j) is stored at band[j, k].

`diagonals` has one item for each column of the band. A tuple's length is part of its type, so the inner loops are
unrolled. Each row waits for the one before, so what it needs from that is kept in a register.
"""

from numpy import uintp as unsigned

from compose.arrays import Array
from compose.kernels.jit import kernel


@kernel(fastmath=True)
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


@kernel(fastmath=True)
def solve_band(factor: Array, rhs: Array, x: Array, diagonals: tuple[int, ...]) -> None:
    """`x` has as many spare entries as the factor has rows."""
    size, width = rhs.size, len(diagonals)
    x[size:] = last = 0.0
    for j in range(size):
        total = rhs[j]
        for k in range(2, width):
            if k <= j:
                total -= factor[unsigned(j - k), k] * x[unsigned(j - k)]
        x[j] = last = total - factor[unsigned(max(j - 1, 0)), 1] * last if width > 1 else total
    last = 0.0
    for back in range(size):
        at = unsigned(size - 1 - back)
        total = x[at] * factor[at, 0]
        for k in range(2, width):
            total -= factor[at, k] * x[at + unsigned(k)]
        x[at] = last = total - factor[at, 1] * last if width > 1 else total
