"""Products with a large dense matrix in single precision, which reads half the memory, at no cost in accuracy.

Only the change since the last product is multiplied roughly, so the errors shrink with the steps of the method.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import singledispatch

import numpy as np

from compose.arrays import Array, length
from compose.backends.splits.parts import SmoothPart
from compose.budget import memory_budget
from compose.operators import Dense, Operator
from compose.operators.blocks import BlockRow
from compose.operators.centred import Centred
from compose.operators.products import Scaled

#: A smaller matrix is read from a fast cache anyway.
LEAST_ENTRIES = 4e5
#: An exact product comes once the changes have fallen to this share of their sum, before old errors can matter.
REFRESH_SHARE = 1e-4
#: Single precision is given up if it errs by this share of the changes, as where large entries cancel.
WORST_ERROR = 1e-5
#: It is checked against an exact product after this many, and again each time their number has grown by the factor.
FIRST_CHECK, CHECK_GROWTH = 4, 8


def mixed_precision(smooth: SmoothPart) -> SmoothPart:
    """The same function, for one run whose points converge."""
    mixed = copy.copy(smooth)
    mixed.terms = [
        term
        if (rough := _rounded(term.operator)) is term.operator
        else replace(term, operator=_Mixed(term.operator, rough))
        for term in smooth.terms
    ]
    return mixed


class _Mixed(Operator):
    def __init__(self, exact: Operator, rough: Operator) -> None:
        self.shape, self._exact = exact.shape, exact
        self._forward, self._backward = _Running(exact.apply, rough.apply), _Running(exact.adjoint, rough.adjoint)

    def apply(self, x: Array) -> Array:
        return self._forward(x)

    def adjoint(self, y: Array) -> Array:
        return self._backward(y)

    def exact_norm(self) -> float:
        return self._exact.norm


class _Running:
    """The images of a sequence of vectors under one map."""

    def __init__(self, exact: Callable[[Array], Array], rough: Callable[[Array], Array]) -> None:
        self._exact, self._rough = exact, rough
        self._last: tuple[Array, Array] | None = None
        self._trusted = True
        self._calls, self._next_check = 0, FIRST_CHECK
        #: How far the vector and its image have moved since the last exact product.
        self._travel = self._image_travel = 0.0

    def __call__(self, x: Array) -> Array:
        if not (self._trusted and x.any()):
            return self._exact(x)
        if self._last is None:  # A warm start may never travel far enough to drown an error here.
            self._last = (x, self._exact(x))
        if length(x - self._last[0]) > length(x):
            self._last, self._travel, self._image_travel = (np.zeros(1), np.zeros(1)), 0.0, 0.0
        change = x - self._last[0]
        if not (distance := length(change)):
            return self._last[1]
        increment = self._rough(change)
        image = self._last[1] + increment
        self._calls += 1
        self._travel += distance
        self._image_travel += length(increment)
        is_due = self._calls >= self._next_check or distance < REFRESH_SHARE * self._travel
        if is_due or not 0 < self._image_travel < math.inf:
            rough, image = image, self._exact(x)
            self._trusted = length(rough - image) < WORST_ERROR * self._image_travel
            self._travel, self._image_travel, self._next_check = 0.0, 0.0, CHECK_GROWTH * self._calls
        self._last = (x, image)
        return image


class _Single(Operator):
    def __init__(self, array: Array) -> None:
        self.shape, self._array = array.shape, array.astype(np.float32)

    def apply(self, x: Array) -> Array:
        return _product(self._array, x)

    def adjoint(self, y: Array) -> Array:
        return _product(self._array.T, y)


def _product(array: Array, x: Array) -> Array:
    unit = float(np.abs(x).max()) or 1.0
    return unit * (array @ (x / unit).astype(np.float32)).astype(float)


@singledispatch
def _rounded(operator: Operator) -> Operator:
    """The operator with its large dense matrices in single precision; itself if it has none."""
    return operator


@_rounded.register
def _(operator: Dense) -> Operator:
    worthwhile = operator.entries >= LEAST_ENTRIES and 4 * operator.entries <= memory_budget() / 2
    return _Single(operator.array) if worthwhile else operator


@_rounded.register
def _(operator: Scaled | Centred) -> Operator:
    if (core := _rounded(operator.core)) is operator.core:
        return operator
    operator = copy.copy(operator)
    operator.core = core
    return operator


@_rounded.register
def _(operator: BlockRow) -> Operator:
    blocks = [(start, _rounded(block)) for start, block in operator.blocks]
    return operator if blocks == operator.blocks else BlockRow(blocks, operator.shape[1])
