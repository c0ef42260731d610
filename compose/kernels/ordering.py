"""A symbolic factorisation: how full the factor of a sparse symmetric matrix will be."""

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array
from compose.kernels.jit import kernel

#: A node is yet to be eliminated, stands for the clique that its elimination made, or has been absorbed.
WAITING, CLIQUE, GONE = 0, 1, 2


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
    work = np.full((10, size + 1), -1, np.int64)
    work[0], work[1, :size], work[2, :size] = graph.indptr, np.diff(graph.indptr), near_hubs
    heights, hubs = np.zeros(size), int(is_hub.sum())
    states, members = np.where(is_hub, GONE, WAITING), np.empty(most_entries + size, np.int32)
    done, least = _eliminate(graph.indices.astype(np.int32), states, members, work, work[1].copy(), hubs, heights)
    heights[done:] = np.minimum(np.arange(size - done)[::-1], 3 * least + hubs)
    return heights


@kernel()
def _eliminate(
    lists: Array, states: Array, members: Array, work: Array, degrees: Array, hubs: int, heights: Array
) -> tuple[int, int]:
    """A node's list holds the nodes beside it, of which the eliminated ones stand for cliques of `members`."""
    starts, lengths, near_hubs, heads, nexts, befores = work[0], work[1], work[2], work[3], work[4], work[5]
    member_starts, counts, outside, marks, size = work[6], work[7], work[8], work[9], heights.size

    def enqueue(i: int) -> None:
        nexts[i], befores[i] = heads[degrees[i]], -1
        if nexts[i] >= 0:
            befores[nexts[i]] = i
        heads[degrees[i]] = i

    def dequeue(i: int) -> None:
        if nexts[i] >= 0:
            befores[nexts[i]] = befores[i]
        if befores[i] >= 0:
            nexts[befores[i]] = nexts[i]
        else:
            heads[degrees[i]] = nexts[i]

    for i in range(size):
        if states[i] == WAITING:
            enqueue(i)
    done, used, least = 0, 0, 0
    while done < size - hubs:
        while heads[least] < 0:
            least += 1
        if used + size >= members.size or 2 * least > size - hubs - done:
            break
        pivot, begin = heads[least], used
        dequeue(pivot)
        states[pivot], marks[pivot] = CLIQUE, pivot
        for j in lists[starts[pivot] : starts[pivot] + lengths[pivot]]:
            if states[j] == CLIQUE:
                states[j] = GONE
                near_hubs[pivot] += near_hubs[j]
                for i in members[member_starts[j] : member_starts[j] + counts[j]]:
                    if marks[i] != pivot:
                        marks[i], members[used] = pivot, i
                        used += 1
            elif states[j] == WAITING and marks[j] != pivot:
                marks[j], members[used] = pivot, j
                used += 1
        for i in members[begin:used]:
            dequeue(i)
            for j in lists[starts[i] : starts[i] + lengths[i]]:
                if states[j] == CLIQUE and j != pivot:
                    outside[j] = (outside[j] if marks[j] == pivot else counts[j]) - 1
                    marks[j] = pivot
        height, stop = used - begin, used
        used = begin
        for i in members[begin:stop]:
            kept, degree = 0, 0
            for j in lists[starts[i] : starts[i] + lengths[i]]:
                if states[j] == CLIQUE and j != pivot and outside[j] == 0:
                    states[j] = GONE
                elif j != pivot and (states[j] == CLIQUE or (states[j] == WAITING and marks[j] != pivot)):
                    lists[starts[i] + kept] = j
                    kept, degree = kept + 1, degree + (outside[j] if states[j] == CLIQUE else 1)
            if kept:
                lists[starts[i] + kept], lengths[i], degrees[i], members[used] = pivot, kept + 1, degree, i
                used += 1
            else:  # It has no neighbour beyond the new clique, and goes with the pivot.
                states[i] = GONE
                near_hubs[pivot] += near_hubs[i]
        member_starts[pivot], counts[pivot], near_hubs[pivot] = begin, used - begin, min(near_hubs[pivot], hubs)
        for left in range(height, used - begin - 1, -1):
            heights[done] = left + near_hubs[pivot]
            done += 1
        for i in members[begin:used]:
            degrees[i] = min(degrees[i] + used - begin - 1, size - hubs - done)
            least = min(least, degrees[i])
            enqueue(i)
    return done, least
