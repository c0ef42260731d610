"""What a pass asks of the rows at a point: a loss's tangent, and a sample of those that matter most around there."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from compose.arrays import EPSILON, Array, Matrix, Weights
from compose.atoms import Max
from compose.functions.row_model import RowModel, weighted
from compose.functions.row_sample import Draw, Sample, stored_entries
from compose.operators.distributed import Totals
from compose.operators.matrices import gram, to_dense
from compose.operators.solves.factorisations import inverse_factor

#: Up to this many columns, leverage comes from the sample's Gram matrix, through this many random directions.
MOST_GRAM_COLUMNS, DIRECTIONS = 2000, 12
#: What a direction that the sample misses counts for, so that the rows which span it have an outstanding leverage.
UNSEEN = 1e-10
#: Chances are held to this, so that such rows cannot crowd out all others when a draw is thinned.
MOST_CHANCE = 100.0
#: The shares of a sample that go to leverage, to steep rows and to ties. The rest goes to the rows near a kink or a
#: boundary, and so does what the ties leave.
SMOOTH_SHARES, KINKED_SHARES = (0.85, 0.15), (0.1, 0.15, 0.5)
#: Rows are drawn evenly as far from their kinks as this share of the last step, and ever more rarely beyond.
NEXT_STEP = 0.6
#: Where curvature jumps, as in Huber's loss, it is also looked for at these multiples of that step.
STRETCHES = (1.0, 4.0, 16.0)
#: A row without curvature may have some after the next step, so each counts with this share of the mean.
LEAST_CURVATURE = 0.02


def first_draw(model: RowModel, wanted: int, entries: float, count: int, rows: list[Matrix], first: int) -> Totals:
    """With no point yet, half of the sample is uniform, and half favours the rows that stand out in their columns."""
    size = rows[0].shape[0]
    share = min(wanted, entries * size / stored_entries(rows)) / count
    chances = np.full(size, math.inf)
    if share < 1:
        weights = _by_row(model.weights(rows), size)
        lengths = weights * model.row_squares(1 / _nonzero(model.column_squares(weights, rows), math.inf), rows)
        chances = share * (weights / (weights.mean() or 1.0) + lengths / (lengths.mean() or 1.0)) / 2
    return (Draw.of(rows, first, 0, wanted, chances, np.zeros((size, model.outputs)), None),)


def _nonzero(values: Array, otherwise: float) -> Array:
    return np.where(values > 0, values, otherwise)


def _median(values: Array) -> float:
    """Of those that are finite, or else zero."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else 0.0


def _by_row(values: Array, size: int) -> Array:
    return values.reshape(size, -1).sum(axis=1)


class Leverage:
    """aᵀG⁻¹a for each row a, where a sample estimates the Gram matrix G. With many columns, G is its diagonal."""

    def __init__(self, model: RowModel, rows: list[Matrix], weights: Array, seed: int) -> None:
        self._model, columns = model, model.shape[0] - model.has_offset
        squares = model.column_squares(weights, rows)[:columns]
        squares = _nonzero(squares, UNSEEN * squares.min(initial=1.0, where=squares > 0))
        self._inverse = np.zeros(model.shape[0])
        self._inverse[:columns] = 1 / squares
        if 0 < columns <= MOST_GRAM_COLUMNS:
            products = to_dense(gram(model.common_design(rows), weights))[:columns, :columns]
            np.fill_diagonal(products, squares)
            directions = np.random.default_rng(seed).choice([-1.0, 1.0], (columns, DIRECTIONS)) / math.sqrt(DIRECTIONS)
            self._inverse = np.zeros((model.shape[0], min(columns, DIRECTIONS)))
            factor = inverse_factor(products, UNSEEN).T
            self._inverse[:columns] = factor @ directions if columns > DIRECTIONS else factor

    def __call__(self, rows: list[Matrix]) -> Array:
        if self._inverse.ndim == 1:
            return self._model.row_squares(self._inverse, rows)
        images = self._model.common_image(self._inverse, rows)
        return np.einsum("ij,ij->i", images, images)


class RowScales(NamedTuple):
    """What a constraint's row may be violated by: its rounding, and the lesser of two allowances."""

    rounding: float
    #: For each coefficient, and as a share of the row's constant.
    errors: Array
    share: float
    is_equation: bool


@dataclass(frozen=True, eq=False)
class Probe:
    """The job of one term in one pass. Without an atom the rows are constraints, and have `scales`."""

    model: RowModel
    theta: Array
    seed: int
    wanted: int
    #: A row this near its kink or its boundary is a tie. A smooth loss that is this near zero counts as flat.
    band: float = 0.0
    #: The slopes of ties are a sigmoid of their products with this, between the two that the kink allows.
    tilt: Array | None = None
    scales: RowScales | None = None
    leverage: Leverage | None = None
    least_curvature: float = 1.0
    #: The forecast of the next step's move in a typical row; and in any row, over the root of its leverage.
    move: float = 0.0
    radii: Weights = 0.0
    #: What turns each kind of score into a chance.
    factors: tuple[float, ...] = ()

    @property
    def _is_smooth(self) -> bool:
        return self.model.atom is not None and self.model.atom.smooth

    def slopes(self, u: Array, rows: list[Matrix]) -> tuple[Array, Array, Array]:
        """The atom's values, the slopes of lines below it, and how far below it they are here."""
        atom, slacks = self.model.atom, np.zeros(len(u))
        if atom is None:
            return slacks, np.zeros(u.shape), slacks
        values, slopes = atom.values_and_gradient(u) if atom.smooth else (atom.values(u), atom.subgradient(u))
        if atom.smooth and self.band:
            slopes, slacks = np.where(values[:, None] <= self.band, 0.0, slopes), values * (values <= self.band)
        if self.tilt is not None:
            low, high = atom.dual_interval()
            tilted = (low + high + (high - low) * np.tanh(self.model.argument(self.tilt, rows) / 2)) / 2
            slopes = np.where(np.abs(u) <= self.band, np.clip(tilted, low, high), slopes)
            slacks = values - (slopes * u).ravel()
        return values, slopes, slacks

    def _curvatures(self, u: Array, rows: list[Matrix]) -> Array:
        """For each row, with its weight. Taken over a step's length, it sees a narrow bend that the row may reach."""
        atom, bends = self.model.atom, np.zeros(u.shape)
        if atom is not None and atom.smooth and atom.elementwise and self.move:
            for stretch in STRETCHES if atom.polyhedral else (1.0,):
                rise = atom.gradient(u + stretch * self.move) - atom.gradient(u - stretch * self.move)
                bends = bends + np.abs(rise) / (2 * stretch**1.5 * self.move)
        elif atom is not None and atom.smooth and atom.has_hessian:
            bends = atom.curvature(u)
        return _by_row(weighted(self.model.weights(rows), bends + self.least_curvature), rows[0].shape[0])

    def distances(self, u: Array) -> Array:
        """From the nearest kink or boundary, for each row that the atom takes."""
        if isinstance(self.model.atom, Max) and u.shape[1] > 1:
            return np.diff(np.partition(u, -2, axis=1)[:, -2:]).ravel()
        return np.abs(u).max(axis=1) if self.model.by_row else np.abs(u).ravel()

    def _leeways(self, u: Array, slopes: Array) -> Array | float:
        """Up to 1, how freely a tie's slope can move both ways. Those that the tilt holds at an end matter little."""
        if self.tilt is None or self.model.atom is None:
            return 1.0
        low, high = self.model.atom.dual_interval()
        return np.where(np.abs(u) <= self.band, 4 * (slopes - low) * (high - slopes) / (high - low) ** 2, 1.0).ravel()

    def _scores(self, u: Array, slopes: Array, rows: list[Matrix]) -> tuple[Array, list[Array]]:
        """The rows' leverages; and how much they matter for curvature, for slope, as ties, and as near misses.

        Each output has its own kinks, so it has its own score for the last.
        """
        assert self.leverage is not None
        size, weights, leverages = rows[0].shape[0], self.model.weights(rows), self.leverage(rows)
        steepness = _by_row(weighted(weights, np.abs(slopes)), size)
        scores = [self._curvatures(u, rows) * leverages, steepness * np.sqrt(leverages)]
        if not self._is_smooth:
            distances, weights = self.distances(u).reshape(size, -1), weights.reshape(size, -1)
            is_tie, reaches = distances <= self.band, np.sqrt(leverages)[:, None]
            nearness = np.where(is_tie, 0.0, weights * reaches**4 / ((self.radii * reaches) ** 3 + distances**3))
            scores += [_by_row((weights * is_tie).ravel() * self._leeways(u, slopes), size) * leverages, *nearness.T]
        return leverages, [np.nan_to_num(each, nan=math.inf, posinf=math.inf) for each in scores]

    def calibrated(self, sample: Sample, last: Array | None) -> "Probe":
        """With the chances at which, by the last sample, about `wanted` rows are drawn. θ has come from `last`."""
        model, rows, multiples = self.model, sample.rows, sample.multiples
        u, weights = model.argument(self.theta, rows), model.weights(rows)
        moves = np.abs(u if last is None else model.argument(self.theta - last, rows)).reshape(sample.size, -1)
        moves = NEXT_STEP * (model.atom is not None) * (moves.max(axis=1, keepdims=True) if model.by_row else moves)
        probe, slopes = replace(self, move=_median(moves)), self.slopes(u, rows)[1]
        if self._is_smooth:
            bends = replace(probe, least_curvature=0.0)._curvatures(u, rows)
            mean = multiples @ bends / (multiples @ _by_row(weights, sample.size) or 1.0)
            probe = replace(probe, least_curvature=LEAST_CURVATURE * mean if 0 < mean < math.inf else 1.0)
        curvatures = np.nan_to_num(probe._curvatures(u, rows), posinf=0.0)
        if not self._is_smooth and model.atom is not None:
            # Kinks add up to a curvature, which is greatest where rows are dense around them.
            distances = self.distances(u)
            width = max(probe.move, _median(distances[distances > self.band]) / 2) or 1.0
            curvatures = _by_row(
                self._leeways(u, slopes) * weights.ravel() / (1 + (distances / width) ** 2), sample.size
            )
        leverage = Leverage(model, rows, multiples * curvatures, self.seed)
        radii = np.array([_median(each) for each in moves.T / np.sqrt(leverage(rows))])
        probe = replace(probe, leverage=leverage, radii=radii)
        scores = probe._scores(u, slopes, rows)[1]
        shares, factors, left = SMOOTH_SHARES if self._is_smooth else KINKED_SHARES, [], float(self.wanted)
        if not self._is_smooth:
            # A solution puts as many rows on the kink as it has unknowns, and those stand for no other ties.
            is_tie = scores[2] > 0
            natural = 1 - min(self.theta.size / max(int(is_tie.sum()), 1), 1.0)
            multiples = np.where(is_tie, natural * multiples + 1 - natural, multiples)
        for at, score in enumerate(scores):
            factors.append(
                _factor(score, multiples, shares[at] * self.wanted if at < len(shares) else left / (len(scores) - at))
            )
            left -= multiples @ np.minimum(_chances(factors[-1], score), 1.0)
        return replace(probe, factors=tuple(factors))

    def __call__(self, rows: list[Matrix], first: int) -> Totals:
        """The tangent's value, slack and gradient, the number of violated rows, and the draw."""
        model, size = self.model, rows[0].shape[0]
        u, weights = model.argument(self.theta, rows), model.weights(rows)
        values, slopes, slacks = self.slopes(u, rows)
        leverages, scores = self._scores(u, slopes, rows)
        chances = np.minimum(sum(map(_chances, self.factors, scores)), MOST_CHANCE)
        urgency, gradient = None, np.zeros(model.shape)
        if self.scales is None:
            gradient = model.pulled_back(weighted(weights, slopes), rows)
        else:
            excesses = self._excesses(self.scales, u.reshape(size, -1), rows)
            urgency = np.where(excesses > 0, excesses / np.sqrt(leverages), 0.0)
        value, slack = (float(weighted(weights.ravel(), each).sum()) for each in (values, slacks))
        draw = Draw.of(rows, first, self.seed, self.wanted, chances, slopes.reshape(size, -1), urgency)
        return value, slack, gradient, 0 if urgency is None else np.count_nonzero(urgency), draw

    def _excesses(self, scales: RowScales, u: Array, rows: list[Matrix]) -> Array:
        """How far each row is violated beyond its allowance."""
        model, violations, excesses = self.model, np.abs(u) if scales.is_equation else u, np.zeros(len(u))
        if (at := np.flatnonzero((violations > 0).any(axis=1))).size:
            rows = [array[at] for array in rows]
            constants = np.abs(to_dense(rows[-2])) if model.has_offset else 0.0
            allowed = model.magnitude(scales.errors, rows)
            allowed = np.where(constants > 0, np.minimum(allowed, scales.share * constants), allowed)
            excesses[at] = (violations[at] - allowed - scales.rounding * model.magnitude(self.theta, rows)).max(axis=1)
        return excesses


def _chances(factor: float, scores: Array) -> Array:
    return np.where(scores > 0, factor * scores if factor < math.inf else 1.0, 0.0)


def _factor(scores: Array, multiples: Array, count: float) -> float:
    """The c at which the chances min(1, c·score) add up to `count`. It is infinite if there is room for all rows."""
    order = np.argsort(-scores)[: np.count_nonzero(scores)]
    scores, multiples = scores[order], multiples[order]
    certain = np.cumsum(multiples) - multiples
    factors = (count - certain) / np.cumsum((multiples * scores)[::-1])[::-1]
    fitting = np.flatnonzero(factors * scores <= 1)
    return max(float(factors[fitting[0]]), EPSILON / scores[fitting[0]]) if fitting.size else math.inf


def far_value(
    model: RowModel, direction: Array, rounding: float, is_equation: bool, rows: list[Matrix], first: int
) -> Totals:
    """The loss at a distant point, or infinity if it violates a constraint. A row moved by rounding has not moved."""
    u = model.argument(direction, rows)
    u = u * (np.abs(u) > rounding * model.magnitude(direction, rows).reshape(u.shape))
    if model.atom is None:
        return (math.inf if (u.any() if is_equation else (u > 0).any()) else 0.0,)
    return (float(weighted(model.weights(rows).ravel(), model.atom.values(u)).sum()),)
