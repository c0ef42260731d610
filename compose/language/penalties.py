"""Penalties that ask for structure: few groups, few distinct sizes, few jumps."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from compose import atoms
from compose.arrays import Array
from compose.errors import DataError, ShapeError
from compose.expressions import Expression, GroupSum, algebra, arrange, as_expression, short
from compose.expressions.base import Axis, refuse_logistic, require_real
from compose.expressions.compositions import absolute
from compose.expressions.constants import literal
from compose.expressions.nonlinear import called
from compose.language.arguments import configured, operand, setting
from compose.language.norms import entry_norm
from compose.language.shapes import concatenate
from compose.language.signals import diff, gradient


def l21(x: Any, axis: Axis = 0) -> Expression:
    """The sum of the Euclidean norms along an axis: of the columns for 0, of the rows for 1."""
    x = operand(x, "l21")
    return called("l21", algebra.total(entry_norm(x, 2, axis)), x, axis=axis)


def tv(value: Any, *args: Any) -> Expression:
    """Total variation: Σ |xᵢ₊₁ - xᵢ| of a vector; of a matrix, isotropic on the (m - 1)x(n - 1) grid.

    Further matrices are channels of the same image, whose differences share one norm at each pixel.
    """
    channels = [operand(channel, "tv") for channel in (value, *args)]
    x = channels[0]
    if x.ndim not in (1, 2) or min(x.shape) < 2:
        raise ShapeError(
            f"tv needs a vector or a matrix with two or more entries along each axis, but {short(x)} has shape "
            f"{x.shape}. Flatten a column with vec; for more axes use l21(gradient(x), axis=0)."
        )
    if args and (x.ndim == 1 or any(channel.shape != x.shape for channel in channels)):
        raise ShapeError(f"The channels of tv must be matrices of one shape, not {[each.shape for each in channels]}.")
    if x.ndim == 1:
        return called("tv", entry_norm(diff(x), 1), x)
    slopes = concatenate(map(gradient, channels)) if args else gradient(x)
    # Zero weights drop the far edges: slicing them off would lose the gradient's fast solve under the DCT.
    down, across = (np.append(np.ones(length - 1), 0.0) for length in x.shape)
    return called("tv", down @ entry_norm(slopes, 2, axis=0) @ across, *channels)


def _members(group: Any, x: Expression) -> Array:
    """The flat positions in one group, given as indices, a mask or a slice."""
    if isinstance(group, slice):
        group = range(x.size)[group]
    index = np.asarray(list(group) if isinstance(group, set | frozenset) else group).ravel()
    if index.dtype == bool and index.size == x.size:
        index = np.flatnonzero(index)
    if not index.size or index.dtype.kind not in "iu" or index.min() < -x.size or index.max() >= x.size:
        raise ShapeError(
            f"The group {group!r:.60} does not fit {short(x)}. Each group needs one or more integer positions "
            f"below {x.size}."
        )
    return index.astype(np.intp) % x.size


def _read_groups(groups: Any, x: Expression) -> list[Array]:
    if isinstance(groups, numbers.Integral):
        if int(groups) < 1 or x.size % int(groups):
            raise ShapeError(f"The {x.size} entries of {short(x)} do not split into groups of {groups}.")
        return list(np.arange(x.size).reshape(-1, int(groups)))
    items = list(groups) if isinstance(groups, Iterable) else []
    if not items:
        raise DataError("groups must be a list of lists of positions, a label for each entry, or one group size.")
    if not all(map(np.isscalar, items)):
        return [_members(group, x) for group in items]
    if len(items) != x.size:
        raise ShapeError(
            f"{len(items)} group labels do not fit the {x.size} entries of {short(x)}. Give one label for each "
            "entry, or a list of lists of positions."
        )
    if np.asarray(items).dtype.kind == "f":
        as_expression(items, "the group labels")
    _, labels, counts = np.unique(items, return_inverse=True, return_counts=True)
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(counts[:-1]))


def group_l1(x: Any, groups: Any, weights: Any = None) -> Expression:
    """Σ_g weights_g·‖x[g]‖₂, with weights of 1 by default.

    `groups` is a list of lists of flat positions, which may overlap or leave entries out; or a label for each entry
    (the weights then follow the sorted labels); or one size for consecutive groups.
    """
    x = operand(x, "group_l1")
    refuse_logistic(x, "a norm")
    members = _read_groups(groups, x)
    shares = setting(np.ones(len(members)) if weights is None else weights, "the weights of group_l1")
    require_real(shares, "group_l1")
    if shares.shape != (len(members),):
        raise ShapeError(f"{len(members)} groups need as many weights, not an array of shape {shares.shape}.")
    fixed = literal(shares)
    if fixed is not None and fixed.min() < 0:
        raise DataError(f"The weights of group_l1 must be nonnegative, but one is {fixed.min():g}.")
    flat, sizes = arrange.vec(x), np.array([len(group) for group in members])
    batches = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    norms = [entry_norm(flat[np.array([members[g] for g in batch])], 2, axis=1) for batch in batches]
    body = algebra.total(algebra.multiply(shares[np.concatenate(batches)], concatenate(norms)))
    if fixed is not None:
        positions, labels = np.concatenate(members), np.repeat(np.arange(len(members)), sizes)
        order = np.argsort(positions, kind="stable")
        body = GroupSum(flat[positions[order]], np.repeat(labels[order], 1 + x.is_complex), fixed, body)
    return called("group_l1", body, x, settings=(groups,), weights=weights)


def sorted_l1(x: Any, weights: Any) -> Expression:
    """Σ weightsᵢ·|x|₍ᵢ₎ with the largest entry first: the penalty of SLOPE. The weights must not increase."""
    x, shares = operand(x, "sorted_l1"), setting(weights, "the weights of sorted_l1")
    require_real(shares, "sorted_l1")
    if shares.shape != (x.size,):
        raise ShapeError(f"sorted_l1 of {x.size} entries needs as many weights, not an array of shape {shares.shape}.")
    body = configured(atoms.SortedL1, shares, np.ones(x.size), absolute(x) if x.is_complex else x, ())
    return called("sorted_l1", body, x, shares)
