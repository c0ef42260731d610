"""Users' data, checked and turned into float64 or complex128 arrays."""

import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, Shape
from compose.budget import memory_limit
from compose.errors import DataError, ShapeError
from compose.expressions.base import Expression, Labels
from compose.operators.distributed import is_dask

#: Arrays with more entries than this are borrowed, not copied.
BORROW_ABOVE = 250_000


def _index_text(index: Any) -> str:
    entries = tuple(int(entry) for entry in index)
    return "" if not entries else f" at index {entries[0] if len(entries) == 1 else entries}"


def _first(mask: Array) -> tuple[Any, ...]:
    return np.unravel_index(np.argmax(mask), mask.shape)


def _non_finite(role: str, entry: complex, index: Any) -> DataError:
    kind = "NaN" if np.isnan(entry) else f"an infinity ({entry})"
    return DataError(
        f"There is {kind} in {role}{_index_text(index)}. Data must be finite: drop or fill the entry. "
        "(Only a bound may be infinite.)"
    )


def check_finite(array: Array, role: str, allow_infinite: bool = False) -> None:
    good = ~np.isnan(array) if allow_infinite else np.isfinite(array)
    if not good.all():
        index = _first(~good)
        raise _non_finite(role, array[index], index)


def _from_objects(array: Array, role: str) -> Array:
    """Numbers held as Python objects: fractions, decimals, huge integers, or pandas columns of mixed types."""
    for index, entry in np.ndenumerate(array):
        where = f"{role}{_index_text(index)}"
        if isinstance(entry, Expression):
            raise DataError(f"There is an expression in {where}. Join expressions with hstack, vstack or bmat.")
        if entry is None or type(entry).__name__ in ("NAType", "NaTType"):
            raise DataError(f"There is a missing value ({entry}) in {where}. Drop or fill the entry.")
        if isinstance(entry, str | bytes):
            raise DataError(f"There is text ({entry!r:.40}) in {where}. Data must be numeric: drop or encode it.")
        if not isinstance(entry, numbers.Number | np.bool_):
            raise DataError(f"There is a {type(entry).__name__} in {where}, where numeric data is needed.")
    try:
        converted = array.astype(complex)
    except OverflowError as error:
        raise DataError(f"A number in {role} is too large for float64. Rescale the data.") from error
    return converted if converted.imag.any() else converted.real


def _from_pandas(table: Any, role: str) -> Array:
    dtypes = table.dtypes.items() if table.ndim == 2 else [(table.name, table.dtype)]
    kinds = set()
    for column, dtype in dtypes:
        kinds.add(dtype.kind)
        if dtype.kind in "mM":
            raise DataError(f"Column {column!r} of {role} holds times, not numeric data. Convert it to numbers.")
        if dtype.kind not in "biufc":
            values = table[column] if table.ndim == 2 else table
            _from_objects(np.asarray(values, dtype=object), f"column {column!r} of {role}")
    if kinds <= set("biuf"):
        return table.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(table)


def labels_of(value: Any) -> Labels | None:
    """The labels of a pandas table, unless they only count from 0."""
    if not hasattr(value, "iloc") or is_dask(value):
        return None
    counts = [axis.dtype.kind in "iu" and np.array_equal(axis, np.arange(len(axis))) for axis in value.axes]
    if all(counts):
        return None
    name = f" {value.name!r:.40}" if value.ndim == 1 and value.name is not None else ""
    axes = tuple(None if only_counts else axis for axis, only_counts in zip(value.axes, counts, strict=True))
    return Labels(type(value).__name__ + name, axes)


def numeric(value: Any, role: str) -> Array:
    """A dense float64 or complex128 array, which may be the user's own and may hold NaN."""
    if type(value) is not np.ndarray:
        if sp.issparse(value):
            value = _widened(value, role).toarray()
        elif is_dask(value):
            if getattr(value, "ndim", 1) > 1:
                raise DataError(
                    f"As {role}, a Dask matrix would have to be gathered. It can stand on the left of @, or hold "
                    "labels, weights or offsets for such a product. If it fits in memory, pass its .compute()."
                )
            return numeric(value.compute(), role)
        elif np.ma.is_masked(value):
            where = _index_text(_first(np.ma.getmaskarray(value)))
            raise DataError(f"There is a masked entry in {role}{where}. Use .filled(...), or drop the masked entries.")
        elif hasattr(value, "iloc"):
            value = _from_pandas(value, role)
        elif hasattr(value, "matvec"):
            raise DataError(f"A LinearOperator cannot be {role}. It can only stand on the left of @.")
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise DataError(f"The rows of {role} have different lengths. Make it rectangular.") from error
    if value.size == 0:
        raise DataError(f"There are no entries in {role}: it is empty, with shape {value.shape}.")
    if value.dtype.kind in "OUST":
        return _from_objects(value.astype(object), role)
    if value.dtype.kind not in "biufc":
        raise DataError(f"The type of {role} is {value.dtype}, which is not numeric. Convert it to floats.")
    return value.astype(np.complex128 if value.dtype.kind == "c" else np.float64, copy=False)


def private_copy(value: Any, role: str, allow_infinite: bool = False) -> Array:
    """A checked, dense, read-only copy."""
    array = np.array(numeric(value, role), order="C")
    check_finite(array, role, allow_infinite)
    array.flags.writeable = False
    return array


def stays_sparse(value: Any, allow_infinite: bool) -> bool:
    """Bounds with infinite entries are held as dense arrays."""
    return sp.issparse(value) and value.ndim == 2 and not (allow_infinite and np.isinf(value.tocsr().data).any())


def _widened(value: Matrix, role: str) -> Matrix:
    if 0 in value.shape:
        raise DataError(f"There are no entries in {role}: it is empty, with shape {value.shape}.")
    dtype = np.complex128 if value.dtype.kind == "c" else np.float64
    if value.ndim != 2 or value.format == "coo":
        # Widen before duplicates are added up, or small integers would wrap.
        entries = value.tocoo()
        matrix = sp.coo_array((entries.data.astype(dtype), entries.coords), shape=value.shape)
        matrix = matrix.tocsr() if value.ndim == 2 else matrix
    else:
        rows = value.tocsr()
        index = np.int32 if max(*value.shape, rows.nnz) < 2**31 else np.int64
        parts = rows.data.astype(dtype), rows.indices.astype(index), rows.indptr.astype(index)
        matrix = sp.csr_array(parts, shape=value.shape)
    matrix.sum_duplicates()
    return matrix


def sparse_copy(value: Matrix, role: str) -> Matrix:
    """A checked copy in compressed rows."""
    matrix = _widened(value, role)
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        bad = np.argmax(~np.isfinite(entries.data))
        raise _non_finite(role, entries.data[bad], [axis[bad] for axis in entries.coords])
    return matrix


class Fingerprint:
    """One product of a borrowed array with a fixed vector: it shows NaN and infinity now, and a change later."""

    def __init__(self, array: Array, role: str) -> None:
        self.product = self._product(self._rows(array))
        if not np.isfinite(self.product).all():
            check_finite(array, role)

    @staticmethod
    def _rows(array: Array) -> Array:
        return array if array.ndim == 2 else array.reshape(-1, array.shape[-1], order="A")

    @staticmethod
    def _product(rows: Array) -> Array:
        columns = rows.shape[1]
        with np.errstate(all="ignore"):
            return rows @ ((0.5 + np.random.default_rng(0).random(columns)) / (2 * columns))

    def matches(self, array: Array) -> bool:
        rows = self._rows(array)
        product = self._product(rows)
        differing = np.flatnonzero(product != self.product)
        # Another number of BLAS threads may round differently.
        for chunk in np.array_split(differing, 1 + differing.size * rows.shape[1] // BORROW_ABOVE):
            if chunk.size:
                rounding = 1e-14 * self._product(np.abs(rows[chunk]))
                if not (np.isfinite(rounding) & (np.abs(product[chunk] - self.product[chunk]) <= rounding)).all():
                    return False
        return True


def check_fits(shape: Shape, role: str) -> None:
    """Refuse a shape whose entries, with the few copies that any method needs, are more than the process may hold."""
    size = math.prod(shape)
    if 4 * 8 * size > memory_limit():
        raise ShapeError(
            f"The shape {shape} of {role} is too large: one copy takes {8 * size // 10**9:,} GB, a solve needs "
            f"several, and this process may use {memory_limit() / 1e9:.0f} GB. Check the shape, or use a smaller model."
        )


def as_shape(shape: Any, role: str) -> Shape:
    lengths = tuple(shape) if isinstance(shape, tuple | list | np.ndarray) else (shape,)
    if not all(isinstance(n, numbers.Integral) and not isinstance(n, bool) and int(n) > 0 for n in lengths):
        raise ShapeError(f"The shape of {role} must be a positive integer or a tuple of them, not {shape!r:.60}.")
    checked = tuple(map(int, lengths))
    check_fits(checked, role)
    return checked
