"""The base class of the tree: what every expression knows, and Python's operators on it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from compose.arrays import Array, Shape
from compose.errors import ComposeError, DCPError, ShapeError
from compose.expressions import traversal
from compose.expressions.notation import Printable, short

if TYPE_CHECKING:
    from compose.expressions.constraints import Constraint

Axis = int | tuple[int, ...] | None
#: An operand, and whether the result rises with it and whether it falls with it.
Input = tuple["Expression", bool, bool]

#: The functions behind an expression's operators and methods. They make its subclasses, so they lie above this module,
#: and `syntax` puts them here.
builders = SimpleNamespace()


class Labels(NamedTuple):
    """What kind of pandas table some data was, and its labels along each axis; None where they only count from 0."""

    kind: str
    axes: tuple[Any, ...]


class UsageError(ComposeError, TypeError):
    """An operation that has no meaning for expressions."""


class Expression(Printable):
    """An array-valued function of variables and parameters.

    `args` are the children that give the meaning; `operands` are what the user typed, which is what prints.
    """

    __array_priority__ = 100
    __pandas_priority__ = 5000
    __array_ufunc__: Any
    __array_function__: Any
    __hash__ = object.__hash__
    __reduce_ex__ = traversal.reduce_flat

    _nonneg = _nonpos = False
    _convex = _concave = True
    #: A constant that `matrix_value` can give as a sparse array.
    _sparse = False
    #: Computed from the rows of a Dask matrix, which have not been added up.
    _distributed = False
    #: Holds the scalar `logistic` of an array, which is an array in CVXPY; and whether it holds other summands too.
    _logistic = _beside_logistic = False
    #: Set on constants and parameters whose data came with labels.
    labelled: Labels | None = None

    def __init__(
        self, shape: Shape, args: tuple[Expression, ...], is_complex: bool, operands: tuple[Expression, ...]
    ) -> None:
        self.shape = shape
        self.size = math.prod(shape)
        self.args = args
        self.operands: tuple[Expression, ...] = operands
        self.is_complex = is_complex
        self.width = self.size * (2 if is_complex else 1)
        constant, affine, has_parameters, height = True, True, False, 0
        for child in args:
            constant &= child._constant
            affine &= child._affine
            has_parameters |= child.has_parameters
            if child._distributed:
                self._distributed = True
        for child in args + operands:
            height = max(height, child._height)
        # What has no entries depends on nothing.
        self._constant: bool = constant or not self.size
        self._affine: bool = affine or not self.size
        self.has_parameters: bool = has_parameters
        self._height: int = height + 1

    def _compose(self, inputs: Sequence[Input], linear: bool = True) -> None:
        """Set the curvature of a linear or convex function of the inputs by the composition rule."""
        if self._constant:
            return
        self._affine &= linear
        self._concave = linear
        for child, rises, falls in inputs:
            if not child._affine:
                self._convex &= (rises and child._convex) or (falls and child._concave)
                self._concave &= (rises and child._concave) or (falls and child._convex)

    def sources(self) -> Sequence[Expression]:
        """The children whose values `compute` takes."""
        return ()

    def compute(self, values: list[Array], clip: bool) -> Array | None:
        """The flat value, given the flat values of the sources."""
        raise NotImplementedError

    def broken_rule(self) -> str:
        """Why the curvature is unknown although that of the operands is known."""
        return "it mixes convex and concave parts"

    def check(self) -> None:
        """Raise if this node's data cannot be used as it now stands."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def value(self) -> Any:
        """The value at the current values of the variables and parameters, or None if one has none."""
        return traversal.evaluate(self)

    @property
    def curvature(self) -> str:
        if self._affine:
            return "CONSTANT" if self._constant else "AFFINE"
        return "CONVEX" if self._convex else "CONCAVE" if self._concave else "UNKNOWN"

    @property
    def sign(self) -> str:
        if self.is_nonneg():
            return "ZERO" if self.is_nonpos() else "NONNEGATIVE"
        return "NONPOSITIVE" if self.is_nonpos() else "UNKNOWN"

    def is_constant(self) -> bool:
        return self._constant

    def is_affine(self) -> bool:
        return self._affine

    def is_convex(self) -> bool:
        return self._convex

    def is_concave(self) -> bool:
        return self._concave

    def is_dcp(self) -> bool:
        return self._convex or self._concave

    def is_nonneg(self) -> bool:
        return self._nonneg

    def is_nonpos(self) -> bool:
        return self._nonpos

    def is_scalar(self) -> bool:
        return self.size == 1

    @property
    def T(self) -> Expression:
        return builders.transpose(self)

    @property
    def H(self) -> Expression:
        return self.conj().T

    def conj(self) -> Expression:
        return builders.conj(self)

    def reshape(self, *shape: Any, order: str = "C") -> Expression:
        return builders.reshape(self, shape[0] if len(shape) == 1 else shape, order)

    def flatten(self, order: str = "C") -> Expression:
        return builders.vec(self, order)

    def sum(self, axis: Axis = None, *, keepdims: bool = False) -> Expression:
        return builders.total(self, axis, keepdims)

    def mean(self, axis: Axis = None, *, keepdims: bool = False) -> Expression:
        return builders.mean(self, axis, keepdims)

    def plot(self, limits: tuple[float, float] = (-3.0, 3.0), step: float = 1.0) -> Any:
        """Draw a function of one scalar variable with its Moreau envelope, prox and conjugate; return the figure."""
        return builders.plot_atom(self, limits, step)

    def __getitem__(self, key: Any) -> Expression:
        return builders.index(self, key)

    def __len__(self) -> int:
        if not self.shape:
            raise UsageError(f"{short(self)} is a scalar, so it has no length or entries; use it as it is.")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expression]:
        return (self[position] for position in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __float__(self) -> float:
        raise UsageError(
            f"{short(self)} is an expression, not a number. Use compose's functions on it, not those of math or "
            "NumPy; after a solve its number is in .value."
        )

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        # One opaque object: this is how SciPy's sparse arrays tell that they should defer.
        if dtype is not None and np.dtype(dtype) != object:
            float(self)
        holder = np.empty((), dtype=object)
        holder[()] = self
        return holder

    def __add__(self, other: Any) -> Expression:
        return builders.add(self, other)

    def __radd__(self, other: Any) -> Expression:
        # The builtin sum starts from 0.
        return self if type(other) is int and other == 0 else builders.add(other, self)

    def __sub__(self, other: Any) -> Expression:
        return builders.add(self, other, -1)

    def __rsub__(self, other: Any) -> Expression:
        return builders.add(other, self, -1)

    def __neg__(self) -> Expression:
        return builders.negate(self)

    def __pos__(self) -> Expression:
        return self

    def __mul__(self, other: Any) -> Expression:
        return builders.times(self, other)

    def __rmul__(self, other: Any) -> Expression:
        return builders.times(other, self)

    def __truediv__(self, other: Any) -> Expression:
        return builders.divide(self, other)

    def __rtruediv__(self, other: Any) -> Expression:
        return builders.divide(other, self)

    def __matmul__(self, other: Any) -> Expression:
        return builders.product(self, other)

    def __rmatmul__(self, other: Any) -> Expression:
        return builders.product(other, self)

    def __pow__(self, exponent: Any) -> Expression:
        return builders.raised(self, exponent)

    def __rpow__(self, base: Any) -> Expression:
        return builders.exponential(base, self)

    def __abs__(self) -> Expression:
        return builders.absolute(self)

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return NotImplemented if other is None else builders.Equality(self, other)

    def __le__(self, other: Any) -> Constraint:
        return builders.Inequality(self, other)

    def __ge__(self, other: Any) -> Constraint:
        return builders.Inequality(other, self, flipped=True)

    def __rshift__(self, other: Any) -> Constraint:
        return builders.Semidefinite(self, other)

    def __lshift__(self, other: Any) -> Constraint:
        return builders.Semidefinite(other, self, flipped=True)

    __rlshift__ = __rshift__
    __rrshift__ = __lshift__

    def __lt__(self, other: Any) -> Constraint:
        raise DCPError(
            f"The strict inequality (< or >) on {short(self)} has no closed feasible set. "
            "Use <= or >=, with a small margin if you need one; in place of the builtin max or min, use compose's "
            "maximum or minimum."
        )

    __gt__ = __lt__

    def __ne__(self, other: Any) -> Any:
        if other is None:
            return NotImplemented
        raise DCPError(f"The constraint != on {short(self)} is not convex. Choose a side and use <= or >=.")


def refuse_logistic(expression: Expression, use: str) -> None:
    """Refuse a use of the scalar `logistic` that would mean something else with CVXPY's elementwise one."""
    if expression._logistic:
        raise ShapeError(
            f"In {short(expression)}, logistic is already the sum over all entries, so {use} would not act entry by "
            "entry as it does in CVXPY. Use softplus for the elementwise function, or sum(logistic(...)) for the total."
        )


def require_real(expression: Expression, use: str) -> None:
    if expression.is_complex:
        raise DCPError(f"{use} needs real values, but {short(expression)} is complex. Take its real, imag or abs.")


def require_square(expression: Expression, use: str) -> int:
    if expression.ndim != 2 or expression.shape[0] != expression.shape[1]:
        raise ShapeError(f"{use} needs a square matrix, but {short(expression)} has shape {expression.shape}.")
    return expression.shape[0]
