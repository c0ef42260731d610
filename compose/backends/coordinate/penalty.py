"""The penalties that coordinate descent knows: for each coordinate one kink and two bounds, and norms of groups."""

from functools import cached_property, singledispatch

import numpy as np

from compose.arrays import Array, Weights, dot
from compose.atoms import Norm2
from compose.backends.splits.parts import Duals
from compose.canonical.form import Form, Term
from compose.functions import Box, Function, GroupNorm, WeightedSum
from compose.functions.merged import Merged

#: The rows of a penalty's table: the slopes on either side of the kink, the kink, and the bounds.
LEFT, RIGHT, KINK, LOWER, UPPER = range(5)
_NOTHING = np.array([[0.0], [0.0], [0.0], [-np.inf], [np.inf]])


class Unsupported(Exception):
    """Why some terms are not such a penalty."""


class Penalty:
    """Σⱼ max(leftⱼ·(xⱼ - kinkⱼ), rightⱼ·(xⱼ - kinkⱼ)) + Σ radius·‖group‖₂, within the bounds.

    `labels` and `radii` have an entry for each coordinate; one that is in no group has its own label and radius zero.
    In a group, the kinks and the finite bounds are at zero.
    """

    def __init__(self, table: Array, labels: Array | None = None, radii: Array | None = None) -> None:
        self.table, self.labels = table, labels
        self.left, self.right, self.kink, self.lower, self.upper = table
        self.size = table.shape[1]
        self.radii = np.zeros(self.size) if radii is None else radii

    def restricted(self, index: Array) -> "Penalty":
        """The penalty on some coordinates, which are sorted and split no group."""
        if index.size == self.size:
            return self
        table = self.table.take(index, axis=1)
        if self.labels is None:
            return Penalty(table)
        return Penalty(table, np.unique(self.labels[index], return_inverse=True)[1], self.radii[index])

    @cached_property
    def blocks(self) -> tuple[Array, Array]:
        """The coordinates, group after group, and where in that order each group starts and the last ends."""
        if self.labels is None:
            return np.arange(self.size), np.arange(self.size + 1)
        return np.argsort(self.labels, kind="stable"), np.append(0, np.cumsum(np.bincount(self.labels)))

    @property
    def unpenalised(self) -> Array:
        return (self.left == 0) & (self.right == 0) & (self.radii == 0) & np.isinf(self.lower) & np.isinf(self.upper)

    def group_sums(self, values: Array) -> Array:
        """For each coordinate, the sum over its group."""
        return values if self.labels is None else np.bincount(self.labels, values)[self.labels]

    def norms(self, x: Array) -> Array:
        return np.sqrt(self.group_sums(x * x))

    def nearest(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def value(self, x: Array) -> float:
        return self.change(self.kink, x)

    def change(self, old: Array, new: Array) -> float:
        """value(new) - value(old), free of the rounding in either."""
        above = np.maximum(new, self.kink) - np.maximum(old, self.kink)
        below = np.minimum(new, self.kink) - np.minimum(old, self.kink)
        total = dot(self.right, above) + dot(self.left, below)
        if self.labels is None:
            return total
        return total + dot(self.radii * _ratio(new + old, self.norms(new) + self.norms(old)), new - old)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The derivatives at x from below and from above, but for the norms of groups that are zero."""
        low, high = np.where(x > self.kink, self.right, self.left), np.where(x < self.kink, self.left, self.right)
        low[x <= self.lower], high[x >= self.upper] = -np.inf, np.inf
        if self.labels is None:
            return low, high
        pull = self.radii * _ratio(x, self.norms(x))
        return low + pull, high + pull

    def resting_groups(self, x: Array) -> Array:
        """Whether each coordinate is in a group that is zero."""
        return (self.radii > 0) & (self.norms(x) == 0)

    def stationarity(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The shortest vector in gradient + ∂penalty(x), and the slack that holds each coordinate in place.

        The slack is infinite for a coordinate that nothing holds, and otherwise positive only if it should move.
        """
        low, high = self.slopes(x)
        low += gradient
        high += gradient
        residual = np.maximum(low, np.minimum(high, 0.0))
        slack = np.where(low < high, np.maximum(low, -high), np.inf)
        if self.labels is not None:
            resting, norms = self.resting_groups(x), self.norms(residual)
            slack = np.where(resting, norms - self.radii, slack)
            residual *= np.where(resting, _ratio(np.maximum(norms - self.radii, 0.0), norms), 1.0)
        return residual, slack

    def segments(self, x: Array, residual: Array) -> tuple[Array, Array]:
        """The ends of the stretch without a kink that each coordinate is in, or would enter going downhill."""
        kinked = self.left < self.right
        above = (x > self.kink) | ((x == self.kink) & (residual < 0))
        lower = np.where(kinked & above, np.maximum(self.kink, self.lower), self.lower)
        return lower, np.where(kinked & ~above, np.minimum(self.kink, self.upper), self.upper)

    def subgradient(self, x: Array, wanted: Array) -> Array:
        """The subgradient at x that is nearest to `wanted`."""
        low, high = self.slopes(x)
        nearest = np.minimum(np.maximum(wanted, low), high)
        if self.labels is None:
            return nearest
        rest = wanted - nearest
        return nearest + self.resting_groups(x) * rest * _ratio(self.radii, np.maximum(self.norms(rest), self.radii))

    def plus(self, other: "Penalty") -> "Penalty":
        ours, theirs = self.left < self.right, other.left < other.right
        if (ours & theirs & (self.kink != other.kink)).any():
            raise Unsupported("Two penalties put different kinks on one coordinate.")
        if ((self.radii > 0) & (other.radii > 0)).any():
            raise Unsupported("The groups of two norms overlap.")
        table = np.empty_like(self.table)
        table[:KINK], table[KINK] = self.table[:KINK] + other.table[:KINK], np.where(theirs, other.kink, self.kink)
        table[LOWER], table[UPPER] = np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper)
        if self.labels is None or other.labels is None:
            labels = other.labels if self.labels is None else self.labels
        else:
            labels = np.unique(np.where(other.radii > 0, self.size + other.labels, self.labels), return_inverse=True)[1]
        return Penalty(table, labels, self.radii + other.radii)


def _ratio(numerator: Array, denominator: Array) -> Array:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


def _table(size: int, left: Weights, right: Weights, lower: Weights, upper: Weights) -> Array:
    table = np.zeros((5, size))
    table[LEFT], table[RIGHT], table[LOWER], table[UPPER] = left, right, lower, upper
    return table


def _group_norms(labels: Array, radii: Array) -> Penalty:
    return Penalty(_NOTHING.repeat(labels.size, axis=1), labels, radii[labels])


@singledispatch
def _describe(function: Function) -> Penalty:
    """The function as a penalty on its own argument."""
    if not (function.separable and function.homogeneous and function.full_domain):
        raise Unsupported(f"The term {function.name} is not smooth everywhere, a bound, a kink or a norm of groups.")
    # A sublinear function of one number is the support function of an interval.
    return Penalty(_table(function.size, *function.dual_interval(), -np.inf, np.inf))


@_describe.register
def _(function: Box) -> Penalty:
    return Penalty(_table(function.size, 0.0, 0.0, function.lower, function.upper))


@_describe.register
def _(function: GroupNorm) -> Penalty:
    return _group_norms(function.labels, function.weights)


@_describe.register
def _(function: WeightedSum) -> Penalty:
    if type(function.atom) is not Norm2:
        return _describe.dispatch(Function)(function)
    entries = np.arange(function.size)
    labels = entries % function.rows if function.strided else entries // function.width
    return _group_norms(labels, np.broadcast_to(function.weights, function.rows))


@_describe.register
def _(function: Merged) -> Penalty:
    total, *others = map(_describe, function.parts)
    for other in others:
        total = total.plus(other)
    return total


def _on_variables(term: Term, size: int) -> Penalty:
    if (select := term.selection) is None:
        raise Unsupported(f"The nonsmooth term {term.function.name} is composed with {term.operator.describe()}.")
    own = _describe(term.function)
    if select.is_identity and term.offset is None and own.labels is None:
        return own
    slopes, ends = own.table[:KINK] * select.weights, (own.table[KINK:] - term.shift) / select.weights + 0.0
    table = _NOTHING.repeat(size, axis=1)
    table[:, select.key] = slopes.min(axis=0), slopes.max(axis=0), ends[0], ends[1:].min(axis=0), ends[1:].max(axis=0)
    if own.labels is None:
        return Penalty(table)
    if term.shift.any():
        raise Unsupported("The norm of a group has an offset.")
    labels, radii = np.arange(size), np.zeros(size)
    labels[select.key] = np.where(own.radii > 0, size + own.labels, labels[select.key])
    radii[select.key] = own.radii * np.abs(select.weights)
    return Penalty(table, np.unique(labels, return_inverse=True)[1], radii)


class PenaltyTerms:
    """A form's nonsmooth terms as one `total` penalty. Raises `Unsupported` if they are not one."""

    def __init__(self, form: Form) -> None:
        self.form = form
        # Penalties come before bounds, so that a bound's multiplier is no larger than it must be.
        indices = sorted(form.indices("prox", "composed"), key=lambda index: form.terms[index].function.indicator)
        self._parts = {index: _on_variables(form.terms[index], form.size) for index in indices}
        total, *others = list(self._parts.values()) or [Penalty(_NOTHING.repeat(form.size, axis=1))]
        for other in others:
            total = total.plus(other)
        if ((total.lower > total.upper) | (total.lower == np.inf) | (total.upper == -np.inf)).any():
            raise Unsupported("The bounds contradict each other.")
        if total.labels is not None:
            breaks = total.table[KINK:, total.radii > 0]
            if breaks[np.isfinite(breaks)].any():
                raise Unsupported("A coordinate of a group has a bound or a kink away from zero.")
        self.total = total

    def duals(self, x: Array, gradient: Array) -> Duals:
        """A subgradient of each term at x, which together come as near as they can to cancelling the gradient."""
        parts = list(self._parts.values())
        shares = [np.zeros(x.size)] * len(parts) if len(parts) == 1 else [p.subgradient(x, 0 * x) for p in parts]
        # A group's ball takes what the intervals leave, so those are filled first.
        for at in sorted(range(len(parts)), key=lambda at: parts[at].labels is not None):
            shares[at] = parts[at].subgradient(x, shares[at] - gradient - sum(shares))
        selections = (self.form.terms[index].selection for index in self._parts)
        return {i: share[s.key] / s.weights for i, s, share in zip(self._parts, selections, shares, strict=True) if s}
