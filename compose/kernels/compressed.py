"""Products with a compressed sparse matrix. Unsigned indices spare every access a test for wrapping round."""

from compose.arrays import Array
from compose.kernels.jit import kernel


@kernel(fastmath=True)
def gather_lines(starts: Array, indices: Array, values: Array, x: Array, out: Array) -> None:
    """out[i] = the inner product of line i with x."""
    for line in range(len(out)):
        total = 0.0
        for at in range(starts[line], starts[line + 1]):
            total += values[at] * x[indices[at]]
        out[line] = total


@kernel(fastmath=True)
def scatter_lines(starts: Array, indices: Array, values: Array, x: Array, out: Array) -> None:
    """out += the sum of x[i] times line i."""
    for line in range(len(x)):
        weight = x[line]
        if weight != 0.0:
            for at in range(starts[line], starts[line + 1]):
                out[indices[at]] += values[at] * weight
