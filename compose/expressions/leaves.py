"""Variables and parameters."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, flatten
from compose.errors import DataError, DCPError, ShapeError
from compose.expressions import data, notation
from compose.expressions.base import Expression, UsageError, require_real, require_square
from compose.expressions.constants import as_expression, dense_value


class Leaf(Expression):
    """A named array whose value can be set."""

    _prefix: str
    _numbers: "itertools.count[int]"
    #: As in CVXPY: `backward` carries gradients from variables to parameters, `derivative` deltas the other way.
    gradient: Any = None
    delta: Any = None

    def __init__(
        self,
        shape: Any,
        name: str | None,
        args: tuple[Expression, ...],
        *,
        nonneg: bool,
        nonpos: bool,
        symmetric: bool,
        PSD: bool,
        complex: bool,
    ) -> None:
        if name is not None and not isinstance(name, str):
            raise UsageError(f"The second argument is the name, not {name!r:.40}. Give a matrix's shape as a tuple.")
        self.name = name or f"{self._prefix}{next(self._numbers)}"
        self.notation = notation.named(self.name)
        super().__init__(data.as_shape(shape, self.name), args, bool(complex), ())
        self.nonneg = self._nonneg = bool(nonneg)
        self.nonpos = self._nonpos = bool(nonpos)
        self.symmetric, self.PSD = bool(symmetric or PSD), bool(PSD)
        self.version = 0
        self._value: Any = None
        if nonneg or nonpos or self.symmetric:
            require_real(self, "nonneg, nonpos, symmetric or PSD")
        if self.symmetric:
            require_square(self, "symmetric or PSD")

    def store(self, value: Any) -> None:
        """Set the value without checks or a copy."""
        self._value = value
        self.version += 1

    def _fitted(self, value: Matrix) -> Matrix:
        if value.shape != self.shape and not (self.size == 1 and value.size == 1):
            raise ShapeError(f"{self.name} has shape {self.shape}, but its new value has {value.shape}. Reshape it.")
        if value.dtype.kind == "c" and not self.is_complex:
            raise DataError(f"{self.name} is real, but its new value is complex. Declare it with complex=True.")
        return value.reshape(self.shape).astype(complex if self.is_complex else float, copy=False)

    def compute(self, values: list[Array], clip: bool) -> Array | None:
        if self._value is None:
            return None
        return flatten(self._value.toarray() if sp.issparse(self._value) else self._value, self.is_complex)


class Variable(Leaf):
    """An array of unknowns. Its `value` is the starting point before a solve and the solution after it.

    `bounds` is a pair (lower, upper); each is None, a number, an array or an expression of parameters.
    """

    _prefix, _numbers = "var", itertools.count(1)

    def __init__(
        self,
        shape: Any = (),
        name: str | None = None,
        *,
        nonneg: bool = False,
        nonpos: bool = False,
        bounds: Any = None,
        symmetric: bool = False,
        PSD: bool = False,
        complex: bool = False,
        value: Any = None,
        **others: Any,
    ) -> None:
        for attribute, setting in others.items():
            if setting is not False and attribute in ("integer", "boolean"):
                raise DCPError(f"{attribute} variables are not convex. Relax them with bounds=, or use a MIP solver.")
            if setting is not False:
                raise UsageError(
                    f"Variable has no attribute {attribute}. It has nonneg, nonpos, bounds, symmetric, PSD and "
                    "complex; state anything else as a constraint."
                )
        self._bounds = _read_bounds(bounds)
        # Bounds are children so that a walk finds their parameters.
        args = tuple(bound for bound in self._bounds if bound is not None and bound.has_parameters)
        super().__init__(shape, name, args, nonneg=nonneg, nonpos=nonpos, symmetric=symmetric, PSD=PSD, complex=complex)
        self._constant = False
        if bounds is not None:
            self._check_bounds()
        if value is not None:
            self.value = value

    def _check_bounds(self) -> None:
        low, high = self._bounds
        for bound in filter(None, self._bounds):
            require_real(self, "bounds")
            require_real(bound, "bounds")
            if bound.ndim > self.ndim or any(
                m not in (1, n) for m, n in zip(bound.shape[::-1], self.shape[::-1], strict=False)
            ):
                raise ShapeError(f"A bound of shape {bound.shape} does not fit {self.name}, of shape {self.shape}.")
        self._nonneg |= low is not None and low.is_nonneg()
        self._nonpos |= high is not None and high.is_nonpos()
        if not self.has_parameters:
            lower, upper = self.lower, self.upper
            lowest, highest = -np.inf if lower is None else lower, np.inf if upper is None else upper
            empty = np.ravel((lowest > highest) | (lowest == np.inf) | (highest == -np.inf))
            if empty.any():
                raise DataError(
                    f"The bounds of {self.name} leave no value for entry {np.argmax(empty)}. Give (lower, upper)."
                )

    def _bound(self, given: Expression | None, signed: bool, tighter: np.ufunc) -> Array | None:
        if given is None:
            return np.zeros(self.size) if signed else None
        bound = np.broadcast_to(dense_value(given), self.shape).flatten()
        return tighter(bound, 0.0) if signed else bound

    @property
    def lower(self) -> Array | None:
        """The flat lower bounds, from `nonneg` and `bounds`."""
        return self._bound(self._bounds[0], self.nonneg, np.maximum)

    @property
    def upper(self) -> Array | None:
        """The flat upper bounds, from `nonpos` and `bounds`."""
        return self._bound(self._bounds[1], self.nonpos, np.minimum)

    @property
    def value(self) -> Any:
        return self._value if self.shape or self._value is None else np.asarray(self._value).reshape(())[()]

    @value.setter
    def value(self, value: Any) -> None:
        role = f"the starting value of {self.name}"
        self.store(None if value is None else self._fitted(data.private_copy(value, role)).copy())

    def check(self) -> None:
        if self._value is not None:
            data.check_finite(np.asarray(self._value), f"the starting value of {self.name}")


def _read_bounds(bounds: Any) -> tuple[Expression | None, ...]:
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise DataError("bounds must be a pair (lower, upper); either may be None.")
    pair = tuple(
        None if bound is None else as_expression(bound, f"the {side} bound", allow_infinite=True)
        for bound, side in zip(bounds, ("lower", "upper"), strict=True)
    )
    for bound in filter(None, pair):
        if not bound.is_constant():
            raise DCPError(f"The bound {notation.short(bound)} holds a variable. State it as a constraint.")
    return pair


class Parameter(Leaf):
    """Data that can change between solves: a weight, an offset or a matrix. Its value is a private copy."""

    _prefix, _numbers = "param", itertools.count(1)
    #: An infinite entry is allowed where the parameter is only a bound, which each problem checks for itself.
    is_finite = True

    def __init__(
        self,
        shape: Any = (),
        name: str | None = None,
        value: Any = None,
        *,
        nonneg: bool = False,
        nonpos: bool = False,
        symmetric: bool = False,
        PSD: bool = False,
        complex: bool = False,
    ) -> None:
        super().__init__(shape, name, (), nonneg=nonneg, nonpos=nonpos, symmetric=symmetric, PSD=PSD, complex=complex)
        self.has_parameters = True
        if value is not None:
            self.value = value

    @property
    def data(self) -> Matrix:
        return self._value

    @property
    def value(self) -> Any:
        if sp.issparse(self._value):
            return self._value.copy()
        return None if self._value is None else self._value[()]

    @value.setter
    def value(self, value: Any) -> None:
        if value is None:
            self.store(None)
            return
        role = f"the value of the parameter {self.name}"
        keep_sparse = data.stays_sparse(value, allow_infinite=True) and self.size > 1
        array = data.sparse_copy(value, role) if keep_sparse else np.array(data.numeric(value, role), order="C")
        is_finite = keep_sparse or np.isfinite(array).all()
        if not is_finite:
            data.check_finite(array, role, allow_infinite=not self.is_complex)
        array = self._fitted(array)
        if (self.nonneg and array.min() < 0) or (self.nonpos and array.max() > 0):
            declared, entry = ("nonneg", array.min()) if self.nonneg and array.min() < 0 else ("nonpos", array.max())
            raise DataError(f"The parameter {self.name} is declared {declared}, but its new value holds {entry:g}.")
        if self.symmetric and abs(array - array.T).max() > 1e-8 * abs(array).max():
            raise DataError(f"The parameter {self.name} is declared symmetric, but its new value is not.")
        if not keep_sparse:
            array.flags.writeable = False
        self.store(array)
        self.is_finite, self.labelled = bool(is_finite), data.labels_of(value)

    def check(self) -> None:
        if self._value is None:
            raise DataError(f"The parameter {self.name} has no value. Set its .value before solving.")
