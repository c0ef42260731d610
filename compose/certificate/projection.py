"""A feasible dual point for a problem that is too large to factorise, from products with its maps alone.

Cancelling the residual r = c + Σ Aᵢᵀyᵢ takes some duals out of their domains, and shrinking them all back costs as much
as the worst one is outside. So rounds of accelerated proximal gradient steps first bring r down within the domains:

    minimise  ‖r‖²/2 in the metric P⁻¹  +  pull · Σ (fᵢ*(yᵢ) - <yᵢ, uᵢ>),    with P ≥ Σ AᵢᵀWᵢAᵢ,

where the pull keeps the gap small, and fades with r. Conjugate gradients then cancel what is left, to rounding.
Nothing here is trusted: the point that comes out is tested like any other.
"""

import math
from collections.abc import Callable, Generator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compose import budget
from compose.arrays import Array, Weights, compact, dot, length
from compose.certificate.dual import Absorbers, Dual
from compose.certificate.repair import curvature_weight
from compose.certificate.sizes import Sizes
from compose.certificate.tolerances import ROUNDING, sum_rounding
from compose.functions import Function
from compose.operators import CALL_COST, Operator
from compose.operators.estimates import power_estimate
from compose.operators.solves.base import Equations, reciprocal
from compose.operators.solves.spectral import Spectral

# These decide only how soon a good bound is found.
#: With fewer unknowns a factorisation is cheap, and exact.
LEAST_SIZE = 4096
#: The rounds between two looks at the gap, the usual number of looks, and the most.
ROUNDS, USUAL_LOOKS, MOST_LOOKS = 8, 2, 12
#: The usual products for the last digits of r, with a fast transform and without.
SPECTRAL_STEPS, DIAGONAL_STEPS = 4, 40
#: How much more readily the duals move that P holds exactly: in the rounds, and for the last digits.
LEAD, LAST_LEAD = 6.0, 1e6
#: A map with no more entries in a row takes differences. A wider one blurs, and its inverse would magnify r.
STENCIL = 5
#: The pull, as a share of that at which both parts of the objective are equal.
PULL = 0.5
#: The gap comes to about this many times the complementarity, plus this share of |r|ᵀ|x|.
SLACK_GROWTH, RESIDUAL_SHARE = 2.5, 0.1
#: The rounds leave about this share of what it would cost to cancel r at once and shrink the duals.
OUTSIDE_SHARE = 0.04
#: Beside a linear cost the duals cannot be shrunk afterwards. They keep from the edges, for this share of the slack.
MARGIN = 0.5
#: Without a transform, so many steps of conjugate gradients show how far cancelling r will move the duals.
LOOK_STEPS = 5
#: Power iterations for a norm, and what they may still lack. The rounds halve their step if that was not enough.
POWER_STEPS, POWER_MARGIN = 5, 1.2
#: Conjugate gradients start again from the true residual, at most this often, and gain at most this factor each time.
PASSES, PASS_GAIN = 5, 1e-10


class Metric(NamedTuple):
    """The weights Wᵢ, and the product with P⁻¹."""

    weights: list[Weights]
    solve: Callable[[Array], Array]


class Cancelled(Dual):
    """Duals that a linear solve has moved, which spreads the rounding of a norm's dual over all its entries.

    One that must vanish, as at the edge of a picture, is then as near zero as the others' rounding, and no nearer.
    `Primal.rounding` takes that much off the bound, since it multiplies lengths.
    """

    #: How far from x the solve has put the solution. The residual's rounding counts over all that way.
    step: Array

    def magnitude(self, columns: Array, with_data: bool = True) -> Array:
        total, share = super().magnitude(columns, with_data), ROUNDING / sum_rounding(sum(y.size for y in self.ys))
        for term, y, lengths in zip(self.form.terms, self.ys, self.primal.sizes.by_term, strict=True):
            if _is_bounded(term.function):
                total += share * length(y) / math.sqrt(y.size) * lengths[columns]
                if not with_data and term.operator.selection() is None and term.operator.spectrum():
                    total += term.operator.adjoint_magnitude(y)[columns]  # This spares the pass over the data.
        return total


class Projected(NamedTuple):
    #: None if the residual could not be cancelled, or if that was not worth trying.
    dual: Cancelled | None
    #: What the rounds said that the gap would be; infinite if the residual could not be cancelled after them.
    gap: float
    work: float


class Projection:
    """For one form. Every map has the same weight in P, but for the penalties that a fast transform makes diagonal."""

    def __init__(self, sizes: Sizes) -> None:
        self.sizes, self.form = sizes, sizes.form
        #: The terms whose duals can be shrunk into their domains.
        self._bounded = [i for i, t in enumerate(self.form.terms) if _is_bounded(t.function)]

    @classmethod
    def of(cls, sizes: Sizes, absorbers: Callable[[], Absorbers]) -> "Projection | None":
        """None for a small form, a cone programme, and one whose curved terms take up any residual at little cost."""
        form = sizes.form
        functions = [term.function for term in form.terms]
        if form.size < LEAST_SIZE or not all(map(_has_dual_prox, functions)):
            return None
        mapped = [term for term, select in zip(form.terms, sizes.selections, strict=True) if select is None]
        if all(t.function.indicator and t.operator.entries < math.inf and not _is_fast(t.operator) for t in mapped):
            return None
        if not absorbers().free.size and all(functions[each.index].smooth for each in absorbers().members):
            return None
        return cls(sizes)

    @cached_property
    def _leaders(self) -> tuple[list[int], Spectral | None]:
        """The penalties, such as total variation, that are diagonal under one transform; and the solve by it."""
        terms = self.form.terms
        maps = {index: terms[index].operator for index in self._bounded}
        spectra = {index: each.spectrum() for index, each in maps.items() if each.entries <= STENCIL * each.shape[0]}
        leaders = [index for index, spectrum in spectra.items() if spectrum and not spectrum.is_diagonal]
        for chosen in (leaders, leaders[:1]) if leaders else ():
            equations = Equations([terms[index].operator for index in chosen], self.form.size, uniform=True)
            if isinstance(method := Spectral.propose(equations, math.inf), Spectral):
                return chosen, method
        return [], None

    @cached_property
    def _step_cost(self) -> float:
        """A product with every map and its adjoint, and one with P⁻¹."""
        spectral = self._leaders[1]
        products = sum(2 * term.operator.cost + 8.0 * term.function.size + 10 * CALL_COST for term in self.form.terms)
        return products + 40.0 * self.form.size + (spectral.solve_cost if spectral else 0.0)

    @cached_property
    def _look_cost(self) -> float:
        proxes = sum(term.function.prox_cost + 20.0 * term.function.size for term in self.form.terms)
        return (ROUNDS + 1) * (self._step_cost + proxes) + (0 if self._is_direct else LOOK_STEPS) * self._step_cost

    @cached_property
    def _last_cost(self) -> float:
        return self._step_cost * (4 + (SPECTRAL_STEPS if self._is_direct else DIAGONAL_STEPS))

    @property
    def cost(self) -> float:
        """The usual work of a proof."""
        return USUAL_LOOKS * self._look_cost + self._last_cost

    @cached_property
    def _units(self) -> Weights:
        """The diagonal that each map gives P. A transform needs the same in every coordinate."""
        return 1.0 if self._leaders[1] else compact(self.sizes.columns**2)

    @cached_property
    def _weights(self) -> list[Weights]:
        """Those at which AᵢᵀWᵢAᵢ reaches `_units`."""
        found: list[Weights] = []
        for term, select in zip(self.form.terms, self.sizes.selections, strict=True):
            if select is not None and select.injective and term.function.separable:
                units = self._units[select.key] if isinstance(self._units, np.ndarray) else self._units
                found.append(units / np.square(select.weights))
            else:
                found.append(1 / (_squared_norm(term.operator, self._units) or 1.0))
        return found

    def _metric(self, lead: float, rooms: list[Weights] | None = None) -> Metric:
        """For the rounds; or for the last digits, in which each dual moves by the `rooms` that it has."""
        (leaders, spectral), terms = self._leaders, self.form.terms
        weights = [w * room for w, room in zip(self._weights, rooms or [1.0] * len(terms), strict=True)]
        if spectral:
            weights = [lead * w if index in leaders else w for index, w in enumerate(weights)]
            others = np.zeros(self.form.size) + sum(self._supports[i] for i in range(len(terms)) if i not in leaders)
            solve = spectral.factor([lead * self._weights[index] for index in leaders], others.max() or 1.0)
            if self._is_direct:
                return Metric(weights, solve)
            # Only the other terms reach these coordinates. Half a step leaves room for that of the transform.
            rest = self._diagonal([0.0 if index in leaders else w for index, w in enumerate(weights)])
            inverse = reciprocal(2 * rest * self._is_left_out)
            return Metric(weights, lambda residual: solve(residual) + inverse * residual)
        for index, select in enumerate(self.sizes.selections):
            if rooms and select is not None:
                weights[index] = weights[index] * np.where(_is_open(terms[index].function), lead, 1.0)
        inverse = reciprocal(self._diagonal(weights) if rooms else np.sum(self._supports, axis=0) * self._units)
        return Metric(weights, lambda residual: inverse * residual)

    def _last_metric(self, dual: Dual) -> Metric:
        return self._metric(LAST_LEAD, [_room(t.function, y) for t, y in zip(dual.form.terms, dual.ys, strict=True)])

    def _diagonal(self, weights: list[Weights]) -> Array:
        """About that of Σ AᵢᵀWᵢAᵢ, without a pass over the data."""
        total = np.zeros(self.form.size)
        for weight, select, lengths in zip(weights, self.sizes.selections, self.sizes.by_term, strict=True):
            if select is not None and np.ndim(weight):
                total += select.column_squares(weight)
            else:
                total += np.mean(weight) * lengths**2
        return total

    @cached_property
    def _is_direct(self) -> bool:
        """Whether there is a transform, and it fits exactly. It does not if rows are ignored, as `tv` does at edges."""
        leaders = self._leaders[0]
        return bool(leaders) and not any(np.ndim(self.form.terms[index].function.counted) for index in leaders)

    @cached_property
    def _is_left_out(self) -> Array:
        """The coordinates that the leaders touch only in rows that they ignore."""
        terms = [self.form.terms[index] for index in self._leaders[0]]
        return np.equal(sum(term.operator.column_squares(term.function.counted) for term in terms), 0)

    @cached_property
    def _supports(self) -> list[Array]:
        return [lengths > 0 for lengths in self.sizes.by_term]

    def expected_gap(self, dual: Dual, allowed: float = 0.0) -> float:
        """A guess at the gap that these duals lead to. If it is `allowed`, one fast transform checks it."""
        x, residual = dual.primal.x, np.abs(dual.residual)
        # A level that all of x shares, as the pixels of a bright picture do, is no sign of a larger error.
        worth = min(dot(residual, np.abs(x)), dot(residual, np.abs(x - x.mean())))
        guess = SLACK_GROWTH * dual.complementarity() + RESIDUAL_SHARE * worth
        if guess > allowed or not self._is_direct:
            return guess
        slack, outside = self._forecast(dual)
        return max(guess, slack + OUTSIDE_SHARE * outside)

    def projected(self, dual: Dual, allowed: float, work: float, takes_any: bool) -> Projected:
        """From duals in their domains, towards a gap of `allowed`. Unless it `takes_any`, no larger one is proven."""
        spent = 0.0
        for looks, moved in enumerate(rounds := self._rounds(dual, allowed), 1):
            spent += self._look_cost
            slack, outside = self._forecast(moved)
            outside = math.inf if outside and self.sizes.has_linear else outside
            gap = slack + outside
            # The slack does not fall again. The other part may, however little the first rounds gain.
            is_hopeless = slack > allowed and (outside < 0.3 * slack or (looks > 1 and not takes_any))
            is_spent = looks == MOST_LOOKS or spent + self._last_cost >= work
            if gap <= allowed or is_hopeless or is_spent:
                break
        rounds.close()  # Its vectors make room for those that follow.
        if not (gap <= allowed or (takes_any and gap < math.inf)):
            return Projected(None, gap if gap < math.inf else max(slack, 1.5 * allowed), spent)
        feasible, steps = self._cancelled(moved, max((work - spent) / self._step_cost, 2 * DIAGONAL_STEPS))
        return Projected(feasible, gap if feasible else math.inf, spent + steps * self._step_cost)

    def _rounds(self, dual: Dual, allowed: float) -> Generator[Dual, None, None]:
        """The duals after every few rounds."""
        primal, terms, (weights, solve) = dual.primal, dual.form.terms, self._metric(LEAD)
        slack = max(self.expected_gap(dual), allowed) / SLACK_GROWTH
        penalties = sum(primal.values[index] for index in self._bounded) if self.sizes.has_linear else 0.0
        inner = 1 - min(MARGIN * slack / penalties, 0.5) if penalties > 0 else 1.0
        ys, ahead, residual, slope = list(dual.ys), list(dual.ys), dual.residual, dual.residual
        count, step, share, first = 0, 1.0, PULL, None
        while True:
            for _ in range(ROUNDS):
                budget.check()
                z = solve(slope)
                error = dot(z, slope)
                first = first or error or 1.0
                if error > 4 * first and inner == 1:
                    count, step, first = 0, step / 2, error
                count, pull = count + 1, step * share * max(error, 1e-12 * first) / slack
                momentum, total = (count - 1) / (count + 2), self.form.linear.copy()
                z *= -step
                z += pull * primal.local
                for index, (term, weight) in enumerate(zip(terms, weights, strict=True)):
                    v = weight * term.operator.apply(z)
                    v += ahead[index]
                    if term.offset is not None:
                        v += (pull * weight) * term.offset
                    if inner < 1 and index in self._bounded:
                        y = inner * term.function.prox_conjugate(v / inner, pull * weight)
                    else:
                        y = term.function.prox_conjugate(v, pull * weight)
                    ahead[index], ys[index] = _extrapolated(y, ys[index], momentum), y
                    total += term.operator.adjoint(y)
                slope, residual = _extrapolated(total, residual, momentum), total
            yield Dual(primal, list(ys), {}, residual)
            share /= 2

    def _forecast(self, dual: Dual) -> tuple[float, float]:
        """The duals' part of the gap, and about what it will cost to shrink them once the residual is cancelled."""
        primal, leaders, slack, scale = dual.primal, self._leaders[0], 0.0, 1.0
        metric, residual = self._last_metric(dual), dual.residual
        if self._is_direct:
            z = metric.solve(residual)
        else:  # The later steps are allowed as much again.
            z = 2 * self._conjugate_gradients(metric, residual, 0.0, LOOK_STEPS)[0]
        for index, (term, y, u) in enumerate(zip(dual.form.terms, dual.ys, primal.arguments, strict=True)):
            conjugate = 0.0 if term.function.is_gauge else term.function.dual_point(y, u)[1]
            slack += abs(primal.values[index] + conjugate - dot(y, u))
            if index in (leaders or self._bounded):
                move = metric.weights[index] * term.operator.apply(z)
                scale = min(scale, term.function.dual_scale(y - move))
        return slack, (1 - scale) * sum(primal.values[index] for index in self._bounded)

    def _cancelled(self, dual: Dual, most_steps: float) -> tuple[Cancelled | None, int]:
        """A feasible dual point, if so many products find one; and how many it took."""
        terms, steps, travelled = dual.form.terms, 0, np.zeros(self.form.size)
        # The test is of each coordinate, and the worst is far above the mean.
        target = ROUNDING / 10
        for done in range(PASSES):
            metric = self._last_metric(dual)
            gain = min(max(target / (dual.rough_residual or 1.0), PASS_GAIN), 1e-3)
            z, taken = self._conjugate_gradients(metric, dual.residual, gain, most_steps - steps)
            ys, residual = [], (dual.residual if done else self.form.linear).copy()
            for term, y, weight in zip(terms, dual.ys, metric.weights, strict=True):
                move = -weight * term.operator.apply(z)
                ys.append(y + move)
                # Later moves are tiny, and so is their rounding, even in a map that works in single precision.
                residual += term.operator.adjoint(move if done else ys[-1])
            inside = Dual(dual.primal, ys, {}, residual).shrunk().projected
            dual, steps = Cancelled(inside.primal, inside.ys, inside.conjugates, inside.residual), steps + taken + 3
            travelled += np.abs(z)
            if dual.is_feasible:
                dual.step = _newton_scale(dual, metric) * travelled
                return dual, steps
            if steps >= most_steps:
                break
        return None, steps

    def _conjugate_gradients(self, metric: Metric, rhs: Array, gain: float, most: float) -> tuple[Array, int]:
        """z with Σ AᵢᵀWᵢAᵢ z = rhs, but for the share `gain` of it; and the steps taken."""
        z, left, direction = np.zeros(rhs.size), rhs.copy(), metric.solve(rhs)
        error, steps, target = dot(left, direction), 0, gain * length(rhs / self.sizes.columns)
        while steps < most and length(left / self.sizes.columns) > target:
            budget.check()
            image, steps = np.zeros(rhs.size), steps + 1
            for term, weight in zip(self.form.terms, metric.weights, strict=True):
                image += term.operator.adjoint(weight * term.operator.apply(direction))
            if not (curvature := dot(direction, image)) > 0 or not error > 0:
                break
            z += (error / curvature) * direction
            left -= (error / curvature) * image
            scaled = metric.solve(left)
            before, error = error, dot(left, scaled)
            direction = scaled + (error / before) * direction
        return z, steps


def _has_dual_prox(function: Function) -> bool:
    """A smooth function that couples its entries has none that is quick."""
    return function.has_prox and not function.distributed and (function.separable or not function.smooth)


def _is_bounded(function: Function) -> bool:
    """Whether the dual has a bounded domain around zero, as that of a norm or of the Huber loss has."""
    if not function.full_domain or function.is_gauge:
        return function.full_domain
    low, high = function.dual_interval() if function.separable else (-math.inf, math.inf)
    return bool(np.all((-math.inf < low) & (low < 0)) and np.all((high > 0) & (high < math.inf)))


def _is_open(function: Function) -> Array:
    """The entries whose duals may have either sign."""
    low, high = function.dual_interval() if function.separable else (-1.0, 1.0)
    return np.less(low, 0) & np.greater(high, 0)


def _is_fast(operator: Operator) -> bool:
    """Whether it is a transform, whose matrix is far larger than the work of a product."""
    return operator.entries > 2 * operator.cost


def _extrapolated(new: Array, old: Array, momentum: float) -> Array:
    ahead = new - old
    ahead *= momentum
    ahead += new
    return ahead


def _newton_scale(dual: Dual, metric: Metric) -> float:
    """A smooth term's dual that moves by W·A·z is about its gradient at x moved by this many times z."""
    pairs = [
        (np.mean(w), np.mean(curvature_weight(dual, i)))
        for i, w in enumerate(metric.weights)
        if dual.form.terms[i].function.smooth
    ]
    return max((float(weight / curvature) for weight, curvature in pairs if curvature > 0), default=1.0)


def _squared_norm(operator: Operator, units: Weights) -> float:
    """About that of the operator with its columns divided by √units."""
    if not np.ndim(units) and (exact := operator.exact_norm()) is not None:
        return float(exact**2 / units)
    scale, size = units**-0.5, operator.shape[1]
    gain = power_estimate(lambda v: scale * operator.adjoint(operator.apply(scale * v)), size, POWER_STEPS)
    return POWER_MARGIN * gain


def _room(function: Function, y: Array) -> Weights:
    """From 0 to 1: how freely each dual may move. Shrinking brings it back over any end of its domain but zero."""
    if not function.separable:
        probe = function.counted * np.cos(np.arange(y.size))
        is_cone = function.indicator and not (function.dual_scale(probe) and function.dual_scale(-probe))
        return 0.0 if is_cone else function.counted
    if _is_open(function).all():
        return 1.0
    low, high = function.dual_interval()
    distance = np.minimum(np.where(low < 0, math.inf, y - low), np.where(high > 0, math.inf, high - y))
    return np.clip(distance / (length(y) / math.sqrt(y.size) or 1.0), 0.0, 1.0) ** 2
