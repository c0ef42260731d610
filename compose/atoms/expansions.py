"""Second-order expansions: the derivative of a prox, or a Hessian, in a form that kinks and cones share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from compose.arrays import EPSILON, Array
from compose.atoms.roots import row_lengths
from compose.operators import Operator, as_operator

Product = Callable[[Array], Array]


@dataclass(frozen=True)
class Expansion:
    """The second-order part of an atom in a move d of its rows: the least, over one number s for each group, of

        ½ Σ curvature · (basis d - directions · s[groups])².

    An infinite curvature confines the move to the face on which the atom is smooth. If this is ½ dᵀHd at the prox of
    v, the derivative of the prox at v is (I + step·H)⁻¹. The arrays have a row for each of the atom's rows.
    """

    curvature: Array
    #: None if there are no numbers s.
    directions: Array | None = None
    #: Labels below the width, within each row; None if each row is one group.
    groups: Array | None = None
    #: From the flat rows to the flat `curvature`; None for the identity.
    basis: Operator | None = None


def fixed_where(is_fixed: Array, curvature: Array | float = 0.0) -> Expansion:
    """Entries that cannot move, and the curvature of the others."""
    return Expansion(np.where(is_fixed, np.inf, curvature))


def along_rays(U: Array, curvature: Array) -> Expansion:
    """A sublinear function is flat along the ray through each row, and has its kink at the origin.

    Its Hessian must be diag(curvature) less one rank. NaN counts as infinite, and zero marks an entry that it ignores.
    """
    counted = np.where(curvature == 0, 0.0, U)
    lengths = row_lengths(counted)[:, None]
    is_fixed = np.isnan(curvature) | ((lengths == 0) & (curvature != 0))
    return Expansion(np.where(is_fixed, np.inf, curvature), counted / np.where(lengths > 0, lengths, 1.0))


def by_rank(U: Array, weights: Array, absolute: bool = False) -> Expansion:
    """For Σ weightsᵢ·(the i-th largest entry, or size): equal entries whose weights differ move together."""
    sizes = np.abs(U) if absolute else U
    order = np.argsort(-sizes, axis=1)
    ranked, ranks = np.take_along_axis(sizes, order, axis=1), np.arange(U.shape[1])
    is_first, is_last = np.ones((2, *U.shape), dtype=bool)
    is_first[:, 1:] = is_last[:, :-1] = ranked[:, 1:] != ranked[:, :-1]
    first = np.maximum.accumulate(np.where(is_first, ranks, 0), axis=1)
    last = np.minimum.accumulate(np.where(is_last, ranks, ranks[-1])[:, ::-1], axis=1)[:, ::-1]
    # A size of zero is tied with its own negative.
    least = np.where(ranked == 0, 0.0, weights[last]) if absolute else weights[last]
    places = np.argsort(order, axis=1)
    is_tied, groups = (np.take_along_axis(each, places, axis=1) for each in (weights[first] > least, first))
    return Expansion(np.where(is_tied, np.inf, 0.0), np.sign(U) if absolute else np.ones(U.shape), groups)


def _spectra(products: Sequence[Product], width: int) -> tuple[Array, Operator | None]:
    """The eigenvalues of symmetric maps, one for each row, and the map into their eigenvectors' coordinates."""
    trial = np.random.default_rng(0).standard_normal(width)
    diagonals = np.array([product(np.ones(width)) for product in products])
    if np.allclose([product(trial) for product in products], diagonals * trial, rtol=1e-12, atol=0.0):
        return diagonals, None
    values, vectors = np.linalg.eigh([[product(unit) for unit in np.eye(width)] for product in products])
    blocks = sp.bsr_array((vectors.swapaxes(1, 2), np.arange(len(values)), np.arange(len(values) + 1)))
    values[np.abs(values) <= width * EPSILON * values[:, -1:]] = 0.0
    return values, as_operator(vectors[0].T if len(values) == 1 else blocks.tocsr())


def of_hessians(products: Sequence[Product], width: int) -> Expansion:
    values, basis = _spectra(products, width)
    return Expansion(np.maximum(values, 0.0), basis=basis)


def of_prox_derivatives(products: Sequence[Product], width: int, steps: Array) -> Expansion:
    values, basis = _spectra(products, width)
    rests = np.where(values < 1 - 4 * width * EPSILON, 1 - values, 0.0)
    return Expansion(np.where(values > 0, rests / (steps * values), np.inf), basis=basis)
