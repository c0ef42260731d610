"""Perspectives and means: sublinear functions that tie the entries of a row together.

Each has a kink at the origin, where a solution may lie, so none counts as smooth.
"""

from collections.abc import Hashable

import numpy as np

from compose.arrays import Array, Weights
from compose.atoms.base import DOMAIN_SLACK, register
from compose.atoms.cones import ConeBuilder, Forms, concatenate
from compose.atoms.expansions import Expansion, along_rays
from compose.atoms.roots import TINY, row_dots, solve_increasing
from compose.atoms.sublinear import Sublinear, quotients, row_numbers
from compose.errors import DataError


def _log(values: Array) -> Array:
    """The logarithm, with a finite stand-in where there is none."""
    return np.log(np.maximum(values, TINY))


#: The exponential of this, times any datum, is still a double.
_LARGEST_LOG = 400.0


def _cone_parts(logs: Array, x: Array, t: Array) -> tuple[Array, Array]:
    """The multiples of the ray (1, e⁻ʳ, r) and the normal (1 + r, -eʳ, -1) whose sum has this x and t."""
    squares = logs * (logs + 1) + 1
    return (x + t * (1 + logs)) / squares, (x * logs - t) / squares


def _cone_balance(logs: Array, x: Array, y: Array, t: Array) -> tuple[Array, Array, Array]:
    """By how much that sum falls short of y."""
    (along, across), ratios, squares = _cone_parts(logs, x, t), np.exp(logs), logs * (logs + 1) + 1
    slope = (across + (x - across * (2 * logs + 1)) / squares) * ratios
    slope += (along - (t - along * (2 * logs + 1)) / squares) / ratios
    size = (
        np.abs(y) + ((np.abs(x * logs) + np.abs(t)) * ratios + (np.abs(x) + np.abs(t * (1 + logs))) / ratios) / squares
    )
    return y + across * ratios - along / ratios, slope, size


class Coupling(Sublinear):
    """A sublinear function whose prox and dual projection come from one scalar equation."""

    full_domain = False

    def _split(self, V: Array) -> tuple[Array, Array]:
        """The prox with a unit step and the projection on the dual set, which add up to `V`."""
        raise self._lacks("prox")

    def prox(self, V: Array, steps: Weights) -> Array:
        return steps * self._split(V / steps)[0]

    def project_dual(self, V: Array, radii: Weights) -> Array:
        return radii * self._split(V / radii)[1]


@register
class RelativeEntropy(Coupling):
    name = "rel_entr"
    latex = r"\operatorname{rel\_entr}\left(%s\right)"
    formula = "x·log(x/y) for the row (x, y)"
    gradient_formula = "(1 + log(x/y), -x/y)"
    prox_formula = "Newton's method on log(x/y)"
    entry_cost = 600.0

    def values(self, U: Array) -> Array:
        x, y = U.T
        ratios = quotients(x, y)
        logs = np.where((ratios > TINY) & (ratios < np.inf), _log(ratios), _log(x) - _log(y))
        return np.where(((x > 0) & (y > 0)) | ((x == 0) & (y >= 0)), x * logs, np.inf)

    def subgradient(self, U: Array) -> Array:
        logs = np.clip(_log(U[:, 0]) - _log(U[:, 1]), -700.0, 300.0)
        return np.column_stack([1 + logs, -np.exp(logs)])

    def nearest(self, U: Array) -> Array:
        return np.maximum(U, 0.0)

    def confine(self, builder: ConeBuilder, U: Forms) -> None:
        builder.nonneg(U)

    def in_dual(self, Y: Array) -> Array:
        # The boundary's second entry underflows long before its first is large.
        return (Y[:, 1] <= 0) & (Y[:, 0] - 1 <= _log(-Y[:, 1]) + DOMAIN_SLACK)

    def _split(self, V: Array) -> tuple[Array, Array]:
        points, duals = np.zeros_like(V), V.copy()
        outside = ~((V[:, 1] < 0) & (V[:, 0] - 1 <= _log(-V[:, 1])))
        a, b = V[outside, 0] - 1, V[outside, 1]

        def balance(logs: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
            ratios = np.exp(logs)
            size = ratios * (np.abs(b) + ratios) + np.abs(logs) + np.abs(a)
            return ratios * (b + ratios) + logs - a, ratios * (b + 2 * ratios) + 1, size

        # A ratio r above 1 has r·(b + r) ≤ a.
        reach = np.sqrt(np.maximum(a, 0.0))
        largest = np.where(b > 0, np.minimum(reach, quotients(a, b)), reach - b)
        logs = solve_increasing(balance, -np.inf, a, np.log(np.maximum(largest, 1.0)), a, b)
        ratios = np.exp(logs)
        # The larger entry comes from its own equation and the smaller from the ratio, so neither cancels.
        larger = np.maximum(np.where(logs > 0, a - logs, b + ratios), 0.0)
        points[outside] = larger[:, None] * np.exp(np.minimum(np.column_stack([logs, -logs]), 0.0))
        duals[outside] = np.column_stack([1 + logs, -ratios])
        return points, duals

    def dual_points(self, Y: Array, U: Array) -> tuple[Array, Array]:
        """Lowering one entry or the other reaches the dual set, by a move that is nearly as short as the projection."""
        first, second = Y.T
        with np.errstate(all="ignore"):
            leftwards, downwards = np.where(second < 0, 1 + np.log(-second), -np.inf), -np.exp(first - 1)
        goes_left = first - leftwards < second - downwards
        lowered = np.minimum(Y, np.column_stack([leftwards, downwards]))
        return np.where(np.column_stack([goes_left, ~goes_left]), lowered, Y), np.zeros(len(Y))

    def project_epigraph(self, V: Array, levels: Array) -> tuple[Array, Array]:
        """The exponential cone. One equation in log(x/y) splits a point into a ray and its normal (Friberg 2023)."""
        points, heights = np.maximum(V, 0.0), np.array(np.broadcast_to(levels, len(V)))
        with np.errstate(all="ignore"):
            over = np.flatnonzero((self.values(points) > heights) | ((V[:, 0] > 0) & (V[:, 1] < 0)))
            (x, y), t = V[over].T, heights[over]
            is_polar = (t < 0) & (y < 0) & (x / -t - 1 <= np.log(y / t))
            points[over], heights[over] = 0.0, 0.0
            over, x, y, t = (each[~is_polar] for each in (over, x, y, t))
            # The multiples of the ray and of the normal are both positive between these ends.
            ray_end, normal_end = -1 - x / t, t / x
            low = np.maximum(np.where(t > 0, ray_end, -np.inf), np.where(x > 0, normal_end, -np.inf))
            high = np.minimum(np.where(t < 0, ray_end, np.inf), np.where(x < 0, normal_end, np.inf))
            low, high = np.clip(low, -_LARGEST_LOG, _LARGEST_LOG), np.clip(high, -_LARGEST_LOG, _LARGEST_LOG)
            start = np.where((x > 0) & (y > 0), np.log(x / y), np.where((t < 0) & (y < 0), np.log(y / t), 0.0))
            logs = solve_increasing(_cone_balance, low, high, start, x, y, t)
            along, across = _cone_parts(logs, x, t)
            # The larger entry comes from its own equation and the smaller from the ratio, so neither cancels.
            larger = np.maximum(
                np.where(logs > 0, np.where(logs < _LARGEST_LOG, along, x), y + across * np.exp(logs)), 0.0
            )
            points[over] = larger[:, None] * np.exp(np.minimum(np.column_stack([logs, -logs]), 0.0))
            heights[over] = np.maximum(points[over, 0] * logs, t)
        return points, heights

    def expansion(self, U: Array) -> Expansion:
        return along_rays(U, np.column_stack([1 / U[:, 0], np.full(len(U), np.inf)]))

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        bounds = builder.variable(U.shape[0])
        builder.exponential(-bounds, U[:, 0], U[:, 1])
        return bounds


def quotient_graph(builder: ConeBuilder, X: Forms, divisors: Forms | float) -> Forms:
    """Bounds on ‖row‖²/divisor, for a column of divisors."""
    bounds = builder.variable(X.shape[0], 1)
    builder.second_order(concatenate([bounds + divisors, bounds - divisors, 2.0 * X], axis=1))
    return bounds.reshape(-1)


def _head_squares(U: Array) -> Array:
    return row_dots(U[:, :-1], U[:, :-1])


@register
class QuadOverLin(Coupling):
    name = "quad_over_lin"
    latex = r"\operatorname{quad\_over\_lin}\left(%s\right)"
    formula = "‖x‖²/y for the row (x, y)"
    gradient_formula = "(2x/y, -‖x‖²/y²)"
    prox_formula = "Newton's method on a cubic in y"
    nonneg = True
    entry_cost = 100.0

    def values(self, U: Array) -> Array:
        squares, y = _head_squares(U), U[:, -1]
        return np.where((y > 0) | ((y == 0) & (squares == 0)), quotients(squares, y), np.inf)

    def subgradient(self, U: Array) -> Array:
        slopes = quotients(2 * U, U[:, -1:])
        slopes[:, -1] = -_head_squares(slopes) / 4
        return slopes

    def nearest(self, U: Array) -> Array:
        inside = U.copy(order="K")
        inside[:, -1] = np.maximum(U[:, -1], 0.0)
        return inside

    def confine(self, builder: ConeBuilder, U: Forms) -> None:
        builder.nonneg(U[:, -1])

    def in_dual(self, Y: Array) -> Array:
        return _head_squares(Y) <= -4 * (1 + DOMAIN_SLACK) * Y[:, -1]

    def dual_scale(self, Y: Array, weights: Weights = 1.0) -> float:
        Y = Y / weights
        outside = Y[~self.in_dual(Y)]
        scale = float(quotients(-4 * outside[:, -1], _head_squares(outside)).min(initial=1.0))
        return scale if scale > 0 else 0.0

    def _split(self, V: Array) -> tuple[Array, Array]:
        squares, b = _head_squares(V), V[:, -1]
        outside = squares > -4 * b
        squares, b = squares[outside], b[outside]

        def balance(y: Array, squares: Array, b: Array) -> tuple[Array, Array, Array]:
            pull = squares / (y + 2) ** 2
            return y - b - pull, 1 + 2 * pull / (y + 2), y + np.abs(b) + pull

        # (y + 2)²(y - b) = ‖x‖², where y - b is at most the divisor here.
        least = np.sqrt(quotients(squares, np.maximum(-b, 0.0) + np.cbrt(squares))) - 2
        y = np.zeros(len(V))
        y[outside] = solve_increasing(balance, 0.0, np.inf, np.maximum(b, least), squares, b)
        points, duals = V * (y / (y + 2))[:, None], V * (2 / (y + 2))[:, None]
        points[:, -1], duals[:, -1] = y, np.where(outside, -_head_squares(duals) / 4, V[:, -1])
        return points, duals

    def expansion(self, U: Array) -> Expansion:
        return along_rays(U, np.where(np.arange(U.shape[1]) < U.shape[1] - 1, 2 / U[:, -1:], np.inf))

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        return quotient_graph(builder, U[:, :-1], U[:, -1:])


@register
class NegGeoMean(Coupling):
    """Entries of weight zero play no part, and may be negative."""

    name = "neg_geo_mean"
    latex = r"-\operatorname{geo\_mean}\left(%s\right)"
    formula = "-Π uᵢ^wᵢ, for w ≥ 0 that sum to 1"
    gradient_formula = "f(u)·w/u"
    prox_formula = "Newton's method on the mean"
    has_hidden_terms = True
    entry_cost = 2000.0

    def __init__(self, weights: Array | None = None) -> None:
        self.weights: Array | None = None
        self._used: Array | slice = slice(None)
        if weights is not None:
            given = np.asarray(weights, dtype=float).ravel()
            if not ((given >= 0).all() and 0 < given.sum() < np.inf):
                raise DataError("The weights of geo_mean must be finite, nonnegative and not all zero.")
            self.weights, self._used = given / given.sum(), np.flatnonzero(given)

    @property
    def parameters(self) -> Hashable:
        return None if self.weights is None else self.weights.tobytes()

    def _powers(self, width: int) -> Array:
        return np.full(width, 1 / width) if self.weights is None else self.weights[self._used]

    def monotonicity(self, sign: int) -> int:
        return -1

    def values(self, U: Array) -> Array:
        used = U[:, self._used]
        least = used.min(axis=1)
        return np.where(least >= 0, -np.exp(_log(used) @ self._powers(U.shape[1])) * (least > 0), np.inf)

    def hidden_terms(self, U: Array, slopes: Array) -> Array:
        return np.abs(self.values(U)) * (np.abs(_log(U[:, self._used])) @ self._powers(U.shape[1]))

    def subgradient(self, U: Array) -> Array:
        logs, powers, slopes = _log(U[:, self._used]), self._powers(U.shape[1]), np.zeros_like(U)
        slopes[:, self._used] = -powers * np.exp(np.minimum((logs @ powers)[:, None] - logs, 300.0))
        return slopes

    def nearest(self, U: Array) -> Array:
        inside = U.copy(order="K")
        inside[:, self._used] = np.maximum(U[:, self._used], 0.0)
        return inside

    def confine(self, builder: ConeBuilder, U: Forms) -> None:
        builder.nonneg(U[:, self._used])

    def in_dual(self, Y: Array) -> Array:
        used, powers = Y[:, self._used], self._powers(Y.shape[1])
        rest_is_zero = np.count_nonzero(Y, axis=1) == np.count_nonzero(used, axis=1)
        return rest_is_zero & (used.max(axis=1) <= 0) & (_log(-used / powers) @ powers >= -DOMAIN_SLACK)

    def _split(self, V: Array) -> tuple[Array, Array]:
        used, powers = V[:, self._used], self._powers(V.shape[1])
        outside = ~((used.max(axis=1) < 0) & (_log(-used / powers) @ powers >= 0))
        kept, pushed = np.zeros(used.shape), used.copy()
        if outside.any():
            kept[outside], pushed[outside] = _split_at_mean(used[outside], powers)
        points, duals = V.copy(), np.zeros(V.shape)
        points[:, self._used], duals[:, self._used] = kept, pushed
        return points, duals

    def expansion(self, U: Array) -> Expansion:
        curvature = np.zeros(U.shape)
        curvature[:, self._used] = -self.values(U)[:, None] * self._powers(U.shape[1]) / U[:, self._used] ** 2
        return along_rays(U, curvature)

    def graph(self, builder: ConeBuilder, U: Forms) -> Forms:
        # A number g ≥ 0 is below the mean if Σ wᵢ·g·log(uᵢ/g) ≥ 0.
        used = U[:, self._used]
        means, logs = builder.variable(U.shape[0], 1), builder.variable(*used.shape)
        builder.exponential(logs, means, used)
        builder.nonneg((logs * self._powers(U.shape[1])).sum(axis=1))
        return -means.reshape(-1)


def _split_at_mean(V: Array, powers: Array) -> tuple[Array, Array]:
    """u and -d with u - d = v and u·d = powers·g, where g is the mean of u. In logarithms, since g may underflow."""
    log_powers = np.log(powers)
    with np.errstate(divide="ignore"):
        log_halves = np.log(np.abs(V) / 2)

    def parts(log_means: Array, rows: Array | slice) -> tuple[Array, Array, Array]:
        products, positive = log_powers + log_means[:, None], V[rows] > 0
        middle = np.logaddexp(2 * log_halves[rows], products) / 2
        larger = np.logaddexp(log_halves[rows], middle)
        return np.where(positive, larger, products - larger), np.where(positive, products - larger, larger), middle

    def balance(log_means: Array, rows: Array) -> tuple[Array, Array, Array]:
        log_points, log_pushes, middle = parts(log_means, rows)
        size = 1 + (np.abs(log_pushes) - log_powers) @ powers
        return (log_pushes - log_powers) @ powers, np.exp(log_points - middle) @ powers / 2, 2 * size

    most = 2 * np.log1p(np.sqrt(np.maximum(V.max(axis=1, keepdims=True), 0.0)))
    log_means = solve_increasing(balance, -3000.0 / powers.min(), most, most, row_numbers(V))
    log_points, log_pushes, _ = parts(log_means[:, 0], slice(None))
    return np.exp(log_points), -np.exp(log_pushes)
