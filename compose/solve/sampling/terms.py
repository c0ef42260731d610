"""One term over distributed rows: what to ask of its rows, and what stands for it in memory."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from compose.arrays import Array, compact, dot
from compose.atoms import Softplus, Square
from compose.budget import memory_limit
from compose.canonical.form import Form, Term
from compose.certificate.feasibility import Feasibility
from compose.certificate.tolerances import LEVERAGE, ROUNDING, SPREAD, sum_rounding
from compose.functions import Box, WeightedSum
from compose.functions.distributed import DistributedBounds, DistributedLoss
from compose.functions.row_probes import Probe, RowScales, far_value, first_draw
from compose.functions.row_sample import Sample
from compose.operators import identity
from compose.operators.distributed import PlacedJob, sample_rows
from compose.operators.matrices import is_array

#: A pass divides the objective's error by about the sample's rows for each column. It needs these to be worth it.
ROWS_A_COLUMN, LEAST_ROWS_A_COLUMN = 40, 10
#: A sample this small is solved in less time than most passes take.
LEAST_ROWS = 20_000
#: What the samples of one model may hold (160 MB), and the guess for a sparse row before any is read.
MOST_ENTRIES, SPARSE_ROW_ENTRIES = 2e7, 100
#: The most of the client's memory that they may hold instead. A solve makes several copies.
WIDE_SHARE = 1 / 32
#: Giving ties any slope may lower the bound by this share of the tolerance.
TIE_SHARE = 0.1
#: A tie is no further from its kink or its boundary than this share of what is usual.
TIED_SLACK = 1e-4
#: The share of a sample that carries the constraints with the largest duals on to the next.
CARRIED_SHARE = 0.25
#: Relative to the curvature of the tilt's fit. It keeps the tilt finite where the ties' duals are at their ends.
TILT_RIDGE = 1e-8


@dataclass(frozen=True, eq=False)
class View:
    """What a pass found of one term. Anywhere, a loss is at least value - slack + <gradient, · - θ>, unweighted."""

    probe: Probe
    value: float
    slack: float
    gradient: Array
    #: Whether the sample has every row that violates its constraint.
    has_all_violated: bool
    sample: Sample

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.value) and bool(np.isfinite(self.gradient).all())


class RowTerm:
    """`sharers` terms divide the client's memory among them."""

    def __init__(self, index: int, term: Term, sharers: int) -> None:
        function = term.function
        assert isinstance(function, DistributedLoss | DistributedBounds)
        self.index, self.term, self.rows = index, term, function.rows
        self.model, self.table, self._entries = function.rows.model, function.rows.table, MOST_ENTRIES / sharers
        self.is_loss = isinstance(function, DistributedLoss)
        self.weight = function.weight if isinstance(function, DistributedLoss) else 0.0
        if not function.smooth:
            # Nothing else can solve it, so many columns may take more of the client's memory.
            needed = LEAST_ROWS_A_COLUMN * self.model.shape[0] * self._guessed_row_entries
            self._entries = max(self._entries, min(needed, WIDE_SHARE * memory_limit() / 8 / sharers))
        self._is_equation = isinstance(function, DistributedBounds) and function.is_equation

    def _wanted(self, row_entries: float) -> int:
        kinks = 1 if self.term.function.smooth else self.model.outputs
        usual = max(LEAST_ROWS, ROWS_A_COLUMN * self.model.shape[0] * kinks)
        return sample_rows() or math.ceil(min(usual, self._entries / row_entries))

    @property
    def _guessed_row_entries(self) -> float:
        is_dense = [is_array(getattr(array, "_meta", array)) for array in self.table.arrays[::2]]
        pairs = zip(self.model.widths, is_dense, strict=False)
        return sum(width if dense else min(width, SPARSE_ROW_ENTRIES) for width, dense in pairs)

    @property
    def is_too_wide(self) -> bool:
        """Whether a sample that the client can hold would say little of the curvature."""
        return self._wanted(self._guessed_row_entries) < LEAST_ROWS_A_COLUMN * self.model.shape[0]

    def theta(self, x: Array) -> Array:
        return self.term.argument(x).reshape(self.model.shape)

    def first_job(self) -> PlacedJob:
        return partial(
            first_draw, self.model, self._wanted(1), math.inf if sample_rows() else self._entries, self.table.rows
        )

    def far_job(self, far: Array) -> PlacedJob:
        direction = self.term.operator.apply(far).reshape(self.model.shape)
        return partial(far_value, self.model, direction, sum_rounding(far.size), self._is_equation)

    def _weights(self, sample: Sample, multiples: Array) -> Array:
        """A column, with an entry for each row that the atom takes."""
        weights = self.model.weights(sample.rows)
        return (weights.reshape(sample.size, -1) * multiples[:, None]).reshape(-1, 1)

    def row_loss(self, sample: Sample) -> float:
        assert self.model.atom is not None
        value = self.model.atom.values(np.zeros((1, self.model.outputs if self.model.by_row else 1)))[0]
        return float(self.weight * value * self._weights(sample, sample.multiples).sum() / self.table.rows)

    def stand_in(self, sample: Sample, multiples: Array) -> Term:
        """The term on the sample alone, with each row of a loss counted so many times."""
        model, term = self.model, self.term
        operator = model.operator(sample.rows, term.operator)
        offset = model.argument(term.shift.reshape(model.shape), sample.rows).ravel()
        if model.atom is None:
            return Term(
                Box(-offset if self._is_equation else -np.inf, -offset, offset.size), operator, None, term.sources
            )
        weights = self.weight * self._weights(sample, multiples).ravel()
        function = WeightedSum(model.atom, compact(weights), weights.size, offset.size // weights.size)
        return Term(function, operator, offset if offset.any() else None, term.sources)

    def remainder(self, view: View, x: Array, stand_in: Term, sample: Sample, multiples: Array) -> tuple[Array, float]:
        """The linear function with which the stand-in has the whole loss's value and slope at x, where the view is."""
        weights, slopes = self.weight * self._weights(sample, multiples), sample.slopes
        if sample is not view.sample:
            slopes = view.probe.slopes(self.model.argument(view.probe.theta, sample.rows), sample.rows)[1]
        duals = (weights * slopes.reshape(len(weights), -1)).ravel()
        linear = self.weight * self.term.operator.adjoint(view.gradient.ravel()) - stand_in.operator.adjoint(duals)
        # Where the sample has all the rows of a column, what is left is rounding, and would make a ray.
        linear *= np.abs(linear) > sum_rounding(duals.size) * stand_in.operator.adjoint_magnitude(duals)
        return linear, self.weight * view.value - stand_in.function.value(stand_in.argument(x)) - dot(linear, x)

    def slack(self, view: View) -> float:
        """How far the tangent may be below the loss at the view's point, with the rounding of all the rows."""
        sample = view.sample
        sizes = np.abs(sample.slopes) * self.model.magnitude(view.probe.theta, sample.rows)
        weights = self._weights(sample, sample.multiples)
        return self.weight * (view.slack + ROUNDING * float((weights * sizes.reshape(len(weights), -1)).sum()))

    def probe(self, at: Feasibility, sample: Sample, seed: int, tol: float, unit: float) -> Probe:
        """For the point of `at`, before its chances are set."""
        model, theta = self.model, self.theta(at.primal.x)
        probe = Probe(model, theta, seed, self._wanted(sample.entries / max(sample.size, 1) or 1.0))
        weights, spare = self.weight * self._weights(sample, sample.multiples).ravel(), TIE_SHARE * tol * unit
        if model.atom is not None and model.atom.smooth:
            # The tangent of a loss that has levelled off would fall for ever.
            levels_off = model.atom.nonneg and not model.atom.polyhedral
            return replace(probe, band=levels_off * spare / (weights.sum() or 1.0))
        distances = probe.distances(model.argument(theta, sample.rows))
        rounding = SPREAD * ROUNDING * float(np.median(model.magnitude(theta, sample.rows)))
        if model.atom is None:
            sizes = np.minimum(at.reach / SPREAD, np.maximum(at.resolution, np.minimum(at.reach, 1 / SPREAD)))
            errors = tol * self.term.operator.magnitude(
                np.minimum(sizes, np.maximum(np.abs(at.primal.x), 1.0))
            ).reshape(model.shape)
            scales = RowScales(ROUNDING, errors, tol * LEVERAGE, self._is_equation)
            return replace(probe, band=max(TIED_SLACK * float(distances.mean()), rounding), scales=scales)
        # The widest band in which the rows' distances from the kink add up to what the bound can spare.
        jump = float(np.ptp(model.atom.dual_interval())) if self._has_two_slopes else 1.0
        costs, order = jump * weights, np.argsort(distances)
        within = distances[order][np.cumsum((costs * distances)[order]) <= spare]
        band = max(float(within.max(initial=0.0)), spare / (costs.sum() or 1.0))
        # Outliers can make the tolerance so wide that ordinary rows would pass for ties.
        if (others := distances[distances > band]).size:
            band = min(band, TIED_SLACK * float(np.median(others)))
        return replace(probe, band=max(band, rounding))

    @property
    def _has_two_slopes(self) -> bool:
        return self.model.atom is not None and self.model.atom.elementwise and self.model.atom.homogeneous

    def tilt_form(self, probe: Probe, sample: Sample, duals: Array | None) -> Form | None:
        """If ties are too many to fetch: the logistic regression that carries their duals over to the others."""
        model = self.model
        if not self._has_two_slopes or model.atom is None or duals is None:
            return None
        is_tie = np.abs(model.argument(probe.theta, sample.rows)).reshape(sample.size, -1) <= probe.band
        at = np.flatnonzero(is_tie.any(axis=1))
        # A solution has a tie for each unknown in any case, and the band takes in some more.
        if np.count_nonzero(is_tie) <= 2 * probe.theta.size or (sample.chances[at] == 1).all():
            return None
        ties, (low, high) = sample.taken(at), model.atom.dual_interval()
        weights = self._weights(ties, ties.multiples).ravel() * is_tie[at].ravel()
        slopes = duals.reshape(sample.size, -1)[at].ravel() / self.weight
        shares = np.clip((slopes - low * weights) / (high - low), 0.0, weights)
        operator = model.operator(ties.rows, identity(probe.theta.size))
        squares = operator.column_squares(weights)
        ridge = WeightedSum(Square(), TILT_RIDGE * np.where(squares > 0, squares, 1.0), squares.size, 1)
        loss = WeightedSum(Softplus(), weights, weights.size, 1)
        return Form((Term(loss, operator), Term(ridge, identity(squares.size))), -operator.adjoint(shares))

    def carried(self, new: Sample, old: Sample, stand_in: Term, duals: Array | None, wanted: int) -> Sample:
        """The new sample of constraints, with those of the old that held the last solution in place."""
        if duals is None:
            return new
        forces = (np.abs(duals) * np.sqrt(stand_in.operator.row_squares())).reshape(old.size, -1).sum(axis=1)
        at = np.argsort(-forces, kind="stable")[: min(np.count_nonzero(forces), math.ceil(CARRIED_SHARE * wanted))]
        return new.with_rows_of(old, at)
