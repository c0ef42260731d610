"""Forward differences on a plane and their adjoint, each in one pass. Both sides must be longer than one."""

from compose.arrays import Array
from compose.kernels.jit import kernel


@kernel()
def plane_gradient(image: Array, out: Array) -> None:
    rows, columns = image.shape
    for i in range(rows):
        row, below, down, across = image[i], image[min(i + 1, rows - 1)], out[0, i], out[1, i]
        for j in range(columns):
            down[j] = below[j] - row[j]
        for j in range(columns - 1):
            across[j] = row[j + 1] - row[j]
        across[columns - 1] = 0.0
    out[0, rows - 1] = 0.0


@kernel()
def plane_divergence(field: Array, out: Array) -> None:
    """Minus the divergence, which is the adjoint of `plane_gradient`."""
    rows, columns = out.shape
    for i in range(rows):
        row, across = out[i], field[1, i]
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
