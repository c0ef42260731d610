"""FISTA on the dual of total-variation denoising of a large image, in a fused loop."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from compose.arrays import Array, Shape, dot
from compose.atoms import Abs, Norm2
from compose.backends.accelerated.fista import Momentum
from compose.backends.base import Estimate, Iterate, Step
from compose.backends.families.dual_fista import AVERAGING, DualFISTA
from compose.backends.splits.parts import assemble
from compose.backends.splits.strongly_convex import Cover, DiagonalQuadratic
from compose.canonical.form import Form, Point, Term
from compose.certificate.optimality import PROVEN_ROOM
from compose.functions import Box, WeightedSum
from compose.kernels.denoise import denoising_objective, denoising_steps
from compose.operators import CALL_COST, split_diagonal
from compose.operators.differences import COMPILED_FROM, ImageGradient

#: The dual steps in one pass over the image, which counts as one iteration. Memory, not arithmetic, sets the pace.
DEPTH = 5
#: From this iteration on the driver may test at each power of two, so that it can see a stall.
FIRST_WATCH = 32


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
    """The step is the proven μ/8, and a restart waits for the next pass. Duals are kept divided by μ."""

    def __init__(self, general: DualFISTA, variation: Variation, bounds: tuple[float, float]) -> None:
        super().__init__(general.form, general.cover, general.tol)
        self.f = general.f
        self.variation, self.bounds = variation, bounds

    def estimate(self) -> Estimate:
        work = 8 * CALL_COST + 8.0 * DEPTH * self.form.size
        return Estimate(3 * work, work, self.iterations() / DEPTH)

    def first_step(self) -> Step:
        return Step(self.f.modulus / (8 * self.variation.gain**2), "μ/‖A‖², with 8 for a gradient's squared norm")

    def techniques(self) -> list[str]:
        return [
            f"FISTA on the dual, with restarts: an iteration is {DEPTH} steps in one compiled pass over the image",
            "the better of the last and the averaged primal point",
        ]

    def iterate(self, start: Point) -> Iterator[Iterate]:
        tv, mu, tol = self.variation, self.f.modulus, self.tol
        centre = (self.f.slope_at_origin / -mu).reshape(tv.grid)
        problem = (tv.weight / mu, tv.isotropic, tv.trim)
        y = self.composed.stacked_dual(start).reshape(2, *tv.grid) * (tv.gain / mu)
        y[: 1 + tv.trim, -1] = y[1 - tv.trim :, :, -1] = 0.0
        base, x, mean = y.copy(), np.empty(tv.grid), np.zeros(tv.grid)
        gradient, momentum, agreement, next_gap = ImageGradient(tv.grid), Momentum(), 0.0, 1.0

        def best() -> tuple[float, Array]:
            values = [denoising_objective(centre, *problem, each) for each in (x, mean)]
            return min(values), x if values[0] <= values[1] else mean

        for k in count(1):
            weights = np.array([momentum.next_weight(restart=agreement < 0 and not step) for step in range(DEPTH)])
            shares = AVERAGING / (AVERAGING + np.arange(DEPTH * (k - 1), DEPTH * k))
            agreement = denoising_steps(centre, self.bounds, *problem, weights, shares, y, base, x, mean)
            # A test costs many iterations, so hold it back until the loop's own gap is small.
            test_now = None if next_gap == math.inf or (k >= FIRST_WATCH and k.bit_count() == 1) else False
            if k >= next_gap:
                value = best()[0]
                gap = value - self._dual_value(centre.ravel(), gradient.adjoint(y.ravel()))
                aim = PROVEN_ROOM * tol * value
                # The gap seldom falls faster than the fourth power of k.
                next_gap = math.inf if not gap > aim else k * min(gap / aim, 16.0) ** 0.25
                test_now = True if next_gap == math.inf else test_now
            point = partial(self._grid_point, best, y)
            yield Iterate(point, {"x": x.ravel(), "y": y.ravel()}, test_now)

    def _dual_value(self, centre: Array, pull: Array) -> float:
        if not self.f.folded:
            return dot(pull, centre) - dot(pull, pull) / 2
        x = np.clip(centre - pull, *self.bounds)
        misfit = x - centre
        return dot(misfit, misfit) / 2 + dot(pull, x)

    def _grid_point(self, best: Callable[[], tuple[float, Array]], y: Array) -> Point:
        dual = y.ravel() * (self.f.modulus / self.variation.gain)
        duals = self.composed.duals(dual)
        if self.f.folded:
            slope = -self.composed.operator.adjoint(dual)
            duals |= self.f.duals(slope, self.f.minimiser(slope))
        return assemble(self.form, best()[1].flatten(), duals)
