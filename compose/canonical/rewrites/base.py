"""What a rewrite returns, and the bookkeeping that rewrites share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np

from compose import budget
from compose.arrays import EPSILON, Array
from compose.atoms import Abs
from compose.canonical.form import Form, Point, Term
from compose.functions import Function, WeightedSum
from compose.operators import Select

#: A power of two, so that scaling by it is exact, and beyond any offset.
FAR = 2.0**160
#: What a short sum or a small matrix product leaves of a zero, relative to the numbers that went into it.
LEFT_OF_ZERO = 16 * EPSILON


@dataclass(frozen=True)
class Rewritten:
    """An equivalent form. `enter` carries a starting point into it, and `restore` carries a solution back."""

    form: Form
    descriptions: tuple[str, ...] = ()
    enter: Callable[[Point], Point] = lambda point: point
    restore: Callable[[Point], Point] = lambda point: point

    def then(self, *rewrites: "Rewrite") -> "Rewritten":
        """Apply, in order, those of the rewrites that find something to do."""
        current = self
        for rewrite in rewrites:
            budget.check()
            if (step := rewrite(current.form)) is not None:
                current = current._followed_by(step)
        return current

    def _followed_by(self, step: "Rewritten") -> "Rewritten":
        return Rewritten(
            step.form,
            self.descriptions + step.descriptions,
            lambda point: step.enter(self.enter(point)),
            lambda point: self.restore(step.restore(point)),
        )


Rewrite = Callable[[Form], Rewritten | None]


def restored_ray(rewritten: Rewritten, ray: Point, proves: str) -> Point:
    """Multipliers that prove "infeasible", or a direction that proves "unbounded", carried back.

    The way back is affine at best. Far along the ray, only its linear part is left.
    """
    if proves == "unbounded":
        return Point(rewritten.restore(Point(_far(ray.x), rewritten.form.origin().duals)).x / FAR, ())
    duals = [
        np.zeros(t.function.size) if y is None else y for t, y in zip(rewritten.form.terms, ray.duals, strict=True)
    ]
    factor = FAR / max(float(np.abs(y).max(initial=1e-200)) for y in duals)
    back = rewritten.restore(Point(ray.x, tuple(factor * y for y in duals)))
    return Point(back.x, tuple(None if y is None else y / FAR for y in back.duals))


def _far(direction: Array) -> Array:
    return direction * (FAR / float(np.abs(direction).max(initial=1e-200)))


@dataclass(frozen=True)
class Replacement:
    """Terms that take the place of others and have the same sum. `old_duals(x, new duals)` maps the duals back."""

    old: Sequence[int]
    new: Sequence[Term]
    old_duals: Callable[[Array, list[Array]], Sequence[Array | None]]
    description: str = ""


def regroup(form: Form, replacements: Sequence[Replacement]) -> Rewritten | None:
    """The form with the replacements made. Its variables and its values stay as they are."""
    if not replacements:
        return None
    leading = {min(replacement.old): replacement for replacement in replacements}
    gone = {index for replacement in replacements for index in replacement.old}
    terms: list[Term] = []
    kept: dict[int, int] = {}
    starts: list[tuple[Replacement, int]] = []
    for index, term in enumerate(form.terms):
        if replacement := leading.get(index):
            sources = tuple(sorted({source for old in replacement.old for source in form.terms[old].sources}))
            starts.append((replacement, len(terms)))
            terms += [replace(new, sources=sources) for new in replacement.new]
        elif index not in gone:
            kept[len(terms)] = index
            terms.append(term)

    def enter(point: Point) -> Point:
        return Point(point.x, tuple(point.duals[kept[new]] if new in kept else None for new in range(len(terms))))

    def restore(point: Point) -> Point:
        duals = {old: point.duals[new] for new, old in kept.items()}
        for replacement, start in starts:
            given = [dual for dual in point.duals[start : start + len(replacement.new)] if dual is not None]
            if len(given) == len(replacement.new):
                duals.update(zip(replacement.old, replacement.old_duals(point.x, given), strict=True))
        return Point(point.x, tuple(duals.get(index) for index in range(len(form.terms))))

    descriptions = tuple(dict.fromkeys(each.description for each in replacements if each.description))
    return Rewritten(replace(form, terms=tuple(terms)), descriptions, enter, restore)


def coordinates(index: Array, size: int) -> Select:
    """x[index], as a slice where it can be one."""
    contiguous = index.size and index[-1] - index[0] == index.size - 1 and (np.diff(index) == 1).all()
    return Select(range(index[0], index[-1] + 1) if contiguous else index, 1.0, size)


def sums(function: Function, atom: type) -> TypeGuard[WeightedSum]:
    """Whether the function is a weighted sum of this atom."""
    return isinstance(function, WeightedSum) and type(function.atom) is atom


def absolute_weights(term: Term) -> Array | None:
    """The weights w, if the term is Σ wᵢ|(Mx)ᵢ| with no offset."""
    function = term.function
    return np.broadcast_to(function.weights, function.size) if sums(function, Abs) and term.offset is None else None


def nearest_powers_of_two(factors: Array) -> Array:
    """Scaling by these is exact. Factors within two of 1 become 1, which keeps an operator's structure."""
    exponents = np.clip(np.log2(factors), -200, 200)
    return np.exp2(np.where(np.abs(exponents) <= 1.01, 0, np.round(exponents)))
