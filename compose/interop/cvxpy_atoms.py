"""What each of CVXPY's atoms is in compose, by the name of its class, so that this module needs no CVXPY."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from compose import budget
from compose import language as co
from compose.errors import DCPError
from compose.expressions import Alias, Constant, Expression, algebra, arrange
from compose.expressions.constants import dense_value, literal
from compose.expressions.linear import StackProduct

#: From a node and its translated arguments to an expression; None if compose has no atom for this case.
Rule = Callable[..., Expression | None]


def _plain(function: Callable[..., Expression]) -> Rule:
    return lambda node, *args: function(*args)


def _along_axes(function: Callable[..., Expression]) -> Callable[..., Expression]:
    def rule(node: Any, *args: Expression) -> Expression:
        return function(*args, axis=getattr(node, "axis", None), keepdims=getattr(node, "keepdims", False))

    return rule


def _on_one_matrix(function: Callable[[Expression], Expression]) -> Rule:
    return lambda node, x: function(x) if x.ndim == 2 else None


def _signed(nonneg: bool, nonpos: bool) -> Rule:
    return lambda node, x: Alias(x, x.notation, x.operands, nonneg, nonpos)


def _total(node: Any, total: Expression, *terms: Expression) -> Expression:
    for term in terms:
        budget.check()
        total = algebra.add(total, term)
    return total


def _product(node: Any, left: Expression, right: Expression) -> Expression:
    if not left.shape or not right.shape:
        return left * right
    if not (left.is_constant() and left.ndim > 2 or right.is_constant() and right.ndim > 2):
        return left @ right
    left, right = left if left.ndim > 1 else left[None, :], right if right.ndim > 1 else right[:, None]
    if left.is_constant():
        return _stack_times(left, right)
    return _flipped(_stack_times(_flipped(right), _flipped(left))) if right.is_constant() else left @ right


def _flipped(x: Expression) -> Expression:
    return co.transpose(x, (*range(x.ndim - 2), x.ndim - 1, x.ndim - 2))


def _stack_times(stack: Expression, x: Expression) -> Expression:
    """A stack of constant matrices times one matrix, or times one for each."""
    counts, (rows, inner) = np.broadcast_shapes(stack.shape[:-2], x.shape[:-2]), stack.shape[-2:]
    shape = (*counts, rows, x.shape[-1])
    if x.ndim == 2:
        return arrange.viewed(arrange.viewed(stack, (stack.size // inner, inner)) @ x, shape)
    stack, x = (e if e.shape[:-2] == counts else arrange.broadcast(e, counts + e.shape[-2:]) for e in (stack, x))
    if not (stack.has_parameters or stack.is_complex or x.is_complex):
        return StackProduct(stack, x, shape, algebra.AT, (stack, x))
    # Joining the matrices' products handles the result once for each; summing all products of entries, `inner` times.
    if np.prod(counts) < inner:
        return arrange.viewed(co.vstack([stack[at] @ x[at] for at in np.ndindex(counts)]), shape)
    return algebra.total(algebra.multiply(stack[..., None], x[..., None, :, :]), -2)


def _multiply(node: Any, left: Expression, right: Expression) -> Expression:
    return left * right if 1 in (left.size, right.size) else co.multiply(left, right)


def _diagonals(node: Any, x: Expression) -> Expression:
    return co.diag(x, node.k) if x.size > 1 or node.k else x


def _trace(node: Any, x: Expression) -> Expression:
    index = np.arange(x.shape[-1])
    return co.trace(x) if x.ndim == 2 else co.sum(x[..., index, index], axis=-1)


def _upper_triangle(node: Any, x: Expression) -> Expression:
    return co.upper_tri(x) if x.ndim == 2 else x[(..., *np.triu_indices(x.shape[-1], 1))]


def _convolution(node: Any, kernel: Expression, x: Expression) -> Expression:
    return co.convolve(kernel if kernel.ndim == 1 else co.vec(kernel), x if x.ndim == 1 else co.vec(x))


def _power(node: Any, x: Expression) -> Expression | None:
    return co.power(x, float(node.p.value)) if not node.p.parameters() else None


def _pnorm(node: Any, x: Expression) -> Expression | None:
    return co.pnorm(x, float(node.original_p), node.axis, node.keepdims) if node.original_p >= 1 else None


def _quad_over_lin(node: Any, x: Expression, y: Expression) -> Expression:
    if y.size == 1 and (y.data if isinstance(y, Constant) else literal(y)) == 1:
        return _along_axes(co.sum_squares)(node, x)
    return _along_axes(co.quad_over_lin)(node, x, y)


def _quad_form(node: Any, x: Expression, matrix: Expression) -> Expression:
    kind = type(node.args[1]).__name__
    if kind == "nsd_wrap" or (matrix.has_parameters and node.args[1].is_nsd() and not node.args[1].is_psd()):
        return -co.quad_form(x, -matrix, assume_PSD=True)
    try:
        return co.quad_form(x, matrix, assume_PSD=kind == "psd_wrap")
    except DCPError:
        if matrix.has_parameters or not matrix.is_constant() or not node.is_dcp():
            raise
    # CVXPY forgives more rounding in the matrix than compose does, and drops the eigenvalues of the wrong sign.
    sign, form = 1 if node.is_convex() else -1, dense_value(matrix)
    eigenvalues, vectors = np.linalg.eigh(sign * (form + form.conj().T) / 2)
    nearest = (vectors * np.maximum(eigenvalues, 0)) @ vectors.conj().T
    return sign * co.quad_form(x, nearest, assume_PSD=True)


def _geo_mean(node: Any, x: Expression) -> Expression | None:
    axis, kept = getattr(node, "axis", None), getattr(node, "_keep", slice(None))
    if isinstance(axis, tuple):
        return None
    weights = np.zeros(x.size // node.size)
    weights[kept] = np.asarray(node.p, dtype=float)
    return co.geo_mean(co.vec(x, "F") if axis is None and x.ndim > 1 else x, weights, axis=axis)


def _sum_largest(node: Any, x: Expression) -> Expression:
    return co.sum_largest(x, float(node.k), getattr(node, "axis", None))


def _matrix_frac(node: Any, x: Expression, matrix: Expression) -> Expression | None:
    return co.matrix_frac(x, matrix) if matrix.is_constant() and not matrix.has_parameters else None


#: The atoms that broadcast their arguments against one another.
BROADCASTING = frozenset({"AddExpression", "multiply", "DivExpression", "maximum", "minimum", "kl_div", "rel_entr"})

#: A result may differ from the node in axes of length one, which the caller mends.
RULES: dict[str, Rule] = {
    **{
        name: _plain(getattr(co, name))
        for name in (
            *("abs", "exp", "log", "log1p", "entr", "kl_div", "rel_entr", "maximum", "minimum"),
            *("conj", "real", "imag", "kron", "normNuc"),
        )
    },
    **{name: _along_axes(getattr(co, name)) for name in ("max", "min", "norm1", "norm_inf", "log_sum_exp")},
    **{name: _on_one_matrix(getattr(co, name)) for name in ("lambda_max", "log_det", "sigma_max")},
    "AddExpression": _total,
    "NegExpression": _plain(algebra.negate),
    "MulExpression": _product,
    "multiply": _multiply,
    "DivExpression": _plain(algebra.divide),
    "Sum": _along_axes(co.sum),
    "Trace": _trace,
    "trace": _trace,
    "index": lambda node, x: x[node._orig_key],
    "special_index": lambda node, x: x[node.key],
    "reshape": lambda node, x: co.reshape(x, node.shape, node.order),
    "transpose": lambda node, x: co.transpose(x, node.axes),
    "Promote": lambda node, x: arrange.broadcast(arrange.viewed(x, ()), node.shape),
    "broadcast_to": lambda node, x: co.broadcast_to(x, node.shape),
    "Hstack": lambda node, *pieces: co.hstack(pieces),
    "Vstack": lambda node, *pieces: co.vstack(pieces),
    "Concatenate": lambda node, *pieces: co.concatenate(pieces, node.axis),
    "diag_vec": _diagonals,
    "diag_mat": _diagonals,
    "upper_tri": _upper_triangle,
    "cumsum": lambda node, x: co.cumsum(x, node.axis) if x.shape else x,
    "conv": _convolution,
    "convolve": _convolution,
    "Wrap": lambda node, x: x,
    "nonneg_wrap": _signed(True, False),
    "nonpos_wrap": _signed(False, True),
    "logistic": _plain(co.softplus),
    "huber": lambda node, x, threshold: co.huber(x, threshold),
    "Power": _power,
    "power": _power,
    "Pnorm": _pnorm,
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
    "MatrixFrac": _matrix_frac,
    "GeoMean": _geo_mean,
    "geo_mean": _geo_mean,
    "sum_largest": _sum_largest,
}


def kind_of(node: Any) -> str:
    """The name under which a node is translated. A subclass may mean something else, so only known ones count."""
    return _kind(node.__class__)


@functools.cache
def _kind(cls: type) -> str:
    name = cls.__name__.removesuffix("Approx")
    if not cls.__module__.startswith("cvxpy."):
        return f"{cls.__module__}.{name}"
    return "Wrap" if name.endswith("_wrap") and name not in RULES else name
