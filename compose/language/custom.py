"""Users' own atoms: from a SymPy formula, or from a subclass with a few methods."""

import math
from typing import Any

from compose import atoms
from compose.arrays import Array
from compose.expressions import Apply, Expression
from compose.expressions.base import UsageError
from compose.expressions.nonlinear import called
from compose.language.adapter import Adapter
from compose.language.arguments import operand, real_operand


class Atom:
    """A convex function of one array, with a scalar value. Subclass it, then call an instance on an expression.

    Define `value`, and `gradient` or `prox` or both. Each takes an array in the shape of the argument.
    """

    #: The Lipschitz constant of the gradient. Without one, steps are found by backtracking.
    lipschitz: float = math.inf
    strong_convexity: float = 0.0
    #: What the convexity rules may assume: the sign of the value, and how it moves with every entry.
    nonneg: bool = False
    increasing: bool = False
    decreasing: bool = False

    def value(self, x: Array) -> float:
        """f(x), which is `inf` outside the domain."""
        raise NotImplementedError

    def gradient(self, x: Array) -> Array:
        """The gradient at x. Leave it out unless f is differentiable."""
        raise NotImplementedError

    def prox(self, v: Array, step: float) -> Array:
        """The x that minimises step·f(x) + ‖x - v‖²/2."""
        raise NotImplementedError

    def conjugate(self, y: Array) -> float:
        """The largest value of <y, x> - f(x). Optional; it sharpens the lower bound."""
        raise NotImplementedError

    def project(self, x: Array) -> Array:
        """The nearest point of the closed domain. Needed only if f is infinite somewhere."""
        raise NotImplementedError

    def hessian_product(self, x: Array, direction: Array) -> Array:
        """The Hessian at x times the direction. Derivatives of a solution need this or `prox_derivative`."""
        raise NotImplementedError

    def prox_derivative(self, v: Array, step: float, direction: Array) -> Array:
        """The derivative of `prox(v, step)` as v moves along the direction."""
        raise NotImplementedError

    def __call__(self, expr: Any) -> Expression:
        name = type(self).__name__
        optional = ("value", "gradient", "prox", "conjugate", "project", "hessian_product", "prox_derivative")
        given = frozenset(method for method in optional if getattr(type(self), method) is not getattr(Atom, method))
        if "value" not in given or not given & {"gradient", "prox"}:
            missing = "value(self, x)" if "value" not in given else "gradient(self, x) or prox(self, v, step)"
            raise UsageError(f"The atom {name} must define {missing}. An atom needs a value, and a gradient or a prox.")
        x = operand(expr, name)
        return called(name, Apply(Adapter(self, given, x.shape, x.is_complex), x, ()), x)


class _Symbolic:
    """An elementwise function that is called on expressions."""

    def __init__(self, atom: atoms.ConvexAtom, name: str) -> None:
        self._atom, self._name = atom, name

    def __call__(self, expr: Any) -> Expression:
        x = real_operand(expr, self._name)
        return called(self._name, Apply(self._atom, x, x.shape), x)

    def __repr__(self) -> str:
        return f"<atom {self._name}: {self._atom.formula}>"


def symbolic_atom(expression: Any, symbol: Any, name: str = "f") -> _Symbolic:
    """An elementwise atom from a convex SymPy expression in one symbol. `name` is how it prints."""
    return _Symbolic(atoms.make_symbolic(expression, symbol), name)
