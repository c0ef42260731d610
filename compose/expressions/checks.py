"""What must hold before a model is compiled: it is convex by the rules, and its data is there and unchanged."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from compose import atoms, budget
from compose.errors import DataError, DCPError
from compose.expressions import data
from compose.expressions.base import Expression
from compose.expressions.constraints import Constraint, Inequality
from compose.expressions.labels import LabelCheck
from compose.expressions.leaves import Parameter, Variable
from compose.expressions.linear import Add, Negate, additive_terms
from compose.expressions.nonlinear import Alias, Apply
from compose.expressions.notation import Printable, short
from compose.expressions.objectives import Objective
from compose.expressions.traversal import evaluate, walk

#: Compositions that users often write, as (outer atom, inner atom), with what to write instead.
_CURES: dict[tuple[type, type], str] = {
    (atoms.NegSqrt, atoms.Square): "For the root of a sum of squares use norm2, with hstack to gather the terms.",
    (atoms.NegSqrt, atoms.QuadForm): "For the root of a quadratic form use norm2(L.T @ x), where P = L @ L.T.",
    (atoms.NegLog, atoms.Exp): "For log(1 + exp(x)) use softplus or logistic, and for a sum of exp use log_sum_exp.",
}


def _first_unknown(nodes: Iterable[Expression]) -> Expression | None:
    return next((node for node in nodes if not node.is_dcp()), None)


def _explain_unknown(expression: Expression) -> str:
    """Name the smallest subexpression, as typed, whose curvature is unknown, and the rule that it breaks inside."""
    typed = expression
    while (operand := _first_unknown(typed.operands)) is not None:
        typed = operand
    culprit = typed
    while (child := _first_unknown(culprit.operands if isinstance(culprit, Apply) else culprit.args)) is not None:
        culprit = child
    cure = ""
    if isinstance(culprit, Apply):
        inner = [type(node._atom) for node in walk(culprit.operands) if isinstance(node, Apply)]
        cure = next(filter(None, (_CURES.get((type(culprit._atom), kind)) for kind in inner)), "")
    return f"{short(typed)} is neither convex nor concave by the rules: {culprit.broken_rule()}. {cure}".rstrip()


def _explain_objective(objective: Objective) -> str:
    if not objective.expression.is_dcp():
        return _explain_unknown(objective.expression)
    wanted, found, other = (
        ("convex", "concave", "Maximize") if objective.sign > 0 else ("concave", "convex", "Minimize")
    )
    term, sign = next(pair for pair in additive_terms(objective.expression) if not pair[0].is_affine())
    return (
        f"{type(objective).__name__} needs a {wanted} objective, but the term {'-' * (sign < 0)}{short(term)} is "
        f"{found}. A minus sign or a negative weight turns a {wanted} term {found}: check the signs, or use {other}."
    )


def check_convexity(objective: Objective, constraints: Iterable[Constraint] = ()) -> None:
    """Raise `DCPError` unless the rules prove the model convex."""
    if not objective.is_dcp():
        raise DCPError(_explain_objective(objective))
    for constraint in constraints:
        if constraint.is_dcp():
            continue
        if (side := _first_unknown(constraint.operands)) is not None:
            raise DCPError(f"In the constraint {short(constraint)}, {_explain_unknown(side)}")
        left, right = (operand.curvature.lower() for operand in constraint.operands)
        raise DCPError(
            f"The constraint {short(constraint)} is not convex by the rules: its left side is {left} and its right "
            f"side is {right}, but {constraint.requirement}."
        )


def check_data(nodes: Iterable[Expression]) -> None:
    """Raise `DataError` for a parameter with no value, a borrowed array that has changed or a start that is NaN."""
    for node in nodes:
        budget.check()
        node.check()


def _check_bound(bound: Expression, impossible: float, owner: Printable) -> None:
    values = np.asarray(evaluate(bound))
    if np.isnan(values).any() or (values == impossible).any():
        raise DataError(f"No finite value meets the infinite bound in {short(owner)}. Check its sign.")


class UseCheck:
    """What depends on where a model uses its data: only a bound may be infinite, and labels that meet should agree.

    Run it before each solve, after `check_data`. It costs next to nothing unless some data is infinite or labelled.
    """

    def __init__(self, objective: Objective, constraints: Sequence[Constraint], nodes: Sequence[Expression]) -> None:
        self._objective, self._constraints, self._nodes = objective, constraints, nodes
        self._parameters = [node for node in nodes if isinstance(node, Parameter)]
        self._variables = [node for node in nodes if isinstance(node, Variable)]
        bounds = [bound for variable in self._variables for bound in variable._bounds if bound is not None]
        self._labels_unchecked = any(node.labelled for node in (*nodes, *bounds))

    @cached_property
    def _labels(self) -> LabelCheck:
        return LabelCheck(self._nodes)

    @cached_property
    def _must_be_finite(self) -> set[Expression]:
        """The nodes that reach the model other than as a constant term of an inequality or a variable's bound."""
        strict = {self._objective.expression}
        strict.update(each.expression for each in self._constraints if not isinstance(each, Inequality))
        for node in reversed(self._nodes):
            passes_on = node.is_constant() or isinstance(node, Add | Negate | Alias)
            if not isinstance(node, Variable) and (node in strict or not passes_on):
                strict.update(node.args)
        return strict

    def _check_infinities(self) -> None:
        for parameter in self._parameters:
            if not parameter.is_finite and parameter in self._must_be_finite:
                data.check_finite(parameter.data, f"the value of the parameter {parameter.name}")
        for constraint in self._constraints:
            if isinstance(constraint, Inequality) and constraint.expression.has_parameters:
                terms = [sign * term for term, sign in additive_terms(constraint.expression) if term.is_constant()]
                if terms:
                    _check_bound(sum(terms[1:], terms[0]), np.inf, constraint)
        for variable in self._variables:
            for bound, impossible in zip(variable._bounds, (np.inf, -np.inf), strict=True):
                if bound is not None and bound.has_parameters:
                    _check_bound(bound, impossible, variable)

    def run(self) -> None:
        has_labels, is_finite = self._labels_unchecked, True
        for parameter in self._parameters:
            has_labels |= parameter.labelled is not None
            is_finite &= parameter.is_finite
        if not is_finite:
            self._check_infinities()
        if has_labels:
            self._labels.warn()
            self._labels_unchecked = False
