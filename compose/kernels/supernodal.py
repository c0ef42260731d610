"""Sparse LDLᵀ without pivoting, by supernodes: runs of columns that share their rows (Ng and Peyton, 1993).

Column j of the factor is values[starts[j] : starts[j + 1]], from its diagonal down, which holds 1/D. Its rows begin at
rows[row_starts[j]]. Subscripts are cast to `unsigned`, since Numba's test for negative ones prevents vectorisation.
"""

import numpy as np
from numpy import uintp as unsigned

from compose.arrays import Array
from compose.kernels.jit import kernel

#: A wider supernode is cut, so that each part stays in the cache while it updates the later columns.
WIDEST_NODE = 64
#: A column of at most this height begins no supernode. It stands alone, with a list of the places that it updates.
SHORT = 12


@kernel()
def postordered(indptr: Array, indices: Array, order: Array) -> tuple[Array, Array, Array]:
    """For a symmetric pattern: an order with the same fill in which subtrees are runs, its tree, and the heights."""
    size = order.size
    work = np.full((6, size + 1), size, np.int32)
    ranks, parents, marks, heights, counts, places = work[0], work[1], work[2], work[3], work[4], work[5]
    for i in range(size):
        ranks[order[i]], heights[i], counts[i] = i, 1, 1
    for i in range(size):
        marks[i] = i
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            j = ranks[indices[entry]]
            while j < i and marks[j] != i:
                marks[j], parents[j] = i, min(parents[j], i)
                heights[j] += 1
                j = parents[j]
    for j in range(size):
        counts[parents[j]] += counts[j]
    found = np.empty((3, size), np.int32)
    marks[size] = size
    for j in range(size - 1, -1, -1):  # Each subtree takes the end of the room that its parent has left.
        places[j] = marks[j] = marks[parents[j]] - 1
        marks[parents[j]] -= counts[j]
        found[0, places[j]], found[1, places[j]], found[2, places[j]] = order[j], places[parents[j]], heights[j]
    return found[0], found[1], found[2]


@kernel()
def lay_out(indptr: Array, indices: Array, order: Array, parents: Array, starts: Array) -> tuple[Array, ...]:
    """The end of each column's supernode, the rows, their starts, and the inverse of the order."""
    size, total, first = order.size, 0, 0
    work, row_starts = np.zeros((5, size), np.int32), np.empty(size, np.int64)
    ranks, marks, filled, leads, ends = work[0], work[1], work[2], work[3], work[4]
    for j in range(size):
        ranks[order[j]], height = j, starts[j + 1] - starts[j]
        follows = j > 0 and parents[j - 1] == j and starts[j] - starts[j - 1] == height + 1
        if follows and starts[first + 1] - starts[first] > SHORT and j - first < WIDEST_NODE:
            row_starts[j] = row_starts[j - 1] + 1
        else:
            row_starts[j], leads[j], first = total, 1, j
            total += height
    for j in range(size - 1, -1, -1):
        ends[j] = j + 1 if j + 1 == size or leads[j + 1] else ends[j + 1]
    rows = np.empty(total, np.uint32)
    for i in range(size):
        marks[i], rows[row_starts[i]] = i, i
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            j = ranks[indices[entry]]
            while j < i and marks[j] != i:
                marks[j] = i
                filled[j] += 1
                rows[row_starts[j] + filled[j]] = i
                j = parents[j]
    return ends.copy(), rows, row_starts, ranks


@kernel()
def locate(layout: tuple[Array, ...], ranks: Array, firsts: Array, seconds: Array) -> None:
    """Fill in the places in the factor of the given entries, and of those that the short columns update in turn."""
    starts, ends, rows, row_starts, places, targets = layout

    def place(row: int, column: int) -> int:
        low = begin = row_starts[column]
        left = starts[column + 1] - starts[column]
        while left > 1:
            low += left // 2 * (rows[unsigned(low + left // 2)] <= row)
            left -= left // 2
        return starts[column] + low - begin

    for p in range(places.size):
        i, j = ranks[firsts[p]], ranks[seconds[p]]
        places[p] = place(max(i, j), min(i, j))
    count = 0
    for j in range(row_starts.size):
        begin, stop = row_starts[j] + 1, row_starts[j] + starts[j + 1] - starts[j]
        is_short = stop - begin < SHORT and (j == 0 or ends[j - 1] == j)
        for p in range(begin, stop if is_short else begin):
            for q in range(p, stop):
                targets[unsigned(count)] = place(rows[unsigned(q)], rows[unsigned(p)])
                count += 1


@kernel(fastmath=True)
def factor_nodes(layout: tuple[Array, ...], entries: Array, values: Array) -> bool:
    """Factor the matrix with these entries into `values`; False if a pivot is zero or not finite."""
    starts, ends, rows, row_starts, places, targets = layout
    size, target = ends.size, 0
    tallest = 0
    for j in range(size):
        tallest = max(tallest, starts[j + 1] - starts[j])
    links, pivots, room = np.full((5, size), -1, np.int32), np.empty(size), np.empty((3, WIDEST_NODE * tallest))
    # Each finished supernode waits in the list of the next one that it updates, with the rows that it has passed.
    heads, nexts, passed = links[0], links[1], links[2]
    # Where a row lies in the supernode at hand, by its number and by its place in the one that updates it.
    local, relative, panel, scaled, products = links[3], links[4], room[0], room[1], room[2]
    for p in range(values.size):
        values[p] = 0.0
    for p in range(entries.size):
        values[unsigned(places[p])] += entries[p]

    def wait(node: int, row: int) -> None:
        if row < starts[unsigned(node + 1)] - starts[unsigned(node)]:
            last = unsigned(ends[rows[unsigned(row_starts[unsigned(node)] + row)]] - 1)
            passed[unsigned(node)], nexts[unsigned(node)], heads[last] = row, heads[last], node

    def update(node: int, first: int, stop: int) -> None:
        """Take a finished supernode's share from the columns first..stop."""
        row, width, count = passed[node], ends[node] - node, 0
        begin, length = row_starts[node] + row, starts[node + 1] - starts[node] - row
        for i in range(length):
            relative[i] = place = local[rows[unsigned(begin + i)]]
            count += place < stop - first
        if width > 1:
            for k in range(width):
                source = starts[node + k] + row - k
                for i in range(length):
                    panel[unsigned(k * length + i)] = values[unsigned(source + i)]
                for i in range(count):
                    scaled[unsigned(i * width + k)] = values[unsigned(source + i)] * pivots[node + k]
            left, right = scaled[: count * width].reshape(count, width), panel[: width * length].reshape(width, length)
            np.dot(left, right, products[: count * length].reshape(count, length))
        # A lone column whose rows lie close together is padded with zeros, so that its updates are vectorised.
        end = relative[length - 1] + 1
        is_padded = width == 1 and count > SHORT and end - relative[0] <= 2 * length
        if is_padded:
            for i in range(relative[0], end):
                panel[i] = 0.0
            for i in range(length):
                panel[relative[i]] = values[starts[node] + row + i]
        for k in range(count):
            base = starts[rows[unsigned(begin + k)]] - relative[k]
            if width > 1:
                for i in range(k, length):
                    values[unsigned(base + relative[unsigned(i)])] -= products[unsigned(k * length + i)]
            elif is_padded:
                factor = panel[relative[k]] * pivots[node]
                for i in range(relative[k], end):
                    values[unsigned(base + i)] -= factor * panel[unsigned(i)]
            else:
                source = starts[node] + row
                factor = values[unsigned(source + k)] * pivots[node]
                for i in range(k, length):
                    values[unsigned(base + relative[unsigned(i)])] -= factor * values[unsigned(source + i)]
        wait(node, row + count)

    first = 0
    while first < size:
        stop, height = ends[unsigned(first)], starts[unsigned(first + 1)] - starts[unsigned(first)]
        node = heads[unsigned(stop - 1)]
        for i in range(height if node >= 0 else 0):
            local[rows[unsigned(row_starts[unsigned(first)] + i)]] = i
        while node >= 0:
            following = nexts[node]
            update(node, first, stop)
            node = following
        for j in range(first, stop):
            top, count = starts[unsigned(j)], height + first - j
            for k in range(first, j):
                source = starts[unsigned(k)] + j - k
                factor = values[unsigned(source)] * pivots[unsigned(k)]
                for i in range(count):
                    values[unsigned(top + i)] -= factor * values[unsigned(source + i)]
            pivots[unsigned(j)] = pivot = values[unsigned(top)]
            if not 0.0 < abs(pivot) < np.inf:
                return False
            values[unsigned(top)] = inverse = 1.0 / pivot
            for p in range(top + 1, top + count):
                factor = values[unsigned(p)] * inverse
                for q in range(p, top + count if height <= SHORT else p):
                    values[targets[unsigned(target)]] -= factor * values[unsigned(q)]
                    target += 1
                values[unsigned(p)] = factor
        if height > SHORT:
            wait(first, stop - first)
        first = stop
    return True


@kernel()
def solve_nodes(starts: Array, rows: Array, row_starts: Array, values: Array, order: Array, rhs: Array) -> Array:
    size = order.size
    x, solution = np.empty(size), np.empty(size)
    for j in range(size):
        x[j] = rhs[unsigned(order[j])]
    for j in range(size):
        known, shift = x[j], row_starts[j] - starts[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            x[rows[unsigned(p + shift)]] -= known * values[unsigned(p)]
    for back in range(size):
        j = size - 1 - back
        top = starts[unsigned(j)]
        total, shift = x[unsigned(j)] * values[unsigned(top)], row_starts[unsigned(j)] - top
        for p in range(starts[unsigned(j + 1)] - 1, top, -1):  # The entry that was found last is needed last.
            total -= values[unsigned(p)] * x[rows[unsigned(p + shift)]]
        x[unsigned(j)] = solution[unsigned(order[unsigned(j)])] = total
    return solution
