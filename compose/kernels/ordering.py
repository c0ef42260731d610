"""Orders of elimination for a sparse symmetric matrix, and how full its factor will be."""

import math

import numpy as np
import scipy.sparse as sp
from numpy import uintp as unsigned

from compose import budget
from compose.arrays import Array, Matrix
from compose.kernels.jit import kernel

#: A node is yet to be eliminated, stands for the clique that its elimination made, or has been absorbed.
WAITING, CLIQUE, GONE = 0, 1, 2
#: The entries of lists that the search reads between two looks at the clock: some 50 ms.
STINT = 5_000_000


def column_heights(size: int, firsts: Array, seconds: Array, hub_degree: int, most_entries: int) -> Array:
    """The entries below the diagonal in each column of L, for the graph with these edges.

    The order is by approximate minimum degree on the quotient graph (Amestoy, Davis and Duff, 1996), without
    supervariables. Nodes above `hub_degree` go last. Once L has `most_entries`, or a column reaches half of what is
    left, the rest is taken to be as full as a front of three times that height.
    """
    ends, others = np.append(firsts, seconds), np.append(seconds, firsts)
    is_hub = np.bincount(ends, minlength=size) > hub_degree
    near_hubs = np.bincount(ends[is_hub[others]], minlength=size)
    inner = ~(is_hub[ends] | is_hub[others])
    graph = sp.csr_array((np.ones(np.count_nonzero(inner), bool), (ends[inner], others[inner])), shape=(size, size))
    heights = np.zeros(size)
    done, least, _ = _ordered(graph, is_hub, near_hubs, most_entries, False, heights)
    heights[done:] = np.minimum(np.arange(size - done)[::-1], 3 * least + int(is_hub.sum()))
    return heights


def elimination_order(graph: Matrix) -> Array:
    """An order for a symmetric CSR pattern, by approximate minimum fill (Rothberg and Eisenstat, 1998).

    That is minimum degree, but for the pairs of neighbours that a node's latest clique has already joined.
    """
    size, degrees = graph.shape[0], np.diff(graph.indptr)
    # A node costs the search the square of its degree, and as a hub it may cost a row of L and of the last block.
    long = np.sort(degrees[degrees > 2 * math.sqrt(size)])[::-1]
    is_hub = degrees > max(2 * math.sqrt(size), long[long <= np.arange(long.size)].max(initial=0))
    near_hubs = np.bincount(graph[np.flatnonzero(is_hub)].indices, minlength=size)
    kept = ~(np.repeat(is_hub, degrees) | is_hub[graph.indices])
    kept &= graph.indices != np.repeat(np.arange(size, dtype=np.int32), degrees)
    inner = sp.csr_array((kept, graph.indices.copy(), graph.indptr.copy()), shape=graph.shape)
    inner.eliminate_zeros()
    room, left = 4 * graph.nnz, size - int(is_hub.sum())
    while True:
        done, least, order = _ordered(inner, is_hub, near_hubs, room, True, np.zeros(size))
        if 2 * least > left - done or done == left:
            break
        room *= 4
    rest = np.flatnonzero(np.bincount(order, minlength=size) == 0)
    return np.append(order, rest[np.argsort(degrees[rest], kind="stable")]).astype(np.int32)


def _ordered(
    graph: Matrix, is_hub: Array, near_hubs: Array, room: int, by_fill: bool, heights: Array
) -> tuple[int, int, Array]:
    """How many nodes were eliminated, the least degree among the others, and the order so far."""
    size = heights.size
    work = np.full((11, size + 1), -1, np.int32)
    work[0], work[1, :size], work[2, :size] = graph.indptr, np.diff(graph.indptr), near_hubs
    states, members = np.where(is_hub, GONE, WAITING).astype(np.int8), np.empty(room + size, np.uint32)
    lists, hubs = graph.indices.astype(np.uint32), int(is_hub.sum())
    degrees = np.minimum(work[1] + by_fill * work[2], size)
    progress = np.zeros(3, np.int64)
    while _eliminate(lists, states, members, work, degrees, hubs, by_fill, heights, progress, STINT):
        budget.check()
    return int(progress[0]), int(progress[2]), work[10, : progress[0]]


@kernel()
def _eliminate(
    lists: Array,
    states: Array,
    members: Array,
    work: Array,
    degrees: Array,
    hubs: int,
    by_fill: bool,
    heights: Array,
    progress: Array,
    stint: int,
) -> bool:
    """Go on from `progress` for one stint, and say whether there is more to do.

    A node's list holds the nodes beside it, of which the eliminated ones stand for cliques of `members`.
    """
    starts, lengths, near_hubs, heads, nexts, befores = work[0], work[1], work[2], work[3], work[4], work[5]
    member_starts, counts, outside, marks, order, size = work[6], work[7], work[8], work[9], work[10], heights.size

    def enqueue(i: int) -> None:
        nexts[i], befores[i] = heads[degrees[i]], -1
        if nexts[i] >= 0:
            befores[nexts[i]] = i
        heads[degrees[i]] = i

    def dequeue(i: int | np.uint32) -> None:
        if nexts[i] >= 0:
            befores[nexts[i]] = befores[i]
        if befores[i] >= 0:
            nexts[befores[i]] = nexts[i]
        else:
            heads[degrees[i]] = nexts[i]

    done, used, least = progress[0], progress[1], progress[2]
    for i in range(0 if done else size):
        if states[i] == WAITING:
            enqueue(i)
    while done < size - hubs and stint > 0:
        while heads[least] < 0:
            least += 1
        if used + size >= members.size or 2 * least > size - hubs - done:
            break
        pivot, begin = np.uint32(heads[least]), used
        dequeue(pivot)
        states[pivot], marks[pivot] = CLIQUE, pivot
        for entry in range(starts[pivot], starts[pivot] + lengths[pivot]):
            j = lists[unsigned(entry)]
            if states[j] == CLIQUE:
                states[j] = GONE
                near_hubs[pivot] += near_hubs[j]
                for member in range(member_starts[j], member_starts[j] + counts[j]):
                    i = members[unsigned(member)]
                    if marks[i] != pivot:
                        marks[i], members[used] = pivot, i
                        used += 1
            elif states[j] == WAITING and marks[j] != pivot:
                marks[j], members[used] = pivot, j
                used += 1
        for member in range(begin, used):
            i = members[unsigned(member)]
            dequeue(i)
            stint -= lengths[i]
            for entry in range(starts[i], starts[i] + lengths[i]):
                j = lists[unsigned(entry)]
                if states[j] == CLIQUE and j != pivot:
                    outside[j] = (outside[j] if marks[j] == pivot else counts[j]) - 1
                    marks[j] = pivot
        height, stop = used - begin, used
        used, order[done] = begin, pivot
        placed = done + 1
        for member in range(begin, stop):
            i = members[unsigned(member)]
            kept, degree = 0, 0
            for entry in range(starts[i], starts[i] + lengths[i]):
                j = lists[unsigned(entry)]
                if states[j] == CLIQUE and j != pivot and outside[j] == 0:
                    states[j] = GONE
                elif j != pivot and (states[j] == CLIQUE or (states[j] == WAITING and marks[j] != pivot)):
                    lists[starts[i] + kept] = j
                    kept, degree = kept + 1, degree + (outside[j] if states[j] == CLIQUE else 1)
            if kept:
                lists[starts[i] + kept], lengths[i], degrees[i], members[used] = pivot, kept + 1, degree, i
                used += 1
            else:  # It has no neighbour beyond the new clique, and goes with the pivot.
                states[i], order[placed] = GONE, i
                near_hubs[pivot] += near_hubs[i]
                placed += 1
        member_starts[pivot], counts[pivot], near_hubs[pivot] = begin, used - begin, min(near_hubs[pivot], hubs)
        for left in range(height, used - begin - 1, -1):
            heights[done] = left + near_hubs[pivot]
            done += 1
        for member in range(begin, used):
            i = members[unsigned(member)]
            degree = min(degrees[i] + used - begin - 1, size - hubs - done)
            if by_fill:
                whole = degree + min(near_hubs[i] + near_hubs[pivot], hubs)
                degree = int(math.sqrt(max(whole**2 - (used - begin - 1 + near_hubs[pivot]) ** 2, 0)))
            degrees[i] = degree
            least = min(least, degrees[i])
            enqueue(i)
    progress[0], progress[1], progress[2] = done, used, least
    return stint <= 0
