"""Proofs of infeasibility: a combination of the constraints in which the variables cancel and the constants clash."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compose import budget
from compose.arrays import Array, Matrix, dot, length
from compose.atoms.base import DUAL_REACH
from compose.canonical.blocks import pieces_of
from compose.certificate.cancellation import NEARLY, ROUNDS, cancelled, own_sizes, without_noise
from compose.certificate.feasibility import Feasibility
from compose.certificate.primal import Primal
from compose.certificate.tolerances import CURVED_ROUNDING, ROUNDING, SPREAD, sum_rounding
from compose.functions import Box, Function, PSDCone
from compose.functions.domain import domain_of
from compose.operators import vstack
from compose.operators.accurate import can_be_accurate


class Farkas:
    """The terms with a domain, as one stacked map. Multipliers are one vector over its rows."""

    def __init__(self, primal: Primal) -> None:
        self.primal, self.form = primal, primal.form
        self.indices = [index for index, term in enumerate(self.form.terms) if not term.function.full_domain]
        terms = [self.form.terms[index] for index in self.indices]
        self.terms = [replace(term, function=domain_of(term.function)) for term in terms]
        self._edges = np.cumsum([term.function.size for term in terms])[:-1]
        #: Each correction leaves less of the effort for the next.
        self._corrections = 0
        self._is_flat = [term.function.separable or term.function.polyhedral for term in terms]

    def split(self, y: Array) -> list[Array]:
        return np.split(y, self._edges)

    def stacked(self, duals: Sequence[Array | None]) -> Array:
        given = (duals[index] for index in self.indices)
        parts = [np.zeros(t.function.size) if y is None else y for t, y in zip(self.terms, given, strict=True)]
        return np.nan_to_num(np.concatenate(parts), posinf=0.0, neginf=0.0)

    def duals(self, y: Array) -> tuple[Array, ...]:
        """One for each term of the form."""
        parts = dict(zip(self.indices, self.split(y), strict=True))
        return tuple(parts.get(index, np.zeros(term.function.size)) for index, term in enumerate(self.form.terms))

    @cached_property
    def matrix(self) -> Matrix | None:
        operator = vstack([term.operator for term in self.terms])
        return operator.sparse() if can_be_accurate(operator) else None

    @cached_property
    def _row_lengths(self) -> list[Array]:
        return [term.operator.magnitude(1 / self.primal.sizes.columns) for term in self.terms]

    def weights(self, y: Array) -> Array:
        """The multipliers as they would be for rows of unit length. The entries of a cone count alike."""
        found = []
        for term, lengths, part in zip(self.terms, self._row_lengths, self.split(y), strict=True):
            sizes = np.abs(part) * np.where(lengths > 0, lengths, lengths.max() or 1.0)
            found.append(sizes if term.function.separable else term.function.pool(sizes) + 0 * sizes)
        return np.concatenate(found)

    def _shares(self, y: Array) -> Array:
        """Each entry beside the largest in its cone. An entry of a matrix counts as the lesser diagonal entry."""
        found = []
        for term, part in zip(self.terms, self.split(y), strict=True):
            sizes = np.abs(part)
            if isinstance(cone := term.function, PSDCone):
                sizes = np.minimum.outer(sizes[:: cone.n + 1], sizes[:: cone.n + 1]).ravel()
            found.append(
                sizes / (term.function.pool(sizes) + 1e-300) if not term.function.separable else 1.0 + 0 * sizes
            )
        return np.concatenate(found)

    def proof(self, y: Array, effort: float) -> Array | None:
        """Multipliers near y that prove the constraints inconsistent, if any are found within the effort."""
        for kept in without_noise(self.weights(y)):
            for entries in without_noise(self._shares(y) * kept):
                if (found := self.polished(y * entries, effort)) is not None:
                    return found
        return None

    def polished(self, y: Array, effort: float, nearly: float = NEARLY) -> Array | None:
        for done in range(2 * ROUNDS):
            budget.check()
            outside = self._absorbed(y)
            y, supports = self._normals(outside)
            gain, residual, terms = self._sums(y, supports)
            if not gain > 0:
                return None
            if self._proves(y, gain, residual, terms):
                return y / np.abs(y).max()
            columns = self.primal.sizes.columns
            left = length(residual / columns) / (length(terms / columns) or math.inf)
            if not 0 < left <= nearly or self.matrix is None:
                return None
            nearly = left / 2 if done >= 2 else nearly  # After the first few, corrections go on only while they gain.
            if (
                better := cancelled(
                    sp.vstack([self.matrix.T, self._faces(outside - y)]), y, effort / (1 + self._corrections)
                )
            ) is None:
                return None
            y, self._corrections = better, self._corrections + 1
        return None

    def _faces(self, normals: Array) -> Matrix:
        """A row for each cone that the multipliers had left, which keeps the next correction along its boundary."""
        return sp.csr_array((normals, (self.pieces, np.arange(normals.size))))

    @cached_property
    def pieces(self) -> Array:
        """For each row, the number of its cone. A row of a box is a cone by itself."""
        pieces = [pieces_of(self.form.terms[index].function) for index in self.indices]
        starts = np.cumsum([0] + [each.max() + 1 for each in pieces])
        return np.concatenate([start + each for start, each in zip(starts, pieces, strict=False)])

    def _absorbed(self, y: Array) -> Array:
        """The sets that hold variables directly take up what is left in them, unless that is only rounding."""
        selections, parts = [self.primal.sizes.selections[index] for index in self.indices], self.split(y)
        if not any(selections):
            return y
        _, residual, terms = self._sums(y, [0.0] * len(parts))
        residual = residual * (np.abs(residual) > sum_rounding(np.count_nonzero(y)) * terms)
        for place in sorted(range(len(parts)), key=lambda place: not isinstance(self.terms[place].function, Box)):
            if (select := selections[place]) is not None:
                squares, function = select.column_squares(), self.terms[place].function
                moved = parts[place] - select.apply(residual / np.where(squares > 0, squares, np.inf))
                taken = np.clip(moved, *function.dual_interval()) if isinstance(function, Box) else moved
                residual = select.adjoint(taken - moved) + residual * (squares == 0)
                parts[place] = taken
        return np.concatenate(parts)

    def _normals(self, y: Array) -> tuple[Array, list[float]]:
        """The nearest multipliers at which the sets' support functions are finite, and those functions."""
        pairs = [
            _normal(term.function, part, u) if part.any() else (part, 0.0)
            for term, part, u in zip(self.terms, self.split(y), self.touched(y), strict=True)
        ]
        return np.concatenate([normal for normal, _ in pairs]), [support for _, support in pairs]

    def touched(self, y: Array) -> list[Array]:
        """The points of the sets at which the multipliers are normal to them."""
        found = []
        for index, term, part in zip(self.indices, self.terms, self.split(y), strict=True):
            function, u = term.function, self.primal.arguments[index]
            if isinstance(function, Box):
                found.append(np.where(part == 0, u, np.nan_to_num(np.where(part > 0, function.upper, function.lower))))
                continue
            for _ in range(0 if function.homogeneous or not part.any() else 2):
                sizes, slopes = function.pool(np.abs(u)), function.pool(np.abs(part))
                steps = DUAL_REACH * np.where(sizes > 0, sizes, 1.0) / np.where(slopes > 0, slopes, 1.0)
                u = function.nearest(u + steps * part)
            found.append(0 * u if function.homogeneous else u)
        return found

    def _sums(self, y: Array, supports: list[float]) -> tuple[float, Array, Array]:
        """yᵀ(Ax + b) - σ(y), less its rounding, for the sets' support function σ; Aᵀy; and |A|ᵀ|y|."""
        gain, residual, terms = 0.0, np.zeros(self.form.size), np.zeros(self.form.size)
        for index, term, part, support in zip(self.indices, self.terms, self.split(y), supports, strict=True):
            if part.any():
                u = self.primal.arguments[index] + self.primal.violations.get(index, 0.0)
                # The entries of a cone share the rounding of its projection.
                sizes = np.abs(part) + (0.0 if term.function.separable else term.function.pool(np.abs(part)))
                gain += dot(part, u) - support - ROUNDING * (abs(support) + dot(sizes, self.primal.magnitude(index)))
                residual += term.operator.adjoint(part)
                terms += term.operator.adjoint_magnitude(own_sizes(term.function, part))
        return gain, residual, terms

    def is_flat(self, y: Array) -> bool:
        """Whether only polyhedral sets take part."""
        return all(flat or not part.any() for flat, part in zip(self._is_flat, self.split(y), strict=True))

    def _proves(self, y: Array, gain: float, residual: Array, terms: Array) -> bool:
        is_flat = self.is_flat(y)
        if not (np.abs(residual) <= (sum_rounding(np.count_nonzero(y)) if is_flat else CURVED_ROUNDING) * terms).all():
            return False
        # What is left of a variable is worth this much at the points that the data, or x, makes likely.
        primal, rounding = self.primal, sum_rounding(np.count_nonzero(y)) * terms
        left, (sizes, distances) = np.maximum(np.abs(residual) - rounding, 0.0), self._extents
        parts = zip(self.indices, self.split(y), strict=True)
        violation = sum(length(primal.violations[i] * (part != 0)) for i, part in parts if i in primal.violations)
        distances = np.maximum(distances, violation / primal.sizes.columns)
        return math.inf > gain > dot(rounding, sizes) + SPREAD**2 * dot(left, distances)

    @cached_property
    def _extents(self) -> tuple[Array, Array]:
        """How large a feasible point might be, and how far from x."""
        high, size = np.nan_to_num(self.primal.sizes.implied[1], posinf=0.0), np.abs(self.primal.x)
        return np.maximum(size, high), np.maximum(Feasibility(self.primal).resolution, high * (SPREAD * size < high))


def _normal(function: Function, y: Array, u: Array) -> tuple[Array, float]:
    """A semidefinite multiplier keeps its zero rows, which the projection's rounding would fill."""
    if not isinstance(function, PSDCone):
        return function.dual_point(y, u)
    diagonal = -y[:: function.n + 1]
    kept = np.outer(*[diagonal > ROUNDING * diagonal.max()] * 2).ravel()
    return function.dual_point(y * kept, u)[0] * kept, 0.0


def contradiction(primal: Primal, duals: Sequence[Array | None], effort: float) -> tuple[Array, ...] | None:
    """A proof of infeasibility near these multipliers, as one dual for each term; None if there is none."""
    if not primal.arguments or not (farkas := Farkas(primal)).terms:
        return None
    found = farkas.proof(farkas.stacked(duals), effort)
    return None if found is None else farkas.duals(found)
