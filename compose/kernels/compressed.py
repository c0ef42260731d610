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


@kernel(fastmath=True)
def scatter_squares(starts: Array, indices: Array, values: Array, x: Array, out: Array) -> None:
    """out += the sum of x[i] times the squares of line i."""
    for line in range(len(x)):
        for at in range(starts[line], starts[line + 1]):
            out[indices[at]] += values[at] * values[at] * x[line]


@kernel()
def count_indices(indices: Array, counts: Array) -> None:
    for index in indices:
        counts[index] += 1


@kernel()
def transpose_lines(
    starts: Array, indices: Array, values: Array, first: int, places: Array, new_indices: Array, new_values: Array
) -> None:
    """Write each entry of the lines from `first` on at the next free place for its index."""
    for line in range(len(starts) - 1):
        for at in range(starts[line], starts[line + 1]):
            place = places[indices[at]]
            new_indices[place], new_values[place], places[indices[at]] = first + line, values[at], place + 1
