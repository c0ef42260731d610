"""Block coordinate ascent on log det W, over a box of symmetric matrices."""

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import kernel

#: A column's sweeps end when one gains this share of the first one's gain, or at the latest after this many.
FORCING, MOST_SWEEPS = 1e-2, 200
#: The most times that a column's active set is enlarged, or its sweeps tightened.
MOST_ROUNDS = 8


@kernel(fastmath=True)
def sweep_columns(
    W: Array, lower: Array, upper: Array, regressions: Array, precisions: Array, first: int, most_work: float
) -> tuple[float, float, int]:
    """Maximise over each column of W in turn. Returns about what log det has gained, the work, and the next column.

    Column j becomes W @ β, where β = regressions[j] solves a lasso: an entry of the column is at its lower bound where
    β > 0, and at its upper bound where β < 0. Column j of the inverse is then precisions[j] · (eⱼ - β).
    """
    n, gain, work = np.uint64(len(W)), 0.0, 0.0
    active, block = np.empty(n, np.uint64), np.empty(n * n)
    column, part, inverses = np.empty(n), np.empty(n), 1.0 / np.diag(W)
    for done, j in enumerate(range(np.uint64(first), n)):
        if work > most_work:
            return gain, work, first + done
        beta, low, high = regressions[j], lower[j], upper[j]
        target, remainder = -1.0, 0.0
        for turn in range(MOST_ROUNDS):
            count = np.uint64(0)
            for i in range(n):
                if beta[i] != 0.0:
                    active[count] = i
                    count += np.uint64(1)
            # The sweeps read only the active rows and columns, which are gathered.
            for a in range(count):
                total = 0.0
                for b in range(count):
                    block[a * count + b] = entry = W[active[a], active[b]]
                    total += entry * beta[active[b]]
                part[a] = total
            for _ in range(MOST_SWEEPS):
                progress = 0.0
                for a in range(count):
                    i = active[a]
                    rest = part[a] - beta[i] * block[a * count + a]
                    new = (min(max(rest, low[i]), high[i]) - rest) * inverses[i]
                    step, beta[i] = new - beta[i], new
                    progress += step * step * block[a * count + a]
                    for b in range(count if step else np.uint64(0)):
                        part[b] += step * block[a * count + b]
                work += count * (count + 40.0)
                target = FORCING * progress if target < 0.0 else target
                if not progress > target:
                    break
            for i in range(n):
                column[i] = 0.0
            for a in range(count):
                weight = beta[active[a]]
                for i in range(n):
                    column[i] += weight * W[active[a], i]
            entering = 0.0
            for b in range(n):
                if (column[b] < low[b] or column[b] > high[b]) and beta[b] == 0.0 and b != j:
                    beta[b] = weight = (min(max(column[b], low[b]), high[b]) - column[b]) * inverses[b]
                    entering += weight * weight * W[b, b]
                    for i in range(n):
                        column[i] += weight * W[b, i]
            work += n * (count + 20.0) + 4.0 * count * count
            remainder = W[j, j]
            for i in range(n):
                remainder -= column[i] * beta[i]
            if turn == 0:
                target = max(target, FORCING * entering)
            if remainder > 0.0 and not entering > target:
                break
            target *= 1.0 if remainder > 0.0 else FORCING
        if remainder > 0.0:  # Otherwise W would no longer be definite.
            precisions[j], column[j] = 1.0 / remainder, W[j, j]
            for i in range(n):
                gain += (column[i] - W[j, i]) ** 2 * precisions[i] * precisions[j]
                W[i, j] = W[j, i] = column[i]
    return gain, work, 0
