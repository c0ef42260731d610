"""Carrying `gradient` and `delta` between CVXPY's variables and parameters and those that stand for them."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from compose.arrays import Array, Matrix, flatten, unflatten
from compose.canonical.affine import linearize
from compose.derivatives.graph import graph_of
from compose.errors import DerivativeError, ShapeError
from compose.expressions import data
from compose.interop.cvxpy_leaves import ParameterLink, VariableLink
from compose.problem import Problem


def given(leaf: Any, attribute: str, default: float) -> Array:
    """A leaf's gradient or delta, checked and in its shape."""
    value = getattr(leaf, attribute, None)
    array = data.private_copy(default if value is None else value, f"the {attribute} of {leaf.name()}")
    if array.shape != leaf.shape and array.size > 1:
        raise ShapeError(f"{leaf.name()} has shape {leaf.shape}, but its {attribute} has {array.shape}. Reshape it.")
    return array if array.shape == leaf.shape else np.full(leaf.shape, array.item())


def _opaque(node: Any) -> DerivativeError:
    return DerivativeError(
        f"compose cannot differentiate this use of {str(node):.60}. Make the function of it a Parameter of its own."
    )


def _jacobians(link: ParameterLink) -> list[tuple[Any, Matrix]]:
    """For a function that only CVXPY can evaluate: each parameter, and the transposed Jacobian in column order."""
    node, parameters = link.source, link.source.parameters()
    if any(each.is_complex() for each in (node, *parameters)):
        raise _opaque(node)
    twins = {id(each): cp.Variable(each.shape, value=each.value) for each in parameters}
    function = node.tree_copy(twins)
    try:
        found = {} if function.parameters() else function.grad
    except NotImplementedError:
        found = {}
    jacobians: list[Any] = [found.get(twins[id(each)]) for each in parameters]
    if any(jacobian is None for jacobian in jacobians):
        raise _opaque(node)
    return [(each, J if sp.issparse(J) else np.atleast_2d(J)) for each, J in zip(parameters, jacobians, strict=True)]


class Crossing:
    """The linear maps between the leaves of a CVXPY problem and those of its translation."""

    def __init__(
        self,
        source: Any,
        translated: Problem,
        variables: Sequence[VariableLink],
        parameters: Sequence[ParameterLink],
        frozen: Sequence[tuple[Any, Any]],
    ) -> None:
        if frozen:
            raise _opaque(frozen[0][0])
        self._source, self._translated = source, translated
        stated, used = {each.id for each in source.variables()}, {*translated.variables(), *translated.parameters()}
        self._parameters = [link for link in parameters if link.parameter in used]
        # The variables of CVXPY's cone forms are not the user's, and carry no gradient.
        self._variables: list[tuple[VariableLink, dict[Any, Any]]] = [
            (link, {leaf: part for leaf, part in linearize(link.expression).parts.items() if leaf in used})
            for link in variables
            if link.source.id in stated and link.source.size
        ]
        graph_of(translated._model).outputs = [leaf for _, parts in self._variables for leaf in parts]

    def backward(self, differentiate: Callable[[], None]) -> None:
        for variable in self._translated.variables():
            variable.gradient = np.zeros(variable.shape)
        for link, parts in self._variables:
            gradient = flatten(given(link.source, "gradient", 1.0), link.expression.is_complex)
            for leaf, part in parts.items():
                leaf.gradient = unflatten(part.adjoint(gradient), leaf.shape, leaf.is_complex)
        differentiate()
        totals = {each.id: np.zeros(each.shape) for each in self._source.parameters()}
        for each in self._parameters:
            gradient = each.parameter.gradient
            if each.is_leaf and each.source.id in totals:
                totals[each.source.id] = totals[each.source.id] + gradient
            for parameter, jacobian in () if each.is_leaf else _jacobians(each):
                totals[parameter.id] += (jacobian @ np.ravel(gradient, "F")).reshape(parameter.shape, order="F")
        for parameter in self._source.parameters():
            parameter.gradient = totals[parameter.id][()]

    def derivative(self, differentiate: Callable[[], None]) -> None:
        for each in self._parameters:
            if each.is_leaf:
                each.parameter.delta = given(each.source, "delta", 0.0)
            else:
                moves = (J.T @ given(leaf, "delta", 0.0).ravel("F") for leaf, J in _jacobians(each))
                each.parameter.delta = np.reshape(sum(moves), each.source.shape, order="F")
        differentiate()
        for link, parts in self._variables:
            x = link.expression
            moves = (part.apply(flatten(leaf.delta, leaf.is_complex)) for leaf, part in parts.items())
            link.source.delta = unflatten(sum(moves, np.zeros(x.width)), x.shape, x.is_complex)[()]
