"""Loops over a plane, both of whose sides are longer than one."""

from compose.arrays import Array
from compose.kernels.jit import kernel


@kernel()
def plane_divergence(field: Array, start: int, out: Array) -> None:
    """From row `start` on, minus the divergence, which is the adjoint of forward differences."""
    _, rows, columns = field.shape
    for i in range(start, start + len(out)):
        row, across = out[i - start], field[1, i]
        row[0], row[columns - 1] = -across[0], across[columns - 2]
        for j in range(columns - 2):
            row[j + 1] = across[j] - across[j + 1]
        if i > 0:
            above = field[0, i - 1]
            for j in range(columns):
                row[j] += above[j]
        if i < rows - 1:
            down = field[0, i]
            for j in range(columns):
                row[j] -= down[j]
