"""Python's and NumPy's operators on expressions, bound to the functions that build their nodes."""

from compose.expressions import algebra, arrange, compositions, foreign, portrait, quadratic
from compose.expressions.base import Expression, builders
from compose.expressions.constraints import Equality, Inequality, Semidefinite

_BUILDERS = (
    *(algebra.add, algebra.negate, algebra.times, algebra.divide, algebra.total, algebra.mean, quadratic.product),
    *(arrange.index, arrange.transpose, arrange.conj, arrange.reshape, arrange.vec),
    *(compositions.raised, compositions.exponential, compositions.absolute),
    *(Equality, Inequality, Semidefinite, portrait.plot_atom),
)


def install() -> None:
    vars(builders).update({builder.__name__: builder for builder in _BUILDERS})
    Expression.__array_ufunc__ = foreign.UfuncHook()
    Expression.__array_function__ = foreign.array_function
    foreign.adapt_at_first_expression(Expression)
