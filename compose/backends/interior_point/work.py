"""The work of an interior point step, by its kind, for each way to factor the Newton system.

The coefficients are first guesses, in the units of `Operator.cost`. The planner's fitted rates correct each kind.
"""

import numpy as np

from compose.backends.base import Estimate
from compose.backends.interior_point.augmented import COMPILED_ENTRIES
from compose.backends.interior_point.bands import WIDEST
from compose.backends.interior_point.forecast import Fill, Forecast, MatrixCone
from compose.backends.interior_point.schur import COMPILED_COST, cross_cost, entrywise_cost, whitening_cost
from compose.operators.solves.supernodal import SUPERNODAL

#: The cost of a multiply-add in a dense factorisation or Gram matrix, and in a sparse one.
DENSE, SPARSE = 0.2, 2.5


def _sparse_cost(counts: Forecast) -> float:
    return SUPERNODAL if counts.entries + counts.lines >= COMPILED_ENTRIES else SPARSE


def piecewise_plans(counts: Forecast, fill: Fill) -> dict[str, Estimate]:
    size, dense, data = float(counts.size), float(counts.dense_rows), counts.dense_rows * float(counts.size)
    setup = 3e6 + 6e5 * len(counts.terms) + 200 * (counts.sparse_entries + counts.rows + data / 4)
    common = {"calls": 8e5, "vectors": 200 * counts.lines, "products": 30 * counts.sparse_entries + 15 * data}

    def plan(stored: float, **parts: float) -> Estimate:
        return Estimate.of_parts(
            "sparse" if "fill" in parts else "structured",
            setup,
            common | parts,
            counts.steps,
            8 * (stored + 40 * counts.lines),
        )

    def sparse(fill: Fill) -> dict[str, float]:
        return {
            "sparse lines": 300 * counts.lines,
            "fill": 60 * fill.entries,
            "sparse": _sparse_cost(counts) * fill.work,
        }

    gram = size**2 * (size / 6 + counts.varying_rows / 2)
    plans = {
        "sparse": plan(4 * fill.entries + 4 * counts.entries, **sparse(fill)),
        "dense": plan(4 * size**2 + 2 * data, dense=DENSE * gram, square=20 * size**2, gram=15 * counts.products),
    }
    if counts.has_hessian:
        return plans
    rows, is_narrow = float(counts.sparse_rows), counts.products <= 16 * counts.sparse_rows
    if 0 < dense < size / 2 and is_narrow:
        plans["wide"] = plan(4 * data, dense=DENSE * dense**2 * (size + dense / 3) / 2, square=40 * data)
    if not dense and 0 < rows < size and counts.has_diagonal:
        products = counts.sparse_entries**2 / size
        plans["dual"] = plan(3 * rows**2, dense=DENSE * rows**3 / 6, square=20 * rows**2, gram=15 * products)
    if not dense and counts.has_diagonal and counts.is_banded(WIDEST):
        plans["banded"] = plan(WIDEST * counts.lines, gram=15 * counts.products)
    return plans


def _schur_cost(cone: MatrixCone) -> float:
    ways = [whitening_cost(cone.order, cone.columns), entrywise_cost(cone.order, cone.entries, cone.columns, 0)]
    if cone.entries > cone.order**2 / 4 > 2 * cone.columns:  # The entries may all lie in a few columns.
        ways.append(4 * entrywise_cost(cone.order, cone.columns, cone.columns, 1))
    return min(map(float, ways))


def _schur_costs(cones: list[MatrixCone]) -> float:
    copies, costs = [cone.copies for cone in cones], [_schur_cost(cone) for cone in cones]
    if np.dot(copies, costs) >= COMPILED_COST:
        # A cross holds at most a row, and each column has one at least.
        crossed = [cross_cost(cone.order, max(cone.columns, cone.entries / cone.order)) for cone in cones]
        costs = list(map(min, costs, crossed))
    return float(np.dot(copies, costs))


def conic_estimate(counts: Forecast, fill: Fill) -> Estimate:
    cones = counts.matrix_cones
    if len(cones) == 1 and not counts.curved_rows and cones[0].entries <= cones[0].order ** 2:
        # The dual has an unknown for each other row, and for each entry that is not a variable of its own.
        unknowns = counts.rows + max(cones[0].order * (cones[0].order + 1) / 2 - cones[0].columns, 0)
        if 2 * unknowns < counts.size:
            cones = [cones[0]._replace(columns=unknowns, entries=counts.entries + unknowns)]
            fill = Fill(counts.entries, 0.0)
    front = min(
        sum(cone.copies * cone.columns for cone in cones), counts.size + sum(c.copies * c.columns for c in cones)
    )
    is_filled = any(2 * cone.columns > min(front, counts.size) for cone in cones)
    blocks = sum(cone.copies * cone.columns**2 for cone in cones)
    order = max((cone.columns for cone in cones), default=0.0) if is_filled else 0.0
    stored = sum(cone.copies * min(cone.columns * cone.order**2, cone.entries**2) for cone in cones)
    parts = {
        "calls": 3e6 * (1 + bool(counts.curved_rows) + 2 * bool(counts.nonsymmetric_rows)),
        "matrix calls": 3e6 * sum(cone.copies for cone in cones),
        "vectors": 2000 * counts.lines,
        "nonsymmetric": 3e4 * counts.nonsymmetric_rows,
        "fill": 150 * fill.entries,
        "sparse": _sparse_cost(counts)
        * (fill.work + (0 if is_filled else sum(c.copies * c.columns**3 / 6 for c in cones))),
        "dense": DENSE * order**3 / (3 if counts.rows else 9),  # Without other rows it is Cholesky's, and no LU.
        "square": (30 if is_filled else 200) * blocks,
        "schur": DENSE * _schur_costs(cones),
        "spectral": sum(cone.copies * cone.order**2 * (40 * cone.order + 3000) for cone in cones),
    }
    data = counts.entries + counts.lines + sum(cone.copies * (cone.entries + cone.order**2) for cone in cones)
    memory = 8 * (4 * fill.entries + 20 * data + 2 * blocks + 2 * order**2 + stored)
    return Estimate.of_parts("conic", 1e7 + 6e6 * len(counts.terms) + 2000 * data, parts, counts.steps, memory)
