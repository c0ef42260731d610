"""What every numerical atom offers, with the defaults that follow from its prox or gradient."""

import math
from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from compose.arrays import Array, Matrix, Weights
from compose.atoms.cones import ConeBuilder, Forms
from compose.atoms.expansions import Expansion, fixed_where
from compose.atoms.roots import row_dots, row_lengths, search_multipliers

RowProx = Callable[[Array, Weights], Array]

#: How far outside a conjugate's domain, relatively, still counts as rounding.
DOMAIN_SLACK = 1e-11
#: The step that moves a dual into the conjugate's domain through the prox, in units of ‖u‖/‖y‖. A longer one
#: would move the dual less, and lose more digits of its conjugate.
DUAL_REACH = 1e6

REGISTRY: dict[str, type["ConvexAtom"]] = {}
AtomClass = TypeVar("AtomClass", bound=type["ConvexAtom"])


def register(atom: AtomClass) -> AtomClass:
    REGISTRY[atom.__name__] = atom
    return atom


class ConvexAtom:
    """A convex function of one row, applied to every row of a matrix, which may be a transposed view.

    `steps` and `weights` are positive: a float, or a column with one entry for each row. A prox returns a new array.
    """

    name: str = "atom"
    #: A template with one %s for the argument.
    latex: str = r"f\left(%s\right)"
    # These four make the atom's line in the manual.
    formula: str = "f(u)"
    gradient_formula: str = "none"
    prox_formula: str = "none"
    constants: str = "none"

    elementwise: bool = False
    smooth: bool = False
    has_prox: bool = True
    has_hessian: bool = False
    has_graph: bool = True
    full_domain: bool = True
    homogeneous: bool = False
    quadratic: bool = False
    polyhedral: bool = False
    nonneg: bool = False
    #: Whether the conjugate is finite everywhere.
    supercoercive: bool = False
    #: Whether both proxes are right for a weight of zero, which spares the copies that leave such rows out.
    takes_zero_weights: bool = False
    #: Whether terms can cancel inside the value, beyond what a change in the argument's last digits would do.
    has_hidden_terms: bool = False
    #: Rough multiply-add equivalents of the prox, for each entry.
    entry_cost: float = 4.0

    @property
    def lipschitz(self) -> float:
        """The gradient's Lipschitz constant; infinite if there is no global one."""
        return math.inf

    @property
    def strong_convexity(self) -> float:
        return 0.0

    @property
    def parameters(self) -> Hashable:
        """What tells two atoms of one class apart."""
        return ()

    def joined(self, other: "ConvexAtom") -> bool:
        """Whether the rows of both atoms can be one batch."""
        return self is other or (type(self) is type(other) and self.parameters == other.parameters)

    def monotonicity(self, sign: int) -> int:
        """+1 if nondecreasing on arguments of this sign (0 for unknown), -1 if nonincreasing, else 0."""
        return 0

    def infimum(self, width: int) -> float:
        return -float(self.conjugates(np.zeros((1, width)))[0])

    def values(self, U: Array) -> Array:
        """One value for each row; infinite outside the domain."""
        raise self._lacks("value")

    def value_sizes(self, U: Array) -> Array:
        """What a value's rounding is relative to: |f| + |∇f|ᵀ|u|, as for any stable formula, and the hidden terms."""
        slopes = self.subgradient(U)
        return np.abs(self.values(U)) + row_dots(np.abs(slopes), np.abs(U)) + self.hidden_terms(U, slopes)

    def hidden_terms(self, U: Array, slopes: Array) -> Array:
        """For each row, the size of the terms that cancel inside its value. `slopes` are about its subgradient."""
        return np.zeros(len(U))

    def gradient(self, U: Array) -> Array:
        raise self._lacks("gradient")

    def values_and_gradient(self, U: Array) -> tuple[Array, Array]:
        return self.values(U), self.gradient(U)

    def subgradient(self, U: Array) -> Array:
        return self.gradient(U)

    def curvature(self, U: Array) -> Array:
        """The diagonal of each row's Hessian."""
        raise self._lacks("second derivative")

    def hessian(self, U: Array, weights: Weights) -> Matrix:
        """The Hessian of Σ weightsᵢ·f(rowᵢ) in C order; one-dimensional if it is diagonal."""
        return (weights * self.curvature(U)).ravel()

    def prox(self, V: Array, steps: Weights) -> Array:
        raise self._lacks("prox")

    def prox_conjugate(self, V: Array, steps: Weights, weights: Weights = 1.0) -> Array:
        """The prox of the conjugate of weights·f."""
        return V - steps * self.prox(V / steps, weights / steps)

    def expansion(self, U: Array) -> Expansion:
        """The second-order expansion at rows that lie exactly on their kinks, as those of a prox do."""
        raise self._lacks("second-order expansion")

    def prox_expansion(self, V: Array, steps: Weights) -> tuple[Array, Expansion]:
        """The prox and the expansion there, which is its derivative."""
        points = self.prox(V, steps)
        return points, self.expansion(points)

    def domain_expansion(self, V: Array) -> tuple[Array, Expansion]:
        """`nearest`, and the expansion of the domain's indicator there. The default is for a box."""
        points = self.nearest(V)
        return points, fixed_where(points != V)

    def setting_derivative(self, U: Array, change: Array) -> tuple[Array, Array]:
        """How the values and the slopes move with the setting that the atom was made from, such as Huber's M."""
        raise self._lacks("derivative in its setting")

    def setting_gradient(self, U: Array, weights: Array, moves: Array, like: Array) -> Array:
        """The adjoint: the gradient of <weights, values> + <moves, slopes> in a setting shaped `like` that array."""
        values, slopes = self.setting_derivative(U, np.ones(like.shape))
        return np.full(like.shape, weights @ values + np.vdot(moves, slopes))

    def warm_prox(self, accuracy: float, move_share: float = 0.0) -> RowProx | None:
        """A faster prox for one run, if there is one: it may keep state and err by `accuracy`, relatively.

        It may also err by `move_share` times the distance from its last argument, which vanishes as a run converges.
        """
        return None

    def nearest(self, U: Array) -> Array:
        """The projection on the closed domain."""
        return U

    def nearest_normal(self, Y: Array) -> tuple[Array, Array]:
        """The nearest duals at which the domain's support function is finite, and its values there.

        This is the conjugate of 0·f. The default is for a domain that is a cone.
        """
        return Y - self.nearest(Y), np.zeros(len(Y))

    def conjugates(self, Y: Array) -> Array:
        """The conjugate of each row; infinite outside its domain, up to rounding."""
        inside, values = self.dual_points(Y, np.zeros(Y.shape))
        return np.where(row_lengths(inside - Y) <= 1e-4 * row_lengths(Y), values, np.inf)

    def conjugate_gradient(self, Y: Array) -> Array:
        """argmax <y, u> - f(u), for a strongly convex atom."""
        step = 1e15 / self.strong_convexity
        return self.prox(step * Y, step)

    def nearest_dual(self, Y: Array) -> Array | None:
        """The projection on the closure of the conjugate's domain, if it has a closed form."""
        return Y if self.supercoercive else None

    def dual_points(self, Y: Array, U: Array) -> tuple[Array, Array]:
        """Rows near `Y` with finite conjugates, and those conjugates. `Y` should be near a subgradient at `U`."""
        inside = self.nearest_dual(Y)
        if inside is None:
            return self.supporting_duals(Y, U)
        if self.homogeneous:
            return inside, np.zeros(len(Y))
        values = self.conjugates(inside)
        edge = ~np.isfinite(values)  # The conjugate's domain need not be closed.
        if edge.any():
            inside, values = inside.copy(), values.copy()
            inside[edge], values[edge] = self.supporting_duals(Y[edge], U[edge])
        return inside, values

    def supporting_duals(self, Y: Array, U: Array) -> tuple[Array, Array]:
        """`dual_points` as slopes of supporting planes, whose conjugates need no formula."""
        if not self.has_prox:
            values, gradient = self.values_and_gradient(U)
            return gradient, row_dots(gradient, U) - values
        sizes, slopes = row_lengths(U), row_lengths(Y)
        steps = (DUAL_REACH * np.where(sizes > 0, sizes, 1.0) / np.where(slopes > 0, slopes, 1 / DUAL_REACH))[:, None]
        far = U + steps * Y
        points = self.prox(far, steps)
        inside = (far - points) / steps
        if self.homogeneous:
            return inside, np.zeros(len(Y))
        values = self.values(points)  # Infinite if rounding has left a point outside the domain, which proves nothing.
        return inside, np.where(values < np.inf, row_dots(inside, points) - values, np.inf)

    def dual_scale(self, Y: Array, weights: Weights = 1.0) -> float:
        """The largest s in [0, 1] with every row of s·Y/weights in the conjugate's domain; 0 if none or unknown."""
        return 1.0 if self.supercoercive or np.isfinite(self.conjugates(Y / weights)).all() else 0.0

    def dual_interval(self) -> tuple[float, float]:
        """The ends of the conjugate's domain, for an atom that is a sum over entries."""
        raise self._lacks("dual interval")

    def project_epigraph(self, V: Array, levels: Array) -> tuple[Array, Array]:
        """The nearest (u, t) to each (v, level) with f(u) ≤ t."""
        points, multipliers = search_multipliers(self, V, levels, 1.0)
        return points, levels + multipliers

    def project_sublevel(self, V: Array, levels: Array) -> Array:
        """The nearest u to each v with f(u) ≤ level. Levels lie above the infimum."""
        return search_multipliers(self, V, levels, 0.0)[0]

    def sublevel_interval(self, levels: Array) -> tuple[Array, Array] | None:
        """The ends of each set f(u) ≤ level, for an atom of one entry that can find them."""
        return None

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        """Forms t, one for each row, which the cones added here hold to exactly t ≥ f(row)."""
        raise self._lacks("description by cones")

    def bound(self, builder: ConeBuilder, U: Forms, levels: Forms) -> None:
        """Hold f(row) below each row's level."""
        builder.nonneg(levels - self.graph(builder, U).reshape(*levels.shape))

    def minimize(self, builder: ConeBuilder, U: Forms, weights: Weights) -> None:
        """Add Σ weightsᵢ·f(rowᵢ) to the builder's objective."""
        builder.minimize(self.graph(builder, U).reshape(-1, 1) * weights)

    def confine(self, builder: ConeBuilder, U: Forms) -> None:
        """Hold the rows in the closed domain."""

    def _lacks(self, what: str) -> NotImplementedError:
        return NotImplementedError(f"{self.name} has no {what}.")
