"""The expression tree, constraints, convexity rules and the checking of users' data."""

from compose.expressions import algebra, arrange, compositions, portrait, syntax
from compose.expressions.base import Expression
from compose.expressions.checks import UseCheck, check_convexity, check_data
from compose.expressions.constants import Constant, as_expression
from compose.expressions.constraints import Constraint, Equality, InEpigraph, Inequality, Semidefinite, as_constraints
from compose.expressions.leaves import Parameter, Variable
from compose.expressions.linear import Concatenation, Linear, additive_terms
from compose.expressions.nonlinear import Alias, Apply, GroupSum
from compose.expressions.notation import latex, latex_text, short
from compose.expressions.objectives import Maximize, Minimize, Objective
from compose.expressions.traversal import evaluate, walk

__all__ = [
    "Alias",
    "Apply",
    "Constant",
    "Constraint",
    "Equality",
    "Expression",
    "GroupSum",
    "InEpigraph",
    "Inequality",
    "Linear",
    "Maximize",
    "Minimize",
    "Objective",
    "Parameter",
    "Semidefinite",
    "Concatenation",
    "UseCheck",
    "Variable",
    "additive_terms",
    "algebra",
    "arrange",
    "as_constraints",
    "as_expression",
    "check_convexity",
    "check_data",
    "compositions",
    "evaluate",
    "latex",
    "latex_text",
    "portrait",
    "short",
    "walk",
]

syntax.install()
