"""Translating CVXPY's expression tree, node by node and without recursion."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from compose import language as co
from compose.arrays import Array
from compose.errors import DCPError, PlanningError
from compose.expressions import (
    Alias,
    Constraint,
    Equality,
    Expression,
    Variable,
    arrange,
    as_expression,
    evaluate,
    walk,
)
from compose.interop.cvxpy_atoms import BROADCASTING, RULES, kind_of
from compose.interop.cvxpy_constraints import CONSTRAINTS, Translated
from compose.interop.cvxpy_leaves import ParameterLink, VariableLink
from compose.interop.cvxpy_patterns import as_difference, as_total_variation

#: What a subtree holds; the larger includes the smaller.
_DATA, _PARAMETERS, _VARIABLES = range(3)


def _unsupported(kind: str, node: Any, reason: str = "") -> PlanningError:
    name = type(node).__name__
    return PlanningError(f"compose cannot translate CVXPY's {kind} {name}{reason}. Rewrite it, or use another solver.")


def _before_broadcasting(node: Any) -> Any:
    while kind_of(node) in ("Promote", "broadcast_to"):
        node = node.args[0]
    return node


def _aligned(operands: Sequence[Expression]) -> list[Expression]:
    """Operands with equally many axes, since CVXPY broadcasts a vector against a column and compose refuses to."""
    ndim = max(operand.ndim for operand in operands)
    return [x if x.ndim in (0, ndim) else arrange.viewed(x, (1,) * (ndim - x.ndim) + x.shape) for x in operands]


def _shaped(x: Expression, shape: tuple[int, ...]) -> Expression:
    if x.shape == shape:
        return x
    return arrange.viewed(x, shape) if x.size == np.prod(shape) else arrange.broadcast(x, shape)


def _random_value(variable: Variable, generator: np.random.Generator) -> Array:
    real, imaginary = generator.standard_normal((2, *variable.shape))
    return real + 1j * imaginary if variable.is_complex else real + real.T if variable.symmetric else real


def _needed_equations(left: Expression, right: Expression) -> list[Constraint]:
    """The entries of left == right that do not hold anyway, judged at a random point.

    The coefficients of the others are rounding errors, which a solver would take for conditions.
    """
    equation = Equality(left, right)
    if equation.expression.has_parameters:
        return [equation]
    generator = np.random.default_rng(0)
    point = {node: _random_value(node, generator) for node in walk([left, right]) if isinstance(node, Variable)}
    sizes = np.abs(evaluate(left, point)) + np.abs(evaluate(right, point))
    needed = np.ravel(np.abs(evaluate(equation.expression, point)) > 1e-11 * sizes)
    return [equation] if needed.all() else [co.vec(equation.expression)[needed] == 0] if needed.any() else []


class Translator:
    """Translates the parts of one problem. `extra` gathers the constraints that variables and atoms bring along."""

    def __init__(self, cvxpy: ModuleType, problem: Any) -> None:
        self._cvxpy, self._problem = cvxpy, problem
        self.variables: dict[int, VariableLink] = {}
        self.parameters: list[ParameterLink] = []
        self.extra: list[Constraint] = []
        # Both are keyed on identity; the nodes are kept, so that no identity is used again.
        self._holds: dict[int, tuple[Any, int]] = {}
        self._done: dict[int, Expression] = {}

    def expression(self, root: Any) -> Expression:
        self._survey(root)
        for node in walk([root], lambda parent: () if id(parent) in self._done else self._operands(parent)):
            if id(node) not in self._done:
                self._done[id(node)] = _shaped(self._translate(node), node.shape)
        return self._done[id(root)]

    def constraint(self, source: Any, with_duals: bool = True) -> Translated:
        kind = kind_of(source)
        if kind not in CONSTRAINTS:
            raise _unsupported("constraint", source)
        if kind not in ("Equality", "Inequality"):
            return CONSTRAINTS[kind](source, with_duals, *map(self.expression, source.args))
        sides = [self._bound(_before_broadcasting(side)) for side in source.args]
        left, right = _aligned(sides)
        if np.broadcast_shapes(left.shape, right.shape) != source.shape:
            left = _shaped(left, source.shape)
        return CONSTRAINTS[kind](source, with_duals, left, right)

    def _bound(self, node: Any) -> Expression:
        """A side of a comparison, which may be infinite if it is plain data."""
        if isinstance(node, self._cvxpy.Expression) and self._survey(node) != _DATA:
            return self.expression(node)
        value = getattr(node, "value", node)
        infinite = np.isinf(value.data if hasattr(value, "nnz") else value).any()
        return as_expression(value, "a side of a constraint", allow_infinite=bool(infinite))

    def _arguments(self, node: Any) -> list[Any]:
        if kind_of(node) == "huber":
            return [node.args[0], node.M]
        return node.args if isinstance(node, self._cvxpy.atoms.atom.Atom) else []

    def _survey(self, root: Any) -> int:
        """Note what each subtree holds."""
        for node in walk([root], lambda parent: () if id(parent) in self._holds else self._arguments(parent)):
            if id(node) not in self._holds:
                self._holds[id(node)] = node, self._contents(node)
        return self._holds[id(root)][1]

    def _contents(self, node: Any) -> int:
        if not (arguments := self._arguments(node)):
            return _VARIABLES if node.variables() else _PARAMETERS if node.parameters() else _DATA
        own = _PARAMETERS if kind_of(node) in ("Power", "power") and node.p.parameters() else _DATA
        return max(own, *(self._holds[id(argument)][1] for argument in arguments))

    def _operands(self, node: Any) -> list[Any]:
        """The nodes whose translations this one's is made from."""
        kind = kind_of(node)
        if self._holds[id(node)][1] == _DATA or kind not in RULES:
            return []
        if difference := as_difference(node):
            return [difference[0]]
        arguments = as_total_variation(node) or self._arguments(node)
        return [_before_broadcasting(each) for each in arguments] if kind in BROADCASTING else arguments

    def _translate(self, node: Any) -> Expression:
        kind, holds = kind_of(node), self._holds[id(node)][1]
        if holds == _DATA:
            return as_expression(node.value, "a constant of the CVXPY problem")
        if isinstance(node, self._cvxpy.Variable):
            return self._variable(node)
        operands = [self._done[id(operand)] for operand in self._operands(node)]
        if difference := as_difference(node):
            return co.diff(operands[0], *difference[1:])
        if as_total_variation(node):
            return co.tv(*operands)
        if kind == "lambda_max" and holds == _VARIABLES and node.args[0].ndim == 2:
            self._keep_hermitian(node.args[0], operands[0])
        result = (
            RULES[kind](node, *(_aligned(operands) if kind in BROADCASTING else operands)) if kind in RULES else None
        )
        if result is not None:
            return result
        if holds == _VARIABLES:
            return self._by_cones(node)
        self.parameters.append(ParameterLink(node))
        return self.parameters[-1].parameter

    def _variable(self, node: Any) -> Expression:
        if node.id not in self.variables:
            bounds = [None if bound is None else self._bound(bound) for bound in node.attributes.get("bounds") or ()]
            self.variables[node.id] = VariableLink(node, bounds)
            self.extra += self.variables[node.id].constraints
        return self.variables[node.id].expression

    def _keep_hermitian(self, source: Any, matrix: Expression) -> None:
        """CVXPY's lambda_max constrains its argument to be symmetric; compose's takes the symmetric part."""
        if matrix.size > 1 and not source.is_hermitian():
            upper = np.triu_indices(len(matrix), int(not matrix.is_complex))
            self.extra += _needed_equations(matrix[upper], matrix.H[upper])

    def _by_cones(self, node: Any) -> Expression:
        """An atom that compose lacks, through the new variables and constraints by which CVXPY defines it."""
        from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

        if kind_of(node) in ("Power", "power"):
            raise _unsupported("atom", node, " with a parameter as its exponent")
        if type(node) not in CANON_METHODS:
            raise _unsupported("atom", node)
        is_atom = isinstance(node, self._cvxpy.atoms.atom.Atom)
        if is_atom and any(argument.is_complex() for argument in node.args):
            raise _unsupported("atom", node, " with a complex argument")
        # A new variable only bounds the atom from one side, which is exact only in a convex problem.
        if not self._problem.is_dcp():
            raise DCPError(
                f"The problem, which holds {type(node).__name__}, is not convex by CVXPY's rules. "
                "Solve it once without method= to see which part is at fault."
            )
        arguments, constraints = [], []
        for argument in node.args:
            if is_atom and not argument.is_affine():
                bound = self._cvxpy.Variable(argument.shape)
                constraints.append(argument <= bound if argument.is_convex() else argument >= bound)
                argument = bound
            arguments.append(argument)
        try:
            stand_in, cones = CANON_METHODS[type(node)](node, arguments)
        except (ValueError, TypeError, AttributeError, NotImplementedError) as error:
            raise _unsupported("atom", node, f" here ({error})") from error
        for constraint in (*constraints, *cones):
            for each in self.constraint(constraint, with_duals=False).constraints:
                self.extra += (
                    _needed_equations(each.lhs, each.rhs) if is_atom and isinstance(each, Equality) else [each]
                )
        body = self.expression(self._cvxpy.Expression.cast_to_const(stand_in))
        return Alias(body, body.notation, body.operands, node.is_nonneg(), node.is_nonpos())
