"""The penalties that coordinate descent knows: for each coordinate one kink and two bounds, and norms of groups."""

from collections.abc import Sequence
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
        return Penalty(table, _renumbered(self.labels[index]), self.radii[index])

    @cached_property
    def blocks(self) -> tuple[Array, Array]:
        """The coordinates, group after group, and where in that order each group starts and the last ends."""
        if self.labels is None:
            return np.arange(self.size), np.arange(self.size + 1)
        return np.argsort(self.labels, kind="stable"), np.append(0, np.cumsum(np.bincount(self.labels)))

    @property
    def unpenalised(self) -> Array:
        return (self.left == 0) & (self.right == 0) & (self.radii == 0) & np.isinf(self.lower) & np.isinf(self.upper)

    @cached_property
    def is_bounded(self) -> bool:
        return bool(self.lower.max() > -np.inf or self.upper.min() < np.inf)

    @cached_property
    def _has_kinks(self) -> bool:
        return bool(self.table[:KINK].any())

    @cached_property
    def _group_radii(self) -> Array:
        radii = np.zeros(self.size if self.labels is None else self.labels.max() + 1)
        radii[self.labels] = self.radii
        return radii

    @property
    def group_count(self) -> int:
        return self._group_radii.size

    @cached_property
    def widths(self) -> Array:
        """Of each coordinate's subdifferential at its kink."""
        return self.right - self.left if self.labels is None else np.maximum(self.right - self.left, 2 * self.radii)

    def count_held(self) -> int:
        """The coordinates that a kink or a bound holds, at the feasible point nearest to the kinks."""
        at_bound = self.is_bounded and (self.kink <= self.lower) | (self.kink >= self.upper)
        return int(np.count_nonzero((self.widths > 0) | at_bound))

    def whole_groups(self, index: Array) -> Array:
        """These coordinates and the others of their groups, sorted."""
        if self.labels is None:
            return np.sort(index)
        is_chosen = np.zeros(self.group_count, dtype=bool)
        is_chosen[self.labels[index]] = True
        return np.flatnonzero(is_chosen[self.labels])

    def _group_norms(self, x: Array) -> Array:
        assert self.labels is not None
        return np.sqrt(np.bincount(self.labels, x * x))

    def group_sums(self, values: Array) -> Array:
        """For each coordinate, the sum over its group."""
        return values if self.labels is None else np.bincount(self.labels, values)[self.labels]

    def norms(self, x: Array) -> Array:
        return self._group_norms(x)[self.labels]

    def nearest(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.is_bounded else x

    def value(self, x: Array) -> float:
        total = 0.0 if self.labels is None else dot(self._group_radii, self._group_norms(x))
        if not self._has_kinks:
            return total
        distances = x - self.kink
        return total + float(np.maximum(self.left * distances, self.right * distances).sum())

    def change(self, old: Array, new: Array) -> float:
        """value(new) - value(old), free of the rounding in either."""
        above = np.maximum(new, self.kink) - np.maximum(old, self.kink)
        below = np.minimum(new, self.kink) - np.minimum(old, self.kink)
        total = dot(self.right, above) + dot(self.left, below)
        if self.labels is None:
            return total
        widening = np.bincount(self.labels, (new + old) * (new - old))
        return total + dot(self._group_radii, _ratio(widening, self._group_norms(new) + self._group_norms(old)))

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The derivatives at x from below and from above, but for the norms of groups that are zero."""
        low, high = self.left.copy(), self.right.copy()
        if self._has_kinks:
            np.copyto(low, self.right, where=x > self.kink)
            np.copyto(high, self.left, where=x < self.kink)
        if self.is_bounded:
            low[x <= self.lower], high[x >= self.upper] = -np.inf, np.inf
        if self.labels is None:
            return low, high
        pull = x * _ratio(self._group_radii, self._group_norms(x))[self.labels]
        return low + pull, high + pull

    def resting_groups(self, x: Array) -> Array:
        """Whether each coordinate is in a group that is zero."""
        return self._resting(x)[self.labels]

    def _resting(self, x: Array) -> Array:
        return (self._group_radii > 0) & (self._group_norms(x) == 0)

    def stationarity(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The shortest vector in gradient + ∂penalty(x), and the slack that holds each coordinate in place.

        The slack is infinite for a coordinate that nothing holds, and otherwise positive only if it should move.
        """
        low, high = self.slopes(x)
        low += gradient
        high += gradient
        residual = np.maximum(low, np.minimum(high, 0.0))
        slack = np.maximum(low, -high)
        slack[~(low < high)] = np.inf
        if self.labels is not None:
            resting, norms = self._resting(x), self._group_norms(residual)
            excess = norms - self._group_radii
            np.copyto(slack, excess[self.labels], where=resting[self.labels])
            residual *= np.where(resting, _ratio(np.maximum(excess, 0.0), norms), 1.0)[self.labels]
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
        shares = _ratio(self._group_radii, np.maximum(self._group_norms(rest), self._group_radii))
        return nearest + rest * (shares * self._resting(x))[self.labels]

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
            labels = _renumbered(np.where(other.radii > 0, self.size + other.labels, self.labels))
        return Penalty(table, labels, self.radii + other.radii)


def _renumbered(labels: Array) -> Array:
    """The same groups, numbered without gaps."""
    counts = np.bincount(labels)
    return labels if counts.all() else (np.cumsum(counts > 0) - 1)[labels]


def _ratio(numerator: Array, denominator: Array) -> Array:
    return np.divide(numerator, denominator, out=np.zeros(numerator.size), where=denominator > 0)


def _table(size: int, left: Weights, right: Weights, lower: Weights, upper: Weights) -> Array:
    table = np.zeros((5, size))
    table[LEFT], table[RIGHT], table[LOWER], table[UPPER] = left, right, lower, upper
    return table


def _group_norms(labels: Array, radii: Array) -> Penalty:
    return Penalty(_NOTHING.repeat(labels.size, axis=1), _renumbered(labels), radii[labels])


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
    if select.is_identity and term.offset is None:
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
    return Penalty(table, _renumbered(labels), radii)


class PenaltyTerms:
    """Some of a form's terms as one `total` penalty. Raises `Unsupported` if they are not one."""

    def __init__(self, form: Form, indices: Sequence[int]) -> None:
        self.form = form
        # Penalties come before bounds, so that a bound's multiplier is no larger than it must be.
        indices = sorted(indices, key=lambda index: form.terms[index].function.indicator)
        self._parts = {index: _on_variables(form.terms[index], form.size) for index in indices}
        total, *others = list(self._parts.values()) or [Penalty(_NOTHING.repeat(form.size, axis=1))]
        for other in others:
            total = total.plus(other)
        lower, upper = total.lower, total.upper
        if total.is_bounded and ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            raise Unsupported("The bounds contradict each other.")
        if total.labels is not None and (total.is_bounded or total.kink.any()):
            breaks = total.table[KINK:, total.radii > 0]
            if breaks[np.isfinite(breaks)].any():
                raise Unsupported("A coordinate of a group has a bound or a kink away from zero.")
        self.total = total

    def duals(self, x: Array, gradient: Array) -> Duals:
        """A subgradient of each term at x, which together come as near as they can to cancelling the gradient."""
        parts = list(self._parts.values())
        shares = [part.subgradient(x, -gradient if len(parts) == 1 else 0 * x) for part in parts]
        # A group's ball takes what the intervals leave, so those are filled first.
        for at in sorted(range(len(parts)), key=lambda at: parts[at].labels is not None) if len(parts) > 1 else ():
            shares[at] = parts[at].subgradient(x, shares[at] - gradient - sum(shares))
        selections = (self.form.terms[index].selection for index in self._parts)
        return {i: share[s.key] / s.weights for i, s, share in zip(self._parts, selections, shares, strict=True) if s}
