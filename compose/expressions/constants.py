"""Constants, and the conversion of operands into expressions and of matrix factors into operators."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse as sp

from compose import operators as ops
from compose.arrays import Array, Matrix, Shape, flatten
from compose.errors import DataError
from compose.expressions import data, notation
from compose.expressions.base import Expression
from compose.expressions.distributed import DaskMatrix, dask_leaf
from compose.expressions.traversal import evaluate, walk
from compose.operators.distributed import is_dask

Result = TypeVar("Result")


def _entry_text(entry: Any) -> str:
    return notation.number_text(entry.item())


class Constant(Expression):
    """Fixed data: a number, an array, a sparse matrix, a list or a pandas table.

    Small arrays are copied. Large float64 ones are borrowed, and a solve refuses to go on if they have changed.
    """

    _fingerprint: data.Fingerprint | None = None

    def __init__(self, value: Any, name: str | None = None) -> None:
        self._hold(value, name, "a constant")

    def _hold(self, value: Any, name: str | None, role: str, allow_infinite: bool = False) -> "Constant":
        self.name = name
        self.data: Matrix
        if type(value) in (int, float) and abs(value) < 1e308:
            self.data = np.array(float(value))
            self._signs = value >= 0, value <= 0
        elif data.stays_sparse(value, allow_infinite):
            self.data, self._sparse = data.sparse_copy(value, role), True
        else:
            array, self.labelled = data.numeric(value, role), data.labels_of(value)
            if array.size > data.BORROW_ABOVE and array.flags.forc and not allow_infinite:
                self.data, self._fingerprint = array.view(), data.Fingerprint(array, role)
                self.data.flags.writeable = False
            else:
                self.data = data.private_copy(array, role, allow_infinite)
        super().__init__(self.data.shape, (), self.data.dtype.kind == "c", ())
        return self

    @cached_property
    def notation(self) -> notation.Notation:  # type: ignore[override]
        if self.name is not None:
            return notation.named(str(self.name))
        if not self.shape:
            return notation.number(self.data.item())
        if self._sparse or self.size > 6:
            return notation.bulk(self.shape, "sparse" if self._sparse else "array")
        text = np.array2string(self.data, separator=", ", formatter={"all": _entry_text})
        return notation.Notation(" ".join(text.split()), " ".join(text.split()))

    @cached_property
    def _signs(self) -> tuple[bool, bool]:
        entries = self.data.data if self._sparse else self.data.ravel(order="K")
        if self.is_complex or entries[:64].min(initial=0) < 0 < entries[:64].max(initial=0):
            return False, False
        return bool(entries.min(initial=0) >= 0), bool(entries.max(initial=0) <= 0)

    def is_nonneg(self) -> bool:
        return self._signs[0]

    def is_nonpos(self) -> bool:
        return self._signs[1]

    @property
    def value(self) -> Any:
        return self.data.copy() if self._sparse else self.data[()]

    @property
    def T(self) -> Expression:
        if not (self._sparse or self._fingerprint):
            return super().T
        # Transposing the data itself keeps a sparse matrix sparse and a borrowed one borrowed.
        self.check()
        transposed = Constant(self.data.T, self.name and f"{self.name}.T")
        transposed.labelled = self.labelled and self.labelled._replace(axes=self.labelled.axes[::-1])
        return transposed

    def compute(self, values: list[Array], clip: bool) -> Array:
        return flatten(self.data.toarray() if self._sparse else self.data, self.is_complex)

    def check(self) -> None:
        if self._fingerprint is not None and not self._fingerprint.matches(self.data):
            raise DataError(
                f"The data {self!r} was changed after the model was built; arrays this large are borrowed, not copied. "
                "Build the model again, pass a copy, or use a Parameter for data that changes."
            )


class Zeros(Expression):
    """An array with no entries, or sums of none. The variables in `args` stay part of the model."""

    _nonneg = _nonpos = True

    def __init__(
        self, shape: Shape, printed: notation.Notation, args: tuple[Expression, ...], operands: tuple[Expression, ...]
    ) -> None:
        super().__init__(shape, args, False, operands)
        self.notation = printed
        self._constant = self._affine = True
        self._distributed = False

    def compute(self, values: list[Array], clip: bool) -> Array:
        return np.zeros(self.size)


class ImplicitMatrix(Expression):
    """A matrix that is known only as an operator. It stands on the left of `@` and has no value of its own."""

    def __init__(self, operator: ops.Operator, is_complex: bool) -> None:
        rows, columns = (length // (2 if is_complex else 1) for length in operator.shape)
        super().__init__((rows, columns), (), is_complex, ())
        self.operator = operator
        self.notation = notation.bulk(self.shape, "operator")


def as_expression(value: Any, role: str = "an argument", allow_infinite: bool = False) -> Expression:
    """The value itself, or a constant; `role` names the operand in errors."""
    if isinstance(value, Expression):
        return value
    if is_dask(value) and not allow_infinite:
        return dask_leaf(value, role)
    return Constant.__new__(Constant)._hold(value, None, role, allow_infinite)


def beside(other: Any, value: Any) -> Any:
    """Empty data is an error, unless it goes with an empty expression, as in `x[mask] <= limit[mask]`."""
    if isinstance(other, Expression) and not other.size and not isinstance(value, Expression) and 0 in np.shape(value):
        return Zeros(np.shape(value), notation.bulk(np.shape(value), "array"), (), ())
    return value


def as_operands(left: Any, right: Any, left_role: str, right_role: str) -> tuple[Expression, Expression]:
    return as_expression(beside(right, left), left_role), as_expression(beside(left, right), right_role)


def as_left_factor(value: Any) -> Expression:
    """What stands on the left of `@`. Each kind of matrix that is not held in memory becomes an operator here."""
    if hasattr(value, "matvec"):
        is_complex = np.dtype(value.dtype).kind == "c"
        return ImplicitMatrix(ops.external(value, is_complex), is_complex)
    if is_dask(value):
        return dask_leaf(value, "the matrix on the left of @", is_left_factor=True)
    return as_expression(value, "the matrix on the left of @")


def literal(expression: Expression) -> Array | None:
    """The value of an expression that has neither variables nor parameters, else None."""
    return np.asarray(evaluate(expression)) if expression._constant and not expression.has_parameters else None


def fixed_number(value: Any, role: str) -> float:
    """An option that must be one real number, known when the model is built."""
    if type(value) in (int, float) and math.isfinite(value):
        return float(value)
    number = literal(as_expression(value, role))
    if number is None or number.size != 1 or number.dtype.kind == "c":
        raise DataError(f"One fixed real number is needed for {role}, not {value!r:.60}.")
    return float(number.item())


def fixed_array(value: Any, role: str) -> Array:
    """An option that must be real data, known when the model is built."""
    array = literal(as_expression(value, role))
    if array is None or array.dtype.kind == "c":
        raise DataError(f"Fixed real numbers are needed for {role}, not {value!r:.60}.")
    return array


def current_value(expression: Expression) -> Matrix:
    """The value of a constant expression, without a copy of plain data; sums and multiples of sparse data stay so."""
    if hasattr(expression, "data"):
        if expression.has_parameters:
            expression.check()
        return expression.data
    for node in walk([expression]):
        if node.has_parameters:
            node.check()
    if not expression._sparse:
        return np.asarray(evaluate(expression))
    values: dict[Expression, Matrix] = {}
    nodes: list[Any] = walk([expression], lambda parent: parent.args if parent._sparse else ())
    for node in nodes:
        if node._sparse and node.args:
            values[node] = sp.csr_array(node.combine(*(values[child] for child in node.args)))
        else:
            values[node] = current_value(node)
    return values[expression]


def dense_value(expression: Expression) -> Array:
    value = current_value(expression)
    return value.toarray() if sp.issparse(value) else value


class Derived(Generic[Result]):
    """Something built from constant expressions, and built again only when one of their parameters has been set."""

    def __init__(self) -> None:
        self._entry: tuple[Any, Result] | None = None

    def get(self, sources: tuple[Expression, ...], build: Callable[[], Result]) -> Result:
        changing = [source for source in sources if source.has_parameters]
        stamp = [getattr(node, "version", 0) for node in walk(changing)] if changing else None
        entry = self._entry
        if entry is None or entry[0] != stamp:
            entry = self._entry = stamp, build()
        return entry[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Derived, ()


def matrix_operator(factor: Expression, transposed: bool) -> ops.Operator:
    """A constant matrix, or a vector as one row, as an operator that every use of the factor shares."""
    if isinstance(factor, ImplicitMatrix | DaskMatrix):
        return factor.operator
    transposed = transposed and factor.ndim == 2

    def build() -> ops.Operator:
        if transposed and not factor.is_complex:
            return ops.transpose(matrix_operator(factor, False))
        matrix = current_value(factor)
        matrix = matrix.reshape(1, -1) if factor.ndim == 1 else matrix.T if transposed else matrix
        return ops.complex_matrix(matrix) if factor.is_complex else ops.as_operator(matrix)

    return vars(factor).setdefault("_as_transposed" if transposed else "_as_operator", Derived()).get((factor,), build)
