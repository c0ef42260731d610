"""Finding the equations in a model that only rounding has put there.

With a Hermitian A and X, trace(A @ X) is real, but its computed coefficients have imaginary parts of 1e-16. As a
condition of their own they would cut the feasible set, or empty it.
"""

import numpy as np

from compose.arrays import Array
from compose.expressions.base import Expression
from compose.expressions.leaves import Variable
from compose.expressions.traversal import evaluate, walk

#: One part of a complex number is rounding if it is this small beside the other.
_ROUNDING = 1e-13
#: At a point this far out an affine expression's constant is lost, and its coefficients remain.
_FAR = 1e100


def random_value(variable: Variable, generator: np.random.Generator) -> Array:
    real, imaginary = generator.standard_normal((2, *variable.shape))
    return real + 1j * imaginary if variable.is_complex else real + real.T if variable.symmetric else real


def _is_real_at(x: Expression, variables: list[Variable], moved: list[Variable]) -> Array:
    generator, origin = np.random.default_rng(0), {variable: np.zeros(variable.shape) for variable in variables}
    # Several points, since at one the real part may happen to be small.
    points = [origin | {variable: _FAR * random_value(variable, generator) for variable in moved} for _ in range(3)]
    values = np.array([evaluate(x, point) for point in points])
    return np.abs(values.imag).max(axis=0) <= _ROUNDING * np.abs(values.real).max(axis=0)


def real_entries(x: Expression) -> Array:
    """Which entries of an affine expression are real but for rounding, whatever its variables' values."""
    if not x.is_complex or x.has_parameters or x._distributed or not x.is_affine():
        return np.full(x.shape, not x.is_complex)
    variables = [node for node in walk([x]) if isinstance(node, Variable)]
    found = _is_real_at(x, variables, variables)
    # The constant and each variable are judged by themselves, as their scales may be far apart.
    for moved in [[], *([variable] for variable in variables)] if found.any() else ():
        found = found & _is_real_at(x, variables, moved)
    return np.asarray(found)
