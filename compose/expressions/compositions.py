"""Applying an atom, seeing through compositions that are an atom of their own; and `abs` and `**`, which need that."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from compose import atoms
from compose.arrays import Shape
from compose.atoms import ConvexAtom
from compose.errors import DCPError
from compose.expressions import algebra, arrange
from compose.expressions.base import Axis, Expression, refuse_logistic, require_real
from compose.expressions.constants import Constant, as_expression, fixed_number
from compose.expressions.linear import Negate, Product
from compose.expressions.nonlinear import Alias, Apply, called, unaliased
from compose.expressions.notation import ATOMIC, POWER, UNARY, Notation, short

#: Given an atom applied to another, a simpler expression with the same meaning, or None.
Rule = Callable[[Apply, Apply], Expression | None]
RULES: dict[tuple[type, type], Rule] = {}

#: The atoms with f(w·u) = f(w)·f(u).
_MULTIPLICATIVE = (atoms.Abs, atoms.Square)
_RAISED = Notation("%s ** %s", "{%s}^{%s}", POWER, (ATOMIC, UNARY))


def _rule(outers: tuple[type, ...], inners: tuple[type, ...]) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update({(outer, inner): rule for outer in outers for inner in inners})
        return rule

    return register


def applied(atom: ConvexAtom, argument: Expression, shape: Shape, strided: bool = False) -> Expression:
    """The atom on the rows of the argument, simplified where a rule applies."""
    outer, inner = Apply(atom, argument, shape, strided), unaliased(argument)
    if isinstance(inner, Apply) and len(inner.args) == 1 and (rule := RULES.get((type(atom), type(inner.atom)))):
        return rule(outer, inner) or outer
    if type(atom) in _MULTIPLICATIVE and isinstance(inner, Negate | Product) and not inner.is_complex:
        return _weights_taken_out(atom, inner, shape) or outer
    return outer


def _weights_taken_out(atom: ConvexAtom, argument: Negate | Product, shape: Shape) -> Expression | None:
    """|w·f|ᵖ as |w|ᵖ·|f|ᵖ for a nonnegative atom f, so that a rule for the two atoms can apply."""
    inner = unaliased(argument.args[-1])
    if argument.is_affine() or not (isinstance(inner, Apply) and inner.is_nonneg()):
        return None
    body = applied(atom, inner, inner.shape)
    if isinstance(argument, Product):
        weights = applied(atom, argument.args[0], argument.args[0].shape)
        body = body / weights if argument.divides else algebra.multiply(weights, body)
    return arrange.viewed(body, shape)


def entrywise(atom: ConvexAtom, x: Expression, name: str) -> Expression:
    require_real(x, name)
    return applied(atom, x, x.shape)


def rowwise(atom: ConvexAtom, x: Expression, axis: Axis = None, keepdims: bool = False) -> Expression:
    """The atom on all entries together, or along axes. A complex entry counts as two real ones."""
    refuse_logistic(x, "a reduction")
    axes = arrange.axes_of(x, axis)
    shape = arrange.reduced_shape(x.shape, axes, keepdims)
    if not x.size:
        # A norm of no entries is zero; their maximum is no number.
        if not (atom.nonneg and atom.homogeneous):
            arrange.require_entries(x, atom.name)
        return algebra.total(x, axis, keepdims)
    kept = tuple(other for other in range(x.ndim) if other not in axes)
    if not kept or not axes or kept[-1] < axes[0]:
        return applied(atom, x, shape)
    if axes[-1] < kept[0] and not x.is_complex:
        return applied(atom, x, shape, strided=True)
    return applied(atom, arrange.transpose(x, kept + axes), shape)


@_rule((atoms.Square, atoms.Huber, atoms.Norm2, atoms.NormInf, atoms.PNorm), (atoms.Abs,))
def _even_function_of_abs(outer: Apply, inner: Apply) -> Expression:
    return applied(outer.atom, inner.argument, outer.shape, outer.strided)


@_rule((atoms.Power,), (atoms.Abs,))
def _power_of_abs(outer: Apply, inner: Apply) -> Expression | None:
    return applied(outer.atom, inner.argument, outer.shape) if outer.atom.full_domain else None


@_rule((atoms.Max,), (atoms.Abs,))
def _max_of_abs(outer: Apply, inner: Apply) -> Expression:
    return applied(atoms.NormInf(), inner.argument, outer.shape, outer.strided)


@_rule((atoms.Abs,), (atoms.Abs, atoms.Pinball, atoms.Norm2, atoms.Square, atoms.SquaredHinge, atoms.Huber))
def _abs_of_nonnegative(outer: Apply, inner: Apply) -> Expression | None:
    return inner if inner.is_nonneg() else None


@_rule((atoms.Square,), (atoms.Pinball,))
def _square_of_one_side(outer: Apply, inner: Apply) -> Expression | None:
    pinball: Any = inner.atom
    if pinball.left != 0 and pinball.right != 0:
        return None
    slope = pinball.left + pinball.right
    hinge = applied(atoms.SquaredHinge(), inner.argument if slope > 0 else -inner.argument, outer.shape)
    return hinge if abs(slope) == 1 else slope**2 * hinge


@_rule((atoms.Square,), (atoms.Norm2,))
def _square_of_norm(outer: Apply, inner: Apply) -> Expression:
    x = arrange.pairs(inner.argument) if inner.argument.is_complex else inner.argument
    table = (inner.row_width, inner.rows) if inner.strided else (inner.rows, inner.row_width)
    squares = arrange.viewed(applied(atoms.Square(), x, x.shape), table)
    return arrange.viewed(algebra.total(squares, 0 if inner.strided else 1), outer.shape)


@_rule((atoms.Norm2,), (atoms.Norm2,))
def _norm_of_norms(outer: Apply, inner: Apply) -> Expression | None:
    return applied(outer.atom, inner.argument, outer.shape) if outer.rows == 1 else None


def absolute(x: Expression) -> Expression:
    return called("abs", applied(atoms.Norm2() if x.is_complex else atoms.Abs(), x, x.shape), x)


def powered(x: Expression, p: float) -> Expression:
    """xᵖ with CVXPY's domains: every x if p is 0, 1, 2, 4, 8, ..., and otherwise x ≥ 0."""
    if not x.size:
        return x
    if p == 0:
        return Constant(np.ones(x.shape))
    if p == 1:
        return x
    if x.is_complex:
        raise DCPError(f"{short(x)} is complex, so its power is not convex. Use abs(x) ** p or sum_squares.")
    if p < 0:
        return entrywise(atoms.InvPos() if p == -1 else atoms.Power(p), x, "power")
    if p < 1:
        root = -entrywise(atoms.NegSqrt() if p == 0.5 else atoms.Power(p), x, "power")
        return Alias(root, root.notation, root.operands, nonneg=True)
    if x.is_nonneg() or math.log2(p).is_integer() or (x.is_constant() and p % 2 == 0):
        return entrywise(atoms.Square() if p == 2 else atoms.Power(p), x, "power")
    if x.is_constant() and p % 2 == 1:
        return algebra.multiply(x, powered(x, p - 1))
    if not x.is_affine():
        return entrywise(atoms.Power(p), entrywise(atoms.Pinball(0.0, 1.0), x, "power"), "power")
    # The second term adds nothing but its domain.
    return entrywise(atoms.Power(p), x, "power") + 0.0 * entrywise(atoms.NegSqrt(), x, "power")


def raised(x: Expression, exponent: Any) -> Expression:
    p = fixed_number(exponent, "the exponent")
    return Alias(powered(x, p), _RAISED, (x, Constant(p)))


def exponential(base: Any, exponent: Expression) -> Expression:
    number = fixed_number(base, "the base of a power")
    if number <= 0:
        raise DCPError(f"{number:g} ** {short(exponent)} is not convex. The base must be positive.")
    return Alias(entrywise(atoms.Exp(), math.log(number) * exponent, "**"), _RAISED, (as_expression(number), exponent))
