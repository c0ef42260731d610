"""A chain of differences, masks and scalings as runs: stretches of a diagonal of its matrix that hold one number."""

from typing import NamedTuple

import numpy as np

from compose import budget
from compose.arrays import Array, Matrix
from compose.kernels.stencils import TILE
from compose.operators import Operator
from compose.operators.algebra import blocks_of
from compose.operators.matrices import to_csr


class Runs(NamedTuple):
    """Entry k of a run lies in the row `group + k` of its layer, and in the column `column + k·spacing`."""

    layer: Array
    group: Array
    column: Array
    length: Array
    spacing: Array
    factor: Array

    @staticmethod
    def joined(parts: list["Runs"]) -> "Runs":
        empty = Runs(*[np.zeros(0, np.intp)] * 5, np.zeros(0))  # type: ignore[call-arg]
        return Runs(*map(np.concatenate, zip(empty, *parts, strict=True)))

    def cut(self, start: Array, spacing: Array | int) -> tuple["Runs", Array]:
        """Cut at the edges of the tiles over `start + k·spacing`, in the order of the tiles; and each piece's tile."""
        spacing = np.broadcast_to(spacing, start.shape)
        counts = (start + (self.length - 1) * spacing) // TILE - start // TILE + 1
        run = np.repeat(np.arange(counts.size), counts)
        tile = start[run] // TILE + np.arange(run.size) - (np.cumsum(counts) - counts)[run]
        order = np.argsort(tile, kind="stable")
        run, tile = run[order], tile[order]
        whole = Runs(*(each[run] for each in self))
        first, end = (
            np.clip(-((start[run] - edge * TILE) // spacing[run]), 0, whole.length) for edge in (tile, tile + 1)
        )
        column = whole.column + first * whole.spacing
        return whole._replace(group=whole.group + first, column=column, length=end - first), tile


def find_runs(operator: Operator, layers: list[slice], weights: Array | float) -> tuple[Runs, Array]:
    """The runs of each of these sets of rows; and Gershgorin's diagonal above AᵀA, with the rows of A so weighted."""
    parts, sizes = [], []
    for start, block in blocks_of(operator):
        budget.check()
        matrix = to_csr(block.matrix())
        if not matrix.data.all():
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        parts += [run for at, rows in enumerate(layers) for run in _runs_of(matrix, rows, at, start)]
        sizes.append((start, type(matrix)((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)))
    sums = sum((each @ np.ones(each.shape[1]) for _, each in sizes), np.zeros(operator.shape[0])) * np.square(weights)
    bound = np.zeros(operator.shape[1])
    for start, each in sizes:
        bound[start : start + each.shape[1]] += each.T @ sums
    return Runs.joined(parts), bound


def _runs_of(matrix: Matrix, rows: slice, layer: int, start: int) -> list[Runs]:
    """Follow the first entries of the rows, then the second, and so on."""
    places = matrix.indptr[:-1][rows]
    counts, found = matrix.indptr[1:][rows] - places, []
    for slot in range(counts.max(initial=0)):
        groups = np.flatnonzero(counts > slot)
        entries = places[groups] + slot
        columns, values = matrix.indices[entries], matrix.data[entries]
        steps = np.diff(columns)
        spacing = max(int(np.median(steps[:: steps.size // 100 | 1])), 1) if steps.size else 1
        goes_on = (steps == spacing) & (np.diff(groups) == 1) & (values[1:] == values[:-1])
        heads = np.flatnonzero(np.append(True, ~goes_on))
        same, lengths = np.ones(heads.size, np.intp), np.diff(heads, append=groups.size)
        found.append(Runs(layer * same, groups[heads], start + columns[heads], lengths, spacing * same, values[heads]))
    return found
