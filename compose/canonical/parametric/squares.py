"""Sums of squares in few rows: the root of a quadratic form, and the triangle of a tall least-squares term."""

import numpy as np
import scipy.sparse as sp

from compose.arrays import Array
from compose.atoms import QuadForm
from compose.canonical.parametric.coefficients import CONSTANT, ONE, Coefficients, afford
from compose.canonical.parametric.reading import Reader, has_settings
from compose.canonical.parametric.tape import Tape
from compose.expressions import Apply
from compose.operators.matrices import to_dense


def _root(atom: object) -> Array:
    assert isinstance(atom, QuadForm)
    return atom._factors.root()


def _triangle(root: Array) -> Array:
    """The upper triangle of an R with the same RᵀR, whatever the rank."""
    rank, order = root.shape
    if rank < order or np.tril(root, -1).any():
        root = np.linalg.qr(np.vstack([root, np.zeros((order - rank, order))])).R
    return root[np.triu_indices(order)]


def rooted(reader: Reader, node: Apply, argument: Coefficients) -> Coefficients:
    """Forms whose squares add up to the node's quadratic form of the argument."""
    if not has_settings(node):
        afford(node._atom.matrix.size)  # type: ignore[attr-defined]
        root = sp.coo_array(_root(node._atom))
        return argument.mapped((root.row, root.col, root.data), max(root.shape[0], 1))
    afford(argument.width**2)
    rows, columns = np.triu_indices(argument.width)
    slots = reader.tape.one_by_one(lambda: _triangle(to_dense(_root(node.atom))), node.args[1:], rows.size)
    return reader.weighted(slots, argument.picked(columns), rows, argument.width)


def shortened(tape: Tape, forms: Coefficients) -> Coefficients | None:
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
    return offset + Coefficients(rows, unknowns[columns], np.full(rows.size, ONE), R[rows, columns], order + 1)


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
