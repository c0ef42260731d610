"""Quadratic forms, by name and as the product `x @ S @ x`."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from compose import atoms
from compose.arrays import Matrix
from compose.errors import DCPError, ShapeError
from compose.expressions import algebra, arrange
from compose.expressions.base import Expression, require_square
from compose.expressions.compositions import applied
from compose.expressions.constants import current_value
from compose.expressions.definiteness import is_semidefinite, symmetric
from compose.expressions.likeness import same
from compose.expressions.linear import Map, MatMul, Negate, Product
from compose.expressions.nonlinear import Alias, Apply, unaliased
from compose.expressions.notation import short


def real_matrix(matrix: Matrix) -> Matrix:
    """A complex matrix as the real one that acts on interleaved real and imaginary parts."""
    kron = functools.partial(sp.kron, format="csr") if sp.issparse(matrix) else np.kron
    return kron(matrix.real, np.eye(2)) + kron(matrix.imag, np.array([[0.0, -1.0], [1.0, 0.0]]))


def form_atom(name: str, is_complex: bool, assume_PSD: bool, matrix: Matrix) -> atoms.ConvexAtom:
    matrix = symmetric(real_matrix(matrix) if is_complex else matrix, name)
    if not (assume_PSD or is_semidefinite(matrix)):
        raise DCPError(
            f"The matrix {name} of quad_form is indefinite by more than rounding, so the form is not convex. Check "
            "how it was made, or clip its negative eigenvalues. assume_PSD=True skips this test."
        )
    return atoms.QuadForm(matrix)


def require_fit(x: Expression, P: Expression, name: str) -> None:
    if P.ndim != 2 or x.ndim > 2 or (x.shape or (1,))[0] != require_square(P, name):
        raise ShapeError(f"In {name}, {short(x)}, of shape {x.shape}, does not fit a matrix of shape {P.shape}.")


def quadratic_form(x: Expression, P: Expression, assume_PSD: bool = False) -> Expression:
    """xᴴPx for a vector that holds variables and a constant matrix that fits it."""
    is_complex = x.is_complex or P.is_complex
    argument = arrange.broadcast(x, x.shape, is_complex)
    make = functools.partial(form_atom, short(P, 60), is_complex, assume_PSD)
    if P.has_parameters:
        stand_in = atoms.QuadForm(sp.eye_array(argument.width, format="csr"))
        return Apply(stand_in, argument, (), inputs=[(x, 0)], make=make, settings=(P,))
    matrix = current_value(P)
    concave = not assume_PSD and matrix.diagonal().real.sum() < 0
    body = Apply(make(-matrix if concave else matrix), argument, (), inputs=[(x, 0)], settings=(P,))
    return -body if concave else body


def _is_vector(x: Expression) -> bool:
    return x.ndim == 1 or (x.ndim == 2 and 1 in x.shape)


def _is_view(x: Expression) -> bool:
    """Whether the node only turns a vector into a row or a column."""
    if not isinstance(x, Map) or x.size != x.args[0].size or not _is_vector(x.args[0]):
        return False
    select = x.signature().selection()
    return select is not None and np.array_equal(select.index, range(x.size)) and bool(np.all(select.weights == 1))


class _Reading(NamedTuple):
    """A vector as matrices, outermost first, and scalars that multiply a core."""

    core: Expression
    products: tuple[MatMul, ...]
    scalings: tuple[Negate | Product, ...]


def _readings(x: Expression) -> Iterator[_Reading]:
    """The ways to read a vector, with more and more matrices taken out of the core."""
    products: tuple[MatMul, ...] = ()
    scalings: tuple[Negate | Product, ...] = ()
    while True:
        x = unaliased(x)
        if isinstance(x, Negate) or (isinstance(x, Product) and x.args[0].size == 1 and x.size == x.args[1].size):
            scalings += (x,)
        elif not _is_view(x):
            yield _Reading(x, products, scalings)
            if not (isinstance(x, MatMul) and x.args[0].ndim == 2 and _is_vector(x)):
                return
            if x.args[1].size != x.args[0].shape[not x.on_right]:
                return
            products += (x,)
        x = x.args[-1]


def _factor(product: MatMul, on_right: bool) -> Expression:
    """The product's matrix, as it would stand on that side of the vector."""
    return product.args[0] if product.on_right == on_right else product.args[0].T


def _form_of(left: _Reading, right: _Reading) -> Expression:
    """coreᵀ·(the left's matrices)ᵀ·(the right's matrices)·core. Matching pairs at the two ends stay with the vector."""
    x = right.core
    chain = [_factor(each, True) for each in left.products[::-1]] + [_factor(each, False) for each in right.products]
    while len(chain) > 1 and _are_transposes(chain[0], chain[-1]):
        x, chain = chain[-1] @ (x if x.ndim == 1 else arrange.vec(x)), chain[1:-1]
    if not chain:
        return algebra.total(applied(atoms.Square(), x, x.shape))
    return quadratic_form(x, functools.reduce(algebra.matmul, chain))


def _are_transposes(first: Expression, last: Expression) -> bool:
    if first.shape != last.shape[::-1]:
        return False
    if first.has_parameters or last.has_parameters:
        return same(first, last.T) or same(first.T, last)
    difference = current_value(first) != current_value(last).T
    return not (difference.nnz if sp.issparse(difference) else difference.any())


def product(left: Any, right: Any) -> Expression:
    """`left @ right`, which is a quadratic form if both are constant matrices times one real vector."""
    if not (isinstance(left, Expression) and isinstance(right, Expression)) or left._constant or right._constant:
        return algebra.matmul(left, right)
    are_vectors = _is_vector(left) and _is_vector(right) and left.shape[-1] == left.size == right.size == len(right)
    if are_vectors and not (left.is_complex or right.is_complex or left._distributed or right._distributed):
        for first, second in itertools.product(_readings(left), _readings(right)):
            if same(first.core, second.core):
                body = _form_of(first, second)
                for scaling in first.scalings + second.scalings:
                    body = _scaled_like(scaling, body)
                shape = left.shape[:-1] + right.shape[1:]
                return Alias(arrange.viewed(body, shape) if shape else body, algebra.AT, (left, right))
    return algebra.matmul(left, right)


def _scaled_like(scaling: Negate | Product, x: Expression) -> Expression:
    if isinstance(scaling, Negate):
        return -x
    scalar = arrange.viewed(scaling.args[0], ()) if scaling.args[0].shape else scaling.args[0]
    return x / scalar if scaling.divides else scalar * x
