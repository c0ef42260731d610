"""CVXPY's variables and parameters, each tied to what stands for it in compose."""

import warnings
from copy import deepcopy
from typing import Any

import numpy as np
import scipy.sparse as sp

from compose import language as co
from compose.arrays import Array
from compose.expressions import Alias, Constraint, Expression, Parameter, Variable, arrange
from compose.expressions.constants import Zeros
from compose.expressions.definiteness import is_semidefinite
from compose.expressions.notation import named
from compose.interop.cvxpy_errors import discrete
from compose.language.spectral import real_form

_STRUCTURES = ("imag", "diag", "NSD", "hermitian", "sparsity")
_MATRIX_STRUCTURES = ("symmetric", "PSD", "NSD", "hermitian", "diag")


def _current(node: Any) -> Any:
    if not node.args and node.sparse_idx is None:
        return node.value
    # CVXPY warns whenever the value of a leaf with a sparsity pattern is read.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return node.value


def _same(a: Any, b: Any) -> bool:
    if type(a) is type(b) is np.ndarray:
        return a.shape == b.shape and a.tobytes() == b.tobytes() if a.dtype == b.dtype else np.array_equal(a, b)
    if sp.issparse(a) or sp.issparse(b):
        return sp.issparse(a) and sp.issparse(b) and (a != b).nnz == 0
    return np.array_equal(a, b)


def _as_declared(value: Any, source: Any) -> Any:
    """CVXPY accepts a value that has its declared sign, or is semidefinite, but for rounding."""
    if value is None:
        return None
    if source.is_nonneg() and np.min(value) < 0:
        value = value.maximum(0) if sp.issparse(value) else np.maximum(value, 0.0)
    if source.is_nonpos() and np.max(value) > 0:
        value = value.minimum(0) if sp.issparse(value) else np.minimum(value, 0.0)
    sign = 0 if source.args or source.ndim != 2 else source.attributes["PSD"] - source.attributes["NSD"]
    if sign and not sp.issparse(value):
        value = (value + value.conj().T) / 2
        if np.iscomplexobj(value) or not is_semidefinite(sign * value):
            values, vectors = np.linalg.eigh(sign * value)
            value = sign * (vectors * np.maximum(values, 0.0)) @ vectors.conj().T
    return value


class ParameterLink:
    """A parameter, or a function of parameters that only CVXPY can evaluate."""

    def __init__(self, source: Any) -> None:
        self.source = source
        signs = {"nonneg": source.is_nonneg(), "nonpos": source.is_nonpos()}
        self.parameter = Parameter(source.shape, source.name()[:60], complex=source.is_complex(), **signs)
        self.is_leaf = not source.args
        self._seen: Any = None
        self._version = self.parameter.version

    def read(self) -> None:
        """Take over a value that is new on either side. An unchanged one keeps all that was computed from it."""
        value = _current(self.source)
        if not _same(value, self._seen):
            self.parameter.value, self._seen = _as_declared(value, self.source), deepcopy(value)
        elif self.is_leaf and self.parameter.version != self._version:
            self.source.value, self._seen = self.parameter.value, self.parameter.data
        self._version = self.parameter.version


def _scattered(entries: Expression, shape: tuple[int, ...], places: tuple[Array, ...]) -> Expression:
    positions = np.full(shape, -1)
    positions[places] = np.arange(entries.size)
    return arrange.take(entries, positions, entries.notation)


def _structured(source: Any, shape: tuple[int, ...]) -> Expression:
    """A variable with a structure that compose's own lack, as a linear map of its free entries."""
    flags, name = source.attributes, source.name()
    if len(shape) > 2 and any(flags[flag] for flag in _MATRIX_STRUCTURES):
        return co.stack([_structured(source, shape[1:]) for _ in range(shape[0])])
    if flags["diag"] or flags["sparsity"]:
        places = np.diag_indices(shape[0]) if flags["diag"] else tuple(source.sparse_idx)
        entries = Variable(len(places[0]), name, complex=flags["complex"])
        return _scattered(1j * Variable(entries.shape, name) if flags["imag"] else entries, shape, places)
    if flags["imag"]:
        return 1j * Variable(shape, name, symmetric=flags["symmetric"])
    if not source.is_complex():
        matrix = Variable(shape, name, symmetric=True, PSD=flags["PSD"] or flags["NSD"])
        return -matrix if flags["NSD"] else matrix
    real = Variable(shape, name, symmetric=True)
    if flags["symmetric"]:
        return real + 1j * Variable(shape, name, symmetric=True)
    if real.size == 1:
        return arrange.broadcast(real, shape, is_complex=True)
    upper = co.vec_to_upper_tri(Variable(shape[0] * (shape[0] - 1) // 2, name), strict=True)
    return real + 1j * (upper - upper.T)


class VariableLink:
    """A variable, the expression that stands for it, and the constraints that this needs besides."""

    def __init__(self, source: Any, bounds: list[Any]) -> None:
        flags, name = source.attributes, source.name()
        for flag in ("integer", "boolean"):
            if flags[flag] is not False and len(np.atleast_1d(flags[flag])):
                raise discrete(f"The variable {name} is {flag}")
        self.source = source
        self.constraints: list[Constraint] = []
        self._seen: Any = None
        nonneg, nonpos = flags["nonneg"] or flags["pos"], flags["nonpos"] or flags["neg"]
        self.expression: Expression
        if not source.size:
            self.expression = Zeros(source.shape, named(name), (), ())
            return
        is_plain_matrix = source.ndim == 2 and not flags["complex"]
        symmetric = flags["symmetric"] or flags["PSD"]
        if not any(flags[flag] for flag in _STRUCTURES) and (is_plain_matrix or not symmetric):
            self.expression = Variable(
                source.shape,
                name,
                nonneg=nonneg,
                nonpos=nonpos,
                bounds=bounds or None,
                **{flag: flags[flag] for flag in ("symmetric", "PSD", "complex")},
            )
            return
        body = _structured(source, source.shape)
        self.expression = Alias(body, named(name), (), source.is_nonneg(), source.is_nonpos())
        lower, upper = bounds or (None, None)
        self.constraints += [body >= low for low in (lower, 0 if nonneg else None) if low is not None]
        self.constraints += [body <= high for high in (upper, 0 if nonpos else None) if high is not None]
        if source.is_complex() and (flags["PSD"] or flags["NSD"]):
            signed = body if flags["PSD"] else -body
            self.constraints += [real_form(signed[place]) >> 0 for place in np.ndindex(source.shape[:-2])]

    def read(self) -> None:
        """Start from a value that the user has set in CVXPY since the last solve."""
        if isinstance(self.expression, Variable) and not _same(self.source.value, self._seen):
            self.expression.value = self.source.value
            self._seen = self.expression.value

    def write(self, solved: bool) -> Any:
        value = self.expression.value
        if solved and value is None:  # Nothing depends on it, as in x ** 0.
            value = np.zeros(self.source.shape)
        self._seen = value
        if value is not None:
            value = sp.diags_array(value.diagonal()) if self.source.attributes["diag"] else np.array(value)
        self.source.save_value(value)
        return value
