"""LDLᵀ of a narrow band, where LAPACK spends its time on calls. Entry (j + k, j) is stored at band[j, k]."""

from compose.arrays import Array
from compose.kernels.jit import kernel


@kernel()
def factor_band(band: Array) -> bool:
    """Overwrite the band with L below the diagonal and 1/D on it; False if a pivot is not positive."""
    size, width = band.shape
    for j in range(size):
        if not band[j, 0] > 0.0:
            return False
        inverse = 1.0 / band[j, 0]
        band[j, 0] = inverse
        reach = min(width, size - j)
        for k in range(1, reach):
            multiplier = band[j, k] * inverse
            for i in range(k, reach):
                band[j + k, i - k] -= multiplier * band[j, i]
            band[j, k] = multiplier
    return True


@kernel()
def solve_band(factor: Array, rhs: Array, x: Array) -> None:
    size, width = factor.shape
    for j in range(size):
        total = rhs[j]
        for k in range(min(width - 1, j), 0, -1):
            total -= factor[j - k, k] * x[j - k]
        x[j] = total
    for j in range(size - 1, -1, -1):
        total = x[j] * factor[j, 0]
        for k in range(min(width, size - j) - 1, 0, -1):
            total -= factor[j, k] * x[j + k]
        x[j] = total
