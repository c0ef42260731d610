"""A square variable of which the model reads only the Hermitian part. Its other half would be free to drift."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, dot
from compose.atoms.spectral import OfEigenvalues
from compose.canonical.form import Form, Point, Term
from compose.canonical.rewrites.base import LEFT_OF_ZERO, Rewritten
from compose.functions import PSDCone
from compose.operators import as_operator, chain
from compose.operators.estimates import SEED


def keep_hermitian_parts(form: Form) -> Rewritten | None:
    if not any(map(_order, form.terms)) or sum(map(len, form.blocks)) != form.size:
        return None
    bases = [_basis_if_enough(form, block) for block in form.blocks]
    if all(basis is None for basis in bases):
        return None
    parts = [
        sp.eye_array(len(block)) if basis is None else basis for block, basis in zip(form.blocks, bases, strict=True)
    ]
    embedding, ends = as_operator(sp.block_diag(parts, format="csr")), np.cumsum([each.shape[1] for each in parts])
    terms = tuple(replace(term, operator=chain(term.operator, embedding)) for term in form.terms)
    blocks = tuple(range(end - part.shape[1], end) for part, end in zip(parts, ends.tolist(), strict=True))
    return Rewritten(
        Form(terms, embedding.adjoint(form.linear), form.constant, blocks),
        ("kept only the Hermitian part of a square variable, since nothing reads the rest",),
        lambda point: Point(embedding.adjoint(point.x) / embedding.column_squares(), point.duals),
        lambda point: Point(embedding.apply(point.x), point.duals),
    )


def _order(term: Term) -> int:
    """Of the one matrix whose symmetric part is all that the term's function reads; or zero."""
    function, atom = term.function, getattr(term.function, "atom", None)
    if isinstance(function, PSDCone):
        return function.n
    return atom.n if isinstance(atom, OfEigenvalues) and getattr(function, "rows", 0) == 1 else 0


def _basis_if_enough(form: Form, block: range) -> Matrix | None:
    """A basis of the block's Hermitian matrices, if a random matrix orthogonal to them changes nothing."""
    order, is_complex = math.isqrt(len(block) // 2), 2 * math.isqrt(len(block) // 2) ** 2 == len(block)
    order = order if is_complex else math.isqrt(len(block))
    if order < 2 or not (is_complex or order**2 == len(block)):
        return None
    basis, direction = _hermitian_basis(order, is_complex), np.zeros(form.size)
    drawn = np.random.default_rng(SEED).standard_normal(len(block))
    direction[block.start : block.stop] = drawn - basis @ (basis.T @ drawn / (basis**2).sum(axis=0))
    if abs(dot(form.linear, direction)) > LEFT_OF_ZERO * dot(np.abs(form.linear), np.abs(direction)):
        return None
    return basis if all(_is_unread(term, direction) for term in form.terms) else None


def _is_unread(term: Term, direction: Array) -> bool:
    image, terms = term.operator.apply(direction), term.operator.magnitude(direction)
    if n := _order(term):
        turned = np.append(np.arange(n * n).reshape(n, n).T, np.arange(n * n, image.size))
        image, terms = image + image[turned], terms + terms[turned]
    return bool((np.abs(image) <= LEFT_OF_ZERO * terms).all())


def _hermitian_basis(order: int, is_complex: bool) -> Matrix:
    """A column for each entry of the upper triangle, and for each imaginary part above the diagonal."""
    step, parts = 1 + is_complex, []
    for part, sign in ((0, 1.0), (1, -1.0))[:step]:
        i, j = np.triu_indices(order, part)
        rows, columns = step * np.append(i * order + j, j * order + i) + part, np.tile(np.arange(i.size), 2)
        values = np.append(np.ones(i.size), sign * (i != j))
        parts.append(sp.csr_array((values, (rows, columns)), shape=(step * order**2, i.size)))
    return sp.hstack(parts, format="csr")
