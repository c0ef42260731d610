"""A form as a cone programme with a quadratic objective."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, dot
from compose.atoms.cones import ConeBuilder, Forms, Membership, concatenate
from compose.backends.interior_point.nonsymmetric import Exponential, Power
from compose.backends.interior_point.piecewise import Saddle
from compose.backends.interior_point.rows import (
    LOOSE_CONSTANT,
    MixedMatrix,
    equilibrate,
    power_of_two,
    size_of_solution,
    tightness,
    typical,
)
from compose.backends.interior_point.smooth import Curve
from compose.backends.interior_point.symmetric import Cone, Orthant, SecondOrder, Semidefinite
from compose.canonical.form import Form, Point
from compose.operators.matrices import rescale, simplest, to_csr


@dataclass(frozen=True)
class Programme:
    """min xᵀPx/2 + <q, x> + constant + Σ curve(x[columns]), with s = b - Ax zero on `equations` rows, then in cones."""

    P: Matrix
    q: Array
    A: Matrix
    b: Array
    equations: int
    cones: tuple[Cone, ...]
    constant: float = 0.0
    curves: tuple[tuple[Array, Curve], ...] = ()

    @cached_property
    def parts(self) -> list[tuple[Cone, slice]]:
        edges = np.cumsum([self.equations] + [cone.size for cone in self.cones])
        return [(cone, slice(start, stop)) for cone, start, stop in zip(self.cones, edges, edges[1:], strict=False)]

    @cached_property
    def At(self) -> Matrix:
        return self.A.T

    @cached_property
    def tightness(self) -> Array:
        return tightness(self.b)

    @cached_property
    def polyhedral_rows(self) -> int:
        """The equations and inequalities come first."""
        return self.equations + sum(cone.size for cone in self.cones if isinstance(cone, Orthant))


def _turned(forms: Forms) -> Forms | None:
    """Rows (p + q, p - q, v) of a second-order cone as (p, q, v) of a rotated one, if they were written that way."""
    if forms.shape[1] < 3:
        return None
    first, second = forms[:, :1], forms[:, 1:2]
    if not first.coefficients.nnz or (abs(first.coefficients) != abs(second.coefficients)).nnz:
        return None
    return concatenate([(first + second) * math.sqrt(0.5), (first - second) * math.sqrt(0.5), forms[:, 2:]], axis=1)


def _grouped(memberships: list[Membership]) -> Iterator[tuple[Cone | None, list[Forms]]]:
    """Like cones as one product: equations (no cone) first, then inequalities, and semidefinite cones last."""
    groups: dict[tuple[str, float, bool], list[Forms]] = defaultdict(list)
    for each in memberships:
        if each.cone == "second_order":
            turned = _turned(each.forms)
            groups[each.cone, each.forms.shape[1], turned is not None].append(turned or each.forms)
        else:
            groups[each.cone, each.exponent if each.cone == "power" else 0, False].append(each.forms)
    order = ("zero", "nonneg", "second_order", "exponential", "power", "semidefinite")
    for kind, number, rotated in sorted(groups, key=lambda key: order.index(key[0])):
        parts = groups[kind, number, rotated]
        size = sum(part.size for part in parts)
        if kind == "semidefinite":
            for part in parts:
                cone = Semidefinite(part.shape[0])
                yield cone, [part.mapped(cone.packing())]
        elif kind == "second_order":
            yield SecondOrder(size // int(number), int(number), rotated), parts
        elif kind == "power":
            yield Power(size // 3, number), parts
        else:
            yield {"zero": None, "nonneg": Orthant(size), "exponential": Exponential(size // 3)}[kind], parts


def _stack(parts: list[Forms], unknowns: int) -> tuple[Matrix, Array]:
    if not parts:
        return sp.csr_array((0, unknowns)), np.zeros(0)
    forms = concatenate([part.reshape(part.size) for part in parts])
    return forms.widened(unknowns), forms.constant


class Conic:
    """A form as a `Programme` whose data, if `scaled`, are of order 1.

    Each function describes itself in terms of new unknowns for its argument, which makes its dual easy to read. Those
    are then replaced by what they stand for, except where that would multiply out a square.
    """

    def __init__(self, form: Form, scaled: bool = True) -> None:
        self.form = form
        builder = ConeBuilder()
        builder.minimize(builder.variable(form.size) * form.linear)
        self._arguments: list[slice] = []
        for term in form.terms:
            self._arguments.append(slice(builder.unknowns, builder.unknowns + term.function.size))
            argument = builder.variable(term.function.size)
            if term.function.has_graph:
                term.function.graph(builder, argument)
        self._described = self._collected(builder)
        raw = self._substituted(self._described)
        self.row_scales, self._columns, self._shear = np.ones(raw.b.size), np.ones(raw.q.size), np.zeros(raw.b.size)
        #: The form's objective over the programme's.
        self.value_scale = 1.0
        self.programme = self._scaled(raw) if scaled else raw

    def _collected(self, builder: ConeBuilder) -> Programme:
        size, groups = builder.unknowns, list(_grouped([each for each in builder.memberships if each.forms.size]))
        A, b = _stack([part for _, parts in groups for part in parts], size)
        costs, constants = _stack(builder.linear, size)
        P, q, constant = sp.csr_array((size, size)), np.bincount(costs.indices, costs.data, size), constants.sum()
        if builder.quadratic:
            factors, shifts = _stack([forms for forms, _ in builder.quadratic], size)
            blocks = [sp.diags_array(H) if H.ndim == 1 else sp.csr_array(H) for _, H in builder.quadratic]
            hessian = to_csr(blocks[0] if len(blocks) == 1 else sp.block_diag(blocks))
            P, slopes = to_csr(factors.T @ (hessian @ factors)), hessian @ shifts
            q, constant = q + factors.T @ slopes, constant + dot(slopes, shifts) / 2
        cones = tuple(cone for cone, _ in groups if cone is not None)
        return Programme(P, q, -A, b, b.size - sum(cone.size for cone in cones), cones, constant)

    def _substituted(self, described: Programme) -> Programme:
        size = described.q.size
        is_argument, shift, curved = np.zeros(size, dtype=bool), np.zeros(size), np.zeros(size, dtype=bool)
        for term, part in zip(self.form.terms, self._arguments, strict=True):
            is_argument[part], shift[part], curved[part] = True, term.shift, not term.function.has_graph
        maps = sp.vstack([term.operator.sparse() for term in self.form.terms] or [sp.csr_array((0, self.form.size))])
        maps, lengths = to_csr(maps), np.zeros(size, dtype=int)
        lengths[is_argument] = np.diff(maps.indptr)
        squared = (described.P.diagonal() != 0) & (lengths > 1)
        self._lifted = lifted = np.flatnonzero(curved | squared)
        is_argument[lifted] = False
        own = np.flatnonzero(~is_argument)
        units = sp.csr_array((np.ones(own.size), (own, np.arange(own.size))), shape=(size, own.size))
        meanings = sp.csr_array((maps.data, maps.indices, np.append(0, np.cumsum(lengths))), shape=units.shape)
        self._map, self._shift = units + rescale(meanings, simplest(is_argument | (lengths == 0))), shift * is_argument
        A = sp.vstack([meanings[lifted] - units[lifted], described.A @ self._map], format="csr")
        A.eliminate_zeros()
        bent = described.P @ self._shift
        return Programme(
            to_csr(self._map.T @ (described.P @ self._map)),
            self._map.T @ (described.q + bent),
            A,
            np.concatenate([-shift[lifted], described.b - described.A @ self._shift]),
            lifted.size + described.equations,
            described.cones,
            described.constant + dot(self._shift, described.q + bent / 2),
            tuple(
                (np.searchsorted(own, np.arange(part.start, part.stop)), Curve(term.function))
                for term, part in zip(self.form.terms, self._arguments, strict=True)
                if not term.function.has_graph
            ),
        )

    def _scaled(self, raw: Programme) -> Programme:
        matrix, curvature, cost = MixedMatrix(np.zeros((0, raw.q.size)), raw.A), raw.P.diagonal(), raw.q.copy()
        for index, curve in raw.curves:
            cost[index], curvature[index] = curve.derivatives(curve.start(np.zeros(index.size)))
        tied, filled = np.arange(raw.b.size) >= raw.polyhedral_rows, matrix.lengths > 0
        # A constant in a cone that can be stretched sets the scale of what it is compared with.
        constants = np.zeros(raw.b.size, dtype=bool)
        for cone, part in raw.parts:
            constants[part] = cone.stretches & ~filled[part] & (raw.b[part] != 0)

        # So b is balanced as one more column, or parts of the model that share only constants would drift apart.
        given = constants | ((raw.b != 0) & ((matrix.lengths > 1) | tied))

        def row_factors(factors: Array, sums: Array, counts: Array) -> Array:
            if constants.any():
                sizes = np.abs(raw.b) * factors
                sizes /= typical(sizes[given])
                sums, counts = sums + given * np.minimum(sizes, LOOSE_CONSTANT), counts + given
            changes = np.divide(counts, sums, out=np.ones(sums.size), where=sums > 0)
            for cone, part in raw.parts:
                changes[part] = np.exp(cone.row_scales(sums[part], counts[part]))
            return factors * changes

        rows, columns = equilibrate(matrix, [np.sqrt(np.abs(curvature)), cost], tied, row_factors)
        cost, curvature = cost * columns, curvature * columns**2
        binding = (raw.b < 0) | (np.arange(raw.b.size) < raw.equations) | (tied & filled)
        unit = size_of_solution(raw.b * rows * (filled | tied), binding, cost, curvature)
        self.value_scale = unit * max(typical(cost, 0.0), typical(curvature * unit, 0.0)) or 1.0
        rows = np.where(filled | tied | (raw.b == 0), rows / unit, 1 / np.abs(raw.b))
        rows, columns = np.where(tied, rows, power_of_two(rows)), power_of_two(columns * unit)
        A, b = rescale(raw.A, rows, columns), raw.b * rows
        shear = np.concatenate([np.zeros(raw.equations), *(cone.shear(rows[part]) for cone, part in raw.parts)])
        if shear.any():
            A, b = A + sp.diags_array(shear[:-1], offsets=1, format="csr") @ A, b + shear * np.roll(b, -1)
        self.row_scales, self._columns, self._shear = rows, columns, shear
        return Programme(
            rescale(raw.P, columns / self.value_scale, columns),
            raw.q * columns / self.value_scale,
            A,
            b,
            raw.equations,
            raw.cones,
            raw.constant / self.value_scale,
            tuple(
                (part, replace(curve, units=columns[part], weight=1 / self.value_scale)) for part, curve in raw.curves
            ),
        )

    def point(self, x: Array, z: Array) -> Point:
        x, described = x * self._columns, self._described
        return self._with_duals(x, z, described.P @ (self._map @ x + self._shift) + described.q)

    def ray(self, x: Array, z: Array) -> Point:
        """A direction and Farkas multipliers, in which the objective has no part."""
        return self._with_duals(x * self._columns, z, 0.0)

    def _with_duals(self, x: Array, z: Array, gradient: Array | float) -> Point:
        z = (z + np.roll(self._shear * z, 1)) * self.row_scales * self.value_scale
        slopes = gradient + self._described.At @ z[self._lifted.size :]
        slopes[self._lifted] = z[: self._lifted.size]
        return Point(x[: self.form.size], tuple(slopes[part] for part in self._arguments))


def as_saddle(programme: Programme) -> Saddle:
    """A programme that has only equations and inequalities."""
    count, size = programme.A.shape
    low, high = np.where(np.arange(count) < programme.equations, -np.inf, 0.0), np.full(count, np.inf)
    matrix, hessian = MixedMatrix(np.zeros((0, size)), programme.A), programme.P if programme.P.nnz else None
    zeros = np.zeros(count), programme.q, np.zeros(size)
    return Saddle(matrix, -programme.b, low, high, *zeros, hessian, programme.constant)
