"""What must hold before a model is compiled: it is convex by the rules, and its data is there and unchanged."""

from collections.abc import Iterable

from compose import atoms
from compose.errors import DCPError
from compose.expressions.base import Expression
from compose.expressions.constraints import Constraint
from compose.expressions.linear import additive_terms
from compose.expressions.nonlinear import Apply
from compose.expressions.notation import short
from compose.expressions.objectives import Objective
from compose.expressions.traversal import walk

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
        node.check()
