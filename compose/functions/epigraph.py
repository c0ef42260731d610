"""Indicators of an atom's epigraph and sublevel sets."""

from functools import cached_property

import numpy as np

from compose.arrays import Array, Weights, dot
from compose.atoms import ConvexAtom
from compose.atoms.base import DUAL_REACH
from compose.atoms.cones import ConeBuilder, Forms
from compose.atoms.roots import row_dots, row_lengths, search_multipliers
from compose.atoms.sublinear import Norm, quotients
from compose.functions.box import Box, ProjectedSet
from compose.functions.rows import OverRows

#: A multiplier and dual this small beside the largest are rounding, and their ratio means nothing.
_NEGLIGIBLE = 1e-14


class _AtomSet(OverRows, ProjectedSet):
    """A set that bounds the atom on each row."""

    def __init__(self, atom: ConvexAtom, rows: int, width: int, strided: bool) -> None:
        super().__init__(atom, rows, width, strided)
        self.has_prox = atom.has_prox
        self.polyhedral = atom.polyhedral and atom.homogeneous

    @property
    def prox_cost(self) -> float:
        return 4.0 * (self.atom.entry_cost + 10.0) * self.size

    def prox_conjugate(self, v: Array, step: Weights) -> Array:
        scaled = v / step
        return step * (scaled - self.nearest(scaled))  # Exactly zero where the constraint is slack.

    def hidden_terms(self, u: Array, y: Array) -> float:
        # A cone's projection and conjugate do not use the atom's value.
        if self.atom.homogeneous or not self.atom.has_hidden_terms:
            return 0.0
        U, pulls = self._table(u[: self.rows * self.width]), row_lengths(self._table(y[: self.rows * self.width]))
        if not (is_active := pulls > 0).any():
            return 0.0
        slopes = self.atom.subgradient(U[is_active])
        multipliers = quotients(pulls[is_active], row_lengths(slopes))
        return float(np.nansum(multipliers * self.atom.hidden_terms(U[is_active], slopes)))

    def _scaled_conjugates(self, Y: Array, multipliers: Array, U: Array) -> tuple[Array, Array, Array]:
        """Rows y and multipliers m ≥ 0 near those given, and the conjugate of m·atom at each y, which is finite."""
        inside, values = (np.array(part) for part in self.atom.nearest_normal(Y))
        sizes = np.maximum(row_lengths(Y - inside), multipliers)
        kept = np.flatnonzero((multipliers > 1e-100 * sizes) & (sizes > _NEGLIGIBLE * sizes.max()))
        used = np.zeros(self.rows)
        if kept.size:
            factors = multipliers[kept]
            slopes, conjugates = self.atom.dual_points(Y[kept] / factors[:, None], U[kept])
            inside[kept], values[kept], used[kept] = factors[:, None] * slopes, factors * conjugates, factors
        return inside, used, values


class Epigraph(_AtomSet):
    """The indicator of atom(rowᵢ) ≤ heightᵢ. Its argument is the rows' entries, then the heights."""

    def __init__(self, atom: ConvexAtom, rows: int, width: int, strided: bool = False) -> None:
        super().__init__(atom, rows, width, strided)
        self.size += rows
        self.homogeneous = atom.homogeneous
        self.name = f"epigraph of {atom.name}"
        self.latex = r"\delta_{\operatorname{epi} " + atom.latex % r"\cdot" + r"}\left(%s\right)"

    def _parts(self, u: Array) -> tuple[Array, Array]:
        return self._table(u[: -self.rows]), u[-self.rows :]

    def nearest(self, u: Array) -> Array:
        points, heights = self.atom.project_epigraph(*self._parts(u))
        return np.concatenate([self._flat(points), heights])

    def pool(self, values: Array) -> Weights:
        if self.rows == 1 or not np.ndim(values):
            return float(np.mean(values))
        table, heights = self._parts(values)
        means = (table.sum(axis=1) + heights) / (self.width + 1)
        return np.append(self.spread(means), means)

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        Y, pulls = self._parts(y)
        inside, multipliers, values = self._scaled_conjugates(Y, -pulls, self._parts(u)[0])
        return np.concatenate([self._flat(inside), -multipliers]), float(values.sum())

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        self.atom.bound(builder, self._table_of_forms(u[: -self.rows]), u[-self.rows :])


class Sublevel(_AtomSet):
    """The indicator of atom(rowᵢ) ≤ levelsᵢ, for levels at which `has_interior` holds."""

    def __init__(self, atom: ConvexAtom, levels: Weights, rows: int, width: int, strided: bool = False) -> None:
        super().__init__(atom, rows, width, strided)
        self.levels = np.full(rows, levels, dtype=float)
        self.homogeneous = atom.homogeneous and not self.levels.any()
        self.has_graph = atom.has_graph or self._box is not None
        self.name = f"sublevel set of {atom.name}"
        self.latex = r"\delta_{" + atom.latex % r"\cdot" + r" \le c}\left(%s\right)"

    @staticmethod
    def has_interior(atom: ConvexAtom, levels: Weights, width: int) -> bool:
        """Whether every level lies above the atom's infimum, so that each set has points and multipliers."""
        return bool(np.isfinite(levels).all() and np.min(levels) > atom.infimum(width))

    @cached_property
    def _box(self) -> Box | None:
        ends = self.atom.sublevel_interval(self.levels) if self.width == 1 else None
        return None if ends is None else Box(*ends, self.size)

    @property
    def prox_cost(self) -> float:
        return super().prox_cost if self._box is None else self._box.prox_cost

    def nearest(self, u: Array) -> Array:
        if self._box is not None:
            return self._box.nearest(u)
        return self._flat(self.atom.project_sublevel(self._table(u), self.levels))

    def multipliers(self, u: Array, y: Array) -> Array:
        """The multiplier of each atom(row) ≤ level, for a y that is normal to the set at u.

        Projecting u + t·y back takes t times that multiplier; a long step t makes u's own errors count for little.
        """
        U, Y = self._table(u), self._table(y)
        sizes, slopes = row_lengths(U), row_lengths(Y)
        if self.atom.homogeneous:
            sizes = np.maximum(sizes, np.abs(self.levels))
        elif self.atom.quadratic:  # Most of u may lie in the null space, which says nothing of the set's size.
            values, gradients = self.atom.values_and_gradient(U)
            sizes = np.minimum(sizes, quotients(2 * values, row_lengths(gradients)))
        found, reach = np.zeros(self.rows), 0.1 * DUAL_REACH
        for _ in range(3):  # From a u that is small beside the set, the first step may not leave it.
            index = np.flatnonzero((slopes > 0) & (found == 0))
            if not index.size:
                break
            steps = reach * np.where(sizes[index] > 0, sizes[index], 1.0) / slopes[index]
            found[index] = self._return_multipliers(U[index] + steps[:, None] * Y[index], self.levels[index]) / steps
            reach *= DUAL_REACH
        return found

    def _return_multipliers(self, V: Array, levels: Array) -> Array:
        if not (self.atom.homogeneous and self.atom.nonneg and self.atom.full_domain):
            return search_multipliers(self.atom, V, levels, 0.0)[1]
        points = self.atom.project_sublevel(V, levels)
        # A norm is the inner product with its subgradient.
        values = self.atom.values(points)
        return np.maximum(row_dots(V - points, points) / np.where(values > 0, values, levels), 0.0)

    def dual_point(self, y: Array, u: Array) -> tuple[Array, float]:
        if self._box is not None:
            return self._box.dual_point(y, u)
        if isinstance(self.atom, Norm):  # The support function of a ball is the dual norm.
            return y, dot(self.levels, self.atom.dual_norms(self._table(y)))
        inside, multipliers, values = self._scaled_conjugates(self._table(y), self.multipliers(u, y), self._table(u))
        return self._flat(inside), float((values + multipliers * self.levels).sum())

    def graph(self, builder: ConeBuilder, u: Forms) -> None:
        if self._box is not None:
            self._box.graph(builder, u)
        else:
            builder.nonneg(-self.atom.graph(builder, self._table_of_forms(u)).reshape(self.rows) + self.levels)
