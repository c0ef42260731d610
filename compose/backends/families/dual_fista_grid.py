"""FISTA on the dual of total-variation denoising of a large image, in a fused loop."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from compose.arrays import Array, Shape
from compose.atoms import Abs, Norm2
from compose.backends.accelerated.fista import Momentum
from compose.backends.base import Estimate, Iterate, Step
from compose.backends.families.dual_fista import AVERAGING, DualFISTA
from compose.backends.splits.parts import assemble
from compose.backends.splits.strongly_convex import Cover, DiagonalQuadratic
from compose.backends.splitting import LazyNames
from compose.canonical.form import Form, Point, Term
from compose.certificate.optimality import PROVEN_ROOM
from compose.functions import Box, WeightedSum
from compose.kernels.denoise import denoising_steps, denoising_values
from compose.kernels.threads import in_parallel, in_slabs, ranges, thread_count
from compose.operators import CALL_COST, Select, split_diagonal
from compose.operators.differences import COMPILED_FROM, ImageGradient

#: The dual steps in one pass over the image, which counts as one iteration. Memory, not arithmetic, sets the pace.
DEPTH = 5
#: The work of one step on one pixel.
PIXEL_COST = 8.0
#: Single precision serves while its rounding of the objective is below this share of the gap that is aimed at.
ROUNDING_SHARE = 0.03
SINGLE_EPSILON = float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Variation:
    """A term that is weight·TV(x). Its map is `gain` times the gradient; with `trim` the far edges weigh nothing."""

    grid: Shape
    weight: float
    gain: float
    isotropic: bool
    trim: int


def _variation(term: Term) -> Variation | None:
    function, (gain, gradient, columns) = term.function, split_diagonal(term.operator)
    if not (isinstance(gradient, ImageGradient) and isinstance(function, WeightedSum) and term.offset is None):
        return None
    if len(gradient.grid) != 2 or min(gradient.grid) < 2 or np.ndim(gain) or np.ndim(columns):
        return None
    isotropic = isinstance(function.atom, Norm2) and function.width == 2 and function.strided
    if not (isotropic or isinstance(function.atom, Abs)):
        return None
    weights, trim = function.weights, int(not _even(function.weights))
    if trim:
        table = np.reshape(weights, (-1, *gradient.grid))
        weights = table[:, :-1, :-1]
        if table[:, -1].any() or table[:, :, -1].any() or not _even(weights):
            return None
    gain = float(gain * columns)
    weight = float(np.max(weights)) * abs(gain)
    return Variation(gradient.grid, weight, gain, isotropic, trim) if weight else None


def _bounds(terms: list[Term]) -> tuple[float, float] | None:
    """The one interval to which these terms confine every pixel."""
    if not terms:
        return -math.inf, math.inf
    box, select = terms[0].function, terms[0].selection
    if not (isinstance(box, Box) and select is not None and select.is_identity and terms[0].offset is None):
        return None
    return (float(np.min(box.lower)), float(np.max(box.upper))) if _even(box.lower) and _even(box.upper) else None


def _even(values: Array | float) -> bool:
    return bool(np.min(values) == np.max(values))


def dual_fista_for(form: Form, cover: Cover, tol: float) -> DualFISTA:
    """The fused loop where it applies, else the general one."""
    general = DualFISTA(form, cover, tol)
    if form.size < COMPILED_FROM or cover.kind is not DiagonalQuadratic or len(general.composed.terms) != 1:
        return general
    variation, bounds = _variation(general.composed.terms[0]), _bounds(general.f.folded.terms)
    if variation is None or bounds is None or np.ndim(general.f.diagonal):
        return general
    return GridDualFISTA(general, variation, bounds)


class GridDualFISTA(DualFISTA):
    """The step is the proven μ/8, and a restart waits for the next pass."""

    def __init__(self, general: DualFISTA, variation: Variation, bounds: tuple[float, float]) -> None:
        super().__init__(general.form, general.cover, general.tol)
        self.f = general.f
        self.variation, self.bounds = variation, bounds

    def difficulty(self) -> float:
        """What the general rule finds on a grid, without its passes over the image."""
        return 0.75 * math.sqrt(self.variation.grid[0])

    def estimate(self) -> Estimate:
        work = 8 * CALL_COST + PIXEL_COST * DEPTH * self.form.size
        return Estimate(3 * work, work, self.iterations() / DEPTH)

    def first_step(self) -> Step:
        return Step(self.f.modulus / (8 * self.variation.gain**2), "μ/‖A‖², with 8 for a gradient's squared norm")

    def techniques(self) -> list[str]:
        return [
            f"FISTA on the dual, with restarts: an iteration is {DEPTH} steps in one compiled pass over the image",
            "the better of the last and the averaged primal point",
        ]

    def iterate(self, start: Point) -> Iterator[Iterate]:
        tv, mu, room = self.variation, self.f.modulus, PROVEN_ROOM * self.tol
        dual_unit = tv.weight / tv.gain
        run = Denoising(self._data(), mu, tv, self.bounds, start.duals[self.composed.indices[0]], dual_unit, room)
        momentum, agreement, next_gap = Momentum(), 0.0, 1.0
        names = LazyNames(x=lambda: run.image(run.state[2]), y=lambda: run.dual(tv.weight / mu))
        for k in count(1):
            if run.rounding and next_gap == math.inf:  # The loop wants more than the gap that was aimed at.
                run.convert(np.float64)
            weights = np.array([momentum.next_weight(restart=agreement < 0 and not step) for step in range(DEPTH)])
            agreement = run.advance(weights, AVERAGING / (AVERAGING + np.arange(DEPTH * (k - 1), DEPTH * k)))
            # A test costs many iterations, so hold it back until the loop's own gap is small.
            test_now, error = None if next_gap == math.inf else False, None
            if k >= next_gap:
                *values, bound = run.values()
                gap, aim = min(values) - bound, room * min(values)
                if run.rounding > ROUNDING_SHARE * aim:
                    run.convert(np.float64)
                elif gap > aim > 0:
                    # The gap seldom falls faster than the fourth power of k.
                    next_gap, error = k * min(gap / aim, 16.0) ** 0.25, self.tol * gap / aim
                else:
                    next_gap, test_now = math.inf, True
            yield Iterate(partial(self._grid_point, run, dual_unit), names, test_now, error=error)

    def _data(self) -> tuple[Array, float]:
        """The image that is being denoised, as an array and a factor. The usual model holds it already."""
        term = self.f.smooth.terms[0]
        select = term.operator
        is_plain = isinstance(select, Select) and select.is_diagonal and not np.ndim(select.weights)
        if is_plain and len(self.f.smooth.terms) == 1 and term.offset is not None and not self.form.linear.any():
            return term.offset, -1 / select.weights  # type: ignore[attr-defined]
        return self.f.slope_at_origin, -1 / self.f.modulus

    def _grid_point(self, run: "Denoising", dual_unit: float) -> Point:
        dual = run.dual(dual_unit)
        duals = self.composed.duals(dual)
        if self.f.folded:
            slope = -self.composed.operator.adjoint(dual)
            duals |= self.f.duals(slope, self.f.minimiser(slope))
        at_x, at_mean, _ = run.values()
        return assemble(self.form, run.image(run.state[2 if at_x <= at_mean else 3]), duals)


def _scaled(values: Array, factor: float, precision: type, before: float = 0.0, after: float = 0.0) -> Array:
    """(values + before)·factor + after, computed in double precision."""
    flat = values.reshape(-1)
    result: Array = np.empty(flat.size, precision)

    def fill(part: slice) -> None:
        moved = np.add(flat[part], before, dtype=float) if before else flat[part]
        np.multiply(moved, factor, out=result[part], dtype=float, casting="same_kind")
        if after:
            result[part] += after

    in_slabs(fill, flat.size, PIXEL_COST)
    return result


class Denoising:
    """The arrays of one run, for the kernels: the image is moved to mean zero, and scaled so that TV has weight 1."""

    def __init__(
        self,
        data: tuple[Array, float],
        mu: float,
        tv: Variation,
        bounds: tuple[float, float],
        dual: Array | None,
        unit: float,
        room: float,
    ) -> None:
        """`data` is an array and its factor. The first `dual` has entries up to `unit`; `room` is the gap wanted."""
        (self._data, factor), self._tv, self._bounds = data, tv, bounds
        self._scale, self._level = tv.weight / mu, float(self._data.mean())
        self._shift, self._gain = factor * self._level, factor / self._scale
        self._inner_bounds = (np.array(bounds) - self._shift) / self._scale
        ends = (np.array([self._data.max(), self._data.min()]) - self._level) * self._gain
        self._reach = float(np.abs([*ends, *np.clip(ends, *self._inner_bounds)]).max())
        # At a solution a pixel's part in the objective is seldom above 1, or above its own square.
        is_roomy = SINGLE_EPSILON * self._reach < ROUNDING_SHARE * room * min(self._reach, 1.0) ** 2
        precision = np.float32 if is_roomy else np.float64
        #: The dual, its extrapolation, the last primal point and their average.
        self.state: tuple[Any, ...] = tuple(np.zeros((*layers, *tv.grid), precision) for layers in ([2], [2], [], []))
        if dual is not None:
            y, base = self.state[:2]
            np.divide(dual.reshape(y.shape), unit, out=y, casting="same_kind")
            y[: 1 + tv.trim, -1] = y[1 - tv.trim :, :, -1] = 0.0
            base[...] = y
        self.convert(precision)
        rows = tv.grid[0]
        self._threads = max(1, min(thread_count(PIXEL_COST * DEPTH * self._data.size), rows // (4 * DEPTH)))
        self._bands = ranges(rows, self._threads)

    def convert(self, precision: type) -> None:
        centre = _scaled(self._data, self._gain, precision, before=-self._level).reshape(self._tv.grid)
        largest = np.finfo(precision).max
        bounds = np.clip(self._inner_bounds, -largest, largest).astype(precision)
        self._problem = (centre, bounds, self._tv.isotropic, self._tv.trim)
        self.state = tuple(array.astype(precision, copy=False) for array in self.state)
        #: About what single precision adds to the objective; 0 in double precision.
        self.rounding = SINGLE_EPSILON * self._reach * centre.size * (precision is np.float32)
        self._values: list[float] = []

    def advance(self, weights: Array, shares: Array) -> float:
        """A step for each weight. The result is negative if the last went against the momentum.

        Each band first takes the steps that need no other band's rows, so one row fewer at an inner edge each time.
        The triangles that this leaves around the edges come second.
        """
        centre, steps = self._problem[0], np.arange(weights.size)
        rows, agreements = len(centre), np.zeros(len(centre))
        run = partial(denoising_steps, self._problem, weights.astype(centre.dtype), shares.astype(centre.dtype))

        def band(start: int, stop: int) -> None:
            first, end = start + (start > 0) * (steps + 1), stop - (stop < rows) * steps
            run(self.state, np.column_stack([first, end, first, end - (stop < rows)]), agreements)

        in_parallel(band, self._bands, self._threads)
        for edge, _ in self._bands[1:]:
            first, end = edge - steps, edge + steps + 1
            run(self.state, np.column_stack([first, end, first - 1, end]), agreements)
        self._values = []
        return float(agreements.sum())

    def values(self) -> list[float]:
        """The objective at the last point and at the average, and the dual objective."""
        if not self._values:
            out = np.empty((3, self._tv.grid[0]))
            in_parallel(
                lambda *rows: denoising_values(self._problem, self.state, *rows, out), self._bands, self._threads
            )
            self._values = out.sum(axis=1).tolist()
        return self._values

    def dual(self, unit: float) -> Array:
        return _scaled(self.state[0], unit, np.float64)

    def image(self, scaled: Array) -> Array:
        """In the user's units. A pixel at a bound is exactly there."""
        scaled, (low, high) = scaled.ravel(), self._problem[1]
        x = _scaled(scaled, self._scale, np.float64, after=self._shift)
        if np.isfinite(self._bounds).any():
            x[scaled <= low], x[scaled >= high] = self._bounds
            np.clip(x, *self._bounds, out=x)
        return x
