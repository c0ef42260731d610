"""CVXPY writes `diff` and `tv` out as slices. These find them again, so that they keep their fast operators."""

from typing import Any

from compose.interop.cvxpy_atoms import kind_of


def _runs(node: Any) -> list[range] | None:
    """The positions that a slice takes along each axis, if it keeps all the axes."""
    if kind_of(node) != "index" or node.ndim != node.args[0].ndim or len(node.key) != node.ndim:
        return None
    return [range(length)[entry] for entry, length in zip(node.key, node.args[0].shape, strict=True)]


def _first_difference(node: Any) -> tuple[Any, int] | None:
    if kind_of(node) != "AddExpression" or len(node.args) != 2 or kind_of(node.args[1]) != "NegExpression":
        return None
    upper, lower = node.args[0], node.args[1].args[0]
    late, early = _runs(upper), _runs(lower)
    if late is None or early is None or upper.args[0] is not lower.args[0]:
        return None
    whole = [range(length) for length in upper.args[0].shape]
    for axis, run in enumerate(whole):
        before, after = whole[:axis], whole[axis + 1 :]
        if late == [*before, run[1:], *after] and early == [*before, run[:-1], *after]:
            return upper.args[0], axis
    return None


def as_difference(node: Any) -> tuple[Any, int, int] | None:
    """(x, k, axis) if the node is `diff(x, k, axis)`."""
    if (found := _first_difference(node)) is None:
        return None
    (base, axis), order = found, 1
    while (found := _first_difference(base)) is not None and found[1] == axis:
        base, order = found[0], order + 1
    return base, order, axis


def _grid_difference(row: Any) -> tuple[Any, list[range] | None] | None:
    """The image and the slice from which a row of `tv`'s stack subtracts the image's top left part."""
    if kind_of(row) != "reshape" or row.order != "F" or row.shape != (1, row.size):
        return None
    terms = row.args[0].args
    if kind_of(row.args[0]) != "AddExpression" or len(terms) != 2 or kind_of(terms[1]) != "NegExpression":
        return None
    shifted, corner = terms[0], terms[1].args[0]
    if _runs(shifted) is None or _runs(corner) is None or (image := corner.args[0]) is not shifted.args[0]:
        return None
    return (image, _runs(shifted)) if _runs(corner) == [range(length - 1) for length in image.shape] else None


def as_total_variation(node: Any) -> list[Any] | None:
    """The channels, if the node is `tv` of matrices."""
    if kind_of(node) != "Sum" or node.shape or kind_of(norms := node.args[0]) != "Pnorm":
        return None
    if norms.original_p != 2 or norms.axis != 0 or kind_of(norms.args[0]) != "Vstack":
        return None
    rows = [found for row in norms.args[0].args if (found := _grid_difference(row))]
    if len(rows) != len(norms.args[0].args) or len(rows) % 2 or rows[0][0].ndim != 2:
        return None
    m, n = rows[0][0].shape
    for (image, across), (same, down) in zip(rows[::2], rows[1::2], strict=True):
        if image is not same or across != [range(m - 1), range(1, n)] or down != [range(1, m), range(n - 1)]:
            return None
    return [image for image, _ in rows[::2]]
