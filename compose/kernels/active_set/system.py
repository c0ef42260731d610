"""The Newton system [ρI Aᵀ; A -C], which is quasi-definite, and whose pattern never changes.

A row outside the active set has an infinite compliance C. A cone adds two nodes, which make its block of C a multiple
of the identity plus two terms of rank one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from compose.arrays import Array
from compose.kernels.active_set.ldl import Factors, Pattern
from compose.kernels.active_set.state import REGULARISATION, Columns, RowState
from compose.kernels.linked import part


class System(NamedTuple):
    """The factor's pattern, and the places in it of the unknowns, rows and cones, and of the matrix's entries."""

    pattern: Pattern
    nodes: Array
    entry_places: Array
    #: For each row of a cone, its entries in the cone's two nodes.
    cone_places: Array


@part()
def set_matrix(
    cones: Array, bends: Array, system: System, factors: Factors, scales: Array, rows: RowState, balance: float
) -> None:
    """Write the system, and mark the columns that change.

    With v its axis, cone k has the compliance `bends[k]` along (-1, v) and along (1, v), and its rows' own across.
    """
    nodes, n, m = system.nodes, scales.size, rows.y.size
    for node in range(nodes.size):
        if node < n:
            value = REGULARISATION * balance / (scales[node] * scales[node])
        elif node < n + m:
            value = -(rows.compliance[node - n] + REGULARISATION * rows.unit[node - n])
        else:
            value = 1.0 if (node - n - m) & 1 else -1.0
        if factors.diagonal[nodes[node]] != value:
            factors.diagonal[nodes[node]], factors.is_stale[nodes[node]] = value, True
    for k in range(len(cones)):
        head, stiffer, softer = cones[k, 0], 0.0, 0.0
        across = rows.compliance[head]
        if bends[k, 0] < across < np.inf:
            stiffer, softer = math.sqrt(0.5 * (across - bends[k, 0])), math.sqrt(0.5 * (bends[k, 1] - across))
        if softer != 0.0 or factors.entries[system.cone_places[head, 1]] != 0.0:
            factors.is_stale[nodes[n + m + 2 * k]] = factors.is_stale[nodes[n + m + 2 * k + 1]] = True
            for i in range(head, cones[k, 1]):
                factors.entries[system.cone_places[i, 0]] = -stiffer if i == head else stiffer * rows.axis[i]
                factors.entries[system.cone_places[i, 1]] = softer if i == head else softer * rows.axis[i]
                factors.is_stale[nodes[n + i]] = True


@part()
def set_right_side(form: Any, entries: Array, nodes: Array, columns: Columns, rows: RowState, z: Array) -> None:
    n = columns.x.size
    for node in range(n + rows.y.size, nodes.size):
        z[nodes[node]] = 0.0
    for j in range(n):
        columns.dx[j] = columns.gradient[j]
    for i in range(rows.y.size):
        z[nodes[n + i]] = rows.target[i]
        if rows.move[i] != 0.0:
            for p in range(form.starts[i], form.starts[i + 1]):
                columns.dx[form.columns[p]] += rows.move[i] * entries[p]
    for j in range(n):
        z[nodes[j]] = -columns.dx[j]


@part()
def read_step(nodes: Array, z: Array, dx: Array, move: Array, dy: Array) -> None:
    for j in range(dx.size):
        dx[j] = z[nodes[j]]
    for i in range(dy.size):
        dy[i] = move[i] + z[nodes[dx.size + i]]
