"""Translating CVXPY's expression tree, node by node and without recursion."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from compose import budget
from compose import language as co
from compose.errors import DataError, DCPError
from compose.expressions import (
    Alias,
    Constraint,
    Equality,
    Expression,
    Parameter,
    Variable,
    arrange,
    as_expression,
    evaluate,
    walk,
)
from compose.expressions.constants import Zeros
from compose.expressions.notation import bulk
from compose.expressions.rounding import random_value
from compose.interop import cvxpy_cone_forms as cone_forms
from compose.interop.cvxpy_atoms import BROADCASTING, RULES, kind_of
from compose.interop.cvxpy_constraints import CONSTRAINTS, Translated, no_duals
from compose.interop.cvxpy_errors import discrete, unsupported
from compose.interop.cvxpy_leaves import ParameterLink, VariableLink
from compose.interop.cvxpy_patterns import as_difference, as_total_variation

#: What a subtree holds; the larger includes the smaller.
_DATA, _PARAMETERS, _VARIABLES = range(3)
#: Up to this many entries, looking an array up by its bytes costs less than making a constant of it.
_SMALL = 2500


#: CVXPY's classes are abstract, which makes `isinstance` slow.
_is_a: Callable[[Any, Any], bool] = functools.cache(issubclass)


def _arguments(node: Any) -> list[Any]:
    if kind_of(node) == "huber":
        return [node.args[0], node.M]
    return node.args if _is_a(type(node), Atom) else []


def _zeros(shapes: list[tuple[int, ...]], dual: Any) -> tuple[Any, ...]:
    return tuple(map(np.zeros, shapes))


def _before_broadcasting(node: Any) -> Any:
    while kind_of(node) in ("Promote", "broadcast_to"):
        node = node.args[0]
    return node


def _one_matrix(node: Any) -> Any:
    """The matrix itself, if the node is a stack of copies of it, as CVXPY makes for a product with a stack."""
    source = _before_broadcasting(node)
    return source if source.shape == node.shape[-2:] else node


def _aligned(operands: Sequence[Expression]) -> list[Expression]:
    """Operands with equally many axes, since CVXPY broadcasts a vector against a column and compose refuses to."""
    ndim = max(operand.ndim for operand in operands)
    return [x if x.ndim in (0, ndim) else arrange.viewed(x, (1,) * (ndim - x.ndim) + x.shape) for x in operands]


def _shaped(x: Expression, shape: tuple[int, ...]) -> Expression:
    if x.shape == shape:
        return x
    return arrange.viewed(x, shape) if x.size == np.prod(shape) else arrange.broadcast(x, shape)


def _typed(x: Expression, node: Any) -> Expression:
    """In the node's shape, and real where CVXPY knows that it is, as i times an imaginary variable."""
    return _shaped(co.real(x) if x.is_complex and not node.is_complex() else x, node.shape)


def _needed_equations(left: Expression, right: Expression) -> list[Constraint]:
    """The entries of left == right that do not hold anyway, judged at a random point.

    The coefficients of the others are rounding errors, which a solver would take for conditions.
    """
    equation = Equality(left, right)
    if equation.expression.has_parameters:
        return [equation]
    generator = np.random.default_rng(0)
    point = {node: random_value(node, generator) for node in walk([left, right]) if isinstance(node, Variable)}
    sizes = np.abs(evaluate(left, point)) + np.abs(evaluate(right, point))
    needed = np.ravel(np.abs(evaluate(equation.expression, point)) > 1e-11 * sizes)
    return [equation] if needed.all() else [co.vec(equation.expression)[needed] == 0] if needed.any() else []


class Translator:
    """Translates the parts of one problem. `extra` maps constraints to the variable or atom that brings them."""

    def __init__(self, problem: Any) -> None:
        self._problem = problem
        self.variables: dict[int, VariableLink] = {}
        self.parameters: list[ParameterLink] = []
        self.extra: dict[Constraint, Any] = {}
        #: Parameters whose values became part of the translation, each with that value.
        self.frozen: list[tuple[Any, Any]] = []
        # Both are keyed on identity; the nodes are kept, so that no identity is used again.
        self._holds: dict[int, tuple[Any, int]] = {}
        self._done: dict[int, Expression] = {}
        #: A loop makes new nodes for the same data and the same slices. They share one translation, and its operators.
        self._repeated: dict[Hashable, Expression] = {}

    def expression(self, root: Any) -> Expression:
        self._survey(root)
        done, recipes = self._done, {}

        def operands(node: Any) -> Sequence[Any]:
            if id(node) in done:
                return ()
            recipes[id(node)] = self._recipe(node)
            return recipes[id(node)][0]

        for node in walk([root], operands):
            budget.check()
            if id(node) not in done:
                sources, rule = recipes[id(node)]
                done[id(node)] = _typed(rule(node, *(done[id(source)] for source in sources)), node)
        return done[id(root)]

    def cost(self, root: Any) -> tuple[Expression, float]:
        """The objective's expression, and zero; or, if it is an infinite constant, zero and that."""
        if self._survey(root) == _DATA and np.isinf(value := root.value).all():
            return as_expression(0.0), np.asarray(value).real.item()
        return self.expression(root), 0.0

    def constraint(self, source: Any) -> Translated:
        kind = kind_of(source)
        if any(0 in argument.shape for argument in source.args):
            # A constraint with no entries, which keeps the variables in the problem.
            nothing = Zeros((0,), bulk((0,), "array"), tuple(map(self.expression, source.args)), ())
            return Translated([nothing <= 0], functools.partial(_zeros, [dual.shape for dual in source.dual_variables]))
        if kind in ("Equality", "Inequality"):
            left, right = _aligned([self._bound(_before_broadcasting(side)) for side in source.args])
            if source.shape not in (left.shape, right.shape):
                left = _shaped(left, source.shape)
            return CONSTRAINTS[kind](source, left, right)
        if kind in cone_forms.QUADRATURES:
            return Translated(self._implied(cone_forms.quadrature(source)), no_duals)
        if kind == "FiniteSet":
            raise discrete("A FiniteSet is a discrete constraint")
        if kind not in CONSTRAINTS:
            raise unsupported("constraint", source)
        if kind in ("PowCone3D", "PowConeND"):
            self._freeze(source.alpha.parameters())
        return CONSTRAINTS[kind](source, *map(self.expression, source.args))

    def _implied(self, sources: list[Any], as_stated: bool = False) -> list[Constraint]:
        """Translate constraints whose duals are not wanted. CVXPY's own may hold equations that are identities."""
        constraints = [each for source in sources for each in self.constraint(source).constraints]
        return [
            needed
            for each in constraints
            for needed in ([each] if as_stated or type(each) is not Equality else _needed_equations(each.lhs, each.rhs))
        ]

    def _freeze(self, parameters: list[Any]) -> None:
        for parameter in parameters:
            if parameter.value is None:
                raise DataError(f"The parameter {parameter.name()} has no value. Set its .value before solving.")
            self.frozen.append((parameter, np.copy(parameter.value)))

    def _bound(self, node: Any) -> Expression:
        """A side of a comparison, which may be infinite if it is plain data."""
        if isinstance(node, cp.Expression) and self._survey(node) != _DATA:
            return self.expression(node)
        value = getattr(node, "value", node)
        if np.isinf(value.data if hasattr(value, "nnz") else value).any():
            return as_expression(value, "a side of a constraint", allow_infinite=True)
        return self._constant(value, "a side of a constraint")

    def _constant(self, value: Any, role: str) -> Expression:
        is_small = isinstance(value, np.ndarray | np.generic) and value.size <= _SMALL
        if not is_small:
            return as_expression(value, role)
        key = value.shape, value.dtype, value.tobytes()
        if key not in self._repeated:
            self._repeated[key] = as_expression(value, role)
        return self._repeated[key]

    def _survey(self, root: Any) -> int:
        """Note what each subtree holds."""
        holds = self._holds
        if id(root) not in holds:
            for node in walk([root], lambda parent: () if id(parent) in holds else _arguments(parent)):
                if id(node) not in holds:
                    holds[id(node)] = node, self._contents(node)
        return holds[id(root)][1]

    def _contents(self, node: Any) -> int:
        budget.check()
        if 0 in node.shape:
            return _VARIABLES
        if not (arguments := _arguments(node)):
            return _VARIABLES if node.variables() else _PARAMETERS if node.parameters() else _DATA
        own = _PARAMETERS if kind_of(node) in ("Power", "power") and node.p.parameters() else _DATA
        return max(own, *[self._holds[id(argument)][1] for argument in arguments])

    def _recipe(self, node: Any) -> tuple[Sequence[Any], Callable[..., Expression]]:
        """The nodes whose translations this one's is made from, and the function that makes it from them."""
        kind = kind_of(node)
        if self._holds[id(node)][1] == _DATA:
            return (), self._data
        if _is_a(type(node), cp.Variable):
            return (), self._variable
        if 0 in node.shape:
            return (), self._empty
        if kind not in RULES:
            return (), self._without_rule
        if kind == "index":
            return node.args, self._slice
        if kind == "AddExpression" and (difference := as_difference(node)):
            return difference[:1], lambda _, x: co.diff(x, *difference[1:])
        if kind == "Sum" and (channels := as_total_variation(node)):
            return channels, lambda _, *images: co.tv(*images)
        arguments = _arguments(node)
        if kind == "MulExpression":
            return [_one_matrix(each) if node.ndim > 2 else each for each in arguments], self._by_rule
        return [_before_broadcasting(each) for each in arguments] if kind in BROADCASTING else arguments, self._by_rule

    def _data(self, node: Any) -> Expression:
        role, value = "a constant of the CVXPY problem", node.value
        try:
            return self._constant(value, role)
        except DataError:
            entries = np.asarray(value.data if hasattr(value, "nnz") else value)
            if entries.dtype.kind != "f" or np.isnan(entries).any():
                raise
        # An infinity may be part of a bound, as in x - limit <= 0. A parameter's uses are checked for that.
        return Parameter(node.shape, f"<{role}>", value, nonneg=node.is_nonneg(), nonpos=node.is_nonpos())

    def _empty(self, node: Any) -> Expression:
        return Zeros(node.shape, bulk(node.shape, "array"), tuple(map(self._variable, node.variables())), ())

    def _slice(self, node: Any, x: Expression) -> Expression:
        key = id(x), node.shape, *(entry and (entry.start, entry.stop, entry.step) for entry in node.key)
        if key not in self._repeated:
            self._repeated[key] = self._by_rule(node, x)
        return self._repeated[key]

    def _by_rule(self, node: Any, *operands: Expression) -> Expression:
        kind = kind_of(node)
        if kind == "lambda_max" and self._holds[id(node)][1] == _VARIABLES and node.args[0].ndim == 2:
            self._keep_hermitian(node, operands[0])
        result = RULES[kind](node, *(_aligned(operands) if kind in BROADCASTING else operands))
        return self._without_rule(node) if result is None else result

    def _without_rule(self, node: Any) -> Expression:
        if self._holds[id(node)][1] == _VARIABLES:
            return self._restated(node)
        self.parameters.append(ParameterLink(node))
        return self.parameters[-1].parameter

    def _variable(self, node: Any) -> Expression:
        if node.id not in self.variables:
            bounds = [None if bound is None else self._bound(bound) for bound in node.attributes.get("bounds") or ()]
            self.variables[node.id] = VariableLink(node, bounds)
            self.extra |= dict.fromkeys(self.variables[node.id].constraints, node)
        return self.variables[node.id].expression

    def _keep_hermitian(self, node: Any, matrix: Expression) -> None:
        """CVXPY's lambda_max constrains its argument to be symmetric; compose's takes the symmetric part."""
        if matrix.size > 1 and not node.args[0].is_hermitian():
            upper = np.triu_indices(len(matrix), int(not matrix.is_complex))
            self.extra |= dict.fromkeys(_needed_equations(matrix[upper], matrix.H[upper]), node)

    def _restated(self, node: Any) -> Expression:
        """An atom that compose lacks, through the new variables and constraints by which CVXPY defines it."""
        self._freeze(cone_forms.parameters_read(node))
        stand_in, constraints = cone_forms.restated(node)
        # A new variable only bounds the atom from one side, which is exact only in a convex problem.
        if not self._problem.is_dcp():
            raise DCPError(
                f"The problem, which holds {type(node).__name__}, is not convex by CVXPY's rules. "
                "Solve it once with another solver to see which part is at fault."
            )
        implied = self._implied(constraints, as_stated=not isinstance(node, Atom))
        self.extra |= dict.fromkeys(implied, node)
        body = self.expression(stand_in)
        return Alias(body, body.notation, body.operands, node.is_nonneg(), node.is_nonpos())
