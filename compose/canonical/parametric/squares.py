"""Sums of squares in few rows: the root of a quadratic form, and the triangle of a tall least-squares term."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from compose.arrays import EPSILON, Array, Matrix
from compose.atoms import QuadForm
from compose.canonical.parametric.coefficients import CONSTANT, ONE, Coefficients, afford
from compose.canonical.parametric.reading import Reader, has_settings
from compose.canonical.parametric.tape import Tape
from compose.expressions import Apply
from compose.operators.accurate import root_errors
from compose.operators.matrices import to_dense


class Sources(NamedTuple):
    """The forms that went into a factor, with the dₖ and cₖ that bound its error; see `RowForm`."""

    forms: Coefficients
    errors: Coefficients
    shares: Coefficients

    def scaled(self, factor: float) -> "Sources":
        return self._replace(forms=self.forms.scaled(factor))


def _root(atom: object, is_triangle: bool) -> tuple[Matrix, Array, Array]:
    """A root, what it misses of the form, and the rounding that a product with each of its columns brings."""
    assert isinstance(atom, QuadForm)
    root = _triangle(to_dense(atom._factors.root())) if is_triangle else atom._factors.root()
    return root, root_errors(atom.matrix, root), 4 * EPSILON * np.sqrt(np.abs(atom.matrix.diagonal()))


def _triangle(root: Array) -> Array:
    """An upper triangular R with the same RᵀR, whatever the rank."""
    rank, order = root.shape
    if rank < order or np.tril(root, -1).any():
        root = np.linalg.qr(np.vstack([root, np.zeros((order - rank, order))])).R
    return root


def rooted(reader: Reader, node: Apply, argument: Coefficients) -> tuple[Coefficients, Sources]:
    """Forms whose squares add up to the node's quadratic form of the argument."""
    if not has_settings(node):
        afford(node._atom.matrix.size)  # type: ignore[attr-defined]
        root, *bounds = _root(node._atom, False)
        root = sp.coo_array(root)
        forms = argument.mapped((root.row, root.col, root.data), max(root.shape[0], 1))
        return forms, Sources(argument, *map(Coefficients.numbers, bounds))
    afford(argument.width**2)
    rows, columns = np.triu_indices(argument.width)

    def numbers() -> Array:
        root, *bounds = _root(node.atom, True)
        return np.concatenate([root[rows, columns], *bounds])

    slots = reader.tape.one_by_one(numbers, node.args[1:], rows.size + 2 * argument.width)
    forms = reader.weighted(slots[: rows.size], argument.picked(columns), rows, argument.width)
    return forms, Sources(argument, *map(Coefficients.held_in, np.split(slots[rows.size :], 2)))


def shortened(tape: Tape, forms: Coefficients) -> tuple[Coefficients, Sources] | None:
    """With A = QR, the forms Rx + Qᵀb and ‖b - QQᵀb‖; None unless A is fixed, and these have far fewer entries."""
    matrix = forms.where(forms.columns != CONSTANT)
    unknowns, columns = np.unique(matrix.columns, return_inverse=True)
    order = unknowns.size
    if (
        not order
        or (matrix.slots != ONE).any()
        or forms.width < 2 * order
        or 4 * matrix.rows.size < forms.width * order
    ):
        return None
    Q, R = np.linalg.qr(sp.coo_array((matrix.values, (matrix.rows, columns)), shape=(forms.width, order)).toarray())

    def projected(b: Array) -> Array:
        inside = Q.T @ b
        return np.vstack([inside, np.linalg.norm(b - Q @ inside, axis=0)])

    offset = forms.where(forms.columns == CONSTANT)
    if (offset.slots == ONE).all():
        offset = Coefficients.numbers(projected(np.bincount(offset.rows, offset.values, offset.width)[:, None])[:, 0])
    else:
        offset = Coefficients.held_in(tape.function(projected, tape.holding(offset), order + 1))
    rows, columns = np.nonzero(R)
    short = offset + Coefficients(rows, unknowns[columns], np.full(rows.size, ONE), R[rows, columns], order + 1)
    # QR is exact for columns that are off by a long sum's rounding of their lengths, and those lengths it keeps.
    shares = np.full(short.width, (4 + np.sqrt(forms.width)) * EPSILON)
    return short, Sources(short, Coefficients.numbers(0 * shares), Coefficients.numbers(shares))


def typical_length(tape: Tape, argument: Coefficients, heights: Coefficients) -> float:
    """About the length of a vector whose square is held below the heights, for the parameters' present values.

    Its cone compares the square with 1, and is well conditioned only in these units. Any value is correct.
    """
    slots = tape.run({}, 1)[:, 0]
    sizes = np.abs(argument.values * slots[argument.slots])[argument.columns != CONSTANT]
    unknowns = np.unique(argument.columns[argument.columns != CONSTANT]).size
    length = np.sqrt(sizes @ sizes / max(unknowns, 1))
    if heights.rows.size and (heights.columns == CONSTANT).all():
        length = np.sqrt(abs(heights.values @ slots[heights.slots]) / heights.width) or length
    return float(length) if 0 < length < np.inf else 1.0
