"""Reading expressions as forms in the unknowns, for all values of the parameters at once."""

import math
from collections.abc import Container

import numpy as np

from compose.arrays import Array
from compose.canonical.affine import constant_coordinates
from compose.canonical.layout import Layout
from compose.canonical.parametric.coefficients import Coefficients, Unsupported, afford
from compose.canonical.parametric.tape import Tape
from compose.expressions import Alias, Apply, Concatenation, Expression, GroupSum, Linear, Parameter, Variable, walk
from compose.expressions.linear import MatMul, Product
from compose.operators import Operator


def row_positions(node: Apply) -> Array:
    """For each row of an atom, the positions of its entries in the flat argument."""
    positions = np.arange(node.rows * node.row_width)
    return positions.reshape(node.row_width, -1).T if node.strided else positions.reshape(node.rows, -1)


def has_settings(node: Apply) -> bool:
    """Whether the atom itself changes with the parameters."""
    return any(setting.has_parameters for setting in node.args[1:])


def _applied(operator: Operator, forms: Coefficients) -> Coefficients:
    if getattr(operator, "is_identity", False):
        return forms
    afford(operator.entries)
    return forms.mapped(operator.triplets(), operator.shape[0])


def _entry_positions(node: Product | MatMul) -> list[Array]:
    """For each multiplication in a product, the positions of its result, its factor and its child."""
    factor, child = node.args
    result = np.arange(node.size)
    if isinstance(node, Product):
        spread = (np.broadcast_to(np.arange(each.size).reshape(each.shape), node.shape) for each in (factor, child))
        return [result, *(each.ravel() for each in spread)]
    axis = child.ndim - 1 if node.on_right else max(child.ndim - 2, 0)
    before, inner, after = math.prod(child.shape[:axis]), child.shape[axis], math.prod(child.shape[axis + 1 :])
    afford(before * factor.size * after)
    entries = np.arange(factor.size)
    matrix = entries.reshape(inner, -1).T if node.on_right else entries.reshape(-1, inner)
    tables = np.broadcast_arrays(
        result.reshape(before, -1, 1, after), matrix[:, :, None], np.arange(child.size).reshape(before, 1, inner, after)
    )
    return [table.ravel() for table in tables]


class Reader:
    """The variables keep their places in the layout. Each atom of a variable gets new unknowns, listed in `atoms`."""

    def __init__(self, layout: Layout, tape: Tape, states: Container[Expression]) -> None:
        self.layout, self.tape, self.size, self._states = layout, tape, layout.size, states
        #: Forms that must vanish. They tie the unknowns of each of the states to its step.
        self.equations: list[Coefficients] = []
        #: The first of the unknowns that stand for each atom's rows, inner atoms first.
        self.atoms: dict[Apply, int] = {}
        self._known: dict[Expression, Coefficients] = {}

    def unknowns(self, width: int) -> Coefficients:
        self.size += width
        return Coefficients.unknowns(self.size - width, width)

    def read(self, root: Expression) -> Coefficients:
        for node in walk([root], self._children):
            if node not in self._known:
                afford(node.width)
                forms = self._known[node] = self._forms(node)
                if node in self._states and node.is_affine():
                    self._known[node] = self.unknowns(node.width)
                    self.equations.append(self._known[node] + forms.scaled(-1.0))
        return self._known[root]

    def _children(self, node: Expression) -> list[Expression]:
        if node in self._known or (node.is_constant() and not node.has_parameters):
            return []
        factors = [factor for factor in node.factors() if factor.has_parameters] if isinstance(node, Linear) else []
        return [*node.sources(), *factors]

    def _forms(self, node: Expression) -> Coefficients:
        if node._distributed:
            raise Unsupported("its rows are distributed")
        if node.is_constant() and not node.has_parameters:
            return Coefficients.numbers(constant_coordinates(node))
        if isinstance(node, Parameter):
            return Coefficients.held_in(self.tape.parameter(node))
        if isinstance(node, Variable):
            block, embedding = self.layout.blocks[node], self.layout.embeddings.get(node)
            forms = Coefficients.unknowns(block.start, len(block))
            return forms if embedding is None else _applied(embedding, forms)
        if isinstance(node, Alias | GroupSum):
            return self._known[node.body]
        if isinstance(node, Concatenation):
            return Coefficients.stacked([self._known[child] for child in node.args])
        if isinstance(node, Linear) and not any(factor.has_parameters for factor in node.factors()):
            return Coefficients.total([_applied(map, self._known[child]) for child, map in node.parts()], node.width)
        if isinstance(node, Product | MatMul) and not node.is_complex:
            return self._product(node)
        if node.is_constant():
            return Coefficients.held_in(self._constant(node))
        if isinstance(node, Apply):
            self.atoms[node] = self.size
            return self.unknowns(node.rows)
        raise Unsupported(f"it holds a {type(node).__name__} with parameters")

    def _product(self, node: Product | MatMul) -> Coefficients:
        factor, child = node.args
        slots = self.tape.holding(self._known[factor])
        if isinstance(node, Product) and node.divides:
            slots = self.tape.function(np.reciprocal, slots, slots.size)
        results, factors, children = _entry_positions(node)
        return self.weighted(slots[factors], self._known[child].picked(children), results, node.size)

    def weighted(self, slots: Array, forms: Coefficients, results: Array, width: int) -> Coefficients:
        """Each form times its slot, added to the form of the result that `results` names."""
        products = self.tape.times(slots, forms)
        return Coefficients(results[products.rows], products.columns, products.slots, products.values, width)

    def _constant(self, node: Expression) -> Array:
        """The slots of a function of parameters that is not linear."""
        if not isinstance(node, Apply) or has_settings(node):
            return self.tape.one_by_one(lambda: constant_coordinates(node), [node], node.width)
        atom, rows, width = node.atom, node.rows, node.row_width

        def values(entries: Array) -> Array:
            return np.asarray(atom.values(entries.T.reshape(-1, width)), dtype=float).reshape(-1, rows).T

        argument = self.tape.holding(self._known[node.argument])
        return self.tape.function(values, argument[row_positions(node).ravel()], rows)
