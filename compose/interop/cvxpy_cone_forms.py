"""What compose has no counterpart of, restated by CVXPY in terms that it has. All here is CVXPY's, in and out."""

import inspect
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as REAL_FORMS
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as CONE_FORMS

from compose.interop.cvxpy_atoms import kind_of
from compose.interop.cvxpy_errors import unsupported

try:
    from cvxpy.reductions.cone2cone import approx as quadratures
except ImportError:  # Its name before CVXPY 1.8.
    from cvxpy.reductions.cone2cone import approximations as quadratures

#: The constraints that CVXPY defines by a quadrature rule over other cones.
QUADRATURES = ("RelEntrConeQuad", "OpRelEntrConeQuad")
_FAILURES = (ValueError, TypeError, AttributeError, NotImplementedError, AssertionError)


def _in_real_terms(node: Any) -> Any:
    """An atom or constraint with complex arguments, as one of their real and imaginary parts."""
    if type(node) not in REAL_FORMS:
        raise unsupported("atom", node, " with a complex argument")
    reals, imaginaries = [], []
    for argument in node.args:
        real, imaginary = (cp.real(argument), cp.imag(argument)) if argument.is_complex() else (argument, None)
        if imaginary is not None and argument.ndim == 2 and argument.is_hermitian():
            real, imaginary = wraps.symmetric_wrap(real), wraps.skew_symmetric_wrap(imaginary)
        reals.append(real)
        imaginaries.append(imaginary)
    return REAL_FORMS[type(node)](node, reals, imaginaries, {})[0]


def _linear_map(node: Any) -> Any:
    """An affine atom as products with its Jacobians."""
    blanks = [each if each.is_constant() else cp.Variable(each.shape, value=np.zeros(each.shape)) for each in node.args]
    at_zero = node.copy(blanks)
    jacobians, column = at_zero.grad, np.reshape(at_zero.value, (-1, 1), order="F")
    for blank, argument in zip(blanks, node.args, strict=True):
        if blank is not argument:
            jacobian = jacobians[blank].T if sp.issparse(jacobians[blank]) else np.atleast_2d(jacobians[blank])
            column = jacobian @ cp.reshape(argument, (argument.size, 1), "F") + column
    return cp.reshape(column, node.shape, "F")


def _by_cones(node: Any) -> tuple[Any, list[Any]]:
    arguments, bounds = [], []
    for argument in node.args:
        if isinstance(node, Atom) and not argument.is_affine():
            bound = cp.Variable(argument.shape)
            bounds.append(argument <= bound if argument.is_convex() else argument >= bound)
            argument = bound
        arguments.append(argument)
    form, options = CONE_FORMS[type(node)], {}
    if kind_of(node) == "perspective" and "solver_context" in inspect.signature(form).parameters:
        from cvxpy.utilities.solver_context import SolverInfo

        # It packs semidefinite cones in the layout of a solver, so that must be a known one.
        options["solver_context"] = SolverInfo(cp.CLARABEL)
    stand_in, cones = form(node, arguments, **options)
    return stand_in, [*bounds, *cones]


def restated(node: Any) -> tuple[Any, list[Any]]:
    """An expression that stands for the node, and the constraints under which it does."""
    if kind_of(node) == "PartialProblem":
        return node.args[0].objective.args[0], node.args[0].constraints
    if kind_of(node) in ("Power", "power"):
        raise unsupported("atom", node, " with a parameter as its exponent")
    try:
        if isinstance(node, Atom) and any(argument.is_complex() for argument in node.args):
            return _in_real_terms(node), []
        if type(node) in CONE_FORMS:
            stand_in, constraints = _by_cones(node)
            return cp.Expression.cast_to_const(stand_in), constraints
        if isinstance(node, AffAtom):
            return _linear_map(node), []
    except _FAILURES as error:
        raise unsupported("atom", node, f" here ({error})") from error
    raise unsupported("atom", node)


def parameters_read(node: Any) -> list[Any]:
    """The parameters whose present values `restated` builds into its result."""
    if kind_of(node) == "perspective":
        return node.f.parameters()
    if isinstance(node, AffAtom) and type(node) not in CONE_FORMS:
        return [parameter for each in node.args if each.is_constant() for parameter in each.parameters()]
    return []


def quadrature(constraint: Any) -> list[Any]:
    """The constraints by which CVXPY defines one of the `QUADRATURES`."""
    if any(argument.is_complex() for argument in constraint.args):
        return _in_real_terms(constraint)
    first, others = getattr(quadratures, f"{kind_of(constraint)}_canon")(constraint, None)
    return [first, *others]
